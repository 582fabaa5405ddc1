"""Keeping the workers busy, and storing what they bring back as rows."""

import collections
import concurrent.futures
import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smdjax._core.progress import SHARE, Meter
from smdjax.loop.solver import Answer
from smdjax.running.verdicts import WORSE, status_of
from smdjax.sweep.config.cell import Cell, Run, distinct
from smdjax.sweep.execution.batch import Batch, Outcome
from smdjax.sweep.execution.plan import Machine, Plan, Setup, Work
from smdjax.sweep.execution.workers import Workers
from smdjax.sweep.storage.checkpoints import Checkpoints, run_name
from smdjax.sweep.storage.folder import FAILED, SCHEMA, SIZES, Folder

# How long to wait for a slice before the progress is drawn again.
_POLL_SECONDS = 0.25
# Rows gather for this long, so that a sweep of small runs does not write a file for each.
_GATHER_SECONDS = 2.0
# Errors can differ for every run, as by the state that they name. The rows have them all.
MAX_MESSAGES = 10


class Dispatcher:
    """Hands out slices of about `seconds` until every batch of the plan has become rows."""

    def __init__(
        self,
        plan: Plan,
        workers: Workers,
        seconds: float,
        checkpoints: Checkpoints,
        writer: "Writer",
        *,
        progress: bool,
    ) -> None:
        self._plan, self._workers, self._seconds = plan, workers, seconds
        self._checkpoints, self._writer = checkpoints, writer
        self._pending: dict[Future[Outcome], Work] = {}
        self._errors: set[str] = set()
        # The meter's label counts runs, but its bar counts samples, since budgets differ.
        self._finished_runs = plan.total - plan.missing + len(plan.refused)
        self._finished_samples = 0
        self._under_way: dict[Run, float] = {}  # each batch's samples so far, by its first run
        self._meter = Meter(self._label(), SHARE, float(plan.samples()), shown=progress)

    def run(self, machine: Machine, meanwhile: Callable[[], object]) -> None:
        """Do the plan, and close the workers. `meanwhile` is called once they have work."""
        try:
            batches = self._plan.batches(machine)
            self._fill(batches)
            meanwhile()
            self._dispatch(batches)
        finally:
            # After Ctrl-C too: the threads stop where they are, and their states are saved.
            self._workers.close()
            self._meter.close(self._drawn())
            self._writer.write(now=True)
            for future in list(self._pending):
                if future.done() and not future.cancelled() and not future.exception():
                    self._take(future)
            self._writer.write(now=True)

    def _fill(self, batches: Iterator[Work]) -> None:
        """Submit one batch more than there are workers, so none idles while the next is built."""
        while len(self._pending) <= self._workers.size and (fresh := next(batches, None)):
            runs, batch = fresh
            self._submit(runs, dataclasses.replace(batch, saved=self._checkpoints.load(runs)))

    def _dispatch(self, batches: Iterator[Work]) -> None:
        while self._pending:
            ended, _ = concurrent.futures.wait(self._pending, _POLL_SECONDS, "FIRST_COMPLETED")
            for future in ended:
                for runs, batch in self._take(future):
                    self._submit(runs, batch)
            self._writer.write()
            self._meter.show(self._drawn())
            self._fill(batches)

    def _submit(self, runs: list[Run], batch: Batch) -> None:
        self._pending[self._workers.submit(batch, self._seconds, self._watcher(runs))] = runs, batch

    def _take(self, future: Future[Outcome]) -> list[Work]:
        """Store what a slice brought, and return what is left of its batch."""
        runs, batch = self._pending.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            outcome = Outcome(error=self._workers.failure(error))
        self._warn(runs, outcome)
        if outcome.saved is not None:
            self._checkpoints.save(runs, outcome.saved)
        if outcome.saved is not None and outcome.columns is None:
            done = sum(int(saved["done"]) for saved in outcome.saved.values())
            self._watcher(runs)(done / batch.stops.sum())
            return [(runs, dataclasses.replace(batch, saved=outcome.saved))]
        if outcome.some_may_pass and len(runs) > 1:
            # Bisection finds the runs at fault, so that they do not take the others with them.
            halves = range(len(runs) // 2), range(len(runs) // 2, len(runs))
            return [([runs[lane] for lane in half], batch.part(half)) for half in halves]
        self._writer.add(runs, rows(runs, self._plan.setups, outcome, batch.keys))
        self._under_way.pop(runs[0], None)
        self._finished_runs += len(runs)
        self._finished_samples += self._plan.samples(runs)
        self._meter.label = self._label()
        return []

    def _warn(self, runs: list[Run], outcome: Outcome) -> None:
        for text in outcome.warnings:
            warnings.warn(text, stacklevel=1)
        if outcome.error and outcome.error not in self._errors and len(self._errors) < MAX_MESSAGES:
            self._errors.add(outcome.error)
            method = runs[0][0].solver["method"]
            warnings.warn(f"a run of {method} failed: {outcome.error}", stacklevel=1)

    def _watcher(self, runs: list[Run]) -> Callable[[float], None]:
        """A function that any thread may call with the share of these runs that is done."""
        samples = self._plan.samples(runs)
        return lambda share: self._under_way.update({runs[0]: share * samples})

    def _drawn(self) -> float:
        return self._finished_samples + sum(list(self._under_way.values()))

    def _label(self) -> str:
        return f"{self._finished_runs:,}/{self._plan.total:,} runs"


def rows(
    runs: Sequence[Run],
    setups: Mapping[Cell, Setup],
    outcome: Outcome,
    keys: np.ndarray | None = None,
) -> pa.Table:
    """A row a run. Without the outcome's columns, a run failed or could not start."""
    cells, owner = distinct(cell for cell, _ in runs)
    own, found = [setups[cell] for cell in cells], outcome.columns
    by_cell: dict[str, list[object]] = {
        "cell": [cell.name for cell in cells],
        **{name: [getattr(c, name) for c in cells] for name in ("settings", "inputs", "dtype")},
        "points": [cell.curve for cell in cells],
        "budget": [setup.budget for setup in own],
        **{name: [setup.sizes.get(name) for setup in own] for name in SIZES},
        "device": [outcome.device] * len(cells),
        "versions": [outcome.versions] * len(cells),
    }
    if found is None:
        by_cell["status"] = [setup.status or FAILED for setup in own]
        by_cell["message"] = [outcome.error or setup.message for setup in own]
        by_cell["samples"] = [0] * len(cells)
    columns = {n: pa.array(x, SCHEMA.field(n).type).take(owner) for n, x in by_cell.items()}
    columns["seed"] = [seed for _, seed in runs]
    columns["key"] = [cell.key(seed) for cell, seed in runs] if keys is None else keys
    if found is not None:
        # A run that stopped early, or had few iterations, repeats a point.
        kept = np.diff(found["samples"], append=-1) != 0
        offsets = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        for name, values in found.items():
            if name not in SCHEMA.names:
                continue
            columns[name] = values if values.ndim == 1 else values[:, -1]
            # A curve of NaN is left null, which is quicker to store and reads the same.
            if values.ndim == 2 and not np.isnan(values).all():
                columns[f"curve_{name}"] = pa.ListArray.from_arrays(offsets, values[kept])
        columns |= _endings(found, owner, own)
    arrays = [columns.get(field.name, pa.nulls(len(runs), field.type)) for field in SCHEMA]
    return pa.table(arrays, schema=SCHEMA)


def _endings(
    found: dict[str, np.ndarray], owner: np.ndarray, setups: list[Setup]
) -> dict[str, pa.Array]:
    """Each run's status and message. `owner` gives its place among the `setups`."""
    worse = np.broadcast_to(found.get("worse", False), owner.shape)
    codes = found["status"], found["cause"], found["cause_state"], owner, worse
    kinds, which = distinct(zip(*(x.tolist() for x in codes), strict=True))
    labels, messages = [], []
    for code, cause, state, place, is_worse in kinds:
        ending = Answer(status=code, cause=cause, cause_state=state)
        status, message = status_of(None, ending, setups[place].shortfall)
        labels.append(status.label)
        messages.append("; ".join(filter(None, (message, WORSE if is_worse else ""))))
    return {"status": pa.array(labels).take(which), "message": pa.array(messages).take(which)}


class Writer:
    """Gathers rows, stores them, and only then deletes their checkpoints."""

    def __init__(
        self,
        folder: Folder,
        checkpoints: Checkpoints,
        resolved: dict[str, Any],
        troubles: collections.Counter[tuple[str, str]],
    ) -> None:
        self._troubles = troubles
        self._folder, self._checkpoints, self._resolved = folder, checkpoints, resolved
        self._waiting: list[tuple[Sequence[Run], pa.Table]] = []
        self._written = -np.inf

    def add(self, runs: Sequence[Run], table: pa.Table) -> None:
        """Take some rows."""
        self._waiting.append((runs, table))
        said = table.select(["status", "message"]).filter(pc.not_equal(table["message"], ""))
        self._troubles.update(zip(*said.to_pydict().values(), strict=True))

    def write(self, *, now: bool = False) -> None:
        """Store what has gathered, if it is time to."""
        if self._waiting and (now or time.monotonic() > self._written + _GATHER_SECONDS):
            self._folder.write([table for _, table in self._waiting], self._resolved)
            stored, self._waiting, self._written = self._waiting, [], time.monotonic()
            self._checkpoints.discard(
                run_name(run)
                for runs, table in stored
                if table["status"][0].as_py() != FAILED
                for run in runs
                if run[0].whole is run[0]
            )
