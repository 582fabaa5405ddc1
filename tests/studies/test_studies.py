import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax.sweep.execution.run import Execution, Sweep
from sweeps import scaling
from sweeps.__main__ import main
from sweeps.bench import CONFIGS, Bench, control_errors, runs_of
from sweeps.scaling import Question
from sweeps.studies import QUESTIONS, STUDIES

RESULTS = CONFIGS.parent / "docs" / "figures"


def quick(name, out):
    main([name, "--quick", "--out", str(out), "--threads", "1", "--quiet"])
    folder = out / f"{name}-quick"
    assert [path.read_bytes()[1:4] for path in folder.glob("*.png")].count(b"PNG") >= 1
    return pd.read_csv(folder / f"{name}.csv")


def full(name):
    return Sweep(CONFIGS / f"{name}.toml", None, Execution())


def sweep_of(problem):
    return Sweep({"problem": problem, "run": {"samples": 1}}, None, Execution())


def test_a_quick_study_finds_that_smd_does_not_depend_on_tau(tmp_path):
    (row,) = quick("tau", tmp_path).itertuples()
    assert row.low <= row.exponent <= row.high and abs(row.exponent) < 0.5
    assert (row.fitted_from, row.fitted_to, row.a_decade, row.control_error) == (16, 256, True, 1)
    # A point's budgets stop rising at its target.
    assert smdjax.load_sweep(tmp_path / "tau-quick").budget.max() < 100_000


