"""From a point of an MDP's saddle problem to an answer in the user's units."""

import jax.numpy as jnp
from jax import Array

from smdjax.loop.solver import Answer, Status
from smdjax.problems.policies import by_action, to_policy
from smdjax.saddle.lagrangian import Lagrangian

# A limit missed by this share of its cost's range is unmet, whatever its multiplier does.
_CLEAR_MISS = 0.03
# Multipliers that sum to this show that no policy has a tenth of a cost's range to spare.
_HIGH_PRICE = 10.0


def mdp_answer(saddle: Lagrangian, v: Array, mu: Array, stalled: Array) -> Answer:
    """Round mu to a policy."""
    return Answer(
        policy=to_policy(saddle.mdp, mu),
        values=saddle.to_values(v),
        occupancy=by_action(saddle.mdp, mu),
        status=jnp.where(stalled, int(Status.STALLED), int(Status.OK)),
    )


def with_limits(
    answer: Answer,
    saddle: Lagrangian,
    *,
    s: Array,
    last_s: Array,
    slack: Array,
    noise: Array,
    imbalance: Array,
) -> Answer:
    """Add the constraints' levels, multipliers and verdict.

    A limit that cannot be met drives its multiplier up for ever, so even a small miss counts while
    the multiplier is rising or high. Meanwhile mu can seem to meet the limit by breaking
    the conservation of flow. To first order, v prices that break, and it is added to the miss.

    Args:
        s, last_s: [K], the multipliers' mean and last iterate.
        slack: [K], the sampled mean of ``D'mu - c``.
        noise: [K], the size of its sampling error.
        imbalance: v times the sampled mean of g_v.
    """
    binds = s > jnp.maximum(0.1 * s.max(), 1)
    miss = jnp.where(binds, jnp.maximum(-imbalance, 0) / s.sum(), 0) - slack
    high = s.sum() > jnp.minimum(_HIGH_PRICE, 0.5 * saddle.cap)
    pressed = (last_s > 1.1 * s + 0.3) | high & (s > 0.1 * s.max())
    unmet = miss > noise + jnp.where(pressed, 0, _CLEAR_MISS)
    failed = unmet.any() & (answer.status == int(Status.OK))
    return answer.replace(
        levels=saddle.to_levels(slack + saddle.required),
        multipliers=s * saddle.multiplier_unit,
        unmet=unmet,
        status=jnp.where(failed, int(Status.INFEASIBLE), answer.status),
    )
