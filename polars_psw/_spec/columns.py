"""A column as the user gave it, and as we read it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Name
from polars_psw._base.names import named

IntoColumn: TypeAlias = str | pl.Expr
IntoColumns: TypeAlias = IntoColumn | Sequence[IntoColumn]
Reading: TypeAlias = Literal["number", "date", "datetime", "duration", "time"]
BINARY_WORDS = (("no", "yes"), ("false", "true"), ("0", "1"))  # text that needs no explaining, in any letter case


def expression(column: IntoColumn) -> pl.Expr:
    """A name or an expression, as an expression."""
    if not isinstance(column, str | pl.Expr):
        raise DataError(f"A column is given by name or as an expression; got {column!r}.", code="bad_argument")
    return named(column) if isinstance(column, str) else column


def is_text(dtype: pl.DataType) -> bool:
    """Whether values of this type are words, however they are stored."""
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def is_native(dtype: pl.DataType) -> bool:
    """Whether NumPy holds this type as it is. Such numbers are kept at their own width, and others as Float64."""
    whole = dtype.is_integer() and dtype not in (pl.Int128, pl.UInt128)
    return whole or dtype in (pl.Boolean, pl.Float32, pl.Float64)


def reading(dtype: pl.DataType) -> Reading | None:
    """How values of this type become numbers, if they can."""
    if dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null):
        return "number"
    kinds: dict[object, Reading] = {pl.Date: "date", pl.Datetime: "datetime", pl.Duration: "duration", pl.Time: "time"}
    return kinds.get(dtype.base_type())


def as_number(expr: pl.Expr, kind: Reading) -> pl.Expr:
    """The expression as Float64. Dates count days, and other temporal types seconds, whatever their storage unit."""
    match kind:
        case "date":
            return expr.dt.epoch("d").cast(pl.Float64)
        case "datetime":
            return expr.dt.epoch("us") / 1e6
        case "duration":
            return expr.dt.total_seconds(fractional=True)
        case "time":
            return expr.cast(pl.Int64) / 1e9
    return expr.cast(pl.Float64)


@dataclass(frozen=True, kw_only=True)
class Given:
    """One column as the user gave it."""

    expr: pl.Expr
    label: str  # what messages and tables call it
    dtype: pl.DataType
    roots: frozenset[str]  # the frame's columns that it is made from
    name: str | None  # set if it is a column of the frame, and not computed
    output: str  # the name that Polars would give it
    by_row: bool = True  # no row's value depends on other rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """A column as it is read, under a private key. It holds numbers, at their own width, or else labels."""

    key: str
    expr: pl.Expr  # on the user's frame
    given: Given
    numeric: bool
    reproducible: bool = True  # False if rows that are alike in the core columns may swap values between reads
    words: "Column | None" = None  # the text from which these numbers were read, as in Yes and No

    @property
    def mention(self) -> Name:
        """The column's label, as a part of a message."""
        return Name("column", self.label)

    @property
    def label(self) -> str:
        """The column's name in messages and tables."""
        return self.given.label

    @property
    def stored(self) -> str:
        """The column's name in a frame that is handed on to another design."""
        return f"{self.key}_stored"

    @property
    def number(self) -> pl.Expr:
        """An expression for the column as Float64, in a frame that has been read."""
        return pl.col(self.key).cast(pl.Float64)

    @property
    def is_missing(self) -> pl.Expr:
        """An expression for whether each value is null or NaN, in a frame that has been read."""
        return self.number.is_nan().fill_null(True) if self.is_fractional else pl.col(self.key).is_null()

    @property
    def is_fractional(self) -> bool:
        """Whether it holds numbers of a type that may have NaN or infinities."""
        return self.numeric and not (self.given.dtype.is_integer() or self.given.dtype == pl.Boolean)
