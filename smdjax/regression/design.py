"""A table's columns, rescaled and made orthonormal, so that its game is well conditioned."""

import dataclasses

import numpy as np
import scipy.linalg

_FLOATS = np.finfo(float)
EPSILON = float(_FLOATS.eps)
# Spreadsheets and R write 15 digits, so a dependence between columns holds no better than this.
_WRITTEN_PRECISION = 1e-13
# A value this many times further out than is typical leaves the others ten of their 16 digits.
_OUTLIER = 1e6


@dataclasses.dataclass(frozen=True)
class Scaled:
    """Columns as ``middle + unit * values``, with the values in [-1, 1]."""

    values: np.ndarray
    middle: np.ndarray
    unit: np.ndarray  # 1 for a constant column
    bulk: np.ndarray  # the size of the values apart from outliers; 1 where there are none

    @property
    def rounding(self) -> np.ndarray:
        """How far float64 may have moved each column's values, as a share of its bulk."""
        return EPSILON * (1 + np.abs(self.middle) / (self.unit * self.bulk))


def scaled(columns: np.ndarray) -> Scaled:
    """Rescale along the first axis, with no sum or square that could overflow."""
    low, high = columns.min(axis=0), columns.max(axis=0)
    half_range = high / 2 - low / 2
    median = np.quantile(columns, 0.5, axis=0, method="lower")
    halves = np.abs(columns / 2 - median / 2)
    # Ties with the median are left out: the rare 1s of an indicator are not outliers.
    rank = (len(columns) + (halves == 0).sum(axis=0) - 1) // 2
    typical = np.take_along_axis(np.sort(halves, axis=0), np.expand_dims(rank, 0), axis=0)[0]
    # Subtracting a midrange that an outlier has set would round away the other rows' digits.
    spiked = (typical < half_range / _OUTLIER) & (half_range < _FLOATS.max / 2)
    middle = np.where(spiked, median, low / 2 + high / 2)
    unit = np.where(high > low, half_range, 1) * np.where(spiked, 2, 1)
    bulk = np.where(spiked, np.maximum(typical / unit, _FLOATS.tiny), 1)
    return Scaled((columns - middle) / unit, middle, unit, bulk)


@dataclasses.dataclass(frozen=True)
class Design:
    """The intercept and the independent scaled columns, as ``matrix = basis @ triangle``.

    The basis has orthogonal columns whose mean square is 1.
    """

    kept: np.ndarray  # the features that follow the intercept
    matrix: np.ndarray
    basis: np.ndarray
    triangle: np.ndarray


def whiten(features: Scaled) -> Design:
    """Leave out each column that is constant or, up to rounding, a combination of earlier ones."""
    rows = len(features.values)
    matrix = np.column_stack([np.ones(rows), features.values])
    basis, triangle = np.linalg.qr(matrix)
    compared = triangle
    if (features.bulk < 1).any():
        # Beside one huge row all columns look alike. Scaling rows changes no dependence.
        even = matrix / np.append(1, features.bulk)
        even /= np.abs(even).max(axis=1, keepdims=True)
        even /= np.maximum(np.abs(even).max(axis=0), _FLOATS.tiny)
        _, compared = np.linalg.qr(even)
    kept = _independent(compared / rows**0.5, np.append(0, features.rounding))
    if len(kept) < matrix.shape[1]:
        matrix = matrix[:, kept]
        basis, triangle = np.linalg.qr(matrix)
    return Design(kept[1:] - 1, matrix, basis * rows**0.5, triangle / rows**0.5)


def _independent(triangle: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Pivoting would be shorter, but would not keep the earlier of two equal columns."""
    kept, j = np.arange(len(rounding)), 1
    while j < min(triangle.shape):
        # The diagonal is the distance from the earlier columns; `mix` is the nearest combination.
        mix = scipy.linalg.solve_triangular(triangle[:j, :j], triangle[:j, j], check_finite=False)
        noise = rounding[kept[j]] + np.abs(mix) @ rounding[kept[:j]]
        if abs(triangle[j, j]) > _WRITTEN_PRECISION + noise:
            j += 1
        else:
            _, triangle = scipy.linalg.qr_delete(np.eye(len(triangle)), triangle, j, which="col")
            kept = np.delete(kept, j)
    return kept[:j]
