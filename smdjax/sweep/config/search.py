"""A config's ``[search]``: its options, and the points that it draws from ranges."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smdjax._core.checks import check_between, whole_number
from smdjax._core.messages import hint
from smdjax.sweep.config.axes import refuse_unknown
from smdjax.sweep.config.cell import digest

SAMPLERS = ("sobol", "random")
DEFAULT_POINTS = 32
MAX_POINTS = 10**6
# This draws 16% of the samples of a plain search. On a Garnet and the forest,
# with `smd` and `smd_sync`, that kept the best of 256 points.
DEFAULT_HALVING = {"rungs": 3, "factor": 4}
_BITS = 30  # of each coordinate
# Rounded, so that a point is the same run on every machine, and short enough to type again.
_DIGITS = 6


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
