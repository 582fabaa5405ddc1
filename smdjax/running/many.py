"""The values of many policies on one MDP. None depends on which others are scored with it."""

import numpy as np

from smdjax.chains.sparse_mdp import SparseMDP
from smdjax.evaluation.values import start_value

# Up to these sizes, a call of LAPACK for each policy costs more than its arithmetic.
_TINY_STATES, _TINY_PAIRS = 16, 64


def start_values(model: SparseMDP, weights: np.ndarray) -> np.ndarray:
    """[B]: `start_value` of the policies [B, N], found faster where the MDP is tiny."""
    is_tiny = model.states <= _TINY_STATES and model.pairs <= _TINY_PAIRS
    if not is_tiny or model.objective.kind != "discounted":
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
