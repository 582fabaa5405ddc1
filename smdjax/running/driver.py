"""Advancing runs in short timed pieces, so that they can show progress, be stopped and be saved.

`Driver` does that for a batch of runs. A sweep gives it a stack of states, and `drive_one` gives it
the command line's batch of one.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from smdjax._core.progress import COUNT, OF_TOTAL, Meter
from smdjax.identity.fingerprint import Fingerprint
from smdjax.io.checkpoint import changed_setting, load_state, save_state, saved_solver
from smdjax.io.trees import arrays_of, with_arrays
from smdjax.loop.run import init, result, step
from smdjax.loop.solution import Solution, State
from smdjax.loop.solver import Guarantee
from smdjax.problems import Problem
from smdjax.running.jobs import Job
from smdjax.running.solvers import solver_fingerprint

# A compiled piece cannot be interrupted, so its length is tuned to last about this long.
_PIECE_SECONDS = 0.25
# One short piece says little of the speed, so the next is at most this many times as long.
_PIECE_GROWTH = 8
# A piece's iterations must fit in an int32.
_LONGEST_PIECE = 2**30
# The command line's saves are at least this many seconds apart.
_SAVE_SECONDS = 5.0
# They are further apart if they would otherwise take over this share of the time.
_SAVE_SHARE = 0.1


class Driver:
    """Takes a batch of runs through the points of their curves.

    Args:
        states: the state of one run, or a stack of states that may end in padding.
        step: ``step(states, iterations)`` advances each run by its entry of `iterations`, [runs].
        targets: [runs, points]; the iterations after which each run reaches each point.
        least_samples: a piece draws at least this many, so that its overhead stays small.

    Attributes:
        states: as they were after the last whole piece, even if the next one raised an error.
        done: [runs]; the iterations made, or skipped by a solver that had finished.
        recorded: [runs]; the points that have been reached and recorded.
    """

    def __init__(
        self,
        states: State,
        step: Callable[[State, np.ndarray], State],
        targets: np.ndarray,
        least_samples: int = 0,
    ) -> None:
        self.states, self._step, self._targets = states, step, targets
        self.done, self.recorded = self._iterations(), np.zeros(len(targets), np.int64)
        self._shortest = max(1, least_samples // max(1, states.clock.cost * len(targets)))
        self._piece = self._shortest

    def run(
        self,
        seconds: float,
        watch: Callable[[float], bool],
        record: Callable[[int, np.ndarray], None] = lambda point, runs: None,
    ) -> bool:
        """Advance for about `seconds`, and return whether every run has reached its last point.

        After each piece, `watch` is given the share that is done, and returns whether to go on.
        ``record(point, runs)`` is called when the runs at those positions have reached a point.
        """
        deadline, points = time.monotonic() + seconds, self._targets.shape[1]
        while (point := int(self.recorded.min())) < points:
            target = self._targets[:, point]
            if advances := bool((self.done < target).any()):
                self._advance_towards(target)
            if (self.done >= target).all():
                runs = np.flatnonzero(self.recorded == point)
                record(point, runs)
                self.recorded[runs] += 1
            going_on = watch(self.done.sum() / self._targets[:, -1].sum())
            is_late = advances and time.monotonic() > deadline
            if self.recorded.min() < points and (is_late or not going_on):
                return False
        return True

    def _advance_towards(self, target: np.ndarray) -> None:
        """Make one piece, and set the length of the next from the time that it took."""
        ahead, began = np.clip(target - self.done, 0, self._piece), time.monotonic()
        self.states = jax.block_until_ready(self._step(self.states, ahead))
        seconds = max(time.monotonic() - began, 1e-6)
        self.done += ahead
        # A solver that has finished early stands still, so it has nothing left to do.
        np.maximum(self.done, target, out=self.done, where=self._iterations() < self.done)
        if ahead.max() == self._piece:
            piece = int(self._piece * min(_PIECE_GROWTH, _PIECE_SECONDS / seconds))
            self._piece = min(max(piece, self._shortest), _LONGEST_PIECE)

    def _iterations(self) -> np.ndarray:
        """[runs]: the iterations that the states' clocks show."""
        clock = self.states.clock
        counts = np.asarray(clock.block, np.int64) * clock.length + np.asarray(clock.position)
        return np.atleast_1d(counts)[: len(self._targets)]


