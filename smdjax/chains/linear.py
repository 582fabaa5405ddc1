"""A chain's linear system, solved so that each state's answer is right relative to its own size."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from smdjax._core import progress
from smdjax.chains.factors import DenseFactors, Factorisation, sparse_factors
from smdjax.chains.graphs import reached_from, row_sums, rows_of, width
from smdjax.chains.krylov import Krylov

EPSILON = float(np.finfo(float).eps)
# Up to this many states, dense LU takes a millisecond or so.
DENSE_LU_STATES = 350
# The relative error that a solution aims at.
ACCURACY = 1e-11
# The same for visits that need not be precise, relative to their sum.
_VISITS_ACCURACY = 1e-8
# The least residual that rounding lets iteration reach, as a share of its row's terms.
_LEAST_RESIDUAL = 4e-15
# The most that is accepted once it has stopped falling, as it does early in a very long row.
_MOST_RESIDUAL = 1e-11
# Each round of iteration reduces what is left of the residual by a factor between these.
_REDUCTIONS = (1e-9, 0.05)
# This many rounds cross the whole range of float64.
_ROUNDS = 80
# A residual says too little of the error in a chain that takes more moves than this to leave.
_MOST_MOVES = 1e13
# Iteration gives way to sparse LU once it has cost as much: this many multiplications for the
# cube of the graph's width (measured on grids of two and three dimensions).
_LU_WORK = 6
# Finding the width costs about this many products, so they are tried first.
_TRIAL = 200


def drift(
    moves: sparse.csr_array, terms: Sequence[np.ndarray], source: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ``sum_j moves[j] (x[j] - x[source])`` for ``x = sum(terms)``, and its size.

    Taking differences first keeps what a large common value would round away. A row's `source`
    is by default its own number.
    """
    rows = rows_of(moves) if source is None else np.repeat(source, np.diff(moves.indptr))
    net, size = np.zeros((2, moves.nnz))
    for term in terms:
        change = term[moves.indices] - term[rows]
        net += change
        size += np.abs(change)
    return row_sums(moves, net), row_sums(moves, size)


def _net_inflow(moves: sparse.csr_array, visits: np.ndarray) -> np.ndarray:
    """What flows into each state less what flows out. The flows' leading digits cancel exactly."""
    rows, size = rows_of(moves), len(visits)
    flow = moves.data * visits[rows]
    coarse = 4 * np.abs(flow).sum()
    leading = (flow + coarse) - coarse
    parts = leading, flow - leading
    return sum(np.bincount(moves.indices, x, size) - np.bincount(rows, x, size) for x in parts)  # type: ignore[return-value]


