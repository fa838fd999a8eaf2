"""The weighted Cox model on groups, from a life table.

At a place with d tied events of total weight D, Efron's rule takes d steps. In step k each of those events is still at
risk with the share 1 − k/d of its weight, and the step counts for D/d. Breslow's rule takes one step, with k = 0.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csgraph

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Remedy
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.survival.life_table import LifeTable

_EXACT_STEPS = 64  # a merged stretch of steps is at most this fraction of those that follow it, for an error under 1e-9


@dataclass(frozen=True)
class TieSteps:
    """The steps of Efron's rule for tied events, for all event times in order."""

    places: Ints
    gone: Floats  # k/d
    mass: Floats  # the share of its place's events that a step counts for

    @classmethod
    def efron(cls, ties: Ints) -> "TieSteps | None":
        """Efron's steps, from the number of events at each place.

        None if no events are tied, as the rule is then Breslow's.
        """
        if ties.max() < 2:
            return None
        sizes, kind = np.unique(np.maximum(ties, 1), return_inverse=True)
        gone, mass = zip(*map(_steps, sizes.tolist()), strict=True)
        lengths = np.array([len(own) for own in gone])
        places = np.repeat(np.arange(len(ties)), lengths[kind])
        within = np.arange(len(places)) - (np.cumsum(lengths[kind]) - lengths[kind])[places]
        index = (np.cumsum(lengths) - lengths)[kind][places] + within
        return cls(places, np.concatenate(gone)[index], np.concatenate(mass)[index])


@cache
def _steps(d: int) -> tuple[Floats, Floats]:
    """For d tied events: each step's k/d, and the share of the events that it counts for.

    With counts, d may be a billion, so a long stretch of steps is replaced by two, by the two-point rule of Gauss.
    """
    ks, counts, end = [], [], d
    while end:
        run = min(end, max(1, (d - end) // _EXACT_STEPS))
        middle, spread = end - (run + 1) / 2, ((run * run - 1) / 12) ** 0.5
        ks += [middle] if run == 1 else [middle + spread, middle - spread]
        counts += [1.0] if run == 1 else [run / 2, run / 2]
        end -= run
    return np.array(ks) / d, np.array(counts) / d


def fit_cox(table: LifeTable, steps: TieSteps | None) -> list["Cox"]:
    """A Cox fit for each set of groups whose hazard ratios are finite. Without `steps`, ties are Breslow's.

    The ratio of two groups is finite when each has an event while the other is at risk, directly or by way of other
    groups. In the limit, the remaining groups leave the likelihood of these.
    """
    meets = np.abs(table.events) @ np.abs(table.at_risk.T) > 0
    count, component = csgraph.connected_components(meets, connection="strong")
    return [Cox(table, steps, component == i) for i in range(count) if (component == i).sum() > 1]


def log_ratios(fits: list["Cox"], pairs: Ints) -> Floats:
    """The log hazard ratio for each pair of a reference and a group (2 × pairs); NaN where it is not finite."""
    found = [fit.log_hazards[pairs[1]] - fit.log_hazards[pairs[0]] for fit in fits]
    return np.asarray(np.fmax.reduce([np.full(pairs.shape[1], np.nan), *found]))


class Cox:
    """A fitted Cox model: the log hazard ratios of some groups against the first of them, and NaN for the others."""

    def __init__(self, table: LifeTable, steps: TieSteps | None, groups: Mask) -> None:
        self.finite = groups
        events, at_risk = table.events * self.finite[:, None], table.at_risk * self.finite[:, None]
        deaths = events.sum(axis=0)
        if steps is not None:  # indexing would transpose them in memory, and make each sum over groups slow
            at_risk = at_risk.take(steps.places, axis=1) - steps.gone * events.take(steps.places, axis=1)
        counted = deaths if steps is None else deaths[steps.places] * steps.mass
        fitted = np.flatnonzero(self.finite)[1:]
        beta = np.zeros(len(events))
        for _ in range(200):
            risk = np.exp(beta)[:, None] * at_risk
            inverse = np.where(counted != 0, 1 / risk.sum(axis=0), 0.0)
            share = risk * inverse
            information = (np.diag(share @ counted) - (share * counted) @ share.T)[np.ix_(fitted, fitted)]
            step = np.linalg.solve(information, (events.sum(axis=1) - share @ counted)[fitted])
            largest = np.abs(step).max(initial=0.0)
            beta[fitted] += step / (1 + largest)  # damped, since a full step from far away can overshoot
            if largest < 1e-11:
                break
        else:
            remedy = Remedy("Compare the groups with rmst instead.")
            raise FitError("The Cox model did not converge. ", remedy, code="no_convergence")
        self.log_hazards: Floats = np.where(self.finite, beta, np.nan)
        self._risk = np.exp(beta)
        self._inverse = np.zeros((len(beta), len(beta)))
        self._inverse[np.ix_(fitted, fitted)] = np.linalg.inv(information)
        # The last line is the baseline hazard, and the others are that times each group's share of the risk.
        hazards = np.vstack([share, np.ones(len(counted))]) * (counted * inverse)
        self._spared = None  # what an event's own place takes back from those, since it was not at risk throughout
        if steps is not None:
            starts = np.flatnonzero(np.diff(steps.places, prepend=-1))
            self._spared = np.add.reduceat(hazards * steps.gone, starts, axis=1)
            hazards, share = (np.add.reduceat(each, starts, axis=1) for each in (hazards, share * steps.mass))
        self._share = share  # of the risk at each place (groups × places)
        self._exposure = np.cumsum(hazards, axis=1)

    def derivatives(self, group: Ints, entry: Ints | None, place: Ints, event: Floats) -> Floats:
        """Each log hazard's derivative in each row's weight (groups × rows), given the places of its entry and time."""
        own = group == np.arange(len(self._risk))[:, None]
        exposure = self._exposure[:, place]
        if entry is not None:
            exposure -= self._exposure[:, entry]
        if self._spared is not None:
            exposure -= event * self._spared[:, place]
        expected = self._risk[group] * (own * exposure[-1] - exposure[:-1])
        residual = (event * (own - self._share[:, place]) - expected) * self.finite[group]
        return np.asarray(self._inverse @ residual)
