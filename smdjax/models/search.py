"""The search for the states that a model reaches, which decides which floats are one value.

Rounding makes a step of 0.1 reach 0.7 as several floats, each of which leads to more. So a float
within rounding of a known value is that value. A new one is moved to a short decimal, a simple
fraction or a multiple of the first step if one is near, so the errors of many steps do not add up.
"""

import bisect
import math
from fractions import Fraction
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from smdjax._core import progress
from smdjax._core.types import PyTree
from smdjax.models.model import (
    CHUNK,
    AvailableFunction,
    Rules,
    TerminalFunction,
)
from smdjax.models.spaces import Form, Items, field_names, scalars
from smdjax.problems.limits import MAX_EVENTS, check_outcomes, check_pairs

# A counter in the state adds one state a step, so a search would take minutes to pass `max_states`.
_MAX_DEPTH = 50_000
# A narrow search is padded to this many states, and a wide one to a chunk: two shapes to compile.
_NARROW = 16

# One step's rounding, in units of the float type's epsilon times the field's largest value.
_EPSILONS = 4
# That share is at least this, so that float64 has room for the errors of a long walk.
_LEAST_ROUNDING = 1e-14
# It is at most this, which is what `Index` accepts when it looks the state up later.
_MOST_ROUNDING = 4.8e-7
# Rounding is told from a true difference only if it is below this share of the field's steps.
_OF_STEP = 0.05
# A value far below the field's largest may be wrong by this share of itself.
_OF_VALUE = 1e-4
# Where larger numbers have cancelled, it may be wrong by this many units of its last set bit.
_LAST_BITS = 16
# A new value moves by at most this share of its possible error, as the move may be a mistake.
_TO_SIMPLEST = 1 / 3
# A field that takes only multiples of this, such as whole numbers and halves, is never rounded.
_EXACT = 2**-8
# A field with more values than this is not a grid of rounded ones, and its search only slows.
_MAX_LEVELS = 2**17


def choices(
    state: PyTree,
    actions: Items,
    available: AvailableFunction | None,
    terminal: TerminalFunction | None,
) -> tuple[Array, Array]:
    """For one state: which actions [A] it has, and whether it is terminal, and so has none."""
    ended = _truth("terminal", terminal(state)) if terminal else jnp.array(False)
    mask = jnp.ones(len(actions), bool)
    if available is not None:
        every = actions.every
        mask = jax.vmap(lambda action: _truth("available", available(state, action)))(every)
    return mask & ~ended, ended


def _truth(name: str, value: ArrayLike) -> Array:
    if np.size(value) != 1:
        raise ValueError(f"{name} must return one truth value, not the shape {np.shape(value)}")
    return jnp.asarray(value, bool).reshape(())


