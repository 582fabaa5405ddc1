"""What a policy is judged by. Each objective is one file, and `base.py` lists what it can do."""

from smdjax._core.types import Number
from smdjax.objectives.base import Objective
from smdjax.objectives.either import DiscountedOrAverage
from smdjax.objectives.finite_horizon import FiniteHorizon
from smdjax.objectives.total import TotalReward

# The classes that `objective_of` returns, which its three settings describe in full.
FROM_SETTINGS = (DiscountedOrAverage, TotalReward, FiniteHorizon)


def objective_of(discount: Number, total: bool = False, horizon: int | None = None) -> Objective:
    """The objective that these settings stand for. A discount of 1 alone means average reward."""
    if horizon is not None:
        return FiniteHorizon(discount, horizon)
    return TotalReward(discount) if total else DiscountedOrAverage(discount)
