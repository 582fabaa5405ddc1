"""Total reward, horizons, costs and models, in the command and in sweeps."""

import sys
from pathlib import Path

import numpy as np
import pytest

import smdjax
from smdjax.loop.fingerprint import fingerprint
from smdjax.running import scorers
from smdjax.running.sources import load_source
from tests.cli.running import smdjax_command

# The bus costs 9. The bike costs 2 a try, and four tries in five arrive: 2.5 in all.
COMMUTE = """state,action,next_state,probability,reward
home,bus,work,1,9
home,bike,work,0.8,2
home,bike,home,0.2,2
"""
# A machine wears a step half the time, and costs its wear. Renewing it costs 1.25.
MODEL = """
import jax.numpy as jnp, numpy as np, smdjax

def make(discount):
    return smdjax.from_model(
        lambda state, renew, wears: (
            {"wear": jnp.where(renew, 0, jnp.minimum(state["wear"] + wears, 2))},
            jnp.where(renew, 1.25, state["wear"]),
        ),
        states={"wear": np.arange(3)}, actions=2, events=2, probabilities=[0.5, 0.5],
        start={"wear": 0}, discount=discount,
    )

mdp = make(1)
own = lambda horizon: make(1 - 1 / horizon)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("commute.csv").write_text(COMMUTE)
    Path("model.py").write_text(MODEL)


def test_a_total_cost_is_minimised_and_a_loss_is_positive():
    problem = "commute.csv", "--total", "--minimize", "--start", "home"
    best = smdjax_command("solve", *problem, "--method", "exact", "--json").json
    assert (best["value"], best["minimize"], best["total"]) == (pytest.approx(2.5), True, True)
    Path("bus.csv").write_text("state,action\nhome,bus\n")
    ran = smdjax_command("evaluate", *problem, "--policy", "bus.csv")
    lines = {" ".join(line.split()) for line in ran.out.splitlines()}
    assert {"cost 9", "optimal cost 2.5", "loss 6.5"} <= lines
    assert "total cost" in ran.err


def test_a_horizon_gives_a_models_policy_by_stage_and_field():
    problem = "py:model.py:mdp", "--horizon", 3, "--minimize"
    ran = smdjax_command("solve", *problem, "--method", "exact", "--out", "policy.csv")
    lines = [" ".join(line.split()) for line in ran.out.splitlines()]
    assert lines[-5:] == [
        "state stages action",
        "(wear=0) 0-2 0",
        "(wear=1) 0-1 1",
        "2 0",
        lines[-1],
    ]
    assert Path("policy.csv").read_text().splitlines()[0] == "stage,wear,action,probability"
    scored = smdjax_command("evaluate", *problem, "--policy", "policy.csv", "--json").json
    assert (scored["value"], scored["loss"]) == pytest.approx((1.25 / 2 + 1 / 4, 0))


@pytest.mark.parametrize(("start", "status"), [("loop", "unbounded"), ("home", "ok")])
def test_an_unbounded_total_names_its_state(start, status):
    Path("loop.csv").write_text(f"{COMMUTE}loop,stay,loop,1,1\nloop,leave,work,1,0\n")
    flags = "--total", "--start", start, "--method", "exact", "--json"
    ran = smdjax_command("solve", "loop.csv", *flags)
    assert (ran.json["status"], ran.json["loss"]) == (status, 0)
    assert ran.err.count("is on a cycle") == ran.err.count("state loop is on a cycle") == 1


@pytest.mark.parametrize("source", ["py:model.py:mdp", "py:model.py:make", "forest", "commute.csv"])
def test_every_kind_of_source_takes_the_objectives(source):
    mdp = load_source(source, horizon=4, minimize="yes")
    assert (mdp.horizon, mdp.minimize, mdp.discount) == (4, True, 1)
    assert load_source(source, horizon=4, discount=0.5).discount == 0.5
    assert load_source(source, total=True).total


def test_a_function_keeps_an_option_of_its_own_and_a_built_in_its_costs():
    with pytest.warns(UserWarning, match="an option of its own"):
        mdp = load_source("py:model.py:own", horizon=2)
    assert (mdp.horizon, mdp.discount) == (None, 0.5)
    assert load_source("lost-sales:lead_time=1", minimize=None).minimize


def test_fingerprints_tell_objectives_apart():
    mdp = smdjax.instances.forest(discount=1)
    others = {}, {"total": True}, {"horizon": 2}, {"horizon": 3}, {"minimize": True}
    assert len({fingerprint(mdp.replace(**other)).tag for other in others}) == 5


def test_a_large_models_exact_figures_have_a_time_limit(monkeypatch):
    monkeypatch.setattr(scorers.MDPScorer, "is_small", lambda self: False)
    Path("never.csv").write_text("wear,action\n0,0\n1,0\n2,0\n")
    command = "evaluate", "py:model.py:mdp", "--minimize", "--policy", "never.csv", "--json"
    whole = smdjax_command(*command, "--exact-time", 600).json
    assert (whole["value"], whole["optimal_value"]) == pytest.approx((2, 1.25 / 3))
    hurried = smdjax_command(*command, "--exact-time", 0.001)
    assert ("value" in hurried.json, "--exact-time" in hurried.err) == (False, True)


def test_a_sweep_scores_a_model_exactly_in_costs():
    source = {"source": "py:model.py:mdp", "minimize": True}
    config = {
        "problem": [source | {"horizon": 3}, source | {"discount": 0.5}],
        "solver": [{"method": ["exact", "smd-sync"]}],
        "run": {"samples": 60, "curve": 2},
    }
    table = smdjax.run_sweep(config, "out", threads=1, progress=False).query("status == 'ok'")
    staged, discounted = table.query("horizon == 3"), table.query("discount == 0.5")
    assert staged.value.iloc[0] == pytest.approx(0.875)
    np.testing.assert_allclose(table.loss, table.value - table.optimal_value, atol=1e-12)
    best, sampled = discounted.sort_values("method").itertuples()
    assert (best.loss, best.gap) == pytest.approx((0, 0), abs=1e-9)
    assert 0 < sampled.loss <= 6 * sampled.gap
