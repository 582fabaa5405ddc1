"""Independent walkers that follow a policy, and the sums that estimate its value.

A walker sums what it earns, weighted, and sums the weights. The estimate is the ratio of the totals
over all the walkers.

| objective      | a walker                                          | a step's weight           |
|----------------|---------------------------------------------------|---------------------------|
| discounted     | starts again with the chance 1 - gamma            | makes its age's gamma^t   |
| average reward | goes on, and its first quarter is left out        | 1                         |
| total reward   | starts again at the end, until its last quarter   | 1 for each episode        |
| horizon        | starts again after T steps                        | gamma^t, and 1 an episode |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax._core.sums import Tally, empty_tally
from smdjax._core.workarounds.sharding import varying_like
from smdjax.problems import MDP
from smdjax.problems.policies import by_action
from smdjax.sampling.draws import fresh_keys, uniform
from smdjax.walks.intervals import BATCHES, BURN_IN

# Under total reward, episodes count if they begin in this share of the walk. Those can then end,
# so none is left out for being long.
_LAST_START = 0.75
# An episode that takes this share of a walk suggests others that no walk can hold.
_LONGEST_EPISODE = 0.4
# The ends of the batches are moved by up to this share of a batch. Equal batches could keep in step
# with a periodic chain, and make it look slow.
_JITTER = 0.25


class Walk(NamedTuple):
    """Each field begins with the walkers. A sum has the reward, the K costs, and the weight."""

    state: Array
    age: Array  # the steps since the episode began
    longest_episode: Array  # under total reward, the steps of the longest that ended
    rest: Array  # the steps since it last moved or earned anything
    longest_rest: Array  # the longest `rest` that came to an end
    rested_in: Array  # the state where that was, which therefore is not absorbing; or -1
    ones: Array  # [bits]: on how many steps after the burn-in each bit of `state` was 1
    episode: Tally  # [2 + K]: the sum of the episode under way
    batch: Tally  # [2 + K]: the sum of the episodes that ended in this batch


def burn_in(steps: Array) -> Array:
    """The steps that a walk under average reward leaves out."""
    return steps // (BATCHES // BURN_IN)


def is_unfinished(walk: Walk, steps: Array) -> Array:
    """[walkers], bool: whether an episode that counts was still going on when the walk ended."""
    # A walker that has long been at rest has ended, though no terminal state says so.
    absorbed = (walk.rest > walk.age // 2) & ~jnp.isin(walk.state, walk.rested_in)
    return _counts(steps - walk.age, steps) & ~absorbed


def heavy_tail(walk: Walk, steps: Array, episodes: Array) -> Array:
    """Where the longest of so many `episodes` lies, from 0 if it is as expected to 1 at the limit.

    If their lengths were geometric, the longest of n would be about log(n) times the mean.
    """
    longest = walk.longest_episode.max().astype(float) / steps.astype(float)
    mean = _LAST_START * len(walk.state) / episodes
    expected = jnp.minimum(mean * jnp.log(episodes), _LONGEST_EPISODE / 2)
    return (longest - expected) / (_LONGEST_EPISODE - expected)


def walked(
    key: Array, mdp: MDP, cumulative: Array, origin: Array, steps: Array, walkers: int
) -> tuple[Walk, Array]:
    """The walkers after `steps` steps each, and their sums [batches, walkers, 2 + K].

    An episode belongs to the batch in which it ends, so that batches are nearly independent.

    Args:
        cumulative: [stages or 1, S, A]; the policy's probabilities, summed along the actions.
        origin: [1 + K]; what is taken off each reward and cost, to save digits.
    """
    objective = mdp.objective
    seed = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    pair_of = by_action(mdp, jnp.arange(mdp.pairs, dtype=jnp.int32), 0)
    bits = jnp.arange(mdp.states.bit_length(), dtype=jnp.int32)

    def step(t: Array, walk: Walk) -> Walk:
        keys = fresh_keys(jax.random.fold_in(seed, t), (4, walkers))
        row = cumulative[jnp.minimum(walk.age, len(cumulative) - 1), walk.state]
        passed = (row <= uniform(keys[0])[:, None] * row[:, -1:]) & (row < row[:, -1:])
        drawn = mdp.draw(keys[1], pair_of[walk.state, passed.sum(axis=1)])
        earned = jnp.column_stack([drawn.reward, drawn.costs]) - origin[None]
        age = walk.age.astype(float)
        if objective.stages:
            ends, factor = walk.age == objective.stages - 1, mdp.discount**age
            weight, summed = ends.astype(float), ends
            if mdp.final_reward is not None:
                final = jnp.where(ends, mdp.discount * mdp.final_reward[drawn.successor], 0)
                earned = earned.at[:, 0].add(final)
        elif objective.episodic:
            ends, factor = mdp.terminal[drawn.successor], _counts(t - walk.age, steps).astype(float)
            weight, summed = jnp.where(walk.age == 0, factor, 0), ends
            idle = (drawn.successor == walk.state) & (earned == 0).all(axis=1)
            longest = jnp.maximum(walk.longest_episode, jnp.where(ends, walk.age + 1, 0))
            walk = _rested(walk, idle & ~ends)._replace(longest_episode=longest)
        else:
            # The expected steps at an age are gamma^age (1 + (steps - 1 - age) (1 - gamma)).
            ends = uniform(keys[2]) < 1 - mdp.discount
            factor = weight = 1 / (1 + (steps.astype(float) - 1 - age) * (1 - mdp.discount))
            summed = ends | objective.is_among(("average-reward",))
            is_kept = (t >= burn_in(steps)).astype(jnp.int32)
            walk = walk._replace(ones=walk.ones + (walk.state[:, None] >> bits[None] & is_kept))
        episode = walk.episode.add(jnp.column_stack([factor[:, None] * earned, weight]))
        summed = (summed | (t == steps - 1))[:, None]
        return walk._replace(
            state=jnp.where(ends, mdp.start_sampler.draw(keys[3]), drawn.successor),
            age=jnp.where(ends, 0, walk.age + 1),
            episode=jax.tree.map(lambda sums: jnp.where(summed, 0, sums), episode),
            batch=walk.batch.add(jnp.where(summed, episode.sum, 0)),
        )

    def batch(walk: Walk, ends: Array) -> tuple[Walk, Array]:
        walk = lax.fori_loop(ends[0], ends[1], step, walk)
        return walk._replace(batch=jax.tree.map(jnp.zeros_like, walk.batch)), walk.batch.sum

    state = mdp.start_sampler.draw(fresh_keys(jax.random.fold_in(seed, 2**31), (walkers,)))
    zero, nothing = 0 * state, empty_tally((walkers, len(origin) + 1))
    start = Walk(state, zero, zero, zero, zero, zero - 1, jnp.outer(zero, bits), nothing, nothing)
    start = jax.tree.map(lambda leaf: varying_like(leaf, state), start)
    return lax.scan(batch, start, _batches(steps))


def _counts(began: Array, steps: Array) -> Array:
    """Under total reward, whether an episode that began at this step is part of the estimate."""
    return began.astype(float) < _LAST_START * steps.astype(float)


def _rested(walk: Walk, idle: Array) -> Walk:
    """The record of the walkers' rests, after a step on which the `idle` ones did nothing."""
    is_longest = ~idle & (walk.rest > walk.longest_rest)
    return walk._replace(
        rest=jnp.where(idle, walk.rest + 1, 0),
        longest_rest=jnp.where(is_longest, walk.rest, walk.longest_rest),
        rested_in=jnp.where(is_longest, walk.state, walk.rested_in),
    )


def _batches(steps: Array) -> Array:
    """[batches, 2]: the first step of each batch, and of the next."""
    # The fractional parts of k^2 sqrt(2) are spread evenly, and neighbours are uncorrelated.
    index = np.arange(BATCHES + 1)
    shares = (index + _JITTER * (2 * (index**2 * 2**0.5 % 1) - 1)) / BATCHES
    ends = jnp.round(jnp.asarray(shares[1:-1], float) * steps.astype(float)).astype(jnp.int32)
    ends = jnp.concatenate([0 * steps[None], ends.at[BURN_IN - 1].set(burn_in(steps)), steps[None]])
    return jnp.column_stack([ends[:-1], ends[1:]])
