"""A run's state in a file: an ``.npz`` of plain arrays, with a JSON account of how they nest."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smdjax._core.record import Record, fields_of, is_traced
from smdjax._core.types import PyTree
from smdjax.identity.fingerprint import Fingerprint
from smdjax.identity.history import identify
from smdjax.io.actions import other_form, with_columns_of
from smdjax.io.npz import NPZ_DAMAGE
from smdjax.io.old_digest import old_digest
from smdjax.io.output import atomic_write
from smdjax.io.trees import NotStored, describe, rebuild
from smdjax.loop.fingerprint import is_same_problem, marker, stored_fingerprint
from smdjax.loop.solution import Solution, State
from smdjax.loop.solver import Solver
from smdjax.problems import MDP, Problem

FORMAT = 3
_KIND = "smdjax state"
_WAYS = (
    "Use another file to start again; or if the change affects no sample, load it in Python with "
    "force=True"
)
# What reading a damaged file can raise, at any depth.
_DAMAGE = (*NPZ_DAMAGE, AttributeError, LookupError, TypeError, ValueError)


def save_state(path: str | os.PathLike[str], problem: Problem, state: State | Solution) -> None:
    """Write what `smdjax.resume` needs to go on with a run. For `guided`, that is its samples.

    The file is replaced atomically. It holds a fingerprint of the problem, not the problem, and
    likewise a fingerprint of any function or optax optimiser that the solver was given.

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
    outline, arrays, _ = describe(running.replace(fingerprint=None))
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "float": jnp.result_type(float).name,
        "problem": stored_fingerprint(problem).encoded() if is_current else None,
        "solver": _code_of(running.solver).encoded(),
        "state": outline,
    }
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)  # type: ignore[arg-type]


