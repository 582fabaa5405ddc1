"""The objective of a traced discount, so that one compiled program serves every discount."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from smdjax.objectives.average import AverageReward
from smdjax.objectives.base import Objective
from smdjax.objectives.discounted import Discounted


class DiscountedOrAverage(Objective):
    """Answers as `Discounted` where the discount is below 1, and as `AverageReward` elsewhere."""

    kind = None

    def _either(self, quantity: Callable[[Objective], Any]) -> Any:
        below = self.discount < 1
        discounted = Discounted(jnp.where(below, self.discount, 0))
        return jnp.where(below, quantity(discounted), quantity(AverageReward(self.discount)))

    @property
    def per_step(self) -> Any:
        return self._either(lambda objective: objective.per_step)

    def offset(self, reward: Any) -> Any:
        return self._either(lambda objective: objective.offset(reward))

    def radius(self, mixing_time: Any) -> Any:
        return self._either(lambda objective: objective.radius(mixing_time))

    @property
    def stopping(self) -> Any:
        return self._either(lambda objective: objective.stopping)

    def anchor(self, level: Any) -> Any:
        return self._either(lambda objective: objective.anchor(level))

    def is_among(self, kinds: tuple[str, ...]) -> Any:
        valid = (self.discount >= 0) & (self.discount <= 1)
        return valid & self._either(lambda objective: objective.is_among(kinds))
