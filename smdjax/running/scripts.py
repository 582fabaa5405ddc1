"""Objects in a user's Python file, which a ``py:FILE.py:NAME`` source or method names."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from smdjax._core.messages import hint
from smdjax.io.sizes import MAX_TEXT_BYTES
from smdjax.io.text import check_file

T = TypeVar("T")


def script_of(address: str) -> Path | None:
    """The file of ``FILE.py:NAME``, or None for ``module:NAME``."""
    place = address.rpartition(":")[0]
    return Path(place) if place.lower().endswith(".py") else None


def load_object(address: str) -> Any:
    """Run ``FILE.py:NAME``'s file, or import ``module:NAME``'s module, and return NAME."""
    place, _, name = address.rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(f"cannot read py:{address}; write py:FILE.py:NAME or py:MODULE:NAME")
    is_file = script_of(address) is not None
    if is_file:
        check_file(place, MAX_TEXT_BYTES)
    # As Python itself does, so that the code can import its neighbours.
    folder = str(Path(place).resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    module = call_script(
        address, lambda: _run(place) if is_file else importlib.import_module(place)
    )
    if not hasattr(module, name):
        public = [known for known in dir(module) if not known.startswith("_")]
        raise ValueError(f"{place} has no {name!r}; {hint(name, public)}")
    return getattr(module, name)


def call_script(address: str, call: Callable[[], T]) -> T:
    """Run a user's code, and report its failure as bad input, with their own line."""
    try:
        return call()
    except Exception as error:
        place = address.rpartition(":")[0]
        stem = Path(place).stem if script_of(address) else place.rpartition(".")[2]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if Path(frame.filename).stem == stem]
        raise ValueError(
            f"{place}{''.join(lines[-1:])}: {type(error).__name__}: {error}"
        ) from error


def _run(path: str) -> ModuleType:
    # A name of its own, so that a file called random.py does not replace that module.
    name = f"_smdjax_source_{Path(path).stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Python's cached bytecode would miss an edit that keeps the size, within the same second.
    exec(compile(Path(path).read_bytes(), str(spec.origin), "exec"), vars(module))
    return module
