"""Many refits of one model under other row weights, all sharing each matrix product.

Each starts from the full-sample fit and takes limited-memory BFGS steps preconditioned by the full-sample information,
so no replicate needs a Hessian of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.likelihood import Likelihood
from polars_psw._numeric.newton import Fit
from polars_psw._numeric.plan import Plan, total

MOST_STEPS = 60
AT_ONCE = 1 << 16  # row × replicate cells in each piece of element-wise work: what stays in a core's cache


def refit_many(
    likelihood: Likelihood, fit: Fit, multipliers: Callable[[Any], Floats], count: int, tolerance: float
) -> Plan[tuple[Floats, Mask]]:
    """Coefficients for each of `count` replicates, and which of them converged.

    `multipliers` gives a block's factors on the row weights (replicates × rows). A replicate stops when its Newton
    decrement has fallen to `tolerance` times its first. The others are for `newton.maximise` to settle.
    """

    def sums(beta: Floats, which: Ints, block: Any) -> tuple[Floats, Floats]:
        rows, factors = likelihood.rows(block), multipliers(block)
        eta = rows.predictors(beta).reshape(len(which), likelihood.predictors, -1)
        noise, piece = np.empty(len(which)), max(1, AT_ONCE // eta[0].size)
        for start in range(0, len(which), piece):
            part = slice(start, start + piece)
            residual = likelihood.family(eta[part], rows.y).residual
            np.multiply(residual, (factors[which[part]] * rows.weight)[:, None], out=eta[part])
            noise[part] = np.einsum("rkn,rkn->r", eta[part], residual)
        return rows.matrix.sums(eta.reshape(-1, eta.shape[-1])).reshape(beta.shape), noise

    result, converged = np.tile(fit.beta, (count, 1)), np.zeros(count, dtype=bool)
    which, beta, length = np.arange(count), result.copy(), np.ones(count)
    gradient, noise = yield from total(partial(sums, beta, which))
    history: list[tuple[Floats, Floats, Floats]] = []
    goal = np.maximum(tolerance * _dot(fit.information.solve(gradient), gradient), 1e-26 * fit.noise)
    for _ in range(MOST_STEPS):
        step = _direction(fit, history, gradient)
        rise = _dot(step, gradient)
        done = rise <= goal
        # Residuals that all but vanish mean complete separation, where a small gradient proves nothing.
        converged[which[done]] = noise[done] > 0.05 * fit.noise
        result[which[done]] = (beta + step)[done]
        if done.any():
            which, beta, gradient, noise, step, rise, goal, length = (
                a[~done] for a in (which, beta, gradient, noise, step, rise, goal, length)
            )
            history = [(s[~done], y[~done], r[~done]) for s, y, r in history]
        if not len(which):
            break
        size = length * np.minimum(1, 4 / np.abs(step).max(axis=1))
        step *= size[:, None]
        trial, trial_noise = yield from total(partial(sums, beta + step, which))
        change = gradient - trial
        bend = _dot(step, change)
        history.append((step, change, np.where(bend > 0, 1 / bend, 0.0)))
        # The likelihood is concave, so a slope that has turned steeply downhill means that the step went too far.
        taken = _dot(step, trial) > -0.8 * rise * size
        length = np.where(taken, 1.0, length / 2)
        beta = beta + step * taken[:, None]
        gradient, noise = np.where(taken[:, None], trial, gradient), np.where(taken, trial_noise, noise)
    return result, converged


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("rp,rp->r", left, right))


def _direction(fit: Fit, history: list[tuple[Floats, Floats, Floats]], gradient: Floats) -> Floats:
    """The two-loop recursion, for all replicates at once."""
    vector, shares = gradient.copy(), []
    for step, change, inverse in reversed(history):
        shares.append(inverse * _dot(step, vector))
        vector -= shares[-1][:, None] * change
    vector = fit.information.solve(vector)
    for (step, change, inverse), share in zip(history, reversed(shares), strict=True):
        vector += (share - inverse * _dot(change, vector))[:, None] * step
    return vector
