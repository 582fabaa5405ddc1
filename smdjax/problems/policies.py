"""Policies, [S, actions]: making them, reading them by their labels, and acting on them."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import is_traced
from smdjax._core.types import PyTree, UserInput
from smdjax.planning.pairs import by_action, state_sum
from smdjax.problems.alignment import (
    Axis,
    action_axis,
    is_default,
    is_labelled,
    joined,
    located,
    state_axis,
)
from smdjax.problems.columns import in_own_columns
from smdjax.problems.mdp import MDP


def by_label(mdp: MDP, policy: UserInput) -> Any:
    """A policy that is a pandas object as an array. Anything else is returned as it is.

    It is a table of states by actions, a Series of probabilities by state and action, a Series of
    each state's action, or a table like `policy_table`. Under a horizon it may have stages too.
    """
    is_list = isinstance(policy, list | tuple) and any(map(is_labelled, policy))
    if not (is_list or is_labelled(policy)):
        return policy
    states, actions = state_axis(mdp.labels, mdp.states), action_axis(mdp.labels, mdp.actions)
    if is_list:  # It holds one policy's rows, or else a policy for each stage or run.
        first = next(filter(is_labelled, policy))
        if first.ndim == 2 or (actions.place("the policy", first.index) < 0).any():
            return [by_label(mdp, one) for one in policy]
        if not is_labelled(policy := joined(policy)):
            return policy
    keys = [*states.titles, *actions.titles]
    if policy.ndim == 2 and set(keys) <= {*policy.columns, *policy.index.names}:
        table = policy.reset_index(drop=policy.index.names == [None])
        table = table.assign(probability=table.get("probability", 1.0))
        policy = table.set_index(["stage"] * ("stage" in table) + keys).probability
    elif policy.ndim == 1 and (policy.index.nlevels == 1 or min(states.find(policy.index)) >= 0):
        import pandas as pd

        policy = pd.get_dummies(policy).rename_axis(columns="action")
        actions.find_all("the policy", policy.columns)  # Their order is pandas', not the user's.
    levels = policy.index.nlevels + policy.ndim - 1
    plain = (2, len(states.titles) + 1, len(keys))
    staged = mdp.horizon is not None and ("stage" in policy.index.names or levels not in plain)
    grid = grid_by_label(mdp, "the policy", policy, staged=staged)
    # A pivot leaves NaN where a state lacks an action.
    grid = np.where(np.isnan(grid) & ~np.isnan(grid).all(axis=-1, keepdims=True), 0, grid)
    if is_traced(mdp.first_pair) or mdp.stack_shape or grid.shape[-2] != mdp.states:
        return grid
    absent = ~grid.any(axis=-1) & ~np.asarray(mdp.is_terminal)
    if absent.any():
        missing = mdp.labels.some_states(np.unique(np.nonzero(absent)[-1]))
        raise ValueError(f"the policy has no action for {missing}; add one")
    return grid


def grid_by_label(
    mdp: MDP, name: str, values: UserInput, *, fill: float = 0.0, staged: bool = False
) -> np.ndarray:
    """[S, actions], or [stages, S, actions]: a pandas object, with `fill` where it has no entry."""
    if values.ndim == 2 and all(map(is_default, values.axes)):
        return values.to_numpy(float)
    stages = [Axis("stage", tuple(map(str, range(mdp.horizon or 0))))] * staged
    axes = [*stages, state_axis(mdp.labels, mdp.states), action_axis(mdp.labels, mdp.actions)]
    (*stage, state, action), numbers = located(name, values, axes)
    if mdp.labels.local is not None:
        action = mdp.labels.local.numbers(state, action)
    grid = np.full(mdp.policy_shape[-2 - staged :], fill)
    grid[tuple(ids[action >= 0] for ids in (*stage, state, action))] = numbers[action >= 0]
    return grid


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


def act(
    mdp: MDP,
    policy: ArrayLike,
    state: PyTree,
    *,
    key: Array | None = None,
    stage: ArrayLike | None = None,
) -> Any:
    """The action that a policy takes in one state. It works under `jit` and `vmap`.

    Args:
        mdp: the MDP that the policy is for.
        policy: [S, A], or [stages, S, A].
        state: a state as `from_model` lists them; for any other MDP, its number.
        key: draws the action. Without one, the likeliest is taken.
        stage: from 0, for a policy with stages.

    Returns:
        An action as `from_model` lists them, or else its number. An unknown state or stage raises
        an error; if it is traced, the action is NaN, or the most negative integer.

    Example:
        >>> import jax, smdjax
        >>> forest = smdjax.instances.forest(discount=0.9)
        >>> policy = [[1, 0], [1, 0], [0, 1]]
        >>> int(jax.jit(lambda age: smdjax.act(forest, policy, age))(2))
        1
    """
    policy = jnp.asarray(in_own_columns(mdp, jnp.asarray(by_label(mdp, policy), float)))
    if (policy.ndim == 3) != (stage is not None):
        raise ValueError("stage= goes with a policy [stages, states, actions], which needs it")
    chex.assert_shape(policy, (..., mdp.states, mdp.actions), exception_type=ValueError)
    chex.assert_rank(policy, {2, 3}, exception_type=ValueError)
    number = mdp.state_number(state)
    known = number >= 0
    if stage is not None:
        known &= (jnp.asarray(stage) >= 0) & (jnp.asarray(stage) < len(policy))
    if not is_traced(known) and not known:
        when = "" if stage is None else f" at stage {stage}"
        raise ValueError(f"the policy has no row for the state {state}{when}")
    row = policy[number] if stage is None else policy[stage, number]
    choice = row.argmax() if key is None else jax.random.categorical(key, jnp.log(row))
    choice = jnp.where(known & ~jnp.isnan(row).any(), choice, mdp.actions)
    return jax.tree.map(
        lambda leaf: jnp.take(leaf, choice, axis=0, mode="fill"),
        mdp.dynamics.listed_actions(mdp.actions),
    )
