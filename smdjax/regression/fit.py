"""The linear fit whose largest error is least, in the table's own units.

The columns are rescaled and made orthonormal, so that the table's game is well conditioned.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg
from jax.typing import ArrayLike

from smdjax import methods
from smdjax._core.checks import check_positive, whole_number
from smdjax._core.types import UserInput
from smdjax.loop.solver import Guarantee
from smdjax.problems.alignment import in_order_of, is_labelled
from smdjax.problems.game import box_simplex_game
from smdjax.regression.rounds import Search, search_exactly, search_iteratively

_FLOATS = np.finfo(float)
_EPSILON = float(_FLOATS.eps)
TIGHT = 1e-3  # the share of its error by which a tight fit may exceed the least
# An error below this share of the target's spread is rounding, and no bound could resolve it.
_NEGLIGIBLE = 1e-9
# Rounding in a scaled prediction, for each unit of its weights: a few operations' worth.
_ROUNDING = 8 * _EPSILON
# Where HiGHS stops being the fastest to a tight fit; benchmarks/regression.py measures it.
_MOST_EXACT_COLUMNS = 200
_ITERATIVE = "smoothing"
# Without a budget, `smd`, which is the slowest to be tight, gives up after reading so many entries.
_SMD_SAMPLES = 4 * 10**7
# The others give up after so many products with a working set of about (n + 10)^2 entries.
_MOST_PRODUCTS = 10**6
# Spreadsheets and R write 15 digits, so a dependence between columns holds no better than this.
_WRITTEN_PRECISION = 1e-13
# A value this many times further out than is typical leaves the others ten of their 16 digits.
_OUTLIER = 1e6


@dataclasses.dataclass(frozen=True)
class Fit:
    """``target ~ intercept + features @ coefficients``.

    Attributes:
        max_error: the largest absolute error over the rows.
        lower_bound: no coefficients at all, on the columns not dropped, have a smaller one.
        tight: whether `max_error` is certified to be within 0.1% of the least that `radius` allows.
        limited_by_radius: whether a better fit was found outside `radius`.
        dropped: the columns that are constant or combinations of earlier ones; each gets 0.
        samples: the matrix entries that the method read; 0 for ``exact``.
    """

    intercept: float
    coefficients: np.ndarray
    max_error: float
    lower_bound: float
    tight: bool
    limited_by_radius: bool
    dropped: tuple[int, ...]
    method: str
    samples: int


def regress(
    features: ArrayLike,
    target: ArrayLike,
    *,
    method: str | None = None,
    samples: int | None = None,
    radius: float | None = None,
    key: jax.Array | None = None,
) -> Fit:
    """Fit an intercept and coefficients so that the largest absolute error is least.

    It minimises ``max_i |intercept + features[i] @ coefficients - target[i]|``, the l-infinity
    regression of Jin and Sidford (2020). It runs on the host in float64, whatever JAX's precision
    and the arrays' types, and so not under `jit`; `linf_regression` does.

    Args:
        features: [rows, columns], or [rows] for one column.
        target: [rows]. If both are pandas objects, their rows are matched by label.
        method: ``exact``, or any method for games. By default, the fastest at the table's size.
        samples: the most matrix entries to read, which calls for an iterative method. Without
            it, such a method stops once the fit is tight.
        radius: the largest size allowed for a coefficient. The intercept is always free.
        key: a JAX random key, which ``smd`` and ``coordinate`` need.

    Returns:
        A `Fit`: the intercept, the coefficients [columns], their largest error, and a lower bound
        on the largest error of any others.

    Example:
        >>> import smdjax
        >>> fit = smdjax.regress([0, 1, 2], [0, 2, 2])
        >>> round(fit.intercept, 6), fit.coefficients.round(6).tolist()
        (0.5, [1.0])
        >>> round(fit.max_error, 6), fit.tight
        (0.5, True)
    """
    X, y = _checked(features, target)
    check_positive(radius=radius)
    columns, outcome = _scaled(X), _scaled(y)
    design = _whiten(columns)
    if method is None:
        small = len(design.kept) <= _MOST_EXACT_COLUMNS and samples is None
        method = "exact" if small else _ITERATIVE
    with np.errstate(over="ignore"):
        # A coefficient in the table's units, for each unit of a scaled one.
        units = outcome.unit / columns.unit[design.kept]
    if not (np.isfinite(units) & (units >= np.finfo(float).tiny)).all():
        raise ValueError("the target and a column differ too much in scale; rescale one of them")
    radii = np.append(np.inf, (np.inf if radius is None else radius) / units)

    with jax.enable_x64(True):
        search = _searcher(method, samples, key, 1 if radius is None else 2)
        free = best = _fit_freely(design, outcome, search)
        if (np.abs(free.weights) > radii).any():
            best = _fit_within(design, outcome.values, search, radii)

    coefficients = np.zeros(X.shape[1])
    coefficients[design.kept] = best.weights[1:] * units
    if radius is not None:
        coefficients = np.clip(coefficients, -radius, radius)
    intercept, error = _best_intercept(X, y, coefficients)
    if error > y.max() / 2 - y.min() / 2:
        # A short search can end near least squares, which may be worse than a constant.
        coefficients = np.zeros_like(coefficients)
        intercept, error = _best_intercept(X, y, coefficients)

    unit = float(outcome.unit)
    # Rounding excuses an error only if it is small beside the ordinary rows, not just an outlier.
    excused = min(2 * best.rounding, _NEGLIGIBLE * float(outcome.bulk)) * unit
    slack = TIGHT * error + excused + _EPSILON * abs(intercept)
    return Fit(
        intercept=intercept,
        coefficients=coefficients,
        max_error=error,
        lower_bound=min(free.safe_bound * unit, error),
        tight=bool(error - best.safe_bound * unit <= slack),
        limited_by_radius=bool(best.error > free.error * (1 + _NEGLIGIBLE) + free.rounding),
        dropped=tuple(np.setdiff1d(np.arange(X.shape[1]), design.kept).tolist()),
        method=method,
        samples=free.samples + (0 if best is free else best.samples),
    )


@dataclasses.dataclass(frozen=True)
class _Scaled:
    """Columns as ``middle + unit * values``, with the values in [-1, 1]."""

    values: np.ndarray
    middle: np.ndarray
    unit: np.ndarray  # 1 for a constant column
    bulk: np.ndarray  # the size of the values apart from outliers; 1 where there are none

    @property
    def rounding(self) -> np.ndarray:
        """How far float64 may have moved each column's values, as a share of its bulk."""
        return _EPSILON * (1 + np.abs(self.middle) / (self.unit * self.bulk))


