"""How a walker's steps add up to an estimate, and when its walk is too short to trust.

A walker sums what it earns, weighted, and sums the weights. The estimate is the ratio of the totals
over all the walkers.

| accounting    | a walker                                        | a step's weight           |
|---------------|-------------------------------------------------|---------------------------|
| `Continuing`  | starts again with the chance 1 - gamma          | makes its age's gamma^t   |
| at gamma = 1  | goes on, and its first quarter is left out      | 1                         |
| `UntilTheEnd` | starts again at the end, until its last quarter | 1 for each episode        |
| `FixedLength` | starts again after T steps                      | gamma^t, and 1 an episode |
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smdjax._core.record import is_traced
from smdjax._core.status import Cause
from smdjax._core.types import PyTree
from smdjax.walks.intervals import BATCHES, Interval, burn_in, episodic_interval, long_run_interval

if TYPE_CHECKING:
    from smdjax.problems import MDP

# More walkers would give the interval more degrees of freedom, but each a shorter walk.
_WALKERS = 32
# There are only this many where the budget would make the walks too short.
_FEW_WALKERS = 6
# Under average reward, that is any walk of fewer steps than this.
_SHORT_WALK = 500
# The share of the discounted sum that may lie beyond a walk.
_MOST_TAIL = 1e-4
# Fewer episodes often miss an outcome whose chance is 10%, and so show too little spread.
_FEWEST_EPISODES = 20
# Under total reward, episodes count if they begin in this share of the walk. Those can then end,
# so none is left out for being long.
_LAST_START = 0.75
# An episode that takes this share of a walk suggests others that no walk can hold.
_LONGEST_EPISODE = 0.4


class Step(NamedTuple):
    """One step of W walkers."""

    time: Array  # the steps that each has taken before this one
    steps: Array  # the steps that each takes in all
    age: Array  # [W]: the steps since the episode began
    state: Array  # [W]
    successor: Array  # [W]
    earned: Array  # [W, 1 + K]: the reward and the costs
    chance: Array  # [W]: a fresh uniform number


class Entry(NamedTuple):
    """What a step adds to each walker's sums."""

    earned: Array  # [W, 1 + K], weighted
    weight: Array  # [W]
    restarts: Array  # [W], bool: whether the walker goes back to the start
    closes: Array  # [W], bool: whether its sums so far join the present batch


class Walked(NamedTuple):
    """A whole walk."""

    sums: Array  # [batches, W, 2 + K]: of the reward, the costs and the weight
    steps: Array
    state: Array  # [W]: where each walker ended
    age: Array  # [W]
    notes: PyTree


class Summary(NamedTuple):
    """The interval, and whether each cause of too short a walk applies.

    Where several causes apply, the status names the last of them.
    """

    interval: Interval
    shortfalls: dict[Cause, Array]


class Accounting:
    """An estimate from whole episodes. A subclass writes `entry`, and may add checks.

    Attributes:
        step_multiple: a walker's steps are a multiple of this, so that they divide into quarters.
    """

    step_multiple = 16

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp

    @property
    def unit(self) -> Array | float:
        """What turns the ratio of the sums into a value."""
        return 1.0

    def walkers(self, samples: int) -> int:
        """How many walkers share a budget."""
        return _WALKERS

    def entry(self, step: Step) -> Entry:
        """What a step counts for."""
        raise NotImplementedError

    def first_notes(self, walkers: int) -> PyTree:
        """What `summary` needs besides the sums, before any step."""
        return None

    def noted(self, notes: PyTree, step: Step, entry: Entry) -> PyTree:
        """The same after one more step."""
        return notes

    def summary(self, walk: Walked) -> Summary:
        """What the walk shows."""
        too_few = walk.sums[..., -1].sum() < _FEWEST_EPISODES
        return Summary(episodic_interval(walk.sums), {Cause.TOO_FEW_EPISODES: too_few})


class FixedLength(Accounting):
    """Episodes of so many `stages`, in which a step of a given age has the `weight` of that age."""

    def __init__(self, mdp: MDP, stages: int, weight: Callable[[Array], Array]) -> None:
        super().__init__(mdp)
        self.step_multiple, self.weight = stages, weight

    def entry(self, step: Step) -> Entry:
        mdp, earned, ends = self.mdp, step.earned, step.age == self.step_multiple - 1
        if mdp.final_reward is not None:
            final = jnp.where(ends, mdp.discount * mdp.final_reward[step.successor], 0)
            earned = earned.at[:, 0].add(final)
        weighted = self.weight(step.age.astype(float))[:, None] * earned
        return Entry(weighted, ends.astype(float), ends, ends)


class _Lengths(NamedTuple):
    """[W] each."""

    longest_episode: Array  # the steps of the longest that ended
    rest: Array  # the steps since the walker last moved or earned anything
    longest_rest: Array  # the longest `rest` that came to an end
    rested_in: Array  # the state where that was, which therefore is not absorbing; or -1


