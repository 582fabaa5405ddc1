"""Measure `guided`: its samples beside `plugin`, and its time.

python benchmarks/guided.py efficiency --held-out   # problems that it was not tuned on
python benchmarks/guided.py efficiency [FOLDER]     # those that it was; FOLDER as for accuracy.py
python benchmarks/guided.py speed
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from accuracy import HELD_OUT, STARTS

import smdjax
from smdjax.running.sources import load_source

BUDGETS = 10 * 2 ** np.arange(11)  # samples a pair
BANDS = (160, 320, 640), (1280, 2560), (5120, 10240)  # plugin's budgets, in the columns of savings
COMPARED = 640  # the budget at which the two methods' mean and worst losses are shown
SOURCES = {
    "garnet:states=50,actions=4,branching=5": 0.9,
    "garnet:states=50,actions=4,branching=5,seed=1": 0.99,
    "garnet:states=50,actions=4,branching=5,seed=2": 1,
    "gym:FrozenLake-v1": 0.95,
    "gym:FrozenLake8x8-v1": 0.95,
    "gym:CliffWalkingSlippery-v1": 0.95,
}


def table(*header):
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_losses(mdp, solver, seeds, budgets):
    """[seeds, budgets]: the relative loss along one run for each seed."""

    @jax.jit
    def policies(key):
        def go_on(state, more):
            state = smdjax.step(mdp, state, more)
            return state, smdjax.result(mdp, state).policy

        state = smdjax.init(key, mdp, solver, int(budgets[-1]) * mdp.pairs)
        return jax.lax.scan(go_on, state, np.diff(budgets, prepend=0))[1]

    found = np.array([policies(jax.random.key(seed)) for seed in range(seeds)])
    losses = np.asarray(smdjax.relative_loss(mdp, found))
    return np.where(losses > 1e-9, losses, 0)


def samples_to_reach(losses, target):
    """The budget from which `losses` stays at or under `target`, interpolated on log scales."""
    above = np.flatnonzero(losses > target)
    if not len(above):
        return BUDGETS[0]
    last = above[-1]
    if last == len(losses) - 1 or losses[last + 1] == 0:
        return 2 * BUDGETS[last]
    share = np.log(losses[last] / target) / np.log(losses[last] / losses[last + 1])
    return BUDGETS[last] * 2**share


def geometric_mean(factors):
    known = np.log([factor for factor in factors if factor > 0])
    return np.exp(known.mean()) if len(known) else np.nan


def efficiency(args):
    files = {str(args.folder / f"{name}.csv"): 0.9 for name in STARTS} if args.folder else {}
    bands = (f"{band[0]:,} to {band[-1]:,}" for band in BANDS)
    compared = (f"{name} at {COMPARED}: mean, worst" for name in ("plugin", "guided"))
    table("problem", "discount", "seeds", *bands, "all", "worst ratio", *compared)
    savings = []
    for source, discount in HELD_OUT if args.held_out else (SOURCES | files).items():
        mdp = load_source(source, discount=discount)
        # A small problem's loss hangs on one or two choices, so its mean needs more seeds.
        seeds = max(args.seeds, (3_000 if args.held_out else 12_000) // mdp.pairs)
        runs = (
            run_losses(mdp, smdjax.method("plugin"), seeds, BUDGETS),
            run_losses(mdp, smdjax.guided(), seeds, BUDGETS[:-1]),
        )
        even, aimed = (losses.mean(axis=0) for losses in runs)
        # Where plugin is right in every run, there is no loss to reach.
        targets = {n: loss for n, loss in zip(BUDGETS, even, strict=True) if loss > 0}
        factors = {n: n / samples_to_reach(aimed, loss) for n, loss in targets.items()}
        columns = *BANDS, sum(BANDS, ())
        savings.append([geometric_mean(factors.get(n, 0) for n in band) for band in columns])
        with np.errstate(divide="ignore", invalid="ignore"):
            worst = np.where(aimed > 0, aimed / even[:-1], 0)[1:].max()
        at_budget = (losses[:, list(BUDGETS).index(COMPARED)] for losses in runs)
        shown = (f"{losses.mean():.3%}, {losses.max():.3%}" for losses in at_budget)
        row(Path(source).name, discount, seeds, *map(times, savings[-1]), f"{worst:.2f}", *shown)
    means = (times(geometric_mean(band)) for band in np.transpose(savings))
    row("geometric mean", "", "", *means, "", "", "")


def times(factor):
    return f"{factor:.1f}x" if factor > 0 else ""


def speed(args):
    mdp = load_source("garnet:states=5000,actions=4,branching=200", discount=0.9)
    table("20,000 pairs x 200 successors, 5e7 samples", "seconds", "CPU seconds", "relative loss")
    for name in ("guided", "plugin"):
        began, cpu = time.perf_counter(), time.process_time()
        solution = smdjax.solve(jax.random.key(0), mdp, smdjax.method(name), 5 * 10**7)
        policy = np.asarray(solution.policy)
        taken = f"{time.perf_counter() - began:.1f}", f"{time.process_time() - cpu:.1f}"
        row(f"{name}, compiling included", *taken, f"{smdjax.relative_loss(mdp, policy):.1e}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (efficiency, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=parts, default="speed")
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--held-out", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts[arguments.part](arguments)
