"""Passing the checks that JAX makes of sharded types, under `shard_map` and on explicit meshes.

The package's code is written for one device, and never talks to another. All of these are needed
on every version so far.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from smdjax._core.record import is_traced
from smdjax._core.types import Function, PyTree

# The names of some of a mesh's axes.
Axes: TypeAlias = frozenset[Hashable]


def sharded_by_xla(function: Function) -> Function:
    """Leave explicit mesh axes to XLA while the function runs.

    On such axes JAX refuses a gather from a sharded array, unless its sharding is spelt out.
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


def on_explicit_axes(function: Function, axes: tuple[str, ...]) -> Function:
    """Undo `sharded_by_xla` for a function that evaluates a jaxpr, traced on these explicit axes.

    A jaxpr keeps the mesh that it was traced on, and JAX refuses to evaluate it on another.
    """
    if axes and jax.sharding.get_abstract_mesh().auto_axes:
        return jax.sharding.explicit_axes(function, axes=axes, in_sharding=jax.P())
    return function


def _is_on_mesh(leaf: object) -> bool:
    return isinstance(leaf, Array) and not jax.typeof(leaf).sharding.mesh.empty


def _on_automatic_mesh(x: Any) -> Array:
    mesh = x.sharding.mesh
    automatic = mesh.update(axis_types=(jax.sharding.AxisType.Auto,) * len(mesh.axis_names))
    return jax.device_put(x, jax.NamedSharding(automatic, x.sharding.spec))


def _picked(
    tree: PyTree, wanted: Callable[[object], bool]
) -> tuple[list[Array], Callable[[Sequence[Array]], PyTree]]:
    """The leaves that are `wanted`, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if wanted(leaf)]

    def rebuilt(others: Sequence[Array]) -> PyTree:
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
        args, options = with_given([unmarked(varying_like(x, *given)) for x in given])
        found, with_found = _picked(function(*args, **options), is_traced)
        return with_found([_marked(x, axes) for x in found])

    return wrapped  # type: ignore[return-value]


def _marked_type(x: Any, before: Axes, after: Axes) -> Any:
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


def _varying(x: ArrayLike) -> Axes:
    return jax.typeof(x).manual_axis_type.varying


def _marked(x: Array, axes: Axes) -> Array:
    return x if _varying(x) == axes else _mark.bind(x, before=_varying(x), after=axes)


def unmarked(x: Array) -> Array:
    """`x`, marked for `shard_map` as the same on every device; see `device_local`."""
    return _marked(x, frozenset())


def varying_like(x: Array, *others: ArrayLike) -> Array:
    """`x`, marked for `shard_map` as differing between devices wherever one of `others` does.

    The two branches of a `cond` must agree in their marks, as must a loop's first and next carry.
    """
    missing = frozenset().union(*map(_varying, others)) - _varying(x)
    return lax.pcast(x, tuple(missing), to="varying") if missing else x
