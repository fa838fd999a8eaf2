"""The corrected variance where rows are independent: Σ d²/((1 − h)(1 − a)).

d is a row's influence, h its leverage in the fits behind its weight, and a its share of its group's weight. An
estimator's own fit, such as an outcome model, shrinks only the residuals, so only their part of d is divided by
√(1 − its leverage). In a regression, its leverage there takes the place of a. A row that stands for many has the h and
a of one copy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._inference.estimate import WeightedGroups
from polars_psw._inference.sandwich import Linearised
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.variance.covariance import Layer
from polars_psw._weights.fitted_model import FittedModel

LEAST_LEFT = 0.05  # 1 − h counts as at least this, so a row that a fit passes through leaves the variance finite
LEAST_REST = 0.01  # and 1 − a as at least this
_SLACK = 0.06  # about the share of the variance that a bound gives away to the rows whose leverage it does not find
_FEW_PRODUCTS = 1 << 26  # with fewer rows × coefficients² than this, every leverage is found at once


class RowSums(NamedTuple):
    """A block's part of the corrected variances (q). The exact ones are at most the largest `slack` above these."""

    variances: Floats
    slack: list[Floats]  # empty if every leverage was found
    unmeasured: float  # Σa² over the rows that the estimator's own fits pass through


@dataclass(frozen=True, kw_only=True)
class RowCorrection:
    """The corrected variance of one estimate, block by block."""

    linearised: Linearised
    weighted_groups: WeightedGroups
    layer: Layer[Block]
    height: int  # the stored rows of all blocks

    def sums(self, block: Block, influence: Floats, *, exact: bool) -> RowSums:
        """A block's part of the corrected variances, from its rows' influence (q × rows).

        Unless `exact`, only the influential rows' leverage is found.

        Leverages add up to P, the number of coefficients, and 1/(1 − h) ≤ 1 + h/LEAST_LEFT. So rows whose terms are
        each below τ add at most τ·P/LEAST_LEFT by their leverage.
        """
        linearised, share = self.linearised, self.weighted_groups.share(block)
        pull = share if self.weighted_groups.coefficients is None else self.weighted_groups.coefficients.leverage(block)
        factors = self.layer.row_factors(block) / np.maximum(1 - pull, LEAST_REST)
        terms = influence * influence * factors
        size = linearised.size
        if not size:
            return RowSums(variances=terms.sum(axis=1), slack=[], unmeasured=0.0)
        residual = linearised.residual_part(block) if linearised.own else None
        copies = self.weighted_groups.weighting.scored.row_weights.copies(block)
        rows, slack, variances = None, [], np.zeros(len(terms))
        if not exact and self.height * size**2 > _FEW_PRODUCTS:
            variances = terms.sum(axis=1)
            # The block's share of the weight says roughly what share of the variance it holds.
            held = max(float((share * copies).sum()), block.height / self.height)
            most = terms if residual is None else (np.abs(residual) + np.abs(influence - residual)) ** 2 * factors
            limit = np.minimum(most.max(axis=1), variances * (_SLACK / held * LEAST_LEFT / size))
            rows = np.flatnonzero((most > limit[:, None]).any(axis=0))
            slack = [limit * (size / LEAST_LEFT)]
            if not len(rows):
                return RowSums(variances=variances, slack=slack, unmeasured=0.0)
            variances = variances - terms[:, rows].sum(axis=1)
        at = slice(None) if rows is None else rows
        left = _left(linearised.behind_weights, block, rows)
        if residual is None:
            return RowSums(variances=variances + (terms[:, at] / left).sum(axis=1), slack=slack, unmeasured=0.0)
        own_left = _left(linearised.own, block, rows)
        restored = influence[:, at] + residual[:, at] * (own_left**-0.5 - 1)
        variances += (restored**2 * factors[at] / np.maximum(left, LEAST_LEFT / own_left)).sum(axis=1)
        squares = share * share * copies
        return RowSums(
            variances=variances, slack=slack, unmeasured=float((squares[at] * (own_left <= LEAST_LEFT)).sum())
        )

    def exact_sums(self, block: Block) -> RowSums:
        """`sums` with every leverage, in a pass of its own."""
        return self.sums(block, self.linearised.whole(block), exact=True)


def inflated(layer: Layer[Block], weighted_groups: WeightedGroups, models: Sequence[FittedModel]) -> Layer[Block]:
    """The layer of rows with each squared influence divided by (1 − h)(1 − a), h being the leverage in `models`."""
    return replace(layer, inflation=partial(_inflation, weighted_groups, tuple(models)))


def _inflation(weighted_groups: WeightedGroups, models: Sequence[FittedModel], block: Block) -> Floats:
    return np.asarray(1 / (_left(models, block, None) * np.maximum(1 - weighted_groups.share(block), LEAST_REST)))


def _left(models: Sequence[FittedModel], block: Block, rows: Ints | None) -> Floats | float:
    """The product of 1 − h over the fits, for the given rows or else all."""
    left: Floats | float = 1.0
    for model in models:
        if rows is None:
            left = left * (1 - block.memo((model, "leverage"), partial(model.leverage, block)))
        else:
            left = left * (1 - model.leverage(block, rows))
    return np.maximum(left, LEAST_LEFT)
