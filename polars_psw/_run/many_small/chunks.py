"""Dividing a design's subgroups into chunks, each of which is worked on with one copy of its rows.

Small subgroups of rows that are not in memory are brought there a chunk at a time. One read then serves all the passes
of thousands of subgroups, and each sees its rows as one block, however they are scattered through the source.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

import numpy as np
import polars as pl

from polars_psw._data.batches import SMALL_ROWS, Batch, Block
from polars_psw._data.encoding.data_summary import DataSummary, Subgroup, considered
from polars_psw._data.grouping import Grouping
from polars_psw._data.selection import RowFilter
from polars_psw._data.sources.local import BatchSource
from polars_psw._data.sources.source import LEAST_ROOM, Source
from polars_psw._numeric.arrays import Ints
from polars_psw._numeric.plan import Plan, total, within
from polars_psw._weights.state import Run

FEWEST_SMALL = 32  # subgroups, for which it pays to bring their rows together and to solve them together
WINDOW = 512  # subgroups that are solved and then answered, before the next are solved
_CELL_BYTES = 16  # a number and its copy as an array, or a short text


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """Some subgroups in order, and the source on which their plans run."""

    subgroups: Sequence[Subgroup]
    source: Source
    batch: Batch | None = None  # that holds all their rows, if any are to be solved together
    small: Mapping[Subgroup, int] = field(default_factory=dict)  # which those are

    def window(self, subgroup: Subgroup) -> list[Subgroup]:
        """The small subgroups that are solved along with this one. They are the same whichever of them is asked."""
        first = subgroup.number - subgroup.number % WINDOW
        start, stop = (bisect_left(self.subgroups, edge, key=attrgetter("number")) for edge in (first, first + WINDOW))
        return [other for other in self.subgroups[start:stop] if other in self.small]


def chunks(run: Run) -> Iterator[Chunk]:
    """Chunks that hold every subgroup once. Each chunk of small subgroups that are not in memory takes one read."""
    subgroups, source = run.data.subgroups, run.source
    small = (
        run.execute(run.remembered("small", partial(_small_subgroups, run.data, source))) if run.data.grouping else {}
    )
    if not small:
        yield Chunk(subgroups=subgroups, source=source)
    elif source.in_memory:
        yield Chunk(subgroups=subgroups, source=source, batch=run.execute(_held_batch()), small=small)
    else:
        yield Chunk(subgroups=[subgroup for subgroup in subgroups if subgroup not in small], source=source)
        for some in _that_fit_in_memory(small, source):
            yield _gathered(run, some, small)


def chunk_of(run: Run, subgroup: Subgroup) -> Chunk:
    """The chunk for work on one subgroup alone. In memory it is the usual one, so that no digit differs."""
    return next(chunks(run)) if run.source.in_memory else Chunk(subgroups=[subgroup], source=run.source)


def _that_fit_in_memory(heights: Mapping[Subgroup, int], source: Source) -> Iterator[list[Subgroup]]:
    most = max(source.limit // 2, LEAST_ROOM) // (_CELL_BYTES * (len(source.columns) + 1))
    some: list[Subgroup] = []
    rows = 0
    for subgroup, height in heights.items():
        if some and rows + height > most:
            yield some
            some, rows = [], 0
        some.append(subgroup)
        rows += height
    yield some


def _gathered(run: Run, subgroups: list[Subgroup], small: Mapping[Subgroup, int]) -> Chunk:
    assert run.data.grouping is not None
    numbers = [subgroup.number for subgroup in subgroups]
    batch = run.execute(_gather(run.source, run.data.grouping, numbers, considered(run.data.roles)))
    return Chunk(subgroups=subgroups, source=BatchSource(batch, run.source), batch=batch, small=small)


def _small_subgroups(data: DataSummary, source: Source) -> Plan[dict[Subgroup, int]]:
    """The small subgroups in order, each with the most rows that it is stored as; none unless there are many."""
    grouping = data.grouping
    if grouping is None or grouping.size < FEWEST_SMALL or not source.local:
        return {}

    def stored(block: Block) -> Ints:
        return np.bincount(grouping.find(block.select(grouping.keys)) + 1, minlength=grouping.size + 1)[1:]

    heights = np.array([subgroup.rows for subgroup in data.subgroups]).sum(axis=1)
    if data.roles.frequency is not None and heights.max() > SMALL_ROWS:  # the data summary counts a row's copies
        heights = yield from within(RowFilter(keep=considered(data.roles)), total(stored, whole=True))
    pairs = zip(data.subgroups, heights.tolist(), strict=True)
    small = {subgroup: height for subgroup, height in pairs if height <= SMALL_ROWS}
    return small if len(small) >= FEWEST_SMALL else {}


def _held_batch() -> Plan[Batch]:
    """The batch of a source whose rows are in memory."""

    def batch(block: Block) -> list[Batch]:
        return [block.batch]

    return (yield from total(batch, whole=True))[0]


def _gather(source: Source, grouping: Grouping, numbers: Sequence[int], keep: pl.Expr | None) -> Plan[Batch]:
    """A batch of the run's columns for the rows of these subgroups that pass `keep`, in the source's order."""
    keys = [column.key for column in source.columns]
    places = grouping.sieve(numbers)

    def rows(block: Block) -> list[pl.DataFrame]:
        frame = block.select(keys)
        part = frame[places(frame)]
        return [part if keep is None else part.filter(keep)]

    return Batch.of(pl.concat((yield from total(rows, whole=True))))
