"""The combinators' means and bounds, by exact enumeration, as in test_estimators.py."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smdjax
from smdjax import estimators
from smdjax.saddle.algorithms import algorithm_for
from smdjax.saddle.geometry.box import box
from smdjax.saddle.geometry.simplex import simplex
from tests.saddle.test_estimators import P, Q, R, densely

pytestmark = pytest.mark.x64
KEY, PAPER = jax.random.key(0), estimators.paper()
SHARES = np.array([1, 1, 2, 2, 3, 3])
M = np.array([[1, -3, 0], [0, 2, 2], [-1, 0, 0], [0, 0, 0], [2, 1, -1], [0, -4, 4]]) / 4
C = np.linspace(-1, 1, 6)
X, X0 = np.array([0.9, -1, 0.3]), np.array([0.8, -1, 0.4])


def problem_and_gradient(kind):
    """Six entries, each sampled from probabilities that are multiples of 1/4 or 1/8."""
    if kind == "game":
        return smdjax.box_simplex_game(M, np.ones(3), C), lambda x: C - M @ x
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.75, start=Q)
    return mdp, lambda v: (v[:, None] - 0.75 * P @ v - R).ravel()


def enumerated(bound, problem, x, sizes, side="dual"):
    """[outcomes, entries]: a side's equally likely results, with `sizes[k]` values for key k."""
    grids = [((np.arange(n) + 0.5) / n * 2**32).astype(np.uint32) for n in sizes]
    words = np.zeros((np.prod(sizes), bound.keys, 2), np.uint32)
    words[:, : len(sizes), 0] = list(itertools.product(*grids))
    point = SimpleNamespace(x=SimpleNamespace(at=lambda j: jnp.asarray(x)[j]), y=simplex(6), s=None)
    saddle = algorithm_for(problem).saddle
    results = jax.vmap(lambda keys: getattr(bound, side)(keys, saddle, point))
    return densely(*jax.jit(results)(jax.random.wrap_key_data(words)), 6 if side == "dual" else 3)


def assert_bounded(bound, outcomes, gradient):
    assert np.abs(outcomes.mean(axis=0) - gradient).max() <= bound.dual_bias + 1e-12
    assert np.abs(outcomes.mean(axis=0)).max() <= bound.dual_mean + 1e-12
    assert np.square(outcomes).mean(axis=0).max() <= bound.dual_moment + 1e-12
    assert np.abs(outcomes).max() <= bound.dual_entry + 1e-12


def exact_snapshot(problem, gradient):
    return estimators.snapshot(KEY, problem, X0, 6).replace(gradient=jnp.asarray(gradient(X0)))


@pytest.mark.parametrize("kind", ["mdp", "game"])
@pytest.mark.parametrize("order", ["i", "c", "ic", "ci"])
def test_importance_and_a_control_variate_are_unbiased_in_either_order(kind, order):
    (problem, gradient), estimator = problem_and_gradient(kind), PAPER
    for letter in order:
        if letter == "i":
            estimator = estimators.importance(estimator, SHARES)
        else:
            estimator = estimators.control_variate(estimator, exact_snapshot(problem, gradient))
    bound = estimators.bounds(estimator, problem)
    for x in (X, algorithm_for(problem).saddle.radius * np.array([1, -1, -1])):
        outcomes = enumerated(bound, problem, x, (12, 24))
        assert_allclose(outcomes.mean(axis=0), gradient(np.asarray(x)), atol=1e-12)
        assert_bounded(bound, outcomes, gradient(np.asarray(x)))
    assert estimator.samples == bound.samples == 2


@pytest.mark.parametrize("kind", ["mdp", "game"])
def test_at_the_snapshot_only_its_own_error_is_left(kind):
    problem, gradient = problem_and_gradient(kind)
    taken = estimators.snapshot(KEY, problem, X0, 60_005)
    bound = estimators.bounds(estimators.control_variate(PAPER, taken), problem)
    outcomes = enumerated(bound, problem, X0, (6, 4)).reshape(6, 4, 6)
    assert_allclose(outcomes, np.repeat(6 * np.diag(taken.gradient)[:, None], 4, 1), atol=1e-12)
    assert taken.samples == 60_000
    assert 0 < np.abs(taken.gradient - gradient(X0)).max() < bound.dual_bias < 0.06


