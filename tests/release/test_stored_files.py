"""What users saved with a release must open in every later one. Never rewrite these files."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import smdjax
from smdjax.io.policies import read_policy

HERE = Path(__file__).parent
# Every number is exact in binary, so the digests of formats 1 and 2 are the same on every machine.
P = np.array([[[1, 0], [0.75, 0.25]], [[0.5, 0.5], [0, 1]]])
# What the release itself returned for each checkpoint, after 2,000 more samples.
RESUMED = {
    f"{path.parent.name}/{name}": fields
    for path in HERE.glob("format_*/resumed.json")
    for name, fields in json.loads(path.read_text("utf-8")).items()
}
OBJECTIVES = {
    "average": {"discount": 1},
    "horizon": {"horizon": 3},
    "total": {"total": True, "terminal": [1], "minimize": True},
}


def toss(state, action, coin):
    return (state + action + coin) % 2, state - 0.25 * action


def walk(place, action, coin):
    return (place + action + coin) % 300, (place % 8) / 8 - 0.25 * action * (place % 2)


def flip(rng, state, action):
    return (state + action + int(rng.random() < 0.25)) % 2, state - 0.25 * action


def problem_of(kind):
    if kind in ("game", "sparse-game"):
        matrix = np.array([[1.0, -1], [-1, 0.5]])
        matrix = matrix if kind == "game" else scipy.sparse.csr_array(np.triu(matrix))
        return smdjax.box_simplex_game(matrix, b=0, c=np.array([0.25, 0]))
    if kind == "wide":  # Over 512 pairs, mdvi stratifies its keys.
        return smdjax.from_model(walk, states=300, actions=2, events=2, discount=0.75)
    if kind == "python":
        return smdjax.from_python_simulator(
            flip, states=2, actions=2, reward_range=(-0.25, 1), discount=0.75
        )
    objective = OBJECTIVES.get(kind, {"discount": 0.75})
    if kind == "model":
        chances = np.array([0.75, 0.25])
        return smdjax.from_model(
            toss, states=2, actions=2, events=2, probabilities=chances, **objective
        )
    rewards = [[0.125, 0], [0, 0] if kind == "total" else [0.5, 1]]
    mdp = smdjax.from_arrays(P, rewards, layout="sas", start=0, **objective)
    if kind == "limited":
        return smdjax.constrain(mdp, np.array([[0.0, 1], [0, 0]]), at_most=1)
    return mdp


def marked(name):
    """Every file opens on both versions. One run of each of our own kinds resumes on both."""
    method = name.rpartition(".")[2]
    is_own = method in ("smd", "smd-sync", "mdvi", "guided", "exact")
    is_on_both = (is_own and "format_1" not in name) or "float32/" in name
    return pytest.param(name, marks=[pytest.mark.both_versions] if is_on_both else [])


@pytest.mark.both_versions
@pytest.mark.parametrize("name", sorted(RESUMED))
def test_a_checkpoint_opens_with_the_samples_that_it_had_drawn(name):
    path = HERE / f"{name}.npz"
    with jax.enable_x64("float32" not in name):
        state = smdjax.load_state(path, problem_of(path.stem.split(".")[0]))
    resumed = RESUMED[name]["samples"]
    assert resumed - 2000 <= state.samples <= resumed


# A run's formats are neighbours, so that they share their compiled programs.
@pytest.mark.parametrize(
    "name", [marked(name) for name in sorted(RESUMED, key=lambda name: name.partition("/")[2])]
)
def test_a_checkpoint_resumes_as_it_did_in_its_release(name):
    path, single = HERE / f"{name}.npz", "float32" in name
    with jax.enable_x64(not single):
        problem = problem_of(path.stem.split(".")[0])
        solution = smdjax.resume(problem, smdjax.load_state(path, problem), 2000)
    tolerance = 1e-3 if single else 1e-6
    for field, expected in RESUMED[name].items():
        found = getattr(solution, field)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=field)


@pytest.mark.both_versions
@pytest.mark.x64
def test_an_upgraded_solver_is_still_the_one_that_was_asked_for():
    path, problem = HERE / "format_2" / "mdp.mdvi.npz", problem_of("mdp")
    assert smdjax.load_state(path, problem, solver=smdjax.mdvi()).solver.plain
    with pytest.raises(ValueError, match="change in common"):
        smdjax.load_state(path, problem, solver=smdjax.mdvi(common=False))


@pytest.mark.x64
@pytest.mark.parametrize("method", ["guided", "plugin", "empirical-qvi"])
def test_a_run_older_than_an_option_is_still_the_one_that_was_asked_for(method, tmp_path):
    problem, solver, again = problem_of("mdp"), smdjax.method(method), tmp_path / "again.npz"
    state = smdjax.load_state(HERE / "format_1" / f"mdp.{method}.npz", problem, solver=solver)
    smdjax.save_state(again, problem, state)
    assert not smdjax.load_state(again, problem, solver=solver).solver.common


@pytest.mark.x64
def test_a_run_that_has_the_option_must_agree_in_it():
    path, problem = HERE / "format_3" / "mdp.guided-certified.npz", problem_of("mdp")
    with pytest.raises(ValueError, match="change in common"):
        smdjax.load_state(path, problem, solver=smdjax.guided(epsilon=0.001, common=False))


def test_no_stored_checkpoint_has_gone_missing():
    assert len(list(HERE.rglob("*.npz"))) == len(RESUMED) == 24 + 42 + 8


@pytest.mark.both_versions
def test_a_policy_reads_back():
    policy = read_policy(HERE / "format_1" / "policy.csv", problem_of("mdp"))
    np.testing.assert_array_equal(policy, [[0.25, 0.75], [0, 1]])
