"""``smdjax sweep``: run a config into a folder."""

from __future__ import annotations

import argparse
import importlib
import re
import signal
import sys
from typing import TYPE_CHECKING

from smdjax.cli import report

if TYPE_CHECKING:
    from smdjax.sweep.execution.run import Sweep

_EXECUTION = "workers", "scheduler", "threads", "shard", "memory", "vectorize", "checkpoint_seconds"
_BYTES = {"K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    add = parser.add_argument
    add("config", metavar="CONFIG.toml", help="the grid; `smdjax example` writes one out")
    add("--out", metavar="DIR", help="the results' folder; runs that it has are not done again")
    add("--encoding", metavar="NAME", help="the config's, such as cp1251 (default: detected)")
    add("--dry-run", action="store_true", help="only show runs, compilations, samples and memory")
    add("--no-report", action="store_true", help="do not write the report at the end")
    add("--quiet", action="store_true", help="show no progress")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, metavar="N", help="start a local Dask cluster of N processes")
    where("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")
    where("--threads", type=int, metavar="N", help="run N batches at once; by default one a core")
    add("--shard", type=_shard, metavar="I/N", help="do one of N shares; I counts from 0 or from 1")
    add("--memory", type=_size, metavar="SIZE", help="for all the batches in hand, such as 4GB")
    add(
        "--vectorize",
        action=argparse.BooleanOptionalAction,
        help="make each batch a vmap; by default, everywhere but on a CPU",
    )
    add(
        "--checkpoint-seconds",
        type=float,
        metavar="S",
        help="how often an unfinished batch is saved; by default 10",
    )


def run(args: argparse.Namespace) -> int:
    """Run the sweep, and then write its report."""
    if args.out is None and not args.dry_run:
        raise ValueError("give --out DIR, the folder for the results")
    from smdjax.sweep.execution.run import Execution, Sweep
    from smdjax.sweep.storage.load import Results

    given = {name: getattr(args, name) for name in _EXECUTION if getattr(args, name) is not None}
    sweep = Sweep(args.config, args.out, Execution(progress=not args.quiet, **given), args.encoding)
    if args.dry_run:
        _describe(sweep)
        return 0
    reports = sweep.how.shard[1] == 1 and not args.no_report
    # A job scheduler sends SIGTERM before it kills, which leaves time to save.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        done = sweep.run(lambda: reports and importlib.import_module("smdjax.sweep.report.page"))
    except KeyboardInterrupt:
        print(
            "\nThe work so far is saved; the same command does the rest.", end="", file=sys.stderr
        )
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
    stored = done.total - done.missing
    print(f"{done.total:,} runs in {args.out}: {done.missing:,} new, {stored:,} already there")
    for (status, message), count in done.troubles.most_common(10):
        print(f"warning: {count:,} of them are {status}: {message}", file=sys.stderr)
    if sweep.how.shard[1] > 1:
        print(f"When all the shards' results are in one folder, run: smdjax report {args.out}")
    if reports:
        report.write(args.out)
    elif (sweep.folder.path / "inputs").is_dir():  # A report would tell of runs set aside.
        Results(args.out).warn()
    return 0


def _describe(sweep: Sweep) -> None:
    plan, machine = sweep.plan(), sweep.local_machine()
    widths = [plan.layout(group, machine)[0] for group in plan.groups.values()]
    notes = [f"{plan.total - plan.missing:,} already stored", f"{plan.missing:,} to do"]
    notes += [f"{len(plan.refused):,} of which cannot start"] * bool(plan.refused)
    print(f"runs          {plan.total:,} ({', '.join(notes)})")
    print(f"compilations  {len(plan.groups):,}")
    print(f"samples       {plan.new_samples():,}")
    print(
        f"memory        about {plan.memory(machine) / 1e6:,.1f} MB in batches: "
        f"{machine.workers} at a time, of up to {max(widths, default=0):,} runs each"
    )


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if not match:
        raise argparse.ArgumentTypeError(f"write I/N, such as 3/16, not {text!r}")
    return int(match[1]), int(match[2])


def _size(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT])I?B?\s*", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"write a size such as 500MB or 4GB, not {text!r}")
    return float(match[1]) * _BYTES[match[2]]
