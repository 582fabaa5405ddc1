"""Writing files whole or not at all, and tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smdjax.io.text import FilePath

if TYPE_CHECKING:
    import pandas as pd

# Apostrophes already there are matched too, so that adding one can always be undone.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@])")
_NUMBER = re.compile(r"-\d+(\.\d+)?([eE][-+]?\d+)?")


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Give a temporary path, which replaces `path` only if the block ends without an error.

    Its name is hidden and ends in ``.tmp``, so a writer must be told the format. A link is
    followed, and a file that is replaced keeps its permissions.
    """
    if Path(path).exists() and not Path(path).is_file() and not Path(path).is_dir():
        with _naming(path):
            yield Path(path)  # A pipe or a device, such as /dev/stdout, must not be replaced.
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        with _naming(path, temporary):
            yield temporary
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def _naming(path: FilePath, temporary: Path | None = None) -> Iterator[None]:
    """Name the user's file in an error that names none, as a full disk's does, or the temporary."""
    try:
        yield
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(temporary):
            raise
        if error.errno is None:
            raise OSError(f"cannot write {path}: {error}") from error
        raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from error


def check_writable(path: FilePath) -> None:
    """Refuse a path that `atomic_write` could not write, before any work is done for it."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise ValueError(f"cannot write {path}: it is a folder; name a file")
    if Path(path).exists() and not Path(path).is_file():
        return
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {target.parent}; create it")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        raise ValueError(f"cannot write {path}: permission is denied; choose another place")


def write_csv(path: FilePath, frame: pd.DataFrame) -> None:
    """Write a table as UTF-8, atomically and without its index. Text stays text: see `as_text`."""
    safe = frame.rename(columns=as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, safe.iloc[:, position].map(as_text))
    with atomic_write(path) as temporary:
        safe.to_csv(temporary, index=False, encoding="utf-8", compression=None)


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell else cell
