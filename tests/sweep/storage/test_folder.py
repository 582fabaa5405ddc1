import collections
import errno
import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import smdjax
from smdjax.io import output
from smdjax.sweep.execution import batch, workers
from smdjax.sweep.report.page import write_report
from smdjax.sweep.storage import checkpoints, folder

FORMAT_1 = Path(__file__).parents[1] / "format_1"
WITH_INPUTS = FORMAT_1.with_name("format_1_inputs")
FORMAT_2 = FORMAT_1.with_name("format_2")
FULL_DISK = r"out/checkpoints/\w+\.npz: No space left"


def same(one, other):
    pd.testing.assert_frame_equal(one, other, check_exact=True)


def stored_rows(out):
    return sum(pq.read_metadata(part).num_rows for part in out.glob("runs/*.parquet"))


@pytest.fixture
def slices(monkeypatch):
    """The batches that the workers are given."""
    given = []

    def advance(own, *rest):
        given.append(own)
        return batch.advance(own, *rest)

    monkeypatch.setattr(workers, "advance", advance)
    return given


def test_only_new_seeds_and_values_run(config, sweep, tmp_path):
    sweep(config(), tmp_path)
    larger = config({"discount": [0.5, 0.8]}, seeds=8)
    same(sweep(larger, tmp_path), sweep(larger))
    sweep(larger, tmp_path)
    assert stored_rows(tmp_path) == 16


def test_a_finer_curve_replaces_a_coarser(config, sweep, tmp_path):
    same(sweep(config(curve=2), tmp_path), sweep(config(curve=4), tmp_path))
    assert len(smdjax.load_sweep(tmp_path, curves=True)) == 4 * 4


def test_a_part_says_how_it_was_made(config, sweep, tmp_path):
    row = sweep(config(), tmp_path).iloc[0]
    (part,) = tmp_path.glob("runs/*")
    about = json.loads(pq.read_schema(part).metadata[b"smdjax"])
    assert about["format"] == 3 and about["config"]["problem"][0]["states"] == [5]
    assert (row["dtype"], row.device) == ("float64", "cpu") and "jax 0." in row.versions


@pytest.mark.filterwarnings("ignore:.*set aside")
def test_a_changed_file_is_not_mistaken_for_the_old_one(sweep, tmp_path, write_machine):
    path, out = tmp_path / "machine.csv", tmp_path / "out"
    made = {
        "problem": {"source": str(path), "discount": 0.5},
        "solver": {"method": "q-learning"},
        "run": {"samples": 100},
    }
    tables = []
    for reward in (1, 9, 1):
        os.utime(write_machine(path, reward), (0, 0))
        tables.append(sweep(made, out))
    assert len(tables[1]) == 1 and tables[1].optimal_value[0] > 2 * tables[0].optimal_value[0]
    same(tables[2], tables[0])
    assert stored_rows(out) == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_part_is_named_and_redone(config, sweep, tmp_path, damage):
    whole = sweep(config(), tmp_path)
    (part,) = tmp_path.glob("runs/*")
    part.write_bytes(damage(part.read_bytes()))
    with pytest.warns(UserWarning, match=part.name):
        assert smdjax.load_sweep(tmp_path).empty
    with pytest.warns(UserWarning, match=part.name):
        same(sweep(config(), tmp_path), whole)


def test_a_damaged_config_is_named_and_written_again(config, sweep, tmp_path):
    whole = sweep(config(), tmp_path)
    (note,) = tmp_path.glob("configs/*")
    note.write_text("{")
    with pytest.warns(UserWarning, match=note.name):
        same(sweep(config(), tmp_path), whole)
    assert json.loads(note.read_text())["format"] == 3


