"""A sweep's report: one HTML page, its figures as PNG and PDF, and a CSV summary."""

import base64
import json
import os
import re
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd

from smdjax._core.types import UserInput
from smdjax.io.output import remove, write_csv
from smdjax.sweep.config.report_options import ESTIMATES, NAMES, POOLED, report_options
from smdjax.sweep.report import figures, rates
from smdjax.sweep.report.export import write_export
from smdjax.sweep.report.series import Comparison, shown
from smdjax.sweep.report.tables import MAX_ROWS, Part, parts
from smdjax.sweep.report.tuning import tune
from smdjax.sweep.storage.folder import FAILED, Folder, write_bytes
from smdjax.sweep.storage.load import Results

_LISTED_VALUES = 12
# Two values that differ by this share of their size differ only by rounding.
_ROUNDING = 64 * np.finfo(float).eps
_FIGURE_FILE = re.compile(rf"(curves|steps|slopes|profiles)-({'|'.join(NAMES)})(-\d+)?\.(png|pdf)")
# A setting with the name of one of a report's own columns gains its block's, as in the tables.
_OWN_COLUMNS = ("series", "line", "tried", "runs", "ok", "broken", "mean", "low", "high", "measure")
_USUAL_MEASURES = ("loss_or_violation", "gap", "relative_loss", *ESTIMATES, "loss_bound")


def write_report(
    folder: str | os.PathLike[str],
    *,
    export: str | os.PathLike[str] | None = None,
    **options: UserInput,
) -> Path:
    """Write ``report.html``, ``summary.csv`` and ``figures/`` in a sweep's folder.

    `export` is a folder for the tables as LaTeX, and the figures with their data.
    `options` are those of a config's ``[report]``, and replace the latest config's.
    """
    results, path = Results(folder), Path(folder)
    results.warn()
    runs = results.runs
    if runs.empty:
        raise ValueError(f"{folder} has no finished run yet")
    configs = [note["config"] for note in Folder(path).configs()]
    options = (configs[-1]["report"] if configs else {}) | report_options(options)
    blocks = runs.attrs["settings"]
    renamed = {n: f"{block}_{n}" if n in _OWN_COLUMNS else n for n, block in blocks.items()}
    pool = [n for n in options.get("pool", POOLED) if n in blocks and n not in ("source", "method")]
    pooled = [renamed[name] for name in pool]
    settings = {renamed[name]: block for name, block in blocks.items() if name not in pool}
    runs.attrs = {}
    runs = runs.rename(columns=renamed)
    runs = runs.assign(**{measure: _measured(runs.get, measure) for measure in NAMES})

    shown_parts: list[Part] = []
    summaries = []
    with figures.style():
        for measure, own in _by_measure(runs, options.get("measure")):
            points = {name: results.along(name) for name in ("cell", "seed", "point", "samples")}
            curves = pd.DataFrame(points | {measure: _measured(results.along, measure)}, copy=False)
            whole = Comparison(measure, own, curves, settings)
            epsilons = options.get("epsilon") or rates.default_epsilons(whole)
            summaries.append(_summary(whole, rates.reach(whole, epsilons)))
            tuned = tune(own, measure, settings, pooled, options.get("tuning_seeds"))
            reported = Comparison(measure, tuned.reported, curves, settings, whole)
            shown_parts += parts(reported, tuned.choices, pooled, epsilons)
    pictures = [picture for part in shown_parts for picture in part.pictures]
    files = {f"{p.name}.{kind}": data for p in pictures for kind, data in p.files.items()}
    for name, data in files.items():
        write_bytes(path / "figures" / name, data)
    for old in (path / "figures").glob("*"):
        if _FIGURE_FILE.fullmatch(old.name) and old.name not in files:
            remove(old)
    write_csv(path / "summary.csv", _with_counts(summaries, runs, list(settings)))

    title = options.get("title", "Sweep report")
    if export is not None:
        write_export(Path(export), title, shown_parts)

    template = resources.files("smdjax.sweep.report").joinpath("page.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            title=title,
            left_out=results.left_out,
            parts=shown_parts,
            encoded=lambda data: base64.b64encode(data).decode(),
            configs=[json.dumps(config, ensure_ascii=False) for config in configs],
            **_overview(runs, list(settings), pooled),
        )
    )
    write_bytes(path / "report.html", page.encode(errors="replace"))
    return path / "report.html"


