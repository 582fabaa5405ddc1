"""Upper bounds on one value, by optimistic backups: steps 1 to 4 of ``docs/certificates.md``.

With n samples of ``X = r + gamma v[successor]``, which is at most b, a pair's optimistic backup is

    mean + sqrt(2 variance kappa) + (b - mean) kappa,    kappa = log(2 sqrt(n + 1) / delta') / n.

If T takes these backups, then for any v the true value is at most
``q'v + max(Tv - v) / (1 - gamma)``, and the true gain at most ``max(Tv - v)``. Iterating v only
makes the bound tighter. A lower bound is an upper bound for the negated reward.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax._core.sums import precision
from smdjax.certificates.rounding import (
    add_up,
    backup_rounding,
    mean_up,
    store_rounding,
    sum_rounding,
    worth,
)
from smdjax.empirical.allocation import declared_ranges, highest
from smdjax.empirical.planning import Effort
from smdjax.empirical.store import Store
from smdjax.problems import MDP
from smdjax.problems.policies import first_best, state_sum

# The iteration stops once more sweeps would tighten the bound by about this share.
_EFFORT = Effort(2e-3, 5_000)
# The closed form is not quite monotone in v, so whole steps could oscillate.
_DAMPING = 0.8


class Optimism(Record):
    """The last sweep of an upper bound. Under a horizon, N stands for stages times pairs."""

    values: Array  # [S]
    means: Array  # [N]
    widths: Array  # [N]
    bound: Array


def kappa(store: Store, surprise: Array) -> Array:
    """[N]: step 1's kappa, for an inequality that fails with probability ``exp(-surprise)``."""
    return (surprise + jnp.log(2 * jnp.sqrt(store.counts + 1))) / store.counts


def bernstein(variances: Array, room: Array, kappa: Array) -> Array:
    """Step 3: how far a true mean can be above the sample mean, which is `room` below the top."""
    return jnp.sqrt(2 * variances * kappa) + room * kappa


def origin_of(mdp: MDP) -> Array:
    """[1 + K]: what is taken off the reward and the costs, so that an offset costs no digits."""
    nearest = jnp.clip(0, *declared_ranges(mdp).T)
    return 0 * nearest if mdp.objective.episodic else nearest


def final_values(mdp: MDP, weights: Array) -> Array:
    """[S]: what ``weights @ (reward, costs)`` is worth in each state at the horizon."""
    return jnp.zeros(mdp.states) if mdp.final_reward is None else weights[0] * mdp.final_reward


def ceiling(mdp: MDP, reward: Array, weights: Array, max_steps: Any) -> Array:
    """The most value that `reward` at every step can give, with the final values of `weights`."""
    if mdp.objective.episodic:
        # A terminal reward is paid on one more step.
        return worth(mdp, jnp.maximum(reward, 0) * (max_steps + (mdp.endings is not None)))
    if mdp.final_reward is None:
        return worth(mdp, reward)
    stages = mdp.objective.stages or 1
    last = mdp.discount**stages * final_values(mdp, weights).max()
    return add_up(worth(mdp, reward), last + (2 + stages) * precision() * jnp.abs(last))


