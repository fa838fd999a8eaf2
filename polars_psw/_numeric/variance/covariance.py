"""The covariance of estimates, from their influence values summed over the units of a sampling design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Generic, TypeAlias

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import B, Plan, total
from polars_psw._numeric.tally import Tally

MOST_JOINT = 200  # of more estimates than this, such as a curve at every time, only the variances are kept


@dataclass(frozen=True)
class UnitTotals:
    """What each unit (a PSU, a stratum, a replicate) adds to q estimates. Their covariance is Σ factor·t t′."""

    factor: Floats  # units
    totals: Floats  # units × q
    numbers: Ints | None = None  # of the units in the whole source, if these are only some of them

    def variances(self) -> Floats:
        """The variances Σ factor·t² of the q estimates."""
        return np.asarray(self.factor @ self.totals**2)

    def matrix(self) -> Floats:
        """The covariance matrix Σ factor·t t′ (q × q)."""
        return np.asarray((self.totals.T * self.factor) @ self.totals)


@dataclass(frozen=True)
class Covariance:
    """The covariance of q estimates, in parts.

    `own` comes from units of these rows alone, and `shared` from units that are numbered over the whole source.
    """

    own: Floats  # q × q; or just the q variances, of everything, if there are too many estimates
    shared: tuple[UnitTotals, ...] = ()

    @classmethod
    def of_units(cls, units: UnitTotals, *, shared: bool) -> "Covariance":
        """The covariance from one kind of unit.

        If the units are `shared` with estimates from other rows, each unit's totals are kept.
        """
        size = units.totals.shape[1]
        if size > MOST_JOINT:
            return cls(units.variances())
        return cls(np.zeros((size, size)), (units,)) if shared else cls(units.matrix())

    @staticmethod
    def across(parts: Sequence["Covariance"]) -> Floats:
        """The covariance of each estimate with its counterparts from other rows, as in subgroups (q × parts × parts).

        Only shared units make them covary. It is NaN if too little was kept to tell.
        """
        variances = np.array([part.variances() for part in parts]).T
        if not all(part.is_joint for part in parts):
            return np.full((*variances.shape, len(parts)), np.nan)
        out = np.zeros((*variances.shape, len(parts)))
        for units in zip(*(part.shared for part in parts), strict=True):
            factor, totals = _aligned(units)
            out += (totals * factor) @ totals.swapaxes(1, 2)
        return np.where(np.eye(len(parts), dtype=bool), variances[:, :, None], out)

    @property
    def is_joint(self) -> bool:
        """Whether more than the variances was kept."""
        return self.own.ndim == 2

    def plus(self, other: Floats) -> "Covariance":
        """The covariance plus an independent part, given as a matrix (q × q) or just as variances."""
        if other.ndim == self.own.ndim == 2:
            return Covariance(self.own + other, self.shared)
        return Covariance(self.variances() + (other if other.ndim == 1 else other.diagonal()))

    def variances(self) -> Floats:
        """The variance of each estimate; NaN where a two-way clustered one comes out negative."""
        own = self.own if self.own.ndim == 1 else self.own.diagonal()
        return settle([own, *(units.variances() for units in self.shared)])

    def scaled(self, factors: Floats) -> "Covariance":
        """The covariance with each standard error times its factor (q), and the same correlations."""
        own = self.own * (factors**2 if self.own.ndim == 1 else factors * factors[:, None])
        return Covariance(own, tuple(replace(units, totals=units.totals * factors) for units in self.shared))

    def matrix(self) -> Floats:
        """The whole q × q matrix."""
        assert self.is_joint, "only the variances were kept"
        return sum((units.matrix() for units in self.shared), self.own)


def _aligned(parts: Sequence[UnitTotals]) -> tuple[Floats, Floats]:
    """The factors and the totals (q × parts × units) of every unit that any of the parts has."""
    own = [np.arange(len(part.factor)) if part.numbers is None else part.numbers for part in parts]
    numbers = np.unique(np.concatenate(own))
    factor, totals = np.zeros(len(numbers)), np.zeros((parts[0].totals.shape[1], len(parts), len(numbers)))
    for i, (part, ids) in enumerate(zip(parts, own, strict=True)):
        places = np.searchsorted(numbers, ids)
        factor[places], totals[:, i, places] = part.factor, part.totals.T
    return factor, totals


def settle(parts: Sequence[Floats]) -> Floats:
    """Add up variances of either sign. A negative within rounding is 0, and a real one is NaN."""
    out = reduce(np.add, parts)
    size = reduce(np.add, map(np.abs, parts))
    return np.where(out < -1e-9 * size, np.nan, np.maximum(out, 0.0))


# The products of rows that are units of their own, and each pooled layer's totals.
CovarianceSums: TypeAlias = tuple[Floats, tuple[Tally, ...]]


@dataclass(frozen=True, kw_only=True)
class Layer(Generic[B]):
    """One level of a sampling design's variance: a kind of unit, with the factor on each one's squared total."""

    factor: Floats  # for each id
    ids: Callable[[B], Ints] | None = None  # None gives every row id 0
    pooled: bool = False  # rows that share an id are one unit; otherwise each row is its own
    copies: Callable[[B], Floats] | None = None  # if not pooled: how many units each row stands for, in equal shares
    inflation: Callable[[B], Floats] | None = None  # if not pooled: a further factor for each row
    numbers: Ints | None = None  # if it has only some of the source's units: the number that each has there

    def row_factors(self, block: B) -> Floats:
        """The factor on each row's squared influence d². Its f copies add f·(d/f)²."""
        factors = np.full(block.height, self.factor[0]) if self.ids is None else self.factor[self.ids(block)]
        if self.inflation is not None:
            factors = factors * self.inflation(block)
        return factors if self.copies is None else factors / self.copies(block)

    def tally(self, block: B, values: Floats) -> Tally:
        """The totals of `values` (rows × q) for each id."""
        assert self.ids is not None
        return Tally(len(self.factor), self.ids(block), values)


def own_factors(layers: Sequence[Layer[B]], block: B) -> Floats:
    """Each row's factor as a unit of its own; 0 if rows are always pooled."""
    return sum((layer.row_factors(block) for layer in layers if not layer.pooled), np.zeros(block.height))


def covariance(influence: Callable[[B], Floats], layers: Sequence[Layer[B]]) -> Plan[Covariance]:
    """The covariance of q estimates, from a block's influence values (q × rows)."""

    def sums(block: B) -> CovarianceSums:
        return block_covariance(influence(block), layers, block)

    return summed_covariance((yield from total(sums)), layers)


def block_covariance(values: Floats, layers: Sequence[Layer[B]], block: B) -> CovarianceSums:
    """A block's part of `covariance`, from its influence values (q × rows)."""
    scaled = values * own_factors(layers, block)
    own = np.dot(scaled, values.T) if len(values) <= MOST_JOINT else np.vecdot(scaled, values)
    return own, tuple(layer.tally(block, values.T) for layer in layers if layer.pooled)


def summed_covariance(sums: CovarianceSums, layers: Sequence[Layer[B]]) -> Covariance:
    """The covariance, from the sum of `block_covariance` over all blocks."""
    own, tallies = sums
    pooled = [layer for layer in layers if layer.pooled]
    shared = [
        UnitTotals(layer.factor, tally.totals(), layer.numbers) for layer, tally in zip(pooled, tallies, strict=True)
    ]
    found = Covariance(own, tuple(shared))
    return found if own.ndim == 2 else Covariance(found.variances())
