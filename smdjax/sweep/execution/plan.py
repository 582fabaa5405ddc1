"""Which runs are missing, which of them share a compilation, and how they are cut into batches."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import jax
import numpy as np

from smdjax._core.types import PyTree
from smdjax.loop.solution import Clock
from smdjax.loop.solver import Solver
from smdjax.problems import Problem
from smdjax.sweep.config.catalogue import Catalogue
from smdjax.sweep.config.cell import Cell, Run, distinct
from smdjax.sweep.config.schema import Config
from smdjax.sweep.execution.batch import Batch, start
from smdjax.sweep.execution.programs import bytes_of, shape_of
from smdjax.sweep.storage.folder import FAILED, Folder

# The statuses of runs that cannot start.
NOT_APPLICABLE = "not-applicable"
TOO_FEW = "too-few-samples"
# On a CPU a batch only saves Python's overhead, so it need last no more than a moment.
_CPU_BATCH_SAMPLES = 10**7
# The most runs in a batch on a CPU, which bounds the work that is lost with the batch.
_CPU_WIDTH = 4096
# An accelerator needs more runs than that to be kept busy.
_ACCELERATOR_WIDTH = 16384
# A step holds the state before and after it, and a slice's end holds a copy on the host.
_STATE_COPIES = 4

Work = tuple[list[Run], Batch]  # some runs, and the batch that makes them


@dataclasses.dataclass(frozen=True)
class Machine:
    """What batches are fitted to: `workers` that each hold one batch of at most `memory` bytes."""

    workers: int
    memory: float
    vectorize: bool
    is_cpu: bool


@dataclasses.dataclass(frozen=True)
class Setup:
    """A cell made ready: its prepared solver, or else the `status` that says why it cannot run."""

    sizes: dict[str, int]
    budget: int | None = None
    solver: Solver | None = None
    iterations: int = 0  # those planned, on which the steps may depend
    stop: int = 0  # those to make, which on a rung of halving are fewer
    status: str = ""
    message: str = ""
    shortfall: str = ""  # see `Job`


@dataclasses.dataclass
class Group:
    """Runs of one shape, in the order of their problems."""

    length: int
    cost: int
    state_bytes: int
    problem_bytes: int
    runs: list[Run] = dataclasses.field(default_factory=list)


class Plan:
    """The work that a command has to do. Making it builds, and so checks, each problem and solver.

    Attributes:
        total, missing: the shard's runs, and how many of them are not stored yet.
        stored: by cell and seed, the points of the stored runs' curves.
        refused: the runs that cannot start.
    """

    def __init__(
        self,
        config: Config,
        catalogue: Catalogue,
        folder: Folder,
        shard: tuple[int, int],
        aliases: Mapping[str, str],
        *,
        repair: bool,
    ) -> None:
        self.catalogue = catalogue
        self.stored = _stored(folder, aliases, repair)
        self.setups: dict[Cell, Setup] = {}
        self.groups: dict[Hashable, Group] = {}
        self.refused: list[Run] = []
        self.total = self.missing = 0
        by_problem = collections.defaultdict(list)
        for cell, seeds in _own_seeds(config, shard):
            self.total += len(seeds)
            stored = self.stored.get(cell.name, {})
            if missing := [(cell, seed) for seed in seeds if stored.get(seed, 0) < cell.curve]:
                self.missing += len(missing)
                by_problem[cell.problem_name].append(missing)
        for cells in by_problem.values():
            with jax.enable_x64(cells[0][0][0].dtype == "float64"):
                problem = catalogue.problem(cells[0][0][0])
                shape = shape_of(problem)
                for runs in cells:
                    self._add(problem, shape, runs)

    def _add(self, problem: Problem, shape: Hashable, runs: list[Run]) -> None:
        cell = runs[0][0]
        self.setups[cell] = setup = _setup(self.catalogue, cell, problem)
        if setup.solver is None:
            self.refused += runs
            return
        length, cost = setup.solver.block(problem), setup.solver.cost(problem)
        if setup.iterations >= (2**31 - 1) * length:
            raise ValueError(f"{cell} needs {setup.budget:.3g} samples, more than a run can count")
        kind = shape, shape_of(setup.solver), length, cost, cell.dtype, cell.curve
        if kind not in self.groups:
            state = _state_bytes(problem, setup.solver, length, cost)
            self.groups[kind] = Group(length, cost, state, bytes_of(problem))
        self.groups[kind].runs += runs

    def samples(self, runs: Sequence[Run] | None = None) -> int:
        """The budgets of some runs together, by default of all that are to run."""
        if runs is None:
            return sum(self.samples(group.runs) for group in self.groups.values())
        return sum(self.setups[cell].budget or 0 for cell, _ in runs)

    def new_samples(self) -> int:
        """Those of `samples` that are not counted on an earlier rung of halving too."""
        furthest: dict[tuple[str, int], int] = {}
        for cell, seed in (run for group in self.groups.values() for run in group.runs):
            run = cell.whole.name, seed
            furthest[run] = max(furthest.get(run, 0), self.setups[cell].budget or 0)
        return sum(furthest.values())

    def layout(self, group: Group, machine: Machine) -> tuple[int, int]:
        """The runs in each of a group's batches, and the most problems that one holds."""
        cells = dict.fromkeys(cell for cell, _ in group.runs)
        several = len({cell.problem_name for cell in cells}) > 1
        each = _STATE_COPIES * group.state_bytes + 2 * group.problem_bytes * several
        widest = [(machine.memory - 2 * group.problem_bytes) // max(each, 1), _ACCELERATOR_WIDTH]
        if machine.is_cpu:
            widest.append(_CPU_WIDTH)
        if not machine.vectorize:
            widest.append(_CPU_BATCH_SAMPLES // max(self.setups[c].budget or 1 for c in cells))
        # Equal batches, as many for each worker, leave the least padding and the least idling.
        rounds = math.ceil(len(group.runs) / max(1, min(widest)) / machine.workers)
        width = math.ceil(len(group.runs) / (rounds * machine.workers))
        cuts = _cut(group.runs, width)
        return width, max(len({cell.problem_name for cell, _ in runs}) for runs in cuts)

    def memory(self, machine: Machine) -> int:
        """About how many bytes the batches in hand take at the most."""
        sizes = [0]
        for group in self.groups.values():
            width, slots = self.layout(group, machine)
            held = _STATE_COPIES * width * group.state_bytes + 2 * slots * group.problem_bytes
            sizes += [held] * min(machine.workers, math.ceil(len(group.runs) / width))
        return sum(sorted(sizes)[-machine.workers :])

    def batches(self, machine: Machine) -> Iterator[Work]:
        """Each batch, built when it is asked for."""
        queues = collections.deque(
            self._batches(group, machine)
            for group in sorted(self.groups.values(), key=lambda g: -self.samples(g.runs))
        )
        # The workers begin on different groups, so that none waits for another's compilation.
        while queues:
            queue = queues.popleft()
            if batch := next(queue, None):
                queues.insert(min(machine.workers - 1, len(queues)), queue)
                yield batch

    def _batches(self, group: Group, machine: Machine) -> Iterator[Work]:
        width, slots = self.layout(group, machine)
        for runs in _cut(group.runs, width):
            cells, which = distinct(cell for cell, _ in runs)
            setups = [self.setups[cell] for cell in cells]
            owners = {cell.problem_name: cell for cell in cells}
            slot = {name: position for position, name in enumerate(owners)}
            problems = [self.catalogue.problem(cell) for cell in owners.values()]

            batch = Batch(
                problems=_stacked(problems, np.arange(len(problems)), slots),
                solvers=_stacked([setup.solver for setup in setups], which, width),
                slot=np.array([slot[cell.problem_name] for cell in cells], np.int32)[which],
                keys=np.array([cell.key(seed) for cell, seed in runs]),
                iterations=np.array([setup.iterations for setup in setups])[which],
                stops=np.array([setup.stop for setup in setups])[which],
                evaluation=[cell.evaluation for cell, _ in runs],
                length=group.length,
                cost=group.cost,
                points=cells[0].curve,
                width=width,
                dtype=cells[0].dtype,
                vectorize=machine.vectorize,
                saved={},
            )
            yield runs, batch


def _own_seeds(config: Config, shard: tuple[int, int]) -> Iterator[tuple[Cell, list[int]]]:
    """Each cell once, with the seeds that fall to this shard: the runs are dealt out in turn."""
    merged: dict[str, tuple[Cell, set[int]]] = {}
    for cell, seeds in config.cells:
        other, known = merged.get(cell.name, (cell, set()))
        merged[cell.name] = (cell if cell.curve > other.curve else other), known.union(seeds)
    index, count = shard
    dealt = 0
    for cell, known in merged.values():
        yield cell, sorted(known)[(index - dealt) % count :: count]
        dealt += len(known)


def _stored(folder: Folder, aliases: Mapping[str, str], repair: bool) -> dict[str, dict[int, int]]:
    stored: dict[str, dict[int, int]] = collections.defaultdict(dict)
    table = folder.read(["cell", "seed", "points", "status"], repair=repair)
    for rows in table.to_batches():
        for cell, seed, points, status in zip(*rows.to_pydict().values(), strict=True):
            # What failed may have lacked only memory or a worker, so it is tried again.
            if status != FAILED:
                cell = aliases.get(cell, cell)
                stored[cell][seed] = max(points, stored[cell].get(seed, 0))
    return stored


def _setup(catalogue: Catalogue, cell: Cell, problem: Problem) -> Setup:
    sizes = problem.sizes
    solver, budget = catalogue.solver(cell), cell.run.get("samples")
    try:
        job = catalogue.job(cell.whole, solver, problem)
        budget = job.samples if cell.whole is cell else cell.run["samples"]
        solver = job.solver.prepare(problem, job.samples)
        cost = solver.cost(problem)
    except ValueError as error:
        return Setup(sizes, budget, status=NOT_APPLICABLE, message=str(error))
    if budget < cost:
        message = f"one iteration of {solver.name} draws {cost} samples here"
        return Setup(sizes, budget, status=TOO_FEW, message=message)
    iterations, stop = (samples // cost if cost else 1 for samples in (job.samples, budget))
    return Setup(sizes, budget, solver, iterations, stop, shortfall=job.shortfall)


def _state_bytes(problem: Problem, solver: Solver, length: int, cost: int) -> int:
    clock = Clock(*np.zeros(2, np.int32), length, cost)  # type: ignore[call-arg]
    solver = jax.tree.map(np.asarray, solver)
    try:
        return bytes_of(jax.eval_shape(start, problem, np.zeros(2, np.uint32), solver, clock))
    except Exception:  # the batch will meet the same error, and make rows of it
        return 0


def _cut(runs: list[Run], width: int) -> Iterator[list[Run]]:
    return (runs[first : first + width] for first in range(0, len(runs), width))


def _stacked(trees: Sequence[PyTree], order: np.ndarray, size: int) -> PyTree:
    """The trees as one, in NumPy and in this `order`, with the last repeated up to `size`."""
    order = np.pad(order, (0, size - len(order)), "edge")
    return jax.tree.map(lambda *leaves: np.stack(leaves)[order], *trees)
