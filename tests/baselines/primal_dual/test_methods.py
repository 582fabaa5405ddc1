"""The three primal-dual baselines: what is special to each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax._core.sums import tally_of
from smdjax.baselines.online_reduction import shifted_gradient
from smdjax.baselines.policy_player import policy_player
from smdjax.saddle.estimators.base import Point
from smdjax.saddle.geometry.box import box
from smdjax.saddle.geometry.simplex import simplex
from smdjax.saddle.lagrangian import lagrangian
from smdjax.sampling.draws import fresh_keys
from tests.baselines import dense

KEY = jax.random.key(0)
STEPS = 2500  # past two renormalisations


def recorded(solver, garnet):
    """A solution, and the (state, action, successor, reward) of every sample that it drew."""
    random, samples = np.random.default_rng(0), []

    def record(_, state, action):
        state, action = int(state), int(action)
        successor = random.choice(6, p=garnet.transitions[state, action])
        samples.append((state, action, successor, garnet.rewards[state, action]))
        return np.int32(successor)

    def step(key, state, action):
        # The key keeps the compiler from sharing one call among iterations.
        successor = jax.pure_callback(
            record, jax.typeof(state), jax.random.key_data(key), state, action
        )
        return successor, jnp.asarray(garnet.rewards, jnp.float32)[state, action]

    mdp = smdjax.from_simulator(
        step, states=6, actions=3, reward_range=(0, 1), discount=garnet.discount
    )
    solution = jax.block_until_ready(smdjax.solve(KEY, mdp, solver, STEPS))
    return solution, [(*ids, float(np.float32(reward))) for *ids, reward in samples]


def assert_drawn_from(distributions, samples):
    """The pairs' counts are within four deviations of their expectations."""
    counts = np.bincount([3 * state + action for state, action, *_ in samples], minlength=18)
    expected = np.sum(distributions, axis=0).ravel()
    assert np.all(np.abs(counts - expected) <= 4 * np.sqrt(expected) + 1)


@pytest.mark.x64
def test_published_pi_learning_matches_numpy_with_the_floor_active():
    # A replay magnifies rounding errors by exp(beta B T), so it needs a small beta.
    options = {"tau": 1.2, "mixing_time": 1.5, "scale_primal": 5.0, "scale_dual": 0.1}
    solver = smdjax.method("pi-learning", published=True, **options)
    solution, samples = recorded(solver, dense.garnet(0, 1))

    beta, floor = np.sqrt(np.log(18) / (2 * 18 * STEPS)) / 1.5, 1 / (np.sqrt(1.2) * 6)
    h, mu, lifts = np.zeros(6), np.full((6, 3), 1 / 18), 0
    distributions, policies, biases = [], [], []
    for i, a, j, reward in samples:
        distributions.append(mu.copy())
        mu[i, a] *= np.exp(0.1 * beta * (h[j] - h[i] + reward - 7) / mu[i, a])
        h = np.clip(h + 5 * 6 * 1.5**2 * beta * (np.eye(6)[i] - np.eye(6)[j]), -3, 3)
        mu /= mu.sum()
        if (mass := mu[i].sum()) < floor:
            mu *= np.where(np.arange(6) == i, floor / mass, (1 - floor) / (1 - mass))[:, None]
            lifts += 1
        policies.append(mu / mu.sum(axis=1, keepdims=True))
        biases.append(h)

    assert lifts > 100 and np.abs(biases).max() == 3
    np.testing.assert_allclose(solution.policy, np.mean(policies, axis=0), atol=1e-8)
    np.testing.assert_allclose(solution.values, np.mean(biases, axis=0), atol=1e-8)
    assert solution.state.inner.states.point.min() >= floor - 1e-12
    assert_drawn_from(distributions, samples)


