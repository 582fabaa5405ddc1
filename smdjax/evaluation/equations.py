"""A policy's value as a JAX function of the table, which derivatives and the device both use."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision
from smdjax._core.transforms import jump, precise
from smdjax._core.workarounds.sharding import device_local
from smdjax.planning.systems import DENSE_STATES, Moves, closed_classes, inverses, tolerance
from smdjax.problems.mdp import MDP
from smdjax.problems.policies import by_action, state_max, state_sum

# Enough for float32 rows, and for probabilities that were saved with a few decimals.
SUM_TOLERANCE = 1e-3
# A probability this far below zero, or on an unavailable action, is a solver's rounding.
ROUNDING = 1e-7
# Policies are evaluated together until their chains hold about this many numbers.
_BATCH_ENTRIES = 2**24

Fields = dict[str, Array]


class Mode(NamedTuple):
    """What a compiled program depends on, besides shapes."""

    on_device: bool
    discounted: bool  # known to be so before the run, which spares the search for closed classes


def mode_of(mdp: MDP, on_device: bool) -> Mode:
    """The mode for an MDP, whose discount may still be concrete."""
    if on_device:
        mdp.objective.require_built_in("on_device=True")
    return Mode(on_device, mdp.objective.kind == "discounted")


def smallest(numbers: Array) -> Array:
    """The number nearest to 0. Taking it off removes a shared offset, and no number doubles."""
    return numbers.ravel()[jnp.abs(numbers).argmin()]


class Entries:
    """One MDP's table with its rows normalised, and `earned` [1 + K, N]: its reward and costs."""

    def __init__(self, mdp: MDP, mode: Mode) -> None:
        table = mdp.table
        self.mdp, self.mode, self.pair, self.target = mdp, mode, table.pair, table.successor
        self.source, self.start = mdp.state[self.pair], mdp.start / mdp.start.sum()
        self.chance = table.probability / self.by_pair(table.probability)[self.pair]
        columns = [table.reward, *(table.costs[:, k] for k in mdp.constraint_set.columns)]
        self.earned = jnp.stack([self._expected(column) for column in columns])
        self.valid = (mdp.discount >= 0) & (mdp.discount <= 1) & (table.probability >= 0).all()
        self.valid &= jnp.isfinite(self.earned).all()

    def by_pair(self, by_entry: Array) -> Array:
        """[N]: the sum over each pair's entries."""
        return jax.ops.segment_sum(by_entry, self.pair, self.mdp.pairs, indices_are_sorted=True)

    def mean(self, by_entry: Array) -> Array:
        """[N]: the mean over each pair's entries."""
        return self.by_pair(self.chance * by_entry)

    def rise(self, by_state: Array) -> Array:
        """[entries]: ``v(s') - v(s)``."""
        return by_state[self.target] - by_state[self.source]

    def _expected(self, column: Array) -> Array:
        mean = self.mean(column)
        if not self.mdp.objective.episodic:
            return mean
        # Until an end, a fair bet that rounding has made unfair would add up without bound.
        fair = jnp.abs(mean) <= 2 * precision() * self.mean(jnp.abs(column))
        return mean - lax.stop_gradient(jnp.where(fair, mean, 0))


class Earned(NamedTuple):
    """[S] each: ``gain + bias = r + gamma P bias``, where the bias is ``first + correction``."""

    gain: Array
    first: Array
    correction: Array


