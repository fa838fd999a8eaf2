"""The model matrix and offset of a score model, block by block."""

from dataclasses import dataclass

from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.likelihood import Likelihood, ModelRows
from polars_psw._weights.fitted_model import FittedModel, Slopes
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.regression import ModelTerms
from polars_psw._weights.scores.scorer import Scorer


@dataclass(frozen=True, eq=False)
class Features:
    """A score model's matrix and offset. The subclasses for recalibration derive theirs from earlier scores."""

    terms: ModelTerms

    @property
    def earlier(self) -> Scorer | None:
        """The earlier scores that the terms are derived from; None for a first model."""
        return None

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        """The fits whose predictors move its matrix or its offset."""
        return ()

    def matrix(self, block: Block) -> Matrix:
        """The block's rows of the model matrix."""
        return self.terms.encoding.matrix(block)

    def offset(self, block: Block) -> Floats | None:
        """The offset that is added to the linear predictors (k × rows); None if there is none."""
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
