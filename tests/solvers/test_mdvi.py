import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax import Status
from smdjax.solvers.mdvi import sweeps
from tests.examples import random_mdp

KEY = jax.random.key(0)
SHOP = smdjax.instances.lost_sales(lead_time=3)


def solve(mdp, samples, key=KEY):
    return smdjax.solve(key, mdp, smdjax.mdvi(), samples)


def test_it_is_the_formula_in_its_docstring():
    mdp, _, _ = random_mdp(0)
    solution = solve(mdp, 45 * 20)
    block = jax.random.fold_in(jax.random.wrap_key_data(solution.state.seed), 0)
    q, v = np.zeros(15), np.zeros(5)
    for t, key in enumerate(jax.random.split(block, 64)[:20]):
        drawn = [mdp.draw(each, np.arange(15)) for each in jax.random.split(key, 3)]
        new = v + 0.85 * (q.reshape(5, 3).max(axis=1) - v)
        terms = [d.reward + 0.8 * ((t + 1) * new - t * v)[d.successor] for d in drawn]
        q, v = (t * q + np.mean(terms, axis=0)) / (t + 1), new
    found = solution.state.inner.returns.sum
    np.testing.assert_allclose(found - found[0], q - q[0], atol=1e-5)


def test_it_nears_a_published_optimum_in_costs():
    solution = solve(SHOP, 3 * 10**6)
    assert abs(smdjax.evaluate(SHOP, solution.policy).value) < 4.599 * 1.01
    assert solution.values[0] > solution.values.min()  # An empty shop is dear.


def test_scale_shift_and_range_change_no_policy():
    def shop(scale, shift, widening):
        def step(scale, shift, key, stock, order):
            demand = jax.random.randint(key, (), 0, 30)
            sold = jnp.minimum(stock, demand)
            reward = 3.0 * sold - stock - order
            return jnp.minimum(stock - sold + order, 39), scale * reward + shift

        step = jax.tree_util.Partial(step, jnp.float32(scale), jnp.float32(shift))
        ends = shift + widening * scale * np.array([-60, 120])
        return smdjax.from_simulator(step, states=40, actions=20, reward_range=ends, discount=0.95)

    expected = solve(shop(1, 0, 1), 10**5).policy
    assert len(np.unique(expected.argmax(axis=1))) > 2
    for changed in (shop(1e-6, 0, 1), shop(1e4, 0, 1), shop(1, 1e5, 1), shop(1, 0, 1e6)):
        np.testing.assert_array_equal(solve(changed, 10**5).policy, expected)


@pytest.mark.parametrize("start", ["idle", None])
@pytest.mark.parametrize("discount", [0.9999, 1])
def test_a_ruinous_state_or_action_blurs_nothing(saved, discount, start):
    rows = "idle,cash,idle,1,1 idle,invest,rich,1,0 rich,cash,idle,1,2.5 rich,invest,rich,1,-1e9"
    text = f"state,action,next_state,probability,reward {rows} ruined,cash,ruined,1,-1e15"
    mdp = smdjax.read_mdp(saved(text.replace(" ", "\n")), discount=discount, start=start)
    np.testing.assert_array_equal(solve(mdp, 10**4).policy, smdjax.optimum(mdp).policy)


def test_values_are_the_discounted_ones(precision):
    mdp = smdjax.instances.forest(discount=0.9)
    np.testing.assert_allclose(solve(mdp, 10**5).values, [26.244, 29.484, 33.484], rtol=0.01)


def test_a_horizon_gives_a_policy_for_each_stage():
    _, P, R = random_mdp(1)
    final = np.array([3.0, 0, 0, 0, -3])
    mdp = smdjax.from_arrays(P, R + 7, layout="sas", horizon=6, terminal_reward=final)
    solution, best, own = solve(mdp, 10**6), final, final
    for stage in np.asarray(solution.policy)[::-1]:
        best = (P * (R + 7 + best)).sum(axis=2).max(axis=1)
        own = (stage * (P * (R + 7 + own)).sum(axis=2)).sum(axis=1)
    np.testing.assert_allclose(own, best, atol=5e-3)
    np.testing.assert_allclose(solution.values, best, atol=0.03)
    assert (solution.policy[0] != solution.policy[-1]).any()


def test_total_reward_leaves_a_cycle_that_pays_nothing_only_if_that_pays():
    def waiting(prize, wage=0):
        # State 0 may wait, or gamble on a state that pays the prize or half of it.
        P = np.zeros((4, 2, 4))
        P[0, 0, 0], P[0, 1, 1:3], P[1:, :, 3] = 1, 0.5, 1
        R = np.array([[wage, 0], [prize, prize], [prize / 2] * 2, [0, 0]])
        return smdjax.from_arrays(P, R, layout="sas", total=True, terminal=[3], start=0)

    for key in jax.random.split(KEY, 5):
        gaining, losing = (solve(waiting(prize), 10**5, key) for prize in (4, -4))
        assert gaining.status == losing.status == Status.OK
        assert (gaining.policy[0, 1], losing.policy[0, 0]) == (1, 1)
        assert gaining.values[0] == pytest.approx(3, rel=0.02)
    assert solve(waiting(4, wage=1), 10**5).status == Status.STALLED


def test_a_python_simulator_s_pairs_share_a_seed_and_every_call_is_counted():
    draws = []

    def step(rng, state, action):
        draws.append(rng.random())
        return state, draws[-1]

    mdp = smdjax.from_python_simulator(step, states=300, actions=2, reward_range=(0, 1), discount=0)
    solution = solve(mdp, 5000)
    assert len(draws) == solution.samples == 2 * (1800 + 36 + 576)
    assert sorted(np.unique(draws, return_counts=True)[1]) == [1] * 1152 + [4] * 12 + [604] * 6

    draws.clear()
    independent = smdjax.solve(KEY, mdp, smdjax.mdvi(common=False), 5000)
    assert len(set(draws)) == len(draws) == independent.samples


def test_picked_keys_are_unbiased_and_better_spread_than_independent_ones():
    def step(key, state, action):
        return state, jax.random.exponential(key).clip(max=50)

    mdp = smdjax.from_simulator(step, states=4096, actions=2, reward_range=(0, 50), discount=0.5)

    @jax.jit
    def rewards(key):
        def picked(key, done):
            keys = sweeps.stratified_keys(key, mdp, 2, sweeps.round_of(mdp, seed, done))
            return mdp.draw(keys, jnp.zeros(2, jnp.int32)).reward

        seed = jax.random.key_data(key)
        return jax.vmap(picked)(jax.random.split(key, 15), jnp.arange(15.0))

    drawn = np.array([rewards(key) for key in jax.random.split(KEY, 400)])
    np.testing.assert_allclose(drawn.mean(axis=(0, 2)), 1, atol=0.12)
    assert drawn.mean() == pytest.approx(1, abs=0.02)
    assert drawn.mean(axis=(1, 2)).var() < 0.4 / 30  # Independent keys would give 1 / 30.
