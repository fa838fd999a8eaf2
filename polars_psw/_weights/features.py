"""What a score model sees of a block: the encoded covariates, and what a recalibration derives from earlier scores."""

from dataclasses import dataclass

import numpy as np

from polars_psw._engine.batches import Block
from polars_psw._engine.selection import group_of
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.likelihood import Likelihood, ModelRows
from polars_psw._numeric.splines import natural_slopes
from polars_psw._weights.fitted_model import FittedModel, Slopes, summed
from polars_psw._weights.regression import ModelTerms
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scorer import Scorer


@dataclass(frozen=True, eq=False)
class Features:
    """The terms of a first model. A recalibration's are in the subclasses."""

    terms: ModelTerms

    @property
    def earlier(self) -> Scorer | None:
        """The scores that it is derived from."""
        return None

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        """The fits whose predictors move its matrix or its offset."""
        return ()

    def matrix(self, block: Block) -> Matrix:
        """The block's rows of the model matrix."""
        return self.terms.encoding.matrix(block)

    def offset(self, block: Block) -> Floats | None:
        """What is added to the predictors (k × rows)."""
        return None

    def pass_back(self, block: Block, beta: Floats, slope: Floats, solved: Floats | None, residuals: Floats) -> Slopes:
        """The derivatives in the predictors of `rests_on`, of Σ slope·(βx + offset) + Σ r·λx.

        `beta` is k × columns, `slope` q × k × rows, `solved` (λ) q × k × columns, and `residuals` (r) k × rows.
        """
        return {}

    def likelihood(self, family: type[GroupFamily], row_weights: RowWeights) -> Likelihood[Block]:
        """The likelihood of the groups, given these terms."""

        def rows(block: Block) -> ModelRows:
            return ModelRows(self.matrix(block), group_of(block), row_weights.fitting(block), self.offset(block))

        return Likelihood(family, row_weights.groups - 1, self.terms.width, rows)


@dataclass(frozen=True, eq=False)
class DecileFeatures(Features):
    """The encoded terms, and steps at the deciles of earlier scores.

    The steps are flat, so with the cuts held fixed nothing passes back through them.
    """

    scorer: Scorer
    lasting: bool

    @property
    def earlier(self) -> Scorer:
        return self.scorer

    def matrix(self, block: Block) -> Matrix:
        base = super().matrix(block)
        return block.memo(self, lambda: Matrix(self._dense(block, base), base.levels), lasting=self.lasting)

    def _dense(self, block: Block, base: Matrix) -> Floats:
        assert self.terms.adjustment is not None
        derived = self.terms.adjustment.terms(list(self.scorer.scores(block)), list(self.scorer.predictors(block)))
        return np.vstack([base.dense, *derived])


@dataclass(frozen=True, eq=False)
class RatioFeatures(DecileFeatures):
    """Those steps alone, with the earlier log-odds as an offset."""

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        return self.scorer.models

    def offset(self, block: Block) -> Floats:
        return self.scorer.log_odds(block)

    def pass_back(self, block: Block, beta: Floats, slope: Floats, solved: Floats | None, residuals: Floats) -> Slopes:
        parts = []
        for k in range(len(beta)):
            log_odds = np.zeros((len(beta) + 1, block.height))  # as a derivative in the earlier log scores
            log_odds[k + 1], log_odds[0] = 1.0, -1.0
            parts.append({model: slope[:, k, None] * own for model, own in self.scorer.chain(block, log_odds).items()})
        return summed(*parts)


@dataclass(frozen=True, eq=False)
class SplineFeatures(DecileFeatures):
    """A spline of each earlier predictor. Rows that are at the limit keep their scores and take no part in the fit."""

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        return self.scorer.models

    def _at_limit(self, block: Block) -> Mask:
        assert self.terms.adjustment is not None
        return np.asarray(self.scorer.scores(block).min(axis=0) <= self.terms.adjustment.floor)

    def _dense(self, block: Block, base: Matrix) -> Floats:
        return super()._dense(block, base) * ~self._at_limit(block)

    def offset(self, block: Block) -> Floats:
        return self.scorer.log_odds(block) * self._at_limit(block)

    def pass_back(self, block: Block, beta: Floats, slope: Floats, solved: Floats | None, residuals: Floats) -> Slopes:
        assert self.terms.adjustment is not None
        out = np.empty_like(slope)
        first = self.terms.encoding.dense_width
        for m, (eta, knots) in enumerate(zip(self.scorer.predictors(block), self.terms.adjustment.points, strict=True)):
            basis_slopes = natural_slopes(eta, knots) * ~self._at_limit(block)
            own = slice(first, first + len(basis_slopes))
            out[:, m] = np.einsum("qkn,kn->qn", slope, beta[:, own] @ basis_slopes)
            if solved is not None:
                out[:, m] += np.einsum("qkn,kn->qn", solved[..., own] @ basis_slopes, residuals)
            first = own.stop
        return dict.fromkeys(self.rests_on, out)
