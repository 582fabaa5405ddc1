"""The line that shows the runs done and the time left."""

from collections.abc import Callable

from smdjax._core.progress import SHARE, Meter
from smdjax.sweep.config.cell import Run
from smdjax.sweep.execution.plan import Plan


class Progress:
    """Counts runs, but judges the time left by samples, since budgets differ."""

    def __init__(self, plan: Plan, *, shown: bool) -> None:
        self._plan = plan
        self._runs, self._samples = plan.total - plan.missing + len(plan.refused), 0
        self._under_way: dict[Run, float] = {}
        self._meter = Meter(self._count(), SHARE, float(plan.samples()), shown=shown)

    def watcher(self, runs: list[Run]) -> Callable[[float], None]:
        """What hears, from any thread, the share of a batch that is done."""
        samples = self._plan.samples(runs)
        return lambda share: self._under_way.update({runs[0]: share * samples})

    def finished(self, runs: list[Run]) -> None:
        """Hear that a batch has ended."""
        self._under_way.pop(runs[0], None)
        self._runs += len(runs)
        self._samples += self._plan.samples(runs)
        self._meter.label = self._count()

    def show(self) -> None:
        """Redraw the line, if it is time to."""
        self._meter.show(self._drawn())

    def close(self) -> None:
        """Leave the line as it ends."""
        self._meter.close(self._drawn())

    def _drawn(self) -> float:
        return self._samples + sum(list(self._under_way.values()))

    def _count(self) -> str:
        return f"{self._runs:,}/{self._plan.total:,} runs"
