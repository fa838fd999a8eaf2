"""Result tables: a schema that is known at the call, and rows that are made on collection."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import polars as pl

from polars_psw._base.checks import unused_names
from polars_psw._base.deferred import Producer, lazy, result
from polars_psw._base.messages import InPython, Message, Option
from polars_psw._data.encoding.data_summary import DataSummary
from polars_psw._io.origin import Lineage
from polars_psw._spec.roles import Roles

# Some rows of a table, by column: each an array, or one value for all. Groups are codes; NaN or no entry is null.
TableRows: TypeAlias = dict[str, Any]

_LABELS = ("group", "reference")
_TEXT = ("variable", "level", "subgroup", "outcome", "estimand", "term", "scale", "se_method")
_WHOLE = ("bin", "df", "n", "n_missing", "n_excluded", "n_matched", "n_unmatched", "n_at_risk", "n_events")
_RENAME = Message("Rename the column of ", Option("by"), InPython(', as in by=pl.col(...).alias("part")'), ".")


@dataclass(frozen=True)
class Table:
    """A table whose schema is known, and whose rows have not been computed yet."""

    schema: pl.Schema
    produce: Producer
    inputs: Sequence[pl.LazyFrame] = ()  # the queries whose rows it hands on

    def collect(self) -> pl.DataFrame:
        """Compute the table, as a DataFrame."""
        return cast(pl.DataFrame, self.frame(eager=True))

    def frame(self, *, eager: bool) -> pl.DataFrame | pl.LazyFrame:
        """The table as a DataFrame if `eager`, and otherwise as a LazyFrame that computes it on collection."""
        if eager or not self.inputs:
            return result(self.schema, self.produce, eager=eager)
        lineage = Lineage(self.inputs)
        return lineage.mark(lazy(self.schema, partial(_holding, lineage, self.produce)))


def _holding(lineage: Lineage, produce: Producer, needed: list[str]) -> Iterable[pl.DataFrame]:
    """`produce`, as a function that keeps a lineage alive."""
    return produce(needed)


def schema_of(roles: Roles, columns: Sequence[str], *, rename_by: bool = False) -> pl.Schema:
    """The schema of a table that has the `by` columns and then these. A clash is an error, unless `rename_by`."""
    by = [column.given.output for column in roles.by]
    if rename_by:
        by = [f"{name} (subgroup)" if name in columns else name for name in by]
    unused_names(by, columns, _RENAME)
    own = {name: _dtype(roles, name) for name in columns}
    return pl.Schema({name: column.given.dtype for name, column in zip(by, roles.by, strict=True)} | own)


def frame_of(schema: pl.Schema, data: DataSummary, rows: Sequence[Iterable[TableRows]]) -> pl.DataFrame:
    """The table with that schema, from the rows of each combination of the values of `by`."""
    numbered = [(place, piece) for place, found in enumerate(rows) for piece in found]
    pieces = [piece for _, piece in numbered]
    heights = [next((len(value) for value in piece.values() if _is_array(value)), 1) for piece in pieces]
    firsts = [data.by_values[place][0].number for place, _ in numbered]
    subgroup_of_row = np.repeat(firsts, heights).astype(np.int64)
    keys, by = data.subgroups[0].keys, data.roles.by
    out = {name: keys[column.key].gather(subgroup_of_row) for name, column in zip(schema, by, strict=False)}
    for name in schema.names()[len(by) :]:
        values = [piece.get(name) for piece in pieces]
        if name in _TEXT:
            out[name] = _text(values, heights)
        elif name in _LABELS:
            out[name] = data.groups.labels.gather(_numbers(values, heights).cast(pl.Int64))
        elif name in _WHOLE:  # a mean over imputations need not be whole
            numbers = _numbers(values, heights)
            out[name] = (numbers.floor() if name == "df" else numbers.round()).cast(schema[name])
        else:
            out[name] = _numbers(values, heights)
    return pl.DataFrame(out)


def _text(values: list[Any], heights: list[int]) -> pl.Series:
    if not any(map(_is_array, values)):
        return pl.Series(values, dtype=pl.String).gather(np.repeat(np.arange(len(values)), heights))
    pairs = zip(values, heights, strict=True)
    return pl.Series([text for v, height in pairs for text in (v if _is_array(v) else [v] * height)], dtype=pl.String)


def _numbers(values: list[Any], heights: list[int]) -> pl.Series:
    out = np.empty(sum(heights))
    first = 0
    for value, height in zip(values, heights, strict=True):
        out[first : first + height] = np.nan if value is None else value
        first += height
    return pl.Series(out, nan_to_null=True)


def _dtype(roles: Roles, name: str) -> pl.DataType:
    if name in _LABELS:
        return roles.treatment.given.dtype
    return pl.String() if name in _TEXT else pl.Int64() if name in _WHOLE else pl.Float64()


def _is_array(value: object) -> bool:
    return isinstance(value, list | np.ndarray)
