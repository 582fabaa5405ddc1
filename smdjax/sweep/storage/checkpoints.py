"""The saved states of unfinished batches, and of the runs that halving has stopped.

A state is looked up by its run, so a sweep resumes even if its batches are then cut differently.
"""

import contextlib
import io
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from smdjax.io.npz import NPZ_DAMAGE
from smdjax.io.output import remove
from smdjax.sweep.config.cell import Run, digest
from smdjax.sweep.storage.folder import Folder, versions, write_bytes

Saved = dict[str, np.ndarray]  # one run's state and its curve so far, as plain arrays

# Raise this when a saved array changes its meaning. A batch in any other format starts again,
# with a warning, which gives the same results.
_STATE_FORMAT = 2


def run_name(run: Run) -> str:
    """The name that a run's state is saved under."""
    return f"{run[0].whole.name}-{run[1]}"


class Checkpoints:
    """The files in a folder's ``checkpoints/``. `aliases` gives today's name for a cell's other."""

    def __init__(self, folder: Folder, aliases: Mapping[str, str]) -> None:
        self._folder, self._path = folder, folder.path / "checkpoints"
        self._writer = f"format {_STATE_FORMAT}, {versions()}"
        self._needed: dict[Path, set[str]] = {}
        self._places: dict[str, list[tuple[Path, int]]] = {}
        for path in sorted(self._path.glob("[!.]*.npz")):
            if arrays := self._read(path, ("runs",)):
                runs = (name.split("-") for name in arrays["runs"].tolist())
                names = [f"{aliases.get(cell, cell)}-{seed}" for cell, seed in runs]
                self._needed[path] = set(names)
                for lane, name in enumerate(names):
                    self._places.setdefault(name, []).append((path, lane))

    def count(self, cells: Collection[str]) -> int:
        """How many runs of the cells with these names have a saved state."""
        return sum(name.partition("-")[0] in cells for name in self._places)

    def load(self, runs: Sequence[Run]) -> dict[int, Saved]:
        """The furthest saved state of each run that has one, by its position in `runs`.

        A state in another format is given as one that has done nothing and that fits no run.
        """
        saved: dict[int, Saved] = {}
        files: dict[Path, dict[str, np.ndarray]] = {}
        for position, run in enumerate(runs if self._places else ()):
            for path, lane in self._places.get(run_name(run), []):
                if path not in files:
                    files[path] = self._read(path)
                arrays = {k: v[lane] for k, v in files[path].items() if k not in ("runs", "writer")}
                if arrays and not str(files[path]["writer"]).startswith(f"format {_STATE_FORMAT},"):
                    arrays = {"done": np.zeros((), np.int64)}
                if arrays and (position not in saved or arrays["done"] > saved[position]["done"]):
                    saved[position] = arrays
        return saved

    def save(self, runs: Sequence[Run], saved: dict[int, Saved]) -> None:
        """Write the states of all a batch's runs, over its earlier ones."""
        names = [run_name(run) for run in runs]
        arrays = {key: np.stack([saved[i][key] for i in range(len(runs))]) for key in saved[0]}
        buffer = io.BytesIO()
        np.savez(buffer, runs=names, writer=self._writer, **arrays)  # type: ignore[arg-type]
        path = self._path / f"{digest(' '.join(names))}.npz"
        write_bytes(path, buffer.getvalue())
        self._needed[path] = set(names)

    def discard(self, stored: Iterable[str]) -> None:
        """Hear that some runs' results are stored, and delete the files that no run still needs."""
        names = set(stored) if self._needed else set()
        for path, needed in list(self._needed.items()):
            needed -= names
            if not needed:
                with contextlib.suppress(PermissionError):  # The next command deletes it.
                    remove(path)
                del self._needed[path]

    def _read(self, path: Path, keys: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return {key: arrays[key] for key in keys or arrays}
        except FileNotFoundError:
            return {}
        except (*NPZ_DAMAGE, KeyError, ValueError):
            self._folder.damaged(path, repair=True)
            return {}
