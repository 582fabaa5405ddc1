"""The variables that the user's code changes as it runs, such as counters, logs and caches."""

import collections
import inspect
import types
from collections.abc import Mapping

import numpy as np

from smdjax.identity.usage import usage_of

_COLLECTIONS = (dict, list, set, collections.deque)
_MISSING = object()


class OwnState:
    """The objects, and the entries and attributes of objects, that are left out of an identity."""

    def __init__(self) -> None:
        self._slots: set[tuple[int, object]] = set()

    def __len__(self) -> int:
        return len(self._slots)

    def has(self, holder: object, key: object = None) -> bool:
        """Whether the entry or attribute `key` is state, or by default the whole object."""
        return (id(holder), key) in self._slots

    def add_changes_of(self, function: types.FunctionType, bound: Mapping[str, object]) -> None:
        """Take in what a function assigns to, given those of its arguments that are known."""
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        for place in usage_of(code).changed:
            if place.is_global:
                self._add(function.__globals__, ((place.variable,), *place.steps))
            elif place.variable in cells:
                self._add(cells[place.variable], ("cell_contents", *place.steps))
            elif place.variable in bound and place.steps:
                self._add(bound[place.variable], place.steps)

    def _add(self, holder: object, steps: tuple[object, ...]) -> None:
        step, *rest = steps
        if isinstance(holder, types.ModuleType) and isinstance(step, str):
            holder, step = vars(holder), (step,)
        if isinstance(holder, np.ndarray):
            # An array of floats may be a table that is normalised in place, so it still counts.
            if holder.dtype.kind in "biu":
                self._slots.add((id(holder), None))
        elif isinstance(step, str) and not rest:
            self._slots.add((id(holder), step))
        elif isinstance(step, str):
            self._add(_attribute(holder, step), tuple(rest))
        elif isinstance(step, tuple) and rest and isinstance(holder, dict | list | tuple):
            entries = holder if isinstance(holder, dict) else dict(enumerate(holder))
            self._add(entries.get(step[0], _MISSING), tuple(rest))
        elif isinstance(holder, _COLLECTIONS):
            self._slots.add((id(holder), step[0] if isinstance(step, tuple) else None))


def _attribute(holder: object, name: str) -> object:
    """An attribute that is stored, and not one that a property would compute."""
    found = inspect.getattr_static(holder, name, _MISSING)
    is_slot = isinstance(found, types.MemberDescriptorType | types.GetSetDescriptorType)
    try:
        return getattr(holder, name) if is_slot else found
    except (AttributeError, ValueError):  # It has not been assigned yet.
        return _MISSING
