"""Workers in a Dask cluster. Batches and results travel as messages, so no disk need be shared."""

import contextlib
import dataclasses
import functools
import logging
import pickle
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from smdjax.sweep.execution.batch import Batch, Outcome, advance
from smdjax.sweep.execution.workers import device_kind, one_blas_thread

try:
    import cloudpickle
    import distributed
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
            self.platform, self.memory = self._client.submit(device_kind, pure=False).result()
            self._executor = self._client.get_executor(pure=False)
            self._close = stack.pop_all().close

    @property
    def size(self) -> int:
        """The threads of the workers that there are now; more may join."""
        return max(1, sum(self._client.nthreads().values()))

    def submit(
        self, batch: Batch, seconds: float, watch: Callable[[float], None]
    ) -> Future[Outcome]:
        # A script that a `py:` source names cannot be imported by a worker, so its code is sent.
        for name in [name for name in sys.modules if name.startswith("_smdjax_source_")]:
            cloudpickle.register_pickle_by_value(sys.modules[name])
        leaves, structure = jax.tree.flatten((batch.problems, batch.solvers))
        bare = dataclasses.replace(batch, problems=None, solvers=None)
        message = cloudpickle.dumps((bare, leaves, cloudpickle.dumps(structure)))
        with warnings.catch_warnings():
            # Scattered data dies with its worker; data in the task is sent again.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(_advance, message, seconds)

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


def _advance(message: bytes, seconds: float) -> Outcome:
    bare, leaves, structure = pickle.loads(message)
    problems, solvers = jax.tree.unflatten(_structure(structure), leaves)
    with one_blas_thread():
        return advance(dataclasses.replace(bare, problems=problems, solvers=solvers), seconds)


@functools.lru_cache(maxsize=256)
def _structure(message: bytes) -> Any:
    """A user's function arrives as a new object each time, which would compile anew."""
    return pickle.loads(message)
