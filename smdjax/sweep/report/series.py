"""A sweep's runs as series, and what one measure shows of them: curves, and their labels.

A series is the runs that differ only in their seed, or in a pooled setting such as the instance.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from smdjax.sweep import statistics
from smdjax.sweep.config.report_options import ERRORS, NAMES

MAX_LINES = 8  # as many as there are colours that everyone can tell apart


def shown(value: object) -> str:
    """A setting's value as a label gives it."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        return str(value)
    number = float(value)
    if number.is_integer() and abs(number) < 1e15:
        return f"{int(number):,}" if abs(number) >= 1e4 else str(int(number))
    # A discount of 0.9999 must not become 1.
    return f"{number:.15g}" if 0.99 < number < 1 else f"{number:.3g}"


def label(row: pd.Series, names: Sequence[str]) -> str:
    """Some of a series' settings, in words."""
    given = [name for name in names if pd.notna(row[name])]
    bare = ("source", "method", "dtype")
    return ", ".join(_short(row[n]) if n in bare else f"{n} = {shown(row[n])}" for n in given)


def _short(name: str) -> str:
    path = PurePath(name)
    return str(PurePath("...", *path.parts[-2:])) if path.is_absolute() and len(name) > 28 else name


def compact(value: float, digits: int = 2) -> str:
    """A number to a few digits, such as 0.02 or 5e6."""
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0 or not np.isfinite(rounded) or 1e-3 <= abs(rounded) < 1e4:
        return f"{rounded:g}"
    mantissa, power = f"{rounded:e}".split("e")
    return f"{float(mantissa):g}e{int(power)}"


def sign(measure: str) -> int:
    """The factor that makes less of a measure better."""
    return -1 if measure == "estimated_value" else 1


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
    """Some lines over a log axis, and perhaps the `control`: a name, and its level of y."""

    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    y_scale: str = "log"
    control: tuple[str, float] | None = None

    def data(self) -> pd.DataFrame:
        """A row for each point that is drawn."""
        names = {"panel": self.title, "x_label": self.x_label, "y_label": self.y_label}
        parts = [{"line": line.label, "x": line.x, **line.y._asdict()} for line in self.lines]
        parts += [{"line": [self.control[0]], "value": self.control[1]}] if self.control else []
        return pd.concat(pd.DataFrame(names | part) for part in parts)


class Comparison:
    """The series that have one measure.

    Attributes:
        series: a row each, with its settings, ``runs``, ``broken`` (the runs with no finite
            measure), and the final ``mean``, ``low`` and ``high``. After `tune`, its ``line`` too.
        problem, solver, run: the settings of each block that tell series apart, here or in the
            `whole` of which these runs are a part.
        conditions: those of `run` but the budget, which series must share to be compared.
    """

    def __init__(
        self,
        measure: str,
        runs: pd.DataFrame,
        curves: pd.DataFrame,
        settings: dict[str, str],
        whole: "Comparison | None" = None,
    ) -> None:
        self.measure, self.name, self.settings = measure, NAMES[measure], list(settings)
        self.sign, self.is_error = sign(measure), measure in ERRORS
        number = runs.groupby(self.settings, dropna=False, sort=False).ngroup()
        self.runs = runs.assign(series=number)
        # Matching only each curve's first point to its run is many times faster.
        is_first = curves["point"].to_numpy() == 0
        starts = curves.loc[is_first, ["cell", "seed"]]
        found = starts.merge(self.runs[["cell", "seed", "series"]], "left")["series"]
        series = found.fillna(-1).to_numpy(int)[np.cumsum(is_first) - 1]
        self.curves = curves[["cell", "seed", "point", "samples", measure]].assign(series=series)
        self.curves = self.curves if (series >= 0).all() else self.curves[series >= 0]
        self.series = self._summarise()
        every = (whole or self).series
        varying = [name for name in settings if every[name].nunique(dropna=False) > 1]
        self.problem, self.solver, self.run = (
            [
                n
                for n in settings
                if settings[n] == block and (n in varying or n in ("source", "method"))
            ]
            for block in ("problem", "solver", "run")
        )
        self.conditions = [name for name in self.run if name != "budget"]
        self.unit = "entries read" if "pairs" not in runs or runs.pairs.isna().all() else "samples"

    def _summarise(self) -> pd.DataFrame:
        runs = self.runs.sort_values("series", kind="stable")
        series = runs.drop_duplicates("series").set_index("series")
        known = ["budget", *(name for name in ("pairs", "line") if name in runs)]
        series = series[[*dict.fromkeys([*self.settings, *known])]].copy()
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

    def longest(self) -> pd.DataFrame:
        """Of the series that differ only in their budget, the one with the largest."""
        same = [*self.problem, "line", *self.conditions]
        return self.series.sort_values("budget").drop_duplicates(same, keep="last").sort_index()

    def line_label(self, row: pd.Series) -> str:
        """A series' name among those of its problem."""
        others = label(row, self.conditions)
        return ", ".join(filter(None, [row["line"], others]))

    def learning_curves(self) -> Iterator[Panel]:
        """A panel a problem."""
        for rows in split(self.longest(), self.problem):
            title = label(rows.iloc[0], self.problem)
            if len(rows) > MAX_LINES:
                title += f" (the best {MAX_LINES} of {len(rows)})"
            lines = []
            best = rows.sort_values("mean", ascending=self.sign > 0).head(MAX_LINES)
            for series, row in best.sort_index().iterrows():
                x, values = self.aligned(series)
                note = f" ({row['broken']} of {row['runs']} left out)" if row["broken"] else ""
                if len(x):
                    lines.append(Line(self.line_label(row) + note, x, statistics.mean(values)))
            if lines and self.is_error:
                yield Panel(title, self.unit, self.name, lines)
            elif lines:
                uniform = self.runs.uniform_value[self.runs.series.isin(rows.index)].mean()
                control = ("the uniform policy", uniform)
                yield Panel(title, self.unit, self.name, lines, "linear", control)
