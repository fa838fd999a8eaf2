"""Many refits of one model under other row weights.

Each starts from the full-sample fit and takes limited-memory BFGS steps preconditioned by the full-sample information,
so no replicate needs a Hessian of its own; except one with negative weights, which needs one to confirm its maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import B, Plan, together
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.solver.likelihood import Likelihood
from polars_psw._numeric.solver.negative_weights import is_concave
from polars_psw._numeric.solver.newton import Fit
from polars_psw._numeric.solver.replicate_gradients import ReplicateGradients
from polars_psw._numeric.solver.step_control import moving_terms

MOST_STEPS = 60
MEMORY = 16  # how many earlier steps shape the next
COARSE = 1e-10  # the least tolerance that single precision can meet
LIMIT = 36  # a change in a predictor that leaves a chance of about 1e-16
LONGEST_STEP = 4  # in any coefficient
MOST_HESSIAN_CELLS = 1 << 22  # held at a time, while replicates with negative weights are confirmed


def refit_many(
    likelihood: Likelihood[B], fit: Fit, multipliers: Callable[[B], Floats], count: int, tolerance: float
) -> Plan[tuple[Floats, Mask]]:
    """Coefficients (count × size) for each of `count` replicates, and which of them converged.

    `multipliers` gives a block's factors on the row weights (count × rows), of either sign. A replicate stops when its
    Newton decrement has fallen to `tolerance` times its first. The others are for `newton.maximise` to settle.
    """
    betas = np.tile(fit.beta, (count, 1))
    converged = np.zeros(count, dtype=bool)
    # Where a few outliers hold most of a term's information, it flatters the decrement of a replicate without them.
    diagonal = fit.information.diagonal
    dominance = diagonal.max() / diagonal[:: likelihood.width].max()
    if dominance > 1e6:
        return betas, converged
    caution = max(1.0, dominance / 100)
    strict = tolerance / caution
    leeway = max(tolerance, 1e-9) / caution / strict
    floor = 1e-9 * fit.noise  # well above where the rounding of single precision shows in the decrement

    gradients = ReplicateGradients(likelihood=likelihood, fit=fit, multipliers=multipliers)
    gradient, pull, noise, signed = yield from gradients.at_start(count, coarse=strict >= COARSE)
    precise = np.full(count, strict < COARSE)  # which need double precision once they are below the floor
    # A replicate may start at its root. Single precision then gives rounding errors for a gradient, and for a goal.
    first = _decrement(fit.information, gradient)
    near = ~precise & ((first <= floor) | (strict * first <= 1e-16 * fit.noise))
    if near.any():
        precise |= near
        gradient[near], noise[near] = yield from gradients.at(betas[near], np.flatnonzero(near), ~precise[near])
    goal = np.maximum(strict * _decrement(fit.information, gradient), 1e-26 * fit.noise)

    # A replicate that lacks one group's few rows of a rare level is separated there. That coefficient would creep off
    # for some twenty steps, so it is sent to its limit at once.
    one_sided = (np.abs(gradient) > (1 - 1e-6) * pull) & (pull > 0) & fit.information.kept & ~signed[:, None]
    start = betas + LIMIT * np.sign(gradient) * one_sided
    if (moved := np.flatnonzero(one_sided.any(axis=1))).size:
        gradient[moved], noise[moved] = yield from gradients.at(start[moved], moved, ~precise[moved])

    search = _Search(
        which=np.arange(count),
        beta=start,
        gradient=gradient,
        noise=noise,
        goal=goal,
        length=np.ones(count),
        history=[],
    )
    last_rise = np.full(count, np.inf)
    for _ in range(MOST_STEPS):
        direction = search.direction(fit.information)
        rise = _dot(direction, search.gradient)
        done = search.has_arrived(fit.information, rise, leeway)
        # Residuals that all but vanish mean complete separation, where a small gradient proves nothing.
        converged[search.which[done]] = search.noise[done] > 0.05 * fit.noise
        betas[search.which[done]] = (search.beta + direction)[done]
        leaving = done
        if signed.any():
            leaving = done | (signed[search.which] & search.is_astray(fit))
        if leaving.all():
            break
        if leaving.any():
            search = search.only(~leaving)
            direction, rise = direction[~leaving], rise[~leaving]
        precise[search.which] |= (rise <= floor) & (rise > last_rise[search.which] / 2)  # rounding may be the cause
        last_rise[search.which] = rise
        coarse = (rise > floor) | ~precise[search.which]
        yield from search.advance(gradients, direction, rise, coarse)

    doubtful = np.flatnonzero(converged & signed)
    checks = (_confirmed(gradients.of_one(int(index)), fit, betas[index]) for index in doubtful)
    confirmed = yield from together(checks, max(1, MOST_HESSIAN_CELLS // likelihood.size**2))
    for index, beta in zip(doubtful, confirmed, strict=True):
        if beta is None:
            converged[index] = False
        else:
            betas[index] = beta
    return betas, converged


class _Secant(NamedTuple):
    """One L-BFGS secant pair for each replicate: a step, and the fall in the gradient over it."""

    change: Floats  # s, in the coefficients (replicates × size)
    fall: Floats  # y, in the gradient (replicates × size)
    inverse: Floats  # 1 / s'y; or 0, which disables the entry, where s'y is not positive


@dataclass
class _Search:
    """The L-BFGS state of the replicates that are still iterating. Every array has one entry, or one row, for each."""

    which: Ints  # their numbers
    beta: Floats
    gradient: Floats
    noise: Floats
    goal: Floats  # the decrement at which to stop
    length: Floats  # the share of the next step to try: 1, halved at each refusal
    history: list[_Secant]

    def only(self, kept: Mask) -> "_Search":
        return _Search(
            which=self.which[kept],
            beta=self.beta[kept],
            gradient=self.gradient[kept],
            noise=self.noise[kept],
            goal=self.goal[kept],
            length=self.length[kept],
            history=[_Secant(*(part[kept] for part in secant)) for secant in self.history],
        )

    def direction(self, information: Cholesky) -> Floats:
        """H⁻¹g by the two-loop recursion, where H is the full-sample information corrected by the history."""
        vector = self.gradient.copy()
        shares = []
        for change, fall, inverse in reversed(self.history):
            shares.append(inverse * _dot(change, vector))
            vector -= shares[-1][:, None] * fall
        vector = information.solve(vector)
        for (change, fall, inverse), share in zip(self.history, reversed(shares), strict=True):
            vector += (share - inverse * _dot(fall, vector))[:, None] * change
        return vector

    def has_arrived(self, information: Cholesky, rise: Floats, leeway: float) -> Mask:
        """Which replicates have converged, given each one's own Newton decrement `rise`.

        Rows on their way to separation keep `rise` up long after they have ceased to matter. So it need only be within
        `leeway` times a strict goal, which is then judged by the full-sample information.
        """
        done = rise <= self.goal * leeway
        if leeway > 1:
            done[done] = _decrement(information, self.gradient[done]) <= self.goal[done]
        return done

    def is_astray(self, fit: Fit) -> Mask:
        """Which replicates have met upward curvature or gone far. With negative weights they may have no maximum."""
        far = ~(np.abs(self.beta - fit.beta).max(axis=1) < 2 * LONGEST_STEP)
        return np.asarray(far | (self.history[-1].inverse == 0) if self.history else far)

    def advance(self, gradients: ReplicateGradients[B], direction: Floats, rise: Floats, coarse: Mask) -> Plan[None]:
        """Try one step for each replicate, in one pass. A step that is refused still adds to the history."""
        share = self.length * np.minimum(1, LONGEST_STEP / np.abs(direction).max(axis=1))
        change = direction * share[:, None]
        gradient, noise = yield from gradients.at(self.beta + change, self.which, coarse)
        fall = self.gradient - gradient
        bend = _dot(change, fall)
        secant = _Secant(change=change, fall=fall, inverse=np.where(bend > 0, 1 / bend, 0.0))
        self.history = [*self.history[1 - MEMORY :], secant]
        # The likelihood is concave, so a slope that has turned steeply downhill means that the step went too far.
        taken = _dot(change, gradient) > -0.8 * rise * share
        self.length = np.where(taken, 1.0, self.length / 2)
        self.beta = self.beta + change * taken[:, None]
        self.gradient = np.where(taken[:, None], gradient, self.gradient)
        self.noise = np.where(taken, noise, self.noise)


def _confirmed(likelihood: Likelihood[B], fit: Fit, beta: Floats) -> Plan[Floats | None]:
    """`beta` after one Newton step, if the replicate's own information shows a maximum that close; else None.

    With negative weights a small gradient may also mean a saddle point, or a slope that goes on for ever.
    """
    if fit.escape.any():  # separated rows have no curvature left to show the sign of their total weight
        return None
    here = yield from likelihood.measure(beta, information=True)
    assert here.information is not None
    moving = moving_terms(here.information, here, fit.information.kept)
    cholesky = Cholesky(here.information, moving)
    change = cholesky.solve(here.gradient)
    is_maximum = is_concave(here.information, moving) and np.array_equal(cholesky.kept, moving)
    return beta + change if is_maximum and np.abs(change).max() < 1e-3 else None


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.vecdot(left, right))


def _decrement(information: Cholesky, gradient: Floats) -> Floats:
    """g'H⁻¹g for each row g of `gradient`."""
    return _dot(information.solve(gradient), gradient)
