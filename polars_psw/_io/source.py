"""A LazyFrame that streams from a Python reader."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import polars as pl
from polars.io.plugins import register_io_source

from polars_psw._errors import DataError
from polars_psw._io.files import reading


def stream(
    read: Callable[[list[str]], Iterator[pl.DataFrame]], schema: pl.Schema, files: Sequence[Path]
) -> pl.LazyFrame:
    """Serve the batches of `read(columns)`, for as long as the files are those that gave the schema."""
    stamps = {file: _stamp(file) for file in files}

    def batches(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _size: int | None
    ) -> Iterator[pl.DataFrame]:
        for file, stamp in stamps.items():
            if _stamp(file) != stamp:
                raise DataError(f"{file} has changed since its column types were read. Call scan again.")
        wanted = schema.names() if columns is None else columns
        needed = {*wanted, *([] if predicate is None else predicate.meta.root_names())}
        # Polars relies on the source to apply the limit, the predicate and the projection, in that order.
        for batch in read([name for name in schema if name in needed] or schema.names()[:1]):
            if limit is not None:
                batch, limit = batch.head(limit), max(limit - batch.height, 0)
            if predicate is not None:
                batch = batch.filter(predicate)
            yield batch[wanted] if wanted else batch
            if limit == 0:
                return

    return register_io_source(batches, schema=schema)


def _stamp(file: Path) -> tuple[int, int]:
    with reading(file):
        status = file.stat()
    return status.st_size, status.st_mtime_ns
