"""Snapshots, which keep the columns of a query's reads in memory or on disk, and an even sample of a read's rows.

Two reads need not agree in order, so a run takes all its columns from one of them.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polars_psw._data.batches import Batch
from polars_psw._data.sources.spill import SpillFile

MOST_SNAPSHOTS = 8


@dataclass(eq=False, kw_only=True)
class Snapshot:
    """The columns of one read, in memory or on disk. Reads that came in the same order share their core columns."""

    core: Batch | SpillFile
    extra: Batch | SpillFile  # the run's own columns
    sizes: dict[str, int]  # each column's bytes in memory
    order: int  # 0 if the rows came in the order of the first read, and otherwise a number of its own
    resampled: set[frozenset[str]] = field(default_factory=set)  # the columns of each run that relied on the order

    @property
    def in_memory(self) -> bool:
        """Whether its rows are in memory, and not on disk."""
        return isinstance(self.core, Batch)

    def batches(self) -> Iterator[Batch]:
        """The snapshot's rows in batches, with core and extra columns together; one batch if they are in memory."""
        cores, extras = ([part] if isinstance(part, Batch) else part.batches() for part in (self.core, self.extra))
        for core, extra in zip(cores, extras, strict=True):
            yield Batch(core.columns | extra.columns, core.height)

    def share_core(self, other: "Snapshot") -> None:
        """Use the other's core columns in place of its own, if they are the same rows held in the same way."""
        mine, theirs = self.core, other.core
        if isinstance(mine, SpillFile) and isinstance(theirs, SpillFile):
            alike = mine.heights == theirs.heights
        else:
            alike = self.in_memory and other.in_memory
        if alike and self.order == other.order:
            self.core = theirs


class Snapshots:
    """The snapshots that are kept, oldest first. A run gets the oldest that serves it, so its result never changes."""

    def __init__(self, core: Sequence[str], room: int) -> None:
        """Start with no snapshots. `room` is the most bytes that they may take in memory."""
        self._core = set(core)
        self._room = room
        self._kept: list[Snapshot] = []
        self._orders: dict[frozenset[str], int] = {}  # on which runs relied, in snapshots that are gone

    def __iter__(self) -> Iterator[Snapshot]:
        return iter(self._kept)

    @property
    def size(self) -> int:
        """The bytes that the snapshots take in memory, counting shared core columns once."""
        held = [snapshot for snapshot in self._kept if snapshot.in_memory]
        cores = {id(s.core): sum(size for key, size in s.sizes.items() if key in self._core) for s in held}
        return sum(cores.values()) + sum(size for s in held for key, size in s.sizes.items() if key not in self._core)

    def find(self, keys: Collection[str]) -> Snapshot | None:
        """The oldest snapshot that has these columns, if there is one."""
        return next((snapshot for snapshot in self._kept if snapshot.sizes.keys() >= set(keys)), None)

    def add(self, new: Snapshot) -> None:
        """Keep a read, and let go of those that are least worth their room."""
        for old in self._kept:
            new.share_core(old)
        # A second copy of the core columns on disk is worth keeping only for a bootstrap that relied on their order.
        self._kept = [old for old in self._kept if old.in_memory or old.resampled or old.core is new.core] + [new]
        while len(self._kept) > 1 and (self.size > self._room or len(self._kept) > MOST_SNAPSHOTS):
            dropped = min(self._kept[:-1], key=lambda old: bool(old.resampled))
            self._kept.remove(dropped)
            self._orders |= dict.fromkeys(dropped.resampled, dropped.order)

    def rely_on_order(self, snapshot: Snapshot, keys: Collection[str]) -> bool:
        """Record that a run on these columns relies on the snapshot's row order.

        Returns False if an earlier run on them relied on another order, in a snapshot that has been dropped.
        """
        snapshot.resampled.add(frozenset(keys))
        return self._orders.get(frozenset(keys), snapshot.order) == snapshot.order


MOST_ROWS = 120_000  # a thinned sample ends with between half of this and all of it
_GOLDEN = (5**0.5 - 1) / 2


class RowSample:
    """A sample of rows spread evenly through a read, which may well be sorted.

    Row i has the mark frac(iφ), and stays if that is below `share`. Unlike every k-th row, this never falls in step
    with groups that alternate. The share is halved whenever the sample outgrows its room.
    """

    def __init__(self, room: int) -> None:
        """Start an empty sample of at most `room` bytes, counting each column as wide as a float."""
        self._room = room
        self._share = 1.0
        self._seen = 0
        self._parts: list[tuple[pl.DataFrame, np.ndarray]] = []

    def include(self, frame: pl.DataFrame) -> None:
        """Sample from the source's next rows."""
        marks = np.arange(self._seen, self._seen + frame.height) * _GOLDEN
        marks -= np.floor(marks)
        self._seen += frame.height
        while self._seen * self._share > min(MOST_ROWS, self._room // (8 * frame.width)):
            self._share /= 2
            self._parts = [self._thinned(*part) for part in self._parts]
        self._parts.append(self._thinned(frame, marks))

    def batch(self) -> Batch:
        """The sampled rows, as one batch."""
        return Batch.of(pl.concat([frame for frame, _ in self._parts], rechunk=True))

    def _thinned(self, frame: pl.DataFrame, marks: np.ndarray) -> tuple[pl.DataFrame, np.ndarray]:
        rows = np.flatnonzero(marks < self._share)
        return frame[rows], marks[rows]
