"""Solve the empirical MDP for one reward, under either criterion.

Values are relative: x stands for ``v = x + gain / (1 - gamma)``, where
``gain + x = max_a (r + gamma P x)``. Average reward is solved as a discount just under 1, which
also ranks the classes of a multichain model. Small models use policy iteration, whose time does
not depend on the horizon; large ones use value iteration, which stays sparse.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from smdjax._pytree import Record
from smdjax.empirical.store import Entries, Store
from smdjax.problems import MDP
from smdjax.problems.policies import by_action, state_max, state_sum
from smdjax.sampling.access import read

_DENSE_STATES = 128


class Effort(Record):
    """When iteration stops: at a residual, as a share of the rewards' spread, or after `sweeps`."""

    tolerance: float
    sweeps: int


EXACT = Effort(1e-10, 100_000)
ROUGH = Effort(1e-4, 2_000)
COARSE = Effort(3e-2, 200)


class EmpiricalOptimum(Record):
    """A solution of the empirical MDP."""

    values: Array  # [S], x
    action_values: Array  # [N], r + gamma P x
    occupancy: Array  # [N], which sums to 1


def precision() -> float:
    """The spacing of floats near 1."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def planning_discount(mdp: MDP) -> Array:
    """gamma; under average reward, as near to 1 as this precision can solve for."""
    return jnp.where(mdp.discount < 1, mdp.discount, 1 - max(precision() ** 0.5 / 4, 1e-7))


def first_best(mdp: MDP, action_values: Array) -> Array:
    """[N]: 1 at each state's first best pair, else 0."""
    return (by_action(mdp, action_values, -jnp.inf).argmax(axis=1)[mdp.state] == mdp.action) * 1.0


def plan(mdp: MDP, store: Store, rewards: Array, values: Array, effort: Effort) -> EmpiricalOptimum:
    """The optimum for `rewards` [N], starting from the guess `values` [S]."""
    if mdp.states <= _DENSE_STATES:
        values = _iterate_policies(mdp, store, rewards, values)
    else:
        values = _iterate_values(mdp, store, rewards, values, effort, lambda q: state_max(mdp, q))
    action_values = rewards + planning_discount(mdp) * store.expected(values)
    policy = first_best(mdp, action_values)
    return EmpiricalOptimum(values, action_values, occupancy(mdp, store, policy, effort))


def policy_values(mdp: MDP, store: Store, policy: Array, rewards: Array, effort: Effort) -> Array:
    """[S]: x for a policy and rewards that are given by pair."""

    def followed(by_pair: Array) -> Array:
        return state_sum(mdp, policy * by_pair)

    if mdp.states <= _DENSE_STATES:
        return jnp.linalg.solve(_system(mdp, store, policy), followed(rewards))
    return _iterate_values(mdp, store, rewards, followed(rewards), effort, followed)


def occupancy(mdp: MDP, store: Store, policy: Array, effort: Effort) -> Array:
    """[N]: mu in the empirical MDP, for a policy given by pair."""
    if mdp.states <= _DENSE_STATES:
        mass = jnp.linalg.solve(_system(mdp, store, policy).T, mdp.start)
    else:
        inflow = (1 - planning_discount(mdp)) * mdp.start
        mass = _iterate_mass(mdp, store, policy, inflow, mdp.start, effort)
    mass = jnp.maximum(mass, 0)
    return (mass / mass.sum())[mdp.state] * policy


def flow(mdp: MDP, store: Store, policy: Array, inflow: Array, effort: Effort) -> Array:
    """[S]: the solution of ``m = inflow + gamma P' m``, for an `inflow` [S] that sums to 0."""
    if mdp.states <= _DENSE_STATES:
        return jnp.linalg.solve(_system(mdp, store, policy).T, inflow)
    return _iterate_mass(mdp, store, policy, inflow, inflow, effort)


