"""A weighted likelihood, and the passes over the rows that measure it.

A row is in use if its weight is not 0. A weight may be negative, as some surveys' replicate weights are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matrix import GramParts, Matrix, assemble
from polars_psw._numeric.plan import B, Plan, total
from polars_psw._numeric.solver.families import Curvature, Family

SATURATED = 1e-6  # a row is saturated if it gives less than this chance to some value that it does not have

# One Gram matrix for each pair of predictors k ≤ m, or None where the pair has no curvature.
_Grams: TypeAlias = tuple[GramParts | None, ...]


class ModelRows(NamedTuple):
    """One block's model matrix, response, weights and any offset. `y` and `weight` have one value for each row."""

    matrix: Matrix
    y: Floats | Ints
    weight: Floats
    offset: Floats | None = None  # predictors × rows

    def predictors(self, beta: Floats) -> Floats:
        """η = Xβ + offset (k × rows), for k vectors of coefficients, stacked or laid end to end."""
        eta = self.matrix.times(beta.reshape(-1, self.matrix.width))
        if self.offset is None:
            return eta
        by_model = eta.reshape(-1, *self.offset.shape)
        return (by_model + self.offset).reshape(eta.shape)


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at one point, as sums over the rows with weights w and residuals r = ∂ℓ/∂η."""

    loglik: float  # Σ w·ℓ
    gradient: Floats  # Σ w·r·x
    information: Floats | None  # minus the Hessian (size × size), if it was asked for
    noise: float  # Σ |w|·r²: what a gradient is small against
    weight: float  # Σ |w|
    signed: bool  # whether any weight is negative
    used: int  # the number of rows in use
    saturated: int  # how many of those are saturated
    misfit: int  # how many have a value that is not more likely than not


@dataclass(frozen=True)
class Likelihood(Generic[B]):
    """The log-likelihood Σ w·ℓ(Xβ + offset, y) of a model with `predictors` linear predictors of `width` terms each.

    Coefficients are one flat vector: all terms of the first predictor, then of the second, and so on.
    """

    family: type[Family]
    predictors: int
    width: int
    rows: Callable[[B], ModelRows]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.predictors * self.width

    def evaluate(self, block: B, beta: Floats) -> tuple[ModelRows, Family]:
        """A block's rows, and the family evaluated on them."""
        rows = self.rows(block)
        eta = rows.predictors(beta)
        if not rows.weight.all():  # a row that is left out may be predicted infinitely badly, and 0 × ∞ is NaN
            eta *= rows.weight != 0
        return rows, self.family(eta, rows.y)

    def measure(self, beta: Floats, *, information: bool, dtype: type = np.float64) -> Plan[Evaluation]:
        """Evaluate the likelihood in one pass. `dtype` is the precision of the information's products alone."""

        def sums(block: B) -> tuple[float, Floats, _Grams | None, float, float, int, int, int, int]:
            rows, fitted = self.evaluate(block, beta)
            in_use = rows.weight != 0
            signed = rows.weight.min() < 0
            weighted = fitted.residual * rows.weight
            magnitude = np.abs(rows.weight) if signed else rows.weight
            return (
                np.dot(rows.weight, fitted.loglik()),
                rows.matrix.sums(weighted).ravel(),
                _grams(rows.matrix, fitted.curvature(), rows.weight, dtype) if information else None,
                float(np.vdot(fitted.residual * magnitude if signed else weighted, fitted.residual)),
                magnitude.sum(),
                int(signed),
                int(np.count_nonzero(in_use)),
                int(np.count_nonzero(fitted.saturated(SATURATED) & in_use)),
                int(np.count_nonzero(fitted.misfit() & in_use)),
            )

        loglik, gradient, grams, noise, weight, signed_blocks, used, saturated, misfit = yield from total(sums)
        return Evaluation(
            loglik=loglik,
            gradient=gradient,
            information=None if grams is None else self._join(grams),
            noise=noise,
            weight=weight,
            signed=signed_blocks > 0,
            used=used,
            saturated=saturated,
            misfit=misfit,
        )

    def gram(self) -> Plan[Floats]:
        """X'X (width × width) over the rows in use."""

        def sums(block: B) -> GramParts:
            rows = self.rows(block)
            return rows.matrix.gram(rows.weight != 0)

        return assemble((yield from total(sums)))

    def unsaturated_gram(self, beta: Floats, tail: float) -> Plan[Floats]:
        """A matrix (size × size) that is singular in just the directions that move saturated rows alone."""

        def sums(block: B) -> _Grams:
            rows, fitted = self.evaluate(block, beta)
            return _grams(rows.matrix, fitted.unsaturated(tail), rows.weight != 0)

        return self._join((yield from total(sums)))

    def _join(self, grams: _Grams) -> Floats:
        if self.predictors == 1 and grams[0] is not None:  # with thousands of terms, even a copy is dear
            return assemble(grams[0])
        out = np.zeros((self.predictors, self.width, self.predictors, self.width))
        for (k, m), parts in zip(_pairs(self.predictors), grams, strict=True):
            if parts is not None:
                out[k, :, m] = out[m, :, k] = assemble(parts) if k == m else -assemble(parts)
        return out.reshape(self.size, self.size)


def _pairs(predictors: int) -> list[tuple[int, int]]:
    return [(k, m) for k in range(predictors) for m in range(k, predictors)]


def _grams(matrix: Matrix, curvature: Curvature, weight: Floats | Mask, dtype: type = np.float64) -> _Grams:
    pairs = _pairs(max(curvature)[0] + 1)
    return tuple(matrix.gram(curvature[pair] * weight, dtype) if pair in curvature else None for pair in pairs)
