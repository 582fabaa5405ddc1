"""From a point of a saddle problem to an answer in the user's units."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from smdjax._core.status import Cause, is_ok, with_cause
from smdjax.loop.solver import Answer
from smdjax.planning.pairs import by_action
from smdjax.problems import Game
from smdjax.problems.policies import to_policy
from smdjax.saddle.lagrangian import Lagrangian

# These decide only whether a constraint seems to be missed, which makes a run `uncertified`. They
# were chosen by experiment on constrained Garnets.
STANDARD_ERRORS = 3  # a miss within this many is put down to sampling
_CLEAR_MISS = 0.03  # a miss by this share of the cost's range counts, whatever the multiplier does
_HIGH_PRICE = 10.0  # multipliers that sum to this show that no policy has a tenth of it to spare
_BINDING = 0.1  # a constraint binds if its multiplier is this share of the largest
_RISE, _LEAST_RISE = 1.1, 0.3  # a multiplier is rising if it ends so far above its mean


@functools.singledispatch
def answer_at(saddle: Any, x: Array, y: Array, stalled: Array) -> Answer:
    """The answer for the players' means. For an MDP, that rounds mu to a policy."""
    answer = Answer(
        policy=to_policy(saddle.mdp, y),
        values=saddle.to_values(x),
        occupancy=by_action(saddle.mdp, y),
    )
    return with_cause(answer, Cause.STEPS_TOO_SMALL, stalled)


@answer_at.register
def _strategies(game: Game, x: Array, y: Array, stalled: Array) -> Answer:
    answer = Answer(x=jnp.clip(x, -game.radius, game.radius), y=y)
    return with_cause(answer, Cause.STEPS_TOO_SMALL, stalled)


def with_constraints(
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

    A constraint that cannot be met drives its multiplier up for ever, so even a small miss counts
    while the multiplier is rising or high. Meanwhile mu can seem to meet it by breaking
    the conservation of flow. To first order, v prices that break, and it is added to the miss.

    Args:
        s, last_s: [K], the multipliers' mean and last iterate.
        slack: [K], the sampled mean of ``D'mu - c``.
        noise: [K], the size of its sampling error.
        imbalance: v times the sampled mean of g_v.
    """
    binds = s > jnp.maximum(_BINDING * s.max(), 1)
    miss = jnp.where(binds, jnp.maximum(-imbalance, 0) / s.sum(), 0) - slack
    high = s.sum() > jnp.minimum(_HIGH_PRICE, 0.5 * saddle.cap)
    pressed = (last_s > _RISE * s + _LEAST_RISE) | high & (s > _BINDING * s.max())
    unmet = miss > noise + jnp.where(pressed, 0, _CLEAR_MISS)
    answer = answer.replace(
        levels=saddle.to_levels(slack + saddle.required),
        multipliers=s * saddle.multiplier_unit,
        unmet=unmet,
    )
    return with_cause(answer, Cause.CONSTRAINT_MISSED, unmet.any() & is_ok(answer))
