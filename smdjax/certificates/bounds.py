"""The direct bounds on values and levels: steps 1 to 5 of ``docs/certificates.md``.

With n samples of ``X = r + gamma v[successor]``, which is at most b, a pair's optimistic backup is

    mean + sqrt(2 variance kappa) + (b - mean) kappa,    kappa = log(2 sqrt(n + 1) / delta') / n.

`planning.bounds` iterates these backups. A lower bound is an upper bound for the negated reward.
The work is done on rewards and costs less an origin, so that a shared offset costs no digits, and
every result is rounded outwards.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax._core.sums import precision
from smdjax._core.types import Number
from smdjax.empirical.allocation import highest
from smdjax.empirical.optimum import lagrangian_weights
from smdjax.empirical.store import Store
from smdjax.planning.bounds import SUM_ROUNDING, Backup, Optimism, add_up, value_up
from smdjax.planning.pairs import first_best, state_sum, to_pairs
from smdjax.problems import MDP

# The rounding of a backup's few operations, in units of `precision`, against the size of its terms.
_BACKUP_ROUNDING = 16
# A store usually adds up about this many samples at once. It compensates much longer sums.
_BATCH = 2**11


def backup_rounding(size: ArrayLike) -> Array:
    """The error of a few operations on numbers of this size."""
    return _BACKUP_ROUNDING * precision() * jnp.asarray(size, float)


def sum_rounding(terms: ArrayLike) -> Array:
    """The relative error of a sum over so many entries of a store, or so many states."""
    return SUM_ROUNDING * precision() * jnp.sqrt(jnp.asarray(terms, float) + _BATCH)


def store_rounding(mdp: MDP, store: Store, weights: Array) -> Array:
    """[N]: the error in each pair's stored mean and deviation of ``weights @ (reward, costs)``."""
    # Each sample that differs from its mean rounds the number that it is added to, offset and all.
    # These errors need not cancel: a change too small to register is lost every time.
    sizes = jnp.abs(mdp.ranges).max(axis=1) * jnp.abs(weights)
    if store.entries.lost is not None:
        sizes *= precision() / 2
    drift = jnp.where(store.scatter.sum != 0, precision() / 2 * sizes[None], 0).sum(axis=1)
    # A deviation this small has the square 0.
    underflow = float(jnp.finfo(sizes.dtype).tiny) ** 0.5
    return store.counts * drift + _BACKUP_ROUNDING * underflow * (1 + jnp.abs(weights).sum())


def kappa(store: Store, surprise: Array) -> Array:
    """[N]: step 1's kappa, for an inequality that fails with probability ``exp(-surprise)``."""
    return (surprise + jnp.log(2 * jnp.sqrt(store.counts + 1))) / store.counts


def bernstein(variances: Array, room: Array, kappa: Array) -> Array:
    """Step 3: how far a true mean can be above the sample mean, which is `room` below the top."""
    return jnp.sqrt(2 * variances * kappa) + room * kappa


def ceiling(mdp: MDP, reward: Array, weights: Array, max_steps: Number | None) -> Array:
    """The most value that `reward` at every step can give, with the final values of `weights`."""
    return mdp.objective.ceiling(mdp, reward, weights[0] * mdp.final_values, max_steps)


class Backups(Record):
    """The optimistic backups of the reward ``known + weights @ (earned - origin)``."""

    mdp: MDP
    store: Store
    surprise: Array
    weights: Array  # [1 + K]
    known: Array  # [N], or 0
    optimise: Array  # whether to bound the best value, or else that of `policy`
    policy: Array  # [N], by stage and pair under a horizon

    def upper(self, values: Array, max_steps: Number | None = None) -> Optimism:
        """The bound on the value from the start, iterating from an earlier bound's `values` [S]."""
        mdp, top = self.mdp, self._top + jnp.max(self.known)
        top += mdp.constraints * precision() * self._largest
        most = ceiling(mdp, top, self.weights, max_steps)
        found = mdp.objective.upper_bound(self, values, self.weights[0] * mdp.final_values, most)
        return found._replace(bound=jnp.minimum(found.bound, most))

    @property
    def _top(self) -> Array:
        return highest(self.mdp, self.weights, self.mdp.origin)

    @property
    def _largest(self) -> Array:
        """Terms of a Lagrangian may cancel, and then their own size sets the rounding."""
        sizes = jnp.abs(self.mdp.ranges - self.mdp.origin[:, None]).max(axis=1)
        return (jnp.abs(self.weights) * sizes).sum() + jnp.abs(self.known).max()

    def backup(self, values: Array, policy: Array) -> Backup:
        """The optimistic backup of `values` [S], in which one stage's `policy` [N] may be used."""
        mdp, store, gamma = self.mdp, self.store, self.mdp.discount
        ended, each = to_pairs(mdp, mdp.terminal), kappa(store, self.surprise)
        means, variances = store.moments(self.weights, gamma * values, mdp.origin)
        means = jnp.where(ended, gamma * to_pairs(mdp, values), means)
        room = jnp.maximum(self._top + gamma * values.max() - means, 0)
        widths = bernstein(variances, room, each)
        summed = sum_rounding(jnp.minimum(store.counts, mdp.states))
        widths += summed * (widths + jnp.sqrt(variances))
        widths = jnp.minimum(widths + store_rounding(mdp, store, self.weights), room)
        widths = jnp.where(ended, 0, jnp.where(store.visits > 0, widths, room))
        means += self.known
        chosen = jnp.where(self.optimise, first_best(mdp, means + widths), policy)
        advantages = means + widths - to_pairs(mdp, values)
        mixing = mdp.actions * precision() * state_sum(mdp, chosen * jnp.abs(advantages))
        rounding = mixing + backup_rounding(self._largest + jnp.abs(values).max())
        return Backup(state_sum(mdp, chosen * advantages), rounding, chosen, means, widths)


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
