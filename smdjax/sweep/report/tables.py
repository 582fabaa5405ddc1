"""What a report says of one measure, as parts that the page and the export both set out.

Each part has a table, as text to read and as numbers to keep, and perhaps figures.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from smdjax.sweep import statistics
from smdjax.sweep.report import figures, ranking, rates
from smdjax.sweep.report.rates import Slope
from smdjax.sweep.report.series import Comparison, Panel, compact, label, shown
from smdjax.sweep.report.tuning import Choice, HeatMap, heat_map

# A page stays readable, and quick to make, within this; summary.csv has every series.
MAX_ROWS = 200
# It also has at most so many panels of each kind.
MAX_PANELS = 24
_PANELS_A_FIGURE = 6
_ERROR_DIGITS = 2
# Estimated values differ in later digits than errors do.
_VALUE_DIGITS = 4


class Number(NamedTuple):
    """A cell that is not to be wrapped: a value, its interval, and what a reader must know."""

    text: str
    interval: str = ""
    warning: str = ""


@dataclasses.dataclass(frozen=True)
class ReportTable:
    """`rows` of text and numbers by heading, and the same rows unrounded as `data`."""

    name: str
    title: str
    note: str
    rows: list[dict[str, str | Number]]
    data: pd.DataFrame
    warnings: Sequence[str] = ()

    @property
    def caption(self) -> str:
        """The note, and whether rows were left off."""
        return self.note + f" At most {MAX_ROWS} rows are listed." * (len(self.rows) >= MAX_ROWS)


@dataclasses.dataclass(frozen=True)
class Picture:
    """A figure: what its `panels` show, and its `files` by their suffix."""

    name: str
    panels: Sequence[Panel | HeatMap]
    files: dict[str, bytes]

    def data(self) -> pd.DataFrame:
        """The numbers that it draws."""
        return pd.concat([panel.data() for panel in self.panels], ignore_index=True)


@dataclasses.dataclass(frozen=True)
class Part:
    """A heading, with a table, and perhaps pictures that share a `caption`."""

    name: str
    title: str
    table: ReportTable
    pictures: Sequence[Picture] = ()
    caption: str = ""


def parts(
    comparison: Comparison, choices: Sequence[Choice], pooled: Sequence[str], epsilons: list[float]
) -> Iterator[Part]:
    """Those that have something to show. `comparison` has only the runs to report."""
    reached = rates.reach(comparison, epsilons)
    curves = list(itertools.islice(comparison.learning_curves(), MAX_PANELS + 1))
    maps = list(
        itertools.islice(filter(None, (heat_map(comparison, c) for c in choices)), MAX_PANELS + 1)
    )
    fits = list(itertools.islice(rates.fits(comparison, reached), MAX_ROWS))
    # Slopes against a setting are what a sweep over it is for; the curves show the others.
    drawn = [fit for fit in fits if fit.x_label != comparison.unit] or fits
    # A solver has one colour in all the figures.
    names = [line.label for panel in curves for line in panel.lines] + [f.line.label for f in fits]
    lines = functools.partial(figures.lines_figure, order=list(dict.fromkeys(names)))
    heat = functools.partial(figures.heat_figure, measure=comparison.name, log=comparison.is_error)

    def part(
        table: ReportTable,
        stem: str = "",
        panels: Sequence[Panel | HeatMap] = (),
        caption: str = "",
    ) -> Part:
        draw: Callable[..., Figure] = heat if stem == "steps" else lines
        pictures = []
        for number, first in enumerate(range(0, min(len(panels), MAX_PANELS), _PANELS_A_FIGURE)):
            name = f"{stem}-{comparison.measure}" + (f"-{number + 1}" if number else "")
            own = panels[first : first + _PANELS_A_FIGURE]
            pictures.append(Picture(name, own, figures.rendered(draw(own))))
        caption += f" Only the first {MAX_PANELS} panels are drawn." * (len(panels) > MAX_PANELS)
        name, title = f"{table.name}-{comparison.measure}", f"{table.title}: {comparison.name}"
        return Part(name, title, table, pictures, caption)

    caption = "Learning curves: the mean over runs, and its interval."
    caption += " A mean of zero sits on the lower axis." * comparison.is_error
    yield part(results(comparison, reached), "curves", curves, caption)
    if choices:
        caption = (
            "The mean at the end of the tuning runs. The chosen cell is framed. "
            "A hatched cell had a run that diverged or failed."
        )
        yield part(tuning(comparison, choices), "steps", maps, caption)
    if (paired := pairs(comparison, pooled)).rows:
        yield part(paired)
    if found := ranking.overall(comparison, pooled):
        caption = "Performance profiles, with their intervals. Higher is better."
        yield part(across(comparison, found), "profiles", [found.profile], caption)
    if fits:
        yield part(slopes(fits), "slopes", list(rates.panels(drawn)), "Log-log fits.")


def results(comparison: Comparison, reached: pd.DataFrame) -> ReportTable:
    """Each reported series' final mean, and its samples to each epsilon."""
    rows, data = [], []
    for series, row in comparison.series.head(MAX_ROWS).iterrows():
        names = {
            "problem": label(row, comparison.problem),
            "solver": label(row, [*comparison.solver, *comparison.run]),
        }
        final = _estimate(row[["mean", "low", "high"]], _digits(comparison))
        final = final._replace(warning=f"{row['broken']} left out" * bool(row["broken"]))
        cells = names | {"runs": Number(str(row["runs"])), "mean at the end": final}
        numbers = names | row[["runs", "broken", "mean", "low", "high"]].to_dict()
        if not comparison.is_error:
            uniform = comparison.runs.uniform_value[comparison.runs.series == series].mean()
            cells["uniform policy"] = Number(compact(uniform, _VALUE_DIGITS))
            numbers["uniform"] = uniform
        own = reached[reached.series == series]
        for epsilon in reached.columns[2:]:
            median, never = statistics.median(own[epsilon]), int(np.isinf(own[epsilon]).sum())
            cell = _estimate(median, endless="never")
            if median.value <= own["first"].max():
                cell = Number(f"\N{LESS-THAN OR EQUAL TO} {shown(np.ceil(median.value))}")
            warning = f"{never} of {row['runs']} never" * bool(never)
            cells[f"ε = {shown(epsilon)}"] = cell._replace(warning=warning)
            parts = zip(("samples_to", "low", "high", "never"), (*median, never), strict=True)
            numbers |= {f"{part}_{epsilon:g}": number for part, number in parts}
        rows.append(cells)
        data.append(numbers)
    note = (
        f"Under each ε is the median of the {comparison.unit} from which the {comparison.name} "
        "stays at or below it. A run that never got there counts as the longest."
        if comparison.is_error
        else "There is no exact value, so each policy was simulated. "
        f"{'Lower' if comparison.sign > 0 else 'Higher'} is better."
    )
    return ReportTable("results", "Results", note, rows, pd.DataFrame(data))


