"""Maximum likelihood by Newton's method, to the limit where rows are separated."""

from dataclasses import dataclass, replace

import numpy as np

from polars_psw._errors import FitError
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.likelihood import SATURATED, Likelihood, Rows, State
from polars_psw._numeric.linear import Factor
from polars_psw._numeric.plan import Plan, drive

# On the Newton decrement against the residuals' sum of squares: about the square of the largest standardised imbalance.
# The step that meets it is still taken, which squares the error again.
TOLERANCE = 1e-18
EARLY = 2e-11
MOST_STEPS = 300
PUSH = 100.0  # takes a saturated linear predictor past 745, where exp underflows and the score is exactly 0 or 1


class SeparationError(FitError):
    """Every row is predicted perfectly, so the likelihood has no maximum."""

    def __init__(self, beta: Floats) -> None:
        super().__init__("the terms predict every row perfectly")
        self.beta = beta


@dataclass(frozen=True, eq=False)
class Fit:
    beta: Floats
    free: Mask  # not constant or collinear
    escape: Floats  # the direction in which the likelihood rises for ever; 0 without separation
    restart: Floats  # `beta` without its part along `escape`: a safe start for a fit to other rows
    information: Factor
    noise: float
    iterations: int


def maximise(
    likelihood: Likelihood, start: Floats, free: Mask, *, steer: Floats | None = None, reuse: bool = False
) -> Plan[Fit]:
    """Solve the score equations.

    `steer` is an approximate information matrix to start from. With `reuse`, a matrix serves for as long as the steps
    converge quickly; that pays where a pass is cheap, as it is in memory.
    """
    beta, escape = start, np.zeros_like(start)
    state = yield from likelihood.measure(beta, information=steer is None)
    # With this many rows and a tame matrix, the information may be taken a step early, and its blocks multiplied in
    # single precision: that moves a standard error by about 1e-10. The gradient, and so the estimate, stays double.
    tame = steer is not None and state.rows >= 500_000 and _conditioned(steer, 1e3)
    previous, examined = np.inf, (0, SATURATED)
    for iteration in range(1, MOST_STEPS + 1):
        if not state.misfit:
            raise SeparationError(beta)
        exact, tame = state.information is not None, tame and iteration < 8
        goal, dtype = (EARLY, np.float32) if tame else (TOLERANCE, np.float64)
        steer = state.information if exact else steer
        assert steer is not None
        if not (np.isfinite(state.loglik) and np.isfinite(steer).all()):
            raise FitError("the likelihood overflows; rescale the covariates, or look for absurd values in them")
        moving = free & (steer.diagonal() > 1e-40 * state.weight)
        step = _step(steer, state.gradient, beta, moving)
        decrement = float(step @ state.gradient) / (state.noise + 1e-9 * state.weight)
        rate, previous = decrement / previous, max(decrement, 1e-300)
        stalled = decrement < 1e-14 and rate > 0.9  # rounding allows no better
        done = exact and (decrement < (goal if 0 < rate < 0.02 else TOLERANCE) or stalled)

        # Separated rows show as steps that gain the same factor each time. A last look uses a stricter idea of
        # saturation, in case rows that are merely extreme spoiled the earlier ones.
        look = (state.saturated, SATURATED**2 if done and not escape.any() else SATURATED)
        if state.saturated and look != examined and (done or (exact and rate > 0.1)):
            examined, base = look, beta - PUSH * escape
            direction = yield from likelihood.escape(beta, base, free, look[1])
            if direction.any():
                trial = yield from likelihood.measure(base + PUSH * direction, information=True)
                if _no_worse(trial, state):
                    beta, escape, state, previous = base + PUSH * direction, direction, trial, np.inf
                    examined = (state.saturated, SATURATED)
                    continue
                if done:
                    return Fit(
                        beta + step, free, direction, base - direction, Factor(steer, moving), state.noise, iteration
                    )
        if done:
            restart = beta - (PUSH + 1) * escape
            return Fit(beta + step, free, escape, restart, Factor(steer, moving), state.noise, iteration)

        renew = not reuse or rate > 0.1 or decrement * (rate or 1) < goal
        for _ in range(60):
            trial = yield from likelihood.measure(beta + step, information=renew, dtype=dtype)
            if _no_worse(trial, state):
                break
            step, renew = step / 2, True
        else:
            break
        steer = None if renew else _updated(steer, step, state.gradient - trial.gradient)
        beta, state = beta + step, trial
    raise FitError(f"the fit did not converge in {iteration} steps; remove or coarsen the most extreme covariates")


def least_squares(likelihood: Likelihood, start: Floats, free: Mask) -> Plan[Fit]:
    """For a quadratic likelihood, which one step solves. A second removes the rounding of the first."""
    state = yield from likelihood.measure(start, information=True)
    assert state.information is not None
    factor = Factor(state.information, free)
    beta = start + factor.solve(state.gradient)
    state = yield from likelihood.measure(beta, information=False)
    return Fit(beta + factor.solve(state.gradient), free, np.zeros_like(beta), beta, factor, state.noise, 2)


def _conditioned(information: Floats, most: float) -> bool:
    scale = np.sqrt(information.diagonal())
    if not 0 < scale.max() < most * scale.min():
        return False
    values = np.linalg.eigvalsh(information / scale / scale[:, None])
    return bool(values[-1] < most * values[0])


def _no_worse(trial: State, state: State) -> bool:
    return bool(trial.loglik >= state.loglik - 1e-12 * (abs(state.loglik) + 1e-9 * state.weight))


def _step(information: Floats, gradient: Floats, beta: Floats, moving: Mask) -> Floats:
    # A rare level can overshoot by hundreds while the likelihood as a whole still rises, and step halving would not
    # notice. This damping holds each coefficient's move near 4 + its size, and vanishes with the gradient.
    damped = information.copy()
    damped[np.diag_indices_from(damped)] += np.abs(gradient) / (4 + np.abs(beta))
    return Factor(damped, moving).solve(gradient)


def _updated(information: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS correction of a matrix that is being reused."""
    expected = information @ step
    if min(change @ step, expected @ step) <= 0:
        return information
    return information + np.outer(change, change / (change @ step)) - np.outer(expected, expected / (expected @ step))


def warm_start(likelihood: Likelihood, sample: Rows, free: Mask | None = None) -> tuple[Floats, Floats, bool]:
    """Rough coefficients from a sample, the information for each unit of weight, and whether no term is near collinear.

    A ridge keeps levels that happen to be separated in the sample near 0. It shapes the start only, never the result.
    """
    local = replace(likelihood, rows=lambda _: sample)
    ridge, beta = 0.5 * sample.weight.mean(), np.zeros(likelihood.size)
    free = np.ones(len(beta), dtype=bool) if free is None else free
    information, near = np.eye(len(beta)), False
    for attempt in range(10):
        renew = not attempt or near
        plan = local.measure(beta, information=renew, dtype=np.float32)
        state = drive(plan, lambda tasks: [tasks[0].function(None)])
        gradient = state.gradient - ridge * beta
        if state.information is not None:
            if not np.isfinite(state.information).all():
                break
            information = state.information + ridge * np.eye(len(beta))
        step = _step(information, gradient, beta, free)
        beta = beta + step
        if near and state.information is not None:
            return beta, information / state.weight, _conditioned(state.information, 1e4)
        near = step @ gradient < 1e-2 * state.noise or attempt == 8
    return np.zeros_like(beta), information / state.weight, False
