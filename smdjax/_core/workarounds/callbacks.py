"""Calling NumPy code from a compiled program. Both are needed on every version so far."""

import contextlib
import logging
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.typing import ArrayLike, DTypeLike

from smdjax._core.types import PyTree


def call_host(
    function: Callable[..., PyTree], like: PyTree, *args: PyTree, vmap_method: str = "sequential"
) -> PyTree:
    """`jax.pure_callback`, in the caller's precision whichever thread XLA runs it on.

    `jax.enable_x64` is local to a thread, and on a thread without it JAX narrows a callback's
    arguments and refuses its results. So 64-bit numbers cross as pairs of 32-bit words.
    `function` is given NumPy arrays, and its results are cast to the dtypes of `like`.
    """
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    args = jax.tree.map(jnp.asarray, args)
    dtypes = jax.tree.map(lambda leaf: leaf.dtype, args)

    def callback(*words: PyTree) -> PyTree:
        with jax.enable_x64(x64):
            results = function(*jax.tree.map(_from_words, words, dtypes))
        return jax.tree.map(lambda form, leaf: _to_words(leaf, form.dtype), like, results)

    def sent(leaf: Array) -> Array:
        return lax.bitcast_convert_type(leaf, jnp.uint32) if _is_wide(leaf.dtype) else leaf

    def described(form: ShapeDtypeStruct) -> ShapeDtypeStruct:
        return ShapeDtypeStruct((*form.shape, 2), jnp.uint32) if _is_wide(form.dtype) else form

    def received(form: ShapeDtypeStruct, leaf: Array) -> Array:
        return lax.bitcast_convert_type(leaf, form.dtype) if _is_wide(form.dtype) else leaf

    words = jax.pure_callback(
        callback, jax.tree.map(described, like), *jax.tree.map(sent, args), vmap_method=vmap_method
    )
    return jax.tree.map(received, like, words)


def _is_wide(dtype: DTypeLike) -> bool:
    return np.dtype(dtype).itemsize == 8


def _from_words(leaf: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    return np.ascontiguousarray(leaf).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(leaf)


def _to_words(leaf: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    array = np.asarray(leaf, dtype)
    return np.ascontiguousarray(array[..., None]).view(np.uint32) if _is_wide(dtype) else array


@contextlib.contextmanager
def unlogged_failures(is_known: Callable[[], bool]) -> Iterator[None]:
    """Keep JAX from logging a callback's failure that the caller knows of, and is about to raise.

    JAX both logs the traceback and raises an error of its own, and has no option to stop the first.
    """
    logger = logging.getLogger("jax._src.callback")

    def passes(record: logging.LogRecord) -> bool:
        return not is_known()

    logger.addFilter(passes)
    try:
        yield
    finally:
        logger.removeFilter(passes)
