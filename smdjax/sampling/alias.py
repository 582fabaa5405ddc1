"""Alias tables: O(1) draws from fixed distributions, any number of them in one flat array.

A table is built in NumPy if its weights are known, and in JAX if they are traced.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.record import Record, is_traced
from smdjax._core.workarounds.fusion import in_one_pass
from smdjax._core.workarounds.sharding import sharded_by_xla
from smdjax.sampling.access import read, unsigned
from smdjax.sampling.draws import index, index_and_coin

# Rows are built this many entries at a time, which bounds both the memory for temporaries and
# the rounding error of the running sums.
_CHUNK = 2**16


class AliasTable(Record):
    """A draw picks a slot uniformly, keeps it with probability `threshold`, else takes `alias`.

    All that a draw needs sits in one row of int32, so that it costs one cache miss. A threshold
    is a float32, which keeps seven digits of every probability, however small.
    """

    slots: Array  # [entries, 2 or 4]: threshold's bits, alias, and any labels of the slot and alias

    @property
    def threshold(self) -> Array:
        """[entries]."""
        return lax.bitcast_convert_type(self.slots[..., 0], jnp.float32)

    @property
    def alias(self) -> Array:
        """[entries]: indices into the same flat array."""
        return self.slots[..., 1]

    def draw(self, key: Array, begin: ArrayLike = 0, end: ArrayLike | None = None) -> Array:
        """An index in the row ``[begin, end)`` for each fresh key; by default there is one row."""
        return self.draw_many(key, begin, len(self.slots) if end is None else end)[0]

    def draw_labelled(self, key: Array, begin: ArrayLike, end: ArrayLike) -> tuple[Array, Array]:
        """`draw`, and the drawn entry's label if the table has labels."""
        slot, coin = index_and_coin(key, jnp.subtract(end, begin))
        slot = slot + jnp.asarray(begin, jnp.int32)
        return _chosen(read(self.slots, slot), slot, coin)

    def draw_many(self, keys: Array, begin: ArrayLike, end: ArrayLike) -> tuple[Array, Array]:
        """`draw_labelled`. A vector of keys is taken in stages, which a CPU can vectorise."""
        if keys.ndim != 1 or not keys.size:
            return self.draw_labelled(keys, begin, end)
        witness, size = jax.random.key_data(keys)[0, 0], jnp.subtract(end, begin)
        (slot,) = in_one_pass(lambda: (index(keys, size) + begin,), witness)
        rows = read(self.slots, unsigned(slot))
        entry, label = in_one_pass(
            lambda: _chosen(rows, slot, index_and_coin(keys, size)[1]), witness
        )
        return entry, label


def _chosen(rows: Array, slot: Array, coin: Array) -> tuple[Array, Array]:
    """The entry and the label that a coin picks from the row of its slot."""
    row = AliasTable(rows)
    keep = coin < row.threshold.astype(float)
    label = jnp.where(keep, rows[..., -2], rows[..., -1])
    return jnp.where(keep, slot, row.alias), label


def alias_table(
    weights: ArrayLike, offsets: ArrayLike | None = None, labels: ArrayLike | None = None
) -> AliasTable:
    """Build the table that draws in proportion to ``|weights|`` within each row.

    Row k is ``weights[offsets[k]:offsets[k + 1]]``. An entry of weight zero is never drawn,
    except that a row with no weight at all is drawn uniformly. `labels` gives each entry an
    integer. The work is O(entries), on the host; for traced weights it is a sort, on the device.
    """
    size = np.shape(weights)[0]
    arrays = weights, np.array([0, size], np.int32) if offsets is None else offsets, labels
    if not is_traced(arrays):
        return AliasTable(jax.device_put(_build(*arrays)))
    return AliasTable(_traced_slots(*arrays))


class L1Sampler(Record):
    """The paper's unbiased one-entry estimate of a fixed vector u.

    It draws i in proportion to ``|u_i|``, so that ``sign(u_i) |u|_1 e_i`` has the mean u.
    """

    table: AliasTable
    terms: Array  # [n], sign(u) |u|_1

    def draw(self, key: Array) -> tuple[Array, Array]:
        """The index and its term, given a fresh key. If u = 0, the term is 0."""
        at = self.table.draw(key)
        return at, read(self.terms, at)


def l1_sampler(vector: ArrayLike) -> L1Sampler:
    """Preprocess u in O(n)."""
    u = jnp.asarray(vector, float)
    return L1Sampler(alias_table(vector), jnp.sign(u) * jnp.abs(u).sum())


def _build(weights: ArrayLike, offsets: ArrayLike, labels: ArrayLike | None) -> np.ndarray:
    """`AliasTable.slots`, on the host."""
    weights, offsets = np.asarray(weights), np.asarray(offsets)
    slots = _aligned_zeros(len(weights), 2 if labels is None else 4)
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], _CHUNK))
    for first, last in itertools.pairwise(np.unique(np.append(cuts, len(offsets) - 1))):
        rows = slice(offsets[first], offsets[last])
        sizes = np.diff(offsets[first : last + 1])
        if sizes.any():
            threshold, alias = _sweep(np.abs(weights[rows], dtype=float), sizes[sizes > 0])
            slots[rows, 0] = threshold.astype(np.float32).view(np.int32)
            slots[rows, 1] = alias + rows.start
    if labels is not None:
        slots[:, 2] = labels
        slots[:, 3] = slots[slots[:, 1], 2]
    return slots


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """An int32 array on a cache line's edge. JAX adopts it uncopied, with NumPy's huge pages."""
    spare = np.zeros(rows * columns + 16, np.int32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + rows * columns].reshape(rows, columns)


