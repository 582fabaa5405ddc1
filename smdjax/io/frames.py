"""The arguments of `from_arrays` that are pandas objects, read by their labels."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from smdjax._core.messages import warn
from smdjax._core.types import UserInput
from smdjax.io.layouts import AXES, Numbers, Rows, as_rows, layout_of
from smdjax.problems.alignment import (
    Axis,
    action_axis,
    aligned,
    as_numbers,
    is_default,
    is_labelled,
    joined,
    state_axis,
)
from smdjax.problems.labels import Labels, find_ids, some

if TYPE_CHECKING:
    import pandas as pd

Names = tuple[str, ...]


def named_rows(
    P: UserInput,
    layout: str | None,
    state_indices: UserInput,
    action_indices: UserInput,
    labels: Labels,
) -> tuple[Rows, Labels]:
    """`as_rows`, and the `labels`, in which those of P stand in for names that were not given."""
    P = joined(P)
    indexed = state_indices is not None or action_indices is not None
    if is_labelled(P) and P.ndim == 1:
        raise ValueError("P is a Series; smdjax.read_mdp reads a table with a row a transition")
    if is_labelled(P) and not indexed:
        if P.index.nlevels == 2 and P.columns.nlevels == 1:
            return _by_pair(P, layout, labels)
        if len(P) < 2 * len(P.columns):  # It is the matrix of the only action.
            P, layout = [P], "as's" if layout and layout_of((), layout) == "as's" else "ass"
    if _holds_frames(P):
        return _by_block(P, layout, labels)
    ordering = P if is_labelled(P) else state_indices
    order = ordering.index if is_labelled(ordering) else None
    if is_labelled(P):
        states = Axis("state", labels.states or _names([P.columns]))
        P, labels = _by_next_state("P", P, states, 0), _named(labels, states=states.names)
        if not indexed:
            _refuse_unlabelled_rows(ordering, states)
    indices = (_in_order(ids, order) for ids in (state_indices, action_indices))
    return dataclasses.replace(as_rows(P, layout, *indices), index=order), labels


def with_names_of(given: Iterable[tuple[str, UserInput]], rows: Rows, labels: Labels) -> Labels:
    """The labels, with any names that they lack taken from the first table that has them."""
    for name, values in given:
        if not is_labelled(values) or _is_by_row(values, rows):
            continue
        index = values.index
        parts = [*map(index.get_level_values, range(index.nlevels)), *values.axes[1:]]
        if labels.states and (state_axis(labels, rows.states).find(index) >= 0).all():
            parts = [index, *values.axes[1:]]
        for (what, count), part in zip(
            {"state": rows.states, "action": rows.actions}.items(), parts, strict=False
        ):
            names = _names([part])
            lacking = getattr(labels, f"{what}s") is None and len(names) == count
            if lacking and not _are_indices(names):
                labels = labels.replace(**{f"{what}s": names})
                if count > 1:
                    warn(
                        f"P does not name its {what}s, so they are taken to be in the order that "
                        f"{name} has: {some(names)}; state P's order with {what}_names="
                    )
    return labels


def arranged(
    name: str, values: UserInput, rows: Rows, labels: Labels, *, by_transition: bool = True
) -> Numbers:
    """`Rows.arrange` for values that may have labels. A pair that is left out gets NaN."""
    if not (is_labelled(values) or _holds_frames(values)):
        return rows.arrange(name, values, by_transition=by_transition)
    states, actions = state_axis(labels, rows.states), action_axis(labels, rows.actions)
    if _holds_frames(values):
        axes = _block_axes(rows.layout if rows.layout in AXES else "ass", states, actions)
        values = _stacked(name, values, axes, np.nan)
    elif all(map(is_default, values.axes)) and values.shape != (rows.states,):
        values = as_numbers(name, values)
    elif _is_by_row(values, rows):
        values = _in_order(values, rows.index)
        wide = values.ndim == 2 and values.shape[1] > 1
        values = _by_next_state(name, values, states, np.nan) if wide else as_numbers(name, values)
    else:
        is_by_state = values.index.nlevels == 1 or (states.find(values.index) >= 0).all()
        if values.ndim == 2 and values.shape[1] == 1 and not is_by_state:
            values = values.iloc[:, 0]
        depth = values.ndim if is_by_state else values.ndim + values.index.nlevels - 1
        if depth == 2 and rows.actions == 1 and values.shape[1:] > (1,):
            values = aligned(name, values, [states, states])
            return values.T if rows.layout == "as's" else values
        if depth > 2 and by_transition:
            return aligned(name, values, [states, actions, states])[rows.state, rows.action]
        if depth == 1 and by_transition:
            return aligned(name, values, [states])[rows.state]
        return aligned(name, values, [states, actions])[rows.state, rows.action]
    return rows.arrange(name, values, by_transition=by_transition)


def _by_pair(P: pd.DataFrame, layout: str | None, labels: Labels) -> tuple[Rows, Labels]:
    """From a table whose index has a state and an action, and whose columns are the next states."""
    state, action = map(P.index.get_level_values, range(2))
    shared = [ids.unique().isin(P.columns).sum() for ids in (state, action)]
    stated = state.name == "action" or (layout is not None and layout_of((), layout) == "ass")
    if action.name != "action" and (stated or shared[1] > shared[0]):
        state, action = action, state
    # The rows set the states' order, unless they leave out some, such as those that are terminal.
    listed = [state, P.columns] if state.nunique() >= len(P.columns) else [P.columns, state]
    states = Axis("state", labels.states or _names(listed))
    actions = Axis("action", labels.actions or _names([action]))
    ids = [axis.find_all("P", part) for part, axis in ((state, states), (action, actions))]
    rows = as_rows(_by_next_state("P", P, states, 0), "pairs", *ids)
    rows = dataclasses.replace(rows, layout="flat", actions=len(actions.names), index=P.index)
    return rows, _named(labels, states=states.names, actions=actions.names)


def _by_block(P: UserInput, layout: str | None, labels: Labels) -> tuple[Rows, Labels]:
    """From a list or a dict of tables, such as one for each action."""
    blocks = list(P.values() if isinstance(P, Mapping) else P)
    if layout is None and isinstance(P, Mapping):
        layout = "ass"
    layout = layout_of((len(blocks), *np.shape(blocks[0])), layout)
    if layout not in AXES:
        raise ValueError(f"the layout {layout!r} takes one matrix, and P has several")
    frames = list(filter(is_labelled, blocks))
    first, down, across = AXES[layout]
    found = {
        first: [_keys(P)],
        down: [frame.index for frame in frames],
        across: [frame.columns for frame in frames],
    }
    states = Axis("state", labels.states or _names(found["state"] + found["next"]))
    actions = Axis("action", labels.actions or _names(found["action"]))
    for frame in frames if first == "action" else ():
        _refuse_unlabelled_rows(frame, states)
    stacked = _stacked("P", P, _block_axes(layout, states, actions), 0)
    labels = _named(labels, states=states.names, actions=actions.names)
    return as_rows(np.where(np.isnan(stacked), 0, stacked), layout, None, None), labels


def _block_axes(layout: str, states: Axis, actions: Axis) -> list[Axis]:
    return [actions if axis == "action" else states for axis in AXES[layout]]


def _stacked(name: str, blocks: UserInput, axes: Sequence[Axis], fill: float) -> np.ndarray:
    """A list or a dict of tables as one array of three axes."""
    array = np.full([len(axis.names) for axis in axes], fill, float)
    if not isinstance(blocks, Mapping) and len(blocks) != len(array):
        raise ValueError(f"{name} has {len(blocks)} matrices for {len(array)} {axes[0].what}s")
    is_dict = isinstance(blocks, Mapping)
    places = axes[0].find_all(name, _keys(blocks)) if is_dict else range(len(blocks))
    for place, block in zip(places, blocks.values() if is_dict else blocks, strict=True):
        array[place] = aligned(name, block, axes[1:], fill)
    return array


def _by_next_state(name: str, table: pd.DataFrame, states: Axis, fill: float) -> np.ndarray:
    """[rows, states]: a table with its columns put in the states' order, and its rows left be."""
    numbered = Axis("row", tuple(map(str, range(len(table)))))
    return aligned(name, table.reset_index(drop=True).fillna(fill), [numbered, states], fill)


