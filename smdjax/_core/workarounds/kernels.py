"""What only JAX 0.10 needs: small loops compiled as one kernel, and a wide product.

XLA's CPU backend either compiles a loop as one kernel, or dispatches each of its operations alone,
which is up to 20 times slower. JAX 0.10 picks the first only for the very smallest loops, so here
a loop is given the mark that XLA itself would give it. That mark is private to XLA.
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as func_dialect
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from smdjax._core.types import PyTree
from smdjax._core.workarounds.caches import flattened
from smdjax._core.workarounds.flags import LOOP_FLAG, OPTIONS_FLAG
from smdjax._core.workarounds.sharding import varying_like

Tree = TypeVar("Tree")

# Later versions make a kernel of such loops by themselves, even of one that scatters.
NEEDS_KERNEL_MARK = jax.__version_info__ < (0, 11)
# JAX 0.12 compiles `lax.mulhi` for several devices.
NEEDS_OWN_MULHI = jax.__version_info__ < (0, 12)
# XLA hands larger reductions to a library, which a kernel cannot call.
MAX_KERNEL_SIZE = 2048

# What a kernel may hold: XLA aborts on a sort, a scatter or a call to a library.
_OF_ANY_SIZE = """
    abs add and bitcast_convert_type broadcast_in_dim ceil clamp closed_call complex concatenate
    cond convert_element_type copy cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq erf erf_inv exp exp2 expm1 floor gather ge gt imag integer_pow iota
    is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg nextafter not
    optimization_barrier or pad platform_index pow random_bits random_fold_in random_split
    random_unwrap random_wrap real rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice smdjax_add_at smdjax_kernel
    smdjax_mulhi split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
