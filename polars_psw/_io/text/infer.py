"""Settle the types of a table of text from all of its rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, listing
from polars_psw._base.names import named
from polars_psw._io.overrides import DataType, Overrides
from polars_psw._io.text import spelling
from polars_psw._io.text.column_type import COMMA, POINT, TableContext, TypeChooser
from polars_psw._io.text.contents import Contents, count_contents


@dataclass(frozen=True)
class Readers:
    """For each column, the expression that turns its text into values. Those in `verbatim` stay as written."""

    expressions: dict[str, pl.Expr]
    where: str
    verbatim: frozenset[str]
    saw_no_rows: bool

    def read(self, cells: pl.DataFrame, columns: Iterable[str] | None = None) -> pl.DataFrame:
        """The values of these columns, or of all, from a batch of text."""
        names = list(self.expressions if columns is None else columns)
        try:
            text = cells[names].with_columns(
                spelling.trimmed(named(name)) for name in names if name not in self.verbatim
            )
            return text.select(self.expressions[name].alias(name) for name in names)
        except pl.exceptions.PolarsError as error:
            raise DataError(
                f"{self.where}: {str(error).splitlines()[0]}. Pass a type that holds every value in ",
                Option("schema_overrides", ...),
                ".",
                code="column_type",
            ) from error


def infer(
    batches: Iterable[pl.DataFrame],
    *,
    names: Sequence[str],
    unnamed: set[str],
    overrides: Overrides,
    where: str,
    separator: str | None = None,
    verbatim: Collection[str] = (),
) -> Readers:
    """Look at every row, and choose how each column is read. A column with neither a name nor a value is no column."""
    types = overrides.schema_overrides or {}
    if unknown := [name for name in types if name not in names]:
        raise DataError(
            Option("schema_overrides", ...),
            f" names {listing(unknown)}, but {where} has only {listing(names, 20)}.",
            code="unknown_column",
        )
    nulls = spelling.MISSING if overrides.null_values is None else [value.strip() for value in overrides.null_values]
    counted = count_contents(batches, nulls)
    marks = _marks(counted, {**dict.fromkeys(overrides.known_labels or (), pl.String), **types})
    context = TableContext(overrides=overrides, where=where, separator=separator, nulls=nulls, marks=marks)
    saw_no_rows = not counted
    kept = [name for name in names if name not in unnamed or name in types or counted[name].counts]
    verbatim = frozenset(verbatim).difference(types)
    expressions = {}
    for name in kept:
        if name in verbatim:
            expressions[name] = named(name).replace("", None)
        else:
            expressions[name] = TypeChooser(name, counted[name], context).reader(types.get(name))
    return Readers(expressions=expressions, where=where, verbatim=verbatim, saw_no_rows=saw_no_rows)


def _marks(counted: Mapping[str, Contents], types: Mapping[str, DataType]) -> set[bool]:
    """The decimal marks that the number columns prove: True for a comma, False for a point."""
    numeric = [
        contents
        for name, contents in counted.items()
        if contents.counts.keys() <= spelling.NUMBER_KINDS | {"missing"} and types.get(name, pl.Float64).is_numeric()
    ]
    return {comma for comma, kinds in ((False, POINT), (True, COMMA)) if any(p.total(kinds) for p in numeric)}
