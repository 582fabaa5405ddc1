"""What a report says of one measure, as parts that the page and the export both set out."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from smdjax.sweep.report import figures, ranking, rates, tables
from smdjax.sweep.report.series import Comparison, HeatMap, Panel
from smdjax.sweep.report.tuning import Choice

# A page stays readable, and quick to make, within these.
_PANELS_A_FIGURE, MAX_PANELS = 6, 24


@dataclasses.dataclass(frozen=True)
class Picture:
    """A figure: what its `panels` show, and its `files` by their suffix."""

    name: str
    panels: Sequence[Panel | HeatMap]
    files: dict[str, bytes]

    def data(self) -> pd.DataFrame:
        """The numbers that it draws."""
        return pd.concat([panel.data() for panel in self.panels], ignore_index=True)


@dataclasses.dataclass(frozen=True)
class Part:
    """A heading, with a table, and perhaps pictures that share a `caption`."""

    name: str
    title: str
    table: tables.Table
    pictures: Sequence[Picture] = ()
    caption: str = ""


def parts(
    comparison: Comparison, choices: Sequence[Choice], pooled: Sequence[str], epsilons: list[float]
) -> Iterator[Part]:
    """Those that have something to show. `comparison` has only the runs to report."""
    reached = rates.reach(comparison, epsilons)
    curves = list(itertools.islice(comparison.learning_curves(), MAX_PANELS + 1))
    maps = list(itertools.islice(filter(None, map(comparison.heat_map, choices)), MAX_PANELS + 1))
    fits = list(itertools.islice(rates.fits(comparison, reached), tables.MAX_ROWS))
    # Slopes against a setting are what a sweep over it is for; the curves show the others.
    drawn = [fit for fit in fits if fit.x_label != comparison.unit] or fits
    # A solver has one colour in all the figures.
    names = [line.label for panel in curves for line in panel.lines] + [f.line.label for f in fits]
    lines = functools.partial(figures.lines_figure, order=list(dict.fromkeys(names)))
    heat = functools.partial(figures.heat_figure, measure=comparison.name, log=comparison.is_error)

    def part(
        table: tables.Table, stem: str = "", panels: Sequence[Any] = (), caption: str = ""
    ) -> Part:
        draw: Callable[..., Any] = heat if stem == "steps" else lines
        pictures = []
        for number, first in enumerate(range(0, min(len(panels), MAX_PANELS), _PANELS_A_FIGURE)):
            name = f"{stem}-{comparison.measure}" + (f"-{number + 1}" if number else "")
            own = panels[first : first + _PANELS_A_FIGURE]
            pictures.append(Picture(name, own, figures.rendered(draw(own))))
        caption += f" Only the first {MAX_PANELS} panels are drawn." * (len(panels) > MAX_PANELS)
        name, title = f"{table.name}-{comparison.measure}", f"{table.title}: {comparison.name}"
        return Part(name, title, table, pictures, caption)

    caption = "Learning curves: the mean over runs, and its interval."
    caption += " A mean of zero sits on the lower axis." * comparison.is_error
    yield part(tables.results(comparison, reached), "curves", curves, caption)
    if choices:
        caption = (
            "The mean at the end of the tuning runs. The chosen cell is framed. "
            "A hatched cell had a run that diverged or failed."
        )
        yield part(tables.tuning(comparison, choices), "steps", maps, caption)
    if (paired := tables.pairs(comparison, pooled)).rows:
        yield part(paired)
    if found := ranking.overall(comparison, pooled):
        caption = "Performance profiles, with their intervals. Higher is better."
        yield part(tables.across(comparison, found), "profiles", [found.profile], caption)
    if fits:
        yield part(tables.slopes(fits), "slopes", list(rates.panels(drawn)), "Log-log fits.")
