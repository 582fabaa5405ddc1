"""A sweep's results as pandas tables."""

import collections
import functools
import json
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smdjax.sweep.storage.folder import (
    ESTIMATES,
    FAILED,
    MEASURES,
    NOTES,
    SCHEMA,
    SIZES,
    Folder,
    joined,
)
from smdjax.sweep.storage.ledger import Ledger, stored_cell

RESULTS = ("seed", "samples", "status", *MEASURES, "optimal_value")
DETAILS = ("message", "key", "cell", "inputs", "device", "versions")
_RESERVED = {
    *RESULTS,
    *DETAILS,
    *ESTIMATES,
    *NOTES,
    "budget",
    "pairs",
    "dtype",
    "point",
    "order",
    "row",
    "set_aside",
}
# A message gives at most this many reasons for setting runs aside.
_MOST_REASONS = 5
_CURVED = ("samples", *MEASURES, *ESTIMATES)


def load_sweep(
    folder: str | os.PathLike[str], *, curves: bool = False, set_aside: bool = False
) -> pd.DataFrame:
    """A folder's results, with a row a run.

    Runs on an earlier version of an input are set aside, and a damaged file is left out. A warning
    says so.

    Args:
        folder: where a sweep stored its results.
        curves: give a row for each ``point`` of each run's learning curve.
        set_aside: include those runs, with the reason in a column of this name.

    Returns:
        A table whose columns are the settings, then ``seed``, ``samples``, ``status``, ``loss``,
        ``relative_loss``, ``value``, ``gap`` and the others that the manual lists.
        ``table.attrs["settings"]`` maps each setting's column to its block.

    Example:
        >>> import smdjax
        >>> config = {
        ...     "problem": {"source": "forest", "discount": 0.9},
        ...     "solver": {"method": "q-learning"},
        ...     "run": {"samples": 600, "seeds": 2, "curve": 3},
        ... }
        >>> _ = smdjax.run_sweep(config, "out", threads=1, progress=False)
        >>> smdjax.load_sweep("out").samples.tolist()
        [600, 600]
        >>> smdjax.load_sweep("out", curves=True).query("seed == 0").samples.tolist()
        [6, 60, 600]
    """
    results = Results(folder, set_aside=set_aside)
    results.warn()
    if not curves:
        return results.runs
    constant = results.runs.columns.drop([*_CURVED, *set(DETAILS) - {"cell"}])
    table = pd.DataFrame({n: results.along(n) for n in (*constant, "point", *_CURVED)}, copy=False)
    table.attrs = results.runs.attrs
    return table


class Results:
    """A folder as it was at one moment: its `runs`, and their curves a column at a time.

    `left_out` says how many runs were set aside, and why.
    """

    def __init__(self, folder: str | os.PathLike[str], *, set_aside: bool = False) -> None:
        source = Folder(folder)
        if not any((source.path / name).is_dir() for name in ("runs", "configs")):
            raise ValueError(
                f"{folder} holds no sweep; give the folder that was `--out` to the sweep"
            )
        self._parts = list(source.parts())
        finals = [name for name in SCHEMA.names if not name.startswith("curve_")]
        self.runs, self._rows, reasons = _runs(joined(self._parts, finals), source, set_aside)
        self.left_out, self._folder = _described(reasons), os.fspath(folder)
        self._curve = functools.cache(
            lambda name: joined(self._parts, [f"curve_{name}"])[0].take(self._rows)
        )

    def warn(self) -> None:
        """Tell the caller of any runs that were set aside."""
        if self.left_out:
            loading = f"smdjax.load_sweep({self._folder!r}, set_aside=True) loads them"
            warnings.warn(f"{self.left_out}. {loading}", stacklevel=3)

    @functools.cached_property
    def _owner(self) -> np.ndarray:
        """For each point, the position of its run."""
        lengths = pc.list_value_length(self._curve("samples")).fill_null(0).to_numpy()
        return np.repeat(np.arange(len(lengths)), lengths)

    def along(self, name: str) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """A column of `runs`, or ``point``, at every point of every curve."""
        owner = self._owner
        if name == "point":
            lengths = np.bincount(owner)
            return np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
        if name not in _CURVED:
            return self.runs[name].array.take(owner)
        values = pc.list_flatten(curve := self._curve(name)).to_numpy()
        if len(values) == len(owner):
            return values.copy()
        padded = np.full(len(owner), np.nan)  # A run that has no such curve gets NaN.
        padded[curve.is_valid().to_numpy()[owner]] = values
        return padded


