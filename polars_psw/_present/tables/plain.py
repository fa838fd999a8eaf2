"""The layout of a frame that is not ours, or of a column that the user added: as it is, with floats rounded."""

import statistics

import polars as pl

from polars_psw._present.labels import NOTHING, decimals
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.tables.digits import NOISE, USUAL_PLACES, fixed, sizes, written
from polars_psw._present.tables.layout import Heading, Layout, Row
from polars_psw._present.tables.measures import ShownColumn

_MOST_COLUMNS = 40
_MOST_CHARACTERS = 200


def plain(result: KnownFrame) -> Layout:
    """The layout of a frame with every column as it is. Under a limit on rows, there is one on columns too."""
    names = result.frame.columns
    notes = []
    if result.limit is not None and len(names) > _MOST_COLUMNS:
        notes.append(f"Showing the first {_MOST_COLUMNS} of {len(names):,} columns.")
        names = names[:_MOST_COLUMNS]
    columns = [plain_column(result, name) for name in names]
    rows = [Row(cells) for cells in zip(*(column.cells for column in columns), strict=True)]
    return Layout([column.heading for column in columns], rows, notes=notes, stubs=0)


def plain_column(result: KnownFrame, name: str) -> ShownColumn:
    """One column, formatted as it is. Whole numbers get no commas, since they may be years or identifiers."""
    column = result.column(name)
    heading = Heading(result.words.column(name), words=not column.dtype.is_numeric())
    if column.dtype.is_float():
        return ShownColumn(name, heading, _floats(column, result.digits))
    if column.dtype.is_numeric():
        return ShownColumn(
            name, heading, [NOTHING if value is None else str(value).replace("-", "−") for value in column]
        )
    cells = [NOTHING if value is None else result.words.level(name, value) for value in column.to_list()]
    if result.limit is not None:
        cells = [cell if len(cell) <= _MOST_CHARACTERS else cell[:_MOST_CHARACTERS] + "…" for cell in cells]
    return ShownColumn(name, heading, cells)


def _floats(column: pl.Series, digits: int | None) -> list[str]:
    """Floats as text, to the places that give the median size three digits, less any place that is 0 in every row."""
    values = column.to_list()
    found = sizes(values, NOISE)
    if not found:
        return [fixed(value, USUAL_PLACES if digits is None else digits) for value in values]
    places = max(decimals(statistics.median(found)), 1)
    while places and all(round(size, places - 1) == size for size in found):
        places -= 1
    return [written(value, digits, places, NOISE) for value in values]