class Stationary:
    """The chain of the policy `weights` [N], under any objective that has no stages.

    Without a discount it is cut at one state of each closed class, its root, so that it ends.
    """

    def __init__(self, entries: Entries, weights: Array) -> None:
        mdp, mode = entries.mdp, entries.mode
        self.entries, self.weights = entries, weights
        source, target, states = entries.source, entries.target, mdp.states
        chance = jnp.where(source == target, 0, weights[entries.pair] * entries.chance)
        self.moves = Moves(
            source, target, mdp.discount * chance, jnp.full(states, 1 - mdp.discount)
        )
        self.endless = jnp.logical_not(mdp.objective.is_among(("discounted",)))
        self.roots = self.recurrent = jnp.zeros(states, bool)
        if not mode.discounted:
            lasting = self.moves.replace(chance=jnp.where(self.endless, chance, 0))
            self.root, recurrent = closed_classes(lasting, mode.on_device)
            self.roots = self.endless & (self.root == jnp.arange(states, dtype=jnp.int32))
            self.recurrent = self.endless & recurrent
        onwards = jnp.where(self.roots[source], 0, self.moves.chance)
        cut = self.moves.replace(chance=onwards, leave=jnp.where(self.roots, 1, self.moves.leave))
        self._total, self._visits = inverses(cut, mode.on_device)
        if not mode.discounted:
            leaving = jax.ops.segment_sum(self.moves.chance - onwards, target, states)
            visits = jnp.where(self.roots, 1, self._visits(leaving))
            self._shares = visits / jnp.where(self.endless, self._class_sum(visits), 1)

    def earn(self, reward: Array, refined: bool = True) -> Earned:
        """What is earned of a `reward` [S]. If `refined`, the residual is solved for in turn."""
        zeros, paying = jnp.zeros_like(reward), jnp.array(True)
        if self.entries.mdp.objective.episodic:
            size = self._class_mean(jnp.abs(reward))
            paying = jnp.abs(self._class_mean(reward)) > tolerance() * size

        def solve(found: Earned, _: None) -> tuple[Earned, None]:
            known = found.first + found.correction
            left = reward - found.gain - self.moves.times(known)
            if self.entries.mode.discounted:
                return Earned(zeros, known, self._total(left)), None
            gain = self._absorbed(jnp.where(paying, self._class_mean(left), 0))
            bias = self._total(jnp.where(self.roots, 0, left - gain))
            bias -= self._absorbed(self._class_mean(bias))
            return Earned(found.gain + gain, known, bias), None

        start = Earned(zeros, zeros, zeros)
        if refined:
            return lax.scan(solve, start, length=2)[0]
        gain, _, bias = solve(start, None)[0]
        return Earned(gain, bias, zeros)

    def occupancy(self) -> Array:
        """[N]: as `Evaluation.occupancy`."""
        mdp, visits = self.entries.mdp, self._visits(self.entries.start)
        if mdp.objective.episodic:
            return jnp.where(self.recurrent, 0, visits)[mdp.state] * self.weights
        if not self.entries.mode.discounted:
            absorbed = self._class_sum(jnp.where(self.roots, visits, 0))
            visits = jnp.where(self.endless, self._shares * absorbed, visits)
        return (visits / visits.sum())[mdp.state] * self.weights

    def jumps(self) -> Array:
        """Zero, with a derivative of NaN where a value jumps: as a closed class is opened."""
        entries, mdp = self.entries, self.entries.mdp
        if entries.mode.discounted:
            return jnp.zeros(())
        source, target, possible = entries.source, entries.target, entries.chance > 0
        inside = self.recurrent[target] & (self.root[target] == self.root[source])
        opens = self.recurrent[source] & ~inside
        if mdp.objective.episodic:  # A state that no action leaves is an end, and stays one.
            opens &= state_max(mdp, entries.mean((source != target).astype(float)))[source] > 0
        else:
            opens &= jnp.count_nonzero(self.roots) > 1
        return (
            jump(self.endless, mdp.discount)
            + jump(opens & (self.weights[entries.pair] > 0), mdp.table.probability)
            + jump(entries.by_pair((opens & possible).astype(float)) > 0, self.weights)
        )

    def _class_sum(self, by_state: Array) -> Array:
        return jax.ops.segment_sum(by_state, self.root, len(by_state))[self.root]

    def _class_mean(self, by_state: Array) -> Array:
        return self._class_sum(self._shares * by_state)

    def _absorbed(self, by_class: Array) -> Array:
        """From each state, the mean in the class where the chain ends up; exact if there is one."""
        level = smallest(by_class)
        return level + self._total(jnp.where(self.roots, by_class - level, 0))


def _stationary(entries: Entries, weights: Array, earned: Array) -> Fields:
    mdp, chain = entries.mdp, Stationary(entries, weights)
    rewards = jax.vmap(lambda column: state_sum(mdp, weights * column))(earned)
    found = jax.vmap(lambda reward: chain.earn(reward, entries.mode.on_device))(rewards)
    gain, bias, occupancy = found.gain, found.first + found.correction, chain.occupancy()

    def shown(gain: Array, bias: Array) -> Array:
        if mdp.objective.episodic:
            return jnp.where(jnp.abs(gain) > 0, jnp.copysign(jnp.inf, gain), bias + 0 * gain)
        return jnp.where(chain.endless, gain, bias)

    totals = shown(gain @ entries.start, bias @ entries.start)
    # Small residuals can hide a large error in a chain that nearly falls apart. Then the
    # correction is large, or the occupancy does not earn the value.
    allowed = tolerance() ** 0.5
    largest = jnp.abs(bias).max(axis=1) + jnp.abs(rewards).max(axis=1)
    sound = jnp.abs(found.correction).max(axis=1) <= allowed * largest
    if not mdp.objective.episodic:
        missed = jnp.abs(earned @ occupancy - totals * mdp.objective.per_step)
        sound &= missed <= allowed * (jnp.abs(earned) @ occupancy)
    fields = {"totals": totals, "values": shown(gain, bias)[0], "bias": bias[0]}
    zero = chain.jumps()
    fields = {name: x + zero for name, x in (fields | {"occupancy": occupancy}).items()}
    return fields | {"converged": sound.all() & jnp.isfinite(occupancy).all()}


