"""A LazyFrame that streams from a Python reader."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import polars as pl

from polars_psw._base.deferred import lazy
from polars_psw._base.errors import DataError
from polars_psw._io.changes import unchanged
from polars_psw._io.opening import reading


def stream(
    read: Callable[[list[str]], Iterator[pl.DataFrame]], schema: pl.Schema, files: Sequence[Path]
) -> pl.LazyFrame:
    """A LazyFrame of the batches of `read(columns)`. It raises if the files have changed since they gave the schema."""
    stamps = {file: _stamp(file) for file in files}

    def batches(columns: list[str]) -> Iterator[pl.DataFrame]:
        for file, stamp in stamps.items():
            if _stamp(file) != stamp:
                raise DataError(
                    f"{file} has changed since its column types were read. Call scan again.", code="source_changed"
                )
        with unchanged(files):
            yield from read(columns)

    return lazy(schema, batches, drain=False)


def _stamp(file: Path) -> tuple[int, int]:
    with reading(file):
        status = file.stat()
    return status.st_size, status.st_mtime_ns
