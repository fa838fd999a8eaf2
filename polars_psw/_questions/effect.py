"""The weighted average treatment effect, plain or augmented."""

from collections.abc import Callable
from functools import partial

import numpy as np

from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Message, Option, Remedy, joined, say
from polars_psw._encoding.census import Subgroup
from polars_psw._encoding.inspection import Rule
from polars_psw._estimators.means import contrasts
from polars_psw._inference.contract import Estimate
from polars_psw._inference.methods import choose
from polars_psw._numeric.plan import Plan
from polars_psw._questions.analysis import Analysis, Finding, Findings, Inquire, Inquiry, Note
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._questions.effect_table import COLUMNS, effect_rows, pairs_of, scales_of
from polars_psw._questions.outcomes import Measure, Outcomes
from polars_psw._questions.stacked_effects import stacked_effects, suits
from polars_psw._questions.tables import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.stacking import SolvedStack
from polars_psw._weights.state import DesignState, Question
from polars_psw._weights.weighting import ScoredRows


class Effects(Analysis):
    """The question of `Design.wate`, with a result for each scale."""

    columns = COLUMNS

    def __init__(
        self, state: DesignState, outcome: object, estimand: object, *, scale: object = "difference",
        compare: object = "reference", se: object = "auto", augment: object = None, dropout: object = None,
        level: object = 0.95,
    ) -> None:  # fmt: skip
        self.state = state
        self.wanted = estimands.several(estimand)
        self._scales = scales_of(scale)
        self._pairs = pairs_of(compare, state.roles.group_count)
        self.measured = Outcomes(state, outcome, augment, dropout)
        self.method = choose(state, se, level, self.wanted, dropout=self.measured.has_dropout)
        self.outcomes = self.measured.columns
        self.reads = self.measured.reads()

    def begin(self, question: Question, targets: list[Target]) -> None:
        self.measured.check(question, lambda y: [_odds_rule(y)] if "odds_ratio" in self._scales else [])

    def prepare(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[Inquire]:
        measures = yield from self.measured.prepare(question, fitted, outcomes, self.method, evidence)

        def inquire(rows: FittedSubgroup, y: Column, target: Target) -> Plan[Inquiry]:
            estimate = partial(self._estimate, question, measures[y], rows, target)
            n = yield from measures[y].observed(rows)
            return Inquiry(estimators=[partial(estimate, scale) for scale in self._scales], n=n)

        return inquire

    def rows(self, finding: Finding, note: Note) -> list[TableRows]:
        return [effect_rows(self.method, scale, self._pairs, finding, i) for i, scale in enumerate(self._scales)]

    def quick_way(
        self, targets: list[Target], outcomes: list[Column]
    ) -> Callable[[SolvedStack], dict[Subgroup, Findings]] | None:
        if self.measured.are_plain and suits(self.state.roles, self.method, targets):
            return partial(stacked_effects, self.method, targets, self._scales, outcomes)
        return None

    def _estimate(
        self, question: Question, measure: Measure, rows: FittedSubgroup, target: Target, scale: str, scored: ScoredRows
    ) -> Plan[Estimate]:
        means = yield from measure.means(rows, target, scored)
        estimate = contrasts(means, scale, self._pairs)
        if np.isnan(estimate.values).any():
            pairs = zip(means.values, measure.names, strict=True)
            finding = say(
                "For {scale} the means must be {bounds}, but the {estimand} mean of {y} is {found}. ",
                scale=Option("scale", scale),
                bounds={"ratio": "above 0", "odds_ratio": "between 0 and 1"}.get(scale, "finite"),
                estimand=target.name,
                y=measure.y.mention,
                found=joined(", ", (Message(f"{mean:.6g} in group ", name) for mean, name in pairs)),
            )
            is_a_part = question.is_one_of_many(rows) or question.roles.imputation or scored.row_weights.is_replicate
            kind = FitError if is_a_part else DataError
            raise kind(finding, Remedy("Use ", Option("scale", "difference"), "."), code="no_ratio")
        return estimate


def _odds_rule(y: Column) -> Rule:
    outside = ((y.number < 0) | (y.number > 1)) & y.number.is_not_nan()
    demand = "The outcome of an odds ratio must lie between 0 and 1"
    return Rule(column=y, broken=outside, demand=demand, remedy="Choose another scale.")
