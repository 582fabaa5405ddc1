"""The distinct transitions seen, in a hash table that compiled code can fill."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.record import Record
from smdjax._core.sums import PLAIN_TERMS, Tally, empty_tally, presummed, tally_of, two_sum
from smdjax._core.workarounds.fusion import computed_first
from smdjax.planning.operator import Operator
from smdjax.problems import MDP
from smdjax.sampling.access import read

# Sums run over this many entries at a time, so that unused capacity takes no time.
_CHUNK = PLAIN_TERMS
_EMPTY = np.iinfo(np.int32).max
# How a batch is written: a place past the end means no write, and no place is negative.
_DROP: Any = {"mode": "drop", "wrap_negative_indices": False}


class Entries(Record):
    """Distinct (pair, successor), in the order of their first sample. Unused ones have count 0."""

    pair: Array  # [entries]
    successor: Array  # [entries]
    count: Array  # [entries]
    earned: Array  # [entries, 1 + K]: the mean reward, then each constraint's mean cost
    lost: Array | None  # [entries, 1 + K]: what float32 rounded off those means; None in float64

    @property
    def weight(self) -> Array:
        """[entries]: the counts as floats."""
        return self.count.astype(float)

    def above(self, origin: ArrayLike) -> Array:
        """[entries, 1 + K]: the means less `origin`, as exactly as they are kept."""
        return self.earned - origin if self.lost is None else self.earned - origin + self.lost

    @classmethod
    def upgraded(cls, fields: dict[str, Any], format: int) -> dict[str, Any]:
        if format == 1:
            fields["lost"] = tally_of(fields["earned"]).lost
        return fields


class Samples(Record):
    """B samples, of which only the `live` ones were drawn."""

    pair: Array  # [B]
    successor: Array  # [B]
    earned: Array  # [B, 1 + K]
    live: Array  # [B], bool


class _Probe(NamedTuple):
    """A batch's search of the hash table."""

    slots: Array
    slot: Array  # [B]: where each sample is looking
    owner: Array  # [B]: the entry or the claim that it found there
    searching: Array  # [B], bool


