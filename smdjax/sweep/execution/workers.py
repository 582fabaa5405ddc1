"""Who advances the batches: the interface, and the threads of this process."""

import concurrent.futures
import itertools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol

import jax
import threadpoolctl

from smdjax.sweep.execution.batch import Batch, Outcome, advance


class Workers(Protocol):
    """Workers on devices of one `platform`, each with `memory` bytes if that is known."""

    platform: str
    memory: float | None

    @property
    def size(self) -> int:
        """How many slices can run at once."""

    def submit(
        self, batch: Batch, seconds: float, watch: Callable[[float], None]
    ) -> Future[Outcome]:
        """Start a slice. `watch` may be told the share of the batch that is done."""

    def failure(self, error: BaseException) -> str:
        """The message for a batch whose slice raised `error`. Raise if the sweep cannot go on."""

    def close(self) -> None:
        """End the slices in hand, as soon as can be."""


def cores() -> int:
    """The cores that this process may use, which a job scheduler may have narrowed."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_kind() -> tuple[str, float | None]:
    """This process's platform, and the bytes that one of its accelerators holds."""
    device = jax.local_devices()[0]
    return device.platform, (device.memory_stats() or {}).get("bytes_limit")


def one_blas_thread() -> threadpoolctl.threadpool_limits:
    """Every core has a batch already, and BLAS rounds differently on more threads."""
    return threadpoolctl.threadpool_limits(1, "blas")


class Threads:
    """A thread for each accelerator, or for each core. Compiled code runs outside Python's lock."""

    def __init__(self, threads: int | None = None) -> None:
        devices = jax.local_devices()
        self.platform, self.memory = device_kind()
        self.size = threads or max(len(devices), cores() if self.platform == "cpu" else 0)
        self._devices, self._own = itertools.cycle(devices), threading.local()
        self._blas = one_blas_thread()
        self._stopping = threading.Event()
        self._pool = concurrent.futures.ThreadPoolExecutor(self.size, "smdjax", self._take_device)

    def _take_device(self) -> None:
        self._own.device = next(self._devices)

    def submit(
        self, batch: Batch, seconds: float, watch: Callable[[float], None]
    ) -> Future[Outcome]:
        def going_on(share: float) -> bool:
            watch(share)
            return not self._stopping.is_set()

        return self._pool.submit(lambda: advance(batch, seconds, self._own.device, going_on))

    def failure(self, error: BaseException) -> str:
        raise error

    def close(self) -> None:
        self._stopping.set()
        self._pool.shutdown(cancel_futures=True)
        self._blas.restore_original_limits()