def drive_one(
    key: jax.Array, problem: Problem, job: Job, label: str, checkpoint: str | None
) -> tuple[Solution, float]:
    """What ``smdjax.solve(key, problem, job.solver, job.samples)`` returns, and the seconds.

    The state is not stacked, so the run uses the programs of `smdjax.solve`, and its store of
    samples can grow.
    """
    began = time.perf_counter()
    # A user's solver is saved as its fingerprint, which is taken before the solver has run.
    own = solver_fingerprint(job.solver) if job.origin and checkpoint else None
    saved = init(key, problem, job.solver, job.samples)
    if checkpoint and Path(checkpoint).exists() and not _supersedes(checkpoint, problem, job):
        saved = _resumed(checkpoint, problem, job, own, saved)
    elif checkpoint:
        _save(checkpoint, problem, own, saved)  # A state that cannot be saved fails now.
    cost = saved.clock.cost
    target = job.samples // cost if cost else 1
    driver = Driver(saved, lambda state, n: step(problem, state, int(n[0])), np.array([[target]]))
    meter = Meter(label, COUNT if job.stops_early else OF_TOTAL, target * cost, shown=cost > 0)

    def watch(share: float) -> bool:
        meter.show(int(driver.states.samples))
        return True

    seconds = _SAVE_SECONDS
    try:
        while not driver.run(seconds, watch):
            if checkpoint:
                before = time.perf_counter()
                _save(checkpoint, problem, own, driver.states)
                saved = driver.states
                seconds = max(_SAVE_SECONDS, (time.perf_counter() - before) / _SAVE_SHARE)
    finally:  # After Ctrl-C, or a simulator's error, too.
        meter.close(int(driver.states.samples))
        if checkpoint and driver.states is not saved:
            _save(checkpoint, problem, own, driver.states)
    return jax.block_until_ready(result(problem, driver.states)), time.perf_counter() - began


def _save(path: str, problem: Problem, own: Fingerprint | None, state: State) -> None:
    """A user's solver may hold functions and any pytree, so only its arrays are saved."""
    if own:
        leaves = list(arrays_of((state.solver, state.inner)).values())
        state = state.replace(solver=json.dumps(own.encoded()), inner=leaves)
    save_state(path, problem, state)


def _is_saved(saved: object, job: Job, own: Fingerprint | None) -> bool:
    """Whether what `_save` kept in place of a user's solver stands for this one."""
    if own is None or not isinstance(saved, str):
        return False
    if saved.startswith("{"):
        return not own.difference(Fingerprint.decoded(json.loads(saved)))
    # Format 2 has the digest of the solver's file, its options, and then the state's structure.
    return saved.startswith(f"{job.origin} PyTreeDef")


def _own_state(path: str, job: Job, own: Fingerprint | None, saved: State, fresh: State) -> State:
    """A user's solver and its state, from the arrays that `_save` kept."""
    leaves = jax.tree.leaves((fresh.solver, fresh.inner))
    if not _is_saved(saved.solver, job, own) or len(saved.inner) != len(leaves):
        raise ValueError(
            f"{path} holds a run of another method, of other options, or of the solver's code "
            "before an edit; repeat that run, or use another file to start again"
        )
    solver, inner = with_arrays((fresh.solver, fresh.inner), saved.inner)
    return saved.replace(solver=solver, inner=inner)


def _supersedes(path: str, problem: Problem, job: Job) -> bool:
    """Whether a sampling run replaces a saved exact one, which holds no samples to lose."""
    if job.is_exact or getattr(saved_solver(path), "guarantee", None) is not Guarantee.EXACT:
        return False
    if problem.has_table:  # A model's exact run was saved for its table, which is not built now.
        load_state(path, problem)  # This refuses the file of another problem.
    print(f"{path} holds an exact run, with no samples, so this run replaces it", file=sys.stderr)
    return True


def _resumed(path: str, problem: Problem, job: Job, own: Fingerprint | None, fresh: State) -> State:
    saved = load_state(path, problem)
    if job.origin or isinstance(saved.solver, str):
        saved = _own_state(path, job, own, saved, fresh)
    is_changed = changed_setting(job.solver, fresh.solver, saved.solver) is not None
    if is_changed or not np.array_equal(saved.seed, fresh.seed):
        raise ValueError(
            f"{path} holds a run of {saved.solver.name} with another method, option or seed; "
            "repeat that run's arguments, or use another file to start again"
        )
    print(f"resuming from {path}, at {int(saved.samples):,} samples", file=sys.stderr)
    return saved