@pytest.mark.x64
def test_published_wang_lp_matches_numpy():
    solver = smdjax.method("wang-lp", published=True, tau=5.0)
    solution, samples = recorded(solver, dense.garnet(0, 0.75))

    beta, theta = 0.25 * np.sqrt(np.log(19) / (2 * 18 * STEPS)), 0.25 + 0.75 / 5
    v, xi, pi = np.zeros(6), np.full(6, 1 / 6), np.full((6, 3), 1 / 3)
    distributions, policies, values = [], [], []
    for i, a, j, reward in samples:
        w = (1 - theta) * xi + theta / 6
        distributions.append(w[:, None] * pi)
        factor = np.exp(beta * (reward + 0.75 * v[j] - v[i] - 4) / (w[i] * pi[i, a]))
        move = (1 - 0.25 / (6 * w[i])) * np.eye(6)[i] - 0.75 * np.eye(6)[j]
        v = np.clip(v + 6 * 16 * beta / 2 * move, 0, 4)
        xi[i] *= 1 + pi[i, a] * (factor - 1)
        pi[i, a] *= factor
        xi, pi = xi / xi.sum(), pi / pi.sum(axis=1, keepdims=True)
        policies.append(pi.copy())
        values.append(v)

    np.testing.assert_allclose(solution.policy, np.mean(policies, axis=0), atol=1e-8)
    np.testing.assert_allclose(solution.values, np.mean(values, axis=0), atol=1e-8)
    assert_drawn_from(distributions, samples)


def test_policy_player_draws_only_available_actions_in_proportion():
    player = jax.jit(policy_player)(dense.ragged(0.7).mdp)
    step = jax.jit(lambda player, gradient: player.commit(player.propose(gradient, 1.0)))
    for state in (0, 1):
        gradient = (jnp.int32(state), jnp.int32(1)), jnp.log(4.0)
        player = step(player, gradient)
    draw = jax.jit(jax.vmap(player.draw, (0, None)))
    for state, weights in {0: [4, 1, 0, 0], 1: [4, 1, 4, 0], 5: [1, 0, 0, 0]}.items():
        shares = np.bincount(draw(fresh_keys(KEY, (20_000,)), state), minlength=4) / 20_000
        np.testing.assert_allclose(shares, np.divide(weights, sum(weights)), rtol=0.06)


def test_online_reduction_loss_is_never_negative_at_the_corners_of_its_box():
    saddle, values = lagrangian(dense.garnet(0, 0.75).mdp), box(6, 0, 4)
    corner = values.replace(rows=values.rows.at[:3, 0].set(4.0))
    estimate = jax.vmap(lambda keys: shifted_gradient(keys, saddle, Point(corner, simplex(18))))
    _, slopes = jax.jit(estimate)(fresh_keys(KEY, (2000, 3)))
    assert 0 <= slopes.min() < 18


def test_online_reduction_takes_the_published_first_step():
    garnet = dense.garnet(0, 0.75)
    state = smdjax.init(KEY, garnet.mdp, smdjax.method("online-reduction", published=True), 20_000)
    first = smdjax.resume(garnet.mdp, state, 2)
    eta, mu = 0.25 / np.sqrt(18 * 10_000), np.ravel(first.occupancy)
    expected = np.exp(-eta * 18 * (4 - garnet.rewards.flat[mu.argmin()]))
    assert mu.min() / mu.max() == pytest.approx(expected, rel=1e-5)
    # The drawn state rises by H eta S H, less its share as the start or the successor.
    assert np.isclose(first.values.max() / (4 * eta * 6 * 4), [1, 0.75, 0.25]).any()


@pytest.mark.parametrize("name", ["pi-learning", "wang-lp"])
def test_the_mean_policy_still_moves_after_a_billion_samples(name):
    mdp = dense.garnet(0, 1 if name == "pi-learning" else 0.7).mdp
    state = smdjax.init(KEY, mdp, smdjax.method(name), 10**9)
    first_action = np.tile([2.0**30, 0, 0, 0], 6)
    policy = state.inner.policy.replace(tally=tally_of(jnp.asarray(first_action)))
    late = state.replace(clock=state.clock.at(2**30), inner=state.inner.replace(policy=policy))
    tally = jax.jit(type(policy).flush)(smdjax.step(mdp, late, 20_000).inner.policy).tally
    added = np.float64(tally.sum) + np.float64(tally.lost) - first_action
    np.testing.assert_allclose(added.reshape(6, 4).sum(axis=1), 20_000, rtol=1e-4)


@pytest.mark.parametrize("options", [{"tau": 4.0}, {"mixing_time": 2.0}])
def test_published_pi_learning_names_the_constant_that_it_lacks(options):
    with pytest.raises(ValueError, match="mixing_time=" if "tau" in options else "tau="):
        solver = smdjax.method("pi-learning", published=True, **options)
        smdjax.solve(KEY, dense.garnet(0, 1).mdp, solver, 100)
