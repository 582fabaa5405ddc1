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

    Its cost, options and bound are those of `mirror_prox`.
    """
    return checked(DualExtrapolation(scale, published))
