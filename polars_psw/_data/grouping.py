"""Numbering the distinct values of key columns: subgroups, strata and clusters."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
import polars.selectors as cs

from polars_psw._base.names import PRIVATE
from polars_psw._data.batches import Block
from polars_psw._numeric.arrays import Ints

ROWS = f"{PRIVATE}rows"
_SIEVE = 1 << 20


class Counts:
    """The number of rows for each combination of keys, as a sum over batches."""

    def __init__(self, frame: pl.DataFrame, keys: Sequence[str], copies: pl.Series | None = None) -> None:
        """Count the frame's rows by `keys`: each once, or as often as `copies` says. A row with none is left out."""
        self._keys = list(dict.fromkeys(keys))
        if copies is None:
            self._parts = [frame.group_by(self._keys).agg(pl.len().cast(pl.Int64).alias(ROWS))]
        else:
            counted = frame.with_columns(copies.cast(pl.Int64, strict=False).alias(ROWS)).filter(pl.col(ROWS) > 0)
            self._parts = [counted.group_by(self._keys).agg(pl.col(ROWS).sum())]

    def __add__(self, other: "Counts") -> "Counts":
        self._parts += other._parts
        if sum(part.height for part in self._parts) > 2 * self._parts[0].height:  # merging stays linear overall
            self._parts = [self.table]
        return self

    @property
    def table(self) -> pl.DataFrame:
        """The keys, with their counts in the column `ROWS`."""
        if len(self._parts) == 1:
            return self._parts[0]
        return pl.concat(self._parts).group_by(self._keys).agg(pl.col(ROWS).sum())


def row_hashes(frame: pl.DataFrame) -> Ints:
    """Each row's hash. Categoricals are hashed as text, since their codes differ between processes."""
    if any(isinstance(dtype, pl.Categorical) for dtype in frame.dtypes):
        frame = frame.with_columns(cs.categorical().cast(pl.String))
    return frame.hash_rows().to_numpy()


class Grouping:
    """Numbers the rows of a table of distinct keys, and finds the number of any row with those keys."""

    def __init__(self, table: pl.DataFrame, keys: Sequence[str]) -> None:
        self.keys = list(dict.fromkeys(keys))
        self.size = table.height
        hashes = row_hashes(table.select(self.keys))
        self._order = np.argsort(hashes).astype(np.int32)
        self._hashes = hashes[self._order]
        # The hashes are sorted, so their first bits say nearly where each one is, and spare a binary search.
        bits = max(1, (4 * self.size).bit_length())
        self._shift = np.uint64(64 - bits)
        starts = np.searchsorted(self._hashes >> self._shift, np.arange(1 << bits, dtype=np.uint64))
        self._starts = np.minimum(starts, self.size - 1).astype(np.int32)

    def find(self, frame: pl.DataFrame) -> Ints:
        """Each row's number, or −1 for keys that are not in the table."""
        hashes = row_hashes(frame.select(self.keys))
        place = self._starts[(hashes >> self._shift).astype(np.intp)]
        numbers = self._order[place]
        others = np.flatnonzero(self._hashes[place] != hashes)
        place = np.minimum(np.searchsorted(self._hashes, hashes[others]), self.size - 1)
        numbers[others] = np.where(self._hashes[place] == hashes[others], self._order[place], -1)
        return numbers

    def sieve(self, numbers: Sequence[int]) -> Callable[[pl.DataFrame], Ints]:
        """A function from a frame to the positions of its rows that have one of these numbers. Quick if few do."""
        wanted = np.sort(self._hashes[np.isin(self._order, numbers)])
        possible = np.zeros(_SIEVE, dtype=bool)  # by a hash's last bits, which clears most rows without a search
        possible[wanted % _SIEVE] = True

        def places(frame: pl.DataFrame) -> Ints:
            hashes = row_hashes(frame.select(self.keys))
            rows = np.flatnonzero(possible[(hashes & (_SIEVE - 1)).astype(np.intp)])
            nearest = np.minimum(np.searchsorted(wanted, hashes[rows]), len(wanted) - 1)
            return np.asarray(rows[wanted[nearest] == hashes[rows]])

        return places

    def numbers(self, block: Block) -> Ints:
        """The number of each of a block's rows, or −1."""
        return block.memo((self, "numbers"), lambda: self.find(block.select(self.keys)), lasting=True)

    def __call__(self, block: Block) -> Ints:
        """The number of each of a block's rows, all of which have keys in the table."""

        def ids() -> Ints:
            # An unknown key means that the source has changed, which the end of the pass reports.
            return np.maximum(self.find(block.select(self.keys)), 0)

        return block.memo(self, ids, lasting=True)
