"""Iterative solvers of a chain's linear system, for graphs whose LU factors would fill in."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy
from scipy.sparse import linalg

Operator = Callable[[np.ndarray], np.ndarray]
# An iterate, which is changed in place, the norm of its residual, and the products it took.
Iterates = Iterator[tuple[np.ndarray, float, int]]

# A method has stalled when this many products have not halved the residual.
_STALLED = 3000
# Sleijpen and van der Vorst's least cosine, which keeps BiCGSTAB going where the chain drifts.
_LEAST_COSINE = 0.7
# The products in one cycle of GCROT: SciPy's default.
_CYCLE = 20


class Krylov:
    """Solves ``(diag(rate) - moves) x = b``, with each row divided by its rate.

    A discount near 1 leaves one eigenvalue near 0, whose eigenvector is constant. Adding a matrix
    of rank one moves that eigenvalue alone, as the span bounds of value iteration do.
    """

    def __init__(self, moves: sparse.csr_array, leave: np.ndarray, rate: np.ndarray) -> None:
        self._moves, self._reversed, self._stay = moves, moves.T, 1 / rate
        self._moving = 1.0 * (rate > leave)
        ending = leave if self._moving.all() else leave + moves @ (1 - self._moving)
        ending = self._moving * ending * self._stay
        self._level = 1 / (ending.max() * self._moving.sum() or np.inf)
        self._shift = ending * self._level

    def solve(
        self, right: np.ndarray, transpose: bool, reduction: float, go_on: Callable[[int], bool]
    ) -> np.ndarray | None:
        """An x whose residual is `reduction` times `right`, or None if none was found.

        `go_on` is told of the products as they are spent, and may end the attempt.
        """
        right = right if transpose else right * self._stay
        unit = np.abs(right).max()
        if unit == 0 or not np.isfinite(unit):
            return right
        right = right / unit
        goal = reduction * np.linalg.norm(right)
        operator = self._backward if transpose else self._forward
        # BiCGSTAB is cheap but erratic; GCROT never lets the residual grow.
        for method in (_bicgstab, _gcrot):
            record, idle = np.inf, 0
            for x, residual, spent in method(operator, self._lifted(right) if transpose else right):
                if residual <= goal:
                    return unit * (x * self._stay if transpose else self._lifted(x))
                record, idle = (residual, 0) if residual < record / 2 else (record, idle + spent)
                if not go_on(spent):
                    return None
                if idle > _STALLED or not np.isfinite(residual):
                    break
        return None

    def _lifted(self, y: np.ndarray) -> np.ndarray:
        return y + self._moving * (self._level * (self._moving @ y))

    def _forward(self, y: np.ndarray) -> np.ndarray:
        ahead = self._moves @ y
        ahead *= self._stay
        return daxpy(self._shift, np.subtract(y, ahead, out=ahead), a=self._moving @ y)

    def _backward(self, y: np.ndarray) -> np.ndarray:
        behind = self._reversed @ (y * self._stay)
        return daxpy(self._moving, np.subtract(y, behind, out=behind), a=self._shift @ y)


def _bicgstab(operator: Operator, right: np.ndarray) -> Iterates:
    """Van der Vorst's method. SciPy's fixes the shadow residual, and breaks down on sparse ones."""
    x, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    shadow = np.random.default_rng(0).random(len(right)) - 0.5
    rho = shadow @ residual
    while True:
        moved = operator(direction)
        alpha = rho / (shadow @ moved)
        daxpy(direction, x, a=alpha)
        size = np.linalg.norm(daxpy(moved, residual, a=-alpha))
        yield x, float(size), 1
        smoothed = operator(residual)
        length = np.linalg.norm(smoothed)
        cosine = smoothed @ residual / (length * size)
        omega = np.copysign(max(abs(cosine), _LEAST_COSINE), cosine) * size / length
        daxpy(residual, x, a=omega)
        yield x, float(np.linalg.norm(daxpy(smoothed, residual, a=-omega))), 1
        rho, before = shadow @ residual, rho
        daxpy(moved, direction, a=-omega)
        direction *= rho / before * alpha / omega
        direction += residual


def _gcrot(operator: Operator, right: np.ndarray) -> Iterates:
    matrix = linalg.LinearOperator((len(right),) * 2, operator, dtype=float)
    x, recycled = np.zeros_like(right), []  # type: ignore[var-annotated]
    while True:
        x, _ = linalg.gcrotmk(matrix, right, x, rtol=1e-14, maxiter=1, m=_CYCLE, CU=recycled)
        yield x, float(np.linalg.norm(right - operator(x))), 2 * _CYCLE
