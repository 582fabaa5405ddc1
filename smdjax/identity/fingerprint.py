"""What is recorded of a problem or a solver, and how two such records are compared."""

import base64
import dataclasses
import functools
import hashlib
import re
from collections.abc import Mapping
from typing import NamedTuple

from smdjax.identity.sketch import Sketch

# The kind of evidence that every process can give, and so that must be there to compare.
ALWAYS = ""

Encoded = dict[str, dict[str, list[str | float]]]


def digest(data: str | bytes) -> str:
    """Sixteen hexadecimal digits that stand for some text or bytes."""
    encoded = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(encoded).hexdigest()[:16]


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
