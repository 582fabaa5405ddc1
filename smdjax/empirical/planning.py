"""The optimum of the empirical MDP for one reward, as exactly as the precision allows.

Every objective without stages is planned as a discounted one, whose chance of stopping may be
tiny. Actions are ranked by their advantage,

    r - (1 - gamma) v(s) + gamma E[v(s') - v(s)],

whose terms have the size of one pair's own reward and moves, not that of the values. So each
comparison has its own rounding error and its own tolerance. v is kept as a high and a low part.
Small models use policy iteration, whose time does not depend on the horizon. Large ones use value
iteration, which stays sparse.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record, static
from smdjax._core.sums import precision, two_sum
from smdjax.empirical.endings import ended, heading, staying
from smdjax.empirical.stages import backward_induction, by_stage, staged_occupancy
from smdjax.empirical.store import Entries, Store
from smdjax.evaluation.equations import smallest
from smdjax.planning.elimination import Factors, factorise
from smdjax.problems import MDP
from smdjax.problems.policies import first_best, state_max, state_sum
from smdjax.sampling.access import read

# Up to this many states, an elimination costs about as much as a few dozen sweeps.
DENSE_STATES = 128
# Up to this many, it is still worth a second to finish what value iteration could not.
_RESCUED_STATES = 1024
# Sweeps between tests for convergence, each of which costs about four.
_EPOCH = 16
# Rounding errors, in units of `precision`, that a sum of a few terms may have gathered.
_NOISE = 8
# Value iteration that ran out of sweeps has still found a policy if it has come this close.
_NEAR_ENOUGH = 1e-3
# An `Effort`'s sweeps are for a store of this many entries; larger ones get down to 2% of them.
_SMALL_STORE, _LEAST_SHARE = 3e4, 0.02

Parts: TypeAlias = tuple[Array, Array]  # [S] twice; their sum is v


class Effort(Record):
    """When iteration stops: at a relative `tolerance`, or after `sweeps`."""

    tolerance: float
    sweeps: int
    final: bool = static(default=False)  # the result is an answer, not a guide to sampling

    def most_sweeps(self, store: Store) -> Array:
        """A model that never converges gets fewer sweeps if they are long."""
        size = jnp.maximum(store.size, 1).astype(float)
        return (self.sweeps * jnp.clip(_SMALL_STORE / size, _LEAST_SHARE, 1)).astype(jnp.int32)


EXACT = Effort(1e-10, 100_000, final=True)
ROUGH = Effort(1e-4, 2_000)
COARSE = Effort(3e-2, 200)


class EmpiricalOptimum(Record):
    """A solution of the empirical MDP. Under a horizon, N stands for stages times pairs."""

    policy: Array  # [N]
    values: Array  # [S], as a user is shown them
    relative: Array  # [S], the values less a constant, which makes their differences sharper
    action_values: Array  # [N], r + gamma P relative, less a constant
    occupancy: Array  # [N]
    converged: Array


def earnings_of(mdp: MDP, store: Store) -> Array:
    """[1 + K, N]: the mean reward and costs, by stage and pair if there are stages."""
    earnings = store.earnings()
    return by_stage(mdp, store, earnings) if mdp.objective.stages else earnings


def plan(mdp: MDP, store: Store, rewards: Array, guess: Array, effort: Effort) -> EmpiricalOptimum:
    """The optimum for `rewards` [N], starting from the values `guess` [S]."""
    objective = mdp.objective
    gain = jnp.zeros(()) if objective.episodic else smallest(rewards)
    rewards, zeros = rewards - gain, jnp.zeros(mdp.states)
    if objective.stages:
        policy, action_values = backward_induction(mdp, store, rewards)
        first = state_max(mdp, action_values[: mdp.pairs])
        values, mass = first + objective.offset(gain), occupancy(mdp, store, policy, effort)
        return EmpiricalOptimum(policy, values, first, action_values, mass, jnp.array(True))
    parts = (zeros if objective.episodic else guess), zeros
    policy = _first_policy(mdp, store, rewards, parts)
    converged, gains = jnp.array(False), zeros
    if mdp.states > DENSE_STATES:
        found, parts, gains, converged = _iterate_values(mdp, store, rewards, parts, effort)
        rescued = effort.final and objective.episodic and mdp.states <= _RESCUED_STATES
        policy = jnp.where(converged, found, policy) if rescued else found
    if mdp.states <= (_RESCUED_STATES if effort.final else DENSE_STATES):
        policy, parts = _iterate_policies(mdp, store, rewards, policy, parts, ~converged)
        converged, gains = jnp.array(True), jnp.where(converged, gains, 0)
    high, low = parts
    values = high - objective.anchor(high.max()) + low
    relative = high - jnp.median(high) + low
    return EmpiricalOptimum(
        policy=policy,
        values=values - objective.anchor(mdp.start @ values) + objective.offset(gain + gains),
        relative=relative,
        action_values=_advantages(mdp, store, rewards, parts)[0] + relative[mdp.state],
        occupancy=occupancy(mdp, store, policy, effort),
        converged=converged,
    )


def occupancy(mdp: MDP, store: Store, policy: Array, effort: Effort) -> Array:
    """[N]: mu in the empirical MDP, for a policy given by pair."""
    objective = mdp.objective
    if objective.stages:
        return staged_occupancy(mdp, store, policy)
    stopping = jnp.full(mdp.states, objective.stopping)
    if objective.episodic:
        stopping = jnp.where(ended(mdp, store, policy), 1, stopping)
    if mdp.states <= (_RESCUED_STATES if effort.final and objective.episodic else DENSE_STATES):
        mass = _factors(mdp, store, policy, stopping).visits(mdp.start)
    else:
        inflow = objective.visit_weight * mdp.start
        mass = iterate_mass(
            mdp, store, policy * (1 - stopping)[mdp.state], inflow, mdp.start, effort
        )
    return (mass if objective.episodic else mass / mass.sum())[mdp.state] * policy


def iterate_mass(
    mdp: MDP, store: Store, onwards: Array, inflow: Array, guess: Array, effort: Effort
) -> Array:
    """[S]: the solution of ``m = inflow + P' (onwards * m)``, by sweeps; `onwards` is [N]."""
    enough = (effort.tolerance + _NOISE * precision()) * jnp.abs(guess).sum()

    def sweep(carry: Any) -> Any:
        mass, _, count = carry
        change = inflow + store.arrivals(mass[mdp.state] * onwards, mdp.states) - mass
        return mass + damping(mdp) * change, jnp.abs(change).sum() > enough, count + 1

    start = guess, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < effort.most_sweeps(store)), sweep, start)[0]


