"""Proximal steps solved by coordinate descent, after Sidford and Tian (2018)."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import Record, static
from smdjax._core.workarounds.batching import is_awake, largest
from smdjax.baselines.games import (
    GameBaseline,
    Strategies,
    Trial,
    UnitGame,
    checked,
    relative_entropy,
    softmax,
    to_box,
)
from smdjax.problems import Game
from smdjax.problems.game import Matrix
from smdjax.sampling.access import read, write

Carry = TypeVar("Carry")
# The rows of one piece of a column: all of them if the matrix is dense.
RowIndex = Array | slice

# Coordinate steps for each column in the published form, which needs its inner problem nearly
# solved. No analysis fixes this number, or the next.
_PUBLISHED_PASSES = 10
# The default form tests each step, and so can stop sooner.
_DEFAULT_PASSES = 2


class Columns(Record):
    """An index by which a column is read in time proportional to its entries.

    The matrix itself is stored by rows. A dense one needs no `order`.
    """

    sizes: Array  # [n], the entries stored
    largest: Array  # [n], the largest absolute entry
    starts: Array  # [n], into `order`
    order: Array | None  # [nnz], the entries' positions, by column

    def fold(
        self,
        matrix: Matrix,
        j: Array,
        visit: Callable[[Carry, RowIndex, Array], Carry],
        carry: Carry,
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

        return lax.fori_loop(0, largest(-(-size // width)), piece, carry)


def index_columns(matrix: Matrix) -> Columns:
    """Index a matrix, in one pass if it is dense and one sort if it is sparse."""
    magnitudes, n = jnp.abs(matrix.entries), matrix.columns
    if matrix.column is None:
        sizes, order = jnp.full(n, matrix.rows, jnp.int32), None
        biggest = magnitudes.reshape(matrix.rows, n).max(axis=0)
    else:
        sizes = jnp.bincount(matrix.column, length=n).astype(jnp.int32)
        order = jnp.argsort(matrix.column).astype(jnp.int32)
        biggest = jnp.maximum(jax.ops.segment_max(magnitudes, matrix.column, n), 0)
    return Columns(sizes, biggest, jnp.cumsum(sizes) - sizes, order)


class Centre(Strategies):
    """The point that the next proximal step starts from."""

    columns: Columns


class _Weights(NamedTuple):
    """How the softmax's weights have changed since the centre."""

    shift: Array  # [stored rows], step M (x - x0)
    total: Array  # the sum of the weights, which was 1 at the centre


class _Descent(NamedTuple):
    """Where coordinate descent stands."""

    x: Array
    weights: _Weights


