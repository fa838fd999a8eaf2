"""Batches, which hold a source's columns, and blocks, which are the rows of a batch that a task sees."""

import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_psw._base.names import PRIVATE
from polars_psw._data.level_codes import LevelCodes, code_levels
from polars_psw._data.store import Shelf
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._spec.columns import is_native

T = TypeVar("T")
Positions: TypeAlias = range | Ints  # of rows in a batch; a selection's are in ascending order

# Large enough that NumPy's overhead and the GIL vanish, small enough that a pass over a block stays in cache.
BLOCK_ROWS = 32_000
SMALL_ROWS = 4_000  # up to here, the fixed costs of a pass over a subgroup outweigh its arithmetic


class ColumnData:
    """One column of a batch, as a Series, a NumPy array or level codes. Missing forms are made when first needed."""

    __slots__ = ("array", "levels", "series")

    def __init__(
        self, *, series: pl.Series | None = None, array: NDArray[Any] | None = None, levels: LevelCodes | None = None
    ) -> None:
        self.series = series
        self.array = array
        self.levels = levels

    def as_series(self) -> pl.Series:
        """The whole column, in its own type."""
        if self.series is None:
            self.series = pl.Series(self.array) if self.levels is None else self.levels.decoded()
        return self.series


class Batch:
    """Consecutive rows of a source, by column."""

    def __init__(self, columns: dict[str, ColumnData], height: int) -> None:
        self.columns = columns
        self.height = height
        self.in_pieces = False  # many small blocks will be taken from it, for which a call to Polars each is too slow
        self.ready: dict[Hashable, Block] = {}  # by the keys of selections: blocks with some work done, for one visit
        self._numbers: dict[str, NDArray[Any]] = {}
        self._shared: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    @classmethod
    def of(cls, frame: pl.DataFrame) -> "Batch":
        """A batch of the frame's columns, with no copy."""
        return cls({series.name: ColumnData(series=series) for series in frame.get_columns()}, frame.height)

    def block(self) -> "Block":
        """A block of all the batch's rows."""
        return Block(self, range(self.height))

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, cached on the batch under `key` so that all its blocks share it."""
        with self._lock:
            if key not in self._shared:
                self._shared[key] = compute()
            return self._shared[key]  # type: ignore[no-any-return]

    def numbers(self, key: str) -> NDArray[Any]:
        """A whole numeric column, as `Block.array` gives it. It is converted once, mostly with no copy."""
        if key not in self._numbers:
            self._numbers[key] = _numbers(self.columns[key].as_series())
        return self._numbers[key]

    def level_codes(self, keys: Sequence[str]) -> list[LevelCodes]:
        """These columns as the codes of their levels."""
        columns = [self.columns[key] for key in keys]
        with self._lock:
            if new := [column for column in columns if column.levels is None]:
                for column, levels in zip(new, code_levels([column.as_series() for column in new]), strict=True):
                    column.levels = levels
        return [column.levels for column in columns if column.levels is not None]


class Block:
    """Some rows of a batch. A column is fetched only when it is asked for, so a block costs nothing to make."""

    def __init__(self, batch: Batch, rows: Positions, start: int = 0, shelf: Shelf | None = None) -> None:
        """Make a block of the batch's `rows`.

        `start` is the number of its first row within the selection. `shelf` keeps values that last beyond this visit.
        """
        self.batch = batch
        self.rows = rows
        self.start = start
        self.height = len(rows)
        self._shelf = shelf
        self._scratch: dict[Hashable, Any] = {}

    @property
    def index(self) -> slice | Ints:
        """The slice or index array that picks the block's rows out of an array over the whole batch."""
        return slice(self.rows.start, self.rows.stop, self.rows.step) if isinstance(self.rows, range) else self.rows

    def series(self, key: str) -> pl.Series:
        """A column in its own type."""
        column, rows = self.batch.columns[key], self.rows
        whole = column.as_series()
        if isinstance(rows, range) and rows.step == 1:
            return whole.slice(rows.start, len(rows))
        positions = self.memo("positions", lambda: pl.Series(_as_array(rows), dtype=pl.get_index_type()))
        return whole.gather(positions)

    def select(self, keys: Iterable[str]) -> pl.DataFrame:
        """These columns as a frame."""
        return pl.DataFrame({key: self.series(key) for key in keys})

    def evaluate(self, exprs: Sequence[pl.Expr]) -> pl.DataFrame:
        """The values of expressions of its columns."""
        keys = dict.fromkeys(key for expr in exprs for key in expr.meta.root_names())
        return self.select(keys).select(expr.alias(str(i)) for i, expr in enumerate(exprs))

    def own_columns(self) -> pl.DataFrame:
        """The columns that are held under the user's own names."""
        keys = [key for key in self.batch.columns if not key.startswith(PRIVATE)]
        return self.memo("own", lambda: self.select(keys) if keys else pl.DataFrame(height=self.height))

    def array(self, key: str) -> NDArray[Any]:
        """A numeric column at its own width; if it has nulls, as Float64 with NaN."""
        column = self.batch.columns[key]
        if column.array is None and _is_an_array(column.as_series()):
            column.array = column.as_series().to_numpy()
        if column.array is not None:
            return column.array[self.index]
        if self.batch.in_pieces:
            return self.batch.numbers(key)[self.index]
        return _numbers(self.series(key))

    def gaps(self, key: str, *, numeric: bool) -> int:
        """How many of a column's values are null, or NaN if it is `numeric`."""
        return int(np.count_nonzero(np.isnan(self.values(key)))) if numeric else self.series(key).null_count()

    def values(self, key: str) -> Floats:
        """A numeric column as Float64, with NaN for null."""
        return self.memo(key, lambda: self.array(key).astype(np.float64, copy=False))

    def memo(self, key: Hashable, compute: Callable[[], T], *, lasting: bool = False) -> T:
        """The result of `compute`, cached for this visit; or for all passes, if `lasting` and memory allows."""
        if key not in self._scratch:
            if lasting and (shelf := self._shelf) is not None:
                self._scratch[key] = shelf.store.memo(shelf.rows, (key, self.start, self.height), compute)
            else:
                self._scratch[key] = compute()
        return self._scratch[key]  # type: ignore[no-any-return]

    @property
    def remembered(self) -> int:
        """How many values `memo` holds for this visit."""
        return len(self._scratch)

    def split(self, most: int = BLOCK_ROWS) -> list["Block"]:
        """Split the block into consecutive blocks of equal height, near `most`."""
        size = -(-self.height // max(1, round(self.height / most)))
        return [
            Block(self.batch, self.rows[first : first + size], self.start + first, self._shelf)
            for first in range(0, self.height, size or 1)
        ]

    def take(self, rows: slice | Ints) -> "Block":
        """A block of the rows at these positions in this block. Nothing is cached for it between passes."""
        if isinstance(rows, slice):
            return Block(self.batch, self.rows[rows])
        own = self.rows
        return Block(self.batch, own.start + own.step * rows if isinstance(own, range) else own[rows])

    def again(self) -> "Block":
        """A copy of the block with an empty `memo` cache, for another visit."""
        return Block(self.batch, self.rows, self.start, self._shelf)


def _numbers(series: pl.Series) -> NDArray[Any]:
    return (series.cast(pl.Float64) if series.has_nulls() else series).to_numpy()


def _is_an_array(series: pl.Series) -> bool:
    """Whether NumPy can view the series with no copy."""
    plain = is_native(series.dtype) and series.dtype != pl.Boolean
    return plain and series.n_chunks() == 1 and not series.has_nulls()


def _as_array(rows: Positions) -> Ints:
    return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
