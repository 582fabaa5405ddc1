"""Which method is better: in pairs on each problem, and across the problems."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smdjax.sweep import statistics
from smdjax.sweep.report.series import MAX_LINES, Comparison, Line, Panel, label, split

# Up to this many methods, each meets every other. Of more, each meets only the best.
_ALL_PAIRS = 5
# A performance profile is drawn at this many errors.
_PROFILE_POINTS = 61
# They reach at most this many decades below the largest.
_PROFILE_DECADES = 6


@dataclasses.dataclass(frozen=True)
class Overall:
    """Each ``solver``'s interquartile mean in `means`, and its `profile`, over some `problems`."""

    means: pd.DataFrame
    profile: Panel
    problems: int
    left_out: list[str]


def pairs(comparison: Comparison, pooled: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Two methods on the instances and seeds that they share, at the largest shared budget."""
    for problem, table, _ in _problems(comparison, pooled):
        last = table.loc[table.index.get_level_values(0).max()]
        lines = last.mean().sort_values(kind="stable").index
        every = itertools.combinations(lines, 2)
        for names in every if len(lines) <= _ALL_PAIRS else itertools.islice(every, len(lines) - 1):
            both = _at_largest_budget(table[list(names)])
            if both.empty:
                continue
            first, second = both.to_numpy().T
            broken = np.isinf(both).sum().tolist()
            found = statistics.difference(comparison.sign * first, comparison.sign * second)
            ends = comparison.sign * np.array([found.low, found.high])
            better = 0 if ends.max() < 0 else 1 if ends.min() > 0 else None
            # The interval leaves out the runs that broke, so it cannot clear the one that has more.
            if better is not None and broken[better] > broken[1 - better]:
                better = None
            yield {
                "problem": problem,
                **dict(zip(("first", "second"), names, strict=True)),
                "pairs": len(both),
                **dict(zip(("difference", "low", "high"), found, strict=True)),
                "wins": int((first < second).sum()),
                "losses": int((first > second).sum()),
                "broken": int(np.isinf(both).any(axis=1).sum()),
                "better": "" if better is None else names[better],
            }


def overall(comparison: Comparison, pooled: Sequence[str]) -> Overall | None:
    """Across the problems, the methods that ran on them all; None without two of each."""
    found = list(_problems(comparison, pooled))
    every = list(dict.fromkeys(line for _, table, _ in found for line in table))
    lines = [line for line in every if all(line in table for _, table, _ in found)]
    shared = [(_at_largest_budget(table[lines]), uniform) for _, table, uniform in found if lines]
    scores = [_scaled(comparison, table, uniform) for table, uniform in shared if len(table)]
    if len(scores) < 2 or len(lines) < 2:
        return None
    groups = {line: [table[line] for table in scores] for line in lines}
    means = pd.DataFrame(map(statistics.interquartile_mean, groups.values()), lines)
    means = means.sort_values("value", kind="stable").reset_index(names="solver")

    errors = pd.concat(scores).to_numpy().ravel()
    errors = errors[np.isfinite(errors) & (errors > 0)]
    high = errors.max() if len(errors) else 1.0
    low = max(errors.min(initial=high) / 2, high / 10**_PROFILE_DECADES)
    x, best = np.geomspace(low, high, _PROFILE_POINTS), set(means.solver.head(MAX_LINES))
    drawn = [Line(n, x, statistics.performance_profile(groups[n], x)) for n in lines if n in best]
    x_label = comparison.name if comparison.measure == "relative_loss" else "scaled error"
    profile = Panel(
        f"{len(scores)} problems", x_label, "share of runs at or below", drawn, "linear"
    )
    return Overall(means, profile, len(scores), [line for line in every if line not in lines])


def _problems(
    comparison: Comparison, pooled: Sequence[str]
) -> Iterator[tuple[str, pd.DataFrame, float]]:
    """Each problem's name, its results, and the uniform policy's where that is estimated.

    The results have a column a method, and a row for each budget, instance and seed. Less is
    better in them. A run that broke is infinite, and one that does not exist is NaN.
    """
    runs, sign = comparison.runs, comparison.sign
    error = sign * runs[comparison.measure]
    runs = runs.assign(
        _error=error.where(np.isfinite(error), np.inf),
        _unit=runs.groupby([*pooled, "seed"], dropna=False).ngroup(),
        # A budget that follows from an epsilon is each method's own.
        budget=runs.budget.astype(float).fillna(0) * ("budget" in comparison.settings),
    )
    names = [*comparison.problem, *comparison.conditions]
    for rows in split(runs, names) if runs.line.nunique() > 1 else ():
        table = rows.groupby(["budget", "_unit", "line"])["_error"].mean().unstack()
        uniform = np.nan if comparison.is_error else sign * rows.uniform_value.mean()
        yield label(rows.iloc[0], names), table[rows.line.unique()], uniform


def _at_largest_budget(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that every column has."""
    table = table.dropna()
    return table.loc[table.index.get_level_values(0).max()] if len(table) else table


def _scaled(comparison: Comparison, table: pd.DataFrame, uniform: float) -> pd.DataFrame:
    """One problem's results on a scale that all share, with 0 as the best and 1 as poor."""
    if comparison.measure == "relative_loss":
        return table
    means = table.where(np.isfinite(table)).mean()
    best = 0 if comparison.is_error else means.min()
    span = np.fmax(means.max(), uniform) - best
    return (table - best) / (span if span > 0 else 1)
