"""A cell: all the settings of a run but its seed. Its name and its random keys come from them."""

import dataclasses
import functools
import json
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from smdjax.identity.fingerprint import Fingerprint
from smdjax.identity.fingerprint import digest as digest

# The blocks of settings that may only name something of the user's.
ROLES = ("problem", "solver")

T = TypeVar("T")


def canonical(value: object) -> str:
    """JSON that is the same for equal settings, whatever their order, and for 1e6 and 1000000."""
    return json.dumps(_whole(value), sort_keys=True, separators=(",", ":"))


def _whole(value: object) -> object:
    if isinstance(value, dict):
        return {key: _whole(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def distinct(items: Iterable[T]) -> tuple[list[T], np.ndarray]:
    """The items without repeats, in order, and each one's position among those."""
    position: dict[T, int] = {}
    which = [position.setdefault(item, len(position)) for item in items]
    return list(position), np.array(which, np.int32)


def listed(settings: dict[str, Any]) -> str:
    """Settings as a message gives them."""
    return ", ".join(f"{key} = {value!r}" for key, value in settings.items())


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One point of the grid.

    Attributes:
        problem: ``source`` and its options.
        solver: ``method`` and its options.
        run: those of ``samples``, ``epsilon``, ``delta``, ``strict`` and ``max_steps`` that were
            given. On a rung of halving, the run stops at ``samples``, on its way to ``planned``.
        dtype: "float32" or "float64".
        curve: the points of each learning curve.
        inputs: a label for what the settings only name: a file, or a Python problem or solver.
        evaluation: the samples that estimate a value where there is no exact one, if given.
        fingerprints: by role, those of what the settings only name.
        rest: whatever else sets these runs apart from others of the same settings.
    """

    problem: dict[str, Any]
    solver: dict[str, Any]
    run: dict[str, Any]
    dtype: str
    curve: int
    inputs: str = ""
    evaluation: int | None = None
    fingerprints: Mapping[str, Fingerprint] = dataclasses.field(default_factory=dict)
    rest: str = ""

    @functools.cached_property
    def settings(self) -> str:
        """The three blocks as JSON, as they are stored."""
        return canonical({"problem": self.problem, "solver": self.solver, "run": self.run})

    @functools.cached_property
    def problem_name(self) -> str:
        """Equal for cells that solve the same problem in the same precision."""
        return canonical([self.problem, self.dtype])

    @functools.cached_property
    def solver_name(self) -> str:
        """Equal for cells that have the same solver in the same precision."""
        return canonical([self.solver, self.dtype])

    def name_of(self, role: str) -> str:
        """`problem_name` or `solver_name`."""
        return self.problem_name if role == "problem" else self.solver_name

    @functools.cached_property
    def name(self) -> str:
        """With a seed, this identifies a run."""
        return digest(f"{self.settings} {self.dtype} {self.inputs}")

    @functools.cached_property
    def whole(self) -> "Cell":
        """The cell whose runs these are the start of. They share its keys and its states."""
        if "planned" not in self.run:
            return self
        return dataclasses.replace(self, run={"samples": self.run["planned"]})

    def until(self, samples: int) -> "Cell":
        """The same runs, stopped at `samples`."""
        run = {"samples": samples, "planned": self.run["samples"]}
        return self if samples >= self.run["samples"] else dataclasses.replace(self, run=run)

    def key(self, seed: int) -> int:
        """A run's random key, as the integer that ``jax.random.key`` takes under x64."""
        return int(digest(f"{self.whole.settings} {seed}"), 16) >> 1

    def __str__(self) -> str:
        return listed(self.problem | self.solver | self.run)


Run = tuple[Cell, int]  # a cell and a seed
