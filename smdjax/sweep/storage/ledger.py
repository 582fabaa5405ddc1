"""What a folder knows of its runs' inputs, and so which of its runs are out of date.

Each row carries a label, ``inputs``. The ledger says which fingerprints a label stands for, and the
configs' notes say which fingerprints the latest command found. Two labels can both be current, as
when shards ran on different processors, and their rows are then shown as one cell.
"""

import collections
import dataclasses
import functools
import json
from typing import TypedDict

from smdjax.identity.fingerprint import Encoded, Fingerprint
from smdjax.sweep.config.cell import ROLES, Cell, digest
from smdjax.sweep.storage.folder import Folder

_SUPERSEDED = "a later command ran the same settings with other inputs"
_SUPERSEDED_BEFORE = (
    "an earlier release ran the same settings again, as their inputs or its JAX or Python changed"
)


class Entry(TypedDict, total=False):
    """What a label stands for. Rows of formats 1 and 2 have no entry until they are adopted.

    Attributes:
        problem, solver: the tag of each fingerprint that has been found to be theirs.
        rest: `Cell.rest`. An entry that has it is complete.
        stale: why the rows of an earlier format cannot be adopted.
    """

    problem: list[str]
    solver: list[str]
    rest: str
    stale: str


def settings_key(cell: Cell) -> str:
    """What a cell's labels are filed under. The rungs of halving share their whole run's."""
    return digest(f"{cell.whole.settings} {cell.dtype}")


def role_key(cell: Cell, role: str) -> str:
    """What the latest fingerprint of a cell's problem or solver is filed under."""
    return digest(f"{role} {cell.name_of(role)}")


class Ledger:
    """A folder's ``inputs/`` and notes, with whatever a command has added since they were read.

    Attributes:
        latest: by `settings_key`, the label that the latest command used.
        notes: likewise, that command's note.
        present: by `role_key`, the tag of the fingerprint that the latest command found.
        code: the digest of each ``py:`` method's file, which ends its labels of format 2.
        entries: by `settings_key`, and then by label.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self.latest: dict[str, str] = {}
        self.notes: dict[str, dict] = {}
        self.present: dict[str, str] = {}
        self.code: dict[str, str] = {}
        for note in folder.configs():
            self.latest |= note["inputs"]
            self.notes |= dict.fromkeys(note["inputs"], note)
            self.present |= note.get("fingerprints", {})
            self.code |= note.get("code", {})
        self.entries: dict[str, dict[str, Entry]] = collections.defaultdict(dict)
        self._fingerprints: dict[str, Encoded] = {}
        self._unwritten: dict[str, dict[str, Entry]] = {}
        for page in folder.ledger_pages():
            self._fingerprints |= page["fingerprints"]
            for key, entries in page["entries"].items():
                for label, entry in entries.items():
                    self._merge(key, label, entry)
        self._written = set(self._fingerprints)
        self.difference = functools.cache(self._difference)

    def entry(self, cell: Cell) -> Entry:
        """What is known of a cell's label."""
        return self.entries[settings_key(cell)].get(cell.inputs, {})

    def add(self, cell: Cell, facts: Entry) -> None:
        """Learn more of a cell's label."""
        key = settings_key(cell)
        if self._merge(key, cell.inputs, facts):
            self._unwritten.setdefault(key, {})[cell.inputs] = self.entries[key][cell.inputs]

    def find(self, cell: Cell, role: str, fingerprint: Fingerprint) -> bool:
        """Note what a cell's problem or solver is now, and say whether it has changed."""
        key, tag = role_key(cell, role), fingerprint.tag
        if tag not in self._fingerprints:
            self._fingerprints[tag] = fingerprint.encoded()
        before, self.present[key] = self.present.get(key, tag), tag
        return bool(self.difference(tag, before))

    def write(self) -> None:
        """Store what has been added."""
        new = {tag: own for tag, own in self._fingerprints.items() if tag not in self._written}
        if new or self._unwritten:
            self._folder.add_ledger_page({"fingerprints": new, "entries": self._unwritten})
        self._written, self._unwritten = set(self._fingerprints), {}

    def change_in(self, cell: Cell, role: str) -> str | None:
        """The part of a stored cell's problem or solver that has changed, if one has."""
        tags: list[str] = self.entry(cell).get(role, [])  # type: ignore[assignment]
        if not tags or (present := self.present.get(role_key(cell, role))) is None:
            return None
        return next(filter(None, (self.difference(present, tag) for tag in tags)), None)

    def objection(self, cell: Cell) -> str:
        """Why a stored cell's runs are set aside, or nothing if they are current."""
        entry, key = self.entry(cell), settings_key(cell)
        if "stale" in entry and "rest" not in entry:
            return entry["stale"]
        for role in ROLES:
            if part := self.change_in(cell, role):
                name = cell.problem["source"] if role == "problem" else cell.solver["method"]
                return f"the {role} {name} has changed, in {part}"
        method = cell.solver["method"]
        if "solver" not in entry and not cell.inputs.endswith(self.code.get(method, "")):
            return f"the file of {method} has changed"
        latest = self.latest.get(key, cell.inputs)
        if latest == cell.inputs:
            return ""
        if "rest" in entry and entry["rest"] == self.entries[key].get(latest, {}).get("rest"):
            return ""
        return _SUPERSEDED if entry or self.notes[key]["format"] >= 3 else _SUPERSEDED_BEFORE

    def as_latest(self, cell: Cell) -> Cell:
        """A current cell under the label that the latest command used."""
        label = self.latest.get(settings_key(cell), cell.inputs)
        return cell if label == cell.inputs else dataclasses.replace(cell, inputs=label)

    def _merge(self, key: str, label: str, facts: Entry) -> bool:
        before = self.entries[key].get(label, {})
        merged: dict = {**before, **facts}
        for role in set(ROLES) & set(before) & set(facts):
            merged[role] = sorted({*before[role], *facts[role]})  # type: ignore[literal-required]
        self.entries[key][label] = merged  # type: ignore[assignment]
        return merged != before

    def _difference(self, tag: str, other: str) -> str | None:
        if tag == other:
            return None
        if tag not in self._fingerprints or other not in self._fingerprints:
            return "a part whose record is missing from inputs/"
        one, two = (Fingerprint.decoded(self._fingerprints[each]) for each in (tag, other))
        return one.difference(two)


def stored_cell(settings: str, dtype: str, inputs: str) -> Cell:
    """The cell of a stored row."""
    return Cell(**json.loads(settings), dtype=dtype, curve=0, inputs=inputs)
