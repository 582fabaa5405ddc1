"""A game's exact duality gap, and its exact solution by linear programming."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its optimize is slow to load, and loads on first use.
from jax import Array

from smdjax._core.checks import check_positive
from smdjax._core.record import Record, is_traced
from smdjax._core.transforms import Refused, differentiable
from smdjax._core.workarounds.callbacks import call_host
from smdjax.evaluation.host import described
from smdjax.problems import Game

# A duality gap below this share of the saddle function's terms is closed.
_CLOSED = 1e-9
# Entries within this factor of a typical one do not blur it at HiGHS's tolerance of 1e-7.
_SPREAD = 100
# The largest entry that HiGHS is given, in typical ones.
_LARGEST = 1e8


class GameOptimum(Record):
    """A saddle point, x [n] and y [m], and the game's value."""

    value: Array
    x: Array
    y: Array


def primal_value(game: Game, x: Array) -> Array:
    """``max_i (Mx - c)_i + b'x``: at least the game's value, for any x in the box."""
    return jnp.max(game.times(x) - game.c) + game.b @ x


def dual_value(game: Game, y: Array) -> Array:
    """``-radius |M'y + b|_1 - c'y``: at most the game's value, for any y in the simplex."""
    return -game.radius * jnp.abs(game.transposed_times(y) + game.b).sum() - game.c @ y


def game_gap(game: Game, x: Array, y: Array) -> Array:
    """The duality gap, which bounds how far either strategy is from the game's value."""
    return primal_value(game, x) - dual_value(game, y)


def game_optimum(game: Game, time_limit: float | None = None) -> GameOptimum:
    """A saddle point, by HiGHS. A sparse matrix stays sparse.

    Raises:
        TimeoutError: if HiGHS has not finished in `time_limit` seconds.
    """
    check_positive(time_limit=time_limit)
    return differentiable(functools.partial(_solve, time_limit), _at_fixed_strategies, game)


def _at_fixed_strategies(best: GameOptimum, game: Game) -> GameOptimum:
    """What has the value's derivative: the saddle function, where x keeps its place in the box."""
    x = best.x * game.radius / jax.lax.stop_gradient(game.radius)
    refused: Any = Refused("a game's optimum, except the first derivative of its value")
    value = jnp.sum(best.y * (game.times(x) - game.c)) + jnp.sum(game.b * x)
    return GameOptimum(value, refused, refused)


def _solve(time_limit: float | None, game: Game) -> GameOptimum:
    strategies = functools.partial(_optimal_strategies, time_limit=time_limit)
    if is_traced(game):
        x, y = call_host(strategies, (described(game.columns), described(game.rows)), game)
    else:
        x, y = map(jnp.asarray, strategies(game))
    return GameOptimum(primal_value(game, x), x, y)


def _optimal_strategies(game: Game, time_limit: float | None) -> tuple[np.ndarray, np.ndarray]:
    """x and y in NumPy. Nothing here calls JAX, so it can run in a callback."""
    radius, b, c = (np.asarray(part, float) for part in (game.radius, game.b, game.c))
    x, y = saddle_point(_scipy_matrix(game) * float(radius), b * radius, c, time_limit)
    return radius * x, y


def saddle_point(
    M: Any, b: np.ndarray, c: np.ndarray, time_limit: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``min t + b'x subject to Mx - c <= t`` on the unit box; y is the rows' multiplier.

    HiGHS's tolerances are absolute, so one huge entry can blur all the others. The program is
    tried in several units until the duality gap is closed, and the best x and y are kept.
    """
    M = scipy.sparse.csr_array(M)
    # A b that outweighs its whole column puts x at an end of the box, however large it is.
    heaviest = abs(M).max(axis=0).toarray().ravel()
    cap = np.maximum(2 * heaviest, heaviest[heaviest > 0].min(initial=np.abs(b).max()))
    b = np.clip(b, -cap, cap)
    xs: list[np.ndarray] = []
    ys: list[np.ndarray] = []
    for form in _forms(M):
        if (found := _highs(*form, b, c, time_limit)) is None:
            continue
        xs, ys = [*xs, found[0]], [*ys, found[1]]
        upper, x = min(((np.max(M @ x - c) + b @ x, x) for x in xs), key=lambda pair: pair[0])
        lower, y = max(((-np.abs(y @ M + b).sum() - c @ y, y) for y in ys), key=lambda p: p[0])
        if upper - lower <= _CLOSED * (y @ (abs(M) @ np.abs(x) + np.abs(c)) + np.abs(b * x).sum()):
            break
    if not xs:
        raise ValueError("HiGHS could not solve the game; rescale its rows and columns")
    return x, y


def _forms(M: Any) -> Iterator[tuple[Any, float, np.ndarray, np.ndarray]]:
    """Ways to give HiGHS a matrix: itself or nearly, its unit, and factors by row and column."""
    rows, columns, sizes = np.ones(M.shape[0]), np.ones(M.shape[1]), np.abs(M.data[M.data != 0])
    yield M, sizes.max() if sizes.size else 1.0, rows, columns
    if not sizes.size or sizes.max() < _SPREAD * (unit := np.quantile(sizes, 0.25)):
        return
    by_row, by_column = (abs(M).max(axis=axis).toarray().ravel() / unit for axis in (1, 0))
    yield M, unit, rows, 1 / np.maximum(by_column, 1)
    yield M, unit, 1 / np.maximum(by_row / _LARGEST, 1), columns
    clipped = M.copy()
    clipped.data = clipped.data.clip(-_LARGEST * unit, _LARGEST * unit)
    yield clipped, unit, rows, columns


def _highs(
    M: Any,
    unit: float,
    rows: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    time_limit: float | None,
) -> tuple[np.ndarray, np.ndarray] | None:
    scaled = scipy.sparse.diags_array(rows / unit) @ M @ scipy.sparse.diags_array(columns)
    # A row whose c is far above the least can never be the largest, so capping c is exact.
    reach = abs(M).sum(axis=1)
    room = np.minimum(c - c.min(), reach + reach[c.argmin()] + unit)
    found = scipy.optimize.linprog(
        np.append(b * columns / unit, 1),
        A_ub=scipy.sparse.hstack([scaled, -rows[:, None]]),
        b_ub=room * rows / unit,
        bounds=[*zip(-1 / columns, 1 / columns, strict=True), (None, None)],
        method="highs-ipm",  # It ends on a vertex too, and beats the simplex on dense games.
        options={} if time_limit is None else {"time_limit": time_limit},
    )
    if found.status == 1:
        raise TimeoutError(f"HiGHS did not solve the game in {time_limit} seconds")
    if not found.success:
        return None
    y = np.maximum(-found.ineqlin.marginals, 0) * rows
    return np.clip(found.x[:-1] * columns, -1, 1), y / y.sum()


def _scipy_matrix(game: Game) -> scipy.sparse.csr_array:
    matrix = game.matrix
    entries, shape = np.asarray(matrix.entries, float), (matrix.rows, matrix.columns)
    if matrix.row is None:
        stored = scipy.sparse.csr_array(entries.reshape(shape))
    else:
        at = np.asarray(matrix.row), np.asarray(matrix.column)
        stored = scipy.sparse.csr_array((entries, at), shape)
    return scipy.sparse.vstack([stored, -stored], "csr") if game.mirrored else stored
