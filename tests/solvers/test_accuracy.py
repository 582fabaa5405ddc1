"""Default settings on real problems, scored exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smdjax
from tests.examples import random_mdp

KEY = jax.random.key(11)

pytestmark = pytest.mark.usefixtures("optimised")


def loss(mdp, solver, samples):
    solution = smdjax.solve(KEY, mdp, solver, samples)
    assert solution.status == smdjax.Status.OK
    assert solution.samples <= samples
    return smdjax.relative_loss(mdp, solution.policy)


@pytest.mark.parametrize(
    ("method", "name", "start", "discount", "most"),
    [
        ("smd-sync", "machine", "1", 0.9, 0.01),
        ("smd-sync", "riverswim", "9", 0.9, 0.01),
        ("smd-sync", "ruin", "5", 0.9, 0.01),
        ("smd-sync", "cliff", "37", 0.9, 0.01),
        ("smd-sync", "inventory1", "10", 0.9, 0.01),
        ("smd-sync", "population", "44", 0.9, 0.01),
        ("smd-sync", "riverswim6", "0", 0.9, 0.01),
        ("smd-sync", "replacement", "0", 0.9, 0.01),
        ("smd-sync", "machine", "1", 1, 0.02),
        ("smd-sync", "inventory1", "10", 1, 0.02),
        ("smd-sync", "riverswim6", "0", 1, 0.02),
        ("smd-sync", "riverswim", "9", 1, 0.02),
        ("smd", "machine", "1", 0.9, 0.1),
        ("smd", "riverswim", "9", 0.9, 0.1),
        ("smd", "inventory1", "10", 0.9, 0.1),
        ("smd", "riverswim6", "0", 0.9, 0.1),
    ],
)
def test_public_models(public_mdps, method, name, start, discount, most):
    mdp = smdjax.read_mdp(public_mdps / f"{name}.csv", discount=discount).with_start(start)
    assert loss(mdp, smdjax.method(method), 10**7) <= most


@pytest.mark.parametrize("name", ["FrozenLake-v1", "Taxi-v4", "CliffWalkingSlippery-v1"])
def test_gymnasium_in_float32(name):
    with jax.enable_x64(False):
        mdp = smdjax.from_gymnasium(name, discount=0.95)
        assert loss(mdp, smdjax.smd_sync(), 2 * 10**7) <= 0.05


def test_a_simulator_s_policy_is_good_on_its_table():
    policy = smdjax.solve(KEY, smdjax.instances.inventory(), smdjax.smd_sync(), 2 * 10**6).policy
    table = smdjax.instances.inventory(tabular=True)
    assert smdjax.relative_loss(table, policy) <= 0.01
    assert smdjax.relative_loss(table, smdjax.deterministic(policy)) <= 0.01


def test_adam_can_be_the_box_player():
    mdp = smdjax.instances.garnet(KEY, states=10, actions=3)
    assert loss(mdp, smdjax.smd_sync(step_primal=optax.adam(0.003, b1=0)), 10**6) <= 0.05


def test_the_best_line_through_exp():
    t = np.linspace(-1, 1, 41)
    design = np.stack([t**0, t], axis=1)
    game = smdjax.linf_regression(design, np.exp(t), radius=2)
    x = smdjax.solve(KEY, game, smdjax.smd(), 16 * 10**6).x
    assert np.abs(design @ x - np.exp(t)).max() == pytest.approx(0.2788, abs=0.015)


def test_regression_closes_most_of_the_distance():
    game = smdjax.instances.regression(KEY, rows=300, columns=12)
    error = np.max(game.times(smdjax.solve(KEY, game, smdjax.smd(), 10**7).x) - game.c)
    start = np.abs(game.c).max()
    assert start - error >= 0.95 * (start - smdjax.optimum(game).value)


def test_float32_agrees_with_float64_past_2_to_the_24_steps():
    def run():
        solver = smdjax.smd(step_primal=1e-4, step_dual=1e-5)
        return smdjax.solve(KEY, random_mdp(0)[0], solver, samples=2**25 + 2**22 + 2)

    double = run()
    with jax.enable_x64(False):
        single = run()
    assert single.policy.dtype == jnp.float32
    assert single.samples == double.samples == 2**25 + 2**22 + 2
    assert single.status == smdjax.Status.OK
    np.testing.assert_allclose(single.occupancy, double.occupancy, atol=2e-3)
    np.testing.assert_allclose(single.values, double.values, atol=1e-2)
