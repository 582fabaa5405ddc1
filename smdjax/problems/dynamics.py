"""How an MDP's transitions are drawn: the interface, and the table that implements it."""

from typing import ClassVar

import jax.numpy as jnp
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
    """A generative model. Its cost columns are those that limits can refer to."""

    calls_python: ClassVar[bool] = False

    def draw(self, keys: Array, pair: Array, state: Array, action: Array) -> Transition:
        """One transition for each fresh key. All four arguments are scalars, or all vectors."""
        raise NotImplementedError

    def with_costs(self, costs: Array) -> "Dynamics":
        """The same dynamics, with the further cost columns ``costs[pairs, columns]``."""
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
