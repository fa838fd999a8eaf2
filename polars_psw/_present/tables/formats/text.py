"""A table as plain text for a terminal. It holds no escape codes, so it can be pasted anywhere."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Literal, NamedTuple

from polars_psw._present.tables.formats.fitting import GAP, STEP, TableBlock, blocks, extent
from polars_psw._present.tables.formats.wrapping import fill, on_screen, words_of, wrap
from polars_psw._present.tables.layout import Layout, Row, as_sentence, tiers

_RULE = "─"


class _Box(NamedTuple):
    """A cell that has been wrapped."""

    lines: list[str]
    width: int
    side: Literal["left", "right", "centre"]


def text(layout: Layout, width: int = 80) -> str:
    """The table, in lines of at most `width` cells."""
    layout = layout.printable()
    facts = [line for fact in layout.facts for line in wrap(as_sentence(fact), width)]
    above = [*wrap(layout.title, width), *fill(facts, width)]
    below = [line for note in layout.notes for line in wrap(note, width)]
    body = "\n\n".join("\n".join(_lines(block)) for block in blocks(layout, width, on_screen))
    return "\n".join(filter(None, [*above, body, *below]))


def _lines(block: TableBlock) -> Iterator[str]:
    whole = extent(block.widths)
    yield _RULE * whole
    for tier in tiers(block.headings):
        widths = [extent(block.widths[span.first : span.first + span.size]) for span in tier]
        boxes = [_Box(wrap(span.text, width), width, "centre") for span, width in zip(tier, widths, strict=True)]
        ruled = [box._replace(lines=[*box.lines, _RULE * box.width]) if any(box.lines) else box for box in boxes]
        yield from _side_by_side(_on_the_floor(ruled))
    if any(heading.text for heading in block.headings):
        boxes = [
            _Box(wrap(heading.text, width), width, "left" if heading.words else "right")
            for heading, width in zip(block.headings, block.widths, strict=True)
        ]
        yield from _side_by_side(_on_the_floor(boxes))
        yield _RULE * whole
    for row in block.rows:
        if row.section:
            yield from _indented(row.cells[0], row.indent, whole)
        else:
            yield from _side_by_side(_boxes(block, row))
    yield _RULE * whole


def _boxes(block: TableBlock, row: Row) -> list[_Box]:
    boxes: list[_Box] = []
    for cell, heading, width in zip(row.cells, block.headings, block.widths, strict=True):
        if heading.words:
            boxes.append(_Box(_indented(cell, 0 if boxes else row.indent, width), width, "left"))
        else:
            lines = [line for piece in cell.split("\n") for line in fill(piece.split(" "), width, cut=False)]
            boxes.append(_Box(lines, width, "right"))
    return boxes


def _indented(cell: str, indent: int, width: int) -> list[str]:
    """A cell's wrapped and indented lines.

    Later lines hang by one space where that cuts no word, so that they are not taken for rows of their own.
    """
    margin = " " * min(STEP * indent, width // 2)
    room = width - len(margin)
    first, *rest = wrap(cell, room)
    if rest and max(map(on_screen, words_of(cell))) < room:
        rest = [f" {line}" for line in wrap(" ".join(rest), room - 1)]
    return [margin + line for line in (first, *rest)]


def _on_the_floor(boxes: Sequence[_Box]) -> list[_Box]:
    height = max(len(box.lines) for box in boxes)
    return [box._replace(lines=[""] * (height - len(box.lines)) + box.lines) for box in boxes]


def _side_by_side(boxes: Sequence[_Box]) -> Iterator[str]:
    for lines in zip_longest(*(box.lines for box in boxes), fillvalue=""):
        yield (" " * GAP).join(map(_padded, lines, boxes)).rstrip()


def _padded(line: str, box: _Box) -> str:
    spare = box.width - on_screen(line)
    before = {"left": 0, "right": spare, "centre": spare // 2}[box.side]
    return " " * before + line + " " * (spare - before)
