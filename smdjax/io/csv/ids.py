"""From the ids written in a file, which are names or numbers with gaps, to indices."""

import decimal
import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smdjax._core.messages import warn
from smdjax.io.csv.tables import Sheet
from smdjax.problems.labels import identity, whole_id

_INTEGER = r"^(0|-?[1-9]\d{0,17})$"


def index_ids(sheet: Sheet, *columns: str) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """The sorted names in some columns together, and each column as int32 indices into them."""
    for column in columns:
        row = pc.index(sheet.columns[column], "").as_py()
        if row >= 0:
            raise sheet.error(
                row, f"{column} is empty; fill it in, or see whether the file was cut short"
            )
    chunks = [chunk for column in columns for chunk in sheet.columns[column].chunks]
    encoded = pa.chunked_array(chunks, pa.string()).dictionary_encode()
    written = encoded.chunks[-1].dictionary
    if pc.all(pc.match_substring_regex(written, _INTEGER)).as_py():
        order = pc.sort_indices(pc.cast(written, pa.int64()))
        names, index = written.take(order).to_pylist(), np.argsort(order).astype(np.int32)
    else:
        names, index = _merge_spellings(written.to_pylist(), sheet.dialect.separator)
        _warn_of_lookalikes(sheet, names)
    codes = np.concatenate([index[chunk.indices.to_numpy()] for chunk in encoded.chunks])
    return tuple(names), np.split(codes, len(columns))


def _merge_spellings(written: list[str], separator: str) -> tuple[list[str], np.ndarray]:
    identities = list(map(identity, written))
    if all(whole_id(name) and separator not in name for name in written):
        shown = {key: key for key in identities}
    else:
        # Beside 1.5 or a word, 1.0 is a name and comes back as written. So is a grid's "1,0".
        composed = (unicodedata.normalize("NFC", name) for name in written)
        shown = dict(zip(identities, composed, strict=True))
        shown.update({name: name for name in written if name in shown})
    order = sorted(shown, key=lambda key: _natural(shown[key]))
    position = {key: index for index, key in enumerate(order)}
    return [shown[key] for key in order], np.array([position[k] for k in identities], np.int32)


def _natural(name: str) -> tuple[Any, ...]:
    """Numbers by value, then words in which s2 comes before s10."""
    if re.fullmatch(r"-?\d+(\.\d+)?", name, re.ASCII):
        return (0, decimal.Decimal(name), name)
    return (1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name)


def _warn_of_lookalikes(sheet: Sheet, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().rstrip(".").lstrip("# ")
        if seen.setdefault(folded, name) != name:
            warn(
                f"{sheet.dialect.path} has the ids {seen[folded]!r} and {name!r}, which are "
                "taken as different; if they are not, spell them alike or delete the row",
            )
            return
