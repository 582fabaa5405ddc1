"""Policies under the source's own ids: as a dict, and as CSV rows of state, action, probability."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from smdjax.io.actions import action_names
from smdjax.io.csv.headers import read_roles
from smdjax.io.csv.ids import find_ids, index_ids
from smdjax.io.csv.tables import Sheet
from smdjax.io.listing import own_states
from smdjax.io.output import from_text, write_csv
from smdjax.io.text import FilePath, is_utf8
from smdjax.problems import MDP
from smdjax.problems.labels import some
from smdjax.problems.rounding import check_sums

# A spreadsheet may round a policy to three decimals, and the rows that became 0 may be gone.
_TOLERANCE = 5e-3


def policy_table(mdp: MDP, policy: ArrayLike) -> pd.DataFrame:
    """A policy [states, actions] as a table of state, action and probability, by the MDP's ids.

    There is a row for each available action. A terminal state has none.

    Args:
        mdp: it supplies the names.
        policy: [states, actions], probabilities.

    Returns:
        A pandas table, whose states and actions are text.

    Example:
        >>> import smdjax
        >>> forest = smdjax.instances.forest(discount=0.9)
        >>> smdjax.policy_table(forest, [[1, 0], [1, 0], [0.25, 0.75]]).tail(2)
          state action  probability
        4     2   wait         0.25
        5     2    cut         0.75
    """
    grid = np.asarray(policy, float)
    if grid.shape != (mdp.states, mdp.actions):
        raise ValueError(
            f"the policy must have the shape {(mdp.states, mdp.actions)}, not {grid.shape}"
        )
    state, action = _choices(mdp)
    local = mdp.labels.local
    code = action if local is None else local.codes(state, action)
    return pd.DataFrame(
        {
            "state": np.array(own_states(mdp.labels, mdp.states), object)[state],
            "action": np.array(action_names(mdp), object)[code],
            "probability": grid[state, action],
        }
    )


def policy_dict(mdp: MDP, policy: ArrayLike) -> dict[str, dict[str, float]]:
    """`policy_table` as ``{state: {action: probability}}``."""
    table = policy_table(mdp, policy)
    nested: dict[str, dict[str, float]] = {}
    for state, action, probability in zip(*(table[name].tolist() for name in table), strict=True):
        nested.setdefault(state, {})[action] = probability
    return nested


def write_policy(path: FilePath, mdp: MDP, policy: Any) -> None:
    """Save a policy as CSV, atomically, without the actions that it never takes."""
    table = policy_table(mdp, policy)
    write_csv(path, table[table["probability"] != 0])


def write_strategies(path: FilePath, x: Any, y: Any) -> None:
    """Save a game's two strategies as CSV rows of player, index and value."""
    parts = [
        pd.DataFrame({"player": player, "index": range(len(values)), "value": np.asarray(values)})
        for player, values in (("x", x), ("y", y))
    ]
    write_csv(path, pd.concat(parts))


def read_policy(path: FilePath, mdp: MDP, encoding: str | None = None) -> Array:
    """[states, actions]: a policy from a CSV file of state, action and probability.

    Without probabilities, each state takes its one action. A state with no choice to make can be
    left out. `encoding` is for a file that is not in UTF-8, as a saved policy is.
    """
    encoding = None if encoding and is_utf8(path) else encoding
    sheet, roles = read_roles(path, ("state", "action"), encoding=encoding)
    states = own_states(mdp.labels, mdp.states)
    state = _indices(sheet, roles["state"], states, "state")
    names, local = action_names(mdp), mdp.labels.local
    code = _indices(sheet, roles["action"], names, "action")
    action = code if local is None else local.numbers(state, code)
    weighted = "probability" in roles
    chance = sheet.probabilities(roles["probability"])[0] if weighted else np.ones(len(sheet))
    available = np.zeros((mdp.states, mdp.actions), bool)
    available[np.asarray(mdp.state), np.asarray(mdp.action)] = True
    ended = np.asarray(mdp.is_terminal)
    possible = (action >= 0) & available[state, action]

    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            raise sheet.error(row, f"state {states[state[row]]}, action {names[code[row]]} {fault}")

    refuse(chance < 0, "has a negative probability; correct it")
    refuse((chance > 0) & ~possible & ~ended[state], "is not available in the MDP")
    refuse(pd.Series(state * len(names) + code).duplicated().to_numpy(), "is given twice")
    policy = np.zeros(available.shape)
    policy[state[possible], action[possible]] = chance[possible]
    listed = (np.bincount(state, minlength=mdp.states) > 0) & ~ended
    total, _, wrong = check_sums(policy.ravel(), np.arange(mdp.states + 1) * mdp.actions)
    wrong = (listed & wrong & (np.abs(total - 1) > _TOLERANCE))[state]
    if wrong.any():
        row = int(np.argmax(wrong))
        fault = f"probabilities that sum to {total[state[row]]:.7g}, not 1"
        fault = fault if weighted else "several actions; add a probability column"
        raise sheet.error(row, f"state {states[state[row]]} has {fault}")
    missing = np.flatnonzero(~listed & (available.sum(axis=1) > 1))
    if len(missing):
        raise ValueError(
            f"{path} has no action for the states {some([states[i] for i in missing])}; "
            "add them, or see whether the file was cut short"
        )
    policy[~listed] = available[~listed]
    return jnp.asarray(policy / policy.sum(axis=1, keepdims=True), float)


def _choices(mdp: MDP) -> tuple[np.ndarray, np.ndarray]:
    state, action = np.asarray(mdp.state), np.asarray(mdp.action)
    real = ~np.asarray(mdp.is_terminal)[state]
    return state[real], action[real]


def _indices(sheet: Sheet, column: str, known: tuple[str, ...], what: str) -> np.ndarray:
    names, (codes,) = index_ids(sheet, column)
    index = find_ids(known, map(from_text, names))
    if (index < 0).any():
        index = np.where(index < 0, find_ids(known, names), index)
    if (index < 0).any():
        row = int(np.argmax(index[codes] < 0))
        raise sheet.error(
            row, f"the MDP has no {what} {names[codes[row]]!r}; its {what}s are {some(known)}"
        )
    return index[codes]