class Backups(Record):
    """The optimistic backups of the reward ``known + weights @ (earned - origin)``."""

    mdp: MDP
    store: Store
    surprise: Array
    weights: Array  # [1 + K]
    known: Array  # [N], or 0
    optimise: Array  # whether to bound the best value, or else that of `policy`
    policy: Array  # [N], by stage and pair under a horizon

    def upper(self, values: Array, max_steps: Any = None) -> Optimism:
        """The bound on the value from the start, iterating from an earlier bound's `values` [S]."""
        mdp, top = self.mdp, self._top + jnp.max(self.known)
        top += mdp.constraints * precision() * self._largest
        most = ceiling(mdp, top, self.weights, max_steps)
        if mdp.objective.stages:
            found = self._by_stages()
        elif mdp.objective.episodic:
            found = self._from_above(jnp.where(mdp.terminal, 0, jnp.minimum(values, most)))
        else:
            found = self._by_residuals(values)
        return found.replace(bound=jnp.minimum(found.bound, most))

    @property
    def _top(self) -> Array:
        return highest(self.mdp, self.weights, origin_of(self.mdp))

    @property
    def _largest(self) -> Array:
        """Terms of a Lagrangian may cancel, and then their own size sets the rounding."""
        sizes = jnp.abs(declared_ranges(self.mdp) - origin_of(self.mdp)[:, None]).max(axis=1)
        return (jnp.abs(self.weights) * sizes).sum() + jnp.abs(self.known).max()

    def _sweep(self, values: Array, policy: Array) -> tuple[Array, Array, Array, Array, Array]:
        """``Tv - v`` and a bound on its rounding, both [S]; the pairs used, means and widths."""
        mdp, store, gamma = self.mdp, self.store, self.mdp.discount
        ended, each = mdp.terminal[mdp.state], kappa(store, self.surprise)
        means, variances = store.moments(self.weights, gamma * values, origin_of(mdp))
        means = jnp.where(ended, gamma * values[mdp.state], means)
        room = jnp.maximum(self._top + gamma * values.max() - means, 0)
        widths = bernstein(variances, room, each)
        summed = sum_rounding(jnp.minimum(store.counts, mdp.states))
        widths += summed * (widths + jnp.sqrt(variances))
        widths = jnp.minimum(widths + store_rounding(mdp, store, self.weights), room)
        widths = jnp.where(ended, 0, jnp.where(store.visits > 0, widths, room))
        means += self.known
        chosen = jnp.where(self.optimise, first_best(mdp, means + widths), policy)
        advantages = means + widths - values[mdp.state]
        mixing = mdp.actions * precision() * state_sum(mdp, chosen * jnp.abs(advantages))
        rounding = mixing + backup_rounding(self._largest + jnp.abs(values).max())
        return state_sum(mdp, chosen * advantages), rounding, chosen, means, widths

    def _iterate(self, sweep: Any, values: Array) -> Optimism:
        """Repeat `sweep`, which also says whether it is still moving."""
        zeros, most = jnp.zeros(self.mdp.pairs), _EFFORT.most_sweeps(self.store)
        start: Any = Optimism(values, zeros, zeros, jnp.array(jnp.inf, float)), jnp.array(True), 0
        return lax.while_loop(
            lambda carry: carry[1] & (carry[2] < most),
            lambda carry: (*sweep(carry[0]), carry[2] + 1),
            start,
        )[0]

    def _by_residuals(self, values: Array) -> Optimism:
        """Step 2, with a discount or under average reward: any v gives a bound."""
        mdp = self.mdp

        def sweep(last: Optimism) -> tuple[Optimism, Array]:
            residual, rounding, chosen, means, widths = self._sweep(last.values, self.policy)
            level = mean_up(mdp.start, last.values)
            bound = worth(mdp, (residual + rounding).max())
            bound = add_up(bound, level - mdp.objective.anchor(level))
            unsure = chosen @ (widths + jnp.maximum(self.known, 0)) / mdp.states
            moving = jnp.ptp(residual) > _EFFORT.tolerance * unsure + rounding.min()
            values = last.values + _DAMPING * residual
            found = Optimism(values - values.min(), means, widths, jnp.minimum(bound, last.bound))
            return found, moving

        return self._iterate(sweep, values)

    def _from_above(self, values: Array) -> Optimism:
        """Step 4, under total reward: `values` are above the true ones, and stay so."""

        def sweep(last: Optimism) -> tuple[Optimism, Array]:
            residual, rounding, chosen, means, widths = self._sweep(last.values, self.policy)
            change = jnp.minimum(residual + rounding, 0)
            values, unsure = last.values + change, chosen @ widths / self.mdp.states
            found = Optimism(values, means, widths, mean_up(self.mdp.start, values))
            return found, -change.min() > _EFFORT.tolerance * unsure

        return self._iterate(sweep, values)

    def _by_stages(self) -> Optimism:
        """Step 4, under a horizon: backward induction."""

        def stage(ahead: Any, policy: Any) -> tuple[Any, Any]:
            residual, rounding, _, means, widths = self._sweep(ahead, policy)
            return ahead + residual + rounding, (means, widths)

        last, stages = final_values(self.mdp, self.weights), self.policy.reshape(-1, self.mdp.pairs)
        values, (means, widths) = lax.scan(stage, last, stages, reverse=True)
        return Optimism(values, means.ravel(), widths.ravel(), mean_up(self.mdp.start, values))
