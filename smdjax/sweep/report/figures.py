"""Drawing a report's figures, at the width of a printed page."""

import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib import colors, patches, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from smdjax.sweep.report.series import Line, Panel, compact, shown
from smdjax.sweep.report.tuning import HeatMap

# Okabe and Ito's palette, which colour-blind readers can tell apart; markers serve in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")
_MARKERS = "os^DvP*X"
_WARNING = "#C1121F"
_WIDTH = 7.0  # inches
_MARKED_POINTS = 16  # of a curve; more would hide it
# A heat map shows its numbers up to this many cells a side.
_NUMBERED_CELLS = 8
# It hatches at most this many cells.
_HATCHED_CELLS = 2000
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@contextlib.contextmanager
def style() -> Iterator[None]:
    """The look of the figures, whatever the user's own settings of Matplotlib."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():  # type: ignore[list-item]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def rendered(figure: Figure) -> dict[str, bytes]:
    """The figure as a PNG and as a PDF."""
    files = {}
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=200, metadata=metadata)
        figure.set_layout_engine("none")  # The layout takes most of the time, and is now known.
        files[kind] = buffer.getvalue()
    return files


def lines_figure(panels: Sequence[Panel], order: Sequence[str] = ()) -> Figure:
    """Panels under one legend. A line's place in `order` gives its colour."""
    names = list(dict.fromkeys(line.label for panel in panels for line in panel.lines))
    coloured = order if set(names) <= set(order) and len(order) <= len(_COLOURS) else names
    entries = len(names) + any(line.theory for panel in panels for line in panel.lines)
    entries += any(panel.control for panel in panels)
    letters = 60 if len(panels) == 1 else 120
    longest = max(18 * (entries > len(names)), *map(len, names))
    rows = math.ceil(entries / max(1, letters // (longest + 8)))
    figure, axes = _grid(len(panels), 2.3, 0.18 * rows + 0.1)
    handles: dict[str, Line2D] = {}
    for ax, panel in zip(axes, panels, strict=True):
        # Zero has no place on a log scale, so it is drawn just under the least positive mean.
        means = np.concatenate([line.y.value for line in panel.lines])
        positive = means[means > 0]
        floor = positive.min() / 3 if len(positive) else 1e-3
        floor = floor if panel.y_scale == "log" else -np.inf
        for line in panel.lines:
            handles[line.label] = _draw(ax, line, coloured.index(line.label), floor)
        bounds = {line.theory: line for line in reversed(panel.lines) if line.theory is not None}
        for theory, line in bounds.items():
            y = line.y.value[0] * (line.x / line.x[0]) ** theory
            (handles["the theory's slope"],) = ax.plot(line.x, y, "--", color="0.35", lw=0.9)
        if panel.control:
            handles[panel.control[0]] = ax.axhline(panel.control[1], ls=":", color="0.2", lw=1)
        ax.set(xlabel=_text(panel.x_label), ylabel=_text(panel.y_label))
        ax.set(xscale="log", yscale=panel.y_scale)
        if (means <= floor).any():
            ax.set_ylim(floor, positive.max() * 2 if len(positive) else 1)
        _write_slopes(ax, [(line, handles[line.label].get_color()) for line in panel.lines])
        ax.set_title(_text(panel.title, 42 if len(panels) in (1, 2, 4) else 28))
        ax.grid(True)
        for axis in (ax.xaxis, ax.yaxis):
            _label_ticks(axis)
    listed = sorted(handles, key=lambda name: name not in names)
    figure.legend(
        [handles[name] for name in listed],
        [_text(name, letters - 8) for name in listed],
        loc="outside lower center",
        ncols=math.ceil(entries / rows),
    )
    return figure


def _draw(ax: Axes, line: Line, index: int, floor: float) -> Line2D:
    colour = _COLOURS[index % len(_COLOURS)]
    marker = _MARKERS[(index + index // len(_COLOURS)) % len(_MARKERS)]
    value, low, high = (np.maximum(part, floor) for part in line.y)
    look: dict[str, Any] = {"color": colour, "marker": marker, "ms": 3, "lw": 1.2}
    look["markevery"] = math.ceil(len(value) / _MARKED_POINTS) if line.slope is None else 1
    if line.slope is None:
        ax.fill_between(line.x, low, high, color=colour, alpha=0.2, lw=0)
        return ax.plot(line.x, value, clip_on=False, **look)[0]
    ax.vlines(line.x, low, np.where(np.isinf(high), value, high), color=colour, lw=0.8)
    level = np.mean(np.log(value) - line.slope.value * np.log(line.x))
    ax.plot(line.x, np.exp(level) * line.x**line.slope.value, color=colour, lw=1.2)
    ax.plot(line.x, value, ls="", **look)
    return ax.plot([], [], **look)[0]


def _write_slopes(ax: Axes, lines: list[tuple[Line, ColorType]]) -> None:
    """Top left if the lines rise, and else bottom left. Flat ones would leave no room there."""
    fitted = [(line, colour) for line, colour in lines if line.slope is not None]
    rising = sum(line.y.value[-1] > line.y.value[0] for line, _ in fitted) > len(fitted) / 2
    if not fitted:
        return
    low, high = ax.get_ylim()
    room = (high / low) ** (0.09 * len(fitted))
    ax.set_ylim((low, high * room) if rising else (low / room, high))
    for row, (line, colour) in enumerate(fitted):
        corner, shift = (
            ((0, 1), -9 * (row + 1)) if rising else ((0, 0), 9 * (len(fitted) - row) - 4)
        )
        text = f"slope {' '.join(line.slope_text)}"
        ax.annotate(
            text, corner, (5, shift), "axes fraction", "offset points", color=colour, size=7
        )


def _label_ticks(axis: Axis) -> None:
    """An axis of under two decades has too few powers of ten to be read by."""
    if axis.get_scale() != "log":
        return
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(ticker.NullFormatter())
    if high / low < 50:
        steps = (1, 2, 5) if high / low > 5 else None
        axis.set_major_locator(ticker.LogLocator(subs=steps) if steps else ticker.MaxNLocator(4))
        axis.set_major_formatter(lambda value, _: _tick(value, plain=low > 1e-3 and high < 1e4))


def _tick(value: float, *, plain: bool) -> str:
    if plain:
        return f"{value:g}"
    mantissa, power = f"{value:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"


def heat_figure(maps: Sequence[HeatMap], measure: str, *, log: bool = True) -> Figure:
    """Heat maps on one colour scale, with the best cell of each framed."""
    tall = any(len(heat.means) > 1 for heat in maps)
    three = len(maps) % 3 == 0 and all(len(heat.means.columns) <= 4 for heat in maps)
    height = (2.2 if three else 2.7) if tall else 1.5
    figure, axes = _grid(len(maps), height, 0, most=3 if three else 2)
    values = np.concatenate([heat.means.to_numpy(float).ravel() for heat in maps])
    scaled = values[values > 0 if log else np.isfinite(values)]
    low, high = (scaled.min(), scaled.max()) if len(scaled) else (1e-3, 1)
    high = high if high > low else low + (0.1 * abs(low) or 1)
    norm = (colors.LogNorm if log else colors.Normalize)(low, high, clip=True)
    palette = matplotlib.colormaps["viridis_r"].with_extremes(bad="#EEEEEE")
    for ax, heat in zip(axes, maps, strict=True):
        means = heat.means.to_numpy(float)
        floored = np.ma.masked_invalid(np.maximum(means, low))
        image = ax.imshow(floored, palette, norm, origin="lower", aspect="auto")
        image.set_interpolation("none")
        if max(means.shape) <= _NUMBERED_CELLS:
            for (row, column), mean in np.ndenumerate(means):
                text = "" if np.isnan(mean) else compact(mean, 2 if log else 4)
                ink = "white" if mean > low and norm(mean) > 0.45 else "black"
                ax.text(column, row, text, ha="center", va="center", size=6, color=ink)
        for row, column in np.argwhere(heat.broken)[:_HATCHED_CELLS]:
            ax.add_patch(_cell(row, column, hatch="////", edgecolor="0.6", lw=0))
        ink = _WARNING if heat.on_edge else "black"
        ax.add_patch(_cell(*heat.best, edgecolor=ink, lw=2, clip_on=False, zorder=4))
        for axis, index in ((ax.xaxis, heat.means.columns), (ax.yaxis, heat.means.index)):
            places = range(0, len(index) * (len(index) > 1), math.ceil(len(index) / 7))
            axis.set_ticks(places, [shown(index[place]) for place in places])
            axis.set_label_text(_text(index.name))
        ax.spines[:].set_visible(False)
        ax.tick_params(length=0)
        ax.set_title(
            _text(heat.title, 26 if three else 42), pad=15 if any(h.on_edge for h in maps) else 6
        )
        if heat.on_edge:
            note = "the best cell is on the edge"
            ax.annotate(
                note,
                (0.5, 1),
                (0, 4),
                "axes fraction",
                "offset points",
                ha="center",
                color=_WARNING,
            )
    bar = figure.colorbar(image, ax=axes, label=f"mean {measure}", aspect=25 if tall else 10)
    _label_ticks(bar.ax.yaxis)
    return figure


def _cell(row: int, column: int, **look: Any) -> patches.Rectangle:
    return patches.Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, **look)


def _grid(count: int, height: float, legend: float, most: int = 3) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, most)
    rows = math.ceil(count / columns)
    size = _WIDTH if count > 1 else 0.55 * _WIDTH, rows * height + legend + 0.2
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _text(text: str, width: int = 40) -> str:
    """Wrapped, and with its dollar signs kept from being read as mathematics."""
    # A setting stays on one line with its value.
    wrapped = textwrap.fill(text.replace(" = ", "\xa0=\xa0"), width, max_lines=4, placeholder="...")
    return wrapped.replace("$", r"\$")
