"""The one place where an MDP is put together, from its dynamics and its settings."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smdjax.problems.dynamics import Dynamics
from smdjax.problems.endings import warn_of_objective, with_terminal_reward
from smdjax.problems.labels import UNLABELLED, Labels
from smdjax.problems.limits import check_horizon
from smdjax.problems.mdp import MDP, ConstraintSet
from smdjax.problems.settings import (
    checked_mixing_time,
    checked_objective,
    checked_switch,
    start_distribution,
)
from smdjax.sampling.alias import alias_table


def assemble(
    dynamics: Dynamics,
    state: np.ndarray,
    action: np.ndarray,
    *,
    actions: int,
    reward_range: Any,
    cost_range: Any,
    terminal: np.ndarray | None = None,
    labels: Labels = UNLABELLED,
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    start: Any = None,
    mixing_time: ArrayLike | None = None,
    terminal_reward: ArrayLike | None = None,
) -> MDP:
    """Make an MDP from its dynamics and its sorted pairs, which cover every state.

    The keywords from `discount` on are the `SETTINGS`, as `smdjax.from_arrays` describes them.
    """
    states = int(state[-1]) + 1
    check_horizon(horizon, states, actions)
    shares = start_distribution(start, states, labels)
    terminal = np.zeros(states, bool) if terminal is None else terminal
    mdp = MDP(
        state=jnp.asarray(state, jnp.int32),
        action=jnp.asarray(action, jnp.int32),
        first_pair=jnp.asarray(np.append(0, np.cumsum(np.bincount(state))), jnp.int32),
        terminal=jnp.asarray(terminal, bool),
        dynamics=dynamics,
        objective=checked_objective(discount, total, horizon),
        start=jnp.asarray(shares, float),
        start_sampler=alias_table(shares),
        reward_range=jnp.asarray(reward_range, float),
        cost_range=jnp.asarray(cost_range, float).reshape(len(cost_range), 2),
        mixing_time=checked_mixing_time(mixing_time),
        constraint_set=ConstraintSet(jnp.asarray(np.zeros(0), float), (), ()),
        actions=actions,
        labels=labels.replace(costs=None) if labels.costs == () else labels,
    )
    if terminal_reward is not None:
        mdp = with_terminal_reward(mdp, terminal, terminal_reward)
    if checked_switch("minimize", minimize):
        return mdp.with_objective(minimize=True)  # This gives the warnings, in the right sign.
    warn_of_objective(mdp)
    return mdp
