"""Samples with keys of their own, which look for the rare, costly events that shared keys miss.

When all pairs share a key, a run sees only as many random events as it has samples of one pair. So
each iteration also draws four independent samples of some pairs. Their returns give two independent
differences d and d', and the *commonness* of the noise is ``E |d d'| / E d^2``. That is 0.64 for
Gaussian noise and about 2p for an event of probability p, whatever the event's size and however few
pairs it affects.

The pairs come from two pools, each with its own statistics. One is spread over all pairs, and so
sees what the policy avoids. The other follows the policy, so that noise in states that it never
visits cannot hide a rare event in those that it does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import Record
from smdjax.problems import MDP
from smdjax.problems.dynamics import Transition
from smdjax.sampling.access import read
from smdjax.sampling.draws import index, uniform

# The samples of each scouted pair: two for each of the two differences.
_DRAWS = 4
# With fewer pairs than this, separate keys would see hardly more events than shared ones do.
_FEWEST_PAIRS = 16
# This many times the root of the pairs are scouted. That is a fifth of the samples at 1,000 pairs,
# which a plant of that size needs to meet its rare event, and 1% at a million, which costs little.
_SCOUTED_BY_ROOT = 6
# More walkers than this add little, as they visit the same states.
_MOST_WALKERS = 256
# The walkers' iteration t has the weight t to this power, as early policies meet other noise.
_RECENCY = 6

Returns = Callable[[Transition], Array]  # each sample's r + gamma v(s')


class Scouts(Record):
    """The walkers, and for each pool [2] the sums over its scouted pairs.

    The sums are in units of `largest`, since the squares of the user's rewards may overflow.
    """

    walkers: Array  # [W]: their states
    suspect: Array  # the pair that gave `largest`
    largest: Array  # the largest |d| so far
    absolute: Array  # the sum of |d|
    squares: Array  # the sum of d^2
    products: Array  # the sum of |d d'|
    count: Array  # the pairs scouted

    @property
    def commonness(self) -> Array:
        """[2]: about twice the probability of the events that make most of the noise."""
        return jnp.where(self.squares > 0, self.products / self.squares, 1)

    @property
    def event_size(self) -> Array:
        """[2]: how much those events change a return."""
        return self.largest * jnp.where(self.squares > 0, self.squares / self.absolute, 0)

    @property
    def deviation(self) -> Array:
        """[2]: the standard deviation of one sample's return."""
        return self.largest * jnp.sqrt(self.squares / (2 * jnp.maximum(self.count, 1)))


class Draws(NamedTuple):
    """One iteration's scouting: the pairs [G], and the keys and returns of their samples [4, G]."""

    pairs: Array
    keys: Array
    outcomes: Array


class Sighting(NamedTuple):
    """The most surprising sample of an iteration."""

    key: Array
    pair: Array
    size: Array  # how far its return lay from those of the pair's other samples
    event_size: Array  # the usual size of such an event; infinite if it is not rare


