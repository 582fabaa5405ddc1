"""The progress line on standard error, for runs, sweeps and long exact computations.

Whoever drives a run or a sweep holds a `Meter`. An exact computation is spread over many
functions, so it opens a meter with `shown`, and they all write to that one with `report`.
"""

import contextlib
import contextvars
import os
import sys
import time
from collections.abc import Iterator

# The seconds before an exact computation's first line, and between its lines.
INTERVAL = 10.0
# The seconds between redrawings of a terminal's one line.
_REDRAW_SECONDS = 0.2
# The fewest seconds between the lines of a log.
_LOG_SECONDS = 5.0
# A long log gets ever fewer lines: they are at least this share of the time so far apart.
_LOG_SHARE = 0.1

# The layouts of a line, in tqdm's notation.
_BAR = "{desc}: {percentage:3.0f}% |{bar:20}|"
_TIME = "{elapsed} gone, {remaining} left"
OF_TOTAL = f"{_BAR} {{n_fmt}}/{{total_fmt}} samples, {_TIME}"  # a run with a set budget
COUNT = "{desc}: {n_fmt} samples, {elapsed} gone"  # a run that may stop early
SHARE = f"{_BAR} {_TIME}"  # a sweep
_STAGE = "{desc}, {elapsed_s:.0f} s: {stage}"  # an exact computation


class Meter:
    """Shows how much of `total` is done, in one of the layouts above.

    A terminal has one line, which is redrawn, and a log gets a new line now and then. Given an
    `interval`, both get a new line every so many seconds, and so a quick task prints nothing.

    Attributes:
        label, stage: the task, and what it is doing now. They may be changed at any time.
    """

    def __init__(
        self,
        label: str,
        layout: str,
        total: float = 0,
        *,
        shown: bool = True,
        interval: float | None = None,
    ) -> None:
        self.label, self.stage = label, "starting"
        self._layout, self._total, self._shown, self._interval = layout, total, shown, interval
        self._redraws = interval is None and sys.stderr.isatty()
        self._began, self._width = time.perf_counter(), 0
        self._due = self._began + (0 if self._redraws else self._pause(0))
        # The first piece of a run compiles, so its speed is measured from the end of that piece.
        self._first_piece: tuple[float, float] | None = None
        if self._redraws:
            self._print(f"{label}: compiling", "")

    def show(self, done: float = 0) -> None:
        """Draw the line, if it is time to."""
        now = time.perf_counter()
        if self._first_piece is None and done:
            self._first_piece = done, now
        elif now >= self._due:
            self._draw(done, "" if self._redraws else "\n")
            self._due = now + self._pause(now - self._began)

    def close(self, done: float) -> None:
        """Draw the line for the last time."""
        self._draw(done, "\n")

    def _pause(self, elapsed: float) -> float:
        if self._interval is not None:
            return self._interval
        return _REDRAW_SECONDS if self._redraws else max(_LOG_SECONDS, _LOG_SHARE * elapsed)

    def _draw(self, done: float, end: str) -> None:
        from tqdm import tqdm  # Most programs never draw a line, so they need not import it.

        now = time.perf_counter()
        first, since = self._first_piece or (done, now)
        line = tqdm.format_meter(
            done,
            max(self._total, done),
            now - self._began,
            prefix=self.label,
            ascii=" =",
            unit_scale=True,
            rate=(done - first) / max(now - since, 1e-9) or None,
            bar_format=self._layout,
            stage=self.stage,
        )
        self._print(line, end)

    def _print(self, line: str, end: str) -> None:
        if self._redraws:  # Spaces wipe out the rest of a longer line.
            line, self._width = f"\r{line.ljust(self._width)}", len(line)
        if self._shown:
            print(line, end=end, file=sys.stderr, flush=True)


_current: contextvars.ContextVar[Meter | None] = contextvars.ContextVar("meter", default=None)


@contextlib.contextmanager
def shown(task: str, enabled: bool | None = None) -> Iterator[None]:
    """Let `report` print within this block; by default, unless SMDJAX_PROGRESS is 0."""
    if enabled is None:
        enabled = os.environ.get("SMDJAX_PROGRESS") != "0"
    token = _current.set(Meter(task, _STAGE, interval=INTERVAL) if enabled else None)
    try:
        yield
    finally:
        _current.reset(token)


def report(stage: str | None = None) -> None:
    """Note what is being done, or with no `stage` that it goes on, and print it if that is due."""
    if (meter := _current.get()) is not None:
        meter.stage = stage or meter.stage
        meter.show()
