"""The paper's l1 sampler: an unbiased one-entry estimate of a fixed vector."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable, alias_table


class L1Sampler(Record):
    """Draws i in proportion to ``|u_i|``, so that ``sign(u_i) |u|_1 e_i`` has the mean u."""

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
