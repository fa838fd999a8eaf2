"""Likelihood families. An instance is one evaluated on a block's linear predictors (… × k × rows) and response.

Callers silence floating-point warnings: overflow to infinity is how a score reaches exactly 0 or 1. Leading axes hold
replicates, and are for `residual` alone. Throughout, η (`eta`) is the predictors and e the scores (groups × rows).
"""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np
from scipy import special

from polars_psw._numeric.arrays import Floats, Ints, Mask

# Non-negative row weights of the Hessian's blocks (k, m), k ≤ m. Blocks off the diagonal enter with a minus sign.
Curvature: TypeAlias = dict[tuple[int, int], Floats]


class Family(ABC):
    """Each row's log-likelihood ℓ(η, y) and its derivatives, without weights."""

    residual: Floats  # ∂ℓ/∂η, in the shape of η

    @abstractmethod
    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        """Evaluate at `eta` (… × k × rows), for the response `y` (rows)."""

    @abstractmethod
    def loglik(self) -> Floats:
        """ℓ for each row, up to a constant."""

    @abstractmethod
    def curvature(self) -> Curvature:
        """|∂²ℓ/∂η_k ∂η_m| for each row, by pair (k, m). A pair that is absent has none."""

    @abstractmethod
    def saturated(self, tail: float) -> Mask:
        """Which rows are saturated: those that give a probability below `tail` to some value that they do not have."""

    def unsaturated(self, tail: float) -> Curvature:
        """Weights whose Gram matrix is singular in just the directions that move saturated rows alone."""
        return {(0, 0): (~self.saturated(tail)).astype(float)}

    def margins(self, tail: float) -> list[tuple[Mask, Floats]]:
        """For each way of being saturated: its rows, and the signs (k × rows) of the changes in η that deepen it."""
        return [(self.saturated(tail), self._deepening())]

    def _deepening(self) -> Floats:
        return -np.ones_like(self.residual)

    @abstractmethod
    def misfit(self) -> Mask:
        """Which rows give their own value a probability of at most ½. There are none under complete separation."""


class GroupFamily(Family):
    """A model for membership of groups coded 0, 1, …."""

    name: str

    @staticmethod
    @abstractmethod
    def probabilities(eta: Floats) -> Floats:
        """Each group's score (groups × rows), each computed directly so that neither tail rounds to 0."""

    @staticmethod
    @abstractmethod
    def chain(eta: Floats, e: Floats, slope: Floats) -> Floats:
        """Turn derivatives in the log scores (groups × rows) into derivatives in the predictors (k × rows).

        That is Σ_g slope_g · ∂ log e_g / ∂η.
        """


class _Binary(GroupFamily):
    """A model of two groups, with one predictor. With s = 2y − 1, a row has its own value with chance F(sη)."""

    miss: Floats  # the chance of the other value
    _sign: Floats

    def _deepening(self) -> Floats:
        return self._sign[None]

    def saturated(self, tail: float) -> Mask:
        return np.asarray(self.miss[0] < tail)

    def misfit(self) -> Mask:
        return np.asarray(self.miss[0] >= 0.5)


class Logit(_Binary):
    """Logistic regression: F is the logistic function, so the residual is y − e₁."""

    name = "logit"

    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        self._eta = eta
        self._sign = np.asarray(2.0 * y - 1.0)
        # NumPy's vectorised exp is several times faster than special.expit, and this is the solver's inner loop.
        odds = eta * self._sign
        self._odds = np.exp(odds, out=odds)
        miss = odds + 1.0
        self.miss = np.reciprocal(miss, out=miss)
        self.residual = self.miss * self._sign

    def loglik(self) -> Floats:
        if self._odds.min() < 1e-300:  # 1 / odds would overflow
            return np.asarray(special.log_expit(self._eta[0] * self._sign))
        return np.asarray(-np.log1p(1.0 / self._odds[0]))

    def curvature(self) -> Curvature:
        return {(0, 0): self.miss[0] * (1.0 - self.miss[0])}

    @staticmethod
    def probabilities(eta: Floats) -> Floats:
        odds = np.exp(eta[0])
        return np.asarray(1.0 / (1.0 + np.array([odds, 1.0 / odds])))

    @staticmethod
    def chain(eta: Floats, e: Floats, slope: Floats) -> Floats:
        return np.asarray(slope[1:] * e[0] - slope[0] * e[1])


