"""How the package's entry points behave under JAX's transformations.

An exact result is found by a search, and `differentiable` gives it the derivative of a formula. A
`sampling_program` has no derivative. Where there is none, asking for it is an error, never a zero.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from smdjax._core.record import Record, is_traced, static
from smdjax._core.types import Function, PyTree
from smdjax._core.workarounds.caches import flattened, weak_jit
from smdjax._core.workarounds.sharding import device_local, sharded_by_xla, unmarked, varying_like

_NO_GRADIENT = (
    "smdjax offers no gradient through solve, step or certify: their samples do not move "
    "smoothly with their inputs. Differentiate smdjax.optimum or smdjax.evaluate, or put "
    "jax.lax.stop_gradient around the problem and the solver"
)


def precise(function: Function) -> Function:
    """Give the function's matrix products all their bits. A GPU's default keeps only 10."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return wrapped  # type: ignore[return-value]


def sampling_program(function: Function, without_gradient: str = _NO_GRADIENT) -> Function:
    """`weak_jit` for a function that runs a sampling method. Its keywords are static.

    It is `precise`, it takes sharded arrays and passes `jax.shard_map`'s checks, and it refuses
    to be differentiated, with the message `without_gradient`.
    """

    @functools.wraps(function)
    def program(*args: PyTree, **static: object) -> PyTree:
        bound = precise(functools.partial(function, **static))
        flat, leaves, structure = flattened(lambda *a: bound(*jax.tree.map(unmarked, a)), *args)
        results = _without_gradient(flat, without_gradient)(*leaves)
        return jax.tree.unflatten(structure, [varying_like(result, *leaves) for result in results])

    return sharded_by_xla(weak_jit(program))  # type: ignore[return-value]


def _without_gradient(flat: Callable[..., list[Array]], message: str) -> Callable[..., list[Array]]:
    guarded = jax.custom_jvp(flat)

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], PyTree]:
        results = flat(*map(lax.stop_gradient, primals))
        moved = _moved(tangents).values()
        return results, [_refused_tangent(result, moved, message) for result in results]

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded


class Refused(Record):
    """Stands in a formula's result for a field that has no derivative."""

    what: str = static()


@device_local
def differentiable(
    function: Callable[..., PyTree], formula: Callable[..., PyTree], *args: PyTree
) -> PyTree:
    """``function(*args)``, with the derivative of ``formula(result, *args)`` at a fixed result.

    The formula is traced only if a derivative is taken. The result that it is given has this same
    derivative, so the higher ones are right too.
    """
    if not is_traced(args):
        return function(*args)
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_jvp
    def flat(*leaves: Array) -> PyTree:
        return jax.tree.map(jnp.asarray, function(*jax.tree.unflatten(structure, leaves)))

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[PyTree, PyTree]:
        result, moved = flat(*primals), _moved(tangents)

        def near(changed: dict[int, Array]) -> PyTree:
            leaves = [changed.get(i, primal) for i, primal in enumerate(primals)]
            return formula(result, *jax.tree.unflatten(structure, leaves))

        def checked(leaf: Array, tangent: Array | Refused) -> Array | np.ndarray:
            if not isinstance(tangent, Refused):
                return tangent
            message = f"smdjax offers no derivative of {tangent.what}"
            return _refused_tangent(leaf, moved.values(), message)

        found = jax.jvp(near, ({i: primals[i] for i in moved},), (moved,))[1]
        return result, jax.tree.map(checked, result, found)

    flat.defjvp(rule, symbolic_zeros=True)
    return flat(*leaves)


def _moved(tangents: Sequence[Array]) -> dict[int, Array]:
    """The tangents that may be other than zero, by their positions."""
    return {
        position: tangent
        for position, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def _refused_tangent(result: Array, moved: Iterable[Array], message: str) -> Array | np.ndarray:
    """A tangent for `result` that raises when it is compiled, or when a gradient flows into it.

    So a result that is only logged, or is behind `stop_gradient`, is no error. It depends on the
    tangents that `moved`, or JAX would take it for a constant.
    """
    dtype = jax.typeof(result).dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        return np.zeros(np.shape(result), jax.dtypes.float0)
    sums = [tangent.sum().astype(dtype) for tangent in moved]
    if not sums:
        return jnp.zeros_like(result)
    return _refusal.bind(sum(sums, jnp.zeros_like(result)), message=message)


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


# Outside `jit`, forward mode computes the tangent of every field whether it is used or not, so
# there this primitive can only give NaN.
_refusal = Primitive("smdjax_no_derivative")
_refusal.def_impl(lambda x, message: jnp.full_like(x, jnp.nan))
_refusal.def_abstract_eval(lambda x, message: x)
mlir.register_lowering(_refusal, _refuse)
batching.defvectorized(_refusal)
ad.deflinear2(_refusal, _refuse)


@jax.custom_jvp
def jump(where: Array, x: Array) -> Array:
    """Zero, with a derivative of NaN in the entries of `x` that the mask `where` picks."""
    # Under `vmap`, JAX needs this to be batched whenever its tangent is.
    return jnp.where(where & False, x, 0).sum()


def _jump_rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    where, x = primals

    def spoil(_: object, tangent: Array) -> Array:
        return jnp.where(where & (tangent != 0), jnp.nan, jnp.zeros_like(tangent))

    # A product with NaN would also spoil the directions that leave those entries alone. As a
    # linear solve, this test for zero can be transposed.
    solve = functools.partial(lax.custom_linear_solve, solve=spoil, symmetric=True)
    return jump(where, x), solve(lambda tangent: tangent, tangents[1]).sum()


jump.defjvp(_jump_rule)
