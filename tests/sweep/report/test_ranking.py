import numpy as np
import pandas as pd
import pytest
from scipy import stats

from smdjax.sweep import statistics
from smdjax.sweep.report import ranking
from smdjax.sweep.report.series import Comparison

SETTINGS = {"source": "problem", "method": "solver", "budget": "run"}


def two_methods(sources=("p",)):
    """b is 0.01 above a, on instances that differ a hundred times as much."""
    axes = {"source": sources, "method": ["b", "a"], "instance": range(4), "seed": range(2)}
    runs = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    noise = np.random.default_rng(0).normal(0, 1e-3, len(runs))
    runs["error"] = 1 + runs.instance + 0.01 * (runs.method == "b") + noise
    return runs.assign(budget=10, samples=10, line=runs.method, uniform_value=0.0)


def compare(runs, measure="loss"):
    runs = runs.assign(**{measure: runs.error}, cell=range(len(runs)))
    return Comparison(measure, runs, runs.assign(point=0), SETTINGS)


def test_a_pair_s_interval_is_the_paired_t_test_s_over_the_shared_runs():
    runs = two_methods()
    (row,) = ranking.pairs(compare(runs.drop(index=0).sample(frac=1, random_state=0)), ["instance"])
    a, b = (runs.error[runs.method == name].to_numpy()[1:] for name in "ab")
    low, high = sorted(np.abs(stats.ttest_rel(a, b).confidence_interval()))
    assert sorted(np.abs([row["low"], row["high"]])) == pytest.approx([low, high])
    assert (row["pairs"], row["better"]) == (7, "a")


@pytest.mark.parametrize(("measure", "better"), [("estimated_value", "b"), ("estimated_cost", "a")])
def test_estimates_rank_in_their_own_direction(measure, better):
    comparison = compare(two_methods(["p", "q"]), measure)
    assert {row["better"] for row in ranking.pairs(comparison, ["instance"])} == {better}
    assert ranking.overall(comparison, ["instance"]).means.solver[0] == better


def test_a_method_that_broke_more_often_is_not_called_better():
    runs = two_methods()
    runs.loc[runs.index[-1], "error"] = np.nan
    (row,) = ranking.pairs(compare(runs), ["instance"])
    assert (row["broken"], row["better"]) == (1, "")


def test_pairs_are_at_the_largest_budget_that_both_have():
    runs = two_methods()
    longer = runs[runs.method == "b"].assign(budget=1000, error=0.0)
    (row,) = ranking.pairs(compare(pd.concat([runs, longer], ignore_index=True)), ["instance"])
    assert row["better"] == "a"


def test_across_problems_no_problem_s_units_matter_and_a_partial_method_is_named():
    runs = two_methods(["p", "q"])
    partial = runs.query("source == 'p' and method == 'a'").assign(method="c", line="c")
    runs = pd.concat([runs, partial], ignore_index=True)
    scaled = runs.assign(error=runs.error * np.where(runs.source == "p", 1e9, 1))
    plain, other = (ranking.overall(compare(own), ["instance"]) for own in (runs, scaled))
    np.testing.assert_allclose(plain.means.value, other.means.value)
    assert plain.left_out == ["c"]


def test_the_interquartile_mean_is_the_trimmed_mean_and_problems_count_equally():
    groups = np.random.default_rng(0).exponential(size=(3, 8))
    found = statistics.interquartile_mean(groups)
    assert found.value == pytest.approx(stats.trim_mean(groups.ravel(), 0.25))
    assert found.low < found.value < found.high
    repeated = statistics.interquartile_mean([groups[0].repeat(5), *groups[1:]])
    assert repeated.value == pytest.approx(found.value)
    assert statistics.interquartile_mean([[1, 2, 3, np.nan]]).value == 2.5


def test_a_profile_resamples_within_each_problem_and_never_counts_a_broken_run():
    found = statistics.performance_profile([[1, 1], [np.nan] * 6], [0.5, 1, 1e300])
    np.testing.assert_allclose(found, [[0, 0.5, 0.5]] * 3)
