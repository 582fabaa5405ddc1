"""The settings that every constructor and reader of an MDP takes, and their checks."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import check_between, whole_number
from smdjax._core.messages import warn
from smdjax._core.record import is_traced
from smdjax._core.types import UserInput
from smdjax.objectives import Objective, objective_of
from smdjax.problems.alignment import action_axis, aligned, is_default, is_labelled, state_axis
from smdjax.problems.labels import UNLABELLED, Fields, Labels, find_ids, own_states, some
from smdjax.problems.rounding import check_sums

SETTINGS = ("discount", "total", "horizon", "minimize", "start", "mixing_time", "terminal_reward")
_OBJECTIVE_SETTINGS: tuple[str, ...] = ("discount", "total", "horizon")


def settings_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in a constructor's ``locals()``. They travel as one dict to `assemble`."""
    return {name: arguments[name] for name in SETTINGS if name in arguments}


def checked_objective(discount: UserInput, total: UserInput, horizon: UserInput) -> Objective:
    """The objective that these three settings stand for."""
    total = checked_switch("total", total)
    horizon = None if horizon is None else whole_number("horizon", horizon)
    if total and horizon is not None:
        raise ValueError(
            "total=True sums until the end, and horizon= for a set number of stages; give one"
        )
    if discount is None and not total and horizon is None:
        raise ValueError(
            "the MDP needs a discount: give discount= (--discount G; 1, or --average, is average "
            "reward), or else total=True (--total) or horizon= (--horizon T)"
        )
    checked = checked_discount(1.0 if discount is None else discount)
    if total and is_traced(discount):
        checked = jnp.where(checked == 1, checked, jnp.nan)
    elif total and discount is not None and discount != 1:
        raise ValueError(
            f"total=True is the undiscounted sum, so it cannot have the discount {discount}; "
            "give one of them"
        )
    return objective_of(checked, total, horizon)


def taking_objective_settings(initialise: Callable[..., None]) -> Callable[..., None]:
    """Wrap `MDP.__init__` so that it also takes ``discount=``, ``total=`` and ``horizon=``.

    Those are not fields of an MDP, but programs may call ``mdp.replace(discount=...)`` as if they
    were. They are turned into a changed `objective`, without checks, as `replace` makes none.
    """

    @functools.wraps(initialise)
    def with_settings(mdp: object, *args: Any, **fields: Any) -> None:
        given = {key: fields.pop(key) for key in _OBJECTIVE_SETTINGS if key in fields}
        if given:
            fields["objective"] = _changed(fields.get("objective"), given)
        initialise(mdp, *args, **fields)

    return with_settings


def _changed(objective: Objective | None, settings: dict[str, Any]) -> Objective:
    """The objective with some of its three settings replaced. A new discount keeps its class."""
    if objective is None:
        return objective_of(**settings)
    if settings.keys() == {"discount"}:
        return objective.replace(**settings)
    return objective_of(
        settings.get("discount", objective.discount),
        settings.get("total", objective.episodic),
        settings.get("horizon", objective.stages),
    )


def checked_switch(name: str, value: UserInput) -> bool:
    """A setting that is on or off; None is off. To Python, the text "no" would be true."""
    if is_traced(value) or np.ndim(value) or value not in (None, False, True):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def unavailable_mark(settings: Mapping[str, Any]) -> float:
    """The reward, or under ``minimize`` the cost, that marks an action as unavailable."""
    return np.inf if checked_switch("minimize", settings.get("minimize")) else -np.inf


def checked_discount(discount: ArrayLike) -> Array:
    """The discount as a JAX scalar."""
    check_between("discount (1 means average reward)", discount, 0, 1, closed="both")
    if not is_traced(discount) and np.any(np.less(discount, 1)):
        rounded = np.asarray(discount, jnp.result_type(float))
        if np.any(rounded == 1):
            raise ValueError(f"discount {discount} rounds to 1 in float32; turn on jax_enable_x64")
    # A discount that stays known under `jit` spares exact answers the search for closed classes.
    with jax.ensure_compile_time_eval():
        return _scalar("discount", discount)


