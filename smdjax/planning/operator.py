"""The transition operator P, which a table of probabilities and a store of samples both offer."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record, static
from smdjax._core.sums import precision, two_sum
from smdjax._core.types import Number
from smdjax.planning.pairs import smallest, to_pairs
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


class TableOperator(Record, Operator[TableEntries]):
    """One MDP's own table, with its rows normalised. It can be differentiated.

    Attributes:
        means: [1 + K, N]; the `earnings`.
        valid: whether the MDP's numbers make sense. Traced ones were not checked when it was built.
    """

    entries: TableEntries
    size: Array
    means: Array
    valid: Array
    on_device: bool = static(default=True)

    @property
    def counts(self) -> Array:
        return jnp.ones(self.means.shape[-1])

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
        return zeros.at[place].add(amount, wrap_negative_indices=False)

    def earnings(self) -> Array:
        return self.means

    def mean(self, value: Callable[[TableEntries], Array]) -> Array:
        terms = self.entries.weight * value(self.entries)
        return _by_pair(terms, self.entries.pair, self.means.shape[-1])

    def expected_closely(self, values: Array) -> tuple[Array, Array]:
        # Taking out the level is as accurate as a second pass here, in half the time.
        level = lax.stop_gradient(smallest(values))
        return level, self.expected(values - level)


def table_operator(mdp: MDP, on_device: bool = True) -> TableOperator:
    """The operator of an MDP whose transitions are known."""
    table = mdp.table
    pair = table.pair
    chance = table.probability / read(_by_pair(table.probability, pair, mdp.pairs), pair)

    def mean_of(column: Array) -> Array:
        mean = _by_pair(chance * column, pair, mdp.pairs)
        if not mdp.objective.episodic:
            return mean
        # Until an end, a fair bet that rounding has made unfair would add up without bound.
        size = _by_pair(chance * jnp.abs(column), pair, mdp.pairs)
        fair = jnp.abs(mean) <= 2 * precision() * size
        return mean - lax.stop_gradient(jnp.where(fair, mean, 0))

    columns = [table.reward, *(table.costs[:, k] for k in mdp.constraint_set.columns)]
    means = jnp.stack([mean_of(column) for column in columns])
    valid = (mdp.discount >= 0) & (mdp.discount <= 1) & (table.probability >= 0).all()
    entries = TableEntries(pair, table.successor, chance)
    return TableOperator(
        entries, table.offsets[-1], means, valid & jnp.isfinite(means).all(), on_device
    )


def _by_pair(by_entry: Array, pair: Array, pairs: int) -> Array:
    return jax.ops.segment_sum(by_entry, pair, pairs, indices_are_sorted=True)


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
    high, low = (stopping * to_pairs(mdp, part) for part in values)
    change = operator.mean(lambda entries: difference(mdp, entries, *values))
    moves = operator.mean(lambda entries: jnp.abs(difference(mdp, entries, *values)))
    sizes = jnp.abs(rewards) + jnp.abs(high) + discount * moves
    return Advantages(rewards - high - low + discount * change, sizes)
