"""Deciding which floats are one value, during the search for a model's states.

Rounding makes a step of 0.1 reach 0.7 as several floats, each of which leads to more. So a float
within rounding of a known value is that value. A new one is moved to a short decimal, a simple
fraction or a multiple of the first step if one is near, so the errors of many steps do not add up.
"""

import bisect
import math
from fractions import Fraction

import numpy as np

# One step's rounding, in units of the float type's epsilon times the field's largest value.
_EPSILONS = 4
# That share is at least this, so that float64 has room for the errors of a long walk.
_LEAST_ROUNDING = 1e-14
# It is at most this, which is what `Index` accepts when it looks the state up later.
_MOST_ROUNDING = 4.8e-7
# Rounding is told from a true difference only if it is below this share of the field's steps.
_OF_STEP = 0.05
# A value far below the field's largest may be wrong by this share of itself.
_OF_VALUE = 1e-4
# Where larger numbers have cancelled, it may be wrong by this many units of its last set bit.
_LAST_BITS = 16
# A new value moves by at most this share of its possible error, as the move may be a mistake.
_TO_SIMPLEST = 1 / 3
# A field that takes only multiples of this, such as whole numbers and halves, is never rounded.
_EXACT = 2**-8
# A field with more values than this is not a grid of rounded ones, and its search only slows.
_MAX_LEVELS = 2**17


class Levels:
    """The distinct values that one float field has taken.

    Attributes:
        moved: whether any float has been replaced by another.
    """

    def __init__(self, start: float, dtype: np.dtype) -> None:
        self._dtype, self.moved = np.dtype(dtype), False
        self._sorted, self._level_of = [start], {start: start}
        self._largest, self._longest_step = abs(start), 0.0
        self._odd_step = 0.0  # the first step from a start at 0, if it is like pi / 8
        self._is_exact, self._bits = start % _EXACT == 0, np.finfo(dtype).nmant
        self._rounding = min(max(_EPSILONS * 2.0**-self._bits, _LEAST_ROUNDING), _MOST_ROUNDING)

    def merged(self, after: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The level of each of the values `after` a step from the levels `before`."""
        if not (len(after) and np.isfinite(after).all()) or len(self._sorted) > _MAX_LEVELS:
            return after
        self._is_exact &= not (after % _EXACT).any()
        self._largest = max(self._largest, np.abs(after).max())
        self._longest_step = max(self._longest_step, np.abs(after - before).max())
        values, first, which = np.unique(after, return_index=True, return_inverse=True)
        levels = np.array(list(map(self._level, values.tolist(), before[first].tolist())))
        self.moved |= bool((levels != values).any())
        return levels[which]

    def is_crowded(self) -> bool:
        """Whether some levels lie so close that merged floats may have been truly different."""
        levels = np.array(self._sorted)
        rounding = self._rounding * np.maximum(np.abs(levels[1:]), np.abs(levels[:-1]))
        return len(levels) > _MAX_LEVELS or bool((_OF_STEP * np.diff(levels) < rounding).any())

    def _level(self, value: float, before: float) -> float:
        if value not in self._level_of:
            error = self._possible_error(value, before)
            place = bisect.bisect(self._sorted, value)
            level = min(self._sorted[max(place - 1, 0) : place + 1], key=lambda x: abs(x - value))
            if abs(level - value) > error:
                level = float(self._dtype.type(self._tidied(value, _TO_SIMPLEST * error)))
                self._sorted.insert(place, level)
            self._level_of[value] = self._level_of[level] = level
        return self._level_of[value]

    def _tidied(self, value: float, error: float) -> float:
        """A new value, moved by at most `error` to one that has not gathered rounding errors."""
        if self._odd_step:
            multiple = round(value / self._odd_step) * self._odd_step
            if abs(multiple - value) <= error:
                return multiple
        simple = _simplest(value, error)
        if simple is None and self._sorted == [0]:
            self._odd_step = value
        return value if simple is None else simple

    def _possible_error(self, value: float, before: float) -> float:
        """How far rounding may have moved a value in the step from `before`."""
        if self._is_exact:
            return 0.0
        error = min(self._rounding * self._largest, _OF_STEP * self._longest_step)
        if before:  # This keeps the powers of a half apart, however small they get.
            error = min(error, _OF_STEP * max(abs(value), abs(before)))
        # What is left when larger numbers cancel has few bits, and may be nothing but rounding.
        # A small value with many bits, such as 1e-9, is meant.
        significand, denominator = value.as_integer_ratio()
        if significand.bit_length() > self._bits // 2:
            error = min(error, max(_OF_VALUE * abs(value), _LAST_BITS / denominator))
        return error


def _simplest(value: float, error: float) -> float | None:
    """A short decimal or a simple fraction within `error` of the value, if there is one.

    The candidates lie far enough apart that few values are so near to one by chance.
    """
    spacing = error / (_TO_SIMPLEST * _OF_STEP)
    if spacing < np.finfo(float).tiny:
        return value
    decimal = round(value, math.floor(-math.log10(spacing)))
    fraction = float(Fraction(value).limit_denominator(max(int(spacing**-0.5), 1)))
    nearest = min(decimal, fraction, key=lambda x: abs(x - value))
    return nearest if abs(nearest - value) <= error else None
