"""Running a policy inside the user's own JAX code."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.record import is_traced
from smdjax.problems.columns import in_own_columns
from smdjax.problems.mdp import MDP
from smdjax.problems.policies import by_label


def act(
    mdp: MDP,
    policy: ArrayLike,
    state: Any,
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
