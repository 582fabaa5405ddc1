"""What the rows of a table are: transitions with their probabilities, counts, or observations.

A column's name is not enough to tell. ``n`` may count or may number the rows, ``prob`` may belong
to the policy that wrote a log, and a column of stages makes the rows of one pair differ.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from smdjax._core.types import UserInput
from smdjax.io.csv.dialect import plain
from smdjax.io.csv.headers import role_of
from smdjax.io.listing import Listing
from smdjax.problems import MDP
from smdjax.problems.provenance import Provenance
from smdjax.problems.tabular import SumError, TransitionError

# The usual names of a column of stages, of one that tells a log's episodes apart, and of one with
# the probability that the logging policy gave the action. None holds a transition's weight.
_STAGES = (
    "t stage step time timestep period epoch round turn hour day weekday week month quarter "
    "season year"
)
_EPISODES = "episode episodeid ep id run trial seed trajectory rollout"
_PROPENSITIES = (
    "actionprob actionprobability propensity pscore behaviorprob behaviourprob loggingprob "
    "policyprob"
)
_BOOKKEEPING = f"{_STAGES} {_EPISODES} timestamp date truncated"
# A column looks like probabilities if most pairs' entries sum to within this of 1, or of 100%.
_NEAR = 0.05
# Fewer counts than this may well run 1, 2, 3, ... by chance.
_SURE_COUNTER = 6


@dataclasses.dataclass
class Others:
    """A table's columns that have no role and were not asked for as costs.

    Attributes:
        numbers: the numeric ones. A column of NaN stands for one that has fractions, but could not
            be read as numbers.
        texts: the rest, as text or as a code for each distinct text.
    """

    numbers: dict[str, np.ndarray]
    texts: dict[str, np.ndarray]


def build_table(
    rows: Listing,
    probability: str | None,
    count: str | None,
    others: Callable[[], Others],
    rename: str,
    **settings: UserInput,
) -> MDP:
    """The MDP of a transition list, a table of counts or a log.

    Args:
        rows: its `probability` holds the column of that name or of `count`, or else ones.
        probability, count: the names of those columns, where the table has them.
        others: reads the remaining columns, which a sound transition list never needs.
        rename: says how a column is renamed in this kind of source.
        settings: those of `Listing.build`.
    """
    if probability is not None:
        try:
            return rows.build(**settings)
        except SumError as error:
            rows = _as_log(rows, probability, others(), rename, error)
    elif count is not None and _is_counter(rows, count, rows.probability, rename):
        rows, count = _unweighted(rows, f"the column {count!r} only numbers the rows"), None
    rest = others()
    rows = _check_stages(rows, rest, counted=count is not None)
    if count is None:
        _refuse_hidden_weights(rows, rest, rename)
    return _observed(rows, count).build(**settings)


def _observed(log: Listing, column: str | None) -> Listing:
    """The listing of observed shares, from one whose `probability` holds each row's count.

    `column` is where the counts came from, or None if each row is one observation.
    """
    count, labels = np.asarray(log.probability, float), log.labels
    pair, transition = _groups(log)
    bad = ~((count >= 0) & np.isfinite(count))
    if bad.any():
        entry = int(np.argmax(bad))
        where = labels.pair(log.state[entry], log.action[entry])
        raise TransitionError(
            f"{where} has the count {count[entry]:g}; it must be 0 or more", entry
        )
    if count.max() <= 1 and np.any(count % 1):
        return log  # These frequencies are shares already, so their sums must be checked.
    total = np.bincount(pair, count)[pair]
    if not total.any():
        raise TransitionError("every count is 0")
    rarest = int(np.argmin(np.where(total > 0, total, np.inf)))
    counted = f" (counted in {column!r})" if column else ""
    labels = labels.noting(
        f"the probabilities are the shares of {count.sum():,.10g} observations{counted}, so values "
        "are those of the observed model, and may flatter a policy; the rarest pair, "
        f"{labels.pair(log.state[rarest], log.action[rarest])}, has {total[rarest]:,.10g} "
        f"row{'s' * bool(total[rarest] != 1)}"
    )
    seen = count > 0
    one_reward = np.zeros(transition.max() + 1)
    one_reward[transition[seen]] = log.reward[seen]
    if np.any(seen & (log.reward != one_reward[transition])):
        note = "where rewards differ between the rows of one transition, their mean is used"
        labels = labels.replace(notes=(*labels.notes, note))
    going_on = seen if log.done is None else seen & ~log.done
    unexplored = np.setdiff1d(log.successor[going_on], log.state[seen])
    if len(unexplored):
        labels = labels.noting(
            f"no row starts from {labels.some_states(unexplored)}, so episodes are taken to end "
            "there; if the log merely stopped, drop the rows that lead there, or give a value in "
            "terminal_reward="
        )
    rows = total > 0
    return dataclasses.replace(
        log,
        state=log.state[rows],
        action=log.action[rows],
        successor=log.successor[rows],
        probability=count[rows] / total[rows],
        reward=log.reward[rows],
        costs={name: cost[rows] for name, cost in log.costs.items()},
        done=None if log.done is None else log.done[rows],
        labels=labels,
        decimals=None,
        provenance=Provenance(logged=True),
    )


def _groups(log: Listing) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the number of its pair and of its transition, from 0."""
    pair = np.unique(log.state.astype(np.int64) * log.actions + log.action, return_inverse=True)[1]
    return pair, np.unique(pair * log.states + log.successor, return_inverse=True)[1]


