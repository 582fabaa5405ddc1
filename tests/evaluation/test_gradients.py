"""Derivatives against finite differences of the host's exact answers, and the device's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import smdjax
from smdjax.planning import systems
from smdjax.running import scorers

pytestmark = pytest.mark.both_versions

OBJECTIVES = {
    "discounted": {"discount": 0.9, "minimize": True},
    "average": {"discount": 1},
    "total": {"total": True},
    "horizon": {"horizon": 3, "discount": 0.9},
}
RANDOM = np.random.default_rng(0)
P, POLICY = RANDOM.dirichlet(np.ones(4), (2, 4, 2)), RANDOM.dirichlet(np.ones(2), (2, 4))
R = RANDOM.normal(size=(2, 4, 2))


def problem(name, t):
    """An MDP whose numbers all move with t."""
    settings = dict(OBJECTIVES[name])
    if settings.get("discount") == 0.9:
        settings["discount"] = 0.9 - 0.1 * t
    if name != "average":
        settings |= {"terminal": [3], "terminal_reward": np.array([0, 0, 0, 1.0]) * (1 + t)}
    rewards = (R[0] + t * R[1] - 2) * (np.arange(4) < 3)[:, None]
    return smdjax.from_arrays((1 - t) * P[0] + t * P[1], rewards, layout="sas", **settings)


def numbers(found):
    parts = found.value, found.values, found.occupancy, found.bias, getattr(found, "policy", ())
    return ravel_pytree(parts)[0]


def differences(function, t=0.3, step=1e-4):
    low, middle, high = (np.asarray(function(t + k * step)) for k in (-1, 0, 1))
    return middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2


def assert_close(found, expected, tolerance=1e-5):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "on_device"),
    [("discounted", True), ("average", False), ("total", False), ("horizon", True)],
)
def test_every_field_of_an_evaluation_has_its_derivative(name, on_device):
    def fields(t, on_device=False):
        policy = (1 - t) * POLICY[0] + t * POLICY[1]
        policy = policy[None] if name == "average" else policy  # One case has a batch axis.
        return numbers(smdjax.evaluate(problem(name, t), policy, on_device=on_device))

    value, slope, _ = differences(fields)
    mix = np.cos(np.arange(len(value)))
    found = jax.jit(jax.value_and_grad(lambda t: fields(t, on_device) @ mix))(0.3)
    assert_close(found, (value @ mix, slope @ mix))


@pytest.mark.x64
def test_the_regularised_policy_has_a_second_derivative():
    base = problem("discounted", 0.3)

    def fields(t):
        return smdjax.optimum(base.with_discount(0.9 - t**2), temperature=0.5).policy[:, 0]

    curvature = differences(fields)[2]
    mix = np.cos(np.arange(len(curvature)))
    assert_close(jax.jit(jax.hessian(lambda t: fields(t) @ mix))(0.3), curvature @ mix, 1e-4)


@pytest.mark.parametrize("name", ["average", "horizon"])
def test_the_regularised_optimum_solves_the_soft_bellman_equation(name):
    rewards, settings = R[0], OBJECTIVES[name]
    mdp = smdjax.from_arrays(P[0], rewards, layout="sas", **settings)
    best, values = smdjax.optimum(mdp, temperature=0.5, on_device=True), np.zeros(4)
    for _ in range(settings.get("horizon", 100)):
        scores, before = rewards + settings["discount"] * P[0] @ values, values
        values = 0.5 * np.log(np.exp(scores / 0.5).sum(axis=1))
    assert_close(best.policy.reshape(-1, 4, 2)[0], np.exp((scores - values[:, None]) / 0.5))
    assert_close(best.values, values - before * (name == "average"))


@pytest.mark.parametrize("name", ["discounted", "average"])
def test_the_device_finds_the_optimum_beside_a_huge_penalty(name):
    rewards = R[0] - 2
    rewards[0, 0], rewards[3] = -1e9, 0
    ending = {} if name == "average" else {"terminal": [3]}
    settings = OBJECTIVES[name] | ending | {"minimize": False}
    mdp = smdjax.from_arrays(P[0], rewards, layout="sas", **settings)
    found = smdjax.optimum(mdp, on_device=True)
    assert found.converged
    assert_close(numbers(found), numbers(smdjax.optimum(mdp)))


def test_the_device_rests_on_a_free_cycle_rather_than_pay_to_end():
    moves = np.eye(4)[[[2, 1], [2, 0], [3, 3], [3, 3]]]
    rewards = [[0, 0], [0, 0], [-1, -2], [0, 0]]
    mdp = smdjax.from_arrays(moves, rewards, layout="sas", total=True, terminal=[3])
    assert smdjax.optimum(mdp, on_device=True).values.tolist() == [0, 0, -1, 0]


def test_a_large_table_is_solved_sparsely_and_with_no_callback():
    states = systems.ELIMINATED_STATES + 88
    mdp = smdjax.instances.garnet(jax.random.key(0), states, 2, 3, discount=1)
    policy = jnp.full((states, 2), 0.5)
    found, exact = smdjax.evaluate(mdp, policy, on_device=True), smdjax.evaluate(mdp, policy)
    assert found.converged
    assert_close(numbers(found), numbers(exact), 1e-4)
    value = jax.jit(lambda policy: smdjax.evaluate(mdp, policy, on_device=True).value)
    text = jax.export.export(value, platforms=["cuda"])(policy).mlir_module()
    assert "custom_call" not in text
    assert f"{states}x{states}" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)


def test_a_probability_of_zero_has_its_derivative_unless_the_value_jumps():
    def value(leak, discount):
        moves = jnp.array([[[1 - leak, leak]], [[0, 1]]])
        rewards = np.array([[[0, 5.0]], [[1, 1]]])
        mdp = smdjax.from_arrays(moves, rewards, layout="sas", discount=discount, start=0)
        return smdjax.evaluate(mdp, np.ones((2, 1))).value

    slope = jax.jit(jax.grad(value))
    assert_close(slope(0.0, 0.5), (5 + 0.5 * 2) / 0.5)
    assert np.isnan(slope(0.0, 1.0))


def test_a_constrained_value_has_the_envelope_gradient_and_the_rest_is_refused():
    def best(t):
        rewards, costs = jnp.array([[0, 2 * t]]), {"fuel": np.array([[0, 1.0]])}
        mdp = smdjax.from_arrays(
            np.ones((1, 2, 1)), rewards, layout="sas", discount=0.5, costs=costs
        )
        return smdjax.optimum(smdjax.constrain(mdp, "fuel", at_most=t))

    assert_close(jax.jit(jax.grad(lambda t: best(t).value))(0.7), 4 * 0.7)  # The value is 2 t^2.
    with pytest.raises(TypeError, match="no derivative of a constrained optimum"):
        jax.eval_shape(jax.grad(lambda t: best(t).policy[0, 0]), 0.7)


def test_a_game_value_has_its_gradient_and_relative_loss_has_none():
    def value(t):
        return smdjax.optimum(smdjax.box_simplex_game(jnp.array([[t], [-1.0]]), 0, [0, -1])).value

    assert_close(jax.grad(value)(2.0), 1 / 9)  # The value is t / (1 + t).
    mdp = smdjax.instances.forest(discount=0.9)
    with pytest.raises(TypeError, match="no derivative of relative_loss"):
        jax.grad(lambda policy: smdjax.relative_loss(mdp, policy))(jnp.full((3, 2), 0.5))


def test_a_sweep_on_an_accelerator_gives_the_host_what_does_not_converge(monkeypatch):
    mdp = smdjax.constrain(
        problem("discounted", 0.3), R[1:] * (np.arange(4) < 3)[:, None], at_most=0.0
    )
    policies = POLICY[[0, 1, 0]]
    expected, calls = scorers.of_policies(mdp, policies), []

    def failing_once(mdp, policies, on_device=False):
        calls.append((len(policies), on_device))
        spoilt = np.where(np.arange(len(policies))[:, None, None] == 1, np.nan, policies)
        return smdjax.evaluate(mdp, spoilt, on_device=on_device)

    monkeypatch.setattr(scorers, "evaluate", failing_once)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    found = scorers.of_policies(mdp, policies)
    assert calls == [(4, True), (1, False)]
    assert_close(ravel_pytree(found)[0], ravel_pytree(expected)[0])
