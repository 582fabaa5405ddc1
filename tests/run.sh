#!/bin/sh
# Sets up a virtual environment and runs the tests. PYTHON and VENV choose the interpreter and the
# folder, and any arguments go to pytest. With --full, the exhaustive tests run too.
set -eu
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
[ -f "$venv/pyvenv.cfg" ] || "${PYTHON:-python3}" -m venv "$venv"
python=$venv/bin/python
[ -d "$venv/bin" ] || python=$venv/Scripts/python  # That is its place on Windows.
# Python compiles the modules that are used, which are few of those installed.
unset PYTHONDONTWRITEBYTECODE
"$python" -m pip install --quiet --no-compile --editable ".[dev]"
# Each worker takes a stretch of neighbouring tests, which share compiled programs. One that runs
# out takes over the end of another's stretch, so none waits for a last long file.
exec "$python" -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
