"""Excel and OpenDocument workbooks. A sheet is read whole: the formats allow nothing else."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from polars_psw._base.errors import DataError, require, warn
from polars_psw._base.messages import Option, count, listing
from polars_psw._io.opening import reading
from polars_psw._io.overrides import Overrides
from polars_psw._io.text import layout
from polars_psw._io.text.infer import infer


@dataclass(frozen=True)
class Sheet:
    """A sheet's table. `spellings` has, for each column of floats, the cells typed as `text`, with their `value`."""

    frame: pl.DataFrame
    spellings: dict[str, pl.DataFrame]


def read_excel(file: Path, overrides: Overrides) -> Sheet:
    """The table on the chosen sheet, with its header found and its columns typed as those of a text file are."""
    fastexcel = require("fastexcel", "io", "Reading Excel files")
    with reading(file, fastexcel.FastExcelError):
        book = fastexcel.read_excel(file.read_bytes())
        sheet = _choose_sheet(book, overrides.sheet, file)
        # fastexcel gives a column one type. Read as Booleans, only the cells that store a number are not null.
        text, numbers, stored = (_cells(book, sheet, dtype) for dtype in ("string", "float", "boolean"))
        errors = book.load_sheet(sheet, header_row=None, dtypes="string").to_arrow_with_errors()[1]
    where = f"{file}, sheet {sheet!r}"
    rows = _sample(text, overrides.skip_rows or 0)
    if overrides.skip_rows is None:
        header = layout.find_header(rows, where)
    else:
        header = layout.given_header(rows, overrides.skip_rows, where)
    names, unnamed = layout.column_names(rows[header], where)
    keep = layout.has_content(text) & (pl.int_range(text.height, eager=True) > header)
    text, numbers, stored = (
        cells.filter(keep).rename(dict(zip(cells.columns, names, strict=True))) for cells in (text, numbers, stored)
    )
    layout.check_last_row(text, where)
    if broken := [error for error in (errors.errors if errors else []) if "Error(NA)" not in error.detail]:
        warn(
            f"{where} has {count(len(broken), 'cell')} with an error such as #DIV/0!, read as null, in "
            f"{listing(dict.fromkeys(names[error.offset_position[1]] for error in broken))}. Correct the formulas.",
            code="invalid_values",
        )
    frame = _typed(text, numbers, stored, unnamed, overrides, where)
    spellings = {}
    for values in frame:
        if values.dtype.is_float() and values.name not in (overrides.schema_overrides or ()):
            cells = pl.DataFrame({"text": text[values.name].str.strip_chars(layout.PADDING), "value": values})
            spellings[values.name] = cells.filter(stored[values.name].is_null()).unique()
    return Sheet(frame=frame, spellings=spellings)


def _typed(
    text: pl.DataFrame, numbers: pl.DataFrame, stored: pl.DataFrame, unnamed: set[str], overrides: Overrides, where: str
) -> pl.DataFrame:
    """The cells as typed columns, in which a cell that stores a number keeps every digit of it.

    While the types are chosen, a stored fraction is written as 1e0, which reads the same under either decimal mark.
    """
    exact, stand_ins = {}, []
    for cell, number, is_stored in zip(text, numbers, stored, strict=True):
        is_number = is_stored.is_not_null() & ~cell.is_in(["true", "false", *(overrides.null_values or [])])
        number = number.set(~is_number.fill_null(False), None)
        exact[cell.name] = number
        whole = (number == number.round()) & (number.abs() < 2**53)
        stand_in = pl.when(whole).then(cell).when(number.is_not_null()).then(pl.lit("1e0")).otherwise(cell)
        stand_ins.append(pl.select(stand_in.alias(cell.name)).to_series())
    cells = pl.DataFrame(stand_ins)
    readers = infer([cells], names=text.columns, unnamed=unnamed, overrides=overrides, where=where)
    columns = []
    for name in readers.expressions:
        dtype = readers.read(cells.clear(), [name]).dtypes[0]
        if dtype.is_float() or dtype.is_decimal():
            columns.append(exact[name].cast(dtype).fill_null(readers.read(cells, [name]).to_series()))
        else:
            columns.append(readers.read(text, [name]).to_series())
    return pl.DataFrame(columns)


def _cells(book: Any, sheet: str, dtype: str, rows: int | None = None) -> pl.DataFrame:
    """A sheet's cells as `dtype`, blank rows included, so that rows are numbered as the user sees them."""
    cells: pl.DataFrame = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype).to_polars()
    return cells


def _sample(text: pl.DataFrame, skip: int = 0) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in text.head(skip + layout.SAMPLE_ROWS).iter_rows()]


def _choose_sheet(book: Any, sheet: str | int | None, file: Path) -> str:
    """The name of the sheet asked for, or of the only one with a table.

    Empty and hidden sheets, and sheets of notes, do not compete.
    """
    names: list[str] = book.sheet_names
    if isinstance(sheet, int) and sheet <= len(names):
        return names[sheet - 1]
    if sheet is not None:
        if sheet not in names:
            raise DataError(
                f"{file} has no sheet {sheet!r}. Pass ",
                Option("sheet", ...),
                f" with one of {listing(names, 20)}.",
                code="bad_argument",
            )
        return str(sheet)
    if len(names) == 1:
        return names[0]
    widths = {
        name: [n for row in _sample(_cells(book, name, "string", layout.SAMPLE_ROWS)) if (n := len(layout.filled(row)))]
        for name in names
        if book.load_sheet(name, n_rows=0).visible == "visible"
    }
    tables = [name for name, row in widths.items() if sum(n > 1 for n in row) > 1]
    tables = tables or [name for name, row in widths.items() if row] or names[:1]
    if len(tables) > 1:
        raise DataError(
            f"{file} has a table on each of the sheets {listing(tables, 20)}. Choose one with ",
            Option("sheet", ...),
            ".",
            code="ambiguous_file",
        )
    return tables[0]
