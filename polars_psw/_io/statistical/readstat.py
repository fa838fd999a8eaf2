"""Stata, SAS and SPSS files as frames: their dates and times, their text and their value labels."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from polars_psw._base.errors import warn
from polars_psw._base.messages import Function, Option, listing
from polars_psw._base.names import named
from polars_psw._io.overrides import Format, Overrides
from polars_psw._io.statistical.stored_values import StatFile
from polars_psw._io.statistical.times import TimeColumn
from polars_psw._io.streaming import stream
from polars_psw._io.text import spelling


def scan_readstat(file: Path, format: Format, overrides: Overrides) -> tuple[pl.LazyFrame, dict[str, dict[Any, str]]]:
    """The rows, and the value labels of each column that keeps its number codes.

    Every kind of missing value is null, as is blank text.
    """
    stored = StatFile(file, format)
    times = _time_columns(stored, format)

    def as_read(batch: pl.DataFrame) -> pl.DataFrame:
        text = spelling.label(spelling.trimmed(pl.col(pl.String))).replace("", None)
        return batch.with_columns(
            text, *(times[name].read(named(name)).alias(name) for name in times.keys() & batch.columns)
        )

    def read(columns: list[str]) -> Iterator[pl.DataFrame]:
        return map(as_read, stored.batches(columns))

    schema = as_read(pl.DataFrame(schema={name: own.dtype for name, own in stored.variables.items()})).schema
    frame = stream(read, schema, [file])
    labels = {name: own.labels for name, own in stored.variables.items() if own.labels and name not in times}
    if overrides.value_labels and labels:
        frame = _with_labels(frame, labels, file)
        schema = frame.collect_schema()
    return frame, {name: known for name, known in labels.items() if schema[name].is_numeric()}


def _time_columns(stored: StatFile, format: Format) -> dict[str, TimeColumn]:
    """The file's date and time columns, by name.

    Those with the format of a clock are read through, to see whether they are times of day.
    """
    numbers = {name: own for name, own in stored.variables.items() if own.dtype.is_numeric()}
    times = {name: time for name, own in numbers.items() if (time := TimeColumn.of(format, own.shown_as))}
    clocks = {name: time for name, time in times.items() if time.kind == "clock"}
    for batch in stored.batches(list(clocks)) if clocks else ():
        fits = batch.select(time.fits_in_a_day(named(name)) for name, time in clocks.items()).row(0, named=True)
        times |= {name: time.beyond_a_day() for name, time in clocks.items() if not fits[name]}
    return times


def _with_labels(frame: pl.LazyFrame, labels: dict[str, dict[Any, str]], file: Path) -> pl.LazyFrame:
    """Turn each column whose values all have a label into an Enum, in the order of the codes."""
    schema = frame.collect_schema()
    codes = {name: named(name) if schema[name] == pl.String else named(name).cast(pl.Float64) for name in labels}
    found = frame.select(code.drop_nulls().unique().implode() for code in codes.values()).collect().row(0, named=True)
    columns, partial = [], []
    for name, known in labels.items():
        used = {code: known[code] for code in sorted(found[name]) if code in known}
        if used and len(used) == len(found[name]):
            levels = pl.Enum(list(dict.fromkeys(used.values())))
            columns.append(codes[name].replace_strict(used, return_dtype=levels))
        elif used:
            partial.append(name)
    if partial:
        warn(
            f"{file}: only some values have a label in {listing(partial)}, so ",
            Option("value_labels", True),
            " leaves them as codes. Use ",
            Function("factor", "column"),
            " for those that are categories.",
            code="coded_category",
        )
    return frame.with_columns(columns)
