"""Long sums that float32 does not spoil."""

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax._core.workarounds.fusion import computed_first

# Adding many small terms to one float32 rounds them all the same way, so the error grows as their
# number and not as its square root. Up to this many, it stays within the certificates' allowance.
PLAIN_TERMS = 2**12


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

    def add_at(self, places: Array, terms: Array) -> "Tally":
        """A float32 tally with up to `PLAIN_TERMS` more terms, at `places` that may repeat."""
        assert self.lost is not None
        lost = self.lost.at[places].add(terms)
        total, lost, (high, low) = computed_first(
            (self.sum, lost, two_sum(self.sum[places], lost[places]))
        )
        return Tally(total.at[places].set(high), lost.at[places].set(low))


def empty_tally(shape: int | tuple[int, ...]) -> Tally:
    """A tally of zeros."""
    return tally_of(jnp.zeros(shape))


def tally_of(start: Array) -> Tally:
    """A tally that begins at `start`."""
    return Tally(start, None if start.dtype == jnp.float64 else jnp.zeros_like(start))


def presummed(places: Array, terms: Array, needed: Array) -> Array:
    """`terms` [B, columns] that float32 can add at `places` [B] without bias.

    If it is `needed`, the first term of each place becomes the sum of all, and the others 0.
    """
    count = len(places)
    if count <= PLAIN_TERMS or terms.dtype == jnp.float64:
        return terms

    def summed() -> Array:
        group, order = jnp.searchsorted(jnp.sort(places), places), jnp.arange(count)
        padding = -count % PLAIN_TERMS
        chunks = (
            jnp.pad(group, (0, padding)).reshape(-1, PLAIN_TERMS),
            jnp.pad(terms, ((0, padding), (0, 0))).reshape(-1, PLAIN_TERMS, terms.shape[1]),
        )
        start = tally_of(jnp.zeros_like(terms))
        total, _ = lax.scan(lambda tally, chunk: (tally.add_at(*chunk), None), start, chunks)
        is_first = jnp.full(count, count).at[group].min(order)[group] == order
        return jnp.where(is_first[:, None], total.sum[group], 0)

    return lax.cond(needed, summed, lambda: terms)
