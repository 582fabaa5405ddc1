"""The best mixture of a few policies under constraints, by the simplex method in 250 digits.

One policy may earn or cost 1e15 where the others differ by 1, and still belong in the mixture
with a share of 1e-15. No solver in float64 with fixed tolerances gets such a program right.
"""

import decimal
from decimal import Decimal
from typing import NamedTuple

import numpy as np

_DIGITS = decimal.Context(prec=250)
# Each of these is far from the others, and from any ratio of a problem's own numbers.
_EXCESS_PRICE = Decimal("1e80")  # what exceeding a threshold costs
_NUDGE = Decimal("1e-70")  # loosens the thresholds, so that no vertex is degenerate
_DUST = Decimal("1e-45")  # a share or an excess that only the nudge has caused
_ZERO = Decimal("1e-110")  # rounding


class Mixture(NamedTuple):
    """A solved program. With any `excess`, it is the mixture whose excesses sum to the least."""

    shares: np.ndarray  # [policies]
    prices: np.ndarray  # [K], the dual variables of the constraints; huge if they are unmet
    excess: np.ndarray  # [K]


class Mixer:
    """Maximises ``sum x value`` with ``sum x levels <= threshold``, over shares x that sum to 1.

    A policy is given as its totals [1 + K]: its value and then its levels. The columns of the
    program are K slacks, K excesses and the policies.
    """

    def __init__(self, threshold: np.ndarray, first: np.ndarray) -> None:
        count = self._count = len(threshold)
        unit = np.eye(count, count + 1)
        self._columns = _decimals(np.vstack([unit, -unit]))
        self._values = np.array([Decimal(0), -_EXCESS_PRICE]).repeat(count)
        self.add(first)
        with decimal.localcontext(_DIGITS):
            right = _decimals(threshold) + _NUDGE * _decimals(np.sqrt(np.arange(count) + 2))
            signs = np.where(right >= self._columns[-1, :-1], 1, -1)
            self._basis = np.append(np.arange(count) + count * (signs < 0), 2 * count)
            inverse = np.diag(np.append(signs, 1.0))
            inverse[:-1, -1] = -signs * first[1:]
            self._inverse = _decimals(inverse)
            self._amounts = self._inverse @ np.array([*right, 1])

    def add(self, totals: np.ndarray) -> None:
        """Offer one more policy."""
        self._columns = np.vstack([self._columns, _decimals(np.append(totals[1:], 1))])
        self._values = np.append(self._values, _decimals(totals[:1]))

    def solve(self) -> Mixture:
        """The best mixture of the policies offered, found from the last one."""
        with decimal.localcontext(_DIGITS):
            while True:
                prices = self._values[self._basis] @ self._inverse
                gains = self._values - self._columns @ prices
                if gains.max() <= _ZERO:
                    break
                self._enter(int(gains.argmax()))
            amounts = np.zeros(len(self._values))
            amounts[self._basis] = np.where(self._amounts > _DUST, self._amounts, 0)
            prices = np.where(prices > _ZERO, prices, 0).astype(float)
        _, excess, shares = np.split(amounts, [self._count, 2 * self._count])
        return Mixture(shares, prices[:-1], excess)

    def _enter(self, column: int) -> None:
        direction = self._inverse @ self._columns[column]
        row = min(np.flatnonzero(direction > _ZERO), key=lambda i: self._amounts[i] / direction[i])
        for part in (self._inverse, self._amounts[:, None]):
            scaled = part[row] / direction[row]
            part -= np.outer(direction, scaled)
            part[row] = scaled
        self._basis[row] = column


def _decimals(array: np.ndarray) -> np.ndarray:
    return np.vectorize(Decimal, [object])(np.asarray(array, float))
