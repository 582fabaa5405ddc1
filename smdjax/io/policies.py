"""Policies under the source's own ids: as a dict, and as CSV rows of state, action, probability."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.types import AnyArray
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.headers import assign_roles, index_ids, read_roles
from smdjax.io.csv.tables import Sheet, read_table
from smdjax.io.output import from_text, write_csv
from smdjax.io.text import FilePath, is_utf8
from smdjax.problems import MDP
from smdjax.problems.alignment import action_axis
from smdjax.problems.columns import in_own_columns
from smdjax.problems.labels import Fields, find_ids, own_states, some
from smdjax.problems.policies import by_label
from smdjax.problems.rounding import check_sums

# A spreadsheet may round a policy to three decimals, and the rows that became 0 may be gone.
_TOLERANCE = 5e-3


class _Choices(NamedTuple):
    """A policy's entry for each available action, as vectors of one length."""

    stage: np.ndarray | None  # None if the policy has no stages
    state: np.ndarray
    code: np.ndarray  # the action's index among the names of actions
    probability: np.ndarray


def policy_table(mdp: MDP, policy: ArrayLike) -> pd.DataFrame:
    """A policy [states, actions] as a table of state, action and probability, by the MDP's ids.

    There is a row for each available action. A terminal state has none. A model's states and
    actions have a column for each field, and a policy with stages has a ``stage`` column, from 0.

    Args:
        mdp: it supplies the names.
        policy: [states, actions], or [stages, states, actions] under a horizon.

    Returns:
        A pandas table, in which ids are text and fields are numbers.

    Example:
        >>> import smdjax
        >>> forest = smdjax.instances.forest(discount=0.9)
        >>> smdjax.policy_table(forest, [[1, 0], [1, 0], [0.25, 0.75]]).tail(2)
          state action  probability
        4     2   wait         0.25
        5     2    cut         0.75
    """
    stage, state, code, probability = _choices(mdp, policy)
    columns: dict[str, np.ndarray] = {} if stage is None else {"stage": stage}
    for (what, names), index in zip(_names(mdp).items(), (state, code), strict=True):
        fields = names.columns if isinstance(names, Fields) else {what: np.array(names, object)}
        columns.update({name: values[index] for name, values in fields.items()})
    return pd.DataFrame(columns | {"probability": probability})


def policy_dict(mdp: MDP, policy: ArrayLike) -> dict[str, Any]:
    """`policy_table` as ``{state: {action: probability}}``, inside any ``{stage: ...}``."""
    stage, state, code, probability = _choices(mdp, policy)
    states, actions = map(list, _names(mdp).values())
    nested: dict[str, Any] = {}
    for row, chance in enumerate(probability.tolist()):
        inner = nested if stage is None else nested.setdefault(str(stage[row]), {})
        inner.setdefault(states[state[row]], {})[actions[code[row]]] = chance
    return nested


def write_policy(path: FilePath, mdp: MDP, policy: ArrayLike) -> None:
    """Save a policy as CSV, atomically, without the actions that it never takes."""
    table = policy_table(mdp, policy)
    write_csv(path, table[table["probability"] != 0])


def write_strategies(path: FilePath, x: AnyArray, y: AnyArray) -> None:
    """Save a game's two strategies as CSV rows of player, index and value."""
    parts = [
        pd.DataFrame({"player": player, "index": range(len(values)), "value": np.asarray(values)})
        for player, values in (("x", x), ("y", y))
    ]
    write_csv(path, pd.concat(parts))


