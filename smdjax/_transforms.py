"""How the package's compiled entry points behave under JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = TypeVar("Function", bound=Callable[..., Any])


def precise(function: Function) -> Function:
    """Give the function's matrix products all their bits. A GPU's default keeps only 10."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return wrapped  # type: ignore[return-value]


def flattened(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any], Any]:
    """``function(*args)`` as a function of arrays, those arrays, and the result's structure.

    A simulator may close over a traced value. Tracing first makes each such value an argument,
    which is the only place where a rule for `vmap` or `grad` can see it.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, count = traced.jaxpr, len(traced.consts)

    def flat(*leaves: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, leaves[:count], *leaves[count:])

    return flat, [*traced.consts, *jax.tree.leaves(args)], jax.tree.structure(shapes)


def sampling_program(function: Function) -> Function:
    """`jax.jit` for a function that runs a sampling method. Its keywords are static.

    It is `precise`, it takes sharded arrays and passes `jax.shard_map`'s checks, and it refuses
    to be differentiated.
    """

    @functools.wraps(function)
    def program(static: tuple[Any, ...], *args: Any) -> Any:
        bound = precise(functools.partial(function, **dict(static)))
        flat, leaves, structure = flattened(lambda *a: bound(*jax.tree.map(_unmarked, a)), *args)
        results = _without_gradient(flat)(*leaves)
        return jax.tree.unflatten(structure, [varying_like(result, *leaves) for result in results])

    compiled = jax.jit(program, static_argnums=0)

    @functools.wraps(function)
    def entry(*args: Any, **static: Any) -> Any:
        return _sharded_by_xla(functools.partial(compiled, tuple(static.items())), *args)

    return entry  # type: ignore[return-value]


def _sharded_by_xla(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``. Explicit mesh axes would need the sharding of each gather spelt out."""
    for leaf in jax.tree.leaves(args):
        if isinstance(leaf, Array) and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                automatic = jax.sharding.auto_axes(
                    function, axes=mesh.explicit_axes, out_sharding=jax.P()
                )
                return automatic(*args)
    return function(*args)


# `shard_map` marks in each array's type the axes along which it differs between devices, and
# refuses a loop that starts from a constant and then takes such a value. A run never talks to
# another device, so the marks are taken off its arguments, and all put on its results.
_unmark = Primitive("unmark_varying")
_unmark.def_impl(lambda x: x)
_unmark.def_abstract_eval(
    lambda x: x.update(manual_axis_type=x.manual_axis_type.update(varying=frozenset()))
)
mlir.register_lowering(_unmark, lambda _, x: [x])
batching.defvectorized(_unmark)


def _varying(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def _unmarked(x: Array) -> Array:
    return _unmark.bind(x) if _varying(x) else x


def varying_like(x: Array, *others: Any) -> Array:
    """`x`, marked for `shard_map` as differing between devices wherever one of `others` does."""
    missing = frozenset().union(*map(_varying, others)) - _varying(x)
    return lax.pcast(x, tuple(missing), to="varying") if missing else x


def _refuse(*_: Any) -> Any:
    raise TypeError(
        "smdjax offers no gradient through solve, step or certify: their samples do not move "
        "smoothly with their inputs. Differentiate smdjax.optimum or smdjax.evaluate, or put "
        "jax.lax.stop_gradient around the problem and the solver"
    )


# A tangent that raises when it is computed, or when a gradient flows back into it. So a result
# that is only logged, or is behind `stop_gradient`, is no error.
_no_tangent = Primitive("no_tangent")
_no_tangent.def_impl(_refuse)
_no_tangent.def_abstract_eval(lambda x: x)
mlir.register_lowering(_no_tangent, _refuse)
batching.defvectorized(_no_tangent)
ad.deflinear2(_no_tangent, _refuse)


def _without_gradient(flat: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    guarded = jax.custom_jvp(flat)

    def rule(primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        results = flat(*map(lax.stop_gradient, primals))
        moved = [t for t in tangents if not isinstance(t, SymbolicZero)]
        link = sum(t.sum().astype(float) for t in moved if t.dtype != jax.dtypes.float0)

        def tangent(result: Array) -> Any:
            if not jnp.issubdtype(result.dtype, jnp.floating):
                return np.zeros(result.shape, jax.dtypes.float0)
            if isinstance(link, int):
                return jnp.zeros_like(result)
            return jnp.broadcast_to(_no_tangent.bind(link).astype(result.dtype), result.shape)

        return results, list(map(tangent, results))

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded
