"""The capped simplex of the constraints' multipliers, with the entropic step."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.sums import empty_tally
from smdjax.saddle.geometry.player import Player
from smdjax.sampling.draws import uniform


class CappedSimplex(Player):
    """s in ``{s >= 0, sum(s) <= cap}``, stepped by ``s <- s * exp(-step * g)``.

    The projection rescales only when the sum exceeds the cap. Gradients are dense, and K is
    small, so every operation is O(K).
    """

    logits: Array  # [K], log s
    recent: Array  # [K], the sum since the last `flush`
    cap: Array

    @property
    def point(self) -> Array:
        return jnp.exp(self.logits)

    def draw(self, key: Array) -> Array:
        """An index drawn from ``s / |s|_1``, given a fresh key."""
        sums = jnp.cumsum(jnp.exp(self.logits - self.logits.max()))
        return ((sums <= uniform(key) * sums[-1]) & (sums < sums[-1])).sum(dtype=jnp.int32)

    def propose(self, gradient: Array, step: Array) -> Array:
        return project(self.logits - step * gradient, self.cap)

    def commit(self, proposal: Array) -> "CappedSimplex":
        return self.replace(logits=proposal)

    def count(self, weight: Array) -> "CappedSimplex":
        return self.replace(recent=self.recent + weight * self.point)

    def flush(self) -> "CappedSimplex":
        return self.replace(tally=self.tally.add(self.recent), recent=jnp.zeros_like(self.recent))


def project(logits: Array, cap: ArrayLike) -> Array:
    """The KL projection onto ``sum(s) <= cap``, in logarithms."""
    return logits - jnp.maximum(jax.nn.logsumexp(logits) - jnp.log(cap), 0)


def capped_simplex(size: int, cap: ArrayLike) -> CappedSimplex:
    """A player at ``s = 1 / K``; the cap is at least 1."""
    logits = jnp.full(size, -jnp.log(float(size)))
    return CappedSimplex(empty_tally(size), logits, jnp.zeros(size), jnp.asarray(cap, float))


def capped_simplex_range(size: int, cap: ArrayLike) -> Array:
    """The largest divergence ``sum(s log(s K) - s) + 1`` from the start, which is at a vertex."""
    return jnp.maximum(cap * jnp.log(jnp.multiply(cap, size)) - cap + 1, 1)
