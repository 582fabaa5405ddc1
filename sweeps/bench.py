"""Running a study's configs, or some of their cells."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import smdjax
from smdjax.sweep.config.axes import axis
from smdjax.sweep.config.cell import Cell
from smdjax.sweep.config.schema import read_config
from smdjax.sweep.execution.run import Execution, Sweep
from sweeps import controls

CONFIGS = Path(__file__).parents[1] / "configs"
# A quick study has at most this many samples a run, and this many values on a problem's axis.
_QUICK_SAMPLES, _QUICK_VALUES = 100_000, 3

Tables = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Bench:
    """Where a study's runs are stored, and at which size they are done."""

    folder: Path
    quick: bool = False
    threads: int | None = None
    progress: bool = True

    def config(self, name: str) -> Tables:
        """A config's tables."""
        tables = read_config(CONFIGS / f"{name}.toml")[0]
        return _shrunk(tables) if self.quick else tables

    def sweep(self, tables: Tables, part: str = "") -> Sweep:
        """A config whose runs go in the study's folder, or in its subfolder `part`."""
        # With no memory to share, a batch is one run, and all configs share their compilations.
        how = Execution(threads=self.threads, memory=1, progress=self.progress)
        return Sweep(tables, self.folder / part, how)


def runs_of(sweep: Sweep, own: list[tuple[Cell, Sequence[int]]] | None = None) -> pd.DataFrame:
    """Do the runs that the folder lacks, of all or of these cells and seeds. Return those alone."""
    whole, own = sweep.config, own or sweep.config.cells
    sweep.config = dataclasses.replace(whole, cells=own)
    try:
        troubles = sweep.run().troubles
    finally:
        sweep.config = whole
    for status, message in troubles:
        if status == "failed":
            raise RuntimeError(f"a run failed: {message}")
    runs = smdjax.load_sweep(sweep.folder.path)
    wanted = {(cell.name, seed) for cell, seeds in own for seed in seeds}
    return runs[[run in wanted for run in zip(runs.cell, runs.seed, strict=True)]]


def control_errors(sweep: Sweep, cells: Iterable[Cell], measure: str) -> pd.DataFrame:
    """The `measure` of each control, in a column, on each of the cells' problems, in a row."""
    distinct = {cell.problem_name: cell for cell in cells}
    rows = {n: controls.errors(sweep.catalogue.problem(c), measure) for n, c in distinct.items()}
    return pd.DataFrame.from_dict(rows, orient="index")


def listed(value: Any) -> list[Any]:
    """A config's value, or its table, as the list that it stands for."""
    return value if isinstance(value, list) else [value]


def _shrunk(tables: Tables) -> Tables:
    """The first method, on the first values of each axis, with small budgets."""

    def first(block: Tables, count: int) -> Tables:
        return {key: v if key == "zip" else list(axis(key, v))[:count] for key, v in block.items()}

    method = listed(listed(tables["solver"])[0]["method"])[0]
    solvers = [block for block in listed(tables["solver"]) if method in listed(block["method"])]
    budgets = sorted({min(n, _QUICK_SAMPLES) for n in axis("samples", tables["run"]["samples"])})
    return tables | {
        "problem": [first(block, _QUICK_VALUES) for block in listed(tables["problem"])],
        "solver": [first(block, _QUICK_VALUES) | {"method": method} for block in solvers],
        "run": tables["run"] | {"samples": budgets},
    }
