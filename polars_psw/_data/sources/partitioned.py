"""Rows that stay on the workers of an executor, which send back only their sums."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.log import log
from polars_psw._base.progress import Progress
from polars_psw._data.batches import Batch
from polars_psw._data.passes import Pass, Workers, quiet_numerics, selection_of
from polars_psw._data.selection import RowFilter
from polars_psw._data.sources.fingerprint import Fingerprint
from polars_psw._data.sources.partitions import OpenPartitions, forked_workers
from polars_psw._data.sources.source import Gathering, Source, batches_of, read
from polars_psw._io.alignment import FilePart
from polars_psw._io.opening import reading
from polars_psw._numeric.plan import Plan, Task, add
from polars_psw._spec.columns import Column

T = TypeVar("T")
_IMPORT = uuid.uuid4().hex  # another process has the same one only if it was forked from this


class PartitionSource(Source):
    """The source for `Partitions`, which runs each pass as one job for each partition.

    `parts` are cast to the shared schema. `prints` holds their fingerprints, by index.
    """

    local = False

    def __init__(self, partitions: OpenPartitions, core: Sequence[Column], limit: int, by: Sequence[Column]) -> None:
        """Align the partitions and check the `core` columns. `by` are the columns that make subgroups."""
        super().__init__(core, limit)
        alignment = partitions.alignment
        self.parts = [replace(part, frame=alignment.apply(part), schema=alignment.schema) for part in partitions.parts]
        self._queries = [part.frame for part in partitions.parts]  # as given, so that their plans show their files
        self._conflicts = alignment.conflicts
        self._executor = partitions.executor
        self.prints: dict[int, Fingerprint] = {}
        self._by = list(dict.fromkeys(column.key for column in by))
        self._keys: dict[int, pl.DataFrame] = {}  # the distinct values of `by` in each partition
        self._holders: dict[int, list[int]] | None = None  # the partitions that hold rows of each subgroup
        self._starts: dict[RowFilter, dict[int, int]] = {}  # the number of a selection's first row in each partition
        refuse_whole_column(core)
        self._refuse_conflicts(core)

    @property
    def queries(self) -> list[pl.LazyFrame]:
        return self._queries

    def begin(
        self, extra: Sequence[Column], plan: Plan[T], progress: Progress, gathering: Gathering | None = None
    ) -> T:
        refuse_whole_column(extra)
        return super().begin(extra, plan, progress)

    def reader(self, index: int, extra: Sequence[Column], keep: Sequence[str] = ()) -> "PartitionReader":
        """A reader of one partition's core and `extra` columns, beside its own columns in `keep`."""
        columns = self.with_core(extra)
        self._refuse_conflicts(columns, keep)
        rows = self.batch_rows(len(columns) + len(keep))
        return PartitionReader(self.parts[index], columns, core=len(self.core), keep=keep, rows=rows)

    def _refuse_conflicts(self, columns: Sequence[Column], keep: Sequence[str] = ()) -> None:
        """Raise if a column that is to be read has irreconcilable types in the partitions. Unread ones may differ."""
        used = {*keep, *(root for column in columns for root in column.given.roots)}
        for name, conflict in self._conflicts.items():
            if name in used:
                raise conflict

    def with_rows(self, extra: Sequence[Column], keep: Sequence[str]) -> Iterator[pl.DataFrame]:
        for index in range(len(self.parts)):
            reader = self.reader(index, extra, keep)
            yield from reader
            self.prints[index].confirm(reader.seen, self._queries[index])

    def map(self, jobs: Sequence[Callable[[], T]]) -> Iterator[T]:
        """Run the jobs on the workers, and give the results in order."""
        # cloudpickle carries closures to any process pool; the token stops Dask from reusing an earlier result.
        caller = (_IMPORT, os.getpid())
        futures = deque(self._executor.submit(_run, cloudpickle.dumps(job), caller, uuid.uuid4().hex) for job in jobs)
        try:
            while futures:
                yield cloudpickle.loads(futures.popleft().result())
        finally:
            for future in futures:
                future.cancel()

    def _one_pass(self, tasks: list[Task], workers: Workers, progress: Progress) -> list[Any]:
        shares: dict[int, list[int]] = {}  # each partition's tasks
        for number, task in enumerate(tasks):
            for index in self._holding(selection_of(task)):
                shares.setdefault(index, []).append(number)
        indices = sorted(shares)
        log.debug("Reading %d partitions on the workers", len(indices))
        jobs = [self._job(index, [tasks[number] for number in shares[index]]) for index in indices]
        sums: list[Any] = [None] * len(tasks)
        heights = dict.fromkeys(map(selection_of, tasks), 0)
        for index, found in zip(indices, self.map(jobs), strict=True):
            self.prints.setdefault(index, found.seen).confirm(found.seen, self._queries[index], ordered=self.ordered)
            if found.keys is not None:
                self._keys[index] = found.keys
            for number, part in zip(shares[index], found.sums, strict=True):
                sums[number] = add(sums[number], part)
            selections = dict.fromkeys(selection_of(tasks[number]) for number in shares[index])
            for selection, height in zip(selections, found.heights, strict=True):
                self._starts.setdefault(selection, {})[index] = heights[selection]
                heights[selection] += height
            progress.advance(max(found.heights))
        return sums

    def _job(self, index: int, tasks: list[Task]) -> Callable[[], "_PartitionSums"]:
        selections = dict.fromkeys(map(selection_of, tasks))
        starts = [self._starts.get(selection, {}).get(index, 0) for selection in selections]
        by = [] if index in self._keys else self._by
        return partial(_sum_partition, self.reader(index, self.columns), tasks, starts, by)

    def _holding(self, selection: RowFilter) -> Sequence[int]:
        """The partitions that may hold rows of a selection. The first pass shows which hold each subgroup."""
        if selection.subgroups is None or selection.subgroups.keys != self._by:
            return range(len(self.parts))
        if self._holders is None:
            self._holders = {}
            for index, keys in sorted(self._keys.items()):
                for subgroup in selection.subgroups.find(keys).tolist():
                    self._holders.setdefault(subgroup, []).append(index)
        return self._holders[selection.subgroup]


