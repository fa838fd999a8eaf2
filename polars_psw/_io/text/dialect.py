"""Detect how a text file is written, from its first lines."""

import contextlib
import csv
import re
from collections import Counter
from itertools import dropwhile, islice
from pathlib import Path

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, listing
from polars_psw._io.detection import suffix
from polars_psw._io.overrides import Overrides
from polars_psw._io.text import layout
from polars_psw._io.text.decode import detect_encoding, open_text
from polars_psw._io.text.delimited import TextTable, excerpt, split_rows


def _sample(lines: list[str], separator: str) -> list[tuple[list[str], list[str]]]:
    """The first rows. A broken quote ends them here, and is reported with its line when the file is read."""
    records: list[tuple[list[str], list[str]]] = []
    with contextlib.suppress(csv.Error):
        records.extend(split_rows(lines, separator))
    return records


def _detect_separator(lines: list[str], file: Path) -> str:
    """The separator that gives the most rows one width, beginning with a row that can be a header."""

    def merit(separator: str) -> tuple[bool, float, int]:
        rows = [row for row, _ in _sample(lines, separator) if layout.filled(row)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        below_title = list(dropwhile(lambda row: len(row) == 1, rows))
        if not widths or widths.total() < len(below_title) / 2 or widths.total() == 1 < len(rows):
            return False, 0, 0
        width = max(widths, key=lambda width: (widths[width], width))
        return not layout.is_data(below_title[0]), widths[width] / len(rows), width

    merits = {separator: merit(separator) for separator in "\t;,|"}
    best = max(merits, key=merits.__getitem__)
    fitting = [separator for separator, merit in merits.items() if merit[:2] == (True, 1)]
    if len(fitting) > 1 and "\t" not in fitting:
        raise DataError(
            f"{file} splits into even columns at each of {listing(fitting)}. Choose one with ",
            Option("separator", ...),
            ".",
            code="ambiguous_file",
        )
    if fitting:
        return fitting[0]
    if merits[best][0]:
        return best
    if suffix(file) in (".txt", ".dat") and merit(" ")[:2] > (True, 0.9):
        return " "
    # What is left is a table without a header, or one column, whose commas are then decimal commas.
    one_column = best not in next((line for line in lines if line.strip()), "")
    return ";" if one_column and best == "," else best


def open_table(file: Path, overrides: Overrides) -> TextTable:
    """The `TextTable` of a file, with its encoding, separator and header detected unless the caller gave them."""
    encoding = overrides.encoding or detect_encoding(file)
    skip = overrides.skip_rows or 0
    with open_text(file, encoding) as text:
        lines = list(islice(text, skip + layout.SAMPLE_ROWS))
    if "".join(lines[:5]).lstrip().lower().startswith(("<!doctype", "<html", "<?xml", '{"', '[{"')):
        raise DataError(
            f"{file} holds HTML, XML or JSON, not a table: {excerpt(lines)}. Export or download it again.",
            code="unreadable_file",
        )
    hint = re.fullmatch(r'"?sep=([ -~\t])"?\n', lines[0]) if lines else None
    lines = ["\n" if i < max(skip, bool(hint)) else line for i, line in enumerate(lines)]
    separator = overrides.separator or (hint[1] if hint else _detect_separator(lines, file))
    records = _sample(lines, separator)
    rows = [row for row, _ in records]
    if overrides.skip_rows is None:
        header = layout.find_header(_without_comments(rows), str(file))
    else:
        header = layout.given_header(rows, skip, str(file))
    names = rows[header]
    if "".join(records[header][1]).count('"') % 2 and len(records[header][1]) > 1:
        raise DataError(
            f"{file}: a quote in the header is not closed: {excerpt(records[header][1])}. Close it.",
            code="unreadable_file",
        )
    # R's write.table leaves the column of row names out of the header.
    body = [row for row in rows[header + 1 :] if row]
    if len(body) > 1 and all(len(row) == len(names) + 1 and row[0] == str(i) for i, row in enumerate(body, 1)):
        names = ["", *names] if any(layout.filled(row[-1:]) for row in body) else names
    first_line = 1 + sum(len(written) for _, written in records[: header + 1])
    names, unnamed = layout.column_names(names, str(file))
    return TextTable(
        file=file, encoding=encoding, separator=separator, first_line=first_line, names=names, unnamed=unnamed
    )


def _without_comments(rows: list[list[str]]) -> list[list[str]]:
    """Blank the leading `#` lines, unless one is as wide as the table and so may be its header."""
    first = next((i for i, row in enumerate(rows) if row and not row[0].startswith("#")), 0)
    return [[] if i < first and len(row) != len(rows[first]) else row for i, row in enumerate(rows)]
