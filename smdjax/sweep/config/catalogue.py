"""A sweep's problems and solvers: each built when it is needed, and identified by its content."""

import contextlib
import dataclasses
import functools
import hashlib
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smdjax.identity.fingerprint import ALWAYS, Fingerprint, Summary
from smdjax.identity.history import excuse_changes
from smdjax.io.text import check_file
from smdjax.loop.diagnosis import warn_of_outliers
from smdjax.loop.fingerprint import excuse_own_changes, fingerprint, new_probe, stored_fingerprint
from smdjax.loop.solver import Guarantee, Solver
from smdjax.problems import MDP, Problem
from smdjax.running import jobs, sources
from smdjax.running.options import FALSE_WORDS
from smdjax.running.solvers import Method, find_method, solver_fingerprint
from smdjax.sweep.config.cell import Cell, digest, listed

RELATIONS = ("at_most", "at_least")
# The keys of [problem] that hold a table by name, each of whose entries is an axis.
TABLES = (*RELATIONS, "terminal_reward")
# Past this, a problem is built again when its batch is due.
_KEPT_BYTES = 2**29
# A folder of format 1 may hold such a run as a plain one.
OFF_THEOREM = "not the theorem's plain run"
# An environment is random if one of these changes its table. A small one may repeat by chance.
_PROBING_SEEDS = (0, 1, 2)


