"""A game's matrix: its products, and the paper's l1 samplers over its entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from smdjax._core.record import Record, is_traced, static
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable, alias_table
from smdjax.sampling.l1 import L1Sampler, l1_sampler

MAX_ENTRIES = 2**31 - 1


class Matrix(Record):
    """A matrix in compressed rows. If dense, it stores every entry and no indices.

    Entries past ``offsets[-1]`` are padding, and zero.
    """

    entries: Array  # [nnz], by row
    offsets: Array  # [rows + 1]
    row: Array | None  # [nnz]
    column: Array | None  # [nnz]
    row_norms: Array  # [rows], l1
    within_row: AliasTable  # an entry of a given row, in proportion to its size
    across_rows: L1Sampler  # a row, in proportion to its norm
    columns: int = static()

    @property
    def rows(self) -> int:
        """How many rows are stored."""
        return self.row_norms.shape[-1]

    def times(self, x: Array, *, absolute: bool = False) -> Array:
        """``M x``, or ``|M| x``."""
        entries = jnp.abs(self.entries) if absolute else self.entries
        if self.row is None:
            return entries.reshape(self.rows, self.columns) @ x
        return jax.ops.segment_sum(entries * x[self.column], self.row, self.rows)

    def transposed_times(self, y: Array, *, absolute: bool = False) -> Array:
        """``M' y``, or ``|M|' y``."""
        entries = jnp.abs(self.entries) if absolute else self.entries
        if self.column is None:
            return y @ entries.reshape(self.rows, self.columns)
        return jax.ops.segment_sum(entries * y[self.row], self.column, self.columns)

    def draw(self, key: Array, row: Array) -> tuple[Array, Array]:
        """Read one entry: a column j drawn in proportion to ``|M[row, j]|``, and the entry's sign.

        A row of zeros gives some valid column and any sign; callers weigh by the row's norm.
        """
        if self.column is None:
            begin = row * self.columns
            entry = self.within_row.draw(key, begin, begin + self.columns)
            return entry - begin, jnp.sign(read(self.entries, entry))
        entry = self.within_row.draw(key, read(self.offsets, row), read(self.offsets, row + 1))
        return read(self.column, entry), jnp.sign(read(self.entries, entry))


def as_matrix(matrix: Any) -> Matrix:
    """Preprocess a dense array, which may be traced, or a SciPy sparse matrix, in O(nnz)."""
    sparse = scipy.sparse.issparse(matrix)
    if not sparse and not is_traced(matrix):
        matrix = np.asarray(matrix, jnp.result_type(float))
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"M must be a matrix with rows and columns, not of shape {matrix.shape}")
    if matrix.size > MAX_ENTRIES:
        raise ValueError(f"M has {matrix.size:,} entries, and at most {MAX_ENTRIES:,} are allowed")
    rows, columns = matrix.shape
    row = column = None
    if sparse:
        matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        # A matrix of zeros keeps one entry of padding, so that there is something to read.
        entries, offsets = (
            np.append(matrix.data, 0) if not matrix.nnz else matrix.data,
            matrix.indptr,
        )
        row = np.resize(np.repeat(np.arange(rows), np.diff(offsets)), len(entries))
        column = np.resize(matrix.indices, len(entries))
    else:
        entries, offsets = matrix.reshape(-1), np.arange(rows + 1) * columns
    if not is_traced(entries) and not np.isfinite(entries).all():
        bad = int(np.argmin(np.isfinite(entries)))
        at = divmod(bad, columns) if row is None or column is None else (row[bad], column[bad])
        raise ValueError(f"M[{at[0]}, {at[1]}] is {entries[bad]}; every entry must be finite")
    row_norms = abs(matrix).sum(axis=1)
    return Matrix(
        entries=jnp.asarray(entries, float),
        offsets=jnp.asarray(offsets, jnp.int32),
        row=None if row is None else jnp.asarray(row, jnp.int32),
        column=None if column is None else jnp.asarray(column, jnp.int32),
        row_norms=jnp.asarray(row_norms, float),
        within_row=alias_table(entries, offsets.astype(np.int32)),
        across_rows=l1_sampler(row_norms),
        columns=columns,
    )
