"""Table 1 as journals print it: a line for each variable and level, and the groups side by side."""

import datetime
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from polars_psw._data.encoding.fitted_terms import MISSING
from polars_psw._present.labels import NOTHING, decimals
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.tables.digits import (
    USUAL_PLACES,
    Number,
    are_years,
    fixed,
    per_cent,
    places_of_largest,
    sizes,
    written,
)
from polars_psw._present.tables.keys import by_key
from polars_psw._present.tables.layout import Heading, Layout, Row
from polars_psw._present.tables.treatment import group_heading, visible

_PLAIN = ("unweighted", "unmatched")
_EPOCH = datetime.date(1970, 1, 1)


class _Numbers(NamedTuple):
    """One row of the frame. A column that is not there gives None."""

    n: int | None
    n_missing: int | None
    mean: Number
    sd: Number
    median: Number
    q1: Number
    q3: Number
    smd: Number


class _Column(NamedTuple):
    """One column of Table 1: a group's values under a weighting, or its SMD."""

    estimand: str | None
    group: Any
    is_smd: bool = False


_Line = dict[_Column, _Numbers]
_Variable = dict[str | None, _Line]  # by level


def is_table_one(result: KnownFrame) -> bool:
    """Whether a frame has the columns that Table 1 needs, none that it has no place for, and no row twice."""
    keys = [name for name in ("estimand", "variable", "level", "group") if result.has(name)]
    if result.added or not result.has("variable", "level", "group", "mean"):
        return False
    if not set(result.own) <= {*keys, *_Numbers._fields} or result.frame.get_column("variable").has_nulls():
        return False
    rows = list(zip(*(by_key(result, name).labels for name in result.by), *map(result.values, keys), strict=True))
    return 0 < len(set(rows)) == len(rows)


def characteristics(result: KnownFrame) -> Layout:
    """The layout of Table 1.

    Variables, levels, weightings and groups come in the order in which they first appear, but "unmatched" first.
    """
    by = [by_key(result, name) for name in result.by]
    parts: dict[tuple[str, ...], dict[str, _Variable]] = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    rows = zip(*map(result.values, ("estimand", "group", "variable", "level", *_Numbers._fields)), strict=True)
    for row, (estimand, group, variable, level, *numbers) in enumerate(rows):
        part = tuple(key.phrase(row) for key in by if not key.constant)
        parts[part][variable][level][_Column(estimand, group)] = _Numbers(*numbers)

    columns = list(_columns(result))
    lines: list[Row] = []
    for part, variables in parts.items():
        own = list(_Part(result, columns, variables).rows())
        if part:
            own = [Row(["; ".join(part)], section=True), *(replace(row, indent=row.indent + 1) for row in own)]
        lines += own
    headings = [Heading("Variable", words=True), *(_heading(result, column, columns) for column in columns)]
    facts = [key.phrase(0) for key in by if key.constant]
    if result.words.treatment is not None:
        facts.append(f"Grouped by {result.words.column(result.words.treatment)}")
    return Layout(headings, lines, "Characteristics of the participants", facts, _notes(result, columns))


def _columns(result: KnownFrame) -> Iterator[_Column]:
    rows = list(zip(result.values("estimand"), result.values("group"), result.values("smd"), strict=True))
    compared = {group for _, group, smd in rows if smd is not None}
    present = {(estimand, group) for estimand, group, _ in rows}
    for estimand in sorted(dict.fromkeys(result.values("estimand")), key=lambda name: name != "unmatched"):
        groups = [group for group in dict.fromkeys(result.values("group")) if (estimand, group) in present]
        yield from (_Column(estimand, group) for group in groups)
        yield from (_Column(estimand, group, is_smd=True) for group in groups if group in compared)


def _heading(result: KnownFrame, column: _Column, columns: Sequence[_Column]) -> Heading:
    spans = () if column.estimand is None else (result.words.estimand(column.estimand),)
    group = group_heading(result.words, column.group)
    if not column.is_smd:
        return Heading(group, spans)
    if len({other.group for other in columns}) <= 2:
        return Heading("SMD", spans)
    return Heading(group, (*spans, "SMD"))


def _notes(result: KnownFrame, columns: Sequence[_Column]) -> list[str]:
    sentences = []
    if any(result.values("level")):
        sentences.append("Categories are n (%), or per cent alone where weighted or imputed.")
    if any(column.is_smd for column in columns):
        references = {column.group for column in columns} - {column.group for column in columns if column.is_smd}
        against = group_heading(result.words, references.pop()) if len(references) == 1 else "the reference group"
        sentences.append(f"SMD, standardised mean difference from {against}.")
    return [" ".join(sentences)] if sentences else []


