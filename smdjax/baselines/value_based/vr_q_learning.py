"""Variance-reduced Q-learning (Wainwright 2019)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax.baselines.value_based.moments import whole
from smdjax.baselines.value_based.phases import Phase, Phased, Schedule
from smdjax.baselines.value_based.q_learning import rescaled_linear
from smdjax.problems import MDP
from smdjax.problems.policies import state_max


class VarianceReducedQLearning(Phased):
    """Its phases are the paper's epochs, and each correction is a single draw."""

    name: ClassVar[str] = "vr-q-learning"

    def update(self, mdp: MDP, phase: Phase, estimate: Array) -> Phase:
        step = rescaled_linear(mdp, phase.updates + 1, 1 if self.published else self.scale)
        q = phase.action_values.add(step * (estimate - phase.action_values.sum))
        return phase.replace(action_values=q, values=state_max(mdp, q.sum))

    def fitted_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        batched = super().fitted_schedule(mdp, phase)
        return Schedule(
            batched.anchor, (batched.updates - 1) * batched.correction + 1, jnp.ones(())
        )

    def halvings(self, mdp: MDP, error: ArrayLike) -> Array:
        return _first_pass(mdp) + whole(jnp.log2(jnp.sqrt(mdp.objective.scale) / error))

    def published_schedule(self, mdp: MDP, phase: Phase) -> Schedule:
        horizon, first = mdp.objective.scale, _first_pass(mdp)
        events = 8 * self.phases(mdp, phase) * mdp.pairs / self.delta
        # Once the error is sqrt(H) the batches start small again, which saves a factor H.
        level = jnp.where(phase.number > first, phase.number - first, phase.number).astype(float)
        return Schedule(
            anchor=self.scale * 4**level * horizon**2 * jnp.log(events),
            updates=self.scale * horizon**3 * jnp.log(events * horizon),
            correction=jnp.ones(()),
        )


def _first_pass(mdp: MDP) -> Array:
    """The epochs that bring the error from H down to sqrt(H)."""
    return whole(jnp.log2(mdp.objective.scale) / 2)


def vr_q_learning(
    *,
    scale: ArrayLike = 1.0,
    published: bool = False,
    epsilon: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
) -> VarianceReducedQLearning:
    """Variance-reduced Q-learning, for discounted MDPs.

    An epoch estimates ``r + gamma P v0`` once, from many samples. Its update k draws one successor
    j a pair, and moves Q towards ``that + gamma (max_a Q(j, a) - v0(j))`` by the step
    ``1 / (1 + (1 - gamma) k)``. The error halves with each epoch.

    Args:
        scale: a factor on an epoch's late steps; with `published`, the two constants on the
            epochs' lengths, which the paper leaves open.
        published: take the epochs of the proof, whatever the budget.
        epsilon: with `published`, stop after the epochs that bring Q within this of Q*.
        delta: with `published`, the probability that the bound may fail.

    Returns:
        A solver for `smdjax.solve`. Its policy is greedy for the last Q.

    References:
        Wainwright (2019), arXiv 1906.04697.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solver = smdjax.method("vr-q-learning")
        >>> solution = smdjax.solve(jax.random.key(0), mdp, solver, 100_000)
        >>> solution.policy.argmax(axis=1).tolist()
        [0, 0, 0]
    """
    return VarianceReducedQLearning.checked(scale, published, epsilon, delta)
