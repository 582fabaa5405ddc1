"""Matching a config's cells with the runs that a folder holds, before any work is planned."""

import collections
import dataclasses
import warnings

import jax
import numpy as np
import pyarrow.compute as pc

from smdjax import methods
from smdjax.identity.fingerprint import ALWAYS, Fingerprint, Summary
from smdjax.running.scoring import scorer
from smdjax.sweep.config.catalogue import OFF_THEOREM, Catalogue
from smdjax.sweep.config.cell import ROLES, Cell
from smdjax.sweep.config.schema import Config
from smdjax.sweep.storage.folder import SIZES, Folder
from smdjax.sweep.storage.ledger import Entry, Ledger, role_key, settings_key, stored_cell

_HEADS = {"problem": "source", "solver": "method"}
_UNBUILDABLE = Fingerprint({"the options that it takes": {ALWAYS: Summary("")}})
# A stored optimum that is further than this share from today's belongs to another problem.
_OPTIMUM_TOLERANCE = {"float32": 1e-3, "float64": 1e-6}


@dataclasses.dataclass
class _Stored:
    """A stored cell with its `rungs` of halving: its number of rows, and their optima and sizes."""

    cell: Cell
    rungs: list[Cell] = dataclasses.field(default_factory=list)
    rows: int = 0
    optima: set[float] = dataclasses.field(default_factory=set)
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)


