"""Finding out how a text file is encoded."""

import codecs
import os
import re
from pathlib import Path

from smdjax._core.messages import warn
from smdjax.io.sizes import MAX_FILE_BYTES, MAX_TEXT_BYTES, check_size

FilePath = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"PAR1\x15": "a Parquet file; save the table as CSV",
    b"\x93NUMPY": "a single NumPy array; save P and R together with numpy.savez",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the data as CSV or .npz",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the data as CSV or .npz",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "cp936", "cp949")
# What text in another code page turns into when it is read as Windows-1252: a long run of
# accented letters, a capital inside a word, or a symbol that is rare or stuck to a letter.
_GARBLED = re.compile(
    r"[À-ÿ]{4}|[a-zß-ÿ][À-ÖØ-ÞŠŒŽŸ]|[ÂÃ][^\x00-\x7fÀ-ÿ]|£[^\W\d]|[^\W\d][£³¹][^\W\d]"
    r"|[^\x00-\x7fÀ-ÿŠšŒœŽžŸ€£°²³µ±§·«»ªº©®™…“”„\u2018\u2019\u2013\u2014\u00a0]"
)
_CHUNK = 2**22


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """A whole file as text, with ``\\n`` for every line end and no byte-order mark."""
    check_file(path, MAX_TEXT_BYTES)
    return Path(path).read_text(detect_encoding(path, encoding)).removeprefix("\ufeff")


def check_file(path: FilePath, maximum: int) -> None:
    """Refuse anything but an ordinary file of at most `maximum` bytes."""
    file = Path(path)
    if not file.exists():
        raise FileNotFoundError(f"{path}: there is no such file")
    if not file.is_file():
        kind = "a folder; name a file in it" if file.is_dir() else "a stream; save it as a file"
        raise ValueError(f"{path} is {kind}")
    check_size(
        f"{path} has {{}} bytes", file.stat().st_size, maximum, "check that it is the file meant"
    )


def detect_encoding(path: FilePath, stated: str | None = None) -> str:
    """An encoding that decodes the whole file.

    A byte-order mark decides, then the `stated` encoding. Failing those it is UTF-8 or UTF-16,
    or, with a warning, Windows-1252 if the result reads as Western text. No other code page is
    guessed: a few names are too little to tell them apart.
    """
    with open(path, "rb") as file:
        head = file.read(4096)
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise ValueError(f"{path} is not a text file: it is {kind}")
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    known = marked or (_codec(stated) if stated else _unmarked_utf16(head))
    line = _undecodable_line(path, known or "utf-8")
    if line is None:
        return known or "utf-8"
    if known:
        raise ValueError(
            f"{path}, line {line}: this is not valid {known.removesuffix('-sig')}, so the file is "
            "cut short or has another encoding; save it again as UTF-8"
        )
    return _code_page(path, line)


def is_utf8(path: FilePath) -> bool:
    """Whether a file can be read, and is UTF-8."""
    try:
        check_file(path, MAX_FILE_BYTES)
        return _undecodable_line(path, "utf-8") is None
    except (ValueError, OSError):
        return False


def _codec(name: str) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}; use one such as utf-8 or cp1252") from None


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _undecodable_line(path: FilePath, encoding: str) -> int | None:
    with open(path, encoding=encoding) as file:
        try:
            while chunk := file.read(_CHUNK):
                if "\0" in chunk:
                    raise ValueError(
                        f"{path} has NUL bytes, so it is damaged or is not text; save it again"
                    )
        except UnicodeError:
            pass
        else:
            return None
    with open(path, encoding=encoding, errors="replace") as file:
        try:
            return next((n for n, line in enumerate(file, 1) if "\ufffd" in line), 1)
        except UnicodeError:
            return 1


def _code_page(path: FilePath, line: int) -> str:
    words: dict[bytes, None] = {}
    with open(path, "rb") as file:
        while len(words) < 1000 and (chunk := file.read(_CHUNK)):
            if not chunk.isascii():
                found = re.findall(rb"[0-9@-\xff]+", chunk)
                words.update(dict.fromkeys(word for word in found if not word.isascii()))
    word = next(iter(words))[:40]
    garbled = _GARBLED.search(b" ".join(words).decode("cp1252", "replace"))
    if not garbled and _undecodable_line(path, "cp1252") is None:
        warn(
            f"{path} is not UTF-8, and was read as Windows-1252, which gives "
            f"{word.decode('cp1252')!r}; if that is wrong, name the code page with --encoding",
        )
        return "cp1252"
    readings = [f"{page} gives {word.decode(page, 'replace')!r}" for page in _CODE_PAGES]
    raise ValueError(
        f"{path}, line {line}: the file is not UTF-8, and its code page is not clear "
        f"({', '.join(text for text in readings if chr(0xFFFD) not in text) or 'none fits'}); "
        "save it as UTF-8, or name the code page with --encoding"
    )
