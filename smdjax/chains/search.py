"""A nearly optimal policy under a discount, from which policy iteration has little left to do.

Value iteration comes first, and is all that a chain needs if it mixes fast. Modified policy
iteration follows, in which a few Krylov steps evaluate each policy. Nothing here needs to be
right, as its answer is only a start.
"""

from typing import NamedTuple

import numpy as np

from smdjax._core import progress
from smdjax.chains import linear
from smdjax.chains.linear import System
from smdjax.chains.sparse_mdp import SparseMDP

# An action replaces another only if it is better by this share of its value.
_TIE = 1e-12
# The most steps of modified policy iteration.
_MAX_STEPS = 200
# The most products in one evaluation.
_MAX_PRODUCTS = 1000

# The rest were chosen by experiment on the problems of benchmarks/exact.py.
# Value iteration takes at least this many steps before it is given up.
_LEAST_VALUE_STEPS = 12
# After those, it goes on only while each step shrinks the span of its changes by this factor.
_CONTRACTION = 0.85
# It has converged once that span is this share of a typical reward.
_SPAN = 1e-6
# An evaluation reduces the residual by this factor while the policy still changes.
_ROUGH = 0.3
# Once the policy has stopped changing, it reduces the residual by this factor.
_FINAL = 1e-3
# The residual that an evaluation may leave shrinks by at least this factor at each step.
_TIGHTER = 0.8
# No evaluation is asked to reduce the residual by more than this.
_MOST_REDUCTION = 1e-8
# The chance of stopping starts here. An early policy may never leave a poor region, which only a
# short horizon makes easy to evaluate.
_FIRST_STOPPING = 1e-3
# That chance shrinks by this factor at each step in which the policy has settled.
_STOPPING_DECAY = 0.1
# A policy has settled if a step changes at most this share of its actions.
_SETTLED_SHARE = 0.1
# So small a share of changed actions is left to exact iteration.
_FEW = 1e-4
# Steps of value iteration get this share of an evaluation's work.
_SWEEP_SHARE = 0.25
# One sparse LU costs about as much as this many steps of value iteration.
_MAX_SWEEPS = 30


class RoughPolicy(NamedTuple):
    """A deterministic policy, and roughly its values ``level + relative``."""

    pairs: np.ndarray
    level: float
    relative: np.ndarray
    direct: bool  # whether its linear system was factorised


def search(model: SparseMDP, stopping: float) -> RoughPolicy:
    """A good policy at the discount ``1 - stopping``."""
    found, converged = _iterate_values(model, stopping)
    if converged:
        return found
    state = _ModifiedIteration(model, stopping, found)
    state.look_further(
        stopping if model.states <= linear.DENSE_LU_STATES else max(stopping, _FIRST_STOPPING)
    )
    pairs, reduction, seen = found.pairs, _ROUGH, set()
    for step in range(1, _MAX_STEPS):
        # Many steps suggest a long graph, on which a greedy step spreads good news too slowly.
        suspicious = step.bit_count() == 1 and (step >= 16 or state.direct)
        state.direct |= suspicious
        products = state.evaluate(pairs, reduction)
        if state.direct and suspicious:
            state.explore()
        sweeps = _MAX_SWEEPS if state.direct else _SWEEP_SHARE * products * state.share
        greedy = state.improve(pairs, min(int(sweeps), _MAX_SWEEPS))
        changed = np.count_nonzero(greedy != pairs)
        progress.report(f"search step {step}, which changed {changed:,} actions")
        seen.add(hash(pairs.tobytes()))
        pairs, repeated = greedy, hash(greedy.tobytes()) in seen
        if state.stopping > stopping:
            settled = changed <= _SETTLED_SHARE * model.states
            leap = (
                0 if state.direct else _STOPPING_DECAY**4 if repeated else _STOPPING_DECAY**settled
            )
            state.look_further(max(stopping, leap * state.stopping))
            seen.clear()
            continue
        final = reduction == _FINAL and changed <= _FEW * model.states
        if final or (repeated and (reduction == _FINAL or state.direct)):
            break
        reduction = _FINAL if repeated else _ROUGH
    return RoughPolicy(pairs, state.level, state.values, state.direct)


