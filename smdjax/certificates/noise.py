"""How far the samples' means are from the truth: steps 7 and 8 of ``docs/certificates.md``.

For a frozen policy with true values v, pair k's error e_k is the true mean of
``X = r + gamma v[successor]`` less its sample mean. The errors lie in a box, and those of the
policy's own pairs in an ellipsoid too. Both depend on v, which is known only to lie within a
`spread` of the estimated values, up to a constant. Rewards are in units of their declared range.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._pytree import Record
from smdjax._sums import precision
from smdjax.certificates.optimism import origin_of
from smdjax.certificates.rounding import backup_rounding, sum_rounding
from smdjax.empirical.store import Entries, Store
from smdjax.problems import MDP
from smdjax.problems.policies import state_sum
from smdjax.sampling.access import read

# A pair is in the ellipsoid if the policy gives it this much. Each one widens it for the others.
_MAIN = 0.1
# The Gaussian mixtures' precisions, rho. The best is about a third of a pair's summed squares.
_RHO = 6.0 ** np.arange(12)


class Noise(Record):
    """Bounds on the errors. A state's own error is its pairs' mean under the policy.

    It is a main part, which lies in the box and the ellipsoid, and a rest of at most `slack`.
    """

    widths: Array  # [N]: |e_k| is at most this
    box: Array  # [S]
    slack: Array  # [S]
    axes: Array  # [S]: the sum over states of main part^2 / axis is at most `beta`
    beta: Array
    pair_axes: Array  # [N]: pair k may join that sum, with this axis,
    pair_betas: Array  # [N]: if this stands for `beta`

    def most(self, rows: Array) -> Array:
        """The most that ``|rows @ the states' errors|`` can be, for `rows` [..., S]."""
        sizes = jnp.abs(rows)
        main = jnp.fmin(sizes @ self.box, jnp.sqrt(self.beta * (rows**2 @ self.axes)))
        return main + sizes @ self.slack

    def most_with_pairs(self, rows: Array) -> Array:
        """[N]: the most that ``|e_k + rows[k] @ the states' errors|`` can be."""
        joint = jnp.sqrt(self.pair_betas * (rows**2 @ self.axes + self.pair_axes))
        return jnp.fmin(self.widths + self.most(rows), joint + jnp.abs(rows) @ self.slack)


class Estimate(Record):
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
        reward = part.above(origin_of(self.mdp)[None])[:, 0] / unit_of(self.mdp)
        ahead = self.mdp.discount * read(self.values, part.successor)
        return reward + ahead - read(self.means, part.pair)

    def noise(self, spread: Array, covariances: Array, kappa: Array, surprise: Array) -> Noise:
        """The errors' bounds, if the values' error z lies within `spread` [S] of a constant.

        `covariances` [N] bound the sample covariance of z[successor] and the estimated X. The box
        uses `kappa` [N], and the ellipsoid fails with probability ``exp(-surprise)``.
        """
        mdp, counts = self.mdp, self.store.counts
        deviation, seen, possible = self._sizes(spread, covariances)
        sampled, grown = (~mdp.terminal[mdp.state]).astype(float), 1 + 4 * sum_rounding(mdp.pairs)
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
        betas = 2 * (surprise + np.log(2 * len(_RHO)).item()) + (costs * main[None]).sum(axis=1)
        best = (betas * (jnp.sqrt(axes) * main[None]).sum(axis=1) ** 2).argmin()
        beta, cost, axes = grown * betas[best], costs[best], axes[best]

        residuals = self.residuals
        rest = (1 - main) * widths + self.blur
        return Noise(
            widths=widths,
            box=state_sum(mdp, main * self.policy * widths),
            slack=state_sum(mdp, self.policy * rest) + jnp.abs(residuals - middle(residuals)),
            axes=state_sum(mdp, main * self.policy**2 * axes),
            beta=beta,
            pair_axes=axes,
            pair_betas=jnp.where(main > 0, jnp.inf, beta + 2 * np.log(mdp.pairs).item() + cost),
        )

    def _sizes(self, spread: Array, covariances: Array) -> tuple[Array, Array, Array]:
        """[N] each: for the true X, its deviation, and how far from its mean it was, and can be."""
        mdp, store, deviations = self.mdp, self.store, self.deviations + self.blur
        spread, ahead = mdp.discount * spread, mdp.discount * self.values
        squares, shift = store.expected(spread**2), store.expected(spread) + 2 * self.blur
        cross = jnp.fmin(mdp.discount * covariances, deviations * jnp.sqrt(squares))

        def distance(part: Entries) -> tuple[Array, Array]:
            far = jnp.abs(self.above_mean(part)) + read(spread, part.successor)
            return part.pair, jnp.where(part.count > 0, far, 0)

        # Single rewards are not kept, but none is further from its entry's mean than this.
        within = jnp.minimum(
            jnp.sqrt(2 * jnp.maximum(store.scatter.sum[:, 0], 0)) / unit_of(mdp), 1
        )
        seen = store.total(jnp.zeros(mdp.pairs), distance, "max") + within
        low, high = (mdp.reward_range - origin_of(mdp)[0]) / unit_of(mdp)
        above = high + (ahead + spread).max() - self.means
        possible = jnp.maximum(above, self.means - low - (ahead - spread).min())
        deviation = jnp.sqrt(deviations**2 + 2 * cross + squares)
        return deviation, jnp.minimum(seen, possible) + shift, possible + shift


def estimate(mdp: MDP, store: Store, policy: Array, values: Array) -> Estimate:
    """The `Estimate` of `policy` [N] at any `values` [S]."""
    means, variances = store.moments(1 / unit_of(mdp)[None], mdp.discount * values, origin_of(mdp))
    size, deviations = 1 + jnp.abs(values).max(), jnp.sqrt(variances)
    blur = backup_rounding(size) + mdp.actions * precision() * size
    blur += sum_rounding(jnp.minimum(store.counts, mdp.states)) * deviations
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
