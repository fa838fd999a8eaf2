"""The separation check: finding the direction in which separated rows run off to scores of 0 or 1.

Rows that the fit has all but decided are the candidates. Only directions that move none of the other rows can separate
them, and there are few of those, so a small linear programme settles exactly which candidates are separated.
A row's *margin* along a direction is how far that direction raises the log-odds of the row's own value.
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np
from scipy import sparse

from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import B, Plan, total
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.solver.likelihood import SATURATED, Evaluation, Likelihood
from polars_psw._numeric.solver.step_control import PUSH, Point, Step, no_worse

CANDIDATE = 1e-3  # a row that gives less than this chance to some other value may be separated
NOISE = 1e-7  # of a margin along a null vector whose largest entry is 1
WIDE = 400  # coefficients, from which a step is dear enough that a leap is worth the risk of a halving
LEAP = 8.0
MOST_CONSTRAINTS = 3000
MOST_CELLS = 1 << 22  # of rows × directions at a time


@dataclass
class SeparationCheck(Generic[B]):
    """One fit's check for separation: when to look for separated rows, and how to push them to their limit."""

    likelihood: Likelihood[B]
    free: Mask
    next_look: int = 0  # the first iteration at which slow steps justify another look
    steady_steps: int = 0  # in a row, that have gained as they do under separation
    has_leapt: bool = False

    def stride(self, here: Evaluation, step: Step) -> float:
        """The multiplier on a Newton step's length. It is 1, but for a single leap in a wide fit.

        Separated rows gain a factor of e at each step, so a dozen go by before they are saturated and can be found.
        """
        steady = here.information is not None and 0.3 < step.rate < 0.5
        self.steady_steps = self.steady_steps + 1 if steady else 0
        if self.has_leapt or self.steady_steps < 2 or here.saturated or here.signed or self.free.sum() < WIDE:
            return 1.0
        self.has_leapt = True
        return LEAP

    def is_due(self, here: Evaluation, step: Step, iteration: int, *, last: bool) -> bool:
        """Whether to look for separation at this step, which needs some row to be saturated.

        A look is due before the `last` step, and when steps gain the same factor each time, as under separation.
        """
        return here.saturated > 0 and (last or (step.slow and iteration >= self.next_look))

    def push_to_limit(self, point: Point, iteration: int) -> Plan[Point | None]:
        """Push separated rows until their scores are exactly 0 or 1, if there are more of them than are known."""
        self.next_look = iteration + 3 + iteration // 4  # a look costs passes, so they thin out
        for tail in (CANDIDATE, SATURATED**2):  # the second serves where there are too many candidates to take them all
            escape = yield from _find_escape(self.likelihood, point.beta, self.free, tail)
            if escape is None:
                return None
            if point.escape.any() and not (yield from _widens(self.likelihood, point.beta, point.escape, escape)):
                return None
            beta = point.beta + PUSH * (escape - point.escape)
            at_limit = yield from self.likelihood.measure(beta, information=True)
            if no_worse(at_limit, point.evaluation, 1e-6):
                return Point(beta=beta, evaluation=at_limit, escape=escape)
        return None


def _find_escape(likelihood: Likelihood[B], beta: Floats, free: Mask, tail: float) -> Plan[Floats | None]:
    """A direction that gives each separated row a margin of at least 1, and no row a negative one."""
    gram = yield from likelihood.unsaturated_gram(beta, tail)
    cholesky = Cholesky(gram, free)
    null = cholesky.null_space(gram, free)  # directions × coefficients
    if not len(null):
        return None
    largest = np.abs(null).max(axis=1)
    null = null / largest[:, None]
    heading = beta[free & ~cholesky.kept] * largest  # how far the fit has gone in each direction

    def constraints(block: B) -> list[Floats]:
        rows, fitted = likelihood.evaluate(block, beta)
        found = []
        for saturated, signs in fitted.margins(tail):
            candidates = np.flatnonzero(saturated & (rows.weight != 0))
            cells = len(candidates) * len(null) * likelihood.predictors
            for part in np.array_split(candidates, 1 + cells // MOST_CELLS):
                moves = rows.matrix.take(part).times(null.reshape(-1, likelihood.width))
                margins = np.einsum("dkn,kn->nd", moves.reshape(len(null), len(signs), -1), signs[:, part])
                found.append(_hardest(margins, heading))
        return [_hardest(np.vstack(found), heading)]

    by_block = yield from total(constraints)
    margins = _hardest(np.vstack(by_block), heading)
    mixture = _separate(margins) if len(margins) else None
    return None if mixture is None else mixture @ null


def _widens(likelihood: Likelihood[B], beta: Floats, old: Floats, new: Floats) -> Plan[bool]:
    """Whether the new direction separates more than the old one."""

    def counts(block: B) -> Floats:
        rows, fitted = likelihood.evaluate(block, beta)
        directions = np.stack([old, new]).reshape(-1, likelihood.width)
        moves = rows.matrix.times(directions).reshape(2, -1, len(rows.y))
        separated = np.zeros(2)
        for saturated, signs in fitted.margins(CANDIDATE):
            margins = np.einsum("dkn,kn->dn", moves, signs)
            separated += ((margins > 1e-4) & saturated & (rows.weight != 0)).sum(axis=1)
        return separated

    before, after = yield from total(counts)
    return bool(after > before)


def _hardest(margins: Floats, heading: Floats) -> Floats:
    """Thin out constraints (rows × directions).

    Of those that are multiples of each other the smallest stays; of very many, those that the fit is nearest to
    breaking.
    """
    margins = np.where(np.abs(margins) > NOISE, margins, 0.0)
    margins = margins[margins.any(axis=1)]
    size = np.abs(margins).max(axis=1, initial=0.0)
    by_size = np.argsort(size)
    shapes = np.round(margins[by_size] / size[by_size, None], 8) + 0.0  # adding 0 turns −0 into 0
    distinct = by_size[np.unique(shapes, axis=0, return_index=True)[1]]
    by_slack = np.argsort(margins[distinct] @ heading / size[distinct])
    return margins[distinct[by_slack[: MOST_CONSTRAINTS + 4 * len(heading)]]]


def _separate(margins: Floats) -> Floats | None:
    """The shortest v that makes as many of `margins` @ v positive as can be, and none negative.

    With v = v⁺ − v⁻, it maximises Σt − 1e-6·Σ(v⁺ + v⁻) subject to 0 ≤ t ≤ 1 and t ≤ margins @ v.
    """
    from scipy.optimize import linprog  # slow to import, and few fits need it

    count, width = margins.shape
    unit = sparse.csr_array(margins / np.abs(margins).max(axis=1, keepdims=True))
    solution = linprog(
        np.concatenate([np.full(2 * width, 1e-6), -np.ones(count)]),
        A_ub=sparse.hstack([-unit, unit, sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(0, None)] * (2 * width) + [(0, 1)] * count,
    )
    if not solution.success:
        return None
    v = solution.x[:width] - solution.x[width : 2 * width]
    separated = unit @ v > 1e-3
    if not separated.any():
        return None
    # Stretch v until the least margin is 1, but not so far that its rounding would move the other rows.
    least = (margins @ v)[separated].min()
    return np.asarray(v / np.clip(least, 1e-3, 1.0))
