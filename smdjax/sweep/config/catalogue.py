"""The problems that a config's sources name, and the solvers that its methods name."""

import contextlib
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdjax import instances, methods
from smdjax._spelling import nearest
from smdjax.io.files import read_mdp
from smdjax.io.gym import environment_class
from smdjax.loop import run as loop
from smdjax.loop.solution import Clock
from smdjax.loop.solver import Solver
from smdjax.problems import MDP, Game, Problem
from smdjax.problems.constraints import constrain
from smdjax.problems.python_simulator import PythonSimulator
from smdjax.running import sources
from smdjax.running.scripts import load_object
from smdjax.running.solvers import aimed, load_solver
from smdjax.running.sources import option_names
from smdjax.sweep.config import fingerprints
from smdjax.sweep.config.cell import Cell, digest, listed
from smdjax.sweep.execution.batch import start

MDP_KEYS = ("discount", "start", "mixing_time", "constraints")
# With an epsilon and no budget, a certified run gives up after this many samples. That is
# sooner than on the command line, since a sweep repeats a hopeless run for every seed.
CERTIFIED_BUDGET = 10**9
# Past this, a problem is built again when its batch is due.
_KEPT_BYTES = 2**29


class Catalogue:
    """Names resolve to the user's own `problems` and `solvers` first. Paths start at `base`."""

    def __init__(
        self,
        base: Path,
        problems: Mapping[str, Any] | None = None,
        solvers: Mapping[str, Any] | None = None,
    ) -> None:
        self.base = base
        self.problems = _named("problems", problems, (MDP, Game))
        self.solvers = _named("solvers", solvers, (Solver,))
        self._kept: dict[str, Problem] = {}
        self._kept_bytes = 0
        self._digests: dict[Any, str] = {}
        self._located = functools.cache(self._locate)

    def problem_keys(self, source: str) -> list[str]:
        """The options that a source takes."""
        kind, place = self._located(source)
        name = sources.parse_source(place)[1] if kind != "own" else place
        if kind == "file":
            return [*option_names(read_mdp)[1:], "constraints"]
        if kind == "gym":
            return [*MDP_KEYS, *option_names(environment_class(name))]
        if kind == "built-in":
            keys = option_names(instances.BUILT_INS[name])
            return [*keys, *MDP_KEYS] if "discount" in keys else keys
        found = self.problems[name] if kind == "own" else load_object(name)
        return [] if isinstance(found, Game) else [*option_names(found), *MDP_KEYS]

    def solver_keys(self, method: str) -> list[str]:
        """The options that a method takes."""
        if method not in self.solvers and method not in methods.METHODS and self.solvers:
            hint = nearest(method, [*self.solvers, *methods.METHODS])
            raise ValueError(f"unknown method {method!r}; did you mean {hint!r}?")
        return option_names(self.solvers.get(method) or methods.factory(method))

    def models(self, source: str, dialect: Mapping[str, Any]) -> list[Any]:
        """The ids in a file's ``idoutcome`` column. `dialect` has options of `read_table`."""
        with _in_problem({"source": source, **dialect}):
            ids = sources.list_models(self._located(source)[1], **dialect)
        if not ids:
            raise ValueError(f'problem.model is "all", but {source} has no idoutcome column')
        return [int(name) if name.isdecimal() and str(int(name)) == name else name for name in ids]

    def dtype(self, source: str) -> str:
        """The default precision: float64, but a problem that the user built keeps its own."""
        own = self.problems.get(source)
        if isinstance(own, MDP | Game):
            return str((own.discount if isinstance(own, MDP) else own.radius).dtype)
        return "float64"

    def identified(self, cell: Cell) -> Cell:
        """The cell with the digest of its inputs."""
        source, parts = cell.problem["source"], []
        for path in self._files(cell):
            parts.append(self._once(path, fingerprints.of_file, path))
        if self._located(source)[0] in ("own", "py"):
            parts.append(self._once(cell.problem_name, self._problem_digest, cell))
        if cell.solver["method"] in self.solvers:
            parts.append(self._solver_digest(cell))
        return dataclasses.replace(cell, inputs=digest(" ".join(parts))) if parts else cell

    def problem(self, cell: Cell) -> Problem:
        """A cell's problem, without its names."""
        if cell.problem_name in self._kept:
            return self._kept[cell.problem_name]
        with _in_problem(cell.problem), jax.enable_x64(cell.dtype == "float64"):
            problem = self._build(dict(cell.problem)).unlabelled()
        for path in self._files(cell):
            if self._digests[path] != fingerprints.of_file(path):
                raise ValueError(f"{path} changed during the sweep; run the same command again")
        size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
        if self._kept_bytes + size <= _KEPT_BYTES or not self._kept:
            self._kept[cell.problem_name] = problem
            self._kept_bytes += size
        return problem

    def solver(self, cell: Cell) -> Solver:
        """A cell's solver, before it has met its problem."""
        options = dict(cell.solver)
        method = options.pop("method")
        try:
            if method not in self.solvers:
                return load_solver(method, options, has_epsilon="epsilon" in cell.run)
            own = self.solvers[method]
            solver = own if isinstance(own, Solver) else own(**options)
            if not isinstance(solver, Solver):
                raise ValueError(f"it gives a {type(solver).__name__}, not a solver")
        except (ValueError, TypeError) as error:
            raise ValueError(f"in [solver], with {listed(cell.solver)}: {error}") from error
        return solver

    def aimed(self, cell: Cell, solver: Solver, problem: Problem) -> tuple[Solver, int]:
        """The solver and the budget that ``epsilon`` calls for, with ``samples`` as a cap."""
        samples, method = cell.run.get("samples"), cell.solver["method"]
        if "epsilon" not in cell.run:
            return solver, cell.run["samples"]
        name = "your own method" if method in self.solvers else method
        solver, needed = aimed(name, solver, problem, cell.run["epsilon"], cell.run.get("delta"))
        if needed is None:
            return solver, samples or CERTIFIED_BUDGET
        return solver, min(needed, samples or needed)

    def _locate(self, source: str) -> tuple[str, Any]:
        """A source's kind, and the source itself with its path made absolute."""
        if source in self.problems:
            return "own", source
        path = self.base / Path(source).expanduser()
        if path.is_file():
            return "file", path
        kind, name, _ = sources.parse_source(source)
        if kind == "py" and (script := name.rpartition(":")[0]).lower().endswith(".py"):
            return kind, source.replace(script, str(self.base / script), 1)
        if kind == "file":
            raise ValueError(f"problem.source: there is no file {path}; paths start at the config")
        return kind, source

    def _files(self, cell: Cell) -> list[Path]:
        kind, place = self._located(cell.problem["source"])
        if kind == "py":
            script = Path(sources.parse_source(place)[1].rpartition(":")[0])
            return [script] if script.is_file() else []
        rewards = [self.base / str(cell.problem["rewards"])] if "rewards" in cell.problem else []
        return [place, *rewards] if kind == "file" else []

    def _build(self, options: dict[str, Any]) -> Problem:
        kind, place = self._located(options.pop("source"))
        limits: list[Any] = [
            (*reversed(key.split(".", 1)), options.pop(key))
            for key in list(options)
            if key.startswith(("at_most.", "at_least."))
        ]
        given = options.pop("constraints", [])
        texts = given if isinstance(given, list) else [given]
        if kind != "own":
            texts = texts + [
                f"{c}{'<=' if how == 'at_most' else '>='}{x!r}" for c, how, x in limits
            ]
            if kind == "file" and "rewards" in options:
                options["rewards"] = self.base / str(options["rewards"])
            return sources.load_source(place, constraints=texts, **options)
        problem = _own_problem(self.problems[place], options)
        for cost, relation, limit in [*map(sources.parse_constraint, texts), *limits]:
            problem = constrain(problem, cost, **{relation: limit})
        return problem

    def _once(self, key: Any, compute: Callable[..., str], *args: Any) -> str:
        if key not in self._digests:
            self._digests[key] = compute(*args)
        return self._digests[key]

    def _problem_digest(self, cell: Cell) -> str:
        problem = self.problem(cell)
        numbers = fingerprints.of_numbers(problem)
        if isinstance(problem, Game):
            return f"{numbers} {problem.mirrored}"
        code = "table"
        if isinstance(problem.dynamics, PythonSimulator):
            code = fingerprints.of_python(problem.dynamics.step.func)
        elif not problem.has_table:
            with jax.enable_x64(cell.dtype == "float64"):
                shape, key = fingerprints.shape_of(problem), jax.random.key(0)
                code = self._once(shape, fingerprints.of_program, MDP.sample, problem, key)
        return f"{numbers} {code} {problem.constraint_set.columns} {problem.constraint_set.signs}"

    def _solver_digest(self, cell: Cell) -> str:
        problem = self.problem(cell)

        def run(problem: Problem, solver: Solver, key: jax.Array) -> Any:
            clock = Clock(1, 0, solver.block(problem), solver.cost(problem))  # type: ignore
            return loop.result(problem, loop.step(problem, start(problem, key, solver, clock)))

        with jax.enable_x64(cell.dtype == "float64"):
            solver = self.solver(cell)
            try:
                solver = solver.prepare(problem, cell.run.get("samples", CERTIFIED_BUDGET))
            except ValueError as error:
                return str(error)
            shape, key = fingerprints.shape_of((problem, solver)), np.zeros(2, np.uint32)
            code = self._once(shape, fingerprints.of_program, run, problem, solver, key)
        return f"{fingerprints.of_numbers(solver)} {code}"


