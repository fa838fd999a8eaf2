"""A lazy query, which is read as seldom as can be: into memory, or into a spill file, or else again for each pass."""

import operator
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from polars_psw._base.errors import DataError, warn
from polars_psw._base.messages import Option
from polars_psw._base.progress import Progress
from polars_psw._base.write import NO_SPACE
from polars_psw._data.batches import BLOCK_ROWS, Batch, Block
from polars_psw._data.passes import Pass, Workers
from polars_psw._data.selection import RowFilter
from polars_psw._data.sources.fingerprint import Fingerprint, reordered
from polars_psw._data.sources.local import LocalSource
from polars_psw._data.sources.snapshots import RowSample, Snapshot, Snapshots
from polars_psw._data.sources.source import Gathering, batches_of, read
from polars_psw._data.sources.spill import SpillFile
from polars_psw._numeric.plan import Plan, Task, both, total
from polars_psw._spec.columns import Column

T = TypeVar("T")


class _SpillError(Exception):
    """The disk would not take the rows. Its cause says why."""


class QuerySource(LocalSource):
    """The source for a LazyFrame. Every later read is checked against the first."""

    def __init__(
        self, frame: pl.LazyFrame, core: Sequence[Column], limit: int, spill: bool | Path, factors: Sequence[Column]
    ) -> None:
        """Wrap a query. `spill` allows a temporary file, or names its folder. The `factors` are spilled as codes."""
        super().__init__(core, limit)
        self.frame = frame.clone()
        self.spill = spill
        self._factors = [column.key for column in factors]
        self._core_keys = [column.key for column in core]
        self._snapshots = Snapshots(self._core_keys, limit // 2)
        self._sizes: dict[str, int] = {}  # the bytes of each column that has been read to its end
        self._height = 0
        self._reads = 0
        self._print: Fingerprint | None = None  # put off until there is a second read to compare with
        self._in_first_order = True  # of the latest read that was checked
        self._unchecked: list[str] = []  # the first read's other columns, while that is put off
        self._sample: Batch | None = None
        # For the current run:
        self._unread = False  # its first pass is to read its columns in
        self._snapshot: Snapshot | None = None
        self._held: Batch | None = None
        self._gathering: Gathering | None = None

    @property
    def queries(self) -> list[pl.LazyFrame]:
        return [self.frame]

    def begin(
        self, extra: Sequence[Column], plan: Plan[T], progress: Progress, gathering: Gathering | None = None
    ) -> T:
        keys = [column.key for column in self.with_core(extra)]
        self.store.next_turn()
        self._use(self._snapshots.find(keys))
        self._gathering = gathering
        if gathering and self._sizes and not self.may_gather:
            raise gathering.too_large()
        known = self._sizes.keys() >= set(keys)
        too_large = known and not self._fits(sum(self._sizes[key] for key in keys), self._height)
        hopeless = too_large and not self.spill  # no read of these columns could be kept
        self._unread = self._snapshot is None and not hopeless
        if not self._unread:
            return super().begin(extra, plan, progress)
        return super().begin(extra, both(plan, total(_nothing, whole=True)), progress)[0]  # so that there is a pass

    def end(self) -> None:
        self._snapshot = None
        self._held = None

    def keep_order(self) -> None:
        super().keep_order()
        keys = [column.key for column in self.columns]
        if self._snapshot is not None and not self._snapshots.rely_on_order(self._snapshot, keys):
            raise reordered()

    def sample(self, selection: RowFilter) -> Block | None:
        needed = {*selection.complete, *(column.key for column in self.columns)}
        if self.in_memory or self._sample is None or not needed <= self._sample.columns.keys():
            return None
        return selection.apply(self._sample)

    def with_rows(self, extra: Sequence[Column], keep: Sequence[str]) -> Iterator[pl.DataFrame]:
        columns = self.with_core(extra)
        self._fingerprint_first_read()
        frames = batches_of(read(self.frame, columns, keep), self.batch_rows(len(columns) + len(keep)))
        yield from self._checked(frames, [])

    def _one_pass(self, tasks: list[Task], workers: Workers, progress: Progress) -> list[Any]:
        sums = Pass(tasks, workers)
        if self._unread:
            try:
                self._read_in(sums, progress)
            except _SpillError as error:
                self._give_up_spilling(error.__cause__)
                return self._one_pass(tasks, workers, progress)
            self._unread = False
        elif self._snapshot is None:
            for frame in self._checked(self._frames(), self._others(), ordered=self.ordered):
                sums.stream([Batch.of(frame)])
                progress.advance(frame.height)
        else:
            self._visit_snapshot(sums, self._snapshot, progress)
        return sums.sums

    def _visit_snapshot(self, sums: Pass, snapshot: Snapshot, progress: Progress) -> None:
        if self._held is None:
            self._visit_batches(sums, snapshot.batches(), progress)
        else:
            self._visit_held(sums, self._held, snapshot.order, progress)

    def _use(self, snapshot: Snapshot | None) -> None:
        """Serve the current run from this snapshot; with None, by reading the query again for each pass."""
        self._snapshot = snapshot
        self.cheap_passes = snapshot is not None
        self.in_memory = snapshot is not None and snapshot.in_memory
        self._held = next(snapshot.batches()) if snapshot is not None and self.in_memory else None
        self.may_gather = bool(self._sizes) and self._core_fits(self._sizes, self._height)
        self.store.reserve(self._snapshots.size)

    def _read_in(self, sums: Pass, progress: Progress) -> None:
        """Read the run's columns, keep them where they fit, and make a pass over them."""
        self._fingerprint_first_read()
        first = self._print is None
        sizes: Counter[str] = Counter(dict.fromkeys((column.key for column in self.columns), 0))
        frames = self._frames() if first else self._checked(self._frames(), self._others())
        frames = self._measured(frames, sizes, progress)
        held: deque[pl.DataFrame] = deque()
        kept: tuple[Batch | SpillFile, Batch | SpillFile] | None
        for frame in frames:
            held.append(frame)
            self.store.reserve(self._snapshots.size + sizes.total())
            if not self._fits(sizes.total(), self._height):
                frames = chain(_drained(held), frames)
                if first and not self.spill:
                    frames = self._checked(frames, self._others())
                kept = self._stream_in(sums, frames)
                break
        else:
            kept = self._in_memory(held)

        self._sizes |= sizes
        self._reads += 1
        snapshot = None
        if kept is not None:
            order = 0 if first or self._in_first_order else self._reads
            snapshot = Snapshot(core=kept[0], extra=kept[1], sizes=dict(sizes), order=order)
            self._snapshots.add(snapshot)
            self._unchecked = self._others()
        self._use(snapshot)
        if snapshot is not None and snapshot.in_memory:
            self._visit_snapshot(sums, snapshot, progress)

    def _in_memory(self, frames: Sequence[pl.DataFrame]) -> tuple[Batch, Batch]:
        whole = pl.concat(frames) if frames else read(self.frame, self.columns).clear().collect()
        extra = Batch.of(whole).columns
        core = {key: extra.pop(key) for key in self._core_keys}
        return Batch(core, whole.height), Batch(extra, whole.height)

    def _stream_in(self, sums: Pass, frames: Iterable[pl.DataFrame]) -> tuple[SpillFile, SpillFile] | None:
        """Pass over rows that do not fit in memory, taking a sample of them, and spilling them if that is allowed."""
        sample = RowSample(max(self.limit // 8, 1 << 25))
        files = self._new_files()
        unwritten: list[Batch] = []

        def visit(part: pl.DataFrame) -> None:
            part = part.rechunk()  # once, or else each of the next steps would
            sample.include(part)
            batch = Batch.of(part)
            sums.stream([batch])
            if files:
                batch.level_codes(self._factors)
                unwritten.append(batch)

        # Writing takes as long as all the rest, so each batch is written while the next is visited.
        with Workers(min(2, self.threads)) as pair:
            for frame in frames:
                for part in frame.iter_slices(2 * BLOCK_ROWS):
                    writing = [partial(self._write, unwritten.pop(), files)] if files and unwritten else []
                    pair.map(operator.call, [partial(visit, part), *writing])
        if files and unwritten:
            self._write(unwritten.pop(), files)
        self._sample = sample.batch()
        return files

    def _write(self, batch: Batch, files: Iterable[SpillFile]) -> None:
        try:
            for file in files:
                file.write(batch)
        except OSError as error:
            raise _SpillError from error

    def _new_files(self) -> tuple[SpillFile, SpillFile] | None:
        """Two new spill files, for the core columns and for the others; None if the rows may not be spilled.

        Python objects cannot be written, so they rule out a spill.
        """
        if not self.spill or any(column.given.dtype.is_object() for column in self.columns):
            return None
        folder = self.spill if isinstance(self.spill, Path) else None
        extra = [column.key for column in self.columns[len(self.core) :]]
        try:
            return SpillFile(self._core_keys, folder), SpillFile(extra, folder)
        except OSError as error:
            raise _SpillError from error

    def _give_up_spilling(self, cause: BaseException | None) -> None:
        full = getattr(cause, "errno", None) in NO_SPACE
        where = repr(str(self.spill)) if isinstance(self.spill, Path) else "the temporary folder"
        self.spill = False
        warn(
            f"The rows could not be kept in {where} ({getattr(cause, 'strerror', None) or cause}), so the source is "
            "read again for each pass, which is slower and gives the same results. Name a folder with room as ",
            Option("spill", ...),
            ", or give ",
            Option("spill", False),
            ".",
            code="disk_full" if full else "cannot_write",
        )

    def _frames(self) -> Iterator[pl.DataFrame]:
        frame = self.frame
        if self._gathering:
            # A model's folds rank all rows before the first comes out, so read no more than prove them too many.
            frame = frame.head(min(self._most_gathered + 1, 2**32 - 1))
        return batches_of(read(frame, self.columns), self.batch_rows(len(self.columns)))

    def _others(self) -> list[str]:
        """The keys of the run's extra columns that must be the same on each read."""
        return [column.key for column in self.columns[len(self.core) :] if column.reproducible]

    def _measured(
        self, frames: Iterable[pl.DataFrame], sizes: Counter[str], progress: Progress
    ) -> Iterator[pl.DataFrame]:
        height = 0
        for frame in frames:
            sizes.update({series.name: int(series.estimated_size()) for series in frame.get_columns()})
            height += frame.height
            self._height = max(self._height, height)
            if self._gathering and not self._core_fits(sizes, height):
                raise self._gathering.too_large()
            progress.advance(frame.height)
            yield frame

    def _checked(
        self, frames: Iterable[pl.DataFrame], others: list[str], *, ordered: bool = False
    ) -> Iterator[pl.DataFrame]:
        """Yield the frames of a read, and at its end compare its fingerprint with that of the earlier reads."""
        seen = Fingerprint(self._core_keys)
        try:
            for frame in frames:
                seen.include(frame, others)
                yield frame
        except DataError as error:
            if error.code == "source_changed":
                self._forget_reads()
            raise
        self._print = self._print or seen
        try:
            self._in_first_order = self._print.confirm(seen, self.frame, ordered=ordered)
        except DataError:
            self._forget_reads()
            raise

    def _forget_reads(self) -> None:
        """Drop all snapshots, so that rows known to be out of date serve no later run."""
        self._snapshots = Snapshots(self._core_keys, self.limit // 2)

    def _fingerprint_first_read(self) -> None:
        if self._print is None and (first := next(iter(self._snapshots), None)):
            seen = Fingerprint(self._core_keys)
            for batch in first.batches():
                for run in batch.block().split(8 * BLOCK_ROWS):
                    seen.include(run.select(batch.columns), self._unchecked)
            self._print = seen


def _nothing(_: Block) -> None:
    return None


def _drained(frames: deque[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the frames, removing each from the queue so that its memory can be freed."""
    while frames:
        yield frames.popleft()
