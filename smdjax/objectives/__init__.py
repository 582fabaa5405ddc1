"""What a policy is judged by. Each objective is one file; `objective_of` chooses among them."""

from typing import Any

import numpy as np

from smdjax._core.record import is_traced
from smdjax.objectives.average import AverageReward
from smdjax.objectives.base import Objective
from smdjax.objectives.discounted import Discounted
from smdjax.objectives.finite_horizon import FiniteHorizon
from smdjax.objectives.total import TotalReward
from smdjax.objectives.traced import DiscountedOrAverage


def objective_of(discount: Any, *, total: bool = False, horizon: int | None = None) -> Objective:
    """The objective that these settings stand for. A discount of 1 alone means average reward."""
    if horizon is not None:
        return FiniteHorizon(discount, horizon)
    if total:
        return TotalReward(discount)
    if is_traced(discount) or np.ndim(discount):
        return DiscountedOrAverage(discount)
    return AverageReward(discount) if np.asarray(discount) == 1 else Discounted(discount)
