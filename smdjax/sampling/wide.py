"""The high word of a product of two uint32, with or without JAX's 64-bit types."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from smdjax._core.transforms import varying_like
from smdjax.sampling.kernels import on_one_device

_mulhi = Primitive("smdjax_mulhi")


def mulhi(a: Array, b: Array) -> Array:
    """``a * b >> 32``, for uint32 arrays of one shape."""
    return _mulhi.bind(varying_like(a, b), b)


def _by_halves(a: Array, b: Array) -> Array:
    (a_high, a_low), (b_high, b_low) = ((x >> 16, x & 0xFFFF) for x in (a, b))
    first = a_high * b_low + (a_low * b_low >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    return a_high * b_high + (first >> 16) + (second >> 16)


def _lower(context: Any, a: Any, b: Any) -> Any:
    # JAX 0.10 cannot compile `lax.mulhi` in a program for several devices.
    form = lax.mulhi if on_one_device(context) else _by_halves
    return mlir.lower_fun(form, multiple_results=False)(context, a, b)


def _batched(pair: Any, axes: Any) -> tuple[Array, int]:
    moved = (
        x[None] if at is None else jnp.moveaxis(x, at, 0) for x, at in zip(pair, axes, strict=True)
    )
    return mulhi(*jnp.broadcast_arrays(*moved)), 0


_mulhi.def_impl(lax.mulhi)
_mulhi.def_abstract_eval(lambda a, b: a)
mlir.register_lowering(_mulhi, _lower)
batching.primitive_batchers[_mulhi] = _batched
