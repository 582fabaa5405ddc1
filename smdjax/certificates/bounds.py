"""Confidence bounds on values and levels. ``docs/certificates.md`` proves them.

With n samples of ``X = r + gamma v[successor]``, which is at most b, a pair's optimistic backup is

    mean + sqrt(2 variance kappa) + (b - mean) kappa,    kappa = log(2 sqrt(n + 1) / delta') / n.

If T takes these backups, then for any v the true value is at most
``q'v + max(Tv - v) / (1 - gamma)``, and the true gain at most ``max(Tv - v)``. Iterating v only
makes the bound tighter. A lower bound is an upper bound for the negated reward.

The work is done on rewards and costs less an origin, so that a shared offset costs no digits, and
every result is rounded outwards.
"""

import jax.numpy as jnp
from jax import Array, lax

from smdjax._pytree import Record
from smdjax._sums import precision
from smdjax.empirical.allocation import declared_ranges, highest
from smdjax.empirical.constrained import lagrangian_weights
from smdjax.empirical.planning import Effort
from smdjax.empirical.store import Store
from smdjax.problems import MDP
from smdjax.problems.policies import first_best, state_sum

# The iteration stops once more sweeps would tighten the bound by about this share.
_EFFORT = Effort(2e-3, 5_000)
# The closed form is not quite monotone in v, so whole steps could oscillate.
_DAMPING = 0.8
# In units of `precision`: the rounding of a backup's few operations, against the size of its terms;
# and that of a sum of n terms, against sqrt(n) times their spread.
_BACKUP_ROUNDING, _SUM_ROUNDING = 16, 8


class Bounds(Record):
    """Statements about one policy that all hold together, in the user's units.

    Attributes:
        loss_bound: the optimum exceeds the policy's value by at most this.
        value_lower: the policy's value is at least this.
        optimum_upper: no policy that meets the constraints has a higher value.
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
    low, high = declared_ranges(mdp).T
    lower, upper = -_worth(mdp, -low), _worth(mdp, high)
    return Bounds(_worth(mdp, high[0] - low[0]), lower[0], upper[0], lower[1:], upper[1:])


def overshoot(mdp: MDP, lower: Array, upper: Array) -> Array:
    """[K]: the most by which levels between `lower` and `upper` can break their constraints."""
    sign = mdp.constraint_set.sign
    return sign * (jnp.where(sign > 0, upper, lower) - mdp.constraint_set.threshold)


def bound_policy(
    mdp: MDP, store: Store, policy: Array, multipliers: Array, delta: Array, values: Array
) -> tuple[Bounds, Optimism]:
    """Bounds that hold with probability 1 - `delta` at all times at once.

    `policy` [N] and `multipliers` [K] must have been fixed before the samples in `store` were
    drawn. There are 2 + 2K upper bounds, each starting from its row of `values`: for the best
    Lagrangian, and for the policy's negated reward, negated costs and costs.
    """
    count, units = mdp.constraints, jnp.eye(1 + mdp.constraints)
    weights = jnp.concatenate([lagrangian_weights(mdp, multipliers)[None], -units, units[1:]])
    surprise = jnp.log(len(weights) * float(mdp.pairs)) - jnp.log(delta)
    origin = jnp.clip(0, *declared_ranges(mdp).T)

    def upper(row: tuple[Array, Array, Array]) -> Optimism:
        return _upper(mdp, store, policy, surprise, origin, *row)

    found = lax.map(upper, (weights, jnp.arange(len(weights)) == 0, values))
    # Weak duality: a policy within the constraints earns at most its Lagrangian.
    sign, threshold = mdp.constraint_set.sign, mdp.constraint_set.threshold
    room = _add(sign * threshold, _worth(mdp, -sign * origin[1:]))
    priced = multipliers @ room + count * precision() * (multipliers @ jnp.abs(room))
    best = jnp.minimum(_add(found.bound[0], priced), _worth(mdp, mdp.reward_range[1] - origin[0]))
    lower = -_add(found.bound[1 : 2 + count], _worth(mdp, -origin))
    upper_ends = _add(jnp.append(best, found.bound[2 + count :]), _worth(mdp, origin))
    loss = jnp.maximum(_add(best, found.bound[1]), 0)
    return Bounds(loss, lower[0], upper_ends[0], lower[1:], upper_ends[1:]), found


def _add(first: Array, second: Array) -> Array:
    """The sum, rounded up."""
    total = first + second
    return total + 2 * precision() * jnp.abs(total)


def _worth(mdp: MDP, reward: Array) -> Array:
    """The value of `reward` at every step, rounded up. The discount itself has been rounded too."""
    scale = mdp.objective.scale
    return reward * scale + precision() * (3 + scale / 2) * jnp.abs(reward * scale)


def _upper(
    mdp: MDP,
    store: Store,
    policy: Array,
    surprise: Array,
    origin: Array,
    weights: Array,
    optimise: Array,
    values: Array,
) -> Optimism:
    """Bound ``weights @ (earned - origin)``: its best value if `optimise`, else `policy`'s."""
    gamma, top, ended = mdp.discount, highest(mdp, weights, origin), mdp.terminal[mdp.state]
    visits, objective = store.counts, mdp.objective
    kappa = (surprise + jnp.log(2 * jnp.sqrt(visits + 1))) / visits
    summed = _SUM_ROUNDING * precision() * jnp.sqrt(jnp.minimum(visits, mdp.states) + 2**11)
    # Terms of a Lagrangian may cancel, and then their own size sets the rounding.
    largest = jnp.abs(weights) @ jnp.abs(declared_ranges(mdp) - origin[:, None]).max(axis=1)

    def sweep(carry: tuple[Optimism, Array, Array]) -> tuple[Optimism, Array, Array]:
        last, _, count = carry
        values = last.values
        means, variances = store.moments(weights, gamma * values, origin)
        means = jnp.where(ended, gamma * values[mdp.state], means)
        room = jnp.maximum(top + gamma * values.max() - means, 0)
        widths = jnp.sqrt(2 * variances * kappa) + room * kappa
        widths = jnp.minimum(widths + summed * (widths + jnp.sqrt(variances)), room)
        widths = jnp.where(ended, 0, jnp.where(store.visits > 0, widths, room))
        chosen = jnp.where(optimise, first_best(mdp, means + widths), policy)
        advantages = means + widths - values[mdp.state]
        residual = state_sum(mdp, chosen * advantages)

        rounding = _BACKUP_ROUNDING * precision() * (largest + values.max())
        mixing = mdp.actions * precision() * state_sum(mdp, chosen * jnp.abs(advantages))
        level = mdp.start @ values * (1 + _SUM_ROUNDING * precision() * mdp.states**0.5)
        bound = _add(
            _worth(mdp, (residual + mixing).max() + rounding), level - objective.anchor(level)
        )
        moving = jnp.ptp(residual) > _EFFORT.tolerance * (chosen @ widths) / mdp.states + rounding
        values += _DAMPING * residual
        found = Optimism(values - values.min(), means, widths, jnp.minimum(bound, last.bound))
        return found, moving, count + 1

    zeros, most = jnp.zeros(mdp.pairs), _EFFORT.most_sweeps(store)
    first = _worth(mdp, top + mdp.constraints * precision() * largest)
    start = Optimism(values, zeros, zeros, first), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < most), sweep, start)[0]
