"""The variance of a curve at many times, with no rows × times matrix.

A row's influence is a combination of K curves that all rows share. Its coefficients are 0 until it enters, constant
while it stays, and constant again once it has left. Every sum over rows is then a cumulative sum over the times at
which rows enter and leave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Generic, NamedTuple

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import B, Plan, together, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.covariance import Layer


class CurveRows(NamedTuple):
    """The rows of a block that bear on a curve directly. The last axis of each field runs over them."""

    rows: Ints  # of the block; the others have no direct influence
    leaves: Ints  # the first of the times at which the row has left, or their number if it never does
    after: Floats  # its coefficients from then on (K × rows)
    during: Floats  # and until then
    enters: Ints | None = None  # the first of the times at which it has entered; None if all have from the start

    def as_exits(self) -> "CurveRows":
        """Equivalent rows with no late entries: an entry becomes the exit of a second line, which cancels the first.

        The second line's coefficients are minus those of the first until the row enters, and 0 from then on.
        """
        if self.enters is None:
            return self
        return CurveRows(
            rows=np.tile(self.rows, 2),
            leaves=np.concatenate([self.leaves, self.enters]),
            after=np.hstack([self.after, np.zeros_like(self.after)]),
            during=np.hstack([self.during, -self.during]),
        )


@dataclass(frozen=True, kw_only=True)
class CurveInfluence(Generic[B]):
    """The rows' influence on a curve. At time q it is a row's coefficients times shared[:, q], times scale[q]."""

    rows: Callable[[B], CurveRows]
    shared: Floats  # K × times
    scale: Floats

    def at(self, times: Ints, block: B) -> Floats:
        """The influence of a block's rows at a few of the times (times × rows)."""
        rows, leaves, after, during, enters = self.rows(block)
        curves = (self.shared[:, times] * self.scale[times]).T
        staying = curves @ during if enters is None else (curves @ during) * (enters <= times[:, None])
        out = np.zeros((len(times), block.height))
        out[:, rows] = np.where(leaves <= times[:, None], curves @ after, staying)
        return out


def direct_variance(curve: CurveInfluence[B], layers: Sequence[Layer[B]]) -> Plan[list[Floats]]:
    """Each layer's part of the curve's variance at each time, with the scores held fixed and before `scale`."""
    return together((_of_units if layer.pooled else _of_rows)(curve, layer) for layer in layers)


def _left(sums: Floats) -> Floats:
    """At each time, the total over the rows that have left, from sums by the time of leaving."""
    return np.cumsum(sums[:-1], axis=0)


def _staying(sums: Floats) -> Floats:
    """At each time, the total over the rows that have not left, from sums by the time of leaving.

    It is summed from the end, where a few light rows may be all there is.
    """
    return np.cumsum(sums[:0:-1], axis=0)[::-1]


def _of_rows(curve: CurveInfluence[B], layer: Layer[B]) -> Plan[Floats]:
    shared, size = curve.shared, len(curve.scale) + 1
    first, second = np.array(list(combinations_with_replacement(range(len(shared)), 2))).T

    def squares(block: B) -> tuple[Tally, Tally]:
        rows, leaves, after, during, enters = curve.rows(block)
        factor = layer.row_factors(block)[rows]
        of_left, of_staying = ((own[first] * own[second] * factor).T for own in (after, during))
        if enters is None:
            return Tally(size, leaves, of_left), Tally(size, leaves, of_staying)
        changes = np.vstack([of_staying, -of_staying])
        return Tally(size, leaves, of_left), Tally(size, np.concatenate([leaves, enters]), changes)

    left, staying = yield from total(squares)
    products = shared[first] * shared[second] * np.where(first == second, 1.0, 2.0)[:, None]
    sums = _left(left.totals()) + _staying(staying.totals())
    return np.asarray(np.maximum(np.einsum("qk,kq->q", sums, products), 0.0))


def _of_units(curve: CurveInfluence[B], layer: Layer[B]) -> Plan[Floats]:
    shared, size = curve.shared, len(curve.scale) + 1

    def cells(block: B) -> list[tuple[Ints, Floats, Floats]]:
        assert layer.ids is not None
        found = curve.rows(block).as_exits()
        return [_merge(layer.ids(block)[found.rows].astype(np.int64) * size + found.leaves, found.after, found.during)]

    parts = zip(*(yield from total(cells)), strict=True)
    keys, after, during = _merge(*(np.concatenate(part, axis=-1) for part in parts))
    unit, leaves = np.divmod(keys, size)
    # A unit's coefficients are A + D, where A and D change only when one of its rows leaves.
    first = np.searchsorted(unit, unit)
    last = np.searchsorted(unit, unit, side="right") - 1
    a = np.cumsum(after, axis=1)
    a -= (a - after)[:, first]  # over the unit's rows that have left, this one included
    d = np.cumsum(during, axis=1)
    d = d[:, last] - d  # over those that stay
    factor, was_a, was_d = layer.factor[unit], a - after, d + during

    def by_time(change: Floats) -> Floats:
        return np.bincount(leaves, change * factor, size).astype(float)

    out = np.zeros(size - 1)
    for j, k in combinations_with_replacement(range(len(shared)), 2):
        crossed = a[j] * d[k] + a[k] * d[j] - was_a[j] * was_d[k] - was_a[k] * was_d[j]
        of_left = _left(by_time(after[j] * a[k] + was_a[j] * after[k] + crossed))
        of_staying = _staying(by_time(during[j] * d[k] + was_d[j] * during[k]))
        out += (1 if j == k else 2) * shared[j] * shared[k] * (of_left + of_staying)
    return out


def _merge(keys: Ints, after: Floats, during: Floats) -> tuple[Ints, Floats, Floats]:
    keys, index = np.unique(keys, return_inverse=True)
    after, during = (np.array([np.bincount(index, line) for line in own], dtype=float) for own in (after, during))
    return keys, after, during
