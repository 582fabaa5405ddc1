import numpy as np
import pytest
from scipy import stats

from smdjax.sweep.config import axes
from smdjax.sweep.execution.run import Execution, Sweep

RANGES = {"a": {"log": [0.01, 100.0]}, "b": {"linear": [-1.0, 3.0]}, "c": {"linear": [2, 5]}}


def drawn(ranges=RANGES, **options):
    return axes.drawn(ranges, axes.search_options(options))


@pytest.mark.parametrize("sampler", axes.SAMPLERS)
def test_points_follow_their_ranges_and_more_keep_the_earlier(sampler):
    many = drawn(points=1000, sampler=sampler)
    assert stats.kstest(many["a"], stats.loguniform(0.01, 100).cdf).pvalue > 0.01
    assert stats.kstest(many["b"], stats.uniform(-1, 4).cdf).pvalue > 0.01
    assert {type(n) for n in many["c"]} == {int}
    assert stats.chisquare(np.bincount(many["c"])[2:]).pvalue > 0.01 and max(many["c"]) == 5
    assert abs(stats.spearmanr(many["a"], many["b"]).statistic) < 0.1
    for points in (1, 5):
        assert drawn(points=points, sampler=sampler) == {k: v[:points] for k, v in many.items()}
    assert not set(drawn(sampler=sampler, seed=1)["a"]) & set(many["a"][:32])


def test_sobol_points_fill_every_square_of_a_grid_once():
    found = drawn(points=16)
    counts, *_ = np.histogram2d(np.log10(found["a"]), found["b"], 4, [(-2, 2), (-1, 3)])
    assert (counts == 1).all()


def test_narrow_and_integer_logarithmic_ranges_keep_their_values():
    found = drawn({"g": {"linear": [0.999999, 1.0]}, "n": {"log": [1, 7]}}, points=96)
    assert len(set(found["g"])) == 96
    assert np.histogram(found["n"], [1, 2, 4, 8])[0] == pytest.approx([32] * 3, abs=2)


def test_each_method_gets_as_many_points_in_the_options_that_it_takes(config):
    ranges = {name: {"log": [0.1, 10.0]} for name in ("scale", "scale_dual", "scale_primal")}
    made = config(solver={"method": ["q-learning", "smd", "exact"]} | ranges)
    cells = Sweep(made | {"search": {"points": 8}}, None, Execution()).config.cells
    shapes = [(cell.solver["method"], len(cell.solver)) for cell, _ in cells]
    assert shapes == [("q-learning", 2)] * 8 + [("smd", 3)] * 8 + [("exact", 1)]


@pytest.mark.parametrize(
    ("scale", "table", "message"),
    [
        ({"log": [0.1, 1.0]}, None, r"with a \[search\] table"),
        ([1, 2], {"points": 4}, "no range to draw from"),
        ({"log": [0.0, 1.0]}, {}, "each end of solver.scale.log"),
        ({"linear": [1.0]}, {}, r"linear = \[low, high\]"),
        ({"log": [0.1, 1.0]}, {"sampler": "sobel"}, "did you mean 'sobol'"),
        ({"log": [0.1, 1.0]}, {"halving": {"factor": 1}}, "search.halving.factor"),
        ({"log": [0.1, 1.0]}, {"halving": 3}, "must be true, false"),
    ],
)
def test_a_bad_search_is_refused(config, scale, table, message):
    made = config(solver={"scale": scale}) | ({} if table is None else {"search": table})
    with pytest.raises(ValueError, match=message):
        Sweep(made, None, Execution())
