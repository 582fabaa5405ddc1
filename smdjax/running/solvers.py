"""A solver from the settings that name it, on the command line or in a sweep's config."""

import dataclasses
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smdjax import methods
from smdjax._core.messages import hint
from smdjax.identity.fingerprint import Fingerprint
from smdjax.identity.history import identify
from smdjax.identity.values import contents
from smdjax.loop.solver import Solver
from smdjax.running.options import Options, call_script, load_object, script_of

SCRIPT = "py:"


@dataclasses.dataclass(frozen=True)
class Method:
    """A `name`, and its `maker`: a solver or a function that returns one, perhaps the user's.

    A ``py:`` method has its `address`, which is ``FILE.py:NAME``, and the `code` digest of FILE.
    """

    name: str
    maker: Solver | Callable[..., object]
    is_own: bool = False
    address: str = ""
    code: str = ""

    @functools.cached_property
    def options(self) -> Options:
        """The options that `load` takes."""
        return Options.of(None if isinstance(self.maker, Solver) else self.maker)

    def load(self, options: Mapping[str, Any]) -> Solver:
        """The solver, for options that a user typed. None stands for an option's default."""
        options = {option: value for option, value in options.items() if value is not None}
        for option, value in options.items():
            if not (self.is_own or isinstance(value, bool | int | float | str)):
                raise ValueError(f"{option} must be one value, not {value!r}")
        arguments = self.options.arguments(self.name, options)
        if isinstance(self.maker, Solver):
            return self.maker
        build = functools.partial(self.maker, **arguments)
        try:
            solver = call_script(self.address, build) if self.address else build()
        except TypeError as error:
            raise ValueError(f"{self.name} cannot take the options {options}: {error}") from error
        if not isinstance(solver, Solver):
            raise ValueError(f"{self.name} gives a {type(solver).__name__}, not a solver")
        if self.is_own:
            _check_own(solver)
        return solver


def find_method(name: str, own: Mapping[str, Any] | None = None, base: Path = Path()) -> Method:
    """The method of that name, first looked for among the user's `own`. Paths start at `base`."""
    if own and name in own:
        return Method(name, own[name], is_own=True)
    if name.startswith(SCRIPT):
        return _from_script(name, base)
    if name not in methods.METHODS:
        advice = hint(name, [*(own or ()), *methods.METHODS])
        if ".py" in name:
            advice = "name your own as py:FILE.py:NAME"
        raise ValueError(f"unknown method {name!r}; {advice}")
    return Method(name, methods.factory(name))


def _from_script(name: str, base: Path) -> Method:
    address = name.removeprefix(SCRIPT)
    address = str(base / address) if script_of(address) else address
    maker = load_object(address)
    if isinstance(maker, Solver):  # Its fields are its options.
        maker = functools.partial(type(maker), **vars(maker))
    if not callable(maker):
        raise ValueError(
            f"{name} is a {type(maker).__name__}; name a subclass of smdjax.Solver, a solver, "
            "or a function that returns one"
        )
    file = script_of(address) or getattr(sys.modules[address.rpartition(":")[0]], "__file__", None)
    code = hashlib.sha256(Path(file).read_bytes() if file else b"").hexdigest()[:16]
    return Method(name, maker, is_own=True, address=address, code=code)


@contents.register
def _settings_of(solver: Solver) -> object:
    """One of smdjax's solvers, as its name and the options that are not at their defaults."""
    if solver.name not in methods.METHODS:
        return solver.name, contents.dispatch(object)(solver)
    options, usual = _options_and_defaults(solver.name)
    given = {
        name: value
        for name, value in vars(solver).items()
        if not (isinstance(value, int | float | None) and value == usual.get(name))
    }
    named = {name: given[name] for name in sorted(given) if name in options}
    return solver.name, named, [value for name, value in given.items() if name not in options]


@functools.cache
def _options_and_defaults(name: str) -> tuple[set[str], dict[str, object]]:
    build = methods.factory(name)
    return set(inspect.signature(build).parameters), vars(build())


def solver_fingerprint(solver: Solver) -> Fingerprint:
    """What identifies a solver that has not yet met its problem."""
    found = identify({"solver": solver})
    if found is None:
        raise ValueError("the solver holds a traced value; build it outside jit and vmap")
    return found


def _check_own(solver: Solver) -> None:
    """Refuse the slips that JAX would report far from their cause."""
    kind = type(solver)
    for name in ("cost", "init", "answer"):
        if getattr(kind, name) is getattr(Solver, name):
            raise ValueError(f"{kind.__name__} needs the method {name}")
    for path, leaf in jax.tree.leaves_with_path(solver):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
            field = jax.tree_util.keystr(path[:1], simple=True)
            raise ValueError(
                f"{kind.__name__}.{field} holds a {type(leaf).__name__}, and only numbers can be "
                f"traced; declare it as `{field}: ... = smdjax.static(default=...)`"
            )