def _measured(column: Callable[[str], pd.Series | np.ndarray], measure: str) -> np.ndarray:
    """A measure as a report shows it, given the stored columns of the runs or of their curves."""
    if measure == "loss_or_violation":
        return np.maximum(_measured(column, "loss"), np.asarray(column("violation")))
    if measure in ESTIMATES:  # Under `minimize` it is a cost, with its own label and direction.
        own = np.asarray(column("in_costs")) == (measure == "estimated_cost")
        return np.where(own, column("estimated_value"), np.nan)
    values = np.asarray(column(measure))
    if measure not in ("loss", "relative_loss", "gap"):
        return values
    # Rounding error has no rate, and would squash a log axis. Each problem has its own.
    size = np.asarray(column("loss")) if measure == "relative_loss" else values
    return np.where(abs(size) <= _ROUNDING * abs(np.asarray(column("optimal_value"))), 0, values)


def _by_measure(runs: pd.DataFrame, asked: list[str] | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each measure and the runs that it judges. By default, a problem gets the best that it has."""
    runs = runs[(runs.samples > 0) | runs.status.isin(["ok", FAILED])]
    if asked and ESTIMATES.keys() & asked:  # Either name asks for whichever a problem has.
        asked = list(dict.fromkeys([*asked, *ESTIMATES]))
    for measure in asked or _USUAL_MEASURES:
        has = np.isfinite(runs[measure])
        if not asked and measure == "gap":
            has &= runs["pairs"].isna() if "pairs" in runs else True
        # A run that diverged has no measure, but belongs with those of its kind that do.
        kind = ["source", "method"] if asked else ["source"]
        lost = runs.status.isin(["non-finite", FAILED])
        own = has | lost & has.groupby([runs[name] for name in kind]).transform("any")
        if own.any():
            yield measure, runs[own]
        runs = runs if asked else runs[~own]


def _summary(comparison: Comparison, reached: pd.DataFrame) -> pd.DataFrame:
    table = comparison.series[[*comparison.settings, "mean_samples", "mean", "low", "high"]].copy()
    table.insert(len(comparison.settings), "measure", comparison.measure)
    for epsilon in reached.columns[2:]:
        table[f"samples_to_{epsilon:g}"] = reached[epsilon].groupby(reached.series).median()
        table[f"never_{epsilon:g}"] = np.isinf(reached[epsilon]).groupby(reached.series).sum()
    return table


def _with_counts(
    summaries: list[pd.DataFrame], runs: pd.DataFrame, settings: list[str]
) -> pd.DataFrame:
    """Every series, even one with no measure, and how many of its runs ended well."""
    grouped = runs.assign(ok=runs.status == "ok").groupby(settings, dropna=False, sort=False)
    counts = grouped.agg(runs=("ok", "size"), ok=("ok", "sum")).reset_index()
    return counts.merge(pd.concat(summaries), "left", settings) if summaries else counts


def _overview(runs: pd.DataFrame, settings: list[str], pooled: list[str]) -> dict[str, object]:
    def listed(name: str) -> str:
        values = runs[name].dropna().drop_duplicates().sort_values().tolist()
        if len(values) > _LISTED_VALUES:
            values = [*values[:3], "...", f"{shown(values[-1])} ({len(values):,} values)"]
        return ", ".join(map(shown, values))

    troubled = runs[runs.status != "ok"].groupby(["source", "method", "status", "message"]).size()
    return {
        "runs": f"{len(runs):,}",
        "ok": f"{(runs.status == 'ok').sum():,}",
        "settings": [(name, listed(name)) for name in (*settings, *pooled, "seed")],
        "pooled": [name for name in pooled if runs[name].nunique() > 1],
        "troubled": [(*names, count) for names, count in troubled.head(MAX_ROWS).items()],
        "made_with": sorted({*runs.versions.unique(), *runs.device.unique()} - {""}, reverse=True),
    }
