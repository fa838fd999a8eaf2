"""Sums of weights: in each level of a column and each group, and over the repeats of a matched row."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from polars_psw._base.errors import DataError
from polars_psw._data.batches import Block
from polars_psw._data.encoding.factor_levels import MOST_LEVELS
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.step import SubgroupFit

_GLANCE = 256  # rows that show which level is the usual one


def level_sums(column: Column, row_weights: RowWeights, weights: Callable[[Block], Floats]) -> Plan[dict[Any, Floats]]:
    """The sums of the weights (k × groups) in each level that an analysed row has. The missing level is None.

    `weights` gives k × rows, and is called once for a block, however many columns are summed. A numeric column must
    be a 0/1 flag.
    """

    def sums(block: Block) -> _ByLevel:
        w, totals = block.memo((weights, "sums"), partial(_with_totals, row_weights, weights, block))
        levels, codes = _codes(column, block)
        # Most flags are rare, so the usual level is taken as what the others leave of the totals.
        usual = np.bincount(codes[:_GLANCE]).argmax()
        rows = np.flatnonzero(codes != usual)
        cells = codes[rows].astype(np.intp) * row_weights.groups + group_of(block)[rows]
        size = len(levels) * row_weights.groups
        found = np.array([np.bincount(cells, own, size) for own in w.take(rows, axis=1)], dtype=float)
        found = found.reshape(len(w), len(levels), -1)
        rest = totals - found.sum(axis=1)
        found[:, usual] = np.where(rest > 1e-13 * totals, rest, 0.0)
        present = np.flatnonzero(found[0].any(axis=1))
        _refuse_many(column.label, len(present))
        return _ByLevel({levels[code]: found[1:, code] for code in present.tolist()})

    by_level = yield from total(sums)
    _refuse_many(column.label, len(by_level))
    return by_level


class _ByLevel(dict[Any, Floats]):
    """Arrays by level, which add up over blocks."""

    def __add__(self, other: "_ByLevel") -> "_ByLevel":
        return _ByLevel(self | {level: sums + self.get(level, 0.0) for level, sums in other.items()})


def _with_totals(row_weights: RowWeights, weights: Callable[[Block], Floats], block: Block) -> tuple[Floats, Floats]:
    """The rows' counts above their weights ((1 + k) × rows), and the totals of those in each group."""
    w = np.vstack([row_weights.counts(block), weights(block)])
    return w, np.dot(w, membership(block, row_weights.groups).T.astype(float))


def _codes(column: Column, block: Block) -> tuple[list[Any], Ints]:
    """A column's levels, and the place of each row's among them."""
    if column.numeric:
        x = block.array(column.key)
        return [0, 1, None], (x == 1).view(np.int8) + (x != x).view(np.int8) * np.int8(2)
    (coded,) = block.batch.level_codes([column.key])
    return coded.values.to_list(), coded.codes[block.index]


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
