"""A run's state in a file: an ``.npz`` of plain arrays, with a JSON account of how they nest."""

import contextlib
import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smdjax._core.compat import current_fields
from smdjax._core.record import Record, is_traced
from smdjax.identity.fingerprint import Fingerprint
from smdjax.identity.history import identify
from smdjax.identity.ownership import is_users
from smdjax.io.actions import other_form, with_columns_of
from smdjax.io.old_digest import old_digest
from smdjax.io.output import atomic_write
from smdjax.io.tags import class_named, name_of
from smdjax.loop.fingerprint import is_same_problem, marker, stored_fingerprint
from smdjax.loop.solution import Solution, State
from smdjax.problems import MDP, Problem

FORMAT = 3
_KIND = "smdjax state"
_WAYS = (
    "Use another file to start again; or if the change affects no sample, load it in Python with "
    "force=True"
)


def save_state(path: str | os.PathLike[str], problem: Problem, state: State | Solution) -> None:
    """Write what `smdjax.resume` needs to go on with a run. For `guided`, that is its samples.

    The file is replaced atomically. It holds a fingerprint of the problem, not the problem.

    Args:
        path: the file to write, an ``.npz``.
        problem: the problem that the run is on.
        state: a solution, or its state.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), 30_000)
        >>> smdjax.save_state("run.npz", mdp, solution)
    """
    running = state.state if isinstance(state, Solution) else state
    if not isinstance(running, State) or is_traced(running):
        raise ValueError("save_state needs a solution or its state, outside jit and vmap")
    is_current = is_same_problem(problem, running)
    arrays: dict[str, Any] = {}
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "float": jnp.result_type(float).name,
        "problem": stored_fingerprint(problem).encoded() if is_current else None,
        "solver": _code_of(running.solver).encoded(),
        "state": _describe(running.replace(fingerprint=None), arrays),
    }
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)


def load_state(path: str | os.PathLike[str], problem: Problem, *, force: bool = False) -> State:
    """Read a state that `save_state` wrote for this same problem. Nothing is unpickled.

    A simulator, and a solver of your own, are known by their code and the values that it reads.

    Args:
        path: the file, from this release or any earlier one.
        problem: the problem that the run was on; another is refused.
        force: skip those checks, after an edit that you know to change no sample.

    Returns:
        The state, for `smdjax.resume`.

    Example:
        >>> import jax, smdjax
        >>> mdp = smdjax.instances.forest(discount=0.9)
        >>> solution = smdjax.solve(jax.random.key(0), mdp, smdjax.smd_sync(), 30_000)
        >>> smdjax.save_state("run.npz", mdp, solution)
        >>> print(smdjax.resume(mdp, smdjax.load_state("run.npz", mdp), 600).samples)
        30600
    """
    fingerprint = marker(problem, afresh=True)
    with _opened(path) as (header, arrays):
        saved_for, refusal = problem, _unreadable(header)
        if not refusal and (change := _other_problem(header, problem)):
            other = other_form(problem) if isinstance(problem, MDP) else problem
            if other is not problem and not _other_problem(header, other):
                saved_for = other
            elif not force:
                refusal = change
        state = None if refusal else _rebuild(header["state"], arrays, header["format"])
        if isinstance(state, State) and not force:
            refusal = _other_solver(header, state.solver)
    if refusal or not isinstance(state, State):
        raise ValueError(f"{path} {refusal or 'does not hold the state of a run'}")
    if isinstance(problem, MDP) and isinstance(saved_for, MDP) and saved_for is not problem:
        state = with_columns_of(problem, state, saved_for)
    return state.replace(fingerprint=fingerprint)


_MALFORMED = (AttributeError, LookupError, NotImplementedError, TypeError, ValueError)


def saved_solver(path: str | os.PathLike[str]) -> Any:
    """The solver of a saved run, or None if its format is a later one."""
    with _opened(path) as (header, arrays):
        if header["format"] > FORMAT:
            return None
        return _rebuild(header["state"]["fields"]["solver"], arrays, header["format"])


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], Any]]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].item())
            if header["kind"] != _KIND:
                raise KeyError(header["kind"])
            yield header, arrays
    except (zipfile.BadZipFile, zlib.error, EOFError, ImportError, *_MALFORMED) as error:
        raise ValueError(f"{path} is damaged, or is not a state that smdjax saved") from error


def _unreadable(header: dict[str, Any]) -> str | None:
    if header["format"] not in range(1, FORMAT + 1):
        return f"has format {header['format']}, and this reads up to {FORMAT}; upgrade smdjax"
    if header["float"] != jnp.result_type(float).name:
        setting = "on" if header["float"] == "float64" else "off"
        return f"was saved in {header['float']}; turn jax_enable_x64 {setting} to load it"
    return None


def _other_problem(header: dict[str, Any], problem: Problem) -> str | None:
    if header["problem"] is None:
        return f"holds a run that began on a different problem than it was saved with. {_WAYS}"
    if header["format"] >= 3:
        part = stored_fingerprint(problem).difference(Fingerprint.decoded(header["problem"]))
        return (
            part and f"was saved for a different problem, as there is a change in {part}. {_WAYS}"
        )
    if header["problem"] == old_digest(problem):
        return None
    return (
        "was saved for a different problem: the transitions, the discount, the start and the "
        "constraints must all be the same. A file of an earlier release needs them to the last "
        f"bit, which may depend on the processor. {_WAYS}"
    )


def _other_solver(header: dict[str, Any], solver: object) -> str | None:
    if header["format"] < 3:
        return None
    part = _code_of(solver).difference(Fingerprint.decoded(header["solver"]))
    return part and f"was saved for a different solver, as there is a change in {part}. {_WAYS}"


def _code_of(solver: object) -> Fingerprint:
    """The fingerprint of the user's own classes in a solver. Its numbers are in the file."""

    def classes(node: object) -> Iterator[type]:
        if isinstance(node, Record):
            yield from filter(is_users, [type(node)])
            for value in _fields(node).values():
                yield from classes(value)

    return identify({kind.__name__: kind for kind in classes(solver)}) or Fingerprint({})


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _describe(node: Any, arrays: dict[str, Any]) -> Any:
    """`node` as JSON, with its arrays moved into `arrays`."""
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(node)
        return {"array": name}
    if isinstance(node, Record):
        fields = {name: _describe(value, arrays) for name, value in _fields(node).items()}
        return {"record": name_of(type(node)), "fields": fields}
    if type(node) in (tuple, list):
        return {type(node).__name__: [_describe(value, arrays) for value in node]}
    if type(node) is dict and all(isinstance(name, str) for name in node):
        return {"dict": {name: _describe(value, arrays) for name, value in node.items()}}
    raise ValueError(
        f"this state holds a {type(node).__name__}, which cannot be saved as numbers; "
        "a solver that was given a function or an optax optimiser cannot be saved"
    )


def _rebuild(node: Any, arrays: Any, format: int) -> Any:
    match node:
        case {"array": name}:
            return jnp.asarray(arrays[name])
        case {"record": name, "fields": fields}:
            kind = class_named(name)
            fields = _rebuild({"dict": fields}, arrays, format)
            if format == 1:
                fields = current_fields(name[1], fields)
            if format < FORMAT:
                fields = kind.upgraded(fields, format)
            return kind(**fields)
        case {"tuple": values}:
            return tuple(_rebuild(value, arrays, format) for value in values)
        case {"list": values}:
            return [_rebuild(value, arrays, format) for value in values]
        case {"dict": values}:
            return {name: _rebuild(value, arrays, format) for name, value in values.items()}
    return node
