"""What value iteration needs under total reward, where values alone can mislead.

A cycle that pays nothing would keep for ever any value that noise once gave it. So positive values
*fade* wherever the episode need not end: iteration t stops there with a chance of about 10 / t.
Fading, like the end of the run, cuts long episodes short. A policy that pays a little for ever then
looks cheap, and one that earns a little for ever, or much but late, looks poor. Four checks look
for that:

- The chance that the greedy policy is cut short while it still has something to earn or pay.
- The same chance in a second value iteration, which takes only the pairs whose values fade, and
  lets them fade more slowly. If that one is still earning, then some policy earns for ever.
- Whether the second iteration finds clearly higher values. As it has fewer actions to choose from,
  the fading must then have hidden a reward from the first.
- Whether the fading makes the policy pass over an action that is clearly better.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from smdjax._core.record import Record
from smdjax._core.status import Cause, with_cause
from smdjax._core.sums import Tally, empty_tally
from smdjax.loop.solver import Answer
from smdjax.planning.pairs import state_max
from smdjax.problems import MDP
from smdjax.sampling.access import read
from smdjax.solvers.mdvi.sweeps import Sweep, averaged

# Where values fade, iteration t stops with the chance of about this number over t.
_FADING = 10
# The second value iteration looks further ahead. With much less fading, it would keep its noise.
_SLOW_FADING = 3
# Elsewhere an episode counts as cut short at this rate over t. News travels under one step an
# iteration, so the values of an episode that lasts half of the run have not settled.
_UNSETTLED = 2
# A state is taken for an end once it has stayed put, earning nothing, for this many iterations.
_IDLE_ITERATIONS = 20
# A value that has shrunk to this share of its mean size so far is noise that is fading away.
_FADED = 0.1
# Slow fading can leave a steady level of noise, so there a value must have grown to this many times
# its mean size. One that earns for ever tends to twice its mean.
_GROWN = 1.2
# A run is not `ok` if, from some state, episodes are cut short more often than this.
_MOST_CUT = 0.5
# The limit where values fade, which shrinks them by this very share. With the limit above, policies
# for the large FrozenLake were up to 13% from the optimum.
_MOST_FADED = 0.25
# Nor is a run `ok` if looking further ahead raises a value by more than this share.
_MOST_HIDDEN = 0.1
# Going round a cycle that pays nothing ties with the way out, up to noise. So an action that fading
# rules out counts as better only if its advantage is this share of what the fading took.
_CLEAR_ADVANTAGE = 0.2


class Episodes(Record):
    """Row 0 of `cut` and `mean_size` is for the run's values, and row 1 for `endless_values`."""

    may_stay: Array  # [N], bool: by the samples, the episode need never end after this pair
    is_idle: Array  # [N], bool: every sample of this pair stayed put and earned nothing
    endless_returns: Tally  # [N]: the action values if only such pairs are allowed
    endless_values: Array  # [S]
    cut: Array  # [2, S]: the chance of being cut short with something still to earn or pay
    mean_size: Array  # [2, S]: the mean of |v| over the iterations


def new_episodes(pairs: int, states: int) -> Episodes:
    """The checks before any sample."""
    every_pair, by_state = jnp.ones(pairs, bool), jnp.zeros((2, states))
    return Episodes(every_pair, every_pair, empty_tally(pairs), by_state[0], by_state, by_state)


def fading(done: Array, rate: int = _FADING) -> Array:
    """The share of a fading value that is kept, after `done` iterations."""
    return done / (done + rate)


def faded(episodes: Episodes, action_values: Array, done: Array, rate: int = _FADING) -> Array:
    """[N]: the action values, faded where noise could circle for ever."""
    fades = episodes.may_stay & (action_values > 0)
    return action_values * jnp.where(fades, fading(done, rate), 1)


