import jax
import numpy as np
import pytest

import smdjax
from smdjax import Status
from tests.solvers.rare_problems import machines, plant

pytestmark = pytest.mark.usefixtures("optimised")
KEYS = jax.random.split(jax.random.key(0), 10)


def runs(mdp, each=1000, keys=KEYS, **options):
    return [smdjax.solve(key, mdp, smdjax.mdvi(**options), each * mdp.pairs) for key in keys]


def test_a_plant_whose_rare_loss_cancels_its_wage_is_not_entered():
    mdp = plant()  # It earns 1 - 1e-4 * 1e4 = 0 a step, against 0.3 outside.
    for solution in runs(mdp):
        assert solution.policy[0, 0] == 1
        # Its trials see about 50 losses, which is too few to be sure.
        assert solution.status == Status.UNCERTIFIED
        assert "rare, costly event in state" in solution.message
    for solution in runs(mdp, 8000, KEYS[:2]):
        assert (solution.policy[0, 0], solution.status) == (1, Status.OK)
        # The plant is worth 0 on the whole, where missing the loss would give 100.
        assert abs(solution.values[1:].mean()) < 20


def test_a_plant_whose_rare_loss_is_small_enough_is_entered():
    mdp = plant(cost=3e3)  # It earns 0.7 a step.
    assert all(solution.policy[0, 1] == 1 for solution in runs(mdp))


def test_without_shared_keys_the_plant_is_not_entered_either():
    for solution in runs(plant(), common=False):
        assert solution.policy[0, 0] == 1
        assert abs(solution.values[1:].mean()) < 35


def test_machines_that_seldom_break_down_are_kept_within_one_per_cent_of_the_optimum():
    mdp = machines()
    solutions = runs(mdp, keys=KEYS[:4])
    costs = smdjax.evaluate(mdp, np.array([solution.policy for solution in solutions])).value
    assert smdjax.optimum(mdp).value == pytest.approx(3.5678, abs=1e-4)
    assert costs.max() < 1.01 * 3.5678
    assert sum(solution.status == Status.OK for solution in solutions) >= 3
    assert all(solution.status != Status.OK for solution in runs(mdp, 100, KEYS[:4]))


def test_every_sample_is_counted_when_keys_are_weighted():
    calls = []

    def step(rng, state, action):
        calls.append(state)
        return state, -100.0 * (rng.random() < 0.01)

    mdp = smdjax.from_python_simulator(
        step, states=35, actions=2, reward_range=(-100, 0), discount=0
    )
    (solution,) = runs(mdp, 700, KEYS[:1])
    assert solution.state.inner.rare.is_weighted
    assert len(calls) == solution.samples
    # 700 shared keys would give the mean to 38%, and these trials give it to 8%.
    np.testing.assert_allclose(solution.values, -1, rtol=0.25)
