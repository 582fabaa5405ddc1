"""Planning with a chance of stopping at each step, which may be tiny.

These are the numerics of the solvers that plan on their samples. Every objective without stages is
planned as a discounted one, which needs no search for closed classes and can start from a guess.
Small models use policy iteration, whose time does not depend on the horizon. Large ones use value
iteration, which stays sparse.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision
from smdjax.planning.iteration import NOISE, Effort, damping, iterate_policies, repeat, sweep_mass
from smdjax.planning.operator import Advantages, Operator, Split, advantages, difference
from smdjax.planning.pairs import first_best, smallest, state_any, state_max, state_sum, to_pairs
from smdjax.planning.systems import Factors, factorise

if TYPE_CHECKING:
    from smdjax.problems import MDP

# Up to this many states, an elimination costs about as much as a few dozen sweeps.
SMALL_STATES = 128
# Up to this many, it is still worth a second to finish what value iteration could not.
RESCUED_STATES = 1024
# Sweeps between tests for convergence, each of which costs about four.
EPOCH = 16
# Value iteration that ran out of sweeps has still found a policy if it has come this close.
_NEAR_ENOUGH = 1e-3
# A policy's values are solved for this many times, each time from the last one's residual.
_REFINEMENTS = 3
# A step passes news at least one state on. Past this many more, only rounding keeps it going.
_SPARE_STEPS = 30


class Plan(NamedTuple):
    """An optimum on an operator. Under a horizon, N stands for stages times pairs."""

    policy: Array  # [N]
    values: Array  # [S], as a user is shown them
    relative: Array  # [S], the values less a constant, which makes their differences sharper
    action_values: Array  # [N], r + gamma P relative, less a constant
    occupancy: Array  # [N]
    converged: Array


class Ranked(NamedTuple):
    """Values, and the advantages that they give."""

    values: Split
    advantages: Advantages


class Swept(NamedTuple):
    """Where value iteration stands."""

    policy: Array  # [N]
    ranked: Ranked
    scale: Array  # [N]: the size against which each pair's error is measured
    error: Array


class Concluded(NamedTuple):
    """What value iteration found."""

    policy: Array  # [N]
    gains: Array  # [S]: what the values still lack, as a reward at every step
    converged: Array


class Planner:
    """Plans on `operator`, for a process that goes on until it stops by chance."""

    def __init__(self, mdp: MDP, operator: Operator, effort: Effort) -> None:
        self.mdp, self.operator, self.effort = mdp, operator, effort
        self.stopping = mdp.objective.stopping

    def plan(self, rewards: Array, guess: Array) -> Plan:
        """The optimum for `rewards` [N], starting from the values `guess` [S]."""
        mdp, objective = self.mdp, self.mdp.objective
        gain, zeros = objective.shift(smallest(rewards)), jnp.zeros(mdp.states)
        rewards = rewards - gain
        ranked = self._ranked(rewards, Split(self._first_values(guess), zeros))
        policy, gains, converged = self._first_policy(rewards, ranked), zeros, jnp.array(False)
        if mdp.states > SMALL_STATES:
            swept = self._iterate_values(rewards, policy, ranked)
            policy, gains, converged = self._concluded(rewards, policy, swept)
            ranked = swept.ranked
        factors = None
        if mdp.states <= SMALL_STATES or self._can_rescue:
            policy, ranked, factors = self._iterate_policies(rewards, policy, ranked, ~converged)
            converged, gains = jnp.array(True), jnp.where(converged, gains, 0)
        high, low = ranked.values
        values = high - objective.anchor(high.max()) + low
        relative = high - jnp.median(high) + low
        return Plan(
            policy=policy,
            values=values - objective.anchor(mdp.start @ values) + objective.offset(gain + gains),
            relative=relative,
            action_values=ranked.advantages.value + to_pairs(mdp, relative),
            occupancy=self.occupancy(policy, factors if mdp.states <= SMALL_STATES else None),
            converged=converged,
        )

    def occupancy(self, policy: Array, factors: Factors | None = None) -> Array:
        """[N]: mu for `policy` [N]. `factors` are that policy's own, if they are at hand."""
        mdp, stopping = self.mdp, jnp.full(self.mdp.states, self.stopping)
        if mdp.states <= SMALL_STATES:
            mass = (factors or self._factors(policy, stopping)).visits(mdp.start)
        else:
            mass = self._swept_mass(policy, stopping, self.stopping * mdp.start)
        return to_pairs(mdp, mass / mass.sum()) * policy

    @property
    def _can_rescue(self) -> bool:
        """Whether policy iteration may finish what value iteration could not."""
        return self.effort.final and self.mdp.states <= RESCUED_STATES

    @property
    def _enough(self) -> float:
        """The error at which value iteration has converged."""
        return self.effort.tolerance + NOISE * EPOCH * precision()

    def _first_values(self, guess: Array) -> Array:
        """[S]: the values from which iteration starts."""
        return guess

    def _first_policy(self, rewards: Array, ranked: Ranked) -> Array:
        """[N]: the policy from which iteration starts."""
        return _best(self.mdp, ranked.advantages)

    def _drift(self, rewards: Array, policy: Array, ranked: Ranked) -> tuple[Array, Array]:
        """How far value iteration is from converging, as seen at each pair.

        Returns each pair's error [N], and an extra term for the scale that the error is divided by.

        The residual, each state's best advantage, is what v will go on gaining at each step. The
        policy is final once that no longer changes along its moves, and no rival can catch up.
        """
        mdp, residual = self.mdp, state_max(self.mdp, ranked.advantages.value)
        drift = self.operator.mean(lambda entries: difference(mdp, entries, residual))
        gap = to_pairs(mdp, residual) - ranked.advantages.value
        return jnp.where((policy > 0) | (drift > self.stopping * gap), drift, 0), jnp.zeros(())

    def _concluded(self, rewards: Array, first: Array, swept: Swept) -> Concluded:
        """The result of value iteration, which began with the policy `first` [N]."""
        enough = self._enough if self.mdp.states <= RESCUED_STATES else _NEAR_ENOUGH
        residual = state_max(self.mdp, swept.ranked.advantages.value)
        return Concluded(swept.policy, residual, swept.error <= enough)

    def _ranked(self, rewards: Array, values: Split) -> Ranked:
        going = 1 - self.stopping
        return Ranked(
            values, advantages(self.mdp, self.operator, rewards, values, going, self.stopping)
        )

    def _factors(self, policy: Array, stopping: Array) -> Factors:
        moves = (1 - stopping)[:, None] * self.operator.matrix(self.mdp, policy)
        return factorise(moves, stopping)

    def _swept_mass(self, policy: Array, stopping: Array, inflow: Array) -> Array:
        mdp, onwards = self.mdp, policy * to_pairs(self.mdp, 1 - stopping)
        return sweep_mass(mdp, self.operator, onwards, inflow, mdp.start, self.effort)

    def _iterate_policies(
        self, rewards: Array, policy: Array, ranked: Ranked, needed: Array
    ) -> tuple[Array, Ranked, Factors]:
        """The best policy [N], with its values and its factors; or if not `needed`, those given."""
        mdp, zeros = self.mdp, jnp.zeros(self.mdp.states)

        def improve(policy: Array) -> tuple[Array, tuple[Ranked, Factors]]:
            factors = self._factors(policy, jnp.full(mdp.states, self.stopping))

            def refine(_: Array, last: Ranked) -> Ranked:
                residual = state_sum(mdp, policy * last.advantages.value)
                return self._ranked(rewards, last.values.plus(factors.values(residual)))

            start = Ranked(Split(zeros, zeros), Advantages(rewards, rewards))
            found = lax.fori_loop(0, _REFINEMENTS, refine, start)
            return _improved(mdp, policy, found.advantages), (found, factors)

        blank = ranked, Factors(jnp.zeros((mdp.states, mdp.states)))
        found = iterate_policies(improve, policy, blank, mdp.states + _SPARE_STEPS, needed)
        return found.policy, *found.evaluation

    def _iterate_values(self, rewards: Array, policy: Array, ranked: Ranked) -> Swept:
        mdp, operator = self.mdp, self.operator

        def epoch(last: Swept) -> tuple[Swept, Array]:
            before = last.ranked.advantages.value
            gain = mdp.objective.shift(smallest(state_max(mdp, before)))

            def sweep(_: Array, change: Array) -> Array:
                backup = before - gain + (1 - self.stopping) * operator.expected(change)
                return change + damping(mdp) * (state_max(mdp, backup) - change)

            change = lax.fori_loop(0, EPOCH, sweep, jnp.zeros(mdp.states))
            ranked = self._ranked(rewards, last.ranked.values.plus(change))
            policy, sizes = _improved(mdp, last.policy, ranked.advantages), ranked.advantages.size
            own = state_sum(mdp, policy * sizes)
            drift, more = self._drift(rewards, policy, ranked)
            scale = sizes + to_pairs(mdp, own) + operator.expected(own) + more
            error = jnp.where(drift != 0, jnp.abs(drift) / scale, 0).max()
            return Swept(policy, ranked, scale, error), error > self._enough

        start = Swept(policy, ranked, ranked.advantages.size, jnp.array(jnp.inf, float))
        return repeat(epoch, start, -(-self.effort.most_sweeps(operator) // EPOCH)).last


def _best(mdp: MDP, advantages: Advantages) -> Array:
    """[N]: 1 at each state's first pair that rounding cannot tell from the best."""
    noise = NOISE * precision() * advantages.size
    tied = advantages.value + noise >= to_pairs(mdp, state_max(mdp, advantages.value - noise))
    return first_best(mdp, tied.astype(float))


def _improved(mdp: MDP, policy: Array, advantages: Advantages) -> Array:
    """`policy`, changed only where another action is better by more than rounding."""
    # The action in use needs no margin. Its own may be huge, as when it gambles between two gains.
    own = to_pairs(mdp, state_sum(mdp, policy * advantages.value))
    better = advantages.value - NOISE * precision() * advantages.size > own
    best = _best(mdp, advantages._replace(value=jnp.where(better, advantages.value, -jnp.inf)))
    return jnp.where(to_pairs(mdp, state_any(mdp, better)), best, policy)
