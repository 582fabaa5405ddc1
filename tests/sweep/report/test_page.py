import html.parser
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax.cli import main
from smdjax.sweep.report import export, figures, page, series

NAME = "=<script>alert(1)</script> $\\nope$ & Zürich_50% #{[^~|--]} 日本"


class Known(smdjax.Solver):
    """Its relative loss on `bandit` is ``10 states / sqrt(samples)``, at the best steps."""

    step_a: float = 1.0
    step_b: float = 1.0
    name, solves = "known", ("discounted",)

    def cost(self, problem):
        return 1000

    def init(self, key, problem, iterations):
        return jnp.zeros(())

    def step(self, key, problem, inner, done):
        return inner

    def answer(self, problem, inner, done):
        penalty = 1 + jnp.log10(self.step_a) ** 2 + jnp.log10(self.step_b) ** 2
        wrong = jnp.minimum(penalty * 5 * problem.states / jnp.sqrt(1000 * done), 1)
        wrong = jnp.where((self.step_a > 5) & (self.step_b > 0.5), jnp.nan, wrong)
        return smdjax.Answer(policy=jnp.tile(jnp.stack([1 - wrong, wrong]), (problem.states, 1)))


def bandit(states):
    P = np.repeat(np.eye(states)[:, None], 2, axis=1)
    return smdjax.from_arrays(P, np.tile([1.0, 0], (states, 1)), layout="sas", discount=0.5)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.rows, self.text = set(), [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.rows += [""] * (tag == "tr")

    def handle_endtag(self, tag):
        self.rows += [""] * (tag == "tr")

    def handle_data(self, data):
        self.text += data
        if self.rows:
            self.rows[-1] += f"{data.strip()} " * bool(data.strip())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    config = {
        "problem": {"states": [2, 3, 4]},
        "solver": {"step_a": [0.1, 1, 10], "step_b": [0.01, 0.1, 1]},
        "run": {"samples": 10**6, "seeds": 4},
        "report": {"title": NAME, "epsilon": [0.1, 0.025]},
    }
    out = tmp_path_factory.mktemp("report")
    own = {"problems": {NAME: bandit}, "solvers": {"known": Known}}
    with pytest.warns(UserWarning, match="12 of the runs are non-finite"):
        smdjax.run_sweep(config, out, report=True, progress=False, **own)
    return out


def test_the_page_stands_alone_and_names_stay_text(folder):
    shown = Page(folder / "report.html")
    assert "script" not in shown.tags and NAME in shown.text
    assert len(shown.links) == 3 and all(link.startswith("data:image/png") for link in shown.links)
    assert set(pd.read_csv(folder / "summary.csv").source) == {f"'{NAME}"}


def test_each_figure_is_a_png_and_a_pdf(folder):
    for stem in ("curves", "steps", "slopes"):
        for kind, start in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
            assert (folder / f"figures/{stem}-relative_loss.{kind}").read_bytes().startswith(start)


def test_only_the_option_at_its_edge_is_warned_of(folder):
    text = Page(folder / "report.html").text
    assert text.count("try a larger step_b than 1") == 3 and "step_a than" not in text
    assert "3 of the 3 choices lie at the edge" in text


def test_the_page_says_how_it_tuned(folder):
    shown = Page(folder / "report.html")
    assert "reports on the rest" in shown.text and "the same tuning budget" in shown.text
    assert sum("step_a = 1, step_b = 1 9 1.8e7" in row for row in shown.rows) == 3


@pytest.fixture(scope="module")
def exported(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("export")
    assert main(["report", str(folder), "--export", str(out), "--tuning-seeds", "0", "1"]) == 0
    return out


def test_an_export_has_each_table_and_figure_with_its_data(exported):
    for kind, suffix in (("tables", "tex"), ("figures", "pdf")):
        stems = {path.stem for path in exported.glob(f"{kind}/*.{suffix}")}
        assert len(stems) == 3 and stems == {path.stem for path in exported.glob(f"{kind}/*.csv")}
    curves = pd.read_csv(exported / "figures/curves-relative_loss.csv").query("x == 1e6")
    np.testing.assert_allclose(curves.value, [0.02, 0.03, 0.04])
    assert all(panel.startswith(f"'{NAME}") for panel in curves.panel)
    table = (exported / "tables/results-relative_loss.tex").read_text("utf-8")
    assert "\\nope" not in table and r"$4{\cdot}10^{4}$" in table


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_an_export_compiles(exported):
    command = ["pdflatex", "-no-shell-escape", "-halt-on-error", "-interaction=batchmode", "report"]
    subprocess.run(command, cwd=exported, check=True, capture_output=True, timeout=300)
    assert "Overfull \\hbox" not in (exported / "report.log").read_text("latin-1")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("smd-sync, 50% & é", r"smd-sync, 50\% \& \'{e}"),
        (r"\input{a}", r"\textbackslash{}input\{a\}"),
        ("[a]\n\nb--c", "{[}a{]} b{-}-c"),
        ("^^5c\x00", r"\texttt{\char94}\texttt{\char94}5c{[U+0000]}"),
    ],
)
def test_text_stays_text_in_latex(text, expected):
    assert export.escaped(text) == expected


