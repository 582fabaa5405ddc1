"""Random dense games, one of them with a planted answer."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax.instances._build import check_size, drawn, number
from smdjax.problems.game import Game, box_simplex_game, linf_regression

# A planted game's weakest row still leans towards the signs, so that x = 0 is not optimal.
_WEAKEST = 0.2


def game(key: Array, *, rows: int = 100, columns: int = 100, radius: ArrayLike = 1.0) -> Game:
    """A dense box-simplex game whose bounds do not grow with its size.

    M has uniform entries, scaled so that each row has l1 norm 1. b is alike, with norm 1/2, and
    c is uniform on [-1/2, 1/2].

    Args:
        key: chooses the instance.
        rows, columns: m and n.
        radius: the half-width of the box.

    Returns:
        A `Game`.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.game(jax.random.key(0), rows=5, columns=3)
        Game(rows=5, columns=3, radius=1.0)
    """
    rows, columns = _sizes("game", rows, columns)

    def draw(random: np.random.Generator) -> tuple[np.ndarray, ...]:
        matrix = _unit_rows(random, rows, columns)
        return matrix, _unit_rows(random, 1, columns)[0] / 2, random.random(rows) - 0.5

    like = ((rows, columns), float), ((columns,), float), ((rows,), float)
    matrix, b, c = drawn(key, draw, like)
    return box_simplex_game(matrix, b, c, radius)


def regression(
    key: Array, *, rows: int = 300, columns: int = 12, noise: float = 0.05, radius: ArrayLike = 1.0
) -> Game:
    """An l-infinity regression with ``c = M x + e``, whose optimum is at most `noise`.

    M is as in `game`, x is uniform on [-1, 1], and e is uniform on [-noise, noise]. The bound
    on the optimum holds for a radius of at least 1.

    Args:
        key: chooses the instance.
        rows, columns: the shape of M.
        noise: the largest error.
        radius: the half-width of the box.

    Returns:
        A `Game`, as from `smdjax.linf_regression`.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.regression(jax.random.key(0), rows=5, columns=3)
        Game(rows=10, columns=3, radius=1.0)
    """
    rows, columns = _sizes("regression", rows, columns)
    noise = number("noise", noise, 0, closed="low")

    def draw(random: np.random.Generator) -> tuple[np.ndarray, ...]:
        matrix = _unit_rows(random, rows, columns)
        return matrix, matrix @ random.uniform(-1, 1, columns), random.uniform(-1, 1, rows)

    like = ((rows, columns), float), ((rows,), float), ((rows,), float)
    matrix, signal, error = drawn(key, draw, like)
    return linf_regression(matrix, signal + noise * error, radius)


def planted_game(
    key: Array, *, rows: int = 100, columns: int = 100, radius: ArrayLike = 1.0
) -> Game:
    """A dense game with b = c = 0, in which both players must read the matrix.

    Each column has a hidden sign s_j, and each row a hidden strength a_i; the strengths are evenly
    spaced from 0.2 to 1. An entry is ``s_j / n`` with probability ``(1 + a_i) / 2``, and otherwise
    ``-s_j / n``. So x must find the signs, and y the weakest rows. As the game grows, its value
    tends to -0.2 radii, and the gap of x = 0 with a uniform y to 0.6 radii.

    Args:
        key: chooses the instance.
        rows, columns: m and n.
        radius: the half-width of the box.

    Returns:
        A `Game`.

    Example:
        >>> import jax, smdjax
        >>> smdjax.instances.planted_game(jax.random.key(0), rows=5, columns=3)
        Game(rows=5, columns=3, radius=1.0)
    """
    rows, columns = _sizes("planted-game", rows, columns)

    def draw(random: np.random.Generator) -> tuple[np.ndarray]:
        signs = random.choice([-1.0, 1.0], columns)
        strengths = random.permutation(np.linspace(_WEAKEST, 1, rows))[:, None]
        agrees = random.uniform(-1, 1, (rows, columns)) < strengths
        return (np.where(agrees, signs, -signs) / columns,)

    (matrix,) = drawn(key, draw, (((rows, columns), float),))
    return box_simplex_game(matrix, np.zeros(columns), np.zeros(rows), radius)


def _sizes(name: str, rows: int, columns: int) -> tuple[int, int]:
    rows, columns = whole_number("rows", rows), whole_number("columns", columns)
    check_size(name, rows * columns)
    return rows, columns


def _unit_rows(random: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    matrix = random.uniform(-1, 1, (rows, columns))
    matrix /= np.abs(matrix).sum(axis=1, keepdims=True)
    return matrix
