"""Lazy results. The one module that uses Polars' unstable IO plugin interface."""

import contextvars
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, wait

import polars as pl
from polars.io.plugins import register_io_source

from polars_psw._base.names import named
from polars_psw._base.progress import AbandonedError, abandoned

# Given the columns that are needed, does the long work at once and returns the batches to come.
Producer = Callable[[list[str]], Iterable[pl.DataFrame]]


def result(schema: pl.Schema, produce: Producer, *, eager: bool) -> pl.DataFrame | pl.LazyFrame:
    """The batches from `produce` as one frame: a DataFrame if `eager`, or else a LazyFrame that defers the work."""
    if not eager:
        return lazy(schema, produce)
    names = schema.names()
    return pl.concat([pl.DataFrame(schema=schema), *(_select(batch, names) for batch in produce(names))])


def lazy(schema: pl.Schema, produce: Producer, *, drain: bool = True) -> pl.LazyFrame:
    """A LazyFrame of the batches that `produce` gives on each collection.

    `drain` reads on past a row limit, since only a whole read shows that a source is unchanged.
    """

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        shown = schema.names() if columns is None else columns or schema.names()[:1]
        tested = [] if predicate is None else predicate.meta.root_names()
        needed = [name for name in schema if name in {*shown, *tested}]
        empty = pl.DataFrame(schema={name: schema[name] for name in shown})
        for batch in (yield from _patiently(lambda: produce(needed), empty)):
            if limit is not None:  # Polars leaves the limit, the predicate and the projection to us, in that order
                batch = batch.head(limit)
                limit -= batch.height
            if batch.height:
                yield _select(batch if predicate is None else batch.filter(predicate), shown)
            if limit == 0 and not drain:
                return

    return register_io_source(source, schema=schema)


def _select(frame: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    return frame if frame.columns == names else frame.select(named(name) for name in names)


def _patiently(
    work: Callable[[], Iterable[pl.DataFrame]], empty: pl.DataFrame
) -> Generator[pl.DataFrame, None, Iterable[pl.DataFrame]]:
    """Run `work` on another thread and return its result, yielding empty frames to Polars in the meantime.

    After Ctrl-C, Polars stops asking for frames but tells its sources nothing. So the work stops when nobody has asked
    for a second, and starts again if somebody does.
    """
    idle_since: float | None = None

    def is_abandoned() -> bool:
        since = idle_since  # read once, since the other thread changes it
        return since is not None and time.monotonic() - since > 1

    context = contextvars.copy_context()
    context.run(abandoned.set, is_abandoned)
    try:
        while True:
            future = _started(lambda: context.run(work))
            while not wait([future], timeout=0.2).done:
                idle_since = time.monotonic()
                yield empty
                idle_since = None
            if not isinstance(future.exception(), AbandonedError):
                return future.result()
    finally:
        idle_since = -float("inf")


def _started(work: Callable[[], Iterable[pl.DataFrame]]) -> Future[Iterable[pl.DataFrame]]:
    """Begin the work on a plain thread, since the standard library's pools refuse it once the main thread has ended."""
    future: Future[Iterable[pl.DataFrame]] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name="psw-query", daemon=False).start()
    except RuntimeError:  # some versions of Python start no thread at all by then
        run()
    return future
