"""Iterative solvers of a chain's linear system, for graphs whose LU factors would fill in."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

import numpy as np
import threadpoolctl
from scipy import sparse
from scipy.linalg.blas import daxpy
from scipy.sparse import linalg

Operator = Callable[[np.ndarray], np.ndarray]
# An iterate, which is changed in place, the norm of its residual, and the products it took.
Iterates = Iterator[tuple[np.ndarray, float, int]]

# A method has stalled when this many products have not halved the residual.
_STALLED = 1000
# A large graph is allowed this multiple of the root of its states, as values must first cross it.
_CROSSINGS = 10
# Once the residual has grown by this factor, rounding has taken too many of the digits.
_WILD = 1e9
# Sleijpen and van der Vorst's least cosine, which keeps BiCGSTAB going where the chain drifts.
_LEAST_COSINE = 0.7
# The products in one cycle of GCROT: SciPy's default.
_CYCLE = 20

_libraries = functools.cache(threadpoolctl.ThreadpoolController)
_lock = threading.Lock()
_restore = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread while an iteration alternates between NumPy and SciPy.

    Each of the two ships its own BLAS, whose idle threads spin. Taking turns, they starve each
    other, and on two cores a solve took forty times as long. The setting is the whole process's,
    so the last thread to leave puts it back.
    """
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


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

    @one_blas_thread()
    def solve(
        self, right: np.ndarray, transpose: bool, reduction: float, go_on: Callable[[int], bool]
    ) -> tuple[np.ndarray, bool]:
        """The best x found, and whether its residual is within `reduction` times `right`.

        `go_on` is told of the products as they are spent, and may end the attempt.
        """
        right = right if transpose else right * self._stay
        unit = np.abs(right).max()
        if unit == 0 or not np.isfinite(unit):
            return right, True
        right = right / unit
        goal = reduction * np.linalg.norm(right)
        operator = self._backward if transpose else self._forward
        right = self._lifted(right) if transpose else right
        best, record, going = np.zeros_like(right), float(np.linalg.norm(right)), True
        stalled = max(_STALLED, _CROSSINGS * len(right) ** 0.5)
        # BiCGSTAB is fast but erratic. Where the chain drifts one way, plain steps do better, and
        # GCROT never loses ground.
        for method in (_bicgstab, _richardson, _bicgstab, _gcrot):
            start, idle = best, 0
            left = right - operator(start) if start.any() else right
            for x, residual, spent in method(operator, left):
                idle, going = idle + spent, go_on(spent)
                if residual <= max(goal, record / 2):
                    best, record, idle = start + x, residual, 0
                if record <= goal or not going or idle > stalled or not residual < _WILD * record:
                    break
            if record <= goal or not going:
                break
        x = best * self._stay if transpose else self._lifted(best)
        return unit * x, bool(record <= goal)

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


def _richardson(operator: Operator, right: np.ndarray) -> Iterates:
    """Value iteration."""
    x, residual = np.zeros_like(right), right.copy()
    while True:
        x += residual
        residual -= operator(residual)
        yield x, float(np.linalg.norm(residual)), 1


def _gcrot(operator: Operator, right: np.ndarray) -> Iterates:
    matrix = linalg.LinearOperator((len(right),) * 2, operator, dtype=float)
    x, recycled = np.zeros_like(right), []  # type: ignore[var-annotated]
    while True:
        x, _ = linalg.gcrotmk(matrix, right, x, rtol=1e-14, maxiter=1, m=_CYCLE, CU=recycled)
        yield x, float(np.linalg.norm(right - operator(x))), 2 * _CYCLE
