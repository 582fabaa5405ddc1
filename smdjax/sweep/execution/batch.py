"""Advancing a batch of runs of one shape, a slice of time at a go.

A slice ends with the batch's results or with its saved states, and touches no file. So it runs
alike in a thread and on another machine, and losing it loses only that slice.
"""

import contextlib
import dataclasses
import functools
import itertools
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.stages import Wrapped

from smdjax._core.status import Cause, Status
from smdjax._core.types import PyTree
from smdjax.io.trees import arrays_of, with_arrays
from smdjax.loop import run as loop
from smdjax.loop.diagnosis import diagnosed
from smdjax.loop.solution import Clock, State
from smdjax.loop.solver import Answer, Solver
from smdjax.models.python_simulator import with_simulator_errors
from smdjax.problems import Problem
from smdjax.running.driver import Driver
from smdjax.running.scorers import Sampling, Scores
from smdjax.running.scoring import Scoresheet, scorer
from smdjax.sweep.execution import messages
from smdjax.sweep.execution.programs import WHILE_TRACING, bytes_of, programs_for, shape_of
from smdjax.sweep.storage.checkpoints import Saved
from smdjax.sweep.storage.folder import versions

# A piece of a batch draws at least this many samples, since each call copies all of its states.
_LEAST_SAMPLES = 200_000
# A large state gets a longer slice, so that saving it stays a small share of the time.
_SAVED_BYTES_A_SLICE = 100e6
# A Python simulator may keep state, even in a module, so a process runs one such batch at a time.
_PYTHON_SIMULATOR = threading.Lock()
# Batches take their programs in two orders, so that two threads compile different ones at once.
_STEP_FIRST = itertools.cycle((True, False))
# The fields of an answer that say why its status is not ok.
_CAUSES = ("cause", "cause_state")


