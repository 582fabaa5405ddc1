import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax.empirical.collector import spread
from smdjax.empirical.store import Samples, Store, empty_store, enlarged_store

STATES = 3000
MDP = smdjax.from_simulator(
    lambda key, state, action: (state, 0.0),
    states=STATES,
    actions=2,
    reward_range=(0, 1),
    discount=0.9,
)


def test_the_store_has_the_moments_of_its_samples_across_chunks_and_growth():
    rng, size = np.random.default_rng(0), 4000
    store, add, kept = empty_store(MDP, 4096), jax.jit(Store.add), []
    for turn in range(4):
        drawn = rng.integers(40, size=size), rng.integers(200, size=size), rng.random(size)
        live = rng.random(size) < 0.9
        kept.append(np.array(drawn)[:, live])
        store = add(store, Samples(*np.int32(drawn[:2]), drawn[2][:, None], live))
        if turn == 0:
            store = enlarged_store(MDP, store, 9000)
    pair, successor, reward = np.concatenate(kept, axis=1)
    assert store.size == len(set(zip(pair, successor, strict=True))) > 4096

    values = rng.random(STATES)
    outcome = 2 * reward + values[successor.astype(int)]
    mean, variance = jax.jit(Store.moments)(store, jnp.array([2.0]), values)
    np.testing.assert_array_equal(store.visits[:40], np.bincount(pair.astype(int)))
    np.testing.assert_allclose(mean[:40], [outcome[pair == k].mean() for k in range(40)])
    np.testing.assert_allclose(variance[:40], [outcome[pair == k].var() for k in range(40)])


@pytest.mark.parametrize("block", [0, 7])
def test_spreading_follows_the_weights_and_skips_zeros(block):
    weights = np.random.default_rng(1).random(MDP.pairs) ** 4 * (np.arange(MDP.pairs) % 3 == 1)
    pairs = jax.jit(spread)(MDP, weights, jnp.int32(block))
    counts = np.bincount(pairs[0], minlength=MDP.pairs)
    assert np.abs(counts - weights / weights.sum() * MDP.pairs).max() <= 1
    assert not counts[weights == 0].any()
