"""Checks of scalar arguments. A traced value passes: a bad one shows in the run's status."""

import numbers
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from smdjax._core.record import is_traced


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int. A float that is whole, such as 1e7, is accepted."""
    number = value.item() if getattr(value, "shape", None) == () else value
    whole = isinstance(number, numbers.Integral) or (
        isinstance(number, float) and number.is_integer()
    )
    if isinstance(number, bool) or not whole or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def check_between(
    name: str, value: object, low: float, high: float = np.inf, *, closed: str = ""
) -> None:
    """Refuse a value outside (low, high). `closed` allows an end: "low", "high" or "both"."""
    if is_traced(value):
        return
    number = np.asarray(value)
    with_low, with_high = closed in ("low", "both"), closed in ("high", "both")
    if number.dtype.kind in "iuf":
        above = number >= low if with_low else number > low
        below = number <= high if with_high else number < high
        if np.all(above & below):
            return
    interval = f"{'[' if with_low else '('}{low:g}, {high:g}{']' if with_high else ')'}"
    shown = repr(value) if isinstance(value, str) else value
    raise ValueError(f"{name} must be a number in {interval}, not {shown}")


def check_positive(**values: object) -> None:
    """Refuse any given value that is not positive and finite. None and functions pass."""
    for name, value in values.items():
        if value is not None and not callable(value):
            check_between(name, value, 0)


def check_flag(name: str, value: object) -> None:
    """Refuse anything but a boolean: the text "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {value!r}")


def check_indices(what: str, indices: ArrayLike, count: int, *, least: int = 0) -> None:
    """Refuse an index out of range, which JAX would clamp in silence. A traced one passes."""
    if is_traced(indices):
        return
    given = np.asarray(indices)
    wrong = (given < least) | (given >= count) | (given.dtype.kind not in "iu")
    if wrong.any():
        raise ValueError(
            f"{what} {given[wrong][0]} is not an integer from 0 to {count - 1}, as the MDP has "
            f"{count:,} {what}s"
        )