@contextlib.contextmanager
def _in_problem(settings: dict[str, Any]) -> Iterator[None]:
    """Say which settings an error is about. The readers' advice names flags, not keys."""
    try:
        yield
    except (ValueError, TypeError) as error:
        flag = re.search(r" --([a-z]+)\b", str(error))
        hint = f". In a config, --{flag[1]} is the key {flag[1]} of [problem]" if flag else ""
        raise ValueError(f"in [problem], with {listed(settings)}: {error}{hint}") from error


def _own_problem(found: Any, options: dict[str, Any]) -> Any:
    taken = option_names(found)
    later = {key: options.pop(key) for key in MDP_KEYS if key in options and key not in taken}
    if callable(found):
        if "key" in inspect.signature(found).parameters:
            options["key"] = sources.seed_key(options.pop("seed", 0))
        found = found(**options)
    if not isinstance(found, MDP | Game):
        raise ValueError(f"it gives a {type(found).__name__}, not an MDP or a game")
    if later and isinstance(found, Game):
        raise ValueError(f"a game has no {' or '.join(later)}")
    found = jax.tree.map(
        lambda x: jnp.asarray(x, float) if fingerprints.dtype_of(x).kind == "f" else x, found
    )
    for key, value in later.items():
        found = getattr(found, f"with_{key}")(value)
    return found


def _named(argument: str, given: Any, kinds: tuple[type, ...]) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and (isinstance(value, kinds) or callable(value))
        for name, value in given.items()
    ):
        raise ValueError(f"{argument} must be a dict from names to {argument}, or to functions")
    return dict(given)