class PartitionReader:
    """One partition's batches, as a worker reads them. `seen` is the fingerprint of those read so far."""

    def __init__(self, part: FilePart, columns: Sequence[Column], *, core: int, keep: Sequence[str], rows: int) -> None:
        """Prepare to read `columns` from the part, `rows` at a time.

        The first `core` of them are the core columns. `keep` names columns of the part itself to read too.
        """
        self._part = part
        self._columns = columns
        self._keep = keep
        self._rows = rows
        self._others = [column.key for column in columns[core:]]
        self.seen = Fingerprint([column.key for column in columns[:core]])

    def __iter__(self) -> Iterator[pl.DataFrame]:
        query = read(self._part.frame, self._columns, self._keep)
        try:
            for frame in batches_of(query, self._rows):
                self.seen.include(frame, self._others)
                yield frame
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            self._blame_file()
            raise

    def _blame_file(self) -> None:
        """Raise an error that names the file, if it fails when read alone.

        If it does not, the user's expressions are at fault.
        """
        if self._part.file is not None:
            with reading(self._part.file):
                for _ in self._part.frame.collect_batches():
                    pass


def refuse_whole_column(columns: Sequence[Column]) -> None:
    """Refuse an expression whose value for one row depends on other rows."""
    for given in (column.given for column in columns):
        if not given.by_row:
            raise DataError(
                f"On Partitions an expression must work row by row, but {given.label!r} looks at other rows, and would "
                "see one partition at a time. Compute it beforehand and store it as a column.",
                code="unsupported",
            )


def _run(job: bytes, caller: tuple[str, int], _token: str) -> bytes:
    """Do a job on a worker. `caller` has the import and the id of the process that sent it."""
    if caller[0] == _IMPORT and caller[1] != os.getpid():
        raise forked_workers()
    with quiet_numerics():
        return cloudpickle.dumps(cloudpickle.loads(job)())  # type: ignore[no-any-return]


@dataclass(frozen=True, kw_only=True)
class _PartitionSums:
    """The result of one partition's share of a pass, as its worker sends it back."""

    sums: list[Any]  # of each task
    heights: list[int]  # its rows in each of the tasks' selections
    seen: Fingerprint
    keys: pl.DataFrame | None  # the distinct values of `by`, if they were asked for and it has rows


def _sum_partition(reader: PartitionReader, tasks: list[Task], starts: list[int], by: list[str]) -> _PartitionSums:
    """Sum the tasks over one partition, on a worker. `starts` has the number of its first row in each selection."""
    sums = Pass(tasks, Workers(1))
    sums.heights = dict(zip(sums.selections, starts, strict=True))
    keys = []
    for frame in reader:
        sums.stream([Batch.of(frame)])
        if by:
            keys.append(frame.select(by).unique())
    return _PartitionSums(
        sums=sums.sums,
        heights=[end - start for end, start in zip(sums.heights.values(), starts, strict=True)],
        seen=reader.seen,
        keys=pl.concat(keys).unique() if keys else None,
    )
