"""A user's solver, named as ``py:FILE.py:NAME``."""

import pandas as pd
import pytest

import smdjax
from smdjax.sweep.execution.run import Execution, Sweep
from tests.cli.running import smdjax_command

SOURCE = """
from typing import NamedTuple

import jax
import jax.numpy as jnp
import smdjax

SHARPNESS = 3.0


class Means(NamedTuple):
    reward: jax.Array
    key: jax.Array


class Myopic(smdjax.Solver):
    rate: float = 0.5
    squash: object = smdjax.static(default=jax.nn.softmax)

    solves = ("discounted",)

    def cost(self, mdp):
        return mdp.pairs

    def init(self, key, mdp, iterations):
        return Means(jnp.zeros(mdp.pairs), key)

    def step(self, key, mdp, means, done):
        own, later = jax.random.split(means.key)
        noisy = mdp.sample(key).reward + jax.random.normal(own, (mdp.pairs,))
        return Means(means.reward + self.rate * (noisy - means.reward), later)

    def answer(self, mdp, means, done):
        return smdjax.Answer(policy=self.squash(SHARPNESS * means.reward.reshape(mdp.states, -1)))


class Wordy(Myopic):
    mode: str = "fast"


def My_Maker(rate=0.5):
    return Myopic(1 / (1 / rate))


slow = Myopic(0.01)
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Mine.py").write_text(SOURCE)
    return tmp_path / "Mine.py"


def solve(name, *flags):
    method = f"py:Mine.py:{name}"
    return smdjax_command("solve", "forest", "--discount", 0.9, "--method", method, *flags)


def config(rate, name="Myopic"):
    return {
        "problem": {"source": "forest", "discount": 0.9},
        "solver": {"method": f"py:Mine.py:{name}", "rate": rate},
        "run": {"samples": 600, "seeds": 2, "curve": 2},
    }


def test_a_checkpoint_resumes_until_the_file_or_an_option_changes(script):
    flags = "--json", "--option", "rate=0.01"
    assert solve("My_Maker", *flags, "--samples", 300, "--checkpoint", "run.npz").code == 0
    resumed = solve("My_Maker", *flags, "--samples", 600, "--checkpoint", "run.npz")
    assert "at 300 samples" in resumed.err
    assert resumed.json["policy"] == solve("slow", "--json", "--samples", 600).json["policy"]
    assert "of other options" in solve("My_Maker", "--checkpoint", "run.npz").err
    script.write_text(SOURCE.replace("3.0", "4.0"))
    assert "before an edit" in solve("My_Maker", *flags, "--checkpoint", "run.npz").err


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("Myopc", (), "did you mean 'Myopic'"),
        ("SHARPNESS", (), "is a float; name a subclass"),
        ("Wordy", (), "Wordy.mode holds a str"),
        ("slow", ("--option", "rat=1"), "did you mean 'rate'"),
        ("My_Maker", ("--option", "rate=0"), "Mine.py, line 42: ZeroDivisionError"),
    ],
)
def test_a_slip_is_named(script, name, flags, message):
    outcome = solve(name, *flags)
    assert outcome.code == 2 and message in outcome.err


@pytest.mark.filterwarnings("ignore:.*set aside")
def test_a_sweep_traces_its_options_and_never_mixes_two_texts(script):
    def sweep(rate, **how):
        return smdjax.run_sweep(config(rate), "out", progress=False, threads=1, **how)

    assert len(Sweep(config([0.1, 0.2], "My_Maker"), None, Execution()).plan().groups) == 1
    sweep([0.1, 0.2], shard=(0, 2))
    before = sweep([0.1, 0.2], shard=(1, 2), checkpoint_seconds=1e-9)
    assert before.status.tolist() == ["ok"] * 4
    script.write_text(SOURCE.replace("3.0", "4.0"))
    after = sweep([0.1])
    assert after.rate.tolist() == [0.1] * 2 and not set(after.loss) & set(before.loss)
    script.write_text(SOURCE)
    assert Sweep(config([0.1, 0.2]), "out", Execution(progress=False)).run().missing == 0
    pd.testing.assert_frame_equal(smdjax.load_sweep("out"), before)


def test_it_runs_on_a_dask_worker_with_halving(script):
    made = config([0.1, 0.2]) | {"search": {"halving": {"rungs": 2}}}
    there = smdjax.run_sweep(made, "there", workers=1, progress=False)
    assert there.status.tolist() == ["ok"] * 4
    pd.testing.assert_frame_equal(there, smdjax.run_sweep(made, "here", threads=1, progress=False))
