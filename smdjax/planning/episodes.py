"""Planning until an episode ends, where values alone do not tell which policy is best.

A cycle that pays nothing ties with every way out of it, so a policy that is greedy for the optimal
values may never collect them. Searches of the graph of transitions decide such ties.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from smdjax.planning.equations import LongRunEquations, Ranking, Solved
from smdjax.planning.iteration import repeat
from smdjax.planning.operator import Operator
from smdjax.planning.pairs import first_best, state_any, state_max, to_pairs
from smdjax.planning.stopping import EPOCH, SMALL_STATES, Concluded, Planner, Ranked, Swept
from smdjax.planning.systems import Factors, tolerance

if TYPE_CHECKING:
    from smdjax.problems import MDP


class EpisodeEquations(LongRunEquations):
    """A policy's total reward is infinite where it has a gain, and is otherwise its bias."""

    def occupancy(self) -> Array:
        visits = jnp.where(self.recurrent, 0, self._visits(self.start))
        return to_pairs(self.mdp, visits) * self.policy

    def rankings(self, reward: Array, found: Solved) -> list[Ranking]:
        # Resting on a cycle that pays nothing ties with going on at a cost. The next term of the
        # value's series in the discount tells them apart (Veinott).
        delay = jnp.where(found.bias.sum.min() < 0, -found.bias.sum, 0)
        last = self.ranking(to_pairs(self.mdp, delay), self.solve(delay))
        return [*super().rankings(reward, found), last]

    def can_soften(self, found: Solved) -> Array:
        return super().can_soften(found) & (found.gain == 0).all()

    def _values(self, gain: Array, bias: Array) -> Array:
        return jnp.where(jnp.abs(gain) > 0, jnp.copysign(jnp.inf, gain), bias + 0 * gain)

    def _agrees(self, earnings: Array, occupancy: Array, totals: Array, allowed: float) -> Array:
        return jnp.array(True)  # The occupancy leaves out what is earned in closed classes.

    def _is_paying(self, reward: Array) -> Array:
        return jnp.abs(self._class_mean(reward)) > tolerance() * self._class_mean(jnp.abs(reward))

    def _opening_matters(self) -> Array:
        # A state that no action leaves is an end, and stays one.
        leaves = (self.moves.source != self.moves.target).astype(float)
        return state_max(self.mdp, self.operator.mean(lambda _: leaves))[self.moves.source] > 0


class EpisodePlanner(Planner):
    """Plans for the total reward until the end."""

    def occupancy(self, policy: Array, factors: Factors | None = None) -> Array:
        """[N]: the expected visits before the end. That needs a chain of its own, which ends."""
        mdp = self.mdp
        stopping = jnp.where(_ended(mdp, self.operator, policy), 1, self.stopping)
        if mdp.states <= SMALL_STATES or self._can_rescue:
            mass = self._factors(policy, stopping).visits(mdp.start)
        else:
            mass = self._swept_mass(policy, stopping, mdp.start)
        return to_pairs(mdp, mass) * policy

    def _first_values(self, guess: Array) -> Array:
        return jnp.zeros(self.mdp.states)  # A cycle that pays nothing would keep a wrong guess.

    def _first_policy(self, rewards: Array, ranked: Ranked) -> Array:
        # A cycle that pays nothing ties with leaving it at any cost, so iteration begins inside.
        idle = _staying(self.mdp, self.operator, rewards == 0)
        return _heading(self.mdp, self.operator, jnp.ones_like(idle), idle)[0]

    def _drift(self, rewards: Array, policy: Array, ranked: Ranked) -> tuple[Array, Array]:
        """Total values stop growing once they are right, so the residual itself is the error."""
        mdp, residual = self.mdp, state_max(self.mdp, ranked.advantages.value)
        more = jnp.where(rewards == 0, to_pairs(mdp, jnp.abs(ranked.values.high)) / EPOCH, 0)
        return jnp.where(policy > 0, to_pairs(mdp, residual), 0), more

    def _concluded(self, rewards: Array, first: Array, swept: Swept) -> Concluded:
        mdp, (values, advantages) = self.mdp, swept.ranked
        best = to_pairs(mdp, state_max(mdp, advantages.value))
        tied = advantages.value + self._enough * swept.scale >= best
        idle = _staying(mdp, self.operator, (rewards == 0) & to_pairs(mdp, values.high <= 0))
        policy, can_end = _heading(mdp, self.operator, tied, idle)
        converged = (swept.error <= self._enough) & can_end.all()
        if self._can_rescue:  # Policy iteration too must begin inside the cycles.
            policy = jnp.where(converged, policy, first)
        return Concluded(policy, jnp.zeros(mdp.states), converged)


def never_ends(mdp: MDP, operator: Operator, policy: Array, occupancy: Array) -> Array:
    """Whether `policy` [N] can reach states from which it goes on earning for ever."""
    endless = _closed(mdp, operator, policy, ~to_pairs(mdp, _ended(mdp, operator, policy)))
    return (to_pairs(mdp, endless) & (occupancy > 0)).any()


def _staying(mdp: MDP, operator: Operator, allowed: Array) -> Array:
    """[N], bool: the `allowed` pairs after which allowed pairs can be taken for ever."""

    def shrink(pairs: Array) -> tuple[Array, Array]:
        kept = pairs & (operator.expected((~state_any(mdp, pairs)).astype(float)) == 0)
        return kept, (kept != pairs).any()

    return repeat(shrink, allowed).last


def _closed(mdp: MDP, operator: Operator, policy: Array, allowed: Array) -> Array:
    """[S], bool: the states from which `policy` [N] takes only `allowed` pairs [N], for ever."""
    return ~_heading(mdp, operator, policy > 0, (policy > 0) & ~allowed)[1]


def _ended(mdp: MDP, operator: Operator, policy: Array) -> Array:
    """[S], bool: the states from which `policy` [N] earns and costs nothing more."""
    return _closed(mdp, operator, policy, (operator.earnings() == 0).all(axis=0))


def _heading(mdp: MDP, operator: Operator, allowed: Array, targets: Array) -> tuple[Array, Array]:
    """A policy [N] that leads by `allowed` pairs to the `targets` [N], and where it can [S]."""

    def grow(pairs: Array) -> tuple[Array, Array]:
        reached = state_any(mdp, pairs)
        added = allowed & (operator.expected(reached.astype(float)) > 0) & ~to_pairs(mdp, reached)
        return pairs | added, added.any()

    pairs = repeat(grow, targets).last
    return first_best(mdp, 2 * pairs.astype(float) + allowed.astype(float)), state_any(mdp, pairs)
