"""The samples at which an error is reached, and their exponent in one quantity."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smdjax.sweep import statistics
from smdjax.sweep.config.report_options import ERRORS
from smdjax.sweep.report.series import Line, Panel, split

FEWEST_POINTS = 3
_X_LABELS = {
    "epsilon": "1 / ε",
    "horizon": "1 / (1 - discount)",
    "mixing_time": "mixing time",
    "tau": "τ",
    "costs": "constraints K",
    "cost_bound": "largest cost D",
    "size": "m + n",
}


@dataclasses.dataclass(frozen=True)
class Question:
    """How do the samples that bring `measure` to `epsilon` grow with `x`?

    Attributes:
        x: a column of the runs, ``horizon``, ``size``, or ``epsilon`` for 1 / epsilon.
        epsilon: in the problem's own units. There are several only if `x` is ``epsilon``.
        bounds: the exponent of each line's worst-case bound, where it has one.
        where: the settings that pick the runs out of the study's.
    """

    title: str
    x: str
    measure: str
    epsilon: Sequence[float]
    bounds: Mapping[str, float]
    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def budget_curves(curves: pd.DataFrame) -> pd.DataFrame:
    """Join the runs of one method, problem, instance and seed into one curve over their budgets.

    A method's steps can depend on its budget, so a point partway through a long run is not the
    answer of a short one. With ``curve = 1``, each joined point is the end of its own run.
    """
    own = [name for name in curves.attrs["settings"] if name != "budget"]
    # Naming the joined curves as cells lets `statistics.samples_to_epsilon` take them for runs.
    joined = curves.assign(cell=curves.groupby(own, dropna=False).ngroup())
    joined = joined.sort_values(["cell", "seed", "budget", "samples"])
    return joined.assign(point=joined.groupby(["cell", "seed"]).cumcount())


def crossings(curves: pd.DataFrame, measure: str, epsilon: float) -> tuple[np.ndarray, bool]:
    """Each curve's samples to `epsilon`, and whether their median's interval is within the budgets.

    If it does not, the budgets were too few or too many to measure the median.
    """
    reached = statistics.samples_to_epsilon(curves, measure, epsilon).to_numpy()
    median = statistics.median(reached)
    return reached, bool(
        median.low > curves.samples[curves.point == 0].max() and median.high < np.inf
    )


def answer(question: Question, curves: pd.DataFrame) -> tuple[Panel, list[dict[str, Any]]]:
    """A panel with a line a method, and a row of the table for each."""
    for name, value in question.where.items():
        curves = curves[curves[name] == value]
    lines, rows = [], []
    for name, own in _lines(curves):
        points = list(_points(question, own))
        x = np.array([x for x, _, measured in points if measured])
        groups = [reached for _, reached, measured in points if measured]
        slope = statistics.slope(x, groups, of="median") if len(x) >= FEWEST_POINTS else None
        if groups:
            y = statistics.Estimate(*np.transpose([statistics.median(g) for g in groups]))
            lines.append(Line(name, x, y, question.bounds.get(name), slope))
        every = np.concatenate([reached for _, reached, _ in points])
        rows.append(
            {
                "question": question.title,
                "method": name,
                **exponent_columns(slope),
                "bound": question.bounds.get(name, np.nan),
                "fitted_at": " ".join(f"{value:.3g}" for value in x),
                "medians": " ".join(f"{np.median(group):.2g}" for group in groups),
                "points": len(points),
                "never": int(np.isinf(every).sum()),
                "curves": len(every),
            }
        )
    unit = "entries read" if question.x == "size" else "samples"
    target = "ε" if question.x == "epsilon" else f"{question.epsilon[0]:g}"
    y_label = f"{unit} to {ERRORS[question.measure]} {target}"
    return Panel(question.title, _X_LABELS.get(question.x, question.x), y_label, lines), rows


def exponent_columns(slope: statistics.Estimate | None) -> dict[str, float]:
    """A fitted exponent as a table gives it; NaN if there were too few points for one."""
    return dict(zip(("exponent", "low", "high"), slope or [np.nan] * 3, strict=True))


def _lines(curves: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    published = curves.get("published", pd.Series(False, curves.index)).astype(str) == "True"
    named = curves.assign(line=curves.method.where(~published, curves.method + ", published"))
    ordered = sorted(split(named, ["line"]), key=lambda own: own.line.iloc[0][:3] != "smd")
    yield from ((own.line.iloc[0], own) for own in ordered)


def _points(question: Question, curves: pd.DataFrame) -> Iterator[tuple[float, np.ndarray, bool]]:
    if question.x == "epsilon":
        for epsilon in question.epsilon:
            yield 1 / epsilon, *crossings(curves, question.measure, epsilon)
        return
    derived = {"horizon": "1 / (1 - discount)", "size": "rows + columns"}
    for x, own in curves.groupby(curves.eval(derived.get(question.x, question.x))):
        yield float(x), *crossings(own, question.measure, question.epsilon[0])
