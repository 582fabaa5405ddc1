"""Sampling in rounds of growing length, with a review between them that aims the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax._core.types import PyTree
from smdjax._core.workarounds.fusion import kept_in_loop, updated_if
from smdjax.empirical.collector import Collector, draw_rows, map_stores, spread
from smdjax.empirical.store import Samples, Store
from smdjax.models.python_simulator import for_certificates
from smdjax.planning.pairs import to_pairs
from smdjax.problems import MDP
from smdjax.sampling.draws import folded

# So many samples a pair are drawn evenly before any is aimed.
_EVEN = 8
# A round adds this share to the samples so far. A store of over about `_LARGE_STORE` entries is
# slow to review, and adds up to the second share more. All were chosen with benchmarks/guided.py.
_GROWTH, _LARGE_GROWTH, _LARGE_STORE = 0.12, 0.9, 5e5


class Round(Record):
    """Where the present round is sampling, and what the solver keeps."""

    weights: Array  # [N]
    left: Array  # iterations until the review
    kept: PyTree


class Review(NamedTuple):
    """What a solver keeps after a review, and its next round."""

    kept: PyTree
    weights: Array  # [N]: how to share the samples
    length: Array  # in iterations


class _Position(NamedTuple):
    position: Array  # the iterations of this block that are done
    inner: Round


class InRounds(Collector):
    """Subclasses write `start`, `absorb`, `review` and `answer`.

    The schedule does not depend on the budget, so a run can stop anywhere and go on later.
    """

    @property
    def shares_keys(self) -> bool:
        """Whether the pairs get common random numbers; see `draw_rows`."""
        return False

    @property
    def certifies(self) -> bool:
        """Whether a certificate rests on the samples, which must then be independent."""
        return True

    def start(self, key: Array, problem: MDP, iterations: Array) -> PyTree:
        """What is kept before any sample."""
        raise NotImplementedError

    def absorb(self, problem: MDP, kept: PyTree, batch: Samples, iterations: Array) -> PyTree:
        """What is kept after so many `iterations` more, which drew `batch`."""
        raise NotImplementedError

    def review(self, key: Array, problem: MDP, kept: PyTree, done: Array) -> Review:
        """What to keep, and where to sample next, after `done` iterations."""
        raise NotImplementedError

    def init(self, key: Array, problem: MDP, iterations: Array) -> Round:
        return Round(evenly(problem), jnp.int32(_EVEN), self.start(key, problem, iterations))

    def run(
        self, key: Array, problem: MDP, inner: Round, block: Array, begin: Array, end: Array
    ) -> Round:
        draw_key, review_key = folded(key, 0), folded(key, 1)
        before = block.astype(float) * self.block(problem)

        common_at = block if self.shares_keys else None
        sampled = for_certificates(problem) if self.certifies else problem

        def sample(last: _Position) -> _Position:
            position, inner = last
            count = jnp.minimum(inner.left, end - position)
            stop = position + count
            pairs = spread(problem, inner.weights, block)
            batch = draw_rows(draw_key, sampled, pairs, position, stop, common_at)
            kept = self.absorb(problem, inner.kept, batch, count)

            def review(inner: Round) -> Round:
                key = folded(review_key, stop)
                # `left` is 0 here. Every sum over a store reads its size, and so stays in place.
                tied = map_stores(
                    lambda store: store.replace(size=kept_in_loop(store.size, inner.left)),
                    inner.kept,
                )
                kept, weights, length = self.review(key, problem, tied, before + stop.astype(float))
                return Round(weights, length.astype(jnp.int32), kept)

            inner = Round(inner.weights, inner.left - count, kept)
            return _Position(stop, updated_if(inner.left == 0, review, inner))

        start = _Position(jnp.asarray(begin, jnp.int32), inner)
        end = jnp.asarray(end, jnp.int32)
        return lax.while_loop(lambda last: last.position < end, sample, start).inner


def round_length(store: Store, done: Array) -> Array:
    """The iterations of the next round."""
    size = store.size.astype(float)
    return jnp.clip(
        jnp.ceil(done * (_GROWTH + _LARGE_GROWTH * size / (size + _LARGE_STORE))), 1, 2**30
    )


def evenly(mdp: MDP) -> Array:
    """[N]: weight 1 on each pair but those of terminal states, which need no samples."""
    return (~to_pairs(mdp, mdp.terminal) | mdp.terminal.all()).astype(float)


def shares(mdp: MDP, weights: Array) -> Array:
    """[N]: `weights` scaled to sum to 1, or even shares if they are all zero or not finite."""
    even = evenly(mdp)
    total = (weights * even).sum()
    return jnp.where((total > 0) & jnp.isfinite(total), weights * even / total, even / even.sum())


def top_up(mdp: MDP, store: Store, wanted: Array, samples: Array) -> Array:
    """[N]: how to share `samples` more, so that the counts come closest to the shares `wanted`."""

    def needed(total: Array) -> Array:
        return jnp.maximum(wanted * total - store.visits.astype(float), 0)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        enough = needed(middle).sum() > samples
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    most = (samples + store.visits.astype(float).sum()) / wanted.sum()
    return shares(mdp, needed(lax.fori_loop(0, 20, halve, (0 * most, most))[1]))
