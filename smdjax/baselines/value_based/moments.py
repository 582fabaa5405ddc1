"""The mean and variance of a batch of draws that arrive one an iteration."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax._core.sums import Tally

# Counts are int32, since a float32 stops at 2^24.
MAX_COUNT = 2**30


def whole(number: ArrayLike) -> Array:
    """A float rounded up to a count of at least 1."""
    return jnp.clip(jnp.ceil(number), 1, MAX_COUNT).astype(jnp.int32)


class Moments(Record):
    """Running sums over `count` of the `size` draws that each of N pairs is due."""

    size: Array
    count: Array
    origin: Array  # [N]: the first draw. Sums are taken about it, so the variance does not cancel.
    sums: Tally  # [2, N]: of the deviations, and of their squares

    @classmethod
    def upgraded(cls, fields: dict[str, Any], format: int) -> dict[str, Any]:
        if format == 1:
            fields["sums"] = Tally(fields["sums"], fields.pop("lost"))
        return fields

    @classmethod
    def empty(cls, pairs: int, size: ArrayLike) -> "Moments":
        """A batch that has drawn nothing."""
        nothing = jnp.zeros((2, pairs))
        return cls(whole(size), jnp.int32(0), nothing[0], Tally(nothing, nothing))

    def add(self, draws: Array) -> "Moments":
        """Take in one draw a pair."""
        origin = jnp.where(self.count == 0, draws, self.origin)
        sums = self.sums.add(jnp.stack([draws - origin, (draws - origin) ** 2]))
        return Moments(self.size, self.count + 1, origin, sums)

    @property
    def mean(self) -> Array:
        """[N]."""
        return self.origin + self.sums.sum[0] / self.count.astype(float)

    @property
    def variance(self) -> Array:
        """[N]: of one draw."""
        first, second = self.sums.sum / self.count.astype(float)
        return jnp.maximum(second - first**2, 0)
