"""Long sums that float32 does not spoil."""

import jax.numpy as jnp
from jax import Array

from smdjax._pytree import Record


def precision() -> float:
    """The spacing of JAX's default floats near 1."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what rounding took from it (Knuth)."""
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)


class Tally(Record):
    """A sum of millions of terms. Float32 needs Kahan's compensation for it; float64 does not."""

    sum: Array
    lost: Array | None

    def add(self, term: Array) -> "Tally":
        """The tally with one more term."""
        if self.lost is None:
            return Tally(self.sum + term, None)
        term = term + self.lost
        total = self.sum + term
        return Tally(total, term - (total - self.sum))


def empty_tally(shape: int | tuple[int, ...]) -> Tally:
    """A tally of zeros."""
    return tally_of(jnp.zeros(shape))


def tally_of(start: Array) -> Tally:
    """A tally that begins at `start`."""
    return Tally(start, None if start.dtype == jnp.float64 else jnp.zeros_like(start))
