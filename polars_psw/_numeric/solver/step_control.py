"""Step control for Newton's method: which way to go, how far, and when to stop."""

from dataclasses import dataclass, replace

import numpy as np

from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import B, Plan
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.solver.likelihood import Evaluation, Likelihood

# On the Newton decrement against the residuals' sum of squares: about the square of the largest standardised imbalance.
# The step that meets it is still taken, which squares the error again.
TOLERANCE = 1e-18
MOST_HALVINGS = 60
PUSH = 800.0  # takes a linear predictor past 745, where exp underflows and the score is exactly 0 or 1


@dataclass(frozen=True)
class Point:
    """An iterate of Newton's method: the coefficients, and the likelihood there."""

    beta: Floats
    evaluation: Evaluation
    escape: Floats  # the direction of separation found so far, or 0; `beta` includes PUSH times it


@dataclass(frozen=True)
class Step:
    """A proposed change in the coefficients, and what it says of convergence."""

    change: Floats  # H⁻¹g, for the information H and the gradient g
    decrement: float  # g'H⁻¹g over the residuals' sum of squares
    rate: float  # the decrement over that of the step before; 0 for a first step

    @classmethod
    def at(cls, point: Point, information: Floats, moving: Mask, previous: "Step | None") -> "Step":
        """The damped Newton step from a point, in the `moving` coefficients."""
        here = point.evaluation
        change = damped_step(information, here.gradient, point.beta - PUSH * point.escape, moving)
        decrement = float(change @ here.gradient / (here.noise + 1e-9 * here.weight))
        rate = 0.0 if previous is None else decrement / max(previous.decrement, 1e-300)
        return cls(change=change, decrement=decrement, rate=rate)

    @property
    def slow(self) -> bool:
        """Whether convergence is merely linear, as with an outdated matrix or with separated rows."""
        return self.rate > 0.1

    def is_last(self, goal: float) -> bool:
        """Whether the fit ends with this step. A `goal` above TOLERANCE counts only while convergence is fast."""
        stalled = self.decrement < 1e-14 and self.rate > 0.9  # rounding allows no better
        return stalled or self.decrement < (goal if 0 < self.rate < 0.02 else TOLERANCE)

    def is_last_but_one(self, goal: float) -> bool:
        """Whether the next step will meet the goal, at the present rate."""
        return self.decrement * (self.rate or 1) < goal


def moving_terms(information: Floats, here: Evaluation, free: Mask) -> Mask:
    """The free coefficients, less those whose rows are all at their limit and so have no slope or curvature."""
    return free & (np.abs(information.diagonal()) + np.abs(here.gradient) > 1e-40 * here.weight)


def damped_step(information: Floats, gradient: Floats, beta: Floats, moving: Mask) -> Floats:
    """The damped Newton step (H + diag(|g| / (4 + |β|)))⁻¹ g in the `moving` coefficients, and 0 in the others.

    A rare level can overshoot by hundreds while the likelihood as a whole still rises, and step halving would not
    notice. This damping holds each coefficient's move near 4 + its size, and vanishes with the gradient.
    """
    damped = information.copy()
    damped[np.diag_indices_from(damped)] += np.abs(gradient) / (4 + np.abs(beta))
    return Cholesky(damped, moving, 1e-14).solve(gradient)  # collinear terms are out, so a weak direction is a real one


def climb(likelihood: Likelihood[B], point: Point, change: Floats, *, renew: bool, dtype: type) -> Plan[Point | None]:
    """The point reached by `change`, halved until the likelihood does not fall; None if it always does.

    The new point has an information matrix, multiplied in `dtype`, if `renew` or if the step had to be halved.
    """
    for _ in range(MOST_HALVINGS):
        beta = point.beta + change
        trial = yield from likelihood.measure(beta, information=renew, dtype=dtype)
        if no_worse(trial, point.evaluation, 1e-12):
            return replace(point, beta=beta, evaluation=trial)
        change = change / 2
        renew = True
    return None


def no_worse(trial: Evaluation, before: Evaluation, slack: float) -> bool:
    """Whether the log-likelihood has fallen by at most the share `slack`. False for NaN."""
    return bool(trial.loglik >= before.loglik - slack * (abs(before.loglik) + 1e-9 * before.weight))


def bfgs_update(information: Floats, change: Floats, fall: Floats) -> Floats:
    """The BFGS update H + yy'/y's − Hss'H/s'Hs of a reused information H, where step s made the gradient fall by y."""
    expected = information @ change
    if min(fall @ change, expected @ change) <= 0:  # the result would not be positive definite
        return information
    return information + np.outer(fall, fall / (fall @ change)) - np.outer(expected, expected / (expected @ change))
