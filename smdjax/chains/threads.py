"""One BLAS thread while an iteration alternates between NumPy and SciPy.

Each of the two ships its own BLAS, whose idle threads spin. Taking turns, they starve each other,
and on two cores a solve took forty times as long.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_libraries = functools.cache(threadpoolctl.ThreadpoolController)
_lock = threading.Lock()
_restore = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last thread to leave puts it back."""
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
