import jax
import numpy as np
import pytest
import scipy.optimize

import smdjax

KEY = jax.random.key(0)


def least_error(X, y, radius=None):
    """The minimax fit as one plain linear program."""
    design, ones = np.column_stack([np.ones(len(y)), X]), np.ones((len(y), 1))
    bounds = [(None, None), *[(radius and -radius, radius)] * X.shape[1], (None, None)]
    cost = np.append(np.zeros(design.shape[1]), 1)
    sides = np.block([[design, -ones], [-design, -ones]])
    return scipy.optimize.linprog(cost, sides, np.append(y, -y), bounds=bounds).fun


def table(seed=0, rows=300, columns=12, noise="normal", signal=1.0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, columns))
    return X, signal * X @ random.normal(size=columns) + getattr(random, noise)(size=rows)


def largest_error(fit, X, y):
    return np.abs(fit.intercept + X @ fit.coefficients - y).max()


@pytest.mark.parametrize("noise", ["normal", "uniform", "lognormal", "standard_cauchy"])
@pytest.mark.parametrize(("rows", "columns"), [(5, 1), (40, 30), (2000, 6)])
def test_the_default_matches_one_linear_program(rows, columns, noise):
    X, y = table(1, rows, columns, noise)
    fit, best = smdjax.regress(X, y), least_error(X, y)
    assert fit.max_error == pytest.approx(best, rel=1e-7)
    assert fit.lower_bound == pytest.approx(best, rel=1e-7)
    assert largest_error(fit, X, y) == pytest.approx(fit.max_error)
    assert (fit.method, fit.tight, fit.limited_by_radius) == ("exact", True, False)


def test_the_best_line_through_exp():
    t = np.linspace(-1, 1, 2001)
    fit = smdjax.regress(t, np.exp(t))
    assert fit.max_error == pytest.approx(0.2788, abs=5e-5)
    assert fit.coefficients == pytest.approx([np.sinh(1)])


def test_the_best_polynomial_below_a_power_errs_as_chebyshev_found():
    t = np.cos(np.linspace(0, np.pi, 1201))
    fit = smdjax.regress(t[:, None] ** np.arange(1, 12), t**12)
    assert fit.max_error == pytest.approx(2.0**-11, rel=1e-7)


# smd gets a tenth of the budget here, to save time; benchmarks/regression.py gives it all.
@pytest.mark.parametrize(("method", "samples", "left"), [(None, 4e7, 1e-3), ("smd", 4e6, 0.15)])
def test_a_budget_closes_most_of_the_distance_to_the_optimum(method, samples, left):
    X, y = table(signal=0.1)
    fit, best = smdjax.regress(X, y, method=method, samples=samples, key=KEY), least_error(X, y)
    assert 0 < fit.samples <= samples
    assert fit.lower_bound <= best <= fit.max_error
    assert fit.max_error - best <= left * (np.ptp(y) / 2 - best)


def test_a_short_run_is_called_loose_and_its_bound_still_holds():
    X, y = table(signal=0.1)
    fit = smdjax.regress(X, y, samples=3e4)
    assert fit.lower_bound <= least_error(X, y) < fit.max_error
    assert not fit.tight


def test_a_short_run_is_never_worse_than_a_constant():
    X, y = table(noise="uniform", signal=0)
    assert smdjax.regress(X, y, samples=5e3).max_error <= np.ptp(y) / 2 + 1e-12


def test_without_a_budget_an_iterative_method_stops_when_tight():
    X, y = table(signal=0.1)
    fit = smdjax.regress(X, y, method="smoothing")
    assert fit.tight
    assert fit.max_error <= 1.001 * least_error(X, y)


def test_offsets_and_scales_change_only_the_units():
    X, y = table(columns=4)
    X = np.round(X * 1024) / 1024
    scales, offsets = np.array([1e-150, 1, 1e150, 1]), np.array([0, 2.0**30, 0, -(2.0**20)])
    plain, fit = smdjax.regress(X, y), smdjax.regress(X * scales + offsets, 1e20 * y)
    assert fit.coefficients * scales / 1e20 == pytest.approx(plain.coefficients)
    assert fit.max_error / 1e20 == pytest.approx(plain.max_error, rel=1e-6)
    assert fit.tight


