"""Split delimited text into batches of cells, in bounded memory."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import Option, count
from polars_psw._io.text import layout
from polars_psw._io.text.decode import open_text

BLOCK = 4 << 20


@dataclass(frozen=True)
class TextTable:
    """A delimited text file, with its encoding, separator, column names and first line of data."""

    file: Path
    encoding: str
    separator: str
    first_line: int
    names: list[str]
    unnamed: set[str]

    def batches(self, *, report: bool = False) -> Iterator[pl.DataFrame]:
        """The rows that are not blank, as text. With `report`, warn at the end of what was irregular."""
        cursor = _Cursor(line=self.first_line)
        last = pl.DataFrame()
        with open_text(self.file, self.encoding) as text:
            for _ in range(self.first_line - 1):
                text.readline()
            while block := text.read(BLOCK) + text.readline():
                cells = self._split_regular(block)
                if cells is None:
                    cells = self._split_irregular(block, text, cursor)
                else:
                    cursor.line += cells.height
                cells = cells.filter(layout.has_content(cells))
                if cells.height:
                    last = cells
                    yield cells
        if report:
            layout.check_last_row(last, str(self.file))
        if report and cursor.short:
            warn(
                f"{self.file}: the header has {len(self.names)} fields, but {count(cursor.short)} had fewer, first at "
                f"{cursor.first_short}. The absent fields are read as null. Check that these rows are data, and that "
                "their values are in the right columns.",
                code="ambiguous_file",
            )

    def _split_regular(self, block: str) -> pl.DataFrame | None:
        """Split a block with Arrow's fast parser; None unless each line is one full row.

        Polars' own parser would pad a short row silently.
        """
        import pyarrow as pa
        import pyarrow.csv as arrow_csv

        if self.separator == " " or f'{self.separator} "' in block or '\n "' in block or "```" in block:
            return None
        data = (block.rstrip("\n") + "\n").encode()
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(data),
                arrow_csv.ReadOptions(column_names=self.names, use_threads=False, block_size=len(data) + 1),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(self.names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != data.count(b"\n") or table.column(-1)[-1].as_py().endswith("\n"):
            return None
        cells = pl.DataFrame(table)
        blank_lines = len(block) - len(block.rstrip("\n")) - 1
        return pl.concat([cells, cells.clear(blank_lines)]) if blank_lines > 0 else cells

    def _split_irregular(self, block: str, rest: Iterable[str], cursor: "_Cursor") -> pl.DataFrame:
        """Split a block row by row with Python's `csv`, keeping the line number for messages.

        A quoted value that crosses the block's end is finished from `rest`.
        """
        width = len(self.names)
        start = cursor.line
        rows = []
        lines = io.StringIO(block).readlines()
        try:
            for row, written in split_rows(chain(lines, rest), self.separator):
                if len(written) > 1 or written[0].count('"') % 2:
                    _check_quotes(written, self.separator)
                if len(row) > width and layout.filled(row[width:]):
                    raise DataError(
                        f"{self.file}: the header has {count(width, 'field')}, but line {cursor.line} has {len(row)}: "
                        f"{excerpt(written)}. Quote values that contain {self.separator!r}, or pass ",
                        Option("separator", ...),
                        " or ",
                        Option("skip_rows", ...),
                        " if the separator or the header is mistaken.",
                        code="unreadable_file",
                    )
                if len(row) < width and layout.filled(row):
                    where = f"line {cursor.line}: {excerpt(written)}"
                    if not cursor.short and not written[-1].endswith("\n"):
                        raise DataError(
                            f"{self.file} seems cut short: it ends after {len(row)} of {width} fields, in {where}. "
                            "Export or copy it again, or delete that line.",
                            code="unreadable_file",
                        )
                    cursor.short += 1
                    cursor.first_short = cursor.first_short or where
                rows.append(row if len(row) == width else (row + [""] * width)[:width])
                cursor.line += len(written)
                if cursor.line - start >= len(lines):
                    break
        except csv.Error as error:
            raise DataError(
                f"{self.file}: a quote that opens in line {cursor.line} is not closed at the end of its value "
                f"({error}). Close it, or export the file again if it is cut short.",
                code="unreadable_file",
            ) from error
        columns = zip(self.names, zip(*rows, strict=True), strict=True)
        return pl.DataFrame({name: pl.Series(values, dtype=pl.String) for name, values in columns})


@dataclass
class _Cursor:
    """The line that a read has reached, and the rows with too few fields that it has met."""

    line: int
    short: int = 0
    first_short: str = ""


def split_rows(lines: Iterable[str], separator: str) -> Iterator[tuple[list[str], list[str]]]:
    """Each row, with the lines that it was written on. A Markdown code fence counts as a blank row."""
    written: list[str] = []

    def remember() -> Iterator[str]:
        for line in lines:
            written.append(line)
            yield line.rstrip(" \n") + "\n" if separator == " " else line

    for row in csv.reader(remember(), delimiter=separator, skipinitialspace=True):
        yield [] if len(row) == 1 and row[0].startswith("```") else row, written.copy()
        written.clear()


def _check_quotes(written: list[str], separator: str) -> None:
    """Raise csv.Error where an unclosed quote has swallowed the rows after it."""
    unpadded = [re.sub(r'" +', '"', line) if separator != " " else line for line in written]
    list(csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True))


def excerpt(written: list[str]) -> str:
    """The beginning of a row as it was written, quoted for a message."""
    line = written[0].rstrip("\n")
    return repr(line if len(line) <= 60 else line[:60] + "...")
