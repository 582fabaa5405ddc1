"""What the functions and objects of Python and of well-known libraries stand for."""

import array
import datetime
import decimal
import fractions
import functools
import inspect
import operator
import os
import re
import statistics
import sys
import types
from collections.abc import MappingView

import numpy as np

from smdjax.identity.ownership import is_users, package_of

_PRINTED = (
    fractions.Fraction,
    decimal.Decimal,
    datetime.date,
    datetime.time,
    os.PathLike,
    np.dtype,
    operator.itemgetter,
    operator.attrgetter,
)


def public_form(item: object) -> list[object] | None:
    """The contents of a well-known kind of object, through an interface that does not change."""
    package = package_of(item)
    if isinstance(item, functools.partial):
        # JAX's `Partial` puts a `functools.partial` inside an object of its own.
        inner = getattr(item.func, "fun", None) if package_of(item.func) == "jax" else None
        return [
            inner if isinstance(inner, functools.partial) else item.func,
            item.args,
            item.keywords,
        ]
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        owner = item.__self__
        if not isinstance(owner, types.ModuleType | None):
            function = getattr(item, "__func__", None)
            return [function if is_users(function) else item.__name__, owner]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, functools.cached_property | functools.partialmethod):
        return [item.func, getattr(item, "args", ()), getattr(item, "keywords", {})]
    if isinstance(item, np.vectorize):
        return [item.pyfunc]
    if isinstance(item, _PRINTED):
        return [str(item)]
    if isinstance(item, array.array | MappingView):
        return list(item)  # type: ignore[arg-type]
    if isinstance(item, re.Pattern):
        return [item.pattern, item.flags]
    if isinstance(item, statistics.NormalDist):
        return [item.mean, item.stdev]
    if isinstance(item, datetime.timedelta):
        return [item.total_seconds()]
    if isinstance(item, np.ndarray | np.generic):  # of text, dates, records or objects, or masked
        return [item.shape, item.tolist()]
    if isinstance(item, type | types.FunctionType):
        return None
    if package == "pandas" and hasattr(item, "to_numpy"):
        columns = [column for _, column in item.items()] if item.ndim == 2 else [item.to_numpy()]  # type: ignore[attr-defined]
        return [*(axis.to_numpy() for axis in getattr(item, "axes", ())), *columns]
    if package == "pandas" and hasattr(item, "obj"):  # `frame.loc` or a grouping
        return [item.obj, vars(item).get("keys")]
    if package == "scipy" and hasattr(item, "tocoo"):
        entries = item.tocoo(copy=True)
        entries.sum_duplicates()
        return [entries.shape, *entries.coords, entries.data]
    if package == "scipy" and hasattr(item, "kwds"):  # a frozen distribution
        return [item.dist.name, item.args, item.kwds, item.dist]  # type: ignore[attr-defined]
    if package == "gymnasium" and hasattr(item, "unwrapped"):  # The rest is its episode's state.
        made = [getattr(item.unwrapped.spec, name, None) for name in ("id", "kwargs")]
        return [*made, item.unwrapped if is_users(type(item.unwrapped)) else None]
    return None


def unwrapped(item: object) -> object:
    """What `jax.jit`, `functools.cache` or the like has wrapped, unless that is a library's own."""
    if isinstance(item, type | types.ModuleType) or is_published(item):
        return None
    if inspect.getattr_static(item, "__wrapped__", None) is None:
        return None
    if package_of(item) == "functools" and hasattr(item, "registry"):  # `singledispatch`
        return item.registry
    return item.__wrapped__  # type: ignore[attr-defined]


def is_published(item: object) -> bool:
    """Whether a library offers a function under its own name, as it does `jax.numpy.exp`."""
    module = sys.modules.get(str(getattr(item, "__module__", None)))
    if module is None or is_users(module):
        return False
    return vars(module).get(str(getattr(item, "__name__", None))) is item


def public_name(item: object) -> str:
    """The name of a library's module, function or class, unless that is internal to the library."""
    name = getattr(item, "__name__", None) if callable(item) or inspect.ismodule(item) else None
    if not isinstance(name, str) or "<locals>" in str(getattr(item, "__qualname__", "")):
        return ""
    home = name if inspect.ismodule(item) else str(getattr(item, "__module__", ""))
    if home.partition(".")[0] == "smdjax":
        return name if name in sys.modules["smdjax"].__all__ else "smdjax"
    return name