class Recognition:
    """A config, compared with a folder. Nothing is written until `record`.

    Attributes:
        config: the config, each of whose cells has the label of its stored runs if it has any.
        aliases: today's name for each current cell that is stored under another label.
        outdated: the names that the config's cells had before their inputs changed.
    """

    def __init__(self, config: Config, catalogue: Catalogue, folder: Folder) -> None:
        self._catalogue, self._folder = catalogue, folder
        self._ledger = ledger = Ledger(folder)
        self._found: dict[str, Fingerprint] = {}
        self._related: set[str] = set()
        self._edited: set[str] = set()
        self._adopted = 0
        self.config = config
        self.aliases: dict[str, str] = {}
        self.outdated: set[str] = set()
        names = {cell.solver["method"] for cell, _ in config.cells}
        self._code = {name: code for name in names if (code := catalogue.method(name).code)}
        self._labels: dict[str, str] = {}
        cells = [
            cell
            for cell, _ in config.cells
            if cell.inputs or (ledger.latest and settings_key(cell) in ledger.latest)
        ]
        if not cells:
            return

        stored = self._stored(cells)
        ledger.code |= self._code
        adoptable = {name for name, own in stored.items() if not ledger.objection(own.cell)}
        for role in ROLES:
            self._look_at(role, cells, [own.cell for own in stored.values()])
        for name, own in stored.items():
            # The edit that disproved the rows of an earlier format may have been undone since.
            is_edited = any(role_key(own.cell, role) in self._edited for role in ROLES)
            is_retried = is_edited and "stale" in ledger.entry(own.cell)
            self._compare(own, is_adoptable=name in adoptable or is_retried)
        by_settings = collections.defaultdict(list)
        for own in stored.values():
            by_settings[settings_key(own.cell)].append(own)
        labelled = {cell: self._labelled(cell, by_settings[settings_key(cell)]) for cell in cells}
        cells_and_seeds = [(labelled.get(cell, cell), seeds) for cell, seeds in config.cells]
        self.config = dataclasses.replace(config, cells=cells_and_seeds)

    def record(self) -> None:
        """Note in the folder that this config is being run now, and on which inputs."""
        self._ledger.write()
        present = self._ledger.present
        fingerprints = {key: present[key] for key in sorted(self._related) if key in present}
        self._folder.record(self.config.resolved, self._labels, fingerprints, self._code)
        if self._adopted:
            warnings.warn(
                f"{self._adopted:,} runs that an earlier release stored in {self._folder.path} "
                "were adopted by their settings, and changes will be seen from now on. If you "
                "have edited the problem or solver since they ran, give it a new version or use "
                "a new folder",
                stacklevel=1,
            )

    def _stored(self, cells: list[Cell]) -> dict[str, _Stored]:
        """The folder's cells by name, and also `cells` under each label that they have had."""
        stored: dict[str, _Stored] = {}
        naming = ["settings", "dtype", "inputs"]
        with warnings.catch_warnings(action="ignore"):  # The plan reports damaged files.
            table = self._folder.read([*naming, "optimal_value", *SIZES])
        table = table.filter(pc.not_equal(table["inputs"], ""))
        for row in table.group_by(table.column_names).aggregate([([], "count_all")]).to_pylist():
            cell = stored_cell(*map(row.get, naming))
            own = stored.setdefault(cell.whole.name, _Stored(cell.whole))
            own.rungs.append(cell)
            own.rows += row["count_all"]
            own.sizes |= {name: row[name] for name in SIZES if row[name] is not None}
            if row["optimal_value"] is not None and not np.isnan(row["optimal_value"]):
                own.optima.add(row["optimal_value"])
        for cell in cells:  # A batch may have been saved before any row was.
            key = settings_key(cell)
            for label in filter(None, (self._ledger.latest.get(key), *self._ledger.entries[key])):
                earlier = dataclasses.replace(cell, inputs=label)
                stored.setdefault(earlier.name, _Stored(earlier))
        return stored

    def _look_at(self, role: str, cells: list[Cell], stored: list[Cell]) -> None:
        """Find the fingerprints of the config's problems or solvers, under stored settings too.

        An edit also outdates the runs of settings that are no longer in the config. Building all
        of those could be slow, so one stands for the others until some change has been seen.
        """

        def family(cell: Cell) -> tuple[str, str]:
            return getattr(cell, role)[_HEADS[role]], cell.dtype

        has_changed: dict[tuple[str, str], bool] = {}
        for cell in cells:
            if role in cell.fingerprints and (key := role_key(cell, role)) not in self._found:
                self._found[key] = cell.fingerprints[role]
                changed = self._ledger.find(cell, role, self._found[key])
                has_changed[family(cell)] = has_changed.get(family(cell), False) or changed
                if changed:
                    self._edited.add(key)
        self._related.update(self._found)
        tried = set()
        for cell in stored:
            if family(cell) not in has_changed or (key := role_key(cell, role)) in self._related:
                continue
            self._related.add(key)
            is_new = key not in self._ledger.present
            if is_new or has_changed[family(cell)] or family(cell) not in tried:
                tried.add(family(cell))
                self._found[key] = self._fingerprint(cell, role)
                has_changed[family(cell)] |= self._ledger.find(cell, role, self._found[key])

    def _fingerprint(self, cell: Cell, role: str) -> Fingerprint:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._catalogue.fingerprint(cell, role)
        except Exception:  # The user's function may raise anything for options that it once took.
            return _UNBUILDABLE

    def _compare(self, stored: _Stored, *, is_adoptable: bool) -> None:
        """Add today's fingerprints to a stored cell's entry, if they are of the same inputs."""
        cell, entry = stored.cell, self._ledger.entry(stored.cell)
        for role in ROLES:
            if (found := self._found.get(role_key(cell, role))) is None:
                continue
            if role in entry:
                is_same = not self._ledger.change_in(cell, role)
            elif is_same := is_adoptable and "rest" not in entry:
                if reason := self._disproof(stored, role, found):
                    self._ledger.add(cell, {"stale": reason})
                    return
                is_checked = role == "problem" and self._has_legible_label(cell)
                is_first = not set(ROLES) & set(self._ledger.entry(cell))
                self._adopted += stored.rows * (is_first and not is_checked)
            if is_same:
                self._ledger.add(cell, {role: [found.tag]})  # type: ignore[misc]

    def _has_legible_label(self, cell: Cell) -> bool:
        """Whether a cell's label is made of its files' digests alone, as in every release."""
        method = cell.solver["method"]
        is_built_in = method in methods.METHODS and method not in self._catalogue.solvers
        return is_built_in and self._catalogue.source(cell.problem["source"]).kind == "file"

    def _disproof(self, stored: _Stored, role: str, found: Fingerprint) -> str:
        """Why rows of format 1 or 2 cannot be of today's problem or solver, or "" if they can.

        They have no fingerprint, so only their files' digests, sizes and optima can be compared.
        """
        cell = stored.cell
        changed = f"the {role} {getattr(cell, role)[_HEADS[role]]} has changed"
        if found is _UNBUILDABLE:
            return f"{changed}, in the options that it takes"
        if role == "solver":
            return ""
        if self._has_legible_label(cell):
            labels = (self._catalogue.plain_label(cell, notes) for notes in ([], [OFF_THEOREM]))
            return "" if cell.inputs in labels else f"{changed}, in its file"
        problem = self._catalogue.problem(cell)
        if getattr(getattr(problem, "dynamics", None), "version", None) is not None:
            return f"{changed}, in version"
        if stored.sizes and stored.sizes != problem.sizes:
            return f"{changed}, in its size"
        if stored.optima:
            with jax.enable_x64(cell.dtype == "float64"), warnings.catch_warnings(action="ignore"):
                optimum = scorer(problem).reference().optimal
            tolerance = _OPTIMUM_TOLERANCE[cell.dtype]
            if not np.allclose(list(stored.optima), optimum, tolerance, tolerance**2):
                return f"{changed}, as its optimum is now {optimum:.6g}"
        return ""

    def _labelled(self, cell: Cell, stored: list[_Stored]) -> Cell:
        """The cell under the label of its stored runs, or else under its own."""
        ledger, key = self._ledger, settings_key(cell)
        matches = [own.cell.inputs for own in stored if self._is_same(cell, own.cell)]
        latest = ledger.latest.get(key)
        label = latest if latest in matches else min(matches, default=cell.inputs)
        cell = dataclasses.replace(cell, inputs=label)
        self._labels[key] = cell.inputs
        tags = {role: [found.tag] for role, found in cell.fingerprints.items()}
        if cell.inputs:
            ledger.add(cell, Entry(**tags, rest=cell.rest))  # type: ignore[typeddict-item]
        for own in stored:
            if own.cell.inputs in matches and own.cell.inputs != label:
                for other in (own.cell, *own.rungs):
                    self.aliases[other.name] = dataclasses.replace(other, inputs=label).name
            elif own.cell.inputs == latest != label:
                self.outdated.add(own.cell.name)
        return cell

    def _is_same(self, cell: Cell, other: Cell) -> bool:
        """Whether the runs of a stored cell with the same settings are runs of this one."""
        entry = self._ledger.entry(other)
        if any(
            role not in entry or self._ledger.change_in(other, role) for role in cell.fingerprints
        ):
            return False
        if "rest" in entry:
            return entry["rest"] == cell.rest
        if not cell.fingerprints or self._has_legible_label(cell):
            return False
        if "stale" in entry:  # The note of their own command has been replaced by a later one.
            return cell.rest == ", ".join(cell.fingerprints)
        # An old label does not show the evaluation samples, so they are read from the old config.
        note = self._ledger.notes.get(settings_key(cell), {"format": 2, "config": {"run": [{}]}})
        is_environment = self._catalogue.source(cell.problem["source"]).kind == "gym"
        if note["format"] == 1 and (
            OFF_THEOREM in cell.rest or (is_environment and "problem" in entry)
        ):
            return False  # That release ran these otherwise.
        asked = [
            n or 0 for run in note["config"]["run"] for n in run.get("evaluation_samples", [0])
        ]
        return (cell.evaluation or 0) in asked or self._catalogue.problem(cell).is_known
