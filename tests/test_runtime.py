import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from smdjax._core import runtime
from smdjax.cli import main

pytestmark = pytest.mark.both_versions


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    script = "import smdjax._core.workarounds.flags as r, jax; r.allow_loop_kernels()"
    script += "; print(len(jax.devices('cpu')))"
    environment = os.environ | {"XLA_FLAGS": str(tmp_path / "flags")}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"3"


def test_xla_flags_that_name_no_file_are_bad_input(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "absent"))
    assert main(["solve", "forest", "--discount", "0.5"]) == 2
    assert "XLA_FLAGS" in capsys.readouterr().err


def test_a_second_command_with_the_same_shapes_compiles_nothing(tmp_path):
    def compiled(discount):
        (tmp_path / "sweep.toml").write_text(
            f'problem = {{ source = "forest", discount = {discount} }}\n'
            'solver = { method = "q-learning" }\nrun = { samples = 60, curve = 1 }'
        )
        kept = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
        words = "sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out", "--no-report"
        log = subprocess.check_output(
            [sys.executable, "-m", "smdjax", *words],
            env=kept | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"},
            stderr=subprocess.STDOUT,
        )
        assert b"1 new" in log
        return log.count(b"Finished XLA compilation") - log.count(b"compilation cache hit")

    assert compiled(0.5) > 0
    assert compiled(0.6) == 0


def test_with_the_manual_s_lines_a_second_process_compiles_nothing(tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "jax.md").read_text("utf-8")
    script = re.search(r"```python\n(import os\n.*?)```", page, re.DOTALL)[1]
    script += "import jax, smdjax\n"
    script += "smdjax.solve(jax.random.key(0), smdjax.instances.forest(), smdjax.smd_sync(), 60)"

    def compiled():
        kept = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
        home = {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        command = [sys.executable, "-c", script]
        log = subprocess.check_output(command, env=kept | home, stderr=subprocess.STDOUT)
        return log.count(b"Finished XLA compilation") - log.count(b"compilation cache hit")

    assert compiled() > 0
    assert compiled() == 0


def test_the_cache_keeps_its_newest_files_and_can_be_turned_off(tmp_path, monkeypatch):
    environment = {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    monkeypatch.setattr(os, "environ", environment)
    runtime.keep_compilations()
    assert len(environment) == 2 and not list(tmp_path.iterdir())

    del environment["JAX_ENABLE_COMPILATION_CACHE"]
    (folder := runtime._cache_folder()).mkdir(parents=True)
    for age in range(3):
        (folder / str(age)).touch()
        os.utime(folder / str(age), (1000 - age,) * 2)
    monkeypatch.setattr(runtime, "_CACHED_PROGRAMS", 2)
    runtime.keep_compilations()
    assert environment["JAX_COMPILATION_CACHE_DIR"] == str(folder)
    assert sorted(path.name for path in folder.iterdir()) == ["0", "1"]