def _staged(entries: Entries, weights: Array, earned: Array, bonus: Array) -> Fields:
    mdp = entries.mdp

    def from_first(reward: Array, final: Array, bonus: Array) -> Array:
        def back(carry: Any, stage: Any) -> Any:
            level, values = carry
            scores = mdp.objective.backup(reward + stage[1], entries.mean(values[entries.target]))
            values = state_sum(mdp, stage[0] * scores)
            shared = lax.stop_gradient(smallest(values))
            return (mdp.discount * level + shared, values - shared), None

        level, values = lax.scan(back, (jnp.zeros(()), final), (weights, bonus), reverse=True)[0]
        return level + values

    def onwards(present: Array, stage: Array) -> tuple[Array, Array]:
        taken = present[mdp.state] * stage
        flow = mdp.discount * taken[entries.pair] * entries.chance
        return jax.ops.segment_sum(flow, entries.target, mdp.states), taken

    zeros = jnp.zeros(mdp.states)
    values = from_first(earned[0], zeros if mdp.final_reward is None else mdp.final_reward, bonus)
    levels = [from_first(cost, zeros, jnp.zeros_like(bonus)) for cost in earned[1:]]
    totals = jnp.stack([values, *levels]) @ entries.start
    visits = lax.scan(onwards, entries.start, weights)[1].sum(axis=0)
    fields = {"totals": totals, "values": values, "bias": values}
    return fields | {"occupancy": visits / visits.sum(), "converged": jnp.isfinite(totals).all()}


def assessed(entries: Entries, weights: Array, bonus: Array, valid: Array) -> Fields:
    """An `Evaluation`'s fields, for `weights` [N] or [stages, N] that earn a `bonus` besides."""
    mdp = entries.mdp
    if mdp.objective.stages:
        found = _staged(entries, weights, entries.earned, bonus)
    else:
        found = _stationary(entries, weights, entries.earned.at[0].add(bonus))
    converged = valid & entries.valid & found["converged"]
    fields = {
        "value": mdp.sign * found["totals"][0],
        "values": mdp.sign * found["values"],
        "levels": found["totals"][1:],
        "occupancy": by_action(mdp, found["occupancy"]),
        "bias": mdp.sign * found["bias"],
    }
    # The host's solves are exact, so there the checks could only object to rounding.
    kept = jnp.where(converged if entries.mode.on_device else valid & entries.valid, 1.0, jnp.nan)
    return {name: kept * x for name, x in fields.items()} | {"converged": converged}


def over_stack(function: Callable[..., Any], mdp: MDP, *arrays: Any) -> Any:
    """``function(mdp, *arrays)`` for each MDP of a stack, whose axes the arrays begin with."""
    for _ in mdp.stack_shape:
        function = jax.vmap(function)
    return function(mdp, *arrays)


@functools.partial(jax.jit, static_argnames="mode")
@device_local
@precise
def evaluated(mdp: MDP, policy: Array, mode: Mode) -> Fields:
    """An `Evaluation`'s fields, for checked policies with any leading axes."""

    def each(mdp: MDP, policy: Array) -> Fields:
        entries, batch = Entries(mdp, mode), policy.shape[: -len(mdp.policy_shape)]

        def one(policy: Array) -> Fields:
            mass = policy[..., mdp.state, mdp.action].astype(float)
            total = jnp.vectorize(lambda x: state_sum(mdp, x), signature="(n)->(s)")(mass)
            valid = (jnp.abs(total - 1) <= SUM_TOLERANCE).all() & (mass >= -ROUNDING).all()
            mass -= lax.stop_gradient(jnp.minimum(mass, 0))
            return assessed(entries, mass / total[..., mdp.state], jnp.zeros_like(mass), valid)

        if not batch:
            return one(policy)
        flat = policy.reshape(-1, *mdp.policy_shape)
        size = max(len(entries.pair), min(mdp.states, DENSE_STATES) ** 2)
        # `lax.map` cannot batch an empty result, as the levels are without constraints.
        found = {"levels": jnp.zeros((len(flat), 0))} | lax.map(
            lambda policy: {name: x for name, x in one(policy).items() if x.size},
            flat,
            batch_size=min(max(_BATCH_ENTRIES // size, 1), len(flat)),
        )
        return {name: x.reshape(batch + x.shape[1:]) for name, x in found.items()}

    return over_stack(each, mdp, policy)
