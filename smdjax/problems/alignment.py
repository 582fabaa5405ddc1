"""Reading a pandas Series or DataFrame by its labels, as an array in the MDP's own order."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from smdjax._core.messages import warn
from smdjax._core.types import UserInput
from smdjax.problems.labels import SINK, Fields, Labels, find_ids, own_states, some

if TYPE_CHECKING:
    import pandas as pd

    Labelled: TypeAlias = pd.Series | pd.DataFrame

_BY_POSITION = "to go by position, pass .to_numpy()"


def is_labelled(values: object) -> bool:
    """Whether this is a Series or a DataFrame. It does not import pandas, which is slow to load."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def joined(values: UserInput) -> UserInput:
    """A list or a dict of labelled Series as a DataFrame, with a row for each, at any depth."""
    if not isinstance(values, Mapping | list | tuple) or not values:
        return values
    is_dict = isinstance(values, Mapping)
    items = list(values.values() if isinstance(values, Mapping) else values)
    if isinstance(items[0], Mapping | list | tuple):
        items = list(map(joined, items))
        return dict(zip(values, items, strict=True)) if is_dict else items
    if not all(is_labelled(item) and item.ndim == 1 for item in items):
        return values
    if not is_dict and all(is_default(item.index) for item in items):
        return values
    table = sys.modules["pandas"].DataFrame(items, index=list(values) if is_dict else None)
    return table if table.index.is_unique else table.reset_index(drop=True)


def is_default(index: pd.Index) -> bool:
    """Whether an index is the 0, 1, 2, ... that pandas gives to data that has no labels."""
    return _is_row_numbers(index) and np.array_equal(index, np.arange(len(index)))


def _is_row_numbers(index: pd.Index) -> bool:
    return index.name is None and index.dtype.kind in "iu"


@dataclasses.dataclass(frozen=True)
class Axis:
    """One axis of an array, such as the states, and the name of each place along it."""

    what: str
    names: Sequence[str]
    sink: bool = False  # whether a reader added one more place, whose entries are dropped

    @property
    def titles(self) -> list[str]:
        """The columns that identify a place in a table. A model has one for each field."""
        return list(self.names.columns) if isinstance(self.names, Fields) else [self.what]

    def find(self, index: pd.Index) -> np.ndarray:
        """The place of each label, or -1 for one that is unknown."""
        if index.nlevels > 1 and set(index.names) == set(self.titles):
            index = index.reorder_levels(self.titles)
        codes, distinct = index.factorize(use_na_sentinel=False)
        labels = distinct.tolist()
        place = find_ids(self.names, labels)
        if self.sink and SINK in labels:
            place[labels.index(SINK)] = len(self.names)
        return place[codes]

    def place(self, name: str, index: pd.Index) -> np.ndarray:
        """`find` for a whole index, which is read by position if it only numbers the rows."""
        place, count = self.find(index), len(self.names)
        if len(index) not in (count, count + self.sink) or not _is_row_numbers(index):
            return place
        if is_default(index):
            if (place >= 0).all() and (place != index).any():
                warn(
                    f"{name} has pandas' default index, so it is read by position, although the "
                    f"{self.what}s are called {some(self.names)}; to read it by label, give the "
                    f"index a name, as with rename_axis({self.what!r})"
                )
            return np.arange(len(index))
        # The rows that a filter kept still have their old numbers.
        filtered = index.is_monotonic_increasing and index.is_unique and (place < 0).all()
        return np.arange(len(index)) if filtered else place

    def find_all(self, name: str, index: pd.Index) -> np.ndarray:
        """`find`, but an unknown label is an error in the argument `name`."""
        place = self.find(index)
        if (place < 0).any():
            raise ValueError(self.describe_unknown(name, index, place))
        return place

    def describe_unknown(self, name: str, index: pd.Index, place: np.ndarray) -> str:
        """The error for the first label whose `place` is -1."""
        return (
            f"{name} has the label {index.tolist()[int(np.argmin(place))]!r}, which is not one of "
            f"the {self.what}s: {some(self.names)}. Use those ids, or name the {self.what}s when "
            "you build the MDP"
        )

    def could_be_named_by(self, index: pd.Index) -> bool:
        """Whether the places are only numbered, and the index has a name of its own for each."""
        if len(index) != len(self.names):
            return False
        is_foreign = bool((self.find(index) < 0).all())
        if isinstance(self.names, Fields):
            return is_foreign and index.inferred_type in ("string", "categorical")
        is_unnamed = all(name in (str(k), f"cost {k}") for k, name in enumerate(self.names))
        counts_from_one = index.tolist() == list(range(1, len(index) + 1))
        return is_unnamed and (is_foreign or counts_from_one)


def state_axis(labels: Labels, states: int) -> Axis:
    """The axis of the user's states, which are all but an added sink."""
    return Axis("state", own_states(labels, states), labels.sink)


def action_axis(labels: Labels, actions: int) -> Axis:
    """The axis of the actions' distinct names, even if a policy is compact."""
    if labels.local is not None:
        return Axis("action", labels.local.names)
    return Axis("action", labels.actions or tuple(map(str, range(actions))))


def aligned(name: str, values: UserInput, axes: Sequence[Axis], fill: float = np.nan) -> UserInput:
    """A pandas object as an array along `axes`, with `fill` where it has no entry.

    Anything else is returned as it is. `name` is the argument, for errors.
    """
    if not is_labelled(values):
        return values
    places, numbers = located(name, values, axes)
    array = np.full([len(axis.names) for axis in axes], fill, float)
    array[tuple(places)] = numbers
    return array


