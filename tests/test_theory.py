import math

import jax
import numpy as np
import pytest

import smdjax
from smdjax.problems.policies import uniform_policy

KEYS = jax.random.split(jax.random.key(0), 3)
# In either state, action 1 earns 1 and action 0 earns nothing. Every chain mixes in one step.
P = np.array([[[0.6, 0.4], [0.4, 0.6]], [[0.5, 0.5], [0.6, 0.4]]])
R = np.array([[0.0, 1], [0, 1]])


def planned_runs(problem, epsilon):
    solver, samples = smdjax.theory.plan(problem, epsilon=epsilon)
    start = smdjax.result(problem, smdjax.init(KEYS[0], problem, solver, samples))
    return start, jax.vmap(lambda key: smdjax.solve(key, problem, solver, samples))(KEYS)


@pytest.mark.parametrize(("discount", "epsilon"), [(0.1, 4.5), (1, 4.9)])
def test_the_plan_reaches_epsilon_in_the_user_s_units(discount, epsilon):
    mdp = smdjax.from_arrays(P, 10 * R - 3, layout="sas", discount=discount).with_mixing_time(1)
    gap, best = epsilon * (1 - discount or 1) / 3, smdjax.optimum(mdp).value
    start, runs = planned_runs(mdp, epsilon)
    assert best - smdjax.evaluate(mdp, start.policy).value > epsilon
    assert smdjax.duality_gap(mdp, start) > gap
    assert np.mean(best - smdjax.evaluate(mdp, runs.policy).value) <= epsilon
    assert 0 <= np.mean(smdjax.duality_gap(mdp, runs)) <= gap


def test_the_plan_closes_a_game_s_gap():
    game = smdjax.box_simplex_game([[1.0, -0.5], [-0.3, 0.8], [0, 0]], [0.4, 0.2], [0, 0.3, -0.4])
    start, runs = planned_runs(game, 0.15)
    assert smdjax.duality_gap(game, start) > 0.5
    assert 0 <= np.mean(smdjax.duality_gap(game, runs)) <= 0.15


def test_the_plan_meets_the_paper_s_constraints():
    mdp = smdjax.from_arrays(P, 0 * R, layout="sas", discount=1).with_mixing_time(1)
    mdp = smdjax.constrain(mdp, 3 * R, at_least=3)
    solver, samples = smdjax.theory.plan(mdp, epsilon=0.45)
    assert smdjax.evaluate(mdp, uniform_policy(mdp)).levels[0] < 0.55 * 3
    policy = smdjax.solve(KEYS[0], mdp, solver, samples).policy
    assert smdjax.evaluate(mdp, policy).levels[0] >= 0.55 * 3


def test_the_plan_has_the_theorem_s_constants():
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.9)
    solver, samples = smdjax.theory.plan(mdp, epsilon=0.1)
    gap, M, N = 0.1 * 0.1 / 3, 10, 4
    step_v, step_mu = gap / 8, gap / (4 * (4 * M + 1) ** 2 * N)
    iterations = max(16 * 2 * (2 * M) ** 2 / (gap * step_v), 8 * math.log(N) / (gap * step_mu))
    assert (solver.step_primal, solver.step_dual) == pytest.approx((step_v, step_mu))
    assert isinstance(samples, int)
    assert samples == pytest.approx(2 * iterations)


def test_a_tiny_game_keeps_the_exponent_small():
    game = smdjax.box_simplex_game(1e-3 * np.eye(2), 0, 0)
    solver, _ = smdjax.theory.plan(game, epsilon=0.5)
    assert solver.step_dual * 2e-3 == pytest.approx(0.5)


def test_an_unknown_mixing_time_is_estimated_aloud_or_refused():
    with pytest.warns(UserWarning, match="lower estimate"):
        smdjax.theory.plan(smdjax.from_arrays(P, R, layout="sas", discount=1), epsilon=0.1)
    cycle = smdjax.from_arrays([[[0, 1.0]], [[1, 0]]], [[1.0], [0]], layout="sas", discount=1)
    with pytest.raises(ValueError, match="mix"), pytest.warns(UserWarning):
        smdjax.theory.plan(cycle, epsilon=0.1)


def test_the_gap_is_the_dense_saddle_function_s():
    rng = np.random.default_rng(0)
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.5)
    v, mu = rng.normal(size=2), rng.dirichlet(np.ones(4))
    flow = 0.5 * P.reshape(4, 2) - np.repeat(np.eye(2), 2, axis=0)

    def f(v, mu):
        return 0.25 * v.sum() + mu @ (flow @ v + R.ravel())

    corners = 4 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    expected = max(f(v, vertex) for vertex in np.eye(4)) - min(f(x, mu) for x in corners)
    answer = smdjax.Answer(values=v, occupancy=mu.reshape(2, 2))
    assert smdjax.duality_gap(mdp, answer) == pytest.approx(expected)


def test_the_paper_s_bound_on_the_fundamental_matrix_needs_three_mixing_times():
    chain = np.eye(7, k=1)
    chain[5] = [0.25, 0, 0, 0, 0, 0, 0.75]
    chain[6, 6] = 1
    mdp = smdjax.from_arrays(chain[:, None], np.eye(7)[:, :1], layout="sas", discount=1)
    norm = np.linalg.norm(np.linalg.inv(np.eye(7) - chain + np.eye(7)[6]), np.inf)
    assert smdjax.mixing_time(mdp) == 6
    assert 2 * 6 < norm <= 3 * 6
