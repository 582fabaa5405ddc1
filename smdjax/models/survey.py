"""Looking a model over once: which states it reaches, what it earns, and what is wrong with it."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core import progress
from smdjax._core.record import is_traced
from smdjax.models.levels import Levels
from smdjax.models.model import CHUNK, Numbered, Rules, chunks, expand, is_distribution
from smdjax.models.simulator import with_margins
from smdjax.models.spaces import Items, field_names, scalars
from smdjax.problems.labels import Labels
from smdjax.problems.limits import MAX_EVENTS, check_outcomes, check_pairs
from smdjax.problems.provenance import DECLARED, Provenance

# A counter in the state adds one state a step, so a search would take minutes to pass `max_states`.
_MAX_DEPTH = 50_000
# A narrow search is padded to this many states, and a wide one to a chunk: two shapes to compile.
_NARROW = 16


def choices(
    state: Any, actions: Items, available: Callable[..., Any] | None, terminal: Any
) -> tuple[Array, Array]:
    """For one state: which actions [A] it has, and whether it is terminal, and so has none."""
    ended = _truth("terminal", terminal(state)) if terminal else jnp.array(False)
    mask = jnp.ones(len(actions), bool)
    if available is not None:
        every = actions.every
        mask = jax.vmap(lambda action: _truth("available", available(state, action)))(every)
    return mask & ~ended, ended


def _truth(name: str, value: Any) -> Array:
    if np.size(value) != 1:
        raise ValueError(f"{name} must return one truth value, not the shape {np.shape(value)}")
    return jnp.asarray(value, bool).reshape(())


def reachable_states(
    rules: Rules, start: Any, form: Any, available: Any, terminal: Any, max_states: int
) -> Items:
    """The states that some actions and events lead to from `start`, in sorted order."""
    leaves = jax.tree.leaves(form)
    tree: Any = jax.tree.structure(form)
    cuts, names = np.cumsum([leaf.size for leaf in leaves]), field_names(form)

    def as_leaves(rows: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(rows, cuts[:-1], axis=1), leaves, strict=True)
        return [part.astype(leaf.dtype).reshape(len(rows), *leaf.shape) for part, leaf in parts]

    @jax.jit
    @jax.vmap
    def onward(parts: list[Array]) -> tuple[list[Array], Array]:
        state, every = tree.unflatten(parts), rules.actions.every
        following, _, chances = jax.vmap(lambda action: rules.every_outcome(state, action))(every)
        mask, _ = choices(state, rules.actions, available, terminal)
        columns = jax.vmap(jax.vmap(lambda each: scalars(each, form)))(following)
        return columns, mask[:, None] & (chances > 0)

    def as_bytes(rows: np.ndarray) -> set[bytes]:
        return set(np.ascontiguousarray(rows + 0.0).view(f"V{8 * len(names)}").ravel().tolist())

    def as_rows(found: set[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(found)).reshape(-1, len(names))

    actions, origin = len(rules.actions), np.array([scalars(start, form)], float)
    if actions * rules.branches > MAX_EVENTS:
        raise ValueError(
            f"the search for states works out all {actions * rules.branches:,} outcomes of a state "
            f"at once, which is over the limit of {MAX_EVENTS:,}; give states="
        )
    wide = max(CHUNK // 8 // (actions * rules.branches), 1)

    def search(levels: dict[int, Levels], most: int) -> set[bytes]:
        """Search breadth first, and stop early once more than `most` states have been found.

        `levels` has an entry for each float field whose nearly equal values are to be merged.
        """
        seen = as_bytes(origin)
        frontier = set(seen)
        for _ in range(_MAX_DEPTH + 1):
            # Sorted, so that which of two near floats is met first does not depend on their hashes.
            rows, frontier = _sorted(as_rows(frontier)), set()
            size = min(_NARROW, wide) if len(rows) <= 4 * _NARROW else wide
            for first in range(0, len(rows), size):
                block = rows.take(np.arange(first, first + size), axis=0, mode="clip")
                columns, possible = jax.device_get(onward(as_leaves(block)))
                following = np.stack([x[possible] for x in columns], axis=1, dtype=float)
                for k, field in levels.items():
                    before = np.repeat(block[:, k], possible.sum(axis=(1, 2)))
                    following[:, k] = field.merged(following[:, k], before)
                new = as_bytes(following) - seen
                seen |= new
                frontier |= new
                if len(seen) > most:
                    return seen
                check_pairs(len(seen), actions)
                check_outcomes(len(seen) * actions, rules.branches)
                progress.report(f"{len(seen):,} found")
            if not frontier:
                return seen
        _refuse_search(f"states over {_MAX_DEPTH:,} steps away", as_rows(seen), names)

    dtypes = [leaf.dtype for leaf in leaves for _ in range(leaf.size)]
    merging = [k for k, dtype in enumerate(dtypes) if dtype.kind == "f"]
    with progress.shown("searching for the model's states"):
        while True:
            levels = {k: Levels(origin[0, k].item(), dtypes[k]) for k in merging}
            seen = search(levels, max_states)
            if len(seen) > max_states:
                _refuse_search(f"over max_states={max_states:,} states", as_rows(seen), names)
            # Where merging may have joined values that truly differ, search again without it.
            merging = [k for k, field in levels.items() if not (field.moved and field.is_crowded())]
            if len(merging) == len(levels):
                break
        # If merging floats saved no state, the model's own floats are kept, to the last bit.
        if any(field.moved for field in levels.values()):
            seen = min(search({}, len(seen)), seen, key=len)
    return Items([jnp.asarray(x) for x in as_leaves(_sorted(as_rows(seen)))], tree)


def _sorted(rows: np.ndarray) -> np.ndarray:
    return rows[np.lexsort(rows.T[::-1])]


def _refuse_search(what: str, rows: np.ndarray, names: list[str]) -> NoReturn:
    counts = [len(np.unique(column)) for column in rows.T]
    k = int(np.argmax(counts))
    field = f"the field {names[k]}" if names[k] else "the state"
    raise ValueError(
        f"the start leads to {what}; {field} has taken {counts[k]:,} values, from "
        f"{rows[:, k].min():g} to {rows[:, k].max():g}. Bound it, or drop it if it only counts "
        "steps; or else list the states, or raise max_states="
    )


def guesses(step: Numbered, *, states: bool, reward_range: bool, cost_range: bool) -> Provenance:
    """Which of the things that were left out, and so found by trying keys, are only guesses.

    Trying keys finds every value of an output that does not depend on the key.
    """
    if step.rules.events is not None:
        return DECLARED
    pair, key = (step.states.form, step.rules.actions.form), jax.eval_shape(jax.random.key, 0)
    keys = jax.ShapeDtypeStruct((2,), key.dtype)

    def is_random(output: Callable[[tuple[Any, ...]], Any]) -> bool:
        def for_key(state: Any, action: Any, key: Array) -> Any:
            return output(step.rules.transition(state, action, key))

        # An error that left the trace would make JAX keep the arrays that the model closes over.
        def marker(*args: Any) -> int | None:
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
    step: Numbered, state: np.ndarray, action: np.ndarray, declared: Any, labels: Labels
) -> tuple[Any, Any]:
    """The ranges [1 + costs, 2] of what the pairs earn, and the most that events move each.

    `declared` is like the ranges, and infinite where nothing was. A fault raises an error, or
    makes the ranges NaN if the model is traced.
    """
    if is_traced(step, declared):
        outcomes = expand(jax.lax.stop_gradient(step), state, action)
        faults, ranges, spread = _judge(*outcomes, declared)
        return jnp.where(faults.any(), jnp.nan, ranges), spread
    found = []
    with jax.ensure_compile_time_eval(), progress.shown("checking the model"):
        for pair, _ in chunks(len(state), step.rules.branches):
            outcomes = expand(step, state[pair], action[pair])
            faults, *figures = jax.device_get(_judge(*outcomes, declared))
            if faults.any():
                row, event = np.argwhere(faults)[0]
                at = int(state[pair[row]]), int(action[pair[row]]), int(event)
                _refuse(step, *at, [np.asarray(x)[row] for x in outcomes], declared, labels)
            found.append(figures)
    ranges, spread = map(np.array, zip(*found, strict=True))
    return np.stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)], 1), spread.max(axis=0)


@jax.jit
def _judge(successor: Array, earned: Array, chances: Array, declared: Array) -> tuple[Array, ...]:
    low, high = with_margins(declared[None, None])
    fine = (jnp.isfinite(earned) & (earned >= low) & (earned <= high)).all(axis=-1)
    faults = ~is_distribution(chances)[:, None] | ((chances > 0) & ~(fine & (successor >= 0)))
    possible = (chances > 0)[..., None]
    least = earned.min(axis=1, where=possible, initial=jnp.inf)
    most = earned.max(axis=1, where=possible, initial=-jnp.inf)
    return faults, jnp.stack([least.min(axis=0), most.max(axis=0)], 1), (most - least).max(axis=0)


def _refuse(
    step: Numbered, state: int, action: int, event: int, row: Any, declared: Any, labels: Labels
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