def read_policy(path: FilePath, mdp: MDP, encoding: str | None = None) -> Array:
    """A policy of the shape ``mdp.policy_shape``, from a CSV file like `policy_table`.

    Without probabilities, each state takes its one action, and without stages, the same at every
    stage. A state with no choice to make can be left out. `encoding` is for a file that is not in
    UTF-8, as a saved policy is.
    """
    sheet, roles = _read(path, mdp, None if encoding and is_utf8(path) else encoding)
    states, names = _names(mdp).values()
    state, code = (_indices(sheet, roles, *named) for named in _names(mdp).items())
    action = code if mdp.labels.local is None else mdp.labels.local.numbers(state, code)
    stage, stages = _stages(sheet, mdp)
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

    staged = "; a policy with stages needs --horizon" * (sheet.has("stage") and not mdp.horizon)
    place = stage * mdp.states + state
    refuse(chance < 0, "has a negative probability; correct it")
    refuse((chance > 0) & ~possible & ~ended[state], "is not available in the MDP")
    refuse(pd.Series(place * len(names) + code).duplicated().to_numpy(), "is given twice" + staged)
    policy = np.zeros((stages * mdp.states, mdp.actions))
    policy[place[possible], action[possible]] = chance[possible]
    listed = (np.bincount(place, minlength=len(policy)) > 0) & ~np.tile(ended, stages)
    total, _, wrong = check_sums(policy.ravel(), np.arange(len(policy) + 1) * mdp.actions)
    wrong = (listed & wrong & (np.abs(total - 1) > _TOLERANCE))[place]
    if wrong.any():
        row = int(np.argmax(wrong))
        fault = f"probabilities that sum to {total[place[row]]:.7g}, not 1"
        fault = fault if weighted else "several actions; add a probability column"
        raise sheet.error(row, f"state {states[state[row]]} has {fault}")
    when, unlisted = np.divmod(np.flatnonzero(~listed), mdp.states)
    missing = available.sum(axis=1)[unlisted] > 1
    if missing.any():
        first = when[missing][0]
        absent = [states[i] for i in unlisted[missing & (when == first)]]
        raise ValueError(
            f"{path} has no action for the states {some(absent)}"
            f"{f' at stage {first}' * (stages > 1)}; add them, "
            "or see whether the file was cut short"
        )
    policy[~listed] = available[unlisted]
    staged = (policy / policy.sum(axis=1, keepdims=True)).reshape(stages, *available.shape)
    return jnp.asarray(
        np.broadcast_to(staged if stages > 1 else staged[0], mdp.policy_shape), float
    )


def _names(mdp: MDP) -> dict[str, Sequence[str]]:
    return {
        "state": own_states(mdp.labels, mdp.states),
        "action": action_axis(mdp.labels, mdp.actions).names,
    }


def _choices(mdp: MDP, policy: ArrayLike) -> _Choices:
    grid = np.asarray(in_own_columns(mdp, np.asarray(by_label(mdp, policy), float)))
    if grid.shape not in (mdp.policy_shape, mdp.policy_shape[-2:]):
        raise ValueError(f"the policy must have the shape {mdp.policy_shape}, not {grid.shape}")
    state, action = np.asarray(mdp.state), np.asarray(mdp.action)
    real = ~np.asarray(mdp.is_terminal)[state]
    state, action = state[real], action[real]
    code = action if mdp.labels.local is None else mdp.labels.local.codes(state, action)
    if grid.ndim == 2:
        return _Choices(None, state, code, grid[state, action])
    stage = np.arange(len(grid)).repeat(len(state))
    return _Choices(
        stage,
        np.tile(state, len(grid)),
        np.tile(code, len(grid)),
        grid[:, state, action].ravel(),
    )


def _read(path: FilePath, mdp: MDP, encoding: str | None) -> tuple[Sheet, dict[str, str]]:
    lists = [names for names in _names(mdp).values() if isinstance(names, Fields)]
    if not lists:
        return read_roles(path, ("state", "action"), encoding=encoding)
    fields = {plain(name) for names in lists for name in names.columns}
    sheet = read_table(
        path, is_header=lambda cells: bool(fields & set(map(plain, cells))), encoding=encoding
    )
    return sheet, assign_roles(
        [name for name in sheet.names if plain(name) not in fields], str(path), counts=False
    )


def _stages(sheet: Sheet, mdp: MDP) -> tuple[np.ndarray, int]:
    """Each row's stage, and how many stages the file gives."""
    if mdp.horizon is None or not sheet.has("stage"):
        return np.zeros(len(sheet), int), 1
    stage = sheet.numbers(sheet.find("stage"))
    if (bad := ~np.isin(stage, np.arange(mdp.horizon))).any():
        raise sheet.error(int(np.argmax(bad)), f"stage must be from 0 to {mdp.horizon - 1}")
    return stage.astype(int), mdp.horizon


def _indices(sheet: Sheet, roles: dict[str, str], what: str, known: Sequence[str]) -> np.ndarray:
    """Each row's state or action, as an index into `known`."""
    if isinstance(known, Fields):
        values = [sheet.numbers(sheet.find(name)) for name in known.columns]
        index = known.find(values)
        row = int(np.argmin(index))
        name = known.describe([f"{column[row]:g}" for column in values])
    else:
        names, (codes,) = index_ids(sheet, roles.get(what) or sheet.find(what))
        index = find_ids(known, map(from_text, names))
        if (index < 0).any():
            index = np.where(index < 0, find_ids(known, names), index)
        index = index[codes]
        row = int(np.argmin(index))
        name = names[codes[row]]
    if index[row] < 0:
        raise sheet.error(row, f"the MDP has no {what} {name!r}; its {what}s are {some(known)}")
    return index
