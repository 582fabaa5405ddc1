"""Advancing a batch of runs of one shape, a slice of time at a go.

A slice ends with the batch's results or with its saved states, and touches no file. So it runs
alike in a thread and on another machine, and losing it loses only that slice.
"""

import contextlib
import dataclasses
import functools
import itertools
import threading
import time
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.stages import Wrapped

from smdjax._core.status import Cause, Status
from smdjax.io.trees import arrays_of, with_arrays
from smdjax.loop import run as loop
from smdjax.loop.diagnosis import diagnosed
from smdjax.loop.solution import Clock, State
from smdjax.loop.solver import Answer, Solver
from smdjax.models.python_simulator import with_simulator_errors
from smdjax.problems import MDP, Problem
from smdjax.running import scoring
from smdjax.sweep.execution import messages
from smdjax.sweep.execution.programs import WHILE_TRACING, programs_for, shape_of
from smdjax.sweep.execution.simulated import Simulated
from smdjax.sweep.storage.checkpoints import Saved
from smdjax.sweep.storage.folder import versions

# A compiled call cannot be interrupted, so it starts with this many samples and grows until it
# lasts about this long.
_FIRST_CALL_SAMPLES = 200_000
_CALL_SECONDS = 0.25
# A large state gets a longer slice, so that saving it stays a small share of the time.
_SAVED_BYTES_A_SLICE = 100e6
# Policies are scored together, which is faster, once this many bytes of them have gathered.
_UNSCORED_BYTES = 2**24
# A Python simulator may keep state, even in a module, so a process runs one such batch at a time.
_PYTHON_SIMULATOR = threading.Lock()
# Batches take their programs in two orders, so that two threads compile different ones at once.
_STEP_FIRST = itertools.cycle((True, False))


@dataclasses.dataclass(frozen=True)
class Batch:
    """Up to `width` runs. Every batch of a group has the same shapes, so they compile once.

    Attributes:
        problems, names: the distinct problems, stacked in NumPy and padded, and a name for each.
        solvers: the prepared solvers, stacked and padded to `width`.
        slot, keys, iterations: [runs]; each run's problem, random key and planned iterations.
        stops: [runs]; the iterations at which each gives its result, which may be before its end.
        evaluation: each run's `Cell.evaluation`.
        length, cost: the iterations in a block, and the samples in an iteration.
        points: the points of each curve.
        vectorize: use `jax.vmap`; otherwise one compiled loop takes the runs in turn.
        saved: the states to go on from, by position.
    """

    problems: Any
    names: list[str]
    solvers: Any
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
    columns: dict[str, np.ndarray] | None = None
    saved: dict[int, Saved] | None = None
    error: str | None = None
    some_may_pass: bool = False
    warnings: tuple[str, ...] = ()


