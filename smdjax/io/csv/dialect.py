"""How a CSV file was saved: its separator, its header, and the way that it writes numbers.

A number may be written as ``1.5``, ``1,5``, ``1 234,5``, ``(3)`` or ``20%``.
"""

import collections
import csv
import dataclasses
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smdjax.io.sizes import MAX_COLUMNS, check_size
from smdjax.io.text import FilePath

if TYPE_CHECKING:
    from _csv import Reader

HeaderTest = Callable[[list[str]], bool]
# From the cells of a table's first row: the columns' names, and whether that row is data.
Naming = Callable[[list[str]], tuple[list[str], bool]]

PADDING = " \t\r\n\u00a0\u202f\u3000\u200b\ufeff\x1a"
# On a tie the earlier wins: commas and spaces also turn up inside numbers and names.
_SEPARATORS = "\t;|, "
_SAMPLE_LINES = 300
_LONGEST_LINE = 2**22
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_GROUPED = r"[1-9]\d{0,2}(?:[%s' ]\d{3})+"
_FORM = (
    r"^[-+]?(?:(?:\d+|%s)(?:[%s]\d*)?|[%s]\d+)(?:[eE][-+]?\d+)?(?: ?%%)?$|^[-+]?(?i:inf|infinity)$"
)
_FORMS = {
    ".": _FORM % (_GROUPED % ",", ".", "."),
    ",": _FORM % (_GROUPED % ".", ",", ","),
}


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How a table was saved.

    Attributes:
        names: each field's name; "" for one that has none, such as a row index.
        skip: the lines above the first row of data.
        width: the fields that most rows have, counting empty ones at the end.
    """

    path: FilePath
    encoding: str
    separator: str
    names: tuple[str, ...]
    skip: int
    width: int
    has_header: bool = True

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of data, blank ones too, with the line on which it begins."""
        with open(self.path, encoding=self.encoding, newline="") as file:
            reader = _reader(itertools.islice(file, self.skip, None), self.separator)
            line = self.skip + 1
            try:
                for cells in reader:
                    yield line, cells
                    line = self.skip + reader.line_num + 1
            except csv.Error as error:
                raise ValueError(
                    f"{self.path}, line {line}: {error}; look for a quote that is never closed"
                ) from None


