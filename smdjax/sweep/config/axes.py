"""The values that a config's keys take: lists, ranges, the points of a search, and their grid."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from smdjax._core.checks import check_between, whole_number
from smdjax._core.messages import hint
from smdjax.sweep.config.cell import digest

MAX_RUNS = 10**7
SAMPLERS = ("sobol", "random")
DEFAULT_POINTS = 32
MAX_POINTS = 10**6
# This draws 16% of the samples of a plain search. On a Garnet and the forest,
# with `smd` and `smd_sync`, that kept the best of 256 points.
DEFAULT_HALVING = {"rungs": 3, "factor": 4}
_BITS = 30  # of each coordinate of a search's point
# Rounded, so that a point is the same run on every machine, and short enough to type again.
_DIGITS = 6

Axes = dict[str, Sequence[Any]]  # a key, such as "problem.states", and the values that it takes


def refuse_unknown(keys: Iterable[str], known: Sequence[str], where: str) -> None:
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


def search_options(table: Any) -> dict[str, Any]:
    """Check the options, and fill in their defaults. ``halving`` is left out if it is off."""
    if not isinstance(table, Mapping):
        raise ValueError("search must be one table, [search]")
    refuse_unknown(table, ("points", "sampler", "seed", "halving"), "[search]")
    options = {
        "points": whole_number("search.points", table.get("points", DEFAULT_POINTS)),
        "sampler": table.get("sampler", SAMPLERS[0]),
        "seed": whole_number("search.seed", table.get("seed", 0), least=0),
    }
    check_between("search.points", float(options["points"]), 0, MAX_POINTS, closed="high")
    if options["sampler"] not in SAMPLERS:
        sampler = str(options["sampler"])
        raise ValueError(f"search.sampler cannot be {sampler!r}; {hint(sampler, SAMPLERS)}")
    halving = table.get("halving", False)
    return options if halving is False else options | {"halving": _halving(halving)}


def _halving(given: Any) -> dict[str, int]:
    if given is not True and not isinstance(given, Mapping):
        raise ValueError("search.halving must be true, false, or as in { rungs = 5, factor = 2 }")
    given = DEFAULT_HALVING | ({} if given is True else dict(given))
    refuse_unknown(given, list(DEFAULT_HALVING), "search.halving")
    found = {key: whole_number(f"search.halving.{key}", n, least=2) for key, n in given.items()}
    check_between("search.halving.rungs", float(found["rungs"]), 1, 64)
    return found


def is_range(value: Any) -> bool:
    """Whether a value is a range to draw from, which unlike a grid's has no ``points``."""
    return isinstance(value, Mapping) and list(value) in (["log"], ["linear"])


def drawn(ranges: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each range's value at each of the search's points. More points keep the earlier ones."""
    keys = sorted(ranges)
    units = _unit_points(keys, options["points"], options["sampler"], options["seed"])
    return {key: _scaled(key, ranges[key], unit) for key, unit in zip(keys, units, strict=True)}


def _unit_points(keys: list[str], count: int, sampler: str, seed: int) -> np.ndarray:
    """[keys, count], within (0, 1).

    The randomness is raw bits, and Sobol's points get a digital shift in place of SciPy's
    scrambling, so that no upgrade of NumPy or SciPy moves the points of a stored search.
    """
    streams = [np.random.PCG64(int(digest(f"{seed} {key}"), 16)) for key in keys]
    bits = np.array([stream.random_raw(count) >> np.uint64(64 - _BITS) for stream in streams])
    if sampler == "sobol":
        from scipy.stats import qmc

        sequence = qmc.Sobol(len(keys), scramble=False, bits=_BITS)
        points = sequence.random_base2(math.ceil(math.log2(count)))[:count]
        bits = (points.T * 2**_BITS).astype(np.uint64) ^ bits[:, :1]
    return (bits + 0.5) / 2**_BITS


def _scaled(key: str, table: Mapping[str, Any], unit: np.ndarray) -> list[Any]:
    [(kind, ends)] = table.items()
    if not isinstance(ends, list | tuple) or len(ends) != 2 or any(map(np.ndim, ends)):
        raise ValueError(f"solver.{key} must be {{ {kind} = [low, high] }}, not {ends!r}")
    for end in ends:
        check_between(f"each end of solver.{key}.{kind}", end, 0 if kind == "log" else -np.inf)
    low, high = sorted(ends)
    whole = all(isinstance(end, int | np.integer) for end in ends)
    top = high + whole  # An integer owns the stretch up to the next, so both ends are drawn.
    values = low * (top / low) ** unit if kind == "log" else low + (top - low) * unit
    if whole:
        return np.clip(np.floor(values), low, high).astype(int).tolist()
    # A narrow range, as of a factor near 1, keeps as many distinct values as a wide one.
    narrow = max(abs(low), abs(high)) / (high - low) if high > low else 1
    digits = _DIGITS + int(math.log10(max(narrow, 1)))
    return np.clip([float(f"{value:.{digits}g}") for value in values], low, high).tolist()