def load_state(
    path: str | os.PathLike[str],
    problem: Problem,
    *,
    solver: Solver | None = None,
    force: bool = False,
) -> State:
    """Read a state that `save_state` wrote for this same problem. Nothing is unpickled.

    A simulator, and a solver of your own, are known by their code and the values that it reads.

    Args:
        path: the file, from this release or any earlier one.
        problem: the problem that the run was on; another is refused.
        solver: the solver that the run began with; another is refused. It is needed only if it
            holds what a file cannot, such as a function, an optax schedule or an optimiser.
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
    if solver is not None and not isinstance(solver, Solver):
        raise ValueError(f"solver must be one such as smdjax.smd(), not {solver!r}")
    fingerprint = marker(problem, afresh=True)
    with _opened(path) as file:
        file.check_readable()
        saved_for = _form_saved_for(file, problem, force)
        state = _state_of(file, saved_for, _solver_of(file, saved_for, solver, force))
    if isinstance(problem, MDP) and isinstance(saved_for, MDP) and saved_for is not problem:
        state = with_columns_of(problem, state, saved_for)
    return state.replace(fingerprint=fingerprint)


def saved_solver(path: str | os.PathLike[str]) -> Solver | None:
    """The solver of a saved run, or None if the file alone cannot give it."""
    with _opened(path) as file, contextlib.suppress(NotStored):
        if file.format <= FORMAT:
            return file.part("solver")
    return None


class _File(NamedTuple):
    """An open checkpoint. An array is read only when it is asked for."""

    path: str | os.PathLike[str]
    header: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]

    @property
    def format(self) -> int:
        return self.header["format"]

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} {reason}")

    def check_readable(self) -> None:
        """Refuse a later format, and another precision."""
        if self.format not in range(1, FORMAT + 1):
            raise self.refusal(
                f"has format {self.format}, and this reads up to {FORMAT}; upgrade smdjax"
            )
        with _or_damaged(self.path):
            precision = self.header["float"]
        if precision != jnp.result_type(float).name:
            setting = "on" if precision == "float64" else "off"
            raise self.refusal(
                f"was saved in {precision}; turn jax_enable_x64 {setting} to load it"
            )

    def part(self, field: str | None = None, like: PyTree = None) -> PyTree:
        """One field of the state, or by default all of it. `like` is as for `rebuild`."""
        with _or_damaged(self.path):
            outline = self.header["state"]["fields"][field] if field else self.header["state"]
            old_format = self.format if self.format < FORMAT else None
            return rebuild(outline, self.arrays, like, old_format=old_format)

    def state(self, solver: Solver, inner: PyTree = None) -> State:
        """The whole state. Whatever the file cannot hold is taken from `solver` and `inner`."""
        state = self.part(like=State(solver, None, None, inner))  # type: ignore[arg-type]
        if not isinstance(state, State):
            raise self.refusal("does not hold the state of a run")
        return state

    def fingerprint(self, of: str) -> Fingerprint:
        with _or_damaged(self.path):
            return Fingerprint.decoded(self.header[of])


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[_File]:
    with open(path, "rb") as file:
        with _or_damaged(path):
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(arrays["header"].item())
            if header["kind"] != _KIND or not isinstance(header["format"], int):
                raise KeyError(header["kind"])
        yield _File(path, header, arrays)


@contextlib.contextmanager
def _or_damaged(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError:  # The device is at fault, as when it is out of memory.
        raise
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged, or is not a state that smdjax saved") from error


def _form_saved_for(file: _File, problem: Problem, force: bool) -> Problem:
    """The problem, or the same one with its actions numbered as they were when it was saved."""
    change = _change_in_problem(file, problem)
    if change is None:
        return problem
    other = other_form(problem) if isinstance(problem, MDP) else problem
    if other is not problem and _change_in_problem(file, other) is None:
        return other
    if not force:
        raise file.refusal(f"{change}. {_WAYS}")
    return problem


def _change_in_problem(file: _File, problem: Problem) -> str | None:
    if file.header.get("problem") is None:
        return "holds a run that began on a different problem than it was saved with"
    if file.format >= 3:
        part = stored_fingerprint(problem).difference(file.fingerprint("problem"))
        return part and f"was saved for a different problem, as there is a change in {part}"
    if file.header["problem"] == old_digest(problem):
        return None
    return (
        "was saved for a different problem: the transitions, the discount, the start and the "
        "constraints must all be the same. A file of an earlier release needs them to the last "
        "bit, which may depend on the processor"
    )


def _solver_of(file: _File, problem: Problem, given: Solver | None, force: bool) -> Solver:
    """The saved solver: its numbers from the file, and any functions from the one `given`."""
    prepared = None
    if given is not None:
        prepared = given.prepare(problem, int(file.part("clock").samples) or None)
    try:
        saved = file.part("solver", like=prepared)
    except NotStored as missing:
        if given is not None:
            raise file.refusal(f"was saved for a different solver, which had {missing}") from None
        raise file.refusal(
            f"holds a run whose solver needs {missing}. A file cannot hold that, so give the "
            "solver again, with smdjax.load_state(path, problem, solver=...)"
        ) from None
    if force:
        return saved
    part = None if given is None else changed_setting(given, prepared, saved)
    if part is None and file.format >= 3:  # Earlier formats have no fingerprint of the solver.
        part = _code_of(saved).difference(file.fingerprint("solver"))
    if part is not None:
        raise file.refusal(
            f"was saved for a different solver, as there is a change in {part}. {_WAYS}"
        )
    return saved


def _code_of(solver: Solver) -> Fingerprint:
    """The fingerprint of a solver's functions, and of the user's own classes in it."""
    return identify(describe(solver).code) or Fingerprint({})


def changed_setting(
    given: object, prepared: object, saved: object, name: str = "the method"
) -> str | None:
    """The name of the first setting in which a solver differs from the saved one, or None.

    A setting that `Solver.prepare` has changed may differ, as it may follow from the budget.
    """
    if not isinstance(given, Record) or type(given) is not type(prepared):
        return name if _are_equal(given, prepared) and not _are_equal(given, saved) else None
    if type(saved) is not type(given):
        return name
    unasked = saved.unasked_fields() if isinstance(saved, Solver) else ()
    changes = (
        changed_setting(value, getattr(prepared, field), getattr(saved, field), field)
        for field, value in fields_of(given).items()
        if field not in unasked
    )
    return next(filter(None, changes), None)


def _are_equal(first: PyTree, second: PyTree) -> bool:
    """Whether two trees are equal, once their numbers are in JAX's precision."""

    def is_equal(one: Any, other: Any) -> bool:
        if isinstance(one, jax.Array | np.ndarray) or isinstance(other, jax.Array | np.ndarray):
            return jnp.shape(one) == jnp.shape(other) and bool(jnp.all(jnp.asarray(one) == other))
        return one == other

    if jax.tree.structure(first) != jax.tree.structure(second):  # type: ignore[operator]
        return False
    return all(map(is_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def _state_of(file: _File, problem: Problem, solver: Solver) -> State:
    """The saved state, given its solver."""
    with contextlib.suppress(NotStored):
        return file.state(solver)
    # It holds a node of another library, such as an optax state. A run's state keeps the form that
    # `Solver.init` gives it, so tracing that supplies the node.
    inner = jax.eval_shape(
        lambda key, iterations: solver.init(key, problem.unlabelled(), iterations),
        jax.random.key(0, impl="threefry2x32"),
        jax.ShapeDtypeStruct((), jnp.result_type(float)),
    )
    try:
        return file.state(solver, inner)
    except NotStored as missing:
        raise file.refusal(
            f"holds {missing}, which the solver's init does not make now; use the solver's code "
            "and the libraries that saved it, or another file to start again"
        ) from None
