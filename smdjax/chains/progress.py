"""A line on stderr every few seconds, once an exact solve has proved to be long."""

import contextlib
import contextvars
import dataclasses
import sys
import time
from collections.abc import Iterator

INTERVAL = 10.0  # seconds before the first line, and between lines


@dataclasses.dataclass
class _Clock:
    began: float
    shown: float
    stage: str = "starting"


_clock: contextvars.ContextVar[_Clock | None] = contextvars.ContextVar("clock", default=None)


@contextlib.contextmanager
def shown(enabled: bool) -> Iterator[None]:
    """Let `report` print within this block."""
    now = time.monotonic()
    token = _clock.set(_Clock(now, now) if enabled else None)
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
        print(f"exact optimum, {now - clock.began:.0f} s: {clock.stage}", file=sys.stderr)
