"""Taking fingerprints, with a memory of what each of the user's variables held before.

The memory serves twice. JAX knows a function by its address, so after a variable is edited it would
reuse a program compiled with the old value. And a variable that changes during a run is the code's
own state, even if reading the code did not show that.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Mapping

from smdjax._core.workarounds.caches import forget_programs
from smdjax.identity.fingerprint import Fingerprint, Summary, digest
from smdjax.identity.values import Traced
from smdjax.identity.walk import Variable, Walk


@dataclasses.dataclass
class _Memory:
    """A variable's `value` when it was last seen, and the summary that was `reported` for it."""

    value: object
    reported: Summary | None
    is_state: bool = False


@dataclasses.dataclass
class _Owner:
    """A function, object, class, module or array. Unlike an id, its `number` is never reused."""

    number: int
    variables: dict[tuple[str, bool], _Memory] = dataclasses.field(default_factory=dict)


_owners: dict[int, _Owner] = {}
_numbers = itertools.count()


def identify(roots: Mapping[str, object], *, compiled: bool = True) -> Fingerprint | None:
    """The fingerprint of some named values, or None if they lead to a tracer.

    If `compiled`, JAX traces their functions, and its caches are cleared if one has been edited.
    """
    try:
        walk = Walk(roots)
    except Traced:
        return None
    parts, is_edited = dict(walk.code), False
    for variable in walk.variables:
        summary, value = _with_links(variable, walk), _value(variable)
        memories = _owner(variable.owner).variables
        memory = memories.get((variable.name, compiled))
        is_edited |= memory is not None and memory.value != value
        if memory is None or memory.value != value or not memory.is_state:
            memory = memories[variable.name, compiled] = _Memory(value, summary)
        if compiled and not memory.is_state:
            is_edited |= _has_edited_array(variable)
        if memory.reported is not None:
            parts[variable.label] = {variable.release: memory.reported}
    if is_edited and compiled:
        forget_programs()
    return Fingerprint(parts)


def excuse_changes(roots: Mapping[str, object], *, compiled: bool = True) -> bool:
    """After a run, mark each variable that changed since `identify` as the code's own state.

    Later fingerprints give its earlier value, until the user edits it. Returns whether any changed.
    """
    try:
        variables = Walk(roots).variables
    except Traced:
        return False
    has_changed = False
    for variable in variables:
        memories, value = _owner(variable.owner).variables, _value(variable)
        memory = memories.get((variable.name, compiled))
        # With no memory at all, the owner is new or cannot be remembered.
        if memories and (memory is None or memory.value != value):
            reported = memory.reported if memory else None
            memories[variable.name, compiled] = _Memory(value, reported, is_state=True)
            has_changed = True
    return has_changed


def notice_edits(*functions: object) -> None:
    """Make JAX trace these functions again if anything that they compute with has changed."""
    identify({str(number): function for number, function in enumerate(functions)})


def _has_edited_array(variable: Variable) -> bool:
    """JAX reuses its copy of a NumPy array that was edited in place, even for a new function."""
    is_edited = False
    for array, summary in variable.scan.arrays:
        memories, present = _owner(array).variables, _Memory(summary, None)
        is_edited |= memories.get(("", True), present) != present
        memories["", True] = present
    return is_edited


def _with_links(variable: Variable, walk: Walk) -> Summary:
    """A variable's summary, which also says which of the user's things it holds."""
    if not variable.scan.links:
        return variable.scan.summary
    labels = [walk.labels[id(link)] for link in variable.scan.links]
    return variable.scan.summary._replace(digest=digest(f"{variable.scan.summary.digest} {labels}"))


def _value(variable: Variable) -> object:
    """A value that stays equal within this process for as long as the variable is unchanged."""
    return variable.scan.summary, [_owner(link).number for link in variable.scan.links]


def _owner(thing: object) -> _Owner:
    if id(thing) not in _owners:
        try:
            weakref.finalize(thing, _owners.pop, id(thing))
        except TypeError:  # Nothing would tell when it is deleted, so it is not remembered.
            return _Owner(-1)
        _owners[id(thing)] = _Owner(next(_numbers))
    return _owners[id(thing)]
