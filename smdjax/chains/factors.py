"""Direct solvers of ``(diag(leave + moves 1) - moves) x = b``, where `moves` and `leave` are >= 0.

Elimination in such a matrix needs no exchange of rows, and without one a state's value never mixes
with that of a state that it cannot reach. Only the pivots can then lose digits, which shows in the
solution for ``b = leave``: it should be 1. Where it is not, each pivot is instead summed from the
rest of its row, after Grassmann, Taksar and Heyman (GTH), and nothing is ever subtracted.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import linalg

from smdjax.chains.graphs import rows_of

# Every state is left at least at this rate, which keeps all quotients finite.
NEVER = 1e-250
# Dense LU gives way to GTH above this relative error.
_DENSE_ERROR = 1e-10
# Sparse GTH is far slower than sparse LU, so LU is kept up to an error that `System` can correct.
_SPARSE_ERROR = 1e-4
# A diagonal that leads its row by this share stays the pivot despite rounding.
_LEAD = 2e-15
# State reduction hands over to dense elimination when this share of the entries has filled in.
_FILLED = 0.05


class Factorisation(Protocol):
    """A factorised matrix, whose solutions have about the relative error `error`."""

    error: float

    def solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        """``A^-1 right``, or with A's transpose."""


class DenseFactors:
    """A block diagonal matrix with blocks of `states` rows. If `rough`, LU is not checked."""

    error = 0.0

    def __init__(
        self, moves: sparse.csr_array, leave: np.ndarray, states: int, *, rough: bool = False
    ) -> None:
        folded = (moves.data, moves.indices % states, moves.indptr)
        blocks = -sparse.csr_array(folded, (len(leave), states)).toarray()
        blocks, leave = blocks.reshape(-1, states, states), leave.reshape(-1, states)
        self._order = order = np.arange(states, dtype=np.int32)
        self._blocks = blocks.copy()
        self._blocks[:, order, order] = _diagonal(-blocks.sum(axis=2), leave)
        # LAPACK reads each block as its transpose, whose columns the diagonal dominates.
        exchanges = [lapack.dgetrf(block.T, overwrite_a=True)[1] for block in self._blocks]
        sound = np.all(np.array(exchanges) == order, axis=1)
        if not rough:
            ones = self.solve(leave.ravel(), False).reshape(leave.shape)
            sound &= np.all(np.abs(ones - 1) <= _DENSE_ERROR, axis=1)
        if not sound.all():
            self._blocks[~sound] = _eliminated(blocks[~sound], leave[~sound])

    def solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        parts = zip(self._blocks, right.reshape(len(self._blocks), -1), strict=True)
        form = int(not transpose)
        return np.concatenate([lapack.dgetrs(lu.T, self._order, b, form)[0] for lu, b in parts])


def _diagonal(moving: np.ndarray, leave: np.ndarray) -> np.ndarray:
    return moving + np.maximum(leave, _LEAD * moving)


def _eliminated(blocks: np.ndarray, leave: np.ndarray) -> np.ndarray:
    """The GTH factors of the blocks [B, S, S], in place and laid out as LAPACK's."""
    leave = np.maximum(leave, NEVER)
    for k in range(blocks.shape[1]):
        row, column = blocks[:, k, k + 1 :], blocks[:, k + 1 :, k]
        blocks[:, k, k] = pivot = leave[:, k] - row.sum(axis=1)
        row /= pivot[:, None]
        blocks[:, k + 1 :, k + 1 :] -= column[:, :, None] * row[:, None]
        leave[:, k + 1 :] -= column * (leave[:, k] / pivot)[:, None]
    return blocks