def _refuse_unlabelled_rows(table: pd.DataFrame, states: Axis) -> None:
    """Refuse a matrix whose rows could follow either its own columns or the states' names."""
    place = states.place("P", table.columns)
    moved = (place >= 0).all() and (np.diff(place) < 0).any()
    if moved and (states.find(table.index) < 0).any() and not _are_indices(states.names):
        raise ValueError(
            "the columns of P are not in the order of state_names, and its rows have no labels to "
            "show which order they follow; label the rows too"
        )


def _is_by_row(values: pd.Series | pd.DataFrame, rows: Rows) -> bool:
    """Whether a table has an entry for each row of P, under an index that does not name states."""
    if rows.layout not in ("flat", "pairs") or values.index.nlevels > 1:
        return False
    if len(values) != len(rows.state) or len(values) != rows.states:
        return len(values) == len(rows.state)
    return rows.layout == "pairs" and values.index.dtype.kind in "iu" and values.ndim == 1


def _in_order(values: UserInput, order: pd.Index | None) -> UserInput:
    """Put the rows of `values` in P's row `order`, if the two have the same row labels."""
    if order is None or not is_labelled(values) or is_default(order) or is_default(values.index):
        return values
    same = order.is_unique and len(order) == len(values) and order.isin(values.index).all()
    return values.reindex(order) if same else values


def _holds_frames(values: UserInput) -> bool:
    blocks = values.values() if isinstance(values, Mapping) else values
    return isinstance(values, Mapping | list | tuple) and any(
        is_labelled(block) and block.ndim == 2 for block in blocks
    )


def _keys(blocks: UserInput) -> pd.Index:
    import pandas as pd

    return pd.Index(list(blocks) if isinstance(blocks, Mapping) else range(len(blocks)))


def _names(indexes: Iterable[pd.Index]) -> Names:
    """The distinct labels in the order that they appear, or sorted if they are 0, 1, 2, ..."""
    indexes = list(indexes)
    names: list[str] = []
    for index in [index for index in indexes if not is_default(index)] or indexes:
        labels = list(map(str, index.unique().tolist()))
        known = find_ids(names, labels) >= 0
        names += [label for label, seen in zip(labels, known, strict=True) if not seen]
    numbered = [index for index in indexes if is_default(index) and len(index) > len(names)]
    if numbered and all(map(str.isdigit, names)):
        return tuple(map(str, range(max(map(len, numbered)))))
    return tuple(map(str, range(len(names)))) if _are_indices(names) else tuple(names)


def _are_indices(names: Sequence[str]) -> bool:
    return set(names) == set(map(str, range(len(names))))


def _named(labels: Labels, **found: Sequence[str]) -> Labels:
    """The labels with these names, unless they are only the indices."""
    return labels.replace(
        **{what: names for what, names in found.items() if not _are_indices(names)}
    )
