"""Turning finished runs into rows, and storing them a part at a time."""

import collections
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from smdjax.running.estimates import WORSE
from smdjax.running.verdicts import status_of
from smdjax.sweep.config.cell import Run
from smdjax.sweep.execution.batch import Outcome
from smdjax.sweep.execution.plan import Setup
from smdjax.sweep.storage.checkpoints import Checkpoints, run_name
from smdjax.sweep.storage.folder import ESTIMATES, FAILED, MEASURES, NOTES, SCHEMA, SIZES, Folder

# Rows gather for this long, so that a sweep of small runs does not write a file for each.
_GATHER_SECONDS = 2.0


def rows(runs: Sequence[Run], setups: Sequence[Setup], outcome: Outcome) -> pa.Table:
    """A row a run. Without the outcome's columns, a run failed or could not start."""
    cells = [cell for cell, _ in runs]
    columns: dict[str, Any] = {
        "cell": [cell.name for cell in cells],
        **{name: [getattr(c, name) for c in cells] for name in ("settings", "inputs", "dtype")},
        "seed": [seed for _, seed in runs],
        "key": [cell.key(seed) for cell, seed in runs],
        "points": [cell.curve for cell in cells],
        "budget": [setup.budget for setup in setups],
        **{name: [setup.sizes.get(name) for setup in setups] for name in SIZES},
        "device": [outcome.device] * len(runs),
        "versions": [outcome.versions] * len(runs),
    }
    found = outcome.columns
    if found is None:
        columns["status"] = [setup.status or FAILED for setup in setups]
        columns["message"] = [outcome.error or setup.message for setup in setups]
        columns["samples"] = [0] * len(runs)
    else:
        ends = list(map(status_of, found["status"].tolist(), (s.shortfall for s in setups)))
        columns["status"] = [status.label for status, _ in ends]
        columns["message"] = [message for _, message in ends]
        for lane in np.flatnonzero(found.get("worse", ())):
            columns["message"][lane] = "; ".join(filter(None, (columns["message"][lane], WORSE)))
        columns |= {name: found[name] for name in ("optimal_value", *NOTES) if name in found}
        # A run that stopped early, or had few iterations, repeats a point.
        kept = np.diff(found["samples"], append=-1) != 0
        offsets = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        for name in ("samples", *MEASURES, *(ESTIMATES if "worse" in found else ())):
            columns[name] = found[name][:, -1]
            columns[f"curve_{name}"] = pa.ListArray.from_arrays(offsets, found[name][kept])
    arrays = [columns.get(field.name, pa.nulls(len(runs), field.type)) for field in SCHEMA]
    return pa.table(arrays, schema=SCHEMA)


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
        endings = zip(table["status"].to_pylist(), table["message"].to_pylist(), strict=True)
        self._troubles.update(ending for ending in endings if ending[1])

    def write(self, *, now: bool = False) -> None:
        """Folder what has gathered, if it is time to."""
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