def _scaled(columns: np.ndarray) -> _Scaled:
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
    return _Scaled((columns - middle) / unit, middle, unit, bulk)


@dataclasses.dataclass(frozen=True)
class _Design:
    """The intercept and the independent scaled columns, as ``matrix = basis @ triangle``.

    The basis has orthogonal columns whose mean square is 1.
    """

    kept: np.ndarray  # the features that follow the intercept
    matrix: np.ndarray
    basis: np.ndarray
    triangle: np.ndarray


def _whiten(features: _Scaled) -> _Design:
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
    return _Design(kept[1:] - 1, matrix, basis * rows**0.5, triangle / rows**0.5)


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


@dataclasses.dataclass(frozen=True)
class _ScaledFit:
    weights: np.ndarray  # on the columns of `_Design.matrix`
    error: float
    bound: float
    samples: int

    @property
    def rounding(self) -> float:
        """How far rounding may have moved `error` and `bound`."""
        return float(_ROUNDING * (1 + np.abs(self.weights).sum()))

    @property
    def safe_bound(self) -> float:
        """`bound`, less its own rounding."""
        return max(float(self.bound) - self.rounding, 0.0)


_Searcher = Callable[[np.ndarray, np.ndarray], Search]


def _fit_freely(design: _Design, outcome: _Scaled, search: _Searcher) -> _ScaledFit:
    """Search around the least-squares fit, in a box that is sure to hold the minimax one.

    A move x in the basis adds ``|x|_2^2`` to the mean squared error. So once ``|x|_2`` exceeds
    the largest error of least squares, the fit is worse than that one.
    """
    target = outcome.values
    centre = design.basis.T @ target / len(target)
    residuals = target - design.basis @ centre
    size = np.abs(residuals).max()
    if size <= _ROUNDING * outcome.bulk:
        return _ScaledFit(scipy.linalg.solve_triangular(design.triangle, centre), size, 0, 0)
    found = search(design.basis, residuals / size)
    weights = scipy.linalg.solve_triangular(design.triangle, centre + size * found.x)
    return _ScaledFit(weights, size * found.error, size * found.bound, found.samples)


