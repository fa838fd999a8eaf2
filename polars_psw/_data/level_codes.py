"""A factor's column as small whole numbers, found once and then used by every pass."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polars_psw._numeric.arrays import Ints
from polars_psw._spec.columns import is_text

_GLANCE = 1000  # so many rows mostly show every level, and confirming that is quicker than searching them all


@dataclass(frozen=True)
class LevelCodes:
    """A dictionary-encoded column: row i holds `values[codes[i]]`. The last value is null, and some may not occur."""

    values: pl.Series
    codes: Ints
    tables: dict[Hashable, Ints] = field(default_factory=dict)  # from these codes to others, as their users keep them

    def decoded(self) -> pl.Series:
        """The column as it was read."""
        return self.values.gather(self.codes)


def code_levels(columns: Sequence[pl.Series]) -> list[LevelCodes]:
    """Dictionary-encode columns of equal length, in one query so that Polars does them in parallel."""
    frame = pl.DataFrame([column.alias(str(i)) for i, column in enumerate(columns)])
    found = _code(frame, frame[np.arange(0, frame.height, max(1, frame.height // _GLANCE))])
    missed = [
        column.name
        for column, coded in zip(frame, found.values(), strict=True)
        if np.count_nonzero(coded.codes == len(coded.values) - 1) > column.null_count()
    ]
    if missed:
        found |= _code(frame[missed], frame[missed])
    return list(found.values())


def _code(frame: pl.DataFrame, seen: pl.DataFrame) -> dict[str, LevelCodes]:
    """Codes for the values that occur in `seen`. Any other value gets that of null."""
    in_order = pl.all().drop_nulls().unique(maintain_order=True)  # or sums over levels would vary in their last digit
    distinct = [lists[0] for lists in seen.select(in_order.extend_constant(None, 1).implode())]
    codes = frame.select(_position(name, values[:-1]) for name, values in zip(frame.columns, distinct, strict=True))
    return {
        column.name: LevelCodes(values=values, codes=column.to_numpy())
        for column, values in zip(codes, distinct, strict=True)
    }


def _position(name: str, known: pl.Series) -> pl.Expr:
    column, size = pl.col(name), len(known)
    dtype = pl.UInt8 if size < 2**8 else pl.UInt16 if size < 2**16 else pl.UInt32
    if not size:
        position = column.is_null().cast(dtype) * 0
    elif known.dtype == pl.Boolean:
        position = column != known[0]
        position = position if size == 2 else pl.when(~position).then(0)
    elif is_text(known.dtype):
        text = column if known.dtype == pl.String else column.cast(pl.String)
        position = text.cast(pl.Enum(known.cast(pl.String)), strict=False).to_physical()
    else:
        position = column.replace_strict(known, pl.int_range(size, eager=True), default=None)
    return position.cast(dtype).fill_null(size).alias(name)
