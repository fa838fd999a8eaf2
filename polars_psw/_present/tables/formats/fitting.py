"""Fitting a table to a width: columns are narrowed, and those that still do not fit go on in another block."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from polars_psw._present.tables.formats.wrapping import Ruler, pieces, words_of
from polars_psw._present.tables.layout import Heading, Layout, Row, tiers

GAP = 2  # between columns
STEP = 2  # of an indent
_LEAST_WORDS = 12  # a column of words is not made narrower while the table can be split instead
_EASY_WORDS = 24
_MOST_WORDS = 48
_LONGEST_WORD = 22  # a longer one may be cut
_LAST_RESORT = 6
_DISLIKE_OF_WRAPPED_NUMBERS = 2


@dataclass(frozen=True)
class TableBlock:
    """Some columns of a table, with its rows. A cell of numbers holds a newline where it must break."""

    headings: Sequence[Heading]
    rows: Sequence[Row]
    widths: Sequence[int]


@dataclass(frozen=True, kw_only=True)
class _Needs:
    """The widths that one column could have."""

    words: bool
    cells: Counter[int]  # how many cells have each width
    full: int  # nothing wraps
    easy: int  # only the heading and long labels wrap
    least: int

    def cost(self, width: int) -> float:
        """About how many lines the table gains for each unit that is taken from this width."""
        if self.words:
            return 0.5 * self.cells[width] + sum(n * size / width**2 for size, n in self.cells.items() if size > width)
        # A narrower column of numbers pays only once its widest cells have wrapped, so look a few units ahead.
        ahead = range(width, max(self.least, width - 4), -1)
        rates = [sum(self.cells[size] for size in range(last, width + 1)) / (width - last + 1) for last in ahead]
        return _DISLIKE_OF_WRAPPED_NUMBERS * min(rates)


def blocks(layout: Layout, width: int, measure: Ruler) -> list[TableBlock]:
    """The table in as many blocks as it needs, each of which begins with the columns that name the rows."""
    needs = [_needs(layout, place, measure) for place in range(len(layout.headings))]
    stubs = list(range(min(layout.stubs, len(needs))))
    found = []
    for others in _Splitter(layout.headings, needs, stubs, width).split():
        places = stubs + others
        headings = [layout.headings[place] for place in places]
        rows = [row if row.section else Row([row.cells[i] for i in places], row.indent) for row in layout.rows]
        if others:  # a row may have nothing to say in this block
            rows = [row for row, whole in zip(rows, layout.rows, strict=True) if _belongs(row, whole, len(stubs))]
        found.append(_fitted(headings, rows, width, measure))
    return found


def extent(widths: Sequence[int]) -> int:
    """The width of these columns, side by side."""
    return sum(widths) + GAP * (len(widths) - 1)


def _fitted(headings: Sequence[Heading], rows: Sequence[Row], width: int, measure: Ruler) -> TableBlock:
    for _ in range(2):  # numbers that break in the first round leave room, which the second gives to the labels
        widths = _narrowed([_needs(Layout(headings, rows), i, measure) for i in range(len(headings))], width)
        rows = [_broken(row, headings, widths, measure) for row in rows]
    _make_room_for_spans(headings, widths, width, measure)
    return TableBlock(headings, rows, widths)


def _belongs(part: Row, whole: Row, stubs: int) -> bool:
    return any(part.cells[stubs:]) or not any(whole.cells[stubs:]) or whole.section


def _broken(row: Row, headings: Sequence[Heading], widths: Sequence[int], measure: Ruler) -> Row:
    """The row with every cell of numbers broken before its bracket if any one is too wide, so that all look alike."""
    if row.section:
        return row
    cells = list(zip(row.cells, headings, widths, strict=True))
    if all(heading.words or " (" not in cell or measure(cell) <= width for cell, heading, width in cells):
        return row
    return Row([cell if heading.words else "\n".join(pieces(cell)) for cell, heading, _ in cells], row.indent)


def _needs(layout: Layout, place: int, measure: Ruler) -> _Needs:
    heading = layout.headings[place]
    cells = Counter((row.cells[place], 0 if place else STEP * row.indent) for row in layout.rows if not row.section)
    sizes: Counter[int] = Counter()
    least = max(1, *(min(measure(word), _LONGEST_WORD) for word in words_of(heading.text)))
    if not heading.words:  # a long heading should not become a tower of single words
        least = max(least, min(measure(heading.text) // 4, _LEAST_WORDS))
    for (cell, indent), count in cells.items():
        sizes[indent + max(map(measure, cell.split("\n")))] += count
        if heading.words:
            least = max(least, indent + min(max(map(measure, words_of(cell))), _LONGEST_WORD))
        else:
            least = max(least, indent + max(map(measure, pieces(cell))))
    widest = max(sizes, default=0)
    if heading.words:
        widest = min(widest, _MOST_WORDS)
        least = max(least, min(widest, max(_LEAST_WORDS, min(widest // 3, _EASY_WORDS))))
    easy = max(least, min(widest, _EASY_WORDS) if heading.words else widest)
    return _Needs(
        words=heading.words, cells=sizes, full=max(easy, widest, measure(heading.text)), easy=easy, least=least
    )


@dataclass(frozen=True)
class _Splitter:
    """Shares columns out among blocks, and keeps those under one spanning heading together where it can."""

    headings: Sequence[Heading]
    needs: Sequence[_Needs]
    stubs: list[int]
    width: int

    def split(self) -> Iterator[list[int]]:
        if self.needs:
            yield from self._split(list(range(len(self.stubs), len(self.needs))), 0)

    def _split(self, places: list[int], depth: int) -> Iterator[list[int]]:
        if len(places) <= 1 or self._fits(places, tightly=True):
            yield places
            return
        block: list[int] = []
        for unit in self._units(places, depth):
            if block and not self._fits(block + unit, tightly=False):
                yield block
                block = []
            if len(unit) == 1 or self._fits(unit, tightly=True):
                block += unit
            else:
                yield from self._split(unit, depth + 1)
        if block:
            yield block

    def _units(self, places: list[int], depth: int) -> Iterator[list[int]]:
        for span, run in groupby(places, lambda place: self.headings[place].spans[depth : depth + 1]):
            unit = list(run)
            yield from [unit] if span else ([place] for place in unit)

    def _fits(self, places: list[int], *, tightly: bool) -> bool:
        needs = [self.needs[place] for place in self.stubs + places]
        return extent([need.least if tightly else need.easy for need in needs]) <= self.width


def _narrowed(needs: Sequence[_Needs], width: int) -> list[int]:
    """Column widths narrowed to fit `width`, one unit at a time from the column where that wraps least."""
    widths = [min(need.full, max(width, need.least)) for need in needs]
    while extent(widths) > width:
        if loose := [i for i, need in enumerate(needs) if widths[i] > need.least]:
            widths[min(loose, key=lambda i: (needs[i].cost(widths[i]), -widths[i]))] -= 1
        elif loose := [i for i, need in enumerate(needs) if widths[i] > (_LAST_RESORT if need.words else _EASY_WORDS)]:
            widths[max(loose, key=lambda i: widths[i])] -= 1
        else:
            break
    return widths


def _make_room_for_spans(headings: Sequence[Heading], widths: list[int], width: int, measure: Ruler) -> None:
    """Give any spare width to columns that are narrower than the heading over them."""
    for tier in tiers(headings):
        for text, first, size in tier:
            wanted = measure(text) - extent(widths[first : first + size])
            for unit in range(min(wanted, width - extent(widths))):
                widths[first + unit % size] += 1
