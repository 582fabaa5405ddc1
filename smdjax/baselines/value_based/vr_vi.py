"""Variance-reduced value iteration, after Sidford, Wang, Wu and Ye (2018)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.baselines.value_based.monotone import Monotone
from smdjax.baselines.value_based.phases import Phase, Schedule
from smdjax.problems import MDP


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
