"""A table as Markdown, with the pipe tables that GitHub, Pandoc and Quarto read."""

import re
from collections.abc import Iterator, Sequence

from polars_psw._present.tables.formats.fitting import TableBlock, blocks
from polars_psw._present.tables.formats.wrapping import on_paper, on_screen
from polars_psw._present.tables.layout import Layout, Row

_WIDTH = 120
_INDENT = "&emsp;"
# Markup anywhere; then what would make an emoji, a bare link or a dash of it.
_MARKUP = re.compile(r"[\\`*_\[\]{}<>&|~^$#@]|:(?=\S)|(?<=www)\.|-(?=-)", re.IGNORECASE)
_LIST_MARK = re.compile(r"^(\w+(?=[.)] )|(?=[-+:=(]))")


def markdown(layout: Layout) -> str:
    """The table as Markdown. That has no spanning headings, so each column's heading begins with those above it."""
    layout = layout.printable()
    parts = [_bold(layout.title), _paragraph(layout.caption)]
    parts += ["\n".join(_table(block)) for block in blocks(layout, _WIDTH, on_paper)]
    parts += map(_paragraph, layout.notes)
    return "\n\n".join(filter(None, parts)) + "\n"


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", text.replace("\n", " "))


def _bold(text: str) -> str:
    return f"**{_escaped(text.strip())}**" if text.strip() else ""


def _paragraph(text: str) -> str:
    """Text as a Markdown paragraph, escaped so that its first word does not begin a list."""
    return _LIST_MARK.sub(r"\1\\", _escaped(text.strip()))


def _table(block: TableBlock) -> Iterator[str]:
    head = [_escaped(": ".join(filter(None, [*heading.spans, heading.text]))) for heading in block.headings]
    body = [_cells(row, len(head)) for row in block.rows]
    widths = [max(3, *map(on_screen, column)) for column in zip(head, *body, strict=True)]
    left = [heading.words for heading in block.headings]

    def line(cells: Sequence[str]) -> str:
        gaps = [" " * (width - on_screen(cell)) for cell, width in zip(cells, widths, strict=True)]
        padded = [cell + gap if words else gap + cell for cell, gap, words in zip(cells, gaps, left, strict=True)]
        return f"| {' | '.join(padded)} |"

    yield line(head)
    yield line([":".ljust(n, "-") if words else ":".rjust(n, "-") for n, words in zip(widths, left, strict=True)])
    yield from map(line, body)


def _cells(row: Row, columns: int) -> list[str]:
    first, *rest = [_bold(row.cells[0]), *[""] * (columns - 1)] if row.section else map(_escaped, row.cells)
    return [_INDENT * row.indent + first, *rest]
