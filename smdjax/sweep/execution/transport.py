"""Sending a batch to another process, with those of the user's modules that it cannot import."""

import contextlib
import dataclasses
import dis
import functools
import importlib.util
import io
import marshal
import pickle
import sys
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cloudpickle
import jax

from smdjax._core.record import Record
from smdjax.identity.fingerprint import Fingerprint
from smdjax.identity.history import identify
from smdjax.identity.ownership import is_users_file
from smdjax.sweep.config.cell import digest
from smdjax.sweep.execution import messages
from smdjax.sweep.execution.batch import Batch, Outcome, advance
from smdjax.sweep.execution.workers import one_blas_thread

# Later versions of `marshal` give other bytes for equal code, which a worker would compile anew.
_MARSHAL_VERSION = 2


def users_modules(names: Iterable[str]) -> dict[str, str]:
    """A digest of each top-level module among `names` that is the user's own."""
    tops = [name for name in names if "." not in name and name not in ("__main__", "smdjax")]
    places = {name: _place(name) for name in tops}
    return {
        name: _digest(at)
        for name, at in places.items()
        # The module of a `py:` file has a name that no worker can import, wherever the file is.
        if at and (is_users_file(at) or name.startswith("_smdjax_source_"))
    }


def lacking(modules: dict[str, str]) -> list[str]:
    """Those of another process's `users_modules` that this one has not, or has otherwise."""
    places = {name: _place(name) for name in modules}
    return [name for name, at in places.items() if not at or _digest(at) != modules[name]]


def _place(name: str) -> str | None:
    """A module's file, or the folder of a package that has none."""
    try:
        spec = importlib.util.find_spec(name)
    except ValueError:  # A module that was sent here has no spec.
        return None
    if spec is None or spec.name != name:
        return None
    return (
        spec.origin
        if spec.has_location
        else next(iter(spec.submodule_search_locations or ()), None)
    )


def _digest(place: str) -> str:
    return digest(Path(place).read_bytes()) if Path(place).is_file() else ""


def code_of(batch: Batch) -> list[object]:
    """The functions, classes and other static parts of a batch's problems and solvers."""
    nodes: list[Any] = [jax.tree.structure((batch.problems, batch.solvers))]
    for node in nodes:
        nodes += node.children()
    return [node.node_data() for node in nodes]


def differs(message: bytes, expected: Fingerprint) -> bool:
    """Whether a batch from `pack` would run here with other code or values than it has at home."""
    with contextlib.suppress(Exception):  # Running the batch will report it.
        found = identify({"code": code_of(_unpacked(message))})
        return found is not None and found.difference(expected) is not None
    return False


def pack(batch: Batch, modules: Iterable[str]) -> bytes:
    """A batch as bytes, which hold the code that it uses from `modules`."""
    leaves, structure = jax.tree.flatten((batch.problems, batch.solvers))
    bare = dataclasses.replace(batch, problems=None, solvers=None)
    imports: list[tuple[str, tuple[str, ...]]] = []
    code, late = _dumps(structure, modules, imports), {}
    # An import inside a function runs on the worker. Sending a module may add to the list.
    for name, members in imports:
        for top, known in users_modules([name.partition(".")[0]]).items():
            # The worker may never reach this import, or may have the module itself.
            with contextlib.suppress(Exception):
                __import__(name, fromlist=members)
                family = {n: m for n, m in list(sys.modules.items()) if n.split(".")[0] == top}
                late[top] = known, _dumps(family, [top, *modules], imports)
    return cloudpickle.dumps((bare, leaves, code, late))


def advance_packed(message: bytes, seconds: float) -> Outcome:
    """`advance` for a batch from `pack`. Its warnings go back with the outcome."""
    heard: dict[str, None] = {}
    with messages.listening(lambda text: bool(heard.setdefault(text))), one_blas_thread():
        try:
            batch = _unpacked(message)
        except Exception as error:  # unpickling runs the user's imports
            return Outcome(error=messages.describe(error))
        outcome = advance(batch, seconds)
    return dataclasses.replace(outcome, warnings=tuple(heard))


def _unpacked(message: bytes) -> Batch:
    bare, leaves, code, late = pickle.loads(message)
    for top in lacking({top: known for top, (known, _) in late.items()}):
        for name, module in _loads(late[top][1]).items():
            module.__spec__, sys.modules[name] = None, module
    problems, solvers = jax.tree.unflatten(_loads(code), leaves)
    return dataclasses.replace(bare, problems=problems, solvers=solvers)


def _dumps(item: Any, modules: Iterable[str], imports: list[Any]) -> bytes:
    """Pickle `item` with the code of `modules`, and add that code's own imports to `imports`."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, types.CodeType):
                imports.extend(found for found in _imports(item) if found not in imports)
                # cloudpickle's own way drops the file's name, which an error must give.
                return marshal.loads, (marshal.dumps(item, _MARSHAL_VERSION),)
            reduced = super().reducer_override(item)
            if (
                reduced is not NotImplemented
                and isinstance(item, type)
                and issubclass(item, Record)
            ):
                _declare_fields(item, namespace=reduced[1][3])
            return reduced

    with contextlib.ExitStack() as stack, io.BytesIO() as buffer:
        for name in set(modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Pickler(buffer).dump(item)
        return buffer.getvalue()


def _imports(code: types.CodeType) -> list[tuple[str, tuple[str, ...]]]:
    """Each module that some code imports, with the names that it may take from there."""
    found = [
        (step.argval, code.co_names)
        for step in dis.get_instructions(code)
        if step.opname == "IMPORT_NAME" and step.argval
    ]
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return found + [item for own in inner for item in _imports(own)]


def _declare_fields(record: Any, namespace: dict[str, Any]) -> None:
    """cloudpickle fills a class after making it, but a `Record` reads its fields as it is made."""
    fields = dataclasses.fields(record)
    namespace["__annotations__"] = {field.name: Any for field in fields}
    namespace |= {f.name: dataclasses.field(default=None, metadata=f.metadata) for f in fields}


@functools.lru_cache(maxsize=256)
def _loads(message: bytes) -> Any:
    """A user's function arrives as a new object each time, which would compile anew."""
    with jax.enable_x64(True):  # Otherwise the arrays that it closes over are cut to 32 bits.
        return pickle.loads(message)
