"""Stored runs are done again exactly when something that they computed with has changed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax.cli import main
from smdjax.io import actions
from smdjax.sweep.execution.run import Execution, Sweep
from tests.release import own_code

pytestmark = pytest.mark.both_versions

SILENT = pytest.mark.filterwarnings("error::UserWarning")
STORED = Path(__file__).parents[1]
OWN = {"problems": own_code.PROBLEMS, "solvers": own_code.SOLVERS}
MYOPIC = {"solvers": {"myopic": own_code.Myopic}}
TABLE = np.ones((65, 2))


def copied(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / name)


def missing(config, folder, **own):
    return Sweep(config, folder, Execution(), **own).plan().missing


def config(seeds=2, **problem):
    return {"problem": problem, "run": {"samples": 40, "seeds": seeds, "curve": 1}}


@SILENT
def test_a_folder_of_another_python_and_jax_is_complete(sweep, tmp_path):
    # CI runs this under two Pythons, each with its own JAX, SciPy and pandas.
    folder = copied("format_3_own", tmp_path)
    runs = sweep({"run": own_code.CONFIG["run"] | {"seeds": 1}}, folder, **OWN)
    assert list(runs.status) == ["ok"] * 32
    assert sorted(os.listdir(folder / "runs")) == sorted(os.listdir(STORED / folder.name / "runs"))


def test_so_it_is_on_a_processor_without_wide_vectors(tmp_path):
    garnet = "smdjax.instances.garnet(jax.random.key(0), 50, 4, 5, 0.9)"
    with jax.enable_x64(True):
        mdp = eval(garnet)
        state = smdjax.init(jax.random.key(0), mdp, own_code.Myopic(), 1000)
        smdjax.save_state(tmp_path / "run.npz", mdp, state)
    program = f"""
