"""Any pytree as plain arrays, and back. Nothing is pickled.

`arrays_of` and `with_arrays` serve a reader that can make a tree of the same form by itself.
`describe` adds an outline of how the arrays nest, in JSON's own types, from which `rebuild` makes
the tree again.

An outline holds numbers, text, tuples, lists, dicts and records. Of a function, and of a node of
any other kind, such as an optax state, it holds only the name and the children. The reader supplies
those in a tree `like` the stored one. So a file never chooses what is imported or called, and it
does not depend on where a library keeps its classes.
"""

import importlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from smdjax._core.record import Record, fields_of, tag_of
from smdjax._core.types import PyTree
from smdjax.methods import METHODS, factory

# Dicts, lists, text and numbers, as `json` writes them.
Outline: TypeAlias = Any

# Formats 1 and 2 name every class by its module and its name. That name is the tag, but for these.
_OLD_NAMES = {
    "smdjax.baselines._batch:Batch": "Moments",
    "smdjax.baselines._extragradient:Point": "ExtragradientPoint",
    "smdjax.baselines._factored:Run": "FactoredState",
    "smdjax.baselines._games:Law": "Distribution",
    "smdjax.baselines.games.extragradient:Point": "ExtragradientPoint",
    "smdjax.baselines.online_reduction:Run": "OnlineState",
    "smdjax.solvers.empirical.audit:Audit": "Candidate",
    "smdjax.solvers.smd:Run": "SMDState",
    "smdjax.solvers.wrappers:Audited": "Checked",
}
# The fields of format 1 that have been renamed, by the name that their class had then.
_OLD_FIELDS = {
    "Audited.audit": "candidate",
    "Centre.law": "dual",
    "JointPoint.law": "dual",
    "Point.law": "dual",
    "Knowledge.audit": "candidate",
    "Simplex.settled_total": "flushed_total",
}
# NumPy's `dtype.isbuiltin` for a type that a library has added, such as bfloat16.
_ADDED_DTYPE = 2


def arrays_of(tree: PyTree) -> dict[str, np.ndarray]:
    """Copies of a tree's leaves, named by their places so that another form has other names."""
    return {
        f"{number}{jax.tree_util.keystr(path)}": np.array(_plain(leaf))
        for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree))
    }


def with_arrays(like: PyTree, arrays: Sequence[np.ndarray | Array]) -> PyTree:
    """The tree of the same form as `like`, whose `arrays_of` are `arrays`, in that order."""
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(arrays, leaves, strict=True)
    return jax.tree.unflatten(structure, (_typed(array, _true_type(leaf)) for array, leaf in pairs))