def plain(name: str) -> str:
    """A column's name without its case, spaces and punctuation, for comparing."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", re.sub("['\u2019\u2032]$", "prime", folded)) or folded


def is_remark(cells: Sequence[str], width: float = math.inf) -> bool:
    """Whether a row is a comment or a code fence. One that fills `width` fields is data."""
    first = cells[0].strip(PADDING) if cells else ""
    if not first.startswith(("#", "```")) or sum(map(bool, cells)) >= width:
        return False
    return first.startswith("# ") or not any(map(_is_number, cells[1:]))


def sniff(
    path: FilePath,
    encoding: str,
    separator: str | None,
    is_header: HeaderTest | None,
    columns: Sequence[str] | None,
    naming: Naming | None = None,
) -> Dialect:
    """Work out the dialect. The arguments are those of `read_table`."""
    with open(path, encoding=encoding, newline="") as file:
        lines = list(
            itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _SAMPLE_LINES)
        )
    if any(len(line) == _LONGEST_LINE for line in lines):
        raise ValueError(
            f"{path} has a line of over {_LONGEST_LINE:,} characters; it is not a table"
        )
    if lines and (hint := re.match(r'\ufeff?"?sep=(.)"?\W*$', lines[0], re.IGNORECASE)):
        separator, lines[0] = separator or hint[1], "\n"
    readings = {mark: _rows(lines, mark) for mark in _candidates(separator)}
    separator = max(readings, key=lambda mark: _score(readings[mark], mark, is_header))
    rows = readings[separator]
    if not rows:
        raise ValueError(f"{path} is empty; it needs a header and at least one row")
    check_size(f"{path} has {{}} columns", len(rows[-1].cells), MAX_COLUMNS, "keep those you need")

    at = _header_row(rows, is_header)
    header, data = rows[at], rows[at + 1 :]
    names, skip = list(header.cells), header.end
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    is_data = False
    if columns is not None:
        names, is_data = list(columns), any(map(_is_number, header.cells))
    elif naming is not None:
        names, is_data = naming(names)
    if is_data:
        data, skip = rows[at:], header.begin
    elif columns is None and all(map(_is_number, filter(None, names))):
        raise ValueError(
            f"{path}, line {skip}: the table begins with numbers, and has no header; "
            "add one, or name all the columns in turn with --columns"
        )
    data = [row for row in data if not is_remark(row.cells, len(names))]
    if _has_row_names(names, data):
        names.insert(0, "")
    names = [
        "" if re.fullmatch(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) else name for name in names
    ]
    width = _commonest(len(row.cells) for row in data) if data else len(names)
    return Dialect(path, encoding, separator, tuple(names), skip, width, not is_data)


@dataclasses.dataclass(frozen=True)
class _Row:
    cells: list[str]
    begin: int  # the lines before it
    end: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def _reader(lines: Iterable[str], separator: str) -> "Reader":
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _candidates(separator: str | None) -> Sequence[str]:
    if separator is None:
        return _SEPARATORS
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
        raise ValueError(f"the separator must be one character, tab or space, not {separator!r}")
    return [mark]


def _rows(lines: list[str], separator: str) -> list[_Row]:
    reader, rows, begin = _reader(lines, separator), [], 0
    try:
        for cells in reader:
            rows.append(_Row([cell.strip(PADDING) for cell in cells], begin, reader.line_num))
            begin = reader.line_num
    except csv.Error:
        pass  # The full reading names the line.
    return [row for row in rows if row.filled]


def _commonest(counts: Iterable[int]) -> int:
    tally = collections.Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip(PADDING)) is not None


def _score(
    rows: list[_Row], separator: str, is_header: HeaderTest | None
) -> tuple[bool, bool, bool, int]:
    """A separator is right if it splits most rows, shows the header, and splits them alike."""
    widths = [len(row.cells) for row in rows if not is_remark(row.cells)]
    headers = [row for row in rows if len(row.cells) > 1 and is_header and is_header(row.cells)]
    # Rows may begin with a name that ends in such a mark, but then the header does not.
    marked = [row.cells[0].endswith((",", ";")) for row in headers[-1:] or rows]
    if separator in " \t" and sum(marked) > len(marked) / 2:
        widths = []  # The blanks only pad another separator.
    split = [width for width in widths if width > 1]
    if not split or (len(split) < len(widths) / 2 and len(widths) > 20):
        return (False, False, separator == ",", 0)
    mostly = len(split) > len(widths) / 2
    return (bool(headers), mostly, separator != " ", split.count(_commonest(split)))


def _header_row(rows: list[_Row], is_header: HeaderTest | None) -> int:
    """The fullest row above the data, preferring those that the caller recognises."""
    usual = _commonest(row.filled for row in rows)
    wide = [k for k, row in enumerate(rows) if row.filled >= max(usual - 1, min(usual, 2))]
    numeric = (
        k for k in wide if any(map(_is_number, rows[k].cells)) and not is_remark(rows[k].cells)
    )
    first = next(numeric, len(rows))
    known = [
        k
        for k, row in enumerate(rows)
        if is_header
        and (k <= first or not any(map(_is_number, row.cells)))
        and is_header(row.cells)
    ]
    above = known or [k for k in wide if k < first and not is_remark(rows[k].cells, usual)]
    if not above:
        return min(first, len(rows) - 1)
    return max(above, key=lambda k: (rows[k].filled, not is_remark(rows[k].cells), -k))


def _has_row_names(names: list[str], data: list[_Row]) -> bool:
    """Whether each row begins with a name that the header leaves out, as R's write.table does."""
    firsts = [row.cells[0] for row in data]
    return (
        len(set(firsts)) == len(data) > 1
        and all(len(row.cells) == len(names) + 1 and row.cells[-1] for row in data)
        and all(first.isdigit() or not _is_number(first) for first in firsts)
    )


