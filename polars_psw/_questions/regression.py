"""A weighted regression of the outcome on the group, other covariates and effect modifiers."""

from functools import partial
from itertools import compress
from typing import cast

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.log import log
from polars_psw._base.messages import Message, Option, Remedy, name_list, say
from polars_psw._encoding.fitted_terms import FittedTerm, retuned
from polars_psw._encoding.group_terms import with_group
from polars_psw._estimators import weighted_regression
from polars_psw._estimators.outcome_model import OutcomeModel
from polars_psw._estimators.weighted_regression import Solution
from polars_psw._inference.contract import Estimate
from polars_psw._inference.methods import choose
from polars_psw._numeric.plan import Plan, Shared, together
from polars_psw._numeric.solver.regressions import REGRESSIONS
from polars_psw._questions.analysis import Analysis, Finding, Inquire, Inquiry, Note
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._questions.effect_table import result_rows
from polars_psw._questions.outcomes import Measure, Outcomes, family_rules, outcomes_of
from polars_psw._questions.tables import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.terms import columns_of, joined_terms
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.parametric import refuse_too_large
from polars_psw._weights.state import DesignState, Question
from polars_psw._weights.weighting import ScoredRows

_AT_ONCE = 100  # coefficients in one estimate, each of which has an array over the rows of a block


class Regression(Analysis):
    """The question of `Design.regress`. Its labels are the terms' names, and which of them are aliased."""

    columns = "outcome estimand term estimate std_error conf_low conf_high p_value df n se_method"

    def __init__(
        self, state: DesignState, outcome: object, covariates: object, estimand: object, *, modifiers: object,
        family: object, offset: object, se: object, dropout: object, level: object,
    ) -> None:  # fmt: skip
        roles, outcome = state.roles, check.frozen(outcome)
        self.state = state
        self.wanted = estimands.several(estimand)
        self._family = check.choice("family", family, REGRESSIONS)
        catalogue = roles.catalogue
        offset_column = None if offset is None else catalogue.number(catalogue.one(offset, "offset"), "offset")
        measured = [*outcomes_of(roles, outcome), *filter(None, [offset_column])]
        taken = {root for column in measured for root in column.given.roots}
        self._modifiers = roles.other_terms(check.frozen(modifiers), taken)
        self.modifiers = columns_of(self._modifiers)
        self._terms = joined_terms(roles.other_terms(check.frozen(covariates), taken), self._modifiers)
        if any(column.given.expr.meta.eq(roles.treatment.given.expr) for column in columns_of(self._terms)):
            finding = f"The regression has the treatment {roles.treatment.label!r} already. Take it out of the terms; "
            raise DataError(
                finding, "for its product with another, use ", Option("modifiers"), ".", code="bad_argument"
            )
        self._outcomes = Outcomes(state, outcome, None, dropout, self._terms, offset_column)
        self.method = choose(state, se, level, self.wanted, dropout=self._outcomes.has_dropout)
        self.outcomes = self._outcomes.columns
        self.reads = self._outcomes.reads()
        self._common: list[list[list[FittedTerm]] | None] = []

    def begin(self, question: Question, targets: list[Target]) -> None:
        self._outcomes.check(question, partial(family_rules, family=self._family))
        if question.roles.imputation is not None:
            self._common = question.by_result(question.each(lambda fitted: question.terms(fitted, self._terms)))

    def prepare(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[Inquire]:
        measures = yield from self._outcomes.prepare(question, fitted, outcomes, self.method, evidence)
        terms = yield from question.terms(fitted, self._terms)
        if self._common and (common := self._common[fitted.subgroup.place]):
            terms = retuned(terms, common[0])  # with other knots, the imputations' coefficients could not be pooled
        terms = with_group(question.census, terms, [term for term in terms if self._is_modifier(term)])
        refuse_too_large(terms, 1, 1, question.state.source.limit)
        encoding = yield from question.term_learner(fitted).encoding(terms, columns_of(self._terms), model=True)
        offset = self._outcomes.offset.key if self._outcomes.offset else None

        def inquire(rows: FittedSubgroup, y: Column, target: Target) -> Plan[Inquiry]:
            model = OutcomeModel(outcome=measures[y].y, encoding=encoding, family=self._family, offset=offset)
            return _inquiry(question, model, measures[y], rows, target)

        return inquire

    def rows(self, finding: Finding, note: Note) -> list[TableRows]:
        if finding.labels is None:
            return [result_rows(self.method, finding, None)]
        names = list(cast(tuple[tuple[str, ...], bytes], finding.labels)[0])
        return [
            result_rows(self.method, finding, result) | {"term": names[some]}
            for result, some in zip(finding.results, _portions(len(names)), strict=True)
        ]

    def _is_modifier(self, term: FittedTerm) -> bool:
        parts = sorted((part.key, part.kind, part.power) for part in term.parts)
        return any(
            parts == sorted((part.column.key, part.kind, part.power) for part in spec) for spec in self._modifiers
        )


def _portions(size: int) -> list[slice]:
    return [slice(first, first + _AT_ONCE) for first in range(0, size, _AT_ONCE)]


def _inquiry(
    question: Question, model: OutcomeModel, measure: Measure, rows: FittedSubgroup, target: Target
) -> Plan[Inquiry]:
    solutions: Shared[Solution] = Shared()

    def solve(scored: ScoredRows) -> Plan[Solution]:
        weighting = yield from measure.weighting(rows, target, scored)
        return (yield from weighted_regression.solve(model, weighting, measure.names))

    sample = yield from solutions.get(rows.scored, partial(solve, rows.scored))

    def estimate(some: slice, scored: ScoredRows) -> Plan[Estimate]:
        solution = yield from solutions.get(scored, partial(solve, scored))
        if (solution.aliased != sample.aliased).any():  # the other coefficients may then mean something else
            lost = name_list("term", compress(names, solution.aliased != sample.aliased))
            raise FitError(
                say("The regression has no {rows} left to estimate {lost}.", lost=lost), code="outcome_model"
            )
        weighting = yield from measure.weighting(rows, target, scored)
        return weighted_regression.coefficients(model, weighting, solution, some)

    log.debug("Fitted the regression of %r in %d steps", model.outcome.label, sample.fit.iterations)
    names = tuple(model.encoding.names[j] for j in model.encoding.shown)
    opening = Message("In the regression of ", model.outcome.mention, ", ")
    merge = Remedy("Merge rare levels.")
    if sample.aliased.any():
        finding = say(
            "there is no estimate for {terms}: each is constant, or a combination of the terms before it. ",
            terms=name_list("term", compress(names, sample.aliased)),
        )
        question.note("outcome_model", rows, opening, finding, Remedy("Take such terms out."))
    if sample.unbounded.any():
        finding = say(
            "there is no estimate for {terms}: some kinds of {row} all have the same outcome, which makes it "
            "infinite. ",
            terms=name_list("term", compress(names, sample.unbounded)),
        )
        question.note("separation", rows, opening, finding, merge)
    weighting = yield from measure.weighting(rows, target, rows.scored)
    exact = yield from together(
        weighted_regression.unmeasured(model, weighting, sample, some) for some in _portions(len(names))
    )
    if (thin := np.concatenate(exact)).any():
        finding = say(
            "{terms} rest on single {rows}, whose variation cannot be measured, so their standard errors are too "
            "small. ",
            terms=name_list("term", compress(names, thin)),
        )
        question.note("few_units", rows, opening, finding, merge)
    return Inquiry(
        estimators=[partial(estimate, some) for some in _portions(len(names))],
        labels=(names, np.packbits(sample.aliased).tobytes()),
        n=(yield from measure.observed(rows)),
    )