import jax, smdjax
from smdjax.sweep.execution.run import Execution, Sweep
from tests.release.own_code import *
jax.config.update("jax_enable_x64", True)
smdjax.load_state({str(tmp_path / "run.npz")!r}, {garnet})
folder = {str(STORED / "format_3_own")!r}
print(Sweep(CONFIG, folder, Execution(), problems=PROBLEMS, solvers=SOLVERS).plan().missing)
"""
    features = " ".join(np._core._multiarray_umath.__cpu_dispatch__)
    environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": features}
    ended = subprocess.run(
        [sys.executable, "-c", program], cwd=STORED.parents[1], env=environment, capture_output=True
    )
    assert ended.stdout.strip() == b"0", ended.stderr


@SILENT
@pytest.mark.parametrize("name", ["format_1_own", "format_2_own"])
def test_an_earlier_releases_runs_are_adopted_once(name, sweep, tmp_path, monkeypatch):
    folder = copied(name, tmp_path)
    before, parts = smdjax.load_sweep(folder), set(folder.glob("runs/*"))
    with pytest.warns(UserWarning, match="32 runs that an earlier release .* were adopted"):
        sweep(own_code.CONFIG, folder, **OWN)
    pd.testing.assert_frame_equal(sweep(own_code.CONFIG, folder, **OWN), before)
    assert set(folder.glob("runs/*")) == parts and len(before) == 32
    monkeypatch.setattr(own_code.SHOP, "prices", own_code.SHOP.prices.assign(price=3.0))
    assert missing(own_code.CONFIG, folder, **OWN) == 8


def test_earlier_runs_that_are_provably_stale_are_not_adopted(tmp_path):
    folder = copied("format_2_own", tmp_path)
    edited = {
        "table": lambda: own_code.table(prize=7),
        "jax": lambda: smdjax.from_simulator(own_code.in_jax, **own_code.SHAPE, version=2),
    }
    for name, problem in edited.items():
        assert missing(own_code.CONFIG, folder, **OWN | {"problems": {name: problem}}) == 8
    estimated = {"run": own_code.CONFIG["run"] | {"evaluation_samples": 500}}
    assert missing(estimated, folder, **OWN) == 24  # A table needs no estimate.

    folder = copied("format_1_inputs", tmp_path)
    path = folder / "machine.csv"
    before = missing(folder / "sweep.toml", folder)
    path.write_text(path.read_text() + "\n")
    assert missing(folder / "sweep.toml", folder) == before + 2


@pytest.mark.filterwarnings("ignore:.*(adopted|set aside)")
def test_earlier_runs_come_back_when_an_edit_is_undone(tmp_path):
    folder = copied("format_2_own", tmp_path)
    edited = OWN | {"problems": {"table": lambda: own_code.table(prize=7)}}
    Sweep(own_code.CONFIG, folder, Execution(), **edited)._recognition.record()
    assert len(smdjax.load_sweep(folder)) == 24
    undone = Sweep(own_code.CONFIG, folder, Execution(), **OWN)
    assert undone.plan().missing == 0
    undone.run()
    assert len(smdjax.load_sweep(folder)) == 32


def test_runs_that_an_earlier_release_superseded_are_named_and_not_adopted(tmp_path):
    folder = copied("format_2_own", tmp_path)
    (path,) = folder.glob("configs/*")
    note = json.loads(path.read_text())
    note["inputs"][next(iter(note["inputs"]))] = "0" * 16
    path.write_text(json.dumps(note))
    with pytest.warns(UserWarning, match="4 stored runs are set aside, because an earlier release"):
        assert len(smdjax.load_sweep(folder)) == 28
    assert missing(own_code.CONFIG, folder, **OWN) == 4


def earn(state, action, event):
    return state, jnp.asarray(TABLE)[state, action]


@SILENT
def test_an_edited_table_is_run_again_and_the_old_runs_can_be_loaded(sweep, tmp_path, monkeypatch):
    def model(discount):
        return smdjax.from_model(earn, states=65, actions=2, events=1, discount=discount)

    def run(*discounts):
        made = config(discount=list(discounts)) | {"run": {"samples": 130, "curve": 1}}
        return sweep(made, tmp_path, problems={"model": model}, **MYOPIC)

    first = run(0.5, 0.9)
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "TABLE", 7 * TABLE)
        # The run at the other discount is out of date too.
        with pytest.warns(UserWarning, match=r"2 stored runs are set aside.* transition\.TABLE"):
            assert list(run(0.9).optimal_value) == pytest.approx([70])
    every = smdjax.load_sweep(tmp_path, set_aside=True).sort_values("optimal_value")
    assert list(every.optimal_value) == pytest.approx([2, 10, 70])
    assert list(every.set_aside != "") == [True, True, False]
    with pytest.warns(UserWarning, match="1 stored run is set aside"):
        pd.testing.assert_frame_equal(run(0.9), first)
    assert len(smdjax.load_sweep(tmp_path, set_aside=True)) == 3


@SILENT
def test_shards_whose_tables_differ_in_the_last_bit_merge(sweep, tmp_path):
    for shard, prize in enumerate([1.0, 1 + 4e-16]):
        own = MYOPIC | {"problems": {"table": lambda prize=prize: own_code.table(prize)}}
        sweep(config(4), tmp_path / str(shard), shard=(shard, 2), **own)
        shutil.copytree(tmp_path / str(shard), tmp_path / "all", dirs_exist_ok=True)
    labels = {smdjax.load_sweep(tmp_path / shard).inputs[0] for shard in "01"}
    runs = smdjax.load_sweep(tmp_path / "all")
    assert (len(labels), runs.cell.nunique(), list(runs.seed)) == (2, 1, [0, 1, 2, 3])
    assert missing(config(4), tmp_path / "all", **own) == 0


def test_a_simulators_own_counters_are_no_edit_but_its_chances_are(sweep, tmp_path):
    chances, calls, seen = [0.8, 0.2], [], {}

    def count(tally):
        tally["calls"] = tally.get("calls", 0) + 1

    def step(rng, state, action):
        calls.append(count(seen))
        return rng.choice(2, p=chances), 1.0

    own = MYOPIC | {"problems": {"coin": smdjax.from_python_simulator(step, **own_code.SHAPE)}}
    sweep(config(), tmp_path, **own)
    drawn = len(calls)
    assert missing(config(), tmp_path, **own) == 0 and len(calls) == drawn > 0
    chances.reverse()
    assert missing(config(), tmp_path, **own) == 2


def test_a_jax_simulators_outputs_show_an_edit_that_its_code_does_not(tmp_path, monkeypatch):
    def step(key, state, action):
        return state, float(os.getenv("SHOP_PRICE")) * action

    def label(price):
        monkeypatch.setenv("SHOP_PRICE", price)
        own = {"problems": {"shop": smdjax.from_simulator(step, **own_code.SHAPE)}}
        return Sweep(config(), None, Execution(), **own).config.cells[0][0].inputs

    assert label("1") == label("1") != label("2")


def test_making_a_tables_actions_compact_is_no_change(monkeypatch):
    def label():
        mdp = smdjax.read_mdp(STORED.parent / "io" / "routes" / "routes.csv", discount=0.9)
        return (
            Sweep(config(), None, Execution(), problems={"routes": mdp}).config.cells[0][0].inputs
        )

    wide = label()
    monkeypatch.setattr(actions, "_SHARED_CELLS", 0)
    assert label() == wide


def test_every_option_of_our_solvers_tells_them_apart():
    def label(solver):
        own = {"solvers": {"mine": solver}}
        made = config(source="forest", discount=0.5)
        return Sweep(made, None, Execution(), **own).config.cells[0][0].inputs

    estimators = smdjax.estimators
    solvers = [
        smdjax.smd(),
        smdjax.smd_sync(),
        smdjax.smd_sync(scale_primal=0.5),
        smdjax.smd_sync(scale_dual=0.5),
        *(smdjax.smd_sync(step_primal=own_code.optax.adam(rate)) for rate in (0.1, 0.2)),
        *(smdjax.smd(step_dual=lambda t, k=k: k / (1 + t)) for k in (1, 2)),
        *(smdjax.smd(estimator=estimators.minibatch(estimators.paper(), n)) for n in (2, 3)),
        *(smdjax.best_of(smdjax.smd(), delta=delta) for delta in (0.1, 0.01)),
        *(smdjax.guided(common=common) for common in (True, False)),
    ]
    assert len(set(map(label, solvers))) == len(solvers)


def test_the_command_and_the_report_tell_of_runs_set_aside(tmp_path, write_machine, capsys):
    (tmp_path / "sweep.toml").write_text("""
        problem = { source = "machine.csv", discount = 0.5 }
        solver = { method = "q-learning" }
        run = { samples = 100 }
    """)
    command = ["sweep", str(tmp_path / "sweep.toml"), "--out", str(tmp_path), "--quiet"]
    for reward, flags in ((1, ["--no-report"]), (2, ["--no-report"]), (2, [])):
        write_machine(tmp_path / "machine.csv", reward)
        assert main([*command, *flags]) == 0
        assert capsys.readouterr().err.count("1 stored run is set aside") == reward - 1
    assert "machine.csv has changed" in (tmp_path / "report.html").read_text("utf-8")


def test_problems_that_share_a_variable_never_run_on_each_others_in_silence(sweep, tmp_path):
    shared, paid = {}, set()

    def step(rng, state, action):
        paid.add(shared["price"])
        return state, shared["price"]

    def shop(price):
        shared.update(price=price)
        return smdjax.from_python_simulator(step, **own_code.SHAPE)

    own = MYOPIC | {"problems": {"shop": shop}}
    for price in (1, 2):  # The second sweep also builds the first one's problem, to check it.
        paid.clear()
        assert len(sweep(config(1, price=price), tmp_path, **own)) == price and paid == {price}
    assert missing(config(1, price=2), tmp_path, **own) == 0
    with pytest.warns(UserWarning, match=r"building one problem changes step\.shared"):
        missing(config(1, price=[1, 2]), tmp_path, **own)
