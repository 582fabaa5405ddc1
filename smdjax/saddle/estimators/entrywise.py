"""Estimates of y's gradient that pick one entry, and then sample that entry alone.

Importance sampling changes the first half, and a control variate the second.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.problems import Game
from smdjax.saddle.estimators.base import Point, Staged
from smdjax.saddle.estimators.mdp import largest_residual, sampled_residual
from smdjax.sampling.access import read
from smdjax.sampling.draws import index


@dataclasses.dataclass(frozen=True)
class Entrywise:
    """``g_y = value / p_i e_i``, with i ~ p, where `value` estimates entry i from one sample.

    Attributes:
        choose: ``key -> (i, 1 / p_i)``.
        sample: ``(keys, i) -> draws``, which begin with i; ``keys[0]`` is left for `choose`.
        value: ``(draws, point) -> value``.
        largest, weight: bounds on ``|value|`` and on ``1 / p_i``.
        spread: ``x ->`` a bound on how far two samples of one entry differ, at x.
        from_user: ``values ->`` x, for a solution's values or a game's own x.
    """

    choose: Callable[[Array], tuple[Array, Any]]
    sample: Callable[[Any, Array], Any]
    value: Callable[[Any, Point], Array]
    largest: Array
    weight: ArrayLike
    spread: Callable[[Array], Array]
    from_user: Callable[[Array], Array]

    def side(self) -> Staged:
        """The estimator's dual side."""

        def ahead(keys: Array, _: Any) -> Any:
            entry, weight = self.choose(keys[0])
            return weight, self.sample(keys, entry)

        return Staged(ahead, lambda got, _, point: (got[1][0], got[0] * self.value(got[1], point)))


def _uniformly(size: int) -> Callable[[Array], tuple[Array, float]]:
    return lambda key: (index(key, size), float(size))


@functools.singledispatch
def entrywise(saddle: Any) -> Entrywise:
    """The plain form, which picks an entry uniformly. For an MDP it is the paper's estimator."""
    mdp = saddle.mdp
    return Entrywise(
        choose=_uniformly(mdp.pairs),
        sample=lambda keys, pair: (pair, saddle.draw(keys[1], pair), keys[2]),
        value=lambda draws, point: sampled_residual(draws, saddle, point),
        largest=largest_residual(saddle),
        weight=mdp.pairs,
        spread=lambda v: saddle.has_reward.astype(float) + mdp.discount * jnp.ptp(v),
        from_user=lambda values: saddle.from_values(mdp.sign * values),
    )


@entrywise.register
def _of_game(game: Game) -> Entrywise:
    """``value = c_i - sign(M_ij) |M_i.|_1 x_j``, with j ~ |M_i.|."""
    matrix, norm = game.matrix, game.matrix.row_norms.max()

    def sample(keys: Any, row: Array) -> tuple[Array, Array, Array]:
        stored = row % matrix.rows
        column, sign = matrix.draw(keys[1], stored)
        return row, column, jnp.where(row == stored, sign, -sign) * read(matrix.row_norms, stored)

    return Entrywise(
        choose=_uniformly(game.rows),
        sample=sample,
        value=lambda draws, point: read(game.c, draws[0]) - draws[2] * point.x.at(draws[1]),
        largest=game.radius * norm + jnp.abs(game.c).max(),
        weight=game.rows,
        spread=lambda x: 2 * norm * jnp.abs(x).max(),
        from_user=lambda x: x,
    )
