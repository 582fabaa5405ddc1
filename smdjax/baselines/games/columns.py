"""Reading one column of a matrix that is stored by rows, in time proportional to its entries."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core import lockstep as _lockstep
from smdjax._core.record import Record
from smdjax.problems.game import Matrix
from smdjax.sampling.access import read

Carry = TypeVar("Carry")


class Columns(Record):
    """An index of a matrix by columns. A dense matrix needs no `order`."""

    sizes: Array  # [n], the entries stored
    largest: Array  # [n], the largest absolute entry
    starts: Array  # [n], into `order`
    order: Array | None  # [nnz], the entries' positions, by column

    def fold(
        self, matrix: Matrix, j: Array, visit: Callable[[Carry, Any, Array], Carry], carry: Carry
    ) -> Carry:
        """Pass column j through ``carry = visit(carry, rows, entries)``, a piece at a time.

        `rows` indexes a vector. The last piece of a sparse column is filled up with zeros.
        """
        order, row = self.order, matrix.row
        if order is None or row is None:
            dense = matrix.entries.reshape(matrix.rows, matrix.columns)
            return visit(carry, slice(None), lax.dynamic_index_in_dim(dense, j, 1, keepdims=False))
        width = -(-len(order) // matrix.columns)
        start, size = read(self.starts, j), read(self.sizes, j)

        def piece(number: Array, carry: Carry) -> Carry:
            place = number * width + jnp.arange(width, dtype=size.dtype)
            at = read(order, start + place)
            return visit(carry, read(row, at), jnp.where(place < size, read(matrix.entries, at), 0))

        return lax.fori_loop(0, _lockstep.largest(-(-size // width)), piece, carry)


def index_columns(matrix: Matrix) -> Columns:
    """Index a matrix, in one pass if it is dense and one sort if it is sparse."""
    magnitudes, n = jnp.abs(matrix.entries), matrix.columns
    if matrix.column is None:
        sizes, order = jnp.full(n, matrix.rows, jnp.int32), None
        largest = magnitudes.reshape(matrix.rows, n).max(axis=0)
    else:
        sizes = jnp.bincount(matrix.column, length=n).astype(jnp.int32)
        order = jnp.argsort(matrix.column).astype(jnp.int32)
        largest = jnp.maximum(jax.ops.segment_max(magnitudes, matrix.column, n), 0)
    return Columns(sizes, largest, jnp.cumsum(sizes) - sizes, order)
