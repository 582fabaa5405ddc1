"""A sum tree: O(log n) draws from weights that change one at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax._core.record import Record, static
from smdjax.sampling.access import read, unsigned, write
from smdjax.sampling.draws import uniforms

# Eight float64 sums fill one cache line, and make the tree a third as deep as a binary one.
_BITS = 3
FAN_OUT = 2**_BITS
# Row i marks the running sums that hold child i. Reading it is cheaper than comparing each slot.
_FROM_SLOT = np.triu(np.ones((FAN_OUT, FAN_OUT)))


class SumTree(Record):
    """Each node holds the running sums of its children's weights. The root's level comes first."""

    levels: tuple[Array, ...]  # each [nodes, FAN_OUT]
    size: int = static()

    @property
    def total(self) -> Array:
        """The sum of the weights."""
        return self.levels[0][0, -1]

    def draw(self, key: Array) -> Array:
        """An index in proportion to its weight, given a fresh key.

        Each level takes a random number of its own, so float32 is enough at any size.
        """
        node, coins = jnp.int32(0), uniforms(key, len(self.levels))
        children = [min(count, FAN_OUT) for count in (*map(len, self.levels[1:]), self.size)]
        for level, count, coin in zip(self.levels, children, coins, strict=True):
            sums = read(level, unsigned(node))
            passed = sums[: count - 1] <= coin * sums[-1]
            node = node * FAN_OUT + passed.sum(dtype=jnp.int32)
        return jnp.minimum(node, self.size - 1)

    def add(self, index: Array, change: Array) -> "SumTree":
        """Add to one weight, or to each of a vector in turn.

        A node is written where it was read, so a loop needs no copy. Rounding errors build up,
        so rebuild the tree now and then.
        """
        if index.ndim:
            return lax.fori_loop(
                0, len(index), lambda k, tree: tree.add(read(index, k), read(change, k)), self
            )
        levels = []
        for height, level in enumerate(reversed(self.levels)):
            child = unsigned(index) >> _BITS * height
            holding = read(jnp.asarray(_FROM_SLOT, float), child & FAN_OUT - 1)
            node = child >> _BITS
            levels.append(write(level, node, read(level, node) + change * holding))
        return self.replace(levels=tuple(reversed(levels)))


def sum_tree(weights: Array) -> SumTree:
    """Build the tree over ``weights[n] >= 0``, in O(n)."""
    size, levels = weights.shape[0], []  # type: ignore[var-annotated]
    while not levels or weights.shape[0] > 1:
        children = jnp.pad(weights, (0, -weights.shape[0] % FAN_OUT)).reshape(-1, FAN_OUT)
        levels.append(_running_sums(children))
        weights = levels[-1][:, -1]
    return SumTree(tuple(reversed(levels)), size)


def _running_sums(children: Array) -> Array:
    """Sums taken strictly in order, so that a child of weight zero gets an empty interval."""

    def add_column(column: Array, sums: Array) -> Array:
        pair = lax.dynamic_slice_in_dim(sums, column - 1, 2, axis=1)
        return lax.dynamic_update_index_in_dim(sums, pair[:, 0] + pair[:, 1], column, axis=1)

    return lax.fori_loop(1, FAN_OUT, add_column, children)
