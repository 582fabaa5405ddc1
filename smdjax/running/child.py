"""Work in a process of its own, since a linear solver cannot be stopped in any other way."""

import contextlib
import multiprocessing
import pickle
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import TypeVar

import jax
import numpy as np

from smdjax._core.types import PyTree

T = TypeVar("T")
_LONGEST_WAIT = 1e6  # seconds; the system's timers overflow on much more


def in_child(stages: Callable[..., Iterator[T]], arguments: PyTree, wait: float) -> Iterator[T]:
    """What ``stages(*arguments)`` yields, with its warnings; TimeoutError after `wait` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_serve, args=(stages, theirs), daemon=True)
    deadline = time.monotonic() + wait
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # The child inherits this.
    try:
        child.start()
    finally:
        signal.signal(signal.SIGINT, handler)
    theirs.close()
    try:
        _send(ours, arguments)
        while ours.poll(min(max(deadline - time.monotonic(), 0), _LONGEST_WAIT)):
            match ours.recv():
                case None:
                    return
                case Warning() as warning:
                    warnings.warn(warning, stacklevel=1)
                case Exception() as error:
                    raise error
                case stage:
                    yield stage
        raise TimeoutError
    except (EOFError, ConnectionError):
        raise RuntimeError("the process ended, perhaps for want of memory") from None
    finally:
        child.kill()
        child.join()
        ours.close()


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise TimeoutError in Python code that takes longer, on a system that has alarms."""
    if not hasattr(signal, "setitimer") or seconds > _LONGEST_WAIT:
        yield
        return

    def ring(*_: object) -> None:
        raise TimeoutError

    handler = signal.signal(signal.SIGALRM, ring)
    pending = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *pending)
        signal.signal(signal.SIGALRM, handler)


def _send(pipe: Connection, task: PyTree) -> None:
    """Send the arrays apart from the rest, so that no table is copied on the way."""
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(jax.tree.map(np.asarray, task), 5, buffer_callback=buffers.append)
    pipe.send((outline, len(buffers)))
    for buffer in buffers:
        pipe.send_bytes(buffer.raw())


def _receive(pipe: Connection) -> PyTree:
    outline, count = pipe.recv()  # from `_send` in the parent, never from a file
    return pickle.loads(outline, buffers=[pipe.recv_bytes() for _ in range(count)])


def _serve(stages: Callable[..., Iterator[object]], pipe: Connection) -> None:
    warnings.showwarning = lambda message, *_, **__: pipe.send(UserWarning(str(message)))
    try:
        for stage in stages(*_receive(pipe)):
            pipe.send(stage)
        pipe.send(None)
    except (EOFError, ConnectionError):
        pass  # The command has gone.
    except Exception as error:
        pipe.send(RuntimeError(str(error) or type(error).__name__))
