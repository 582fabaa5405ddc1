"""From a config's values to axes, and from axes to the points of a grid."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from smdjax._core.checks import check_between, whole_number
from smdjax._core.messages import hint

MAX_RUNS = 10**7

Axes = dict[str, Sequence[Any]]  # a key, such as "problem.states", and the values that it takes


def refuse_unknown(keys: Any, known: Sequence[str], where: str) -> None:
    """Refuse the first of `keys` that is not `known`, naming the nearest that is."""
    for key in keys:
        if key not in known:
            raise ValueError(f"{where} has no key {key!r}; {hint(key, known)}")


def axis(key: str, value: Any) -> Sequence[Any]:
    """The values that a key takes: those of a list or a range, or else the one given."""
    if isinstance(value, Mapping):
        value = _spread(key, value)
    if isinstance(value, range):
        values: Sequence[Any] = value
        _check_size(key, max(0, (value.stop - value.start) // value.step))
    else:
        value = value.tolist() if hasattr(value, "tolist") else value
        listed = value if isinstance(value, list | tuple) else [value]
        values = [_plain(key, item) for item in listed]
        # [0.1, 1, 10] are all floats, so that they share a compilation.
        if {type(item) for item in values} == {int, float}:
            values = [float(item) for item in values]
    if not values:
        raise ValueError(f"{key} has no values")
    return values


def _plain(key: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if not isinstance(value, bool | int | float | str):
        raise ValueError(f"{key} takes numbers, text, true or false, not {value!r}")
    if isinstance(value, float) and math.isnan(value):
        raise ValueError(f"{key} must not be nan")
    return value


def _spread(key: str, table: Mapping[str, Any]) -> Sequence[Any]:
    refuse_unknown(table, ("log", "linear", "range", "points"), f"the range of {key}")
    kinds = [kind for kind in table if kind != "points"]
    ends = table[kinds[0]] if len(kinds) == 1 else None
    if (
        not isinstance(ends, list | tuple)
        or len(ends) != 2
        or ("range" in table) == (len(table) > 1)
    ):
        raise ValueError(
            f"{key} must be one of {{ log = [low, high], points = n }}, "
            "{ linear = [low, high], points = n } and { range = [first, stop] }. "
            "Only in [solver], with a [search] table, may a range leave out its points"
        )
    if "range" in table:
        return range(*(whole_number(f"{key}.range", end, least=0) for end in ends))
    points = whole_number(f"{key}.points", table["points"], least=2)
    _check_size(key, points)
    for end in ends:
        check_between(f"each end of {key}.{kinds[0]}", end, 0 if "log" in table else -np.inf)
    spaced = (np.geomspace if "log" in table else np.linspace)(ends[0], ends[1], points)
    if all(isinstance(end, int) for end in ends):
        return list(dict.fromkeys(round(value) for value in spaced))
    # Rounded, so that a point is the same run on every machine and in a finer range.
    rounded = [float(f"{value:.12g}") for value in spaced]
    return [round(value) for value in rounded] if key == "run.samples" else rounded


def _check_size(key: str, size: int) -> None:
    if size > MAX_RUNS:
        raise ValueError(f"{key} has {size:,} values; a sweep has at most {MAX_RUNS:,} runs")


def dimensions(axes: Axes, zips: Sequence[Sequence[str]]) -> list[list[str]]:
    """The keys that move together along each dimension of the grid."""
    groups = [[key] for key in axes]
    for zipped in zips:
        joined = [key for group in groups if set(group) & set(zipped) for key in group]
        if len({len(axes[key]) for key in joined}) > 1:
            lengths = ", ".join(f"{key} has {len(axes[key])}" for key in joined)
            raise ValueError(f"zipped keys need as many values as each other, but {lengths}")
        if joined:
            groups = [group for group in groups if group[0] not in joined] + [joined]
    return groups


def size(axes: Axes, groups: list[list[str]]) -> int:
    """How many points the grid has."""
    return math.prod(len(axes[group[0]]) for group in groups)


def points(axes: Axes, groups: list[list[str]]) -> Iterator[dict[str, Any]]:
    """Every point of the grid."""
    for place in itertools.product(*(range(len(axes[group[0]])) for group in groups)):
        yield {key: axes[key][i] for group, i in zip(groups, place, strict=True) for key in group}