def fill_disk(monkeypatch, writes):
    """After some more files, each write stops halfway."""
    write, left = Path.write_bytes, iter(range(writes))

    def failing(path, data):
        if next(left, None) is None:
            write(path, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", failing)


@pytest.mark.parametrize("damaged", [False, True])
def test_after_a_full_disk_a_batch_goes_on_from_its_checkpoint(
    config, sweep, tmp_path, monkeypatch, slices, damaged
):
    with monkeypatch.context() as patch, pytest.raises(OSError, match=FULL_DISK):
        fill_disk(patch, writes=4)
        sweep(config(), tmp_path / "out", checkpoint_seconds=1e-9)
    (checkpoint,) = tmp_path.glob("out/checkpoints/*")
    slices.clear()
    if damaged:
        checkpoint.write_bytes(checkpoint.read_bytes()[:-40])
        with pytest.warns(UserWarning, match=checkpoint.name):
            sweep(config(), tmp_path / "out")
    else:
        monkeypatch.setattr(checkpoints, "versions", lambda: "another JAX and Python")
        sweep(config(), tmp_path / "out", memory=1)  # in other batches than it was saved from
        assert [own.saved[0]["recorded"] for own in slices] == [3] * 4
    sweep(config(), tmp_path / "whole")
    same(*(smdjax.load_sweep(tmp_path / name, curves=True) for name in ("out", "whole")))
    assert not list(tmp_path.glob("out/checkpoints/*"))


def refuse(monkeypatch, times):
    """Each file is refused so many times before it can be replaced or deleted, as on Windows."""
    refusals = collections.Counter()

    def guarded(action):
        def attempt(*paths):
            refusals[paths] += 1
            if refusals[paths] <= times and os.path.exists(paths[0]):
                raise PermissionError(errno.EACCES, "Access is denied", os.fspath(paths[0]))
            return action(*paths)

        return attempt

    monkeypatch.setattr(output, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(os, "replace", guarded(os.replace))
    monkeypatch.setattr(os, "unlink", guarded(os.unlink))


def test_a_refused_replace_or_delete_is_tried_again(config, sweep, tmp_path, monkeypatch):
    whole = sweep(config())
    refuse(monkeypatch, times=2)
    same(sweep(config(), tmp_path / "out", checkpoint_seconds=1e-9), whole)
    assert not list(tmp_path.glob("out/checkpoints/*"))


def test_a_lasting_refusal_is_not_blamed_on_the_disk(config, sweep, monkeypatch):
    refuse(monkeypatch, times=9)
    with pytest.raises(
        OSError, match=r"configs.\w+\.json: Access is denied; it may be open"
    ) as caught:
        sweep(config())
    assert "room" not in str(caught.value)


def test_what_failed_is_tried_again(config, sweep, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="ZeroDivisionError"):
        patch.setattr(batch._Running, "run", lambda *_: 1 / 0)
        assert set(sweep(config(), tmp_path).status) == {"failed"}
    same(sweep(config(), tmp_path), sweep(config()))


@pytest.mark.parametrize("first", [0, 1])
def test_shards_merge_by_copying(config, sweep, tmp_path, first):
    made = config({"discount": [0.5, 0.8, 0.9]})
    for index in range(first, first + 3):
        assert len(sweep(made, tmp_path / f"shard{index}", shard=(index, 3))) == 4
        shutil.copytree(tmp_path / f"shard{index}", tmp_path / "all", dirs_exist_ok=True)
    same(smdjax.load_sweep(tmp_path / "all"), sweep(made))
    assert stored_rows(tmp_path / "all") == 12


@pytest.mark.both_versions
def test_format_1_always_opens(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path / "old")
    runs = smdjax.load_sweep(tmp_path / "old")
    assert list(zip(runs.method, runs.seed, runs.status, strict=True)) == [
        ("mirror-prox", 0, "not-applicable"),
        ("mirror-prox", 1, "not-applicable"),
        ("q-learning", 0, "ok"),
        ("q-learning", 1, "ok"),
    ]
    # The forest's optimal values are (26.244, 29.484, 33.484).
    np.testing.assert_allclose(runs.optimal_value[2:], 26.244)
    assert len(smdjax.load_sweep(tmp_path / "old", curves=True)) == 6
    assert "q-learning" in write_report(tmp_path / "old").read_text("utf-8")


@pytest.mark.both_versions
@pytest.mark.filterwarnings("ignore:.*not-applicable")
def test_format_1_runs_are_still_recognised(tmp_path, sweep, slices):
    shutil.copytree(FORMAT_1, tmp_path / "old")
    runs = sweep(FORMAT_1 / "sweep.toml", tmp_path / "old")
    assert len(runs) == 4 and not slices
    assert list(runs.key) == list(sweep(FORMAT_1 / "sweep.toml").key)


@pytest.mark.both_versions
@pytest.mark.filterwarnings("ignore:some unfinished runs")
def test_format_1_extends_on_files_and_simulators(tmp_path, sweep, slices):
    shutil.copytree(WITH_INPUTS, tmp_path, dirs_exist_ok=True)
    before = smdjax.load_sweep(tmp_path)
    path = tmp_path / "sweep.toml"
    path.write_text(path.read_text().replace("seeds = 2", "seeds = 3"))
    with pytest.warns(UserWarning, match="4 runs that an earlier release stored .* adopted"):
        after = sweep(path, tmp_path)
    assert sum(len(own.keys) for own in slices) == 4
    same(after[after.seed < 2].reset_index(drop=True), before)
    assert list(after.status) == ["ok"] * (len(before) * 3 // 2)


@pytest.mark.both_versions
def test_format_1s_unfinished_batch_ends_as_an_unbroken_one(config, sweep, tmp_path):
    shutil.copytree(WITH_INPUTS, tmp_path / "old")
    with pytest.warns(UserWarning, match="unfinished runs start again"):
        ended = sweep(config(), tmp_path / "old").query("source == 'garnet'")
    np.testing.assert_allclose(ended.value, sweep(config()).value, rtol=1e-12)
    assert list(ended.samples) == [2000] * 4 and not list(tmp_path.glob("old/checkpoints/*"))


@pytest.mark.both_versions
def test_format_2_opens_whole_and_its_search_goes_on(tmp_path, sweep, slices):
    shutil.copytree(FORMAT_2, tmp_path, dirs_exist_ok=True)
    before = smdjax.load_sweep(tmp_path)
    curves = smdjax.load_sweep(tmp_path, curves=True)
    stored = pd.read_csv(FORMAT_2 / "curves.csv")
    pd.testing.assert_frame_equal(curves[list(stored)], stored, check_dtype=False)
    assert "estimated value" in write_report(tmp_path).read_text("utf-8")

    path = tmp_path / "search.toml"
    assert len(sweep(path, tmp_path)) == len(before) and not slices
    path.write_text(path.read_text().replace("points = 4", "points = 6"))
    after = sweep(path, tmp_path)
    same(after.merge(before[["cell", "seed"]])[list(before)], before)
    assert after.scale.nunique() == 6 and set(after.status) == {"ok"}


@pytest.mark.both_versions
def test_each_curve_stays_with_its_run_in_a_folder_of_both_formats(tmp_path):
    for source in (FORMAT_1, FORMAT_2):
        shutil.copytree(source, tmp_path, dirs_exist_ok=True)
    measures = ["cell", "seed", "samples", "loss", "estimated_value"]
    ends = smdjax.load_sweep(tmp_path, curves=True).drop_duplicates(["cell", "seed"], keep="last")
    runs = smdjax.load_sweep(tmp_path).query("samples > 0")
    assert runs.estimated_value.count() == 2 and runs.source.nunique() == 3
    same(ends[measures].reset_index(drop=True), runs[measures].reset_index(drop=True))


@pytest.mark.both_versions
def test_a_later_format_is_refused_and_left_alone(config, sweep, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(folder, "FORMAT", folder.FORMAT + 1)
        sweep(config(), tmp_path)
    with pytest.raises(ValueError, match="upgrade smdjax"):
        sweep(config(), tmp_path)
    (part,) = tmp_path.glob("runs/*")
    assert hashlib.sha256(part.read_bytes()).hexdigest().startswith(part.stem)


def test_a_folder_with_no_sweep_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no sweep"):
        smdjax.load_sweep(tmp_path)


def test_saved_states_that_seem_encrypted_are_set_aside(tmp_path):
    path = tmp_path / "checkpoints" / "batch.npz"
    path.parent.mkdir()
    np.savez(path, runs=["cell-0"])
    data = bytearray(path.read_bytes())
    data[data.index(b"PK\x01\x02") + 8] ^= 1  # a flag in the archive's directory
    path.write_bytes(data)
    with pytest.warns(UserWarning, match="batch.npz is damaged"):
        assert checkpoints.Checkpoints(folder.Folder(tmp_path), {}).count(["cell"]) == 0
    assert not path.exists()
