"""The expected sum of the rewards, until the end."""

from typing import Any

from smdjax.objectives.base import Objective

# Planning on samples looks this far ahead. No count of samples can show a rarer way to end.
_PLANNING_STEPS = 1e12


class TotalReward(Objective):
    """``v = max_a (r + P v)``, with v = 0 wherever nothing more is earned."""

    kind = "total-reward"
    episodic = True

    @property
    def per_step(self) -> Any:
        return 1.0

    def offset(self, reward: Any) -> Any:
        return 0 * reward

    @property
    def stopping(self) -> Any:
        return 1 / _PLANNING_STEPS

    @property
    def visit_weight(self) -> Any:
        return 1.0

    def __str__(self) -> str:
        return "total reward"
