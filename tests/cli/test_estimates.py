"""Values by simulation where there is no exact one, and the method that the command chooses."""

import sys
from pathlib import Path

import numpy as np
import pytest

import smdjax
from smdjax.running.jobs import choose
from tests.cli.running import smdjax_command

# At discount 0.5, matching the state is worth 2, never matching 0, and acting at random 1.
SIMULATOR = """
import jax, jax.numpy as jnp, smdjax

mdp = smdjax.from_simulator(
    lambda key, state, action: (jax.random.randint(key, (), 0, 2), 1.0 * (action == state)),
    states=2, actions=2, reward_range=(0, 1), discount=0.5,
)

class Wrong(smdjax.Solver):
    solves = ("discounted",)
    def cost(self, mdp): return 1
    def init(self, key, mdp, iterations): return jnp.zeros(())
    def step(self, key, mdp, inner, done): return inner
    def answer(self, mdp, inner, done): return smdjax.Answer(policy=1 - jnp.eye(2))

wrong = Wrong()
"""
SOURCE = "py:sim.py:mdp"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("sim.py").write_text(SIMULATOR)


def sweep(out="out", methods=("mdvi", "py:sim.py:wrong"), **run):
    config = {
        "problem": {"source": SOURCE},
        "solver": {"method": list(methods)},
        "run": {"samples": 360, "curve": 3} | run,
    }
    return smdjax.run_sweep(config, out, threads=1, progress=False)


def test_the_command_and_a_sweep_give_one_estimate_beside_the_uniform_policys():
    with pytest.warns(UserWarning, match="1 of the runs are ok, but the policy is clearly worse"):
        good, bad = sweep().itertuples()
    assert (good.estimated_value, bad.estimated_value) == pytest.approx((2, 0), abs=1e-6)
    assert good.uniform_low < 1 < good.uniform_high < good.uniform_low + 0.1
    assert (good.message, good.samples) == ("", 360)
    curves = smdjax.load_sweep("out", curves=True).query("method == 'mdvi'")
    assert curves.estimated_high.notna().sum() == 3

    flags = "--method", "mdvi", "--samples", 360, "--seed", good.key, "--json"
    result = smdjax_command("solve", SOURCE, *flags).json
    assert (result["uniform_value"], result["samples"]) == (good.uniform_value, 360)
    assert good.evaluation_samples == 2 * result["evaluation_samples"]
    skipped = smdjax_command("solve", SOURCE, *flags, "--evaluation-samples", 0).json
    assert not {"estimated_value", "evaluation_samples"} & set(skipped)


def test_other_evaluation_samples_estimate_the_same_runs_again():
    (first,), (second,) = (
        sweep(methods=["mdvi"], evaluation_samples=n).itertuples() for n in (2048, 4096)
    )
    assert (first.key, 2 * first.evaluation_samples) == (second.key, second.evaluation_samples)


@pytest.mark.parametrize(("flags", "warned"), [((), True), (("--minimize",), False)])
def test_a_policy_that_is_worse_than_uniform_gets_a_warning(flags, warned):
    Path("policy.csv").write_text("state,action\n0,1\n1,0\n")
    Path("match.csv").write_text(
        "state,action,next_state,probability,reward\n0,0,1,1,1\n0,1,1,1,0\n1,0,0,1,0\n1,1,0,1,1\n"
    )
    problem = "match.csv", "--discount", 0.5, "--exact-time", 0, *flags
    ran = smdjax_command("evaluate", *problem, "--policy", "policy.csv")
    assert ("worse than acting at random" in ran.err) == warned
    assert f"estimated {'value' if warned else 'cost'} 0 (95% interval" in " ".join(ran.out.split())


def test_runs_without_estimates_share_a_folder_with_those_that_have_them():
    config = {
        "problem": {"source": ["forest", SOURCE], "discount": 0.5},
        "solver": {"method": "mdvi"},
        "run": {"samples": 360, "curve": 3},
    }
    smdjax.run_sweep(config, "out", threads=1, progress=False)
    curves = smdjax.load_sweep("out", curves=True)
    np.testing.assert_array_equal(curves.estimated_value.notna(), curves.source == SOURCE)
    np.testing.assert_array_equal(curves.value.notna(), curves.source == "forest")


RUINS = [
    ("rich,cash,rich,1,2 rich,invest,rich,1,-1e9", 0.9, 18),
    ("rich,sell,idle,1,2.5 ruined,stay,ruined,1,-1e9", 0.9999, 12499.375),
]


@pytest.mark.parametrize(("rows", "discount", "best"), RUINS)
@pytest.mark.parametrize("budget", [(), ("--samples", 1000)])
def test_the_default_is_right_beside_a_ruinous_action(rows, discount, best, budget):
    rows = f"state,action,next_state,p,reward idle,cash,idle,1,1 idle,invest,rich,1,0 {rows}"
    Path("ruin.csv").write_text("\n".join(rows.split()))
    flags = "--discount", discount, "--start", "idle", "--json", *budget
    ran = smdjax_command("solve", "ruin.csv", *flags)
    assert (ran.code, ran.json["value"]) == (0, pytest.approx(best))
    assert ran.json["policy"]["rich"].get("invest", 0) == 0
    assert ran.err.count(f"using --method {'guided' if budget else 'exact'}: ") == 1


def test_the_choice_follows_the_problem_and_the_budget():
    def simulator(states, **objective):
        return smdjax.from_simulator(
            lambda key, i, a: (i, 0.0), states=states, actions=2, reward_range=(0, 1), **objective
        )

    table = smdjax.instances.forest(states=1000)
    large, game = simulator(10**4, discount=0.9), smdjax.box_simplex_game(np.eye(2), b=0, c=0)
    for method, *arguments in [
        ("mdvi", large, None, None),
        ("guided", large, 10**5, None),
        ("guided", table, 10**7, None),
        ("guided", large, None, 0.1),
        ("guided", smdjax.constrain(large, np.ones((10**4, 2)), at_most=1), None, None),
        ("guided", simulator(10**4, horizon=500), None, None),
        ("guided", simulator(10, discount=0.9), None, None),
        ("smd-sync", large, None, None, ["step_primal"]),
        ("mdvi", large, None, None, ["damping"]),
        ("exact", game, None, None),
        ("smd", game, 100, None),
    ]:
        assert choose(*arguments)[0] == method


@pytest.mark.parametrize("target", [(), ("--epsilon", 0.5)])
def test_a_checkpoint_keeps_its_method(target):
    command = "solve", SOURCE, "--checkpoint", "run.npz", "--json", *target
    smdjax_command(*command, "--samples", 400, "--method", "smd-sync")
    ran = smdjax_command(*command, "--samples", 800)
    assert (ran.json["method"], "resuming" in ran.err) == ("smd-sync", True)
