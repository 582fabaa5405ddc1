"""Rewards in a second table: by state, by pair or by transition, with or without a header."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from smdjax._core.types import UserInput
from smdjax.io.csv.headers import assign_roles, has_roles, index_ids, role_of
from smdjax.io.csv.tables import Sheet, Source, read_table
from smdjax.io.listing import Listing
from smdjax.problems.alignment import is_labelled
from smdjax.problems.labels import Labels, find_ids, whole_id

_KEYS = ("state", "action", "next_state")
_NUMBER = re.compile(
    r"[-+\u2212(]?([.,]?\d[\d.,' ]*(e[-+]?\d+)?|inf|infinity)[ %)]*", re.IGNORECASE
)
_FORMS = "state,reward or state,action,reward or state,action,next_state,reward"


@dataclasses.dataclass
class Rewards:
    """What a table of rewards gives the transitions.

    Attributes:
        reward: [transitions].
        row: [transitions]; the row of `sheet` that each took, for its other columns.
        terminal: [states]; what a table by state gives the terminal states, or else None.
    """

    sheet: Sheet
    roles: dict[str, str]
    reward: np.ndarray
    row: np.ndarray
    terminal: np.ndarray | None = None


def read_rewards(
    source: Source, listed: Sheet, moves: Listing, ended: np.ndarray, **dialect: UserInput
) -> Rewards:
    """The rewards of the `moves`, which were read from `listed`. `ended` [states] are terminal."""
    labels = moves.labels
    if is_labelled(source):
        sheet = read_table(_with_id_columns(source))
    else:
        sheet = read_table(
            source, is_header=has_roles, naming=lambda cells: _naming(cells, labels), **dialect
        )
    ids = _ids(moves)
    states = next((name for name in sheet.names if role_of(name) == "state"), None)
    if states and _is_grid([name for name in sheet.names if name != states], labels):
        found, keys = _from_grid(sheet, states, listed, moves), ["state", "action"]
    else:
        roles = assign_roles(sheet.names, sheet.heading, counts=False)
        if "reward" not in roles:
            raise ValueError(
                f"{sheet.heading}: there is no column for reward among {sheet.listing()}; write a "
                f"header such as {_FORMS}, or one of state and then each action's id"
            )
        given = _given_ids(sheet, roles, moves)
        values, keys = sheet.numbers(roles["reward"], infinite=True), list(given)
        terminal = None
        if keys == ["state"]:
            final = (given["state"] >= 0) & ended[given["state"]]
            terminal = np.bincount(given["state"][final], values[final], moves.states)
            values = np.where(final, 0, values)
        row = _matching_rows(sheet, listed, moves, given, values)
        found = Rewards(sheet, roles, np.where(row >= 0, values[row], np.nan), row, terminal)
    missing = np.isnan(found.reward) & ~ended[moves.state] & (moves.probability != 0)
    if missing.any():
        entry = int(np.argmax(missing))
        where = _described(labels, {key: ids[key][entry] for key in keys})
        raise listed.error(entry, f"{where} has no reward in {sheet.dialect.path}; add one")
    found.reward[np.isnan(found.reward)] = 0
    return found


def _ids(moves: Listing) -> dict[str, np.ndarray]:
    return dict(zip(_KEYS, (moves.state, moves.action, moves.successor), strict=True))


def _with_id_columns(table: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """A Series or a DataFrame whose index, if it holds the ids, is named as their columns are."""
    if table.ndim == 1:
        table = table.to_frame(table.name if role_of(str(table.name)) == "cost" else "reward")
    if any(role_of(str(name)) in _KEYS for name in table.columns):
        return table
    levels = zip(table.index.names, _KEYS, strict=False)
    return table.rename_axis([name if role_of(str(name)) in _KEYS else key for name, key in levels])


def _naming(cells: list[str], labels: Labels) -> tuple[list[str], bool]:
    """The columns' names, given the cells of the first row, and whether that row is data."""
    while len(cells) > 1 and not cells[-1]:
        cells = cells[:-1]
    first, *rest = cells
    if rest and find_ids(labels.states or (), [first])[0] < 0:
        is_title = not first or not _NUMBER.fullmatch(first)
        if is_title and _is_grid(rest, labels):
            return ["state", *rest], False
        if not first and not set(map(role_of, rest)) & set(_KEYS):  # pandas or R wrote an index.
            return ["state", *(rest if has_roles(["state", *rest]) else ["reward"])], False
    if _NUMBER.fullmatch(cells[-1]) and len(rest) <= len(_KEYS):
        return [*_KEYS[: len(rest)], "reward"], True
    return cells, False


