"""MDPs from CSV transition lists, tables of counts and logs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smdjax.io.csv.dialect import plain
from smdjax.io.csv.headers import read_roles, role_of
from smdjax.io.csv.ids import index_ids
from smdjax.io.csv.tables import Sheet
from smdjax.io.listing import Listing
from smdjax.io.logs import observed, refuse_hidden_weights
from smdjax.io.text import FilePath
from smdjax.problems import MDP
from smdjax.problems.labels import Labels, find_ids, some
from smdjax.problems.tabular import TransitionError

_MOVES = ("state", "action", "next_state")
# A cell such as 1/3, 0.5 or 50%, and one that is a plain number.
_FRACTION, _NUMBER = r"^(\d+ ?/ ?\d+|[01]?[.,]\d+|[\d.,]+ ?%)$", r"^[-+]?[.,]?\d+([.,]\d+)?$"
# The rows that are enough to tell what kind of column one is.
_GLANCE = 1000
_FLAGS = {
    True: ["true", "t", "yes", "y", "1", "1.0", "1,0"],
    False: ["false", "f", "no", "n", "0", "0.0", "0,0", ""],
}


def read_transitions(
    path: FilePath,
    *,
    rewards: FilePath | None,
    model: Any,
    costs: Sequence[str] | None,
    dialect: dict[str, Any],
    **settings: Any,
) -> MDP:
    """`read_mdp` for a CSV file. `settings` are those of `assemble`."""
    sheet, roles = read_roles(path, _MOVES, **dialect)
    sheet = _one_model(sheet, roles, model)
    if rewards is not None and "cost" in roles:
        del roles["cost"], roles["reward"]
    listing, in_costs = _listing(sheet, roles, rewards, costs, dialect)
    unused = [name for name in sheet.names if role_of(name) == "cost"]
    if in_costs:
        settings["minimize"] = True
    elif unused and settings.get("minimize"):
        listing.labels = listing.labels.noting(
            f"it is the column of rewards that is minimised, and not {unused[0]!r}; to minimise "
            "that, remove the other"
        )
    try:
        if "probability" not in roles:
            if "count" not in roles:
                _refuse_hidden_weights(sheet, roles, listing, costs)
            listing = observed(listing, roles.get("count"))
        # The text is larger than the table that it describes, and only line numbers are needed.
        sheet.columns.clear()
        pa.default_memory_pool().release_unused()
        return listing.build(**settings)
    except TransitionError as error:
        advice = "; look for a row that is wrong, missing or repeated" * ("sum to" in str(error))
        raise sheet.error(error.entry, f"{error}{advice}") from None


def models_in(path: FilePath, **dialect: Any) -> list[str]:
    """The ids in a file's ``idoutcome`` column, in order; none if it has no such column."""
    sheet, roles = read_roles(path, _MOVES, **dialect)
    return list(index_ids(sheet, roles["model"])[0]) if "model" in roles else []


def _one_model(sheet: Sheet, roles: dict[str, str], model: Any) -> Sheet:
    path = sheet.dialect.path
    if "model" not in roles:
        if model is not None:
            raise ValueError(f"{path} has no idoutcome column, so holds one model; drop --model")
        return sheet
    names, (codes,) = index_ids(sheet, roles["model"])
    if model is None and len(names) > 1:
        raise ValueError(
            f"{path} stacks {len(names):,} models by {roles['model']}; "
            f"choose one with --model, such as --model {names[0]}"
        )
    chosen = 0 if model is None else find_ids(names, [model])[0]
    if chosen < 0:
        raise ValueError(f"{path} has no model {model}; its models are {some(names)}")
    return sheet.select(codes == chosen)


def _listing(
    sheet: Sheet,
    roles: dict[str, str],
    rewards: FilePath | None,
    costs: Sequence[str] | None,
    dialect: dict[str, Any],
) -> tuple[Listing, bool]:
    """The transitions, and whether their rewards come from a column of costs."""
    in_costs = "cost" in roles
    path = sheet.dialect.path
    if rewards is None and "reward" not in roles:
        raise ValueError(
            f"{path}, line {sheet.dialect.skip}: there is no column for reward among "
            f"{sheet.listing()}; add one, or a column called cost to minimise; name it with "
            "--columns; or give a file of state,action,reward with --rewards"
        )
    if rewards is not None and "reward" in roles:
        raise ValueError(f"{path} has rewards already, in {roles['reward']!r}; drop --rewards")
    column = roles.get("probability") or roles.get("count")
    weight, decimals = sheet.probabilities(column) if column else (np.ones(len(sheet)), None)
    states, (state, successor) = index_ids(sheet, roles["state"], roles["next_state"])
    actions, (action,) = index_ids(sheet, roles["action"])
    labels = Labels(states, actions, notes=sheet.notes)
    if rewards is None:
        reward = sheet.numbers(roles["reward"], infinite=True)
        columns = _costs(sheet, roles, costs)
    else:
        prices, priced = read_roles(
            rewards, ("state", "action", "reward"), **{**dialect, "columns": None}
        )
        in_costs = "cost" in priced
        row = _price_rows(sheet, prices, priced, labels, state, action)
        reward = prices.numbers(priced["reward"], infinite=True)[row]
        here = costs and [name for name in costs if sheet.has(name)]
        there = costs and [name for name in costs if not sheet.has(name)]
        columns = {name: cost[row] for name, cost in _costs(prices, priced, there).items()}
        columns.update(_costs(sheet, roles, here))
        labels = Labels(states, actions, notes=sheet.notes + prices.notes)
    done = _flags(sheet, roles["done"]) if "done" in roles else None
    sizes = len(states), len(actions)
    if costs is None:
        labels = _note_unused(sheet, [*roles.values(), *columns], labels)
    entries = state, action, successor, weight, reward
    return Listing(*sizes, *entries, columns, done, labels, decimals), in_costs


