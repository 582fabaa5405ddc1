"""Many answers on one tiny MDP, scored at once. No score depends on the other answers.

One at a time, the calls would cost several times as much as the arithmetic.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.evaluation.gap import duality_gap
from smdjax.evaluation.host import without_samplers
from smdjax.evaluation.values import start_value
from smdjax.loop.solver import Answer
from smdjax.problems import MDP, Problem

# A deterministic policy on so many pairs is the bits of one integer.
_TINY_STATES, _TINY_PAIRS = 16, 64
# Gaps are taken so many at a time, in calls of so many turns. Fixed shapes fix the rounding.
_GAPS_AT_ONCE, _TURNS = 32, 128


def _is_tiny(mdp: MDP | SparseMDP) -> bool:
    return mdp.states <= _TINY_STATES and mdp.pairs <= _TINY_PAIRS


def takes_gaps(problem: Problem) -> bool:
    """Whether `gaps` is the faster way to a problem's duality gaps."""
    if not isinstance(problem, MDP) or not problem.has_table:
        return False
    return _is_tiny(problem) and not (problem.constraints or problem.total or problem.horizon)


def gaps(mdp: MDP, values: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
    """[B]: the duality gaps at the values [B, S] and the occupancies [B, S, actions]."""
    size, found = _GAPS_AT_ONCE * _TURNS, []
    for first in range(0, len(values), size):
        count = min(size, len(values) - first)
        points = [np.zeros((size, *x.shape[1:]), x.dtype) for x in (values, occupancy)]
        for padded, given in zip(points, (values, occupancy), strict=True):
            padded[:count] = given[first : first + count]
        found.append(np.asarray(_gaps(without_samplers(mdp), count, *points))[:count])
    return np.concatenate(found)


@jax.jit
def _gaps(mdp: MDP, count: Any, *points: Array) -> Array:
    def gap(values: Array, occupancy: Array) -> Array:
        return duality_gap(mdp, Answer(values=values, occupancy=occupancy))

    def turn(number: Array, found: Array) -> Array:
        # With the answers last, each gather and scatter moves a whole row of them.
        own = (jnp.moveaxis(x.reshape(_TURNS, -1, *x.shape[1:])[number], 0, -1) for x in points)
        return found.at[number].set(jax.vmap(gap, -1)(*own))

    found = jnp.zeros((_TURNS, _GAPS_AT_ONCE))
    return lax.fori_loop(0, -(-count // _GAPS_AT_ONCE), turn, found).ravel()


def start_values(model: SparseMDP, weights: np.ndarray) -> np.ndarray:
    """[B]: `start_value` of the policies [B, N], found faster where the MDP is tiny."""
    if not _is_tiny(model) or model.objective.kind != "discounted":
        return start_value(model, weights)
    by_pair, values = np.ascontiguousarray(weights.T), np.empty(len(weights))
    # Deterministic policies repeat, and an optimal one must get the optimal value's very bits.
    pure = np.count_nonzero(by_pair, axis=0) == model.states
    if not pure.all():
        values = model.sign * _eliminated(model, by_pair) + 0.0
    if pure.any():
        codes = (by_pair[:, pure].T != 0) @ (
            np.uint64(1) << np.arange(model.pairs, dtype=np.uint64)
        )
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        values[pure] = start_value(model, weights[pure][first])[which]
    return values


def _eliminated(model: SparseMDP, weights: np.ndarray) -> np.ndarray:
    """[B]: the values of the policies [N, B], by GTH elimination of all of them at once.

    Python's `sum` adds in one order, where NumPy's would depend on B.
    """
    discount, states = model.objective.discount, model.states
    # A row has the chances of moving to each state, that of stopping, and the reward.
    stopping = np.full(model.pairs, 1 - discount)
    by_pair = np.column_stack([discount * model.moves.toarray(), stopping, model.reward])
    rows = np.zeros((states, states + 2, weights.shape[1]))
    for state, row, weight in zip(model.state, by_pair, weights, strict=True):
        rows[state] += row[:, None] * weight
    for k in range(states):
        rest = rows[k, k + 1 :]
        rest /= sum(rest[:-1])
        for later in rows[k + 1 :]:
            later[k + 1 :] += later[k] * rest
    values = rows[:, -1]
    for k in reversed(range(1, states)):
        values[:k] += rows[:k, k] * values[k]
    return np.asarray(sum(model.start[:, None] * values))
