"""Box-simplex games, the matrix that one stores, and l-infinity regression as such a game."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_positive
from smdjax._core.record import Record, is_traced, static
from smdjax._core.types import AnyArray, UserInput
from smdjax.problems.alignment import in_order_of, is_labelled
from smdjax.problems.base import Problem
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable, L1Sampler, alias_table, l1_sampler

# Entries are indexed by int32.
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


class Game(Problem):
    """``min over |x|_inf <= radius, max over y in the simplex, of y'Mx + b'x - c'y``.

    M is m x n. If `mirrored`, M is the stored matrix above its own negative, so m is twice the
    stored rows. `stored` is None for a matrix known only through a user's estimator. Build one
    with `box_simplex_game` or `linf_regression`.

    Example:
        >>> import jax.numpy as jnp, smdjax
        >>> game = smdjax.box_simplex_game([[1, 2], [3, 4], [5, 6]], b=0, c=0)
        >>> game.rows, game.columns, game.times(jnp.array([1.0, -1.0])).tolist()
        (3, 2, [-1.0, -1.0, -1.0])
    """

    stored: Matrix | None
    b: Array  # [n]
    c: Array  # [m]
    radius: Array
    b_sampler: L1Sampler
    c_sampler: L1Sampler
    mirrored: bool = static(default=False)

    @property
    def rows(self) -> int:
        """m."""
        return self.c.shape[-1]

    @property
    def columns(self) -> int:
        """n."""
        return self.b.shape[-1]

    @property
    def has_table(self) -> bool:
        """Whether the matrix is stored, as the exact gap needs."""
        return self.stored is not None

    @property
    def matrix(self) -> Matrix:
        """The stored matrix."""
        if self.stored is None:
            raise ValueError(
                "this game's matrix is not stored, so only smdjax.smd(estimator=...) applies"
            )
        return self.stored

    @property
    def entries(self) -> int:
        """The entries that one product reads."""
        return self.matrix.entries.shape[-1]

    def times(self, x: Array, *, absolute: bool = False) -> Array:
        """[m]: ``M x``, or ``|M| x``."""
        chex.assert_shape(x, (self.columns,), exception_type=ValueError)
        top = self.matrix.times(x, absolute=absolute)
        return jnp.concatenate([top, top if absolute else -top]) if self.mirrored else top

    def transposed_times(self, y: Array, *, absolute: bool = False) -> Array:
        """[n]: ``M' y``, or ``|M|' y``."""
        chex.assert_shape(y, (self.rows,), exception_type=ValueError)
        if self.mirrored:
            top, bottom = jnp.split(y, 2)
            y = top + bottom if absolute else top - bottom
        return self.matrix.transposed_times(y, absolute=absolute)

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("game",)

    def is_among(self, kinds: tuple[str, ...]) -> bool:
        return "game" in kinds

    @property
    def sizes(self) -> dict[str, int]:
        return {"rows": self.rows, "columns": self.columns}

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return np.shape(self.radius)

    def __repr__(self) -> str:
        return f"Game(rows={self.rows}, columns={self.columns}, radius={self.radius})"


def box_simplex_game(M: UserInput, b: ArrayLike, c: ArrayLike, radius: ArrayLike = 1.0) -> Game:
    """The game ``min over |x|_inf <= radius, max over y in the simplex, of y'Mx + b'x - c'y``.

    Args:
        M: [m, n], dense or a SciPy sparse matrix. None stands for a matrix that is never
            stored, which ``smd(estimator=...)`` solves.
        b, c: [n] and [m]. With a matrix, one number stands for a constant vector. If M is a
            DataFrame, a Series is matched to its columns or its rows by label.
        radius: the half-width of the box.

    Returns:
        A `Game` with m rows and n columns.

    Example:
        >>> import smdjax
        >>> smdjax.box_simplex_game([[1, -1], [-1, 1]], b=0, c=[0.5, 0])
        Game(rows=2, columns=2, radius=1.0)
    """
    if M is None:
        if np.ndim(b) != 1 or np.ndim(c) != 1:
            raise ValueError("without M, b and c must be vectors: they give the game's size")
        return _game(None, _vector("b", b, np.size(b)), _vector("c", c, np.size(c)), radius)
    matrix = as_matrix(M)
    if is_labelled(M):
        b, c = in_order_of("M's columns", M.columns, "b", b), in_order_of("M", M.index, "c", c)
    return _game(matrix, _vector("b", b, matrix.columns), _vector("c", c, matrix.rows), radius)


def linf_regression(M: UserInput, c: ArrayLike, radius: ArrayLike = 1.0) -> Game:
    """``min over |x|_inf <= radius of |Mx - c|_inf``, as a game on ``[M; -M]`` that stores M once.

    The solution's y has two entries a row of M: first the weights on ``Mx - c``, then those on
    ``c - Mx``.

    Args:
        M: [m, n], dense or a SciPy sparse matrix.
        c: [m], the targets. If M is a DataFrame, a Series is matched to its rows by label.
        radius: the half-width of the box.

    Returns:
        A `Game` with 2m rows and n columns.

    Example:
        >>> import smdjax
        >>> smdjax.linf_regression([[1, 0], [1, 1], [1, 2]], [0.1, 0.4, 0.9])
        Game(rows=6, columns=2, radius=1.0)
    """
    matrix = as_matrix(M)
    if is_labelled(M):
        c = in_order_of("M", M.index, "c", c)
    target = _vector("c", c, matrix.rows)
    numpy = jnp if is_traced(target) else np
    game = _game(matrix, np.zeros(matrix.columns), numpy.concatenate([target, -target]), radius)
    return game.replace(mirrored=True)


def _game(matrix: Matrix | None, b: AnyArray, c: AnyArray, radius: ArrayLike) -> Game:
    check_positive(radius=radius)
    if np.ndim(radius):
        raise ValueError("radius must be one number; scale M's columns for an uneven box")
    b_vector, c_vector, radius = (jnp.asarray(value, float) for value in (b, c, radius))
    return Game(matrix, b_vector, c_vector, radius, l1_sampler(b), l1_sampler(c))


def _vector(name: str, value: UserInput, size: int) -> AnyArray:
    numpy = jnp if is_traced(value) else np
    vector = numpy.asarray(value, float)
    if vector.shape not in ((), (size,)) or size == 0:
        raise ValueError(f"{name} must have the shape ({size},) to match M, not {vector.shape}")
    vector = numpy.broadcast_to(vector, (size,))
    if numpy is np and not np.isfinite(vector).all():
        bad = np.argmin(np.isfinite(vector))
        raise ValueError(f"{name}[{bad}] is {vector[bad]}; every entry must be finite")
    return vector


def as_matrix(matrix: UserInput) -> Matrix:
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
