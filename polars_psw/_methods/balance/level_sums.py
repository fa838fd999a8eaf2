"""Sums of weights: in each level of a column and each group, and over the repeats of a matched row."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._data.batches import Block
from polars_psw._data.encoding.factor_levels import MOST_LEVELS
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.step import SubgroupFit


def level_sums(
    column: Column, row_weights: RowWeights, weights: Sequence[Callable[[Block], Floats]]
) -> Plan[dict[Any, Floats]]:
    """The sums of the weights (weights × groups) in each level that an analysed row has. The missing level is None."""
    key, label = column.key, column.label

    def sums(block: Block) -> Counter[tuple[Any, int, int]]:
        columns = {str(i): weight(block) for i, weight in enumerate(weights)}
        frame = pl.DataFrame({"level": block.series(key), "group": group_of(block)} | columns)
        cells = frame.filter(row_weights.counts(block) > 0).group_by("level", "group").sum()
        _refuse_many(label, cells["level"].n_unique())
        return Counter({(level, i, z): w for level, z, *ws in cells.iter_rows() for i, w in enumerate(ws)})

    by_level: dict[Any, Floats] = {}
    for (level, i, z), weight in (yield from total(sums)).items():
        by_level.setdefault(level, np.zeros((len(weights), row_weights.groups)))[i, z] = weight
    _refuse_many(label, len(by_level))
    return by_level


def _refuse_many(label: str, levels: int) -> None:
    if levels > MOST_LEVELS:
        message = f"A column is described by at most {MOST_LEVELS:,} levels, but {label!r} has more. Coarsen it."
        raise DataError(message, code="too_large")


_OfRows: TypeAlias = Callable[[Block], Floats]


def over_repeats(unit: Column | None, fitted: SubgroupFit, values: _OfRows) -> Plan[_OfRows]:
    """A function that gives each row the sum of `values` over all its repeats.

    `unit` numbers the distinct rows, and is None if matching has repeated none.
    """
    if unit is None:
        return values
    key = unit.key

    def gathered(block: Block) -> list[tuple[Ints, Floats]]:
        analysed = fitted.counts(block) > 0
        return [(block.series(key).to_numpy()[analysed], values(block)[analysed])]

    ids, amounts = (np.concatenate(part) for part in zip(*(yield from total(gathered)), strict=True))
    units, places = np.unique(ids, return_inverse=True)
    sums = np.bincount(places, amounts)

    def summed(block: Block) -> Floats:
        found = np.minimum(np.searchsorted(units, block.series(key).to_numpy()), len(units) - 1)
        return np.where(fitted.counts(block) > 0, sums[found], 0.0)

    return summed


def counts_once(unit: Column | None, fitted: SubgroupFit) -> Plan[_OfRows]:
    """A function that gives each row's count, scaled so that the repeats of one matched row add up to 1."""
    if unit is None:
        return fitted.counts
    uses = yield from over_repeats(unit, fitted, fitted.counts)
    return lambda block: fitted.counts(block) / np.maximum(uses(block), 1)
