"""A `jax.jit` whose compiled programs do not outlive the user's functions.

A model or a simulator holds its function in a `Partial`, so the function is part of a pytree's
structure. `jax.jit` keeps each structure that it has seen, and with it the function, the arrays
that this closes over, and a program that has those arrays as constants.
"""

import functools
import types
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.tree_util import Partial

from smdjax._core.record import Record, static

Function = TypeVar("Function", bound=Callable[..., Any])


def _unboxed(function: Any) -> Any:
    """`Partial` puts a `functools.partial` in a new box each time, which equals what it holds."""
    boxed = getattr(function, "fun", None)
    return boxed if isinstance(boxed, functools.partial) and function == boxed else function


def _is_held_weakly(function: Any) -> bool:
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

    def __init__(self, function: Any) -> None:
        function = _unboxed(function)
        is_method = isinstance(function, types.MethodType)
        self._method = function.__func__ if is_method else None
        self.owner = weakref.ref(function.__self__ if is_method else function)
        self.key = id(self.owner()), id(self._method)

    def get(self) -> Any:
        owner = self.owner()
        return owner if self._method is None else types.MethodType(self._method, owner)


class _Arguments(Record):
    """Stands for a `Partial`: its arguments, and its function's place in a list."""

    args: tuple[Any, ...]
    keywords: dict[str, Any]
    place: int = static()


def _without_functions(tree: Any, found: list[_WeakFunction]) -> Any:
    """The tree with `_Arguments` for each `Partial`, whose function is appended to `found`."""

    def stripped(node: Any) -> Any:
        if type(node) is not Partial:
            return node
        args, keywords = _without_functions((node.args, node.keywords), found)
        if not _is_held_weakly(node.func):
            return Partial(node.func, *args, **keywords)
        found.append(_WeakFunction(node.func))
        return _Arguments(args, keywords, place=len(found) - 1)

    return jax.tree.map(stripped, tree, is_leaf=lambda node: type(node) is Partial)


def _with_functions(tree: Any, functions: list[_WeakFunction]) -> Any:
    """The inverse of `_without_functions`."""

    def restored(node: Any) -> Any:
        if not isinstance(node, _Arguments):
            return node
        args, keywords = _with_functions((node.args, node.keywords), functions)
        return Partial(functions[node.place].get(), *args, **keywords)

    return jax.tree.map(restored, tree, is_leaf=lambda node: isinstance(node, _Arguments))


def weak_jit(function: Function) -> Function:
    """`jax.jit` with static keywords, and a separate cache for the functions in its arguments.

    That cache is dropped as soon as one of those functions is.
    """
    caches: dict[tuple[tuple[int, int], ...], tuple[Callable[..., Any], list[Any]]] = {}

    def jitted_for(functions: list[_WeakFunction]) -> Callable[..., Any]:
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