def damping(mdp: MDP) -> Array:
    """The share of a sweep to take. Without a discount to help, a periodic chain needs under 1."""
    return jnp.where(mdp.discount < 0.999, 1, 0.8)


def chain(mdp: MDP, store: Store, policy: Array) -> Array:
    """[S, S]: the empirical transition matrix of a policy [N]."""
    share, states = policy / store.counts, mdp.states

    def term(part: Entries) -> tuple[Array, Array]:
        place = mdp.state_of(part.pair) * states + part.successor
        return place, part.weight * read(share, part.pair)

    return store.total(jnp.zeros(states**2), term).reshape(states, states)


def _factors(mdp: MDP, store: Store, policy: Array, stopping: Array) -> Factors:
    return factorise((1 - stopping)[:, None] * chain(mdp, store, policy), stopping)


def _change(mdp: MDP, entries: Entries, *parts: Array) -> Array:
    """[entries]: ``v(s') - v(s)``."""
    state = mdp.state_of(entries.pair)
    return sum((read(part, entries.successor) - read(part, state) for part in parts), jnp.zeros(()))


def _advantages(mdp: MDP, store: Store, rewards: Array, parts: Parts) -> tuple[Array, Array]:
    """[N] twice: the advantages, and the sizes of their terms."""
    stopping = mdp.objective.stopping
    high, low = (stopping * part[mdp.state] for part in parts)
    change = store.mean(lambda entries: _change(mdp, entries, *parts))
    moves = store.mean(lambda entries: jnp.abs(_change(mdp, entries, *parts)))
    sizes = jnp.abs(rewards) + jnp.abs(high) + (1 - stopping) * moves
    return rewards - high - low + (1 - stopping) * change, sizes


def _best(mdp: MDP, advantages: Array, sizes: Array) -> Array:
    """[N]: 1 at each state's first pair that rounding cannot tell from the best."""
    noise = _NOISE * precision() * sizes
    tied = advantages + noise >= state_max(mdp, advantages - noise)[mdp.state]
    return first_best(mdp, tied.astype(float))


def _first_policy(mdp: MDP, store: Store, rewards: Array, parts: Parts) -> Array:
    if not mdp.objective.episodic:
        return _best(mdp, *_advantages(mdp, store, rewards, parts))
    # A cycle that pays nothing ties with leaving it at any cost, so iteration must begin inside.
    idle = staying(mdp, store, rewards == 0)
    return heading(mdp, store, jnp.ones_like(idle), idle)[0]


