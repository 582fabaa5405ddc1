"""Successive halving beside the plain search of the same 256 points, on four problems.

Each search chooses on two seeds. The two choices are then run on 32 others.
Usage: python benchmarks/halving.py
"""

import tempfile
import warnings

import smdjax
from smdjax.sweep import statistics

PROBLEMS = [
    {"source": "garnet", "states": 30, "actions": 3, "seed": 1, "discount": 0.95},
    {"source": "riverswim", "discount": 0.95},
    {"source": "gridworld", "discount": 0.9},
    {"source": "inventory", "tabular": True, "discount": 0.9},
]
METHODS = ("smd", "smd-sync")
OPTIONS = ["scale_primal", "scale_dual"]
SAMPLES, TUNING_SEEDS = 50_000, [0, 1]


def sweep(problem, solver, seeds, **tables):
    run = {"samples": SAMPLES, "seeds": seeds, "curve": 1}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        config = {"problem": problem, "solver": solver, "run": run, **tables}
        return smdjax.run_sweep(config, folder, progress=False)


def chosen(problem, method, halving):
    """A search's ranking of its last rung, and the samples that it drew."""
    runs = sweep(
        problem,
        {"method": method} | {name: {"log": [0.01, 100.0]} for name in OPTIONS},
        TUNING_SEEDS,
        search={"points": 256, "halving": halving},
        report={"tuning_seeds": TUNING_SEEDS},
    )
    last = runs[runs.budget == SAMPLES].fillna({"relative_loss": float("inf")})
    ranking = last.groupby(OPTIONS).relative_loss.mean().sort_values(kind="stable").index
    return list(ranking), runs.groupby([*OPTIONS, "seed"]).samples.max().sum()


def held_out(problem, method, setting):
    solver = {"method": method, **dict(zip(OPTIONS, setting, strict=True))}
    value, low, high = statistics.mean(sweep(problem, solver, range(2, 34)).relative_loss)
    return f"{value:.2g} [{low:.2g}, {high:.2g}]"


def main():
    print("| problem | method | samples | its choice's rank | halving | plain search |")
    print("|---|---|---|---|---|---|")
    for problem in PROBLEMS:
        for method in METHODS:
            (halved, drawn), (plain, whole) = (chosen(problem, method, h) for h in (True, False))
            losses = {best: held_out(problem, method, best) for best in {halved[0], plain[0]}}
            print(
                f"| {problem['source']} | `{method}` | {drawn / whole:.0%} | "
                f"{plain.index(halved[0]) + 1} | {losses[halved[0]]} | {losses[plain[0]]} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
