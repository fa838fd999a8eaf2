"""The likelihoods of outcome models, and their predictions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.solver.families import Curvature, Family, Logit


class Gaussian(Family):
    """Linear regression: ℓ = −(y − η)² / 2. No row is ever saturated."""

    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        self.residual = y - eta

    def loglik(self) -> Floats:
        return np.asarray(-0.5 * self.residual[0] ** 2)

    def curvature(self) -> Curvature:
        return {(0, 0): np.ones_like(self.residual[0])}

    def saturated(self, tail: float) -> Mask:
        return np.zeros_like(self.residual[0], dtype=bool)

    def misfit(self) -> Mask:
        return np.ones_like(self.residual[0], dtype=bool)


class Poisson(Gaussian):
    """Poisson regression: ℓ = yη − exp(η). A row is saturated when it is 0 and its mean is all but 0."""

    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        self._eta = eta[0]
        self._y = y
        self._mean = np.exp(self._eta)
        self.residual = (y - self._mean)[None]

    def loglik(self) -> Floats:
        return np.asarray(self._y * self._eta - self._mean)

    def curvature(self) -> Curvature:
        return {(0, 0): self._mean}

    def saturated(self, tail: float) -> Mask:
        return np.asarray((self._y == 0) & (self._mean < tail))


class RegressionKind(NamedTuple):
    """A kind of outcome model: its likelihood and its link."""

    family: type[Family]
    mean: Callable[[Floats], Floats]  # from the linear predictor
    slope: Callable[[Floats], Floats]  # of the mean in the linear predictor, from the mean


REGRESSIONS = {
    "gaussian": RegressionKind(family=Gaussian, mean=lambda eta: eta, slope=np.ones_like),
    "binomial": RegressionKind(family=Logit, mean=special.expit, slope=lambda mean: mean * (1 - mean)),
    "poisson": RegressionKind(family=Poisson, mean=np.exp, slope=lambda mean: mean),
}
