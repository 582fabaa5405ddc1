"""What a policy is judged by. Each objective is one file; `objective_of` chooses among them."""

from typing import Any

import numpy as np

from smdjax._pytree import is_traced
from smdjax.objectives.average import AverageReward
from smdjax.objectives.base import Objective
from smdjax.objectives.discounted import Discounted
from smdjax.objectives.traced import DiscountedOrAverage


def objective_of(discount: Any) -> Objective:
    """The objective that a discount stands for; 1 means average reward."""
    if is_traced(discount) or np.ndim(discount):
        return DiscountedOrAverage(discount)
    return AverageReward(discount) if np.asarray(discount) == 1 else Discounted(discount)
