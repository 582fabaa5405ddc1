"""Where the empirical MDP's episodes end. Under total reward, values alone do not tell.

A cycle that pays nothing ties with every way out of it, so a policy that is greedy for the optimal
values may never collect them. These searches of the graph of transitions decide such ties.
"""

import jax.numpy as jnp
from jax import Array, lax

from smdjax.empirical.store import Store
from smdjax.problems import MDP
from smdjax.problems.policies import first_best, state_max


def staying(mdp: MDP, store: Store, allowed: Array) -> Array:
    """[N], bool: the `allowed` pairs after which allowed pairs can be taken for ever."""

    def shrink(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs = carry[0]
        kept = pairs & (store.expected(1 - state_max(mdp, pairs.astype(float))) == 0)
        return kept, (kept != pairs).any()

    return lax.while_loop(lambda carry: carry[1], shrink, (allowed, jnp.array(True)))[0]


def closed(mdp: MDP, store: Store, policy: Array, allowed: Array) -> Array:
    """[S], bool: the states from which `policy` [N] takes only `allowed` pairs [N], for ever."""
    return ~heading(mdp, store, policy > 0, (policy > 0) & ~allowed)[1]


def ended(mdp: MDP, store: Store, policy: Array) -> Array:
    """[S], bool: the states from which `policy` [N] earns and costs nothing more."""
    return closed(mdp, store, policy, (store.earnings() == 0).all(axis=0))


def heading(mdp: MDP, store: Store, allowed: Array, targets: Array) -> tuple[Array, Array]:
    """A policy [N] that leads by `allowed` pairs to the `targets` [N], and where it can [S]."""

    def reached(pairs: Array) -> Array:
        return state_max(mdp, pairs.astype(float))

    def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs = carry[0]
        added = allowed & (store.expected(reached(pairs)) > 0) & (reached(pairs) == 0)[mdp.state]
        return pairs | added, added.any()

    pairs = lax.while_loop(lambda carry: carry[1], grow, (targets, jnp.array(True)))[0]
    return first_best(mdp, 2 * pairs.astype(float) + allowed.astype(float)), reached(pairs) > 0


def never_ends(mdp: MDP, store: Store, policy: Array, occupancy: Array) -> Array:
    """Whether `policy` [N] can reach states from which it goes on earning for ever."""
    endless = closed(mdp, store, policy, ~ended(mdp, store, policy)[mdp.state])
    return (endless[mdp.state] & (occupancy > 0)).any()