def test_the_theorems_steps_spend_each_budget_and_lose_to_the_others(tmp_path, monkeypatch):
    def smaller(bench, name, config=Bench.config):
        tables = config(bench, name)
        solvers = [{"method": "smd", "scale_dual": [0.1, 1.0]}, {"method": "smd"}]
        run = tables["run"] | {"seeds": 6}
        return tables | {"problem": tables["problem"][1], "solver": solvers, "run": run}

    monkeypatch.setattr(Bench, "config", smaller)
    table = quick("steps", tmp_path).set_index("method")
    runs = smdjax.load_sweep(tmp_path / "steps-quick" / "theorem")
    assert (runs.samples == runs.budget // 2 * 2).all() and set(runs.status) == {"ok"}
    assert set(runs.seed) == {4, 5} and set(table.runs) == {2}
    loss = table.relative_loss
    assert max(loss["the defaults"], loss["the best of the grid"]) < loss["the theorem's"] / 2


def test_the_quick_comparison_runs_only_the_chosen_setting_on_the_other_seeds(
    tmp_path, monkeypatch
):
    def smaller(bench, name, config=Bench.config):
        solvers = [{"method": "q-learning", "scale": [1e-6, 1.0, 1e6]}, {"method": "mdvi"}]
        problem = {"source": "garnet", "states": 5, "discount": [0.8, 0.9], "seed": [0, 1]}
        report = {"tuning_seeds": 0}
        return config(bench, name) | {"problem": problem, "solver": solvers, "report": report}

    monkeypatch.setattr(Bench, "config", smaller)
    table = quick("equal-samples", tmp_path)
    assert list(table.runs) == [6] * 4 and (table.relative_loss < 0.05).all()
    runs = smdjax.load_sweep(tmp_path / "equal-samples-quick").query("method == 'q-learning'")
    settings = runs.groupby(["discount", "seed"]).scale.nunique().unstack()
    assert settings.to_numpy().tolist() == [[3, 1, 1, 1]] * 2


def test_every_method_with_a_grid_has_as_many_settings():
    effort = pd.Series([cell.solver["method"] for cell, _ in full("equal-samples").config.cells])
    effort = effort.value_counts()
    assert set(effort / effort.min()) == {1, 49}
    assert set(effort.index[effort == effort.min()]) == {"guided", "plugin", "empirical-qvi"}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_study_s_committed_table_answers_its_questions_below_their_controls(name):
    table, sweep = pd.read_csv(RESULTS / f"{name}.csv"), full(name)
    asked = {
        (question.title, cell.solver["method"], max(question.targets))
        for question in QUESTIONS[name]
        for cell in question.cells(sweep)
    }
    methods = table.method.str.removesuffix(", published")
    assert set(zip(table.question, methods, table.target, strict=True)) == asked
    assert (table.target <= table.control_error / 2).all()
    assert table.a_decade.all()
    page = (RESULTS.parent / "studies.md").read_text("utf-8")
    for row in table.dropna(subset="low").itertuples():
        assert f"| {row.exponent:.2f} [{row.low:.2f}, {row.high:.2f}] |" in page


def test_every_config_is_a_study_s():
    assert {path.stem for path in CONFIGS.glob("*.toml")} == {*STUDIES, "quickstart"}


@pytest.mark.parametrize(
    ("problem", "measure", "target", "control"),
    [
        ({"source": "game", "rows": 400, "columns": 400}, "gap", 0.2, "the closed form"),
        ({"source": "garnet", "states": 16, "discount": 0.5}, "relative_loss", 0.3, "the myopic"),
        ({"source": "slow-mixing", "discount": 1}, "gap", 2, "the start"),
    ],
)
def test_a_target_that_a_control_meets_is_refused(problem, measure, target, control):
    question = Question("", "epsilon", measure, [target, 1e-9], {})
    with pytest.raises(ValueError, match=f"{control}.* is no target"):
        scaling.strongest_control(question, sweep_of(problem))


def test_the_controls_losses_are_the_known_ones():
    sweep = sweep_of({"source": "slow-mixing", "discount": 1, "actions": 4, "margin": 0.5})
    errors = control_errors(sweep, dict(sweep.config.cells), "loss")
    np.testing.assert_allclose(errors, [[1 / 1.5 - 1 / 1.875] * 2])


def test_a_folders_other_runs_stay_out_of_a_study(tmp_path):
    problem = {"source": "garnet", "states": 5, "discount": 0.8}
    run = {"samples": [100, 200], "seeds": 3, "curve": 1}
    tables = {"problem": problem, "solver": {"method": "q-learning"}, "run": run}
    sweep = Bench(tmp_path, threads=1, progress=False).sweep(tables)
    assert len(runs_of(sweep)) == 6
    fewer = runs_of(sweep, [(sweep.config.cells[0][0], [0, 2])])
    assert list(zip(fewer.budget, fewer.seed, strict=True)) == [(100, 0), (100, 2)]


def power_law(sizes):
    """Curves whose gap is ``c x^(3/4) / sqrt(samples)``, so that the samples go as x^(3/2)."""
    axes = {"x": sizes, "seed": range(5), "point": range(7)}
    curves = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    curves = curves.assign(line="smd", cell=curves.x, samples=10 ** (curves.point + 1))
    return curves.eval("gap = (1 + seed / 20) * x ** 0.75 / samples ** 0.5")


def test_a_planted_exponent_is_found_with_its_range_and_the_points_left_out():
    question = Question("", "pairs", "gap", [0.1], {})
    _, (row,), points = scaling.answer(question, power_law([1, 2, 4, 10**6]))
    assert row["exponent"] == pytest.approx(1.5)
    assert (row["fitted_from"], row["fitted_to"], row["a_decade"]) == (1, 4, False)
    assert row["left_out"] == "1e+06: not reached" and points[-1]["short"] == 5


def test_an_epsilon_met_at_the_first_budget_is_left_out_of_the_fit():
    question = Question("", "epsilon", "gap", [1, 0.1, 0.01, 0.001], {})
    panel, (row,), _ = scaling.answer(question, power_law([1]))
    assert row["exponent"] == pytest.approx(2) and row["left_out"] == "1: met at once"
    assert panel.lines[0].y.value == pytest.approx([121, 1.21e4, 1.21e6])
