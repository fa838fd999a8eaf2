"""Maximum likelihood by Newton's method, to the limit where rows are separated.

The loop is here. `step_control` controls each step, `precision` the short cuts of a large fit, `escape` the check for
separation, and `negative_weights` what can go wrong when the likelihood is not concave.
"""

from dataclasses import dataclass

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Remedy, say
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import B, Plan
from polars_psw._numeric.solver import negative_weights
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.solver.escape import SeparationCheck
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.likelihood import Evaluation, Likelihood
from polars_psw._numeric.solver.precision import Precision
from polars_psw._numeric.solver.step_control import Point, Step, bfgs_update, climb, moving_terms

MOST_STEPS = 300
PATIENCE = 60  # steps, after which a fit that has all but decided nearly every row is given up


class SeparationError(FitError):
    """The error for complete separation: the coefficients `beta` predict every row, so there is no maximum."""

    def __init__(self, beta: Floats) -> None:
        super().__init__(say("the terms predict every {row} perfectly"), code="no_overlap")
        self.beta = beta


class StalledError(FitError):
    """The error for a fit that was given up at the coefficients `beta`. If `apart`, nearly every row is saturated."""

    def __init__(self, beta: Floats, *, apart: bool) -> None:
        remedy = Remedy("Remove or coarsen the most extreme covariates.")
        super().__init__("The fit did not converge. ", remedy, code="no_convergence")
        self.beta = beta
        self.apart = apart


@dataclass(frozen=True, eq=False)
class Fit:
    """A solution of the score equations. Each vector has one entry for each coefficient."""

    beta: Floats
    free: Mask  # not constant or collinear
    escape: Floats  # the direction in which the likelihood rises for ever; 0 without separation
    undetermined: Floats  # directions (one in each row) about which the rows that are not separated say nothing
    restart: Floats  # `beta` without its part in those: a safe start for a fit to other rows
    information: Cholesky  # of minus the Hessian
    noise: float  # the weighted sum of squared residuals
    iterations: int


def maximise(
    likelihood: Likelihood[B], start: Floats, free: Mask, *, steer: Floats | None = None, reuse: bool = False
) -> Plan[Fit]:
    """Solve the score equations Σ w·r(β)·x = 0 for the `free` coefficients, from `start`.

    `steer` is an approximate information matrix to start from. With `reuse`, a matrix serves for as long as the steps
    converge quickly; that pays where a pass is cheap, as it is in memory. Raises `SeparationError` under complete
    separation, and `StalledError` or another `FitError` if there is no maximum for another reason.
    """
    point = yield from _first_point(likelihood, start, information=steer is None)
    signed = point.evaluation.signed
    precision = Precision.at_start(point.evaluation, steered=point.evaluation.information is None)
    separation = SeparationCheck(likelihood, free)
    step: Step | None = None
    for iteration in range(1, MOST_STEPS + 1):
        here = point.evaluation
        information = steer if here.information is None else here.information
        assert information is not None
        _check_usable(point, information)
        if signed and negative_weights.has_run_away(point, start, iteration):
            break
        if iteration > PATIENCE and _is_decided(here):
            break
        precise = precision.review(information, iteration)
        goal = precision.goal
        moving = moving_terms(information, here, free)
        concave = not signed or negative_weights.is_concave(information, moving)
        if not concave:
            information = negative_weights.made_concave(information, moving)
        step = Step.at(point, information, moving, previous=step)

        # Only the true information at this very point can end the fit, or show that rows are separated.
        if precise and here.information is not None:
            last = step.is_last(goal) and _gains_little(step, here)
            drifting = signed and negative_weights.is_drifting(step)
            if concave and separation.is_due(here, step, iteration, last=last or drifting):
                precision.tame = False
                if limit := (yield from separation.push_to_limit(point, iteration)):
                    point, step = limit, None
                    continue
            if drifting or (last and not concave):
                break
            if last:
                return _finished(point, step.change, free, information, Cholesky(information, moving), iteration)

        renew = not reuse or signed or step.slow or step.is_last_but_one(goal)
        change = step.change * separation.stride(here, step)
        higher = yield from climb(likelihood, point, change, renew=renew, dtype=precision.dtype)
        if higher is None:
            break
        if higher.evaluation.information is None:
            steer = bfgs_update(information, change, here.gradient - higher.evaluation.gradient)
        point = higher
    if signed:
        raise negative_weights.no_maximum()
    raise StalledError(point.beta, apart=_is_decided(point.evaluation))


def least_squares(likelihood: Likelihood[B], start: Floats, free: Mask) -> Plan[Fit]:
    """Solve X'WXβ = X'Wy, for a quadratic likelihood. One step does; a second removes the rounding of the first."""
    first = yield from likelihood.measure(start, information=True)
    assert first.information is not None
    cholesky = Cholesky(first.information, free)
    if first.signed:
        gram = yield from likelihood.gram()
        if negative_weights.has_lost_a_term(cholesky, gram, free, first.weight / first.used):
            raise negative_weights.no_maximum()
    beta = start + cholesky.solve(first.gradient)
    second = yield from likelihood.measure(beta, information=False)
    point = Point(beta=beta, evaluation=second, escape=np.zeros_like(beta))
    return _finished(point, cholesky.solve(second.gradient), free, first.information, cholesky, iterations=2)


def _first_point(likelihood: Likelihood[B], start: Floats, *, information: bool) -> Plan[Point]:
    """The first iterate: `start`; or 0, with its information, if a start from other rows fits worse than that."""
    here = yield from likelihood.measure(start, information=information)
    if issubclass(likelihood.family, GroupFamily) and start.any():
        at_zero = -here.weight * np.log(likelihood.predictors + 1)
        if not here.loglik > 1.01 * at_zero:
            start = np.zeros_like(start)
            here = yield from likelihood.measure(start, information=True)
    return Point(beta=start, evaluation=here, escape=np.zeros_like(start))


def _check_usable(point: Point, information: Floats) -> None:
    here = point.evaluation
    if not here.misfit:
        raise SeparationError(point.beta)
    if np.isfinite(here.loglik) and np.isfinite(information).all():
        return
    if here.signed and here.loglik > 0:
        raise negative_weights.no_maximum()
    remedy = Remedy("Look for absurd values in the covariates, or rescale them.")
    raise FitError("The likelihood overflows. ", remedy, code="invalid_values")


def _is_decided(here: Evaluation) -> bool:
    return here.saturated > 0.9 * here.used


def _gains_little(step: Step, here: Evaluation) -> bool:
    """Whether the step's expected gain is small against the log-likelihood itself.

    Far from a Poisson fit, the squared residuals are so vast that any decrement looks small against them.
    """
    return bool(step.change @ here.gradient < 1e-3 * (abs(here.loglik) + here.weight))


def _finished(
    point: Point, change: Floats, free: Mask, information: Floats, cholesky: Cholesky, iterations: int
) -> Fit:
    beta = point.beta + change
    undetermined = cholesky.null_space(information, free)
    return Fit(
        beta=beta,
        free=free,
        escape=point.escape,
        undetermined=undetermined,
        restart=beta - beta[free & ~cholesky.kept] @ undetermined,
        information=cholesky,
        noise=point.evaluation.noise,
        iterations=iterations,
    )
