"""A nearly optimal policy under a discount, from which policy iteration has little left to do."""

from typing import NamedTuple

import numpy as np

from smdjax.chains.linear import System
from smdjax.chains.sparse_mdp import SparseMDP

# An action replaces another only if it is better by this share of its value.
_TIE = 1e-13
_MAX_STEPS = 200
# Steps of value iteration that together cost less than one sparse LU.
_SWEEPS = 30


class Found(NamedTuple):
    """A deterministic policy, and roughly its values."""

    pairs: np.ndarray
    values: np.ndarray
    direct: bool  # whether its linear system was factorised


def search(model: SparseMDP, stopping: float) -> Found:
    """Policy iteration at the discount ``1 - stopping``, with shortcuts for long graphs."""
    rate = stopping + (1 - stopping) * model.moving
    direct = False

    def look_ahead(values: np.ndarray) -> np.ndarray:
        return (model.reward + (1 - stopping) * (model.moves @ values)) / rate

    def evaluated(pairs: np.ndarray) -> np.ndarray:
        nonlocal direct
        leave = np.full(model.states, stopping)
        system = System((1 - stopping) * model.moves[pairs], leave, rough=True, direct=direct)
        values = system.estimate(model.reward[pairs], 1e-10)
        direct = system.is_factorised and not system.is_dense
        return values

    pairs, seen = model.best_pairs(model.reward), set()
    for step in range(1, _MAX_STEPS):
        values = evaluated(pairs)
        scores = look_ahead(values)
        best = model.best_pairs(scores)
        improving = scores[best] > scores[pairs] + _TIE * np.abs(values)
        if not improving.any() or pairs.tobytes() in seen:
            break
        seen.add(pairs.tobytes())
        if direct:
            # The best of several policies' values is still a lower bound on the optimum, and so
            # is any step of value iteration from it.
            richest = np.arange(model.states) == model.state[scores.argmax()]
            for targets in (richest, improving) if step.bit_count() == 1 else ():
                trial = np.where(targets, best, model.heading_for(targets))
                values = np.maximum(values, evaluated(trial))
            for _ in range(_SWEEPS):
                scores = look_ahead(values)
                values = model.by_state(scores, np.maximum)
            best, improving = model.best_pairs(scores), values > scores[pairs]
        pairs = np.where(improving, best, pairs)
    return Found(pairs, values, direct)
