"""The counts, moments and ranges that `drift` compares, summed over batches. Arrays have an entry for each subgroup."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_psw._numeric.arrays import Floats, Ints, Mask

ROUNDING = 2.0**-23  # relative: the most that a number changes by being stored as a Float32
SCORE_ROUNDING = 1e-5  # and a score, by its covariates being stored so


class SubgroupSums:
    """Adds up one batch's rows within their subgroups."""

    def __init__(self, places: Ints | None, copies: Floats | None, height: int, size: int) -> None:
        """Set up for a batch of `height` rows, whose counts are `copies`.

        `places` gives each row's subgroup, out of `size`, and is None if there is just one.
        """
        self.places = places
        self.copies = copies
        self.size = size
        self.rows = self.of(np.ones(height, dtype=bool))

    def of(self, values: Any) -> Floats:
        """Each subgroup's total."""
        weighted = values if self.copies is None else values * self.copies
        if self.places is None:
            return np.array([np.count_nonzero(weighted) if weighted.dtype == bool else weighted.sum()], dtype=float)
        return np.bincount(self.places, weighted, self.size).astype(float)

    def of_squares(self, values: Floats) -> Floats:
        """Each subgroup's sum of the squared values."""
        if self.places is None and self.copies is None:
            return np.array([np.einsum("i,i", values, values)])  # one pass, and no threads of BLAS to fight Polars'
        return self.of(values * values)

    def spread(self, by_subgroup: Any) -> Any:
        """An array by subgroup, expanded to each row. With one subgroup it is left to broadcast."""
        return by_subgroup if self.places is None else by_subgroup[self.places]

    def extreme(self, which: np.ufunc, values: Floats) -> Floats:
        """Each subgroup's `np.fmin` or `np.fmax`; NaN where it has no value."""
        out = np.full(self.size, np.nan)
        if self.places is None:
            out[0] = which.reduce(values, initial=np.nan)
        else:
            which.at(out, self.places, values)
        return out


@dataclass(frozen=True, kw_only=True)
class NumberTally:
    """The tally of a numeric input or a score."""

    n: Floats  # the rows that have a value
    mean: Floats  # 0 where there are none
    variance: Floats  # the mean square about it
    low: Floats  # NaN where there are none
    high: Floats
    outside: Floats  # the values beyond the fitted range

    @classmethod
    def of(cls, x: Floats, sums: SubgroupSums, fitted: "NumberTally | None", rounding: float) -> "NumberTally":
        """The tally of one batch's values, which have NaN for null.

        A value that passes a fitted bound by no more than a relative `rounding` counts as inside.
        """
        low, high = sums.extreme(np.fmin, x), sums.extreme(np.fmax, x)
        n, amount, gaps = sums.rows, sums.of(x), None
        if np.isnan(amount).any():
            gaps = np.isnan(x)
            n, amount = n - sums.of(gaps), sums.of(np.where(gaps, 0, x))
        mean = np.where(low == high, low, amount / np.maximum(n, 1))  # a constant must get no spread from rounding
        deviations = x - sums.spread(mean)
        if gaps is not None:
            deviations[gaps] = 0
        variance = sums.of_squares(deviations) / np.maximum(n, 1)
        outside = np.zeros(sums.size)
        if fitted is not None and not ((low >= fitted.low) & (high <= fitted.high) | (n == 0)).all():
            least, most = fitted.low - rounding * np.abs(fitted.low), fitted.high + rounding * np.abs(fitted.high)
            inside = (x >= sums.spread(least)) & (x <= sums.spread(most))
            outside = n - sums.of(inside)
        return cls(n=n, mean=mean, variance=variance, low=low, high=high, outside=outside)

    def __add__(self, other: "NumberTally") -> "NumberTally":
        """The two tallies merged by Chan's update, which keeps the digits that sums of squares would lose."""
        n = self.n + other.n
        share = other.n / np.maximum(n, 1)
        gap = other.mean - self.mean
        return NumberTally(
            n=n,
            mean=self.mean + share * gap,
            variance=(1 - share) * self.variance + share * other.variance + share * (1 - share) * gap**2,
            low=np.fmin(self.low, other.low),
            high=np.fmax(self.high, other.high),
            outside=self.outside + other.outside,
        )


@dataclass(frozen=True, kw_only=True)
class LevelTally:
    """The tally of a factor."""

    n: Floats  # the rows that have a value, which may be no level of the model
    counts: Floats  # the rows at each level but the missing one: the first subgroup's levels, then the next's

    @classmethod
    def of(cls, codes: Ints, missing: Mask, starts: Ints, sums: SubgroupSums) -> "LevelTally":
        """The tally of one batch, from each row's level code in its subgroup, or −1.

        `starts` say where each subgroup's counts begin and end.
        """
        slots = codes if sums.places is None else codes + starts[sums.places]
        left_out = missing | (codes < 0)
        if left_out.any():
            slots = np.where(left_out, starts[-1], slots)
        counts = np.bincount(slots, sums.copies, starts[-1] + 1)[:-1]
        return cls(n=sums.rows - sums.of(missing), counts=counts.astype(float))

    def __add__(self, other: "LevelTally") -> "LevelTally":
        return LevelTally(n=self.n + other.n, counts=self.counts + other.counts)


@dataclass(frozen=True, kw_only=True)
class RowTally:
    """The tally of all that a model reads and gives."""

    rows: Floats
    inputs: list[NumberTally | LevelTally]  # in the order of the model's inputs
    scores: list[NumberTally]  # of those that users get
    strangers: float = 0.0  # the rows that are in none of the model's subgroups
    stranger_keys: pl.DataFrame | None = None  # their distinct values of `by`, which a file does not hold

    def __add__(self, other: "RowTally") -> "RowTally":
        inputs: list[tuple[Any, Any]] = list(zip(self.inputs, other.inputs, strict=True))
        keys = [part.stranger_keys for part in (self, other) if part.stranger_keys is not None]
        return RowTally(
            rows=self.rows + other.rows,
            inputs=[own + theirs for own, theirs in inputs],
            scores=[own + theirs for own, theirs in zip(self.scores, other.scores, strict=True)],
            strangers=self.strangers + other.strangers,
            stranger_keys=pl.concat(keys).unique() if keys else None,
        )
