"""How checkpoints of formats 1 and 2 name their problem. Only reading them needs this."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator

import jax
import numpy as np

from smdjax._core.record import Record
from smdjax.problems import MDP, Problem


def old_digest(problem: Problem) -> str:
    """A digest of the problem's numbers and its functions' names, as those formats stored it."""
    hashed = hashlib.sha256()

    def absorb(node: object) -> None:
        if isinstance(node, Record):
            for value in _stored_fields(node):
                absorb(value)
        elif callable(node):
            function = _unwrapped(node)
            hashed.update(getattr(function, "__name__", type(function).__name__).encode())
            for leaf in jax.tree.leaves(node):
                if leaf is not node:
                    absorb(leaf)
        elif not isinstance(node, tuple) and not jax.tree_util.all_leaves([node]):
            for leaf in jax.tree.leaves(node):
                absorb(leaf)
        elif (array := np.ascontiguousarray(node)).dtype != object:
            hashed.update(str(np.asarray(node).shape).encode())
            hashed.update(array.ravel().view(np.uint8).data)

    absorb(problem)
    return hashed.hexdigest()


def _stored_fields(record: Record) -> Iterator[object]:
    """The values that those formats hashed, in their order."""
    for field in dataclasses.fields(record):  # type: ignore[arg-type]
        value = getattr(record, field.name)
        if isinstance(record, MDP) and field.name == "objective":
            value = record.discount
        elif isinstance(record, MDP) and field.name == "minimize":
            yield from filter(None, (record.total, record.horizon))
        # Alias tables follow from the rest, and may be laid out otherwise one day. A field at its
        # default may not have existed yet; `mirrored` always has.
        skipped = field.name in ("labels", "provenance") or field.name.endswith("sampler")
        if not skipped and (value is not field.default or field.name == "mirrored"):
            yield value


def _unwrapped(function: object) -> object:
    while isinstance(function, functools.partial) or hasattr(function, "__wrapped__"):
        function = getattr(function, "__wrapped__", None) or function.func  # type: ignore[attr-defined]
    return function
