"""MDPs as their owners write them: a state is a few numbers, and a step a function of an event."""

import functools
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smdjax._core.checks import whole_number
from smdjax._core.messages import warn
from smdjax._core.record import is_traced
from smdjax._core.types import AnyArray, UserInput
from smdjax.identity.history import notice_edits
from smdjax.models.model import (
    TRIAL_KEYS,
    Model,
    Numbered,
    TransitionFunction,
)
from smdjax.models.search import choices, reachable_states
from smdjax.models.simulator import simulated_mdp
from smdjax.models.spaces import Items, as_items, index_of, least_count
from smdjax.models.survey import checked_rules, earning_ranges, guesses, start_form
from smdjax.problems.alignment import Axis, aligned, is_labelled
from smdjax.problems.labels import Labels
from smdjax.problems.limits import check_horizon, check_outcomes, check_pairs
from smdjax.problems.mdp import MDP
from smdjax.problems.settings import (
    available_mask,
    checked_range,
    listed_ranges,
    settings_among,
    terminal_mask,
)


def from_model(
    transition: TransitionFunction,
    *,
    states: UserInput = None,
    actions: UserInput,
    events: UserInput = None,
    probabilities: UserInput = None,
    available: UserInput = None,
    terminal: UserInput = None,
    start: UserInput = None,
    discount: ArrayLike | None = None,
    total: bool = False,
    horizon: int | None = None,
    minimize: bool = False,
    terminal_reward: UserInput = None,
    reward_range: tuple[ArrayLike, ArrayLike] | None = None,
    cost_range: Sequence[tuple[ArrayLike, ArrayLike]] | None = None,
    cost_names: Sequence[str] | None = None,
    mixing_time: ArrayLike | None = None,
    max_states: int = 2_000_000,
    version: str | float | None = None,
) -> MDP:
    """An MDP from a JAX function of a structured state, an action and a random event.

    Sampling solvers draw one event a sample, and need no table. Exact answers build one from the
    events. Every outcome is checked once, here: a next state that is not listed, a reward that is
    not finite, or probabilities that do not sum to 1 raise an error that says where. If the model
    is traced, they give the status ``non-finite``.

    States x actions may be at most 2^28, and so may the events. Pairs x events must be under 1e11.

    Args:
        transition: ``(state, action, event) -> (next_state, reward)``. Costs for `constrain` may
            follow, as an array or a dict. It may close over traced parameters.
        states: an array or a pytree whose leading axis lists the S states, or their number. A
            policy's rows follow their order. None finds and sorts those that `start` leads to.
        actions: their number A, or a list like `states`.
        events: a list like `states`. None passes a PRNG key as the event; nothing is then exact,
            and states and ranges that are not given are guessed by trying some keys. Nothing
            that was guessed can be certified.
        probabilities: [events], or a function ``(state, action) -> [events]``. By default the
            events are equally likely.
        available: ``(state, action) -> bool``, or a mask [S, A].
        terminal: ``state -> bool``, or a mask [S].
        start: a state, not its number; or a distribution [S]. By default it is uniform.
        terminal_reward: ``state -> reward``, or [S].
        reward_range, cost_range: (lowest, highest), for the reward and for each cost. By default
            they are found. The costs' ranges may be named, in a dict or a pandas object.
        cost_names: a name for each cost, if they are not in a dict.
        discount, total, horizon, minimize, mixing_time: as in `from_arrays`.
        max_states: the most states to search for.
        version: as in `from_simulator`.

    Returns:
        An `MDP`. `act` runs a policy on its states, and `MDP.state_number` finds their rows.

    Example:
        >>> import jax.numpy as jnp, smdjax
        >>> def day(stock, order, demand):
        ...     sold = jnp.minimum(stock + order, demand)
        ...     return stock + order - sold, 3.0 * sold - order
        >>> shop = smdjax.from_model(
        ...     day, actions=3, events=[0, 1, 2], probabilities=[0.25, 0.5, 0.25], start=0,
        ...     available=lambda stock, order: stock + order <= 2, discount=1,
        ... )
        >>> shop.states, round(float(smdjax.optimum(shop).value), 3)
        (3, 2.0)
    """
    settings = settings_among(locals())
    if not callable(transition):
        raise ValueError(f"transition must be a function of (state, action, event): {transition!r}")
    if states is None and (start is None or is_traced(start)):
        raise ValueError("give states=, or a start= that is not traced to search from")
    notice_edits(transition, *filter(callable, (probabilities, available, terminal)))
    _check_sizes(states, actions, events, horizon, available is None and terminal is None)
    # Under jit, whatever does not depend on a traced value is still worked out now.
    with jax.ensure_compile_time_eval():
        listed = None if states is None else as_items("states", states)
        choosable = as_items("actions", actions)
        possible = None if events is None else as_items("events", events)
        if possible is not None and is_labelled(probabilities):
            probabilities = _by_event(probabilities, events, possible)
    form = start_form(start) if listed is None else listed.form
    rules, form, names = checked_rules(
        transition, form, choosable, possible, probabilities, listed is None
    )
    with jax.ensure_compile_time_eval():
        if listed is None:
            if is_traced(rules) or not all(x is None or callable(x) for x in (available, terminal)):
                raise ValueError(
                    "the states cannot be searched for if the model is traced, or if available= or "
                    "terminal= is an array; give states="
                )
            maximum = whole_number("max_states", max_states)
            listed = reachable_states(rules, start, form, available, terminal, maximum)
        check_pairs(len(listed), len(choosable))
        check_horizon(horizon, len(listed), len(choosable))
        step = Numbered(rules, listed, index_of(listed))
        fields = listed.fields("state", ["action"])
        labels = Labels(fields, choosable.fields("action", fields.columns if fields else ()))
        mask, ended = _masks(listed, choosable, available, terminal, labels)
        check_outcomes(int(np.count_nonzero(mask)), rules.branches)
        settings["start"] = step.start(start)
        if callable(terminal_reward):
            paid = jax.vmap(terminal_reward)(listed.every)
            settings["terminal_reward"] = paid if horizon else jnp.where(ended, paid, 0)
    cost_names = names if cost_names is None else cost_names
    if cost_range is not None:
        cost_range = listed_ranges(cost_range, cost_names)
    ranges = _ranges(step, mask, labels, reward_range, cost_range, len(names))
    provenance = guesses(
        step,
        states=states is None,
        reward_range=reward_range is None,
        cost_range=cost_range is None,
    )
    return simulated_mdp(
        functools.partial(Model, step),
        states=len(listed),
        actions=len(choosable),
        reward_range=ranges[0],
        cost_range=list(ranges[1:]),
        available=mask,
        terminal=ended,
        cost_names=cost_names,
        labels=labels,
        version=version,
        **settings,
    ).replace(provenance=provenance)


