"""The running average of speedy Q-learning, which follows the values as they change."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.sums import Tally
from smdjax.problems import MDP
from smdjax.problems.dynamics import Transition
from smdjax.sampling.access import read


class Sweep(NamedTuple):
    """One sample of every pair, and its weight. The weights of an iteration's sweeps sum to 1."""

    drawn: Transition
    weight: ArrayLike


def averaged(
    mdp: MDP,
    action_values: Tally,
    values: Array,
    previous: Array,
    sweeps: Sequence[Sweep],
    share: Array,
    origin: ArrayLike = 0.0,
) -> Tally:
    """The running average of ``r - origin + gamma v(s')``, with one more iteration in it.

    Args:
        action_values: [..., N], the average so far, which is for the `previous` values.
        values, previous: [..., S]. Under a horizon, the leading axis is the stage.
        share: the weight of the new iteration in the average.
    """
    # The new term of the average also moves the earlier ones from the old values to the new.
    ahead = share * values + (1 - share) * (values - previous)
    if ahead.ndim > 1:  # Every stage learns from the same samples.
        ahead = jnp.concatenate([ahead[1:], share * mdp.final_values[None]])
    backups = [
        weight
        * mdp.objective.backup(
            jnp.broadcast_to(share * (drawn.reward - origin), action_values.sum.shape),
            read(ahead.T, drawn.successor).T,
        )
        for drawn, weight in sweeps
    ]
    return action_values.add(sum(backups) - share * action_values.sum)
