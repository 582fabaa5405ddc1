"""Upper bounds on a value, from backups that are themselves upper bounds. All round outwards.

These are steps 2 and 4 of ``docs/certificates.md``. If T takes such backups, then for any v the
true value is at most ``q'v + max(Tv - v) / (1 - gamma)``, and the true gain at most
``max(Tv - v)``. Iterating v only makes the bound tighter.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision
from smdjax.planning.iteration import Effort, repeat
from smdjax.planning.operator import Operator

if TYPE_CHECKING:
    from smdjax.problems import MDP

# The rounding of a sum of n terms, in units of `precision`, against sqrt(n) times their spread.
SUM_ROUNDING = 8
# The iteration stops once more sweeps would tighten the bound by about this share.
_EFFORT = Effort(2e-3, 5_000)
# An optimistic backup is not quite monotone in v, so whole steps could oscillate.
_DAMPING = 0.8


class Backup(NamedTuple):
    """One optimistic backup of every state."""

    residual: Array  # [S]: Tv - v
    rounding: Array  # [S]: a bound on the error in that
    chosen: Array  # [N]: the pairs that it used
    means: Array  # [N]: each pair's sample mean
    widths: Array  # [N]: how far above that its true mean can be


class Optimistic(Protocol):
    """The optimistic backups of one reward, which `certificates.bounds.Backups` implements.

    Attributes:
        store: the samples that the backups are taken on.
        known: [N], or 0; a part of the reward that is exact, and so is not sampled.
        policy: [N], by stage and pair under a horizon; the policy whose value may be bounded.
    """

    @property
    def mdp(self) -> MDP: ...
    @property
    def store(self) -> Operator: ...
    @property
    def known(self) -> Array: ...
    @property
    def policy(self) -> Array: ...
    def backup(self, values: Array, policy: Array) -> Backup: ...


class Optimism(NamedTuple):
    """The last sweep of an upper bound. Under a horizon, N stands for stages times pairs."""

    values: Array  # [S]
    means: Array  # [N]
    widths: Array  # [N]
    bound: Array


def by_residuals(backups: Optimistic, values: Array) -> Optimism:
    """With a discount or under average reward, where any `values` [S] give a bound."""
    mdp = backups.mdp

    def sweep(last: Optimism) -> tuple[Optimism, Array]:
        residual, rounding, chosen, means, widths = backups.backup(last.values, backups.policy)
        level = mean_up(mdp.start, last.values)
        bound = value_up(mdp, (residual + rounding).max())
        bound = add_up(bound, level - mdp.objective.anchor(level))
        unsure = chosen @ (widths + jnp.maximum(backups.known, 0)) / mdp.states
        moving = jnp.ptp(residual) > _EFFORT.tolerance * unsure + rounding.min()
        values = last.values + _DAMPING * residual
        found = Optimism(values - values.min(), means, widths, jnp.minimum(bound, last.bound))
        return found, moving

    return _iterate(backups, sweep, values)


def from_above(backups: Optimistic, values: Array) -> Optimism:
    """Under total reward, where `values` [S] must be above the true ones, and stay so."""
    mdp = backups.mdp

    def sweep(last: Optimism) -> tuple[Optimism, Array]:
        residual, rounding, chosen, means, widths = backups.backup(last.values, backups.policy)
        change = jnp.minimum(residual + rounding, 0)
        values, unsure = last.values + change, chosen @ widths / mdp.states
        found = Optimism(values, means, widths, mean_up(mdp.start, values))
        return found, -change.min() > _EFFORT.tolerance * unsure

    return _iterate(backups, sweep, values)


def by_stages(backups: Optimistic, final: Array) -> Optimism:
    """Under a horizon, by backward induction from the values `final` [S]."""
    mdp = backups.mdp

    def stage(ahead: Array, policy: Array) -> tuple[Array, Backup]:
        backup = backups.backup(ahead, policy)
        return ahead + backup.residual + backup.rounding, backup

    stages = backups.policy.reshape(-1, mdp.pairs)
    values, every = lax.scan(stage, final, stages, reverse=True)
    return Optimism(values, every.means.ravel(), every.widths.ravel(), mean_up(mdp.start, values))


def _iterate(
    backups: Optimistic, sweep: Callable[[Optimism], tuple[Optimism, Array]], values: Array
) -> Optimism:
    zeros = jnp.zeros(backups.mdp.pairs)
    start = Optimism(values, zeros, zeros, jnp.array(jnp.inf, float))
    return repeat(sweep, start, _EFFORT.most_sweeps(backups.store)).last


def add_up(first: Array, second: Array) -> Array:
    """The sum, rounded up."""
    total = first + second
    return total + 2 * precision() * jnp.abs(total)


def mean_up(shares: Array, values: Array) -> Array:
    """The mean of `values` under the distribution `shares`, rounded up."""
    error = SUM_ROUNDING * precision() * len(shares) ** 0.5
    return (shares * values).sum() + error * (shares * jnp.abs(values)).sum()


def value_up(mdp: MDP, reward: Array) -> Array:
    """The value of `reward` at every step, rounded up. The discount itself has been rounded too."""
    scale = mdp.objective.scale
    return reward * scale + precision() * (3 + scale / 2) * jnp.abs(reward * scale)
