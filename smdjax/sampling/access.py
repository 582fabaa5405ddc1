"""Reads and writes at indices that are known to be in range.

NumPy-style indexing adds a test for negative indices, and writes through a scatter. In a loop
of scalar steps, the first costs time and the second keeps XLA from compiling one kernel.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def unsigned(at: ArrayLike) -> Array:
    """An index that XLA need clamp from above only."""
    return jnp.asarray(at).astype(jnp.uint32)


def read(array: Array, at: ArrayLike) -> Array:
    """``array[at]`` along the first axis, for one index or an array of them."""
    if jnp.ndim(at) == 0:
        return lax.dynamic_index_in_dim(
            array, jnp.asarray(at), keepdims=False, allow_negative_indices=False
        )
    return jnp.asarray(array).at[at].get(mode="clip", wrap_negative_indices=False)


def write(array: Array, at: ArrayLike, value: ArrayLike) -> Array:
    """``array.at[at].set(value)`` along the first axis, for one index."""
    row = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, row, unsigned(at), 0)


def write_rows(array: Array, rows: list[tuple[Array, Array]]) -> Array:
    """`write` each (index, value) in turn; the two may also be vectors of them."""
    for at, value in rows:
        array = _write_each(array, at, value) if jnp.ndim(at) else write(array, at, value)
    return array


def _write_each(array: Array, at: Array, values: Array) -> Array:
    return lax.fori_loop(0, len(at), lambda k, a: write(a, read(at, k), read(values, k)), array)