def _true_type(leaf: Any) -> dict[str, str]:
    """What an array's type is, if an ``.npy`` cannot say: a random key, or such as bfloat16."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return {"key": str(jax.random.key_impl(leaf))}
    return {"dtype": leaf.dtype.name} if leaf.dtype.isbuiltin == _ADDED_DTYPE else {}


def _plain(leaf: Any) -> np.ndarray:
    """An array that an ``.npy`` can hold. One that has a `_true_type` is given as its bits."""
    match _true_type(leaf):
        case {"key": _}:
            return np.asarray(jax.random.key_data(leaf))
        case {"dtype": _}:
            return np.asarray(leaf).view(f"u{leaf.dtype.itemsize}")
    return np.asarray(leaf)


def _typed(array: Any, true_type: Mapping[str, str]) -> np.ndarray | Array:
    """The inverse of `_plain`."""
    match true_type:
        case {"key": generator}:
            return jax.random.wrap_key_data(array, impl=generator)
        case {"dtype": name}:
            return np.asarray(array).view(jnp.dtype(name))
    return array


class Description(NamedTuple):
    """A tree, taken apart for a file.

    Attributes:
        outline: how the arrays nest.
        arrays: by the names that the outline gives them.
        code: what the outline only names, for a caller to take a fingerprint of. That is each
            record class but smdjax's own, by name, and each function or other node, by its place.
    """

    outline: Outline
    arrays: dict[str, np.ndarray]
    code: dict[str, object]


def describe(tree: PyTree) -> Description:
    """Take a tree apart. The static fields of its records are included."""
    arrays: dict[str, np.ndarray] = {}
    code: dict[str, object] = {}

    def outline(node: Any, place: str) -> Outline:
        if _is_scalar(node):
            return node
        if _is_array(node):
            name = f"array{len(arrays)}"
            arrays[name] = _plain(node)
            return {"scalar" if isinstance(node, np.generic) else "array": name, **_true_type(node)}
        kind = type(node)
        if kind in (tuple, list):
            return {kind.__name__: [outline(x, f"{place}[{i}]") for i, x in enumerate(node)]}
        if kind is dict and all(map(_is_literal, node)):
            items = [(key, outline(value, f"{place}[{key!r}]")) for key, value in node.items()]
            return {"items": [[outline(key, place), value] for key, value in items]}
        if isinstance(node, Record):
            fields = {name: outline(x, f"{place}.{name}") for name, x in fields_of(node).items()}
            if _is_own(kind.__module__):
                return {"record": tag_of(kind), "fields": fields}
            code[kind.__name__] = kind
            return {"record": [kind.__module__, kind.__qualname__], "fields": fields}
        children, structure = _one_level(node)
        node_data = structure.node_data()
        code[place.lstrip(".")] = node if node_data is None or kind is Partial else node_data
        if node_data is None:
            return {"object": kind.__name__}
        outlines = {key: outline(child, place + key) for key, child in children.items()}
        return {"node": _signature(structure), "children": outlines}

    return Description(outline(tree, ""), arrays, code)


class NotStored(Exception):
    """An outline names something that it does not hold, and that `like` did not supply."""

    def __init__(self, what: str, place: str) -> None:
        super().__init__(f"{what} as {place.lstrip('.')}" if place else what)


def rebuild(
    outline: Outline,
    arrays: Mapping[str, np.ndarray],
    like: PyTree = None,
    *,
    old_format: int | None = None,
) -> PyTree:
    """The tree that `describe` took apart.

    Args:
        outline, arrays: from its `Description`.
        like: a tree of the same form, whose arrays are not read. It is needed only for functions,
            and for nodes other than tuples, lists, dicts and records.
        old_format: the format of a checkpoint of an earlier release, whose records are upgraded.

    Raises:
        NotStored: if `like` lacks something that is needed.
    """

    def built(node: Outline, like: Any, place: str) -> Any:
        likes: Mapping[Any, Any]
        match node:
            case {"array": name}:
                return jnp.asarray(_typed(arrays[name], node))
            case {"scalar": name}:
                return _typed(arrays[name], node)[()]
            case {"tuple": items} | {"list": items}:
                likes = dict(enumerate(like)) if isinstance(like, tuple | list) else {}
                values = [built(x, likes.get(i), f"{place}[{i}]") for i, x in enumerate(items)]
                return tuple(values) if "tuple" in node else values
            case {"dict": entries}:  # as formats 1 and 2 wrote it
                return built({"items": entries.items()}, like, place)
            case {"items": items}:
                likes = like if isinstance(like, dict) else {}
                entries = {built(key, None, place): value for key, value in items}
                return {k: built(x, likes.get(k), f"{place}[{k!r}]") for k, x in entries.items()}
            case {"record": name, "fields": stored}:
                kind = _record_class(name, like, place)
                likes = fields_of(like) if isinstance(like, Record) else {}
                fields = {k: built(x, likes.get(k), f"{place}.{k}") for k, x in stored.items()}
                if old_format == 1:
                    fields = {_OLD_FIELDS.get(f"{name[1]}.{k}", k): x for k, x in fields.items()}
                return kind(**(kind.upgraded(fields, old_format) if old_format else fields))
            case {"node": signature, "children": stored}:
                children, structure = _one_level(like)
                if _signature(structure) != signature or list(children) != list(stored):
                    raise NotStored("a function" if signature == "a Partial" else signature, place)
                return structure.unflatten(built(stored[k], children[k], place + k) for k in stored)
            case {"object": name}:
                if type(like).__name__ != name:
                    raise NotStored(f"a {name}", place)
                return like
        return node

    return built(outline, like, "")


def _is_scalar(node: object) -> bool:
    return node is None or isinstance(node, bool | int | float | str)


def _is_literal(node: object) -> bool:
    return _is_scalar(node) or (type(node) is tuple and all(map(_is_literal, node)))


def _is_array(node: object) -> bool:
    """Whether this is an array of numbers. NumPy would pickle an array of objects."""
    if isinstance(node, np.ndarray | np.generic):
        return node.dtype.kind in "biufc" or node.dtype.isbuiltin == _ADDED_DTYPE
    return isinstance(node, Array)


def _one_level(node: object) -> tuple[dict[str, Any], jax.tree_util.PyTreeDef]:
    """A pytree node's own children, by their keys as text, and the structure that joins them."""
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda each: each is not node)
    return {jax.tree_util.keystr(path): child for path, child in children}, structure


def _signature(structure: jax.tree_util.PyTreeDef) -> str:
    """A node's class, with its static data if that is plain, such as the size of a buffer."""
    kind, static = structure.node_data() or (object, None)
    return f"a {kind.__name__}" + (f" of {static!r}" if _is_literal(static) and static else "")


def records(base: type[Record] = Record) -> Iterator[type[Record]]:
    """Every subclass that is defined so far, the latest first."""
    for kind in reversed(base.__subclasses__()):
        yield kind
        yield from records(kind)


def _is_own(module: str) -> bool:
    return module.startswith("smdjax.")


def _record_class(name: str | list[str], like: object, place: str) -> type[Record]:
    """The class that has a tag, or that has a module and a name.

    A user's class must be defined already. Its module only decides between namesakes, since one
    file has three names: when it is run, when it is imported, and as a ``py:`` source.
    """
    if isinstance(name, str):
        return _tagged(name)
    module, qualified = name
    if _is_own(module):
        return _tagged(_OLD_NAMES.get(f"{module}:{qualified}", qualified))
    if isinstance(like, Record) and type(like).__qualname__ == qualified:
        return type(like)
    namesakes = [k for k in records() if k.__qualname__ == qualified and not _is_own(k.__module__)]
    if not namesakes:
        raise NotStored(f"your class {qualified}", place)
    return next((kind for kind in namesakes if kind.__module__ == module), namesakes[0])


def _tagged(tag: str) -> type[Record]:
    def defined() -> type[Record] | None:
        return next((k for k in records() if _is_own(k.__module__) and tag_of(k) == tag), None)

    if defined() is None:
        _import_solvers()
    if (kind := defined()) is None:
        raise KeyError(tag)
    return kind


def _import_solvers() -> None:
    """Define every class that the state of one of smdjax's solvers can hold."""
    for method in METHODS:
        factory(method)
    for name in ("solve", "best_of", "until_certified"):
        getattr(importlib.import_module("smdjax"), name)
    importlib.import_module("smdjax.estimators")