def _runs(
    stored: pa.Table, source: Folder, set_aside: bool
) -> tuple[pd.DataFrame, np.ndarray, collections.Counter[str]]:
    """The runs in order, the row of `stored` that each came from, and a count of those left out."""
    runs = stored.drop_columns(["settings", "inputs", "dtype"]).to_pandas()
    first = runs.drop_duplicates("cell")
    cells = stored.select(["cell", "settings", "inputs", "dtype"]).take(first.index.to_numpy())
    cells = _judged(cells.to_pandas(), Ledger(source))
    if (cells.cell != cells.stored_as).any():
        runs["cell"] = runs.cell.map(cells.set_index("stored_as").cell)
    cells, reasons = cells.drop_duplicates("cell"), collections.Counter[str]()
    if not set_aside and (outdated := cells[cells.set_aside != ""]).size:
        hidden = runs[["cell", "seed"]].drop_duplicates().merge(outdated[["cell", "set_aside"]])
        cells, reasons = cells[cells.set_aside == ""], collections.Counter(hidden.set_aside)
    settings, names = _settings(cells)

    # A run may be stored twice: by two commands at once, after it failed, or for a finer curve.
    runs = runs.assign(row=runs.index, sound=runs.status != FAILED)
    runs = runs.sort_values(["sound", "points"], kind="stable")
    runs = runs.drop_duplicates(["cell", "seed"], keep="last")
    sizes = [name for name in SIZES if name not in names and runs[name].notna().any()]
    runs["in_costs"] = runs.in_costs.eq(True)
    runs["evaluation_samples"] = runs.evaluation_samples.fillna(0).astype(np.int64)
    details = "message", "key", "device", "versions"
    runs = runs[["cell", "row", "budget", *sizes, *RESULTS, *details, *ESTIMATES, *NOTES]]
    settings = settings.drop(columns="budget", errors="ignore").reset_index(names="order")
    runs = settings.merge(runs, on="cell").sort_values(["order", "seed"], ignore_index=True)

    leading = [name for name in names if name != "budget"]
    table = runs[[*leading, "budget", *sizes, *RESULTS, *DETAILS, *ESTIMATES, *NOTES]]
    if set_aside:
        table = table.assign(set_aside=table.cell.map(cells.set_index("cell").set_aside))
    # The rungs of a halving search differ only in their budget.
    table.attrs["settings"] = {name: block for name, block in names.items() if name != "planned"}
    return table, runs.row.to_numpy(), reasons


def _judged(cells: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The stored cells with why each is `set_aside`. The others take their latest name."""
    judged = cells.assign(stored_as=cells.cell, set_aside="")
    if not ledger.latest or judged.empty:
        return judged
    names, labels, reasons = [], [], []
    for row in zip(cells.settings, cells["dtype"], cells.inputs, strict=True):
        reasons.append(ledger.objection(cell := stored_cell(*row)))
        cell = cell if reasons[-1] else ledger.as_latest(cell)
        names.append(cell.name)
        labels.append(cell.inputs)
    return judged.assign(cell=names, inputs=labels, set_aside=reasons)


def _described(reasons: collections.Counter[str]) -> str:
    if not reasons:
        return ""
    common = reasons.most_common(_MOST_REASONS)
    why = "; ".join(f"{f'{count:,} ' * (len(reasons) > 1)}because {text}" for text, count in common)
    total = reasons.total()
    return f"{total:,} stored {'run is' if total == 1 else 'runs are'} set aside, {why}"


def _settings(cells: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row a cell and a column a setting, sorted by the settings; and each column's block."""
    parsed = [json.loads(text) for text in cells.settings]
    columns: dict[str, pd.Series | np.ndarray] = {}
    blocks: dict[str, str] = {}
    taken = _RESERVED | {"method", "source", "epsilon", "delta"}
    taken |= {key for cell in parsed for key in cell["run"]}
    for block, head in (("problem", "source"), ("solver", "method"), ("run", None)):
        keys = sorted({key for cell in parsed for key in cell[block]} - {head})
        for key in [head, *keys] if head else keys:
            name = "budget" if (block, key) == ("run", "samples") else key
            if head and key != head and (key in taken or key in columns):
                name = f"{block}_{key}"
            columns[name] = _column([cell[block].get(key) for cell in parsed])
            blocks[name] = block
    columns["dtype"], blocks["dtype"] = cells["dtype"].to_numpy(), "run"
    table = pd.DataFrame(columns).assign(cell=cells.cell.to_numpy(), inputs=cells.inputs.to_numpy())
    return table.sort_values([*columns, "inputs"], ignore_index=True), blocks


def _column(values: list[Any]) -> pd.Series:
    """Numbers stay numbers; a column that mixes them with anything else is text."""
    kinds = {type(value) for value in values}
    if kinds - {type(None)} <= {int, float} or kinds == {bool}:
        return pd.Series(values)
    texts = [", ".join(map(str, value)) if isinstance(value, list) else value for value in values]
    return pd.Series([None if text is None else str(text) for text in texts])