class Store(Record, Operator[Entries]):
    """Sufficient statistics for the mean and variance of ``reward + v[successor]``, for any v."""

    entries: Entries
    size: Array  # how many entries are in use
    slots: Array  # [a power of two]: an entry's index, or _EMPTY
    visits: Array  # [N]: the samples of each pair
    scatter: Tally  # [N, 1 + K]: the summed squares of `earned` about each entry's own mean
    # [2, N]: the entries of each pair, and those that lead to each state. They tell when a sum is
    # long enough to need compensation. None where no sum can be, and in older checkpoints.
    degrees: Array | None = None

    @classmethod
    def upgraded(cls, fields: dict[str, Any], format: int) -> dict[str, Any]:
        if format == 1:
            fields["scatter"] = tally_of(fields["scatter"])
        return fields

    @property
    def capacity(self) -> int:
        """How many entries there is room for."""
        return self.entries.pair.shape[-1]

    @property
    def counts(self) -> Array:
        """[N]: the visits as floats, and at least 1, to divide by."""
        return jnp.maximum(self.visits, 1).astype(float)

    @property
    def is_sound(self) -> Array:
        """Whether every sample was finite, and no count has overflowed."""
        return jnp.isfinite(self.scatter.sum).all() & (self.visits >= 0).all()

    def add(self, batch: Samples) -> "Store":
        """The store with a batch more. The caller leaves room for its new transitions."""
        store, index = self._place(batch)
        entries, live = store.entries, batch.live[:, None]
        target = jnp.where(batch.live, index, self.capacity)
        visits = self.visits.at[batch.pair].add(batch.live.astype(self.visits.dtype), **_DROP)
        is_repetitive = (visits - self.visits).max() > PLAIN_TERMS

        # Welford's update. An entry starts at its first sample, so a fixed reward stays exact.
        is_first, count = computed_first((read(entries.count, index) == 0, entries.count))
        count = count.at[target].add(1, **_DROP)
        first = jnp.where(is_first, target, self.capacity)
        means, lost = entries.earned.at[first].set(batch.earned, **_DROP), entries.lost
        high, low = read(means, index), 0.0 if lost is None else read(lost, index)
        low = jnp.where(is_first[:, None], 0, low)
        # Each read comes before the next write, which XLA then makes in place.
        means, lost, high, low = computed_first((means, lost, high, low))
        before = jnp.where(live, batch.earned - high - low, 0)
        changes = before / read(count, index)[:, None].astype(float)
        if lost is None:
            means = means.at[target].add(changes, **_DROP)
            high = read(means, index)
        else:
            # Late changes are too small for the mean itself. They are summed apart, and what the
            # mean cannot take of that sum stays in its low part.
            changes = presummed(target, changes, is_repetitive)
            lost = lost.at[target].set(0, **_DROP).at[target].add(changes, **_DROP)
            lost, (high, low) = computed_first((lost, two_sum(high, low + read(lost, index))))
            means = means.at[target].set(high, **_DROP)
            lost = lost.at[target].set(low, **_DROP)
        squares = jnp.where(live, before * (batch.earned - high - low), 0)
        squares = presummed(batch.pair, squares, is_repetitive)
        squares = jnp.zeros_like(self.scatter.sum).at[batch.pair].add(squares, **_DROP)
        return store.replace(
            entries=entries.replace(count=count, earned=means, lost=lost),
            visits=visits,
            scatter=self.scatter.add(squares),
        )

    def _place(self, batch: Samples) -> tuple["Store", Array]:
        """Find or make each sample's entry. Also return its index.

        All the samples probe at once, by double hashing. Sample b claims an empty slot by
        writing ``size + b``; the earliest claim wins, and equal samples then find the winner's.
        """
        claim = self.size + jnp.arange(len(batch.pair), dtype=jnp.int32)
        slot, stride = _hash(batch.pair, batch.successor, len(self.slots))
        nowhere = len(self.slots)

        def key_of(owner: Array, stored: Array, claimed: Array) -> Array:
            is_stored = owner < self.size
            return jnp.where(is_stored, read(stored, owner), read(claimed, owner - self.size))

        def probe(last: _Probe) -> _Probe:
            slots, slot, owner, searching = last
            slots = slots.at[jnp.where(owner == _EMPTY, slot, nowhere)].min(claim, **_DROP)
            owner = jnp.where(searching, read(slots, slot), owner)
            same = key_of(owner, self.entries.pair, batch.pair) == batch.pair
            same &= key_of(owner, self.entries.successor, batch.successor) == batch.successor
            collided = searching & (owner != _EMPTY) & ~same
            slot = jnp.where(collided, (slot + stride) % nowhere, slot)
            return _Probe(slots, slot, owner, collided | (owner == _EMPTY))

        start = _Probe(self.slots, slot, jnp.zeros_like(claim), batch.live)
        slots, slot, owner, _ = lax.while_loop(lambda last: last.searching.any(), probe, start)
        is_new = batch.live & (owner == claim)
        rank = jnp.cumsum(is_new, dtype=jnp.int32)
        index = jnp.where(owner < self.size, owner, self.size + read(rank, owner - self.size) - 1)
        target = jnp.where(is_new, index, self.capacity)
        entries = self.entries.replace(
            pair=self.entries.pair.at[target].set(batch.pair, **_DROP),
            successor=self.entries.successor.at[target].set(batch.successor, **_DROP),
        )
        slots = slots.at[jnp.where(is_new, slot, nowhere)].set(index, **_DROP)
        degrees, added = self.degrees, is_new.astype(jnp.int32)
        if degrees is not None:
            degrees = degrees.at[0, batch.pair].add(added).at[1, batch.successor].add(added)
        size = self.size + rank[-1]
        return self.replace(entries=entries, size=size, slots=slots, degrees=degrees), index

    def total(
        self,
        zeros: Array,
        term: Callable[[Entries], tuple[Array, Array]],
        *,
        by_successor: bool = False,
        how: Literal["add", "max"] = "add",
    ) -> Array:
        """As `Operator.total`, or with `how` the maximum in place of the sum."""
        length = min(_CHUNK, self.capacity)

        def terms(chunk: Array) -> tuple[Array, Array]:
            def sliced(column: Array) -> Array:
                return lax.dynamic_slice_in_dim(column, chunk * length, length)

            return term(jax.tree.map(sliced, self.entries))

        def add(chunk: Array, total: Array) -> Array:
            place, amount = terms(chunk)
            return getattr(total.at[place], how)(
                amount, mode="promise_in_bounds", wrap_negative_indices=False
            )

        if length == self.capacity:
            return add(jnp.int32(0), zeros)
        chunks = (self.size + length - 1) // length
        if how != "add" or not _may_be_long(len(self.visits), zeros):
            return lax.fori_loop(0, chunks, add, zeros)

        def compensated() -> Array:
            start = tally_of(zeros)
            return lax.fori_loop(0, chunks, lambda k, tally: tally.add_at(*terms(k)), start).sum

        if self.degrees is None:
            return compensated()
        # Compensation takes about three times as long, and few problems need it.
        is_long = self.degrees[int(by_successor)].max() > PLAIN_TERMS
        return lax.cond(is_long, compensated, lambda: lax.fori_loop(0, chunks, add, zeros))

    def earnings(self) -> Array:
        """[1 + K, N]: each pair's mean reward and costs."""

        def column(k: Array) -> Array:
            rough = self.mean(lambda part: part.earned[:, k])
            # A second pass, over the deviations, takes out the first one's rounding.
            return rough + self.mean(lambda part: part.above(read(rough, part.pair)[:, None])[:, k])

        return jax.vmap(column)(jnp.arange(self.scatter.sum.shape[1]))

    def moments(
        self, weights: Array, values: Array, origin: ArrayLike = 0.0
    ) -> tuple[Array, Array]:
        """[N] twice: the mean and variance of ``weights @ (earned - origin) + values[successor]``.

        Where several columns of `earned` vary for one successor, the variance is an upper bound.
        """

        def outcome(part: Entries) -> Array:
            earned = part.above(jnp.reshape(origin, (1, -1)))
            return (earned * weights[None]).sum(axis=1) + read(values, part.successor)

        def deviation(part: Entries) -> Array:
            return outcome(part) - read(mean, part.pair)

        mean = self.mean(outcome)
        between = self.mean(lambda part: deviation(part) ** 2)
        spreads = jnp.sqrt(jnp.maximum(self.scatter.sum, 0))
        within = (spreads * jnp.abs(weights)[None]).sum(axis=1) ** 2
        correction = 0.0 if self.entries.lost is None else self.mean(deviation)
        return mean + correction, between + within / self.counts

    def forgotten(self, forget: Array) -> "Store":
        """The store without its samples if `forget` is true. It keeps their entries."""
        count, visits, scatter = jax.tree.map(
            lambda x: jnp.where(forget, 0, x), (self.entries.count, self.visits, self.scatter)
        )
        entries = self.entries.replace(count=count)
        return self.replace(entries=entries, visits=visits, scatter=scatter)


