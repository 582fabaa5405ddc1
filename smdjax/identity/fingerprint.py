"""What is recorded of a problem or a solver, and how two such records are compared.

Text and integers are recorded by a hash, and floats by a sketch, which is compared with a
tolerance. Two processors can differ in the last bit of every entry, so a hash would tell their
arrays apart. So would a hash of rounded entries, whenever one lay near the edge between two
roundings. A sketch is instead a few sums of the entries' logarithms, with fixed pseudo-random
weights. Rounding errors mostly cancel in those sums, while an edit moves one by its full change.
"""

import base64
import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # Reading a sweep's results needs no JAX.
    from jax import Array

# The kind of evidence that every process can give, and so that must be there to compare.
ALWAYS = ""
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

Encoded = dict[str, dict[str, list[str | float]]]


def digest(data: str | bytes) -> str:
    """Sixteen hexadecimal digits that stand for some text or bytes."""
    encoded = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(encoded).hexdigest()[:16]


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


class Summary(NamedTuple):
    """A value, as the `digest` of everything that is exact and the `sketches` of its floats."""

    digest: str
    sketches: tuple[Sketch, ...] = ()

    def matches(self, other: "Summary") -> bool:
        """Whether the two values differ only by rounding."""
        return self.digest == other.digest and all(
            map(Sketch.matches, self.sketches, other.sketches)
        )


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """The evidence about each part of a problem or a solver, by a name that a user would know.

    A part has one or more kinds of evidence, the best first. Some kinds exist only under one
    version of Python or of a library, and are named after it. Two fingerprints are compared on
    the best kind that both have, so an upgrade alone never makes them differ.
    """

    parts: Mapping[str, Mapping[str, Summary]]

    def difference(self, other: "Fingerprint") -> str | None:
        """The name of the first part that differs, or None if none does."""
        # A variable, whose name has a dot, says more than a range that was worked out from it.
        for name in sorted({**self.parts, **other.parts}, key=lambda name: "." not in name):
            own, others = self.parts.get(name, {}), other.parts.get(name, {})
            kind = next((kind for kind in own if kind in others), None)
            is_missing = kind is None and (ALWAYS in own or ALWAYS in others)
            if is_missing or (kind is not None and not own[kind].matches(others[kind])):
                return re.sub(r"\.__(class|bases|wrapped|value)__", "", name)
        return None

    @functools.cached_property
    def tag(self) -> str:
        """A short name. Equal tags show a match; unequal ones do not show a difference."""
        return digest(repr(self.parts))

    def encoded(self) -> Encoded:
        """The fingerprint as JSON's own types."""

        def flat(summary: Summary) -> list[str | float]:
            pairs = ((base64.b64encode(sums).decode(), limit) for sums, limit in summary.sketches)
            return [summary.digest, *(item for pair in pairs for item in pair)]  # type: ignore[misc]

        return {
            name: {kind: flat(summary) for kind, summary in evidence.items()}
            for name, evidence in self.parts.items()
        }

    @classmethod
    def decoded(cls, parts: Encoded) -> "Fingerprint":
        """The inverse of `encoded`."""

        def summary(flat: list[str | float]) -> Summary:
            sums = (base64.b64decode(str(text)) for text in flat[1::2])
            return Summary(str(flat[0]), tuple(map(Sketch, sums, map(float, flat[2::2]))))

        return cls(
            {
                name: {kind: summary(flat) for kind, flat in evidence.items()}
                for name, evidence in parts.items()
            }
        )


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
