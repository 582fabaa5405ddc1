"""Variance-reduced Q-value iteration (Sidford, Wang, Wu, Yang and Ye 2018)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.baselines.value_based.monotone import Monotone
from smdjax.baselines.value_based.phases import Phase, Schedule
from smdjax.problems import MDP

# The proof's c1, c2 and c3. The shift's and the margin's numbers are also the paper's.
UPDATES, ANCHOR_DRAWS, CORRECTION_DRAWS = 4, 8192, 128


class VarianceReducedQVI(Monotone):
    """Shifts each pair by its own Bernstein bound, which saves a factor H over `vr-vi`."""

    name: ClassVar[str] = "vr-qvi"

    def shift(self, mdp: MDP, phase: Phase) -> Array:
        size, variance = phase.batch.size.astype(float), phase.batch.variance
        if not self.published:
            width = mdp.objective.backup(1, jnp.ptp(phase.anchor))
            return (jnp.sqrt(variance / size) + width / size) * self.scale
        rate = self._confidence(mdp, phase, 8) / size
        width = mdp.objective.backup(1, phase.anchor.max())
        return jnp.sqrt(2 * rate * variance) + (4 * rate**0.75 + 2 * rate / 3) * width

    def update(self, mdp: MDP, phase: Phase, estimate: Array) -> Phase:
        if self.published:
            margin = mdp.discount * mdp.objective.per_step * _error(mdp, phase) / 8
            estimate -= jnp.where(phase.updates > 0, margin, 0)
        return super().update(mdp, phase, estimate)

    def published_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        horizon, error = mdp.objective.scale, _error(mdp, phase)
        updates = jnp.ceil(UPDATES * horizon * jnp.log(4 * horizon / error))
        anchor = ANCHOR_DRAWS * horizon**3 * self._confidence(mdp, phase, 8) / error**2
        correction = CORRECTION_DRAWS * horizon**2 * self._confidence(mdp, phase, 2 * updates)
        return Schedule(anchor * self.scale, updates, correction * self.scale)

    def _confidence(self, mdp: MDP, phase: Phase, events: ArrayLike) -> Array:
        """The logarithm in a union bound over so many events for each pair and phase."""
        return jnp.log(self.phases(mdp, phase) * events * mdp.pairs / self.delta)


def _error(mdp: MDP, phase: Phase) -> Array:
    """u, the bound on ``v* - v`` that a phase starts from, and halves."""
    return mdp.objective.scale * 0.5 ** (phase.number.astype(float) - 1)


def vr_qvi(
    *,
    scale: ArrayLike = 1.0,
    published: bool = False,
    epsilon: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
) -> VarianceReducedQVI:
    """Variance-reduced Q-value iteration, for discounted MDPs.

    It is `vr-vi` with a shift for each pair, from the variance of that pair's own draws:
    ``sqrt(variance / m) + range / m`` for m draws, or with `published` Bernstein's bound. The
    solution's values estimate its policy's values from below.

    Args:
        scale: a factor on the shift; with `published`, on the proof's batch sizes c2 and c3.
        published: take the batches and shifts of the proof, whatever the budget.
        epsilon: with `published`, stop once every state's loss is at most this.
        delta: with `published`, the probability that the bounds may fail.

    Returns:
        A solver for `smdjax.solve`. Its policy holds the actions that last raised the values.

    References:
        Sidford, Wang, Wu, Yang and Ye (2018), arXiv 1806.01492, Algorithms 1 and 2.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("vr-qvi")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    return VarianceReducedQVI.checked(scale, published, epsilon, delta)
