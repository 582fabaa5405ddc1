"""The direct bounds on values and levels: step 5 of ``docs/certificates.md``.

The work is done on rewards and costs less an origin, so that a shared offset costs no digits, and
every result is rounded outwards.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax._core.sums import precision
from smdjax._core.types import Number
from smdjax.certificates.optimism import Backups, ceiling
from smdjax.empirical.allocation import highest
from smdjax.empirical.constrained import lagrangian_weights
from smdjax.empirical.store import Store
from smdjax.planning.bounds import Optimism, add_up, value_up
from smdjax.problems import MDP


class Bounds(Record):
    """Statements about one policy that all hold together. Values are rewards, not costs.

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

    def within(self, other: "Bounds") -> "Bounds":
        """The tighter of each of these bounds and `other`'s, which are for the same policy."""
        return Bounds(
            jnp.minimum(self.loss_bound, other.loss_bound),
            jnp.maximum(self.value_lower, other.value_lower),
            jnp.minimum(self.optimum_upper, other.optimum_upper),
            jnp.maximum(self.level_lower, other.level_lower),
            jnp.minimum(self.level_upper, other.level_upper),
        )


def vacuous(mdp: MDP, max_steps: Number | None = None) -> Bounds:
    """What the declared ranges say of every policy."""
    units, origin = jnp.eye(1 + mdp.constraints), mdp.origin

    def most(weights: Array, origin: Array) -> Array:
        return ceiling(mdp, highest(mdp, weights, origin), weights, max_steps)

    upper, lower = (jax.vmap(most, (0, None))(side, 0 * origin) for side in (units, -units))
    loss = add_up(most(units[0], origin), most(-units[0], origin))
    return Bounds(loss, -lower[0], upper[0], -lower[1:], upper[1:])


def overshoot(mdp: MDP, lower: Array, upper: Array) -> Array:
    """[K]: the most by which levels between `lower` and `upper` can break their constraints."""
    sign = mdp.constraint_set.sign
    return sign * (jnp.where(sign > 0, upper, lower) - mdp.constraint_set.threshold)


def bound_policy(
    mdp: MDP,
    store: Store,
    policy: Array,
    multipliers: Array,
    delta: Array,
    values: Array,
    max_steps: Number | None = None,
) -> tuple[Bounds, Optimism]:
    """Bounds that hold with probability 1 - `delta` at all times at once.

    `policy` [N] and `multipliers` [K] must have been fixed before the samples in `store` were
    drawn. There are 2 + 2K upper bounds, each starting from its row of `values`: for the best
    Lagrangian, and for the policy's negated reward, negated costs and costs.
    """
    count, units, origin = mdp.constraints, jnp.eye(1 + mdp.constraints), mdp.origin
    weights = jnp.concatenate([lagrangian_weights(mdp, multipliers)[None], -units, units[1:]])
    surprise = jnp.log(len(weights) * float(len(policy))) - jnp.log(delta)

    def upper(row: tuple[Array, Array, Array]) -> Optimism:
        weights, optimise, values = row
        backups = Backups(mdp, store, surprise, weights, jnp.zeros(()), optimise, policy)
        return backups.upper(values, max_steps)

    found = lax.map(upper, (weights, jnp.arange(len(weights)) == 0, values))
    # Weak duality: a policy within the constraints earns at most its Lagrangian.
    sign, threshold = mdp.constraint_set.sign, mdp.constraint_set.threshold
    room = add_up(sign * threshold, value_up(mdp, -sign * origin[1:]))
    priced = (multipliers * (room + count * precision() * jnp.abs(room))).sum()
    most = ceiling(mdp, mdp.ranges[0, 1] - origin[0], units[0], max_steps)
    best = jnp.minimum(add_up(found.bound[0], priced), most)
    if mdp.objective.episodic and count:
        # A bound below every value proves infeasibility only if `max_steps` is right. A policy that
        # meets the constraints and pays for ever would break that, so the costs must show it alone.
        costs_alone = upper(
            (weights[0].at[0].set(0), jnp.array(True), jnp.full_like(values[0], jnp.inf))
        )
        is_refuted = add_up(costs_alone.bound, priced) < 0
        best = jnp.where(is_refuted, best, jnp.maximum(best, vacuous(mdp, max_steps).value_lower))
    lower = -add_up(found.bound[1 : 2 + count], value_up(mdp, -origin))
    upper_ends = add_up(jnp.append(best, found.bound[2 + count :]), value_up(mdp, origin))
    loss = jnp.maximum(add_up(best, found.bound[1]), 0)
    return Bounds(loss, lower[0], upper_ends[0], lower[1:], upper_ends[1:]), found
