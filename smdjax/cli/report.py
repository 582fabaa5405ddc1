"""``smdjax report``: write the report of a sweep's folder."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments. Each flag replaces its key in the config's [report]."""
    add = parser.add_argument
    add("folder", metavar="DIR", help="the folder that a sweep wrote")
    add("--measure", action="append", metavar="NAME", help="such as loss or gap; repeatable")
    add("--epsilon", action="append", type=float, metavar="E", help="an error to reach; repeatable")
    add("--title", help="the page's title")
    add("--tuning-seeds", nargs="+", type=int, metavar="SEED", help="those to choose settings on")
    add("--export", metavar="OUT", help="a folder for LaTeX tables, and figures with their data")


def run(args: argparse.Namespace) -> int:
    """Write the page, the figures and the summary."""
    names = ("measure", "epsilon", "title", "tuning_seeds", "export")
    given = {name: getattr(args, name) for name in names}
    write(args.folder, **{name: value for name, value in given.items() if value is not None})
    return 0


def write(folder: str, **options: Any) -> None:
    """Write a report, and say where it is."""
    from smdjax.sweep.report.page import write_report

    print(f"Report: {write_report(folder, **options)}, with summary.csv and figures/ beside it")
    if "export" in options:
        print(f"Export: {options['export']}, whose report.tex holds every table and figure")
