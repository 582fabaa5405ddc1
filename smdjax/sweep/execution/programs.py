"""A batch's compiled programs: which runs share them, how they span the runs, and freeing them.

Each compiled kernel takes memory maps. A shape can take over a thousand, and a process is aborted
when it passes Linux's limit, which is 65,530 by default. So the programs of finished shapes go.
"""

import collections
import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np
from jax import Array, lax
from jax.stages import Wrapped
from jax.typing import ArrayLike

from smdjax._core.types import PyTree
from smdjax._core.workarounds.caches import make_room
from smdjax._core.workarounds.fusion import compiled_apart
from smdjax.problems import Problem

# This note marks an error that every run of the batch would meet.
WHILE_TRACING = "This was raised while a sweep traced a batch."
# The idle shapes whose programs are kept, since their next batch may be waiting its turn.
_IDLE_SHAPES = 3

_lock = threading.Lock()
_programs: collections.OrderedDict[Hashable, Wrapped] = collections.OrderedDict()
_users: collections.Counter[Hashable] = collections.Counter()


def shape_of(tree: PyTree) -> Hashable:
    """What a compilation depends on: a tree's structure, and its leaves' shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), _dtype_of(leaf)) for leaf in leaves)


def bytes_of(tree: PyTree) -> int:
    """The size of a tree of arrays, numbers or shapes."""
    leaves = jax.tree.leaves(tree)
    return sum(math.prod(np.shape(leaf)) * _dtype_of(leaf).itemsize for leaf in leaves)


def _dtype_of(leaf: ArrayLike) -> np.dtype:
    return leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype


def _over_lanes(
    function: Callable[..., PyTree], vectorize: bool, problems: Problem, slot: Array, lanes: PyTree
) -> PyTree:
    """``function(problem, *lane)`` for each lane, on the problem in its slot; -1 marks padding."""
    compiled = jax.jit(function)

    def one(slot: Array, lane: PyTree) -> PyTree:
        # A problem that all the lanes share is not copied for each of them.
        problem = jax.tree.map(lambda leaf: leaf[slot if len(leaf) > 1 else 0], problems)
        if vectorize:
            return compiled(problem, *lane)
        # A run's last bits must not depend on the width of its batch.
        return compiled_apart(slot >= 0, compiled, problem, *lane)

    try:
        return (
            jax.vmap(one)(slot, lanes) if vectorize else lax.map(lambda x: one(*x), (slot, lanes))
        )
    except Exception as error:
        error.add_note(WHILE_TRACING)
        raise


@contextlib.contextmanager
def programs_for(shape: Hashable) -> Iterator[Wrapped]:
    """`_over_lanes` under `jax.jit`, with a cache that is freed once `shape` has long been idle."""
    with _lock:
        if shape not in _programs:
            _free_idle_shapes()
            make_room()
            # JAX files programs under their function, so each shape gets a copy.
            _programs[shape] = jax.jit(functools.partial(_over_lanes), static_argnums=(0, 1))
        _users[shape] += 1
    try:
        yield _programs[shape]
    finally:
        with _lock:
            _programs.move_to_end(shape)
            _users.subtract([shape])


def _free_idle_shapes() -> None:
    for shape in [shape for shape in _programs if not _users[shape]][:-_IDLE_SHAPES]:
        _programs.pop(shape).clear_cache()  # type: ignore[attr-defined]
        del _users[shape]
