"""Turning finished runs into rows, and storing them a part at a time."""

import collections
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smdjax.loop.solver import Answer
from smdjax.running.estimates import WORSE
from smdjax.running.verdicts import status_of
from smdjax.sweep.config.cell import Cell, Run, distinct
from smdjax.sweep.execution.batch import Outcome
from smdjax.sweep.execution.plan import Setup
from smdjax.sweep.storage.checkpoints import Checkpoints, run_name
from smdjax.sweep.storage.folder import ESTIMATES, FAILED, MEASURES, NOTES, SCHEMA, SIZES, Folder

# Rows gather for this long, so that a sweep of small runs does not write a file for each.
_GATHER_SECONDS = 2.0


def rows(
    runs: Sequence[Run],
    setups: Mapping[Cell, Setup],
    outcome: Outcome,
    keys: np.ndarray | None = None,
) -> pa.Table:
    """A row a run. Without the outcome's columns, a run failed or could not start."""
    cells, owner = distinct(cell for cell, _ in runs)
    own, found = [setups[cell] for cell in cells], outcome.columns
    by_cell: dict[str, list[Any]] = {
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
        columns |= _endings(found, owner, own)
        columns |= {name: found[name] for name in ("optimal_value", *NOTES) if name in found}
        # A run that stopped early, or had few iterations, repeats a point.
        kept = np.diff(found["samples"], append=-1) != 0
        offsets = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        for name in ("samples", *MEASURES, *(ESTIMATES if "worse" in found else ())):
            columns[name] = found[name][:, -1]
            if not np.isnan(found[name]).all():  # A null is quicker to store, and reads as NaN.
                columns[f"curve_{name}"] = pa.ListArray.from_arrays(offsets, found[name][kept])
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