@dataclasses.dataclass(frozen=True)
class Batch:
    """Up to `width` runs. Every batch of a group has the same shapes, so they compile once.

    Attributes:
        problems: the distinct problems, stacked in NumPy and padded.
        solvers: the prepared solvers, stacked and padded to `width`.
        slot, keys, iterations: [runs]; each run's problem, random key and planned iterations.
        stops: [runs]; the iterations at which each gives its result, which may be before its end.
        evaluation: each run's `Cell.evaluation`.
        length, cost: the iterations in a block, and the samples in an iteration.
        points: the points of each curve.
        vectorize: use `jax.vmap`; otherwise one compiled loop takes the runs in turn.
        saved: the states to go on from, by position.
    """

    problems: Problem
    solvers: Solver
    slot: np.ndarray
    keys: np.ndarray
    iterations: np.ndarray
    stops: np.ndarray
    evaluation: list[int | None]
    length: int
    cost: int
    points: int
    width: int
    dtype: str
    vectorize: bool
    saved: dict[int, Saved]

    @property
    def shape(self) -> Hashable:
        """What is equal for batches that share their compiled programs."""
        return shape_of((self.problems, self.solvers)), self.length, self.cost, self.dtype

    def part(self, lanes: range) -> "Batch":
        """Some of the runs, in the same shapes."""
        padded = np.minimum(lanes.start + np.arange(self.width), lanes.stop - 1)
        return dataclasses.replace(
            self,
            solvers=jax.tree.map(lambda leaf: leaf[padded], self.solvers),
            slot=self.slot[lanes],
            keys=self.keys[lanes],
            iterations=self.iterations[lanes],
            stops=self.stops[lanes],
            evaluation=[self.evaluation[lane] for lane in lanes],
            saved={i: self.saved[lane] for i, lane in enumerate(lanes) if lane in self.saved},
        )


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a slice gives: the batch's `columns`, or its `saved` states, or an `error`.

    Runs that stop before their end give both columns and states.
    `some_may_pass` says that the error may be the fault of only some of the runs.
    `warnings` holds those that were raised in another process.
    """

    device: str = ""
    versions: str = dataclasses.field(default_factory=versions)
    columns: Scores | None = None
    saved: dict[int, Saved] | None = None
    error: str | None = None
    some_may_pass: bool = False
    warnings: tuple[str, ...] = ()


def advance(
    batch: Batch,
    seconds: float,
    device: jax.Device | None = None,
    watch: Callable[[float], bool] = lambda share: True,
) -> Outcome:
    """Run for about `seconds`. `watch` hears the share that is done, and says whether to go on."""
    device = device or jax.local_devices()[0]
    outcome = functools.partial(Outcome, device.device_kind)
    try:
        with (
            _PYTHON_SIMULATOR if batch.problems.calls_python else contextlib.nullcontext(),
            jax.enable_x64(batch.dtype == "float64"),
            jax.default_device(device),
            programs_for(batch.shape) as programs,
        ):
            running = _Running(batch, device, programs)
            if with_simulator_errors(batch.problems, running.run, seconds, watch):
                paused = (batch.stops < batch.iterations).any()
                return outcome(columns=running.columns(), saved=running.saved() if paused else None)
            return outcome(saved=running.saved())
    except Exception as error:  # a user's simulator or solver may raise anything
        too_large = isinstance(error, MemoryError) or "EXHAUSTED" in str(error)
        shared = too_large or WHILE_TRACING in getattr(error, "__notes__", ())
        return outcome(error=messages.describe(error), some_may_pass=not shared)


class _Running:
    """A batch on a device, with its driver and its scoresheet."""

    def __init__(self, batch: Batch, device: jax.Device, programs: Wrapped) -> None:
        self.batch, self.count = batch, len(batch.keys)
        padding = 0, batch.width - self.count
        lanes = _Lanes(
            programs,
            batch.vectorize,
            jax.device_put(batch.problems, device),
            np.pad(batch.slot, padding, constant_values=-1),
        )
        keys = np.stack(np.divmod(np.pad(batch.keys, padding, "edge"), 2**32), 1).astype(np.uint32)
        place = np.divmod(np.pad(batch.iterations, padding, "edge"), batch.length)
        block, position = np.array(place, np.int32)
        first = keys, batch.solvers, Clock(block, position, batch.length, batch.cost)
        lanes.compile_ahead(*first)

        def step(states: State, iterations: np.ndarray) -> State:
            return lanes.map(loop.step, states, np.pad(iterations, padding).astype(np.int32))

        def sampling(run: int, drawn: int) -> Sampling:
            return Sampling(keys[run], drawn, batch.evaluation[run])

        counts, which = np.unique(batch.iterations, return_inverse=True)
        self._points = np.array([loop.log_spaced(int(n), batch.points) for n in counts])[which]
        targets = np.minimum(self._points, batch.stops[:, None])
        self._lanes = lanes
        self.driver = Driver(lanes.map(start, *first), step, targets, _LEAST_SAMPLES)
        self._sheet = Scoresheet(batch.problems, batch.slot, batch.points, sampling)
        self._endings = {name: np.zeros(self.count, np.int64) for name in ("status", *_CAUSES)}
        if batch.saved:
            self._restore(device)

    def run(self, seconds: float, watch: Callable[[float], bool]) -> bool:
        """Advance the runs for one slice, and return whether they have finished."""
        seconds *= max(1, bytes_of(self.driver.states) / _SAVED_BYTES_A_SLICE)
        return self.driver.run(seconds, watch, self._record)

    def _record(self, point: int, runs: np.ndarray) -> None:
        states = self.driver.states
        scores, answers = jax.device_get(self._lanes.map(_report, states))
        for name, codes in self._endings.items():
            codes[runs] = getattr(answers, name)[runs]
        self._sheet.add(point, runs, scores | {"samples": states.samples}, answers)

    def columns(self) -> Scores:
        """The finished runs' statuses and optima, [runs], and their curves, [runs, points]."""
        columns = self._sheet.columns()
        self._diagnose()
        return columns | self._endings

    def _diagnose(self) -> None:
        """Look for a simulator's fault once for each problem, and give it to all that met NaN."""
        failed = np.isin(self._endings["cause"], (Cause.BAD_SAMPLE, Cause.NAN_ON_SIMULATOR))
        for slot in np.unique(self.batch.slot[failed]).tolist():
            runs = np.flatnonzero(failed & (self.batch.slot == slot))
            codes = {name: self._endings[name][runs[0]] for name in _CAUSES}
            ending = Answer(status=int(Status.NON_FINITE), **codes)
            samples = self._sheet.curves["samples"][runs].max()
            ending = diagnosed(self._sheet.problem(slot), ending, samples)
            for name in _CAUSES:
                self._endings[name][runs] = getattr(ending, name)

    def saved(self) -> dict[int, Saved]:
        """Everything that each run needs to go on."""
        self._sheet.flush()
        arrays = self._records() | arrays_of(self.driver.states)
        # A point that was taken at a stop is taken again, in its place, by a run that goes on.
        reached = (self._points <= self.driver.done[:, None]).sum(axis=1)
        arrays["recorded"] = np.minimum(arrays["recorded"], reached)
        return {run: {k: v[run] for k, v in arrays.items()} for run in range(self.count)}

    def _records(self) -> dict[str, np.ndarray]:
        """What is saved beside the states. A run finds its cause again at its last point."""
        place = {"done": self.driver.done, "recorded": self.driver.recorded}
        return place | {"status": self._endings["status"]} | self._sheet.curves

    def _restore(self, device: jax.Device) -> None:
        leaves = arrays_of(self.driver.states)
        arrays = self._records() | leaves
        layout = {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}
        for run, saved in self.batch.saved.items():
            fits = {name: (array.shape, array.dtype) for name, array in saved.items()} == layout
            if not fits:
                warnings.warn(
                    "some unfinished runs start again, because another version of smdjax or of the "
                    "solver laid out their saved states otherwise",
                    stacklevel=1,
                )
            if fits and saved["done"] <= self.batch.stops[run]:
                for name, array in arrays.items():
                    array[run] = saved[name]
        states = with_arrays(self.driver.states, list(leaves.values()))
        self.driver.states = jax.device_put(states, device)


class _Lanes(NamedTuple):
    """A batch's compiled programs, and its problems on the device.

    `slot`, [width], gives each lane's problem. It is -1 for the padding, which never advances.
    """

    programs: Wrapped
    vectorize: bool
    problems: Problem
    slot: np.ndarray

    def map(self, function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
        """``function(problem, *lane)`` for each lane."""
        return self.programs(function, self.vectorize, self.problems, self.slot, lanes)

    def compile_ahead(self, *first: PyTree) -> None:
        """Compile the step or else the scores, given `start`'s arguments. JAX keeps the result."""
        shared = self.vectorize, self.problems, self.slot
        if next(_STEP_FIRST):
            shapes = self.programs.trace(start, *shared, first).out_info
            place = jax.tree.leaves(self.problems)[0].sharding
            states = jax.tree.map(lambda x: x.update(sharding=place), shapes)
            self.programs.lower(loop.step, *shared, (states, self.slot)).compile()
        else:
            self.programs.lower(_report, *shared, (self.map(start, *first),)).compile()


def start(problem: Problem, key: Array, solver: Solver, planned: Clock) -> State:
    """`smdjax.init` for a solver that was prepared while its problem and budget were concrete."""
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    return loop.init_prepared(key, problem, solver, planned)


def _report(problem: Problem, state: State) -> tuple[dict[str, Array], Answer]:
    return scorer(problem).in_program(loop.result(problem, state))