def user_values(mdp: MDP, found: EmpiricalOptimum) -> Array:
    """[S]: v itself, or under average reward the bias, which is 0 on average at the start."""
    gain = mdp.start @ (state_max(mdp, found.action_values) - found.values)
    offset = gain / (1 - planning_discount(mdp))
    return found.values + jnp.where(mdp.discount < 1, offset, -mdp.start @ found.values)


def per_step(mdp: MDP) -> Array:
    """What turns a value or a level into a mean for one step: 1 - gamma, or 1."""
    return jnp.where(mdp.discount < 1, 1 - mdp.discount, 1)


def highest(mdp: MDP, weights: Array) -> Array:
    """The most that one sample of ``weights @ (reward, costs)`` can be."""
    ranges = jnp.concatenate([mdp.reward_range[None], mdp.constraint_cost_range])
    return (weights[:, None] * ranges).max(axis=1).sum()


def _system(mdp: MDP, store: Store, policy: Array) -> Array:
    """[S, S]: ``I - gamma P + 1 q'``. The last term keeps it well conditioned as gamma nears 1."""
    share, states = policy / jnp.maximum(store.visits, 1), mdp.states

    def term(part: Entries) -> tuple[Array, Array]:
        place = mdp.state_of(part.pair) * states + part.successor
        return place, part.count * read(share, part.pair)

    chain = store.total(jnp.zeros(states**2), term).reshape(states, states)
    return jnp.eye(states) - planning_discount(mdp) * chain + mdp.start[None, :]


def _iterate_policies(mdp: MDP, store: Store, rewards: Array, values: Array) -> Array:
    def backup(values: Array) -> Array:
        return rewards + planning_discount(mdp) * store.expected(values)

    def improve(carry: Any) -> Any:
        _, policy, _, count = carry
        values = policy_values(mdp, store, policy, rewards, EXACT)
        action_values = backup(values)
        gained = state_max(mdp, action_values) - state_sum(mdp, policy * action_values)
        # Switching on rounding error alone could go round in circles.
        switch = gained > 8 * precision() * jnp.abs(values).max()
        policy = jnp.where(switch[mdp.state], first_best(mdp, action_values), policy)
        return values, policy, switch.any(), count + 1

    start = values, first_best(mdp, backup(values)), jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda c: c[2] & (c[3] < mdp.states + 30), improve, start)[0]


def _damping(mdp: MDP) -> Array:
    """The share of a sweep to take. Without a discount to help, a periodic chain needs under 1."""
    return jnp.where(mdp.discount < 0.999, 1, 0.8)


def sweep_limit(store: Store, effort: Effort) -> Array:
    """A model that never settles gets fewer sweeps if they are long."""
    return effort.sweeps * jnp.clip(3e4 / jnp.maximum(store.size, 1), 0.02, 1)


def _iterate_values(
    mdp: MDP,
    store: Store,
    rewards: Array,
    values: Array,
    effort: Effort,
    choose: Callable[[Array], Array],
) -> Array:
    def sweep(carry: Any) -> Any:
        values, _, count = carry
        action_values = rewards + planning_discount(mdp) * store.expected(values)
        residual = choose(action_values) - values
        values += _damping(mdp) * residual
        values -= values.min()
        enough = (
            effort.tolerance * jnp.ptp(rewards) + 4 * precision() * jnp.abs(action_values).max()
        )
        return values, jnp.ptp(residual) > enough, count + 1

    start = values, jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < sweep_limit(store, effort)), sweep, start)[0]


def _iterate_mass(
    mdp: MDP, store: Store, policy: Array, inflow: Array, guess: Array, effort: Effort
) -> Array:
    enough = (effort.tolerance + 8 * precision()) * jnp.abs(guess).sum()

    def sweep(carry: Any) -> Any:
        mass, _, count = carry
        leaving = planning_discount(mdp) * mass[mdp.state] * policy
        change = inflow + store.arrivals(leaving, mdp.states) - mass
        return mass + _damping(mdp) * change, jnp.abs(change).sum() > enough, count + 1

    start = guess, jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < sweep_limit(store, effort)), sweep, start)[0]