def in_order_of(owner: str, index: pd.Index, name: str, values: UserInput) -> UserInput:
    """The argument `name` with its rows in the order of `index`, which belongs to `owner`.

    Equal indexes go by position, even if they repeat labels. So does a default index, unless the
    other one has the same numbers in another order.
    """
    if not is_labelled(values) or values.index.equals(index):
        return values
    if index.nlevels > 1 and None not in index.names and set(index.names) == {*values.index.names}:
        values = values.reorder_levels(index.names)
    own = values.index
    has_default = is_default(index) or is_default(own)
    place = np.array([-1])
    if index.is_unique and own.is_unique and index.nlevels == own.nlevels:
        place = own.get_indexer(index)
    if own.equals(index):
        return values
    if len(own) == len(index) and (place >= 0).all():
        if has_default:
            warn(
                f"{owner} and {name} have the same row numbers in different orders, so they are "
                f"matched by those numbers; {_BY_POSITION}"
            )
        return values.iloc[place]
    if has_default:
        return values
    raise ValueError(
        f"the labels of {name} ({some(own[:5].map(str), count=len(own))}) do not match those of "
        f"{owner} ({some(index[:5].map(str), count=len(index))}) one to one; give both the same "
        f"labels or, {_BY_POSITION}"
    )


def located(
    name: str, values: Labelled, axes: Sequence[Axis]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The place of each of a pandas object's entries along each axis, and the entries.

    A DataFrame's columns are one axis, and the levels of the index are the others. They may come
    in any order, if their labels or their names show which is which.
    """
    if values.ndim == 2 and values.shape[1] == 1 and values.index.nlevels >= len(axes):
        is_title = len(axes) == 1 or axes[-1].find(values.columns)[0] < 0
        values = values.iloc[:, 0] if is_title else values
    across = list(values.axes[1:])
    parts = _split(name, values.index, axes[: len(axes) - len(across)], axes) + across
    for index in values.axes:
        if not index.is_unique:
            repeated = index[index.duplicated()].tolist()[0]
            raise ValueError(f"{name} has the label {repeated!r} more than once; keep one")
    order, places = _matched(name, parts, axes, whole=[values.index, *across])
    numbers = as_numbers(name, values)
    if across:
        places = [
            place[None] if k == len(parts) - 1 else place[:, None]
            for k, place in zip(order, places, strict=True)
        ]
    places = list(np.broadcast_arrays(*places))
    inside = [place < len(axis.names) for place, axis in zip(places, axes, strict=True)]
    kept = np.logical_and.reduce(inside)
    return [place[kept] for place in places], numbers[kept]


def as_numbers(name: str, values: Labelled) -> np.ndarray:
    """The entries as floats, with NaN for those that are missing."""
    try:
        return values.astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold only numbers ({error}); move any column of ids into its index, "
            "with set_index"
        ) from None


def _split(name: str, index: pd.Index, own: Sequence[Axis], axes: Sequence[Axis]) -> list[pd.Index]:
    """Split an index among its `own` axes. A model's axis may take a level for each field."""
    if len(own) == 1:
        return [index]
    widths = [len(axis.titles) for axis in own]
    titles = [title for axis in own for title in axis.titles]
    if own and index.nlevels == len(titles) and set(index.names) == set(titles):
        index = index.reorder_levels(titles)
    if index.nlevels == len(own):
        widths = [1] * len(own)
    if index.nlevels != sum(widths):
        wanted = " and ".join(axis.what for axis in axes)
        raise ValueError(f"{name} must be labelled by {wanted}; {_BY_POSITION}")
    ends = itertools.pairwise([0, *itertools.accumulate(widths)])
    levels = range(index.nlevels)
    return [index.droplevel([k for k in levels if not low <= k < high]) for low, high in ends]


def _matched(
    name: str, parts: list[pd.Index], axes: Sequence[Axis], whole: list[pd.Index]
) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Which of the `parts` belongs to each axis, and the places of its labels there.

    A part is an index or some of its levels. Only one of the `whole` indexes may go by position.
    """
    is_whole = [any(part is index for index in whole) for part in parts]

    @functools.cache
    def place(k: int, along: int) -> np.ndarray:
        return axes[along].place(name, parts[k]) if is_whole[k] else axes[along].find(parts[k])

    def misnamed(order: tuple[int, ...]) -> bool:
        named = [(parts[k].name, axis.what) for k, axis in zip(order, axes, strict=True)]
        return any(
            (given == "action") != (what == "action")
            for given, what in named
            if given in ("state", "action")
        )

    orders = sorted(itertools.permutations(range(len(axes))), key=misnamed)
    if all(map(_is_row_numbers, parts)):  # Bare numbers would fit another order only by chance.
        orders = orders[:1]
    for order in orders:
        places = [place(k, along) for along, k in enumerate(order)]
        if all((found >= 0).all() for found in places):
            return order, places
    places = [place(k, along) for along, k in enumerate(orders[0])]
    unmatched = [(along, k) for along, k in enumerate(orders[0]) if (places[along] < 0).any()]
    for along, k in unmatched:
        if not (is_whole[k] and axes[along].could_be_named_by(parts[k])):
            problem = axes[along].describe_unknown(name, parts[k], places[along])
            raise ValueError(f"{problem}; {_BY_POSITION}")
    for along, k in unmatched:
        what, places[along] = axes[along].what, np.arange(len(parts[k]))
        warn(
            f"the {what}s have no names, so they are taken to be in the order that {name} has: "
            f"{some(list(map(str, parts[k])))}; name them when you build the MDP or, {_BY_POSITION}"
        )
    return orders[0], places
