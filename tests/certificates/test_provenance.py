"""No guarantee rests on what was guessed, and one that rests on a log says so."""

import inspect
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax import Status
from smdjax.problems.provenance import undeclared
from tests.cli.running import smdjax_command

KEY = jax.random.key(0)
FAST = np.array([[0.0, 1], [1, 0]])
LOG = "state,action,next_state,reward\n" + "a,safe,a,0.5\na,risky,a,1\n" * 3
SCRIPT = """
import jax, jax.numpy as jnp, smdjax
mdp = smdjax.from_model(machine, actions=2, start=0, discount=0.5)
"""


def machine(broken, fast, key):
    """Slow pays 0.8. Fast pays 1, but on rare occasions breaks the machine and spills oil."""
    breaks = (fast == 1) & (jax.random.uniform(key) < 1e-6)
    pay = jnp.where((broken == 1) | breaks, 0, 0.8 + 0.2 * fast)
    return jnp.maximum(broken, breaks.astype(int)), pay, {"oil": 1.0 * breaks, "wear": 1.0 * fast}


def model(**declared):
    return smdjax.from_model(machine, actions=2, start=0, discount=0.5, **declared)


GUARANTEES = {
    "certify": lambda mdp: smdjax.certify(KEY, mdp, FAST[: mdp.states]),
    "theorem": lambda mdp: smdjax.theory.plan(mdp, 0.1),
} | {
    name: lambda mdp, solver=solver: smdjax.solve(KEY, mdp, solver, 10**4)
    for name, solver in {
        "guided": smdjax.guided(epsilon=0.1),
        "strict": smdjax.guided(epsilon=0.1, strict=True),
        "until_certified": smdjax.until_certified(smdjax.smd_sync(), epsilon=0.1),
        "best_of": smdjax.best_of(smdjax.smd()),
        "vr-qvi": smdjax.method("vr-qvi", epsilon=0.1, published=True),
    }.items()
}


@pytest.fixture(scope="module")
def guessed():
    return model()


@pytest.mark.parametrize("name", GUARANTEES)
def test_every_guarantee_refuses_a_guess(name, guessed):
    assert guessed.states == 1  # The search missed the broken machine.
    with pytest.raises(ValueError, match="declare states= and reward_range= in from_model"):
        GUARANTEES[name](guessed)


def test_only_what_depends_on_the_key_and_is_needed_counts_as_guessed():
    listed = model(states=2, reward_range=(0, 1))
    assert undeclared(model(states=2)) == ["reward_range="]
    assert undeclared(listed) == undeclared(smdjax.constrain(listed, "wear", at_most=1)) == []
    assert undeclared(smdjax.constrain(listed, "oil", at_most=1)) == ["cost_range="]
    ring = smdjax.from_model(
        lambda place, step, key: ((place + step) % 3, 1.0 * place), actions=2, start=0, discount=0.5
    )
    assert undeclared(ring) == []
    proof = smdjax.certify(KEY, listed, FAST, samples=10**4)
    assert proof.status == Status.OK and proof.value_lower <= 2 <= proof.optimum_upper + 1e-4


def test_a_guess_is_remembered_through_every_transformation(guessed):
    changed = smdjax.constrain(guessed.with_discount(0.9), np.ones((1, 2)), at_most=1).unlabelled()
    both = smdjax.stack([model(reward_range=(0, 1)), guessed])
    certify = GUARANTEES["certify"]
    for attempt, mdp in [(jax.jit(certify), changed), (jax.vmap(certify), both)]:
        with pytest.raises(ValueError, match="declare states= and reward_range="):
            attempt(mdp)
    with pytest.raises(ValueError, match="declare reward_range="):
        jax.jit(lambda: certify(model(states=np.arange(2))))()


def test_a_guessed_range_does_not_prove_a_constraint_infeasible():
    def status(**declared):
        mdp = smdjax.constrain(model(states=2, **declared), "oil", at_least=3)
        found = smdjax.solve(KEY, mdp, smdjax.smd_sync(), 400)
        return found.status, "cost_range=" in found.message

    assert status() == (Status.UNCERTIFIED, True)
    assert status(cost_range=[(0, 1)] * 2) == (Status.INFEASIBLE, False)


@pytest.mark.both_versions
def test_a_certified_run_of_an_earlier_release_opens_and_claims_nothing(guessed):
    state = smdjax.load_state(Path(__file__).with_name("guessed_format_2.npz"), guessed)
    found = smdjax.result(guessed, state)
    assert (found.status, found.loss_bound) == (Status.UNCERTIFIED, np.inf)
    assert "declare states=" in found.message and found.policy.tolist() == [[0, 1]]


def test_a_certificate_of_a_log_says_what_it_certifies(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    with pytest.warns(smdjax.InputWarning, match="shares of 6 observations"):
        mdp = smdjax.read_mdp(tmp_path / "log.csv", discount=0.5)
    with pytest.warns(smdjax.InputWarning, match="certifies only the logged model"):
        jax.eval_shape(lambda mdp: smdjax.certify(KEY, mdp, [[0, 1]]), mdp.unlabelled())
    (tmp_path / "policy.csv").write_text("state,action\na,risky\n")
    flags = "--policy", tmp_path / "policy.csv", "--samples", 1000, "--discount", 0.5, "--json"
    outcome = smdjax_command("evaluate", tmp_path / "log.csv", *flags)
    assert outcome.json["bounds_hold"] == "only in the logged model"
    assert "certifies only the logged model" in outcome.err


def test_the_commands_refuse_bounds_on_a_guess_and_still_estimate(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "guess.py").write_text(f"{inspect.getsource(machine)}\n{SCRIPT}")
    (tmp_path / "policy.csv").write_text("state,action\n0,1\n")
    source, policy = f"py:{tmp_path / 'guess.py'}:mdp", ("--policy", tmp_path / "policy.csv")
    for arguments in [
        ("solve", source, "--epsilon", 0.1),
        ("solve", source, "--epsilon", 0.1, "--method", "smd"),
        ("evaluate", source, *policy, "--samples", 1000),
    ]:
        outcome = smdjax_command(*arguments)
        assert outcome.code == 2 and "declare states= and reward_range=" in outcome.err
    outcome = smdjax_command("evaluate", source, *policy, "--evaluation-samples", 4000, "--json")
    assert outcome.code == 0 and "no bounds until you declare states=" in outcome.err
    assert outcome.json["estimated_value"] == pytest.approx(2) and "loss_bound" not in outcome.json