def _unweighted(rows: Listing, reason: str) -> Listing:
    labels = rows.labels.noting(f"{reason}, so each row is taken as one observation")
    ones = np.ones(len(rows.state))
    return dataclasses.replace(rows, probability=ones, labels=labels, decimals=None)


def _as_log(rows: Listing, column: str, others: Others, rename: str, error: SumError) -> Listing:
    """The rows as a log, if their probabilities are the logging policy's. Otherwise raise."""
    pair, transition = _groups(rows)
    chance, sums = rows.probability, np.bincount(pair, rows.probability)
    for name, values in (others.numbers | others.texts).items():
        layer = _combined(pair, values)
        whole = np.abs(np.bincount(layer, chance) - 1) <= _NEAR
        distinct = _combined(layer, transition).max() == len(pair) - 1
        if whole.all() and distinct and layer.max() > pair.max():
            raise TransitionError(
                f"{error}, as the table has a set of probabilities for each {name!r}; "
                f"{_fold(name)}, or keep the rows of one {name!r}",
                error.entry,
            )
    first = np.unique(pair, return_index=True)[1]
    is_policy = np.allclose(chance, chance[first][pair]) and (
        np.bincount(rows.state[first], chance[first]).max() <= 1 + _NEAR
    )
    repeats = np.bincount(transition)
    mostly_wrong = np.mean(np.abs(sums - 1) > _NEAR) >= 0.5
    # In a table that was pasted twice, every row repeats equally often.
    is_log = mostly_wrong and repeats.max() > repeats.min()
    counts = {name: values for name, values in others.numbers.items() if role_of(name) == "count"}
    if is_log and is_policy and all(_is_counter(rows, *named, rename) for named in counts.items()):
        reason = f"the column {column!r} is the probability of the action, not of the next state"
        return _unweighted(rows, reason)
    advice = "; look for a row that is wrong, missing or repeated"
    if repeats.max() > 1 or (is_policy and mostly_wrong):
        advice += (
            f". If the rows are a log, and {column!r} is the logging policy's, name it "
            f"action_prob{rename}, or remove it"
        )
    raise TransitionError(f"{error}{advice}", error.entry)


