"""Writing files whole or not at all, and tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from smdjax.io.text import FilePath

if TYPE_CHECKING:
    import pandas as pd

# Apostrophes already there are matched too, so that adding one can always be undone.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@])")
_NUMBER = re.compile(r"-\d+(\.\d+)?([eE][-+]?\d+)?")
# The seconds to wait after each refusal to replace or delete a file: about five in all.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)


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
            replace(temporary, target)
    finally:
        with contextlib.suppress(PermissionError):  # It must not hide the error that came first.
            remove(temporary)


def replace(source: Path, target: Path) -> None:
    """`os.replace`, which waits a little for a file that another program has open."""
    _patiently(lambda: os.replace(source, target), target)


def remove(path: Path) -> None:
    """Delete a file if it is there, and wait a little if another program has it open."""
    _patiently(lambda: path.unlink(missing_ok=True), path)


def _patiently(action: Callable[[], None], path: Path) -> None:
    """Windows refuses to replace or delete a file that a reader or a virus scanner has open."""
    for pause in (*_PAUSES, None):
        try:
            return action()
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            if pause is None:
                cause = (
                    f"{error.strerror or error}; it may be open in another program, or read-only"
                )
                raise PermissionError(
                    error.errno or errno.EACCES, cause, os.fspath(path)
                ) from error
            time.sleep(pause)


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


def as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell else cell
