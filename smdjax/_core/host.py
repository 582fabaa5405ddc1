"""Calling NumPy code from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def call_host(
    function: Callable[..., Any], like: Any, *args: Any, vmap_method: str = "sequential"
) -> Any:
    """`jax.pure_callback`, in the caller's precision whichever thread XLA runs it on.

    `jax.enable_x64` is local to a thread, and on a thread without it JAX narrows a callback's
    arguments and refuses its results. So 64-bit numbers cross as pairs of 32-bit words.
    `function` is given NumPy arrays, and its results are cast to the dtypes of `like`.
    """
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    args = jax.tree.map(jnp.asarray, args)
    dtypes = jax.tree.map(lambda leaf: leaf.dtype, args)

    def callback(*words: Any) -> Any:
        with jax.enable_x64(x64):
            results = function(*jax.tree.map(_from_words, words, dtypes))
        return jax.tree.map(lambda form, leaf: _to_words(leaf, form.dtype), like, results)

    def sent(leaf: Any) -> Any:
        return lax.bitcast_convert_type(leaf, jnp.uint32) if _is_wide(leaf.dtype) else leaf

    def described(form: Any) -> Any:
        return jax.ShapeDtypeStruct((*form.shape, 2), jnp.uint32) if _is_wide(form.dtype) else form

    def received(form: Any, leaf: Any) -> Any:
        return lax.bitcast_convert_type(leaf, form.dtype) if _is_wide(form.dtype) else leaf

    words = jax.pure_callback(
        callback, jax.tree.map(described, like), *jax.tree.map(sent, args), vmap_method=vmap_method
    )
    return jax.tree.map(received, like, words)


def _is_wide(dtype: Any) -> bool:
    return np.dtype(dtype).itemsize == 8


def _from_words(leaf: Any, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(leaf).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(leaf)


def _to_words(leaf: Any, dtype: Any) -> np.ndarray:
    array = np.asarray(leaf, dtype)
    return np.ascontiguousarray(array[..., None]).view(np.uint32) if _is_wide(dtype) else array
