"""`FittedModel`, the sandwich's interface to any fit behind an estimate, such as a score or outcome model."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TypeAlias

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.matrix import Matrix, leverage
from polars_psw._weights.row_weights import RowWeights

# For each fit: the derivatives of q estimates in each row's linear predictors (q × k × rows).
Slopes: TypeAlias = dict["FittedModel", Floats]


class FittedModel(ABC):
    """A fit as the sandwich sees it: coefficients β (k × terms, flat) that solve the equations Σ r_i ⊗ x_i = 0.

    x_i are row i's terms, and r_i its residuals, which depend on k linear predictors βx_i.

    The fit may depend on earlier ones through their predictors. With J the negative Jacobian of the equations and g an
    estimate's derivative in β, row i moves the estimate by λ·(r_i ⊗ x_i), where λ = gJ⁻¹.
    """

    row_weights: RowWeights  # that it was fitted with

    @property
    def rests_on(self) -> tuple["FittedModel", ...]:
        """The earlier fits whose coefficients move its predictors or its equations."""
        return ()

    @property
    def outside_covariance(self) -> Floats | None:
        """The covariance (size × size) of any part of its equations that comes from another sample."""
        return None

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of its coefficients."""

    @abstractmethod
    def matrix(self, block: Block) -> Matrix:
        """The block's rows of the model matrix, x."""

    @abstractmethod
    def residuals(self, block: Block) -> Floats:
        """The weighted residuals r (k × rows), which multiply x in the estimating equations."""

    @abstractmethod
    def solve(self, derivative: Floats) -> Floats:
        """λ = gJ⁻¹, from the estimates' derivative g in the coefficients (both q × size)."""

    @abstractmethod
    def curvature(self, block: Block) -> Floats:
        """W, minus the derivative of `residuals` in the predictors (k × k × rows), so that J = Σ W ⊗ xx′."""

    def leverage(self, block: Block, rows: Ints | None = None) -> Floats:
        """The leverage of one copy of each of these rows, or of all: W·x′J⁻¹x if there is one predictor."""
        matrix, curvature = self.matrix(block), self.curvature(block) / self.row_weights.copies(block)
        if rows is not None:
            matrix, curvature = matrix.take(rows), curvature[..., rows]
        return leverage(matrix, curvature, self._inverse)

    @cached_property
    def _inverse(self) -> Floats:
        return self.solve(np.eye(self.size))

    def pass_back(self, block: Block, slope: Floats | None, solved: Floats | None) -> Slopes:
        """The estimates' derivatives in the predictors of `rests_on`, by the chain rule through this fit.

        `slope` is their derivative in its own predictors, or None for 0. `solved` is λ, or None to hold β fixed.
        """
        return {}

    def moves(self, block: Block, coefficients: Floats) -> Floats:
        """The predictors (q × k × rows) of q sets of coefficients (q × size), with no offset."""
        matrix = self.matrix(block)
        return matrix.times(coefficients.reshape(-1, matrix.width)).reshape(len(coefficients), -1, block.height)

    def derivative(self, block: Block, slope: Floats) -> Floats:
        """A block's part of g (q × size), from the derivatives in its predictors (q × k × rows)."""
        return self.matrix(block).sums(slope.reshape(-1, block.height)).reshape(len(slope), -1)


def summed(*parts: Slopes) -> Slopes:
    """Derivatives that reach the same fits by different routes, added up."""
    out: Slopes = {}
    for part in parts:
        for model, slope in part.items():
            out[model] = out[model] + slope if model in out else slope
    return out
