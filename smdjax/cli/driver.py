"""Running a solver in short pieces, so that it shows progress and can be stopped and resumed."""

import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from smdjax._pytree import Record
from smdjax.cli.planning import Plan
from smdjax.io.checkpoint import load_state, save_state
from smdjax.loop.run import init, result, step
from smdjax.loop.solution import Solution, State
from smdjax.problems import Problem

_PIECE_SECONDS = 0.25
_LOG_SECONDS = 5.0  # between lines, where standard error is not a terminal
_SAVE_SECONDS = 5.0


def drive(
    key: jax.Array, problem: Problem, plan: Plan, checkpoint: str | None
) -> tuple[Solution, float]:
    """What ``smdjax.solve(key, problem, plan.solver, plan.samples)`` returns, and the seconds."""
    began = time.perf_counter()
    state = init(key, problem, plan.solver, plan.samples)
    if checkpoint and Path(checkpoint).exists():
        state = _resumed(checkpoint, problem, plan, state)
    elif checkpoint:
        save_state(checkpoint, problem, state)  # A state that cannot be saved fails now.
    cost = state.clock.cost
    target = plan.samples // cost if cost else 1
    progress = _Progress(plan, target * cost)
    piece, saved, due = 1, state, time.perf_counter() + _SAVE_SECONDS
    try:
        while (done := _iterations(state)) < target:
            before, wanted = time.perf_counter(), min(piece, target - done)
            state = jax.block_until_ready(step(problem, state, wanted))
            now = time.perf_counter()
            if _iterations(state) < done + wanted:
                break  # The solver has finished early.
            piece = max(1, int(piece * min(8, _PIECE_SECONDS / max(now - before, 1e-6))))
            progress.show(int(state.samples))
            if checkpoint and now > due:
                save_state(checkpoint, problem, saved := state)
                due = time.perf_counter() + max(_SAVE_SECONDS, 10 * (time.perf_counter() - now))
    finally:
        progress.close(int(state.samples))
        if checkpoint and state is not saved:
            save_state(checkpoint, problem, state)
    return jax.block_until_ready(result(problem, state)), time.perf_counter() - began


def _iterations(state: State) -> int:
    return int(state.clock.block) * state.clock.length + int(state.clock.position)


def _resumed(path: str, problem: Problem, plan: Plan, fresh: State) -> State:
    saved = load_state(path, problem)
    if not (
        np.array_equal(saved.seed, fresh.seed) and _same(plan.solver, fresh.solver, saved.solver)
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


class _Progress:
    """A bar on a terminal; elsewhere, a plain line every few seconds and at the end."""

    def __init__(self, plan: Plan, total: int) -> None:
        # A run that stops by itself has a cap, and no time left that could be told.
        self._format = (
            "{desc}: {n_fmt} samples, {elapsed} gone"
            if plan.stops_early
            else "{desc}: {percentage:3.0f}% |{bar:20}| {n_fmt}/{total_fmt} samples, "
            "{elapsed} gone, {remaining} left"
        )
        self._method, self._total, self._live = plan.method, total, sys.stderr.isatty()
        self._began = time.perf_counter()
        self._due, self._width = 0.0, 0
        self._warm: tuple[int, float] | None = None
        if self._live and total:
            self._print(f"{plan.method}: compiling", "")

    def show(self, done: int) -> None:
        now = time.perf_counter()
        if self._warm is None:  # The first piece compiles, so it says nothing of the speed.
            self._warm, self._due = (done, now), now + min(_LOG_SECONDS, 1)
        elif self._live or now > self._due:
            self._draw(done, "" if self._live else "\n")
            self._due = now + max(_LOG_SECONDS, (now - self._began) / 10)

    def close(self, done: int) -> None:
        if self._total:
            self._draw(done, "\n")

    def _draw(self, done: int, end: str) -> None:
        now = time.perf_counter()
        first, since = self._warm or (done, now)
        line = tqdm.format_meter(
            done,
            max(self._total, done),
            now - self._began,
            prefix=self._method,
            ascii=" =",
            unit_scale=True,
            rate=(done - first) / max(now - since, 1e-9) or None,
            bar_format=self._format,
        )
        self._print(line, end)

    def _print(self, line: str, end: str) -> None:
        print("\r" * self._live + line.ljust(self._width), end=end, file=sys.stderr, flush=True)
        self._width = len(line) * self._live
