"""Adding up influence functions.

Every linearised variance is a sum of layers, each Σ factor × (a unit's total influence)². Plain rows are one layer.
A stratified sample is a layer of PSUs less a layer of strata. Two-way clustering is two layers less their intersection.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import B, Plan, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.covariance import MOST_JOINT, Covariance, UnitTotals

# The products of rows that are units of their own, and each pooled layer's totals.
CovarianceSums: TypeAlias = tuple[Floats, tuple[Tally, ...]]


@dataclass(frozen=True, kw_only=True)
class Layer(Generic[B]):
    """One kind of unit, with the factor on each one's squared total."""

    factor: Floats  # for each id
    ids: Callable[[B], Ints] | None = None  # None gives every row id 0
    pooled: bool = False  # rows that share an id are one unit; otherwise each row is its own
    copies: Callable[[B], Floats] | None = None  # if not pooled: how many units each row stands for, in equal shares
    inflation: Callable[[B], Floats] | None = None  # if not pooled: a further factor for each row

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
    shared = [UnitTotals(layer.factor, tally.totals()) for layer, tally in zip(pooled, tallies, strict=True)]
    found = Covariance(own, tuple(shared))
    return found if own.ndim == 2 else Covariance(found.variances())
