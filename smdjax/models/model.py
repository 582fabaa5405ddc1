"""The dynamics of an MDP whose step is a function of a state, an action and a random event."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smdjax._core import progress
from smdjax._core.record import Record, is_traced
from smdjax._core.types import PyTree, SameArray, UserInput
from smdjax._core.workarounds.caches import weak_jit
from smdjax.models.simulator import Simulator
from smdjax.models.spaces import Index, Items, field_names, scalars
from smdjax.problems.alignment import is_labelled
from smdjax.problems.dynamics import Table, Transition
from smdjax.problems.rounding import SUM_TOLERANCE
from smdjax.sampling.alias import AliasTable
from smdjax.sampling.draws import uniform

# The outcomes that are worked out at once, which keeps temporaries to some tens of megabytes.
CHUNK = 2**19
# Without a list of events, this many keys stand in for them when a model is first looked over.
TRIAL_KEYS = 64


# ``(state, action, event) -> (next_state, reward)``, and then any costs.
TransitionFunction: TypeAlias = Callable[[PyTree, PyTree, PyTree], Sequence[PyTree]]
# ``(state, action) -> bool``: whether the action is available.
AvailableFunction: TypeAlias = Callable[[PyTree, PyTree], ArrayLike]
# ``state -> bool``: whether the state is terminal.
TerminalFunction: TypeAlias = Callable[[PyTree], ArrayLike]


class Outcomes(NamedTuple):
    """What each event does at some pairs."""

    successor: Array  # [pairs, events]; -1 for a state that is not listed
    earned: Array  # [pairs, events, 1 + costs]: the reward, and then the costs
    chances: Array  # [pairs, events]


class Rules(Record):
    """The user's functions and lists."""

    transition: Partial
    actions: Items
    events: Items | None  # None passes a key
    probabilities: Array | Partial | None
    event_sampler: AliasTable | None  # if `probabilities` is an array

    @property
    def branches(self) -> int:
        """How many outcomes `every_outcome` gives."""
        return TRIAL_KEYS if self.events is None else len(self.events)

    def outcome(self, state: PyTree, action: PyTree, event: PyTree) -> tuple[PyTree, Array]:
        """The next state, and the reward followed by the costs."""
        following, *earned = self.transition(state, action, event)
        parts = [jnp.asarray(x, float).ravel() for x in jax.tree.leaves(earned)]
        return following, jnp.concatenate(parts)

    def chances(self, state: PyTree, action: PyTree) -> Array:
        """[branches]: the events' probabilities, as they were given."""
        if self.probabilities is None:
            return jnp.full(TRIAL_KEYS, 1 / TRIAL_KEYS)
        if isinstance(self.probabilities, Partial):
            return jnp.asarray(self.probabilities(state, action), float)
        return self.probabilities

    def every_outcome(self, state: PyTree, action: PyTree) -> tuple[PyTree, Array, Array]:
        """`outcome` and `chances`, with a leading axis for the events."""
        if self.events is None:
            events = jax.random.split(jax.random.key(0), TRIAL_KEYS)
        else:
            events = self.events.every
        following, earned = jax.vmap(lambda event: self.outcome(state, action, event))(events)
        return following, earned, self.chances(state, action)


class Numbered(Record):
    """The rules on numbered states and actions. Calling it is a `Simulator`'s step."""

    rules: Rules
    states: Items
    index: Index

    def number(self, state: PyTree) -> Array:
        """A state's number, or -1."""
        return self.index.find(scalars(state, self.states.form))

    def start(self, start: UserInput) -> UserInput:
        """A start that is a state, as its number. A name, a distribution or None passes."""
        count, fields = len(self.states), len(field_names(self.states.form))
        lengths = {count, count + 1} - {fields}  # of a distribution, which may cover a sink
        if (
            start is None
            or isinstance(start, str)
            or is_labelled(start)
            or sum(map(np.size, jax.tree.leaves(start))) in lengths
        ):
            return start
        number = _number(self, start)
        if is_traced(number):
            return (jnp.arange(count) == number).astype(float)
        if number < 0:
            raise ValueError(
                f"the start {start} is not one of the states; give a state, not its number"
            )
        return int(number)

    def __call__(self, key: Array, state: Array, action: Array) -> tuple[Array, Array]:
        rules, valid = self.rules, jnp.array(True)
        state, action = self.states.at(state), rules.actions.at(action)
        if rules.events is None:
            event = key
        elif rules.event_sampler is not None:
            event = rules.events.at(rules.event_sampler.draw(key))
        else:
            # By inversion, so that pairs with one key and like probabilities get like events.
            chances = rules.chances(state, action)
            below, valid = jnp.cumsum(chances), is_distribution(chances)
            event = rules.events.at(jnp.sum(below < uniform(key) * below[-1], dtype=jnp.int32))
        following, earned = rules.outcome(state, action, event)
        return jnp.where(valid, self.number(following), -1), earned


_number = weak_jit(Numbered.number)


def is_distribution(chances: SameArray) -> SameArray:
    """Whether each row [..., events] is one, in NumPy or JAX."""
    return (chances >= 0).all(axis=-1) & (abs(chances.sum(axis=-1) - 1) <= SUM_TOLERANCE)


@weak_jit
def expand(step: Numbered, state: ArrayLike, action: ArrayLike) -> Outcomes:
    """Work out every event at some pairs."""

    def one(state: Array, action: Array) -> Outcomes:
        pair = step.states.at(state), step.rules.actions.at(action)
        following, earned, chances = step.rules.every_outcome(*pair)
        return Outcomes(jax.vmap(step.number)(following), earned, chances)

    return jax.vmap(one)(jnp.asarray(state), jnp.asarray(action))


