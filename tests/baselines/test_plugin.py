import jax
import numpy as np
import pytest

import smdjax
from smdjax import Status

KEY = jax.random.key(0)


def certain(states, discount):
    """A deterministic MDP, so the empirical one is exact. It has periodic, multichain policies."""
    rng = np.random.default_rng(0)
    successor = rng.integers(states, size=(states, 3))
    rewards = rng.normal(size=(states, 3))
    return smdjax.from_arrays(np.eye(states)[successor], rewards, layout="sas", discount=discount)


@pytest.mark.parametrize("states", [12, 140])
@pytest.mark.parametrize("discount", [0, 0.9, 0.999, 1])
def test_both_planners_find_the_exact_optimum(states, discount):
    mdp = certain(states, discount)
    solution = smdjax.solve(KEY, mdp, smdjax.method("plugin"), mdp.pairs)
    assert abs(smdjax.relative_loss(mdp, solution.policy)) < 1e-6
    if discount < 1:
        np.testing.assert_allclose(
            solution.values,
            smdjax.optimum(mdp).values,
            rtol=1e-3 if discount > 0.99 else 1e-5,
            atol=1e-5,
        )


@pytest.mark.parametrize("discount", [0.9, 1])
def test_constraints_give_the_linear_programs_answer(discount):
    # Every action leads anywhere alike, and costs are by pair: sampling errs only in occupancy.
    rng = np.random.default_rng(0)
    chances, rewards = np.full((6, 3, 6), 1 / 6), rng.random((6, 3))
    mdp = smdjax.from_arrays(chances, rewards, layout="sas", discount=discount)
    costs, horizon = np.stack([rewards**2, rng.random((6, 3))]), 10 if discount < 1 else 1

    def limited(most):
        capped = smdjax.constrain(mdp, costs[0], at_most=most * horizon)
        return smdjax.constrain(capped, costs[1], at_least=0.6 * horizon)

    solution = smdjax.solve(KEY, limited(0.35), smdjax.method("plugin"), 500_000)
    best, found = smdjax.optimum(limited(0.35)), smdjax.evaluate(limited(0.35), solution.policy)
    assert solution.status == Status.OK and np.all(best.multipliers > 0)
    np.testing.assert_allclose(found.value, best.value, rtol=5e-3)
    np.testing.assert_allclose(found.levels, best.levels, rtol=5e-3)
    np.testing.assert_allclose(solution.multipliers, best.multipliers, rtol=0.1)

    hopeless = smdjax.solve(KEY, limited(-1), smdjax.method("plugin"), 5000)
    assert hopeless.status == Status.INFEASIBLE and hopeless.unmet[0]


def test_qvi_is_plugin_once_it_has_converged():
    mdp = certain(12, 0.9)
    plugin = smdjax.solve(KEY, mdp, smdjax.method("plugin"), mdp.pairs)
    short, long = (
        smdjax.solve(KEY, mdp, smdjax.method("empirical-qvi", sweeps=sweeps), mdp.pairs)
        for sweeps in (3, 300)
    )
    np.testing.assert_allclose(long.values, plugin.values, atol=1e-5)
    assert np.all(short.values < plugin.values - 1)


def scatter(key, state, action):
    return jax.random.randint(key, (), 0, 60), action * 1.0


def test_a_full_store_says_so_under_jit_and_grows_outside_it():
    mdp = smdjax.from_simulator(scatter, states=60, actions=1, reward_range=(0, 1), discount=0.9)
    solver = smdjax.method("plugin", capacity=100)
    stopped = jax.jit(smdjax.step)(mdp, smdjax.init(KEY, mdp, solver, 60_000), 1000)
    assert smdjax.result(mdp, stopped).status == Status.FULL and stopped.samples < 60_000
    resumed = smdjax.resume(mdp, stopped, 60_000 - stopped.samples)
    assert resumed.status == Status.OK
    assert resumed.state.inner.entries.count.sum() == resumed.samples == 60_000
    assert resumed.state.inner.size == 3600
