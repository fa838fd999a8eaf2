"""The table around a forest plot: its headings and indented rows on the left, and its columns of numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from polars_psw._present.charts.annotations import PlacedLine, PlacedText
from polars_psw._present.charts.chart_text import LINE_HEIGHT, fitted, line_count, room
from polars_psw._present.labels import number, p_value

Path: TypeAlias = tuple[str, ...]  # the headings that a row is under, and then its own name
_INDENT, _GUTTER, _NAME_ROOM = 12, 16, 250
_COUNT, _TEST = "Participants", "P for\ninteraction"


@dataclass(frozen=True, kw_only=True)
class _Line:
    """A heading or a row."""

    path: Path
    text: str
    bold: bool
    middle: float  # in pixels from the top

    @property
    def indent(self) -> int:
        return _INDENT * (len(self.path) - 1)


class ForestTable:
    """The layout of the text columns around a forest plot, which all panels share."""

    def __init__(self, data: pl.DataFrame, paths: Sequence[Path], *, stub: str, measures: Sequence[str]) -> None:
        """Lay out the `data` of `forest_data`, with one of `paths` for each of its rows.

        `stub` heads the names, and each of `measures` heads a panel's estimates.
        """
        self._stub = stub
        self._lines: dict[Path, _Line] = {}
        self.height = 4.0
        self._add(_tree(paths), ())
        self.height += 4
        self._tested = "p_interaction" in data.columns

        names = max(room(stub, bold=True), *(li.indent + room(li.text, bold=li.bold) for li in self._lines.values()))
        counts = max(room(_COUNT, bold=True), *(room(number(n, 0)) for n in data["n"]))
        self._estimates = max(110, *map(room, data["text"]))
        self._estimates = max(self._estimates, *(room(self._header(measure), bold=True) for measure in measures))
        self._left = names + counts + 2 * _GUTTER
        self._right = _GUTTER + self._estimates + (_GUTTER + room(_TEST, bold=True) if self._tested else 0)
        self.margin = self._left + self._right

    def _add(self, tree: "_Tree", above: Path) -> None:
        for name, below in tree.items():
            path, bold = (*above, name), bool(below)
            text = fitted(name, _NAME_ROOM, bold=bold)
            if below and self._lines:
                self.height += 4
            depth = LINE_HEIGHT * line_count(text) + 6
            self._lines[path] = _Line(path=path, text=text, bold=bold, middle=self.height + depth / 2)
            self.height += depth
            self._add(below, path)

    def _header(self, measure: str) -> str:
        return fitted(measure, self._estimates + 20, bold=True)

    def place(self, path: Path) -> float:
        """A row's distance from the top, as a share of the height."""
        return self._lines[path].middle / self.height

    def texts(self, rows: pl.DataFrame, paths: Sequence[Path], measure: str) -> Iterator[PlacedText]:
        """One panel's headers, names and numbers. A test of interaction is on the line of its variable."""
        estimates = _GUTTER + self._estimates
        yield _header(self._stub, dx=-self._left, left=True)
        yield _header(_COUNT, dx=-_GUTTER)
        yield _header(self._header(measure), x=1, dx=estimates)
        if self._tested:
            yield _header(_TEST, x=1, dx=self._right)
        for line in self._lines.values():
            yield PlacedText(text=line.text, y=self.place(line.path), dx=line.indent - self._left, bold=line.bold)
        tests = {}
        for row, path in zip(rows.iter_rows(named=True), paths, strict=True):
            yield PlacedText(text=number(row["n"], 0), y=self.place(path), dx=-_GUTTER, align="right")
            yield PlacedText(text=row["text"], x=1, y=self.place(path), dx=estimates, align="right")
            if self._tested and row["drawn_level"]:
                tests[path[:-1]] = p_value(row["p_interaction"])
        for path, text in tests.items():
            yield PlacedText(text=text, x=1, y=self.place(path), dx=self._right, align="right")

    def rule(self) -> PlacedLine:
        """The line below the headers."""
        return PlacedLine(dx=-self._left, x2=1, dx2=self._right)


_Tree: TypeAlias = dict[str, "_Tree"]


def _tree(paths: Sequence[Path]) -> _Tree:
    root: _Tree = {}
    for path in paths:
        branch = root
        for name in path:
            branch = branch.setdefault(name, {})
    return root


def _header(text: str, *, dx: float, x: float = 0, left: bool = False) -> PlacedText:
    """A column's bold header, with its last line just above the rule."""
    rise = 4 + LINE_HEIGHT * line_count(text) / 2
    return PlacedText(text=text, x=x, dx=dx, dy=-rise, bold=True, align="left" if left else "right")
