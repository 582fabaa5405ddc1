"""Optimal policies without limits. Here a deterministic policy is `pairs`, one for each state."""

import dataclasses
import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from smdjax.chains.reduction import rows_of
from smdjax.evaluation.chains import Chain
from smdjax.evaluation.host import Model

# An action replaces another only if it is better by this share of the values' size.
_TIE = 1e-13
# Gains come from worse conditioned systems than one step's look-ahead.
_GAIN_TIE = 1e-10
# Average-reward iteration starts from the optimum under this discount. From any other start it
# can pass through policies whose bias is astronomical, and need as many steps as there are states.
_NEARLY_AVERAGE = 1 - 1e-8
_MAX_AVERAGE_STEPS = 200
# Steps of value iteration that together cost less than one sparse LU.
_SWEEPS = 30


def optimal_weights(model: Model) -> np.ndarray:
    """[N]: a deterministic policy that is optimal from every state, ignoring any limits."""
    # Shifting and scaling the reward changes no policy's rank, and makes tolerances relative.
    reward = model.reward - np.clip(0, model.reward.min(), model.reward.max())
    model = dataclasses.replace(model, reward=reward / (np.abs(reward).max() or 1))
    if model.discount < 1:
        return model.taking(_discounted(model))
    pairs = _discounted(dataclasses.replace(model, discount=_NEARLY_AVERAGE))
    return model.taking(_average(model, pairs))


def heading_for(model: Model, targets: np.ndarray) -> np.ndarray:
    """[N]: a score for each pair, such that the best pairs lead to a target where any can."""
    table = model.transitions
    graph = sparse.csr_array(
        (table.data, table.indices, table.indptr[model.first_pair]), (model.states,) * 2
    )
    distance = csgraph.dijkstra(
        graph.T, indices=np.flatnonzero(targets), unweighted=True, min_only=True
    )
    distance = np.minimum(distance, model.states)
    closer = np.minimum.reduceat(distance[table.indices], table.indptr[:-1]) < distance[model.state]
    return 2 * model.states * closer - table @ distance


def _look_ahead(model: Model, values: np.ndarray) -> np.ndarray:
    return model.reward + model.discount * (model.transitions @ values)


def _discounted(model: Model) -> np.ndarray:
    """Howard's iteration, with shortcuts for graphs that are many steps across."""
    pairs, record = model.best_pairs(model.reward), np.full(model.states, -np.inf)
    for step in itertools.count(1):
        chain = Chain(model, model.taking(pairs)[None])
        values, wide = chain.values(model.reward)[0], chain.system.factorised
        del chain
        tie = _TIE * np.abs(values).max()
        # Rounding can make tied actions take turns at looking better. But a true improvement
        # raises some state's value above all its earlier ones, so no cycle gets past this test.
        if not np.any(values > record + tie):
            break
        record = np.maximum(record, values)
        scores = _look_ahead(model, values)
        improving = model.by_state(scores, np.maximum) > scores[pairs] + tie
        if not improving.any():
            break
        if wide:
            pairs = _leap(model, pairs, values, improving, explore=step.bit_count() == 1)
        else:
            pairs = np.where(improving, model.best_pairs(scores), pairs)
    return pairs


def _leap(
    model: Model, pairs: np.ndarray, values: np.ndarray, improving: np.ndarray, *, explore: bool
) -> np.ndarray:
    """A better policy, for a graph on which a greedy step would spread good news too slowly.

    The best of several policies' values is still a lower bound on the optimum, and so is any
    step of value iteration from it. A policy that is greedy for such a bound earns at least it.
    """
    if explore:
        scores = _look_ahead(model, values)
        for targets in (np.arange(model.states) == model.state[scores.argmax()], improving):
            heading = model.best_pairs(heading_for(model, targets))
            trial = np.where(targets, model.best_pairs(scores), heading)
            values = np.maximum(
                values, Chain(model, model.taking(trial)[None]).values(model.reward)[0]
            )
    for _ in range(_SWEEPS):
        scores = _look_ahead(model, values)
        values = model.by_state(scores, np.maximum)
    return np.where(values > scores[pairs], model.best_pairs(scores), pairs)


def _average(model: Model, pairs: np.ndarray) -> np.ndarray:
    """Multichain policy iteration: improve the gain if possible, and otherwise the bias."""
    table = model.transitions
    seen: set[int] = set()
    best, best_gain = pairs, -np.inf
    while (mark := hash(pairs.tobytes())) not in seen and len(seen) < _MAX_AVERAGE_STEPS:
        seen.add(mark)
        chain = Chain(model, model.taking(pairs)[None])
        gain = chain.values(model.reward)
        if gain.mean() >= best_gain - _TIE:
            best, best_gain = pairs, max(gain.mean(), best_gain)
        drift = _gain_drift(model, gain[0])
        drift[pairs] = 0
        improving, scores = model.by_state(drift, np.maximum) > 0, drift
        if not improving.any():
            bias = chain.bias(model.reward, gain)[0]
            scores = np.where(drift < 0, -np.inf, model.reward + table @ bias)
            tie = _GAIN_TIE + _TIE * model.by_state(table @ np.abs(bias), np.maximum)
            improving = model.by_state(scores, np.maximum) > scores[pairs] + tie
        pairs = np.where(improving, model.best_pairs(scores), pairs)
    return best


def _gain_drift(model: Model, gain: np.ndarray) -> np.ndarray:
    """[N]: the expected change of gain in one step, with rounding errors set to zero.

    Each successor is compared on its own, since even the rarest move to a better class counts.
    """
    if np.ptp(gain) <= _GAIN_TIE:
        return np.zeros(model.pairs)
    table = model.transitions
    change = gain[table.indices] - gain[model.state][rows_of(table)]
    change *= table.data * (np.abs(change) > _GAIN_TIE)
    drift, size = (np.add.reduceat(x, table.indptr[:-1]) for x in (change, np.abs(change)))
    return drift * (np.abs(drift) > _GAIN_TIE * size)
