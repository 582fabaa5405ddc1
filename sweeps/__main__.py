"""Run studies, fit their exponents and draw their figures."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from smdjax._core.runtime import collect_garbage_rarely
from smdjax._core.workarounds.flags import allow_loop_kernels
from smdjax.io.output import atomic_write, write_csv
from smdjax.sweep.report import figures
from sweeps.bench import Bench
from sweeps.studies import STUDIES


def run_study(name: str, bench: Bench, results: Path) -> pd.DataFrame:
    """Do a study's missing runs, write its figures and tables, and return its main table."""
    drawn, tables = STUDIES[name](bench)
    results.mkdir(parents=True, exist_ok=True)
    for stem, table in tables.items():
        rounded = {
            n: table[n].map("{:.4g}".format).astype(float) for n in table.select_dtypes(float)
        }
        write_csv(results / f"{stem}.csv", table.assign(**rounded))
    for stem, panels in drawn.items():
        if panels:
            order = list(dict.fromkeys(line.label for panel in panels for line in panel.lines))
            with figures.style(), atomic_write(results / f"{stem}.png") as path:
                figures.lines_figure(panels, order).savefig(path, format="png", dpi=120)
    return tables[name]


def main(arguments: Sequence[str] | None = None) -> None:
    """The command."""
    parser = argparse.ArgumentParser("python -m sweeps", description=__doc__)
    add = parser.add_argument
    add(
        "names",
        nargs="+",
        choices=[*STUDIES, "all"],
        metavar="NAME",
        help=", ".join(STUDIES) + ", or all",
    )
    add("--quick", action="store_true", help="a few seconds each, and too small to measure much")
    add("--out", type=Path, default="out", metavar="DIR", help="holds a folder a study (out)")
    add("--figures", type=Path, metavar="DIR", help="and tables; by default the study's folder")
    add("--threads", type=int, metavar="N", help="the runs to do at once; by default one a core")
    add("--quiet", action="store_true", help="show no progress")
    args = parser.parse_args(arguments)
    for name in STUDIES if "all" in args.names else args.names:
        folder = args.out / (f"{name}-quick" if args.quick else name)
        bench = Bench(folder, args.quick, args.threads, progress=not args.quiet)
        try:
            table = run_study(name, bench, args.figures or folder)
        except (ValueError, OSError) as error:
            parser.exit(2, f"error: {error}\n")
        text = table.to_string(index=False, na_rep="", float_format="{:.3g}".format)
        print(f"{name}, in {folder}\n{text}\n", flush=True)


if __name__ == "__main__":
    allow_loop_kernels()
    collect_garbage_rarely()
    main()