def tiny_start_values(pairs: np.ndarray, start: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[B]: the values from `start` [S] of many policies on one tiny MDP, by GTH elimination.

    The policies lie along the last axis, so each operation works on a whole row of them. On a few
    states that is about ten times faster than `DenseFactors`, which calls LAPACK for each policy.

    Args:
        pairs: [S, actions, S + 2]; for each state and action, the probabilities of moving to each
            state, then the probability of stopping, which is positive, and then the reward.
        weights: [actions, S, B]; each policy's probabilities.
    """
    _, states, count = weights.shape
    # The start is one more row, so that its reward is the value once every state is eliminated.
    rows = np.zeros((states + 1, states + 2, count))
    rows[-1, :states] = start[:, None]
    for action, weight in enumerate(weights):
        rows[:-1] += pairs[:, action, :, None] * weight[:, None]
    for _ in range(states):
        # Python's `sum` adds in one order, where NumPy's order would depend on B.
        onward = rows[0, 1:] / sum(rows[0, 1:-1])
        arriving, rows = rows[1:, :1], rows[1:, 1:]
        rows += arriving * onward
    return rows[0, -1]


class _SparseLU:
    def __init__(self, moves: sparse.csr_array, leave: np.ndarray) -> None:
        matrix = sparse.diags_array(_diagonal(moves.sum(axis=1), leave), format="csr") - moves
        self._lu = linalg.splu(matrix.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=4)
        self.error = float(np.abs(self.solve(leave, False) - 1).max())

    def solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        return self._lu.solve(right, "T" if transpose else "N")


def sparse_factors(
    moves: sparse.csr_array, leave: np.ndarray, *, rough: bool = False
) -> Factorisation:
    """Sparse LU where that is accurate, or where a `rough` answer will do, and otherwise GTH."""
    try:
        factors = _SparseLU(moves, leave)
    except RuntimeError:  # A pivot has rounded to zero.
        return Reduction(moves, leave)
    return factors if rough or factors.error <= _SPARSE_ERROR else Reduction(moves, leave)


class _Round(NamedTuple):
    """The removal of states that are not each other's neighbours."""

    gone: np.ndarray  # [states before], bool
    rate: np.ndarray  # [gone]: the pivots
    into: sparse.csr_array  # [kept, gone]: steps spent in a removed state, per step in a kept one
    out: sparse.csr_array  # [gone, kept]: where a removed state moves


class Reduction:
    """Sparse GTH, which keeps a way out that is taken once in 1e30 steps."""

    error = 0.0

    def __init__(self, moves: sparse.csr_array, leave: np.ndarray) -> None:
        self._rounds: list[_Round] = []
        leave, random = np.maximum(leave, NEVER), np.random.default_rng(0)
        while 0 < (moves := _between_states(moves)).nnz < _FILLED * len(leave) ** 2:
            gone = _independent(moves, random)
            kept, removed = moves[~gone], moves[gone]
            rate = removed.sum(axis=1) + leave[gone]
            into = kept[:, gone] @ sparse.diags_array(1 / rate)
            out = sparse.diags_array(1 / rate) @ removed[:, ~gone]
            moves, leave = kept[:, ~gone] + kept[:, gone] @ out, leave[~gone] + into @ leave[gone]
            self._rounds.append(_Round(gone, rate, into, out))
        self._core = DenseFactors(moves, leave, len(leave)) if moves.nnz else None
        self._leave = leave

    def solve(self, right: np.ndarray, transpose: bool) -> np.ndarray:
        removed = []
        for step in self._rounds:
            removed.append(right[step.gone])
            right = right[~step.gone] + (step.out.T if transpose else step.into) @ removed[-1]
        x = right / self._leave if self._core is None else self._core.solve(right, transpose)
        for step, own in zip(reversed(self._rounds), reversed(removed), strict=True):
            kept, x = x, np.empty(len(step.gone))
            x[~step.gone] = kept
            x[step.gone] = own / step.rate + (step.into.T if transpose else step.out) @ kept
        return x


def _between_states(moves: sparse.csr_array) -> sparse.csr_array:
    moves = moves.tocsr(copy=True)
    moves.data[moves.indices == rows_of(moves)] = 0
    moves.eliminate_zeros()
    return moves


def _independent(moves: sparse.csr_array, random: np.random.Generator) -> np.ndarray:
    """States of which no two are neighbours. Those that would add few entries go first."""
    row, column, size = rows_of(moves), moves.indices, moves.shape[0]
    order = np.diff(moves.indptr) * np.bincount(column, minlength=size) + random.random(size)
    chosen = np.ones(size, bool)
    chosen[np.where(order[row] > order[column], row, column)] = False
    return chosen
