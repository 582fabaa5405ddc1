"""Numbers as people write them: ``1.5``, ``1,5``, ``1 234,5``, ``(3)`` or ``20%``."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_GROUPED = r"[1-9]\d{0,2}(?:[%s' ]\d{3})+"
_FORM = (
    r"^[-+]?(?:(?:\d+|%s)(?:[%s]\d*)?|[%s]\d+)(?:[eE][-+]?\d+)?(?: ?%%)?$|^[-+]?(?i:inf|infinity)$"
)
_FORMS = {
    ".": _FORM % (_GROUPED % ",", ".", "."),
    ",": _FORM % (_GROUPED % ".", ",", ","),
}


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
