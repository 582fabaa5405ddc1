import csv

import numpy as np
import pandas as pd
import pytest

import smdjax
from smdjax.io.output import atomic_write, write_csv
from smdjax.io.policies import read_policy, write_policy
from tests.io.dense import HEADER

pytestmark = pytest.mark.both_versions

NAMES = ["NA", "007", "7", "Zürich", "=SUM(A1)", "'=SUM(A1)", "-1", "-x", "@a", "+1", 'a,"b"', "#c"]


@pytest.mark.x64
def test_awkward_names_survive_a_round_trip_and_stay_text(tmp_path):
    size = len(NAMES)
    P = np.full((size, size, size), 1 / size)
    names = {"state_names": NAMES, "action_names": NAMES}
    mdp = smdjax.from_arrays(P, P[0], layout="sas", discount=0.9, **names)
    policy = np.random.default_rng(0).dirichlet(np.ones(size), size)
    write_policy(tmp_path / "p.csv", mdp, policy)
    np.testing.assert_allclose(read_policy(tmp_path / "p.csv", mdp), policy, rtol=1e-14)
    with open(tmp_path / "p.csv", encoding="utf-8", newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {"NA", "007", "Zürich", "'=SUM(A1)", "''=SUM(A1)", "-1"} <= cells
    assert {cell for cell in cells if cell[0] in "=+-@"} == {"-1"}


@pytest.fixture
def mdp(saved):
    rows = "a,x,b,1,0\na,y,c,1,0\nb,x,a,1,0\nb,z,a,1,0\nc,y,end,1,0\n"
    return smdjax.read_mdp(saved(f"{HEADER}\n{rows}"), discount=0.9)


def test_a_typed_policy_needs_only_the_choices(saved, mdp):
    policy = read_policy(saved("State;Action\nb;z\na;y\n", "p.csv"), mdp)
    assert policy.tolist() == [[0, 1, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,x,1\n", "no action for the states b"),
        ("a,x,1\nq,x,1\n", "line 3: the MDP has no state 'q'"),
        ("a,x,1\nb,y,1\n", "line 3: state b, action y is not available"),
        ("a,x,1\nb,x,0.5\n", "line 3: state b has probabilities that sum to 0.5"),
        ("a,x,2\na,y,-1\n", "line 3: state a, action y has a negative"),
        ("a,x,0.5\na,x,0.5\n", "line 3: state a, action x is given twice"),
    ],
)
def test_a_bad_policy_names_its_line(saved, mdp, rows, message):
    with pytest.raises(ValueError, match=message):
        read_policy(saved(f"state,action,probability\n{rows}", "p.csv"), mdp)


def test_a_failed_write_leaves_the_old_file_alone(saved, tmp_path):
    path = saved("old")
    with pytest.raises(OSError, match="disk is full"), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise OSError("the disk is full")
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_a_write_follows_links_and_keeps_permissions(saved, tmp_path):
    path, link = saved("old"), tmp_path / "link.csv"
    path.chmod(0o600)
    link.symlink_to(path)
    frame = pd.DataFrame({"=a": pd.Categorical(["=1", "x"]), "b": [-1.5, 2], "c": [None, "\t1"]})
    write_csv(link, frame)
    assert path.read_text() == "'=a,b,c\n'=1,-1.5,\nx,2.0,'\t1\n"
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
