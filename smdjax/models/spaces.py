"""Lists of structured states, actions or events, and the way from a state back to its number."""

import functools
import math
import numbers
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.record import Record, is_traced, static
from smdjax._core.types import AnyArray, PyTree, UserInput
from smdjax.problems.labels import Fields
from smdjax.sampling.access import read

# States that fill this share of the grid around them get a table with a cell for each point, which
# takes at most 128 bytes a state. A simplex in four dimensions fills 1/24.
_LEAST_FILL = 1 / 32
# So do states on a grid this small, however little of it they fill.
_SMALL_GRID = 2**16
# A float names the nearest level if it is within rounding of it: 4 to 8 units in a float32's last
# place. Near 0, the largest level sets the unit.
_ROUNDING = 5e-7
# It must also be within this share of the gap to the next level.
_OF_GAP = 0.05

# The shape and dtype of each leaf of one state, action or event, as `jax.ShapeDtypeStruct`s.
Form: TypeAlias = PyTree


class Items(Record):
    """A list of pytrees of one form, stored as that form with a leading axis."""

    leaves: list[Array]
    tree: PyTreeDef = static()
    counted: bool = static(default=False)  # whether the items are just 0, 1, ...

    def __len__(self) -> int:
        return len(self.leaves[0])

    def at(self, index: ArrayLike) -> PyTree:
        """One item, or a pytree with the leading axes of `index`."""
        if self.counted:
            return jnp.asarray(index, self.leaves[0].dtype)
        return self.tree.unflatten([read(leaf, index) for leaf in self.leaves])

    @property
    def every(self) -> PyTree:
        """All the items, as one pytree with a leading axis."""
        return self.tree.unflatten(self.leaves)

    @property
    def form(self) -> Form:
        """One item's shapes and dtypes."""
        return self.tree.unflatten(
            [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in self.leaves]
        )

    def columns(self) -> list[Any]:
        """A vector for each number in an item; in NumPy, unless the list is traced."""
        leaves = self.leaves if is_traced(self) else list(map(np.asarray, self.leaves))
        return [column for leaf in leaves for column in leaf.reshape(len(leaf), -1).T]

    def fields(self, what: str, taken: Iterable[str] = ()) -> Fields | None:
        """The items' names, with no field called as one of those `taken`; None if traced."""
        if is_traced(self):
            return None
        names = field_names(self.form)
        named = all(name[:1].isalpha() for name in names)
        reserved = {"stage", "probability", *taken}
        titles = [
            name if name[:1].isalpha() and name not in reserved else f"{what}_{name}".rstrip("_")
            for name in names
        ]
        columns = [x.astype(np.int8) if x.dtype == bool else x for x in self.columns()]
        return Fields(dict(zip(titles, columns, strict=True)), named)


def least_count(name: str, given: UserInput) -> int:
    """A lower bound on the length of `as_items`, which lists nothing. It is exact for a count."""
    if _is_count(given):
        return whole_number(name, given)
    lengths = [1]
    for leaf in jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, list)):
        if isinstance(leaf, range):  # `len` overflows on a long one.
            lengths.append(-((leaf.start - leaf.stop) // leaf.step))
        else:
            lengths += getattr(leaf, "shape", ())[:1]
    return max(lengths)


def _is_count(given: UserInput) -> bool:
    return isinstance(given, numbers.Real) or getattr(given, "shape", None) == ()


def as_items(name: str, given: UserInput) -> Items:
    """From a count, a list, or an array or pytree whose leading axis lists the items."""
    if _is_count(given):
        given = np.arange(whole_number(name, given))
    elif type(given) in (list, tuple) and given and all(map(_is_one_item, given)):
        given = jax.tree.map(lambda *each: _as_array(list(each)), *given, is_leaf=_is_plain_list)
    leaves, tree = jax.tree.flatten(given, is_leaf=_is_plain_list)
    arrays = [_as_array(leaf) for leaf in leaves]
    if not arrays or any(x.dtype.kind not in "biuf" for x in arrays):
        raise ValueError(f"{name} must be a count, or an array or a pytree of numbers")
    if len({x.shape[:1] for x in arrays}) > 1 or arrays[0].shape[:1] in ((), (0,)):
        shapes = ", ".join(str(x.shape) for x in arrays)
        raise ValueError(
            f"{name} must be listed along one leading axis, not in the shapes {shapes}"
        )
    stored = [jnp.asarray(x) for x in arrays]
    for before, after in zip(arrays, stored, strict=True):
        if before.dtype.kind in "iu" and not is_traced(after) and not np.array_equal(before, after):
            raise ValueError(f"{name} holds numbers too large for int32; turn on jax_enable_x64")
    first = arrays[0]
    counted = jax.tree_util.treedef_is_leaf(tree) and not is_traced(first)
    return Items(stored, tree, counted and np.array_equal(first, np.arange(len(first))))


def _is_one_item(member: UserInput) -> bool:
    """Whether a member of a list is a number or a record of numbers, and not a field's column."""
    parts = jax.tree.leaves(member, is_leaf=lambda node: isinstance(node, list | range))
    return all(np.ndim(part) == 0 for part in parts)


def _is_plain_list(node: object) -> bool:
    if isinstance(node, list):
        return all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))
    return isinstance(node, range)


