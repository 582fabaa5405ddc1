"""The names that a user gave to states, actions and costs."""

import dataclasses
import decimal
import functools
import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from smdjax._core.messages import warn


@dataclasses.dataclass(frozen=True, eq=False)
class LocalActions:
    """The names of actions that are numbered within each state, as roads are at a junction.

    Action a of state i is called ``names[code[first[i] + a]]``. Within a state, `code` increases.
    """

    names: Sequence[str]
    first: np.ndarray  # [states + 1]
    code: np.ndarray  # [pairs of the states that are not terminal]

    @property
    def widest(self) -> int:
        """The most actions that any state has."""
        return int(np.diff(self.first).max())

    def codes(self, state: np.ndarray | int, action: np.ndarray | int) -> np.ndarray:
        """Each pair's index in `names`, or -1 if the state has no such action."""
        at = self.first[state] + action
        return np.where(at < self.first[state + 1], self.code.take(at, mode="clip"), -1)

    def numbers(self, state: np.ndarray, code: np.ndarray) -> np.ndarray:
        """The inverse of `codes`: each action's number in its state, or -1."""
        owner = np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))
        known = owner * len(self.names) + self.code
        wanted = state.astype(np.int64) * len(self.names) + code
        at = np.searchsorted(known, wanted)
        return np.where(known.take(at, mode="clip") == wanted, at - self.first[state], -1)


