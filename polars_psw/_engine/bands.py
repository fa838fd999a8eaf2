"""Small subgroups of rows that are not in memory, brought there a band at a time.

One read then serves all the passes of thousands of subgroups, and each sees its rows as one block, however they are
scattered through the source.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from polars_psw._base.progress import Progress
from polars_psw._engine.batches import Batch, Block
from polars_psw._engine.grouping import Grouping
from polars_psw._engine.local_source import LocalSource
from polars_psw._engine.passes import Pass
from polars_psw._engine.source import LEAST_ROOM, Source
from polars_psw._engine.workers import Workers
from polars_psw._numeric.plan import Plan, Task, total
from polars_psw._spec.columns import Column

_CELL_BYTES = 16  # a number and its copy as an array, or a short text


def band_rows(source: Source) -> int:
    """How many rows of the question's columns a band may have."""
    return max(source.limit // 2, LEAST_ROOM) // (_CELL_BYTES * (len(source.columns) + 1))


def held_batch() -> Plan[Batch]:
    """The batch of a source whose rows are in memory."""

    def batch(run: Block) -> list[Batch]:
        return [run.batch]

    return (yield from total(batch, whole=True))[0]


def gathered(source: Source, grouping: Grouping, numbers: Sequence[int], keep: pl.Expr | None) -> Plan[Batch]:
    """The question's columns, in the source's order, for the rows of these subgroups that pass `keep`."""
    keys = [column.key for column in source.columns]
    places = grouping.sieve(numbers)

    def rows(run: Block) -> list[pl.DataFrame]:
        frame = run.select(keys)
        part = frame[places(frame)]
        return [part if keep is None else part.filter(keep)]

    return Batch.of(pl.concat((yield from total(rows, whole=True))))


class BandSource(LocalSource):
    """Runs the plans of a band's subgroups on its gathered rows."""

    def __init__(self, batch: Batch, whole: Source) -> None:
        super().__init__(whole.core, whole.limit // 4)
        self.threads = whole.threads
        self.block_rows = whole.block_rows
        self.in_memory = True
        self._batch = batch

    def with_rows(self, extra: Sequence[Column], keep: Sequence[str]) -> Iterator[pl.DataFrame]:
        raise NotImplementedError("A band has none of the frame's own columns.")

    def _one_pass(self, tasks: list[Task], workers: Workers, progress: Progress) -> list[Any]:
        sums = Pass(tasks, workers)
        self._visit_held(sums, self._batch, None, progress)
        return sums.sums
