"""The input file, and the overrides of `scan`."""

import contextlib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, cast

import polars as pl
import typer

from polars_psw._base.errors import DataError
from polars_psw._cli import syntax
from polars_psw._cli.flags import SWITCH, Text, Texts, panel
from polars_psw._io.codes import no_rows
from polars_psw._io.overrides import Format, Overrides
from polars_psw._io.table import open_files

_Labels = Mapping[str, Collection[str]]
option = panel("Reading FILE (detected unless given)")
_FILE = "A file, folder or quoted glob: Parquet, Arrow, CSV, Excel, Stata, SAS or SPSS."
# The flags that hold values, and never columns.
_HOLD_VALUES = (
    "treated", "groups", "missing", "model", "distance", "method", "focal", "ties", "model_file", "unseen", "estimand",
    "name", "score_name",
)  # fmt: skip


@dataclass(frozen=True)
class InputFlags:
    """The FILE argument, and the flags that say how to read it."""

    file: Annotated[str, typer.Argument(metavar="FILE", help=_FILE, show_default=False)]
    input_format: Annotated[Text, option("NAME", "parquet, arrow, csv, excel, stata, sas or spss.")] = None
    separator: Annotated[Text, option("CHAR", r"Between fields; '\t' for a tab.")] = None
    encoding: Annotated[Text, option("NAME", "Such as cp1252.")] = None
    decimal_comma: Annotated[bool | None, option(SWITCH, "Whether one and a half is 1,5.")] = None
    skip_rows: Annotated[int | None, option("N", "The lines above the header.")] = None
    null_values: Annotated[Texts, option("A,B", "The spellings of a missing value, in place of the usual.")] = None
    schema_overrides: Annotated[Texts, option("A=TYPE", "String, Float64, Int64, Boolean, Date, Datetime, Time.")] = (
        None
    )
    sheet: Annotated[Text, option("NAME", "An Excel sheet's name, or #2 for the second.")] = None
    value_labels: Annotated[bool, option(SWITCH, "Read Stata and SPSS codes as their labels.", "--value-labels")] = (
        False
    )

    def scan(self) -> pl.LazyFrame:
        """The file's rows, with every column typed."""
        return self._scan(list)

    def scan_for(
        self, output: str | None, *flags: Any, used: Sequence[str] = (), labels: _Labels | None = None
    ) -> pl.LazyFrame:
        """Scan the file for a command that hands its rows back.

        From text to CSV, a column stays as written unless it is `used` or a flag names it. `labels` are the known
        levels of columns that are to be read as text.
        """
        if output is not None and Path(output).suffix.lower() != ".csv":
            return self._scan(list, labels, used)
        return self._scan(partial(_named_columns, [*map(asdict, flags), {"used": used}]), labels, used)

    def _scan(
        self, to_type: Callable[[Sequence[str]], Sequence[str]], labels: _Labels | None = None, used: Sequence[str] = ()
    ) -> pl.LazyFrame:
        sheet = self.sheet
        overrides = Overrides(
            separator="\t" if self.separator == r"\t" else self.separator,
            encoding=self.encoding,
            decimal_comma=self.decimal_comma,
            skip_rows=self.skip_rows,
            null_values=[] if self.null_values == [""] else syntax.texts(self.null_values, "--null-values") or None,
            schema_overrides=syntax.dtypes(self.schema_overrides),
            sheet=int(sheet[1:]) if sheet and sheet[0] == "#" and sheet[1:].isdecimal() else sheet,
            value_labels=self.value_labels or None,
            known_labels=labels,
        )
        table = open_files(self.file, cast(Format | None, self.input_format), overrides, to_type, used)
        if table.record.is_empty:
            raise no_rows(self.file)
        return table.stacked()


def _named_columns(records: Sequence[dict[str, Any]], names: Sequence[str]) -> list[str]:
    """The columns that flags name, in any letter case. It needs no types, which are chosen only afterwards."""
    found: set[str] = set()
    for flag, value in (item for record in records for item in record.items()):
        if flag in _HOLD_VALUES or not isinstance(value, str | list | tuple):
            continue
        for text in [value] if isinstance(value, str) else value:
            found |= _in_sql(text) if flag == "subset" else _in_terms(text, names)
    folded = {name.casefold() for name in found}
    return [
        name for name in names if name in found or (name.casefold() in folded and not _has_twin(name, found, names))
    ]


def _has_twin(name: str, found: set[str], names: Sequence[str]) -> bool:
    """Whether the flags mean another column, whose name differs from this one only in case."""
    return any(other.casefold() == name.casefold() for other in found.intersection(names))


def _in_terms(text: str, names: Sequence[str]) -> set[str]:
    if text in names:
        return {text}
    found: set[str] = set()
    with contextlib.suppress(DataError):  # the flag's own parser reports it, by the flag's name
        for item in syntax.texts([text], ""):
            call = re.fullmatch(r"(\w+)\((.*)\)", item, re.DOTALL)
            if call is None or item in names:
                found.add(item)
            elif call[1] == "sql":
                found |= _in_sql(call[2])
            elif call[1] == "starts_with":
                found.update(name for name in names if name.startswith(tuple(syntax.texts([call[2]], ""))))
            else:
                found |= _in_terms(call[2], names)
    return found


def _in_sql(text: str) -> set[str]:
    try:
        return set(pl.sql_expr(text).meta.root_names())
    except pl.exceptions.PolarsError:  # the flag's own parser reports it
        return set()
