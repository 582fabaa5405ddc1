"""A line on stderr every few seconds, once an exact computation has proved to be long."""

import contextlib
import contextvars
import dataclasses
import os
import sys
import time
from collections.abc import Iterator

INTERVAL = 10.0  # seconds before the first line, and between lines


@dataclasses.dataclass
class _Clock:
    task: str
    began: float
    shown: float
    stage: str = "starting"


_clock: contextvars.ContextVar[_Clock | None] = contextvars.ContextVar("clock", default=None)


@contextlib.contextmanager
def shown(task: str, enabled: bool | None = None) -> Iterator[None]:
    """Let `report` print within this block; by default, unless SMDJAX_PROGRESS is 0."""
    if enabled is None:
        enabled = os.environ.get("SMDJAX_PROGRESS") != "0"
    now = time.monotonic()
    token = _clock.set(_Clock(task, now, now) if enabled else None)
    try:
        yield
    finally:
        _clock.reset(token)


def report(stage: str | None = None) -> None:
    """Note what is being done, or with no `stage` that it goes on, and print it if that is due."""
    if (clock := _clock.get()) is None:
        return
    clock.stage = stage or clock.stage
    if (now := time.monotonic()) - clock.shown >= INTERVAL:
        clock.shown = now
        print(f"{clock.task}, {now - clock.began:.0f} s: {clock.stage}", file=sys.stderr)
