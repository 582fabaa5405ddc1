"""Giving a derivative to a result that was found by a search, and refusing one that it lacks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from smdjax._core.record import Record, is_traced, static
from smdjax._core.transforms import device_local


class Refused(Record):
    """Stands in a formula's result for a field that has no derivative."""

    what: str = static()


@device_local
def differentiable(function: Callable[..., Any], formula: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, with the derivative of ``formula(result, *args)`` at a fixed result.

    The formula is traced only if a derivative is taken. The result that it is given has this same
    derivative, so the higher ones are right too.
    """
    if not is_traced(args):
        return function(*args)
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_jvp
    def flat(*leaves: Any) -> Any:
        return jax.tree.map(jnp.asarray, function(*jax.tree.unflatten(structure, leaves)))

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        result = flat(*primals)
        moved = {
            i: tangent
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def near(changed: dict[int, Array]) -> Any:
            leaves = [changed.get(i, primal) for i, primal in enumerate(primals)]
            return formula(result, *jax.tree.unflatten(structure, leaves))

        def checked(leaf: Array, tangent: Any) -> Any:
            if not isinstance(tangent, Refused):
                return tangent
            link = sum((t.sum().astype(leaf.dtype) for t in moved.values()), jnp.zeros_like(leaf))
            return _refusal.bind(link, what=tangent.what)

        found = jax.jvp(near, ({i: primals[i] for i in moved},), (moved,))[1]
        return result, jax.tree.map(checked, result, found)

    flat.defjvp(rule, symbolic_zeros=True)
    return flat(*leaves)


def _refuse(*_: Any, what: str) -> Any:
    raise TypeError(f"smdjax offers no derivative of {what}")


# A tangent that raises only if it is used. Outside `jit`, forward mode computes the tangent of
# every field whether it is used or not, so there it can only be NaN.
_refusal = Primitive("smdjax_no_derivative")
_refusal.def_impl(lambda x, what: jnp.full_like(x, jnp.nan))
_refusal.def_abstract_eval(lambda x, what: x)
mlir.register_lowering(_refusal, _refuse)
batching.defvectorized(_refusal)
ad.deflinear2(_refusal, _refuse)


@jax.custom_jvp
def jump(where: Array, x: Array) -> Array:
    """Zero, with a derivative of NaN in the entries of `x` that the mask `where` picks."""
    # Under `vmap`, JAX needs this to be batched whenever its tangent is.
    return jnp.where(where & False, x, 0).sum()


def _jump_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    where, x = primals

    def spoil(_: Any, tangent: Array) -> Array:
        return jnp.where(where & (tangent != 0), jnp.nan, jnp.zeros_like(tangent))

    # A product with NaN would also spoil the directions that leave those entries alone. As a
    # linear solve, this test for zero can be transposed.
    solve = functools.partial(lax.custom_linear_solve, solve=spoil, symmetric=True)
    return jump(where, x), solve(lambda tangent: tangent, tangents[1]).sum()


jump.defjvp(_jump_rule)
