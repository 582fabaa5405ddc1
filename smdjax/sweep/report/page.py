"""A sweep's report: one HTML page, its figures as PNG and PDF, and a CSV summary."""

import base64
import functools
import itertools
import json
import os
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from smdjax.io.output import write_csv
from smdjax.sweep import statistics
from smdjax.sweep.config.report_options import ERRORS, POOLED, report_options
from smdjax.sweep.report import figures, rates
from smdjax.sweep.report.series import Comparison, label, shown
from smdjax.sweep.storage.folder import FAILED, Folder, write_bytes
from smdjax.sweep.storage.load import load_sweep

# A page stays readable, and quick to make, within these; the CSV has every series.
_PANELS_A_FIGURE, _PANELS, _ROWS = 6, 24, 200
_LISTED_VALUES = 12
# Two values that differ by this share of their size differ only by rounding.
_ROUNDING = 64 * np.finfo(float).eps
_FIGURE_FILE = re.compile(rf"(curves|steps|slopes)-({'|'.join(ERRORS)})(-\d+)?\.(png|pdf)")


def write_report(folder: str | os.PathLike[str], **options: Any) -> Path:
    """Write ``report.html``, ``summary.csv`` and ``figures/`` in a sweep's folder.

    `options` are those of a config's ``[report]``, and replace the latest config's.
    """
    runs, path = load_sweep(folder), Path(folder)
    if runs.empty:
        raise ValueError(f"{folder} has no finished run yet")
    configs = [note["config"] for note in Folder(path).configs()]
    options = (configs[-1]["report"] if configs else {}) | report_options(options)
    settings = dict(runs.attrs["settings"])
    pooled = [
        n for n in options.get("pool", POOLED) if n in settings and n not in ("source", "method")
    ]
    settings = {name: block for name, block in settings.items() if name not in pooled}
    curves = load_sweep(folder, curves=True)
    for table in (runs, curves):
        table.attrs = {}
        _zero_rounding(table)
        table["loss_or_violation"] = np.maximum(table["loss"], table["violation"])

    files: dict[str, bytes] = {}
    sections, summaries = [], []
    with figures.style():
        for measure, own in _by_measure(runs, options.get("measure")):
            comparison = Comparison(measure, own, curves, settings)
            reached = rates.reach(
                comparison, options.get("epsilon") or rates.default_epsilons(comparison)
            )
            sections.append(_section(comparison, reached, files))
            summaries.append(_summary(comparison, reached))
    for name, data in files.items():
        write_bytes(path / "figures" / name, data)
    for old in (path / "figures").glob("*"):
        if _FIGURE_FILE.fullmatch(old.name) and old.name not in files:
            old.unlink(missing_ok=True)
    write_csv(path / "summary.csv", _with_counts(summaries, runs, list(settings)))

    template = resources.files("smdjax.sweep.report").joinpath("page.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            title=options.get("title", "Sweep report"),
            sections=sections,
            configs=[json.dumps(config, ensure_ascii=False) for config in configs],
            **_overview(runs, list(settings), pooled),
        )
    )
    write_bytes(path / "report.html", page.encode(errors="replace"))
    return path / "report.html"


def _zero_rounding(table: pd.DataFrame) -> None:
    """Rounding error has no rate, and would squash a log axis. Each problem has its own."""
    noise = _ROUNDING * table["optimal_value"].abs()
    table.loc[table["loss"].abs() <= noise, ["loss", "relative_loss"]] = 0.0
    table.loc[table["gap"].abs() <= noise, "gap"] = 0.0


def _by_measure(runs: pd.DataFrame, asked: list[str] | None) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each measure and the runs that it judges. By default, a problem gets the best that it has."""
    runs = runs[(runs.samples > 0) | runs.status.isin(["ok", FAILED])]
    for measure in asked or ("loss_or_violation", "gap", "relative_loss", "loss_bound"):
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


def _section(
    comparison: Comparison, reached: pd.DataFrame, files: dict[str, bytes]
) -> dict[str, Any]:
    leading = comparison.leading()
    maps = list(itertools.islice(comparison.heat_maps(), _ROWS))
    panels = list(itertools.islice(comparison.learning_curves(leading), _PANELS + 1))
    fits = list(itertools.islice(rates.fits(comparison, leading, reached), _ROWS))
    # Slopes against a setting are what a sweep over it is for; the curves show the others.
    drawn = [fit for fit in fits if fit.x_label != comparison.unit] or fits
    # A solver has one colour in all the figures.
    names = [line.label for panel in panels for line in panel.lines] + [f.line.label for f in fits]
    lines = functools.partial(figures.lines_figure, order=list(dict.fromkeys(names)))

    def pictures(stem: str, items: Sequence[Any], draw: Any) -> dict[str, Any]:
        images = []
        for number, first in enumerate(range(0, min(len(items), _PANELS), _PANELS_A_FIGURE)):
            name = f"{stem}-{comparison.measure}" + (f"-{number + 1}" if number else "")
            own = items[first : first + _PANELS_A_FIGURE]
            for kind, data in figures.rendered(draw(own)).items():
                files[f"{name}.{kind}"] = data
            data_text = base64.b64encode(files[f"{name}.png"]).decode()
            images.append({"name": name, "data": data_text, "narrow": len(own) == 1})
        return {"images": images, "cut": _PANELS if len(items) > _PANELS else None}

    return {
        "name": comparison.name,
        "unit": comparison.unit,
        "curves": pictures("curves", panels, lines),
        "steps": pictures("steps", maps, lambda own: figures.heat_figure(own, comparison.name)),
        "slopes": pictures("slopes", list(rates.panels(drawn)), lines),
        "edges": [(heat.title, " and ".join(heat.edges)) for heat in maps if heat.edges],
        "epsilons": [shown(epsilon) for epsilon in reached.columns[2:]],
        "reach": [
            _reach_row(comparison, row, reached) for _, row in leading.head(_ROWS).iterrows()
        ],
        "reach_cut": len(leading) > _ROWS,
        "fits": fits,
    }


def _reach_row(comparison: Comparison, row: pd.Series, reached: pd.DataFrame) -> dict[str, Any]:
    own, cells = reached[reached.series == row.name], []
    for epsilon in reached.columns[2:]:
        median = statistics.median(own[epsilon])
        text = _estimate_text(median)
        if median.value <= own["first"].max():
            text = f"\N{LESS-THAN OR EQUAL TO} {shown(np.ceil(median.value))}", ""
        cells.append({"text": text, "never": int(np.isinf(own[epsilon]).sum())})
    return {
        "problem": label(row, comparison.problem),
        "solver": label(row, [*comparison.solver, *comparison.run]),
        "runs": row["runs"],
        "final": _estimate_text(statistics.Estimate(row["mean"], row["low"], row["high"])),
        "cells": cells,
    }


def _estimate_text(estimate: statistics.Estimate) -> tuple[str, str]:
    """The value, and its interval if it has one."""
    value, low, high = (
        "none" if np.isnan(x) else "never" if np.isinf(x) else figures.compact(x) for x in estimate
    )
    return value, "" if low in ("none", "never") else f"[{low}, {high}]"


def _summary(comparison: Comparison, reached: pd.DataFrame) -> pd.DataFrame:
    table = comparison.series[[*comparison.settings, "mean_samples", "mean", "low", "high"]].copy()
    table.insert(len(comparison.settings), "measure", comparison.measure)
    for epsilon in reached.columns[2:]:
        table[f"samples_to_{epsilon:g}"] = reached[epsilon].groupby(reached.series).median()
        table[f"never_{epsilon:g}"] = np.isinf(reached[epsilon]).groupby(reached.series).sum()
    return table


def _with_counts(summaries: list[pd.DataFrame], runs: pd.DataFrame, settings: list[str]) -> Any:
    """Every series, even one with no measure, and how many of its runs ended well."""
    grouped = runs.assign(ok=runs.status == "ok").groupby(settings, dropna=False, sort=False)
    counts = grouped.agg(runs=("ok", "size"), ok=("ok", "sum")).reset_index()
    return counts.merge(pd.concat(summaries), "left", settings) if summaries else counts


def _overview(runs: pd.DataFrame, settings: list[str], pooled: list[str]) -> dict[str, Any]:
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
        "troubled": [(*names, count) for names, count in troubled.head(_ROWS).items()],
        "made_with": sorted({*runs.versions.unique(), *runs.device.unique()} - {""}, reverse=True),
    }
