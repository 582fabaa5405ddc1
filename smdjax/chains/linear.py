"""The linear systems of Markov chains: many small ones at once, or one large and sparse."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

# A system that amplifies its right side by more than this has lost half of its digits.
_MAX_GAIN = 1e8
# Backward errors: the one aimed at, and the one accepted once rounding stops the progress.
_CONVERGED, _ACCEPTABLE = 2e-14, 1e-11
# BiCGSTAB is cheap but erratic; GCROT never lets the residual grow.
_ATTEMPTS = [(linalg.bicgstab, 30)] + [(linalg.bicgstab, 200)] * 3 + [(linalg.gcrotmk, 10)] * 50
# LU factors hold about the square of the widest cut through the graph. A grid's cuts are a few
# times the root of its size, and a graph of this many states is cheap whatever its cuts.
_GRID_WIDTH, _SMALL = 10, 1000


class DenseSystem:
    """A batch of matrices [B, S, S]. Vectors are [B * S].

    With `guarded`, `unreliable` [B] marks the matrices too near to singular to be trusted.
    """

    factorised = False

    def __init__(self, blocks: np.ndarray, *, guarded: bool) -> None:
        self._blocks, self._inverse = blocks, None
        self.unreliable = np.zeros(len(blocks), bool)
        if guarded:
            try:
                inverse = np.linalg.inv(blocks)
            except np.linalg.LinAlgError:
                self.unreliable = np.linalg.slogdet(blocks).sign == 0
                blocks[self.unreliable] = np.eye(blocks.shape[1])
                inverse = np.linalg.inv(blocks)
            self.unreliable |= ~(np.abs(inverse).sum(axis=2).max(axis=1) < _MAX_GAIN)
            inverse[self.unreliable] = 0
            self._inverse = inverse

    def solve(self, right: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """``A^-1 right``, or with A's transpose."""
        matrix = self._blocks if self._inverse is None else self._inverse
        matrix = matrix.swapaxes(1, 2) if transpose else matrix
        columns = right.reshape(len(matrix), -1, 1)
        if self._inverse is None:
            return np.linalg.solve(matrix, columns).ravel()
        return (matrix @ columns).ravel()


class SparseSystem:
    """One matrix, with the interface of `DenseSystem`.

    The two ways to solve it fail on opposite problems. A random graph mixes fast, so iteration
    converges, but its LU factors fill in. A path or a grid mixes slowly, but has narrow cuts and
    so sparse factors. `factorised` says whether this matrix proved to be of the second kind.
    """

    def __init__(self, matrix: sparse.csr_array, *, guarded: bool) -> None:
        self._matrix, self._guarded = matrix, guarded
        self._factors: Any = None
        self.unreliable = np.zeros(1, bool)
        self._probe = np.random.default_rng(0).random(matrix.shape[0])
        if guarded:
            self.unreliable |= not np.abs(self.solve(self._probe)).max() < _MAX_GAIN

    @property
    def factorised(self) -> bool:
        """Whether LU factors have been computed."""
        return self._factors is not None

    def solve(self, right: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """``A^-1 right``, or with A's transpose."""
        scale = np.abs(right).max()
        if scale == 0 or self.unreliable[0]:
            return np.zeros_like(right)
        matrix, right = self._matrix.T if transpose else self._matrix, right / scale
        x = None if self.factorised else self._iteratively(matrix, right)
        return scale * (
            self._directly(matrix, right, "T" if transpose else "N") if x is None else x
        )

    def _iteratively(self, matrix: Any, right: np.ndarray) -> np.ndarray | None:
        # A start with no zeros keeps BiCGSTAB from breaking down on a sparse right side.
        x, error = 1e-3 * np.abs(right).mean() * self._probe, np.inf
        for method, steps in _ATTEMPTS:
            x, before = _iterate(method, matrix, right, x, steps), error
            error = _backward_error(matrix, right, x)
            if error <= _CONVERGED or before / 2 < error <= _ACCEPTABLE:
                return x
            if error > _ACCEPTABLE and self._is_narrow:
                break
        return None

    def _directly(self, matrix: Any, right: np.ndarray, form: str) -> np.ndarray:
        try:
            self._factors = self._factors or linalg.splu(
                self._matrix.tocsc(), relax=1, panel_size=4
            )
        except RuntimeError:  # exactly singular
            self.unreliable[0] = True
            return np.zeros_like(right)
        x = self._factors.solve(right, form)
        if self._guarded:
            x += self._factors.solve(right - matrix @ x, form)
            self.unreliable[0] = not _backward_error(matrix, right, x) <= _ACCEPTABLE
        return np.zeros_like(right) if self.unreliable[0] else x

    @functools.cached_property
    def _is_narrow(self) -> bool:
        """Whether LU factors would be sparse. Hubs are left out, as they are eliminated last."""
        matrix = self._matrix
        size = matrix.shape[0]
        if size <= _SMALL:
            return True
        ordinary = (
            np.bincount(matrix.indices, minlength=size) + np.diff(matrix.indptr)
            < _GRID_WIDTH * size**0.5
        )
        graph = matrix[ordinary][:, ordinary]
        if graph.nnz <= 2 * graph.shape[0]:  # about one successor a state: trees and cycles
            return bool(ordinary.mean() > 0.5)
        place = np.argsort(csgraph.reverse_cuthill_mckee(graph))
        row, column = graph.tocoo().coords
        return bool(np.abs(place[row] - place[column]).max() <= _GRID_WIDTH * size**0.5)


def _iterate(
    method: Any, matrix: Any, right: np.ndarray, guess: np.ndarray, steps: int
) -> np.ndarray:
    """Improve a guess by one of SciPy's methods, which stop on the residual's Euclidean norm."""
    diagonal = matrix.diagonal()
    jacobi = linalg.LinearOperator(matrix.shape, lambda x: x / diagonal, dtype=float)
    target = _CONVERGED / 10 * (np.abs(right).mean() + np.abs(guess).mean()) * len(right) ** 0.5
    x, _ = method(matrix, right, guess, rtol=0, atol=target, maxiter=steps, M=jacobi)
    return x if np.isfinite(x).all() else guess


def _backward_error(matrix: Any, right: np.ndarray, x: np.ndarray) -> float:
    # The matrix has rows of norm about 1. So its transpose, which is stored by column and acts
    # on laws, is bounded in the l1 norm.
    order = 1 if matrix.format == "csc" else np.inf
    residual, *sizes = (np.linalg.norm(v, order) for v in (right - matrix @ x, right, x))
    return float(residual / sum(sizes))
