"""The model-free baselines on a ragged, noisy simulator in float32, sound or faulty."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from tests.baselines import dense

KEY = jax.random.key(0)
SYNCHRONOUS = ("q-learning", "vr-vi", "vr-qvi", "vr-q-learning")
PRIMAL_DUAL = ("pi-learning", "wang-lp", "online-reduction")

pytestmark = pytest.mark.parametrize("name", SYNCHRONOUS + PRIMAL_DUAL)


@functools.cache
def problem(discount):
    ragged = dense.ragged(discount)
    return ragged, dense.simulator(ragged)


def problem_for(name):
    return problem(1 if name == "pi-learning" else 0.7)


def test_policy_and_values_are_right_in_the_users_units(name):
    ragged, mdp = problem_for(name)
    solution = smdjax.solve(KEY, mdp, smdjax.method(name), 150_000)
    assert solution.status == smdjax.Status.OK
    assert ragged.relative_loss(solution.policy) < (0.02 if name in SYNCHRONOUS else 0.15)
    if name in SYNCHRONOUS:
        np.testing.assert_allclose(solution.values, ragged.optimal_values, atol=8)
    elif ragged.discount < 1:
        # With mu in the simplex, the saddle problem fixes v only up to a constant.
        assert np.ptp(solution.values - ragged.optimal_values) < 0.3 * np.ptp(ragged.optimal_values)


def test_a_fault_in_the_last_iterations_shows_in_the_status(name):
    _, mdp = problem_for(name)
    narrow = mdp.replace(dynamics=mdp.dynamics.replace(bounds=jnp.array([[100.0, 101.0]])))
    state = smdjax.init(KEY, mdp, smdjax.method(name), 10_000)
    for samples in (5_000, 4_500):  # into an anchor's batch, then into a correction's
        state = smdjax.resume(mdp, state, samples)
        assert state.status == smdjax.Status.OK
        unmarked = state.state.replace(fingerprint=None)  # Otherwise another problem is refused.
        assert smdjax.resume(narrow, unmarked, mdp.pairs).status == smdjax.Status.NON_FINITE


def test_any_scale_gives_a_policy_from_the_start(name):
    _, mdp = problem_for(name)
    options = ("scale",) if name in SYNCHRONOUS else ("scale_primal", "scale_dual")
    state = smdjax.init(KEY, mdp, smdjax.method(name, **dict.fromkeys(options, 1e4)), 5_000)
    for solution in (smdjax.result(mdp, state), smdjax.resume(mdp, state, 5_000)):
        assert solution.status == smdjax.Status.OK
        np.testing.assert_allclose(solution.policy.sum(axis=1), 1, rtol=1e-5)
    with pytest.raises(ValueError, match=options[0]):
        smdjax.method(name, **{options[0]: 0})


def test_published_is_true_or_false(name):
    with pytest.raises(ValueError, match="published must be true or false, not 'no'"):
        smdjax.method(name, published="no")
