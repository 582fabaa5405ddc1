"""The long-run average of the rewards."""

from typing import Any

from smdjax.objectives.base import Objective

# Planning on samples looks this far ahead. A chain that mixes more slowly has moves too rare to
# have been sampled.
_PLANNING_STEPS = 1e7


class AverageReward(Objective):
    """``gain + v = max_a (r + P v)``, where v is the bias."""

    kind = "average-reward"

    @property
    def per_step(self) -> Any:
        return 1.0

    def offset(self, reward: Any) -> Any:
        return 0 * reward

    def radius(self, mixing_time: Any) -> Any:
        return 2 * mixing_time

    @property
    def stopping(self) -> Any:
        return 1 / _PLANNING_STEPS

    def anchor(self, level: Any) -> Any:
        return level

    def __str__(self) -> str:
        return "average reward"
