"""Sending a batch to another process, with those of the user's modules that it cannot import."""

import contextlib
import dataclasses
import functools
import importlib.util
import pickle
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import jax

from smdjax.sweep.config.cell import digest
from smdjax.sweep.execution import messages
from smdjax.sweep.execution.batch import Batch, Outcome, advance
from smdjax.sweep.execution.workers import one_blas_thread

_IMPORT_ADVICE = "; install it on the workers, or import it at the top of your file"


def users_modules() -> dict[str, str]:
    """A digest of each top-level module of the user's that this process has imported."""
    found = {}
    for name, module in list(sys.modules.items()):
        spec = None if "." in name or name == "smdjax" else getattr(module, "__spec__", None)
        if spec is not None and spec.name == name != "__main__":
            places = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
            if any(map(messages.is_users, places)):
                found[name] = _digest(spec)
    return found


def lacking(modules: dict[str, str]) -> list[str]:
    """Those of another process's `users_modules` that this one has not, or has otherwise."""
    specs = {name: importlib.util.find_spec(name) for name in modules}
    return [name for name, spec in specs.items() if not spec or _digest(spec) != modules[name]]


def _digest(spec: Any) -> str:
    is_file = spec.has_location and Path(spec.origin).is_file()
    return digest(Path(spec.origin).read_bytes()) if is_file else ""


@contextlib.contextmanager
def _by_value(names: Iterable[str]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name in set(names) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


def pack(batch: Batch, modules: Iterable[str]) -> bytes:
    """A batch as bytes, which hold the code that it uses from `modules`."""
    leaves, structure = jax.tree.flatten((batch.problems, batch.solvers))
    bare = dataclasses.replace(batch, problems=None, solvers=None)
    with _by_value(modules):
        return cloudpickle.dumps((bare, leaves, cloudpickle.dumps(structure)))


def advance_packed(message: bytes, seconds: float) -> Outcome:
    """`advance` for a batch from `pack`. Its warnings go back with the outcome."""
    heard: dict[str, None] = {}
    with messages.listening(lambda text: bool(heard.setdefault(text))), one_blas_thread():
        try:
            bare, leaves, structure = pickle.loads(message)
            problems, solvers = jax.tree.unflatten(_structure(structure), leaves)
        except Exception as error:  # unpickling runs the user's imports
            outcome = Outcome(error=messages.describe(error))
        else:
            batch = dataclasses.replace(bare, problems=problems, solvers=solvers)
            outcome = advance(batch, seconds)
    if outcome.error and "ModuleNotFoundError" in outcome.error:
        outcome = dataclasses.replace(outcome, error=outcome.error + _IMPORT_ADVICE)
    return dataclasses.replace(outcome, warnings=tuple(heard))


@functools.lru_cache(maxsize=256)
def _structure(message: bytes) -> Any:
    """A user's function arrives as a new object each time, which would compile anew."""
    with jax.enable_x64(True):  # Otherwise the arrays that it closes over are cut to 32 bits.
        return pickle.loads(message)
