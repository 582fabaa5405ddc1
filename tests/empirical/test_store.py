import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax.empirical.collector import spread
from smdjax.empirical.store import Samples, Store, empty_store, enlarged_store

STATES = 3000


@pytest.fixture
def mdp(precision):
    def step(key, state, action):
        return state, 0.0

    return smdjax.from_simulator(step, states=STATES, actions=2, reward_range=(0, 1), discount=0.9)


def test_the_store_has_the_moments_of_its_samples_across_chunks_and_growth(mdp):
    rng, size = np.random.default_rng(0), 4000
    store, add, kept = empty_store(mdp, 4096), jax.jit(Store.add), []
    for turn in range(4):
        drawn = rng.integers(40, size=size), rng.integers(200, size=size), rng.random(size)
        live = rng.random(size) < 0.9
        kept.append(np.array(drawn)[:, live])
        store = add(store, Samples(*np.int32(drawn[:2]), drawn[2][:, None], live))
        if turn == 0:
            store = enlarged_store(mdp, store, 9000)
    pair, successor, reward = np.concatenate(kept, axis=1)
    assert store.size == len(set(zip(pair, successor, strict=True))) > 4096

    values = rng.random(STATES)
    outcome = 2 * reward + values[successor.astype(int)]
    mean, variance = jax.jit(Store.moments)(store, jnp.array([2.0]), values)
    np.testing.assert_array_equal(store.visits[:40], np.bincount(pair.astype(int)))
    np.testing.assert_allclose(mean[:40], [outcome[pair == k].mean() for k in range(40)], 1e-5)
    np.testing.assert_allclose(variance[:40], [outcome[pair == k].var() for k in range(40)], 1e-5)


@pytest.mark.parametrize("block", [0, 7])
def test_spreading_follows_the_weights_and_skips_zeros(block, mdp):
    weights = np.random.default_rng(1).random(mdp.pairs) ** 4 * (np.arange(mdp.pairs) % 3 == 1)
    pairs = jax.jit(spread)(mdp, weights, jnp.int32(block))
    counts = np.bincount(pairs[0], minlength=mdp.pairs)
    assert np.abs(counts - weights / weights.sum() * mdp.pairs).max() <= 1
    assert not counts[weights == 0].any()


@pytest.mark.parametrize("offset", [0, 1e4])
def test_moments_stay_right_after_a_billion_samples(mdp, offset):
    def samples(rewards):
        zeros = np.zeros(len(rewards), np.int32)
        return Samples(zeros, zeros, offset + np.array(rewards)[:, None], zeros == 0)

    add = jax.jit(Store.add)
    store = add(empty_store(mdp, 100), samples([0.0, 1.0] * 500))
    many = 10**6  # as if that batch had come so many times
    store = store.replace(
        entries=store.entries.replace(count=store.entries.count * many),
        visits=store.visits * many,
        scatter=store.scatter.replace(sum=store.scatter.sum * many),
    )
    before = store.moments(jnp.ones(1), jnp.zeros(STATES), offset)[0][0]
    for _ in range(1000):
        store = add(store, samples([1.0] * 1000))
    mean, variance = store.moments(jnp.ones(1), jnp.zeros(STATES), offset)
    assert mean[0] - before == pytest.approx(0.5 / 1001, rel=1e-3)
    assert variance[0] == pytest.approx(0.25 - (0.5 / 1001) ** 2, rel=1e-5)


def test_float32_sums_have_no_bias_where_a_pair_or_a_state_has_many_entries():
    size = 2**18
    mdp = smdjax.from_simulator(
        lambda key, state, action: (state, 0.0),
        states=size,
        actions=1,
        reward_range=(0, 1),
        discount=0.9,
    )
    every, zeros = np.arange(size, dtype=np.int32), np.zeros(size, np.int32)
    rewards = np.where(every % 2, 0.7, 0).astype(np.float32)[:, None]
    tenths, add = jnp.full(size, 0.1), jax.jit(Store.add)

    def store_of(pair, successor):
        return add(empty_store(mdp, size), Samples(pair, successor, rewards, zeros == 0))

    fanning, funnelling, repeating = (
        store_of(*ends) for ends in [(zeros, every), (every, zeros), (zeros, zeros)]
    )
    # Plain float32 sums are off by 2e-3 here.
    assert fanning.expected(tenths)[0] == pytest.approx(0.1, rel=1e-4)
    assert funnelling.arrivals(tenths, size)[0] == pytest.approx(0.1 * size, rel=1e-4)
    assert repeating.entries.earned[0, 0] == pytest.approx(0.35, rel=1e-4)
    assert repeating.scatter.sum[0, 0] == pytest.approx(0.35**2 * size, rel=1e-4)
