"""How far the samples' means are from the truth: steps 7 and 8 of ``docs/certificates.md``.

For a frozen policy with true values v, pair k's error e_k is the true mean of
``X = r + gamma v[successor]`` less its sample mean. The errors lie in a box, and those of the
policy's own pairs in ellipsoids too. Both depend on v, which is known only to lie within a
`spread` of the estimated values, up to a constant. Rewards are in units of their declared range.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import Record
from smdjax._core.sums import precision
from smdjax.certificates.bounds import backup_rounding, store_rounding, sum_rounding
from smdjax.empirical.store import Entries, Store
from smdjax.planning.pairs import state_sum, to_pairs
from smdjax.problems import MDP
from smdjax.sampling.access import read

# A pair is in the ellipsoids if the policy gives it this much. Each one widens them for the others.
_MAIN = 0.1
# The Gaussian mixtures' precisions, rho: G of them, and two below. The best is near a pair's summed
# squares, but two steps lower for the two pairs that an advantage compares, as they count most.
_RHO, _LOWER = 4.0 ** np.arange(-1, 15), 2


class Noise(Record):
    """Bounds on the errors. A state's own error is its pairs' mean under the policy.

    It is a main part, which lies in the box and in G ellipsoids, and a rest of at most `slack`.
    """

    widths: Array  # [N]: |e_k| is at most this
    box: Array  # [S]
    slack: Array  # [S]
    axes: Array  # [G, S]: the sum over states of main part^2 / axis is at most beta
    betas: Array  # [G]
    pair_axes: Array  # [G, N]: pair k may join that sum with this axis,
    own_axes: Array  # [G, N]: this one for its own state,
    pair_betas: Array  # [G, N]: and this beta

    def most(self, rows: Array) -> Array:
        """[M]: the most that ``|rows @ the states' errors|`` can be, for `rows` [M, S]."""
        sizes, squares = jnp.abs(rows), (self.betas[:, None] * (self.axes @ rows.T**2)).min(axis=0)
        return jnp.fmin(sizes @ self.box, jnp.sqrt(squares)) + sizes @ self.slack

    def most_with_pairs(self, rows: Array, is_own: Array) -> Array:
        """[N]: the same for ``e_k + rows[k] @ the states' errors``; `is_own` marks k's state."""
        own = jnp.where(is_own, rows, 0).sum(axis=1)
        squares = self.axes @ jnp.where(is_own, 0, rows).T ** 2
        squares += self.pair_axes + self.own_axes * own[None] ** 2
        joint = jnp.sqrt((self.pair_betas * squares).min(axis=0)) + jnp.abs(rows) @ self.slack
        return jnp.fmin(self.widths + self.most(rows), joint)


