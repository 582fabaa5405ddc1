import jax
import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax.sweep.execution.run import Execution, Sweep
from sweeps import scaling
from sweeps.__main__ import main
from sweeps.bench import CONFIGS, SCALES, Bench, best_settings, listed
from sweeps.studies import STUDIES

TUNED = ["equal-samples", "steps"]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("studies")


def quick(name, out):
    main([name, "--quick", "--out", str(out), "--threads", "1", "--quiet"])
    folder = out / f"{name}-quick"
    assert [path.read_bytes()[1:4] for path in folder.glob("*.png")].count(b"PNG") >= 1
    return pd.read_csv(folder / "table.csv")


def cells(name):
    return Sweep(CONFIGS / f"{name}.toml", None, Execution()).config.cells


# The gap of stochastic mirror descent grows with each quantity, and by no more than its bound.
# The last number caps the budgets, a little above what the question needs.
RISING = {
    "epsilon": ("garnet, gap", 1, 3.5, 200_000),
    "pairs": ("gap", 0.3, 3, 400_000),
    "mixing": ("gap", 0.5, 6, 400_000),
    "discount": ("garnet, gap", 0.5, 4, 200_000),
    "constrained": ("D, smd's gap", 1, 3.5, 1_000_000),
    "games": ("a coarse gap", 0.3, 1.7, 100_000),
    "tau": ("loss", -0.7, 0.7, 10_000),
}


@pytest.mark.parametrize("name", RISING)
def test_a_quick_study_measures_an_exponent_for_smd(name, out, monkeypatch, request):
    question, least, most, cap = RISING[name]
    if cap >= 1_000_000:  # Runs this long take more time than compiling them well does.
        jax.config.update("jax_disable_most_optimizations", False)
        request.addfinalizer(lambda: jax.config.update("jax_disable_most_optimizations", True))

    def capped(bench, stem, config=Bench.config):
        tables = config(bench, stem)
        tables["run"]["samples"] = sorted({min(n, cap) for n in listed(tables["run"]["samples"])})
        return tables

    monkeypatch.setattr(Bench, "config", capped)
    row = quick(name, out).set_index(["question", "method"]).loc[question, "smd"]
    assert least < row.exponent < most
    assert row.low <= row.exponent <= row.high


def test_the_quick_comparison_tunes_and_learns(out):
    table = quick("equal-samples", out).set_index("method")
    assert list(table.settings.notna()[["smd", "plugin", "q-learning"]]) == [True, False, True]
    assert (table.relative_loss < 0.2).all()


def test_the_theorems_steps_spend_each_budget_and_lose_to_the_defaults(out):
    loss = quick("steps", out).set_index("method").relative_loss
    runs = smdjax.load_sweep(out / "steps-quick" / "theorem")
    assert set(runs.samples) == {1_000, 10_000, 100_000} and set(runs.status) == {"ok"}
    assert max(loss["the defaults"], loss["the best of the grid"]) < loss["the theorem's"] / 3


def test_every_study_is_tested_and_has_both_sizes():
    assert {*RISING, *TUNED} == set(STUDIES)
    full = {path.stem for path in CONFIGS.glob("*.toml")} - {"quickstart"}
    assert full == {path.stem for path in CONFIGS.glob("quick/*.toml")}
    assert all(cells(name) for name in full)


@pytest.mark.parametrize("name", TUNED)
def test_tuning_is_equal_and_on_other_seeds(name):
    trials, reported = cells(f"{name}-tuning"), cells(name)
    assert not {s for _, seeds in trials for s in seeds} & {
        s for _, seeds in reported for s in seeds
    }
    assert {cell.problem_name for cell, _ in trials} == {cell.problem_name for cell, _ in reported}
    effort = pd.Series([cell.solver["method"] for cell, _ in trials]).value_counts()
    assert effort.nunique() == 1
    for method in {cell.solver["method"] for cell, _ in reported} - set(effort.index):
        assert not any(hasattr(smdjax.method(method), scale) for scale in SCALES)


def test_a_folders_other_runs_stay_out_of_a_study(tmp_path):
    bench = Bench(tmp_path, quick=True, threads=1, progress=False)
    tables = bench.config("steps")
    bench.curves(tables)
    fewer = bench.curves(tables | {"run": {"samples": 1_000, "seeds": 2, "curve": 1}})
    assert list(zip(fewer.budget, fewer.seed, strict=True)) == [(1_000, 0), (1_000, 1)]


def test_the_best_setting_never_broke_and_is_nearest_the_default_among_equals():
    losses = {0.1: [0, 0], 0.5: [1e-15, 0], 1: [0, np.nan], 2: [0.1, 0]}
    rows = [("m", scale, loss) for scale, both in losses.items() for loss in both]
    trials = pd.DataFrame(rows, columns=["method", "scale", "relative_loss"])
    assert best_settings(trials) == {"m": {"scale": 0.5}}


def power_law():
    """Runs whose gap is ``c pairs^(3/4) / sqrt(samples)``, so samples go as pairs^(3/2)."""
    settings = {"method": ["smd"], "pairs": [1, 4, 16, 64, 10**6], "budget": 10 ** np.arange(1, 8)}
    index = pd.MultiIndex.from_product([*settings.values(), range(5)], names=[*settings, "seed"])
    runs = index.to_frame(index=False).eval("samples = budget")
    runs = runs.eval("gap = (1 + seed / 20) * pairs ** 0.75 / samples ** 0.5")
    runs.attrs["settings"] = settings
    return scaling.budget_curves(runs)


def test_a_planted_exponent_is_found_and_unreached_points_are_counted():
    _, (row,) = scaling.answer(scaling.Question("", "pairs", "gap", [0.1], {}), power_law())
    assert row["exponent"] == pytest.approx(1.5)
    assert (row["fitted_at"], row["never"], row["curves"]) == ("1 4 16 64", 5, 25)


def test_an_epsilon_met_at_the_first_budget_is_left_out_of_the_fit():
    question = scaling.Question("", "epsilon", "gap", [1, 0.1, 0.01, 0.001], {}, {"pairs": 1})
    panel, (row,) = scaling.answer(question, power_law())
    assert row["exponent"] == pytest.approx(2)
    assert panel.lines[0].y.value == pytest.approx([121, 1.21e4, 1.21e6])
