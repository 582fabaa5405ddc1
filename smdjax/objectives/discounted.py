"""The expected discounted sum of the rewards."""

from typing import Any

from smdjax.objectives.base import Objective


class Discounted(Objective):
    """``v = max_a (r + gamma P v)``, for gamma below 1."""

    kind = "discounted"

    @property
    def per_step(self) -> Any:
        return 1 - self.discount

    def offset(self, reward: Any) -> Any:
        return reward * self.scale

    def radius(self, mixing_time: Any) -> Any:
        return self.scale

    @property
    def stopping(self) -> Any:
        return 1 - self.discount

    def __str__(self) -> str:
        return f"discount {self.discount!s}"
