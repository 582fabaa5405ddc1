"""Summarising an array of numbers: integers exactly, and floats by their sketch."""

import hashlib
import weakref

import jax
import numpy as np

from smdjax.identity.fingerprint import Summary
from smdjax.identity.ownership import package_of
from smdjax.identity.sketch import Computed, sketch

# A JAX array cannot change, so each is summarised once.
_arrays: dict[int, tuple[weakref.ref[jax.Array], Summary]] = {}


def is_array(item: object) -> bool:
    if isinstance(item, np.ma.MaskedArray):  # It is read as a list, with None where it is masked.
        return False
    if isinstance(item, np.ndarray | np.generic):
        return item.dtype.kind in "biufc" or jax.dtypes.issubdtype(item.dtype, np.floating)
    return isinstance(item, jax.Array | Computed) or (
        package_of(item) == "torch" and hasattr(type(item), "detach")
    )


def of_array(item: object) -> Summary:
    if isinstance(item, Computed):
        return Summary(str(item.array.shape), (sketch(np.asarray(item.array), computed=True),))
    if not isinstance(item, jax.Array):
        return _of_numbers(np.asarray(item.detach().cpu() if hasattr(item, "detach") else item))
    if item.is_deleted():
        return Summary("deleted")
    if (key := id(item)) not in _arrays:
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            summary = _of_numbers(np.asarray(jax.random.key_data(item) if is_key else item))
        _arrays[key] = weakref.ref(item, lambda _, known=_arrays: known.pop(key)), summary  # type: ignore[misc]
    return _arrays[key][1]


def _of_numbers(array: np.ndarray) -> Summary:
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag])
    if array.dtype.kind not in "biu":
        return Summary(str(array.shape), (sketch(array),))
    # The width of an integer depends on the platform, and on the precision that JAX is in.
    narrow = array.astype("<i4", order="C", copy=False)
    if not np.can_cast(array.dtype, np.int32) and not np.array_equal(narrow, array):
        narrow = array.astype("<i8", order="C")
    return Summary(f"{array.shape} {hashlib.sha256(narrow.ravel().data).hexdigest()}")