"""
# What it may hold up to `MAX_KERNEL_SIZE` entries.
_OF_SMALL_SIZE = "argmax argmin cumsum reduce_and reduce_max reduce_min reduce_or reduce_sum"


def as_one_kernel(loop: Callable[..., Tree], *args: PyTree, warn: bool = False) -> Tree:
    """``loop(*args)``, compiled as one kernel if it can be.

    With `warn`, say so once if only a flag of the user's could bring that about.
    """
    if not NEEDS_KERNEL_MARK:
        return loop(*args)
    flat, arrays, structure = flattened(loop, *args)
    traced = jax.make_jaxpr(flat)(*arrays)
    obstacles = set(_obstacles(traced.jaxpr))
    if not obstacles and not traced.effects:
        return jax.tree.unflatten(structure, _kernel.bind(*arrays, traced=traced))
    if warn and "pure_callback" not in obstacles and jax.default_backend() == "cpu":
        _warn_once()
    return jax.tree.unflatten(structure, flat(*arrays))


def _obstacles(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        sizes = [variable.aval.size for variable in (*equation.invars, *equation.outvars)]  # type: ignore[attr-defined]
        small = name in _OF_SMALL_SIZE.split() and max(sizes) <= MAX_KERNEL_SIZE
        if not (small or name in _OF_ANY_SIZE.split() or (name == "dot_general" and 0 in sizes)):
            yield name
        for inner in jaxprs_in_params(equation.params):
            yield from _obstacles(inner)


@functools.cache
def _warn_once() -> None:
    if OPTIONS_FLAG not in os.environ.get("XLA_FLAGS", ""):
        warnings.warn(
            "on JAX 0.10 this simulator or estimator keeps each step from being compiled as one "
            "kernel, which can be 20 times slower. A later JAX may avoid that, as may setting "
            f"XLA_FLAGS={LOOP_FLAG} before JAX starts",
            stacklevel=1,
        )


def _on_one_device(context: Any) -> bool:
    """Whether the program that is being lowered is for a single device."""
    return getattr(context.module_context.axis_context, "num_devices", None) == 1


def _on_one_cpu(context: Any) -> bool:
    """Whether the program is for a CPU, and XLA will put no exchange between devices into it."""
    module = context.module_context
    mesh = getattr(module.axis_context, "mesh", None)
    by_hand = mesh is not None and set(mesh.axis_names) <= module.axis_context.manual_axes
    return tuple(module.platforms) == ("cpu",) and (by_hand or _on_one_device(context))


def _lower_kernel(context: Any, *values: Any, traced: ClosedJaxpr) -> Any:
    """A call of the form that XLA makes of the loops that it picks: one tuple in, and a mark.

    XLA aborts on such a call if it has an argument that it does not use, hence the tuple. It fails
    if a lone result is one that it would share out among threads, hence the spare result.
    """
    lower = mlir.lower_fun(jaxpr_as_fun(traced), multiple_results=True)
    if not _on_one_cpu(context):
        return lower(context, *values)
    func: Any = func_dialect  # Its stubs lack the forms that are used here.
    packed, module = stablehlo.tuple(values), context.module_context
    with ir.InsertionPoint(module.module.body):
        function = func.FuncOp("kernel", ([packed.type], []), visibility="private")
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        parts = (stablehlo.get_tuple_element(block.arguments[0], i) for i in range(len(values)))
        results = [*jax.tree.leaves(lower(context, *parts)), mlir.ir_constant(np.int32(0))]
        func.ReturnOp(results)
    signature = ir.FunctionType.get([packed.type], [result.type for result in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    call = func.CallOp(function, [packed])
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {name: ir.StringAttr.get(value) for name, value in marks.items()}
    )
    return list(call.results)[:-1]


def _batch_kernel(
    arrays: Sequence[Array], axes: Sequence[int | None], *, traced: ClosedJaxpr
) -> tuple[list[Array], list[int]]:
    """Under `vmap` writes become scatters, which a kernel cannot hold."""
    results = jax.vmap(jaxpr_as_fun(traced), tuple(axes))(*arrays)
    return results, [0] * len(results)


_kernel = Primitive("smdjax_kernel")
_kernel.multiple_results = True
_kernel.def_impl(lambda *arrays, traced: jaxpr_as_fun(traced)(*arrays))
_kernel.def_abstract_eval(lambda *_, traced: traced.out_avals)
mlir.register_lowering(_kernel, _lower_kernel)
batching.primitive_batchers[_kernel] = _batch_kernel


def add_at(array: Array, at: Array, terms: Array) -> Array:
    """``array.at[at].add(terms)`` for vectors, with `at` in range.

    A kernel of JAX 0.10 cannot hold a scatter, so there this becomes a loop on a CPU.
    """
    if NEEDS_KERNEL_MARK and len(at) <= MAX_KERNEL_SIZE:
        return _add_at.bind(array, at, terms)
    return _scatter(array, at, terms)


def _scatter(array: Array, at: Array, terms: Array) -> Array:
    return array.at[at].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def _add_in_turn(array: Array, at: Array, terms: Array) -> Array:
    def read(vector: Array, place: Array) -> Array:
        return lax.dynamic_index_in_dim(vector, place, keepdims=False)

    def add(k: Array, array: Array) -> Array:
        # XLA need clamp an unsigned index from above only.
        k = jnp.uint32(k)
        place = jnp.uint32(read(at, k))
        total = read(array, place) + read(terms, k)
        return lax.dynamic_update_index_in_dim(array, total.astype(array.dtype), place, 0)

    return lax.fori_loop(0, len(at), add, array)


def _lower_add_at(context: Any, *args: Any) -> Any:
    form = _add_in_turn if _on_one_cpu(context) else _scatter
    return mlir.lower_fun(form, multiple_results=False)(context, *args)


_add_at = Primitive("smdjax_add_at")
_add_at.def_impl(_scatter)
_add_at.def_abstract_eval(lambda array, *_: array)
mlir.register_lowering(_add_at, _lower_add_at)
batching.primitive_batchers[_add_at] = lambda args, axes: (
    jax.vmap(_scatter, tuple(axes))(*args),
    0,
)


def mulhi(a: Array, b: Array) -> Array:
    """``a * b >> 32``, for uint32 arrays of one shape, with or without JAX's 64-bit types.

    JAX 0.10 cannot compile `lax.mulhi` in a program for several devices.
    """
    return _mulhi.bind(varying_like(a, b), b) if NEEDS_OWN_MULHI else lax.mulhi(a, b)


def _mulhi_by_halves(a: Array, b: Array) -> Array:
    (a_high, a_low), (b_high, b_low) = ((x >> 16, x & 0xFFFF) for x in (a, b))
    first = a_high * b_low + (a_low * b_low >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    return a_high * b_high + (first >> 16) + (second >> 16)


def _lower_mulhi(context: Any, *args: Any) -> Any:
    form = lax.mulhi if _on_one_device(context) else _mulhi_by_halves
    return mlir.lower_fun(form, multiple_results=False)(context, *args)


def _batch_mulhi(pair: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    moved = (
        x[None] if at is None else jnp.moveaxis(x, at, 0) for x, at in zip(pair, axes, strict=True)
    )
    return mulhi(*jnp.broadcast_arrays(*moved)), 0


_mulhi = Primitive("smdjax_mulhi")
_mulhi.def_impl(lax.mulhi)
_mulhi.def_abstract_eval(lambda a, b: a)
mlir.register_lowering(_mulhi, _lower_mulhi)
batching.primitive_batchers[_mulhi] = _batch_mulhi
