"""Weights that were moved until each group has the target's means, and what the sandwich needs to know of that.

In group g a weight w becomes w′ = w·exp(λ_g·x). With t a row's weight in the target, and ρ_g = Σw/Σt over the group and
over all rows, λ_g solves Σ (ρ_g·t − w′)·x = 0, where w′ counts in its own group alone. Each ρ_g is an estimate too, and
`GroupTotals` stands for those. Where the target's means come from elsewhere, t is 0 and a constant takes its place.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.solver.newton import Fit
from polars_psw._weights.fitted_model import FittedModel, Slopes, summed
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.weighting import Weights


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetMeans:
    """The terms to balance, and the means that each group is to reach.

    The means are those of the target population's rows, or of all groups pooled under their weights, or are given.
    """

    encoding: Encoding
    source: Literal["rows", "pooled", "given"]
    of_population: bool = False  # it is a step of `psw.population`, whose rows are not those of the tilt
    means: Floats | None = None  # if given: in the encoding's units, and NaN for a column that has none
    covariance: Floats | None = None  # of those, if they come from a sample
    named: dict[str, float] | None = None  # and in the terms' own units, for messages

    @property
    def wanted(self) -> Mask:
        """The columns that have a target."""
        return np.ones(self.encoding.width, dtype=bool) if self.means is None else ~np.isnan(self.means)

    def weights(self, before: Weights, block: Block) -> Floats:
        """Each row's weight t in the target's means; 0 if the means are given."""
        if self.source == "given":
            return np.zeros(block.height)
        return before.population(block) if self.source == "rows" else before.weights(block)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rebalancing(Weights, FittedModel):
    """The weights `before`, tilted in each group. To the sandwich it is one fit, with a predictor for each group."""

    before: Weights
    aim: TargetMeans
    fits: list[Fit]  # of each group
    totals: Floats  # each group's Σw
    ratios: Floats  # ρ
    row_weights: RowWeights

    def weights(self, block: Block) -> Floats:
        def compute() -> Floats:
            before = self.before.weights(block)
            own = np.take_along_axis(self.predictors(block), group_of(block)[None].astype(np.intp), 0)[0]
            return np.asarray(before * np.exp(own * (before != 0)))  # a row with no weight may overflow

        return block.memo((self, "weights"), compute)

    def predictors(self, block: Block) -> Floats:
        """λ_g·x for every group and row (groups × rows)."""
        beta = np.stack([fit.beta for fit in self.fits])
        return self.matrix(block).times(beta)

    def factors(self, block: Block) -> Floats:
        """The factor by which this and any earlier rebalancing would multiply a row's weight, in each group.

        The shape is groups × rows.
        """
        own = np.exp(self.predictors(block))
        return own * self.before.factors(block) if isinstance(self.before, Rebalancing) else own

    def population(self, block: Block) -> Floats:
        return self.weights(block) if self.aim.of_population else self.before.population(block)

    def slopes(self, block: Block, weight: Floats, population: Floats | None = None) -> Slopes:
        if self.aim.of_population and population is not None:
            weight, population = weight + population, None
        own = weight[:, None] * membership(block, len(self.fits))
        return summed({self: own, self._scale: own}, self.before.slopes(block, weight, population))

    def reweighted(self, row_weights: RowWeights) -> "Rebalancing":
        return replace(self, before=self.before.reweighted(row_weights), row_weights=row_weights)

    def product(self) -> list[Weights]:
        return [*self.before.product(), self]

    # What the sandwich needs.

    @property
    def models(self) -> tuple[FittedModel, ...]:
        return self, self._scale

    @cached_property
    def _scale(self) -> "GroupTotals":
        return GroupTotals(rebalancing=self, row_weights=self.row_weights)

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        return self.before.models

    @property
    def size(self) -> int:
        return len(self.fits) * self.aim.encoding.width

    @property
    def outside_covariance(self) -> Floats | None:
        if self.aim.covariance is None:
            return None
        return np.asarray(np.kron(np.outer(self.totals, self.totals), self.aim.covariance))

    def matrix(self, block: Block) -> Matrix:
        return self.aim.encoding.matrix(block)

    def targeted(self, block: Block) -> Floats:
        """Each row's weight in the target, scaled to each group's total: ρ_g·t (groups × rows)."""
        return block.memo((self, "targeted"), lambda: self.ratios[:, None] * self.aim.weights(self.before, block))

    def residuals(self, block: Block) -> Floats:
        return block.memo((self, "residuals"), lambda: self.targeted(block) - self._by_group(block))

    def curvature(self, block: Block) -> Floats:
        return np.asarray(np.eye(len(self.fits))[:, :, None] * self._by_group(block))

    def solve(self, derivative: Floats) -> Floats:
        pairs = zip(self.fits, np.split(derivative, len(self.fits), axis=1), strict=True)
        return np.hstack([fit.information.solve(part) for fit, part in pairs])

    def pass_back(self, block: Block, slope: Floats | None, solved: Floats | None) -> Slopes:
        if solved is None or not self.rests_on:
            return {}
        # Only pooled weights make t depend on w, and so on the earlier fits.
        moving = self.residuals(block) if self.aim.source == "pooled" else -self._by_group(block)
        return self.before.slopes(block, np.einsum("qkn,kn->qn", self.moves(block, solved), moving))

    def _by_group(self, block: Block) -> Floats:
        return block.memo((self, "by group"), lambda: membership(block, len(self.fits)) * self.weights(block))


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupTotals(FittedModel):
    """The logarithm of each ρ_g, which solves Σ (w − ρ_g·t) = 0 and scales all of its group's weights.

    It moves no weighted mean, but it does move an estimate that pools the groups, as a hazard ratio does.
    """

    rebalancing: Rebalancing
    row_weights: RowWeights

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        return self.rebalancing.rests_on

    @property
    def size(self) -> int:
        return len(self.rebalancing.totals)

    def matrix(self, block: Block) -> Matrix:
        return Matrix(np.ones((1, block.height)))

    def residuals(self, block: Block) -> Floats:
        return block.memo((self, "residuals"), lambda: self._by_group(block) - self.rebalancing.targeted(block))

    def curvature(self, block: Block) -> Floats:
        return np.asarray(np.eye(self.size)[:, :, None] * self.rebalancing.targeted(block))

    def leverage(self, block: Block, rows: Ints | None = None) -> Floats:
        """Zero for every row, since the tilt's intercept already counts this leverage."""
        return np.zeros(block.height if rows is None else len(rows))

    def solve(self, derivative: Floats) -> Floats:
        return derivative / self.rebalancing.totals

    def pass_back(self, block: Block, slope: Floats | None, solved: Floats | None) -> Slopes:
        if solved is None or not self.rests_on:
            return {}
        moving = self.residuals(block) if self.rebalancing.aim.source == "pooled" else self._by_group(block)
        return self.rebalancing.before.slopes(block, np.dot(solved, moving))

    def _by_group(self, block: Block) -> Floats:
        return np.asarray(membership(block, self.size) * self.rebalancing.before.weights(block))
