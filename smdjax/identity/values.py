"""Summarising one value: numbers, arrays, containers, tables and the objects of libraries."""

import argparse
import collections
import contextlib
import dataclasses
import enum
import functools
import hashlib
import re
import sys
import types
import weakref
from collections.abc import Iterable, Iterator, Mapping

import jax
import numpy as np

from smdjax._core.record import Record
from smdjax.identity.fingerprint import Computed, Sketch, Summary, digest, sketch
from smdjax.identity.libraries import is_published, public_form, public_name, unwrapped
from smdjax.identity.ownership import is_users, package_of, release_of
from smdjax.identity.usage import OwnState, usage_of

_EXACT = (type(None), bool, int, str, bytes, range, slice, type(...))
# The objects of these packages are services, whose attributes say nothing of a problem.
_SERVICES = ("logging", "threading", "_thread", "_io", "queue", "multiprocessing", "tqdm", "random")
# The mappings of these packages are read as dicts.
_MAPPINGS = ("builtins", "collections", "configparser")
# A library's object may lead to much of the process, so only this many of its parts are read.
_MOST_LIBRARY_OBJECTS = 1000

# A JAX array cannot change, so each is summarised once.
_arrays: dict[int, tuple[weakref.ref[jax.Array], Summary]] = {}


class Traced(Exception):
    """A value is a tracer, so nothing can be said of it yet."""


@functools.singledispatch
def contents(record: Record) -> object:
    """What one of smdjax's own records stands for. Problems and solvers register their own.

    Fields at their defaults are left out, and only those of a public class are named, so that
    fields can be added and renamed.
    """
    fields = {
        field.name: getattr(record, field.name)
        for field in dataclasses.fields(record)  # type: ignore[arg-type]
        if getattr(record, field.name) is not field.default
    }
    return fields if public_name(type(record)) != "smdjax" else list(fields.values())


