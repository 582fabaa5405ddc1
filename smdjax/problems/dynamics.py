"""How an MDP's transitions are drawn: the interface, and the table that implements it."""

from types import ModuleType
from typing import ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import Record
from smdjax._core.types import AnyArray, PyTree, UserInput
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable, alias_table


class Transition(Record):
    """One sample, or an array of them, in the user's units; see `MDP.sign`."""

    successor: Array  # [...]
    reward: Array  # [...]
    costs: Array  # [..., costs]


class Dynamics(Record):
    """A generative model. Its cost columns are those that constraints can refer to."""

    calls_python: ClassVar[bool] = False

    @property
    def is_known(self) -> bool:
        """Whether `tabulated` works."""
        return False

    def tabulated(self, state: Array, action: Array) -> "Table":
        """The table of these dynamics, given all the pairs."""
        raise ValueError(
            "this needs the MDP's transition table, and a simulator has none; "
            "smdjax.certify bounds a policy's loss from samples alone"
        )

    def draw(self, keys: Array, pair: Array, state: Array, action: Array) -> Transition:
        """A transition for one pair, or each of a vector, from a fresh key each or one for all."""
        raise NotImplementedError

    def with_costs(self, costs: Array) -> "Dynamics":
        """The same dynamics, with the further cost columns ``costs[pairs, columns]``."""
        raise NotImplementedError

    def listed_states(self, states: int) -> PyTree:
        """The states as the user knows them, along a leading axis. Here they are their numbers."""
        return jnp.arange(states, dtype=jnp.int32)

    def listed_actions(self, actions: int) -> PyTree:
        """The actions, likewise."""
        return jnp.arange(actions, dtype=jnp.int32)

    def state_number(self, state: PyTree, states: int) -> Array:
        """The position of one of the `listed_states`, or -1."""
        number = jnp.asarray(state)
        chex.assert_rank(number, 0, exception_type=ValueError, custom_message="a state's number")
        known = (number >= 0) & (number < states) & (number % 1 == 0)
        return jnp.where(known, number, -1).astype(jnp.int32)

    def numbered_start(self, start: UserInput) -> UserInput:
        """A start as the user gives it, with any of the `listed_states` as its number."""
        return start

    def with_negated_rewards(self) -> "Dynamics":
        """The same dynamics, with each reward negated."""
        raise NotImplementedError

    def with_sink(self, sink: int) -> "Dynamics":
        """The same dynamics with one more state, `sink`, which stays put and earns nothing."""
        raise NotImplementedError

    def with_endings(
        self, pair: Array, paying: Array, reward: Array, successor: Array | None
    ) -> tuple["Dynamics", Array]:
        """The dynamics with new steps from the terminal states, and their reward range.

        The arguments are [S]: each state's first pair, whether its step changes, what that then
        earns, and where it leads, or None for where it does now.
        """
        raise NotImplementedError


class Table(Dynamics):
    """Explicit transitions. Pair k owns the entries ``offsets[k]:offsets[k + 1]``.

    A pair names each successor at most once, unless the table is a traced model's. An entry may
    have probability zero, and entries past ``offsets[-1]`` are padding of probability zero.
    """

    offsets: Array  # [pairs + 1]
    successor: Array  # [entries]
    probability: Array  # [entries]
    reward: Array  # [entries]
    costs: Array  # [entries, costs]
    sampler: AliasTable | None  # labelled by successor; None in a table that is only read

    @property
    def is_known(self) -> bool:
        return True

    def tabulated(self, state: Array, action: Array) -> "Table":
        return self

    @property
    def pair(self) -> Array:
        """[entries]: the pair that owns each entry; the last pair owns the padding."""
        later = self.offsets[1:-1]
        begins = jax.ops.segment_sum(jnp.ones(len(later), jnp.int32), later, len(self.successor))
        return jnp.cumsum(begins, dtype=jnp.int32)

    def draw(self, keys: Array, pair: Array, state: Array, action: Array) -> Transition:
        assert self.sampler is not None
        row = read(self.offsets, pair), read(self.offsets, pair + 1)
        entry, successor = self.sampler.draw_many(jnp.broadcast_to(keys, jnp.shape(pair)), *row)
        return Transition(successor, read(self.reward, entry), read(self.costs, entry))

    def with_costs(self, costs: Array) -> "Table":
        return self.replace(costs=jnp.concatenate([self.costs, costs[self.pair]], axis=1))

    def with_negated_rewards(self) -> "Table":
        return self.replace(reward=0 - self.reward)

    def with_sink(self, sink: int) -> "Table":
        grown = self.replace(
            offsets=jnp.append(self.offsets, self.offsets[-1:] + 1),
            probability=jnp.pad(self.probability, (0, 1), constant_values=1),
            reward=jnp.pad(self.reward, (0, 1)),
            costs=jnp.pad(self.costs, ((0, 1), (0, 0))),
        )
        return grown._leading_to(jnp.pad(self.successor, (0, 1), constant_values=sink))

    def with_endings(
        self, pair: Array, paying: Array, reward: Array, successor: Array | None
    ) -> tuple["Table", Array]:
        entry = self.offsets[pair]

        def changed(column: Array, by_state: Array) -> Array:
            return column.at[entry].set(jnp.where(paying, by_state, column[entry]))

        table = self.replace(reward=changed(self.reward, reward))
        if successor is not None:
            table = table._leading_to(changed(self.successor, successor))
        return table, jnp.stack(extent(table.reward, self.probability > 0))

    def _leading_to(self, successor: Array) -> "Table":
        sampler = alias_table(self.probability, self.offsets, successor)
        return self.replace(successor=successor, sampler=sampler)


def extent(values: AnyArray, where: AnyArray) -> list[AnyArray]:
    """The least and the greatest of the values that a mask picks."""
    on_host = isinstance(values, np.ndarray) and isinstance(where, np.ndarray)
    numpy: ModuleType = np if on_host else jnp
    return [
        numpy.min(values, where=where, initial=np.inf),
        numpy.max(values, where=where, initial=-np.inf),
    ]
