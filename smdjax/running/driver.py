"""Running a solver in short pieces, so that it shows progress and can be stopped and resumed."""

import dataclasses
import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smdjax._core.progress import COUNT, OF_TOTAL, Meter
from smdjax._core.record import Record
from smdjax.identity.fingerprint import Fingerprint
from smdjax.io.checkpoint import load_state, save_state, saved_solver
from smdjax.io.trees import arrays_of, with_arrays
from smdjax.loop.run import init, result, step
from smdjax.loop.solution import Solution, State
from smdjax.loop.solver import Guarantee
from smdjax.problems import Problem
from smdjax.running.jobs import Job
from smdjax.running.solvers import solver_fingerprint

# A compiled piece cannot be interrupted, so it grows, by at most this factor, to last this long.
_PIECE_SECONDS, _PIECE_GROWTH = 0.25, 8
# Saves are this far apart, or further if they would take over this share of the time.
_SAVE_SECONDS, _SAVE_SHARE = 5.0, 0.1


def drive(
    key: jax.Array, problem: Problem, job: Job, label: str, checkpoint: str | None
) -> tuple[Solution, float]:
    """What ``smdjax.solve(key, problem, job.solver, job.samples)`` returns, and the seconds."""
    began = time.perf_counter()
    # A user's solver is saved as its fingerprint, which is taken before the solver has run.
    own = solver_fingerprint(job.solver) if job.origin and checkpoint else None
    state = init(key, problem, job.solver, job.samples)
    if checkpoint and Path(checkpoint).exists() and not _supersedes(checkpoint, problem, job):
        state = _resumed(checkpoint, problem, job, own, state)
    elif checkpoint:
        _save(checkpoint, problem, own, state)  # A state that cannot be saved fails now.
    cost = state.clock.cost
    target = job.samples // cost if cost else 1
    progress = Meter(label, COUNT if job.stops_early else OF_TOTAL, target * cost, shown=cost > 0)
    piece, saved, due = 1, state, time.perf_counter() + _SAVE_SECONDS
    try:
        while (done := _iterations(state)) < target:
            before, wanted = time.perf_counter(), min(piece, target - done)
            state = jax.block_until_ready(step(problem, state, wanted))
            now = time.perf_counter()
            if _iterations(state) < done + wanted:
                break  # The solver has finished early.
            piece = max(
                1, int(piece * min(_PIECE_GROWTH, _PIECE_SECONDS / max(now - before, 1e-6)))
            )
            progress.show(int(state.samples))
            if checkpoint and now > due:
                _save(checkpoint, problem, own, saved := state)
                due = time.perf_counter() + max(
                    _SAVE_SECONDS, (time.perf_counter() - now) / _SAVE_SHARE
                )
    finally:
        progress.close(int(state.samples))
        if checkpoint and state is not saved:
            _save(checkpoint, problem, own, state)
    return jax.block_until_ready(result(problem, state)), time.perf_counter() - began


def _iterations(state: State) -> int:
    return int(state.clock.block) * state.clock.length + int(state.clock.position)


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
    if not (
        np.array_equal(saved.seed, fresh.seed) and _same(job.solver, fresh.solver, saved.solver)
    ):
        raise ValueError(
            f"{path} holds a run of {saved.solver.name} with another method, option or seed; "
            "repeat that run's arguments, or use another file to start again"
        )
    print(f"resuming from {path}, at {int(saved.samples):,} samples", file=sys.stderr)
    return saved


def _same(asked: Any, prepared: Any, saved: Any) -> bool:
    """Whether a saved solver has the settings asked for. Those set from the budget may differ."""
    if not isinstance(asked, Record) or type(asked) is not type(prepared):
        return np.array_equal(prepared, saved) or not np.array_equal(asked, prepared)
    names = [field.name for field in dataclasses.fields(asked)]  # type: ignore[arg-type]
    return type(saved) is type(asked) and all(
        _same(*(getattr(solver, name) for solver in (asked, prepared, saved))) for name in names
    )