def _note_unused(sheet: Sheet, used: list[str], labels: Labels) -> Labels:
    """Note the columns that look like rewards or costs, and will not count as such."""
    for name in sheet.names:
        if plain(name) in ("terminalreward", "finalreward"):
            labels = labels.noting(
                f"the column {name!r} is not paid as a reward; give terminal_reward= by state"
            )
        elif name not in used and _share_like(sheet, name, _NUMBER) > 0.5:
            try:
                sheet.numbers(name)
            except ValueError as error:
                labels = labels.noting(f"the column {name!r} is not read as a cost: {error}")
    return labels


def _share_like(sheet: Sheet, name: str, pattern: str) -> float:
    return pc.mean(pc.match_substring_regex(sheet.columns[name][:_GLANCE], pattern)).as_py()


def _refuse_hidden_weights(
    sheet: Sheet, roles: dict[str, str], listing: Listing, costs: Sequence[str] | None
) -> None:
    """Refuse to read a file as a log if one of its other columns may hold its probabilities."""
    taken = [*roles.values(), *(sheet.find(name) for name in costs or () if sheet.has(name))]
    others = {}
    for name in sheet.names:
        if name not in taken and sheet.is_numeric(name):
            others[name] = sheet.numbers(name)
        elif name not in taken and _share_like(sheet, name, _FRACTION) > 0:
            others[name] = np.full(len(sheet), np.nan)
    remedy = "name it probability or count, in the file or with --columns"
    refuse_hidden_weights(listing, others, remedy)


def _costs(sheet: Sheet, roles: dict[str, str], wanted: Sequence[str] | None) -> dict[str, Any]:
    if wanted is None:
        others = [name for name in sheet.names if name not in roles.values()]
        wanted = list(filter(sheet.is_numeric, others))
    return {name: sheet.numbers(name) for name in map(sheet.find, wanted)}


def _flags(sheet: Sheet, column: str) -> np.ndarray:
    cells = pc.utf8_lower(sheet.columns[column])
    true, false = (pc.is_in(cells, pa.array(words)).to_numpy() for words in _FLAGS.values())
    if not (true | false).all():
        raise sheet.error(
            int(np.argmin(true | false)),
            f"{column} says whether the episode ends, so must be true or false, or 1 or 0",
        )
    return true


def _price_rows(
    sheet: Sheet,
    prices: Sheet,
    roles: dict[str, str],
    labels: Labels,
    state: np.ndarray,
    action: np.ndarray,
) -> np.ndarray:
    """For each transition, the row of the file of rewards that holds its pair."""
    if "next_state" in roles:
        raise ValueError(
            f"{prices.dialect.path} must have one reward a state and action; "
            "rewards by transition go in the transition list's own reward column"
        )
    shape = len(labels.states or ()), len(labels.actions or ())
    indices = []
    for role, known in (("state", labels.states), ("action", labels.actions)):
        names, (codes,) = index_ids(prices, roles[role])
        indices.append(find_ids(known or (), names)[codes])
    priced = np.where(np.minimum(*indices) >= 0, indices[0] * shape[1] + indices[1], -1)
    pair = np.ravel_multi_index((state, action), shape)
    # A full grid of rewards may mark the pairs that do not exist with 0 or an infinity.
    reward = prices.numbers(roles["reward"], infinite=True)
    unused = ~np.isin(priced, pair) & (reward != 0) & np.isfinite(reward)
    if unused.any():
        raise prices.error(
            int(np.argmax(unused)),
            f"this state and action have no transitions in {sheet.dialect.path}; "
            "add them, see whether that file was cut short, or, if the state is terminal, give "
            "its reward in terminal_reward=",
        )
    order = np.argsort(priced, kind="stable")
    repeated = (np.diff(priced[order]) == 0) & (priced[order[1:]] >= 0)
    if repeated.any():
        row = int(order[1:][repeated].min())
        where = labels.pair(*divmod(int(priced[row]), shape[1]))
        raise prices.error(row, f"{where} has a reward already; keep one")
    rows = order[np.minimum(np.searchsorted(priced[order], pair), len(order) - 1)]
    if (priced[rows] != pair).any():
        row = int(np.argmax(priced[rows] != pair))
        where = labels.pair(state[row], action[row])
        raise sheet.error(row, f"{where} has no reward in {prices.dialect.path}; add one")
    return rows
