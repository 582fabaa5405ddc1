"""CSV tables, however they were saved."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from smdjax._core.messages import hint
from smdjax.io.csv.dialect import (
    PADDING,
    Dialect,
    HeaderTest,
    Naming,
    NumberError,
    decimal_marks,
    is_remark,
    padded_decimals,
    parse_numbers,
    plain,
    sniff,
)
from smdjax.io.sizes import MAX_FILE_BYTES
from smdjax.io.text import FilePath, check_file, detect_encoding
from smdjax.problems.alignment import is_labelled

Source: TypeAlias = FilePath | pd.DataFrame | pd.Series

# The options of `read_table` that a user can state.
DIALECT_OPTIONS = ("columns", "encoding", "separator", "decimal")
_BATCH = 2**15


@dataclasses.dataclass
class Sheet:
    """A table's cells as trimmed text, without blank rows, comments or unnamed columns.

    Attributes:
        columns: the cells under each name, in the file's order. A name that is repeated gains
            its position, as in "x (column 3)".
        kept: for each of the file's rows of data, whether it is here.
        notes: sentences on how the file was read, for a summary.
    """

    dialect: Dialect
    columns: dict[str, pa.ChunkedArray]
    kept: np.ndarray
    decimal: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns' names, as written."""
        return list(self.columns)

    @property
    def heading(self) -> str:
        """Where the columns' names are, to begin a message."""
        return f"{self.dialect.path}, line {max(self.dialect.skip, 1)}"

    def __len__(self) -> int:
        return int(np.count_nonzero(self.kept))

    def has(self, name: str) -> bool:
        """Whether `find` has a column to choose."""
        return plain(name) in map(plain, self.columns)

    def find(self, name: str) -> str:
        """The column that a user means by `name`, whatever its case and spacing."""
        if name in self.columns:
            return name
        matches = [known for known in self.columns if plain(known) == plain(name)]
        if len(matches) != 1:
            raise ValueError(
                f"{self.dialect.path} has no column {name!r}; {hint(name, self.names)}"
            )
        return matches[0]

    def listing(self) -> str:
        """The columns' names, for a message."""
        return ", ".join(name[:40] for name in self.names[:20]) + ", ..." * (len(self.columns) > 20)

    def numbers(self, name: str, *, infinite: bool = False) -> np.ndarray:
        """A column as float64. A cell that is not a number, or not finite, is an error."""
        try:
            values = parse_numbers(self.columns[name], self.decimal, self._decimal_marks)
        except NumberError as error:
            raise self.error(error.row, f"{name} {error}") from None
        if not infinite and np.isinf(values).any():
            raise self.error(int(np.argmax(np.isinf(values))), f"{name} must be finite; correct it")
        return values

    def probabilities(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column of probabilities, and their `padded_decimals`. A name with % scales them."""
        values, decimals = self.numbers(name), padded_decimals(self.columns[name])
        if re.search("%|percent|pct", name, re.IGNORECASE) and values.max() > 1:
            return values / 100, decimals + 2 * (decimals > 0)
        return values, decimals

    def is_numeric(self, name: str) -> bool:
        """Whether `numbers` can read the column."""
        try:
            return bool(
                np.isfinite(
                    parse_numbers(self.columns[name], self.decimal, self._decimal_marks)
                ).all()
            )
        except NumberError:
            return False

    def select(self, rows: np.ndarray) -> "Sheet":
        """The rows that a mask picks. They keep their line numbers."""
        if rows.all():
            return self
        kept = self.kept.copy()
        kept[self.kept] = rows
        columns = {name: cells.filter(rows) for name, cells in self.columns.items()}
        return dataclasses.replace(self, columns=columns, kept=kept)

    def line(self, row: int) -> int:
        """The line of the file on which a row begins. It reads the file again."""
        record = int(np.flatnonzero(self.kept)[row])
        return next(itertools.islice(self.dialect.records(), record, None))[0]

    def error(self, row: int, message: str) -> ValueError:
        """The error to raise for a fault in a row, which names the file and the line."""
        return ValueError(f"{self.dialect.path}, line {self.line(row)}: {message}")

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        rows = max(100, 50_000 // max(len(self.columns), 1))
        chunks = [chunk for cells in self.columns.values() for chunk in cells[:rows].chunks]
        return decimal_marks(pa.chunked_array(chunks, pa.string()))


class FrameSheet(Sheet):
    """A DataFrame's cells. Its errors name a row's position, as there are no lines."""

    @property
    def heading(self) -> str:
        return str(self.dialect.path)

    def error(self, row: int, message: str) -> ValueError:
        position = np.flatnonzero(self.kept)[row]
        return ValueError(f"{self.dialect.path}, at iloc[{position}]: {message}")


def read_table(
    path: Source,
    *,
    is_header: HeaderTest | None = None,
    naming: Naming | None = None,
    columns: Sequence[str] | str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """Read a CSV file or a DataFrame. What is not stated is worked out from the file.

    Args:
        is_header: tells the header's cells from those of a title above it.
        naming: chooses the columns' names from the first row, unless `columns` gives them.
        columns: a name for each column in turn, for a file with no header or in place of it.
        encoding, separator, decimal: such as "cp1251", ";" and ",".
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if isinstance(columns, str):
        columns = [name.strip() for name in columns.split(",")]
    if is_labelled(path):
        return _frame_sheet(path, columns)
    check_file(path, MAX_FILE_BYTES)
    dialect = sniff(path, detect_encoding(path, encoding), separator, is_header, columns, naming)
    fields = _regular_fields(dialect) or _irregular_fields(dialect)
    repeats = collections.Counter(dialect.names)
    named = {
        name if repeats[name] == 1 else f"{name} (column {position})": cells
        for position, (name, cells) in enumerate(zip(dialect.names, fields, strict=False), 1)
        if name and not _is_row_index(name, cells)
    }
    filled = np.zeros(len(fields[0]), bool)
    for cells in named.values():
        filled |= pc.not_equal(cells, "").to_numpy()
    sheet = Sheet(dialect, named, np.ones(len(filled), bool), decimal, _notes(dialect))
    _check_quotes(sheet, fields)
    sheet = sheet.select(filled & ~_remarks(fields, sum(map(bool, dialect.names))))
    if not len(sheet):
        raise ValueError(
            f"{path} has a header but no rows; see whether it was cut short, or has an open quote"
        )
    return sheet


def _frame_sheet(frame: pd.DataFrame | pd.Series, columns: Sequence[str] | None) -> Sheet:
    """The sheet that the DataFrame's CSV file would give. A named index counts as columns."""
    if frame.ndim == 1:
        frame = frame.to_frame()
    if columns is not None:
        if len(columns) != frame.shape[1]:
            raise ValueError(f"columns= has {len(columns)} names for {frame.shape[1]} columns")
        frame = frame.set_axis(columns, axis=1)
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    names = [str(name).strip() for name in frame.columns]
    if len(set(names)) < len(names) or frame.empty:
        raise ValueError("the DataFrame needs at least one row, and no two columns of one name")
    cells = {}
    for name, (_, column) in zip(names, frame.items(), strict=True):
        # Arrow writes the shortest text that gives a number back exactly.
        values = column if column.dtype.kind in "iuf" else column.astype(str).where(column.notna())
        text = pa.chunked_array([pa.array(values, from_pandas=True)]).cast(pa.string())
        if name and not name.startswith("Unnamed: ") and not _is_row_index(name, text):
            cells[name] = pc.utf8_trim(text.fill_null(""), PADDING)
    dialect = Dialect("the DataFrame", "utf-8", ",", tuple(cells), 0, len(cells))
    sheet = FrameSheet(dialect, cells, np.ones(len(frame), bool), decimal=".")
    return sheet.select(frame.notna().any(axis=1).to_numpy())


def _regular_fields(dialect: Dialect) -> list[pa.ChunkedArray] | None:
    """The fast reading, or None if rows differ in length or quotes follow padding."""
    if dialect.width < len(dialect.names) or dialect.separator == " ":
        return None
    names = [str(k) for k in range(dialect.width)]
    encoding = "utf8" if dialect.encoding.startswith("utf-8") else dialect.encoding
    chunks: list[list[pa.Array]] = [[] for _ in names]
    try:
        with (
            open(dialect.path, "rb") as file,
            pyarrow.csv.open_csv(
                file,
                pyarrow.csv.ReadOptions(
                    column_names=names, skip_rows=dialect.skip, encoding=encoding, use_threads=False
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.separator, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ) as batches,
        ):
            for batch in batches:
                for column, cells in zip(chunks, batch.columns, strict=True):
                    column.append(pc.utf8_trim(cells, PADDING))
    except pa.ArrowInvalid:
        return None
    fields = [pa.chunked_array(column, pa.string()) for column in chunks]
    quoted = any(pc.any(pc.starts_with(cells, '"')).as_py() for cells in fields)
    spilt = any(pc.any(pc.not_equal(cells, "")).as_py() for cells in fields[len(dialect.names) :])
    return None if quoted or spilt else fields


def _irregular_fields(dialect: Dialect) -> list[pa.ChunkedArray]:
    """The slow reading. A short row is padded, and a long one refused."""
    width, records = len(dialect.names), dialect.records()
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]

    def fitted(line: int, cells: list[str]) -> list[str]:
        if len(cells) > width and "".join(cells[width:]).strip(PADDING) and not is_remark(cells):
            raise ValueError(
                f"{dialect.path}, line {line}: this row has {len(cells)} fields, and the header "
                f"{width}; put quotes around a value that contains {dialect.separator!r}, or "
                "state the separator with --separator"
            )
        return cells if len(cells) == width else (cells + [""] * width)[:width]

    while rows := list(itertools.starmap(fitted, itertools.islice(records, _BATCH))):
        for column, cells in zip(chunks, zip(*rows, strict=True), strict=True):
            column.append(pc.utf8_trim(pa.array(cells, pa.string()), PADDING))
    return [pa.chunked_array(column, pa.string()) for column in chunks]


def _is_row_index(name: str, cells: pa.ChunkedArray) -> bool:
    if name not in ("index", "level_0"):
        return False
    return cells.equals(pa.chunked_array([pc.cast(np.arange(len(cells)), pa.string())]))


def _remarks(fields: list[pa.ChunkedArray], width: int) -> np.ndarray:
    marked = pc.or_(pc.starts_with(fields[0], "#"), pc.starts_with(fields[0], "```")).to_numpy()
    if marked.any():
        rows = zip(*(cells.filter(marked).to_pylist() for cells in fields), strict=True)
        marked = marked.copy()
        marked[np.flatnonzero(marked)] = [is_remark(row, width) for row in rows]
    return marked


def _check_quotes(sheet: Sheet, fields: list[pa.ChunkedArray]) -> None:
    """Refuse a cell that holds whole rows, which would otherwise be lost without a word."""
    mark = re.escape(sheet.dialect.separator)
    whole_row = rf"[\r\n](?:[^\r\n{mark}]*{mark}){{{min(len(sheet.columns) - 1, 500)}}}"
    for cells in fields:
        # Searching the raw bytes for a line end is far quicker than searching each cell.
        texts = (bytes(chunk.buffers()[2] or b"") for chunk in cells.chunks)
        if not any(b"\n" in text or b"\r" in text for text in texts):
            continue
        row = pc.index(pc.match_substring_regex(cells, whole_row), True).as_py()
        if row >= 0:
            raise sheet.error(row, "a quote opens here and swallows the rows below; close it")


def _notes(dialect: Dialect) -> tuple[str, ...]:
    with open(dialect.path, "rb") as file:
        file.seek(max(0, file.seek(0, 2) - 4))
        if file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r", b'"')):
            return ()
    return (f"{dialect.path} has no final line end; if it was cut short, its last row is wrong",)