def reachable_states(
    rules: Rules,
    start: PyTree,
    form: Form,
    available: AvailableFunction | None,
    terminal: TerminalFunction | None,
    max_states: int,
) -> Items:
    """The states that some actions and events lead to from `start`, in sorted order."""
    leaves = jax.tree.leaves(form)
    tree: PyTreeDef = jax.tree.structure(form)
    cuts, names = np.cumsum([leaf.size for leaf in leaves]), field_names(form)

    def as_leaves(rows: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(rows, cuts[:-1], axis=1), leaves, strict=True)
        return [part.astype(leaf.dtype).reshape(len(rows), *leaf.shape) for part, leaf in parts]

    @jax.jit
    @jax.vmap
    def onward(parts: list[Array]) -> tuple[list[Array], Array]:
        state, every = tree.unflatten(parts), rules.actions.every
        following, _, chances = jax.vmap(lambda action: rules.every_outcome(state, action))(every)
        mask, _ = choices(state, rules.actions, available, terminal)
        columns = jax.vmap(jax.vmap(lambda each: scalars(each, form)))(following)
        return columns, mask[:, None] & (chances > 0)

    def as_bytes(rows: np.ndarray) -> set[bytes]:
        return set(np.ascontiguousarray(rows + 0.0).view(f"V{8 * len(names)}").ravel().tolist())

    def as_rows(found: set[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(found)).reshape(-1, len(names))

    actions, origin = len(rules.actions), np.array([scalars(start, form)], float)
    if actions * rules.branches > MAX_EVENTS:
        raise ValueError(
            f"the search for states works out all {actions * rules.branches:,} outcomes of a state "
            f"at once, which is over the limit of {MAX_EVENTS:,}; give states="
        )
    wide = max(CHUNK // 8 // (actions * rules.branches), 1)

    def search(levels: dict[int, Levels], most: int) -> set[bytes]:
        """Search breadth first, and stop early once more than `most` states have been found.

        `levels` has an entry for each float field whose nearly equal values are to be merged.
        """
        seen = as_bytes(origin)
        frontier = set(seen)
        for _ in range(_MAX_DEPTH + 1):
            # Sorted, so that which of two near floats is met first does not depend on their hashes.
            rows, frontier = _sorted(as_rows(frontier)), set()
            size = min(_NARROW, wide) if len(rows) <= 4 * _NARROW else wide
            for first in range(0, len(rows), size):
                block = rows.take(np.arange(first, first + size), axis=0, mode="clip")
                columns, possible = jax.device_get(onward(as_leaves(block)))
                following = np.stack([x[possible] for x in columns], axis=1, dtype=float)
                for k, field in levels.items():
                    before = np.repeat(block[:, k], possible.sum(axis=(1, 2)))
                    following[:, k] = field.merged(following[:, k], before)
                new = as_bytes(following) - seen
                seen |= new
                frontier |= new
                if len(seen) > most:
                    return seen
                check_pairs(len(seen), actions)
                check_outcomes(len(seen) * actions, rules.branches)
                progress.report(f"{len(seen):,} found")
            if not frontier:
                return seen
        _refuse_search(f"states over {_MAX_DEPTH:,} steps away", as_rows(seen), names)

    dtypes = [leaf.dtype for leaf in leaves for _ in range(leaf.size)]
    merging = [k for k, dtype in enumerate(dtypes) if dtype.kind == "f"]
    with progress.shown("searching for the model's states"):
        while True:
            levels = {k: Levels(origin[0, k].item(), dtypes[k]) for k in merging}
            seen = search(levels, max_states)
            if len(seen) > max_states:
                _refuse_search(f"over max_states={max_states:,} states", as_rows(seen), names)
            # Where merging may have joined values that truly differ, search again without it.
            merging = [k for k, field in levels.items() if not (field.moved and field.is_crowded())]
            if len(merging) == len(levels):
                break
        # If merging floats saved no state, the model's own floats are kept, to the last bit.
        if any(field.moved for field in levels.values()):
            seen = min(search({}, len(seen)), seen, key=len)
    return Items([jnp.asarray(x) for x in as_leaves(_sorted(as_rows(seen)))], tree)


def _sorted(rows: np.ndarray) -> np.ndarray:
    return rows[np.lexsort(rows.T[::-1])]


def _refuse_search(what: str, rows: np.ndarray, names: list[str]) -> NoReturn:
    counts = [len(np.unique(column)) for column in rows.T]
    k = int(np.argmax(counts))
    field = f"the field {names[k]}" if names[k] else "the state"
    raise ValueError(
        f"the start leads to {what}; {field} has taken {counts[k]:,} values, from "
        f"{rows[:, k].min():g} to {rows[:, k].max():g}. Bound it, or drop it if it only counts "
        "steps; or else list the states, or raise max_states="
    )


class Levels:
    """The distinct values that one float field has taken.

    Attributes:
        moved: whether any float has been replaced by another.
    """

    def __init__(self, start: float, dtype: np.dtype) -> None:
        self._dtype, self.moved = np.dtype(dtype), False
        self._sorted, self._level_of = [start], {start: start}
        self._largest, self._longest_step = abs(start), 0.0
        self._odd_step = 0.0  # the first step from a start at 0, if it is like pi / 8
        self._is_exact, self._bits = start % _EXACT == 0, np.finfo(dtype).nmant
        self._rounding = min(max(_EPSILONS * 2.0**-self._bits, _LEAST_ROUNDING), _MOST_ROUNDING)

    def merged(self, after: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The level of each of the values `after` a step from the levels `before`."""
        if not (len(after) and np.isfinite(after).all()) or len(self._sorted) > _MAX_LEVELS:
            return after
        self._is_exact &= not (after % _EXACT).any()
        self._largest = max(self._largest, np.abs(after).max())
        self._longest_step = max(self._longest_step, np.abs(after - before).max())
        values, first, which = np.unique(after, return_index=True, return_inverse=True)
        levels = np.array(list(map(self._level, values.tolist(), before[first].tolist())))
        self.moved |= bool((levels != values).any())
        return levels[which]

    def is_crowded(self) -> bool:
        """Whether some levels lie so close that merged floats may have been truly different."""
        levels = np.array(self._sorted)
        rounding = self._rounding * np.maximum(np.abs(levels[1:]), np.abs(levels[:-1]))
        return len(levels) > _MAX_LEVELS or bool((_OF_STEP * np.diff(levels) < rounding).any())

    def _level(self, value: float, before: float) -> float:
        if value not in self._level_of:
            error = self._possible_error(value, before)
            place = bisect.bisect(self._sorted, value)
            level = min(self._sorted[max(place - 1, 0) : place + 1], key=lambda x: abs(x - value))
            if abs(level - value) > error:
                level = float(self._dtype.type(self._tidied(value, _TO_SIMPLEST * error)))
                self._sorted.insert(place, level)
            self._level_of[value] = self._level_of[level] = level
        return self._level_of[value]

    def _tidied(self, value: float, error: float) -> float:
        """A new value, moved by at most `error` to one that has not gathered rounding errors."""
        if self._odd_step:
            multiple = round(value / self._odd_step) * self._odd_step
            if abs(multiple - value) <= error:
                return multiple
        simple = _simplest(value, error)
        if simple is None and self._sorted == [0]:
            self._odd_step = value
        return value if simple is None else simple

    def _possible_error(self, value: float, before: float) -> float:
        """How far rounding may have moved a value in the step from `before`."""
        if self._is_exact:
            return 0.0
        error = min(self._rounding * self._largest, _OF_STEP * self._longest_step)
        if before:  # This keeps the powers of a half apart, however small they get.
            error = min(error, _OF_STEP * max(abs(value), abs(before)))
        # What is left when larger numbers cancel has few bits, and may be nothing but rounding.
        # A small value with many bits, such as 1e-9, is meant.
        significand, denominator = value.as_integer_ratio()
        if significand.bit_length() > self._bits // 2:
            error = min(error, max(_OF_VALUE * abs(value), _LAST_BITS / denominator))
        return error


def _simplest(value: float, error: float) -> float | None:
    """A short decimal or a simple fraction within `error` of the value, if there is one.

    The candidates lie far enough apart that few values are so near to one by chance.
    """
    spacing = error / (_TO_SIMPLEST * _OF_STEP)
    if spacing < np.finfo(float).tiny:
        return value
    decimal = round(value, math.floor(-math.log10(spacing)))
    fraction = float(Fraction(value).limit_denominator(max(int(spacing**-0.5), 1)))
    nearest = min(decimal, fraction, key=lambda x: abs(x - value))
    return nearest if abs(nearest - value) <= error else None
