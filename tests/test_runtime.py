import os
import subprocess
import sys

from smdjax.cli import main


def test_xla_flags_may_name_a_file(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    script = (
        "import smdjax._runtime as r, jax; r.allow_loop_kernels(); print(len(jax.devices('cpu')))"
    )
    environment = os.environ | {"XLA_FLAGS": str(tmp_path / "flags")}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"3"


def test_xla_flags_that_name_no_file_are_bad_input(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "absent"))
    assert main(["solve", "forest", "--discount", "0.5"]) == 2
    assert "XLA_FLAGS" in capsys.readouterr().err
