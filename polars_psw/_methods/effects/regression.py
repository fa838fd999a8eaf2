"""A weighted regression of the outcome on the group, other covariates and effect modifiers."""

from functools import partial
from itertools import compress
from typing import TypeAlias, cast

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.log import log
from polars_psw._base.messages import Message, Option, Remedy, name_list, say
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import FittedTerm, retuned
from polars_psw._data.encoding.group_terms import with_group
from polars_psw._inference.estimate import Estimate
from polars_psw._inference.methods import choose
from polars_psw._methods.effects import weighted_regression
from polars_psw._methods.effects.effect_table import result_rows
from polars_psw._methods.effects.outcome_model import OutcomeModel
from polars_psw._methods.effects.outcomes import OutcomeMeans, Outcomes, family_rules, outcomes_of
from polars_psw._methods.effects.weighted_regression import Solution
from polars_psw._numeric.plan import Plan, Shared, together
from polars_psw._numeric.solver.regressions import REGRESSIONS
from polars_psw._run.estimation import Estimates, Estimation, Estimators
from polars_psw._run.interaction import Warn
from polars_psw._run.subgroups import each_subgroup, with_imputations
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.terms import columns_of, joined_terms
from polars_psw._weights.scores.parametric import refuse_too_large
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows

_AT_ONCE = 100  # coefficients in one estimate, each of which has an array over the rows of a block


_Prepared: TypeAlias = tuple[dict[Column, OutcomeMeans], Encoding]


class Regression(Estimation[_Prepared]):
    """The request of `Design.regress`. Its labels are the terms' names, and which of them are aliased."""

    columns = "outcome estimand term estimate std_error conf_low conf_high p_value df n se_method"
    quantity = "coefficient"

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
        self.steps = self._outcomes.steps()
        self._common: list[list[list[FittedTerm]] | None] = []

    def check(self, run: Run) -> None:
        self._outcomes.check(run, partial(family_rules, family=self._family))
        if run.roles.imputation is not None:
            self._common = with_imputations(run, each_subgroup(run, lambda fitted: run.terms(fitted, self._terms)))

    def prepare(self, run: Run, fitted: SubgroupFit, outcomes: list[Column]) -> Plan[_Prepared]:
        by_outcome = yield from self._outcomes.prepare(self, run, fitted, outcomes)
        terms = yield from run.terms(fitted, self._terms)
        if self._common and (common := self._common[fitted.subgroup.place]):
            terms = retuned(terms, common[0])  # with other knots, the imputations' coefficients could not be pooled
        terms = with_group(run.data, terms, [term for term in terms if self._is_modifier(term)])
        refuse_too_large(terms, 1, 1, run.source.limit)
        encoding = yield from run.term_learner(fitted).encoding(terms, columns_of(self._terms), model=True)
        return by_outcome, encoding

    def estimators(
        self, run: Run, fitted: SubgroupFit, y: Column, target: Target, prepared: _Prepared
    ) -> Plan[Estimators]:
        by_outcome, encoding = prepared
        offset = self._outcomes.offset.key if self._outcomes.offset else None
        model = OutcomeModel(outcome=by_outcome[y].y, encoding=encoding, family=self._family, offset=offset)
        return _estimators(run, model, by_outcome[y], fitted, target)

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        if estimates.labels is None:
            return [result_rows(self.method, estimates, None)]
        names = list(cast(tuple[tuple[str, ...], bytes], estimates.labels)[0])
        return [
            result_rows(self.method, estimates, result) | {"term": names[some]}
            for result, some in zip(estimates.inferences, _portions(len(names)), strict=True)
        ]

    def _is_modifier(self, term: FittedTerm) -> bool:
        parts = sorted((part.key, part.kind, part.power) for part in term.parts)
        return any(
            parts == sorted((part.column.key, part.kind, part.power) for part in spec) for spec in self._modifiers
        )


def _portions(size: int) -> list[slice]:
    return [slice(first, first + _AT_ONCE) for first in range(0, size, _AT_ONCE)]


def _estimators(
    run: Run, model: OutcomeModel, outcome: OutcomeMeans, rows: SubgroupFit, target: Target
) -> Plan[Estimators]:
    solutions: Shared[Solution] = Shared()

    def solve(scored: ScoredRows) -> Plan[Solution]:
        weighting = outcome.weighting(rows, target, scored)
        return (yield from weighted_regression.solve(model, weighting, outcome.names))

    sample = yield from solutions.get(rows.scored, partial(solve, rows.scored))

    def estimate(some: slice, scored: ScoredRows) -> Plan[Estimate]:
        solution = yield from solutions.get(scored, partial(solve, scored))
        if (solution.aliased != sample.aliased).any():  # the other coefficients may then mean something else
            lost = name_list("term", compress(names, solution.aliased != sample.aliased))
            raise FitError(
                say("The regression has no {rows} left to estimate {lost}.", lost=lost), code="outcome_model"
            )
        weighting = outcome.weighting(rows, target, scored)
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
        run.warn("outcome_model", rows, opening, finding, Remedy("Take such terms out."))
    if sample.unbounded.any():
        finding = say(
            "there is no estimate for {terms}: some kinds of {row} all have the same outcome, which makes it "
            "infinite. ",
            terms=name_list("term", compress(names, sample.unbounded)),
        )
        run.warn("separation", rows, opening, finding, merge)
    weighting = outcome.weighting(rows, target, rows.scored)
    exact = yield from together(
        weighted_regression.unmeasured(model, weighting, sample, some) for some in _portions(len(names))
    )
    if (thin := np.concatenate(exact)).any():
        finding = say(
            "{terms} rest on single {rows}, whose variation cannot be measured, so their standard errors are too "
            "small. ",
            terms=name_list("term", compress(names, thin)),
        )
        run.warn("few_units", rows, opening, finding, merge)
    return Estimators(
        each=[partial(estimate, some) for some in _portions(len(names))],
        labels=(names, np.packbits(sample.aliased).tobytes()),
        n=(yield from outcome.observed(rows)),
    )
