"""`Source`, the base class that runs plans over a design's rows, and the reading of queries in batches."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.log import log
from polars_psw._base.messages import Option, Part
from polars_psw._base.names import PRIVATE, named
from polars_psw._base.progress import Progress
from polars_psw._data.batches import BLOCK_ROWS, Block
from polars_psw._data.passes import Workers, quiet_numerics
from polars_psw._data.selection import RowFilter
from polars_psw._io.changes import watching
from polars_psw._numeric.plan import Plan, Task, drive
from polars_psw._spec.columns import Column

T = TypeVar("T")
FEWEST_ROWS, MOST_ROWS = 1000, 32 * BLOCK_ROWS
_PAIR_BYTES = 64  # for each row of a block and each pair of groups: some eight arrays of floats
_FEW_GROUPS = 4  # up to here, those arrays are no larger than the others
LEAST_ROOM = 1 << 26  # bytes to work in, however low the limit


@dataclass(frozen=True)
class Gathering:
    """A model's need of all rows at once, with the words in which a source refuses it."""

    subject: str
    instead: Part

    def require_local(self, source: "Source") -> None:
        """Refuse a source whose rows never come to one place. That is known before any is read."""
        if not source.local:
            finding = f"{self.subject} is trained on all rows in one place, which Partitions never are. "
            raise DataError(finding, "Give the files as psw.scan(folder), or ", self.instead, ".", code="unsupported")

    def too_large(self) -> DataError:
        """The error for rows that do not fit in memory."""
        finding = f"{self.subject} is trained on all rows at once, but they do not fit in "
        return DataError(finding, Option("memory_limit"), ". Raise it, or ", self.instead, ".", code="too_large")


class Source(ABC):
    """A design's rows, and the means to make passes over them. It serves one run at a time, from `begin` to `end`.

    The `core` columns are read for every run. `local` and `stable` describe the source. `in_memory`,
    `cheap_passes` and `may_gather` describe the current run.
    """

    local = True  # rows may be brought to this process
    stable = False  # every read gives the rows in the same order
    in_memory = False  # the rows are held, and so are arrays derived from them
    cheap_passes = False  # a pass does not run the user's query again
    may_gather = False  # the core columns of all rows would fit in memory at once

    def __init__(self, core: Sequence[Column], limit: int) -> None:
        self.core = list(core)
        self.limit = limit
        self.columns = list(core)  # those of the current run
        self.threads = pl.thread_pool_size()
        self.ordered = False  # the current run depends on the order of the rows
        self.block_rows: int | None = None  # None for the usual height
        self._scores = 0  # the columns that a batch may gain, if they are many

    def make_room(self, groups: int) -> None:
        """Work on shorter blocks and fewer threads, if the arrays for each pair of so many groups call for that."""
        room, row_bytes = max(self.limit, LEAST_ROOM), _PAIR_BYTES * groups**2
        if row_bytes * FEWEST_ROWS > room:
            raise DataError(
                f"{groups:,} groups need about {row_bytes * FEWEST_ROWS / 1e9:,.2f} GB to work in, which is above ",
                Option("memory_limit"),
                ". Raise it, or merge groups.",
                code="too_large",
            )
        if groups > _FEW_GROUPS:
            # Two threads are allowed for on any machine, so that the number of cores changes no digit.
            rows = min(BLOCK_ROWS, max(FEWEST_ROWS, room // (2 * row_bytes)))
            self._scores = groups
            self.block_rows = rows if rows < BLOCK_ROWS else None
            self.threads = min(self.threads, max(1, room // (row_bytes * rows)))

    def batch_rows(self, columns: int) -> int:
        """The number of rows to read at a time: whole blocks, or else a block divided by a power of two."""
        # A tenth of the limit, since Polars reads ahead and a batch is copied as it is encoded.
        room = self.limit // (10 * 8 * (columns + self._scores))
        rows = min(MOST_ROWS, max(BLOCK_ROWS, room - room % BLOCK_ROWS))
        while rows > room and rows // 2 >= FEWEST_ROWS:
            rows //= 2
        return rows

    def begin(
        self, extra: Sequence[Column], plan: Plan[T], progress: Progress, gathering: Gathering | None = None
    ) -> T:
        """Start a run that reads the `extra` columns beside the core ones, and return the result of its first plan.

        If the rows have to be read in, that read is also the plan's first pass. A `gathering` is refused as soon as
        the rows are known not to fit.
        """
        self.columns = self.with_core(extra)
        self.ordered = False
        return self.run(plan, progress)

    def end(self) -> None:  # noqa: B027
        """End the run, and release what only it needed."""

    def run(self, plan: Plan[T], progress: Progress) -> T:
        """Make the passes that the plan asks for, and give its result."""

        def one_pass(tasks: list[Task]) -> list[Any]:
            if self.block_rows:
                tasks = [replace(task, block_rows=self.block_rows) for task in tasks]
            return self._one_pass(tasks, workers, progress) if tasks else []

        with Workers(self.threads) as workers, quiet_numerics():
            return drive(plan, one_pass)

    def keep_order(self) -> None:
        """Declare that the current run identifies rows by position, so that their order must not change."""
        self.ordered = True

    def sample(self, selection: RowFilter) -> Block | None:
        """An even sample of a selection's rows, if one is at hand without a pass."""
        return None

    @contextmanager
    def turn(self, *, forget: bool = False) -> Iterator[None]:
        """A context for the work on one selection in memory. With `forget`, the arrays derived for it are not kept."""
        yield

    @property
    def queries(self) -> list[pl.LazyFrame]:
        """The user's queries that it runs; none if the rows were handed over in memory."""
        return []

    def with_core(self, extra: Sequence[Column]) -> list[Column]:
        """The core columns and then these, each once."""
        return list({column.key: column for column in [*self.core, *extra]}.values())

    @abstractmethod
    def with_rows(self, extra: Sequence[Column], keep: Sequence[str]) -> Iterator[pl.DataFrame]:
        """The frame's own columns in `keep`, beside the core and extra ones, batch by batch."""

    @abstractmethod
    def _one_pass(self, tasks: list[Task], workers: Workers, progress: Progress) -> list[Any]:
        """Each task's sum over the rows of its selection."""


_lock = threading.RLock()
_readers: list[bool] = []  # one entry for each read under way; the first says whether the setting is ours to undo


def read(frame: pl.LazyFrame, columns: Sequence[Column], keep: Sequence[str] = ()) -> pl.LazyFrame:
    """A query that selects the columns under their keys, beside the frame's own columns in `keep`."""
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
    """Set Polars' streaming chunk size within the context, unless the user has set it. It is process-wide."""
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
