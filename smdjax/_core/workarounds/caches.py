"""What JAX's caches confuse, or keep for too long. All are needed on every version so far."""

import dataclasses
import functools
import gc
import types
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.tree_util import Partial, PyTreeDef

from smdjax._core.types import Function, PyTree

Class = TypeVar("Class", bound=type)

# Past this share of the limit on memory maps, every compiled program of the process is dropped.
_CROWDED = 0.5


def register_by_class(cls: Class) -> Class:
    """`jax.tree_util.register_dataclass`, but with the class as part of the tree's structure.

    JAX's own takes two classes with the same fields as equal, so when their hashes collide in a
    cache, one solver runs the program that was compiled for another.
    """
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys = list(map(jax.tree_util.GetAttrKey, traced))

    def flatten(record: object) -> tuple[list[PyTree], tuple[object, ...]]:
        values = vars(record)
        return [values[name] for name in traced], (cls, *(values[name] for name in fixed))

    def flatten_with_keys(record: object) -> tuple[list[PyTree], tuple[object, ...]]:
        children, structure = flatten(record)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[object, ...], children: Iterable[PyTree]) -> object:
        return cls(**dict(zip(fixed + traced, (*structure[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def forget_programs() -> None:
    """Clear all of JAX's caches, the user's too, and free what they held.

    JAX knows a function by its address, and offers no way to forget only one that has been edited.
    While an old trace is alive, JAX may also reuse its copy of a NumPy array.
    """
    jax.clear_caches()
    gc.collect()


def make_room() -> None:
    """`forget_programs`, but only if the process is running short of memory maps.

    Each compiled kernel takes some, and JAX keeps thousands of programs. A process is aborted when
    it passes Linux's limit, which is 65,530 by default.
    """
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
    except OSError:  # Only Linux has such a limit.
        return
    if used > _CROWDED * limit:
        forget_programs()


class Flattened(NamedTuple):
    """A call, as a `function` from `arrays` to the leaves of a result of this `structure`."""

    function: Callable[..., list[Array]]
    arrays: list[Array]
    structure: PyTreeDef


def flattened(function: Callable[..., PyTree], *args: PyTree) -> Flattened:
    """``function(*args)`` as a function of arrays alone.

    A simulator may close over a traced value. Tracing first makes each such value an argument,
    which is the only place where a rule for `vmap` or `grad` can see it. JAX is shown only the
    leaves of `args`, for the reason that `weak_jit` gives.
    """
    given, structure = jax.tree.flatten(args)
    traced, shapes = jax.make_jaxpr(
        lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
    )(*given)
    jaxpr, count = traced.jaxpr, len(traced.consts)

    def flat(*leaves: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, leaves[:count], *leaves[count:])

    return Flattened(flat, [*traced.consts, *given], jax.tree.structure(shapes))


def weak_jit(function: Function) -> Function:
    """`jax.jit` with static keywords, and a separate cache for the functions in its arguments.

    A model or a simulator holds its function in a `Partial`, so the function is part of a pytree's
    structure. `jax.jit` keeps each structure that it has seen, and with it the function, the arrays
    that this closes over, and a program that has those arrays as constants. Here that cache is
    dropped as soon as one of those functions is.
    """
    caches: dict[tuple[tuple[int, int], ...], tuple[Callable[..., Any], list[Any]]] = {}

    def jitted_for(functions: list["_WeakFunction"]) -> Callable[..., Any]:
        key = tuple(each.key for each in functions)
        if key not in caches:

            def program(options: tuple[tuple[str, Any], ...], *args: Any) -> Any:
                return function(*_with_functions(args, functions), **dict(options))

            program.__name__ = program.__qualname__ = function.__name__
            watchers = [weakref.ref(f.owner(), lambda _: caches.pop(key, None)) for f in functions]
            caches[key] = jax.jit(program, static_argnums=0), watchers
        return caches[key][0]

    @functools.wraps(function)
    def entry(*args: Any, **options: Any) -> Any:
        functions: list[_WeakFunction] = []
        stripped = _without_functions(args, functions)
        return jitted_for(functions)(tuple(options.items()), *stripped)

    return entry  # type: ignore[return-value]


def _unboxed(function: object) -> Any:
    """`Partial` puts a `functools.partial` in a new box each time, which equals what it holds."""
    boxed = getattr(function, "fun", None)
    return boxed if isinstance(boxed, functools.partial) and function == boxed else function


def _is_held_weakly(function: object) -> bool:
    """Whether a function's programs should end with it, rather than stay in `jax.jit`'s cache.

    They stay for an object that is compared by value, such as a frozen dataclass, since an equal
    one that is made later can use them. Such an object has a hash, and so seldom holds an array.
    """
    function = _unboxed(function)
    is_method = isinstance(function, types.MethodType)
    try:
        weakref.ref(function.__self__ if is_method else function)
    except TypeError:  # Some objects, such as named tuples, have no weak references.
        return False
    if is_method or type(function).__eq__ is object.__eq__:
        return True
    try:
        hash(function)
    except TypeError:
        return True
    return False


class _WeakFunction:
    """A weak reference to a function. A bound method lives as long as its object does."""

    def __init__(self, function: object) -> None:
        function = _unboxed(function)
        is_method = isinstance(function, types.MethodType)
        self._method = function.__func__ if is_method else None
        self.owner = weakref.ref(function.__self__ if is_method else function)
        self.key = id(self.owner()), id(self._method)

    def get(self) -> Any:
        owner = self.owner()
        return owner if self._method is None else types.MethodType(self._method, owner)


@register_by_class
@dataclasses.dataclass(frozen=True, eq=False)
class _Arguments:
    """Stands for a `Partial`: its arguments, and its function's place in a list."""

    args: tuple[PyTree, ...]
    keywords: dict[str, PyTree]
    place: int = dataclasses.field(metadata={"static": True})


def _without_functions(tree: PyTree, found: list[_WeakFunction]) -> PyTree:
    """The tree with `_Arguments` for each `Partial`, whose function is appended to `found`."""

    def stripped(node: PyTree) -> PyTree:
        if type(node) is not Partial:
            return node
        args, keywords = _without_functions((node.args, node.keywords), found)
        if not _is_held_weakly(node.func):
            return Partial(node.func, *args, **keywords)
        found.append(_WeakFunction(node.func))
        return _Arguments(args, keywords, place=len(found) - 1)

    return jax.tree.map(stripped, tree, is_leaf=lambda node: type(node) is Partial)


def _with_functions(tree: PyTree, functions: list[_WeakFunction]) -> PyTree:
    """The inverse of `_without_functions`."""

    def restored(node: PyTree) -> PyTree:
        if not isinstance(node, _Arguments):
            return node
        args, keywords = _with_functions((node.args, node.keywords), functions)
        return Partial(functions[node.place].get(), *args, **keywords)

    return jax.tree.map(restored, tree, is_leaf=lambda node: isinstance(node, _Arguments))
