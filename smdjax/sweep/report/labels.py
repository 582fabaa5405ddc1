"""Settings and numbers in words, and rows grouped by their settings."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd


def shown(value: Any) -> str:
    """A setting's value as a label gives it."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        return str(value)
    number = float(value)
    if number.is_integer() and abs(number) < 1e15:
        return f"{int(number):,}" if abs(number) >= 1e4 else str(int(number))
    # A discount of 0.9999 must not become 1.
    return f"{number:.15g}" if 0.99 < number < 1 else f"{number:.3g}"


def label(row: Any, names: Sequence[str]) -> str:
    """Some of a series' settings, in words."""
    given = [name for name in names if pd.notna(row[name])]
    bare = ("source", "method", "dtype")
    return ", ".join(_short(row[n]) if n in bare else f"{n} = {shown(row[n])}" for n in given)


def _short(name: str) -> str:
    path = PurePath(name)
    return str(PurePath("...", *path.parts[-2:])) if path.is_absolute() and len(name) > 28 else name


def sign(measure: str) -> int:
    """The factor that makes less of a measure better."""
    return -1 if measure == "estimated_value" else 1


def split(table: pd.DataFrame, names: Sequence[str]) -> Iterator[pd.DataFrame]:
    """The rows that agree on `names`, group by group."""
    if names:
        yield from (rows for _, rows in table.groupby(list(names), dropna=False, sort=False))
    elif len(table):
        yield table


def compact(value: float, digits: int = 2) -> str:
    """A number to a few digits, such as 0.02 or 5e6."""
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0 or not np.isfinite(rounded) or 1e-3 <= abs(rounded) < 1e4:
        return f"{rounded:g}"
    mantissa, power = f"{rounded:e}".split("e")
    return f"{float(mantissa):g}e{int(power)}"