class NumberError(ValueError):
    """A cell that is not clearly a number. `row` is where it is."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message)
        self.row = row


def decimal_marks(cells: pa.ChunkedArray) -> set[str]:
    """The marks that some cell must be using for decimals: ``0,5`` shows one, ``1,234`` none."""
    point, comma = _fits(_tidy(cells)).values()
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def parse_numbers(cells: pa.ChunkedArray, decimal: str | None, nearby: set[str]) -> np.ndarray:
    """A column as float64, with no NaN.

    Args:
        decimal: the decimal mark, if the user stated it.
        nearby: the `decimal_marks` of the table's other cells, to decide ``1,234``.
    """
    if decimal == "." or (decimal is None and "," not in nearby):
        try:
            values = _floats(cells)
        except pa.ArrowInvalid:
            pass
        else:
            if not np.isnan(values).any():
                return values
    tidy = _tidy(cells)
    fits = _fits(tidy)
    _refuse(cells, ~(fits["."] | fits[","]), "is not a number; correct it")
    mark = decimal or _choose_mark(tidy, fits, nearby)
    _refuse(
        cells,
        ~fits[mark],
        f"does not use {mark!r} as its decimal mark; write the column in one way, "
        "or state the mark with --decimal",
    )
    digits = pc.replace_substring_regex(tidy, f"[' %{'.' if mark == ',' else ','}]", "")
    values = _floats(pc.replace_substring(digits, ",", "."))
    return np.where(pc.ends_with(tidy, "%").to_numpy(), values / 100, values)


def padded_decimals(cells: pa.ChunkedArray) -> np.ndarray:
    """The decimals of each number that ends in 0, as its value cannot show them; otherwise 0."""
    digits = pc.utf8_rtrim(cells, "% ")
    mark = np.maximum(*(pc.find_substring(digits, mark).to_numpy() for mark in ".,"))
    exponent = pc.or_(*(pc.match_substring(digits, letter) for letter in "eE")).to_numpy()
    padded = pc.ends_with(digits, "0").to_numpy() & (mark >= 0) & ~exponent
    decimals = pc.binary_length(digits).to_numpy() - mark - 1
    decimals += 2 * pc.ends_with(cells, "%").to_numpy()
    return np.where(padded, decimals.clip(max=100), 0).astype(np.int8)


def _floats(cells: pa.ChunkedArray) -> np.ndarray:
    # Chunk by chunk, so that the result is not held twice.
    values, done = np.empty(len(cells)), 0
    for chunk in cells.chunks:
        values[done : done + len(chunk)] = pc.cast(chunk, pa.float64()).to_numpy()
        done += len(chunk)
    return values


def _tidy(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.utf8_normalize(cells, "NFKC")
        for typographic, typed in (("\u2212", "-"), ("\u2019", "'"), ("\u221e", "inf")):
            cells = pc.replace_substring(cells, typographic, typed)
    if pc.any(pc.or_(pc.ends_with(cells, ")"), pc.ends_with(cells, "-"))).as_py():
        cells = pc.replace_substring_regex(cells, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
    return cells


def _fits(tidy: pa.ChunkedArray) -> dict[str, np.ndarray]:
    return {mark: pc.match_substring_regex(tidy, form).to_numpy() for mark, form in _FORMS.items()}


def _choose_mark(tidy: pa.ChunkedArray, fits: dict[str, np.ndarray], nearby: set[str]) -> str:
    if not (fits["."] == fits[","]).all():
        return "." if fits["."].sum() >= fits[","].sum() else ","
    commas, points = (pc.match_substring(tidy, mark).to_numpy() for mark in ",.")
    if len(nearby) == 1 and not points.any():
        return next(iter(nearby))
    unclear = commas | (points & ("," in nearby))
    _refuse(tidy, unclear, "may have decimals or thousands; state the decimal mark with --decimal")
    return "."


def _refuse(cells: pa.ChunkedArray, bad: np.ndarray, why: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        text = cells[row].as_py()
        empty = "is empty; fill it in, or see whether the file was cut short"
        raise NumberError(f"is {text[:40]!r}, which {why}" if text else empty, row)
