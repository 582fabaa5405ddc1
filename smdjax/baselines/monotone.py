"""Variance-reduced value iteration that climbs from below: `vr-vi` and `vr-qvi`.

Estimates are shifted down by their likely error, and a state changes its action only when that
raises its value. This keeps ``v <= T_pi v``, and so ``v <= v^pi``: whatever accuracy the values
reach, the policy has it too.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.baselines.phases import Phase, Phased, Schedule
from smdjax.planning.pairs import state_max
from smdjax.problems import MDP

# The constants of vr-qvi's proof. The numbers in its shift and its margin are also the paper's.
_UPDATES = 4  # c1
_ANCHOR_DRAWS = 8192  # c2
_CORRECTION_DRAWS = 128  # c3


class Monotone(Phased):
    """Subclasses say how far to shift the backup."""

    def shift(self, mdp: MDP, phase: Phase) -> Array:
        """A number, or [N]: how far the mean of the anchor's batch may be too high."""
        raise NotImplementedError

    def anchored(self, mdp: MDP, phase: Phase) -> Phase:
        backup = phase.batch.mean - self.shift(mdp, phase)
        if self.published:
            return phase.replace(backup=backup)
        # The default shifts are small, so an early phase may overshoot, and values that only rise
        # would then freeze a wrong action for good. Lowering them all restores v <= T v.
        drop = mdp.objective.scale * jnp.maximum(phase.anchor - state_max(mdp, backup), 0).max()
        anchor = phase.anchor - drop
        return phase.replace(anchor=anchor, values=anchor, backup=backup - mdp.discount * drop)

    def update(self, mdp: MDP, phase: Phase, estimate: Array) -> Phase:
        best = state_max(mdp, estimate)
        # Every policy is worth 0, so a state that claims no more may take any action.
        switch = (best > phase.values) | (phase.values <= 0)
        q = jnp.where(switch[mdp.state], estimate, phase.action_values.sum)
        return phase.replace(
            values=jnp.maximum(phase.values, best), action_values=phase.action_values.replace(sum=q)
        )


class VarianceReducedVI(Monotone):
    """Shifts every pair alike, by Hoeffding's bound."""

    name: ClassVar[str] = "vr-vi"

    def shift(self, mdp: MDP, phase: Phase) -> Array:
        if self.published:
            return 2 * _tolerance(phase)
        # A draw's deviation is at most half its range, so this is two standard errors or more.
        width = mdp.objective.backup(1, jnp.ptp(phase.anchor))
        return self.scale * width / jnp.sqrt(phase.batch.size.astype(float))

    def published_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        updates = jnp.ceil(mdp.objective.scale * jnp.log(4 * mdp.objective.scale))
        estimates = self.phases(mdp, phase) * mdp.pairs * (updates + 1)
        draws = self.scale * 2 * jnp.log(2 * estimates / self.delta) / _tolerance(phase) ** 2
        return Schedule(
            anchor=draws * mdp.objective.backup(1, phase.anchor.max()) ** 2,
            updates=updates,
            correction=draws * (mdp.discount * (phase.values - phase.anchor).max()) ** 2,
        )


def _tolerance(phase: Phase) -> Array:
    """The error allowed to one batch, so that phase p ends within ``H / 2^p`` of v*.

    The shifts then cost a quarter of that, sampling as much again, and stopping the updates half.
    """
    return 0.5 ** phase.number.astype(float) / 8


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
        updates = jnp.ceil(_UPDATES * horizon * jnp.log(4 * horizon / error))
        anchor = _ANCHOR_DRAWS * horizon**3 * self._confidence(mdp, phase, 8) / error**2
        correction = _CORRECTION_DRAWS * horizon**2 * self._confidence(mdp, phase, 2 * updates)
        return Schedule(anchor * self.scale, updates, correction * self.scale)

    def _confidence(self, mdp: MDP, phase: Phase, events: ArrayLike) -> Array:
        """The logarithm in a union bound over so many events for each pair and phase."""
        return jnp.log(self.phases(mdp, phase) * events * mdp.pairs / self.delta)


def _error(mdp: MDP, phase: Phase) -> Array:
    """u, the bound on ``v* - v`` that a phase starts from, and halves."""
    return mdp.objective.scale * 0.5 ** (phase.number.astype(float) - 1)


def vr_vi(
    *,
    scale: ArrayLike = 1.0,
    published: bool = False,
    epsilon: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
) -> VarianceReducedVI:
    """Variance-reduced value iteration, in its monotone form, for discounted MDPs.

    A phase estimates ``r + gamma P v0`` once, from many samples. It then repeats
    ``v = max(v, max_a (that + gamma P (v - v0) - shift))``, with few samples for the second term.
    The solution's values estimate its policy's values from below.

    Args:
        scale: a factor on the shift; with `published`, on the batch sizes.
        published: take the batches and shifts of the proof, whatever the budget.
        epsilon: with `published`, stop once every state's loss is at most this.
        delta: with `published`, the probability that the bounds may fail.

    Returns:
        A solver for `smdjax.solve`. Its policy holds the actions that last raised the values.

    References:
        Sidford, Wang, Wu and Ye (2018), arXiv 1710.09988.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("vr-vi")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    return VarianceReducedVI.checked(scale, published, epsilon, delta)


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