class Scan:
    """One value, read as far as the user's functions, classes, modules and objects in it.

    Attributes:
        summary: of everything else.
        links: those things of the user's, which the caller goes on to read.
        instances: the user's objects inside containers, which were read here.
        methods: the bound methods.
        arrays: the NumPy arrays, each with its own summary.
        insides: what libraries' objects hold, by the library's release. Another release may lay
            them out otherwise, so they are not part of `summary`.
    """

    def __init__(self, value: object, state: OwnState, *, inside: bool) -> None:
        self.links: list[object] = []
        self.instances: list[object] = []
        self.methods: list[types.MethodType] = []
        self.arrays: list[tuple[np.ndarray, Summary]] = []
        self.insides: dict[str, list[object]] = {}
        self._state, self._inside = state, inside
        self._direct = {id(value)}  # the value itself, and what it merely wraps
        self._words: list[object] = []
        self._floats: list[float] = []
        self._sketches: list[Sketch] = []
        self._library_objects = 0
        # Each object is kept with its number, so that no other can take its id meanwhile.
        self._seen: dict[int, tuple[int, object]] = {}
        # Recursion would overflow on a long chain of objects.
        pending = [iter([value])]
        while pending:
            for item in pending[-1]:
                if (parts := self._tried(item)) is not None:
                    pending.append(iter(parts))
                    break
            else:
                self._words.append(")")
                pending.pop()
        if self._floats:
            self._sketches.append(sketch(np.array(self._floats)))
        self.summary = Summary(digest(ascii(self._words)), tuple(self._sketches))

    def _tried(self, item: object) -> Iterable[object] | None:
        try:
            return self._read(item)
        except Traced:
            raise
        except Exception:  # A proxy or a closed file may raise anything when it is looked at.
            self._words.append("unreadable")
            return None

    def _read(self, item: object) -> Iterable[object] | None:
        """Take in what is plain about an item, and return its parts if it has any."""
        if type(item) in _EXACT:
            self._words.append((item,))
        elif isinstance(item, float):
            self._words.append("float")
            self._floats.append(item)
        elif isinstance(item.array if isinstance(item, Computed) else item, jax.core.Tracer):
            raise Traced
        elif self._state.has(item):
            self._words.append("state")
        elif _is_array(item):
            summary = _of_array(item)
            self._words.append(summary.digest)
            self._sketches += summary.sketches
            if isinstance(item, np.ndarray):
                self.arrays.append((item, summary))
        elif type(item) is tuple:  # Python shares equal tuples in some versions and not in others.
            return item
        elif id(item) in self._seen:
            self._words.append(self._seen[id(item)][0])
        else:
            self._seen[id(item)] = len(self._seen), item
            if not is_users(item) and not (id(item) in self._direct and _has_variables(item)):
                return self._parts(item)
            self._words.append("link")
            self.links.append(item)
        return None

    def _parts(self, item: object) -> Iterable[object]:
        if isinstance(item, types.MethodType):
            self.methods.append(item)
        if is_users(type(item)):
            self.instances.append(item)
            return type(item), attributes_of(item, self._state), builtin_value(item, self._state)
        if (plain := builtin_value(item, self._state)) is not None:
            return [getattr(type(item), "_fields", None), *plain]
        if isinstance(item, types.SimpleNamespace | argparse.Namespace):
            return [attributes_of(item, self._state)]
        if isinstance(item, Record):
            return [contents(item)]
        if (public := public_form(item)) is not None:
            if callable(item) and id(item) in self._direct:
                self._direct.update(map(id, public))
            return public
        if (wrapped := unwrapped(item)) is not None:
            if id(item) in self._direct:
                self._direct.add(id(wrapped))
            # JAX's wrappers hold axes and derivative rules. Others hold caches and machine code.
            return [wrapped, *(self._library_parts(item) if package_of(item) == "jax" else ())]
        return [public_name(item), *self._library_parts(item)]

    def _library_parts(self, item: object) -> list[object]:
        """Set aside what a library's function closes over, or what its object stores."""
        package = package_of(item)
        self._library_objects += 1
        if (
            package in ("smdjax", *_SERVICES)
            or isinstance(item, type | types.ModuleType | Iterator)
            or self._library_objects > _MOST_LIBRARY_OBJECTS
        ):
            return []
        held: list[object] = [getattr(item, "__name__", None), type(item).__name__]
        if not isinstance(item, types.FunctionType):
            # A spline, a graph or a distribution keeps its numbers in private attributes. Those of
            # Python's and JAX's own objects hold handles and compiled programs, and those of
            # SciPy's families of distributions, such as `poisson_gen`, hold only methods.
            is_internal = package in ("jax", "jaxlib", *sys.stdlib_module_names)
            is_internal |= package == "scipy" and type(item).__name__.endswith("_gen")
            ignored = "^_" if is_internal else "^_.*cache"
            attributes = attributes_of(item, self._state).items()
            held.append({name: value for name, value in attributes if not re.match(ignored, name)})
        elif "<locals>" in item.__code__.co_qualname and not is_published(item):
            held += item.__code__.co_qualname, _library_closure(item, self._state)
        if self._inside:
            return held
        self.insides.setdefault(release_of(package), []).append(held)
        return []


def attributes_of(item: object, state: OwnState) -> dict[str, object]:
    """What an object stores, by name, without its own state and its cached properties."""
    stored = dict(dict_of(item))
    for kind in type(item).__mro__:
        for name, member in vars(kind).items() if "__slots__" in vars(kind) else ():
            if isinstance(member, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):  # The slot is empty.
                    stored[name] = member.__get__(item)
    return {
        name: stored[name]
        for name in sorted(stored, key=str)
        if not state.has(item, name)
        and not str(name).startswith("__")
        and not isinstance(getattr(type(item), str(name), None), functools.cached_property)
        and not isinstance(item, enum.Enum)
    }


def dict_of(item: object) -> Mapping[str, object]:
    """An object's ``__dict__``, without asking its `__getattr__`, which may raise anything."""
    try:
        return object.__getattribute__(item, "__dict__")
    except AttributeError:
        return {}


