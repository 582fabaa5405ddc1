"""The transition operator P, which a table of probabilities and a store of samples both offer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.sums import precision, two_sum
from smdjax._core.types import Number
from smdjax.planning.pairs import smallest
from smdjax.sampling.access import read

if TYPE_CHECKING:
    from smdjax.problems import MDP


class Weighted(Protocol):
    """Entries of P. An entry's probability is its weight over the `counts` of its pair."""

    @property
    def pair(self) -> Array: ...
    @property
    def successor(self) -> Array: ...
    @property
    def weight(self) -> Array: ...


EntriesT = TypeVar("EntriesT", bound=Weighted)


class Operator(Generic[EntriesT]):
    """P as a sparse matrix [N, S], and the mean rewards.

    A subclass has `entries` and `size`, and writes `counts`, `total` and `earnings`.

    Attributes:
        size: how many of the entries are in use.
        on_device: whether linear systems in P are solved on the device, or by a call to the host.
    """

    entries: EntriesT
    size: Array
    on_device = True

    @property
    def counts(self) -> Array:
        """[N]: the total weight of each pair's entries, or 1 if it has none."""
        raise NotImplementedError

    def total(
        self,
        zeros: Array,
        term: Callable[[EntriesT], tuple[Array, Array]],
        *,
        by_successor: bool = False,
    ) -> Array:
        """A sum over the entries. `term` gives some entries' places in `zeros`, and their amounts.

        The places follow the entries' pairs, unless they are `by_successor`.
        """
        raise NotImplementedError

    def earnings(self) -> Array:
        """[1 + K, N]: each pair's mean reward and costs."""
        raise NotImplementedError

    @property
    def probabilities(self) -> Array:
        """[entries]: the probability of each entry, given its pair."""
        return self.entries.weight / read(self.counts, self.entries.pair)

    def mean(self, value: Callable[[EntriesT], Array]) -> Array:
        """[N]: each pair's mean of a number for each entry, or 0 if it has no entries."""
        zeros = jnp.zeros(len(self.counts))
        return self.total(zeros, lambda part: (part.pair, part.weight * value(part))) / self.counts

    def expected(self, values: Array) -> Array:
        """[N]: ``P v``, given v [S]."""
        return self.mean(lambda part: read(values, part.successor))

    def expected_closely(self, values: Array) -> tuple[Array, Array]:
        """``P v`` as a common level and the rest [N], for a recursion in which errors add up."""
        rough = self.expected(values)
        # A second pass, over the deviations, takes out the first one's rounding.
        rest = self.mean(lambda part: read(values, part.successor) - read(rough, part.pair))
        return jnp.zeros(()), rough + rest

    def arrivals(self, leaving: Array, states: int) -> Array:
        """[S]: ``P' leaving``, given the mass [N] that leaves by each pair."""
        each = leaving / self.counts
        return self.total(
            jnp.zeros(states),
            lambda part: (part.successor, part.weight * read(each, part.pair)),
            by_successor=True,
        )

    def matrix(self, mdp: MDP, policy: Array) -> Array:
        """[S, S]: the transition matrix of a policy [N]."""
        share, states = policy / self.counts, mdp.states

        def term(part: EntriesT) -> tuple[Array, Array]:
            place = mdp.state_of(part.pair) * states + part.successor
            return place, part.weight * read(share, part.pair)

        return self.total(jnp.zeros(states**2), term).reshape(states, states)


class TableEntries(NamedTuple):
    """[entries] each, sorted by pair. The weights are probabilities."""

    pair: Array
    successor: Array
    weight: Array


class TableOperator(Operator[TableEntries]):
    """One MDP's own table, with its rows normalised. It can be differentiated.

    Attributes:
        valid: whether the MDP's numbers make sense. Traced ones were not checked when it was built.
    """

    def __init__(self, mdp: MDP, on_device: bool = True) -> None:
        table, self._pairs, self.on_device = mdp.table, mdp.pairs, on_device
        self.entries = stated = TableEntries(table.pair, table.successor, table.probability)
        self.entries = stated._replace(weight=stated.weight / self._sum(stated.weight)[stated.pair])
        self.size = table.offsets[-1]
        columns = [table.reward, *(table.costs[:, k] for k in mdp.constraint_set.columns)]
        self._earnings = jnp.stack([self._mean_of(x, mdp.objective.episodic) for x in columns])
        self.valid = (mdp.discount >= 0) & (mdp.discount <= 1) & (table.probability >= 0).all()
        self.valid &= jnp.isfinite(self._earnings).all()

    @property
    def counts(self) -> Array:
        return jnp.ones(self._pairs)

    @property
    def probabilities(self) -> Array:
        return self.entries.weight

    def total(
        self,
        zeros: Array,
        term: Callable[[TableEntries], tuple[Array, Array]],
        *,
        by_successor: bool = False,
    ) -> Array:
        place, amount = term(self.entries)
        return zeros.at[place].add(amount)

    def earnings(self) -> Array:
        return self._earnings

    def mean(self, value: Callable[[TableEntries], Array]) -> Array:
        return self._sum(self.entries.weight * value(self.entries))

    def expected_closely(self, values: Array) -> tuple[Array, Array]:
        # Taking out the level is as accurate as a second pass here, in half the time.
        level = lax.stop_gradient(smallest(values))
        return level, self.expected(values - level)

    def _sum(self, by_entry: Array) -> Array:
        return jax.ops.segment_sum(
            by_entry, self.entries.pair, self._pairs, indices_are_sorted=True
        )

    def _mean_of(self, column: Array, keep_fair: bool) -> Array:
        mean = self.mean(lambda _: column)
        if not keep_fair:
            return mean
        # Until an end, a fair bet that rounding has made unfair would add up without bound.
        fair = jnp.abs(mean) <= 2 * precision() * self.mean(lambda _: jnp.abs(column))
        return mean - lax.stop_gradient(jnp.where(fair, mean, 0))


class Split(NamedTuple):
    """Values [S] as the sum of two floats, so that their differences keep their digits."""

    high: Array
    low: Array

    @property
    def sum(self) -> Array:
        """The values, rounded to one float."""
        return self.high + self.low

    def plus(self, change: Array) -> Split:
        """The values after a small change."""
        return Split(*two_sum(self.high, self.low + change))


class Advantages(NamedTuple):
    """[N] each: the advantages, and the summed sizes of their terms, which set their rounding."""

    value: Array
    size: Array


def difference(mdp: MDP, entries: Weighted, *parts: Array) -> Array:
    """[entries]: ``v(s') - v(s)``, where v [S] is the sum of the `parts`."""
    state = mdp.state_of(entries.pair)
    return sum((read(part, entries.successor) - read(part, state) for part in parts), jnp.zeros(()))


def advantages(
    mdp: MDP, operator: Operator, rewards: Array, values: Split, discount: Number, stopping: Number
) -> Advantages:
    """``r - (1 - gamma) v(s) + gamma E[v(s') - v(s)]``, for `rewards` [N].

    These terms have the size of one pair's own reward and moves, not that of the values. So each
    comparison of actions has its own rounding error, and a huge penalty elsewhere hides nothing.
    `stopping` is ``1 - discount``, and is given apart because either may round to 1.
    """
    high, low = (stopping * part[mdp.state] for part in values)
    change = operator.mean(lambda entries: difference(mdp, entries, *values))
    moves = operator.mean(lambda entries: jnp.abs(difference(mdp, entries, *values)))
    sizes = jnp.abs(rewards) + jnp.abs(high) + discount * moves
    return Advantages(rewards - high - low + discount * change, sizes)