class Catalogue:
    """Names resolve to the user's own `problems` and `solvers` first. Paths start at `base`."""

    def __init__(
        self,
        base: Path,
        problems: Mapping[str, Any] | None = None,
        solvers: Mapping[str, Any] | None = None,
    ) -> None:
        self.base = base
        self.problems = _named("problems", problems, Problem)
        self.solvers = _named("solvers", solvers, Solver)
        self._kept: dict[str, Problem] = {}
        self._kept_bytes = 0
        self._action_ids: dict[str, dict[str, Any]] = {}
        self._methods: dict[tuple[str, bool], Method] = {}
        self._digests: dict[Path | str, str] = {}
        self._fingerprints: dict[tuple[str, str], Fingerprint] = {}
        self._own_solvers: dict[str, Solver] = {}
        self._probe = new_probe()
        self.source = functools.cache(self._source)
        self.dtype = functools.cache(self._dtype)

    def method(self, name: str) -> Method:
        """The method of that name. A ``py:`` file runs once in each precision."""
        key = name, jax.config.read("jax_enable_x64")
        if key not in self._methods:
            found = find_method(name, self.solvers, self.base)
            if self._digests.setdefault(name, found.code) != found.code:
                raise ValueError(f"{name} changed during the sweep; run the same command again")
            self._methods[key] = found
        return self._methods[key]

    def models(self, source: str, dialect: Mapping[str, Any]) -> list[Any]:
        """The ids in a file's ``idoutcome`` column. `dialect` has options of `read_table`."""
        with _in_block("problem", {"source": source, **dialect}):
            ids = sources.list_models(self.source(source).name, **dialect)
        if not ids:
            raise ValueError(f'problem.model is "all", but {source} has no idoutcome column')
        return [int(name) if name.isdecimal() and str(int(name)) == name else name for name in ids]

    def _dtype(self, source: str) -> str:
        """The default precision: float64, but a problem that the user built keeps its own."""
        own = self.problems.get(source)
        leaves = jax.tree.leaves(own) if isinstance(own, Problem) else ()
        floats = {np.asarray(leaf).dtype.name for leaf in leaves} & {"float32", "float64"}
        return max(floats, default="float64")

    def identified(self, cell: Cell) -> Cell:
        """The cell with the fingerprints of its inputs, and a label for them."""
        source = self.source(cell.problem["source"])
        is_open = source.kind in ("py", "given")
        if source.kind == "gym":
            cell, is_open = self._seeded(cell, source)
        is_own = self.method(cell.solver["method"]).is_own
        roles = ["problem"] * (is_open or source.kind == "file") + ["solver"] * is_own
        found = {role: self.fingerprint(cell, role) for role in roles}
        notes = []
        with jax.enable_x64(cell.dtype == "float64"):
            if not is_own and self._departs_from_theorem(cell):
                notes.append(OFF_THEOREM)
            # The same runs, with the same keys, are done again for other estimates.
            if cell.evaluation and not self.problem(cell).is_known:
                notes.append(f"{cell.evaluation} evaluation samples")
        if not found and not notes:
            return cell
        rest = ", ".join([*roles, *notes])
        label = self.plain_label(cell, notes)
        if is_open or is_own:
            label = digest(" ".join([rest, *(each.tag for each in found.values())]))
        return dataclasses.replace(cell, inputs=label, fingerprints=found, rest=rest)

    def plain_label(self, cell: Cell, notes: list[str]) -> str:
        """The label of a cell that runs none of the user's code, the same in every release."""
        return digest(" ".join([*map(self._file_digest, self._files(cell)), *notes]))

    def fingerprint(self, cell: Cell, role: str) -> Fingerprint:
        """That of a cell's problem or solver. A file of transitions is known by its bytes."""
        key = role, cell.name_of(role)
        if key not in self._fingerprints:
            with jax.enable_x64(cell.dtype == "float64"):
                if role == "solver":
                    solver = self._own_solvers[cell.solver["method"]] = self.solver(cell)
                    found = solver_fingerprint(solver)
                elif self.source(cell.problem["source"]).kind == "file":
                    files = Summary(self.plain_label(cell, []))
                    found = Fingerprint({"its file": {ALWAYS: files}})
                else:
                    problem = self.problem(cell)
                    # Whether its actions were made compact is our choice, and changes no result.
                    ids = self._action_ids.get(cell.problem_name)
                    found = stored_fingerprint(
                        problem.replace(**ids) if ids else problem, self._probe
                    )
            self._fingerprints[key] = found
        return self._fingerprints[key]

    def finish_identifying(self, cells: Iterable[Cell]) -> None:
        """Check that building one problem has not changed another, through a variable they share.

        Stored settings are built last, so building the config's own again may be enough.
        """
        self._probe = new_probe()  # This frees its programs.
        own = {cell.problem_name: cell for cell in cells if "problem" in cell.fingerprints}
        for name in [name for name in own if self._change_in(name)]:
            del self._kept[name]
            self.problem(own[name])
        for part in set(map(self._change_in, own)) - {None}:
            warnings.warn(
                f"building one problem changes {part} of another, so their runs all use its last "
                "value; give each problem a variable of its own, as a closure does",
                stacklevel=1,
            )

    def _change_in(self, name: str) -> str | None:
        if name not in self._kept or self._kept[name].has_table:
            return None
        found = fingerprint(self._kept[name], afresh=True)
        return found.difference(self._fingerprints["problem", name]) if found else None

    def excuse_runs(self) -> None:
        """Keep what the runs did to the user's variables from looking like an edit next time."""
        for name, problem in self._kept.items():
            if not problem.has_table and ("problem", name) in self._fingerprints:
                excuse_own_changes(problem)
        for solver in self._own_solvers.values():
            excuse_changes({"solver": solver})

    def problem(self, cell: Cell) -> Problem:
        """A cell's problem, without its names."""
        if cell.problem_name in self._kept:
            return self._kept[cell.problem_name]
        digests = {path: self._file_digest(path) for path in self._files(cell)}
        problem = self._built(cell)
        if isinstance(problem, MDP) and problem.labels.local:
            shared = problem.with_shared_actions()
            self._action_ids[cell.problem_name] = {
                "action": shared.action,
                "actions": shared.actions,
            }
        problem = problem.unlabelled()
        for path, before in digests.items():
            if before != _digest_of_file(path):
                raise ValueError(f"{path} changed during the sweep; run the same command again")
        size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
        if self._kept_bytes + size <= _KEPT_BYTES or not self._kept:
            self._kept[cell.problem_name] = problem
            self._kept_bytes += size
        return problem

    def solver(self, cell: Cell) -> Solver:
        """A cell's solver, before it has met its problem."""
        options = dict(cell.solver)
        with _in_block("solver", cell.solver):
            method = self.method(options.pop("method"))
            return jobs.load_solver(method, options, cell.run.get("epsilon"))

    def job(self, cell: Cell, solver: Solver, problem: Problem) -> jobs.Job:
        """The run that a cell asks for."""
        job = jobs.make_job(problem, self.method(cell.solver["method"]), solver, **cell.run)
        if job.solver.scaled_by_range:  # A batch is traced, so its runs cannot tell.
            warn_of_outliers(problem, job.solver.name)
        return job

    def _source(self, text: str) -> sources.Source:
        if text in self.problems:
            return sources.Source("given", text, lambda: self.problems[text])
        source = sources.find_source(text, self.base)
        if source.kind == "file" and not Path(source.name).is_file():
            raise ValueError(
                f"problem.source: there is no file {source.name}; paths start at the config"
            )
        return source

    def _files(self, cell: Cell) -> list[Path]:
        source, rewards = self.source(cell.problem["source"]), cell.problem.get("rewards")
        second = [self.base / str(rewards)] if source.kind == "file" and rewards is not None else []
        return [source.file, *second] if source.file else []

    def _built(self, cell: Cell) -> Problem:
        options: dict[str, Any] = {}
        constraints = []
        for key, value in cell.problem.items():
            table, dot, entry = key.partition(".")
            if dot and table in RELATIONS:
                constraints.append((entry, table, value))
            elif dot and table in TABLES:
                options.setdefault(table, {})[entry] = value
            else:
                options[key] = value
        for path in self._files(cell)[1:]:
            options["rewards"] = path
        with _in_block("problem", cell.problem), jax.enable_x64(cell.dtype == "float64"):
            return self.source(options.pop("source")).load(constraints, **options)

    def _file_digest(self, path: Path) -> str:
        if path not in self._digests:
            self._digests[path] = _digest_of_file(path)
        return self._digests[path]

    def _seeded(self, cell: Cell, source: sources.Source) -> tuple[Cell, bool]:
        """An environment's cell, with no idle seed, and whether its settings leave its table open.

        They do if it is random, or if a word such as "no" stands for false: a folder may hold
        runs for which that word was passed on as text, and so as true.
        """

        def table(seed: int) -> str:
            other = dataclasses.replace(cell, problem=cell.problem | {"seed": seed})
            with warnings.catch_warnings(action="ignore"):  # The cell's own problem gives them.
                if other.problem_name not in self._digests:
                    self._digests[other.problem_name] = stored_fingerprint(self._built(other)).tag
            return self._digests[other.problem_name]

        given = source.written | cell.problem
        seed = given.get("seed", 0)
        is_random = any(table(other) != table(seed) for other in _PROBING_SEEDS)
        if not is_random and "seed" not in source.written:
            rest = {key: value for key, value in cell.problem.items() if key != "seed"}
            cell = dataclasses.replace(cell, problem=rest)
        words = [value.lower() for value in given.values() if isinstance(value, str)]
        return cell, is_random or any(word in FALSE_WORDS for word in words)

    def _departs_from_theorem(self, cell: Cell) -> bool:
        """Whether a run by the theorem is cut short or has a delta."""
        if "epsilon" not in cell.run:
            return False
        if (solver := self.solver(cell)).guarantee is not Guarantee.THEOREM:
            return False
        problem = self.problem(cell)
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return "delta" in cell.run or bool(self.job(cell, solver, problem).shortfall)
        return False


def _digest_of_file(path: Path) -> str:
    check_file(path, 2**63)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@contextlib.contextmanager
def _in_block(block: str, settings: dict[str, Any]) -> Iterator[None]:
    """Say which settings an error is about. The readers' advice names flags, not keys."""
    try:
        yield
    except (ValueError, TypeError) as error:
        flag = re.search(r" --([a-z-]+)\b", str(error))
        key = flag and flag[1].replace("-", "_")
        hint = f". In a config, --{flag[1]} is the key {key} of [{block}]" if flag else ""
        raise ValueError(f"in [{block}], with {listed(settings)}: {error}{hint}") from error


def _named(argument: str, given: Any, kind: type) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and (isinstance(value, kind) or callable(value))
        for name, value in given.items()
    ):
        raise ValueError(f"{argument} must be a dict from names to {argument}, or to functions")
    return dict(given)
