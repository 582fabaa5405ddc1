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

from smdjax._core.record import is_traced
from smdjax._core.weak_jit import weak_jit

Function = TypeVar("Function", bound=Callable[..., Any])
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


def flattened(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any], Any]:
    """``function(*args)`` as a function of arrays, those arrays, and the result's structure.

    A simulator may close over a traced value. Tracing first makes each such value an argument,
    which is the only place where a rule for `vmap` or `grad` can see it.
    """
    # JAX would keep the structure of the arguments for good, and with it the user's functions.
    given, structure = jax.tree.flatten(args)
    traced, shapes = jax.make_jaxpr(
        lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
    )(*given)
    jaxpr, count = traced.jaxpr, len(traced.consts)

    def flat(*leaves: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, leaves[:count], *leaves[count:])

    return flat, [*traced.consts, *given], jax.tree.structure(shapes)


def sampling_program(function: Function, without_gradient: str = _NO_GRADIENT) -> Function:
    """`weak_jit` for a function that runs a sampling method. Its keywords are static.

    It is `precise`, it takes sharded arrays and passes `jax.shard_map`'s checks, and it refuses
    to be differentiated, with the message `without_gradient`.
    """

    @functools.wraps(function)
    def program(*args: Any, **static: Any) -> Any:
        unmarked = functools.partial(_marked, axes=frozenset())
        bound = precise(functools.partial(function, **static))
        flat, leaves, structure = flattened(lambda *a: bound(*jax.tree.map(unmarked, a)), *args)
        results = _without_gradient(flat, without_gradient)(*leaves)
        return jax.tree.unflatten(structure, [varying_like(result, *leaves) for result in results])

    return sharded_by_xla(weak_jit(program))  # type: ignore[return-value]


def sharded_by_xla(function: Function) -> Function:
    """Leave explicit mesh axes to XLA, or each gather would need its sharding spelt out.

    Only the arrays on the mesh are touched. Any other argument or result passes as it is.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        given, with_given = _picked((args, options), _is_on_mesh)
        meshes = [jax.typeof(x).sharding.mesh for x in given]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **options)
        if jax.sharding.get_abstract_mesh().empty and not is_traced(args, options):
            # Outside `jit` and `jax.set_mesh`, an abstract mesh would have no devices to run on.
            args, options = with_given(list(map(_on_automatic_mesh, given)))
            return function(*args, **options)
        with_found: Any = None

        def on_arrays(arrays: list[Array]) -> list[Array]:
            nonlocal with_found
            args, options = with_given(arrays)
            result = function(*args, **options)
            found, with_found = _picked(result, lambda x: is_traced(x) or _is_on_mesh(x))
            return found

        with jax.sharding.use_abstract_mesh(mesh):
            found = jax.sharding.auto_axes(
                on_arrays, axes=mesh.explicit_axes, out_sharding=jax.P()
            )(given)
        return with_found(found)

    return wrapped  # type: ignore[return-value]


def _is_on_mesh(leaf: Any) -> bool:
    return isinstance(leaf, Array) and not jax.typeof(leaf).sharding.mesh.empty


def _on_automatic_mesh(x: Any) -> Array:
    mesh = x.sharding.mesh
    automatic = mesh.update(axis_types=(jax.sharding.AxisType.Auto,) * len(mesh.axis_names))
    return jax.device_put(x, jax.NamedSharding(automatic, x.sharding.spec))


def _picked(tree: Any, wanted: Callable[[Any], bool]) -> tuple[list[Any], Callable[..., Any]]:
    """The leaves that are `wanted`, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if wanted(leaf)]

    def rebuilt(others: list[Any]) -> Any:
        changed = dict(zip(places, others, strict=True))
        return jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])

    return [leaves[i] for i in places], rebuilt


def device_local(function: Function) -> Function:
    """Let a function that never talks to another device pass `jax.shard_map`'s checks.

    `shard_map` marks in each array's type the axes along which it differs between devices, and
    refuses a loop or a linear solve that starts from a constant and then takes such a value. So
    the marks are taken off the arguments, and all of them put on the results.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        given, with_given = _picked((args, options), is_traced)
        axes = frozenset().union(*map(_varying, given))
        if not axes:
            return function(*args, **options)
        # Casting a shared argument first makes its gradient the sum over the devices.
        args, options = with_given([_marked(varying_like(x, *given), frozenset()) for x in given])
        found, with_found = _picked(function(*args, **options), is_traced)
        return with_found([_marked(x, axes) for x in found])

    return wrapped  # type: ignore[return-value]


def _marked_type(x: Any, before: frozenset[Any], after: frozenset[Any]) -> Any:
    if x.sharding.mesh.empty:  # The result of a callback has no mesh, and a mark needs one.
        x = x.update(sharding=jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P()))
    return x.update(manual_axis_type=x.manual_axis_type.update(varying=after))


# The identity, which changes only those marks. Unlike `lax.pcast`, its transpose sums nothing.
_mark = Primitive("mark_varying")
_mark.def_impl(lambda x, before, after: x)
_mark.def_abstract_eval(_marked_type)
mlir.register_lowering(_mark, lambda _, x, before, after: [x])
batching.defvectorized(_mark)
ad.deflinear2(_mark, lambda cotangent, _, before, after: [_marked(cotangent, before)])


def _varying(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def _marked(x: Array, axes: frozenset[Any]) -> Array:
    return x if _varying(x) == axes else _mark.bind(x, before=_varying(x), after=axes)


def varying_like(x: Array, *others: Any) -> Array:
    """`x`, marked for `shard_map` as differing between devices wherever one of `others` does."""
    missing = frozenset().union(*map(_varying, others)) - _varying(x)
    return lax.pcast(x, tuple(missing), to="varying") if missing else x


def _refuse(*_: Any, message: str) -> Any:
    raise TypeError(message)


# A tangent that raises when it is computed, or when a gradient flows back into it. So a result
# that is only logged, or is behind `stop_gradient`, is no error.
_no_tangent = Primitive("no_tangent")
_no_tangent.def_impl(_refuse)
_no_tangent.def_abstract_eval(lambda x, message: x)
mlir.register_lowering(_no_tangent, _refuse)
batching.defvectorized(_no_tangent)
ad.deflinear2(_no_tangent, _refuse)


def _without_gradient(flat: Callable[..., list[Array]], message: str) -> Callable[..., list[Array]]:
    guarded = jax.custom_jvp(flat)

    def rule(primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        results = flat(*map(lax.stop_gradient, primals))
        moved = [t for t in tangents if not isinstance(t, SymbolicZero)]
        link = sum(t.sum().astype(float) for t in moved if t.dtype != jax.dtypes.float0)

        def tangent(result: Array) -> Any:
            if not jnp.issubdtype(jax.typeof(result).dtype, jnp.floating):
                return np.zeros(np.shape(result), jax.dtypes.float0)
            if isinstance(link, int):
                return jnp.zeros_like(result)
            refused = _no_tangent.bind(link, message=message)
            return jnp.broadcast_to(refused.astype(result.dtype), result.shape)

        return results, list(map(tangent, results))

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded
