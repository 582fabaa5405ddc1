"""The samples at which an error is reached, and their exponent in one quantity."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smdjax.sweep import statistics
from smdjax.sweep.config.cell import Cell
from smdjax.sweep.config.report_options import ERRORS
from smdjax.sweep.execution.run import Sweep
from smdjax.sweep.report.series import Line, Panel
from sweeps.bench import control_errors, runs_of

FEWEST_POINTS = 3
# A median needs no crossing from its slowest curve, so that one does not hold up the rest.
_STRAGGLERS = 1
# Each quantity's label, and its value for a problem's settings.
_QUANTITIES: dict[str, tuple[str, Callable[[Mapping[str, Any]], float]]] = {
    "epsilon": ("1 / ε", lambda _: 1),
    "margin": ("1 / margin", lambda p: 1 / p["margin"]),
    "pairs": ("pairs", lambda p: p["states"] * p["actions"]),
    "horizon": ("1 / (1 - discount)", lambda p: 1 / (1 - p["discount"])),
    "mixing_time": ("mixing time", lambda p: p["mixing_time"]),
    "tau": ("τ", lambda p: p["tau"]),
    "costs": ("constraints K", lambda p: p["costs"]),
    "cost_bound": ("largest cost D", lambda p: p["cost_bound"]),
    "size": ("m + n", lambda p: p["rows"] + p["columns"]),
}


@dataclasses.dataclass(frozen=True)
class Question:
    """How do the samples that bring `measure` to a target grow with `x`?

    Attributes:
        x: a key of `_QUANTITIES`.
        targets: in the measure's units. There are several only if `x` is ``epsilon``.
        bounds: the exponent of each line's worst-case bound, where it has one.
        asks: whether a cell of the study's config, given all its settings, is for this question.
    """

    title: str
    x: str
    measure: str
    targets: Sequence[float]
    bounds: Mapping[str, float]
    asks: Callable[[dict[str, Any]], bool] = lambda settings: True

    def cells(self, sweep: Sweep) -> list[Cell]:
        """Those that it asks about."""
        return [cell for cell, _ in sweep.config.cells if self.asks(cell.problem | cell.solver)]


class Point(NamedTuple):
    """Each curve's samples to a target, and why their median cannot be fitted, if it cannot."""

    x: float
    reached: np.ndarray
    left_out: str


def strongest_control(question: Question, sweep: Sweep) -> tuple[str, float]:
    """The control with the least error on any instance. It must miss every target."""
    least = control_errors(sweep, question.cells(sweep), question.measure).min()
    if not least.min() > max(question.targets):
        raise ValueError(
            f"{question.title}: {least.idxmin()} has a {ERRORS[question.measure]} of "
            f"{least.min():.3g} with no samples, so {max(question.targets):g} is no target; "
            "choose a lower one, or a harder family"
        )
    return least.idxmin(), least.min()


def budget_curves(question: Question, sweep: Sweep) -> pd.DataFrame:
    """Separate runs at rising budgets, joined into a curve for each method, problem and seed.

    A method's steps can depend on its budget, so a point partway through a long run is not the
    answer of a short one. The curves of one point stop rising once they are at the least target.
    """
    quantity = _QUANTITIES[question.x][1]
    cells = pd.DataFrame(
        {
            "own": cell,
            "cell": cell.name,
            "line": cell.solver["method"] + ", published" * cell.solver.get("published", False),
            "x": quantity(cell.problem),
            "problem": cell.problem_name,
            "budget": cell.run["samples"],
        }
        for cell in question.cells(sweep)
    )
    seeds, found, done = dict(sweep.config.cells), [], set()
    for _, rung in cells.groupby("budget"):
        rung = rung[[point not in done for point in zip(rung.line, rung.x, strict=True)]]
        if rung.empty:
            break
        runs = runs_of(sweep, [(cell, seeds[cell]) for cell in rung.own])
        runs = rung.merge(runs[["cell", "seed", "samples", question.measure]], on="cell")
        short = ~(runs[question.measure] <= min(question.targets))
        short = short.groupby([runs.line, runs.x]).agg(["sum", "size"])
        done |= set(short.index[short["sum"] <= np.minimum(_STRAGGLERS, short["size"] // 8)])
        found.append(runs[runs.samples > 0])
    curves = pd.concat(found, ignore_index=True)
    # Naming the joined curves as cells lets `statistics.samples_to_epsilon` take them for runs.
    curves["line"] = pd.Categorical(curves.line, cells.line.unique())
    curves["cell"] = curves.groupby(["line", "problem"], observed=True).ngroup()
    curves = curves.sort_values(["cell", "seed", "budget"])
    return curves.assign(point=curves.groupby(["cell", "seed"]).cumcount())


def answer(
    question: Question, curves: pd.DataFrame
) -> tuple[Panel, list[dict[str, Any]], list[dict[str, Any]]]:
    """A panel with a line a method, a row for each exponent, and a row for each point."""
    lines, exponents, rows = [], [], []
    for name, own in curves.groupby("line", observed=True):
        points, names = list(_points(question, own)), {"question": question.title, "method": name}
        kept = [point for point in points if not point.left_out]
        x, groups = np.array([point.x for point in kept]), [point.reached for point in kept]
        slope = statistics.slope(x, groups, of="median") if len(x) >= FEWEST_POINTS else None
        if kept:
            y = statistics.Estimate(*np.transpose([statistics.median(g) for g in groups]))
            lines.append(Line(name, x, y, question.bounds.get(name), slope))
        low, high = (x.min(), x.max()) if kept else (np.nan, np.nan)
        exponents.append(
            names
            | dict(zip(("exponent", "low", "high"), slope or [np.nan] * 3, strict=True))
            | {"bound": question.bounds.get(name, np.nan), "fitted_from": low, "fitted_to": high}
            | {"a_decade": bool(high >= 10 * low or np.isclose(high, 10 * low))}
            | {"left_out": "; ".join(f"{p.x:.3g}: {p.left_out}" for p in points if p.left_out)}
        )
        rows += [
            names
            | {"x": point.x, "curves": len(point.reached), "short": np.isinf(point.reached).sum()}
            | dict(zip(("median", "low", "high"), statistics.median(point.reached), strict=True))
            | {"left_out": point.left_out}
            for point in points
        ]
    unit = "entries read" if question.x == "size" else "samples"
    target = "ε" if question.x == "epsilon" else f"{question.targets[0]:g}"
    y_label = f"{unit} to {ERRORS[question.measure]} {target}"
    return Panel(question.title, _QUANTITIES[question.x][0], y_label, lines), exponents, rows


def _points(question: Question, curves: pd.DataFrame) -> Iterator[Point]:
    for x, own in curves.groupby("x"):
        for target in question.targets:
            reached = statistics.samples_to_epsilon(own, question.measure, target).to_numpy()
            median, why = statistics.median(reached), ""
            if not median.high < np.inf:
                why = "not reached"
            elif median.low <= own.samples[own.point == 0].max():
                why = "met at once"
            yield Point(1 / target if question.x == "epsilon" else float(x), reached, why)
