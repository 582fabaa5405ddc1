"""Logs, counts and rounded probabilities."""

import errno
import subprocess
import sys
import warnings

import numpy as np
import pytest

import smdjax
from smdjax import InputWarning
from smdjax.io.output import atomic_write
from smdjax.io.policies import read_policy
from tests.io.dense import HEADER, assert_same_mdp, values

pytestmark = [pytest.mark.both_versions, pytest.mark.filterwarnings("ignore::smdjax.InputWarning")]

LOG = "state,action,next_state,reward"


def read(saved, text, **options):
    return smdjax.read_mdp(saved(text), discount=0.9, **options)


def test_logs_and_counts_give_the_observed_shares(saved, tmp_path):
    table = read(saved, f"{HEADER}\n0,0,0,0.75,2\n0,0,1,0.25,0\n1,0,0,1,1\n")
    rows = [(0, 0, 0, 1), (0, 0, 1, 0), (1, 0, 0, 1), (0, 0, 0, 2), (0, 0, 0, 3)]
    text = "".join(f"{s},{a},{j},{r}\n" for s, a, j, r in rows)
    with pytest.warns(InputWarning, match="5 observations.*observed model.*state 1.* has 1 row$"):
        log = read(saved, f"{LOG}\n{text}")
    assert "their mean" in log.labels.notes[1]
    counts = read(saved, f"{LOG},Count\n0,0,0,2,3\n0,0,1,0,1\n1,0,0,1,7\n1,1,0,9,0\n")
    np.savez(tmp_path / "log.npz", **dict(zip(LOG.split(","), np.array(rows).T, strict=True)))
    archive = smdjax.read_mdp(tmp_path / "log.npz", discount=0.9)
    for mdp in (log, archive):
        assert_same_mdp(mdp, table)
    assert counts.pairs == 2 and values(counts) == pytest.approx(values(table))


def test_a_log_that_just_stops_is_warned_of(saved):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mdp = read(saved, f"{LOG},step\na,x,a,1,0\na,x,b,1,1\n")
    assert tuple(str(w.message) for w in caught) == mdp.labels.notes
    assert "no row starts from state b" in mdp.labels.notes[1]


@pytest.mark.parametrize(
    "cells", [("0.9", "0.1"), ("90", "10"), ("9/10", "1/10"), ("9", "1"), ("0.7", "0.1")]
)
def test_an_unusual_name_does_not_make_a_table_a_log(saved, cells):
    text = "{},Anteil\na,x,a,1,{}\na,x,b,0,{}\n".format(LOG, *cells)
    with pytest.raises(ValueError, match=r"'Anteil' may hold.*--columns"):
        read(saved, text)


def test_a_column_that_is_nearly_a_cost_is_not_dropped_in_silence(saved):
    with pytest.warns(InputWarning, match="'fuel' is not read as a cost.*line 4"):
        read(saved, f"{HEADER},fuel\na,x,a,1,1,2\na,y,a,1,1,3\na,z,a,1,1,n/a\n")


def row_of(cells, header=HEADER):
    return header + "\n" + "".join(f"0,0,{j},{p},1\n" for j, p in enumerate(cells))


@pytest.mark.parametrize(
    "cells",
    [["0.333"] * 3, ["0.33"] * 3, ["33.3%"] * 3, ["0.17"] * 6, ["0.667", "0.167", "0.167"]],
)
def test_probabilities_may_be_rounded_to_their_digits(saved, cells):
    with pytest.warns(InputWarning, match="rounding"):
        mdp = read(saved, row_of(cells))
    assert mdp.table.probability[: len(cells)].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "cells",
    [
        ["0.775", "0.3"],
        ["0.333"] * 2,
        ["0.3"] * 3,
        ["0.01"] * 99,
        ["0.9", "0.09"],
        ["0.330"] * 3,
        ["0.332", "0.333", "0.333"],
    ],
)
def test_other_sums_stay_errors(saved, cells):
    with pytest.raises(ValueError, match="sum to"):
        read(saved, row_of(cells))


def test_rounding_is_accepted_in_arrays_starts_policies_and_percentages(saved):
    thirds = np.full(3, 0.333, np.float32)
    mdp = smdjax.from_arrays(np.tile(thirds, (9, 1)), np.ones(3), discount=0.9, start=thirds)
    assert smdjax.optimum(mdp).value == pytest.approx(10, rel=1e-5)
    rows = "".join(f"{s},{a},0.33\n" for s in range(3) for a in range(3))
    assert np.allclose(read_policy(saved(f"state,action,probability\n{rows}"), mdp), 1 / 3)
    percent = read(saved, row_of(["33.3"] * 3, HEADER.replace("ility", "ility (%)")))
    assert percent.table.probability[:3] == pytest.approx(1 / 3)


def test_a_full_disk_names_the_file(tmp_path):
    with (
        pytest.raises(OSError, match=r"No space.*policy\.csv'"),
        atomic_write(tmp_path / "policy.csv"),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_reading_and_writing_text_does_not_load_jax():
    program = "import sys, smdjax.io.output, smdjax.io.text; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
