"""Noticing that a source gave other rows than it did before."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import polars.selectors as cs

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, listing
from polars_psw._data.grouping import row_hashes
from polars_psw._io.origin import paths_shown

_ROWS, _CORE = "\0rows", "\0core"


def changed(query: pl.LazyFrame | None = None) -> DataError:
    """The error for a source whose rows are not those of the fit. It names any files that its `query` reads."""
    paths = [] if query is None else [path for path in paths_shown(query) if path.exists()]
    return DataError(
        "The source gave different rows on two reads, so the fit would not describe them. It may have been rewritten, "
        "or the query may sample, shuffle or take an unordered head. Sink it to a file, or collect it, and make the "
        "design from that.",
        f" It reads {listing(map(str, paths), 3)}." if paths else "",
        code="source_changed",
    )


def reordered() -> DataError:
    """The error for a bootstrap of rows that do not keep their places."""
    return DataError(
        "A bootstrap of rows that are read again needs them in the same order on each read, and this query reorders "
        "them, as joins do. Sink it to a file and scan that, or raise ",
        Option("memory_limit"),
        ".",
        code="row_order",
    )


def coarse_hashes(frame: pl.DataFrame) -> np.ndarray:
    """Each row's hash, with floats in single precision: a parallel sum upstream may differ in its last bits."""
    return row_hashes(frame.with_columns(cs.float().cast(pl.Float32)))


class Fingerprint:
    """Sums of row hashes over one read: of the core columns, and of each other column joined to them."""

    def __init__(self, core: Sequence[str]) -> None:
        self._core = list(core)
        self._contents = {_ROWS: 0, _CORE: 0}  # sums that ignore the order of the rows
        self._orders = {_CORE: 0}  # sums that do not

    def include(self, frame: pl.DataFrame, others: Sequence[str] = ()) -> None:
        """Add the read's next rows to the sums of hashes."""
        first = self._contents[_ROWS]
        places = 2 * np.arange(first, first + frame.height, dtype=np.uint64) + 1
        self._contents[_ROWS] += frame.height
        core = coarse_hashes(frame.select(self._core))
        for name in (_CORE, *others):
            hashes = core if name == _CORE else core * (coarse_hashes(frame.get_column(name).to_frame("value")) | 1)
            self._contents[name] = (self._contents.get(name, 0) + int(hashes.sum())) % 2**64
            self._orders[name] = (self._orders.get(name, 0) + int(hashes @ places)) % 2**64

    def confirm(self, later: "Fingerprint", query: pl.LazyFrame, *, ordered: bool = False) -> bool:
        """Raise if a later read's rows differ from this one's, and return whether they came in the same order.

        Columns that only the later read had are added to this fingerprint. With `ordered`, another order is an error.
        """
        if any(self._contents.setdefault(name, value) != value for name, value in later._contents.items()):
            raise changed(query)
        same = all(self._orders.setdefault(name, value) == value for name, value in later._orders.items())
        if ordered and not same:
            raise reordered()
        return same
