"""Proximal steps solved by coordinate descent, after Sidford and Tian (2018)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._checks import whole_number
from smdjax._pytree import Record, static
from smdjax.baselines.games.base import (
    Distribution,
    GameBaseline,
    Trial,
    UnitGame,
    checked,
    relative_entropy,
    softmax,
    to_box,
)
from smdjax.baselines.games.columns import Columns, index_columns
from smdjax.problems import Game
from smdjax.sampling.access import read, write


class Centre(Record):
    """The point that the next proximal step starts from."""

    x: Array
    law: Distribution
    columns: Columns


class Coordinate(GameBaseline):
    """From the centre (x0, y0), an iteration minimises over the box

        logsumexp(log y0 + step (Mx - c)) + step b'x + |x - x0|^2 / (2 n)

    one coordinate at a time, and y is the softmax there. Columns are drawn by a bound on their
    curvature at x0, and each moves by its gradient over its curvature at the current point.
    """

    passes: int = static(default=2)

    name: ClassVar[str] = "coordinate"
    serial: ClassVar[bool] = True

    def cost(self, problem: Game) -> int:
        # A coordinate step reads its column twice: for the gradient, and to update Mx.
        return (3 + 2 * self.passes) * problem.entries

    def start(self, game: UnitGame, iterations: Array) -> tuple[Centre, Array]:
        columns = index_columns(game.game.matrix)
        law = softmax(jnp.zeros_like(game.c))
        return Centre(jnp.zeros_like(game.b), law, columns), jnp.ones(())

    def attempt(self, key: Array, game: UnitGame, point: Centre, step: Array) -> Trial:
        n = game.game.columns
        first = softmax(point.law.log + step * (game.times(point.x) - game.c))
        spread = game.transposed_times(first.y, absolute=True)
        reach = step * game.factor * point.columns.largest
        bound = self._curvature(reach, step * spread, step * game.b, reach * step * spread, n)
        drawn = jax.random.choice(key, n, (self.passes * n,), p=bound / bound.sum())
        x, shift = self._descend(game, point, step, first.y, drawn)
        law = softmax(first.log + _both_signs(game.game, shift).reshape(-1))
        # An exact minimiser would equal this gradient step from the centre. Going on from the
        # latter keeps the bound on the gap for any x that passes the test.
        centre = to_box(point.x - n * step * (game.transposed_times(law.y) + game.b))
        error = jnp.sum((x - centre) ** 2) / (2 * n)
        room = jnp.sum((x - point.x) ** 2) / (2 * n) + relative_entropy(law, point.law)
        moved = Centre(centre, law, point.columns)
        return Trial(moved, x, law.y, step, jnp.sqrt(error), jnp.sqrt(room))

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

        def weights(rows: Any, shift: Array) -> Array:
            return first[:, rows] * jnp.exp(_both_signs(game.game, shift))

        def coordinate_step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, ...]:
            x, shift, total = carry
            j = read(drawn, i)

            def moments(sums: Array, rows: Any, entries: Array) -> Array:
                signed = _both_signs(game.game, unit * entries)
                terms = jnp.stack([signed, jnp.abs(signed), signed**2])
                return sums + (terms * weights(rows, shift[rows])).sum(axis=(1, 2))

            slope, spread, local = columns.fold(matrix, j, moments, jnp.zeros(3)) / total
            old, b, reach = read(x, j), step * read(game.b, j), unit * read(columns.largest, j)
            slope += b + (old - read(point.x, j)) / n
            move = -slope / self._curvature(reach, spread, b, local, n)
            # The local curvature is a guide only while no weight changes by more than a factor e.
            move = to_box(old + move / jnp.maximum(jnp.abs(move) * reach, 1)) - old

            def update(sums: tuple[Array, Array], rows: Any, entries: Array) -> tuple[Array, Array]:
                change = move * unit * entries
                shift = sums[0].at[rows].add(change)
                lost = weights(rows, shift[rows]) * jnp.expm1(-_both_signs(game.game, change))
                return shift, sums[1] - lost.sum()

            return write(x, j, old + move), *columns.fold(matrix, j, update, (shift, total))

        # Sparse columns differ in size: stop before the one that the iteration cannot pay for.
        spent = jnp.cumsum(columns.sizes[drawn].astype(float))
        affordable = jnp.sum(spent <= float(self.passes * game.game.entries))
        carry = point.x, jnp.zeros(matrix.rows), jnp.ones(())
        return lax.fori_loop(0, affordable, coordinate_step, carry)[:2]


def _both_signs(game: Game, stored: Array) -> Array:
    """[1 or 2, rows]: values at stored rows and, if the game is mirrored, at their negatives."""
    return np.array([[1], [-1]] if game.mirrored else [[1]], stored.dtype) * stored


def coordinate(
    *, scale: ArrayLike = 1.0, published: bool = False, passes: int | None = None
) -> Coordinate:
    """The coordinate method for games, whose inner steps each read one column.

    An iteration reads as many entries as ``3 + 2 passes`` products with the matrix.

    Args:
        scale: a factor on the proximal step.
        published: use the worst-case proximal and coordinate steps, and the plain mean. After T
            iterations the gap is then at most ``radius Linf (1/2 + log m) / T`` plus the inner
            error, where Linf is the largest l1 norm of a row. By default the proximal step is
            searched for, and the mean favours late iterations.
        passes: the coordinate steps of an iteration, as a multiple of n; by default 2, or 10 if
            `published`.
    """
    if passes is None:
        passes = 10 if published else 2
    return checked(Coordinate(scale, published, whole_number("passes", passes)))