def tuning(comparison: Comparison, choices: Sequence[Choice]) -> ReportTable:
    """What was chosen for each method and problem, at what cost, and what is unfair about it."""
    names = [*comparison.problem, *comparison.conditions]
    data = pd.DataFrame(
        {
            "problem": label(choice.best, names),
            "solver": choice.best["line"].removesuffix(", tuned"),
            "chosen": label(choice.best, choice.options),
            "settings": choice.tried,
            "samples": choice.samples,
            "edge": " and ".join(choice.edges),
            "flattered": choice.flattered,
        }
        for choice in choices
    )
    rows = [
        row[["problem", "solver", "chosen"]].to_dict()
        | {"settings tried": Number(shown(row["settings"]))}
        | {f"{comparison.unit} spent": Number(compact(row["samples"], 3))}
        | {"at the edge": row["edge"] or "no"}
        for _, row in data.head(MAX_ROWS).iterrows()
    ]
    note, warnings = [], []
    if flattered := data.flattered.sum():
        warnings.append(
            f"{flattered} of the {len(data)} choices used the runs that are reported, which "
            "flatters them. Add seeds that are not tuning seeds."
        )
    else:
        note.append("Each setting was chosen on some runs. Every other part reports on the rest.")
    if (data.groupby("problem")[["settings", "samples"]].nunique() > 1).any(axis=None):
        warnings.append("The methods' tuning budgets differ, which favours those that had more.")
    else:
        note.append("On each problem, every tuned method had the same tuning budget.")
    if untuned := sorted(set(comparison.runs.line[comparison.runs.tried == 1])):
        warnings.append(f"These had no tuning, so their budget differs: {'; '.join(untuned)}.")
    if edges := (data.edge != "").sum():
        warnings.append(f"{edges} of the {len(data)} choices lie at the edge of what was tried.")
    return ReportTable("tuning", "Tuning", " ".join(note), rows, data, warnings)


