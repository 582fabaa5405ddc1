"""The step that mirror-prox and both dual extrapolations share: look ahead, then move."""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from smdjax.baselines.games.base import (
    GameBaseline,
    Strategies,
    Trial,
    UnitGame,
    relative_entropy,
    softmax,
    to_box,
)
from smdjax.problems import Game

Pair: TypeAlias = tuple[Array, Array]  # one vector for x, and one for y


class Point(Strategies, tag="ExtragradientPoint"):
    """`unclipped` is where x would be without the box."""

    unclipped: Array


class Extragradient(GameBaseline):
    """With ``F(x, y) = (M'y + b, c - Mx)``: look from z along F(z) to w, then move z along F(w).

    The answer is the mean of the w. Its gap is at most the regulariser's range over the sum of
    the steps, provided that each step has, in the regulariser's divergence V,

        step <F(w) - F(z), w - z_next>  <=  V(z, w) + V(w, z_next).

    The regulariser here is ``|x|^2 / (2 balance)`` plus y's negative entropy.
    """

    def cost(self, problem: Game) -> int:
        return 4 * problem.entries

    def start(self, game: UnitGame, iterations: Array) -> tuple[Any, Array]:
        x = jnp.zeros_like(game.b)
        return Point(x, softmax(jnp.zeros_like(game.c)), x), game.euclidean_step()

    def look(self, game: UnitGame, z: Any, push: Pair) -> Any:
        """The mirror step from z against `push`, which is a step times a gradient."""
        unclipped = z.x - game.balance * push[0]
        return Point(to_box(unclipped), softmax(z.dual.log - push[1]), unclipped)

    def move(self, game: UnitGame, z: Any, push: Pair) -> Any:
        """The next z: unless a method says otherwise, another mirror step from z."""
        return self.look(game, z, push)

    def divergence(self, game: UnitGame, z: Any, w: Any) -> Array:
        """``V(z, w)``: how far w is from z."""
        return jnp.sum((w.x - z.x) ** 2) / (2 * game.balance) + relative_entropy(w.dual, z.dual)

    def attempt(self, key: Array, game: UnitGame, point: Any, step: Array) -> Trial:
        def push(at: Any) -> Pair:
            gradient = game.transposed_times(at.dual.y) + game.b
            return step * gradient, step * (game.c - game.times(at.x))

        here = push(point)
        ahead = self.look(game, point, here)
        there = push(ahead)
        moved = self.move(game, point, there)
        error = (there[0] - here[0]) @ (ahead.x - moved.x)
        error += (there[1] - here[1]) @ (ahead.dual.y - moved.dual.y)
        room = self.divergence(game, point, ahead) + self.divergence(game, ahead, moved)
        return Trial(moved, ahead.x, ahead.dual.y, step, error, room)
