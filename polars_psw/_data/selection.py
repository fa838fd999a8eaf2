"""The rows that one model is fitted on."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_psw._base.names import PRIVATE
from polars_psw._data.batches import SMALL_ROWS, Batch, Block, ColumnData, Positions
from polars_psw._data.grouping import Grouping
from polars_psw._numeric.arrays import Ints, Mask

GROUP = f"{PRIVATE}group"  # the column of each row's group, as a code
_MANY_PIECES = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class RowFilter:
    """A selection: the rows of one subgroup that pass a test. Two are equal if they stand for the same rows."""

    keep: pl.Expr | None = None  # None keeps every row
    complete: frozenset[str] = frozenset()  # the columns that `keep` wants a value in; the rest of it is the design's
    known: tuple[str, ...] = ()  # the labels of those that only one call wants, such as its outcome; for warnings
    group: pl.Expr | None = None  # the treatment as a code, 0 for the reference; None while the groups are unknown
    subgroups: Grouping | None = None
    subgroup: int = 0

    @property
    def key(self) -> Hashable:
        """A key that tells this selection from the design's others."""
        subgroup = None if self.subgroups is None else (self.subgroup, *self.subgroups.keys)
        return self.complete, subgroup, self.keep is None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowFilter) and (self.key, self.group is None) == (other.key, other.group is None)

    def __hash__(self) -> int:
        return hash(self.key)

    def prepare(self, batch: Batch) -> None:
        """Add the column of group codes to the batch, for `group_of` to read."""
        if self.group is None or GROUP in batch.columns:
            return
        (key,) = set(self.group.meta.root_names())
        if (levels := batch.columns[key].levels) is None:
            codes = batch.block().evaluate([self.group]).to_series().to_numpy()
        else:  # as in a spilled batch, which comes back in every pass and keeps its tables
            if GROUP not in levels.tables:
                levels.tables[GROUP] = levels.values.to_frame(key).select(self.group).to_series().to_numpy()
            codes = levels.tables[GROUP].take(levels.codes)
        batch.columns[GROUP] = ColumnData(array=codes)

    def positions(self, batch: Batch) -> Positions:
        """The positions of the selection's rows in the batch."""
        if self.subgroups is None:
            mask = self._mask(batch)
            return range(batch.height) if mask is None or mask.all() else np.flatnonzero(mask)
        return self.subgroup_positions(batch, self.subgroup)

    def subgroup_positions(self, batch: Batch, number: int) -> Ints:
        """The positions in the batch of the rows of subgroup `number` that pass the test `keep`."""
        order, edges = batch.shared(self.subgroups, lambda: _sorted_by(self.subgroups, batch))
        rows: Ints = order[edges[number] : edges[number + 1]]
        if self.keep is None:
            return rows
        mask = batch.shared(("keep", self.complete), lambda: self._mask(batch))
        return rows if mask is None else rows[mask[rows]]

    def subgroup_numbers(self, batch: Batch) -> Ints:
        """The subgroup of each row of the batch; −1 for a row that is in none, or that fails its test."""
        assert self.subgroups is not None
        numbers, mask = self.subgroups.find(batch.block().select(self.subgroups.keys)), self._mask(batch)
        return numbers if mask is None else np.where(mask, numbers, -1)

    def apply(self, batch: Batch, start: int = 0) -> Block:
        """A block of the selection's rows in the batch, numbered from `start`."""
        self.prepare(batch)
        return Block(batch, self.positions(batch), start)

    def _mask(self, batch: Batch) -> Mask | None:
        if self.keep is None:
            return None
        return batch.block().evaluate([self.keep.fill_null(False)]).to_series().to_numpy()


EVERY_ROW = RowFilter()


@dataclass(frozen=True)
class Domain:
    """A domain: some of a selection's rows, which are analysed alone but keep the fit to the whole selection."""

    subgroups: Grouping
    subgroup: int

    def __call__(self, block: Block) -> Mask:
        """Whether each row of the block is in the domain."""
        return block.memo(self, lambda: np.asarray(self.subgroups.numbers(block) == self.subgroup))


def _sorted_by(subgroups: Grouping | None, batch: Batch) -> tuple[Ints, Ints]:
    """The batch's rows in the order of their subgroups, and where each subgroup begins in that order."""
    assert subgroups is not None
    numbers = subgroups.find(batch.block().select(subgroups.keys))
    order, edges = sorted_by_number(numbers, subgroups.size)
    heights = np.diff(edges)
    batch.in_pieces = int(np.count_nonzero((heights > 0) & (heights <= SMALL_ROWS))) >= _MANY_PIECES
    return order, edges


def sorted_by_number(numbers: Ints, size: int) -> tuple[Ints, Ints]:
    """The stable sort order of `numbers`, and the offset in that order at which each of 0 to `size` begins.

    The numbers run from −1 to below `size`.
    """
    narrow = numbers.astype(np.int16) if size < 2**15 else numbers  # which NumPy sorts by radix
    return np.argsort(narrow, kind="stable"), np.cumsum(np.bincount(numbers + 1, minlength=size + 1))


def group_of(block: Block) -> Ints:
    """Each row's group, as a code: 0 for the reference."""
    return block.memo(GROUP, lambda: block.array(GROUP))
