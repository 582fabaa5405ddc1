"""Following the user's code to everything that it computes with.

The walk goes from each function to the variables that it names, and from each object, class and
module to the attributes that any of those functions names. It never enters a library's code.
"""

import argparse
import collections
import contextlib
import dataclasses
import enum
import functools
import importlib
import importlib.util
import sys
import types
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax

from smdjax._core.record import Record
from smdjax.identity.fingerprint import ALWAYS, Summary
from smdjax.identity.ownership import is_users
from smdjax.identity.source import evidence_of
from smdjax.identity.usage import Import, OwnState, usage_of
from smdjax.identity.values import Scan, Traced, attributes_of, builtin_value, closure_of, dict_of

# Code that names one of these can read an attribute without naming it.
_INDIRECT = {"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "getmembers"}
# These special methods run only when an object is made.
_CONSTRUCTORS = ("__init__", "__new__", "__post_init__", "__init_subclass__")
# A call of `x.update` or `x.set` is as likely to mean a container's method as one of the user's.
_COMMON_METHODS = {"set", *dir(list), *dir(dict), *dir(set)}


class Variable(NamedTuple):
    """A named value that the walk reached.

    Attributes:
        owner, name: the function, object, class or module that holds it, and its name there.
        label: the way to it from a root, as in ``step.reward.TABLE``.
        release: that of the library whose object it was found in, or else `ALWAYS`.
        scan: what was read of it.
    """

    owner: object
    name: str
    label: str
    release: str
    scan: Scan


class Walk:
    """Everything that some named `roots` lead to.

    Attributes:
        variables: each value that was reached.
        code: each of the user's functions that was reached, by label, with the evidence of it.
        labels: the label of each thing that a variable links to, by its id.
    """

    def __init__(self, roots: Mapping[str, object]) -> None:
        self._state = OwnState()
        self._attributes: set[str] = {"__call__", "version"}
        self._constructed: set[int] = set()
        self._scans: dict[tuple[int, int], tuple[object, Scan]] = {}
        # A function that is found late may name an attribute of an object that was found early.
        while True:
            names, slots = len(self._attributes) + len(self._constructed), len(self._state)
            self._chooses_by_name = False
            self._pass(roots)
            has_more_names = names < len(self._attributes) + len(self._constructed)
            if slots == len(self._state) and not (has_more_names and self._chooses_by_name):
                break

    def _pass(self, roots: Mapping[str, object]) -> None:
        self.variables: list[Variable] = []
        self.code: dict[str, Mapping[str, Summary]] = {}
        self.labels: dict[int, str] = {}
        self._guessed: set[int] = set()  # the ids of members, which only a name suggests are called
        self._waiting: collections.deque[tuple[object, str, str]] = collections.deque()
        self._insides: collections.deque[tuple[object, str, str, str, object]] = collections.deque()
        for name, value in roots.items():
            self._add(None, name, name, ALWAYS, value)
        # Libraries' objects come last, so that their layout changes no other label.
        while self._waiting or self._insides:
            if not self._waiting:
                self._add(*self._insides.popleft())
                continue
            owner, label, release = self._waiting.popleft()
            with _or_warning(label):
                if isinstance(owner, types.FunctionType):
                    evidence = evidence_of(owner.__code__).items()
                    self.code[f"the code of {label}"] = {release + k: own for k, own in evidence}
                for name, value in self._variables_of(owner).items():
                    self._add(owner, name, f"{label}.{name}", release, value)

    def _add(self, owner: object, name: str, label: str, release: str, value: object) -> None:
        with _or_warning(label):
            self._read(owner, name, label, release, value)

    def _read(self, owner: object, name: str, label: str, release: str, value: object) -> None:
        key = id(value), len(self._state)
        if key not in self._scans:
            scan = Scan(value, self._state, inside=release != ALWAYS)
            self._scans[key] = value, scan
        scan = self._scans[key][1]
        self.variables.append(Variable(owner, name, label, release, scan))
        for number, link in enumerate(scan.links):
            if id(link) not in self.labels:
                self.labels[id(link)] = f"{label}[{number}]" if number else label
                self._waiting.append((link, self.labels[id(link)], release))
        if issubclass(type(value), type) and not name.startswith("__"):
            self._constructed.update(map(id, value.__mro__))  # type: ignore[attr-defined]
        for instance in scan.instances:
            self._note_changes_to(instance)
        for method in scan.methods:
            self._note_changes(method.__func__, (method.__self__,), {})
        for own, held in scan.insides.items():
            inside = f" in {own.split()[0]}"
            self._insides.append((owner, name + inside, label + inside, own, held))

    def _variables_of(self, owner: object) -> dict[str, object]:
        if isinstance(owner, types.FunctionType):
            return self._of_function(owner)
        if isinstance(owner, functools.partial):
            self._note_changes(owner.func, owner.args, owner.keywords)
            return {"func": owner.func, "args": owner.args, **owner.keywords}
        self._chooses_by_name = True
        if isinstance(owner, types.ModuleType | type):
            self._guessed.update(map(id, vars(owner).values()))
        if isinstance(owner, types.ModuleType):
            return {
                name: value
                for name, value in sorted(vars(owner).items())
                if self._is_named(name)
                and name[:2] != "__"
                and not self._state.has(vars(owner), name)
            }
        if isinstance(owner, type):
            return {"__bases__": tuple(filter(is_users, owner.__bases__))} | self._members(owner)
        self._note_changes_to(owner)
        # A library may read any attribute of a dataclass, of a pytree or of its own subclass.
        is_open = not isinstance(owner, argparse.Namespace) and (
            dataclasses.is_dataclass(owner)
            or not all(map(is_users, type(owner).__mro__[:-1]))
            or not jax.tree_util.all_leaves([owner])
        )
        attributes = attributes_of(owner, self._state)
        named = {name: attributes[name] for name in attributes if is_open or self._is_named(name)}
        return named | {
            "__value__": builtin_value(owner, self._state),
            "__class__": type(owner),
            "__wrapped__": dict_of(owner).get("__wrapped__"),
        }

    def _of_function(self, function: types.FunctionType) -> dict[str, object]:
        usage, names = usage_of(function.__code__), function.__globals__
        self._attributes |= usage.attributes | (usage.globals & _INDIRECT)
        self._note_changes(function, (), {}, is_called=id(function) not in self._guessed)
        variables = {
            name: names[name]
            for name in sorted(usage.globals)
            if name in names and name.isidentifier() and name[:2] != "__"
            if not self._state.has(names, name)
        }
        for statement in sorted(usage.imports):
            variables |= self._imported(statement, names.get("__package__"), usage.attributes)
        attributes = attributes_of(function, self._state)
        variables |= {f"attribute {name}": value for name, value in attributes.items()}
        return variables | closure_of(function, self._state) | _defaults(function)

    def _imported(
        self, statement: Import, package: str | None, members: set[str]
    ) -> dict[str, object]:
        """The user's module that a function imports. It is loaded now, if it was not yet."""
        with contextlib.suppress(Exception):  # The function may never reach this import.
            name = importlib.util.resolve_name("." * statement.level + statement.module, package)
            top = name.partition(".")[0]
            spec = None if top in sys.modules else importlib.util.find_spec(top)
            if is_users(importlib.util.module_from_spec(spec) if spec else sys.modules[top]):
                self._attributes.update(name.split("."))
                return {f"import {statement.module}": __import__(name, fromlist=sorted(members))}
        return {}

    def _is_named(self, name: str) -> bool:
        return name in self._attributes or not _INDIRECT.isdisjoint(self._attributes)

    def _members(self, kind: type) -> dict[str, object]:
        """Those of a class's own methods and attributes that may be used."""
        if issubclass(kind, enum.Enum):
            members: dict[str, object] = {"members": [(m.name, m.value) for m in kind]}
        else:
            members = {}
        # The fields of a solver are stored with it, so their defaults say nothing more.
        is_made = id(kind) in self._constructed and not issubclass(kind, Record)
        if is_made and dataclasses.is_dataclass(kind):
            members |= _field_defaults(kind)
        libraries = [base for base in kind.__mro__[:-1] if not is_users(base)]
        for name, value in sorted(vars(kind).items()):
            if name.startswith("__") and name.endswith("__"):
                is_used = name not in _CONSTRUCTORS or id(kind) in self._constructed
                is_used &= name == "__call__" or _is_written_in(kind, value)
            elif issubclass(kind, enum.Enum):
                is_used = self._is_named(name) and is_users(getattr(value, "fget", value))
            else:
                is_used = self._is_named(name) or any(hasattr(base, name) for base in libraries)
                is_used |= name == "_field_defaults"
            if is_used and name != "_abc_impl" and not self._state.has(kind, name):
                members[name] = value
        return members

    def _note_changes_to(self, instance: object) -> None:
        """Find the attributes that an object's methods assign to, of those that may be called."""
        for kind in filter(is_users, type(instance).__mro__):
            for name, method in self._members(kind).items():
                if name not in _CONSTRUCTORS and name not in _COMMON_METHODS:
                    function = getattr(method, "fget", method)
                    self._note_changes(function, (instance,), {}, is_called=name == "__call__")

    def _note_changes(
        self,
        function: object,
        arguments: tuple[object, ...],
        keywords: Mapping[str, object],
        *,
        is_called: bool = True,
    ) -> None:
        if isinstance(function, types.FunctionType) and is_users(function):
            by_position = dict(zip(function.__code__.co_varnames, arguments, strict=False))
            bound = {**_defaults(function), **by_position, **keywords}
            self._state.add_changes_of(function, bound, is_called=is_called)


def _defaults(function: types.FunctionType) -> dict[str, object]:
    positional = function.__code__.co_varnames[: function.__code__.co_argcount]
    values = function.__defaults__ or ()
    last = zip(positional[len(positional) - len(values) :], values, strict=True)
    return dict(last) | (function.__kwdefaults__ or {})


def _field_defaults(kind: type) -> dict[str, object]:
    """The defaults of a dataclass, which its generated constructor reads without naming them."""
    return {
        f"default {field.name}": default
        for field in dataclasses.fields(kind)
        for default in (field.default, field.default_factory)
        if default is not dataclasses.MISSING
    }


@contextlib.contextmanager
def _or_warning(label: str) -> Iterator[None]:
    """A problem must still be solved if some part of it cannot be read."""
    try:
        yield
    except Traced:
        raise
    except Exception as error:
        warnings.warn(
            f"smdjax cannot read {label} ({error!r}), so sweeps and saved runs will not notice a "
            "change in it; give a new version= after one",
            stacklevel=1,
        )


def _is_written_in(kind: type, member: object) -> bool:
    """Whether a special method is the user's, and not one that `dataclass` or the like wrote."""
    function = getattr(member, "__func__", member)
    if not isinstance(function, types.FunctionType) or not is_users(function):
        return False
    code = function.__code__
    return kind.__name__ in code.co_qualname.split(".") or not code.co_filename.startswith("<")
