"""Tracing a model's functions once, to check what they return and to find their traced values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smdjax._core.messages import warn
from smdjax._core.record import is_traced
from smdjax.models.model import Rules
from smdjax.models.spaces import Items, field_names, scalars
from smdjax.problems.rounding import check_sums
from smdjax.sampling.alias import alias_table


def start_form(start: Any) -> Any:
    """The shape and dtype of each field of the start state."""

    def form(leaf: Any) -> Any:
        array = np.asarray(leaf)
        return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(form, start, is_leaf=lambda node: isinstance(node, list))


def checked_rules(
    transition: Any, form: Any, actions: Items, events: Items | None, given: Any, widen: bool
) -> tuple[Rules, Any, list[str]]:
    """The checked rules, a state's form and the costs' names.

    If `widen`, a field of the form takes the dtype that a step gives it, as a start of 0 may need.
    """
    event = jax.eval_shape(jax.random.key, 0) if events is None else events.form
    function, out = _closed(transition, form, actions.form, event)
    if not isinstance(out, tuple | list) or len(out) not in (2, 3):
        raise ValueError("transition must return (next_state, reward), and then any costs")
    if getattr(out[1], "size", None) != 1:
        raise ValueError(f"transition's reward must be one number, not {out[1]}")
    stepped = iter(jax.eval_shape(lambda state: scalars(state, form), out[0]))
    if widen:

        def widened(leaf: Any) -> Any:
            dtypes = [leaf.dtype, *(next(stepped).dtype for _ in range(leaf.size))]
            return jax.ShapeDtypeStruct(leaf.shape, functools.reduce(jnp.promote_types, dtypes))

        with jax.numpy_dtype_promotion("standard"):
            form = jax.tree.map(widened, form)
    names = [
        name if name[:1].isalpha() else f"cost {k}"
        for k, name in enumerate(field_names(out[2]) if len(out) > 2 else [])
    ]
    if events is None:
        if given is not None:
            raise ValueError("probabilities= needs events=; without them, the event is a key")
        return Rules(function, actions, None, None, None), form, names
    if callable(given):
        given, chances = _closed(given, form, actions.form)
        shape = np.shape(jax.eval_shape(jnp.asarray, chances))
    else:
        given = np.full(len(events), 1 / len(events)) if given is None else given
        given = (jnp if is_traced(given) else np).asarray(given, float)
        shape = given.shape
    if shape != (len(events),):
        raise ValueError(
            f"probabilities must have one entry an event, ({len(events)},), not {shape}"
        )
    if callable(given):
        return Rules(function, actions, events, given, None), form, names
    if not is_traced(given) and (given >= 0).all():
        (total,), (rounded,), (wrong,) = check_sums(given)
        if rounded:
            warn(f"probabilities sum to {total:.7g}, as rounded ones may, and were rescaled")
        given = given if wrong else given / total
    if is_traced(given):
        sampler = alias_table(jax.lax.stop_gradient(given))
        return Rules(function, actions, events, given, sampler), form, names
    with jax.ensure_compile_time_eval():
        sampler = alias_table(np.nan_to_num(given))
        return Rules(function, actions, events, jnp.asarray(given, float), sampler), form, names


def _closed(function: Any, *forms: Any) -> tuple[Partial, Any]:
    """Trace a function on arguments of these `forms`, which are shapes and dtypes.

    Returns it as a pytree whose leaves include any tracers that it closes over, and the form of
    its result.
    """
    function = function if isinstance(function, Partial) else Partial(function)
    # Only its leaves are passed, as JAX would keep the function of a `Partial` argument for good.
    bound, structure = jax.tree.flatten(function)
    try:
        program, out = jax.make_jaxpr(
            lambda bound, *args: jax.tree.unflatten(structure, bound)(*args), return_shape=True
        )(bound, *forms)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "the model cannot be traced by JAX: use jnp.where for `if`, and jax.numpy for NumPy; "
            "for plain Python code, use smdjax.from_python_simulator"
        ) from error
    if not is_traced(program.consts):
        return function, out
    jaxpr, explicit = program.jaxpr, jax.sharding.get_abstract_mesh().explicit_axes
    tree: Any = jax.tree.structure(out)

    def traced(constants: list[Any], *args: Any) -> Any:
        run = functools.partial(jax.core.eval_jaxpr, jaxpr)
        # A jaxpr keeps the mesh that it was traced on, whose axes a solver then leaves to XLA.
        if explicit and jax.sharding.get_abstract_mesh().auto_axes:
            run = jax.sharding.explicit_axes(run, axes=explicit, in_sharding=jax.P())
        return tree.unflatten(run(constants, *jax.tree.leaves(args)))

    return Partial(traced, list(program.consts), bound), out
