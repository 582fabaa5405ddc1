"""Choosing each method's best setting on some runs, and reporting it on the others.

The best of many noisy means is partly luck, which does not repeat on other seeds.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smdjax.sweep.report.series import Comparison, label, shown, sign, split

# Means that differ by this share of their size are equal but for rounding.
_TIE = 1e-9
# A value is at the edge if it is among this share of those tried, at either end. On a grid that
# is the end itself; a random search seldom lands on its range's very end.
_EDGE_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class Choice:
    """One method's best setting on one problem.

    Attributes:
        best: a run of that setting.
        options: those that were varied.
        grid: a row for each setting that ran at the largest budget, with the ``mean`` of its
            tuning runs and how many of them were ``broken``.
        tried: how many settings ran at any budget.
        samples: the budgets of all the tuning runs together.
        edges: a phrase for each option whose best value is at an end of those tried.
        flattered: whether the runs that are reported had a part in the choice.
    """

    best: pd.Series
    options: list[str]
    grid: pd.DataFrame
    tried: int
    samples: float
    edges: list[str]
    flattered: bool


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The `choices`, and the runs to report: each method's, or its best setting's.

    `reported` gains the columns ``line``, a name that is the same whatever was chosen, and
    ``tried``, the settings that it was chosen among.
    """

    choices: list[Choice]
    reported: pd.DataFrame


def tune(
    runs: pd.DataFrame,
    measure: str,
    settings: dict[str, str],
    pooled: Sequence[str] = (),
    seeds: Sequence[int] | None = None,
) -> Tuning:
    """Choose among each method's numeric options, for each problem, at the largest budget.

    Args:
        runs: rows of `load_sweep`.
        measure: the column to choose by.
        settings: the block of each column that is a setting, without the `pooled` ones.
        pooled: the settings that tell a problem's instances apart.
        seeds: those to tune on. By default `_tuning_runs` picks them.
    """
    solver = [name for name, block in settings.items() if block == "solver"]
    solver = [n for n in solver if n == "method" or runs[n].nunique(dropna=False) > 1]
    numeric = [name for name in solver if runs[name].dtype.kind in "if"]
    place = [name for name, block in settings.items() if block != "solver" and name != "budget"]
    runs = runs.reset_index(drop=True)
    # A method's defaults are a line of their own, beside its grid.
    variant = runs[[n for n in solver if n not in numeric]].join(runs[numeric].notna())
    variant = variant.groupby(list(variant), dropna=False, sort=False).ngroup()
    runs = runs.assign(_variant=variant, line="", tried=1, _kept=True)

    budget = ["budget"] * ("budget" in settings)
    # Options that move only with the problem or the budget leave nothing to choose among.
    distinct = runs.drop_duplicates([*place, *budget, "_variant", *numeric])
    swept = set(distinct["_variant"][distinct.duplicated([*place, *budget, "_variant"])])
    for own in split(distinct, ["_variant"]):
        row = own.iloc[0]
        name = label(row, [n for n in solver if own[n].nunique() == 1])
        runs.loc[variant == row["_variant"], "line"] = name + ", tuned" * (row["_variant"] in swept)

    choices = []
    for rows in split(runs, place) if swept else ():
        variants = list(split(rows, ["_variant"]))
        grids = [
            (own, options)
            for own in variants
            if own["_variant"].iloc[0] in swept
            and (options := [name for name in numeric if own[name].nunique() > 1])
        ]
        if not grids:
            continue
        tuning = _tuning_runs(rows, grids, pooled, seeds)
        for own, options in grids:
            choice, chosen = _choose(own, options, measure, tuning[own.index])
            choices.append(choice)
            runs.loc[own.index, "_kept"], runs.loc[own.index, "tried"] = chosen, choice.tried
        # Methods that were not tuned give up those runs too, so that all are seen on the same.
        for own in variants:
            held_out = runs["_kept"][own.index] & ~tuning[own.index]
            if held_out.any():
                runs.loc[own.index, "_kept"] = held_out
    return Tuning(choices, runs[runs["_kept"]].drop(columns=["_variant", "_kept"]))


