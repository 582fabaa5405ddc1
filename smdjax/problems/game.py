"""Box-simplex games, and l-infinity regression as one of them."""

from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_positive
from smdjax._core.record import is_traced, static
from smdjax.problems.alignment import in_order_of, is_labelled
from smdjax.problems.base import Problem
from smdjax.problems.matrix import Matrix, as_matrix
from smdjax.sampling.l1 import L1Sampler, l1_sampler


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


def box_simplex_game(M: Any, b: ArrayLike, c: ArrayLike, radius: ArrayLike = 1.0) -> Game:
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


def linf_regression(M: Any, c: ArrayLike, radius: ArrayLike = 1.0) -> Game:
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


def _game(matrix: Matrix | None, b: Any, c: Any, radius: ArrayLike) -> Game:
    check_positive(radius=radius)
    if np.ndim(radius):
        raise ValueError("radius must be one number; scale M's columns for an uneven box")
    b_vector, c_vector, radius = (jnp.asarray(value, float) for value in (b, c, radius))
    return Game(matrix, b_vector, c_vector, radius, l1_sampler(b), l1_sampler(c))


def _vector(name: str, value: Any, size: int) -> Any:
    numpy = jnp if is_traced(value) else np
    vector = numpy.asarray(value, float)
    if vector.shape not in ((), (size,)) or size == 0:
        raise ValueError(f"{name} must have the shape ({size},) to match M, not {vector.shape}")
    vector = numpy.broadcast_to(vector, (size,))
    if numpy is np and not np.isfinite(vector).all():
        bad = np.argmin(np.isfinite(vector))
        raise ValueError(f"{name}[{bad}] is {vector[bad]}; every entry must be finite")
    return vector
