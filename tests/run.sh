#!/bin/sh
# Sets up a virtual environment and runs the tests. PYTHON and VENV choose the interpreter and the
# folder, and any arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
[ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
# Python compiles the modules that are used, which are few of those installed.
"$venv/bin/python" -m pip install --quiet --no-compile --editable ".[dev]"
# Each worker takes a stretch of neighbouring tests, which share compiled programs. One that runs
# out takes over the end of another's stretch, so none waits for a last long file.
exec "$venv/bin/python" -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
