"""The two forms of a policy's columns, and the way from each to the other.

In the shared form, column a is the action whose id is a. In the compact form, it is each state's
a-th available action.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import is_traced
from smdjax.problems.labels import LocalActions

if TYPE_CHECKING:
    from smdjax.problems.mdp import MDP

Grid = np.ndarray | Array


def compact_form(mdp: MDP) -> MDP:
    """The MDP with compact columns, or the MDP itself if they would be no fewer."""
    if mdp.stack_shape:
        raise ValueError("make each MDP compact first, and then stack them")
    if not mdp.has_table:
        raise ValueError("a simulator's function takes the actions' ids, so they must be kept")
    state, action = np.asarray(mdp.state), np.asarray(mdp.action)
    acting = ~np.asarray(mdp.is_terminal)[state]
    labels = mdp.labels.with_local_actions(state[acting], action[acting], mdp.states, mdp.actions)
    if labels.local is None or mdp.labels.local is not None:
        return mdp
    column = np.arange(mdp.pairs) - np.asarray(mdp.first_pair)[state]
    return mdp.replace(
        action=jnp.asarray(column, jnp.int32), actions=labels.local.widest, labels=labels
    )


def shared_form(mdp: MDP) -> MDP:
    """The MDP with a column for each action's id."""
    local = mdp.labels.local
    if local is None:
        return mdp
    code = local.codes(np.asarray(mdp.state), np.asarray(mdp.action))
    return mdp.replace(
        action=jnp.asarray(np.maximum(code, 0), jnp.int32),
        actions=len(local.names),
        labels=mdp.labels.replace(actions=local.names, local=None),
    )


def in_own_columns(mdp: MDP, grid: Grid) -> Grid:
    """A grid [..., S, columns] with the MDP's columns, if it has those of the MDP's other form.

    A grid of any other shape is returned as it is, for the caller to refuse.
    """
    rows, width = grid.shape[-2:] if grid.ndim > 1 else (0, 0)
    if rows not in (mdp.states, mdp.states - mdp.labels.sink) or width == mdp.actions:
        return grid
    if (local := mdp.labels.local) is not None:
        return _narrowed(grid, local) if width == len(local.names) else grid
    may_be_compact = mdp.has_table and mdp.pairs / mdp.states <= width < mdp.actions
    return _widened(mdp, grid) if may_be_compact else grid


def _narrowed(grid: Grid, local: LocalActions) -> Grid:
    """A grid with shared columns in the compact form."""
    state = np.arange(grid.shape[-2])[:, None]
    code = local.codes(state, np.arange(local.widest)[None])
    code[:, 0] = code[:, 0].clip(0)  # A terminal state has action 0 in both forms.
    known = (code >= 0).reshape((1,) * (grid.ndim - 2) + code.shape)
    return (jnp if is_traced(grid) else np).where(known, grid[..., state, code], 0)


def _widened(mdp: MDP, grid: Grid) -> Grid:
    """A grid in the shared form, if it is as wide as the compact form of the MDP or the stack."""
    numpy = jnp if is_traced(grid, mdp.action) else np
    (rows, width), stack = grid.shape[-2:], mdp.stack_shape
    # A single MDP is treated as a stack of one.
    members = math.prod(stack)
    first, state, action = (
        numpy.asarray(ids).reshape(members, -1) for ids in (mdp.first_pair, mdp.state, mdp.action)
    )
    fits = numpy.diff(first).max() == width
    if not is_traced(fits) and not fits:
        return grid
    if stack and grid.ndim == 2:  # One policy serves every member, whose ids may differ.
        grid = numpy.broadcast_to(grid, (*stack, *mdp.policy_shape[:-2], rows, width))
    if grid.shape[:-2][: len(stack)] != stack:
        return grid
    # A sink's row may be left out, and then its pair is dropped too.
    pairs = mdp.pairs - (mdp.states - rows)
    member, state, action = np.arange(members)[:, None], state[:, :pairs], action[:, :pairs]
    column = np.arange(pairs)[None] - first[member, state]
    compact = numpy.asarray(grid).reshape(members, -1, rows, width)
    by_pair = compact[member, :, state, column]
    wide = numpy.zeros((*compact.shape[:-1], mdp.actions), grid.dtype)
    if isinstance(wide, np.ndarray):
        wide[member, :, state, action] = by_pair
    else:
        wide = wide.at[member, :, state, action].set(jnp.where(fits, by_pair, jnp.nan))
    return wide.reshape(*grid.shape[:-1], mdp.actions)
