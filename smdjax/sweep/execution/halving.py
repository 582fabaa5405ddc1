"""Successive halving (Jamieson and Talwalkar 2016): which runs each rung asks for.

A rung is decided from stored rows alone, so a command that was killed, or that has more points
than the last, needs no other record.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from smdjax.sweep.config.cell import Cell, canonical
from smdjax.sweep.config.report_options import ESTIMATES, POOLED
from smdjax.sweep.config.schema import Config
from smdjax.sweep.execution.plan import TOO_FEW
from smdjax.sweep.storage.folder import FAILED

# One setting of a method: its cell on each pooled problem, with that cell's seeds.
Candidate = list[tuple[Cell, Sequence[int]]]

_BROKEN = (FAILED, "non-finite")
_USUAL_MEASURES = ("loss_or_violation", "relative_loss", "estimated_value", "loss_bound")


class Halving:
    """Each bracket holds the settings of one method, for one problem and budget.

    A shard takes whole brackets, since a choice needs all of a bracket's results.
    """

    def __init__(self, config: Config, shard: tuple[int, int]) -> None:
        self.config = config
        options = config.resolved["search"]["halving"]
        self.rungs, self.factor = options["rungs"], options["factor"]
        self.brackets = _brackets(config)[shard[0] % shard[1] :: shard[1]]

    def configs(self, stored: Callable[[], pd.DataFrame | None]) -> Iterator[Config]:
        """The runs of each rung. `stored` gives the results, once the rung before is done.

        Where there are none, the first candidates go on, which is enough to count the work.
        """
        brackets = self.brackets
        for rung in range(self.rungs - 1):
            rivals = [self._tuning(own, rung) for own in brackets]
            # A method with one setting has nothing to choose, and waits for the last rung.
            cells = [entry for own in rivals if len(own) > 1 for each in own for entry in each]
            yield dataclasses.replace(self.config, cells=cells)
            table = stored() if cells else None
            brackets = [
                [own[place] for place in self._survivors(tuning, table)]
                for own, tuning in zip(brackets, rivals, strict=True)
            ]
        cells = [entry for own in brackets for each in own for entry in each]
        yield dataclasses.replace(self.config, cells=cells)

    def _on_rung(self, cell: Cell, rung: int) -> Cell:
        return cell.until(max(1, cell.run["samples"] // self.factor ** (self.rungs - 1 - rung)))

    def _tuning(self, bracket: list[Candidate], rung: int) -> list[Candidate]:
        """The candidates on a rung before the last, which never sees the seeds to be reported."""
        chosen = self.config.resolved["report"].get("tuning_seeds")
        return [
            [(self._on_rung(cell, rung), _tuning_seeds(seeds, chosen)) for cell, seeds in each]
            for each in bracket
        ]

    def _survivors(self, rivals: list[Candidate], table: pd.DataFrame | None) -> list[int]:
        """The places of those that go on. Of equals, the earlier point does."""
        count = math.ceil(len(rivals) / self.factor)
        if table is None or len(rivals) == 1:
            return list(range(count))
        asked = [(i, c.name, s) for i, each in enumerate(rivals) for c, own in each for s in own]
        runs = pd.DataFrame(asked, columns=["_place", "cell", "seed"]).merge(table, how="left")
        error = self._error(rivals[0][0][0], runs)
        error = error.where(np.isfinite(error) & ~runs.status.isin(_BROKEN), np.inf)
        scores = error.groupby(runs["_place"]).mean().to_numpy()
        # One whose first iteration costs more than this rung has not been tried yet.
        untried = (runs.status == TOO_FEW).groupby(runs["_place"]).any().to_numpy()
        ranked = np.argsort(np.where(untried, np.nan, scores), kind="stable")
        return sorted({*ranked[:count].tolist(), *np.flatnonzero(untried).tolist()})

    def _error(self, cell: Cell, runs: pd.DataFrame) -> pd.Series:
        """What is to be least: the report's first measure that these runs have."""
        cost = runs.estimated_value.where(runs.in_costs.eq(True), -runs.estimated_value)
        errors = runs.assign(loss_or_violation=np.maximum(runs.loss, runs.violation))
        errors = errors.assign(**dict.fromkeys(ESTIMATES, cost))
        usual = _USUAL_MEASURES if "pairs" in runs and runs.pairs.notna().any() else ("gap",)
        for measure in (*self.config.resolved["report"].get("measure", ()), *usual):
            if errors[measure].notna().any():
                return errors[measure]
        if (runs.status == "ok").any():
            raise ValueError(f"halving cannot rank the runs of {cell}: they have no measure")
        return errors.loss


def _tuning_seeds(seeds: Sequence[int], chosen: Sequence[int] | None) -> Sequence[int]:
    """Those of ``report.tuning_seeds``, or by default the first half, as a report takes them."""
    if chosen is None:
        return seeds[: max(1, len(seeds) // 2)]
    if not (found := [seed for seed in seeds if seed in chosen]):
        raise ValueError("halving has no seed to choose on: none of run.seeds is a tuning seed")
    return found


def _brackets(config: Config) -> list[list[Candidate]]:
    pool = config.resolved["report"].get("pool", POOLED)

    def unpooled(block: str, settings: dict[str, object]) -> dict[str, object]:
        return {k: v for k, v in settings.items() if k not in pool and f"{block}_{k}" not in pool}

    found: dict[str, dict[str, Candidate]] = collections.defaultdict(dict)
    for cell, seeds in config.cells:
        shared = [unpooled("problem", cell.problem), cell.solver["method"], cell.run, cell.dtype]
        own = canonical(unpooled("solver", cell.solver))
        found[canonical(shared)].setdefault(own, []).append((cell, seeds))
    return [list(bracket.values()) for bracket in found.values()]
