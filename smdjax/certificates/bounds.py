"""Confidence bounds on values and levels. ``docs/certificates.md`` proves them.

With n samples of ``X = r + gamma v[successor]``, which is at most b, a pair's optimistic backup is

    mean + sqrt(2 variance kappa) + (b - mean) kappa,    kappa = log(2 sqrt(n + 1) / delta') / n.

If T takes these backups, then for any v the true value is at most
``q'v + max(Tv - v) / (1 - gamma)``, and the true gain at most ``max(Tv - v)``. Iterating v only
makes the bound tighter. A lower bound is an upper bound for the negated reward.
"""

import jax.numpy as jnp
from jax import Array, lax

from smdjax._pytree import Record
from smdjax.empirical.constrained import lagrangian_weights
from smdjax.empirical.planning import (
    Effort,
    first_best,
    highest,
    per_step,
    precision,
    sweep_limit,
)
from smdjax.empirical.store import Store
from smdjax.problems import MDP
from smdjax.problems.policies import state_max, state_sum

_EFFORT = Effort(2e-3, 5_000)


class Bounds(Record):
    """Statements about one policy that all hold together, in the user's units.

    Attributes:
        loss_bound: the optimum exceeds the policy's value by at most this.
        value_lower: the policy's value is at least this.
        optimum_upper: no policy that meets the limits has a higher value.
        level_lower, level_upper: [K]; each constraint's level lies between them.
    """

    loss_bound: Array
    value_lower: Array
    optimum_upper: Array
    level_lower: Array
    level_upper: Array


class Optimism(Record):
    """The last sweep of an upper bound."""

    values: Array  # [S]
    means: Array  # [N]
    widths: Array  # [N]
    bound: Array


def vacuous(mdp: MDP) -> Bounds:
    """What the declared ranges say of every policy."""
    low, high = mdp.reward_range / per_step(mdp)
    level_lower, level_upper = mdp.constraint_cost_range.T / per_step(mdp)
    return Bounds(high - low, low, high, level_lower, level_upper)


def overshoot(mdp: MDP, lower: Array, upper: Array) -> Array:
    """[K]: the most by which levels between `lower` and `upper` can break their limits."""
    return mdp.constraint_set.sign * (
        jnp.where(mdp.constraint_set.sign > 0, upper, lower) - mdp.constraint_set.threshold
    )


def bound_policy(
    mdp: MDP, store: Store, policy: Array, multipliers: Array, delta: Array, values: Array
) -> tuple[Bounds, Optimism]:
    """Bounds that hold with probability 1 - `delta` at all times at once.

    `policy` [N] and `multipliers` [K] must have been fixed before the samples in `store` were
    drawn. There are 2 + 2K upper bounds, each starting from its row of `values`: for the best
    Lagrangian, and for the policy's negated reward, negated costs and costs.
    """
    count = mdp.constraints
    units = jnp.eye(1 + count)
    weights = jnp.concatenate([lagrangian_weights(mdp, multipliers)[None], -units, units[1:]])
    surprise = jnp.log(len(weights) * float(mdp.pairs)) - jnp.log(delta)

    def upper(row: tuple[Array, Array, Array]) -> Optimism:
        return _upper(mdp, store, policy, surprise, *row)

    found = lax.map(upper, (weights, jnp.arange(len(weights)) == 0, values))
    # Weak duality: a policy within the limits earns at most its Lagrangian.
    dual = found.bound[0] + multipliers @ (mdp.constraint_set.sign * mdp.constraint_set.threshold)
    optimum_upper, value_lower = jnp.minimum(dual, vacuous(mdp).optimum_upper), -found.bound[1]
    loss = jnp.maximum(optimum_upper - value_lower, 0)
    levels = -found.bound[2 : 2 + count], found.bound[2 + count :]
    return Bounds(loss, value_lower, optimum_upper, *levels), found


def _upper(
    mdp: MDP,
    store: Store,
    policy: Array,
    surprise: Array,
    weights: Array,
    optimise: Array,
    values: Array,
) -> Optimism:
    """Bound the value of ``weights @ earned``: the best one if `optimise`, else `policy`'s."""
    gamma, top, ended = mdp.discount, highest(mdp, weights), mdp.terminal[mdp.state]
    visits = jnp.maximum(store.visits, 1) * 1.0
    kappa = (surprise + jnp.log(2 * jnp.sqrt(visits + 1))) / visits

    def sweep(carry: tuple[Optimism, Array, Array]) -> tuple[Optimism, Array, Array]:
        last, _, count = carry
        values = last.values
        means, variances = store.moments(weights, gamma * values)
        means = jnp.where(ended, gamma * values[mdp.state], means)
        room = top + gamma * values.max() - means
        widths = jnp.minimum(jnp.sqrt(2 * variances * kappa) + room * kappa, room)
        widths = jnp.where(ended, 0, jnp.where(store.visits > 0, widths, room))
        chosen = jnp.where(optimise, first_best(mdp, means + widths), policy)
        residual = state_sum(mdp, chosen * (means + widths)) - values
        rounding = 16 * precision() * (jnp.abs(means).max() + jnp.abs(values).max())
        bound = (residual.max() + rounding) / per_step(mdp)
        bound += jnp.where(gamma < 1, mdp.start @ values, 0)
        moving = jnp.ptp(residual) > _EFFORT.tolerance * (chosen @ widths) / mdp.states + rounding
        # The closed form is not quite monotone in v, so whole steps could oscillate.
        values += 0.8 * residual
        found = Optimism(values - values.min(), means, widths, jnp.minimum(bound, last.bound))
        return found, moving, count + 1

    zeros = jnp.zeros(mdp.pairs)
    start = Optimism(values, zeros, zeros, top / per_step(mdp)), jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < sweep_limit(store, _EFFORT)), sweep, start)[0]


def closeness(mdp: MDP, store: Store, means: Array, widths: Array) -> Array:
    """[N]: 1 for a state's best pair, and less for one that needs fewer samples to be ruled out."""
    gap = state_max(mdp, means)[mdp.state] - means
    visits = jnp.maximum(store.visits, 1) * 1.0
    reach = 1.5 * widths * jnp.sqrt(visits / state_max(mdp, visits)[mdp.state])
    return jnp.where(gap > 0, reach / (gap + reach), 1) ** 2
