"""A sweep's folder: parts of results that are written once, and the configs that asked for them.

A part is named by a digest of its bytes. So writers never collide, folders merge by copying,
and a damaged file shows.
"""

import contextlib
import functools
import importlib.metadata
import json
import os
import platform
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from smdjax import __version__
from smdjax.io.output import atomic_write, remove, replace
from smdjax.sweep.config.cell import canonical, digest

FORMAT = 3
MEASURES: tuple[str, ...] = ("loss", "relative_loss", "value", "gap", "violation", "loss_bound")
# Format 1 has none of these. The estimates have curves, as the measures do.
ESTIMATES: tuple[str, ...] = ("estimated_value", "estimated_low", "estimated_high")
NOTES: dict[str, pa.DataType] = {
    **dict.fromkeys(("uniform_value", "uniform_low", "uniform_high"), pa.float64()),
    "evaluation_samples": pa.int64(),
    "in_costs": pa.bool_(),
}
SIZES = ("states", "pairs", "rows", "columns")
FAILED = "failed"
# No write takes this long, so an older temporary file has lost its writer.
_ABANDONED_SECONDS = 3600

SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("cell", "settings", "inputs", "dtype")),
        *((name, pa.int64()) for name in ("seed", "key", "points", "budget", "samples", *SIZES)),
        *((name, pa.string()) for name in ("status", "message", "device", "versions")),
        *((name, pa.float64()) for name in ("optimal_value", *MEASURES, *ESTIMATES)),
        *NOTES.items(),
        ("curve_samples", pa.list_(pa.int64())),
        *((f"curve_{name}", pa.list_(pa.float64())) for name in (*MEASURES, *ESTIMATES)),
    ]
)
# Parquet would also look for repeats among the measures, at length and in vain.
_REPEATED = [field.name for field in SCHEMA if field.type == pa.string()]


@functools.cache
def versions() -> str:
    """The software that this process runs on, as text."""
    found = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "numpy")]
    return ", ".join([f"smdjax {__version__}", *found, f"Python {platform.python_version()}"])