def followed(
    mdp: MDP,
    episodes: Episodes,
    action_values: Array,
    sweeps: Sequence[Sweep],
    share: Array,
    damping: Array,
    done: Array,
) -> Episodes:
    """The checks after one more iteration, which began with these `action_values` [N]."""
    can_stay, may_stay, is_idle = _can_stay(mdp, episodes), episodes.may_stay, episodes.is_idle
    # A state whose every action is idle is an end, whether or not it was declared terminal.
    can_stay &= (state_max(mdp, (~is_idle).astype(float)) > 0) | (done < _IDLE_ITERATIONS)
    for drawn, weight in sweeps:  # A sweep of no weight holds samples of other pairs.
        may_stay &= read(can_stay, drawn.successor) | (weight == 0)
        is_idle &= (drawn.successor == mdp.state) & (drawn.reward == 0) | (weight == 0)

    endless = jnp.where(episodes.may_stay, episodes.endless_returns.sum, -jnp.inf)
    previous = episodes.endless_values
    best = state_max(mdp, faded(episodes, endless, done, _SLOW_FADING))
    values = previous + damping * (jnp.where(can_stay, best, previous) - previous)

    cut, size = _cut_short(mdp, episodes, 0, action_values, sweeps, damping, done)
    endless_cut, endless_size = _cut_short(mdp, episodes, 1, endless, sweeps, damping, done)
    return Episodes(
        may_stay=may_stay,
        is_idle=is_idle,
        endless_returns=averaged(mdp, episodes.endless_returns, values, previous, sweeps, share),
        endless_values=values,
        cut=jnp.stack([cut, jnp.where(can_stay, endless_cut, 0)]),
        mean_size=jnp.stack([size, jnp.where(can_stay, endless_size, 0)]),
    )


def _can_stay(mdp: MDP, episodes: Episodes) -> Array:
    """[S], bool: whether, by the samples, an episode can go on for ever from this state."""
    return (state_max(mdp, episodes.may_stay.astype(float)) > 0) & ~mdp.terminal


def _cut_short(
    mdp: MDP,
    episodes: Episodes,
    row: int,
    action_values: Array,
    sweeps: Sequence[Sweep],
    damping: Array,
    done: Array,
) -> tuple[Array, Array]:
    """One row of `cut` and of `mean_size`, after a step of evaluating the greedy policy."""
    fading_rate, least_size = (_SLOW_FADING, _GROWN) if row else (_FADING, _FADED)
    action_values = faded(episodes, action_values, done, fading_rate)
    values = state_max(mdp, action_values)
    is_best = action_values == read(values, mdp.state)
    greedy = -state_max(mdp, jnp.where(is_best, -jnp.arange(mdp.pairs), -mdp.pairs))
    cut, size = episodes.cut[row], episodes.mean_size[row]
    at_stake, onward = jnp.abs(values) > least_size * size, jnp.zeros(mdp.states)
    for drawn, weight in sweeps:
        at_stake |= (read(drawn.reward, greedy) != 0) & (weight != 0)
        onward += weight * read(cut, read(drawn.successor, greedy))
    rate = jnp.where(read(episodes.may_stay, greedy) & (values > 0), fading_rate, _UNSETTLED)
    stops = rate.astype(float) / (done + rate.astype(float))
    target = stops * at_stake.astype(float) + (1 - stops) * onward
    return cut + damping * (target - cut), size + (jnp.abs(values) - size) / (done + 1)


def judged(
    mdp: MDP, episodes: Episodes, answer: Answer, action_values: Array, done: Array
) -> Answer:
    """The answer, as ``STALLED`` if episodes outlast what the run could look ahead."""
    own, endless = episodes.cut[0], jnp.where(episodes.endless_values > 0, episodes.cut[1], 0)
    assert answer.values is not None
    # What the policy would earn if it were not cut short.
    earned = jnp.maximum(answer.values, 0) / (1 - jnp.minimum(own, _MOST_CUT))
    # A value that is only noise is far below its mean size.
    size = jnp.maximum(episodes.endless_values, episodes.mean_size[1])
    is_hidden = episodes.endless_values - earned > _MOST_HIDDEN * size
    is_hidden |= _is_passed_over(mdp, episodes, action_values, done)
    is_distant = _can_stay(mdp, episodes) & (
        is_hidden | ((answer.values > 0) & (own > _MOST_FADED))
    )
    answer = with_cause(answer, Cause.REWARD_TOO_DISTANT, is_distant.any(), is_distant.argmax())
    answer = with_cause(answer, Cause.EPISODES_UNFINISHED, own.max() > _MOST_CUT, own.argmax())
    return with_cause(answer, Cause.ENDLESS_EARNINGS, endless.max() > _MOST_CUT, endless.argmax())


def _is_passed_over(mdp: MDP, episodes: Episodes, action_values: Array, done: Array) -> Array:
    """[S], bool: whether an action beats the policy's own, and loses to it only by fading."""
    after_fading = faded(episodes, action_values, done)
    is_chosen = after_fading == read(state_max(mdp, after_fading), mdp.state)
    chosen = state_max(mdp, jnp.where(is_chosen, action_values, -jnp.inf))
    advantage = action_values - read(chosen, mdp.state)
    is_better = advantage > _CLEAR_ADVANTAGE * (action_values - after_fading)
    return state_max(mdp, (is_better & ~episodes.is_idle).astype(float)) > 0
