"""Running a study's configs, and tuning one config by another."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smdjax
from smdjax.sweep.config.schema import read_config
from smdjax.sweep.execution.run import Execution, Sweep
from smdjax.sweep.report.series import split

CONFIGS = Path(__file__).parents[1] / "configs"
SCALES = ("scale", "scale_primal", "scale_dual")
# Relative losses, which have no units, tie if they agree to this many decimals.
_TIE_DIGITS = 9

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
        return read_config(CONFIGS / ("quick" if self.quick else "") / f"{name}.toml")[0]

    def curves(self, tables: Tables, part: str = "runs") -> pd.DataFrame:
        """Do the runs that the subfolder `part` lacks, and return this config's curves alone."""
        # With no memory to share, a batch is one run, and all configs share their compilations.
        how = Execution(threads=self.threads, memory=1, progress=self.progress)
        sweep = Sweep(tables, self.folder / part, how)
        plan = sweep.run()
        for status, message in plan.troubles:
            if status == "failed":
                raise RuntimeError(f"a run failed: {message}")
        curves = smdjax.load_sweep(self.folder / part, curves=True)
        wanted = {(cell.name, seed) for cell, seeds in sweep.config.cells for seed in seeds}
        return curves[[run in wanted for run in zip(curves.cell, curves.seed, strict=True)]]

    def tuned(self, tables: Tables, trials: pd.DataFrame, part: str = "runs") -> pd.DataFrame:
        """`curves`, with each method's best setting among the `trials` on the same source."""
        methods, found = listed(tables["solver"]["method"]), []
        for problem in problems(tables):
            best = best_settings(trials[trials.source == problem["source"]])
            solvers = [{"method": method, **best.get(method, {})} for method in methods]
            found.append(self.curves(tables | {"problem": problem, "solver": solvers}, part))
        return pd.concat(found, ignore_index=True)


def listed(value: Any) -> list[Any]:
    """A config's value, or its table, as the list that it stands for."""
    return value if isinstance(value, list) else [value]


def problems(tables: Tables) -> Iterator[Tables]:
    """A problem block for each source of a config."""
    for block in listed(tables["problem"]):
        yield from (block | {"source": source} for source in listed(block["source"]))


def best_settings(trials: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Each method's scales with the least mean relative loss; of equals, the nearest to 1."""
    best = {}
    for runs in split(trials, ["method"]):
        scales = [name for name in SCALES if name in runs and runs[name].notna().all()]
        # Rounding makes equals of runs that all found the optimum. A run that broke rules out.
        losses = runs.assign(loss=runs.relative_loss.fillna(np.inf).round(_TIE_DIGITS))
        grid = losses.groupby(scales, as_index=False).loss.mean()
        grid["distance"] = np.log(grid[scales]).abs().sum(axis=1)
        best[runs.method.iloc[0]] = grid.sort_values(["loss", "distance"])[scales].iloc[0].to_dict()
    return best
