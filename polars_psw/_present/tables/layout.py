"""A table that is ready to print, in no format yet. All its text is plain, and each renderer escapes it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from polars_psw._present.labels import printable


@dataclass(frozen=True)
class Heading:
    """The heading of one column."""

    text: str
    spans: tuple[str, ...] = ()  # the headings above it, outermost first; neighbours with the same ones share them
    words: bool = False  # words are set to the left and wrap anywhere; numbers are set to the right


@dataclass(frozen=True)
class Row:
    """A cell for each column; or, for a `section`, one cell that heads the rows below it."""

    cells: Sequence[str]
    indent: int = 0  # of the first cell, in steps
    section: bool = False


@dataclass(frozen=True)
class Layout:
    """A whole table.

    >>> flow = Layout([Heading("Step", words=True), Heading("Participants")], [Row(["Analysed", "1,566"])])
    >>> flow.stubs
    1
    """

    headings: Sequence[Heading]
    rows: Sequence[Row]
    title: str = ""
    facts: Sequence[str] = ()  # what all rows share, such as "Outcome: spend"
    notes: Sequence[str] = ()  # sentences below the table
    stubs: int = 1  # how many of the first columns name the row, and so begin each block of a table that is split

    @property
    def caption(self) -> str:
        """The facts, as one paragraph."""
        return " ".join(map(as_sentence, self.facts))

    def printable(self) -> "Layout":
        """A copy of the layout with control characters spelled out."""
        headings = [Heading(printable(h.text), tuple(map(printable, h.spans)), h.words) for h in self.headings]
        rows = [Row(list(map(printable, row.cells)), row.indent, row.section) for row in self.rows]
        facts = list(map(printable, self.facts))
        return Layout(headings, rows, printable(self.title), facts, list(map(printable, self.notes)), self.stubs)


class Span(NamedTuple):
    """A heading over a run of columns. Its text is empty where they have none."""

    text: str
    first: int
    size: int


def as_sentence(fact: str) -> str:
    """The fact with one full stop at its end."""
    return fact if fact.endswith(".") else f"{fact}."


def tiers(headings: Sequence[Heading]) -> Iterator[list[Span]]:
    """Each line of spanning headings, from the top. Every column is in one span of each line."""
    for depth in range(max((len(heading.spans) for heading in headings), default=0)):
        above = [heading.spans[: depth + 1] if len(heading.spans) > depth else () for heading in headings]
        line: list[Span] = []
        first = 0
        for spans, run in groupby(above):
            size = len(list(run))
            line.append(Span(spans[-1] if spans else "", first, size))
            first += size
        yield line