@dataclass(frozen=True)
class _Part:
    """The lines of one subgroup of `by`, or of all rows."""

    result: KnownFrame
    columns: Sequence[_Column]
    variables: dict[str, _Variable]

    def rows(self) -> Iterator[Row]:
        totals = {column: self._total(column) for column in self.columns}
        weighted = {column.estimand for column in self.columns if not self._counts_agree(column, totals[column])}
        counted = {column for column in self.columns if column.estimand not in weighted}
        if any(total is not None for total in totals.values()):
            yield self._counts("Participants", totals, 0)
        for name, levels in self.variables.items():
            label = visible(self.result.words.column(name))
            is_flag = list(levels) in (["1"], ["true"])
            if not is_flag and None not in levels:
                yield Row([label], section=True)
            for level, line in levels.items():
                if level is None:
                    yield self._measured(name, label, line)
                elif is_flag:
                    said = self.result.words.level(name, True if level == "true" else 1)
                    yield self._shares(label if said == level else f"{label}: {said}", line, counted, 0)
                else:
                    yield self._shares(visible(self.result.words.level(name, level)), line, counted, 1)
            gaps = {column: numbers.n_missing for line in levels.values() for column, numbers in line.items()}
            if any(gaps.values()) and MISSING not in levels:
                yield self._counts("Missing, n", gaps, 1)

    def _total(self, column: _Column) -> int | None:
        """A group's size: from a numeric variable, or from a factor that has all of its levels."""
        for levels in self.variables.values():
            found = [line[column] for line in levels.values() if column in line]
            if not found or any(numbers.n is None for numbers in found):
                continue
            count = sum(numbers.n or 0 for numbers in found)
            if None in levels and found[0].n_missing is not None:
                return count + found[0].n_missing
            if len(found) > 1 and math.isclose(sum(numbers.mean or 0 for numbers in found), 1):
                return count
        return self._total_of_flags(column)

    def _total_of_flags(self, column: _Column) -> int | None:
        """A group's size as its levels' counts and shares imply it; None unless it is unweighted and they agree."""
        found = [line[column] for levels in self.variables.values() for line in levels.values() if column in line]
        implied = {round(own.n / own.mean, 6) + (own.n_missing or 0) for own in found if own.n and own.mean}
        if len(implied) != 1 or column.estimand not in _PLAIN:
            return None
        size = implied.pop()
        return int(size) if size.is_integer() else None

    def _counts_agree(self, column: _Column, total: int | None) -> bool:
        """Whether each level's count matches its share. Under sampling weights it does not, even when "unweighted"."""
        if column.estimand not in (*_PLAIN, None):
            return False
        for levels in self.variables.values():
            for level, line in levels.items():
                numbers = line.get(column)
                if level is None or numbers is None or numbers.mean is None:
                    continue
                if numbers.n is None:
                    return False
                if total is None:  # then the total that they imply must at least be whole
                    among = round(numbers.n / numbers.mean) if numbers.mean else 0
                else:
                    among = total - (0 if MISSING in levels else numbers.n_missing or 0)
                if abs(numbers.mean * among - numbers.n) > 1e-6 + 1e-12 * numbers.n:
                    return False
        return True

    def _counts(self, label: str, counts: dict[_Column, int | None], indent: int) -> Row:
        """A row of counts. They count rows, so they stand only under the plain columns, or else the first weighting."""
        estimands = [column.estimand for column in self.columns]
        plain = [estimand for estimand in estimands if estimand in _PLAIN] or estimands[:1]
        cells = [fixed(counts.get(c), 0) if c.estimand in plain and not c.is_smd else "" for c in self.columns]
        return Row([label, *cells], indent)

    def _shares(self, label: str, line: _Line, counted: set[_Column], indent: int) -> Row:
        cells = {}
        for column, numbers in line.items():
            share = per_cent(numbers.mean, self.result.digits)
            cells[column] = f"{fixed(numbers.n, 0)} ({share})" if column in counted and share != NOTHING else share
        return self._row(label, line, cells, indent)

    def _measured(self, name: str, label: str, line: _Line) -> Row:
        digits = self.result.digits
        spreads = sizes(numbers.sd for numbers in line.values())
        if spreads and max(spreads) > 1e-9 * max(sizes(numbers.mean for numbers in line.values()), default=0):
            places = max(decimals(max(spreads), 2), 1 if max(spreads) < 100 else 0)
        else:
            places = places_of_largest(numbers.mean for numbers in line.values())
        is_date = name in self.result.dates
        is_year = are_years((numbers.mean or numbers.median for numbers in line.values()), spreads)

        def spell(value: Number) -> str:
            if is_date and value is not None and math.isfinite(value):
                return str(_EPOCH + datetime.timedelta(days=round(value)))
            text = written(value, digits, places)
            return text.replace(",", "") if is_year else text

        cells = {}
        if any(None not in (numbers.median, numbers.q1, numbers.q3) for numbers in line.values()):
            summary = "median (IQR)"
            to = " to " if is_date or any((numbers.q1 or 0) < 0 for numbers in line.values()) else "–"
            for column, numbers in line.items():
                if numbers.median is not None:
                    cells[column] = f"{spell(numbers.median)} ({spell(numbers.q1)}{to}{spell(numbers.q3)})"
        else:
            has_sd = self.result.has("sd")
            summary = "mean" if not has_sd else "mean (SD in days)" if is_date else "mean (SD)"
            for column, numbers in line.items():
                if numbers.mean is not None:
                    spread = f" ({written(numbers.sd, digits, places)})" if has_sd else ""
                    cells[column] = spell(numbers.mean) + spread
        return self._row(f"{label}, {summary}" if cells else label, line, cells, 0)

    def _row(self, label: str, line: _Line, cells: dict[_Column, str], indent: int) -> Row:
        for column, numbers in line.items():
            cells[column._replace(is_smd=True)] = written(numbers.smd, self.result.digits, USUAL_PLACES)
        return Row([label, *(cells.get(column, NOTHING) for column in self.columns)], indent)
