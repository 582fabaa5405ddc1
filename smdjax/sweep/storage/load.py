"""A sweep's results as pandas tables."""

import functools
import json
import os
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smdjax.sweep.config.cell import digest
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
}
_CURVED = ("samples", *MEASURES, *ESTIMATES)


def load_sweep(folder: str | os.PathLike[str], *, curves: bool = False) -> pd.DataFrame:
    """A folder's results, with a row a run.

    Runs on an earlier version of an input are left out, and so is a damaged file, with a warning.

    Args:
        folder: where a sweep stored its results.
        curves: give a row for each ``point`` of each run's learning curve.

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
    results = Results(folder)
    if not curves:
        return results.runs
    constant = results.runs.columns.drop([*_CURVED, *set(DETAILS) - {"cell"}])
    table = pd.DataFrame({n: results.along(n) for n in (*constant, "point", *_CURVED)}, copy=False)
    table.attrs = results.runs.attrs
    return table


class Results:
    """A folder as it was at one moment: its `runs`, and their curves a column at a time."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        source = Folder(folder)
        if not any((source.path / name).is_dir() for name in ("runs", "configs")):
            raise ValueError(
                f"{folder} holds no sweep; give the folder that was `--out` to the sweep"
            )
        self._parts = list(source.parts())
        finals = [name for name in SCHEMA.names if not name.startswith("curve_")]
        self.runs, self._rows = _runs(joined(self._parts, finals), source)
        self._curve = functools.cache(
            lambda name: joined(self._parts, [f"curve_{name}"])[0].take(self._rows)
        )

    @functools.cached_property
    def _owner(self) -> np.ndarray:
        """For each point, the position of its run."""
        lengths = pc.list_value_length(self._curve("samples")).fill_null(0).to_numpy()
        return np.repeat(np.arange(len(lengths)), lengths)

    def along(self, name: str) -> Any:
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


def _runs(stored: pa.Table, source: Folder) -> tuple[pd.DataFrame, np.ndarray]:
    """The current runs in order, and the row of `stored` that each came from."""
    runs = stored.drop_columns(["settings", "inputs", "dtype"]).to_pandas()
    first = runs.drop_duplicates("cell")
    cells = stored.select(["cell", "settings", "inputs", "dtype"]).take(first.index.to_numpy())
    settings, names = _settings(_current(cells.to_pandas(), source))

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
    # The rungs of a halving search differ only in their budget.
    table.attrs["settings"] = {name: block for name, block in names.items() if name != "planned"}
    return table, runs.row.to_numpy()


def _current(cells: pd.DataFrame, folder: Folder) -> pd.DataFrame:
    """The cells whose inputs and whose method's file are as the latest command found them."""
    latest: dict[str, str] = {}
    code: dict[str, str] = {}
    for note in folder.configs():
        latest |= note["inputs"]
        code |= note.get("code", {})
    wanted = [
        latest.get(inputs_name(settings, dtype), inputs) == inputs
        and (not code or inputs.endswith(code.get(json.loads(settings)["solver"]["method"], "")))
        for settings, dtype, inputs in zip(
            cells.settings, cells["dtype"], cells.inputs, strict=True
        )
    ]
    return cells[np.array(wanted, bool)]


def inputs_name(settings: str, dtype: str) -> str:
    """What a cell's digest of its inputs is filed under."""
    return digest(f"{settings} {dtype}")


def _settings(cells: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row a cell and a column a setting, sorted by the settings; and each column's block."""
    parsed = [json.loads(text) for text in cells.settings]
    columns: dict[str, Any] = {}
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
