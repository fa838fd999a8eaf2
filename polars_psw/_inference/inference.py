"""What inference gives, before any table exists: values, their covariance, and degrees of freedom."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.variance import newcombe
from polars_psw._numeric.variance.covariance import Covariance

# From a level's normal quantile: how far one value's interval reaches below and above it.
Margins: TypeAlias = Callable[[float], tuple[float, float]]


class SubgroupCorrelations(NamedTuple):
    """How an estimate covaries with the same one in other subgroups that share its fit."""

    place: int  # its own, among those
    correlations: Floats  # of each value with its counterpart in each of them (subgroups × q)


@dataclass(frozen=True, kw_only=True)
class Inference:
    """q values with their uncertainty, all on the scale of their intervals. Arrays have an entry for each value."""

    values: Floats
    covariance: Covariance
    df: Floats | int | None  # None, or NaN for one value, where the interval does not use the t distribution
    units: int | None = None  # the sampling design's own degrees of freedom, if it has any
    level: float
    method: str  # as `se_method` gives it, where there is no correction
    details: dict[str, Floats] = field(default_factory=dict)  # what a table shows beside the values
    percentiles: Floats | None = None  # a bootstrap's own limits (2 × q)
    measurable: bool = True  # False if too few units were sampled for any standard error
    corrected: Mask | None = None  # the values that have the small-sample correction, if any has
    own_margins: Mapping[int, Margins] = field(default_factory=dict)  # by place: intervals that replace the error's
    between_subgroups: SubgroupCorrelations | None = None  # where the covariance's shared units do not tell it
    imputations: tuple["Inference", ...] = ()  # those that it pools

    @cached_property
    def error(self) -> Floats:
        """The standard error of each value."""
        return self._where_known(np.sqrt(self.covariance.variances()))

    @property
    def degrees(self) -> Floats:
        """`df` for each value, with NaN for the normal distribution."""
        return np.full(len(self.values), np.nan if self.df is None else self.df, dtype=float)

    @property
    def normal_quantile(self) -> float:
        """The normal critical value for the confidence level, such as 1.96 for 0.95."""
        return float(special.ndtri((1 + self.level) / 2))

    @cached_property
    def critical(self) -> Floats | None:
        """Each value's critical value, from the t or normal distribution; None for a percentile interval."""
        if self.percentiles is not None:
            return None
        upper = (1 + self.level) / 2
        return self._by_law(special.ndtri(upper), lambda df: special.stdtrit(df, upper))

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The two ends of the interval."""
        if self.percentiles is not None:
            return self._where_known(self.percentiles[0]), self._where_known(self.percentiles[1])
        assert self.critical is not None
        below, above = self.error * self.critical, self.error * self.critical
        for place, margins in self.own_margins.items():
            below[place], above[place] = margins(self.normal_quantile)
        return self._where_known(self.values - below), self._where_known(self.values + above)

    @property
    def width(self) -> Floats:
        """The length of the interval."""
        return self.limits[1] - self.limits[0]

    @cached_property
    def p_value(self) -> Floats:
        """The p-value of the two-sided test that the value is 0."""
        with np.errstate(all="ignore"):
            z = -np.abs(self.values / self.error)
        found = 2 * self._by_law(special.ndtr(z), lambda df: special.stdtr(df, z))
        for place, margins in self.own_margins.items():
            found[place] = newcombe.p_value(float(self.values[place]), margins)
        return self._where_known(found)

    def margins(self, place: int) -> Margins:
        """The margins of one value's interval, as a function of the level. Not for a percentile interval."""
        return self.own_margins.get(place) or self.margins_of_error(place, float(self.error[place]))

    def margins_of_error(self, place: int, error: float) -> Margins:
        """The symmetric margins that this standard error gives, with the degrees of freedom of the value at `place`."""
        return partial(_even_margins, error, float(self.degrees[place]))

    def at(self, places: Ints) -> "Inference":
        """The inference for the values at `places`, which may repeat. It keeps their variances, but no covariances."""
        return replace(
            self,
            values=self.values[places],
            covariance=Covariance(self.covariance.variances()[places]),
            df=self.df[places] if isinstance(self.df, np.ndarray) else self.df,
            percentiles=None if self.percentiles is None else self.percentiles[:, places],
            corrected=None if self.corrected is None else self.corrected[places],
            own_margins={
                int(new): own for old, own in self.own_margins.items() for new in np.flatnonzero(places == old)
            },
        )

    def without(self, unknown: Mask) -> "Inference":
        """A copy with NaN for the `unknown` values."""
        return replace(self, values=np.where(unknown, np.nan, self.values))

    def _by_law(self, normal: Floats, student: Callable[[Floats | int], Floats]) -> Floats:
        return normal if self.df is None else np.where(np.isnan(self.df), normal, student(self.df))

    def _where_known(self, numbers: Floats) -> Floats:
        return np.where(np.isnan(self.values) | (not self.measurable), np.nan, numbers)


def widened(result: Inference, limits: Floats, margins: Floats) -> Floats:
    """Limits (2 × q) that did not come from the standard error, with these margins added to theirs in quadrature."""
    return np.asarray(result.values + np.array([[-1.0], [1.0]]) * np.hypot(limits - result.values, margins))


def in_quadrature(parts: Sequence[Margins], weights: Sequence[float]) -> Margins:
    """Margins whose squares are these weighted sums of the parts' squares."""
    roots = np.sqrt(weights)[:, None]

    def margins(z: float) -> tuple[float, float]:
        below, above = np.hypot.reduce(roots * [part(z) for part in parts])
        return below, above

    return margins


def widest(first: Margins, second: Margins) -> Margins:
    """The margins of the smallest interval that contains both intervals."""

    def margins(z: float) -> tuple[float, float]:
        below, above = np.fmax(first(z), second(z))
        return below, above

    return margins


def _even_margins(error: float, df: float, z: float) -> tuple[float, float]:
    margin = error and error * (z if math.isnan(df) else -float(special.stdtrit(df, special.ndtr(-z))))
    return margin, margin
