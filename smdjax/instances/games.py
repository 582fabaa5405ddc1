"""Random dense games."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax.instances._build import check_size, drawn, number
from smdjax.problems.game import Game, box_simplex_game, linf_regression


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


def _sizes(name: str, rows: int, columns: int) -> tuple[int, int]:
    rows, columns = whole_number("rows", rows), whole_number("columns", columns)
    check_size(name, rows * columns)
    return rows, columns


def _unit_rows(random: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    matrix = random.uniform(-1, 1, (rows, columns))
    matrix /= np.abs(matrix).sum(axis=1, keepdims=True)
    return matrix
