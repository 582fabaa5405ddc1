"""How many samples an error takes, and how that grows, beside what the theory allows."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from smdjax import methods
from smdjax.sweep import statistics
from smdjax.sweep.report.series import MAX_LINES, Comparison, Line, Panel, label, shown, split

HORIZON = "1 / (1 - discount)"
# A curve's start says little of its rate, so only its end is fitted.
_FITTED_DECADES = 2
# A line through two points always fits.
_FEWEST_POINTS = 3


@dataclasses.dataclass(frozen=True)
class Slope:
    """A log-log slope of `y_label` against `x_label`, for one solver on one family of problems."""

    problem: str
    x_label: str
    y_label: str
    line: Line


def default_epsilons(comparison: Comparison) -> list[float]:
    """Three powers of ten, down to about the best that half of the series reach."""
    means = comparison.series["mean"]
    means = means[means > 0]
    if comparison.measure == "relative_loss" or means.empty:
        return [0.1, 0.03, 0.01]
    lowest = np.ceil(np.log10(means.median()))
    return [float(10 ** (lowest + step)) for step in (1, 0, -1)]


def reach(comparison: Comparison, epsilons: Sequence[float]) -> pd.DataFrame:
    """A row a run, with its ``series``, ``first`` point and a column of samples an epsilon."""
    runs = pd.MultiIndex.from_frame(comparison.runs[["cell", "seed"]])
    starts = comparison.curves[comparison.curves.point == 0].set_index(["cell", "seed"])["samples"]
    table: dict[str | float, pd.Series] = {
        "series": comparison.runs.series,
        "first": starts.reindex(runs),
    }
    for epsilon in epsilons if comparison.is_error else ():
        found = statistics.samples_to_epsilon(comparison.curves, comparison.measure, epsilon)
        table[epsilon] = found.reindex(runs, fill_value=np.inf)
    return pd.DataFrame({name: column.to_numpy() for name, column in table.items()})


def fits(comparison: Comparison, reached: pd.DataFrame) -> Iterator[Slope]:
    """Every slope that the sweep has enough points for."""
    if comparison.is_error:
        yield from _against_settings(comparison, comparison.longest(), reached)
        yield from _against_epsilon(comparison)
        yield from _against_samples(comparison)


def panels(found: Sequence[Slope]) -> Iterator[Panel]:
    """The fits that share their axes and their problems, together."""
    together: dict[tuple[str, str, str], list[Line]] = {}
    for fit in found:
        together.setdefault((fit.problem, fit.x_label, fit.y_label), []).append(fit.line)
    return (Panel(*names, lines[:MAX_LINES]) for names, lines in together.items())


def _against_samples(comparison: Comparison) -> Iterator[Slope]:
    """The error's decay: over the budgets if there are enough, else along the curves' ends."""
    same = [*comparison.problem, "line", *comparison.conditions]
    for rows in split(comparison.series, same):
        row = rows.sort_values("budget").iloc[-1]
        rows = rows[(rows["mean"] > 0) & (rows.mean_samples > 0)].sort_values("budget")
        if rows.mean_samples.nunique() >= _FEWEST_POINTS:
            x = rows.mean_samples.to_numpy()
            y = statistics.Estimate(*rows[["mean", "low", "high"]].to_numpy().T)
            slope = statistics.slope(x, _groups(comparison.runs, rows, comparison.measure))
        else:
            x, values = comparison.aligned(row.name)
            if len(x) < _FEWEST_POINTS:
                continue
            y = statistics.mean(values)
            kept = (x >= 0.99 * x[-1] / 10**_FITTED_DECADES) & (y.value > 0)
            if kept.sum() < _FEWEST_POINTS:
                continue
            x, y = x[kept], statistics.Estimate(*np.array(y)[:, kept])
            slope = statistics.curve_slope(x, values[:, kept])
        power = methods.entry(row["method"]).epsilon_power
        line = Line(comparison.line_label(row), x, y, power and -1 / power, slope)
        yield Slope(label(row, comparison.problem), comparison.unit, comparison.name, line)


def _against_epsilon(comparison: Comparison) -> Iterator[Slope]:
    """The samples drawn by runs that were asked for an epsilon, and got there."""
    if "epsilon" not in comparison.run:
        return
    others = [name for name in comparison.run if name != "epsilon"]
    runs = comparison.runs.assign(
        drawn=comparison.runs.samples.where(comparison.runs.status == "ok", np.inf)
    )
    asked = comparison.series.dropna(subset="epsilon")
    for rows in split(asked, [*comparison.problem, "line", *others]):
        row = rows.iloc[0]
        name = ", ".join(filter(None, [row["line"], label(row, others)]))
        groups, theory = _groups(runs, rows, "drawn"), methods.entry(row["method"]).epsilon_power
        if line := _median_line(name, 1 / rows.epsilon.to_numpy(), groups, theory):
            yield Slope(label(row, comparison.problem), "1 / epsilon", comparison.unit, line)


def _against_settings(
    comparison: Comparison, longest: pd.DataFrame, reached: pd.DataFrame
) -> Iterator[Slope]:
    """The samples to an epsilon that every problem along an axis reaches."""
    numeric = [name for name in comparison.problem if longest[name].dtype.kind in "if"]
    solver = ["line", *comparison.conditions]
    for position, name in enumerate(numeric):
        # Settings that were zipped move together, and the first of them stands for all.
        zipped = [n for n in comparison.problem if n != "source" and _in_step(longest, name, n)]
        if set(zipped) & set(numeric[:position]):
            continue
        others = [other for other in comparison.problem if other not in zipped]
        for family in split(longest[longest[name].notna()], others):
            options = [
                dict(_along(comparison, rows, name, reached)) for rows in split(family, solver)
            ]
            # Solvers compare best at one epsilon: the least of those that the most of them reach.
            ranked = sorted(reached.columns[2:], key=lambda e: (-sum(e in o for o in options), e))
            for found in filter(None, options):
                epsilon = next(epsilon for epsilon in ranked if epsilon in found)
                x_label, line = found[epsilon]
                y_label = f"{comparison.unit} to {comparison.name} {shown(epsilon)}"
                yield Slope(label(family.iloc[0], others), x_label, y_label, line)


def _along(
    comparison: Comparison, rows: pd.DataFrame, name: str, reached: pd.DataFrame
) -> Iterator[tuple[float, tuple[str, Line]]]:
    """One solver's line against a setting, at each epsilon that gives one."""
    x_label, x = _abscissa(rows, name)
    if len(rows) < _FEWEST_POINTS or not np.all(np.isfinite(x) & (x > 0)):
        return
    row = rows.iloc[0]
    theory = _theory(row["method"], x_label, comparison.measure)
    first = [np.nanmax(group, initial=0) for group in _groups(reached, rows, "first")]
    for epsilon in reached.columns[2:]:
        groups = _groups(reached, rows, epsilon)
        # A run that was there at its first point may have got there much earlier.
        seen = np.greater([np.median(group) for group in groups], first).all()
        if seen and (line := _median_line(comparison.line_label(row), x, groups, theory)):
            yield epsilon, (x_label, line)