def _as_array(leaf: UserInput) -> AnyArray:
    return jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)


def field_names(item: PyTree) -> list[str]:
    """A name for each number in an item, such as ``stock``, ``orders_1``, or just ``0``."""
    return [
        "_".join(
            filter(None, [jax.tree_util.keystr(path, simple=True, separator="_"), *map(str, at)])
        )
        for path, leaf in jax.tree.leaves_with_path(item)
        for at in np.ndindex(getattr(leaf, "shape", ()))
    ]


def scalars(item: PyTree, form: Form) -> list[Array]:
    """The numbers in an item, in the order of those in `form`."""
    values = [x for leaf in jax.tree.leaves(item) for x in jnp.ravel(jnp.asarray(leaf))]
    given, wanted = field_names(item), field_names(form)
    if sorted(given) == sorted(wanted):
        return values if given == wanted else [values[given.index(name)] for name in wanted]
    # A dict's fields are in alphabetical order, which need not be the one that its author meant.
    paths = [path for each in (item, form) for path, _ in jax.tree.leaves_with_path(each)]
    by_key = any(isinstance(key, jax.tree_util.DictKey) for path in paths for key in path)
    if by_key or len(given) != len(wanted):
        shapes = [jax.tree.map(lambda x: getattr(x, "shape", ()), each) for each in (form, item)]
        raise ValueError("a state must have the fields and shapes {}, not {}".format(*shapes))
    return values


class FieldValues(Record):
    """The values that one field takes: ``low + step * k`` for k below `size`, or else `levels`."""

    levels: Array | None
    low: float = static()
    step: float = static()
    size: int = static()
    slack: float | None = static()  # for floats: the rounding that is allowed near 0

    def position(self, x: Array) -> tuple[Array, Array]:
        """The k of a value, and whether there is one."""
        whole = self.slack is None and not jnp.issubdtype(x.dtype, jnp.floating)
        x = x.astype((x.dtype if x.dtype.itemsize >= 4 else jnp.int32) if whole else float)
        gap: Array | float = self.step
        if self.levels is not None:
            levels = self.levels.astype(x.dtype)
            k = jnp.searchsorted(levels if whole else _midpoints(levels), x)
            level, gaps = read(levels, k), jnp.diff(levels)
            gap = jnp.minimum(read(gaps, jnp.maximum(k - 1, 0)), read(gaps, k))
        elif whole and self.step == 1:
            k = x - self.low
            return k.astype(jnp.int32), (k >= 0) & (k < self.size)
        else:
            k = (x - self.low) // self.step if whole else jnp.round((x - self.low) / self.step)
            level = self.low + self.step * k
        if self.slack is None:
            same = x == level
        else:
            same = abs(x - level) <= jnp.minimum(_ROUNDING * abs(level) + self.slack, _OF_GAP * gap)
        return k.astype(jnp.int32), same & (k >= 0) & (k < self.size)


def _midpoints(levels: Array) -> Array:
    """A cut below each level but the first. Between adjacent floats, it is the lower one."""
    middle = levels[1:] / 2 + levels[:-1] / 2
    return jnp.where(middle < levels[1:], middle, levels[:-1])


