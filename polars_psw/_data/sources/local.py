"""Rows that this process can reach: passes over those held in memory, and over an eager frame."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import polars as pl

from polars_psw._base.log import log
from polars_psw._base.progress import Progress
from polars_psw._data.batches import BLOCK_ROWS, SMALL_ROWS, Batch, Block, Positions
from polars_psw._data.passes import Pass, Workers
from polars_psw._data.selection import RowFilter
from polars_psw._data.sources.source import MOST_ROWS, Gathering, Source, read
from polars_psw._data.store import BlockStore, Shelf
from polars_psw._numeric.plan import Plan, Task
from polars_psw._spec.columns import Column

T = TypeVar("T")
_FEW_TASKS = 8  # more, as in a bootstrap, are worth sharing among threads
_MOST_REMEMBERED = 64  # arrays that a small block carries from one pass to the next


@dataclass(frozen=True)
class _Kept:
    """A selection's row positions, with the `nbytes` that the store needs to budget for them."""

    positions: Positions

    @property
    def nbytes(self) -> int:
        return getattr(self.positions, "nbytes", 0)


class LocalSource(Source):
    """The base class of sources that are read in this process, which keep derived arrays in a `BlockStore`."""

    def __init__(self, core: Sequence[Column], limit: int) -> None:
        super().__init__(core, limit)
        self.store = BlockStore(limit)
        self._in_turn = False
        self._small: tuple[RowFilter, Block] | None = None  # the latest small subgroup of this turn

    @contextmanager
    def turn(self, *, forget: bool = False) -> Iterator[None]:
        self.store.next_turn()
        self._in_turn = True
        try:
            yield
        finally:
            self._in_turn = False
            self._small = None
        if forget:
            self.store.forget_turn()

    def _fits(self, size: int, height: int) -> bool:
        """Whether rows may be held. The encoded terms take as much again, and any row costs a few indices."""
        return 2 * max(size, 16 * height) <= self.limit

    def _core_fits(self, sizes: dict[str, int], height: int) -> bool:
        """Whether the core columns fit, once each is as wide as a float."""
        return self._fits(sum(max(sizes[column.key], 8 * height) for column in self.core), height)

    @property
    def _most_gathered(self) -> int:
        """A height above which `_core_fits` is false, however narrow the columns."""
        return self.limit // (2 * 8 * len(self.core))

    def _visit_held(self, sums: Pass, batch: Batch, order: Hashable, progress: Progress) -> None:
        """Make a pass over rows in memory. `order` identifies their order, as part of the store's key."""
        for selection, tasks in sums.selections.items():
            if len(tasks) <= _FEW_TASKS and (block := self._small_block(selection, batch)) is not None:
                sums.visit_small(selection, block)
                progress.advance(block.height)
                continue
            self._small = None
            for block in self._held_rows(selection, batch, order).split(MOST_ROWS):
                sums.visit([(selection, block)])
                progress.advance(block.height)

    def _small_block(self, selection: RowFilter, batch: Batch) -> Block | None:
        """The rows of a small subgroup among many, as one block that serves pass after pass and needs no store."""
        if self._small is not None:
            latest, block = self._small
            if latest is selection and block.batch is batch and block.remembered <= _MOST_REMEMBERED:
                return block
        if selection.subgroups is None or not self._in_turn:
            return None
        selection.prepare(batch)
        block = batch.ready.pop(selection.key) if selection.key in batch.ready else selection.apply(batch)
        if not batch.in_pieces or block.height > SMALL_ROWS:
            return None
        self._small = selection, block
        return block

    def _held_rows(self, selection: RowFilter, batch: Batch, order: Hashable) -> Block:
        shelf = Shelf(self.store, (order, selection.key))
        selection.prepare(batch)
        kept = shelf.store.memo(shelf.rows, "positions", lambda: _Kept(selection.positions(batch)))
        return Block(batch, kept.positions, shelf=shelf)

    def _visit_batches(self, sums: Pass, batches: Iterable[Batch], progress: Progress) -> None:
        """Make a pass over small batches, of about a block each, taking several at a time to keep the threads busy."""
        waiting = iter(batches)
        while some := list(islice(waiting, 3 * self.threads)):
            sums.stream(some)
            progress.advance(sum(batch.height for batch in some))


