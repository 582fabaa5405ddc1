"""Real commands, killed and run at once."""

import concurrent.futures
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

import smdjax
from smdjax.cli import main

CONFIG = """
problem = { source = "garnet", states = 5, actions = 2, branching = 2, discount = 0.8 }
solver = { method = "q-learning" }
run = { samples = 100_000, seeds = 4, curve = 20 }
"""
# Every call of a batch ends its slice, so that there are many moments to be killed in.
SLICED = ["--checkpoint-seconds", "1e-9", "--no-report"]
COMMAND = "import sys; from smdjax.cli import main; sys.exit(main())"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "sweep.toml").write_text(CONFIG)
    smdjax.run_sweep(folder / "sweep.toml", folder, progress=False, threads=1, memory=1)
    return folder


@pytest.fixture
def launch(unbroken, tmp_path):
    started = []

    def start(*flags, code=COMMAND, **environment):
        arguments = ["sweep", unbroken / "sweep.toml", "--out", tmp_path, *SLICED, *flags]
        process = subprocess.Popen(
            [sys.executable, "-c", code, *arguments],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            # A test run in the background would otherwise hand down an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.communicate()


def wait_for(folder, pattern, running):
    deadline = time.monotonic() + 300
    while not list(folder.glob(pattern)):
        assert running() and time.monotonic() < deadline
        time.sleep(0.002)


def assert_as_unbroken(folder, unbroken):
    for curves in (False, True):
        tables = (smdjax.load_sweep(own, curves=curves) for own in (folder, unbroken))
        pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_ends_as_an_unbroken_one(launch, unbroken, tmp_path, capsys, stop):
    process = launch("--threads", "1", "--memory", "0.001KB")
    wait_for(tmp_path, "runs/*.parquet", lambda: process.poll() is None)
    process.send_signal(stop)
    _, errors = process.communicate()
    assert process.returncode == (130 if stop == signal.SIGINT else -9)
    assert "Traceback" not in errors
    done = len(smdjax.load_sweep(tmp_path))
    assert 0 < done < 4
    assert main(["sweep", str(unbroken / "sweep.toml"), "--out", str(tmp_path), "--no-report"]) == 0
    assert f"{4 - done} new, {done} already there" in capsys.readouterr().out
    assert_as_unbroken(tmp_path, unbroken)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_every_device_is_used_while_other_commands_share_the_folder(launch, unbroken, tmp_path):
    spy = """
from smdjax.sweep.execution import batch
from smdjax.sweep.execution import workers
def advance(own, seconds, device, watch):
    sys.stdout.write(f"device {device.id} ")
    return batch.advance(own, seconds, device, watch)
workers.advance = advance
"""
    process = launch("--memory", "0.001KB", code=spy + COMMAND, JAX_NUM_CPU_DEVICES="3")
    wait_for(tmp_path, "checkpoints/*.npz", lambda: process.poll() is None)
    # A shard has a lock of its own, so it writes at the same time. The whole config waits.
    for shard in ((0, 2), (0, 1)):
        smdjax.run_sweep(unbroken / "sweep.toml", tmp_path, progress=False, shard=shard)
    output, errors = process.communicate()
    assert process.returncode == 0 and "4/4 runs" in errors and "left" in errors
    assert all(f"device {device}" in output for device in range(3))
    assert_as_unbroken(tmp_path, unbroken)


def test_a_killed_dask_worker_costs_no_result(unbroken, tmp_path):
    before = set(psutil.Process().children())
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        how = {"workers": 2, "checkpoint_seconds": 1e-9, "progress": False}
        sweep = pool.submit(smdjax.run_sweep, unbroken / "sweep.toml", tmp_path, **how)
        wait_for(tmp_path, "checkpoints/*.npz", lambda: not sweep.done())
        started = set(psutil.Process().children()) - before
        workers = [child for child in started if "spawn_main" in " ".join(child.cmdline())]
        workers[0].kill()
        assert len(workers) == 2 and not sweep.done()
        sockets = [c for own in (psutil.Process(), workers[1]) for c in own.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        sweep.result()
    assert_as_unbroken(tmp_path, unbroken)


def test_missing_dask_names_its_install_command(unbroken, tmp_path, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "smdjax.sweep.execution.cluster", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert (
        main(["sweep", str(unbroken / "sweep.toml"), "--out", str(tmp_path), "--workers", "2"]) == 2
    )
    assert 'pip install ".[cluster]"' in capsys.readouterr().err
