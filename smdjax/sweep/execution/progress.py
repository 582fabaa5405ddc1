"""The line that shows the runs done and the time left."""

import sys

from tqdm import tqdm

from smdjax.sweep.config.cell import Run
from smdjax.sweep.execution.plan import Plan


class Progress:
    """Counts runs, but judges the time left by samples, since budgets differ."""

    def __init__(self, plan: Plan, *, shown: bool) -> None:
        self._plan = plan
        self._runs, self._samples = plan.total - plan.missing + len(plan.refused), 0
        self._under_way: dict[Run, float] = {}
        self._bar = tqdm(
            desc=self._count(),
            total=float(plan.samples()),
            bar_format="{desc} |{bar}| {elapsed} gone, {remaining} left",
            disable=not shown,
            smoothing=0,
            miniters=0,
            mininterval=0.2 if sys.stderr.isatty() else 10,
        )

    def advanced(self, runs: list[Run], share: float) -> None:
        """Hear, from any thread, the share of a batch that is done."""
        self._under_way[runs[0]] = share * self._plan.samples(runs)

    def finished(self, runs: list[Run]) -> None:
        """Hear that a batch has ended."""
        self._under_way.pop(runs[0], None)
        self._runs += len(runs)
        self._samples += self._plan.samples(runs)

    def show(self) -> None:
        """Redraw the line, if it is time to."""
        drawn = self._samples + sum(list(self._under_way.values()))
        # The first seconds go to compiling, and say nothing of the time left.
        if drawn < 0.01 * self._bar.total and self._bar.format_dict["elapsed"] < 60:
            drawn = 0
        self._bar.set_description_str(self._count(), refresh=False)
        self._bar.update(min(drawn, self._bar.total) - self._bar.n)

    def close(self) -> None:
        """Leave the line as it ends."""
        self.show()
        self._bar.close()

    def _count(self) -> str:
        return f"{self._runs:,}/{self._plan.total:,} runs"