def scouted_pairs(mdp: MDP) -> int:
    """How many pairs are scouted in each iteration: at most a sweep's worth of samples."""
    if mdp.pairs < _FEWEST_PAIRS:
        return 0
    return min(_SCOUTED_BY_ROOT * math.isqrt(mdp.pairs), mdp.pairs // _DRAWS)


def scout_samples(mdp: MDP) -> int:
    """The samples that `scouted` draws."""
    return _DRAWS * scouted_pairs(mdp)


def new_scouts(mdp: MDP) -> Scouts:
    """Scouts that have seen nothing. The walkers take their first step from the likeliest start."""
    walkers = jnp.full(_walkers(mdp), mdp.start.argmax(), jnp.int32)
    return Scouts(walkers, jnp.zeros(2, jnp.int32), *(jnp.zeros(2) for _ in range(5)))


def scout_keys(mdp: MDP) -> int:
    """How many fresh keys `scouted` takes."""
    return (_DRAWS + 2) * scouted_pairs(mdp)


def scouted(
    keys: Array, mdp: MDP, scouts: Scouts, action_values: Array, returns: Returns, done: Array
) -> tuple[Scouts, Draws]:
    """The scouts after one more iteration, whose policy is greedy for `action_values` [N]."""
    walkers, count = _walkers(mdp), scouted_pairs(mdp)
    keys = keys.reshape(-1, count)
    keys, choosing, restarting = keys[:_DRAWS], keys[_DRAWS], keys[_DRAWS + 1, :walkers]
    pairs = jnp.concatenate(
        [_greedy_pairs(mdp, action_values, scouts.walkers), index(choosing[walkers:], mdp.pairs)]
    )
    drawn = mdp.draw(keys.ravel(), jnp.tile(pairs, _DRAWS))
    draws = Draws(pairs, keys, returns(drawn).reshape(_DRAWS, count))

    successor = drawn.successor[:walkers]
    stops = (uniform(restarting) < mdp.objective.stopping) | read(mdp.terminal, successor)
    successor = jnp.where(stops, mdp.start_sampler.draw(choosing[:walkers]), successor)
    return _with_draws(scouts, draws, done).replace(walkers=successor), draws


def sighting(scouts: Scouts, draws: Draws, is_rare: Array) -> Sighting:
    """The largest surprise, for its pool, among the pools [2] whose noise `is_rare`."""
    event_size = jnp.where(is_rare, scouts.event_size, jnp.inf)
    event_size = jnp.where(_pools(scouts, draws)[0], event_size[0], event_size[1])
    # A sample's surprise is its distance from the nearest of the other three.
    distances = jnp.abs(draws.outcomes[:, None] - draws.outcomes[None])
    surprise = jnp.where(np.eye(_DRAWS, dtype=bool)[..., None], jnp.inf, distances).min(axis=1)
    first = (surprise / event_size[None]).argmax()
    scout = first % len(draws.pairs)
    return Sighting(
        draws.keys.ravel()[first],
        read(draws.pairs, scout),
        read(surprise.ravel(), first),
        read(event_size, scout),
    )


def _walkers(mdp: MDP) -> int:
    return min(scouted_pairs(mdp) // 2, _MOST_WALKERS)


def _pools(scouts: Scouts, draws: Draws) -> np.ndarray:
    """[2, G], bool: which of the scouted pairs are the walkers', and which are the others."""
    is_walker = np.arange(len(draws.pairs)) < len(scouts.walkers)
    return np.stack([is_walker, ~is_walker])


def _with_draws(scouts: Scouts, draws: Draws, done: Array) -> Scouts:
    """The scouts with one more iteration in their sums."""
    pools = _pools(scouts, draws)
    differences = jnp.abs(draws.outcomes[:2] - draws.outcomes[2:])
    differences = jnp.where(pools[:, None], differences[None], 0)
    widest = read(draws.pairs, differences.max(axis=1).argmax(axis=1))
    largest = jnp.maximum(scouts.largest, differences.max(axis=(1, 2)))
    unit = jnp.where(largest > 0, largest, 1)
    shrink, scaled = scouts.largest / unit, differences / unit[:, None, None]
    kept = jnp.stack([done / (done + _RECENCY), 1.0])
    return scouts.replace(
        suspect=jnp.where(largest > scouts.largest, widest, scouts.suspect),
        largest=largest,
        absolute=kept * shrink * scouts.absolute + scaled.sum(axis=(1, 2)) / 2,
        squares=kept * shrink**2 * scouts.squares + jnp.square(scaled).sum(axis=(1, 2)) / 2,
        products=kept * shrink**2 * scouts.products + (scaled[:, 0] * scaled[:, 1]).sum(axis=1),
        count=kept * scouts.count + jnp.asarray(pools.sum(axis=1), float),
    )


def _greedy_pairs(mdp: MDP, action_values: Array, states: Array) -> Array:
    """The best pair of each of a few states, without a pass over all the pairs."""
    first, last = read(mdp.first_pair, states), read(mdp.first_pair, states + 1) - 1
    offsets = jnp.arange(mdp.actions, dtype=jnp.int32)[None]
    own = jnp.minimum(first[:, None] + offsets, last[:, None])
    return first + read(action_values, own).argmax(axis=1).astype(jnp.int32)