def _iterate_values(model: SparseMDP, stopping: float) -> tuple[RoughPolicy, bool]:
    """Relative value iteration, which drops the actions that have fallen far behind."""
    sample = np.abs(model.reward[:: model.pairs // 1000 + 1])
    goal = _SPAN * max(np.median(sample), model.least_reward)
    numbers, values, scores = np.arange(model.pairs), np.zeros(model.states), model.reward
    spans = []
    while True:
        best = model.by_state(scores, np.maximum)
        change = best - values
        spans.append(np.ptp(change))
        # If every state went on changing as the one that changes least, it would end this high.
        least = change[np.abs(change).argmin()]
        level, values = least / stopping, best - least
        rate = (spans[-1] / spans[-3]) ** 0.5 if len(spans) > 2 else 1.0
        if not spans[-1] > goal or (len(spans) > _LEAST_VALUE_STEPS and not rate < _CONTRACTION):
            break
        if rate < _CONTRACTION and model.pairs > 1.5 * model.states:
            margin = spans[-1] * rate / (1 - rate)
            kept = scores >= (best - margin)[model.state]
            if np.count_nonzero(kept) < model.pairs / 2.5:
                model, numbers = model.restricted(kept), numbers[kept]
        scores = model.ahead((1 - stopping) * values)
        scores += model.reward
        progress.report(f"step {len(spans)} of value iteration")
    return RoughPolicy(numbers[model.best_pairs(scores)], level, values, False), bool(
        spans[-1] <= goal
    )


class _ModifiedIteration:
    """Modified policy iteration. Values are a common `level`, which may be huge, plus `values`."""

    level: float

    def __init__(self, model: SparseMDP, stopping: float, start: RoughPolicy) -> None:
        self._model, self.stopping, self.direct = model, stopping, start.direct
        self._move_to(start.level, start.relative)
        self.look_further(stopping)
        self._allowed = np.inf
        self.share = model.states / model.pairs

    def evaluate(self, pairs: np.ndarray, reduction: float) -> int:
        """Bring the values nearer to a policy's, and return the products that this took."""
        system = self._system(pairs)
        if system.is_factorised:
            self._move_to(0.0, system.estimate(self._model.reward[pairs], reduction))
        ahead = self._reward[pairs] + system.moves @ self.values
        residual = ahead - self.values / self._wait[pairs]
        # A huge value's own rounding must not hide what is left to do elsewhere.
        residual[np.abs(residual) < _TIE / 100 * np.abs(ahead)] = 0
        # Each evaluation must be better than the last, or errors could feed on each other.
        size = np.linalg.norm(residual)
        self._allowed = min(reduction * size, _TIGHTER * self._allowed) or self._allowed
        reduction = max(self._allowed / size, _MOST_REDUCTION) if size else 1
        self._move_to(self.level, self.values + system.estimate(residual, reduction))
        self.direct = system.is_factorised
        return system.products

    def look_further(self, stopping: float) -> None:
        """Change the discount, and keep what the level earns a step."""
        self.level, self.stopping = self.level * self.stopping / stopping, stopping
        # A pair is taken until it moves or stops, so a long wait needs no more steps.
        self._wait = 1 / (stopping + (1 - stopping) * self._model.moving)

    def _move_to(self, level: float, values: np.ndarray) -> None:
        least = values[np.abs(values).argmin()]
        self.level, self.values = level + least, values - least
        self._reward = self._model.reward - self.stopping * self.level

    def improve(self, pairs: np.ndarray, sweeps: int) -> np.ndarray:
        """The greedy policy after some steps of value iteration, keeping `pairs` where they tie."""
        for _ in range(sweeps):
            self.values = self._model.by_state(self._scores(), np.maximum)
        scores = self._scores()
        best = self._model.best_pairs(scores)
        self.values = scores[best]
        return np.where(self.values > scores[pairs] + _TIE * np.abs(self.values), best, pairs)

    def explore(self) -> None:
        """Try heading for the richest state, and for those that can improve.

        The best of several policies' values is still a lower bound on the optimum.
        """
        model, scores = self._model, self._scores()
        best = model.best_pairs(scores)
        improving = scores[best] > self.values + _TIE * np.abs(self.values)
        if model.states <= _MAX_SWEEPS or not improving.any():
            return
        for targets in (best == scores.argmax(), improving):
            trial = np.where(targets, best, model.heading_for(targets))
            if (system := self._system(trial)).is_factorised:
                self.values = np.maximum(self.values, system.estimate(self._reward[trial], 0))

    def _scores(self) -> np.ndarray:
        scores = self._model.moves @ ((1 - self.stopping) * self.values)
        scores += self._reward
        scores *= self._wait
        return scores

    def _system(self, pairs: np.ndarray) -> System:
        moves, leave = self._model.moves[pairs], np.full(len(pairs), self.stopping)
        moves.data *= 1 - self.stopping
        return System(moves, leave, rough=True, budget=_MAX_PRODUCTS, direct=self.direct)