class System:
    """The matrix ``A = diag(leave + moves 1) - moves``, of a chain that is left in the end.

    ``A^-1 b`` is the total of b until then, and ``A^-T q`` the visits from a distribution q. A
    random graph mixes fast, so iteration converges, but its LU factors fill in. A path or a grid
    mixes slowly, but has narrow cuts and so sparse factors. Iteration is tried first.

    Args:
        moves: [n, n]; the chances of moving to other states.
        leave: [n]; the chance of leaving the chain.
        states: the size of the diagonal blocks, if there are several small ones.
        rough: only `estimate` will be called.
        budget: the most products that a rough system's answers are worth.
        direct: go straight to sparse LU, if that is cheap.
    """

    def __init__(
        self,
        moves: sparse.csr_array,
        leave: np.ndarray,
        states: int | None = None,
        *,
        rough: bool = False,
        budget: float = np.inf,
        direct: bool = False,
    ) -> None:
        self.moves, self.leave, self._rough = moves, leave, rough
        self.products, self._budget = 0, budget
        self._factors: Factorisation | None = None
        states = states or len(leave)
        self.is_dense = states <= DENSE_LU_STATES
        if self.is_dense:
            self._factors = DenseFactors(moves, leave, states, rough=rough)
        elif direct and self._patience <= 2 * _TRIAL:
            self._factorise()

    @property
    def is_factorised(self) -> bool:
        """Whether solving is direct."""
        return self._factors is not None

    def solve(self, right: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """``A^-1 right``. Each entry is right to `ACCURACY` times that of ``A^-1 |right|``."""
        x = self._solve(right, guess, transpose=False)
        for _ in range(self._corrections):
            x = x + self._solve(self.residual(right, [x]), None, transpose=False)
        return x

    def solve_transposed(
        self, right: np.ndarray, guess: np.ndarray | None = None, *, precise: bool = True
    ) -> np.ndarray:
        """``A^-T right``. Unless `precise`, it is right only to 1e-8 of its sum."""
        if not self.is_factorised and 0 < np.count_nonzero(right) < len(right) / 2:
            # A good policy often keeps to a small part of the states.
            reached = np.flatnonzero(reached_from(self.moves, right != 0))
            if len(reached) < len(right) / 2:
                part, x = System(self.moves[reached][:, reached], self.leave[reached]), 0.0 * right
                guess = None if guess is None else guess[reached]
                x[reached] = part.solve_transposed(right[reached], guess, precise=precise)
                return x
        x = self._solve(right, guess, transpose=True, precise=precise)
        for _ in range(self._corrections):
            residual = right - self.leave * x + _net_inflow(self.moves, x)
            x = x + self._solve(residual, None, transpose=True, precise=precise)
        return x

    def estimate(self, right: np.ndarray, reduction: float, transpose: bool = False) -> np.ndarray:
        """A solution whose residual has at most `reduction` times the norm of `right`.

        A rough system may give up before that.
        """
        if self._factors is None:
            x, reached = self._krylov.solve(right, transpose, reduction, self._goes_on)
            if reached or (self._rough and self.products < self._patience):
                return x
        return (self._factors or self._factorise()).solve(right, transpose)

    def residual(self, right: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
        """``right - A sum(terms)``, and zero where that is within its own rounding."""
        residual, size = drift(self.moves, terms)
        residual += functools.reduce(lambda left, x: left - self.leave * x, terms, right)
        return residual * (np.abs(residual) > 2 * EPSILON * (size + np.abs(right)))

    def expansions(self, right: np.ndarray, x: np.ndarray) -> Iterator[list[np.ndarray]]:
        """A solution x as ever more terms, each of which holds what the one before rounds off."""
        terms = [x]
        while True:
            # Rounded correctly, entries that differ by less than their rounding are equal.
            terms[-1] = terms[-1] + self.solve(self.residual(right, terms))
            terms.append(self.solve(self.residual(right, terms)))
            yield terms

    def _solve(
        self, right: np.ndarray, guess: np.ndarray | None, *, transpose: bool, precise: bool = True
    ) -> np.ndarray:
        x = None
        if not self.is_factorised and self._moves_to_leave < _MOST_MOVES:
            x = self._iterate(right, guess, transpose, precise)
        return (self._factors or self._factorise()).solve(right, transpose) if x is None else x

    def _iterate(
        self, right: np.ndarray, guess: np.ndarray | None, transpose: bool, precise: bool
    ) -> np.ndarray | None:
        """Correct the rows that are still wrong, whose residuals the larger rows no longer hide."""
        moves = self.moves.T if transpose else self.moves
        x = np.zeros_like(right) if guess is None else np.nan_to_num(guess, posinf=0, neginf=0)
        reached, before, tolerance = None, np.inf, self._tolerance(precise)
        for attempt in range(_ROUNDS):
            # An exact zero would only ever be approached.
            if precise and attempt == 2 and not right.all():
                reached = reached_from(moves.T, right != 0)
            if reached is not None:
                x = x * reached
            ahead = moves @ x if x.any() else x
            residual = right - self._rate * x + ahead
            size = np.abs(ahead) if x.min() >= 0 or x.max() <= 0 else moves @ np.abs(x)
            size += np.abs(right) + self._rate * np.abs(x)
            share = np.abs(residual) / (size + 1e-280 if precise else size.mean() + 1e-280)
            worst = share.max() if precise else share.mean()
            if worst <= tolerance or before / 2 < worst <= _MOST_RESIDUAL:
                return x
            if self.is_factorised or not np.isfinite(worst):
                break
            reduction = np.clip(tolerance / worst / 4, *_REDUCTIONS)
            if attempt == 0 and guess is None:  # The terms are about to grow by up to this.
                reduction = np.clip(tolerance * self._moves_to_leave / worst / 4, *_REDUCTIONS)
            residual[share <= tolerance / 4] = 0
            x, before = x + self.estimate(residual, reduction, transpose), worst
        return None

    @functools.cached_property
    def _rate(self) -> np.ndarray:
        return self.leave + self.moves @ np.ones(len(self.leave))

    @functools.cached_property
    def _moves_to_leave(self) -> float:
        """A bound on the moves before the chain is left: the factor from residual to error."""
        rate = self._rate
        if (most := np.max(rate / np.maximum(self.leave, rate / _MOST_MOVES))) < 1e5:
            return float(most)
        moves = np.zeros_like(rate)
        for _ in range(6):
            short = 1 + (self.moves @ moves) / rate - moves
            if self.is_factorised or moves.max() > _MOST_MOVES:
                break
            if short.max() < 0.5:
                return float(moves.max() / (1 - short.max()))
            moves = moves + self.estimate(short * rate, 0.02 / np.abs(short).max())
        return np.inf

    @property
    def _corrections(self) -> int:
        """How often a solution must be corrected from a residual that was computed with care."""
        error = self._factors.error if self._factors else self._tolerance() * self._moves_to_leave
        return int(math.log(ACCURACY, error)) if 100 * ACCURACY < error < 1 else 0

    def _tolerance(self, precise: bool = True) -> float:
        return max(
            (ACCURACY if precise else _VISITS_ACCURACY) / self._moves_to_leave, _LEAST_RESIDUAL
        )

    @functools.cached_property
    def _krylov(self) -> Krylov:
        return Krylov(self.moves, self.leave, self._rate)

    @functools.cached_property
    def _patience(self) -> float:
        """The products that cost as much as sparse LU."""
        return _LU_WORK * float(width(self.moves)) ** 3 / (self.moves.nnz + len(self.leave))

    def _goes_on(self, products: int) -> bool:
        self.products += products
        progress.report()
        if self.products >= self._budget:
            return False
        return self.products < _TRIAL or self.products < self._patience

    def _factorise(self) -> Factorisation:
        self._factors = sparse_factors(self.moves, self.leave, rough=self._rough)
        return self._factors
