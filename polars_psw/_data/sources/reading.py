"""Reading a query in batches, in bounded memory."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from polars_psw._base.log import log
from polars_psw._base.names import PRIVATE, named
from polars_psw._io.changes import watching
from polars_psw._spec.columns import Column

_lock = threading.RLock()
_readers: list[bool] = []  # one entry for each read under way; the first says whether the setting is ours to undo


def read(frame: pl.LazyFrame, columns: Sequence[Column], keep: Sequence[str] = ()) -> pl.LazyFrame:
    """The columns under their keys, beside the frame's own columns in `keep`."""
    if not keep and all(column.given.name for column in columns):
        return frame.select(column.expr.alias(column.key) for column in columns)
    new = [column.expr.alias(column.key) for column in columns if column.key != column.given.name]
    names = dict.fromkeys([*keep, *(column.key for column in columns)])
    return frame.with_columns(new).select(named(name) for name in names)  # constants are broadcast


def batches_of(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """The query's rows, so many at a time. Every read of a query comes through here, and is logged."""
    began, height, width = time.perf_counter(), 0, 0
    with watching(query):
        for batch in _batches(query, rows):
            height, width = height + batch.height, batch.width
            yield batch
    log.debug("Read %d rows of %d columns in %.3f s", height, width, time.perf_counter() - began)


def _batches(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    if rows >= 400_000:  # the limit is ample
        yield from query.collect_batches(chunk_size=rows)
        return
    # A streaming query queues some 35 of its chunks ahead of a slow reader, so their size sets the peak memory. One
    # that only renames columns would pass on whole row groups; numbering the rows makes it split them.
    with _small_chunks(max(1024, rows // 8)):
        for batch in query.with_row_index(PRIVATE).collect_batches(chunk_size=rows):
            yield batch.drop(PRIVATE)


@contextmanager
def _small_chunks(rows: int) -> Iterator[None]:
    """Polars has this setting for the whole process only. One that the user has made is left alone."""
    with _lock:
        is_ours = not _readers and not pl.Config.state().get("POLARS_IDEAL_MORSEL_SIZE")
        _readers.append(is_ours)
        if is_ours:
            pl.Config.set_streaming_chunk_size(rows)
    try:
        yield
    finally:
        with _lock:
            if _readers.pop():
                pl.Config.set_streaming_chunk_size(None)
