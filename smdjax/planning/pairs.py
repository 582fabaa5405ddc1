"""Between numbers by state-action pair, [N], and numbers by state, [S] or [S, actions]."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from smdjax.sampling.access import read

if TYPE_CHECKING:
    from smdjax.problems import MDP


def to_pairs(mdp: MDP, by_state: Array) -> Array:
    """[N, ...]: for each pair, its state's entry of `by_state` [S, ...]."""
    # A repeat fuses into the arithmetic around it, where a gather often has a kernel of its own.
    return jnp.repeat(by_state, mdp.actions, axis=0) if mdp.is_full else read(by_state, mdp.state)


def state_sum(mdp: MDP, by_pair: Array) -> Array:
    """[S]: the sum over each state's pairs."""
    if mdp.is_full:
        return by_pair.reshape(mdp.states, mdp.actions).sum(axis=1)
    return jax.ops.segment_sum(by_pair, mdp.state, mdp.states, indices_are_sorted=True)


def state_max(mdp: MDP, by_pair: Array) -> Array:
    """[S]: the maximum over each state's pairs."""
    if mdp.is_full:
        return by_pair.reshape(mdp.states, mdp.actions).max(axis=1)
    return jax.ops.segment_max(by_pair, mdp.state, mdp.states, indices_are_sorted=True)


def state_any(mdp: MDP, mask: Array) -> Array:
    """[S], bool: whether `mask` [N] holds for any of each state's pairs."""
    return state_max(mdp, mask.astype(float)) > 0


def first_best(mdp: MDP, action_values: Array) -> Array:
    """[N]: 1 at each state's first best pair, else 0."""
    if mdp.is_full:
        best = by_action(mdp, action_values).argmax(axis=1)
        return jax.nn.one_hot(best, mdp.actions, dtype=float).ravel()
    lower = action_values < state_max(mdp, action_values)[mdp.state]
    order = -jnp.where(lower, mdp.pairs, jnp.arange(mdp.pairs))
    return (order == state_max(mdp, order)[mdp.state]).astype(float)


def by_action(mdp: MDP, by_pair: Array, fill: float = 0.0) -> Array:
    """[..., S, actions]: numbers [..., N] as a grid, with `fill` where an action is unavailable."""
    shape = (*by_pair.shape[:-1], mdp.states, mdp.actions)
    if mdp.is_full:
        return by_pair.reshape(shape)
    grid = jnp.full(shape, fill, by_pair.dtype)
    return grid.at[..., mdp.state, mdp.action].set(by_pair, unique_indices=True)


def at_pairs(mdp: MDP, grid: Array) -> Array:
    """[..., N]: a grid [..., S, actions] read at the available pairs."""
    return grid[..., mdp.state, mdp.action]


def smallest(numbers: Array) -> Array:
    """The entry of least magnitude.

    Subtracting it removes a common offset, and at most doubles any other entry.
    """
    return jnp.ravel(numbers)[jnp.abs(numbers).argmin()]
