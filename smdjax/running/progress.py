"""The line that shows how far a run or a sweep has come."""

import sys
import time

from tqdm import tqdm

# Between lines. A terminal redraws its one line; a log gets ever fewer, a tenth of the time apart.
_DRAW_SECONDS, _LOG_SECONDS, _LOG_SHARE = 0.2, 5.0, 0.1
# A line shows samples of a total; samples alone, under a cap; or a share of the budgets.
_BAR, _TIME = "{desc}: {percentage:3.0f}% |{bar:20}|", "{elapsed} gone, {remaining} left"
OF_TOTAL = f"{_BAR} {{n_fmt}}/{{total_fmt}} samples, {_TIME}"
COUNT = "{desc}: {n_fmt} samples, {elapsed} gone"
SHARE = f"{_BAR} {_TIME}"


class Meter:
    """Counts samples on standard error. `layout` is one of those above."""

    def __init__(self, label: str, total: float, layout: str, *, shown: bool) -> None:
        self.label, self._total, self._shown = label, total, shown
        self._format, self._live = layout, sys.stderr.isatty()
        self._began, self._width = time.perf_counter(), 0
        self._due = self._began + (0 if self._live else _LOG_SECONDS)
        self._warm: tuple[float, float] | None = None
        if self._live:
            self._print(f"{label}: compiling", "")

    def show(self, done: float) -> None:
        """Redraw the line, if it is time to."""
        now = time.perf_counter()
        if (
            self._warm is None and done
        ):  # The first piece compiles, so it says nothing of the speed.
            self._warm = done, now
        elif now > self._due:
            self._draw(done, "" if self._live else "\n")
            logged = max(_LOG_SECONDS, _LOG_SHARE * (now - self._began))
            self._due = now + (_DRAW_SECONDS if self._live else logged)

    def close(self, done: float) -> None:
        """Leave the line as it ends."""
        self._draw(done, "\n")

    def _draw(self, done: float, end: str) -> None:
        now = time.perf_counter()
        first, since = self._warm or (done, now)
        line = tqdm.format_meter(
            done,
            max(self._total, done),
            now - self._began,
            prefix=self.label,
            ascii=" =",
            unit_scale=True,
            rate=(done - first) / max(now - since, 1e-9) or None,
            bar_format=self._format,
        )
        self._print(line, end)

    def _print(self, line: str, end: str) -> None:
        if self._shown:
            print("\r" * self._live + line.ljust(self._width), end=end, file=sys.stderr, flush=True)
            self._width = len(line) * self._live
