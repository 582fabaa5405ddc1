"""Running a sweep, from its config to its folder."""

import collections
import contextlib
import dataclasses
import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from smdjax._core.checks import check_positive, whole_number
from smdjax.io.text import FilePath
from smdjax.sweep.config.catalogue import Catalogue
from smdjax.sweep.config.schema import Config, read_config, resolve
from smdjax.sweep.execution import messages
from smdjax.sweep.execution.batch import Outcome
from smdjax.sweep.execution.dispatcher import MAX_MESSAGES, Dispatcher, Writer, rows
from smdjax.sweep.execution.halving import Halving
from smdjax.sweep.execution.plan import Machine, Plan
from smdjax.sweep.execution.recognition import Recognition
from smdjax.sweep.execution.workers import Scheduler, Threads, Workers
from smdjax.sweep.storage.checkpoints import Checkpoints
from smdjax.sweep.storage.folder import FAILED, Folder, config_name
from smdjax.sweep.storage.load import Results, load_sweep

# By default, the batches on a CPU take this many bytes together.
_CPU_MEMORY = 1e9
# On many cores that would make the batches too small, so each may take this many.
_LEAST_CPU_MEMORY = 1e8
# The rest of an accelerator is left for the compiled program's temporary arrays.
_ACCELERATOR_SHARE = 0.5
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
    """Do the runs of a config that the folder `out` lacks.

    A run that fails or cannot start gives a warning and a row that says why; the rest go on.

    Args:
        config: a TOML file, or its tables as a dict. A list of values is an axis of the grid.
        out: the folder for the results.
        problems: your own, by the name that ``source`` gives them: each an MDP, a game, or a
            function of the block's options that returns one.
        solvers: likewise, by the name that ``method`` gives them.
        report: also write the report.
        encoding: the config file's code page, where that is not clear.
        **how: the fields of `Execution`, such as ``workers=4``. None of them changes a result,
            but for the last bits under ``vectorize``.

    Returns:
        `load_sweep` of the folder: a row a run, with those of earlier configs.

    Example:
        >>> import smdjax
        >>> config = {
        ...     "problem": {"source": "forest", "discount": [0.8, 0.9]},
        ...     "solver": {"method": "q-learning"},
        ...     "run": {"samples": 600, "curve": 3},
        ... }
        >>> runs = smdjax.run_sweep(config, "out", threads=1, progress=False)
        >>> runs[["discount", "seed", "samples", "status"]]
           discount  seed  samples status
        0       0.8     0      600     ok
        1       0.9     0      600     ok
    """
    done = Sweep(config, out, Execution(**how), encoding, problems=problems, solvers=solvers).run()
    for (status, message), count in done.troubles.most_common(MAX_MESSAGES):
        if status != FAILED:  # A failure was reported when it happened.
            but = ", but" if status == "ok" else ":"
            warnings.warn(f"{count:,} of the runs are {status}{but} {message}", stacklevel=2)
    if report:
        from smdjax.sweep.report.page import write_report

        with warnings.catch_warnings():  # The next line says it.
            warnings.filterwarnings("ignore", ".* set aside, ")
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
    scheduler: Scheduler | None = None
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
        default = max(_CPU_MEMORY / size, _LEAST_CPU_MEMORY)
        if workers.memory:
            default = _ACCELERATOR_SHARE * workers.memory
        memory = self.memory / size if self.memory else default
        vectorize = not is_cpu if self.vectorize is None else self.vectorize
        return Machine(size, memory, vectorize, is_cpu)


@dataclasses.dataclass
class Summary:
    """A command's runs, how many of them were not stored yet, and their bad statuses."""

    total: int = 0
    missing: int = 0
    troubles: collections.Counter[tuple[str, str]] = dataclasses.field(
        default_factory=collections.Counter
    )


