"""Newton's method for many small models of the groups at once, as stacked matrix products.

It takes whole steps from 0 and has no remedy for anything. The likelihoods are concave, so a model that converges has
found its maximum; any other is handed back unsolved, for `newton` to take with care.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.solver.conditioning import scales
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.likelihood import SATURATED
from polars_psw._numeric.solver.newton import Fit
from polars_psw._numeric.solver.step_control import TOLERANCE

MOST_STEPS = 15
MOST_CONDITION = 1e6  # of the information with a unit diagonal; it leaves ten digits in a standard error
LAST_CHANGE = 1e-8  # a coefficient of rows with next to no weight can still be moving when the decrement is small
MOST_SPAN = 1e12  # of its diagonal: a smaller entry may be the rounding noise of a constant term


@dataclass(frozen=True, kw_only=True)
class Stack:
    """The rows of several models with the same terms. Shorter ones are padded with rows that are 0 throughout."""

    x: Floats  # models × terms × rows; the first term is the intercept
    y: Ints  # models × rows
    weight: Floats  # models × rows; above 0 except in the padding

    def only(self, models: Mask) -> "Stack":
        """The stack of the chosen models."""
        return Stack(x=self.x[models], y=self.y[models], weight=self.weight[models])


def condition(x: Floats, numeric: Mask, strides: Ints) -> tuple[Floats, Floats]:
    """Turn the `numeric` terms of a stack's x into (x − centre)·scale in place, and return centre and scale.

    Both are models × terms. They equal those of `Conditioning.of`, for a sketch of each model's rows at its stride, so
    that whatever is fitted to these terms later has the very matrix that it would have after the full solver.
    """
    present = x[:, :1]
    sampled = (present > 0) & (np.arange(x.shape[2]) % strides[:, None, None] == 0)
    rows = np.count_nonzero(sampled, axis=2, keepdims=True)
    ordered = np.sort(np.where(sampled, x, np.inf), axis=2)[:, :, : rows.max()]
    median = np.take_along_axis(ordered, rows // 2, axis=2)
    distances = np.sort(np.abs(ordered - median), axis=2)
    at_centre = np.count_nonzero(distances == 0, axis=2, keepdims=True)
    spread = np.take_along_axis(distances, np.minimum((at_centre + rows) // 2, rows - 1), axis=2)[:, :, 0]
    centre = np.where(numeric, median[:, :, 0], 0.0)
    scale = scales(centre, spread, numeric)
    x -= centre[:, :, None] * present
    x *= scale[:, :, None]
    return centre, scale


class Solution(NamedTuple):
    """The solution for one model of a stack."""

    beta: Floats
    information: Floats
    noise: float
    iterations: int

    def fit(self) -> Fit:
        """The solution as the full solver would give it."""
        size = len(self.beta)
        free = np.ones(size, dtype=bool)
        return Fit(
            beta=self.beta,
            free=free,
            escape=np.zeros(size),
            undetermined=np.zeros((0, size)),
            restart=self.beta,
            information=Cholesky(self.information, free),
            noise=self.noise,
            iterations=self.iterations,
        )


def maximise_each(stack: Stack, family: type[GroupFamily], predictors: int) -> dict[int, Solution]:
    """Solve Σ w·r(β)·x = 0 for each model by β ← β + H⁻¹g. The fits are given by their places in the stack.

    A model has no entry if it has a saturated row, is ill-conditioned, or converges slowly.
    """
    models, terms, _ = stack.x.shape
    places = np.arange(models)
    beta = np.zeros((models, predictors * terms))
    fits: dict[int, Solution] = {}
    for iteration in range(1, MOST_STEPS + 1):
        here = _measure(stack, family, beta)
        change = _steps(here)
        beta = beta + change
        decrement = (change * here.gradient).sum(axis=1) / here.noise
        last = (decrement < TOLERANCE) & (np.abs(change).max(axis=1) < LAST_CHANGE)
        ended = np.flatnonzero(last & here.usable & ~here.saturated)
        for i in ended[_well_conditioned(here.information[ended])]:
            fits[int(places[i])] = Solution(beta[i], here.information[i], float(here.noise[i]), iteration)
        going = here.usable & ~last
        if not going.any():
            break
        if not going.all():
            stack, beta, places = stack.only(going), beta[going], places[going]
    return fits


@dataclass(frozen=True, kw_only=True)
class _Evaluations:
    """Each model's gradient, information and sum of squared residuals at one point."""

    gradient: Floats  # models × size
    information: Floats  # models × size × size
    noise: Floats
    saturated: Mask  # whether any row is
    usable: Mask  # the information is finite, and every coefficient has some


def _measure(stack: Stack, family: type[GroupFamily], beta: Floats) -> _Evaluations:
    models, terms, rows = stack.x.shape
    eta = beta.reshape(models, -1, terms) @ stack.x
    predictors = eta.shape[1]
    # A family knows nothing of models, so it is given all their rows end to end.
    fitted = family(eta.swapaxes(0, 1).reshape(predictors, -1), stack.y.ravel())
    residual = fitted.residual.reshape(predictors, models, rows).swapaxes(0, 1)
    weighted = residual * stack.weight[:, None]
    transposed = stack.x.swapaxes(1, 2)
    blocks = np.zeros((models, predictors, terms, predictors, terms))
    for (k, m), curvature in fitted.curvature().items():
        gram = (stack.x * (curvature.reshape(models, rows) * stack.weight)[:, None]) @ transposed
        blocks[:, k, :, m] = blocks[:, m, :, k] = gram if k == m else -gram
    information = blocks.reshape(models, predictors * terms, -1)
    informed = (information.diagonal(axis1=1, axis2=2) > 0).all(axis=1)
    return _Evaluations(
        gradient=(weighted @ transposed).reshape(models, -1),
        information=information,
        noise=np.einsum("mkn,mkn->m", weighted, residual),
        saturated=np.asarray(fitted.saturated(SATURATED).reshape(models, rows).any(axis=1)),
        usable=np.asarray(informed & np.isfinite(information).all(axis=(1, 2))),
    )


def _unit(information: Floats) -> tuple[Floats, Floats]:
    """The matrices scaled to a unit diagonal, and the scales (models × size)."""
    scale = 1 / np.sqrt(information.diagonal(axis1=1, axis2=2))
    return information * scale[:, :, None] * scale[:, None], scale


def _steps(here: _Evaluations) -> Floats:
    """The Newton steps H⁻¹g (models × size).

    One singular matrix would make LAPACK refuse them all, so each gets a slight ridge.
    """
    identity = np.eye(here.gradient.shape[1])
    unit, scale = _unit(np.where(here.usable[:, None, None], here.information, identity))
    return np.asarray(np.linalg.solve(unit + 1e-11 * identity, (here.gradient * scale)[:, :, None])[:, :, 0] * scale)


def _well_conditioned(information: Floats) -> Mask:
    values = np.linalg.eigvalsh(_unit(information)[0])
    diagonal = information.diagonal(axis1=1, axis2=2)
    even = diagonal.max(axis=1) < MOST_SPAN * diagonal.min(axis=1)
    return np.asarray(even & (values[:, -1] < MOST_CONDITION * values[:, 0]))
