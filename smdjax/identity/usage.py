"""The names that a function reads, and the variables that it changes as it runs.

A simulator may count its calls or fill a cache. Such a variable is its own state, and not part of
the problem. Bytecode is read, since it is there when the source is not.
"""

import collections
import dataclasses
import dis
import functools
import inspect
import re
import types
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from smdjax.identity.source import nested

_COLLECTING_METHODS = ("append", "appendleft", "extend", "add")
# These instructions leave what is on top of the stack as it was.
_NO_RESULT = ("POP_", "JUMP", "NOP", "NOT_TAKEN", "EXTENDED_ARG", "PRECALL", "KW_NAMES", "STORE_")
# The containers whose items can be state.
_COLLECTIONS = (dict, list, tuple, set, collections.deque)
_MISSING = object()


class Place(NamedTuple):
    """A variable, and a way into its value, such as ``self.counts["calls"]``.

    Each step is an attribute's name, a constant key in a tuple, or None for any item.
    """

    variable: str
    is_global: bool
    steps: tuple[str | tuple[object] | None, ...] = ()

    def then(self, step: str | tuple[object] | None) -> "Place":
        """The place one step further in."""
        return self if None in self.steps else self._replace(steps=(*self.steps, step))


class Import(NamedTuple):
    """An import statement within a function."""

    module: str
    level: int


@dataclasses.dataclass
class Usage:
    """What a function does with names, together with the functions that are defined within it.

    Of the places that it has `changed`, it has `replaced` those that it assigns before reading
    them, and `updated` those that it assigns afterwards, unless it asked whether they were None.
    """

    globals: set[str] = dataclasses.field(default_factory=set)
    attributes: set[str] = dataclasses.field(default_factory=set)
    imports: set[Import] = dataclasses.field(default_factory=set)
    changed: set[Place] = dataclasses.field(default_factory=set)
    replaced: set[Place] = dataclasses.field(default_factory=set)
    updated: set[Place] = dataclasses.field(default_factory=set)


# What an entry of the interpreter's stack is known to be: a place, a constant in a tuple, or None.
Entry = Place | tuple[object] | None


@functools.lru_cache(maxsize=4096)
def usage_of(code: types.CodeType) -> Usage:
    """Read some code once from top to bottom, following which places are on the stack."""
    reader = _Reader(code)
    at_target: dict[int, list[Entry]] = {}
    for step in dis.get_instructions(code):
        reader.stack = at_target.pop(step.offset, reader.stack)
        if step.opcode in dis.hasjrel and step.argval > step.offset:
            effect = dis.stack_effect(step.opcode, step.arg, jump=True)
            at_target[step.argval] = _resized(reader.stack, effect)
        reader.read(step)
    usage = reader.usage
    for inner in nested(code):
        own = usage_of(inner)
        usage.globals |= own.globals
        usage.attributes |= own.attributes
        usage.imports |= own.imports
        usage.changed |= {
            place
            for place in own.changed
            if place.is_global
            or (place.variable in inner.co_freevars and place.variable not in reader.locals)
        }
    return usage


def _resized(stack: list[Entry], change: int) -> list[Entry]:
    return stack[: max(len(stack) + change, 0)] + [None] * change


