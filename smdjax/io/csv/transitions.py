"""MDPs from CSV transition lists, tables of counts and logs."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smdjax._core.types import UserInput
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.headers import index_ids, read_roles, role_of
from smdjax.io.csv.rewards import Rewards, read_rewards
from smdjax.io.csv.tables import Sheet, Source
from smdjax.io.listing import Listing
from smdjax.io.meanings import Others, build_table
from smdjax.io.text import FilePath
from smdjax.problems import MDP
from smdjax.problems.labels import Labels, find_ids, some
from smdjax.problems.tabular import TransitionError

_MOVES = ("state", "action", "next_state")
# A cell such as 1/3, 0.5 or 50%.
_FRACTION = r"^(\d+ ?/ ?\d+|[01]?[.,]\d+|[\d.,]+ ?%)$"
_NUMBER = r"^[-+]?[.,]?\d+([.,]\d+)?$"
# The rows that are enough to tell what kind of column one is.
_GLANCE = 1000
_FLAGS = {
    True: ["true", "t", "yes", "y", "1", "1.0", "1,0"],
    False: ["false", "f", "no", "n", "0", "0.0", "0,0", ""],
}


def read_transitions(
    path: Source,
    *,
    rewards: Source | None,
    model: int | str | None,
    costs: Sequence[str] | None,
    dialect: dict[str, UserInput],
    **settings: UserInput,
) -> MDP:
    """`read_mdp` for a CSV file or a DataFrame. `settings` are those of `Listing.build`."""
    sheet, roles = read_roles(path, _MOVES, **dialect)
    sheet = _one_model(sheet, roles, model)
    if rewards is not None and "cost" in roles:
        del roles["cost"], roles["reward"]
    listing = _listing(sheet, roles, has_rewards=rewards is None)
    in_costs = "cost" in roles
    if rewards is None:
        listing.costs = _costs(sheet, roles, costs)
    else:
        ended = listing.terminal_states(settings["terminal"])
        ended |= np.bincount(listing.state, minlength=listing.states) == 0
        found = read_rewards(rewards, sheet, listing, ended, **{**dialect, "columns": None})
        in_costs = "cost" in found.roles
        _add_rewards(listing, found, sheet, roles, costs, settings)
    if costs is None:
        listing.labels = _note_unused(sheet, [*roles.values(), *listing.costs], listing.labels)
    unused = [name for name in sheet.names if role_of(name) == "cost"]
    if in_costs:
        settings["minimize"] = True
    elif unused and settings.get("minimize"):
        listing.labels = listing.labels.noting(
            f"it is the column of rewards that is minimised, and not {unused[0]!r}; to minimise "
            "that, remove the other"
        )
    # The text is larger than the table that it describes, so drop all that has been read.
    for name in {*roles.values(), *(sheet.find(name) for name in costs or () if sheet.has(name))}:
        del sheet.columns[name]
    pa.default_memory_pool().release_unused()
    weights = roles.get("probability"), roles.get("count")
    rename = ", in the file or with --columns"
    try:
        return build_table(listing, *weights, lambda: _others(sheet), rename, **settings)
    except TransitionError as error:
        raise sheet.error(error.entry, str(error)) from None


def models_in(path: FilePath, **dialect: UserInput) -> list[str]:
    """The ids in a file's ``idoutcome`` column, in order; none if it has no such column."""
    sheet, roles = read_roles(path, _MOVES, **dialect)
    return list(index_ids(sheet, roles["model"])[0]) if "model" in roles else []


def _one_model(sheet: Sheet, roles: dict[str, str], model: int | str | None) -> Sheet:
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


def _listing(sheet: Sheet, roles: dict[str, str], *, has_rewards: bool) -> Listing:
    """The transitions without their costs. Unless the table `has_rewards`, they earn 0 for now."""
    if has_rewards and "reward" not in roles:
        raise ValueError(
            f"{sheet.heading}: there is no column for reward among {sheet.listing()}; add one, or "
            "a column called cost to minimise; name it with --columns; or give a file of rewards "
            "with --rewards"
        )
    if not has_rewards and "reward" in roles:
        raise ValueError(
            f"{sheet.dialect.path} has rewards already, in {roles['reward']!r}; drop --rewards"
        )
    column = roles.get("probability") or roles.get("count")
    weight, decimals = sheet.probabilities(column) if column else (np.ones(len(sheet)), None)
    states, (state, successor) = index_ids(sheet, roles["state"], roles["next_state"])
    actions, (action,) = index_ids(sheet, roles["action"])
    reward = sheet.numbers(roles["reward"], infinite=True) if has_rewards else np.zeros(len(sheet))
    done = _flags(sheet, roles["done"]) if "done" in roles else None
    entries = state, action, successor, weight, reward
    labels = Labels(states, actions, notes=sheet.notes)
    return Listing(len(states), len(actions), *entries, {}, done, labels, decimals)


def _add_rewards(
    listing: Listing,
    found: Rewards,
    sheet: Sheet,
    roles: dict[str, str],
    costs: Sequence[str] | None,
    settings: dict[str, UserInput],
) -> None:
    """Put a second table's rewards and costs in the listing, and terminal ones in the settings."""
    here = costs and [name for name in costs if sheet.has(name)]
    there = costs and [name for name in costs if not sheet.has(name)]
    for name, cost in _costs(found.sheet, found.roles, there).items():
        listing.costs[name] = np.where(found.row >= 0, cost[found.row], 0)
    listing.costs.update(_costs(sheet, roles, here))
    listing.reward, notes = found.reward, found.sheet.notes
    if found.terminal is not None and found.terminal.any():
        ends = listing.labels.some_states(np.flatnonzero(found.terminal))
        if settings["terminal_reward"] is None:
            settings["terminal_reward"] = found.terminal
            notes += (f"the reward of terminal {ends} is paid once, on arrival",)
        else:
            notes += (f"terminal_reward= replaces the reward of terminal {ends}",)
    listing.labels = listing.labels.replace(notes=listing.labels.notes + notes)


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


def _others(sheet: Sheet) -> Others:
    """The columns that are left in the sheet."""
    others = Others({}, {})
    for name, cells in sheet.columns.items():
        if sheet.is_numeric(name):
            others.numbers[name] = sheet.numbers(name)
        elif _share_like(sheet, name, _FRACTION) > 0:
            others.numbers[name] = np.full(len(sheet), np.nan)
        else:
            others.texts[name] = pc.index_in(cells, cells.unique()).to_numpy()
    return others


def _costs(
    sheet: Sheet, roles: dict[str, str], wanted: Sequence[str] | None
) -> dict[str, np.ndarray]:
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
