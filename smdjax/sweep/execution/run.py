"""Running a sweep, from its config to its folder."""

import contextlib
import dataclasses
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from smdjax._checks import check_positive, whole_number
from smdjax.sweep.config.catalogue import Catalogue
from smdjax.sweep.config.schema import read_config, resolve
from smdjax.sweep.execution.batch import Outcome
from smdjax.sweep.execution.dispatcher import Feeder
from smdjax.sweep.execution.plan import Machine, Plan
from smdjax.sweep.execution.progress import Progress
from smdjax.sweep.execution.workers import Threads, Workers
from smdjax.sweep.storage.checkpoints import Checkpoints
from smdjax.sweep.storage.folder import Store, config_name, versions
from smdjax.sweep.storage.load import inputs_name, load_sweep
from smdjax.sweep.storage.rows import Writer, rows

_CPU_MEMORY = 1e9
# At some ten million samples a second, this many keep a worker for about a day.
_DAUNTING_SAMPLES = 1e12


def run_sweep(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    problems: Mapping[str, Any] | None = None,
    solvers: Mapping[str, Any] | None = None,
    report: bool = False,
    encoding: str | None = None,
    **how: Any,
) -> pd.DataFrame:
    """Do the runs of a config that the folder `out` lacks, and return `load_sweep` of it.

    Args:
        config: a TOML file, or its tables as a dict.
        problems: your own, by the name that ``source`` gives them: each an MDP, a game, or a
            function of the block's options that returns one.
        solvers: likewise, by the name that ``method`` gives them.
        report: also write the report.
        encoding: the config file's code page, where that is not clear.
        **how: the fields of `Execution`, such as ``workers=4``. None of them changes a result,
            but for the last bits under ``vectorize``.
    """
    Sweep(config, out, Execution(**how), encoding, problems=problems, solvers=solvers).run()
    if report:
        from smdjax.sweep.report.page import write_report

        write_report(out)
    return load_sweep(out)


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a sweep is run.

    Attributes:
        workers: start a local Dask cluster of this many processes.
        scheduler: the address of a Dask scheduler to use.
        shard: (I, N): do only the I-th of N shares, counting from 0 or from 1.
        threads: without Dask, the batches to run at once; by default one a core or accelerator.
        memory: the bytes that the batches may take together.
        vectorize: whether a batch is a `jax.vmap`; by default, everywhere but on a CPU.
        checkpoint_seconds: how often an unfinished batch is saved.
        progress: show it on standard error.
    """

    workers: int | None = None
    scheduler: Any = None
    shard: tuple[int, int] = (0, 1)
    threads: int | None = None
    memory: float | None = None
    vectorize: bool | None = None
    checkpoint_seconds: float = 10.0
    progress: bool = True

    def __post_init__(self) -> None:
        given = [n for n in ("workers", "scheduler", "threads") if getattr(self, n) is not None]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        for name in {"workers", "threads"} & set(given):
            whole_number(name, getattr(self, name))
        check_positive(memory=self.memory, checkpoint_seconds=self.checkpoint_seconds)
        index, count = self.shard
        if whole_number("a shard's I", index, least=0) > whole_number("a shard's N", count):
            raise ValueError(f"there is no shard {index} of {count}")

    def machine(self, workers: Workers) -> Machine:
        """What the batches must fit."""
        size, is_cpu = self.workers or workers.size, workers.platform == "cpu"
        default = workers.memory / 2 if workers.memory else max(_CPU_MEMORY / size, 1e8)
        memory = self.memory / size if self.memory else default
        vectorize = not is_cpu if self.vectorize is None else self.vectorize
        return Machine(size, memory, vectorize, is_cpu)


class Sweep:
    """A checked config and its folder."""

    def __init__(
        self, config: Any, out: Any, how: Execution, encoding: str | None = None, **own: Any
    ) -> None:
        tables, base = read_config(config, encoding)
        self.how, self.catalogue = how, Catalogue(base, **own)
        # A dry run needs no folder, and then plans as if for an empty one.
        self.store = Store(Path(os.devnull, "none") if out is None else out)
        self.config = resolve(tables, self.catalogue)

    def plan(self, *, repair: bool = False) -> Plan:
        """What is left to do."""
        return Plan(self.config, self.catalogue, self.store, self.how.shard, repair=repair)

    def local_machine(self) -> Machine:
        """What the batches would be fitted to, if the workers were like this machine."""
        with contextlib.closing(Threads(self.how.threads)) as threads:
            return self.how.machine(threads)

    def run(self) -> Plan:
        """Do what is missing, and return the plan that was carried out."""
        plan = self.plan(repair=True)
        try:
            with self._turn() as waited:
                plan = self.plan(repair=True) if waited else plan
                self._carry_out(plan)
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(
                f"cannot write to {self.store.folder}: {error.strerror}. What was stored is "
                "safe, and once there is room to write, the same command does the rest"
            ) from error
        return plan

    @contextlib.contextmanager
    def _turn(self) -> Iterator[bool]:
        """Wait for a command that is doing the same runs. The lock only saves work."""
        index, count = self.how.shard
        name = f"{config_name(self.config.resolved)}-{index % count}-of-{count}"
        (self.store.folder / ".locks").mkdir(parents=True, exist_ok=True)
        lock, waited = filelock.FileLock(self.store.folder / ".locks" / name), False
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            print(f"waiting for another command on {self.store.folder}", file=sys.stderr)
            lock.acquire()
            waited = True
        except (NotImplementedError, OSError):  # some network file systems have no locks
            pass
        try:
            yield waited
        finally:
            lock.release()

    def _carry_out(self, plan: Plan) -> None:
        self.store.tidy()
        cells = (cell for cell, _ in self.config.cells if cell.inputs)
        inputs = {inputs_name(cell.settings, cell.dtype): cell.inputs for cell in cells}
        self.store.record(self.config.resolved, inputs)
        checkpoints = Checkpoints(self.store)
        checkpoints.discard(f"{cell}-{s}" for cell, seeds in plan.stored.items() for s in seeds)
        writer = Writer(self.store, checkpoints, self.config.resolved, plan.troubles)
        if plan.refused:
            setups = [plan.setups[cell] for cell, _ in plan.refused]
            writer.add(plan.refused, rows(plan.refused, setups, Outcome("", versions())))
            writer.write()
        if plan.groups:
            workers = self._workers(plan)
            machine, seconds = self.how.machine(workers), self.how.checkpoint_seconds
            if plan.samples() > _DAUNTING_SAMPLES * machine.workers:
                warnings.warn(f"up to {plan.samples():.2g} samples may take days", stacklevel=2)
            progress = Progress(plan, shown=self.how.progress)
            Feeder(plan, workers, machine, seconds, progress, checkpoints, writer).run()

    def _workers(self, plan: Plan) -> Workers:
        if self.how.workers is None and self.how.scheduler is None:
            # A user's simulator may keep state, which two threads would mix up.
            return Threads(self.how.threads or (1 if plan.calls_python else None))
        from smdjax.sweep.execution.cluster import Cluster

        return Cluster(self.how.workers, self.how.scheduler)