def _sweep(weights: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vose's method for rows of the given sizes, with running sums in place of its two stacks.

    Scale each row to mean 1. In order, heavy entries top up light ones. A heavy entry that has
    fallen below 1 is then topped up by the next heavy one.
    """
    ends = np.cumsum(sizes)
    starts, row = ends - sizes, np.repeat(np.arange(len(sizes)), sizes)
    total = np.add.reduceat(weights, starts)[row]
    scaled = np.divide(weights, total, out=np.ones_like(weights), where=total > 0)
    scaled *= np.where(total > 0, sizes[row], 1)
    # Rounding can leave a whole row just under 1; its largest entry then counts as heavy.
    is_heavy = ~(scaled < np.minimum(np.maximum.reduceat(scaled, starts), 1)[row])
    heavy, light = np.flatnonzero(is_heavy), np.flatnonzero(~is_heavy)
    heavy_end = np.cumsum(is_heavy)[ends - 1]
    heavy_start, light_end = np.append(0, heavy_end[:-1]), ends - heavy_end
    needed = np.append(0, np.cumsum(1 - scaled[light]))
    spare = np.cumsum(np.maximum(scaled[heavy] - 1, 0))

    alias = np.empty(len(weights), np.int64)
    donor = np.searchsorted(spare, needed[:-1], side="right")
    alias[light] = heavy[np.clip(donor, heavy_start[row[light]], heavy_end[row[light]] - 1)]
    served = np.minimum(np.searchsorted(needed[:-1], spare), light_end[row[heavy]])
    scaled[heavy] = np.clip(1 - (needed[served] - spare), 0, 1)
    alias[heavy] = heavy[np.minimum(np.arange(len(heavy)) + 1, heavy_end[row[heavy]] - 1)]
    return scaled, alias


@sharded_by_xla
@jax.jit
def _traced_slots(weights: Array, offsets: Array, labels: Array | None) -> Array:
    """`AliasTable.slots`, paired as the host pairs them unless rounding breaks a tie.

    Scale each row to mean 1, and sort its light entries by what those before them lack, among its
    heavy entries by what they and those before them have to spare. Each entry's alias is then the
    next heavy one, and a heavy one keeps what is left when all before it are served.
    """
    weights = jnp.abs(lax.stop_gradient(weights).astype(float))
    place = jnp.arange(len(weights), dtype=jnp.int32)
    # Entries past the last offset are padding, and form one more row.
    offsets = jnp.append(offsets.astype(jnp.int32), jnp.int32(len(weights)))
    row = jnp.cumsum(jnp.zeros_like(place).at[offsets[1:]].add(1, mode="drop"), dtype=jnp.int32)
    first, last = offsets[row], offsets[row + 1] - 1
    size = (last - first + 1).astype(float)

    def over_row(reduce: Callable[..., Array], values: Array) -> Array:
        return reduce(values, row, len(offsets), indices_are_sorted=True)[row]

    total = over_row(jax.ops.segment_sum, weights)
    scaled = jnp.where(total > 0, weights / jnp.where(total > 0, total, 1) * size, 1)
    if weights.dtype == jnp.float32:  # A long row's total has lost digits.
        excess = _as_float(*_running(scaled - 1, first))[last]
        scaled -= scaled * (excess / (size + excess))
    # Rounding can leave a whole row just under 1; its largest entry then counts as heavy.
    light = scaled < jnp.minimum(over_row(jax.ops.segment_max, scaled), 1)
    lack = jnp.where(place == first, 0, jnp.roll(jnp.where(light, 1 - scaled, 0), 1))
    sums = zip(_running(lack, first), _running(jnp.maximum(scaled - 1, 0), first), strict=True)
    keys = row, *(jnp.where(light, *pair) for pair in sums), light
    *_, light, entry, scaled = lax.sort((*keys, place, scaled), num_keys=4)

    following = lax.cummin(jnp.where(light, len(place), place), reverse=True)
    following = jnp.append(following[1:], jnp.int32(len(place)))
    latest = lax.cummax(jnp.where(light, 0, place))
    alias = entry[jnp.where(following <= last, following, latest)]
    left = jnp.clip(1 + _as_float(*_running(scaled - 1, first)), 0, 1)
    threshold = jnp.where(light, scaled, left).astype(jnp.float32)
    columns = [lax.bitcast_convert_type(threshold, jnp.int32), alias]
    if labels is not None:
        columns += [labels.astype(jnp.int32)[at] for at in (entry, alias)]
    slots = jnp.stack(columns, axis=1)
    return jnp.zeros_like(slots).at[entry].set(slots, unique_indices=True)


def _running(terms: Array, first: Array) -> tuple[Array, Array]:
    """Running sums from each row's `first` entry, in fixed point: wholes, and units of 2^-32."""

    def within_row(words: Array) -> Array:
        sums = jnp.cumsum(words, dtype=words.dtype)
        return sums - (sums - words)[first]

    whole = jnp.floor(terms)
    fraction = ((terms - whole) * 2.0**32).astype(jnp.uint32)
    fractions = within_row(fraction)
    carry = (fractions < fraction).astype(jnp.int32)
    return within_row(whole.astype(jnp.int32) + carry), fractions


def _as_float(whole: Array, fraction: Array) -> Array:
    return whole.astype(float) + fraction.astype(float) * 2.0**-32
