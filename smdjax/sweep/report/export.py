"""A report for a paper: its tables as LaTeX, and each table and figure with its data."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from smdjax.io.output import write_csv
from smdjax.sweep.report.tables import Number, Part, ReportTable
from smdjax.sweep.storage.folder import write_bytes

# These need no package and no font but LaTeX's own, in either of its usual encodings.
_CHARACTERS = {
    **{character: f"\\{character}" for character in "#%&{}"},
    **{character: f"{{{character}}}" for character in "[]*-,'"},  # no arguments, no ligatures
    **{character: rf"\texttt{{\char{ord(character)}}}" for character in '"^~`'},
    "\\": r"\textbackslash{}",
    "$": r"{\char36}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "_": r"\_\allowbreak{}",
    "/": r"/\allowbreak{}",
    "ε": r"$\varepsilon$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
# A longer table might not fit a page, so it is a longtable.
_ROWS_A_PAGE = 12
# A table of at most this many characters a row fits the line without wrapping.
_LINE_CHARACTERS = 90
# A word longer than this may break anywhere, so that it stays inside its column.
_LONG_WORD = 16
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=15mm]{geometry}
\usepackage{graphicx,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\begin{document}
\raggedright"""


def write_export(folder: Path, title: str, parts: Sequence[Part]) -> None:
    """Write ``tables/``, ``figures/``, and ``report.tex``, which sets them all out."""
    lines = [_PREAMBLE, rf"{{\LARGE {escaped(title)}\par}}"]
    for part in parts:
        table = part.table
        write_bytes(folder / "tables" / f"{part.name}.tex", latex(table).encode())
        write_csv(folder / "tables" / f"{part.name}.csv", table.data)
        lines += [rf"\section*{{{escaped(part.title)}}}", escaped(table.caption)]
        lines += [rf"\textbf{{{escaped(warning)}}}" for warning in table.warnings]
        lines.append(rf"\input{{tables/{part.name}.tex}}")
        for picture in part.pictures:
            for kind, data in picture.files.items():
                write_bytes(folder / "figures" / f"{picture.name}.{kind}", data)
            write_csv(folder / "figures" / f"{picture.name}.csv", picture.data())
            image = rf"\includegraphics{{figures/{picture.name}.pdf}}\\{escaped(part.caption)}"
            lines.append(rf"\begin{{minipage}}{{\linewidth}}\centering{image}\end{{minipage}}")
    write_bytes(folder / "report.tex", "\n\n".join([*lines, "\\end{document}\n"]).encode())


def latex(table: ReportTable) -> str:
    """A table alone, with no caption and no float, to ``\\input``."""
    heading = " & ".join(map(escaped, table.rows[0]))
    rows = [" & ".join(map(_cell, row.values())) for row in table.rows]
    long = len(rows) > _ROWS_A_PAGE
    kind, end = "longtable" if long else "tabular", r" \tabularnewline"
    return "\n".join(
        [
            r"{\footnotesize\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.15}",
            rf"\begin{{{kind}}}{{{''.join(_columns(table))}}}",
            rf"\hline {heading}{end} \hline" + r" \endhead" * long,
            *(row + end for row in rows),
            rf"\hline \end{{{kind}}}}}" + "\n",
        ]
    )


def _columns(table: ReportTable) -> Iterator[str]:
    """A wide table's columns share the line by what they hold. Text wraps before numbers do."""
    full, least = [], []
    for heading in table.rows[0]:
        cells = [row[heading] for row in table.rows]
        texts = [cell if isinstance(cell, str) else " ".join(cell) for cell in cells]
        full.append(max(map(len, [heading, *texts])))
        pieces = [
            len(cell) ** 0.85 if isinstance(cell, str) else max(map(len, cell)) for cell in cells
        ]
        least.append(3 + max(*pieces, *map(len, heading.split())))
    for width in least:
        share = rf"p{{\dimexpr{width / sum(least) - 5e-4:.3f}\linewidth-2\tabcolsep}}"
        yield "l" if sum(full) <= _LINE_CHARACTERS else share


def _cell(cell: str | Number) -> str:
    if isinstance(cell, str):
        return r"\raggedright " + escaped(cell)
    # Powers of ten and minus signs are set as mathematics. No user's text comes this way.
    numbers = [
        re.sub(r"(-?[\d.]+)(?:e(-?\d+))?", _number, text).replace("≤", _CHARACTERS["≤"])
        for text in cell[:2]
    ]
    warning = [rf"\emph{{{escaped(cell.warning)}}}"] * bool(cell.warning)
    return r"\raggedright " + " ".join([*(rf"\mbox{{{n}}}" for n in numbers if n), *warning])


def _number(found: re.Match[str]) -> str:
    return rf"${found[1]}{{\cdot}}10^{{{found[2]}}}$" if found[2] else f"${found[1]}$"


def escaped(text: str) -> str:
    """LaTeX that prints `text` as it is, whatever it holds."""
    words = unicodedata.normalize("NFC", text).split()
    joints = (r"\allowbreak{}" * (len(word) > _LONG_WORD) for word in words)
    spelled = (joint.join(map(_character, word)) for joint, word in zip(joints, words, strict=True))
    # Only a pair of these makes a ligature, so the plain form is kept where it is safe.
    return re.sub(r"\{([-,'])\}(?!\{\1\})", r"\1", " ".join(spelled))


def _character(character: str) -> str:
    if character in _CHARACTERS:
        return _CHARACTERS[character]
    if character.isascii() and character.isprintable():
        return character
    parted = unicodedata.normalize("NFD", character)
    if parted[0].isascii() and parted[0].isalpha() and parted[1:] in _ACCENTS:
        return rf"\{_ACCENTS[parted[1:]]}{{{parted[0]}}}"
    code = f"{{[U+{ord(character):04X}]}}"
    # XeLaTeX and LuaLaTeX can set any letter that the font has; pdfLaTeX would stop at it.
    return (
        rf"\ifdefined\Umathchar {character}\else{code}\fi{{}}" if character.isprintable() else code
    )
