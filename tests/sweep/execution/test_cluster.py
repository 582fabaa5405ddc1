"""Dask clusters on loopback, as users start them."""

import os
import subprocess
import sys
from pathlib import Path

import distributed
import pandas as pd
import pytest

import smdjax
from smdjax.cli import main
from smdjax.sweep.execution import cluster
from smdjax.sweep.execution.run import Execution
from smdjax.sweep.execution.workers import Device

FILES = {
    "shop_parts/prices.py": "PRICE = 0.25",
    "shop_late.py": "def paid(price):\n    return price",
    "shop_state.py": """
import time
import warnings

inside = []

def enter():
    warnings.warn("the till is slow")
    inside.append(None)
    time.sleep(0.001)
    assert len(inside) == 1
    inside.pop()
""",
    "shop.py": """
import jax.numpy as jnp
import shop_parts.prices
import shop_state
import smdjax

SHAPE = {"states": 2, "actions": 2, "reward_range": (0, 1), "discount": 0.5}

def in_python():
    def step(rng, state, action):
        from shop_late import paid

        shop_state.enter()
        return rng.integers(2), paid(shop_parts.prices.PRICE)

    return smdjax.from_python_simulator(step, **SHAPE)

def in_jax():
    tiny = jnp.array([1e-60, 1e-60])

    def step(key, state, action):
        return action, jnp.where(tiny[state] > 0, 1.0, jnp.nan)

    return smdjax.from_simulator(step, **SHAPE)
""",
}
UNGUARDED = """
import os
import jax.numpy as jnp
import smdjax

class Own(smdjax.Solver):
    share: float = 0.5
    name, solves = "own", ("discounted",)

    def cost(self, problem):
        return 1

    def init(self, key, problem, iterations):
        return jnp.zeros(())

    def step(self, key, problem, inner, done):
        return inner

    def answer(self, problem, inner, done):
        return smdjax.Answer(policy=jnp.array([[self.share, 1 - self.share]]))

class Broken(Own):
    def step(self, key, problem, inner, done):
        raise RuntimeError("out of order")

print("started")
environment = dict(os.environ)
runs = smdjax.run_sweep(
    {"solver": {"method": ["own", "broken"], "share": 0.25}, "run": {"samples": 5}},
    "out",
    problems={"bandit": smdjax.from_arrays([[[1], [1]]], [[1, 0]], layout="sas", discount=0.5)},
    solvers={"own": Own, "broken": Broken},
    workers=1,
)
print(*runs.status, runs.value[1], *(os.environ.items() ^ environment.items()))
"""
ENVIRONMENT = {"PYTHONPATH": str(Path(smdjax.__file__).parents[1])}


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """The address of a scheduler with one plain `dask worker` of two threads."""
    with cluster._local(0) as local:
        flags = ["--nthreads", "2", "--no-nanny", "--no-dashboard", "--host", cluster.LOOPBACK]
        flags += ["--dashboard-address", f"{cluster.LOOPBACK}:0"]
        worker = subprocess.Popen(
            [sys.executable, "-m", "dask", "worker", local.scheduler_address, *flags],
            cwd=tmp_path_factory.mktemp("worker"),
            env=os.environ | ENVIRONMENT,
        )
        try:
            yield local.scheduler_address
            assert local.status == distributed.core.Status.running and worker.poll() is None
        finally:
            worker.kill()
            worker.wait()


def test_a_plain_worker_gives_what_threads_give(config, sweep, scheduler):
    made = config(solver={"method": ["q-learning", "exact"]})
    runs = sweep(made, scheduler=scheduler)
    assert set(runs.status) == {"ok"}
    pd.testing.assert_frame_equal(runs, sweep(made), check_exact=True)


@pytest.mark.both_versions
def test_a_script_runs_with_its_neighbours_state_and_warnings(scheduler, tmp_path, capsys):
    (tmp_path / "shop_parts").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "sweep.toml").write_text("""
        problem = { source = ["py:shop.py:in_python", "py:shop.py:in_jax"] }
        solver = { method = "q-learning" }
        run = { samples = 40, seeds = 4 }
    """)
    flags = ["--out", str(tmp_path), "--scheduler", scheduler, "--no-report"]
    assert main(["sweep", str(tmp_path / "sweep.toml"), *flags]) == 0
    assert list(smdjax.load_sweep(tmp_path).message) == [""] * 8
    assert capsys.readouterr().err.count("the till is slow") == 1


def test_a_variable_that_was_set_after_its_import_reaches_the_workers(
    scheduler, sweep, tmp_path, monkeypatch
):
    (tmp_path / "stall.py").write_text("PRICE = 0.25\ndef step(rng, s, a): return 0, PRICE")
    monkeypatch.syspath_prepend(tmp_path)
    with distributed.Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(1)
        client.run(lambda folder: sys.path.append(folder), str(tmp_path))
    import stall

    stall.PRICE = 1.0
    shape = {"states": 2, "actions": 2, "reward_range": (0, 1), "discount": 0.5}
    own = {"stall": smdjax.from_python_simulator(stall.step, **shape)}
    made = {"solver": {"method": "q-learning"}, "run": {"samples": 40, "evaluation_samples": 4000}}
    runs = sweep(made, scheduler=scheduler, problems=own)
    assert runs.estimated_value[0] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(("names", "share"), [("aaaa", 16), ("aabb", 8), ("abcd", 4)])
def test_workers_divide_a_gpus_memory(scheduler, monkeypatch, names, share):
    devices = {worker: [Device("gpu", 16e9, name)] for worker, name in enumerate(names)}
    monkeypatch.setattr(distributed.Client, "nthreads", lambda _: dict.fromkeys(devices, 2))
    monkeypatch.setattr(distributed.Client, "run", lambda _, f, *args: {} if args else devices)
    workers = cluster.Cluster(None, scheduler)
    workers.close()
    assert Execution().machine(workers).memory == 16e9 / share


def test_a_script_needs_no_main_guard_and_its_own_solvers_run_on_workers(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    ended = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert ended.stdout == "started\nfailed ok 0.5\n", ended.stderr
    line = UNGUARDED.splitlines().index('        raise RuntimeError("out of order")') + 1
    assert f"script.py, line {line}: RuntimeError: out of order" in ended.stderr
