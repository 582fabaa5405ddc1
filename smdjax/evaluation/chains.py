"""The Markov chains that policies induce, and what is earned along them.

A batch of B policies is handled as one chain of B * S states, in B separate blocks.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from smdjax.chains.linear import DenseSystem, SparseSystem
from smdjax.chains.reduction import Reduction, rows_of
from smdjax.evaluation.host import Model

DENSE_STATES = 350
# The numbers in one batch of dense matrices, which then stays in the processor's cache.
_BATCH_ENTRIES = 2**18


def batch_size(model: Model) -> int:
    """The most policies that one `Chain` takes."""
    if model.states > DENSE_STATES:
        return 1
    return max(_BATCH_ENTRIES // max(model.states**2, model.pairs), 1)


def induced_transitions(model: Model, weights: np.ndarray) -> sparse.csr_array:
    """[B * S, S]: the transition matrices of the policies [B, N], one above another."""
    used = np.flatnonzero(weights)
    first = model.pairs * np.arange(len(weights))[:, None] + model.first_pair[:-1]
    offsets = np.searchsorted(used, np.append(first, weights.size))
    # SciPy would copy the whole table to widen its indices if these were wider.
    pairs, offsets = (used % model.pairs).astype(np.int32), offsets.astype(np.int32)
    choice = sparse.csr_array((weights.ravel()[used], pairs, offsets), (first.size, model.pairs))
    return choice @ model.transitions


def closed_classes(transitions: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Whether each state is recurrent, and the first state of its communicating class."""
    count, label = csgraph.connected_components(transitions, connection="strong")
    source = np.repeat(label, np.diff(transitions.indptr))
    closed = np.ones(count, bool)
    closed[source[source != label[transitions.indices]]] = False
    return closed[label], np.unique(label, return_index=True)[1][label]


class Chain:
    """The chains of the policies `weights` [B, N]. Rewards are [N], and results are [B, ...]."""

    def __init__(self, model: Model, weights: np.ndarray) -> None:
        self.model, self.weights = model, weights
        transitions, states = induced_transitions(model, weights), model.states
        self._long_run = Fundamental(transitions) if model.discount == 1 else None
        if self._long_run is not None:
            self.system = self._long_run.system
        elif states <= DENSE_STATES:
            blocks = transitions.toarray().reshape(-1, states, states)
            self.system = DenseSystem(np.eye(states) - model.discount * blocks, guarded=False)
        else:
            matrix = sparse.eye_array(states, format="csr") - model.discount * transitions
            self.system = SparseSystem(matrix, guarded=False)

    def values(self, reward: np.ndarray) -> np.ndarray:
        """[B, S]: the discounted value, or the gain."""
        solve = self.system.solve if self._long_run is None else self._long_run.gain
        return solve(self._earned(reward).ravel()).reshape(len(self.weights), -1)

    def bias(self, reward: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[B, S]: the bias, whose long-run average is zero; under a discount, `values` itself."""
        if self._long_run is None:
            return values
        total = self._long_run.total((self._earned(reward) - values).ravel())
        return (total - self._long_run.gain(total)).reshape(values.shape)

    def occupancy(self) -> np.ndarray:
        """[B, N]: the share of time in each pair from the start law, which sums to 1."""
        start = np.tile(self.model.start, len(self.weights))
        if self._long_run is None:
            law = self.system.solve(start, transpose=True)
        else:
            law = self._long_run.limit(start)
        law = law.reshape(len(self.weights), -1).clip(0)
        return (law / law.sum(axis=1, keepdims=True))[:, self.model.state] * self.weights

    def _earned(self, reward: np.ndarray) -> np.ndarray:
        return self.model.by_state(self.weights * reward)


class Fundamental:
    """The long-run behaviour of any chain, periodic or multichain, from one matrix.

    The matrix is ``I - P``, plus 1 in each recurrent state's row at the first state of its
    class. Solving with a reward leaves each class's gain at that first state. The blocks for
    which this is too ill-conditioned are answered by `Reduction`.
    """

    def __init__(self, transitions: sparse.csr_array) -> None:
        size, self._states = transitions.shape
        row = rows_of(transitions)
        column = transitions.indices + (row - row % self._states)
        chance = np.where(row == column, 0, transitions.data)
        self._moves = sparse.csr_array((chance, column, transitions.indptr), (size, size))
        self._recurrent, self._first = closed_classes(self._moves)
        self._roots = np.flatnonzero(self._recurrent & (self._first == np.arange(size)))
        # Summing the moves gives 1 - P[i, i] even where that subtraction would round to zero.
        leaving = np.bincount(row, chance, size)
        members = np.flatnonzero(self._recurrent)
        self.system: DenseSystem | SparseSystem
        if self._states <= DENSE_STATES:
            rows = -transitions.toarray()
            rows[np.arange(size), np.arange(size) % self._states] = leaving
            rows[members, self._first[members] % self._states] += 1
            self.system = DenseSystem(rows.reshape(-1, self._states, self._states), guarded=True)
        else:
            ones = sparse.csr_array(
                (np.ones(len(members)), (members, self._first[members])), (size, size)
            )
            matrix = sparse.diags_array(leaving, format="csr") + ones - self._moves
            self.system = SparseSystem(matrix, guarded=True)

    def gain(self, reward: np.ndarray) -> np.ndarray:
        """The long-run average of `reward` from each state."""
        solved = self.system.solve(reward * self._recurrent)
        gain = np.repeat(solved[self._only_root], self._states)
        if self._multichain.any():
            absorbed = self.system.solve(solved[self._first] * self._recurrent)
            absorbed = np.where(self._recurrent, solved[self._first], absorbed)
            gain = np.where(self._multichain, absorbed, gain)
        return self._mended(gain, Reduction.gain, reward)

    def total(self, excess: np.ndarray) -> np.ndarray:
        """A solution of ``(I - P) h = excess``, for an `excess` of no gain."""
        return self._mended(self.system.solve(excess), Reduction.total, excess)

    def limit(self, law: np.ndarray) -> np.ndarray:
        """The long-run share of time in each state, from a start law."""
        mass = np.zeros_like(law)
        mass[self._only_root] = 1
        if self._multichain.any():
            reached = self.system.solve(law, transpose=True) * self._recurrent
            mass = np.where(self._multichain, np.bincount(self._first, reached, len(law)), mass)
        limit = self.system.solve(mass, transpose=True) * self._recurrent
        return self._mended(limit, Reduction.limit, law)

    @functools.cached_property
    def _multichain(self) -> np.ndarray:
        """Whether each state's block has several closed classes."""
        return np.repeat(np.bincount(self._roots // self._states) > 1, self._states)

    @functools.cached_property
    def _only_root(self) -> np.ndarray:
        """[B]: the first recurrent state of each block."""
        return self._roots[np.diff(self._roots // self._states, prepend=-1) > 0]

    @functools.cached_property
    def _reduction(self) -> Reduction:
        hard = np.repeat(self.system.unreliable, self._states)
        return Reduction(self._moves[hard][:, hard])

    def _mended(
        self, result: np.ndarray, exact: Callable[..., np.ndarray], given: np.ndarray
    ) -> np.ndarray:
        if self.system.unreliable.any():
            hard = np.repeat(self.system.unreliable, self._states)
            result[hard] = exact(self._reduction, given[hard])
        return result