def closure_of(function: types.FunctionType, state: OwnState) -> dict[str, object]:
    """The variables that a function closes over, without its own state."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
            if name != "__class__" and not state.has(cell, "cell_contents"):
                variables[name] = cell.cell_contents
    return dict(sorted(variables.items()))


def _library_closure(function: types.FunctionType, state: OwnState) -> dict[str, object]:
    """`closure_of` a library's function, the same before and after its first call.

    Optax's cosine schedule then replaces the integer that it closes over by a float.
    """
    assigned = {place.variable for place in usage_of(function.__code__).changed}
    return {
        name: float(value) if name in assigned and type(value) is int else value
        for name, value in closure_of(function, state).items()
    }


def builtin_value(item: object, state: OwnState) -> list[object] | None:
    """The contents of one of Python's own containers or numbers, or of a subclass of one."""
    if isinstance(item, enum.Enum):
        return [item.name, item.value]
    # Any other mapping is read through its attributes, as its entries may lie in a file.
    is_mapping = isinstance(item, Mapping) and package_of(item) in _MAPPINGS
    if isinstance(item, dict) or is_mapping:
        entries = [entry for entry in item.items() if not state.has(item, entry[0])]  # type: ignore[attr-defined]
        factory = item.default_factory if isinstance(item, collections.defaultdict) else None
        if factory in (int, float):  # Merely reading a missing key stores a zero.
            entries = [entry for entry in entries if not np.array_equal(entry[1], 0)]
        return ["dict", factory, *entries]
    if isinstance(item, list | tuple | collections.deque):
        return ["list", *(each for i, each in enumerate(item) if not state.has(item, i))]
    if isinstance(item, set | frozenset):
        return ["set", *sorted(item, key=lambda each: re.sub(r" at 0x\w+", "", repr(each)))]
    if isinstance(item, complex):
        return [item.real, item.imag]
    if isinstance(item, int | str | bytearray):
        return [str(item)]
    return None


def _has_variables(item: object) -> bool:
    """Whether an object is read one attribute at a time, when a variable holds it directly."""
    return is_users(type(item)) or type(item) in (functools.partial, argparse.Namespace)


def _is_array(item: object) -> bool:
    """Whether something is an array of numbers, of NumPy, JAX or PyTorch."""
    if isinstance(item, np.ma.MaskedArray):  # It is read as a list, with None where it is masked.
        return False
    if isinstance(item, np.ndarray | np.generic):
        return item.dtype.kind in "biufc" or jax.dtypes.issubdtype(item.dtype, np.floating)
    return isinstance(item, jax.Array | Computed) or (
        package_of(item) == "torch" and hasattr(type(item), "detach")
    )


def _of_array(item: object) -> Summary:
    """The summary of an array: of its integers exactly, or of its floats by their sketch."""
    if isinstance(item, Computed):
        return Summary(str(item.array.shape), (sketch(np.asarray(item.array), computed=True),))
    if not isinstance(item, jax.Array):
        return _of_numbers(np.asarray(item.detach().cpu() if hasattr(item, "detach") else item))
    if item.is_deleted():
        return Summary("deleted")
    if (key := id(item)) not in _arrays:
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            summary = _of_numbers(np.asarray(jax.random.key_data(item) if is_key else item))
        _arrays[key] = weakref.ref(item, lambda _, known=_arrays: known.pop(key)), summary  # type: ignore[misc]
    return _arrays[key][1]


def _of_numbers(array: np.ndarray) -> Summary:
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag])
    if array.dtype.kind not in "biu":
        return Summary(str(array.shape), (sketch(array),))
    # The width of an integer depends on the platform, and on the precision that JAX is in.
    narrow = array.astype("<i4", order="C", copy=False)
    if not np.can_cast(array.dtype, np.int32) and not np.array_equal(narrow, array):
        narrow = array.astype("<i8", order="C")
    return Summary(f"{array.shape} {hashlib.sha256(narrow.ravel().data).hexdigest()}")
