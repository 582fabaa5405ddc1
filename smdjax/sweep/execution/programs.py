"""A batch's compiled programs: which runs share them, how they span the runs, and freeing them.

Each compiled kernel takes memory maps. A shape can take over a thousand, and a process is aborted
when it passes Linux's limit, which is 65,530 by default. So the programs of finished shapes go.
"""

import collections
import contextlib
import functools
import gc
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Wrapped
from jax.typing import ArrayLike

from smdjax._core.types import PyTree
from smdjax.problems import Problem

# This note marks an error that every run of the batch would meet.
WHILE_TRACING = "This was raised while a sweep traced a batch."
# The idle shapes whose programs are kept, since their next batch may be waiting its turn.
_IDLE_SHAPES = 3
# Past this share of the limit on memory maps, every compiled program of the process is dropped.
_CROWDED = 0.5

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
        # A branch compiles by itself. Without it, XLA fuses a run's arithmetic with the loop's,
        # differently for each width, and so changes the last bits of the result.
        shapes = compiled.eval_shape(problem, *lane)
        blank = functools.partial(jax.tree.map, lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.cond(slot >= 0, compiled, lambda *_: blank(), problem, *lane)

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


def make_room() -> None:
    """Clear all of JAX's caches, the user's too, but only if memory maps are running short.

    Building and scoring problems also compile programs, which JAX offers no other way to free.
    """
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
    except OSError:  # Only Linux has such a limit.
        return
    if used > _CROWDED * limit:
        jax.clear_caches()
        gc.collect()
