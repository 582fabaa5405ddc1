import numpy as np
import pandas as pd
import pytest

from smdjax.sweep.report import tables
from smdjax.sweep.report.series import Comparison
from smdjax.sweep.report.tuning import tune

SETTINGS = {"source": "problem", "method": "solver", "step": "solver", "budget": "run"}


def grid(steps=(1, 2, 3), seeds=range(4), method="m", budget=100, **more):
    axes = {"step": steps, "seed": seeds, **more}
    runs = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    runs = runs.assign(source="p", method=method, budget=budget, samples=budget, loss=1.0)
    return runs.assign(cell=[f"{method} {budget} {step}" for step in runs.step])


def said(runs):
    tuned = tune(runs, "loss", SETTINGS)
    comparison = Comparison("loss", tuned.reported, runs.assign(point=0), SETTINGS)
    table = tables.tuning(comparison, tuned.choices)
    return " ".join([table.note, *table.warnings])


def test_the_best_of_many_equal_settings_is_reported_without_its_luck():
    runs = grid(range(200), range(100))
    runs["loss"] = np.random.default_rng(0).normal(size=len(runs))
    tuned = tune(runs, "loss", SETTINGS)
    assert tuned.choices[0].grid["mean"].min() < -0.3
    assert set(tuned.reported.seed) == set(range(50, 100)) and tuned.reported.step.nunique() == 1
    assert abs(tuned.reported.loss.mean()) < 0.25


@pytest.mark.parametrize(
    ("measure", "seeds", "best"),
    [("loss", None, 1), ("loss", [2, 3], 3), ("estimated_value", None, 3)],
)
def test_only_the_tuning_seeds_choose(measure, seeds, best):
    runs = grid()
    runs[measure] = np.where(runs.seed < 2, runs.step, -100.0 * runs.step)
    assert set(tune(runs, measure, SETTINGS, seeds=seeds).reported.step) == {best}


def test_the_best_setting_never_broke_and_is_nearest_the_middle_among_equals():
    runs = grid([1, 2, 3, 4, 5]).eval("loss = 1.0 * (step > 3)")
    runs.loc[(runs.step == 3) & (runs.seed == 0), "loss"] = np.nan
    (choice,) = tune(runs, "loss", SETTINGS).choices
    assert choice.best.step == 2 and not choice.edges


def test_one_seed_splits_the_instances_and_one_run_is_said_to_flatter():
    tuned = tune(grid(seeds=[0], instance=range(5)), "loss", SETTINGS, ["instance"])
    assert list(tuned.reported.instance) == [2, 3, 4] and not tuned.choices[0].flattered
    assert "flatters" in said(grid(seeds=[0]))


def test_unequal_budgets_are_said_and_untuned_methods_share_the_reported_seeds():
    assert "same tuning budget" in said(pd.concat([grid(), grid(method="n")]))
    assert "budgets differ" in said(pd.concat([grid(), grid(range(5), method="n")]))
    runs = pd.concat([grid(), grid([np.nan], method="plain")])
    assert "no tuning, so their budget differs: plain." in said(runs)
    reported = tune(runs, "loss", SETTINGS).reported
    assert reported.groupby("line").seed.agg(list).to_dict() == {
        "m, tuned": [2, 3],
        "plain": [2, 3],
    }


@pytest.mark.parametrize(("early", "flattered"), [(range(2), False), (range(4), True)])
def test_halving_is_chosen_on_its_last_rung_and_pays_for_all(early, flattered):
    runs = pd.concat([grid(range(6), early, budget=10), grid([2, 4])])
    runs["loss"] = np.where(runs.budget == 10, runs.step, 5 - runs.step)
    (choice,) = tune(runs, "loss", SETTINGS).choices
    assert (choice.best.step, choice.tried, choice.samples) == (4, 6, 6 * 2 * 10 + 2 * 2 * 100)
    assert choice.flattered == flattered


def test_an_option_that_moves_with_the_budget_is_not_tuned():
    runs = pd.concat([grid([1], budget=10), grid([2])])
    tuned = tune(runs, "loss", SETTINGS)
    assert not tuned.choices and len(tuned.reported) == len(runs)
