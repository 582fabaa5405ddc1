"""Putting an MDP together: from any dynamics and settings, and from explicit transitions.

Every constructor and reader ends in `assemble`.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smdjax._core.record import is_traced
from smdjax._core.types import UserInput
from smdjax.problems.dynamics import Dynamics, Table, extent
from smdjax.problems.endings import warn_of_objective, with_terminal_reward
from smdjax.problems.labels import UNLABELLED, Labels
from smdjax.problems.limits import check_horizon
from smdjax.problems.mdp import MDP, ConstraintSet
from smdjax.problems.rounding import check_sums, warn_if_blurred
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
    reward_range: UserInput,
    cost_range: UserInput,
    terminal: np.ndarray | None = None,
    labels: Labels = UNLABELLED,
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    start: UserInput = None,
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


class TransitionError(ValueError):
    """A fault in a list of transitions. `entry` is at fault, so a reader can name its line."""

    def __init__(self, message: str, entry: int = 0) -> None:
        super().__init__(message)
        self.entry = entry


class SumError(TransitionError):
    """A pair whose probabilities do not sum to 1. A reader may know of a likely cause."""


def from_rows(
    state: np.ndarray,
    action: np.ndarray,
    offsets: ArrayLike,
    successor: ArrayLike,
    probability: ArrayLike,
    reward: ArrayLike,
    costs: ArrayLike | None = None,
    **settings: UserInput,
) -> MDP:
    """An MDP from arrays already in `Table`'s form. Nothing is checked, so they may be traced.

    `state` and `action` are the sorted pairs, and `settings` are those of `assemble`.
    """
    numpy = jnp if is_traced(probability, reward, costs) else np
    chances, rewards = numpy.asarray(probability), numpy.asarray(reward)
    columns = np.zeros((len(chances), 0)) if costs is None else numpy.asarray(costs)
    possible = chances > 0
    table = Table(
        offsets=jnp.asarray(offsets, jnp.int32),
        successor=jnp.asarray(successor, jnp.int32),
        probability=jnp.asarray(chances, float),
        reward=jnp.asarray(rewards, float),
        costs=jnp.asarray(columns, float),
        sampler=alias_table(chances, offsets, successor),
    )
    return assemble(
        table,
        state,
        action,
        reward_range=extent(rewards.astype(float, copy=False), possible),
        cost_range=[extent(column.astype(float), possible) for column in columns.T],
        **settings,
    )


def from_transitions(
    state: np.ndarray,
    action: np.ndarray,
    successor: np.ndarray,
    probability: np.ndarray,
    reward: np.ndarray,
    costs: np.ndarray | None = None,
    *,
    states: int,
    actions: int,
    labels: Labels = UNLABELLED,
    decimals: np.ndarray | None = None,
    **settings: UserInput,
) -> MDP:
    """An MDP from a list of transitions in any order, checked; `costs` is [entries, columns].

    Ids are indices below `states` and `actions`. Repeats of a (state, action, successor) merge:
    probabilities add, and rewards and costs are weighted. A state with no transitions is
    terminal. The arrays are not changed. `decimals` is for `check_sums`, and `settings` are
    those of `assemble`.
    """
    if len(state) == 0:
        raise TransitionError("the MDP has no transitions")
    probability, reward = np.asarray(probability, float), np.asarray(reward, float)
    costs = np.zeros((len(state), 0)) if costs is None else np.asarray(costs, float)
    ids = {"state": (state, states), "action": (action, actions), "successor": (successor, states)}
    for name, (values, size) in ids.items():
        if values.min() < 0 or values.max() >= size:
            entry = int(np.argmax((values < 0) | (values >= size)))
            raise TransitionError(f"{name} {values[entry]} is not in 0 to {size - 1}", entry)

    def refuse(bad: np.ndarray, what: str, values: np.ndarray, rule: str) -> None:
        if bad.any():
            entry = int(np.argmax(bad))
            pair = labels.pair(int(state[entry]), int(action[entry]))
            raise TransitionError(f"{pair} has the {what} {values[entry]:.10g}; {rule}", entry)

    refuse(~(probability >= 0), "probability", probability, "it must be between 0 and 1")
    largest = np.finfo(jnp.result_type(float)).max
    refuse(
        ~(np.abs(reward) <= largest), "reward", reward, "rewards must be finite, and none left out"
    )
    for k, column in enumerate(costs.T):
        refuse(
            ~(np.abs(column) <= largest),
            labels.cost(k),
            column,
            "costs must be finite, and none left out",
        )
        warn_if_blurred("costs", column)
    warn_if_blurred("rewards", reward)

    terminal = np.bincount(state, minlength=states) == 0
    pair = state.astype(np.int64) * actions + action
    columns = [pair, successor, probability, reward, costs]
    if terminal.any():
        ends = np.flatnonzero(terminal)
        nothing = np.zeros((len(ends), 1 + costs.shape[1]))
        loops = [ends * actions, ends, np.ones(len(ends)), nothing[:, 0], nothing[:, 1:]]
        columns = [np.concatenate(both) for both in zip(columns, loops, strict=True)]
    pairs, offsets, entries = _by_pair(*columns, states=states)

    total, rounded, wrong = check_sums(entries[1], offsets)
    if rounded.any() and decimals is not None:
        finest = np.zeros(len(pairs), decimals.dtype)
        np.maximum.at(finest, np.searchsorted(pairs, pair), decimals)
        total, rounded, wrong = check_sums(entries[1], offsets, finest.repeat(np.diff(offsets)))

    def sum_of(k: int) -> str:
        where = labels.pair(*divmod(int(pairs[k]), actions))
        return f"the probabilities of {where} sum to {total[k]:.7g}"

    if wrong.any():
        k = int(np.argmax(wrong))
        raise SumError(f"{sum_of(k)}, not 1", int(np.argmax(pair == pairs[k])))
    if rounded.any():
        others = f", as were those of {rounded.sum() - 1:,} more" * bool(rounded.sum() > 1)
        labels = labels.noting(
            f"{sum_of(int(np.argmax(rounded)))}, which is within the rounding of their digits; "
            f"they were rescaled{others}"
        )
    del pair, columns
    entries[1] = entries[1] / np.repeat(total, np.diff(offsets))
    possible = entries[1] > 0
    if not possible.all():
        offsets = np.append(0, np.cumsum(possible))[offsets]
        entries = [values[possible] for values in entries]
    settings.update(actions=actions, terminal=terminal, labels=labels)
    return from_rows(pairs // actions, pairs % actions, offsets, *entries, **settings)


def _by_pair(
    pair: np.ndarray, *columns: np.ndarray, states: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Sort and merge (successor, probability, reward, costs). Also return the pairs and offsets."""
    entries = list(columns)
    if int(pair.max()) * states >= 2**62:
        raise ValueError("the MDP has too many states and actions to index")
    place = pair * states + entries[0]
    if np.any(place[1:] < place[:-1]):
        order = np.argsort(place, kind="stable")
        place = place[order]
        entries = [values[order] for values in entries]
    if np.any(place[1:] == place[:-1]):
        first = np.flatnonzero(np.diff(place, prepend=-1))
        successor, probability, reward, costs = entries
        merged = np.add.reduceat(probability, first)
        total = np.repeat(merged, np.diff(first, append=len(place)))
        share = np.divide(probability, total, out=np.zeros_like(total), where=total > 0)
        place = place[first]
        entries = [
            successor[first],
            merged,
            np.add.reduceat(share * reward, first),
            np.add.reduceat(share[:, None] * costs, first),
        ]
    place //= states
    first = np.append(0, np.flatnonzero(place[1:] != place[:-1]) + 1)
    return place[first], np.append(first, len(place)), entries
