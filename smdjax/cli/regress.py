"""``smdjax regress``."""

from __future__ import annotations

import argparse
import csv
import json
import sys
from typing import TYPE_CHECKING, Any

from smdjax.cli import arguments

if TYPE_CHECKING:
    from smdjax.io.csv.observations import Observations
    from smdjax.regression.fit import Fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("data", metavar="DATA.csv", help="a table with a row for each observation")
    add("--target", required=True, metavar="COLUMN", help="the column to predict")
    add(
        "--features",
        type=_names,
        metavar="A,B,...",
        help="the columns to predict it from (default: all the others that hold numbers)",
    )
    add(
        "--method",
        metavar="NAME",
        help="exact, smoothing, mirror-prox, dual-extrapolation, area-convex, coordinate or smd "
        "(default: the fastest at the table's size)",
    )
    add(
        "--samples",
        type=arguments.count,
        metavar="N",
        help="the most matrix entries for an iterative method to read, such as 4e7 "
        "(default: stop once the fit is within 0.1%% of the best)",
    )
    add(
        "--radius",
        type=arguments.positive,
        metavar="R",
        help="the largest size of a coefficient, in the table's units (default: any)",
    )
    add("--seed", type=int, default=0, metavar="K", help="for smd and coordinate (default: 0)")
    add("--json", action="store_true", help="print one JSON object")
    arguments.add_dialect(parser.add_argument_group("reading a file"))


def run(args: argparse.Namespace) -> int:
    """Fit the table, and print the coefficients, the largest error and its lower bound."""
    from smdjax.io.csv.observations import read_observations
    from smdjax.io.csv.tables import DIALECT_OPTIONS
    from smdjax.regression.fit import regress
    from smdjax.running.options import seed_key

    dialect = {name: getattr(args, name) for name in DIALECT_OPTIONS}
    table = read_observations(args.data, args.target, args.features, **dialect)
    for note in table.notes:
        print(f"note: {note}", file=sys.stderr)
    fit = regress(
        table.features,
        table.target,
        method=args.method,
        samples=args.samples,
        radius=args.radius,
        key=seed_key(args.seed),
    )
    for warning in _warnings(table, fit):
        print(f"warning: {warning}", file=sys.stderr)
    result = {
        "method": fit.method,
        "samples": fit.samples,
        "target": table.target_name,
        "rows": len(table.target),
        "max_error": fit.max_error,
        "lower_bound": fit.lower_bound,
        "tight": fit.tight,
        "limited_by_radius": fit.limited_by_radius,
        "intercept": fit.intercept,
        "coefficients": dict(zip(table.feature_names, fit.coefficients.tolist(), strict=True)),
        "dropped": [table.feature_names[j] for j in fit.dropped],
    }
    print(json.dumps(result, allow_nan=False) if args.json else _text(result))
    return 0


def _names(text: str) -> list[str]:
    """Names between commas; one that contains a comma goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def _warnings(table: Observations, fit: Fit) -> list[str]:
    from smdjax.loop.solver import Guarantee
    from smdjax.methods import method
    from smdjax.problems.labels import some

    names, rows = table.feature_names, len(table.target)
    dropped = some([names[j] for j in fit.dropped])
    cases = [
        (not names, "there is no other column of numbers, so only an intercept is fitted"),
        (fit.dropped, f"given 0, for being constant or a mix of earlier columns: {dropped}"),
        (
            rows == 1 + len(names) - len(fit.dropped),
            "there are no more rows than coefficients, so an exact fit says nothing of new rows",
        ),
        (
            fit.limited_by_radius,
            "the box limits the fit: larger coefficients do better; raise --radius or leave it out",
        ),
        (
            not fit.tight,
            "the fit is not certified to be within 0.1% of the best; "
            + (
                "some columns are nearly a mix of the others, so leave one out with --features"
                if method(fit.method).guarantee is Guarantee.EXACT
                else "raise --samples, or use --method exact"
            ),
        ),
    ]
    return [message for applies, message in cases if applies]


def _text(result: dict[str, Any]) -> str:
    from smdjax.cli.printing import aligned

    summary = [
        ("method", result["method"]),
        *([("samples", f"{result['samples']:,}")] if result["samples"] else []),
        ("rows", f"{result['rows']:,}"),
        ("largest error", f"{result['max_error']:.7g}"),
        ("lower bound", f"{result['lower_bound']:.7g}, for any coefficients"),
    ]
    # Every digit is shown: beside a large offset, a rounded coefficient is another fit.
    terms = [("(intercept)", result["intercept"]), *result["coefficients"].items()]
    rows = [*summary, ("", ""), ("column", "coefficient"), *((k, f"{v: }") for k, v in terms)]
    return "\n".join(aligned(rows))
