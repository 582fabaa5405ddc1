"""The game methods that look ahead and then move.

They are mirror-prox (Nemirovski 2004), dual extrapolation (Nesterov 2007), and dual extrapolation
with an area-convex regulariser (Sherman 2017).
"""

from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import static
from smdjax._core.types import PyTree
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

Pair: TypeAlias = tuple[Array, Array]  # one vector for x, and one for y

# The area-convex step that the standard analysis takes.
_SAFE_STEP = 1 / 3
# The weight on y's entropy that it takes.
_PUBLISHED_ENTROPY_WEIGHT = 10.0
# The least weight that makes the regulariser convex.
_DEFAULT_ENTROPY_WEIGHT = 2.0
# Rounds that stand for an exact mirror step; the tests find that 3 keep the published bound.
_PUBLISHED_ALTERNATIONS = 3


class ExtragradientPoint(Strategies):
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

    def start(self, game: UnitGame, iterations: Array) -> tuple[PyTree, Array]:
        x = jnp.zeros_like(game.b)
        return ExtragradientPoint(x, softmax(jnp.zeros_like(game.c)), x), game.euclidean_step()

    def look(self, game: UnitGame, z: PyTree, push: Pair) -> PyTree:
        """The mirror step from z against `push`, which is a step times a gradient."""
        unclipped = z.x - game.balance * push[0]
        return ExtragradientPoint(to_box(unclipped), softmax(z.dual.log - push[1]), unclipped)

    def move(self, game: UnitGame, z: PyTree, push: Pair) -> PyTree:
        """The next z: unless a method says otherwise, another mirror step from z."""
        return self.look(game, z, push)

    def divergence(self, game: UnitGame, z: PyTree, w: PyTree) -> Array:
        """``V(z, w)``: how far w is from z."""
        return jnp.sum((w.x - z.x) ** 2) / (2 * game.balance) + relative_entropy(w.dual, z.dual)

    def attempt(self, key: Array, game: UnitGame, point: PyTree, step: Array) -> Trial:
        def push(at: Strategies) -> Pair:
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


class MirrorProx(Extragradient):
    """Both halves of an iteration are mirror steps from the same point."""

    name: ClassVar[str] = "mirror-prox"


class DualExtrapolation(Extragradient):
    """The next point is rebuilt from the sum of all gradients, which the box never clips."""

    name: ClassVar[str] = "dual-extrapolation"

    def move(self, game: UnitGame, z: ExtragradientPoint, push: Pair) -> ExtragradientPoint:
        return self.look(game, z.replace(x=z.unclipped), push)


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


def mirror_prox(*, scale: ArrayLike = 1.0, published: bool = False) -> MirrorProx:
    """Mirror-prox for games, Euclidean on the box and entropic on the simplex.

    With z = (x, y) and ``F(z) = (M'y + b, c - Mx)``, an iteration takes 4 products with the matrix:
    ``w = prox_z(step F(z)); z = prox_z(step F(w))``.

    Args:
        scale: a factor on the step.
        published: use the worst-case step and the plain mean. After T iterations the gap is then
            at most ``radius L2 sqrt(2 n log m) / T``, where L2 is the largest l2 norm of a row.
            By default the step is searched for, and the mean favours late iterations.

    Returns:
        A solver for `smdjax.solve`. Its x [n] and y [m] are weighted means of the iterates.

    References:
        After Nemirovski (2004); see Table 2 of Jin and Sidford (2020).

    Example:
        >>> import jax, smdjax
        >>> game = smdjax.linf_regression([[1.0], [2.0]], [1.0, 0.5])
        >>> solver = smdjax.method("mirror-prox")
        >>> solution = smdjax.solve(jax.random.key(0), game, solver, 10_000)
        >>> round(float(solution.x[0]), 2)
        0.5
    """
    return checked(MirrorProx(scale, published))


def dual_extrapolation(*, scale: ArrayLike = 1.0, published: bool = False) -> DualExtrapolation:
    """Dual extrapolation for games. It equals `mirror_prox` until x meets the box.

    It looks ahead as `mirror_prox` does, at the same cost, but takes the next point from the start
    against the sum of all the gradients: ``w = prox_z(step F(z)); z = prox_0(sum of step F(w))``.

    Args:
        scale: a factor on the step.
        published: use the worst-case step and the plain mean, with the bound of `mirror_prox`.

    Returns:
        A solver for `smdjax.solve`. Its x [n] and y [m] are weighted means of the iterates.

    References:
        After Nesterov (2007); see Table 2 of Jin and Sidford (2020).

    Example:
        >>> import jax, smdjax
        >>> game = smdjax.linf_regression([[1.0], [2.0]], [1.0, 0.5])
        >>> solver = smdjax.method("dual-extrapolation")
        >>> solution = smdjax.solve(jax.random.key(0), game, solver, 10_000)
        >>> round(float(solution.x[0]), 2)
        0.5
    """
    return checked(DualExtrapolation(scale, published))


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
