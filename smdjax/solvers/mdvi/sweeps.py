"""Sweeps, which are one sample of every pair: choosing their keys, and averaging their returns.

When all pairs share a key, a sweep of N samples sees only one random event, and a run's error is
that of a few such events. So each key is picked from several candidates. They are tried on a few
pairs, sorted by what happened there, and the one at a given quantile is taken. That is double
sampling for stratification. The quantile is uniform and ignores the outcomes, so a picked key is
as random as any other, and nothing is assumed of how a simulator uses it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smdjax._core.sums import Tally
from smdjax.problems import MDP
from smdjax.problems.dynamics import Transition
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys, index, uniform

# The pairs that the candidates are tried on. One ordinary pair shows most of an event.
_PROBED_PAIRS = 4
# Trying takes about this share of a sweep's samples. Fewer candidates than the least are not worth
# sorting, and more than the most gain nothing.
_SHARE, _LEAST_CANDIDATES, _MOST_CANDIDATES = 1 / 16, 8, 1024


def candidates(mdp: MDP) -> int:
    """How many keys are tried in each iteration; 0 on a small problem."""
    count = min(int(_SHARE * mdp.pairs / _PROBED_PAIRS), _MOST_CANDIDATES)
    return count if count >= _LEAST_CANDIDATES else 0


def trial_samples(mdp: MDP) -> int:
    """The samples that `stratified_keys` draws."""
    return _PROBED_PAIRS * candidates(mdp)


class Round(NamedTuple):
    """An iteration's part in its round. Iterations 2^k to 2^(k+1) are a round.

    Attributes:
        rank: the iteration's place in a random order of the round, from 0.
        length: the round's iterations.
        probed: the pairs that keys are tried on. A round keeps them, and so the outcomes' order.
    """

    rank: Array
    length: Array
    probed: Array

    def place(self, key: Array) -> Array:
        """A uniform number, given a fresh key. Those of one round are spread evenly."""
        return (self.rank + uniform(key)) / self.length


def round_of(mdp: MDP, seed: Array, done: Array) -> Round:
    """The round after `done` iterations. `seed` [2], uint32, is the same throughout a run."""
    number = (done + 1).astype(jnp.uint32)
    bits = 31 - lax.clz(number)
    keys = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), bits)
    keys = fresh_keys(keys, (_PROBED_PAIRS + 3,))
    rank = _shuffled(number, bits, keys[:3]).astype(float)
    return Round(rank, 2 ** bits.astype(float), index(keys[3:], mdp.pairs))


def stratified_keys(key: Array, mdp: MDP, count: int, turn: Round) -> Array:
    """[count]: fresh keys, one from each of `count` equal strata."""
    tried = candidates(mdp)
    if not tried:
        return fresh_keys(key, (count,))
    keys = fresh_keys(key, (tried + 1,))
    place, probed, keys = turn.place(keys[-1]), turn.probed, keys[:-1]
    drawn = mdp.draw(jnp.repeat(keys, _PROBED_PAIRS), jnp.tile(probed, tried))
    successor, reward = (x.reshape(tried, -1).T for x in (drawn.successor, drawn.reward))
    outcomes = [row for both in zip(successor, reward, strict=True) for row in both]
    order = lax.sort([*outcomes, jnp.arange(tried)], num_keys=len(outcomes))[-1]
    quantiles = (jnp.arange(count, dtype=float) + place) / count
    return keys[order[jnp.minimum((quantiles * tried).astype(jnp.int32), tried - 1)]]


def _shuffled(number: Array, bits: Array, keys: Array) -> Array:
    """The last `bits` of `number`, through a random permutation that some fresh `keys` choose.

    A regular order would spread the places better still. But a step's error would then be
    correlated with the values' last changes, which biases `mdvi`: the golden ratio's order lost 4%
    on a heavy queue.
    """
    mask = (jnp.uint32(1) << bits) - 1
    for factor, shift in jax.random.key_data(keys):  # Each step is one-to-one on so many bits.
        number = (number ^ (number & mask) >> (bits + 1) // 2) * (factor | 1) + shift
    return number & mask


class Sweep(NamedTuple):
    """One sample of every pair, and its weight. The weights of an iteration's sweeps sum to 1."""

    drawn: Transition
    weight: ArrayLike


def averaged(
    mdp: MDP,
    action_values: Tally,
    values: Array,
    previous: Array,
    sweeps: Sequence[Sweep],
    share: Array,
    origin: ArrayLike = 0.0,
) -> Tally:
    """The running average of ``r - origin + gamma v(s')``, with one more iteration in it.

    Args:
        action_values: [..., N], the average so far, which is for the `previous` values.
        values, previous: [..., S]. Under a horizon, the leading axis is the stage.
        share: the weight of the new iteration in the average.
    """
    # The new term of the average also moves the earlier ones from the old values to the new.
    ahead = share * values + (1 - share) * (values - previous)
    if ahead.ndim > 1:  # Every stage learns from the same samples.
        ahead = jnp.concatenate([ahead[1:], share * mdp.final_values[None]])
    backups = [
        weight
        * mdp.objective.backup(
            jnp.broadcast_to(share * (drawn.reward - origin), action_values.sum.shape),
            read(ahead.T, drawn.successor).T,
        )
        for drawn, weight in sweeps
    ]
    return action_values.add(sum(backups) - share * action_values.sum)
