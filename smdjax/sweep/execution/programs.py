"""Freeing the compiled programs of the shapes that a process has finished with.

Each compiled kernel takes memory maps. A shape can take over a thousand, and a process is aborted
when it passes Linux's limit, which is 65,530 by default.
"""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import jax
from jax.stages import Wrapped

# The idle shapes whose programs are kept, since their next batch may be waiting its turn.
_IDLE_SHAPES = 3
# Past this share of the limit on memory maps, every compiled program of the process is dropped.
_CROWDED = 0.5

_lock = threading.Lock()
_programs: collections.OrderedDict[Hashable, Wrapped] = collections.OrderedDict()
_users: collections.Counter[Hashable] = collections.Counter()


@contextlib.contextmanager
def programs_for(
    shape: Hashable, function: Callable[..., object], static_argnums: tuple[int, ...]
) -> Iterator[Wrapped]:
    """`jax.jit` of a function, with a cache of its own that is freed once `shape` is long idle."""
    with _lock:
        if shape not in _programs:
            _free_idle_shapes()
            make_room()
            # JAX files programs under their function, so each shape gets a copy.
            _programs[shape] = jax.jit(functools.partial(function), static_argnums=static_argnums)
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
