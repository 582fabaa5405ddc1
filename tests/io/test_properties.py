"""Random MDPs survive each format, and exact answers change only as they should."""

import csv
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import smdjax
from smdjax.io.policies import read_policy, write_policy
from tests.io.dense import HEADER, assert_same_mdp, optimal_values, random_arrays, values

pytestmark = pytest.mark.both_versions

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
arrays = st.builds(random_arrays, st.integers(0, 2**32), st.integers(1, 5), st.integers(1, 3))
letters = st.sampled_from(list("abNA019éß東=+-@'#,;|\" ."))
names = st.lists(
    st.text(letters, min_size=1, max_size=5).filter(lambda name: name == name.strip()),
    min_size=5,
    max_size=5,
    unique_by=lambda name: (
        unicodedata.normalize("NFKC", name).casefold().rstrip(".,0").lstrip("# ")
    ),
).filter(lambda found: any(any(map(str.isalpha, name)) for name in found[:1]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@pytest.mark.x64  # Float32 rounds a value near 0 by more than the comparison allows.
@seeded
@given(
    arrays,
    names,
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.permutations(range(5)),
)
def test_a_round_trip_through_csv(folder, arrays, names, marks, encoding, end, columns):
    (P, R), (separator, decimal) = arrays, marks

    def number(x):
        return f"{x:.17f}".replace(".", decimal)

    entries = np.random.default_rng(0).permutation(np.argwhere(P))
    rows = [[names[i], a, names[j], number(P[i, a, j]), number(R[i, a, j])] for i, a, j in entries]
    with open(folder / "m.csv", "w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator=end)
        writer.writerows([row[k] for k in columns] for row in [HEADER.split(","), *rows])
    mdp = smdjax.read_mdp(folder / "m.csv", discount=0.9)
    expected = dict(zip(names, optimal_values(P, (P * R).sum(axis=2)), strict=False))
    assert dict(zip(mdp.labels.states, values(mdp), strict=True)) == pytest.approx(expected)
    policy = smdjax.optimum(mdp).policy
    write_policy(folder / "p.csv", mdp, policy)
    np.testing.assert_array_equal(read_policy(folder / "p.csv", mdp), policy)


@pytest.mark.x64
@seeded
@given(arrays)
def test_a_round_trip_through_every_other_format(folder, arrays):
    P, R = arrays
    states, actions, _ = P.shape
    mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.9)
    assert values(mdp) == pytest.approx(optimal_values(P, (P * R).sum(axis=2)))
    for layout, arrange in {
        "sas": lambda x: x,
        "ass": lambda x: x.transpose(1, 0, 2),
        "as's": lambda x: x.transpose(1, 2, 0),
        "flat": lambda x: x.reshape(-1, states),
    }.items():
        np.savez(folder / "m.npz", P=arrange(P), R=arrange(R), layout=layout)
        assert_same_mdp(smdjax.read_mdp(folder / "m.npz", discount=0.9), mdp)
    lists = ([sparse.csr_array(x[:, a]) for a in range(actions)] for x in (P, R))
    assert_same_mdp(smdjax.from_arrays(*lists, layout="ass", discount=0.9), mdp)
    table = [
        [[(P[i, a, j], j, R[i, a, j], False) for j in range(states)] for a in range(actions)]
        for i in range(states)
    ]
    assert_same_mdp(smdjax.from_gymnasium(table, discount=0.9), mdp)


@pytest.mark.x64
@seeded
@given(arrays, st.sampled_from([0, 0.9, 1]), st.integers(-6, 6), st.integers(-50, 50))
def test_relabelling_permutes_values_and_rescaling_rescales_them(arrays, discount, power, shift):
    P, R = arrays
    order, scale = np.random.default_rng(shift + 50).permutation(len(P)), 10.0**power
    before = values(smdjax.from_arrays(P, R, layout="sas", discount=discount))
    moved = (x[order][:, ::-1][:, :, order] for x in (P, scale * (R + shift)))
    after = values(smdjax.from_arrays(*moved, layout="sas", discount=discount))
    horizon = 1 / (1 - discount or 1)
    assert after / scale == pytest.approx(before[order] + shift * horizon, abs=1e-7)
