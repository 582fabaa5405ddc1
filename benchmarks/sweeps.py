"""Whole sweep commands, beside one thread of C and one long run.

Each time is that of a fresh process: starting, compiling, running, scoring and the report.
A first command has an empty cache of compiled programs. A second has the first's, and another
instance and discount.
Usage: python benchmarks/sweeps.py [ROUNDS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from compiled import nanoseconds_per_iteration

LARGE = {"states": 256, "actions": 4, "method": "smd", "samples": 6_000_000, "seeds": 64}
SMALL = {"states": 8, "actions": 2, "method": "smd-sync", "samples": 1000, "seeds": 200_000}

CONFIG = """
solver = {{ method = "{method}" }}
run = {{ samples = {samples}, seeds = {seeds} }}
[problem]
source = "garnet"
states = {states}
actions = {actions}
discount = {discount}
seed = {seed}
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float
    compiled: int


def command(home, *arguments):
    """What one command costs, with its cache in the folder `home`."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "smdjax", *map(str, arguments)],
            stdout=subprocess.DEVNULL,
            stderr=log,
            env=kept | {"XDG_CACHE_HOME": str(home), "JAX_LOG_COMPILES": "1"},
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        log.seek(0)
        said = log.read()
    if status:
        raise SystemExit(f"a timed command failed: {said[-1000:]}")
    compiled = said.count("Finished XLA compilation") - said.count("compilation cache hit")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e9, compiled)


def sweeps(settings):
    """A first command and a second."""
    with tempfile.TemporaryDirectory() as home:
        for seed, discount in enumerate((0.9, 0.95)):
            config = Path(home, "sweep.toml")
            config.write_text(CONFIG.format(**settings, seed=seed, discount=discount))
            yield command(home, "sweep", config, "--out", Path(home, f"out{seed}"), "--quiet")


def in_c():
    """The seconds that one thread of C takes for the large sweep, from an eighth of its runs."""
    iterations = LARGE["seeds"] * LARGE["samples"] // 2
    return nanoseconds_per_iteration(LARGE["states"], iterations // 8) * iterations / 1e9


def one_run():
    """The seconds of one run that draws as many samples as the whole small sweep."""
    with tempfile.TemporaryDirectory() as home:
        source = "garnet:states={states},actions={actions}".format(**SMALL)
        samples = SMALL["samples"] * SMALL["seeds"]
        flags = "--discount", 0.9, "--method", SMALL["method"], "--samples", samples
        return command(home, "solve", source, *flags).seconds


def table(title, settings, name, reference, rounds):
    """Print medians. A round times the reference just before and just after its first command."""
    references, costs = [], []
    for _ in range(rounds):
        commands = sweeps(settings)
        before, first, after = reference(), next(commands), reference()
        references.append((before + after) / 2)
        costs.append([first, *commands])
    print(f"| {title} | seconds | ratio | its range | CPU seconds | peak memory | compiled |")
    print(f"|---|---|---|---|---|---|---|\n| {name} | {np.median(references):.1f} | 1 | | | | |")
    by_command = np.swapaxes(costs, 0, 1)
    for label, own in zip(("`smdjax sweep`", "a second command"), by_command, strict=True):
        cost, ratios = Cost(*np.median(own, axis=0)), own[:, 0] / references
        print(
            f"| {label} | {cost.seconds:.1f} | {np.median(ratios):.2f} | {ratios.min():.2f} to "
            f"{ratios.max():.2f} | {cost.cpu_seconds:.1f} | {cost.gigabytes:.2f} GB | "
            f"{own[:, -1].max():.0f} |"
        )
    print(flush=True)


def main():
    rounds = int(sys.argv[1]) if sys.argv[1:] else 3
    title = "64 seeds of `smd`, 1,024 pairs, 6e6 samples each"
    table(title, LARGE, "one thread of C", in_c, rounds)
    title = "200,000 runs of `smd-sync`, 16 pairs, 1,000 samples each"
    table(title, SMALL, "one run of 2e8 samples", one_run, rounds)
    print("The targets are the ratios 0.9 and 2, and nothing compiled by a second command.")


if __name__ == "__main__":
    main()
