"""Finding rows again in a later read of a query, whatever order they then come in.

A row is known by a hash of its values. Rows that share one are interchangeable, and are told apart by their turn.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_psw._base.names import named
from polars_psw._data.batches import Block
from polars_psw._data.grouping import row_hashes
from polars_psw._data.sources.fingerprint import changed, coarse_hashes
from polars_psw._numeric.arrays import Ints
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column


@dataclass(frozen=True, eq=False)
class RowKeys:
    """How a row's hash is made."""

    values: list[pl.Expr]
    own: tuple[str, ...] = ()  # the frame's own columns, if they count too

    @property
    def columns(self) -> list[str]:
        """The keys of the columns that `values` read."""
        return [key for value in self.values for key in value.meta.root_names()]

    def of(self, frame: pl.DataFrame) -> Ints:
        """The hash of each row of a frame that has been read."""
        keys = row_hashes(frame.select(self.values))
        if self.own:
            keys = keys + coarse_hashes(frame.select(named(name).alias(str(i)) for i, name in enumerate(self.own)))
        return keys


def row_keys(columns: Sequence[Column]) -> Plan[RowKeys]:
    """Hashes of these columns that hold from one read to the next."""
    # A parallel sum upstream may differ in its last bits between reads, so floats count in single precision. Measured
    # from a point among the values, that still separates numbers with a large offset.
    floats = list(dict.fromkeys(column.key for column in columns if column.numeric and column.given.dtype.is_float()))

    def origins(block: Block) -> list[tuple[float | None, ...]]:
        values = pl.all().cast(pl.Float64).fill_nan(None)
        origin = values.median() + 0.3719 * (values.quantile(0.75) - values.quantile(0.25)) + 1e-7 * values.median()
        return [] if block.start else [block.take(slice(1000)).select(floats).select(origin).row(0)]

    found = (yield from total(origins, whole=True)) if floats else [()]
    origin = dict(zip(floats, found[0], strict=True))
    return RowKeys([
        (pl.col(key).cast(pl.Float64) - (origin[key] or 0.0)).cast(pl.Float32) if key in origin else pl.col(key)
        for key in dict.fromkeys(column.key for column in columns)
    ])  # fmt: skip


class RowIndex:
    """Numbers rows in the order in which their hashes were `found`, and finds those numbers again."""

    def __init__(self, keys: RowKeys, found: Ints) -> None:
        self.keys = keys
        self._order = np.argsort(found, kind="stable")
        self._sorted = found[self._order]
        self.has_twins = bool((self._sorted[1:] == self._sorted[:-1]).any())

    def locate(self, batches: Iterable[pl.DataFrame]) -> Iterator[tuple[pl.DataFrame, Ints]]:
        """Each batch with its rows' numbers; −1 for rows that were not among those indexed."""
        size = len(self._sorted)
        taken = np.zeros(size + 1, dtype=np.intp)  # of each run of equal keys, counted at its first place
        for frame in batches:
            keys = self.keys.of(frame)
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            first = np.searchsorted(self._sorted, keys)
            place = first + taken[first] + np.arange(len(keys)) - np.searchsorted(keys, keys)
            known = (place < size) & (self._sorted[np.minimum(place, size - 1)] == keys)
            np.add.at(taken, first[known], 1)
            numbers = np.full(len(keys), -1)
            numbers[order[known]] = self._order[place[known]]
            yield frame, numbers
        if taken.sum() != size:
            raise changed()

    def by_whole_rows(self, schema: pl.Schema, read: Callable[[list[str]], Iterable[pl.DataFrame]]) -> "RowIndex":
        """An index that tells rows of equal hash apart by their other columns, so every read picks the same one."""
        own = [name for name, dtype in schema.items() if not (dtype.is_nested() or dtype.is_object())]
        keys = replace(self.keys, own=tuple(own))
        found = np.empty_like(self._sorted)
        for frame, numbers in self.locate(read(own)):
            found[numbers[numbers >= 0]] = keys.of(frame)[numbers >= 0]
        return RowIndex(keys, found)
