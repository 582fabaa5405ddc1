"""The variables that the user's code changes as it runs, such as counters, logs and caches."""

import collections
import inspect
import types
from collections.abc import Mapping

import jax
import numpy as np

from smdjax.identity.usage import usage_of

_COLLECTIONS = (dict, list, tuple, set, collections.deque)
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
