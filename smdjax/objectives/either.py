"""The objective that a discount stands for, so that one compiled program serves every discount."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import is_traced
from smdjax._core.types import Number
from smdjax.chains.sparse_mdp import Chain, Optimal, SparseMDP
from smdjax.objectives.average import AverageReward
from smdjax.objectives.base import Objective
from smdjax.objectives.discounted import Discounted
from smdjax.objectives.stationary import Stationary

T = TypeVar("T", bound=Number)


class DiscountedOrAverage(Stationary, same_equations=True):
    """Answers as `Discounted` where the discount is below 1, and as `AverageReward` elsewhere."""

    has_saddle_form = True

    @property
    def kind(self) -> str | None:
        return self._chosen().kind if self._is_known else None

    def __str__(self) -> str:
        return str(self._chosen()) if self._is_known else "a discount or average reward"

    def specialised(self) -> Objective:
        return self._chosen() if self._is_known else self

    def is_among(self, kinds: tuple[str, ...]) -> Array | bool:
        if self._is_known:
            return self.kind in kinds
        valid = jnp.logical_and(self.discount >= 0, self.discount <= 1)
        return valid & self._either(lambda objective: objective.is_among(kinds))

    @property
    def per_step(self) -> Number:
        return self._either(lambda objective: objective.per_step)

    @property
    def stopping(self) -> Number:
        return self._either(lambda objective: objective.stopping)

    def offset(self, reward: Array) -> Array:
        return self._either(lambda objective: objective.offset(reward))

    def anchor(self, level: Array) -> Array:
        return self._either(lambda objective: objective.anchor(level))

    def radius(self, mixing_time: Number) -> Number:
        return self._either(lambda objective: objective.radius(mixing_time))

    # On the host the discount is always known.

    def chain(self, model: SparseMDP, weights: np.ndarray) -> Chain:
        return self._chosen().chain(model, weights)

    def optimise(self, model: SparseMDP) -> Optimal:
        return self._chosen().optimise(model)

    @property
    def _is_known(self) -> bool:
        return not (is_traced(self.discount) or np.ndim(self.discount))

    def _chosen(self) -> Objective:
        return (AverageReward if np.asarray(self.discount) == 1 else Discounted)(self.discount)

    def _either(self, quantity: Callable[[Objective], T]) -> T | Array:
        if self._is_known:
            return quantity(self._chosen())
        below = self.discount < 1
        discounted = Discounted(jnp.where(below, self.discount, 0))
        return jnp.where(below, quantity(discounted), quantity(AverageReward(self.discount)))
