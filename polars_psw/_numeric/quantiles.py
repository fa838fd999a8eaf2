"""Exact quantiles from sums over blocks."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import B, Plan, finished, together, total

BINS = 256
_ROUNDING = 1e-11  # of a sum of counts
CountedValues: TypeAlias = Callable[[B], tuple[Floats, Floats]]  # a block's values, and how many times each counts


def quantiles(values: CountedValues[B], probabilities: Sequence[float], *, gather: bool) -> Plan[Floats]:
    """Linearly interpolated quantiles, as NumPy's and R's defaults; NaN if there are no values.

    With `gather` all values are brought together in one pass. Without, each pass narrows a histogram around each rank.
    """
    size, select = yield from _ranked(values, gather)
    if not size:
        return np.full(len(probabilities), np.nan)
    position = np.asarray(probabilities) * max(size - 1, 0)
    ranks = np.minimum(np.concatenate([np.floor(position), np.floor(position) + 1]), max(size - 1, 0))
    # Fractional counts, as a replicate has, may add up to a rank exactly, and must do so in any order.
    below, above = np.split((yield from select(ranks + _ROUNDING * size)), 2)
    return np.asarray(below + (above - below) * (position - np.floor(position)))


def weighted_quantiles(values: CountedValues[B], probabilities: Sequence[float], *, gather: bool) -> Plan[Floats]:
    """The least values at which the weighted distribution function reaches each probability; NaN with no weight."""
    size, select = yield from _ranked(values, gather)
    if not size:
        return np.full(len(probabilities), np.nan)
    # Equal weights reach a half exactly, and must do so however their sum was rounded.
    return (yield from select(np.asarray(probabilities) * size * (1 - _ROUNDING)))


def _ranked(values: CountedValues[B], gather: bool) -> Plan[tuple[float, Callable[[Floats], Plan[Floats]]]]:
    """The sum of the counts, and a function from ranks to a plan for the values at those ranks.

    The value at a rank is the least one whose cumulative count is above it.
    """

    def used(block: B) -> tuple[Floats, Floats]:
        x, counts = values(block)
        return x[counts > 0], counts[counts > 0]

    def gathered(block: B) -> list[tuple[Floats, Floats]]:
        return [used(block)]

    def by_sorting(ranks: Floats) -> Plan[Floats]:
        order = np.argsort(x)
        places = np.searchsorted(np.cumsum(counts[order]), ranks, side="right")
        return finished(x[order[np.minimum(places, len(x) - 1)]])

    def by_narrowing(ranks: Floats) -> Plan[Floats]:
        return np.array((yield from together(_select(used, rank, lows[1], highs[1]) for rank in ranks)))

    if gather:
        x, counts = (np.concatenate(part) for part in zip(*(yield from total(gathered)), strict=True))
        return counts.sum(), by_sorting
    counts, lows, highs = yield from _histogram(used, -np.inf, np.inf)
    return counts.sum(), by_narrowing


def _select(values: CountedValues[B], rank: float, low: float, high: float) -> Plan[float]:
    """The value of this rank, from 0, which lies between `low` and `high`."""
    while low < high:
        counts, lows, highs = yield from _histogram(values, low, high)
        chosen = np.searchsorted(np.cumsum(counts), rank, side="right")
        if not 0 < chosen <= BINS:  # a computed value can round to the other side of an end in the next pass
            return high if chosen else low
        low, high = lows[chosen], highs[chosen]
    return low


class _Bins:
    """A histogram that also knows each bin's least and greatest value."""

    def __init__(self, counts: Floats, lows: Floats, highs: Floats) -> None:
        self.counts = counts
        self.lows = lows
        self.highs = highs

    def __add__(self, other: "_Bins") -> "_Bins":
        return _Bins(self.counts + other.counts, np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs))


def _histogram(values: CountedValues[B], low: float, high: float) -> Plan[tuple[Floats, Floats, Floats]]:
    """A histogram, as each bin's count, least value and greatest value.

    Bin 0 counts the values below `low`. The others divide [low, high] equally, or are one bin if it is infinite.
    """

    def bins(block: B) -> _Bins:
        x, counts = values(block)
        inside = (x >= low) & (x <= high)
        below = counts[x < low].sum()
        x, counts = x[inside], counts[inside]
        share = (x - low) / (high - low) if np.isfinite(low) else np.zeros(len(x))
        index = 1 + np.minimum((share * BINS).astype(np.intp), BINS - 1)
        lows, highs = np.full(BINS + 1, np.inf), np.full(BINS + 1, -np.inf)
        np.minimum.at(lows, index, x)
        np.maximum.at(highs, index, x)
        return _Bins(np.append(below, np.bincount(index, counts, BINS + 1)[1:]), lows, highs)

    found = yield from total(bins)
    return found.counts, found.lows, found.highs
