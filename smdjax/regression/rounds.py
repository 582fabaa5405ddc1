"""``min over |x|_inf <= 1 of |Dx - r|_inf``, solved in rounds on the rows that matter.

At most n + 1 rows decide a fit with n coefficients. Each round solves the game on a working set
of rows, each taken with one sign, and then looks through the whole table for rows that it missed.
"""

import dataclasses

import jax
import numpy as np

from smdjax.evaluation.games import saddle_point
from smdjax.loop.run import solve
from smdjax.loop.solver import Solver
from smdjax.problems.game import box_simplex_game

# These three set only the speed, which benchmarks/regression.py measures. A first round of an
# iterative method reads its working set so many times.
_FIRST_PRODUCTS = 400
# Rows that join the working set beyond a few for each coefficient, so that narrow fits end soon.
_SPARE_ROWS = 20
# The higher this power, the more of the rows that join are the very worst.
_THINNING = 8
# Multipliers that sum to 1 and cancel to less than this would magnify the bound's rounding.
_LEAST_MASS = 1e-3
# A relative gap this small is HiGHS's own rounding.
_SOLVED = 1e-12


@dataclasses.dataclass
class Search:
    """The best x so far, its error, and a bound that no x in the box can beat.

    Row ``i + len(D)`` stands for the negative of row i.
    """

    D: np.ndarray
    r: np.ndarray
    samples: int = 0

    def __post_init__(self) -> None:
        self.x = np.zeros(self.D.shape[1])
        self.error, self.bound = float(np.abs(self.r).max()), 0.0
        self.working = _worst(self.errors(self.x), -np.inf, 4 * len(self.x) + _SPARE_ROWS)

    def errors(self, x: np.ndarray) -> np.ndarray:
        """[2 rows]: ``Dx - r``, and then its negative."""
        signed = self.D @ x - self.r
        return np.concatenate([signed, -signed])

    def within(self, tolerance: float) -> bool:
        """Whether the error is certified to be within this fraction of the best."""
        return self.error - self.bound <= tolerance * self.error

    def working_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """M and c such that ``Mx - c`` is the working set's part of `errors`."""
        negated, row = np.divmod(self.working, len(self.r))
        sign = 1 - 2 * negated
        return sign[:, None] * self.D[row], sign * self.r[row]

    def offer(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Keep whatever is better in a round's two strategies, and return the errors at x."""
        errors = self.errors(x)
        if errors.max() < self.error:
            self.x, self.error = x, float(errors.max())
        M, c = self.working_rows()
        # For any w, and any x in the box, |w|_1 |Dx - r|_inf >= w'(Mx - c) >= -|M'w|_1 - c'w.
        # The bound is best near M'w = 0, so also try y's nearest such w, in relative terms.
        root = np.sqrt(y)
        weighted = root[:, None] * M
        balanced = y - root * (weighted @ np.linalg.lstsq(weighted, root)[0])
        for w in (y, balanced):
            if np.abs(w).sum() > _LEAST_MASS:
                self.bound = max(self.bound, -(np.abs(w @ M).sum() + c @ w) / np.abs(w).sum())
        return errors

    def widen(self, errors: np.ndarray, above: float, most: int) -> bool:
        """Add up to `most` rows whose error is above a level. Returns whether there were any."""
        outside = errors.copy()
        outside[self.working] = -np.inf
        missed = _worst(outside, above, most)
        self.working = np.append(self.working, missed)
        return len(missed) > 0


def _worst(errors: np.ndarray, above: float, most: int) -> np.ndarray:
    """The largest errors, and a thinning of the rest, since the largest may all be neighbours."""
    rows = np.flatnonzero(errors > above)
    if len(rows) <= most:
        return rows
    skipped = (len(rows) - most) * np.linspace(0, 1, most) ** _THINNING
    return rows[np.argsort(-errors[rows])[np.arange(most) + skipped.astype(int)]]


def search_exactly(D: np.ndarray, r: np.ndarray) -> Search:
    """Solve each round by HiGHS, until no row is missed."""
    search, columns = Search(D, r), D.shape[1]
    while True:
        M, c = search.working_rows()
        errors = search.offer(*saddle_point(M, np.zeros(columns), c))
        level = errors[search.working].max()
        if search.within(_SOLVED) or not search.widen(errors, level, 2 * columns + _SPARE_ROWS):
            return search


def search_iteratively(
    key: jax.Array, D: np.ndarray, r: np.ndarray, solver: Solver, samples: int, tolerance: float
) -> Search:
    """Solve each round by `solver`, until the fit is within `tolerance` or `samples` are read.

    A round starts from the best x, in a box that shrinks with the last round's move. Its length
    doubles unless the last round was spoilt by missed rows.
    """
    search, reach, products, size = Search(D, r), 1.0, _FIRST_PRODUCTS, 0
    while not search.within(tolerance):
        low, high = np.maximum(search.x - reach, -1), np.minimum(search.x + reach, 1)
        centre, half_width = (low + high) / 2, (high - low) / 2
        # Each new shape is compiled afresh, so repeated rows hold places for those to come.
        if len(search.working) > size:
            size = len(search.working) * 5 // 4
        repeated = np.arange(size) % len(search.working)
        M, c = (part[repeated] for part in search.working_rows())
        # Shifting c changes no strategy, and a smaller c gives `smd` less noise.
        c = c - M @ centre
        game = box_simplex_game(M * half_width, 0, c - c.min())
        left = samples - search.samples
        if search.samples and left < solver.cost(game):
            break
        budget = products * M.size
        key, spent = jax.random.split(key)
        solution = solve(spent, game, solver, budget if 2 * budget < left else left)
        search.samples += int(solution.samples)
        x = centre + half_width * np.asarray(solution.x)
        if not np.isfinite(x).all():
            break
        reach = max(2 * np.abs(x - search.x).max(), reach / 2)
        errors = search.offer(x, np.bincount(repeated, np.asarray(solution.y)))
        level = errors[search.working].max()
        if errors.max() - level > (level - search.bound) / 2:
            search.widen(errors, level, len(search.working))
        else:
            products *= 2
    return search