def _by_event(probabilities: UserInput, events: UserInput, possible: Items) -> np.ndarray:
    """[events]: a Series that is labelled by event, or is a column of the events' own table."""
    beside = is_labelled(events) and events.index.equals(probabilities.index)
    names = None if beside else possible.fields("event")
    if names is None:
        return probabilities.to_numpy()
    return aligned("probabilities", probabilities, [Axis("event", names)], 0)


def _check_sizes(
    states: UserInput, actions: UserInput, events: UserInput, horizon: UserInput, is_full: bool
) -> None:
    """Refuse what is plainly too large, before a count is turned into a list."""
    sizes = least_count("states", states), least_count("actions", actions)
    check_pairs(*sizes)
    check_horizon(horizon, *sizes)
    check_outcomes(sizes[0] * sizes[1] if is_full else 1, least_count("events", events))


def _masks(
    states: Items, actions: Items, available: UserInput, terminal: UserInput, labels: Labels
) -> tuple[np.ndarray, np.ndarray]:
    """[S, A] and [S]: the pairs, without those of terminal states, and the terminal states."""
    mask, ended = np.ones((len(states), len(actions)), bool), np.zeros(len(states), bool)
    tests = [test if callable(test) else None for test in (available, terminal)]
    found: tuple[AnyArray, AnyArray] = mask, ended
    if any(tests):
        each = jax.vmap(lambda state, actions: choices(state, actions, *tests), (0, None))
        found = jax.jit(each)(states.every, actions)
    given = [None if callable(test) else test for test in (available, terminal)]
    if is_traced(found, given):
        raise ValueError(
            "available= and terminal= set the MDP's shape, so they cannot depend on traced "
            "values; under jit, list the states and the actions in NumPy"
        )
    if given[0] is not None:
        given[0] = available_mask(given[0], labels, *mask.shape)
        if np.shape(given[0]) != mask.shape:
            raise ValueError(
                f"available must have the shape {mask.shape}, not {np.shape(given[0])}"
            )
        mask = np.asarray(given[0], bool)
    if given[1] is not None and np.asarray(given[1]).dtype != bool:
        raise ValueError("terminal must be a function of the state, or a mask over the states")
    ended = np.asarray(found[1]) | terminal_mask(given[1], len(states), labels)
    return mask & np.asarray(found[0]) & ~ended[:, None], ended


def _ranges(
    step: Numbered,
    mask: np.ndarray,
    labels: Labels,
    reward: UserInput,
    costs: UserInput,
    count: int,
) -> AnyArray:
    """[1 + costs, 2]: the declared ranges, and in place of the others those that are found."""
    costs = [None] * count if costs is None else costs
    if len(costs) != count:
        raise ValueError(f"transition returns {count} costs, but cost_range declares {len(costs)}")
    if not mask.any():
        raise ValueError("no state has an available action, so there is nothing to solve")
    given = [reward, *costs]
    with jax.ensure_compile_time_eval():
        declared: Array = jnp.stack(
            [
                jnp.array([-np.inf, np.inf])
                if ends is None
                else checked_range("cost_range" if k else "reward_range", ends)
                for k, ends in enumerate(given)
            ]
        )
    state, action = (x.astype(np.int32) for x in np.nonzero(mask))
    found, spread = earning_ranges(step, state, action, declared, labels)
    numpy: ModuleType = jnp if is_traced(found) else np
    unstated = np.array([ends is None for ends in given])
    if step.rules.events is None and unstated.any():
        found = found + spread[:, None] * np.array([[-1, 1]], found.dtype)
        if numpy is np and spread[unstated].any():
            warn(
                f"the rewards or costs are random, so their ranges are guessed from {TRIAL_KEYS} "
                "keys; a certificate needs true ones, in reward_range= and cost_range="
            )
    return numpy.where(unstated[:, None] | numpy.isnan(found), found, numpy.asarray(declared))