def _is_grid(names: list[str], labels: Labels) -> bool:
    """Whether these columns, which are all but that of the states, are one for each action."""
    actions = labels.actions or ()
    is_list = any(role_of(name) in _KEYS for name in names) and role_of(names[-1]) == "reward"
    enough = len(names) >= min(len(actions), 2)
    return enough and not is_list and bool((find_ids(actions, names) >= 0).all())


def _from_grid(sheet: Sheet, states: str, listed: Sheet, moves: Listing) -> Rewards:
    """From a row for each state and a column for each action, which is empty where unavailable."""
    names = [name for name in sheet.names if name != states]
    reward, row = np.full(len(moves.state), np.nan), np.zeros(len(moves.state), int)
    for name, action in zip(names, find_ids(moves.labels.actions or (), names), strict=True):
        part = sheet.select(pc.not_equal(sheet.columns[name], "").to_numpy())
        if len(part):
            given = _given_ids(part, {"state": states}, moves)
            given["action"] = np.full(len(part), action)
            values = part.numbers(name, infinite=True)
            match = _matching_rows(part, listed, moves, given, values)
            reward[match >= 0] = values[match[match >= 0]]
    return Rewards(dataclasses.replace(sheet, columns={}), {}, reward, row)


def _given_ids(sheet: Sheet, roles: dict[str, str], moves: Listing) -> dict[str, np.ndarray]:
    """Each row's index, or -1, for each of the keys that the table has."""
    states, actions = moves.labels.states or (), moves.labels.actions or ()
    given = {}
    for key in (key for key in _KEYS if key in roles):
        names, (codes,) = index_ids(sheet, roles[key])
        index = find_ids(actions if key == "action" else states, names)
        if key == "action" and not sheet.dialect.has_header and "next_state" not in roles:
            successor = find_ids(states, names)
            if (index < 0).all() and (successor >= 0).all():
                key, index = "next_state", successor
        given[key] = index[codes]
    return given or _ids_by_position(sheet, moves)


def _ids_by_position(sheet: Sheet, moves: Listing) -> dict[str, np.ndarray]:
    """The ids of a bare column, which has a reward for each numbered state or for each row."""
    by_state = len(sheet) == moves.states and all(map(whole_id, moves.labels.states or ()))
    by_row = len(sheet) == len(moves.state)
    if by_row and by_state and np.array_equal(moves.state, np.arange(moves.states)):
        by_row = False  # The two readings agree.
    if by_state == by_row or (by_row and len(sheet) == moves.states) or len(sheet.names) > 1:
        raise ValueError(
            f"{sheet.dialect.path} does not show what its {len(sheet):,} rewards belong to; give "
            f"it the columns {_FORMS}"
        )
    if by_state:
        return {"state": np.arange(moves.states)}
    return _ids(moves)


def _matching_rows(
    sheet: Sheet, listed: Sheet, moves: Listing, given: dict[str, np.ndarray], reward: np.ndarray
) -> np.ndarray:
    """For each transition, the row of `sheet` that has its ids, or -1."""
    ids = _ids(moves)
    shape = [moves.actions if key == "action" else moves.states for key in given]
    known = np.min(list(given.values()), axis=0) >= 0
    priced = np.where(known, np.ravel_multi_index(tuple(given.values()), shape, mode="clip"), -1)
    wanted = np.ravel_multi_index(tuple(ids[key] for key in given), shape)
    # A full grid of rewards may mark the pairs that do not exist with 0 or an infinity. One by
    # transition may hold anything where a known pair does not lead.
    unused = ~np.isin(priced, wanted) & (reward != 0) & np.isfinite(reward)
    if "next_state" in given:
        origin = np.isin(priced // moves.states, wanted // moves.states)
        unused &= ~(known & origin)
    if unused.any():
        raise sheet.error(
            int(np.argmax(unused)),
            f"this row's ids ({', '.join(given)}) have no transitions in "
            f"{listed.dialect.path}; check the spelling, see whether that file was cut short, or, "
            "if the state is terminal, give its reward in terminal_reward=",
        )
    order = np.argsort(priced, kind="stable")
    repeated = (np.diff(priced[order]) == 0) & (priced[order[1:]] >= 0)
    if repeated.any():
        row = int(order[1:][repeated].min())
        where = _described(moves.labels, {key: index[row] for key, index in given.items()})
        raise sheet.error(row, f"{where} has a reward already; keep one")
    rows = order[np.minimum(np.searchsorted(priced[order], wanted), len(order) - 1)]
    return np.where(priced[rows] == wanted, rows, -1)


def _described(labels: Labels, ids: dict[str, int]) -> str:
    return ", ".join(
        f"{key} {labels.action(index) if key == 'action' else labels.state(index)}"
        for key, index in ids.items()
    )
