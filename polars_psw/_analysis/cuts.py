"""Where to cut the score: into equal-count bins, or for the optimal trim."""

import numpy as np

from polars_psw._analysis.cohort import Fitted
from polars_psw._data.batches import Block
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._numeric.quantiles import quantiles


def score_cuts(fitted: Fitted, group: int, bins: int, *, gather: bool) -> Plan[Floats]:
    """Inner edges of equal-count bins of a group's score. A row belongs above the edges that its score exceeds."""

    def values(block: Block) -> tuple[Floats, Floats]:
        return fitted.scorer.scores(block)[group], fitted.cohort.counts(block)

    # The margin keeps rows of one score together, however each was rounded.
    return (yield from quantiles(values, (np.arange(1, bins) / bins).tolist(), gather=gather)) * (1 + 1e-9)


def optimal_cut(fitted: Fitted) -> Plan[float]:
    """Crump's rule: the largest γ that is twice the mean of g = Σ 1/e over the rows with g ≤ γ."""
    gamma, kept = 1e200, -1

    def below(block: Block) -> Floats:
        g, weight = (1 / fitted.scorer.scores(block)).sum(axis=0), fitted.cohort.sampling(block)
        g, weight = g[g <= gamma], weight[g <= gamma]
        return np.array([np.count_nonzero(weight), weight.sum(), weight @ g])

    while True:  # each round lowers γ and drops rows, so it ends, at the largest solution
        rows, weight, sum_g = yield from total(below)
        if rows in (kept, 0):
            return gamma
        gamma, kept = min(gamma, float(2 * sum_g / weight)), rows
