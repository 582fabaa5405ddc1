"""Variance-reduced Q-value iteration (Sidford, Wang, Wu, Yang and Ye 2018)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.baselines.units import horizon
from smdjax.baselines.value_based.monotone import Monotone
from smdjax.baselines.value_based.phases import Phase, Schedule
from smdjax.problems import MDP

# The proof's c1, c2 and c3.
UPDATES, ANCHOR_DRAWS, CORRECTION_DRAWS = 4, 8192, 128


class VarianceReducedQVI(Monotone):
    """Shifts each pair by its own Bernstein bound, which saves a factor H over `vr-vi`."""

    name: ClassVar[str] = "vr-qvi"

    def shift(self, mdp: MDP, phase: Phase) -> Array:
        size, variance = phase.batch.size.astype(float), phase.batch.variance
        if not self.published:
            width = 1 + mdp.discount * jnp.ptp(phase.anchor)
            return (jnp.sqrt(variance / size) + width / size) * self.scale
        rate = self._confidence(mdp, phase, 8) / size
        width = 1 + mdp.discount * phase.anchor.max()
        return jnp.sqrt(2 * rate * variance) + (4 * rate**0.75 + 2 * rate / 3) * width

    def update(self, mdp: MDP, phase: Phase, estimate: Array) -> Phase:
        if self.published:
            margin = mdp.discount * (1 - mdp.discount) * _error(mdp, phase) / 8
            estimate -= jnp.where(phase.updates > 0, margin, 0)
        return super().update(mdp, phase, estimate)

    def published_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        steps, error = horizon(mdp), _error(mdp, phase)
        updates = jnp.ceil(UPDATES * steps * jnp.log(4 * steps / error))
        anchor = ANCHOR_DRAWS * steps**3 * self._confidence(mdp, phase, 8) / error**2
        correction = CORRECTION_DRAWS * steps**2 * self._confidence(mdp, phase, 2 * updates)
        return Schedule(anchor * self.scale, updates, correction * self.scale)

    def _confidence(self, mdp: MDP, phase: Phase, events: ArrayLike) -> Array:
        """The logarithm in a union bound over so many events for each pair and phase."""
        return jnp.log(self.phases(mdp, phase) * events * mdp.pairs / self.delta)


def _error(mdp: MDP, phase: Phase) -> Array:
    """u, the bound on ``v* - v`` that a phase starts from, and halves."""
    return horizon(mdp) * 0.5 ** (phase.number.astype(float) - 1)


def vr_qvi(
    *,
    scale: ArrayLike = 1.0,
    published: bool = False,
    epsilon: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
) -> VarianceReducedQVI:
    """Variance-reduced Q-value iteration, for discounted MDPs.

    It is `vr-vi` with a shift for each pair, from the variance of that pair's own draws. The
    solution's values estimate its policy's values from below.

    Args:
        scale: a factor on the shift; with `published`, on the proof's batch sizes c2 and c3.
        published: take the batches and shifts of the proof, whatever the budget.
        epsilon: with `published`, stop once every state's loss is at most this.
        delta: with `published`, the probability that the bounds may fail.
    """
    return VarianceReducedQVI.checked(scale, published, epsilon, delta)
