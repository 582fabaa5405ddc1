"""State reduction, after Grassmann, Taksar and Heyman, for chains that nearly fall apart.

A policy may leave a set of states once in 1e30 steps, and its gain then depends on where it
goes. Gaussian elimination rounds that chance away. Here no probability is ever subtracted, so
each keeps its relative accuracy.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# A rate below this counts as zero, which keeps every quotient finite.
_NEVER = 1e-250


class _Round(NamedTuple):
    """The removal of states that are not each other's neighbours."""

    gone: np.ndarray  # [states before], bool
    into: sparse.csr_array  # [kept, gone]: steps spent in a removed state, per step in a kept one
    out: sparse.csr_array  # [gone, kept]: where a removed state moves
    rate: np.ndarray  # [gone]: its chance of moving
    time: np.ndarray  # [kept]: the steps that one step now stands for


class Reduction:
    """A chain's long-run behaviour, from its transitions between different states.

    States are removed until only one is left of each closed class. The methods are those of
    `chains.Fundamental`.
    """

    def __init__(self, moves: sparse.csr_array) -> None:
        self._rounds: list[_Round] = []
        random = np.random.default_rng(0)
        while (moves := _pruned(moves)).nnz:
            rate = moves.sum(axis=1)
            gone = _independent(moves, rate, random)
            kept = moves[~gone]
            into = kept[:, gone] @ sparse.diags_array(1 / rate[gone])
            out = sparse.diags_array(1 / rate[gone]) @ moves[gone][:, ~gone]
            time = 1 + into.sum(axis=1)
            moves = sparse.diags_array(1 / time) @ (kept[:, ~gone] + kept[:, gone] @ out)
            self._rounds.append(_Round(gone, into, out, rate[gone], time))

    def gain(self, reward: np.ndarray) -> np.ndarray:
        """The long-run average of `reward` from each state."""
        gain, _ = self._gather(reward)
        for step in reversed(self._rounds):
            gain = _merge(step.gone, step.out @ gain, gain)
        return gain

    def total(self, excess: np.ndarray) -> np.ndarray:
        """A solution of ``(I - P) h = excess``, for an `excess` of no gain."""
        left, removed = self._gather(excess)
        total = np.zeros_like(left)
        for step, own in zip(reversed(self._rounds), reversed(removed), strict=True):
            total = _merge(step.gone, own / step.rate + step.out @ total, total)
        return total

    def limit(self, law: np.ndarray) -> np.ndarray:
        """The long-run share of time in each state, from a start law."""
        for step in self._rounds:
            law = law[~step.gone] + law[step.gone] @ step.out
        for step in reversed(self._rounds):
            law = _merge(step.gone, (law / step.time) @ step.into, law / step.time)
        return law

    def _gather(self, reward: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The mean reward of each state that is left, and of each removed one at its removal."""
        removed = []
        for step in self._rounds:
            removed.append(reward[step.gone])
            reward = (reward[~step.gone] + step.into @ removed[-1]) / step.time
        return reward, removed


def rows_of(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def _pruned(moves: sparse.csr_array) -> sparse.csr_array:
    moves = moves.tocsr(copy=True)
    moves.data[(moves.data < _NEVER) | (moves.indices == rows_of(moves))] = 0
    moves.eliminate_zeros()
    return moves


def _independent(
    moves: sparse.csr_array, rate: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """States that move, no two of them neighbours. Those that would add few entries go first."""
    row, column = rows_of(moves), moves.indices
    fill = np.diff(moves.indptr) * np.bincount(column, minlength=len(rate))
    order = np.where(rate > 0, fill + random.random(len(rate)), np.inf)
    chosen = rate > 0
    chosen[np.where(order[row] > order[column], row, column)] = False
    return chosen


def _merge(mask: np.ndarray, where_true: np.ndarray, where_false: np.ndarray) -> np.ndarray:
    merged = np.empty(len(mask))
    merged[mask], merged[~mask] = where_true, where_false
    return merged
