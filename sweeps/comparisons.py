"""The two studies that hold the samples equal, and compare the losses."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import smdjax
from smdjax.running.sources import load_source
from smdjax.sweep import statistics
from smdjax.sweep.config.axes import axis
from smdjax.sweep.report.series import Line, Panel, split
from sweeps.bench import SCALES, Bench, Tables, problems
from sweeps.scaling import FEWEST_POINTS, exponent_columns

PRIMAL_DUAL = ("smd", "smd-sync", "plugin", "pi-learning", "wang-lp", "online-reduction")
VALUE_BASED = (
    *("smd", "guided", "plugin", "empirical-qvi"),
    *("vr-vi", "vr-qvi", "vr-q-learning", "q-learning"),
)
# The figures stop here. Below it, most runs have the optimal policy itself.
FLOOR = 1e-5
# A mean above this is still near the uniform policy's, and is left out of a slope.
_UNDER_WAY = 0.9

Results = tuple[dict[str, list[Panel]], list[dict[str, Any]]]


def equal_samples(bench: Bench) -> Results:
    """Every MDP method, each with the best of as many settings."""
    trials = bench.curves(bench.config("equal-samples-tuning"), "tuning")
    runs = bench.tuned(bench.config("equal-samples"), trials)
    runs = runs.assign(line=runs.method)
    figures = {
        "equal-samples-primal-dual": _panels(runs, PRIMAL_DUAL),
        "equal-samples-value-based": _panels(runs, VALUE_BASED),
    }
    return figures, _rows(runs)


def steps(bench: Bench) -> Results:
    """`smd` with the theorem's steps, the default ones, and the best of a grid."""
    tables = bench.config("steps")
    trials = bench.curves(bench.config("steps-tuning"), "tuning")
    theorem = [bench.curves(_theorems(tables, block), "theorem") for block in problems(tables)]
    found = {
        "the theorem's": pd.concat(theorem),
        "the defaults": bench.curves(tables),
        "the best of the grid": bench.tuned(tables, trials, "tuned"),
    }
    runs = pd.concat(runs.assign(line=name) for name, runs in found.items())
    return {"steps": _panels(runs, list(found))}, _rows(runs)


def _theorems(tables: Tables, block: Tables) -> Tables:
    """The runs of one problem, each with the epsilon that the theorem promises for its budget."""
    budgets = list(axis("samples", tables["run"]["samples"]))
    # The theorem's budget is a constant over epsilon squared, rounded up.
    with jax.enable_x64(True):
        constant = smdjax.theory.plan(load_source(**block), 1e-3)[1] * 1e-3**2
    epsilons = [math.sqrt(constant / (budget - 0.5)) for budget in budgets]
    run = tables["run"] | {"samples": budgets, "epsilon": epsilons, "zip": ["samples", "epsilon"]}
    return tables | {"problem": block, "run": run}


def _curve(runs: pd.DataFrame) -> tuple[np.ndarray, list[np.ndarray]]:
    """The budgets, and the relative losses at each."""
    budgets, losses = zip(*runs.groupby("budget").relative_loss, strict=True)
    return np.array(budgets, float), [np.maximum(loss.to_numpy(), 0) for loss in losses]


def _panels(runs: pd.DataFrame, names: Sequence[str]) -> list[Panel]:
    panels = []
    for own in split(runs, ["source"]):
        lines = []
        for name in (name for name in names if name in set(own.line)):
            budgets, losses = _curve(own[own.line == name])
            means = np.transpose([statistics.mean(loss) for loss in losses])
            lines.append(Line(name, budgets, statistics.Estimate(*np.maximum(means, FLOOR))))
        panels.append(Panel(own.source.iloc[0], "samples", "relative loss", lines))
    return panels


def _rows(runs: pd.DataFrame) -> list[dict[str, Any]]:
    """The loss at the largest budget, and the exponent of the loss in the samples."""
    rows = []
    for own in split(runs, ["source", "line"]):
        budgets, losses = _curve(own)
        falling = [i for i, loss in enumerate(losses) if FLOOR < loss.mean() < _UNDER_WAY]
        slope = None
        if len(falling) >= FEWEST_POINTS:
            slope = statistics.slope(budgets[falling], [losses[i] for i in falling])
        last, final = own.sort_values("budget").iloc[-1], statistics.mean(losses[-1])
        settings = (name for name in (*SCALES, "epsilon") if pd.notna(last.get(name)))
        rows.append(
            {
                "problem": last.source,
                "method": last.line,
                "settings": " ".join(f"{name}={last[name]:.3g}" for name in settings),
                "samples": last.budget,
                **dict(zip(("relative_loss", "loss_low", "loss_high"), final, strict=True)),
                **exponent_columns(slope),
                "broken": int((own.status != "ok").sum()),
            }
        )
    return rows