def _in_step(table: pd.DataFrame, one: str, other: str) -> bool:
    pairs = len(table[[*{one, other}]].drop_duplicates())
    return pairs == table[one].nunique(dropna=False) == table[other].nunique(dropna=False)


def _abscissa(rows: pd.DataFrame, name: str) -> tuple[str, np.ndarray]:
    values = rows[name].to_numpy(float)
    if name == "discount":
        with np.errstate(divide="ignore"):
            return HORIZON, 1 / (1 - values)
    if name != "mixing_time" and "pairs" in rows and rows.pairs.nunique() == len(rows):
        return "pairs", rows.pairs.to_numpy(float)
    return name, values


def _theory(method: str, x_label: str, measure: str) -> float | None:
    """The paper's exponent. Its epsilon is in the rewards' units, and is not a relative one."""
    if not methods.entry(method).beside_smd:
        return None
    if x_label == "pairs":
        return 1
    powers = {"mixing_time": 2, HORIZON: 2 if measure == "gap" else 4}
    return None if measure == "relative_loss" else powers.get(x_label)


def _groups(runs: pd.DataFrame, rows: pd.DataFrame, column: str | float) -> list[np.ndarray]:
    return [runs[column].to_numpy()[runs.series.to_numpy() == series] for series in rows.index]


def _median_line(
    name: str, x: np.ndarray, groups: list[np.ndarray], theory: float | None
) -> Line | None:
    if len(set(x)) < _FEWEST_POINTS:
        return None
    slope = statistics.slope(x, groups, of="median")
    if np.isnan(slope.value):
        return None
    order = np.argsort(x)
    y = statistics.Estimate(*np.transpose([statistics.median(groups[i]) for i in order]))
    return Line(name, x[order], y, theory, slope)
