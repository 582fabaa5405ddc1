"""Keeping the workers busy, and storing what they bring back."""

import concurrent.futures
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from smdjax.sweep.config.cell import Run
from smdjax.sweep.execution.batch import Batch, Outcome
from smdjax.sweep.execution.plan import Machine, Plan
from smdjax.sweep.execution.progress import Progress
from smdjax.sweep.execution.rows import Writer, rows
from smdjax.sweep.execution.workers import Workers
from smdjax.sweep.storage.checkpoints import Checkpoints

# How long to wait for a slice before the progress is drawn again.
_POLL_SECONDS = 0.25
# Errors can differ for every run, as by the state that they name. The rows have them all.
MAX_MESSAGES = 10


@dataclasses.dataclass
class Dispatcher:
    """Hands out slices of about `seconds` until every batch has become rows."""

    plan: Plan
    workers: Workers
    machine: Machine
    seconds: float
    progress: Progress
    checkpoints: Checkpoints
    writer: Writer
    pending: dict[Any, tuple[list[Run], Batch]] = dataclasses.field(default_factory=dict)
    errors: set[str] = dataclasses.field(default_factory=set)

    def run(self, meanwhile: Callable[[], object]) -> None:
        """Do the plan, and close the workers. `meanwhile` is called once they have work."""
        try:
            batches = self.plan.batches(self.machine)
            self._fill(batches)
            meanwhile()
            self._dispatch(batches)
        finally:
            # After Ctrl-C too: the threads stop where they are, and their states are saved.
            self.workers.close()
            self.progress.close()
            self.writer.write(now=True)
            for future in list(self.pending):
                if future.done() and not future.cancelled() and not future.exception():
                    self._take(future)
            self.writer.write(now=True)

    def _fill(self, batches: Iterator[tuple[list[Run], Batch]]) -> None:
        """One batch waits its turn, so that no worker idles while the next is built."""
        while len(self.pending) <= self.workers.size and (fresh := next(batches, None)):
            runs, batch = fresh
            self._submit(runs, dataclasses.replace(batch, saved=self.checkpoints.load(runs)))

    def _dispatch(self, batches: Iterator[tuple[list[Run], Batch]]) -> None:
        while self.pending:
            ended, _ = concurrent.futures.wait(self.pending, _POLL_SECONDS, "FIRST_COMPLETED")
            for future in ended:
                for runs, batch in self._take(future):
                    self._submit(runs, batch)
            self.writer.write()
            self.progress.show()
            self._fill(batches)

    def _submit(self, runs: list[Run], batch: Batch) -> None:
        watch = self.progress.watcher(runs)
        self.pending[self.workers.submit(batch, self.seconds, watch)] = runs, batch

    def _warn(self, runs: list[Run], outcome: Outcome) -> None:
        for text in outcome.warnings:
            warnings.warn(text, stacklevel=1)
        if outcome.error and outcome.error not in self.errors and len(self.errors) < MAX_MESSAGES:
            self.errors.add(outcome.error)
            method = runs[0][0].solver["method"]
            warnings.warn(f"a run of {method} failed: {outcome.error}", stacklevel=1)

    def _take(self, future: Any) -> list[tuple[list[Run], Batch]]:
        """Store what a slice brought, and return what is left of its batch."""
        runs, batch = self.pending.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            outcome = Outcome(error=self.workers.failure(error))
        self._warn(runs, outcome)
        if outcome.saved is not None:
            self.checkpoints.save(runs, outcome.saved)
        if outcome.saved is not None and outcome.columns is None:
            done = sum(int(saved["done"]) for saved in outcome.saved.values())
            self.progress.watcher(runs)(done / batch.stops.sum())
            return [(runs, dataclasses.replace(batch, saved=outcome.saved))]
        if outcome.some_may_pass and len(runs) > 1:
            # Halving finds the runs at fault, so that they do not take the others with them.
            halves = range(len(runs) // 2), range(len(runs) // 2, len(runs))
            return [([runs[lane] for lane in half], batch.part(half)) for half in halves]
        self.writer.add(runs, rows(runs, self.plan.setups, outcome, batch.keys))
        self.progress.finished(runs)
        return []
