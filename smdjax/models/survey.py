"""Looking a model over once: what its functions return, what it earns, and what is wrong."""

import functools
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial, PyTreeDef

from smdjax._core import progress
from smdjax._core.messages import warn
from smdjax._core.record import is_traced
from smdjax._core.types import AnyArray, PyTree, UserInput
from smdjax._core.workarounds.sharding import on_explicit_axes
from smdjax.models.model import (
    Numbered,
    Outcomes,
    Rules,
    TransitionFunction,
    chunks,
    expand,
    is_distribution,
)
from smdjax.models.simulator import with_margins
from smdjax.models.spaces import Form, Items, field_names, scalars
from smdjax.problems.labels import Labels
from smdjax.problems.provenance import DECLARED, Provenance
from smdjax.problems.rounding import check_sums
from smdjax.sampling.alias import alias_table


def start_form(start: PyTree) -> Form:
    """The shape and dtype of each field of the start state."""

    def form(leaf: UserInput) -> jax.ShapeDtypeStruct:
        array = np.asarray(leaf)
        return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(form, start, is_leaf=lambda node: isinstance(node, list))


def checked_rules(
    transition: TransitionFunction,
    form: Form,
    actions: Items,
    events: Items | None,
    given: UserInput,
    widen: bool,
) -> tuple[Rules, Form, list[str]]:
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

        def widened(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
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


def _closed(function: Callable[..., PyTree], *forms: Form) -> tuple[Partial, Form]:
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
    tree: PyTreeDef = jax.tree.structure(out)

    def traced(constants: list[Array], *args: PyTree) -> PyTree:
        run = on_explicit_axes(functools.partial(jax.core.eval_jaxpr, jaxpr), explicit)
        return tree.unflatten(run(constants, *jax.tree.leaves(args)))

    return Partial(traced, list(program.consts), bound), out


def guesses(step: Numbered, *, states: bool, reward_range: bool, cost_range: bool) -> Provenance:
    """Which of the things that were left out, and so found by trying keys, are only guesses.

    Trying keys finds every value of an output that does not depend on the key.
    """
    if step.rules.events is not None:
        return DECLARED
    pair, key = (step.states.form, step.rules.actions.form), jax.eval_shape(jax.random.key, 0)
    keys = jax.ShapeDtypeStruct((2,), key.dtype)

    def is_random(output: Callable[[tuple[PyTree, ...]], PyTree]) -> bool:
        def for_key(state: PyTree, action: PyTree, key: Array) -> PyTree:
            return output(step.rules.transition(state, action, key))

        # An error that left the trace would make JAX keep the arrays that the model closes over.
        def marker(*args: PyTree) -> int | None:
            try:  # vmap refuses `out_axes=None` for a result that the mapped argument can reach.
                jax.vmap(for_key, (None, None, 0), None)(*args)
            except ValueError:
                return 1
            return None

        return jax.eval_shape(marker, *pair, keys) is not None

    costs: list[bool] = []
    if cost_range:
        outputs = jax.eval_shape(lambda *args: step.rules.transition(*args), *pair, key)
        for k, leaf in enumerate(jax.tree.leaves(outputs[2:])):
            costs += [is_random(lambda out, k=k: jax.tree.leaves(out[2:])[k])] * leaf.size  # type: ignore[misc]
    return Provenance(
        guessed_states=states and is_random(lambda out: out[0]),
        guessed_reward_range=reward_range and is_random(lambda out: out[1]),
        guessed_costs=tuple(np.flatnonzero(costs).tolist()),
    )


def earning_ranges(
    step: Numbered, state: np.ndarray, action: np.ndarray, declared: Array, labels: Labels
) -> tuple[AnyArray, AnyArray]:
    """The ranges [1 + costs, 2] of what the pairs earn, and the most that events move each.

    `declared` is like the ranges, and infinite where nothing was. A fault raises an error, or
    makes the ranges NaN if the model is traced.
    """
    if is_traced(step, declared):
        outcomes = expand(jax.lax.stop_gradient(step), state, action)
        faults, ranges, spread = _judge(outcomes, declared)
        return jnp.where(faults.any(), jnp.nan, ranges), spread
    found = []
    with jax.ensure_compile_time_eval(), progress.shown("checking the model"):
        for pair, _ in chunks(len(state), step.rules.branches):
            outcomes = expand(step, state[pair], action[pair])
            faults, *figures = jax.device_get(_judge(outcomes, declared))
            if faults.any():
                row, event = np.argwhere(faults)[0]
                at = int(state[pair[row]]), int(action[pair[row]]), int(event)
                _refuse(step, *at, [np.asarray(x)[row] for x in outcomes], declared, labels)
            found.append(figures)
    ranges, spread = map(np.array, zip(*found, strict=True))
    return np.stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)], 1), spread.max(axis=0)


@jax.jit
def _judge(outcomes: Outcomes, declared: Array) -> tuple[Array, Array, Array]:
    """Whether each outcome is faulty, and the two results of `earning_ranges`."""
    successor, earned, chances = outcomes
    low, high = with_margins(declared[None, None])
    fine = (jnp.isfinite(earned) & (earned >= low) & (earned <= high)).all(axis=-1)
    faults = ~is_distribution(chances)[:, None] | ((chances > 0) & ~(fine & (successor >= 0)))
    possible = (chances > 0)[..., None]
    least = earned.min(axis=1, where=possible, initial=jnp.inf)
    most = earned.max(axis=1, where=possible, initial=-jnp.inf)
    return faults, jnp.stack([least.min(axis=0), most.max(axis=0)], 1), (most - least).max(axis=0)


def _refuse(
    step: Numbered,
    state: int,
    action: int,
    event: int,
    row: list[np.ndarray],
    declared: Array,
    labels: Labels,
) -> NoReturn:
    rules, where = step.rules, labels.pair(state, action)
    successor, earned, chances = row
    events = rules.events and rules.events.fields("event")
    if not is_distribution(chances):
        event = int(np.argmin(chances >= 0))
        if not chances[event] >= 0:
            name = events[event] if events else event
            raise ValueError(f"at {where}, event {name} has the probability {chances[event]:g}")
        raise ValueError(f"the probabilities of {where} sum to {chances.sum():.7g}, not 1")
    where += f", event {events[event]}" if events else ", with a random key as the event"
    if successor[event] < 0:
        following = rules.every_outcome(step.states.at(state), rules.actions.at(action))[0]
        values = scalars(jax.tree.map(lambda x: x[event], following), step.states.form)
        fields = step.states.fields("state")
        assert fields is not None
        raise ValueError(
            f"at {where}, the next state is {fields.describe(jax.device_get(values))}, which is "
            "not one of the states; add it, keep the transition within them, or bar the action in "
            "available="
        )
    low, high = with_margins(np.asarray(declared, float))
    k = int(
        np.argmin(np.isfinite(earned[event]) & (earned[event] >= low) & (earned[event] <= high))
    )
    what, rule = "cost" if k else "reward", "it must be finite; available= bars an action"
    if np.isfinite(earned[event, k]):
        rule = f"{what}_range is ({declared[k][0]:g}, {declared[k][1]:g})"
    raise ValueError(f"at {where}, the {what} is {earned[event, k]:g}; {rule}")
