"""How an MDP's transitions are drawn: the interface, and the table that implements it."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._pytree import Record
from smdjax.sampling.access import read
from smdjax.sampling.alias import AliasTable


class Transition(Record):
    """One sample, or an array of them, in the user's units."""

    successor: Array  # [...]
    reward: Array  # [...]
    costs: Array  # [..., costs]


class Dynamics(Record):
    """A generative model. Its cost columns are those that constraints can refer to."""

    calls_python: ClassVar[bool] = False

    def draw(self, keys: Array, pair: Array, state: Array, action: Array) -> Transition:
        """One transition for each fresh key. All four arguments are scalars, or all vectors."""
        raise NotImplementedError

    def with_costs(self, costs: Array) -> "Dynamics":
        """The same dynamics, with the further cost columns ``costs[pairs, columns]``."""
        raise NotImplementedError

    def with_endings(self, pair: Array, paying: Array, reward: Array) -> tuple["Dynamics", Array]:
        """The dynamics in which terminal states earn `reward` a step, and their reward range.

        The arguments are [S]: each state's first pair, whether it earns, and how much.
        """
        raise NotImplementedError


class Table(Dynamics):
    """Explicit transitions. Pair k owns the entries ``offsets[k]:offsets[k + 1]``.

    A pair names each successor at most once. An entry may have probability zero, and entries
    past ``offsets[-1]`` are padding of probability zero.
    """

    offsets: Array  # [pairs + 1]
    successor: Array  # [entries]
    probability: Array  # [entries]
    reward: Array  # [entries]
    costs: Array  # [entries, costs]
    sampler: AliasTable  # labelled by successor

    @property
    def pair(self) -> Array:
        """[entries]: the pair that owns each entry; the last pair owns the padding."""
        rows = jnp.arange(self.offsets.shape[0] - 1, dtype=jnp.int32)
        return jnp.repeat(rows, jnp.diff(self.offsets), total_repeat_length=len(self.successor))

    def draw(self, keys: Array, pair: Array, state: Array, action: Array) -> Transition:
        row = read(self.offsets, pair), read(self.offsets, pair + 1)
        entry, successor = self.sampler.draw_labelled(keys, *row)
        return Transition(successor, read(self.reward, entry), read(self.costs, entry))

    def with_costs(self, costs: Array) -> "Table":
        return self.replace(costs=jnp.concatenate([self.costs, costs[self.pair]], axis=1))

    def with_endings(self, pair: Array, paying: Array, reward: Array) -> tuple["Table", Array]:
        entry = self.offsets[pair]
        rewards = self.reward.at[entry].set(jnp.where(paying, reward, self.reward[entry]))
        return self.replace(reward=rewards), jnp.stack(extent(rewards, self.probability > 0))


def extent(values: Any, where: Any) -> list[Any]:
    """The least and the greatest of the values that a mask picks."""
    numpy = np if isinstance(values, np.ndarray) and isinstance(where, np.ndarray) else jnp
    return [
        numpy.min(values, where=where, initial=np.inf),
        numpy.max(values, where=where, initial=-np.inf),
    ]