def _field_values(column: np.ndarray) -> tuple[FieldValues, np.ndarray]:
    """A field's axis, and each state's position on it."""
    levels, position = np.unique(column, return_inverse=True)
    exact = levels.astype(float if column.dtype.kind == "f" else np.int64)
    low, gaps = exact[0].item(), np.diff(exact)
    if column.dtype.kind != "f":
        step: float = int(np.gcd.reduce(gaps)) or 1
        slack = None
        size = int(exact[-1] - low) // int(step) + 1
        if size * _LEAST_FILL <= len(levels) and exact[-1] - low <= np.iinfo(np.int32).max:
            return FieldValues(None, low, step, size, None), (exact[position] - low) // step
    else:
        step = float(gaps.mean()) if len(gaps) else 1.0
        slack = float(min(_ROUNDING * np.abs(exact).max(), _OF_GAP * gaps.min(initial=np.inf)))
        if np.abs(low + step * np.arange(len(exact)) - exact).max() <= slack / 2:
            return FieldValues(None, low, step, len(levels), slack), position
    return FieldValues(jnp.asarray(levels), 0, 1, len(levels), slack), position


class Index(Record):
    """Finds a state's number: by arithmetic on a grid, by a table on part of one, or by search."""

    axes: list[FieldValues] | None  # None if the states are traced, and so are compared as they are
    number: Array | None  # for each point of the grid, or each row of `ordered`
    ordered: list[Array] | None  # the positions on each axis, sorted by the first, the second, ...
    strides: tuple[int, ...] = static()

    def find(self, values: list[Array]) -> Array:
        """The number of the state that has these `scalars`, or -1."""
        found: Array | bool = True
        if self.axes is not None:
            placed = [axis.position(x) for axis, x in zip(self.axes, values, strict=True)]
            values, found = (
                [k for k, _ in placed],
                functools.reduce(operator.and_, [ok for _, ok in placed]),
            )
        if self.ordered is None:
            at: Array | int = sum(
                k * stride for k, stride in zip(values, self.strides, strict=True)
            )
        else:
            at, same = _search(self.ordered, values)
            found &= same
        return jnp.where(found, at if self.number is None else read(self.number, at), -1)


def _search(ordered: list[Array], values: list[Array]) -> tuple[Array, Array]:
    """Bisect for the last row that does not come after `values`; also say if they are equal."""
    count = len(ordered[0])

    def halve(at: Array, step: Array) -> tuple[Array, None]:
        further, fits = jnp.minimum(at + step, count - 1), jnp.array(True)
        for column, x in zip(ordered[::-1], values[::-1], strict=True):
            fits = (read(column, further) < x) | ((read(column, further) == x) & fits)
        return jnp.where(fits, further, at), None

    steps = 2 ** np.arange(count.bit_length(), dtype=np.int32)[::-1]
    at, _ = lax.scan(halve, jnp.zeros_like(values[0], jnp.int32), jnp.asarray(steps))
    same = [read(column, at) == x for column, x in zip(ordered, values, strict=True)]
    return at, jnp.all(jnp.stack(same))


def index_of(states: Items) -> Index:
    """The fastest index that suits the states, in memory that grows with their number."""
    columns, count = states.columns(), len(states)
    if is_traced(states):
        order = jnp.lexsort(columns[::-1]).astype(jnp.int32)
        return Index(None, order, [column[order] for column in columns], ())
    if not all(np.isfinite(column).all() for column in columns):
        raise ValueError("states must be finite")
    axes, positions = (list(part) for part in zip(*map(_field_values, columns), strict=True))
    sizes = [axis.size for axis in axes]
    rank = np.lexsort(positions[::-1])
    repeated = np.logical_and.reduce([np.diff(k[rank]) == 0 for k in positions])
    if repeated.any():
        name = (states.fields("state") or ())[rank[np.argmax(repeated)]]
        raise ValueError(f"states lists {name} more than once")
    if math.prod(sizes) > min(max(count / _LEAST_FILL, _SMALL_GRID), np.iinfo(np.int32).max):
        ordered = [jnp.asarray(k[rank], jnp.int32) for k in positions]
        return Index(axes, jnp.asarray(rank, jnp.int32), ordered, ())
    # On a full grid in any order of its axes, a field's stride is where it first changes.
    strides = tuple(int(np.argmax(k != k[0])) for k in positions)
    if math.prod(sizes) == count and np.array_equal(np.dot(strides, positions), np.arange(count)):
        return Index(axes, None, None, strides)
    strides = tuple(math.prod(sizes[k + 1 :]) for k in range(len(sizes)))
    number = np.full(math.prod(sizes), -1, np.int32)
    number[np.dot(strides, positions)] = np.arange(count)
    return Index(axes, jnp.asarray(number), None, strides)