def pairs(comparison: Comparison, pooled: Sequence[str]) -> ReportTable:
    """The differences between methods, run by run."""
    data = list(itertools.islice(ranking.pairs(comparison, pooled), MAX_ROWS))
    rows = []
    for row in data:
        difference = _estimate([row[name] for name in ("difference", "low", "high")])
        broken = f"{row['broken']} left out" * bool(row["broken"])
        ties = row["pairs"] - row["wins"] - row["losses"]
        rows.append(
            {name: row[name] for name in ("problem", "first", "second")}
            | {"first - second": difference._replace(warning=broken)}
            | {"won / tied / lost": Number(f"{row['wins']} / {ties} / {row['losses']}")}
            | {"better": row["better"] or "not shown"}
        )
    note = (
        "The mean difference over the instances and seeds that two methods share, with Student's "
        "95% interval. One is called better if that excludes 0. The intervals do not allow for "
        "how many there are."
    )
    return ReportTable("pairs", "Methods in pairs", note, rows, pd.DataFrame(data))


def across(comparison: Comparison, found: ranking.Overall) -> ReportTable:
    """Each method's interquartile mean."""
    rows: list[dict[str, str | Number]] = [
        {"solver": solver, "interquartile mean": _estimate(estimate)}
        for solver, *estimate in found.means.head(MAX_ROWS).itertuples(index=False)
    ]
    note = (
        f"The mean of the middle half of the runs on {found.problems} problems, which count "
        "equally. Lower is better. The intervals speak of these problems alone."
    )
    if comparison.measure != "relative_loss":
        note += " On each problem, the error is scaled so that 1 is the worst method's mean"
        note += "." if comparison.is_error else " or the uniform policy's, and 0 is the best's."
    warnings = [f"Left out, as they lack some problems: {'; '.join(found.left_out)}."]
    return ReportTable(
        "across", "Across problems", note, rows, found.means, warnings * bool(found.left_out)
    )


def slopes(fits: Sequence[Slope]) -> ReportTable:
    """Each fitted slope, with the range that it was fitted on."""
    rows, data = [], []
    for fit in fits:
        line, low, high = fit.line, fit.line.x.min(), fit.line.x.max()
        names = {"problem": fit.problem, "solver": line.label}
        names |= {"of": fit.y_label, "against": fit.x_label}
        short = "under a decade" * bool(high < 9.9 * low)  # Budgets are rounded to iterations.
        rows.append(
            names
            | {"slope": Number(*line.slope_text)}
            | {"fitted on": Number(f"{compact(low)} to {compact(high)}", warning=short)}
            | {"theory": Number("" if line.theory is None else f"{line.theory:g}")}
        )
        slope = dict(zip(("slope", "low", "high"), line.slope or (), strict=False))
        data.append(names | slope | {"from": low, "to": high, "theory": line.theory})
    note = (
        "Least squares on the logarithms; an interval allows for the noise of the runs, and not "
        "for a bend in the points. The theory's slope is that of a worst-case bound, which a "
        "problem may beat; smd-sync and guided stand beside the bound of smd."
    )
    return ReportTable("slopes", "Log-log slopes", note, rows, pd.DataFrame(data))


def _digits(comparison: Comparison) -> int:
    return _ERROR_DIGITS if comparison.is_error else _VALUE_DIGITS


def _estimate(
    estimate: Iterable[float], digits: int = _ERROR_DIGITS, endless: str = "infinite"
) -> Number:
    """The value, and its interval if it has one."""
    value, low, high = (
        "none" if np.isnan(x) else endless if np.isinf(x) else compact(x, digits) for x in estimate
    )
    return Number(value, "" if low in ("none", endless) else f"[{low}, {high}]")
