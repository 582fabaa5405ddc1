"""A sweep's runs as series, and what one measure shows of them: curves and step-size grids.

A series is the runs that differ only in their seed, or in a pooled setting such as the instance.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from smdjax.sweep import statistics
from smdjax.sweep.config.report_options import ERRORS

MAX_LINES = 8  # as many as there are colours that everyone can tell apart


def shown(value: Any) -> str:
    """A setting's value as a label gives it."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        return str(value)
    number = float(value)
    if number.is_integer() and abs(number) < 1e15:
        return f"{int(number):,}" if abs(number) >= 1e4 else str(int(number))
    # A discount of 0.9999 must not become 1.
    return f"{number:.15g}" if 0.99 < number < 1 else f"{number:.3g}"


def label(row: Any, names: Sequence[str]) -> str:
    """Some of a series' settings, in words."""
    given = [name for name in names if pd.notna(row[name])]
    bare = ("source", "method", "dtype")
    return ", ".join(_short(row[n]) if n in bare else f"{n} = {shown(row[n])}" for n in given)


def _short(name: str) -> str:
    path = PurePath(name)
    return str(PurePath("...", *path.parts[-2:])) if path.is_absolute() and len(name) > 28 else name


def split(table: pd.DataFrame, names: Sequence[str]) -> Iterator[pd.DataFrame]:
    """The rows that agree on `names`, group by group."""
    if names:
        yield from (rows for _, rows in table.groupby(list(names), dropna=False, sort=False))
    elif len(table):
        yield table


@dataclasses.dataclass(frozen=True)
class Line:
    """A mean with its interval along x, and perhaps the theory's slope and a fitted one."""

    label: str
    x: np.ndarray
    y: statistics.Estimate
    theory: float | None = None
    slope: statistics.Estimate | None = None

    @property
    def slope_text(self) -> tuple[str, str]:
        """The fitted slope, and its interval if it has one."""
        value, low, high = self.slope or [np.nan] * 3
        return f"{value:.2f}", "" if np.isnan(low) else f"[{low:.2f}, {high:.2f}]"


@dataclasses.dataclass(frozen=True)
class Panel:
    """Some lines on log-log axes."""

    title: str
    x_label: str
    y_label: str
    lines: list[Line]


@dataclasses.dataclass(frozen=True)
class HeatMap:
    """The final error over one or two options, as [y, x]. `best` is a row and a column."""

    title: str
    means: pd.DataFrame
    broken: np.ndarray
    best: tuple[int, int] | None

    @property
    def edges(self) -> list[str]:
        """A phrase for each option whose best value is at an end of its range."""
        phrases = []
        for axis, place in zip(
            (self.means.index, self.means.columns), self.best or (), strict=False
        ):
            if len(axis) > 1 and place in (0, len(axis) - 1):
                way = "larger" if place else "smaller"
                phrases.append(f"try a {way} {axis.name} than {shown(axis[place])}")
        return phrases


