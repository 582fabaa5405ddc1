"""Who advances the batches: the interface, and the threads of this process."""

import collections
import concurrent.futures
import itertools
import os
import socket
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import threadpoolctl

from smdjax.sweep.execution.batch import Batch, Outcome, advance

Scheduler: TypeAlias = Any  # a Dask scheduler's address, or any cluster that its `Client` takes


class Workers(Protocol):
    """Workers on devices of one `platform`, with `memory` bytes for each slice, if known."""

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


class Device(NamedTuple):
    """A device's platform, its bytes if they are known, and a name that is its alone."""

    platform: str
    memory: float | None
    name: str


def local_devices() -> list[Device]:
    """This process's devices."""
    # Each process numbers its own GPUs from 0, whichever ones it was given.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    numbers = dict(enumerate(visible.replace(",", " ").split()))
    return [
        Device(
            device.platform,
            (device.memory_stats() or {}).get("bytes_limit"),
            f"{socket.gethostname()} {numbers.get(position, position)}",
        )
        for position, device in enumerate(jax.local_devices())
    ]


def memory_share(used: Sequence[Device]) -> float | None:
    """The bytes that any one thread can count on, given the device of each thread."""
    threads = collections.Counter(device.name for device in used)
    return min((d.memory / threads[d.name] for d in used if d.memory), default=None)


def one_blas_thread() -> threadpoolctl.threadpool_limits:
    """Every core has a batch already, and BLAS rounds differently on more threads."""
    return threadpoolctl.threadpool_limits(1, "blas")


class Threads:
    """A thread for each accelerator, or for each core. Compiled code runs outside Python's lock."""

    def __init__(self, threads: int | None = None) -> None:
        devices = local_devices()
        self.platform = devices[0].platform
        self.size = threads or max(len(devices), cores() if self.platform == "cpu" else 0)
        self.memory = memory_share([devices[i % len(devices)] for i in range(self.size)])
        self._devices, self._own = itertools.cycle(jax.local_devices()), threading.local()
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
