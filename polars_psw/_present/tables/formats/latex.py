"""A table as a LaTeX document. Its body needs only the packages array, booktabs and longtable."""

import re
import unicodedata
from collections.abc import Iterator

from polars_psw._present.tables.formats.fitting import GAP, STEP, TableBlock, blocks, extent
from polars_psw._present.tables.formats.wrapping import on_paper
from polars_psw._present.tables.layout import Layout, Row, tiers

_WIDTH = 100
_DIGIT = 0.51  # in em
_LONG_WORD = 16
_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{array,booktabs,longtable}
\begin{document}
"""
_UNKNOWN = r"""% pdflatex prints the number of a character that it lacks.
% xelatex and lualatex set the character, given a font that has it.
\ifdefined\Umathcode\providecommand{\pswchar}[2]{#2}\else\providecommand{\pswchar}[2]{[U+#1]}\fi"""
_GREEK = {mark: unicodedata.name(mark).split()[-1].lower() for mark in "αβγδεζηθικμνξπρστυφχψω"} | {"λ": "lambda"}
_MATHS = (
    _GREEK
    | {mark: _GREEK[mark.lower()].capitalize() for mark in "ΓΔΘΛΞΠΣΦΨΩ"}
    | {"×": "times", "∞": "infty", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "±": "pm", "µ": "mu"}
    | {"·": "cdot", "→": "rightarrow", "←": "leftarrow", "÷": "div"}
)
# The default fonts lack some characters of ASCII, or put others in their places.
_SPELLINGS = (
    {mark: rf"\ensuremath{{\{name}}}" for mark, name in _MATHS.items()}
    | {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {mark: f"{{{mark}}}" for mark in "[]*"}  # after the end of a row, they would be read as its options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "`": r"\textasciigrave{}"}
    | {"-": "-{}", "'": "'{}", "−": r"\ensuremath{-}", "–": "--{}", "—": "---{}", "…": r"\dots{}", "\xa0": "~"}
    | {"“": "{``}", "”": "{''}", "‘": "{`}", "’": "{'}"}
    | {mark: rf"\textsuperscript{{{digit}}}" for mark, digit in zip("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789", strict=True)}
    | {mark: rf"\textsubscript{{{digit}}}" for mark, digit in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True)}
    | {"⁻": r"\textsuperscript{\ensuremath{-}}"}
)
_NATIVE = frozenset("ßæÆœŒøØłŁı¡¿£€¥¢§¶©®™°†‡•‰¼½¾")  # LaTeX reads these from UTF-8 with no package
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327", "`'^~=u.\"rHvdc", strict=True)
)


def latex(layout: Layout) -> str:
    """A document for pdflatex, whose tables break across pages and repeat their headings."""
    layout = layout.printable()
    parts = [rf"\noindent\textbf{{{_escaped(layout.title)}}}\par\nopagebreak"] if layout.title else []
    if layout.facts:
        parts.append(rf"\noindent {_escaped(layout.caption)}\par\nopagebreak")
    for block in blocks(layout, _WIDTH, on_paper):
        parts += _table(block)
    parts += [rf"\noindent {_escaped(note)}\par" for note in layout.notes]
    body = "\n".join(parts)
    settings = [r"\begingroup\small", rf"\setlength{{\tabcolsep}}{{{_em(GAP / 2)}}}"]
    settings.append(r"\setlength{\LTpre}{1ex}\setlength{\LTpost}{1ex}")
    if r"\pswchar" in body:
        settings.append(_UNKNOWN)
    return _PREAMBLE + "\n".join([*settings, body, r"\endgroup", r"\end{document}"]) + "\n"


def _escaped(text: str) -> str:
    """Text with LaTeX's special characters escaped. A word too long for a column may break anywhere."""
    words = unicodedata.normalize("NFC", text).split(" ")
    return " ".join((r"\allowbreak{}" if _is_long(word) else "").join(map(_spelled, word)) for word in words)


def _numbers(cell: str) -> str:
    """A cell of numbers in LaTeX, with an `mbox` to keep each line of an interval whole."""
    lines = map(_escaped, cell.split("\n"))
    return r"\par ".join(rf"\mbox{{{line}}}" if " " in line or "(" in line else line for line in lines)


def _is_long(word: str) -> bool:
    is_number = re.fullmatch(r"[\d.,()−–%]+", word) is not None
    return not is_number and (len(word) > _LONG_WORD or r"\pswchar" in "".join(map(_spelled, word)))


def _spelled(mark: str) -> str:
    if mark in _SPELLINGS:
        return _SPELLINGS[mark]
    if mark.isascii() or mark in _NATIVE:
        return mark
    letter, *accents = list(unicodedata.normalize("NFD", mark))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        base = r"\i" if letter == "i" and _ACCENTS[accents[0]] not in "dc" else letter
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    return rf"\pswchar{{{ord(mark):04X}}}{{{mark}}}"


def _em(digits: float) -> str:
    return f"{digits * _DIGIT:.2f}em"


def _column(kind: str, side: str, width: int) -> str:
    return rf">{{\{side}\arraybackslash}}{kind}{{{_em(width)}}}"


def _table(block: TableBlock) -> Iterator[str]:
    sides = ["raggedright" if heading.words else "raggedleft" for heading in block.headings]
    columns = "".join(_column("p", side, width) for side, width in zip(sides, block.widths, strict=True))
    yield rf"\begin{{longtable}}[l]{{@{{}}{columns}@{{}}}}"
    yield r"\toprule"
    for tier in tiers(block.headings):
        yield (
            " & ".join(_across(block, first, size, "b", "centering", _escaped(text)) for text, first, size in tier)
            + r" \\"
        )
        yield "".join(_underline(block, first, size) for text, first, size in tier if text)
    if any(heading.text for heading in block.headings):
        cells = [_across(block, i, 1, "b", sides[i], _escaped(h.text)) for i, h in enumerate(block.headings)]
        yield " & ".join(cells) + r" \\"
        yield r"\midrule"
    yield r"\endhead"
    yield r"\bottomrule"
    yield r"\endfoot"
    for row in block.rows:
        yield _row(block, row)
    yield r"\end{longtable}"


def _across(block: TableBlock, first: int, size: int, kind: str, side: str, content: str) -> str:
    """A cell over some columns. At the table's edges it has no padding, as they have none."""
    column = _column(kind, side, extent(block.widths[first : first + size]))
    left = "@{}" if first == 0 else ""
    right = "@{}" if first + size == len(block.widths) else ""
    return rf"\multicolumn{{{size}}}{{{left}{column}{right}}}{{{content}}}"


def _underline(block: TableBlock, first: int, size: int) -> str:
    trim = ("l" if first else "") + ("r" if first + size < len(block.widths) else "")
    return rf"\cmidrule({trim}){{{first + 1}-{first + size}}}"


def _row(block: TableBlock, row: Row) -> str:
    indent = rf"\leftskip={_em(STEP * row.indent)}\relax " if row.indent else ""
    if row.section:
        content = rf"{indent}\textbf{{{_escaped(row.cells[0])}}}"
        return _across(block, 0, len(block.widths), "p", "raggedright", content) + r" \\*"
    cells = [
        _escaped(cell) if heading.words else _numbers(cell)
        for cell, heading in zip(row.cells, block.headings, strict=True)
    ]
    return indent + " & ".join(cells) + r" \\"