def _is_counter(rows: Listing, column: str, values: np.ndarray, rename: str) -> bool:
    """Whether supposed counts only number the rows: of the table, an episode or a pair."""
    pair, transition = _groups(rows)
    repeated = transition.max() < len(values) - 1

    def runs_up(ordered: np.ndarray) -> bool:
        rising = np.diff(ordered) == 1
        return rising.mean() >= 0.5 and (ordered[1:][~rising] == ordered.min()).all()

    is_vague = plain(column) in ("n", "num")
    if len(values) < (3 if is_vague else _SURE_COUNTER):
        return False
    if pair.max() == len(values) - 1 or np.any(values % 1):
        return False
    numbered = runs_up(values) or (np.diff(np.sort(values)) == 1).all()
    if repeated:
        # A filter leaves gaps in the numbers.
        rising = len(values) >= _SURE_COUNTER and (np.diff(values) > 0).all()
        return bool(numbered or rising or runs_up(values[np.argsort(pair, kind="stable")]))
    if (np.diff(values) == 1).all() and is_vague:
        raise TransitionError(
            f"the column {column!r} may number the rows or may count observations; name it count "
            f"or step{rename}"
        )
    return False


def _check_stages(rows: Listing, others: Others, *, counted: bool) -> Listing:
    """Refuse a table that has a row for each stage and pair, and note a log's pooled stages."""
    columns = others.numbers | others.texts
    has_episodes = any(plain(name) in _EPISODES.split() for name in columns)
    pair = _groups(rows)[0]
    for name, values in columns.items():
        stage = np.unique(values, return_inverse=True)[1]
        is_named = plain(name) in _STAGES.split()
        # Under any other name, stages show by each having exactly one row for every pair.
        is_grid = pair.max() > 0 and (stage.max() + 1) * (pair.max() + 1) == len(pair)
        if not (is_named or (is_grid and plain(name) not in _EPISODES.split())):
            continue
        layer = _combined(pair, stage)
        if stage.max() == len(stage) - 1 or layer.max() == pair.max():
            continue  # It numbers the rows, or else no pair occurs at two stages.
        if not is_named and layer.max() < len(layer) - 1:
            continue
        onward = np.diff(stage) > 0
        is_path = onward.mean() >= 0.5 and (rows.successor[:-1] == rows.state[1:])[onward].all()
        lists_choices = _combined(rows.state, stage).max() < layer.max() == len(layer) - 1
        if is_named and lists_choices and not (counted or has_episodes or is_path):
            raise TransitionError(
                f"the table has a row for each {name!r}, state and action, and they would be "
                f"pooled; {_fold(name)}. To pool them, remove the column, or name it in costs="
            )
        note = f"the rows of every {name!r} are pooled; if they should not be, {_fold(name)}"
        rows = dataclasses.replace(rows, labels=rows.labels.noting(note))
    return rows


def _fold(name: str) -> str:
    return (
        f"make {name!r} part of the state's id, as in 3/low, with the following one in the next "
        "state's, as in 4/low"
    )


def _refuse_hidden_weights(log: Listing, others: Others, rename: str) -> None:
    """Refuse to take rows for observations if another column may be their probability or count."""
    pair, transition = _groups(log)
    # Observations repeat, and a table's rows do not. With one row a pair, the two agree.
    tabular = pair.max() < transition.max() == len(transition) - 1
    for name, values in others.numbers.items():
        routine = plain(name) in _BOOKKEEPING.split()
        is_whole = not np.any(values % 1 > 0)
        if np.any(values < 0) or (routine and is_whole) or plain(name) in _PROPENSITIES.split():
            continue
        sums = np.bincount(pair, values)
        shares = max(np.mean(np.abs(sums / whole - 1) <= _NEAR) for whole in (1, 100)) > 0.5
        if shares or (tabular and not routine and np.all(sums != 0)):
            raise TransitionError(
                f"there is no column for probability, but {name!r} may hold probabilities or "
                f"counts; if so, name it probability or count{rename}. If each row is one "
                "observation, remove it, or name it in costs="
            )


def _combined(*columns: np.ndarray) -> np.ndarray:
    """For each row, the number from 0 of its combination of values in two columns."""
    left, right = (np.unique(column, return_inverse=True)[1] for column in columns)
    return np.unique(left.astype(np.int64) * (right.max() + 1) + right, return_inverse=True)[1]
