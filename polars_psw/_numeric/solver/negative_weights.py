"""Guards for a likelihood in which some rows have negative weights.

Such a likelihood need not be concave, since it gains by predicting those rows badly. The fit is a root of the score
equations at which the information is positive definite: a local maximum. Where the negative weights outweigh the
others in some direction there is none, and each way in which that shows is an error here.
"""

import numpy as np
from scipy.linalg import lapack

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Remedy, say
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.solver.step_control import PUSH, Point, Step

MOST_STEPS = 80
FAR = 1e4  # no coefficient of a scaled term is this large; a runaway one doubles at each step, and is soon there


def no_maximum() -> FitError:
    """The error for a likelihood that has no maximum because of negative weights."""
    finding = say(
        "The fit has no maximum, because negative weights outweigh the positive ones among some {rows}, such as those "
        "of a rare level. "
    )
    return FitError(finding, Remedy("Merge rare levels, or set the negative weights to 0."), code="no_maximum")


def is_concave(information: Floats, moving: Mask) -> bool:
    """Whether the information has no negative eigenvalue in the moving coefficients, beyond rounding."""
    unit, _ = _unit_diagonal(information, moving)
    return not len(unit) or not lapack.dpotrf(unit + 1e-9 * np.eye(len(unit)), lower=True)[1]


def made_concave(information: Floats, moving: Mask) -> Floats:
    """The matrix with its negative eigenvalues turned positive, so that a step climbs away from a saddle point."""
    unit, scale = _unit_diagonal(information, moving)
    values, vectors = np.linalg.eigh(unit)
    out = information.copy()
    out[np.ix_(moving, moving)] = (vectors * np.abs(values)) @ vectors.T * scale * scale[:, None]
    return out


def _unit_diagonal(information: Floats, moving: Mask) -> tuple[Floats, Floats]:
    scale = np.sqrt(np.abs(information.diagonal()[moving]))
    scale[scale == 0] = 1.0
    return information[np.ix_(moving, moving)] / scale / scale[:, None], scale


def is_drifting(step: Step) -> bool:
    """Whether long steps gain next to nothing: rows are separated, or else their weights cancel exactly."""
    return step.decrement < 1e-14 and step.slow and bool(np.abs(step.change).max() > 0.05)


def has_run_away(point: Point, start: Floats, iteration: int) -> bool:
    """Whether the likelihood has kept rising for longer, or further, than it does on the way to a maximum."""
    distance = np.abs(point.beta - PUSH * point.escape) - np.abs(start)
    return iteration > MOST_STEPS or bool(distance.max() > FAR)


def has_lost_a_term(information: Cholesky, gram: Floats, free: Mask, mean_weight: float) -> bool:
    """Whether X'WX is not positive definite in the terms that are independent in X'X (`gram`)."""
    cancelled = information.diagonal < 1e-12 * mean_weight * gram.diagonal()
    return bool((Cholesky(gram, free).kept & (cancelled | ~information.kept)).any())