class Sweep:
    """A checked config and its folder."""

    def __init__(
        self,
        config: FilePath | Mapping[str, Any],
        out: FilePath | None,
        how: Execution,
        encoding: str | None = None,
        *,
        problems: Mapping[str, object] | None = None,
        solvers: Mapping[str, object] | None = None,
    ) -> None:
        self.how, self._once = how, messages.first_time()
        # A dry run needs no folder, and then plans as if for an empty one.
        self.folder = Folder(Path(os.devnull, "none") if out is None else out)
        with messages.listening(self._once):
            tables, base = read_config(config, encoding)
            self.catalogue = Catalogue(base, problems, solvers)
            resolved = resolve(tables, self.catalogue)
            self._recognition = Recognition(resolved, self.catalogue, self.folder)
            self.catalogue.finish_identifying(cell for cell, _ in resolved.cells)
        self.config = self._recognition.config
        halves = "halving" in self.config.resolved.get("search", ())
        self.halving = Halving(self.config, how.shard) if halves else None

    def plan(self) -> Plan:
        """What is left to do. Under halving, the rungs not yet decided are only counted."""
        cells = [entry for config in self._rungs() for entry in config.cells]
        return self._plan(dataclasses.replace(self.config, cells=cells), repair=False)

    def _rungs(self) -> Iterator[Config]:
        """The runs to do, in stages that each wait for the one before."""
        return self.halving.configs(self._stored) if self.halving else iter([self.config])

    def _stored(self) -> pd.DataFrame | None:
        return Results(self.folder.path).runs if (self.folder.path / "runs").is_dir() else None

    def _plan(self, config: Config, *, repair: bool = True) -> Plan:
        shard = (0, 1) if self.halving else self.how.shard
        with messages.listening(self._once):
            aliases = self._recognition.aliases
            return Plan(config, self.catalogue, self.folder, shard, aliases, repair=repair)

    def local_machine(self) -> Machine:
        """What the batches would be fitted to, if the workers were like this machine."""
        with contextlib.closing(Threads(self.how.threads)) as threads:
            return self.how.machine(threads)

    def run(self, meanwhile: Callable[[], object] = lambda: None) -> Summary:
        """Do what is missing. `meanwhile` is work for this thread while the workers compile."""
        rungs, done = self._rungs(), Summary()
        plan = self._plan(first := next(rungs))  # Bad settings are refused before any writing.
        try:
            with messages.listening(self._once), self._turn() as waited:
                plan = self._plan(first) if waited else plan
                self.folder.tidy()
                self._recognition.record()
                self._carry_out(plan, done, meanwhile)
                for config in rungs:
                    self._carry_out(self._plan(config), done, meanwhile)
        except OSError as error:
            if error.errno is None:
                raise
            remedy = "that is put right"
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                remedy = "there is room to write"
            raise OSError(
                f"cannot write {error.filename or self.folder.path}: {error.strerror}. What was "
                f"stored is safe, and once {remedy}, the same command does the rest"
            ) from error
        finally:
            self.catalogue.excuse_runs()
        return done

    @contextlib.contextmanager
    def _turn(self) -> Iterator[bool]:
        """Wait for a command that is doing the same runs. The lock only saves work."""
        index, count = self.how.shard
        name = f"{config_name(self.config.resolved)}-{index % count}-of-{count}"
        (self.folder.path / ".locks").mkdir(parents=True, exist_ok=True)
        lock, waited = filelock.FileLock(self.folder.path / ".locks" / name), False
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            print(f"waiting for another command on {self.folder.path}", file=sys.stderr)
            lock.acquire()
            waited = True
        except (NotImplementedError, OSError):  # some network file systems have no locks
            pass
        try:
            yield waited
        finally:
            lock.release()

    def _carry_out(self, plan: Plan, done: Summary, meanwhile: Callable[[], object]) -> None:
        done.total += plan.total
        done.missing += plan.missing
        checkpoints = Checkpoints(self.folder, self._recognition.aliases)
        if count := checkpoints.count(self._recognition.outdated):
            warnings.warn(
                f"the saved states of {count:,} runs are set aside, as their inputs have changed",
                stacklevel=2,
            )
        checkpoints.discard(f"{cell}-{s}" for cell, seeds in plan.stored.items() for s in seeds)
        writer = Writer(self.folder, checkpoints, self.config.resolved, done.troubles)
        if plan.refused:
            writer.add(plan.refused, rows(plan.refused, plan.setups, Outcome()))
            writer.write()
        if plan.groups:
            workers = self._workers(plan)
            machine, seconds = self.how.machine(workers), self.how.checkpoint_seconds
            if plan.samples() > _DAUNTING_SAMPLES * machine.workers:
                warnings.warn(f"up to {plan.samples():.2g} samples may take days", stacklevel=2)
            shown = self.how.progress
            dispatcher = Dispatcher(plan, workers, seconds, checkpoints, writer, progress=shown)
            dispatcher.run(machine, meanwhile)

    def _workers(self, plan: Plan) -> Workers:
        if self.how.workers is None and self.how.scheduler is None:
            return Threads(self.how.threads)
        from smdjax.sweep.execution.cluster import Cluster

        return Cluster(self.how.workers, self.how.scheduler)