def write_bytes(path: Path, data: bytes) -> None:
    """Write a whole file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as temporary:
        Path(temporary).write_bytes(data)


class Folder:
    """Reads and writes one folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder)
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{folder} is a file; a sweep's results go in a folder")

    def record(
        self,
        resolved: dict[str, Any],
        inputs: dict[str, str],
        fingerprints: dict[str, str],
        code: dict[str, str],
    ) -> None:
        """Note that a config is being run now. `Ledger` says what the other arguments hold."""
        note = {"format": FORMAT, "time": time.time(), "config": resolved, "inputs": inputs}
        note |= {"fingerprints": fingerprints, "code": code}
        text = json.dumps(note, indent=1, default=_range)
        write_bytes(self.path / "configs" / f"{config_name(resolved)}.json", text.encode())

    def configs(self, *, repair: bool = False) -> list[dict[str, Any]]:
        """What `record` wrote, from first to latest."""
        notes = []
        for path in _visible(self.path / "configs", "*.json"):
            try:
                note = json.loads(path.read_bytes())
                version, sound = int(note["format"]), {"time", "config", "inputs"} <= set(note)
            except (ValueError, KeyError, TypeError):
                version, sound = FORMAT, False
            _check_format(path, version)
            if sound:
                notes.append(note)
            else:
                self.damaged(path, repair=repair)
        return sorted(notes, key=lambda note: note["time"])

    def add_ledger_page(self, page: dict[str, Any]) -> None:
        """Add a file to ``inputs/``. Like a part, it is named by its digest and never changes."""
        data = json.dumps({"format": FORMAT, **page}, separators=(",", ":")).encode()
        write_bytes(self.path / "inputs" / f"{digest(data)}.json", data)

    def ledger_pages(self, *, repair: bool = False) -> Iterator[dict[str, Any]]:
        """What `add_ledger_page` wrote."""
        for path, data in self._sound("inputs", "*.json", repair):
            page = json.loads(data)
            _check_format(path, page["format"])
            yield page

    def write(self, rows: Sequence[pa.Table], resolved: dict[str, Any]) -> None:
        """Add one part."""
        about = {"format": FORMAT, "config": resolved, "versions": versions()}
        table = pa.concat_tables(rows).combine_chunks()
        table = table.replace_schema_metadata({"smdjax": json.dumps(about, default=_range)})
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, compression="zstd", use_dictionary=_REPEATED)
        data = sink.getvalue().to_pybytes()
        write_bytes(self.path / "runs" / f"{digest(data)}.parquet", data)

    def read(self, columns: Sequence[str], *, repair: bool = False) -> pa.Table:
        """Some columns of every sound part. A run may appear more than once."""
        return joined(self.parts(repair=repair), columns)

    def parts(self, *, repair: bool = False) -> Iterator[pq.ParquetFile]:
        """Every sound part, in memory but not yet decoded."""
        for path, data in self._sound("runs", "*.parquet", repair):
            part = pq.ParquetFile(pa.BufferReader(data))
            _check_format(path, json.loads(part.schema_arrow.metadata[b"smdjax"])["format"])
            yield part

    def _sound(self, folder: str, pattern: str, repair: bool) -> Iterator[tuple[Path, bytes]]:
        """The files whose bytes still have the digest that they are named by."""
        for path in _visible(self.path / folder, pattern):
            try:
                data = path.read_bytes()
            except FileNotFoundError:  # another command has just set it aside
                continue
            # A copy may have gained a prefix or a suffix, as in "... (1).parquet".
            if digest(data) in path.name:
                yield path, data
            else:
                self.damaged(path, repair=repair)

    def tidy(self) -> None:
        """Set aside damaged notes, and delete what killed writers left half-written long ago."""
        self.configs(repair=True)
        list(self.ledger_pages(repair=True))
        for path in self.path.glob("*/.*.tmp"):
            own = path.parent.name in ("runs", "configs", "inputs", "checkpoints")
            with contextlib.suppress(FileNotFoundError):
                if own and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    remove(path)

    def damaged(self, path: Path, *, repair: bool) -> None:
        """Name a damaged file. To repair is to set it aside, so that its runs are done again."""
        if not repair:
            warnings.warn(f"{path} is damaged and left out; run the sweep again", stacklevel=2)
            return
        aside = self.path / "damaged" / f"{path.name}.damaged"
        aside.parent.mkdir(exist_ok=True)
        try:
            replace(path, aside)
        except FileNotFoundError:
            return
        warnings.warn(f"{path} is damaged; it is now {aside}, and will be redone", stacklevel=2)


def joined(parts: Iterable[pq.ParquetFile], columns: Sequence[str]) -> pa.Table:
    """Some columns of the parts, as one table. What a part lacks is null."""
    schema = pa.schema(map(SCHEMA.field, columns))
    tables = [schema.empty_table()]
    for part in parts:
        present = [name for name in columns if name in part.schema_arrow.names]
        read, rows = part.read(present, use_threads=False), part.metadata.num_rows
        arrays = [read[f.name] if f.name in present else pa.nulls(rows, f.type) for f in schema]
        tables.append(pa.table(arrays, schema=schema))
    return pa.concat_tables(tables)


def config_name(resolved: dict[str, Any]) -> str:
    """A digest of a resolved config."""
    return digest(canonical(json.loads(json.dumps(resolved, default=_range))))


def _range(value: range) -> dict[str, list[int]] | list[int]:
    return {"range": [value.start, value.stop]} if value.step == 1 else list(value)


def _visible(folder: Path, pattern: str) -> list[Path]:
    """Hidden files are half-written, or another program's."""
    return sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))


def _check_format(path: Path, version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this smdjax reads up to {FORMAT}; upgrade smdjax"
        )