class EagerSource(LocalSource):
    """The source for a DataFrame. Above the memory limit it is read in slices, and nothing derived from it is kept."""

    stable = True
    cheap_passes = True

    def __init__(self, frame: pl.DataFrame, core: Sequence[Column], limit: int) -> None:
        super().__init__(core, limit)
        self.frame = frame.clone()
        self._evaluated = Batch({}, frame.height)  # the columns that are kept between runs
        self._batch = self._evaluated  # those of the current run

    def begin(
        self, extra: Sequence[Column], plan: Plan[T], progress: Progress, gathering: Gathering | None = None
    ) -> T:
        if gathering and not self._core_fits(_sizes(self._evaluate(self.core)), self.frame.height):
            raise gathering.too_large()
        self._batch = self._evaluate(self.with_core(extra))
        sizes = _sizes(self._batch)
        self.in_memory = self._fits(sum(sizes.values()), self.frame.height)
        self.may_gather = self._core_fits(sizes, self.frame.height)
        self.store.next_turn()
        self.store.reserve(sum(sizes.values()) if self.in_memory else 0)
        return super().begin(extra, plan, progress)

    def end(self) -> None:
        self._batch = self._evaluated

    def with_rows(self, extra: Sequence[Column], keep: Sequence[str]) -> Iterator[pl.DataFrame]:
        batch = self._evaluate(self.with_core(extra))
        frame = batch.block().select(batch.columns).with_columns(self.frame.get_column(name) for name in keep)
        yield from frame.iter_slices(self.batch_rows(frame.width))

    def _evaluate(self, columns: Sequence[Column]) -> Batch:
        known = dict(self._evaluated.columns)
        if new := [column for column in columns if column.key not in known]:
            known |= Batch.of(read(self.frame.lazy(), new).collect(engine="in-memory")).columns
            log.debug("Read %d rows of %d columns from memory", self.frame.height, len(new))
        # An expression that looks at other rows may be random, as a shuffle is, so it is evaluated only once.
        lasting = [*self.core, *(column for column in columns if not column.given.by_row)]
        self._evaluated.columns.update({column.key: known[column.key] for column in lasting})
        return Batch({column.key: known[column.key] for column in columns}, self.frame.height)

    def _one_pass(self, tasks: list[Task], workers: Workers, progress: Progress) -> list[Any]:
        sums = Pass(tasks, workers)
        if self.in_memory:
            self._visit_held(sums, self._batch, None, progress)
        else:
            frame = self._batch.block().select(column.key for column in self.columns)
            rows = min(BLOCK_ROWS, self.batch_rows(frame.width))
            self._visit_batches(sums, map(Batch.of, frame.iter_slices(rows)), progress)
        return sums.sums


class BatchSource(LocalSource):
    """A source over one batch in memory, which holds some rows that were gathered from the `whole` source."""

    def __init__(self, batch: Batch, whole: Source) -> None:
        super().__init__(whole.core, whole.limit // 4)
        self.threads = whole.threads
        self.block_rows = whole.block_rows
        self.in_memory = True
        self._batch = batch

    def with_rows(self, extra: Sequence[Column], keep: Sequence[str]) -> Iterator[pl.DataFrame]:
        raise NotImplementedError("A gathered batch has none of the frame's own columns.")

    def _one_pass(self, tasks: list[Task], workers: Workers, progress: Progress) -> list[Any]:
        sums = Pass(tasks, workers)
        self._visit_held(sums, self._batch, None, progress)
        return sums.sums


def _sizes(batch: Batch) -> dict[str, int]:
    return {key: int(column.as_series().estimated_size()) for key, column in batch.columns.items()}
