import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from smdjax._core.workarounds import kernels
from smdjax.sampling.alias import alias_table
from smdjax.sampling.draws import folded, fresh_keys, index, index_and_coin, signs, uniform
from smdjax.sampling.pcg import stream
from smdjax.sampling.sumtree import sum_tree

pytestmark = pytest.mark.both_versions

EXTREME_KEYS = jax.random.wrap_key_data(np.array([[0, 0], [2**32 - 1, 2**32 - 1]], np.uint32))


def assert_distribution(draws, weights):
    counts = np.bincount(draws, minlength=len(weights))
    possible = weights > 0
    assert len(counts) == len(weights)
    assert not counts[~possible].any()
    expected = len(draws) * weights[possible] / weights.sum()
    assert stats.chisquare(counts[possible], expected).pvalue > 1e-3


def test_fresh_keys_are_threefry():
    key = jax.random.key(3)
    assert (fresh_keys(key, (5, 3)) == jax.random.split(key, (5, 3))).all()


@pytest.mark.parametrize("size", [1, 7, 10**6 + 3, 2**28])
def test_index_is_the_exact_integer_product_even_in_float32(size):
    with jax.enable_x64(False):
        keys = jnp.concatenate([fresh_keys(jax.random.key(0), (200,)), EXTREME_KEYS])
        whole, coin = index_and_coin(keys, size)
    products = [(high << 32 | low) * size for high, low in jax.random.key_data(keys).tolist()]
    assert whole.tolist() == [product >> 64 for product in products]
    np.testing.assert_allclose(coin, [product % 2**64 / 2**64 for product in products], rtol=3e-7)


def test_index_is_uniform():
    assert_distribution(index(fresh_keys(jax.random.key(1), (100_000,)), 37), np.ones(37))


@pytest.mark.parametrize("seed", range(5))
def test_alias_tables_hold_each_row_s_distribution_to_seven_digits(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 12, 20_000)  # More entries than are built at a time.
    offsets, row = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
    weights = rng.choice([0, 1e-12, 0.1, 1 / 3, 1, 1, 7], len(row))
    table = alias_table(weights, offsets)
    shares, total = implied(table, sizes[row]), np.bincount(row, weights)[row]
    assert (row[table.alias] == row).all()
    np.testing.assert_allclose(shares[total > 0], weights[total > 0] / total[total > 0], rtol=2e-7)


def implied(table, size):
    """Each entry's probability, for rows of the given sizes."""
    threshold, alias = np.asarray(table.threshold, float), np.asarray(table.alias)
    return (threshold + np.bincount(alias, 1 - threshold, len(alias))) / size


def test_a_traced_alias_table_holds_each_row_s_distribution(precision):
    rng = np.random.default_rng(0)
    sizes = np.append(rng.integers(0, 12, 2000), 100_000)
    offsets, row = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
    weights = rng.choice([0, 1e-12, 0.1, 1 / 3, 1, 1, 7], len(row))
    weights[-50_000:] *= rng.random(50_000)
    table = jax.jit(alias_table)(np.append(weights, [0, 0]), offsets)
    table, total = table.replace(slots=table.slots[:-2]), np.bincount(row, weights)[row]
    assert (row[table.alias] == row).all()
    expected = np.divide(weights, total, out=1 / sizes[row], where=total > 0)
    # The rounding of the long row's entries all falls on its last heavy one.
    error = np.abs(implied(table, sizes[row]) - expected)
    assert (error > 2e-6 * expected).sum() <= 1 and error[row == 2000].sum() < 2e-7


@pytest.mark.parametrize("seed", [[0, 7], [2**32 - 1, 5, 0, 2**31]])
@pytest.mark.x64
def test_the_stream_is_numpy_s(seed):
    def numbers(seed):
        first, later = stream(seed).take((1500,), used=1024)
        return uniform(first), uniform(later.take((3,))[0])

    seed = np.array(seed, np.uint32)
    first, later = jax.jit(numbers)(seed)
    expected = np.random.default_rng(seed).random(1500)
    assert (first == expected).all() and (later == expected[1024:1027]).all()


def test_the_high_word_by_halves_is_exact():
    a, b = np.random.default_rng(0).integers(0, 2**32, (2, 1000), np.uint32)
    a[0] = b[0] = 2**32 - 1
    assert (kernels._mulhi_by_halves(a, b) == a.astype(np.uint64) * b >> 32).all()


def test_alias_draws_have_the_distribution_and_skip_zeros():
    weights = np.array([0, 3, 0, 1, 0.01, 6, 0])
    keys = jnp.concatenate([fresh_keys(jax.random.key(2), (200_000,)), EXTREME_KEYS])
    assert_distribution(alias_table(weights).draw(keys), weights)
    assert_distribution(jax.jit(lambda w: alias_table(w).draw(keys))(weights), weights)


@pytest.mark.parametrize("x64", [False, True])
def test_sum_tree_draws_have_the_distribution_after_updates(x64):
    rng = np.random.default_rng(0)
    weights = rng.random(301) * (rng.random(301) < 0.7)
    weights[-20:] = 0
    with jax.enable_x64(x64):
        tree = sum_tree(jnp.asarray(weights))
        for at, change in [([0, 1], [5.0, 1]), ([77, 280], [2.5, 9]), ([77, 77], [-1.5, 0.5])]:
            tree = tree.add(jnp.int32(at), jnp.asarray(change))
            np.add.at(weights, at, change)
        tree = tree.add(jnp.int32(300), jnp.asarray(4.0))
        weights[300] += 4
        draws = jax.jit(jax.vmap(tree.draw))(fresh_keys(jax.random.key(4), (400_000,)))
    assert tree.total == pytest.approx(weights.sum(), rel=1e-6)
    assert_distribution(draws, weights)


def test_sum_tree_reaches_four_million_leaves_evenly_in_float32():
    with jax.enable_x64(False):
        tree = sum_tree(jnp.ones(3 * 2**20 + 1))
        draws = jax.jit(jax.vmap(tree.draw))(fresh_keys(jax.random.key(5), (300_000,)))
    assert_distribution(np.asarray(draws) % 96, np.ones(96))
    assert_distribution(np.minimum(np.asarray(draws) >> 15, 95), np.ones(96))


@pytest.mark.both_versions
def test_folded_keys_and_signs_are_those_of_jax(precision):
    key, data = jax.random.key(5), jax.random.key_data
    for number in (0, 1, 2**31 - 1):
        expected = jax.random.fold_in(key, number)
        np.testing.assert_array_equal(data(folded(key, number)), data(expected))
    np.testing.assert_array_equal(signs(key, (3, 50)), jax.random.rademacher(key, (3, 50), float))
