"""`plugin` and `guided` under total reward and a horizon, against the exact solver."""

import jax
import numpy as np
import pytest

import smdjax
from smdjax import Status
from tests.examples import padded, random_mdp

KEY = jax.random.key(0)
PLUGIN = smdjax.method("plugin")


def certain(seed, states, **objective):
    """A deterministic MDP with many free cycles, so the empirical one is exact. State 0 ends."""
    rng = np.random.default_rng(seed)
    successor = rng.integers(states, size=(states, 3))
    successor[:, 0] = np.maximum(np.arange(states) - rng.integers(1, 4, states), 0)
    rewards = rng.choice([0, 0, -1, -3.0], size=(states, 3))
    rewards[successor == 0] = rng.choice([-5, 7], (successor == 0).sum())
    rewards[0] = 0
    P = np.eye(states)[successor]
    return smdjax.from_arrays(P, rewards, layout="sas", terminal=[0], **objective)


@pytest.mark.parametrize("states", [8, 140])
def test_total_reward_is_collected_past_free_cycles(states):
    for seed in range(8):
        mdp = certain(seed, states, total=True)
        solution, best = smdjax.solve(KEY, mdp, PLUGIN, mdp.pairs), smdjax.optimum(mdp).values
        assert solution.status == Status.OK, seed
        np.testing.assert_allclose(smdjax.evaluate(mdp, solution).values, best, atol=1e-6)
        np.testing.assert_allclose(solution.values, best, atol=1e-3)


def two_ways(exit_chance, wage, fee):
    """Action 0 earns `wage` until a rare exit; action 1 leaves at once, for `fee`."""
    P = np.array([[[1 - exit_chance, exit_chance], [0, 1]], [[0, 1], [0, 1]]])
    R = [[wage, fee], [0, 0]]
    return padded(smdjax.from_arrays(P, R, layout="sas", total=True, terminal=[1], start=0))


def test_an_end_that_takes_a_million_steps_is_waited_for():
    for fee, action in ((-1e5, 1), (-1e7, 0)):
        mdp = two_ways(0.5, -1, fee)
        state = smdjax.solve(KEY, mdp, PLUGIN, 30).state
        # As if the first pair had been drawn ten million times, and had ended in ten of them.
        store, seen = state.inner, state.inner.entries
        waits = (seen.pair == 0) & (seen.count > 0)
        count = np.where(waits, np.where(seen.successor == 0, 10**7 - 10, 10), seen.count)
        store = store.replace(
            entries=seen.replace(count=count), visits=store.visits.at[0].set(10**7)
        )
        solution = smdjax.result(mdp, state.replace(inner=store))
        assert solution.status == Status.OK and solution.policy[0, action] == 1


def test_a_cycle_that_pays_for_ever_is_unbounded_and_one_that_costs_is_left():
    assert smdjax.solve(KEY, two_ways(0, 1, 5), PLUGIN, 30).status == Status.UNBOUNDED
    leaving = smdjax.solve(KEY, two_ways(0, -1, -5e6), PLUGIN, 30)
    assert leaving.status == Status.OK and leaving.policy[0, 1] == 1


@pytest.mark.filterwarnings("ignore::smdjax.InputWarning")
@pytest.mark.parametrize(
    "objective",
    [
        {"horizon": 5, "discount": 0.9, "terminal_reward": [3.0, 0, 0, 0, -3]},
        {"total": True, "terminal": [4]},
    ],
    ids=["horizon", "total"],
)
def test_costs_are_minimised_with_and_without_a_constraint(objective):
    _, P, R = random_mdp(3)
    mdp = smdjax.from_arrays(P, R, layout="sas", minimize=True, start=0, **objective)
    best, solution = smdjax.optimum(mdp), smdjax.solve(KEY, mdp, smdjax.guided(), 10**5)
    assert solution.status == Status.OK and solution.policy.shape == mdp.policy_shape
    assert smdjax.evaluate(mdp, solution).value == pytest.approx(best.value, rel=3e-3)
    assert solution.values[0] == pytest.approx(best.value, rel=0.05)

    usual = np.asarray(best.policy).reshape(-1, 5, 3)[0]
    used = smdjax.evaluate(smdjax.constrain(mdp, usual, at_most=1), best.policy).levels[0]
    rationed = smdjax.constrain(mdp, usual, at_most=used / 2)
    found = smdjax.evaluate(rationed, smdjax.solve(KEY, rationed, PLUGIN, 10**6))
    assert found.value == pytest.approx(smdjax.optimum(rationed).value, rel=0.02)
    assert found.levels[0] == pytest.approx(used / 2, rel=0.02)