class _Reader:
    """Follows the instructions that matter. Any other gives a value that is no known place."""

    def __init__(self, code: types.CodeType) -> None:
        self.code, self.usage = code, Usage()
        self.stack: list[Entry] = []
        self.locals: dict[str, Entry] = {}
        self._read: set[Entry] = set()
        self._compared_with_none: set[Entry] = set()

    def read(self, step: dis.Instruction) -> None:
        name, argument = step.opname, step.argval
        effect = dis.stack_effect(step.opcode, step.arg, jump=False)
        *_, below, top = None, None, *self.stack
        self._read.add(top)
        if name.endswith("_NONE"):
            self._compared_with_none.add(top)
        if moves := re.findall("(LOAD|STORE)_(?:FAST|DEREF)", name):
            variables = argument if isinstance(argument, tuple) else (argument,)
            for move, variable in zip(moves, variables, strict=True):
                self._move(move, variable)
            return
        if name == "SWAP" and argument <= len(self.stack):
            self.stack[-1], self.stack[-argument] = self.stack[-argument], top
            return

        result: Entry = None
        if name in ("LOAD_GLOBAL", "LOAD_NAME"):
            self.usage.globals.add(argument)
            result = Place(argument, True)
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            result = (argument,) if type(argument) in (int, str) else None
        elif name == "COPY" and argument <= len(self.stack):
            result = self.stack[-argument]
        elif name in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"):
            self.usage.attributes.add(argument)
            if argument in _COLLECTING_METHODS:
                self._change(top, None)
            result = top.then(argument) if isinstance(top, Place) else None
        elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and step.argrepr == "[]"):
            result = below.then(_key(top)) if isinstance(below, Place) else None
        elif name == "STORE_SUBSCR":
            self._change(below, _key(top))
        elif name == "STORE_ATTR":
            self._change(top, argument)
        elif name == "STORE_GLOBAL":
            self._assign(Place(argument, True))
        elif name == "MATCH_CLASS":  # A pattern reads attributes as `getattr` does.
            self.usage.attributes.add("getattr")
        elif name == "IMPORT_NAME":
            self.usage.imports.add(Import(argument, below[0] if below else 0))  # type: ignore[arg-type]
        self.stack = _resized(self.stack, effect)
        if self.stack and not name.startswith(_NO_RESULT):
            self.stack[-1] = result

    def _move(self, move: str, variable: str) -> None:
        if move == "LOAD":
            self.stack.append(self.locals.get(variable, Place(variable, False)))
            return
        value = self.stack.pop() if self.stack else None
        if variable in self.code.co_freevars:
            self._assign(Place(variable, False))
        else:  # A local is another name for a place, unless indexing may have made a copy.
            is_alias = isinstance(value, Place) and None not in value.steps
            self.locals[variable] = value if is_alias else None

    def _change(self, target: Entry, step: str | tuple[object] | None) -> None:
        if isinstance(target, Place):
            self._assign(target.then(step))

    def _assign(self, place: Place) -> None:
        self.usage.changed.add(place)
        if place not in self._read and None not in place.steps:
            self.usage.replaced.add(place)
        elif place not in self._compared_with_none | self.usage.replaced:
            self.usage.updated.add(place)


def _key(entry: Entry) -> tuple[object] | None:
    return None if isinstance(entry, Place) else entry


class OwnState:
    """The objects, and the entries and attributes of objects, that are left out of an identity."""

    def __init__(self) -> None:
        self._slots: set[tuple[int, object]] = set()

    def __len__(self) -> int:
        return len(self._slots)

    def has(self, holder: object, key: object = None) -> bool:
        """Whether the entry or attribute `key` is state, or by default the whole object."""
        return (id(holder), key) in self._slots

    def add_changes_of(
        self, function: types.FunctionType, bound: Mapping[str, object], *, is_called: bool
    ) -> None:
        """Take in what a function assigns to, given those of its arguments that are known.

        Unless it surely `is_called` during a run, it may be a setter or a constructor's helper.
        What it replaces without reading is then a parameter, and not state.
        """
        code, usage = function.__code__, usage_of(function.__code__)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        for place in usage.changed:
            outer = {place._replace(steps=place.steps[:n]) for n in range(len(place.steps) + 1)}
            if not is_called and outer & usage.replaced:
                continue
            is_update = place in usage.updated
            if place.is_global:
                self._add(function.__globals__, ((place.variable,), *place.steps), is_update)
            elif place.variable in cells:
                self._add(cells[place.variable], ("cell_contents", *place.steps), is_update)
            elif place.variable in bound and place.steps:
                self._add(bound[place.variable], place.steps, is_update)

    def _add(self, holder: object, steps: tuple[object, ...], is_update: bool) -> None:
        step, *rest = steps
        if isinstance(holder, types.ModuleType) and isinstance(step, str):
            holder, step = vars(holder), (step,)
        if isinstance(holder, np.ndarray):
            if not _is_table(holder):
                self._slots.add((id(holder), None))
            return
        key, held = None, _MISSING
        if isinstance(step, str):
            key, held = step, _attribute(holder, step)
        elif not isinstance(holder, _COLLECTIONS):
            return
        elif isinstance(step, tuple):
            entries = holder if isinstance(holder, dict) else dict(enumerate(holder))
            key, held = step[0], entries.get(step[0], _MISSING)
        if rest and key is not None:
            self._add(held, tuple(rest), is_update)
        elif not (is_update and _is_table(held)) and type(holder) is not tuple:
            self._slots.add((id(holder), key))


def _is_table(value: object) -> bool:
    """An array of floats still counts if it is updated, as the code may only be normalising it."""
    return isinstance(value, np.ndarray | jax.Array) and getattr(value.dtype, "kind", "") == "f"


def _attribute(holder: object, name: str) -> object:
    """An attribute that is stored, and not one that a property would compute."""
    found = inspect.getattr_static(holder, name, _MISSING)
    is_slot = isinstance(found, types.MemberDescriptorType | types.GetSetDescriptorType)
    try:
        return getattr(holder, name) if is_slot else found
    except (AttributeError, ValueError):  # It has not been assigned yet.
        return _MISSING
