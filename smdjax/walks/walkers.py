"""Independent walkers that follow a policy, and the sums that estimate its value."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax._core.sums import Tally, empty_tally
from smdjax._core.types import PyTree
from smdjax._core.workarounds.sharding import varying_like
from smdjax.planning.pairs import by_action
from smdjax.sampling.draws import fresh_keys, uniform
from smdjax.walks.accounting import Accounting, Step, Walked
from smdjax.walks.intervals import BATCHES, BURN_IN, burn_in

if TYPE_CHECKING:
    from smdjax.problems import MDP

# The ends of the batches are moved by up to this share of a batch. Equal batches could keep in step
# with a periodic chain, and make it look slow.
_JITTER = 0.25


class _Walk(NamedTuple):
    """Each field begins with the walkers. A sum has the reward, the K costs, and the weight."""

    state: Array
    age: Array  # the steps since the episode began
    notes: PyTree  # what the accounting keeps, to judge the walk's length
    episode: Tally  # [2 + K]: the sum of the episode under way
    batch: Tally  # [2 + K]: the sum of the episodes that ended in this batch


def walked(
    key: Array,
    mdp: MDP,
    accounting: Accounting,
    cumulative: Array,
    origin: Array,
    steps: Array,
    walkers: int,
) -> Walked:
    """What so many walkers find in `steps` steps each.

    An episode belongs to the batch in which it ends, so that batches are nearly independent.

    Args:
        cumulative: [stages or 1, S, A]; the policy's probabilities, summed along the actions.
        origin: [1 + K]; what is taken off each reward and cost, to save digits.
    """
    seed = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    pair_of = by_action(mdp, jnp.arange(mdp.pairs, dtype=jnp.int32), 0)

    def step(t: Array, walk: _Walk) -> _Walk:
        keys = fresh_keys(jax.random.fold_in(seed, t), (4, walkers))
        row = cumulative[jnp.minimum(walk.age, len(cumulative) - 1), walk.state]
        passed = (row <= uniform(keys[0])[:, None] * row[:, -1:]) & (row < row[:, -1:])
        drawn = mdp.draw(keys[1], pair_of[walk.state, passed.sum(axis=1)])
        earned = jnp.column_stack([drawn.reward, drawn.costs]) - origin[None]
        taken = Step(t, steps, walk.age, walk.state, drawn.successor, earned, uniform(keys[2]))
        entry = accounting.entry(taken)
        episode = walk.episode.add(jnp.column_stack([entry.earned, entry.weight]))
        closes = (entry.closes | (t == steps - 1))[:, None]
        return _Walk(
            state=jnp.where(entry.restarts, mdp.start_sampler.draw(keys[3]), drawn.successor),
            age=jnp.where(entry.restarts, 0, walk.age + 1),
            notes=accounting.noted(walk.notes, taken, entry),
            episode=jax.tree.map(lambda sums: jnp.where(closes, 0, sums), episode),
            batch=walk.batch.add(jnp.where(closes, episode.sum, 0)),
        )

    def batch(walk: _Walk, ends: Array) -> tuple[_Walk, Array]:
        walk = lax.fori_loop(ends[0], ends[1], step, walk)
        return walk._replace(batch=jax.tree.map(jnp.zeros_like, walk.batch)), walk.batch.sum

    state = mdp.start_sampler.draw(fresh_keys(jax.random.fold_in(seed, 2**31), (walkers,)))
    nothing = empty_tally((walkers, len(origin) + 1))
    start = _Walk(state, 0 * state, accounting.first_notes(walkers), nothing, nothing)
    start = jax.tree.map(lambda leaf: varying_like(leaf, state), start)
    last, sums = lax.scan(batch, start, _batches(steps))
    return Walked(sums, steps, last.state, last.age, last.notes)


def _batches(steps: Array) -> Array:
    """[batches, 2]: the first step of each batch, and of the next."""
    # The fractional parts of k^2 sqrt(2) are spread evenly, and neighbours are uncorrelated.
    index = np.arange(BATCHES + 1)
    shares = (index + _JITTER * (2 * (index**2 * 2**0.5 % 1) - 1)) / BATCHES
    ends = jnp.round(jnp.asarray(shares[1:-1], float) * steps.astype(float)).astype(jnp.int32)
    ends = jnp.concatenate([0 * steps[None], ends.at[BURN_IN - 1].set(burn_in(steps)), steps[None]])
    return jnp.column_stack([ends[:-1], ends[1:]])
