import numpy as np
import pandas as pd
import pytest

from smdjax.sweep import statistics


@pytest.mark.parametrize("runs", [200, 20_000])
def test_a_means_interval_is_near_the_normal_one(runs):
    values = np.random.default_rng(1).normal(3, 2, (runs, 2))
    found = statistics.mean(values)
    np.testing.assert_allclose(found.value, values.mean(axis=0))
    np.testing.assert_allclose(found.high - found.low, 2 * 1.96 * 2 / runs**0.5, rtol=0.2)


@pytest.mark.parametrize("runs", [401, 20_000])
def test_a_medians_interval_is_near_the_normal_one(runs):
    found = statistics.median((np.arange(runs) + 0.5) / runs)
    assert found.value == pytest.approx(0.5)
    assert found.high - found.low == pytest.approx(1.96 / runs**0.5, rel=0.15)


def test_a_mean_leaves_out_what_diverged_and_one_run_has_no_interval():
    found = statistics.mean([[1, 5], [3, np.nan], [np.inf, np.nan]])
    np.testing.assert_array_equal(found, [[2, 5], [1, np.nan], [3, np.nan]])


def test_runs_that_never_get_there_count_as_the_longest():
    assert statistics.median([1, 2, 3, np.inf, np.inf]) == (3, 1, np.inf)
    assert statistics.median([1, np.inf, np.inf]).value == np.inf


def test_samples_to_epsilon():
    errors = [
        [1, 0.1, 0.01, 0.001],  # 1 / samples, so it crosses 0.05 at 20
        [1, 0.01, 0.5, 0],  # dips, and only stays there later
        [1, 0.01, 0.01, 0.06],  # ends above
        [0.01, 0.01, 0.01, 0.01],
        [1, 0.01, np.nan, np.nan],
    ]
    rows = [("a", s, p, 10**p, e) for s, curve in enumerate(errors) for p, e in enumerate(curve)]
    curves = pd.DataFrame(rows, columns=["cell", "seed", "point", "samples", "loss"])
    reached = statistics.samples_to_epsilon(curves, "loss", 0.05)
    np.testing.assert_allclose(reached, [20, 1000, np.inf, 1, np.inf])
    assert reached["a", 1] == 1000


def test_slope_intervals_cover_the_true_exponent():
    random, x = np.random.default_rng(2), np.array([1.0, 4, 16, 64])
    covered = np.zeros(3)
    for _ in range(40):
        values = x**-0.5 * random.lognormal(0, 0.3, (30, 4))
        fits = [statistics.slope(x, values.T, of=of) for of in ("mean", "median")]
        fits.append(statistics.curve_slope(x, values))
        covered += [fit.low < -0.5 < fit.high and fit.high - fit.low < 0.2 for fit in fits]
    assert (covered >= 34).all()


def test_a_run_that_is_high_all_along_adds_no_doubt_to_a_curves_slope():
    x = np.array([1.0, 10, 100])
    assert statistics.curve_slope(x, np.outer([1, 5, 25], x**2)) == pytest.approx((2, 2, 2))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_no_statistic_assumes_a_scale(scale):
    x, values = [1, 10, 100], np.random.default_rng(3).lognormal(size=(9, 3))
    for of in (statistics.mean, statistics.median):
        np.testing.assert_allclose(of(scale * values[:, 0]), scale * np.array(of(values[:, 0])))
    np.testing.assert_allclose(*(statistics.curve_slope(x, s * values) for s in (scale, 1)))


def test_a_slope_refuses_points_that_do_not_match():
    with pytest.raises(ValueError, match="3 points"):
        statistics.curve_slope([1, 2], [[1, 2, 3]])


def test_a_slope_through_infinity_is_not_a_number():
    assert np.isnan(statistics.slope([1, 2], [[1, 1], [np.inf] * 2], of="median")).all()
