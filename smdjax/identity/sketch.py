"""A few numbers that stand for an array of floats, and that are compared with a tolerance.

Two processors can differ in the last bit of every entry, so a hash would tell their arrays apart.
So would a hash of rounded entries, whenever one entry lay near the edge between two roundings.
A sketch is instead a few sums of the entries' logarithms, with fixed pseudo-random weights.
Rounding errors mostly cancel in those sums, while an edited entry moves one by its full change.
"""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # Reading a sweep's results needs no JAX.
    from jax import Array

# The relative change of one entry that is put down to rounding. For float32 it is 8 to 16 units in
# the last place. Float64 has room for the error of a linear solve or of a long sum.
_SINGLE_TOLERANCE = 2e-6
_DOUBLE_TOLERANCE = 1e-11
# What a compiled program returns may have passed through many roundings.
_COMPUTED_TOLERANCE = 1e-3
# An entry below this share of the mean may be what a cancellation left, so its error is measured
# against that floor. The mean is capped at 1, so that large penalties hide no other entry.
_FLOOR = 1e-3
# An array of up to this many entries has a sum for each. One of N entries has sqrt(N) sums.
_LEAST_SUMS = 16
# The entries that are transformed at once, few enough to stay in the processor's cache.
_CHUNK = 2**15


@dataclasses.dataclass(frozen=True)
class Computed:
    """Marks an array as the output of a program, to be compared loosely."""

    array: "np.ndarray | Array"


class Sketch(NamedTuple):
    """The bytes of some float64 `sums`, and how far rounding can move each of them."""

    sums: bytes
    tolerance: float

    def matches(self, other: "Sketch") -> bool:
        """Whether the two arrays, which have the same shape, differ only by rounding."""
        if self.sums == other.sums or len(self.sums) != len(other.sums):
            return self.sums == other.sums
        distance = np.abs(np.frombuffer(self.sums, "<f8") - np.frombuffer(other.sums, "<f8")).max()
        return bool(distance <= max(self.tolerance, other.tolerance))


def sketch(array: np.ndarray, *, computed: bool = False) -> Sketch:
    """The sketch of an array of real floats."""
    if array.size <= _LEAST_SUMS:  # A sweep meets the same few numbers again and again.
        return _of_bytes(array.tobytes(), array.dtype, computed)
    return _of_entries(array.ravel(), computed)


@functools.lru_cache(maxsize=1024)
def _of_bytes(data: bytes, dtype: np.dtype, computed: bool) -> Sketch:
    return _of_entries(np.frombuffer(data, dtype), computed)


def _of_entries(entries: np.ndarray, computed: bool) -> Sketch:
    width = max(min(len(entries), _LEAST_SUMS), math.isqrt(len(entries)), 1)
    weights = _weights(-(-len(entries) // width))
    stride = max(_CHUNK // width, 1) * width
    chunks = [entries[first : first + stride] for first in range(0, len(entries), stride)]
    mean = sum(_total_size(chunk) for chunk in chunks) / max(len(entries), 1)
    floor = np.float64(mean if computed else _FLOOR * min(mean, 1))

    sums, is_whole = np.zeros(width), True
    for number, chunk in enumerate(chunks):
        rows = np.zeros((-(-len(chunk) // width), width))
        rows.ravel()[: len(chunk)] = chunk
        rows[np.isnan(rows)] = np.nan  # Processors disagree on the sign of a NaN.
        is_whole = is_whole and bool((np.rint(rows) == rows).all())
        logs = np.copysign(_log2_ratio(np.abs(rows) + floor, floor), rows)
        sums += np.einsum("r,rw->w", weights[number * stride // width :][: len(rows)], logs)

    # Whole numbers were not rounded, so 1,000,000 and 1,000,001 differ even in float32.
    tolerance = _DOUBLE_TOLERANCE if is_whole or entries.itemsize >= 8 else _SINGLE_TOLERANCE
    tolerance = _COMPUTED_TOLERANCE if computed else tolerance
    sums = np.append(sums, _log2_ratio(floor, np.float64(1)))
    return Sketch(sums.astype("<f8").tobytes(), tolerance * math.sqrt(len(weights)))


def _total_size(chunk: np.ndarray) -> float:
    """The sum of the magnitudes of the finite entries, or infinity if that overflows."""
    with np.errstate(over="ignore"):
        return float(np.abs(chunk, dtype=float).sum(where=np.isfinite(chunk)))


def _log2_ratio(top: np.ndarray | np.float64, bottom: np.float64) -> np.ndarray:
    """Roughly ``log2(top / bottom)``, from the bits. It is fast, and finite for every float."""
    return np.asarray((top.view(np.int64) - bottom.view(np.int64)) * 2.0**-52)


@functools.lru_cache(maxsize=32)
def _weights(count: int) -> np.ndarray:
    """Weights of either sign, from 0.5 to 1 in size. NumPy has frozen `RandomState`'s stream."""
    draws = np.random.RandomState(0).uniform(-0.5, 0.5, count)
    return draws + np.copysign(0.5, draws)
