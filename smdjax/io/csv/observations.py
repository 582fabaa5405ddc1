"""A CSV table as the features and the target of a regression."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from smdjax._core.types import UserInput
from smdjax.io.csv.dialect import NumberError, parse_numbers, plain
from smdjax.io.csv.tables import Sheet, read_table
from smdjax.io.text import FilePath
from smdjax.problems.labels import some

# Whether a column is text is judged by its first rows.
_ROWS_TRIED = 100_000
# Of those, so many distinct cells are parsed.
_CELLS_TRIED = 50
_TOTALS = ("total", "totals", "grandtotal", "sum")


@dataclasses.dataclass(frozen=True)
class Observations:
    """`features` [rows, columns] and `target` [rows], with their names as written."""

    features: np.ndarray
    target: np.ndarray
    feature_names: list[str]
    target_name: str
    notes: tuple[str, ...]


def read_observations(
    path: FilePath, target: str, features: Sequence[str] | None = None, **dialect: UserInput
) -> Observations:
    """Read a table. By default every other column that holds any number is a feature.

    `dialect` has the options of `read_table`.
    """
    sheet = read_table(path, is_header=lambda cells: plain(target) in map(plain, cells), **dialect)
    target = sheet.find(target)
    sheet = _without_total(sheet, target)
    outcome, notes = sheet.numbers(target), sheet.notes
    if features is None:
        names = [name for name in sheet.names if name != target]
        if text := [name for name in names if _holds_no_number(sheet, name)]:
            notes += (f"left out, for holding no numbers: {some(text)}",)
            names = [name for name in names if name not in text]
    else:
        names = list(dict.fromkeys(map(sheet.find, features)))
        if target in names:
            raise ValueError(f"{target} is the target, so it cannot also be a feature")
    table = np.empty((len(sheet), len(names)), order="F")
    for j, name in enumerate(names):
        try:
            table[:, j] = sheet.numbers(name)
        except ValueError as error:
            raise ValueError(f"{error}. To leave it out, list the rest in --features") from None
    return Observations(table, outcome, names, target, notes)


def _without_total(sheet: Sheet, target: str) -> Sheet:
    """Look for a spreadsheet's last row of sums, since one such row would decide a minimax fit."""
    values, last = sheet.numbers(target), len(sheet) - 1
    if last < 3 or not abs(values[:last].sum() - values[last]) < 1e-6 * abs(values[last]):
        return sheet
    note = f"line {sheet.line(last)} holds the sum of the {target} above it"
    if any(plain(cells[last].as_py()) in _TOTALS for cells in sheet.columns.values()):
        sheet, note = sheet.select(np.arange(last + 1) < last), f"{note}, and is left out"
    else:
        note += "; if it is a total, delete it"
    return dataclasses.replace(sheet, notes=(*sheet.notes, note))


def _holds_no_number(sheet: Sheet, name: str) -> bool:
    """Whether a column is text. One number among its cells makes the others mistakes."""
    distinct = sheet.columns[name][:_ROWS_TRIED].unique()[:_CELLS_TRIED]
    return not any(_is_number(cell.as_py(), mark) for cell in distinct for mark in ".,")


def _is_number(cell: str, decimal: str) -> bool:
    try:
        parse_numbers(pa.chunked_array([[cell]]), decimal, set())
    except NumberError:
        return False
    return True
