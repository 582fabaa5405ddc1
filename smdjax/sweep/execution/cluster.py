"""Workers in a Dask cluster. Batches and results travel as messages, so no disk need be shared."""

import contextlib
import importlib.machinery
import logging
import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any

from smdjax.identity.history import identify
from smdjax.sweep.execution.batch import Batch, Outcome
from smdjax.sweep.execution.workers import local_devices, memory_share

try:
    import dask.config
    import distributed

    from smdjax.sweep.execution import transport
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'a cluster needs Dask; in a clone of smdjax, run: pip install ".[cluster]"'
    ) from error

LOOPBACK = "127.0.0.1"


class Cluster:
    """A local cluster of `workers` processes, or else the user's at the address `scheduler`."""

    def __init__(self, workers: int | None, scheduler: Any) -> None:
        with contextlib.ExitStack() as stack:
            if workers is not None:
                stack.enter_context(_main_not_imported())
                stack.enter_context(_environment_kept())
                scheduler = stack.enter_context(_local(workers))
            try:
                self._client = stack.enter_context(
                    distributed.Client(scheduler, set_as_default=False)
                )
            except OSError as error:
                raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
            if not self._client.nthreads():
                print("waiting for a Dask worker", file=sys.stderr)
                self._client.wait_for_workers(1)
            threads, devices = self._client.nthreads(), self._client.run(local_devices)
            used = [own[0] for name, own in devices.items() for _ in range(threads.get(name, 1))]
            self.platform, self.memory = used[0].platform, memory_share(used)
            self._users_modules = transport.users_modules(sys.modules)
            lacking = self._client.run(transport.lacking, self._users_modules)
            self._checked: set[Hashable] = set()
            self._sent_modules = set().union(*lacking.values())
            self._executor = self._client.get_executor(pure=False)
            self._close = stack.pop_all().close

    @property
    def size(self) -> int:
        """The threads of the workers that there are now; more may join."""
        return max(1, sum(self._client.nthreads().values()))

    def submit(
        self, batch: Batch, seconds: float, watch: Callable[[float], None]
    ) -> Future[Outcome]:
        if batch.shape not in self._checked:
            self._checked.add(batch.shape)
            self._check_modules(batch)
        message = transport.pack(batch, self._sent_modules)
        with warnings.catch_warnings():
            # Scattered data dies with its worker; data in the task is sent again.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(transport.advance_packed, message, seconds)

    def _check_modules(self, batch: Batch) -> None:
        """Send the user's modules whole if the workers' own copies would compute otherwise.

        That is so if a variable was set after the import, or a worker imported an earlier text.
        """
        expected = identify({"code": transport.code_of(batch)})
        has_users_code = expected is not None and len(expected.parts) > 1
        if has_users_code and self._sent_modules != set(self._users_modules):
            message = transport.pack(batch, self._sent_modules)
            if any(self._client.run(transport.differs, message, expected).values()):
                self._sent_modules = set(self._users_modules)

    def failure(self, error: BaseException) -> str:
        if isinstance(error, distributed.KilledWorker):
            return "every worker that took this batch died; it may need more memory"
        raise ConnectionError(
            f"the cluster failed ({type(error).__name__}: {error}). "
            "Finished runs are stored, and the same command does the rest"
        ) from error

    def close(self) -> None:
        self._close()


def _local(workers: int) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        # Without a dashboard the scheduler still serves a status page, on this address.
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    )


@contextlib.contextmanager
def _environment_kept() -> Iterator[None]:
    """Undo the thread limits that Dask sets in this process, for its workers to inherit."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ")]
    names += "PYTHONHASHSEED", "__DASK_PARENT_PID"
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def _main_not_imported() -> Iterator[None]:
    """Keep a new worker from running the user's script, which may start this sweep again.

    `multiprocessing` skips a main module whose name is ``__main__``. No worker needs it, since
    the code that a batch uses from there is sent with the batch.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = main.__spec__, importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
