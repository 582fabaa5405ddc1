"""The two studies that hold the samples equal, and compare the losses."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

import smdjax
from smdjax.sweep import statistics
from smdjax.sweep.config.report_options import POOLED
from smdjax.sweep.execution.run import Sweep
from smdjax.sweep.report import ranking, tables
from smdjax.sweep.report.series import Comparison, Line, Panel, label, split
from smdjax.sweep.report.tuning import Choice, tune
from sweeps.bench import Bench, control_errors, runs_of

PRIMAL_DUAL = ("mdvi", "plugin", "smd", "smd-sync", "pi-learning", "wang-lp", "online-reduction")
VALUE_BASED = (
    *("mdvi", "plugin", "guided", "empirical-qvi"),
    *("vr-vi", "vr-qvi", "vr-q-learning", "q-learning"),
)
MEASURE = "relative_loss"
# Below this, a relative loss is the rounding of an optimal policy's value.
_ZERO = 1e-9

Results = tuple[dict[str, list[Panel]], dict[str, pd.DataFrame]]


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The `runs` to report, whose ``problem`` is a name, and the `choices` behind them."""

    runs: pd.DataFrame
    choices: list[Choice]
    settings: dict[str, str]
    pooled: list[str]

    def comparison(self, runs: pd.DataFrame) -> Comparison:
        """Some of the runs, as a report sees them. Each is the one point of its curve."""
        return Comparison(MEASURE, runs, runs.assign(point=0), self.settings)

    def tuning(self) -> pd.DataFrame:
        """The report's table of the choices."""
        whole = self.comparison(self.runs)
        names = [_name(choice.best) for choice in self.choices]
        return tables.tuning(whole, self.choices).data.assign(problem=names)


def equal_samples(bench: Bench) -> Results:
    """Every MDP method, each with the best of as many settings."""
    sweep = bench.sweep(bench.config("equal-samples"))
    tuned, controls = _tuned(sweep), _controls(sweep)
    runs = tuned.runs.assign(line=tuned.runs.method)
    points = _points(runs)
    pairs = [
        row | {"problem": own.problem.iloc[0]}
        for own in split(runs, ["problem"])
        for row in ranking.pairs(tuned.comparison(own), tuned.pooled)
    ]
    overall = ranking.overall(tuned.comparison(runs), tuned.pooled)
    figures = {
        "equal-samples-primal-dual": _panels(points, PRIMAL_DUAL, controls),
        "equal-samples-value-based": _panels(points, VALUE_BASED, controls),
        "equal-samples-profiles": [overall.profile] if overall else [],
    }
    found = {"points": points, "tuning": tuned.tuning()}
    found |= {"pairs": pd.DataFrame(pairs)} if pairs else {}
    found |= {"across": overall.means, "profiles": overall.profile.data()} if overall else {}
    named = {f"equal-samples-{name}": table for name, table in found.items()}
    return figures, {"equal-samples": _last(points, controls), **named}


