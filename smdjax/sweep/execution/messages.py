"""Bringing the errors and warnings of a sweep's many runs to its caller."""

import contextlib
import re
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from smdjax.identity.ownership import is_users_file

Listener = Callable[[str], bool]  # hears a warning's text, and says whether to show it

_listeners: list[Listener] = []
_changing = threading.Lock()
_show = warnings.showwarning


def describe(error: BaseException) -> str:
    """An error in one line, after the last line of the user's code that it passed through."""
    # An error in a callback carries its whole traceback as text, which ends with the cause.
    lines = f"{type(error).__name__}: {error}".strip().splitlines()
    cause = lines[-1] if "Traceback" in str(error) else lines[0]
    frames = re.findall(r'File "(.+)", line (\d+)', "".join(traceback.format_exception(error)))
    places = [f"{path}, line {line}: " for path, line in frames if is_users_file(path)]
    return "".join(places[-1:]) + cause


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Pass every thread's warnings to the latest listener.

    Unlike `warnings.catch_warnings`, threads may enter and leave this in any order.
    """
    global _show
    with _changing:
        if not _listeners and warnings.showwarning is not _hear:
            _show, warnings.showwarning = warnings.showwarning, _hear
        _listeners.append(listener)
    try:
        yield
    finally:
        with _changing:
            _listeners.remove(listener)
            if not _listeners:
                warnings.showwarning = _show


def first_time() -> Listener:
    """A listener that shows each text once, though every cell and batch may raise it."""
    seen: dict[str, object] = {}

    def is_new(text: str) -> bool:
        mark = object()
        return seen.setdefault(text, mark) is mark  # One step, so two threads cannot both be first.

    return is_new


def _hear(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    if all(listener(str(message)) for listener in _listeners[-1:]):
        _show(message, *args, **kwargs)
