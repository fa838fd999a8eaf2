"""The least hidden confounding that could explain an effect away: as Γ, and as an E-value."""

from dataclasses import replace
from functools import partial

import numpy as np

from polars_psw._estimators.bounds import MOST_GAMMA
from polars_psw._estimators.means import contrasts, weighted_means
from polars_psw._inference.contract import Estimate, Estimator
from polars_psw._inference.result import Inference
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.crossing import Crossing
from polars_psw._numeric.plan import Plan, finished
from polars_psw._questions.analysis import Cell, Finding, Inquire, Inquiry, Note, analysing
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._questions.effect_table import pairs_of
from polars_psw._questions.sensitivity import HiddenConfounding, bounds_of
from polars_psw._questions.tables import Answer, Table, TableRows, table
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.state import Question
from polars_psw._weights.weighting import ScoredRows

_FIRST = np.log([1, 1.2, 1.5, 2, 3, 6, 30, MOST_GAMMA])  # the search is in log Γ


class _Search:
    """Both tipping points of one effect. Each round finds the bounds at the `points`, over all imputations."""

    def __init__(self) -> None:
        self.points: Floats = _FIRST
        self.ratio: Inference | None = None  # the log risk ratio, from the first round
        self._side = 0  # of the bound that faces 0
        self._crossings: list[Crossing] = []

    @property
    def is_new(self) -> bool:
        return self.points is _FIRST

    def advance(self, finding: Finding) -> None:
        """Take in a round's finding, and choose the next points."""
        if not len(self.points):
            return
        found = finding.result(0)
        if found is None:
            self.points, self._crossings = np.zeros(0), []
            return
        if self.is_new:
            self.ratio, self._side = finding.result(1), int(found.values[0] < 0)
            self._crossings = [Crossing(), Crossing()]
        sign = -1 if self._side else 1  # so that the bound falls as Γ grows
        for crossing, values in zip(self._crossings, (found.values, found.limits[self._side]), strict=True):
            crossing.include(self.points, np.split(values, 2)[self._side] * sign)
        self.points = np.unique(np.concatenate([crossing.wanted() for crossing in self._crossings]))

    def rows(self) -> TableRows:
        """Its row of the table."""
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
    """The question of `Design.tipping_point`, which is asked in rounds until each search has ended."""

    columns = "outcome estimand group reference gamma gamma_interval e_value e_value_interval"
    _searches: dict[tuple[int, Cell], _Search]  # by the place of the result, during one question

    def prepare(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[Inquire]:
        def inquire(rows: FittedSubgroup, y: Column, target: Target) -> Plan[Inquiry]:
            search = self._searches[rows.subgroup.place, (y, target)]
            estimators: list[Estimator] = []
            if len(search.points):
                estimators.append(partial(bounds_of, question, rows, y, target, np.exp(search.points)))
            if search.is_new:
                estimators.append(partial(_risk_ratio, rows, y.key, target))
            return finished(Inquiry(estimators=estimators, labels=search))

        return finished(inquire)

    def rows(self, finding: Finding, note: Note) -> list[TableRows]:
        return [(finding.labels if isinstance(finding.labels, _Search) else _Search()).rows()]

    def table(self) -> Table:
        """The table of `Design.tipping_point`."""
        estimands.columns_used(self.wanted, self.state.roles)

        def compute() -> Answer:
            with analysing(self) as analyst:
                census = analyst.question.census
                self._searches = {(i, cell): _Search() for i in range(len(census.results)) for cell in analyst.cells}
                while True:
                    found = analyst.findings()
                    for (place, cell), search in self._searches.items():
                        search.advance(found[place][0].findings[cell])
                    if not any(len(search.points) for search in self._searches.values()):
                        return census, [analyst.rows(reported) for reported in found]

        return table(self.state.roles, self.columns, compute)


def _risk_ratio(rows: FittedSubgroup, key: str, target: Target, scored: ScoredRows) -> Plan[Estimate]:
    """The logarithm of the risk ratio; NaN unless the outcome is 0/1."""
    means = yield from weighted_means(rows.weighting(target, scored), lambda block: block.values(key))
    ratio = contrasts(means, "ratio", pairs_of("reference", 2))
    is_risk = means.basis is not None and means.basis.is_of_risks
    return ratio if is_risk else replace(ratio, values=ratio.values * np.nan)