class Fields(Sequence[str]):
    """The names of a model's states or actions, made on demand from their numeric fields."""

    def __init__(self, columns: dict[str, np.ndarray], named: bool) -> None:
        self.columns, self.named = columns, named

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[k] for k in range(len(self))[index])
        return self.describe([column[index] for column in self.columns.values()])

    def describe(self, values: Sequence[object]) -> str:
        """The name of an item with these fields, whether or not it is one of the list."""
        if self.named:
            values = [f"{name}={value!s}" for name, value in zip(self.columns, values, strict=True)]
        text = ", ".join(map(str, values))
        return f"({text})" if self.named or len(values) > 1 else text

    def find(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The index of each item, or -1, given a vector for each field."""
        import pandas as pd

        known = list(self.columns.values())
        wanted = [
            np.asarray(given, column.dtype if column.dtype.kind == "f" else float)
            for given, column in zip(values, known, strict=True)
        ]
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(wanted))

    def find_names(self, names: Iterable[object]) -> np.ndarray:
        """`find`, given names, of which only the numbers count: "(stock=3)" is "3"."""
        rows = [_NUMBER.findall(str(name)) for name in names]
        width = len(self.columns)
        rows = [row if len(row) == width else [np.nan] * width for row in rows]
        return self.find(list(np.array(rows, float).reshape(-1, width).T))

    @functools.cached_property
    def digest(self) -> str:
        """What equal lists share."""
        hashed = hashlib.sha256(repr(list(self.columns)).encode())
        for column in self.columns.values():
            hashed.update(column.tobytes())
        return hashed.hexdigest()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """Names, as written in the source. Where they are None, the names are "0", "1", ...

    Attributes:
        states, actions: a name for each index, as a tuple or as `Fields`.
        costs: a name for each of the dynamics' cost columns.
        sink: whether the last state was added to absorb ended episodes, so is not the user's.
        notes: sentences on how the source was read, for a summary. A note that bears on the
            answer was also issued as an `InputWarning` with exactly the same text, so a program
            that shows both should skip any warning whose ``str`` is among the notes. Other
            warnings, such as that on average reward, are never notes.
        local: set, in place of `actions`, where a column of a policy means another action in
            each state. `action` and `pair` then need the state.
    """

    states: Sequence[str] | None = None
    actions: Sequence[str] | None = None
    costs: tuple[str, ...] | None = None
    sink: bool = False
    notes: tuple[str, ...] = ()
    local: LocalActions | None = None

    def state(self, index: int) -> str:
        """The name of a state."""
        if self.states is None:
            return str(index)
        return SINK if self.sink and index == len(self.states) else self.states[index]

    def action(self, index: int, state: int | None = None) -> str:
        """The name of an action."""
        if self.local is None:
            return str(index) if self.actions is None else self.actions[index]
        if state is None:
            raise ValueError("this MDP numbers its actions within each state, so name the state")
        code = int(self.local.codes(state, index))
        return self.local.names[code] if code >= 0 else f"number {index}"

    def cost(self, index: int) -> str:
        """The name of a cost column."""
        return f"cost {index}" if self.costs is None else self.costs[index]

    def pair(self, state: int, action: int) -> str:
        """A state and an action, as an error message names them."""
        return f"state {self.state(state)}, action {self.action(action, state)}"

    def some_states(self, indices: np.ndarray) -> str:
        """``state a``, or ``states a, b and 3 more``, for a message."""
        names = [self.state(int(index)) for index in indices[:_SHOWN]]
        return f"state{'s' * (len(indices) > 1)} {some(names, count=len(indices))}"

    def replace(self, **changes: Any) -> "Labels":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def noting(self, note: str) -> "Labels":
        """A copy with one more note, which is also issued as a warning."""
        warn(note)
        return self.replace(notes=(*self.notes, note))

    def with_local_actions(
        self, state: np.ndarray, action: np.ndarray, states: int, actions: int
    ) -> "Labels":
        """The names once actions are numbered within each state, if that makes a policy narrower.

        `state` and `action` are the sorted pairs of the states that are not terminal.
        """
        names = self.actions or tuple(map(str, range(actions)))
        first = np.searchsorted(state, np.arange(states + 1))
        local = LocalActions(names, first, action.astype(np.int64))
        return self.replace(actions=None, local=local) if 0 < local.widest < actions else self

    def with_sink(self) -> "Labels":
        """The names once a sink has been added as the last state."""
        local = self.local and dataclasses.replace(
            self.local, first=np.append(self.local.first, self.local.first[-1])
        )
        states = (*self.states, SINK) if isinstance(self.states, tuple) else self.states
        return self.replace(states=states, sink=True, local=local)

    # `jit` hashes and compares static fields at every call, and there may be millions of names.
    @functools.cached_property
    def _digest(self) -> bytes:
        fields: list[object] = [self.states, self.actions, self.costs, self.sink, self.notes]
        if self.local is not None:
            fields += [self.local.names, self.local.first.tolist(), self.local.code.tolist()]
        return hashlib.sha256(
            json.dumps(fields, default=lambda names: names.digest).encode()
        ).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self._digest == other._digest


UNLABELLED = Labels()
SINK = "(end)"
_SHOWN = 5
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
# As pandas, R and numpy.savetxt write whole numbers. With a leading zero, as in 007, it is a name.
_SPELT = re.compile(r"-?(0|[1-9]\d{0,30})([.,]0+|([.,]\d+)?[eE]\+\d\d?)?", re.ASCII)


def own_states(labels: Labels, states: int) -> Sequence[str]:
    """The names of the user's states: all `states` of them, but for an added sink."""
    if isinstance(labels.states, Fields):
        return labels.states
    count = states - labels.sink
    return labels.states[:count] if labels.states else tuple(map(str, range(count)))


def find_ids(names: Sequence[str], wanted: Iterable[object]) -> np.ndarray:
    """The index in `names` of each wanted id, or -1."""
    texts = [str(name) for name in wanted]
    if isinstance(names, Fields):
        return names.find_names(texts)
    exact = {name: index for index, name in enumerate(names)}
    if all(text in exact for text in texts):
        return np.array([exact[text] for text in texts], int)
    loose = {identity(name.strip()): index for index, name in enumerate(names)}
    return np.array([exact.get(text, loose.get(identity(text.strip()), -1)) for text in texts])


def identity(name: str) -> str:
    """What two spellings of one id share: ``3.0`` is ``3``, and accents are composed."""
    return whole_id(name) or unicodedata.normalize("NFC", name)


def whole_id(name: str) -> str | None:
    """The plain digits of an id that is a whole number, or None for any other."""
    if not _SPELT.fullmatch(name):
        return None
    number = decimal.Decimal(name.replace(",", "."))
    return str(int(number)) if number == int(number) else None


def some(names: Sequence[str], most: int = _SHOWN, *, count: int | None = None) -> str:
    """The first few of `count` names, for a message."""
    count = len(names) if count is None else count
    return ", ".join(names[:most]) + (f" and {count - most:,} more" if count > most else "")