def _tuning_runs(
    rows: pd.DataFrame,
    grids: list[tuple[pd.DataFrame, list[str]]],
    pooled: Sequence[str],
    seeds: Sequence[int] | None,
) -> pd.Series:
    """Which of a problem's runs are for tuning.

    If only some settings went on to more seeds, those that all have. Otherwise the first half
    of the seeds or, with one seed, of the instances.
    """
    if seeds is not None:
        return rows.seed.isin(seeds)
    own = [set(s) for grid, options in grids for s in grid.groupby(options).seed.unique()]
    shared, every = set.intersection(*own), set.union(*own)
    if shared and shared < every:
        return rows.seed.isin(shared)
    units = ["seed"] if len(every) > 1 or not pooled else list(pooled)
    number = rows.groupby(units, dropna=False).ngroup()
    tuned = np.unique(number[np.concatenate([grid.index for grid, _ in grids])])
    return number.isin(tuned[: max(len(tuned) // 2, 1)])


def _choose(
    runs: pd.DataFrame, options: list[str], measure: str, tuning: pd.Series
) -> tuple[Choice, pd.Series]:
    """The choice, and which runs have its setting."""
    trials = runs[tuning] if tuning.any() else runs
    budget = trials.budget.astype(float).fillna(0)
    last = trials[budget == budget.max()]
    last = last.assign(broken=~np.isfinite(last[measure]))
    grid = last.groupby(options).agg(mean=(measure, "mean"), broken=("broken", "sum")).reset_index()
    values = {name: np.unique(runs[name]) for name in options}
    places = pd.DataFrame({n: np.searchsorted(values[n], grid[n]) for n in options})

    # A run that broke rules its setting out. Of equals, the nearest to the middle is the safest.
    score = (grid["mean"] * sign(measure)).fillna(np.inf)
    score = score[grid.broken == grid.broken.min()]
    equals = score.index[np.isclose(score, score.min(), rtol=_TIE, atol=0)]
    middle = pd.Series({name: (len(values[name]) - 1) / 2 for name in options})
    winner = (places.loc[equals] - middle).abs().sum(axis=1).idxmin()

    edges = []
    for name in options:
        count, place = len(values[name]), places[name][winner]
        if min(place, count - 1 - place) < _EDGE_SHARE * count:
            way, end = ("larger", -1) if 2 * place >= count else ("smaller", 0)
            edges.append(f"try a {way} {name} than {shown(values[name][end])}")
    chosen = (runs[options] == grid.loc[winner, options]).all(axis=1)
    # Settings that never reached the largest budget were dropped on whichever seeds they ran.
    reached = runs.groupby(options).budget.transform("max").astype(float)
    dropped_on_reported = (~tuning & (reached < budget.max())).any()
    flattered = not tuning.any() or tuning[chosen].all() or dropped_on_reported
    samples = float(trials.budget.astype(float).fillna(trials.samples).sum())
    tried = len(trials.drop_duplicates(options))
    best = runs[chosen].iloc[0]
    return Choice(best, options, grid, tried, samples, edges, bool(flattered)), chosen


@dataclasses.dataclass(frozen=True)
class HeatMap:
    """The final error over one or two options, as [y, x]. `best` is a row and a column."""

    title: str
    means: pd.DataFrame
    broken: np.ndarray
    best: tuple[int, int]
    on_edge: bool

    def data(self) -> pd.DataFrame:
        """A row a cell."""
        y, x = np.meshgrid(self.means.index, self.means.columns, indexing="ij")
        names = {"y_label": self.means.index.name, "x_label": self.means.columns.name}
        cells = {"y": y, "x": x, "value": self.means.to_numpy(), "broken": self.broken}
        return pd.DataFrame(
            {"panel": self.title, **names} | {n: v.ravel() for n, v in cells.items()}
        )


def heat_map(comparison: Comparison, choice: Choice) -> HeatMap | None:
    """The tuning runs over two options, with any others as chosen. A search has no grid."""
    grid, best = choice.grid, choice.best
    swept = sorted(choice.options, key=lambda name: not name.startswith(("step", "scale")))
    grid = grid[(grid[swept[2:]] == best[swept[2:]]).all(axis=1)].assign(**{"": ""})
    y, x = ["", *swept[:2]][-2:]
    if len(grid) < 2 or grid[y].nunique() * grid[x].nunique() > 2 * len(grid):
        return None
    means, broken = (grid.pivot(index=y, columns=x, values=n) for n in ("mean", "broken"))
    place = means.index.get_loc(best.get(y, "")), means.columns.get_loc(best[x])
    settings = *comparison.solver, *comparison.problem, *comparison.run
    names = [n for n in settings if n not in (y, x, "budget")]
    return HeatMap(label(best, names), means, broken.to_numpy() > 0, place, bool(choice.edges))