def _fit_within(
    design: _Design, target: np.ndarray, search: _Searcher, radii: np.ndarray
) -> _ScaledFit:
    """Search the columns themselves, since whitening would tilt the user's box."""
    # Zero weights err by at most 1, so the best fit's predictions have a mean square below 4.
    inverse = scipy.linalg.solve_triangular(design.triangle, np.eye(len(radii)))
    half_width = np.minimum(radii, 2 * np.linalg.norm(inverse, axis=1))
    found = search(design.matrix * half_width, target)
    return _ScaledFit(half_width * found.x, found.error, found.bound, found.samples)


def _searcher(method: str, samples: int | None, key: jax.Array | None, shares: int) -> _Searcher:
    """The search by `method`, which may read one of `shares` equal shares of the samples."""
    budget = None if samples is None else whole_number("samples", samples)
    solver = methods.method(method)
    if solver.guarantee is Guarantee.EXACT:
        return search_exactly
    solver = solver.prepare(box_simplex_game([[1.0]], 0, 0), None)
    if key is None and solver.uses_key:
        raise ValueError(f"{method} draws at random; give it key=, such as jax.random.key(0)")

    def search(D: np.ndarray, r: np.ndarray) -> Search:
        own_key = jax.random.key(0) if key is None else key
        if budget is not None:
            return search_iteratively(own_key, D, r, solver, budget // shares, _NEGLIGIBLE)
        is_smd = solver.guarantee is Guarantee.THEOREM
        enough = _SMD_SAMPLES if is_smd else _MOST_PRODUCTS * (D.shape[1] + 10) ** 2
        return search_iteratively(own_key, D, r, solver, enough, TIGHT)

    return search


def _best_intercept(X: np.ndarray, y: np.ndarray, coefficients: np.ndarray) -> tuple[float, float]:
    """The intercept that centres the errors, and the largest error that is left."""
    # Extended precision, where there is any, so that huge offsets do not hide the error.
    residuals = y - np.einsum("ij,j", X, coefficients, dtype=np.longdouble)
    intercept = float(residuals.max() / 2 + residuals.min() / 2)
    if not np.isfinite(intercept):
        raise ValueError("the coefficients are too large for float64; rescale the target")
    return intercept, float(np.abs(residuals - intercept).max())


def _checked(features: UserInput, target: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    if is_labelled(features):
        target = in_order_of("the features", features.index, "the target", target)
    try:
        X, y = np.asarray(features, float), np.asarray(target, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the features and the target must be dense numbers: {error}") from None
    if X.ndim == 1:
        X = X[:, None]
    if X.ndim != 2 or y.shape != X.shape[:1] or not len(y):
        raise ValueError(
            "the features must be [rows, columns] and the target [rows], with at least one row, "
            f"not {list(X.shape)} and {list(y.shape)}"
        )
    for name, values in (("features", X), ("target", y)):
        if not np.isfinite(values).all():
            at = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(f"{name}{at.tolist()} is {values[tuple(at)]}; it must be finite")
    return X, y
