"""Whole sweep commands, beside one thread of C and one long run.

Each time is that of a fresh process: starting, compiling, running, scoring and the report.
A first command has an empty cache of compiled programs. A second has the first's, and another
instance and discount.
Usage: python benchmarks/sweeps.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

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


def table(title, reference, seconds, first, second):
    print(f"| {title} | seconds | ratio | CPU seconds | peak memory | programs compiled |")
    print(f"|---|---|---|---|---|---|\n| {reference} | {seconds:.1f} | 1 | | | |")
    for name, cost in (("`smdjax sweep`", first), ("a second command", second)):
        print(
            f"| {name} | {cost.seconds:.1f} | {cost.seconds / seconds:.2f} | "
            f"{cost.cpu_seconds:.1f} | {cost.gigabytes:.2f} GB | {cost.compiled} |"
        )
    print(flush=True)


def main():
    iterations = LARGE["samples"] // 2
    each = nanoseconds_per_iteration(LARGE["states"], iterations) * iterations / 1e9
    in_c, large = LARGE["seeds"] * each, list(sweeps(LARGE))
    table("64 seeds of `smd`, 1,024 pairs, 6e6 samples each", "one thread of C", in_c, *large)

    with tempfile.TemporaryDirectory() as home:
        source = "garnet:states={states},actions={actions}".format(**SMALL)
        samples = SMALL["samples"] * SMALL["seeds"]
        flags = "--discount", 0.9, "--method", SMALL["method"], "--samples", samples
        one = command(home, "solve", source, *flags)
    small = list(sweeps(SMALL))
    title = "200,000 runs of `smd-sync`, 16 pairs, 1,000 samples each"
    table(title, "one run of 2e8 samples", one.seconds, *small)

    print(f"64 seeds against C:            {large[0].seconds / in_c:.2f} (target 0.9)")
    print(f"200,000 runs against one:      {small[0].seconds / one.seconds:.2f} (target 2)")
    again, first = (large[i].compiled + small[i].compiled for i in (1, 0))
    print(f"compiled by the second commands: {again} of {first} programs (target 0)")


if __name__ == "__main__":
    main()
