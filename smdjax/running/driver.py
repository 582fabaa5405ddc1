"""Running a solver in short pieces, so that it shows progress and can be stopped and resumed."""

import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smdjax._pytree import Record
from smdjax.io.checkpoint import load_state, save_state
from smdjax.loop.run import init, result, step
from smdjax.loop.solution import Solution, State
from smdjax.problems import Problem
from smdjax.running.jobs import Job
from smdjax.running.progress import COUNT, OF_TOTAL, Meter

# A compiled piece cannot be interrupted, so it grows, by at most this factor, to last this long.
_PIECE_SECONDS, _PIECE_GROWTH = 0.25, 8
# Saves are this far apart, or further if they would take over this share of the time.
_SAVE_SECONDS, _SAVE_SHARE = 5.0, 0.1


def drive(
    key: jax.Array, problem: Problem, job: Job, label: str, checkpoint: str | None
) -> tuple[Solution, float]:
    """What ``smdjax.solve(key, problem, job.solver, job.samples)`` returns, and the seconds."""
    began = time.perf_counter()
    state = init(key, problem, job.solver, job.samples)
    if checkpoint and Path(checkpoint).exists():
        state = _resumed(checkpoint, problem, job, state)
    elif checkpoint:
        save_state(checkpoint, problem, state)  # A state that cannot be saved fails now.
    cost = state.clock.cost
    target = job.samples // cost if cost else 1
    progress = Meter(label, target * cost, COUNT if job.stops_early else OF_TOTAL, shown=cost > 0)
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
                save_state(checkpoint, problem, saved := state)
                due = time.perf_counter() + max(
                    _SAVE_SECONDS, (time.perf_counter() - now) / _SAVE_SHARE
                )
    finally:
        progress.close(int(state.samples))
        if checkpoint and state is not saved:
            save_state(checkpoint, problem, state)
    return jax.block_until_ready(result(problem, state)), time.perf_counter() - began


def _iterations(state: State) -> int:
    return int(state.clock.block) * state.clock.length + int(state.clock.position)


def _resumed(path: str, problem: Problem, job: Job, fresh: State) -> State:
    saved = load_state(path, problem)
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
