"""Upper bounds on one value, by optimistic backups: steps 1 to 4 of ``docs/certificates.md``.

With n samples of ``X = r + gamma v[successor]``, which is at most b, a pair's optimistic backup is

    mean + sqrt(2 variance kappa) + (b - mean) kappa,    kappa = log(2 sqrt(n + 1) / delta') / n.

`planning.bounds` iterates these backups. A lower bound is an upper bound for the negated reward.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax._core.sums import precision
from smdjax._core.types import Number
from smdjax.empirical.allocation import highest
from smdjax.empirical.store import Store
from smdjax.planning.bounds import SUM_ROUNDING, Backup, Optimism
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
