"""Dual extrapolation with an area-convex regulariser, after Sherman (2017)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._checks import whole_number
from smdjax._pytree import Record, static
from smdjax.baselines.games.base import (
    Distribution,
    UnitGame,
    checked,
    relative_entropy,
    softmax,
    to_box,
)
from smdjax.baselines.games.extragradient import Extragradient, Pair
from smdjax.problems import Game


class JointPoint(Record):
    """The minimiser of ``<summed, z> + R(z)``, with the products that found it."""

    summed: Pair
    x: Array
    law: Distribution
    curvature: Array  # [n], |M|' y
    squares: Array  # [m], |M| x^2


class AreaConvex(Extragradient):
    """The regulariser is ``R(x, y) = y'|M| x^2 + entropy_weight sum_i y_i log y_i``.

    Unlike a Euclidean one, its range does not grow with the number of columns.
    """

    alternations: int = static(default=1)

    name: ClassVar[str] = "area-convex"

    @property
    def entropy_weight(self) -> float:
        """2 is the least weight that makes R convex."""
        return 10.0 if self.published else 2.0

    def cost(self, problem: Game) -> int:
        return (4 + 4 * self.alternations) * problem.entries

    def start(self, game: UnitGame, iterations: Array) -> tuple[JointPoint, Array]:
        x, zeros = jnp.zeros_like(game.b), jnp.zeros_like(game.c)
        law = softmax(zeros)
        curvature = game.transposed_times(law.y, absolute=True)
        return JointPoint((x, zeros), x, law, curvature, zeros), jnp.asarray(1 / 3)

    def look(self, game: UnitGame, z: JointPoint, push: Pair) -> JointPoint:
        on_x, on_y = z.summed[0] + push[0], z.summed[1] + push[1]
        # A constant added to y's sum changes nothing, and would use up its precision.
        on_y -= on_y.min()

        def alternate(_: Array, at: JointPoint) -> JointPoint:
            # Where the curvature is zero, the least positive number sends x to the box's face.
            x = to_box(-on_x / jnp.maximum(2 * at.curvature, jnp.finfo(on_x.dtype).tiny))
            squares = game.times(x**2, absolute=True)
            law = softmax(-(on_y + squares) / self.entropy_weight)
            curvature = game.transposed_times(law.y, absolute=True)
            return JointPoint((on_x, on_y), x, law, curvature, squares)

        return lax.fori_loop(0, self.alternations, alternate, z)

    def move(self, game: UnitGame, z: JointPoint, push: Pair) -> JointPoint:
        share = 0.5 if self.published else 1.0
        return self.look(game, z, (share * push[0], share * push[1]))

    def divergence(self, game: UnitGame, z: JointPoint, w: JointPoint) -> Array:
        coupled = z.curvature @ (w.x - z.x) ** 2 + (w.law.y - z.law.y) @ (w.squares - z.squares)
        return coupled + self.entropy_weight * relative_entropy(w.law, z.law)


def area_convex(
    *, scale: ArrayLike = 1.0, published: bool = False, alternations: int | None = None
) -> AreaConvex:
    """Area-convex dual extrapolation for games, whose bound has no factor of sqrt(n).

    An iteration takes ``4 + 4 alternations`` products with the matrix.

    Args:
        scale: a factor on the step.
        published: use the entropy weight 10, the steps 1/3 and 1/6, and the plain mean. After T
            iterations the gap is then at most ``6 radius Linf (1 + 10 log m) / T`` plus the
            alternations' error, where Linf is the largest l1 norm of a row. By default the weight
            is 2, the step is searched for, and the mean favours late iterations.
        alternations: the rounds of minimising over x and then y that stand for an exact mirror
            step; by default 1, or 3 if `published`.
    """
    if alternations is None:
        alternations = 3 if published else 1
    return checked(AreaConvex(scale, published, whole_number("alternations", alternations)))