class Comparison:
    """The series that have one measure.

    Attributes:
        series: a row each, with its settings, ``runs``, ``broken`` (the runs with no finite
            measure), and the final ``mean``, ``low`` and ``high``.
        problem, solver, run: the settings of each block that tell series apart.
    """

    def __init__(
        self, measure: str, runs: pd.DataFrame, curves: pd.DataFrame, settings: dict[str, str]
    ) -> None:
        self.measure, self.name, self.settings = measure, ERRORS[measure], list(settings)
        number = runs.groupby(self.settings, dropna=False, sort=False).ngroup()
        self.runs = runs.assign(series=number)
        of_cell = self.runs.drop_duplicates("cell").set_index("cell")["series"]
        curves = curves.loc[
            curves.cell.isin(of_cell.index), ["cell", "seed", "point", "samples", measure]
        ]
        self.curves = curves.assign(series=curves.cell.map(of_cell))
        self.series = self._summarise()
        varying = [name for name in settings if self.series[name].nunique(dropna=False) > 1]
        self.problem, self.solver, self.run = (
            [
                n
                for n in settings
                if settings[n] == block and (n in varying or n in ("source", "method"))
            ]
            for block in ("problem", "solver", "run")
        )
        self.unit = "entries read" if "pairs" not in runs or runs.pairs.isna().all() else "samples"

    def _summarise(self) -> pd.DataFrame:
        runs = self.runs.sort_values("series", kind="stable")
        series = runs.drop_duplicates("series").set_index("series")
        series = series[[*dict.fromkeys([*self.settings, "budget", *{"pairs"} & set(runs)])]].copy()
        by_series = runs.groupby("series")
        series["runs"] = by_series.size()
        series["broken"] = (~np.isfinite(runs[self.measure])).groupby(runs.series).sum()
        series["mean_samples"] = by_series["samples"].mean()
        estimates = np.empty((len(series), 3))
        for count in series.runs.unique():
            alike = (series.runs == count).to_numpy()
            finals = runs[self.measure].to_numpy()[alike[runs.series]].reshape(-1, count)
            estimates[alike] = np.transpose(statistics.mean(finals.T))
        series[["mean", "low", "high"]] = estimates
        return series

    def tuned(self) -> Iterator[tuple[pd.DataFrame, list[str]]]:
        """Each set of series that differ only in one or two step sizes or like options."""
        options = [n for n in self.solver if n != "method" and self.series[n].dtype.kind in "if"]
        given = self.series[options].notna().add_prefix("has ")
        for rows in split(self.series.join(given), ["method", *given]):
            swept = [name for name in options if rows[name].nunique() > 1]
            swept = sorted(swept, key=lambda name: not name.startswith(("step", "scale")))[:2]
            for grid in split(rows, [name for name in self.settings if name not in swept]):
                yield grid, [name for name in swept if grid[name].nunique() > 1]

    def heat_maps(self) -> Iterator[HeatMap]:
        """A map of each tuned set. A cell in which a run broke cannot be the best."""
        for grid, swept in self.tuned():
            if swept:
                pivoted = grid.assign(**{"": ""})
                y, x = ["", *swept][-2:]
                means = pivoted.pivot(index=y, columns=x, values="mean")
                broken = pivoted.pivot(index=y, columns=x, values="broken").to_numpy() > 0
                sound = np.where(broken, np.nan, means.to_numpy())
                best = _least(sound) if np.isfinite(sound).any() else None
                names = [n for n in (*self.solver, *self.problem, *self.run) if n not in swept]
                yield HeatMap(label(grid.iloc[0], names), means, broken, best)

    def leading(self) -> pd.DataFrame:
        """The best series of each tuned set, with a label for its ``line``."""
        best = {}
        for grid, swept in self.tuned():
            winner = grid.sort_values(["broken", "mean"], kind="stable").iloc[0]
            text = label(winner, [name for name in self.solver if name not in swept])
            best[winner.name] = f"{text}, best of {len(grid)}" if swept else text
        return self.series.loc[sorted(best)].assign(line=pd.Series(best))

    def aligned(self, series: int) -> tuple[np.ndarray, np.ndarray]:
        """One series' curves, [runs, points], at the samples of its longest run.

        A run that stopped early keeps its last answer.
        """
        rows = self.curves[self.curves.series == series]
        run, samples = np.cumsum(rows.point.to_numpy() == 0) - 1, rows.samples.to_numpy()
        if rows.empty:
            return samples, np.empty((1, 0))
        x = samples[run == run[samples.argmax()]]
        latest = np.full((run[-1] + 1, len(x)), -1)
        np.maximum.at(latest, (run, np.searchsorted(x, samples)), np.arange(len(rows)))
        latest = np.maximum.accumulate(latest, axis=1)
        values = np.where(latest < 0, np.nan, rows[self.measure].to_numpy()[latest])
        return x[x > 0], values[:, x > 0]

    def longest(self, leading: pd.DataFrame) -> pd.DataFrame:
        """Of the series that differ only in their budget, the one with the largest."""
        same = [*self.problem, "line", *(name for name in self.run if name != "budget")]
        return leading.sort_values("budget").drop_duplicates(same, keep="last").sort_index()

    def line_label(self, row: pd.Series) -> str:
        """A leading series' name among those of its problem."""
        others = label(row, [name for name in self.run if name != "budget"])
        return ", ".join(filter(None, [row["line"], others]))

    def learning_curves(self, leading: pd.DataFrame) -> Iterator[Panel]:
        """A panel a problem."""
        for rows in split(self.longest(leading), self.problem):
            title = label(rows.iloc[0], self.problem)
            if len(rows) > MAX_LINES:
                title += f" (the best {MAX_LINES} of {len(rows)})"
            lines = []
            for series, row in rows.sort_values("mean").head(MAX_LINES).sort_index().iterrows():
                x, values = self.aligned(series)
                note = f" ({row['broken']} of {row['runs']} left out)" if row["broken"] else ""
                if len(x):
                    lines.append(Line(self.line_label(row) + note, x, statistics.mean(values)))
            if lines:
                yield Panel(title, self.unit, self.name, lines)


def _least(means: np.ndarray) -> tuple[int, int]:
    """The least cell; among ties, the one nearest the middle."""
    tied = np.argwhere(means == np.nanmin(means))
    row, column = tied[np.abs(tied - (np.array(means.shape) - 1) / 2).sum(axis=1).argmin()]
    return int(row), int(column)