def checked_mixing_time(mixing_time: ArrayLike | None) -> Array:
    """The mixing time as a JAX scalar, which is NaN for None."""
    if mixing_time is None:
        with jax.debug_nans(False):
            return _scalar("mixing_time", np.nan)
    check_between("mixing_time", mixing_time, 1, closed="low")
    return _scalar("mixing_time", mixing_time)


def checked_range(name: str, ends: UserInput) -> Array:
    """[2]: a declared (lowest, highest)."""
    if is_traced(ends):
        return jnp.asarray(ends, float).reshape(2)
    ends = ends.tolist() if is_labelled(ends) and ends.ndim == 1 else ends
    if np.shape(ends) != (2,) or not (np.isfinite(ends).all() and ends[0] <= ends[1]):
        raise ValueError(f"{name} must be finite, as (lowest, highest), not {ends}")
    return jnp.asarray(ends, float)


def listed_ranges(ranges: UserInput, names: Sequence[str] | None) -> Any:
    """``cost_range=`` as one (lowest, highest) for each cost, in the order of the costs' `names`.

    It may be a single range, a list of them, or a dict or a pandas object that names them.
    """
    if is_labelled(ranges):
        # `DataFrame.agg(["min", "max"])` gives each cost a column.
        if ranges.ndim == 2 and set(map(str, ranges.columns)) == set(names or ()):
            ranges = ranges.T
        rows = ranges.to_numpy().tolist()
        by_position = ranges.ndim == 1 and (names is None or ranges.dtype != object)
        if by_position or is_default(ranges.index):
            ranges = rows
        else:
            ranges = dict(zip(ranges.index, rows, strict=True))
    if not isinstance(ranges, Mapping):
        return [ranges] if np.shape(ranges) == (2,) else ranges
    by_name = {str(name): ends for name, ends in ranges.items()}
    if set(by_name) != set(names or ()):
        known = f"the costs are {some(names)}" if names else "the costs have no names"
        raise ValueError(
            f"cost_range is labelled {some(list(by_name))}, but {known}; use the same names in "
            "cost_names=, or give a list of ranges in the costs' order"
        )
    return [by_name[name] for name in names or ()]


def start_distribution(start: UserInput, states: int, labels: Labels) -> Any:
    """[states]: from a distribution, a state's index or name, or None for uniform."""
    own = states - labels.sink
    if start is None:
        return (np.arange(states) < own) / own
    if isinstance(start, str):
        names = labels.states or tuple(map(str, range(own)))
        if isinstance(names, Fields) and (found := names.find_names([start])[0]) >= 0:
            start = int(found)
        elif isinstance(names, Fields) or start not in names:
            raise ValueError(f"start state {start!r} is not one of the states: {some(names)}")
        else:
            start = names.index(start)
    if not isinstance(start, Mapping) and np.ndim(start) == 0:
        if not is_traced(start) and start not in range(states):
            raise ValueError(f"start state {start} is not an index from 0 to {states - 1}")
        return (np.arange(states) == start) * 1.0
    shares = by_state("start", "probability", start, states, labels)
    if not is_traced(shares):
        if not np.all(shares >= 0):
            bad = int(np.argmin(shares >= 0))
            raise ValueError(f"start gives state {labels.state(bad)} the probability {shares[bad]}")
        (total,), (rounded,), (wrong,) = check_sums(shares)
        if wrong:
            raise ValueError(f"start's probabilities sum to {total:.10g}, not 1")
        if rounded:
            warn(
                f"start's probabilities sum to {total:.7g}, as rounded ones may, and were rescaled"
            )
    return shares / shares.sum()


