"""What users saved with a release must open in every later one. Never rewrite these files."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import smdjax
from smdjax.io.policies import read_policy

FOLDER = Path(__file__).with_name("format_1")
# Every number is exact in binary, so the problems' fingerprints are the same on every machine.
P = np.array([[[1, 0], [0.75, 0.25]], [[0.5, 0.5], [0, 1]]])
# What the release itself returned for each checkpoint, after 2,000 more samples.
RESUMED = json.loads((FOLDER / "resumed.json").read_text("utf-8"))


def problem_of(kind):
    if kind == "game":
        return smdjax.box_simplex_game(np.array([[1.0, -1], [-1, 0.5]]), b=0, c=np.array([0.25, 0]))
    discount = 1 if kind == "average" else 0.75
    mdp = smdjax.from_arrays(P, [[0.125, 0], [0.5, 1]], layout="sas", discount=discount, start=0)
    if kind == "limited":
        return smdjax.constrain(mdp, np.array([[0.0, 1], [0, 0]]), at_most=1)
    return mdp


@pytest.mark.parametrize("name", RESUMED)
def test_a_checkpoint_resumes_as_it_did_in_its_release(name):
    path, single = FOLDER / f"{name}.npz", name.startswith("float32")
    with jax.enable_x64(not single):
        problem = problem_of(path.stem.split(".")[0])
        solution = smdjax.resume(problem, smdjax.load_state(path, problem), 2000)
    tolerance = 1e-3 if single else 1e-6
    for field, expected in RESUMED[name].items():
        found = getattr(solution, field)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=field)


def test_no_stored_checkpoint_has_gone_missing():
    assert len(list(FOLDER.rglob("*.npz"))) == len(RESUMED) == 24


def test_a_policy_reads_back():
    policy = read_policy(FOLDER / "policy.csv", problem_of("mdp"))
    np.testing.assert_array_equal(policy, [[0.25, 0.75], [0, 1]])