class Estimate(Record, tag="EmpiricalEstimate"):
    """A policy's estimated values, and the samples of ``r + gamma values[successor]``."""

    mdp: MDP
    store: Store
    policy: Array  # [N]
    values: Array  # [S]
    means: Array  # [N]
    deviations: Array  # [N]: the standard deviations
    blur: Array  # [N]: what rounding may have done to either

    @property
    def residuals(self) -> Array:
        """[S]: the policy's Bellman residuals, which are nearly equal."""
        return state_sum(self.mdp, self.policy * self.means) - self.values

    def above_mean(self, part: Entries) -> Array:
        """[entries]: how far each entry's mean outcome is above its pair's."""
        reward = part.above(self.mdp.origin[None])[:, 0] / unit_of(self.mdp)
        ahead = self.mdp.discount * read(self.values, part.successor)
        return reward + ahead - read(self.means, part.pair)

    def noise(self, spread: Array, covariances: Array, kappa: Array, surprise: Array) -> Noise:
        """The errors' bounds, if the values' error z lies within `spread` [S] of a constant.

        `covariances` [N] bound the sample covariance of z[successor] and the estimated X. The box
        uses `kappa` [N], and the ellipsoids fail with probability ``exp(-surprise)``.
        """
        mdp, counts = self.mdp, self.store.counts
        deviation, seen, possible = self._sizes(spread, covariances)
        sampled, grown = (
            (~to_pairs(mdp, mdp.terminal)).astype(float),
            1 + 4 * sum_rounding(mdp.pairs),
        )
        widths = grown * sampled * width(deviation, seen, possible, kappa)

        # The same three sizes for the squares of X less its true mean bound its true variance.
        seen, possible = (seen + widths) ** 2, (possible + widths) ** 2
        squares = jnp.minimum(deviation**2 + widths**2, seen)
        scatter = jnp.sqrt(squares) * jnp.sqrt(seen - squares)
        excess = width(scatter, seen - squares, possible - squares, kappa)
        summed = grown * sampled * counts * (squares + 2 / 3 * excess)

        main, rho = (self.policy >= _MAIN).astype(float), jnp.asarray(_RHO, float)[:, None]
        costs = jnp.log1p(summed[None] / rho)
        axes = sampled[None] * (summed[None] + rho) / counts[None] ** 2
        by_state = jax.vmap(lambda by_pair: state_sum(mdp, main * by_pair))
        state_costs, state_axes = by_state(costs), by_state(self.policy[None] ** 2 * axes)
        usual, lower = slice(_LOWER, None), slice(None, -_LOWER)
        betas = 2 * (surprise + math.log(2 * len(_RHO[usual]))) + state_costs[usual].sum(axis=1)
        # Only an optimal policy's pairs, and those that this one takes, need their own ellipsoids.
        needed = mdp.states + jnp.where(self.policy > 0, 1 - main, 0).sum()
        more = (state_costs[lower] - state_costs[usual])[:, mdp.state] + costs[lower]
        pair_betas = grown * (betas[:, None] + 2 * jnp.log(needed) + more)

        residuals = self.residuals
        rest = (1 - main) * widths + self.blur
        return Noise(
            widths=widths,
            box=state_sum(mdp, main * self.policy * widths),
            slack=state_sum(mdp, self.policy * rest) + jnp.abs(residuals - middle(residuals)),
            axes=state_axes[usual],
            betas=grown * betas,
            pair_axes=axes[lower],
            own_axes=state_axes[lower][:, mdp.state],
            pair_betas=jnp.where(main[None] > 0, jnp.inf, pair_betas),
        )

    def _sizes(self, spread: Array, covariances: Array) -> tuple[Array, Array, Array]:
        """[N] each: for the true X, its deviation, and how far from its mean it was, and can be."""
        mdp, store, deviations = self.mdp, self.store, self.deviations + self.blur
        spread, ahead = mdp.discount * spread, mdp.discount * self.values
        squares, shift = store.expected(spread**2), store.expected(spread) + 2 * self.blur
        covariances = mdp.discount * covariances + 2 * self.blur * spread.max()
        cross = jnp.fmin(covariances, deviations * jnp.sqrt(squares))

        def distance(part: Entries) -> tuple[Array, Array]:
            far = jnp.abs(self.above_mean(part)) + read(spread, part.successor)
            return part.pair, jnp.where(part.count > 0, far, 0)

        # Single rewards are not kept, but none is further from its entry's mean than this.
        within = jnp.minimum(
            jnp.sqrt(2 * jnp.maximum(store.scatter.sum[:, 0], 0)) / unit_of(mdp), 1
        )
        seen = store.total(jnp.zeros(mdp.pairs), distance, how="max") + within
        low, high = (mdp.reward_range - mdp.origin[0]) / unit_of(mdp)
        above = high + (ahead + spread).max() - self.means
        possible = jnp.maximum(above, self.means - low - (ahead - spread).min())
        deviation = jnp.sqrt(deviations**2 + 2 * cross + squares)
        return deviation, jnp.minimum(seen, possible) + shift, possible + shift


def estimate(mdp: MDP, store: Store, policy: Array, values: Array) -> Estimate:
    """The `Estimate` of `policy` [N] at any `values` [S]."""
    weights = 1 / unit_of(mdp)[None]
    means, variances = store.moments(weights, mdp.discount * values, mdp.origin)
    size, deviations = 1 + jnp.abs(values).max(), jnp.sqrt(variances)
    blur = backup_rounding(size) + mdp.actions * precision() * size
    blur += sum_rounding(jnp.minimum(store.counts, mdp.states)) * deviations
    blur += store_rounding(mdp, store, weights)
    return Estimate(mdp, store, policy, values, means, deviations, blur)


def width(deviation: Array, seen: Array, possible: Array, kappa: Array) -> Array:
    """How far a true mean can be above the sample mean.

    The samples have at most this standard `deviation`, and none was more than `seen` above their
    mean. None could be more than `possible` above it.
    """
    beyond = jnp.maximum(possible - seen, deviation / jnp.sqrt(2 * kappa))
    second_order = jnp.where(deviation > 0, deviation * (deviation / (2 * beyond)), 0)
    return jnp.minimum((seen + beyond) * kappa + second_order, possible)


def unit_of(mdp: MDP) -> Array:
    """The length of the rewards' declared range, or 1 if they are all the same."""
    length = mdp.reward_range[1] - mdp.reward_range[0]
    return jnp.where(length > 0, length, 1)


def middle(numbers: Array) -> Array:
    """Halfway between the least and the largest."""
    return (numbers.min() + numbers.max()) / 2