def test_the_summary_counts_runs_that_diverged_or_never_got_there(folder):
    summary = pd.read_csv(folder / "summary.csv").set_index(["step_a", "step_b", "states"])
    best = summary.sort_index().loc[1, 1]
    np.testing.assert_allclose(best["mean"], [0.02, 0.03, 0.04])
    np.testing.assert_allclose(best["samples_to_0.1"], [40_000, 90_000, 160_000])
    np.testing.assert_allclose(best["samples_to_0.025"], [640_000, np.inf, np.inf])
    assert list(best["never_0.025"]) == [0, 4, 4]
    assert summary.loc[(10, 1, 2), ["runs", "ok", "never_0.1"]].tolist() == [4, 0, 4]
    shown = Page(folder / "report.html")
    assert sum("2 of 2 never" in row for row in shown.rows) == 2
    assert any("non-finite" in row for row in shown.rows)


def test_the_slopes_are_the_known_ones(folder):
    rows = Page(folder / "report.html").rows
    assert sum("samples to relative loss 0.1 pairs 2.00 [2.00, 2.00]" in row for row in rows) == 1
    assert sum("relative loss samples -0.50 [-0.50, -0.50]" in row for row in rows) == 3


def test_a_report_is_the_same_at_any_scale_of_rewards(tmp_path, monkeypatch):
    def scaled(scale):
        P = np.ones((1, 2, 1))
        return smdjax.from_arrays(P, np.array([[scale, 0]]), layout="sas", discount=0.5)

    drawn = []
    monkeypatch.setattr(figures, "rendered", lambda figure: drawn.append(figure) or {"png": b""})
    config = {"problem": {"scale": [1e-20, 1e20]}, "run": {"samples": 10**6}}
    own = {"problems": {"scaled": scaled}, "solvers": {"known": Known()}}
    smdjax.run_sweep(config, tmp_path, progress=False, threads=1, **own)
    rows = Page(page.write_report(tmp_path, measure="loss")).rows
    assert sum("loss samples -0.50" in row for row in rows) == 2
    small, large = (np.array(axes.get_ylim()) for axes in drawn[0].axes)
    np.testing.assert_allclose(small * 1e40, large)


def test_a_simulator_s_costs_are_ranked_least_first_and_called_costs(tmp_path):
    def machine(mean):
        """A setting whose name is also a report's. Action 0 costs less."""

        def step(key, state, action):
            return state, mean + action + jax.random.uniform(key)

        return smdjax.from_simulator(
            step, states=1, actions=2, discount=0.5, reward_range=(0, 5), minimize=True
        )

    config = {
        "problem": {"mean": 1},
        "solver": [{"step_a": [0.01, 1, 2], "step_b": 0.1}, {"step_a": 0.001}],
        "run": {"samples": 10**4, "seeds": 8, "curve": 3, "evaluation_samples": 4000},
    }
    own = {"problems": {"machine": machine}, "solvers": {"known": Known}}
    smdjax.run_sweep(config, tmp_path, progress=False, threads=1, **own)
    shown = Page(page.write_report(tmp_path, export=tmp_path / "paper"))
    assert "Results: estimated cost" in shown.text and "Results: estimated value" not in shown.text
    results, tuning, pairs = (
        pd.read_csv(tmp_path / f"paper/tables/{name}-estimated_cost.csv")
        for name in ("results", "tuning", "pairs")
    )
    assert tuning.chosen[0] in ("step_a = 1", "step_a = 2") and pairs.better[0].endswith("tuned")
    np.testing.assert_allclose(results.uniform, 4, rtol=0.05)
    assert results["mean"].min() == pytest.approx(3.2, rel=0.05)


def test_only_a_loss_within_its_own_problems_rounding_is_zero():
    table = pd.DataFrame({"optimal_value": [1e9, 1e-9, 18], "loss": [1e-7, 1e-15, 3], "gap": 1.0})
    table["relative_loss"] = [1e-16, 1e-6, 3e-15]
    assert list(page._measured(table.get, "relative_loss")) == [0, 1e-6, 3e-15]
    assert list(page._measured(table.get, "loss")) == [0, 1e-15, 3]


def test_a_discount_near_1_is_not_labelled_1():
    assert series.shown(0.9999999) == "0.9999999"


@pytest.mark.filterwarnings("ignore:.*not-applicable")
def test_a_mixed_sweep_gets_a_measure_for_each_kind_of_problem(config, sweep, tmp_path):
    made = config(solver={"method": ["q-learning", "mirror-prox"]}, seeds=1)
    made["problem"] = [
        made["problem"] | {"seed": [0, 1]},
        {"source": "game", "rows": 6, "columns": 4},
    ]
    sweep(made, tmp_path)
    assert main(["report", str(tmp_path), "--epsilon", "0.5"]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv").fillna({"measure": ""})
    assert summary[["source", "method", "measure", "runs", "ok"]].to_numpy().tolist() == [
        ["game", "mirror-prox", "gap", 1, 1],
        ["game", "q-learning", "", 1, 0],
        ["garnet", "mirror-prox", "", 2, 0],
        ["garnet", "q-learning", "relative_loss", 2, 2],
    ]
    slopes = [row for row in Page(tmp_path / "report.html").rows if "gap entries read -" in row]
    assert [row.split()[-1] for row in slopes] == ["-1"]

    assert main(["report", str(tmp_path), "--measure", "loss_bound"]) == 0
    assert "No run has the measure" in Page(tmp_path / "report.html").text
    assert not list(tmp_path.glob("figures/*"))
