"""Columns that are nearly always at one value, as claims data has by the thousand: finding them, and reading them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from polars_psw._data.batches import Batch, Block
from polars_psw._data.encoding.fitted_terms import FittedTerm, Level, TermPart, levels_of
from polars_psw._numeric.arrays import Ints, Sparse
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column

FEWEST_FLAGS = 64  # fewer columns than this are as quick when dense
MOST_SHARE = 0.1  # of rows away from the usual value; about here a sparse Gram matrix costs as much as a dense one
_GLANCE = 64  # rows that show most columns of measurements to be no flags
_LONG = 20_000  # rows from which Polars searches bits faster than it unpacks them

RareFlags: TypeAlias = Mapping[str, Level]  # by a column's key, its usual value: 0 for a number, or a factor's level


def find_rare_flags(columns: Sequence[Column]) -> Plan[dict[str, Level]]:
    """The 0/1 columns that are nearly always 0, and the factors of two levels that are nearly always at one.

    A missing value counts as an unusual one. No pass is made for a few columns.
    """
    if len(columns) < FEWEST_FLAGS:
        return {}
    numbers = [column.key for column in columns if column.numeric]
    factors = [column.key for column in columns if not column.numeric]

    def counts(block: Block) -> tuple[int, Counter[tuple[str, Level]], list[str]]:
        """The block's height, the rows at each candidate for a column's usual value, and the non-flag columns."""
        found: Counter[tuple[str, Level]] = Counter()
        others = []
        for key in numbers:
            zeros = _count_zeros(block, key)
            if zeros is None:
                others.append(key)
            else:
                found[key, 0] = zeros
        for key, levels in zip(factors, block.batch.level_codes(factors), strict=True):
            if len(levels.values) > 3:  # the last is null
                others.append(key)
                continue
            codes = levels.codes[block.index]
            for code, level in enumerate(levels_of(levels.values)[:-1]):
                found[key, level] = int(np.count_nonzero(codes == code))
        return block.height, found, others

    height, found, others = (yield from total(counts, whole=True)) or (0, Counter(), [])
    excluded = set(others)
    least = (1 - MOST_SHARE) * height
    return {key: level for (key, level), rows in found.items() if rows >= least and key not in excluded}


def _count_zeros(block: Block, key: str) -> int | None:
    """The number of rows at which a column is 0; None if it has a number other than 0 and 1."""
    if _is_bitmap(block.batch, key):
        series = block.series(key)
        return block.height - int(series.sum()) - series.null_count()
    values = block.array(key)
    if not _are_ones(values[:_GLANCE][values[:_GLANCE] != 0]):
        return None
    unusual = values[values != 0]
    return block.height - len(unusual) if _are_ones(unusual) else None


def _are_ones(values: NDArray[Any]) -> bool:
    return bool(((values == 1) | np.isnan(values)).all())


def _is_bitmap(batch: Batch, key: str) -> bool:
    """Whether a column is held as bits."""
    column = batch.columns[key]
    return column.array is None and column.as_series().dtype == pl.Boolean


def is_rare(term: FittedTerm, rare: RareFlags) -> bool:
    """Whether a term is nearly always 0, and is made of indicators alone, which need no centring or scaling."""

    def vanishes(part: TermPart) -> bool:
        if part.key not in rare:
            return False
        return part.kind != "levels" or (term.first_level == 1 and part.levels[0] == rare[part.key])

    indicators = all(part.kind == "flag" or (part.kind == "power" and part.key in rare) for part in term.numeric)
    return indicators and any(map(vanishes, term.parts))


def flag_values(block: Block, keys: tuple[str, ...]) -> Sparse:
    """Numeric columns as a new CSR array (rows × keys), with NaN for null.

    A batch is searched once, for all of its blocks, subgroups and models.
    """
    return block.batch.shared((flag_values, keys), lambda: _search(block.batch, keys))[block.index]


def _search(batch: Batch, keys: Sequence[str]) -> Sparse:
    whole = batch.block()
    rows, values = zip(*(_unusual(whole, key) for key in keys), strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    index = np.int32 if max(starts[-1], batch.height) < 2**31 else np.int64
    entries = np.concatenate(values, dtype=np.float32), np.concatenate(rows, dtype=index), starts.astype(index)
    return sparse.csc_array(entries, shape=(batch.height, len(keys))).tocsr()


def _unusual(block: Block, key: str) -> tuple[Ints, NDArray[Any]]:
    """The rows at which a column is not 0, and its values there."""
    if block.height > _LONG and _is_bitmap(block.batch, key):
        series = block.series(key)
        if not series.has_nulls():
            rows = series.arg_true().to_numpy()
            return rows, np.ones(len(rows), dtype=bool)
        found = series.fill_null(True).arg_true()
        return found.to_numpy(), series.gather(found).cast(pl.Float32).to_numpy()
    values = block.array(key)
    (rows,) = values.astype(bool, copy=False).nonzero()
    return rows, values[rows]