def test_a_minibatch_keeps_both_means_and_halves_the_variance():
    mdp, gradient = problem_and_gradient("mdp")
    one, two = (estimators.bounds(e, mdp) for e in (PAPER, estimators.minibatch(PAPER, 2)))
    x = 8 * np.array([1.0, -1, -1])  # a corner of the box
    single, double = enumerated(one, mdp, x, (6, 4)), enumerated(two, mdp, x, (6, 4, 1, 6, 4))
    assert_allclose(double.mean(axis=0), gradient(x))
    assert_allclose(double.var(axis=0), single.var(axis=0) / 2)
    assert_bounded(two, double, gradient(x))
    assert two.samples == 4 and two.dual_moment == pytest.approx(one.dual_moment * 7 / 12)
    single, double = (
        enumerated(e, mdp, x, (6, 4, 4) * n, "primal") for e, n in ((one, 1), (two, 2))
    )
    assert_allclose(double.mean(axis=0), single.mean(axis=0), atol=1e-12)
    assert np.square(double).sum(axis=1).mean() <= two.primal_moment


@pytest.mark.parametrize("largest", [5, 60, 1000])
def test_clipping_acts_on_whole_entries_and_bounds_its_bias(largest):
    mdp, gradient = problem_and_gradient("mdp")
    pair, x = estimators.minibatch(PAPER, 2), 8 * np.array([1.0, -1, -1])
    plain, clipped = (estimators.bounds(e, mdp) for e in (pair, estimators.clip(pair, largest)))
    before, after = (enumerated(e, mdp, x, (6, 4, 1, 6, 4)) for e in (plain, clipped))
    assert_allclose(after, np.clip(before, -largest, largest))
    assert_bounded(clipped, after, gradient(x))
    assert (clipped.dual_bias == 0) == (largest == 1000)


def test_many_terms_make_the_dense_mirror_step():
    rng = np.random.default_rng(0)
    indices, values = rng.integers(0, 20, 30), rng.normal(size=30)
    dense = np.bincount(indices, values, 20)
    x, y = (p.commit(p.propose((indices, values), 0.5)) for p in (box(20, -1, 1), simplex(20)))
    assert_allclose(x.point, np.clip(-0.5 * dense, -1, 1))
    assert_allclose(y.point, jax.nn.softmax(-0.5 * dense))
    for kept, rebuilt in zip(y.tree.levels, y.flush().tree.levels, strict=True):
        assert_allclose(kept / y.tree.total, rebuilt / y.flush().tree.total)


def test_the_theorem_s_steps_follow_from_the_bounds():
    mdp, _ = problem_and_gradient("mdp")
    plain, batched = (
        smdjax.theory.plan(mdp, 1.0, estimator=e)[0]
        for e in (PAPER, estimators.minibatch(PAPER, 2))
    )
    assert batched.step_dual == pytest.approx(plain.step_dual * 12 / 7)
    with pytest.raises(ValueError, match="bias"):
        smdjax.theory.plan(mdp, 1.0, estimator=estimators.clip(PAPER, 5))


def test_all_four_together_solve_a_constrained_mdp_and_count_their_samples():
    mdp = smdjax.constrain(smdjax.instances.forest(discount=0.9), np.ones((1, 3, 2)), at_most=[11])
    taken = estimators.snapshot(jax.random.key(1), mdp, [26, 29, 33], 6000)
    estimator = estimators.importance(estimators.control_variate(PAPER, taken), SHARES)
    estimator = estimators.clip(estimators.minibatch(estimator, 8), 100)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solution = smdjax.solve(KEY, mdp, smdjax.smd(estimator=estimator), 400_010)
    assert solution.samples == 400_000 and solution.status == smdjax.Status.OK
    assert solution.policy[:, 0].min() > 0.8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: estimators.importance(PAPER, [1, 0, 1, 1, 1, 1]), "positive"),
        (lambda: estimators.importance(PAPER, [1, 1]), "has 2 entries"),
        (lambda: estimators.importance(estimators.minibatch(PAPER, 2), SHARES), "before minibatch"),
        (lambda: estimators.minibatch(None, 2), "Estimator"),
        (lambda: estimators.control_variate(PAPER, X0), "estimators.snapshot"),
    ],
)
def test_what_cannot_be_combined_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        estimators.bounds(make(), smdjax.instances.forest())
