"""Value iteration that climbs from below, as `vr-vi` and `vr-qvi` both do.

Estimates are shifted down by their likely error, and a state changes its action only when that
raises its value. This keeps ``v <= T_pi v``, and so ``v <= v^pi``: whatever accuracy the values
reach, the policy has it too.
"""

import jax.numpy as jnp
from jax import Array

from smdjax.baselines.value_based.phases import Phase, Phased
from smdjax.problems import MDP
from smdjax.problems.policies import state_max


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