def empty_store(mdp: MDP, capacity: int) -> Store:
    """A store with room for at least `capacity` transitions, in 32 to 56 bytes each."""
    if capacity > _CHUNK:
        capacity = -(-capacity // _CHUNK) * _CHUNK
    columns, index = 1 + mdp.constraints, jnp.zeros(capacity, jnp.int32)
    means = empty_tally((capacity, columns))
    return Store(
        entries=Entries(index, index, jnp.zeros(capacity, int), means.sum, means.lost),
        size=jnp.int32(0),
        # Probing lasts as long as the unluckiest sample's, so the slots are kept mostly empty.
        slots=jnp.full(2 ** (3 * capacity).bit_length(), _EMPTY, jnp.int32),
        visits=jnp.zeros(mdp.pairs, int),
        scatter=empty_tally((mdp.pairs, columns)),
        degrees=jnp.zeros((2, mdp.pairs), jnp.int32)
        if _may_be_long(mdp.pairs, means.sum)
        else None,
    )


def first_store(mdp: MDP, capacity: int) -> Store:
    """An `empty_store` but for one sample of each terminal state's loop, which earns nothing."""
    states, empty = jnp.arange(mdp.states, dtype=jnp.int32), empty_store(mdp, capacity)
    loops = Samples(mdp.first_pair[:-1], states, empty.entries.earned[: mdp.states], mdp.terminal)
    store = empty._place(loops)[0]
    count = jnp.arange(store.capacity, dtype=jnp.int32) < store.size
    entries = store.entries.replace(count=count.astype(int))
    visits = store.visits.at[loops.pair].set(mdp.terminal.astype(int), **_DROP)
    return store.replace(entries=entries, visits=visits)


def _may_be_long(pairs: int, sums: Array) -> bool:
    """Whether such sums may need compensation. No pair or state has more entries than `pairs`."""
    return pairs > PLAIN_TERMS and sums.dtype != jnp.float64


@jax.jit(static_argnames="capacity")
def enlarged_store(mdp: MDP, store: Store, capacity: int) -> Store:
    """The same samples, with more room."""
    old, larger = store.entries, empty_store(mdp, capacity)
    used = jnp.arange(store.capacity) < store.size
    slots = larger._place(Samples(old.pair, old.successor, old.earned, used))[0].slots
    entries = jax.tree.map(lambda new, x: new.at[: len(x)].set(x), larger.entries, old)
    return store.replace(entries=entries, slots=slots)


def _hash(pair: Array, successor: Array, slots: int) -> tuple[Array, Array]:
    """A first slot, and an odd stride, which therefore visits every slot."""

    def mixed(x: Array) -> Array:
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            x = (x ^ (x >> 16)) * np.uint32(factor)
        return x ^ (x >> 16)

    row, column = mixed(pair.astype(jnp.uint32)), successor.astype(jnp.uint32)
    first = mixed(row + column)
    return (first % slots).astype(jnp.int32), (mixed(first ^ row) % slots | 1).astype(jnp.int32)
