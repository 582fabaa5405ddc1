"""Dual extrapolation, after Nesterov (2007)."""

from typing import ClassVar

from jax.typing import ArrayLike

from smdjax.baselines.games.base import UnitGame, checked
from smdjax.baselines.games.extragradient import Extragradient, Pair, Point


class DualExtrapolation(Extragradient):
    """The next point is rebuilt from the sum of all gradients, which the box never clips."""

    name: ClassVar[str] = "dual-extrapolation"

    def move(self, game: UnitGame, z: Point, push: Pair) -> Point:
        return self.look(game, z.replace(x=z.unclipped), push)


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