def _mills(x: Floats) -> Floats:
    """The inverse Mills ratio φ(x)/Φ(x), accurate in both tails."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)))


class Probit(_Binary):
    """Probit regression: F is the normal distribution function Φ, so the residual is s·φ(sη)/Φ(sη)."""

    name = "probit"

    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        self._sign = np.asarray(2.0 * y - 1.0)
        self._margin = eta * self._sign
        self._mills = _mills(self._margin)
        self.miss = special.ndtr(-self._margin)
        self.residual = self._mills * self._sign

    def loglik(self) -> Floats:
        return np.asarray(special.log_ndtr(self._margin[0]))

    def curvature(self) -> Curvature:
        return {(0, 0): np.maximum(self._mills * (self._mills + self._margin), 0.0)[0]}

    @staticmethod
    def probabilities(eta: Floats) -> Floats:
        return np.asarray(special.ndtr(np.vstack([-eta, eta])))

    @staticmethod
    def chain(eta: Floats, e: Floats, slope: Floats) -> Floats:
        return np.asarray(slope[1] * _mills(eta) - slope[0] * _mills(-eta))


class Multinomial(GroupFamily):
    """Multinomial logistic regression: predictor k is the log-odds of group k + 1 against group 0."""

    name = "multinomial"

    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        self._eta = eta
        self._e = self.probabilities(eta)
        self._own = y == np.arange(eta.shape[-2] + 1)[:, None]
        self.residual = self._own[1:] - self._e[..., 1:, :]

    def loglik(self) -> Floats:
        own = (self._e * self._own).sum(axis=0)
        if own.min() < 1e-300:  # a score has underflowed, so take the slower way in logarithms
            log_scores = special.log_softmax(np.pad(self._eta, ((1, 0), (0, 0))), axis=0)
            return np.asarray((log_scores * self._own).sum(axis=0))
        return np.asarray(np.log(own))

    def margins(self, tail: float) -> list[tuple[Mask, Floats]]:
        others = np.eye(len(self._e))[:, 1:, None]
        return [
            ((e < tail) & ~own, self._own[1:] - other) for e, own, other in zip(self._e, self._own, others, strict=True)
        ]

    def curvature(self) -> Curvature:
        return self._covariance(self._e)

    def saturated(self, tail: float) -> Mask:
        return np.asarray(((self._e < tail) & ~self._own).any(axis=0))

    def unsaturated(self, tail: float) -> Curvature:
        possible = (self._e >= tail) | self._own
        return self._covariance(possible / possible.sum(axis=0))

    def misfit(self) -> Mask:
        return np.asarray(((self._e <= 0.5) & self._own).any(axis=0))

    @staticmethod
    def _covariance(e: Floats) -> Curvature:
        pairs = [(k, m) for k in range(len(e) - 1) for m in range(k, len(e) - 1)]
        return {(k, m): e[k + 1] * (1.0 - e[k + 1] if k == m else e[m + 1]) for k, m in pairs}

    @staticmethod
    def probabilities(eta: Floats) -> Floats:
        e = np.concatenate([np.zeros_like(eta[..., :1, :]), eta], axis=-2)
        e -= e.max(axis=-2, keepdims=True)
        np.exp(e, out=e)
        e /= e.sum(axis=-2, keepdims=True)
        return e

    @staticmethod
    def chain(eta: Floats, e: Floats, slope: Floats) -> Floats:
        return np.asarray(slope[1:] - e[1:] * slope.sum(axis=0))


class NestedLogit(GroupFamily):
    """Nested (continuation-ratio) logits: predictor k is the log-odds of group k against the groups after it."""

    name = "nested_logit"

    def __init__(self, eta: Floats, y: Floats | Ints) -> None:
        step = np.arange(eta.shape[-2])[:, None]
        self._reached = y >= step
        self._sign = np.where(y == step, 1.0, -1.0)
        self._margin = eta * self._sign
        self._miss = special.expit(-self._margin) * self._reached
        self.residual = self._miss * self._sign

    def loglik(self) -> Floats:
        return np.asarray((special.log_expit(self._margin) * self._reached).sum(axis=0))

    def curvature(self) -> Curvature:
        return {(k, k): miss * (1.0 - miss) for k, miss in enumerate(self._miss)}

    def saturated(self, tail: float) -> Mask:
        return np.asarray(((self._miss < tail) & self._reached).any(axis=0))

    def margins(self, tail: float) -> list[tuple[Mask, Floats]]:
        saturated = (self._miss < tail) & self._reached
        steps = np.eye(len(self._miss))[:, :, None]
        return [(rows, self._sign * step) for rows, step in zip(saturated, steps, strict=True)]

    def unsaturated(self, tail: float) -> Curvature:
        return {(k, k): 1.0 * (miss >= tail) for k, miss in enumerate(self._miss)}

    def misfit(self) -> Mask:
        return np.asarray((self._miss >= 0.5).any(axis=0))

    @staticmethod
    def probabilities(eta: Floats) -> Floats:
        one = np.ones_like(eta[:1])
        reach = np.vstack([one, np.cumprod(special.expit(-eta), axis=0)])
        return np.asarray(reach * np.vstack([special.expit(eta), one]))

    @staticmethod
    def chain(eta: Floats, e: Floats, slope: Floats) -> Floats:
        later = np.cumsum(slope[:0:-1], axis=0)[::-1]
        return np.asarray(slope[:-1] * special.expit(-eta) - later * special.expit(eta))


GROUP_FAMILIES: dict[str, type[GroupFamily]] = {
    "logit": Logit,
    "probit": Probit,
    "multinomial": Multinomial,
    "nested_logit": NestedLogit,
}