class UntilTheEnd(Accounting):
    """Episodes that last until a terminal state."""

    def entry(self, step: Step) -> Entry:
        ends = self.mdp.terminal[step.successor]
        counts = _counts(step.time - step.age, step.steps).astype(float)
        return Entry(counts[:, None] * step.earned, jnp.where(step.age == 0, counts, 0), ends, ends)

    def first_notes(self, walkers: int) -> _Lengths:
        zeros = jnp.zeros(walkers, jnp.int32)
        return _Lengths(zeros, zeros, zeros, zeros - 1)

    def noted(self, notes: _Lengths, step: Step, entry: Entry) -> _Lengths:
        idle = (step.successor == step.state) & (step.earned == 0).all(axis=1) & ~entry.restarts
        is_longest = ~idle & (notes.rest > notes.longest_rest)
        return _Lengths(
            jnp.maximum(notes.longest_episode, jnp.where(entry.restarts, step.age + 1, 0)),
            jnp.where(idle, notes.rest + 1, 0),
            jnp.where(is_longest, notes.rest, notes.longest_rest),
            jnp.where(is_longest, step.state, notes.rested_in),
        )

    def summary(self, walk: Walked) -> Summary:
        interval, shortfalls = super().summary(walk)
        share = _heavy_tail(walk)
        # A walker that has long been at rest has ended, though no terminal state says so.
        absorbed = (walk.notes.rest > walk.age // 2) & ~jnp.isin(walk.state, walk.notes.rested_in)
        unfinished = _counts(walk.steps - walk.age, walk.steps) & ~absorbed
        shortfalls[Cause.EPISODE_TOO_LONG] = share >= 1
        shortfalls[Cause.EPISODE_UNFINISHED] = unfinished.any()
        return Summary(interval.near_limit(share), shortfalls)


def _counts(began: Array, steps: Array) -> Array:
    """Whether an episode that began at this step is part of the estimate."""
    return began.astype(float) < _LAST_START * steps.astype(float)


def _heavy_tail(walk: Walked) -> Array:
    """Where the longest episode lies, from 0 if it is as expected to 1 at the limit.

    If their lengths were geometric, the longest of n would be about log(n) times the mean.
    """
    episodes = walk.sums[..., -1].sum()
    longest = walk.notes.longest_episode.max().astype(float) / walk.steps.astype(float)
    mean = _LAST_START * len(walk.state) / episodes
    expected = jnp.minimum(mean * jnp.log(episodes), _LONGEST_EPISODE / 2)
    return (longest - expected) / (_LONGEST_EPISODE - expected)


class Continuing(Accounting):
    """A mean for one step, under a discount or in the long run. The discount may be traced.

    Its notes [W, bits] count the steps after the burn-in on which each bit of the state was 1.
    """

    @property
    def unit(self) -> Array | float:
        return self.mdp.objective.scale

    def walkers(self, samples: int) -> int:
        discount = 1.0 if is_traced(self.mdp.discount) else float(np.asarray(self.mdp.discount))
        steps = samples // _WALKERS // self.step_multiple * self.step_multiple
        if discount < 1:
            return _FEW_WALKERS if discount**steps > _MOST_TAIL else _WALKERS
        return _FEW_WALKERS if samples < _WALKERS * _SHORT_WALK else _WALKERS

    def entry(self, step: Step) -> Entry:
        # The expected steps at an age are gamma^age (1 + (steps - 1 - age) (1 - gamma)).
        discount, left = self.mdp.discount, step.steps.astype(float) - 1 - step.age.astype(float)
        weight, stops = 1 / (1 + left * (1 - discount)), step.chance < 1 - discount
        return Entry(weight[:, None] * step.earned, weight, stops, stops | (discount == 1))

    def first_notes(self, walkers: int) -> Array:
        return jnp.zeros((walkers, self.mdp.states.bit_length()), jnp.int32)

    def noted(self, notes: Array, step: Step, entry: Entry) -> Array:
        bits = jnp.arange(notes.shape[1], dtype=jnp.int32)
        is_kept = (step.time >= burn_in(step.steps)).astype(jnp.int32)
        return notes + (step.state[:, None] >> bits[None] & is_kept)

    def summary(self, walk: Walked) -> Summary:
        discount, steps, ones = self.mdp.discount, walk.steps, walk.notes
        average = discount == 1
        long_run, settling = long_run_interval(walk.sums, ones, steps - burn_in(steps) - ones)
        shortfalls = {
            Cause.EXCURSION_UNFINISHED: average & settling.in_excursion,
            Cause.WALK_CORRELATED: average & settling.correlated,
            # Walkers in different closed classes look correlated too, and more samples cannot help.
            Cause.WALKERS_UNMIXED: average & settling.unmixed,
            Cause.WALK_TOO_SHORT: average & (steps < BATCHES),
            Cause.DISCOUNT_UNREACHED: ~average & (discount ** steps.astype(float) > _MOST_TAIL),
        }
        chosen = functools.partial(jnp.where, average)
        return Summary(jax.tree.map(chosen, long_run, episodic_interval(walk.sums)), shortfalls)