def steps(bench: Bench) -> Results:
    """`smd` with the theorem's steps, the default ones, and the best of a grid."""
    config = bench.config("steps")
    sweep = bench.sweep(config)
    tuned, controls = _tuned(sweep), _controls(sweep)
    names = "the theorem's", "the defaults", "the best of the grid"
    found = [tuned.runs.assign(line=np.where(tuned.runs.tried > 1, names[2], names[1]))]
    budgets, seeds = (sorted(set(tuned.runs[name].tolist())) for name in ("budget", "seed"))
    for cell in {cell.problem_name: cell for cell, _ in sweep.config.cells}.values():
        # The theorem's budget is a constant over epsilon squared, rounded up to two samples.
        with jax.enable_x64(True):
            constant = smdjax.theory.plan(sweep.catalogue.problem(cell), 1e-3)[1] * 1e-3**2
        epsilons = [math.sqrt(constant / (budget // 2 * 2 - 0.5)) for budget in budgets]
        run = {"samples": budgets, "epsilon": epsilons, "zip": ["samples", "epsilon"]}
        run |= {"seeds": seeds, "curve": 1}
        own = {"problem": cell.problem, "solver": {"method": "smd"}, "run": run}
        runs = runs_of(bench.sweep(own, "theorem"))
        found.append(runs.assign(line=names[0], problem=_name(cell.problem)))
    points = _points(pd.concat(found))
    last, tuning = _last(points, controls), tuned.tuning()
    figures = {"steps": _panels(points, names, controls)}
    return figures, {"steps": last, "steps-points": points, "steps-tuning": tuning}


def _tuned(sweep: Sweep) -> Tuned:
    """What a report of the whole config would choose and show, from only the runs that it needs."""
    options, cells = sweep.config.resolved["report"], sweep.config.cells
    seeds, largest = options["tuning_seeds"], max(cell.run["samples"] for cell, _ in cells)
    last = [(cell, seeds) for cell, _ in cells if cell.run["samples"] == largest]
    trials = runs_of(sweep, last)
    settings = trials.attrs["settings"]
    pooled = [name for name in options.get("pool", POOLED) if name in settings]
    settings = {name: block for name, block in settings.items() if name not in pooled}
    trials = trials[trials.samples > 0]
    best = set(tune(trials, MEASURE, settings, pooled, seeds).reported.cell)
    chosen = {(cell.problem_name, str(cell.solver)) for cell, _ in last if cell.name in best}
    others = [
        (cell, [seed for seed in own if seed not in seeds])
        for cell, own in cells
        if (cell.problem_name, str(cell.solver)) in chosen
    ]
    runs = pd.concat([trials, runs_of(sweep, others).query("samples > 0")])
    runs[MEASURE] = runs[MEASURE].mask(runs[MEASURE] < _ZERO, 0)
    tuned = tune(runs, MEASURE, settings, pooled, seeds)
    runs = tuned.reported[~tuned.reported.seed.isin(seeds)]
    return Tuned(runs.assign(problem=runs.apply(_name, axis=1)), tuned.choices, settings, pooled)


def _name(problem: pd.Series | dict) -> str:
    """Within a study, a problem's source and discount tell it from the others."""
    objective = "average reward" if problem["discount"] == 1 else label(problem, ["discount"])
    return f"{problem['source']}, {objective}"


def _controls(sweep: Sweep) -> pd.Series:
    """For each problem, the mean relative loss of the control that has the least."""
    cells = {cell.problem_name: cell for cell, _ in sweep.config.cells}
    errors = control_errors(sweep, cells.values(), MEASURE)
    return errors.groupby(lambda name: _name(cells[name].problem)).mean().min(axis=1)


def _points(runs: pd.DataFrame) -> pd.DataFrame:
    """The mean relative loss of each problem, method and budget."""
    return pd.DataFrame(
        {"problem": problem, "method": line, "samples": budget, "runs": len(own)}
        | dict(zip((MEASURE, "low", "high"), map(float, statistics.mean(own)), strict=True))
        | {"optimal": int((own == 0).sum()), "broken": int(own.isna().sum())}
        for (problem, line, budget), own in runs.groupby(["problem", "line", "budget"])[MEASURE]
    )


def _last(points: pd.DataFrame, controls: pd.Series) -> pd.DataFrame:
    """The points at the largest budget, and whether each clearly beats its control."""
    last = points[points.samples == points.samples.max()]
    control = last.problem.map(controls)
    return last.assign(control=control, beats_control=last.high < control)


def _panels(points: pd.DataFrame, names: Sequence[str], controls: pd.Series) -> list[Panel]:
    panels = []
    for problem, rows in points.groupby("problem"):
        lines = []
        for name in names:
            if len(own := rows[rows.method == name]):
                y = statistics.Estimate(*own[[MEASURE, "low", "high"]].to_numpy().T)
                lines.append(Line(name, own.samples.to_numpy(), y))
        control = "the best control", controls[problem]
        panels += [Panel(problem, "samples", "relative loss", lines, control=control)] * bool(lines)
    return panels
