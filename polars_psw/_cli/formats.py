"""Parquet, CSV and JSON, written batch by batch."""

import json
from collections.abc import Callable, Iterator
from typing import IO, Any

import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import listing
from polars_psw._base.write import sink_parquet
from polars_psw._present.tables.formats.files import RENDERERS
from polars_psw._spec.columns import is_text

_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"
_HARMLESS = r"^ *[+-]([0-9.,]+([eE][+-]?[0-9]+)?%?|(?i:inf|infinity))? *$"  # a signed number, or a sign alone
_CELLS = 1_000_000  # held as text at a time
_INFINITIES = {"inf": "Infinity", "-inf": "-Infinity"}


def write_parquet(frame: pl.LazyFrame, file: IO[bytes]) -> None:
    """Write a frame as Parquet, with the columns' own types and values."""
    sink_parquet(frame, file)


def write_csv(frame: pl.LazyFrame, file: IO[bytes]) -> None:
    """Write a frame as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    schema = frame.collect_schema()
    _refuse(schema, "CSV", lambda dtype: dtype.is_nested() or dtype == pl.Binary)
    changed: dict[str, None] = {}

    def cells(column: pl.Series) -> pl.Series:
        if column.dtype == pl.Duration:
            return column.dt.to_string("iso").str.replace("^-", "'-")
        if not is_text(column.dtype):
            return column
        text = column.cast(pl.String)
        risky = (text.str.contains(_FORMULA) & ~text.str.contains(_HARMLESS)).fill_null(False)
        if not risky.any():
            return text
        changed[column.name] = None
        return ("'" + text).zip_with(risky, text).alias(column.name)

    header = pl.DataFrame([cells(pl.Series(name, [name])) for name in schema]).write_csv(include_header=False)
    for batch in _batches(frame):
        # The header waits for the first batch, so that a failed fit prints nothing.
        _put(file, header + pl.DataFrame(map(cells, batch.get_columns())).write_csv(include_header=False))
        header = ""
    _put(file, header)
    if changed:
        warn(
            f"Text in {listing(changed)} would open as a spreadsheet formula, and is written with an apostrophe in "
            "front. Parquet and JSON keep it as it is.",
            code="formula_text",
        )


def write_json(frame: pl.LazyFrame, file: IO[bytes]) -> None:
    """Write a frame as a JSON array of objects.

    JSON has no infinite numbers, so they are the strings "Infinity" and "-Infinity".
    """
    _refuse(frame.collect_schema(), "JSON", lambda dtype: pl.Binary in _leaves(dtype))
    _put(file, "[")
    before = "\n"
    for batch in _batches(frame):
        _put(file, before + ",\n".join(_objects(batch)))
        before = ",\n"
    _put(file, "\n]\n")


WRITERS = {".parquet": write_parquet, ".csv": write_csv, ".json": write_json}
TABLE_SUFFIXES = (*WRITERS, *RENDERERS)  # a table of results may also be written for people


def _batches(frame: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    for batch in frame.collect_batches():
        yield from batch.iter_slices(max(1, _CELLS // batch.width))


def _put(file: IO[bytes], text: str) -> None:
    """Write all of the text. Under PYTHONUNBUFFERED, stdout may take part of the bytes and raise nothing."""
    rest = memoryview(text.encode())
    while rest:
        if not (written := file.write(rest)):
            raise OSError("Standard output takes no more. Write to a file with --output.")
        rest = rest[written:]


def _refuse(schema: pl.Schema, format: str, unfit: Callable[[pl.DataType], bool]) -> None:
    if names := [name for name, dtype in schema.items() if unfit(dtype)]:
        raise DataError(
            f"{format} cannot hold {listing(names)}, of type {schema[names[0]]}. Write to a .parquet file.",
            code="column_type",
        )


def _leaves(dtype: Any) -> list[Any]:
    if isinstance(dtype, pl.Struct):
        return [leaf for field in dtype.fields for leaf in _leaves(field.dtype)]
    return _leaves(dtype.inner) if isinstance(dtype, pl.List | pl.Array) else [dtype]


def _objects(batch: pl.DataFrame) -> list[str]:
    lines = batch.write_ndjson().split("\n")[:-1]  # here Polars has made each infinity a null
    suspects = [
        column
        for column in batch.get_columns()
        if (column.is_infinite().any() if column.dtype.is_float() else any(d.is_float() for d in _leaves(column.dtype)))
    ]
    for i, row in enumerate(pl.DataFrame(suspects).iter_rows(named=True)):
        if "null" in lines[i]:
            lines[i] = json.dumps(_restored(json.loads(lines[i]), row), ensure_ascii=False, separators=(",", ":"))
    return lines


def _restored(written: Any, value: Any) -> Any:
    if isinstance(value, dict) and isinstance(written, dict):
        return {key: _restored(part, value.get(key)) for key, part in written.items()}
    if isinstance(value, list) and isinstance(written, list):
        return [_restored(*pair) for pair in zip(written, value, strict=True)]
    return _INFINITIES.get(str(value), written) if isinstance(value, float) else written