def _improved(mdp: MDP, policy: Array, advantages: Array, sizes: Array) -> Array:
    """`policy`, changed only where another action is better by more than rounding."""
    # The action in use needs no margin. Its own may be huge, as when it gambles between two gains.
    better = (
        advantages - _NOISE * precision() * sizes > state_sum(mdp, policy * advantages)[mdp.state]
    )
    best = _best(mdp, jnp.where(better, advantages, -jnp.inf), sizes)
    return jnp.where(state_max(mdp, better.astype(float))[mdp.state] > 0, best, policy)


def _iterate_policies(
    mdp: MDP, store: Store, rewards: Array, policy: Array, parts: Parts, needed: Array
) -> tuple[Array, Parts]:
    stopping, zeros = jnp.full(mdp.states, mdp.objective.stopping), jnp.zeros(mdp.states)

    def improve(carry: Any) -> Any:
        policy, _, _, count = carry
        factors = _factors(mdp, store, policy, stopping)

        def refine(_: Array, carry: Any) -> Any:
            (high, low), advantages, _ = carry
            parts = two_sum(high, low + factors.values(state_sum(mdp, policy * advantages)))
            return parts, *_advantages(mdp, store, rewards, parts)

        parts, *ranking = lax.fori_loop(0, 3, refine, ((zeros, zeros), rewards, rewards))
        better = _improved(mdp, policy, *ranking)
        return better, parts, (better != policy).any(), count + 1

    # Each step passes news at least one state on. Past that, only rounding keeps it going.
    most = mdp.states + 30
    start = policy, parts, needed, jnp.int32(0)
    return lax.while_loop(lambda c: c[2] & (c[3] < most), improve, start)[:2]


def _iterate_values(
    mdp: MDP, store: Store, rewards: Array, parts: Parts, effort: Effort
) -> tuple[Array, Parts, Array, Array]:
    """The policy, v, what v lacks as a reward at every step [S], and whether it converged.

    The residual, each state's best advantage, is what v will go on gaining at each step. The policy
    is final once that no longer changes along its moves, and no rival's gains can catch up.
    """
    objective, zeros = mdp.objective, jnp.zeros(mdp.states)

    def epoch(carry: Any) -> Any:
        policy, (high, low), _, advantages, _, count = carry
        gain = 0 if objective.episodic else smallest(state_max(mdp, advantages))

        def sweep(_: Array, step: Array) -> Array:
            backup = advantages - gain + (1 - objective.stopping) * store.expected(step)
            return step + damping(mdp) * (state_max(mdp, backup) - step)

        parts = two_sum(high, low + lax.fori_loop(0, _EPOCH, sweep, zeros))
        advantages, sizes = _advantages(mdp, store, rewards, parts)
        policy, residual = _improved(mdp, policy, advantages, sizes), state_max(mdp, advantages)
        own = state_sum(mdp, policy * sizes)
        scale = sizes + own[mdp.state] + store.expected(own)
        if objective.episodic:  # Nothing may be left to gain.
            scale += jnp.where(rewards == 0, jnp.abs(parts[0])[mdp.state] / _EPOCH, 0)
            drift, watched = residual[mdp.state], policy > 0
        else:
            drift = store.mean(lambda entries: _change(mdp, entries, residual))
            gap = residual[mdp.state] - advantages
            watched = (policy > 0) | (drift > objective.stopping * gap)
        error = jnp.where(watched & (drift != 0), jnp.abs(drift) / scale, 0).max()
        return policy, parts, scale, advantages, error, count + _EPOCH

    enough = effort.tolerance + _NOISE * _EPOCH * precision()
    policy = _first_policy(mdp, store, rewards, parts)
    advantages, sizes = _advantages(mdp, store, rewards, parts)
    policy, parts, scale, advantages, error, _ = lax.while_loop(
        lambda carry: (carry[-2] > enough) & (carry[-1] < effort.most_sweeps(store)),
        epoch,
        (policy, parts, sizes, advantages, jnp.array(jnp.inf, float), jnp.int32(0)),
    )
    residual = state_max(mdp, advantages)
    if objective.episodic:
        tied = advantages + enough * scale >= residual[mdp.state]
        idle = staying(mdp, store, (rewards == 0) & (parts[0] <= 0)[mdp.state])
        policy, can_end = heading(mdp, store, tied, idle)
        return policy, parts, zeros, (error <= enough) & can_end.all()
    return (
        policy,
        parts,
        residual,
        error <= (enough if mdp.states <= _RESCUED_STATES else _NEAR_ENOUGH),
    )
