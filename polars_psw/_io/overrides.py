"""The overrides of `scan`: their checks, and the formats that each applies to."""

import io
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, listing

Format = Literal["parquet", "arrow", "csv", "excel", "stata", "sas", "spss"]
FORMATS: tuple[Format, ...] = get_args(Format)
DataType = pl.DataType | type[pl.DataType]

_APPLIES_TO = {
    "separator": ("csv",),
    "encoding": ("csv",),
    "decimal_comma": ("csv", "excel"),
    "skip_rows": ("csv", "excel"),
    "null_values": ("csv", "excel"),
    "schema_overrides": ("csv", "excel"),
    "sheet": ("excel",),
    "value_labels": ("stata", "spss"),
}


def read_as(column: str, dtype: str) -> Option:
    """For a message, the override that gives one column the Polars type of this name."""
    return Option("schema_overrides", {column: dtype})


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """The reading options that the caller gave for a file. None leaves an option to be detected.

    `known_labels` has a saved model's levels for each column that it takes as text. The caller's own overrides win.
    """

    separator: str | None = None
    decimal_comma: bool | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    null_values: Sequence[str] | None = None
    sheet: str | int | None = None
    value_labels: bool | None = None
    schema_overrides: Mapping[str, DataType] | None = None
    known_labels: Mapping[str, Collection[str]] | None = None

    def __post_init__(self) -> None:
        separator, nulls, types = self.separator, self.null_values, self.schema_overrides
        one_character = isinstance(separator, str) and len(separator) == 1 and separator.isascii()
        self._require("separator", one_character and separator not in ('"', "\r", "\n"), "one ASCII character")
        self._require("decimal_comma", isinstance(self.decimal_comma, bool), "True or False")
        self._require("value_labels", isinstance(self.value_labels, bool), "True or False")
        self._require("encoding", _is_encoding(self.encoding), "the name of a text encoding, such as 'cp1252'")
        self._require("skip_rows", type(self.skip_rows) is int and self.skip_rows >= 0, "a whole number from 0 up")
        numbered = type(self.sheet) is int and self.sheet >= 1
        self._require("sheet", numbered or isinstance(self.sheet, str), "a sheet's name, or its number from 1 up")
        texts = isinstance(nulls, Collection) and not isinstance(nulls, Mapping)
        texts = texts and all(isinstance(value, str) for value in nulls or ())
        self._require("null_values", texts, "a list of texts, such as ['NA', '-99']")
        typed = isinstance(types, Mapping) and all(_is_type(dtype) for dtype in types.values())
        self._require("schema_overrides", typed, "a mapping from column name to Polars type, such as {'id': pl.String}")

    def _require(self, name: str, valid: bool, rule: str) -> None:
        if getattr(self, name) is not None and not valid:
            raise DataError(Option(name, ...), f" must be {rule}, but is {getattr(self, name)!r}.", code="bad_argument")

    def check_applies(self, format: Format, where: str) -> None:
        """Refuse an override that would have no effect."""
        for name, formats in _APPLIES_TO.items():
            if getattr(self, name) is not None and format not in formats:
                raise DataError(
                    Option(name, ...),
                    f" applies to the formats {listing(formats)}, but {where} is in the format {format!r}. Leave ",
                    Option(name, ...),
                    " out.",
                    code="bad_argument",
                )


def _is_type(dtype: object) -> bool:
    if isinstance(dtype, type):
        return issubclass(dtype, pl.DataType) and dtype not in (pl.Decimal, pl.Enum)  # these need their parameters
    return isinstance(dtype, pl.DataType)


def _is_encoding(name: str | None) -> bool:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=name or "?")
    except (LookupError, TypeError):
        return False
    return True
