"""The least hidden confounding that could explain an effect away: as Γ, and as an E-value."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from polars_psw._inference.estimate import Estimate, Estimator
from polars_psw._inference.inference import Inference
from polars_psw._methods.effects.effect_table import pairs_of
from polars_psw._methods.effects.means import contrasts, weighted_means
from polars_psw._methods.sensitivity.bounds import MOST_GAMMA
from polars_psw._methods.sensitivity.sensitivity import HiddenConfounding, bounds_of
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.crossing import Crossing
from polars_psw._numeric.plan import Plan, finished
from polars_psw._run.estimation import Answer, Cell, Estimates, Estimators, estimates_in
from polars_psw._run.interaction import Warn
from polars_psw._run.result import ResultPart
from polars_psw._run.table import TableRows
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows

_FIRST = np.log([1, 1.2, 1.5, 2, 3, 6, 30, MOST_GAMMA])  # the search is in log Γ


class _Search:
    """The search for the Γ at which one effect's bound reaches 0, and that at which its interval does.

    Each round finds the bounds at the `points`, over all imputations.
    """

    def __init__(self) -> None:
        self.points: Floats = _FIRST
        self.ratio: Inference | None = None  # the log risk ratio, from the first round
        self._side = 0  # of the bound that faces 0
        self._crossings: list[Crossing] = []

    @property
    def is_new(self) -> bool:
        return self.points is _FIRST

    def advance(self, estimates: Estimates) -> None:
        """Take in a round's estimates, and choose the next points."""
        if not len(self.points):
            return
        found = estimates.inference(0)
        if found is None:
            self.points, self._crossings = np.zeros(0), []
            return
        if self.is_new:
            self.ratio, self._side = estimates.inference(1), int(found.values[0] < 0)
            self._crossings = [Crossing(), Crossing()]
        sign = -1 if self._side else 1  # so that the bound falls as Γ grows
        for crossing, values in zip(self._crossings, (found.values, found.limits[self._side]), strict=True):
            crossing.include(self.points, np.split(values, 2)[self._side] * sign)
        self.points = np.unique(np.concatenate([crossing.wanted() for crossing in self._crossings]))

    def rows(self) -> TableRows:
        """The effect's row of the table: its tipping points, and any E-values."""
        rows: TableRows = {"group": 1, "reference": 0}
        if self._crossings:
            rows["gamma"], rows["gamma_interval"] = (np.exp(crossing.answer) for crossing in self._crossings)
        if self.ratio is not None:
            (low,), (high,) = self.ratio.limits
            nearer = np.maximum(np.maximum(low, -high), 0.0)
            ratios = np.exp([abs(self.ratio.values[0]), nearer])
            rows["e_value"], rows["e_value_interval"] = ratios + np.sqrt(ratios * (ratios - 1))
        return rows


class TippingPoints(HiddenConfounding):
    """The request of `Design.tipping_point`, which is run in rounds until each search has ended."""

    columns = "outcome estimand group reference gamma gamma_interval e_value e_value_interval"
    quantity = "tipping_point"
    _searches: dict[tuple[int, Cell], _Search]  # by the place of the value of `by`, during one run

    def check(self, run: Run) -> None:
        cells = list(product(self.outcomes, run.targets))
        self._searches = {(place, cell): _Search() for place in range(len(run.data.by_values)) for cell in cells}

    def estimators(self, run: Run, fitted: SubgroupFit, y: Column, target: Target, prepared: None) -> Plan[Estimators]:
        search = self._searches[fitted.subgroup.place, (y, target)]
        each: list[Estimator] = []
        if len(search.points):
            each.append(partial(bounds_of, run, fitted, y, target, np.exp(search.points)))
        if search.is_new:
            each.append(partial(_risk_ratio, fitted, y.key, target))
        return finished(Estimators(each=each, labels=search))

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        return [(estimates.labels if isinstance(estimates.labels, _Search) else _Search()).rows()]

    def is_settled(self, parts: list[list[ResultPart[Answer]]]) -> bool:
        for (place, cell), search in self._searches.items():
            search.advance(estimates_in(parts[place][0], cell))
        return not any(len(search.points) for search in self._searches.values())


def _risk_ratio(rows: SubgroupFit, key: str, target: Target, scored: ScoredRows) -> Plan[Estimate]:
    """The logarithm of the risk ratio; NaN unless the outcome is 0/1."""
    means = yield from weighted_means(rows.weighting(target, scored), lambda block: block.values(key))
    ratio = contrasts(means, "ratio", pairs_of("reference", 2))
    is_risk = means.weighted_groups is not None and means.weighted_groups.is_of_risks
    return ratio if is_risk else replace(ratio, values=ratio.values * np.nan)
