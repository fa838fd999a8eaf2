"""Find the table in the cells of a text file or sheet: its header, its column names and its rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import Option, listing

SAMPLE_ROWS = 500
PADDING = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\ufeff\0\x1a"
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?|\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_NUMBERED_NAME = re.compile(r"(1[89]|20)\d\d([-\d :]+)?")
_MISSING = ("NA", "N/A", "n/a", "#N/A", "NULL", "NaN", "nan", ".")

Grid = Sequence[Sequence[str]]  # the first rows of a file or sheet, each a list of cells


def filled(row: Sequence[str]) -> dict[int, str]:
    """The cells that are not blank, by position."""
    return {i: text for i, cell in enumerate(row) if (text := cell.strip(PADDING))}


def is_data(row: Sequence[str]) -> bool:
    """Whether a row holds numbers only, other than the years or positions that may name columns."""
    cells = list(filled(row).values())
    positions = cells == [str(i) for i in range(len(cells))]
    return not positions and all(map(_NUMBER.fullmatch, cells)) and not all(map(_NUMBERED_NAME.fullmatch, cells))


def find_header(rows: Grid, where: str) -> int:
    """The index of the header: the first row that spans the table, unless it is plainly a title over a later one."""
    cells = {i: found for i, row in enumerate(rows) if (found := filled(row))}
    if not cells:
        raise DataError(f"{where} holds no table: it is blank. Export it again.", code="no_rows")
    body = list(cells.values())[len(cells) // 2 :]
    uses = Counter(column for row in body for column, cell in row.items() if cell not in _MISSING)
    numbers = Counter(column for row in body for column, cell in row.items() if _NUMBER.fullmatch(cell))
    used = {column for column, n in uses.items() if n > len(body) / 10}
    numeric = {column for column in used if numbers[column] > uses[column] / 2}

    def spans(i: int) -> bool:
        unnamed_index = bool(numeric) and cells[i].keys() == used - {min(used)}
        return len(cells[i]) > len(used) / 2 or unnamed_index

    def names_numbers(i: int) -> bool:
        above = [cells[i].get(column, "NA") for column in numeric]
        return bool(above) and not any(cell in _MISSING or _NUMBER.fullmatch(cell) for cell in above)

    header = next(filter(spans, cells), next(iter(cells)))
    for i in [i for i in cells if i > header][:20]:
        if used <= cells[i].keys() and names_numbers(i):
            after_gap = i - 1 not in cells and all(len(cells[j]) <= 2 for j in cells if j < i)
            if after_gap or all(len(cells[j]) < len(cells[i]) for j in cells if j < i):
                header = i
            break

    names = cells[header]
    above = [names[column] for column in sorted(numeric) if column in names and names[column] not in _MISSING]
    values = above and all(_NUMBER.fullmatch(cell) for cell in above)
    if values and (is_data(above) or (len(above) < min(3, len(names)) and not _NUMBERED_NAME.fullmatch(above[0]))):
        raise DataError(
            f"{where} must have a header, but row {header + 1} looks like data: {listing(names.values(), 5)}. Add a "
            "row of column names, or pass ",
            Option("skip_rows", ...),
            " with the number of rows above the header (",
            Option("skip_rows", header),
            " takes this row).",
            code="ambiguous_file",
        )
    if wide := [i for i in cells if i < header and len(cells[i]) > max(2, len(names) / 2)]:
        warn(
            f"{where}: row {header + 1} is taken as the header, and row {wide[0] + 1} "
            f"({listing(cells[wide[0]].values(), 4)}) is left out as a title. Pass ",
            Option("skip_rows", header),
            " to confirm, or ",
            Option("skip_rows", wide[0]),
            " if that is the header.",
            code="ambiguous_file",
        )
    return header


def given_header(rows: Grid, skip_rows: int, where: str) -> int:
    """The index of the first row with content after those that the caller skips."""
    header = next((i for i in range(skip_rows, len(rows)) if filled(rows[i])), None)
    if header is None:
        raise DataError(
            f"{where} has no header after ",
            Option("skip_rows", skip_rows),
            ". Pass a smaller number.",
            code="bad_argument",
        )
    return header


def column_names(header: Sequence[str], where: str) -> tuple[list[str], set[str]]:
    """Distinct names for the columns, and those among them that stand for a blank header cell."""
    written = [re.sub(r"\s*\n\s*|\u00a0", " ", unicodedata.normalize("NFC", cell.strip(PADDING))) for cell in header]
    taken = set(written)
    names: list[str] = []
    seen: Counter[str] = Counter()
    for position, name in enumerate(written, 1):
        seen[name] += 1
        if not name or seen[name] > 1:
            name = f"{name}_{seen[name]}" if name else f"column_{position}"
            while name in taken:
                name += "_"
            taken.add(name)
        names.append(name)
    if renamed := [new for old, new in zip(written, names, strict=True) if old and new != old]:
        warn(
            f"{where}: the header repeats {listing(name for name, n in seen.items() if name and n > 1)}, so the "
            f"later columns are named {listing(renamed)}. Give each column its own name in the file, or pass ",
            Option("skip_rows", ...),
            " if this is not the header.",
            code="name_clash",
        )
    return names, {new for old, new in zip(written, names, strict=True) if not old}


def has_content(cells: pl.DataFrame) -> pl.Series:
    """Which rows have a cell that is not blank."""
    content = pl.repeat(False, cells.height, eager=True)
    for column in cells:
        content |= column.str.strip_chars(PADDING).fill_null("") != ""
        if content.all():
            break
    return content


def check_last_row(cells: pl.DataFrame, where: str) -> None:
    """Warn of a row of totals, which would pass for one more person."""
    if cells.height < 3:
        return
    column, label = next(iter(filled([cell or "" for cell in cells.row(-1)]).items()))
    total = re.fullmatch(r"(grand )?(totals?|sum):?", label, re.IGNORECASE)
    if total and (cells.to_series(column) == cells.item(-1, column)).sum() == 1:
        warn(
            f"{where}: the last row begins with {label!r} and looks like a row of totals, but is read as data. "
            "Delete it from the file, or filter it out.",
            code="ambiguous_file",
        )
