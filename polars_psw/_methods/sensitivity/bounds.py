"""How far hidden confounding of strength Γ can move a difference of weighted means.

A row's weight is w·(1 + (t − 1)·q) for any t in [1/Γ, Γ], where q is its tilt's `odds_share`. A group's mean μ is
greatest when t = Γ on just the rows above μ, and least when t = Γ on just those below. So each bound solves
Σ w(μ)·(y − μ) = 0, and Newton's method on that is to take the mean under the last weights again and again.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Name
from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._inference.estimate import Estimate, Influence, Observed, WeightedGroups
from polars_psw._methods.effects.means import weighted_means
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, total
from polars_psw._weights.weighting import Weighting, require_weight

MOST_GAMMA = 1e6  # beyond this, the rows with t = 1/Γ are lost in the rounding of the others
_MOST_STEPS = 200


def bounds(weighting: Weighting, key: str, gammas: Floats, names: list[Name]) -> Plan[Estimate]:
    """For two groups: the least difference of means under each Γ, and then the greatest. `key` is the outcome's."""
    plain = yield from weighted_means(weighting, lambda block: block.values(key))
    assert plain.weighted_groups is not None
    require_weight(plain.weighted_groups.totals, weighting.target.name, names)
    # The least difference has the reference at its greatest and the other group at its least.
    upward = np.repeat([[True, False], [False, True]], len(gammas), axis=1)
    above = np.where(upward, np.tile(gammas, 2), np.tile(1 / gammas, 2))
    rows = _Rows(weighting, key, centres=plain.values, above=above)
    shifts, totals = yield from _solve(rows, upward)
    means = plain.values[:, None] + shifts
    weighted_groups = WeightedGroups(
        weighting=weighting,
        totals=plain.weighted_groups.totals,
        compared=np.ones((means.shape[1], 2), dtype=bool),
        two_valued=plain.weighted_groups.two_valued and replace(plain.weighted_groups.two_valued, means=means.T),
        observed=Observed.of_column(key, "the outcome"),
    )
    difference = means[1] - means[0]
    difference *= np.abs(difference) > 1e-13 * np.abs(means[0])  # as in `contrasts`, mere rounding is no difference
    influence = partial(rows.influence, shifts, np.array([[-1.0], [1.0]]) / totals)
    return Estimate(
        values=difference,
        influence=influence,
        weighting=weighting,
        weighted_groups=weighted_groups,
        details=plain.details,
    )


@dataclass(frozen=True, eq=False)
class _Rows:
    """The weighted rows and their multipliers t, for the 2·len(Γ) bounds: a lower and an upper one for each Γ."""

    weighting: Weighting
    key: str
    centres: Floats  # each group's plain mean, from which outcomes are measured
    above: Floats  # t on the rows above the mean (groups × bounds); on the others it is the inverse

    def odds_share(self, block: Block) -> tuple[Floats, Floats]:
        scores = self.weighting.scored.scorer.scores(block)
        tilt = self.weighting.target.tilt
        return block.memo((self.weighting, "odds share"), lambda: tilt.odds_share(scores, group_of(block)))

    def outcomes(self, block: Block) -> Floats:
        return np.asarray(block.values(self.key) - self.centres.take(group_of(block)))

    def sums(self, cuts: Floats, block: Block) -> tuple[Floats, Floats]:
        """Σv and Σvy for two parts v of each row's weight.

        For the part that is in doubt they are split by the cuts in y (2 × groups × bins), and for the rest they are
        not (2 × groups).
        """
        y, z, w = self.outcomes(block), group_of(block), self.weighting.weights(block)
        doubtful = w * self.odds_share(block)[0]
        size = len(cuts) + 1
        cells = np.searchsorted(cuts, y) + z * np.intp(size)
        binned = np.array([np.bincount(cells, v, 2 * size) for v in (doubtful, doubtful * y)], dtype=float)
        rest = w - doubtful
        certain = np.array([[np.dot(rest, own), np.dot(rest * y, own)] for own in (z == 0, z == 1)])
        return binned.reshape(2, 2, size), certain.T

    def influence(self, shifts: Floats, factors: Floats, block: Block) -> Influence:
        """The bounds' influence in a block.

        `shifts` are the means less the plain ones, and `factors` each group's sign over its total weight. Both are
        groups × bounds.
        """
        z = group_of(block).astype(np.intp)
        share, share_slope = self.odds_share(block)
        pull = self.outcomes(block) - shifts.T.take(z, axis=1)
        t = np.hstack([1 / self.above.T, self.above.T])  # by bound; then for the rows below or above, and by group
        extra = np.array([own.take(z + 2 * (gap > 0)) for own, gap in zip(t - 1, pull, strict=True)])
        pull *= factors.T.take(z, axis=1)
        pull *= self.weighting.weights(block)
        extra *= pull
        chained = self.weighting.scored.scorer.chain(block, share_slope)
        return Influence(pull + extra * share, slopes={model: extra[:, None] * own for model, own in chained.items()})


def _solve(rows: _Rows, upward: Mask) -> Plan[tuple[Floats, Floats]]:
    """Solve for the bounds: each group's mean less its plain one, and its total weight (each groups × bounds)."""
    shifts, each = np.zeros(upward.shape), np.arange(2)[:, None]
    outward = np.where(upward, 1.0, -1.0) * (rows.above != 1)
    for _ in range(_MOST_STEPS):
        cuts = np.unique(shifts)
        binned, rest = yield from total(partial(rows.sums, cuts))
        places = np.searchsorted(cuts, shifts)
        below = np.cumsum(binned, axis=2)[:, each, places]
        above = np.cumsum(binned[..., ::-1], axis=2)[..., ::-1][:, each, places + 1]
        totals, amounts = rest[..., None] + above * rows.above + below / rows.above
        gains = np.maximum((amounts / totals - shifts) * outward, 0.0)
        shifts = shifts + gains * outward
        if not (gains > 1e-9 * np.abs(shifts)).any():
            return shifts, totals
    raise FitError("The bounds did not converge, as may happen under negative weights.", code="no_convergence")
