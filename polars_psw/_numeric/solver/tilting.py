"""Exponential tilting: the least change, in entropy, that gives weights w chosen means m.

The new weights are w·exp(βx), where β maximises the concave function W·βm − Σ w·exp(βx), and W = Σw. Its gradient is
W·m − Σ w·exp(βx)·x, so at the maximum the means are m and, by the intercept, the total is still W.

If m is on the edge of what the rows span, some weights go to 0, just as scores do under separation. If it is beyond the
edge, Newton's method soon meets a β with βx < βm in every row, which proves that no weights can reach it.
"""

from dataclasses import dataclass, replace

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import B, Plan
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.solver.families import Curvature, Family
from polars_psw._numeric.solver.likelihood import Evaluation, Likelihood, ModelRows
from polars_psw._numeric.solver.newton import Fit, SeparationError, StalledError, maximise

_ROUNDING = 1e-7  # of βx: a row that is this close to βm may be on the edge, and so proves nothing


class OutOfReachError(FitError):
    """The error for target means that no weights can give. Along `direction` the rows fall short of them."""

    def __init__(self, direction: Floats) -> None:
        super().__init__("the target means are out of reach", code="out_of_reach")
        self.direction = direction


class Exponential(Family):
    """The family for exponential tilting: ℓ = −exp(η).

    In place of a response it takes βm, the predictor at the target.
    """

    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        self._eta = eta[0]
        self._at_target = y
        self._factor = np.exp(self._eta)
        self.residual = -self._factor[None]

    def loglik(self) -> Floats:
        return np.asarray(self.residual[0])

    def curvature(self) -> Curvature:
        return {(0, 0): self._factor}

    def saturated(self, tail: float) -> Mask:
        return np.asarray(self._factor < tail)

    def misfit(self) -> Mask:
        return np.asarray(self._eta >= self._at_target - _ROUNDING)


@dataclass(frozen=True)
class Tilting(Likelihood[B]):
    """The tilting objective W·βm − Σ w·exp(βx), as a likelihood of the `Exponential` family with one predictor."""

    means: Floats  # m, which is 1 for the intercept
    weight: float  # W

    def evaluate(self, block: B, beta: Floats) -> tuple[ModelRows, Family]:
        rows = self.rows(block)
        eta = rows.predictors(beta)
        eta *= rows.weight != 0  # a row that is left out may overflow, and 0 × ∞ is NaN
        return rows, Exponential(eta, np.asarray(beta @ self.means))

    def measure(self, beta: Floats, *, information: bool, dtype: type = np.float64) -> Plan[Evaluation]:
        found = yield from super().measure(beta, information=information, dtype=dtype)
        linear = self.weight * (2 + float(beta @ self.means))  # the 2 keeps it from 0, where rounding would loom
        return replace(found, loglik=found.loglik + linear, gradient=found.gradient + self.weight * self.means)

    def unsaturated_gram(self, beta: Floats, tail: float) -> Plan[Floats]:
        """The Gram matrix of the unsaturated rows, plus m m′.

        The target counts as a row that is never saturated, since a way to the limit must leave βm as it is.
        """
        return (yield from super().unsaturated_gram(beta, tail)) + np.outer(self.means, self.means)


def check_dependent(gram: Floats, allowed: Mask, free: Mask, means: Floats, numeric: Mask) -> None:
    """Raise unless each term that is `allowed` but not `free` depends on the others at the target as it does in X′X.

    Indicators do so exactly or not at all. `numeric` terms may be off by their rounding.
    """
    dependent = allowed & ~free
    if not dependent.any():
        return
    cholesky = Cholesky(gram, free, tolerance=0.0)
    null = cholesky.null_space(gram, dependent)
    sizes = np.abs(null) @ np.sqrt(gram.diagonal() / gram[0, 0])
    gaps = null @ means
    excess = np.abs(gaps) / (np.where(numeric[dependent], 1e-6, 1e-10) * sizes + 1e-13)
    if excess[worst := excess.argmax()] > 1:
        raise OutOfReachError(null[worst] * np.sign(gaps[worst]))


def tilt(tilting: Tilting[B], start: Floats, free: Mask, *, steer: Floats | None, reuse: bool) -> Plan[Fit]:
    """Fit the tilting coefficients β, with the arguments of `maximise`. Raises `OutOfReachError` if there are none."""
    try:
        return (yield from maximise(tilting, start, free, steer=steer, reuse=reuse))
    except (SeparationError, StalledError) as error:
        raise OutOfReachError(error.beta) from None