def advance(
    batch: Batch,
    seconds: float,
    device: Any = None,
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
    """A batch on a device. Lanes past its runs are padding, and never advance."""

    def __init__(self, batch: Batch, device: Any, programs: Wrapped) -> None:
        self.batch, self.count, self._programs = batch, len(batch.keys), programs
        lanes = np.minimum(np.arange(batch.width), self.count - 1)
        self.slot = np.pad(batch.slot, (0, batch.width - self.count), constant_values=-1)
        self.problems = jax.device_put(batch.problems, device)
        keys = np.stack(np.divmod(batch.keys[lanes], 2**32), axis=1).astype(np.uint32)
        place = np.array(np.divmod(batch.iterations[lanes], batch.length), np.int32)
        planned = Clock(place[0], place[1], batch.length, batch.cost)
        self._compile_ahead(keys, batch.solvers, planned)
        self.states = self._over_lanes(start, keys, batch.solvers, planned)

        counts, which = np.unique(batch.iterations, return_inverse=True)
        self.points = np.array([loop.log_spaced(int(n), batch.points) for n in counts])[which]
        self.targets = np.minimum(self.points, batch.stops[:, None])
        self.unscored: list[tuple[np.ndarray, np.ndarray, Any]] = []
        # A model keeps its table for as long as it lives, so each is taken from the stack once.
        self._problem = functools.cache(
            lambda slot: jax.tree.map(lambda leaf: leaf[slot, ...], batch.problems)
        )
        self.arrays = {
            "done": np.zeros(self.count, np.int64),
            "recorded": np.zeros(self.count, np.int64),
            "status": np.zeros(self.count, np.int64),
            "samples": np.zeros(self.targets.shape, np.int64),
            **{name: np.full(self.targets.shape, np.nan) for name in scoring.SCORES},
        }
        # These are not saved, since a run that goes on records its last point again.
        self.causes = {name: np.zeros(self.count, np.int64) for name in ("cause", "cause_state")}
        self.simulated = None
        if isinstance(batch.problems, MDP) and not batch.problems.is_known:
            self.simulated = Simulated(batch.keys, batch.evaluation, self.arrays)
        if batch.saved:
            self._restore(device)

    def _compile_ahead(self, *first: Any) -> None:
        """Compile the step or else the scores, given `start`'s arguments. JAX keeps the result."""
        shared = self.batch.vectorize, self.problems, self.slot
        if next(_STEP_FIRST):
            shapes = self._programs.trace(start, *shared, first).out_info
            place = jax.tree.leaves(self.problems)[0].sharding
            states = jax.tree.map(lambda x: x.update(sharding=place), shapes)
            self._programs.lower(loop.step, *shared, (states, self.slot)).compile()
        else:
            states = self._over_lanes(start, *first)
            self._programs.lower(_report, *shared, (states,)).compile()

    def run(self, seconds: float, watch: Callable[[float], bool]) -> bool:
        """Advance all the runs, a point of their curves at a time. Say whether they finished."""
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.states))
        deadline = time.monotonic() + seconds * max(1, size / _SAVED_BYTES_A_SLICE)
        done, recorded = self.arrays["done"], self.arrays["recorded"]
        stride = max(1, _FIRST_CALL_SAMPLES // max(1, self.batch.cost * self.count))
        while (point := recorded.min()) < self.batch.points:
            ahead = np.clip(self.targets[:, point] - done, 0, stride)
            if ahead.any():
                began = time.monotonic()
                counts = np.pad(ahead, (0, self.batch.width - self.count)).astype(np.int32)
                self.states = self._over_lanes(loop.step, self.states, counts)
                jax.block_until_ready(self.states)
                done += ahead
                if ahead.max() == stride and time.monotonic() - began < _CALL_SECONDS / 2:
                    stride = min(2 * stride, 2**30)
            if np.all(done >= self.targets[:, point]):
                self._record(point)
            going_on = watch(done.sum() / self.targets[:, -1].sum())
            is_late = ahead.any() and time.monotonic() > deadline
            if recorded.min() < self.batch.points and (is_late or not going_on):
                return False
        return True

    def _record(self, point: int) -> None:
        scores, answers = jax.device_get(self._over_lanes(_report, self.states))
        due = self.arrays["recorded"] == point
        self.arrays["recorded"][due] += 1
        self.arrays["status"][due] = answers.status[: self.count][due]
        for name, codes in self.causes.items():
            codes[due] = getattr(answers, name)[: self.count][due]
        self.arrays["samples"][due, point] = self.states.samples[: self.count][due]
        for name, values in scores.items():
            self.arrays[name][due, point] = values[: self.count][due]
        if answers.policy is not None:
            lanes = np.flatnonzero(due)
            self.unscored.append((lanes, np.full(len(lanes), point), _taken(answers, lanes)))
            if sum(own.policy.nbytes for *_, own in self.unscored) > _UNSCORED_BYTES:
                self._score()

    def _score(self) -> None:
        """Evaluate the policies that have gathered, a problem at a time."""
        if self.unscored:
            lanes, points, answers = jax.tree.map(lambda *x: np.concatenate(x), *self.unscored)
            self.unscored = []
            for slot in np.unique(self.slot[lanes]):
                mdp, own = self._problem(int(slot)), np.flatnonzero(self.slot[lanes] == slot)
                if self.simulated:
                    self.simulated.score(mdp, lanes[own], points[own], answers.policy[own])
                    continue
                for name, values in scoring.of_answers(mdp, _taken(answers, own)).items():
                    self.arrays[name][lanes[own], points[own]] = values

    def columns(self) -> dict[str, np.ndarray]:
        """The finished runs' statuses and optima, [runs], and their curves, [runs, points]."""
        self._score()
        found = [
            scoring.reference(name, self._problem(i)) for i, name in enumerate(self.batch.names)
        ]
        sign, optimal, *scale = np.array(found)[self.batch.slot].T[..., None]
        loss = scoring.loss_of(sign, optimal, self.arrays["value"])
        relative = scoring.Yardstick(optimal, *scale).relative(loss)
        derived = {"optimal_value": optimal[:, 0], "loss": loss, "relative_loss": relative}
        derived["in_costs"] = np.full(self.count, getattr(self.batch.problems, "minimize", False))
        if self.simulated:
            derived |= self.simulated.columns([self._problem(int(i)) for i in self.batch.slot])
        self._diagnose()
        return self.arrays | self.causes | derived

    def _diagnose(self) -> None:
        """Look for a simulator's fault once for each problem, and give it to all that met NaN."""
        failed = np.isin(self.causes["cause"], (Cause.BAD_SAMPLE, Cause.NAN_ON_SIMULATOR))
        for slot in np.unique(self.slot[: self.count][failed]):
            lanes = np.flatnonzero(failed & (self.slot[: self.count] == slot))
            codes = {name: column[lanes[0]] for name, column in self.causes.items()}
            ending = Answer(status=int(Status.NON_FINITE), **codes)
            ending = diagnosed(
                self._problem(int(slot)), ending, self.arrays["samples"][lanes].max()
            )
            for name, column in self.causes.items():
                column[lanes] = getattr(ending, name)

    def saved(self) -> dict[int, Saved]:
        """Everything that each run needs to go on."""
        self._score()
        # A point that was taken at a stop is taken again, in its place, by a run that goes on.
        reached = (self.points <= self.arrays["done"][:, None]).sum(axis=1)
        arrays = self.arrays | arrays_of(self.states)
        arrays["recorded"] = np.minimum(arrays["recorded"], reached)
        return {lane: {k: v[lane] for k, v in arrays.items()} for lane in range(self.count)}

    def _restore(self, device: Any) -> None:
        leaves = arrays_of(self.states)
        arrays = self.arrays | leaves
        layout = {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}
        for lane, saved in self.batch.saved.items():
            fits = {name: (array.shape, array.dtype) for name, array in saved.items()} == layout
            if not fits:
                warnings.warn(
                    "some unfinished runs start again, because another version of smdjax or of the "
                    "solver laid out their saved states otherwise",
                    stacklevel=1,
                )
            if fits and saved["done"] <= self.batch.stops[lane]:
                for name, array in arrays.items():
                    array[lane] = saved[name]
        self.states = jax.device_put(with_arrays(self.states, list(leaves.values())), device)

    def _over_lanes(self, function: Callable[..., Any], *lanes: Any) -> Any:
        return self._programs(function, self.batch.vectorize, self.problems, self.slot, lanes)


def start(problem: Problem, key: Array, solver: Solver, planned: Clock) -> State:
    """`smdjax.init` for a solver that was prepared while its problem and budget were concrete."""
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    return loop.init_prepared(key, problem, solver, planned)


def _report(problem: Problem, state: State) -> tuple[dict[str, Array], Answer]:
    return scoring.of(problem, loop.result(problem, state))


def _taken(answers: Answer, rows: np.ndarray) -> Answer:
    return jax.tree.map(lambda leaf: leaf.take(rows, axis=0), answers)
