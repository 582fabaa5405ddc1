"""The box, with the Euclidean step."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.sums import empty_tally
from smdjax.saddle.geometry.player import Player, Sparse, merged
from smdjax.sampling.access import read, unsigned, write_rows

BoxWrites: TypeAlias = list[tuple[Array, Array]]  # (index, its new row)


def projected_step(x: Array, descent: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """The box's mirror step, for one coordinate or all: ``clip(x - step * g)``."""
    # `jnp.clip` would also test both ends for NaN, in five times the instructions.
    moved = x - descent
    raised = jnp.where(moved < low, low, moved)
    return jnp.where(raised > high, high, raised)


class Box(Player):
    """x in ``[low, high]^n``, stepped by ``x <- clip(x - step * g)``."""

    rows: Array  # [n, 2]: x and its shift, side by side so that they share a cache line
    elapsed: Array
    low: Array
    high: Array

    @property
    def point(self) -> Array:
        return self.rows[:, 0]

    def at(self, index: Array) -> Array:
        """One coordinate of x."""
        return read(self.rows, unsigned(index))[..., 0]

    def propose(self, gradient: Sparse, step: Array) -> BoxWrites:
        proposal = []
        for index, slope, _ in merged(gradient):
            old, shift = read(self.rows, unsigned(index)).T
            new = projected_step(old, step * slope, self.low, self.high)
            proposal.append((index, jnp.stack([new, shift + (new - old) * self.elapsed], -1)))
        return proposal

    def commit(self, proposal: BoxWrites) -> "Box":
        return self.replace(rows=write_rows(self.rows, proposal))

    def count(self, weight: Array) -> "Box":
        return self.replace(elapsed=self.elapsed + weight)

    def flush(self) -> "Box":
        return self.replace(
            tally=self.tally.add(self.point * self.elapsed - self.rows[:, 1]),
            rows=jnp.where(jnp.arange(2) == 0, self.rows, 0),
            elapsed=jnp.zeros(()),
        )


def box(size: int, low: ArrayLike, high: ArrayLike) -> Box:
    """A player at x = 0, which must be in the box."""
    ends = jnp.asarray(low, float), jnp.asarray(high, float)
    return Box(empty_tally(size), jnp.zeros((size, 2)), jnp.zeros(()), *ends)


def box_range(size: int, radius: ArrayLike) -> Array:
    """The largest divergence ``|x - x'|^2 / 2`` within ``[-radius, radius]^n``."""
    return 2 * size * jnp.square(radius)