class Coordinate(GameBaseline):
    """From the centre (x0, y0), an iteration minimises over the box

        logsumexp(log y0 + step (Mx - c)) + step b'x + |x - x0|^2 / (2 n)

    one coordinate at a time, and y is the softmax there. Columns are drawn by a bound on their
    curvature at x0, and each moves by its gradient over its curvature at the current point.
    """

    passes: int = static(default=_DEFAULT_PASSES)

    name: ClassVar[str] = "coordinate"
    uses_key: ClassVar[bool] = True
    serial: ClassVar[bool] = True

    def cost(self, problem: Game) -> int:
        # A coordinate step reads its column twice: for the gradient, and to update Mx.
        return (3 + 2 * self.passes) * problem.entries

    def start(self, game: UnitGame, iterations: Array) -> tuple[Centre, Array]:
        columns = index_columns(game.game.matrix)
        dual = softmax(jnp.zeros_like(game.c))
        return Centre(jnp.zeros_like(game.b), dual, columns), jnp.ones(())

    def attempt(self, key: Array, game: UnitGame, point: Centre, step: Array) -> Trial:
        n = game.game.columns
        first = softmax(point.dual.log + step * (game.times(point.x) - game.c))
        spread = game.transposed_times(first.y, absolute=True)
        reach = step * game.factor * point.columns.largest
        bound = self._curvature(reach, step * spread, step * game.b, reach * step * spread, n)
        drawn = jax.random.choice(key, n, (self.passes * n,), p=bound / bound.sum())
        x, shift = self._descend(game, point, step, first.y, drawn)
        dual = softmax(first.log + _both_signs(game.game, shift).reshape(-1))
        # An exact minimiser would equal this gradient step from the centre. Going on from the
        # latter keeps the bound on the gap for any x that passes the test.
        centre = to_box(point.x - n * step * (game.transposed_times(dual.y) + game.b))
        error = jnp.sum((x - centre) ** 2) / (2 * n)
        room = jnp.sum((x - point.x) ** 2) / (2 * n) + relative_entropy(dual, point.dual)
        moved = Centre(centre, dual, point.columns)
        return Trial(moved, x, dual.y, step, jnp.sqrt(error), jnp.sqrt(room))

    def _curvature(self, reach: Array, spread: Array, b: Array, local: Array, n: int) -> Array:
        """The bound that holds along a whole coordinate step, or by default just at its start."""
        if self.published:
            return 8 * reach * (spread + jnp.abs(b) + 2 / n) + 1 / n
        return local + 1 / n

    def _descend(
        self, game: UnitGame, point: Centre, step: Array, first: Array, drawn: Array
    ) -> tuple[Array, Array]:
        """Step along the `drawn` columns. Returns x, and ``step M (x - x0)`` by stored row."""
        matrix, columns, n = game.game.matrix, point.columns, game.game.columns
        first, unit = first.reshape(-1, matrix.rows), step * game.factor

        def weights(rows: RowIndex, shift: Array) -> Array:
            return first[:, rows] * jnp.exp(_both_signs(game.game, shift))

        def coordinate_step(i: Array, descent: _Descent) -> _Descent:
            x, (shift, total) = descent
            j = read(drawn, i)

            def moments(sums: Array, rows: RowIndex, entries: Array) -> Array:
                signed = _both_signs(game.game, unit * entries)
                terms = jnp.stack([signed, jnp.abs(signed), signed**2])
                return sums + (terms * weights(rows, shift[rows])[None]).sum(axis=(1, 2))

            slope, spread, local = columns.fold(matrix, j, moments, jnp.zeros(3)) / total
            old, b, reach = read(x, j), step * read(game.b, j), unit * read(columns.largest, j)
            slope += b + (old - read(point.x, j)) / n
            move = -slope / self._curvature(reach, spread, b, local, n)
            # The local curvature is a guide only while no weight changes by more than a factor e.
            move = to_box(old + move / jnp.maximum(jnp.abs(move) * reach, 1)) - old
            move = jnp.where(is_awake(i < affordable), move, 0)

            def update(before: _Weights, rows: RowIndex, entries: Array) -> _Weights:
                change = move * unit * entries
                shift = before.shift.at[rows].add(change)
                lost = weights(rows, shift[rows]) * jnp.expm1(-_both_signs(game.game, change))
                return _Weights(shift, before.total - lost.sum())

            moved = write(x, j, old + move)
            return _Descent(moved, columns.fold(matrix, j, update, descent.weights))

        # Sparse columns differ in size: stop before the one that the iteration cannot pay for.
        spent = jnp.cumsum(columns.sizes[drawn].astype(float))
        affordable = jnp.sum(spent <= float(self.passes * game.game.entries))
        start = _Descent(point.x, _Weights(jnp.zeros(matrix.rows), jnp.ones(())))
        end = lax.fori_loop(0, largest(affordable), coordinate_step, start)
        return end.x, end.weights.shift


def _both_signs(game: Game, stored: Array) -> Array:
    """[1 or 2, rows]: values at stored rows and, if the game is mirrored, at their negatives."""
    return np.array([[1], [-1]] if game.mirrored else [[1]], stored.dtype) * stored[None]


def coordinate(
    *, scale: ArrayLike = 1.0, published: bool = False, passes: int | None = None
) -> Coordinate:
    """The coordinate method for games, whose inner steps each read one column.

    An iteration minimises ``logsumexp(log y + step (Mx - c)) + step b'x + |x - x0|^2 / (2 n)`` by
    coordinate descent, and reads as many entries as ``3 + 2 passes`` products with the matrix.

    Args:
        scale: a factor on the proximal step.
        published: use the worst-case proximal and coordinate steps, and the plain mean. After T
            iterations the gap is then at most ``radius Linf (1/2 + log m) / T`` plus the inner
            error, where Linf is the largest l1 norm of a row. By default the proximal step is
            searched for, and the mean favours late iterations.
        passes: the coordinate steps of an iteration, as a multiple of n; by default 2, or 10 if
            `published`.

    Returns:
        A solver for `smdjax.solve`. Its x [n] and y [m] are weighted means of the iterates.

    References:
        After Sidford and Tian (2018); see Table 2 of Jin and Sidford (2020).

    Example:
        >>> import jax, smdjax
        >>> game = smdjax.linf_regression([[1.0], [2.0]], [1.0, 0.5])
        >>> solver = smdjax.method("coordinate")
        >>> solution = smdjax.solve(jax.random.key(0), game, solver, 10_000)
        >>> round(float(solution.x[0]), 2)
        0.5
    """
    if passes is None:
        passes = _PUBLISHED_PASSES if published else _DEFAULT_PASSES
    return checked(Coordinate(scale, published, whole_number("passes", passes)))
