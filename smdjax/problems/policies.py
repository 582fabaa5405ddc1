"""Between numbers by pair, [N], numbers by state, [S], and policies, [S, actions]."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._pytree import is_traced
from smdjax.problems.mdp import MDP

Grid = np.ndarray | Array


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


def by_action(mdp: MDP, by_pair: Array, fill: float = 0.0) -> Array:
    """[S, actions]: numbers by pair as a grid, with `fill` where an action is unavailable."""
    if mdp.is_full:
        return by_pair.reshape(mdp.states, mdp.actions)
    grid = jnp.full((mdp.states, mdp.actions), fill, by_pair.dtype)
    return grid.at[mdp.state, mdp.action].set(by_pair, unique_indices=True)


def at_pairs(mdp: MDP, grid: Array) -> Array:
    """[N]: a grid [S, actions] read at the available pairs."""
    return grid[mdp.state, mdp.action]


def in_own_columns(mdp: MDP, grid: Grid) -> Grid:
    """A grid [..., S, columns] with the MDP's columns, if it has those of the MDP's other form.

    The two forms are those of `MDP.with_compact_actions` and `MDP.with_shared_actions`. A grid of
    any other shape is returned as it is, for the caller to refuse.
    """
    rows, width = grid.shape[-2:] if grid.ndim > 1 else (0, 0)
    if rows not in (mdp.states, mdp.states - mdp.labels.sink) or width == mdp.actions:
        return grid
    numpy = jnp if is_traced(grid, mdp.action) else np
    if (local := mdp.labels.local) is not None:
        if width != len(local.names):
            return grid
        state = np.arange(rows)[:, None]
        code = local.codes(state, np.arange(mdp.actions)[None])
        code[:, 0] = code[:, 0].clip(0)  # A terminal state has action 0 in both forms.
        known = (code >= 0).reshape((1,) * (grid.ndim - 2) + code.shape)
        return numpy.where(known, grid[..., state, code], 0)
    if not mdp.has_table or mdp.stack_shape or not mdp.pairs / mdp.states <= width < mdp.actions:
        return grid
    first, state, action = map(numpy.asarray, (mdp.first_pair, mdp.state, mdp.action))
    fits = numpy.diff(first).max() == width
    if not is_traced(fits) and not fits:
        return grid
    # A sink's row may be left out, and then its pair is dropped too.
    state, action = (ids[: mdp.pairs - (mdp.states - rows)] for ids in (state, action))
    by_pair = numpy.asarray(grid)[..., state, numpy.arange(len(state)) - first[state]]
    wide = numpy.zeros((*grid.shape[:-1], mdp.actions), grid.dtype)
    if isinstance(wide, np.ndarray):
        wide[..., state, action] = by_pair
        return wide
    return wide.at[..., state, action].set(jnp.where(fits, by_pair, jnp.nan))


def to_policy(mdp: MDP, occupancy: Array) -> Array:
    """Round an occupancy mu [N] to the policy ``pi(a | i) = mu(i, a) / sum_a mu(i, a)``.

    A state with no mass gets the uniform distribution over its available actions.
    """
    weights = jnp.where(state_sum(mdp, occupancy)[mdp.state] == 0, 1, occupancy)
    return by_action(mdp, weights / state_sum(mdp, weights)[mdp.state])


def uniform_policy(mdp: MDP) -> Array:
    """The policy that picks evenly among each state's available actions."""
    return to_policy(mdp, jnp.ones(mdp.pairs))


def greedy(mdp: MDP, action_values: Array) -> Array:
    """The deterministic policy that takes each state's best pair, given Q [N]."""
    return deterministic(by_action(mdp, action_values, -jnp.inf))


def deterministic(policy: ArrayLike) -> Array:
    """The policy [..., S, actions] that always takes `policy`'s likeliest action.

    Ties go to the first action, and a state with NaN stays NaN. Under constraints, the result
    may break one that the randomised policy meets.

    Args:
        policy: [..., S, actions], probabilities.

    Returns:
        An array of the same shape, with a single 1 in each row.

    Example:
        >>> import smdjax
        >>> smdjax.deterministic([[0.3, 0.7], [0.5, 0.5]]).tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    policy = jnp.asarray(policy)
    chosen = jax.nn.one_hot(policy.argmax(axis=-1), policy.shape[-1], dtype=float)
    return jnp.where(jnp.isnan(policy).any(axis=-1, keepdims=True), jnp.nan, chosen)


def first_best(mdp: MDP, action_values: Array) -> Array:
    """[N]: 1 at each state's first best pair, else 0."""
    if mdp.is_full:
        best = by_action(mdp, action_values).argmax(axis=1)
        return jax.nn.one_hot(best, mdp.actions, dtype=float).ravel()
    lower = action_values < state_max(mdp, action_values)[mdp.state]
    order = -jnp.where(lower, mdp.pairs, jnp.arange(mdp.pairs))
    return (order == state_max(mdp, order)[mdp.state]).astype(float)