@pytest.mark.parametrize("size", [1e8, 1e11, 1e14, 1e17, 1e100])
def test_one_huge_row_drops_no_column_and_excuses_no_error(size):
    X, y = table(rows=60, columns=3)
    # The huge row holds the sum of the coefficients at 0, which leaves two free.
    best = least_error(X[:, :2] - X[:, 2:], y)
    X = np.vstack([X, np.full(3, size)])
    fit = smdjax.regress(np.column_stack([X, X[:, 0] + X[:, 1]]), np.append(y, 0))
    assert fit.dropped == (3,)
    assert fit.lower_bound <= best * (1 + 1e-7)
    assert fit.tight == (size < 1e12)
    if size < 1e15:
        assert fit.max_error == pytest.approx(best, rel=1e-5 if fit.tight else 0.02)


def test_an_offset_in_the_target_does_not_make_a_short_run_tight():
    X, y = table(signal=0.1)
    assert not smdjax.regress(X, y + 1e14, samples=3e4).tight


def test_float32_arrays_are_fitted_in_float64():
    X, y = (jax.numpy.asarray(part + 1e5) for part in table(columns=4))
    fit, best = smdjax.regress(X, y), least_error(np.float64(X) - 1e5, np.float64(y) - 1e5)
    assert fit.tight and fit.lower_bound == pytest.approx(best, rel=1e-9)
    assert fit.max_error == pytest.approx(best, rel=1e-9)


def test_constant_and_dependent_columns_are_dropped_and_the_earlier_kept():
    X, y = table(columns=3)
    start, length = 1e9 + X[:, 0], X[:, 1]
    wide = np.column_stack([np.full(300, 0.1), start, start + length, length, 3 * start, X[:, 2]])
    fit = smdjax.regress(wide, y)
    assert fit.dropped == (0, 3, 4)
    assert not fit.coefficients[[0, 3, 4]].any()
    assert fit.max_error == pytest.approx(least_error(X, y), rel=1e-5)


def test_nearly_equal_columns_get_the_large_coefficients_that_they_need():
    X, y = table(columns=2)
    fit = smdjax.regress(np.column_stack([X[:, 0], X[:, 0] + 1e-8 * X[:, 1]]), y)
    assert np.abs(fit.coefficients).min() > 1e6
    assert fit.lower_bound <= least_error(X, y) * (1 + 1e-7)
    assert fit.max_error == pytest.approx(least_error(X, y), rel=1e-6)


@pytest.mark.parametrize(("rows", "columns"), [(1, 3), (2, 1), (4, 9), (1, 0)])
def test_too_few_rows_are_fitted_exactly(rows, columns):
    X, y = table(0, rows, columns)
    fit = smdjax.regress(X, y)
    assert largest_error(fit, X, y) < 1e-12
    assert fit.tight
    assert len(fit.dropped) == columns + 1 - rows


def test_no_features_give_the_midrange_and_a_constant_target_itself():
    fit = smdjax.regress(np.zeros((3, 0)), [0, 1, 10])
    assert (fit.intercept, fit.max_error) == (5, 5)
    fit = smdjax.regress([1, 2, 4], [7, 7, 7])
    assert (fit.intercept, fit.max_error, fit.coefficients[0]) == (7, 0, 0)


@pytest.mark.parametrize(("radius", "binds"), [(0.2, True), (50, False)])
def test_a_radius_is_kept_and_the_bound_is_still_for_all_coefficients(radius, binds):
    X, y = table(columns=4)
    X = X * [1, 10, 0.1, 2] + 5
    fit = smdjax.regress(X, y, radius=radius)
    assert np.abs(fit.coefficients).max() <= radius
    assert fit.max_error == pytest.approx(least_error(X, y, radius))
    assert fit.lower_bound == pytest.approx(least_error(X, y))
    assert (fit.limited_by_radius, fit.tight) == (binds, True)


@pytest.mark.parametrize(
    ("X", "y", "options", "message"),
    [
        ([[1], [np.nan]], [1, 2], {}, r"features\[1, 0\] is nan"),
        ([1, 2], [1, np.inf], {}, r"target\[1\] is inf"),
        ([1, 2], [1, 2, 3], {}, r"not \[2, 1\] and \[3\]"),
        ([], [], {}, "at least one row"),
        (["a"], [1], {}, "must be dense numbers"),
        ([1e-300, 2e-300], [1e300, 0], {}, "differ too much in scale"),
        ([1, 2], [1, 2], {"radius": 0}, "radius must be"),
        ([1, 2], [1, 2], {"method": "smd"}, "give it key="),
        ([1, 2], [1, 2], {"method": "q-learning"}, "does not apply to game"),
        ([1, 2], [1, 2], {"method": "smothing"}, "did you mean 'smoothing'"),
        ([1, 2, 3], [1, 2, 5], {"samples": 3}, "too few"),
    ],
)
def test_bad_input_is_named(X, y, options, message):
    with pytest.raises(ValueError, match=message):
        smdjax.regress(X, y, **options)