def by_state(name: str, what: str, values: UserInput, states: int, labels: Labels) -> Any:
    """[states]: a number for each of the user's states, and 0 for an added sink."""
    if isinstance(values, Mapping):
        values = numbers_by_id(f"{name}'s", values, labels, states)
    values = aligned(name, values, [state_axis(labels, states)], 0)
    numpy = jnp if is_traced(values) else np
    own = states - labels.sink
    try:
        vector = numpy.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array with one {what} a state") from None
    if vector.shape not in ((own,), (states,)):
        raise ValueError(f"{name} must have one {what} a state, ({own},), not {vector.shape}")
    return numpy.pad(vector, (0, states - len(vector)))


def numbers_by_id(whose: str, given: Mapping[Any, Any], labels: Labels, states: int) -> Any:
    """[states]: the numbers in ``{id: number}``, and 0 for the other states."""
    names, values = own_states(labels, states), list(given.values())
    index = find_ids(names, given)
    if (index < 0).any():
        unknown = str(list(given)[int(np.argmin(index))])
        raise ValueError(f"{whose} state {unknown!r} is not one of the states: {some(names)}")
    if is_traced(values):
        return jnp.zeros(states).at[index].add(jnp.asarray(values, float))
    return np.bincount(index, np.array(values, float), states)


def available_mask(available: UserInput, labels: Labels, states: int, actions: int) -> Any:
    """[states, actions], bool, from a pandas object, in which a missing entry is false.

    Anything else is returned as it is.
    """
    if not is_labelled(available):
        return available
    axes = state_axis(labels, states), action_axis(labels, actions)
    return np.nan_to_num(aligned("available", available, axes)) != 0


def terminal_mask(
    terminal: UserInput, states: int, labels: Labels = UNLABELLED, *, by_id: bool = False
) -> np.ndarray:
    """[states], bool: from a mask, indices, names, or None. `by_id` takes numbers for names."""
    terminal = list(terminal) if isinstance(terminal, set | frozenset) else terminal
    if is_labelled(terminal) and _is_mask(terminal):
        return aligned("terminal", terminal, [state_axis(labels, states)], 0) > 0
    given = np.atleast_1d([] if terminal is None else terminal)
    if given.ndim == 1 and given.dtype.kind in ("OSUiuf" if by_id else "OSU"):
        given = _named_states(given.astype(str).tolist(), own_states(labels, states))
    if given.dtype == bool:
        if given.shape != (states,):
            raise ValueError(f"a terminal mask must have the shape ({states},), not {given.shape}")
        return given
    mask = np.isin(np.arange(states), given)
    if mask.sum() < len(np.unique(given)):
        unknown = next(i for i in given.ravel().tolist() if i not in range(states))
        raise ValueError(f"terminal state {unknown!r} is not an index from 0 to {states - 1}")
    return mask


def _is_mask(terminal: UserInput) -> bool:
    """Whether a pandas object flags each state, rather than listing some."""
    flags = np.asarray(terminal.dropna().to_numpy().tolist())
    is_named = terminal.index.dtype.kind not in "iu"
    is_binary = flags.dtype.kind in "iuf" and np.isin(flags, (0, 1)).all()
    return bool(flags.dtype == bool or (is_named and is_binary))


def _named_states(wanted: list[str], names: Sequence[str]) -> np.ndarray:
    """The indices of these terminal states. Text that is not one id may list several, by commas."""
    known = find_ids(names, wanted) >= 0
    listed = [
        [text] if whole else text.split(",") for text, whole in zip(wanted, known, strict=True)
    ]
    wanted = [text.strip() if len(texts) > 1 else text for texts in listed for text in texts]
    index = find_ids(names, wanted)
    if (index < 0).any():
        raise ValueError(f"terminal state {wanted[index.argmin()]!r} is not one of {some(names)}")
    return index


def _scalar(name: str, value: ArrayLike) -> Array:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; use jax.vmap to run several")
    return jnp.asarray(value, float)