def chunks(pairs: int, branches: int) -> Iterator[tuple[np.ndarray, int]]:
    """Runs of pairs, each with its true length. The last is padded, so that one shape compiles."""
    size = min(pairs, max(CHUNK // branches, 1))
    for first in range(0, pairs, size):
        progress.report(f"{first * branches:,} of {pairs * branches:,} outcomes")
        yield np.arange(first, first + size, dtype=np.int32).clip(max=pairs - 1), pairs - first


class Model(Simulator):
    """A `Simulator` whose step is `Numbered`. With a list of events, it can work out its table."""

    step: Numbered  # type: ignore[assignment]

    @property
    def is_known(self) -> bool:
        return self.step.rules.events is not None

    def listed_states(self, states: int) -> PyTree:
        return self.step.states.every

    def listed_actions(self, actions: int) -> PyTree:
        return self.step.rules.actions.every

    def state_number(self, state: PyTree, states: int) -> Array:
        return self.step.number(state)

    def numbered_start(self, start: UserInput) -> UserInput:
        return self.step.start(start)

    def tabulated(self, state: Array, action: Array) -> Table:
        if not self.is_known:
            return super().tabulated(state, action)
        if state.ndim > 1:
            return jax.vmap(Model.tabulated)(self, state, action)
        if is_traced(self, state, action):
            _check_entries(len(state) * self.step.rules.branches)
            drawn, probability = _rows(self, jnp.arange(len(state), dtype=jnp.int32), state, action)
            return Table(
                offsets=jnp.arange(len(state) + 1, dtype=jnp.int32) * self.step.rules.branches,
                successor=drawn.successor.ravel(),
                probability=probability.ravel(),
                reward=drawn.reward.ravel(),
                costs=drawn.costs.reshape(probability.size, drawn.costs.shape[-1]),
                sampler=None,
            )
        if self not in _tables:
            with jax.ensure_compile_time_eval(), progress.shown("building the model's table"):
                _tables[self] = _merged_table(self, np.asarray(state), np.asarray(action))
        return _tables[self]


# A table that was asked for once is kept for as long as its model is.
_tables: weakref.WeakKeyDictionary[Model, Table] = weakref.WeakKeyDictionary()


@weak_jit
def _rows(model: Model, pair: Array, state: Array, action: Array) -> tuple[Transition, Array]:
    """[pairs, events]: each event's transition and probability. A fault makes the reward NaN."""
    successor, earned, chances = expand(model.step, state, action)
    valid, first = is_distribution(chances)[:, None], jnp.arange(chances.shape[1])[None] == 0
    usable = valid if model.terminal is None else valid & ~model.terminal[state, None]
    chances = jnp.where(usable, chances, first.astype(float))
    pair, state = (jnp.broadcast_to(x[:, None], successor.shape) for x in (pair, state))
    drawn = model.checked(jnp.where(valid, successor, -1), earned, pair, state)
    # What an impossible event would do is no fault.
    idle = (chances == 0) & jnp.isnan(drawn.reward)
    drawn = drawn.replace(
        reward=jnp.where(idle, 0, drawn.reward), costs=jnp.where(idle[..., None], 0, drawn.costs)
    )
    return drawn, chances / chances.sum(axis=1, keepdims=True)


def _check_entries(entries: int) -> None:
    if entries > np.iinfo(np.int32).max:
        raise ValueError("the model's table has over 2^31 entries; solve it from samples")


def _merged_table(model: Model, state: np.ndarray, action: np.ndarray) -> Table:
    """The table with one entry for each successor, built a chunk at a time."""
    columns: list[np.ndarray] = []
    for pair, count in chunks(len(state), model.step.rules.branches):
        rows = _rows(model, *map(jnp.asarray, (pair, state[pair], action[pair])))
        merged = _merge(*(np.asarray(x)[:count] for x in jax.tree.leaves(rows)))
        columns = columns or [part[:0].copy() for part in merged]
        for column, part in zip(columns, merged, strict=True):
            # Growing in place holds each number once, where joining the chunks would hold it twice.
            column.resize((len(column) + len(part), *part.shape[1:]), refcheck=False)
            column[len(column) - len(part) :] = part
        _check_entries(len(columns[1]))
    columns[0] = np.append(0, np.cumsum(columns[0])).astype(np.int32)
    offsets, successor, probability, reward, costs = (
        jax.device_put(columns.pop(0)).block_until_ready() for _ in range(5)
    )
    return Table(offsets, successor, probability, reward, costs, sampler=None)


def _merge(
    successor: np.ndarray, reward: np.ndarray, costs: np.ndarray, probability: np.ndarray
) -> tuple[np.ndarray, ...]:
    """From rows [pairs, events]: each pair's size, and then `Table`'s four columns."""
    pairs, events = successor.shape
    order = np.argsort(successor, axis=1, kind="stable") + np.arange(pairs)[:, None] * events
    order = order[probability.ravel()[order] != 0]
    row, target, weight = order // events, successor.ravel()[order], probability.ravel()[order]
    new = np.append(True, (row[1:] != row[:-1]) | (target[1:] != target[:-1]))
    first, group = np.flatnonzero(new), np.cumsum(new) - 1
    merged = np.bincount(group, weight)
    earned = np.concatenate([reward[..., None], costs], axis=-1).reshape(pairs * events, -1)[order]
    sums = np.add.reduceat(weight.astype(float)[:, None] * earned, first)
    means = (sums / merged[:, None]).astype(reward.dtype)
    sizes = np.bincount(row[first], minlength=pairs)
    return sizes, target[first], merged.astype(reward.dtype), means[:, 0], means[:, 1:]
