"""Workers in a Dask cluster, and how a batch is sent to them.

Batches and results travel as messages, so no disk need be shared. A batch takes along the code of
those of the user's modules that a worker cannot import.
"""

import contextlib
import dataclasses
import dis
import functools
import importlib.machinery
import importlib.util
import io
import logging
import marshal
import os
import pickle
import sys
import types
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax

from smdjax._core.record import Record
from smdjax.identity.fingerprint import Fingerprint
from smdjax.identity.history import identify
from smdjax.identity.ownership import is_users_file
from smdjax.sweep.config.cell import digest
from smdjax.sweep.execution import messages
from smdjax.sweep.execution.batch import Batch, Outcome, advance
from smdjax.sweep.execution.workers import Scheduler, local_devices, memory_share, one_blas_thread

try:
    import cloudpickle
    import dask.config
    import distributed
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'a cluster needs Dask; in a clone of smdjax, run: pip install ".[cluster]"'
    ) from error

LOOPBACK = "127.0.0.1"
# Later versions of `marshal` give other bytes for equal code, which a worker would compile anew.
_MARSHAL_VERSION = 2

_Import = tuple[str, tuple[str, ...]]  # a module, and the names that some code may take from it


class Cluster:
    """A local cluster of `workers` processes, or else the user's at the address `scheduler`."""

    def __init__(self, workers: int | None, scheduler: Scheduler | None) -> None:
        with contextlib.ExitStack() as stack:
            if workers is not None:
                stack.enter_context(_main_not_imported())
                stack.enter_context(_environment_kept())
                scheduler = stack.enter_context(_local(workers))
            try:
                self._client = stack.enter_context(
                    distributed.Client(scheduler, set_as_default=False)
                )
            except OSError as error:
                raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
            if not self._client.nthreads():
                print("waiting for a Dask worker", file=sys.stderr)
                self._client.wait_for_workers(1)
            threads, devices = self._client.nthreads(), self._client.run(local_devices)
            used = [own[0] for name, own in devices.items() for _ in range(threads.get(name, 1))]
            self.platform, self.memory = used[0].platform, memory_share(used)
            self._users_modules = _users_modules(sys.modules)
            lacking = self._client.run(_lacking, self._users_modules)
            self._checked: set[Hashable] = set()
            self._sent_modules = set().union(*lacking.values())
            self._executor = self._client.get_executor(pure=False)
            self._close = stack.pop_all().close

    @property
    def size(self) -> int:
        """The threads of the workers that there are now; more may join."""
        return max(1, sum(self._client.nthreads().values()))

    def submit(
        self, batch: Batch, seconds: float, watch: Callable[[float], None]
    ) -> Future[Outcome]:
        if batch.shape not in self._checked:
            self._checked.add(batch.shape)
            self._check_modules(batch)
        message = _pack(batch, self._sent_modules)
        with warnings.catch_warnings():
            # Scattered data dies with its worker; data in the task is sent again.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(_advance_packed, message, seconds)

    def _check_modules(self, batch: Batch) -> None:
        """Send the user's modules whole if the workers' own copies would compute otherwise.

        That is so if a variable was set after the import, or a worker imported an earlier text.
        """
        expected = identify({"code": _code_of(batch)})
        has_users_code = expected is not None and len(expected.parts) > 1
        if has_users_code and self._sent_modules != set(self._users_modules):
            message = _pack(batch, self._sent_modules)
            if any(self._client.run(_differs, message, expected).values()):
                self._sent_modules = set(self._users_modules)

    def failure(self, error: BaseException) -> str:
        if isinstance(error, distributed.KilledWorker):
            return "every worker that took this batch died; it may need more memory"
        raise ConnectionError(
            f"the cluster failed ({type(error).__name__}: {error}). "
            "Finished runs are stored, and the same command does the rest"
        ) from error

    def close(self) -> None:
        self._close()


def _local(workers: int) -> distributed.LocalCluster:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        # Without a dashboard the scheduler still serves a status page, on this address.
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    )


@contextlib.contextmanager
def _environment_kept() -> Iterator[None]:
    """Undo the thread limits that Dask sets in this process, for its workers to inherit."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ")]
    names += "PYTHONHASHSEED", "__DASK_PARENT_PID"
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def _main_not_imported() -> Iterator[None]:
    """Keep a new worker from running the user's script, which may start this sweep again.

    `multiprocessing` skips a main module whose name is ``__main__``. No worker needs it, since
    the code that a batch uses from there is sent with the batch.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = main.__spec__, importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _users_modules(names: Iterable[str]) -> dict[str, str]:
    """A digest of each top-level module among `names` that is the user's own."""
    tops = [name for name in names if "." not in name and name not in ("__main__", "smdjax")]
    places = {name: _place(name) for name in tops}
    return {
        name: _digest(at)
        for name, at in places.items()
        # The module of a `py:` file has a name that no worker can import, wherever the file is.
        if at and (is_users_file(at) or name.startswith("_smdjax_source_"))
    }


def _lacking(modules: dict[str, str]) -> list[str]:
    """Those of another process's `_users_modules` that this one has not, or has otherwise."""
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


def _code_of(batch: Batch) -> list[object]:
    """The functions, classes and other static parts of a batch's problems and solvers."""
    nodes: list[Any] = [jax.tree.structure((batch.problems, batch.solvers))]
    for node in nodes:
        nodes += node.children()
    return [node.node_data() for node in nodes]


def _differs(message: bytes, expected: Fingerprint) -> bool:
    """Whether a batch from `_pack` would run here with other code or values than it has at home."""
    with contextlib.suppress(Exception):  # Running the batch will report it.
        found = identify({"code": _code_of(_unpacked(message))})
        return found is not None and found.difference(expected) is not None
    return False


def _pack(batch: Batch, modules: Iterable[str]) -> bytes:
    """A batch as bytes, which hold the code that it uses from `modules`."""
    leaves, structure = jax.tree.flatten((batch.problems, batch.solvers))
    bare = dataclasses.replace(batch, problems=None, solvers=None)  # type: ignore[arg-type]
    imports: list[_Import] = []
    code, late = _dumps(structure, modules, imports), {}
    # An import inside a function runs on the worker. Sending a module may add to the list.
    for name, members in imports:
        for top, known in _users_modules([name.partition(".")[0]]).items():
            # The worker may never reach this import, or may have the module itself.
            with contextlib.suppress(Exception):
                __import__(name, fromlist=members)
                family = {n: m for n, m in list(sys.modules.items()) if n.split(".")[0] == top}
                late[top] = known, _dumps(family, [top, *modules], imports)
    return cloudpickle.dumps((bare, leaves, code, late))


def _advance_packed(message: bytes, seconds: float) -> Outcome:
    """`advance` for a batch from `_pack`. Its warnings go back with the outcome."""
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
    for top in _lacking({top: known for top, (known, _) in late.items()}):
        for name, module in _loads(late[top][1]).items():
            module.__spec__, sys.modules[name] = None, module
    problems, solvers = jax.tree.unflatten(_loads(code), leaves)
    return dataclasses.replace(bare, problems=problems, solvers=solvers)


def _dumps(item: object, modules: Iterable[str], imports: list[_Import]) -> bytes:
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


def _imports(code: types.CodeType) -> list[_Import]:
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
