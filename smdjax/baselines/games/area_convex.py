"""Dual extrapolation with an area-convex regulariser, after Sherman (2017)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import static
from smdjax.baselines.games.base import (
    Strategies,
    UnitGame,
    checked,
    relative_entropy,
    softmax,
    to_box,
)
from smdjax.baselines.games.extragradient import Extragradient, Pair
from smdjax.problems import Game

# The standard analysis takes these two. The default takes the least weight that makes R convex.
_SAFE_STEP, _PUBLISHED_ENTROPY_WEIGHT = 1 / 3, 10.0
_DEFAULT_ENTROPY_WEIGHT = 2.0
# Rounds that stand for an exact mirror step; the tests find that 3 keep the published bound.
_PUBLISHED_ALTERNATIONS = 3


class JointPoint(Strategies):
    """The minimiser of ``<summed, z> + R(z)``, with the products that found it."""

    summed: Pair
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
        """The factor on y's negative entropy in R."""
        return _PUBLISHED_ENTROPY_WEIGHT if self.published else _DEFAULT_ENTROPY_WEIGHT

    def cost(self, problem: Game) -> int:
        return (4 + 4 * self.alternations) * problem.entries

    def start(self, game: UnitGame, iterations: Array) -> tuple[JointPoint, Array]:
        x, zeros = jnp.zeros_like(game.b), jnp.zeros_like(game.c)
        dual = softmax(zeros)
        curvature = game.transposed_times(dual.y, absolute=True)
        return JointPoint(x, dual, (x, zeros), curvature, zeros), jnp.asarray(_SAFE_STEP)

    def look(self, game: UnitGame, z: JointPoint, push: Pair) -> JointPoint:
        on_x, on_y = z.summed[0] + push[0], z.summed[1] + push[1]
        # A constant added to y's sum changes nothing, and would use up its precision.
        on_y -= on_y.min()

        def alternate(_: Array, at: JointPoint) -> JointPoint:
            # Where the curvature is zero, the least positive number sends x to the box's face.
            x = to_box(-on_x / jnp.maximum(2 * at.curvature, jnp.finfo(on_x.dtype).tiny))
            squares = game.times(x**2, absolute=True)
            dual = softmax(-(on_y + squares) / self.entropy_weight)
            curvature = game.transposed_times(dual.y, absolute=True)
            return JointPoint(x, dual, (on_x, on_y), curvature, squares)

        return lax.fori_loop(0, self.alternations, alternate, z)

    def move(self, game: UnitGame, z: JointPoint, push: Pair) -> JointPoint:
        share = 0.5 if self.published else 1.0
        return self.look(game, z, (share * push[0], share * push[1]))

    def divergence(self, game: UnitGame, z: JointPoint, w: JointPoint) -> Array:
        coupled = z.curvature @ (w.x - z.x) ** 2 + (w.dual.y - z.dual.y) @ (w.squares - z.squares)
        return coupled + self.entropy_weight * relative_entropy(w.dual, z.dual)


def area_convex(
    *, scale: ArrayLike = 1.0, published: bool = False, alternations: int | None = None
) -> AreaConvex:
    """Area-convex dual extrapolation for games, whose bound has no factor of sqrt(n).

    It is `dual_extrapolation` with the regulariser ``y'|M| x^2 + weight sum_i y_i log y_i``. An
    iteration takes ``4 + 4 alternations`` products with the matrix.

    Args:
        scale: a factor on the step.
        published: use the entropy weight 10, the steps 1/3 and 1/6, and the plain mean. After T
            iterations the gap is then at most ``6 radius Linf (1 + 10 log m) / T`` plus the
            alternations' error, where Linf is the largest l1 norm of a row. By default the weight
            is 2, the step is searched for, and the mean favours late iterations.
        alternations: the rounds of minimising over x and then y that stand for an exact mirror
            step; by default 1, or 3 if `published`.

    Returns:
        A solver for `smdjax.solve`. Its x [n] and y [m] are weighted means of the iterates.

    References:
        After Sherman (2017); see Table 2 of Jin and Sidford (2020).

    Example:
        >>> import jax, smdjax
        >>> game = smdjax.linf_regression([[1.0], [2.0]], [1.0, 0.5])
        >>> solver = smdjax.method("area-convex")
        >>> solution = smdjax.solve(jax.random.key(0), game, solver, 10_000)
        >>> round(float(solution.x[0]), 2)
        0.5
    """
    if alternations is None:
        alternations = _PUBLISHED_ALTERNATIONS if published else 1
    return checked(AreaConvex(scale, published, whole_number("alternations", alternations)))
