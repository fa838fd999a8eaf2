"""The outcomes of a question, with any outcome model and any weights for dropout: from arguments to weighted means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Name, Option, Remedy, Wording, name_list, say
from polars_psw._encoding.encoding import Encoding
from polars_psw._encoding.group_terms import with_group
from polars_psw._encoding.inspection import Rule, binary_rule, negative_rule
from polars_psw._engine.batches import Block
from polars_psw._estimators.augmentation import augmented_means
from polars_psw._estimators.learned_outcome import OutcomeLearner
from polars_psw._estimators.means import weighted_means
from polars_psw._estimators.outcome_model import OutcomeModel, Predictions, regress
from polars_psw._inference.contract import Estimate, Observed
from polars_psw._inference.methods import VarianceMethod
from polars_psw._numeric.arrays import Mask
from polars_psw._numeric.plan import Plan, Shared, both, together, total
from polars_psw._questions.analysis import Reads
from polars_psw._questions.bias.checks import check_outcomes
from polars_psw._questions.bias.dropout import check_dropout
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.options import Outcome
from polars_psw._spec.roles import Roles
from polars_psw._spec.terms import TermSpec, columns_of
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.dropout import Dropout, DropoutModel, check_chances
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.parametric import refuse_too_large
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.state import DesignState, Question
from polars_psw._weights.weighting import ScoredRows, Weighting, require_weight

_FitOutcome: TypeAlias = Callable[[RowWeights], Plan[Predictions]]


def outcomes_of(roles: Roles, outcome: object, terms: Sequence[TermSpec] = ()) -> list[Column]:
    """The columns that an `outcome` argument stands for. `terms` are those of any other model of the question."""
    givens = roles.catalogue.many(outcome, "An outcome", roles.reserved - roles.outcomes)
    if not givens:
        raise DataError("Give at least one outcome.", code="bad_argument")
    return list(dict.fromkeys(roles.outcome(given, "An outcome", terms) for given in givens))


def family_rules(y: Column, family: str) -> list[Rule]:
    """What the outcome of such a regression must meet."""
    if family == "binomial":
        return [binary_rule(y, "A binomial outcome", "Recode it, or choose another family.")]
    return [negative_rule(y, "A Poisson outcome", "Choose another family.")] if family == "poisson" else []


@dataclass(frozen=True, kw_only=True)
class _Augment:
    """A checked `augment`."""

    terms: list[TermSpec]
    family: str
    offset: Column | None
    learner: OutcomeLearner | None  # in place of the regressions


class Outcomes:
    """The checked `outcome`, `augment` and `dropout` of a question."""

    def __init__(
        self, state: DesignState, outcome: object, augment: object = None, dropout: object = None,
        terms: Sequence[TermSpec] = (), offset: Column | None = None,
    ) -> None:  # fmt: skip
        """`terms` and `offset` are those of a regression that the question makes itself."""
        roles, outcome = state.roles, check.frozen(outcome)
        taken = {root for y in outcomes_of(roles, outcome) for root in y.given.roots}
        self._roles = roles
        self._augment = _checked_augment(roles, augment, taken)
        self._dropout = _checked_dropout(roles, dropout, taken)
        self._terms = [*terms, *(self._augment.terms if self._augment else ()), *(self._dropout or ())]
        self.columns = outcomes_of(roles, outcome, self._terms)
        self.has_dropout = self._dropout is not None
        self.dropout_covariates = columns_of(self._dropout or [])
        self.augment_covariates = columns_of(self._augment.terms) if self._augment else None
        self._adjusted_for = [*columns_of(terms), *(self.augment_covariates or ())]
        self.are_plain = self._augment is None and not self.has_dropout
        # A row with no outcome has no weight, but 0 × NaN is NaN, so the estimators get a copy with no gaps.
        self._filled = {y: _without_gaps(roles, y) if self.has_dropout else y for y in self.columns}
        self._offset = offset
        self.offset = _without_gaps(roles, offset) if offset and self.has_dropout else offset
        self._learner = self._augment.learner if self._augment else None
        if self._learner:
            self._learner.check_source(state.source, read=False)

    def reads(self) -> Reads:
        """The columns to read."""
        offsets = [self._augment.offset if self._augment else None, None if self.has_dropout else self._offset]
        needed, covariates = list(filter(None, offsets)), columns_of(self._terms)
        return Reads(
            values=[*(() if self.has_dropout else self.columns), *needed, *covariates],
            optional=[*self.columns, *filter(None, [self._offset])] if self.has_dropout else (),
            others=[
                *self._filled.values(),
                *filter(None, [self.offset]),
                *(self._learner.folds(y).tickets for y in self._filled.values() if self._learner),
            ],
            required=[*needed, *covariates] if self._roles.missing == "drop" else needed,
        )

    def check(self, question: Question, rules: Callable[[Column], list[Rule]] = lambda _: []) -> None:
        """Refuse what the outcome model cannot take, or what breaks the question's own rules for an outcome."""
        if self._learner:
            self._learner.check_source(question.state.source, read=True)
        family = self._augment.family if self._augment else ""
        found = [rule for y in self.columns for rule in [*family_rules(y, family), *rules(y)]]
        if self.has_dropout and (offset := self._offset):
            demand = "A row that has an outcome must have an offset"
            remedy = "Fill it in, or make the outcome null there."
            found += [
                Rule(column=offset, broken=offset.is_missing & ~y.is_missing, demand=demand, remedy=remedy)
                for y in self.columns
            ]
        question.enforce(found)

    def prepare(
        self,
        question: Question,
        fitted: FittedSubgroup,
        outcomes: list[Column],
        method: VarianceMethod,
        evidence: Evidence,
    ) -> Plan[dict[Column, "Measure"]]:
        """Ready these outcomes for the estimators of one fit."""
        filled = [self._filled[y] for y in outcomes]
        models, dropouts = yield from both(
            _outcome_models(question, fitted, self._augment, filled),
            self._dropouts(question, fitted, outcomes, evidence),
        )
        yield from check_outcomes(question, fitted, outcomes, evidence)
        names = question.census.groups.names
        return {
            y: Measure(y=own, model=model, dropout=dropout, method=method, names=names)
            for y, own, model, dropout in zip(outcomes, filled, models, dropouts, strict=True)
        }

    def _dropouts(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[list[Dropout | None]]:
        if self._dropout is None or not any(question.census.holes[y] for y in outcomes):
            return [None] * len(outcomes)
        terms = with_group(question.census, (yield from question.terms(fitted, self._dropout)))
        refuse_too_large(terms, 1, 1, question.state.source.limit)
        encoding = yield from question.term_learner(fitted).encoding(terms, columns_of(self._dropout), model=True)

        own = [column for column in self.reads().required if column not in question.roles.covariates]
        lacking = [column.label for column in own if column.key in fitted.selection.complete]
        treatment = question.roles.treatment
        covariates = [column for column in self.dropout_covariates if column.label != treatment.label]
        adjusted = {column.label for column in self._adjusted_for}

        def fit(y: Column) -> Plan[Dropout | None]:
            model = DropoutModel(outcome=y, encoding=encoding, names=question.census.groups.names)
            found = yield from model.fit(fitted.scored.row_weights)
            if found is not None:
                if message := (yield from check_chances(found)):
                    question.note("dropout", fitted, message)
                if message := (yield from check_dropout(found, fitted, treatment, covariates, adjusted, evidence)):
                    question.note("dropout_by_group", fitted, message)
            elif question.census.holes[y] and lacking:
                finding = say(
                    "Every {row} that has no value in {y} also lacks {terms}, and is left out for that, so no dropout "
                    "is left to weight for. ",
                    y=y.mention,
                    terms=name_list("term", lacking),
                )
                question.note("dropout", fitted, finding, Remedy("Use only terms that are known for those rows too."))
            return found

        return (yield from together(map(fit, outcomes)))


class Measure:
    """One outcome in one fit. Its models are fitted once in each replicate, for all estimands and domains."""

    def __init__(
        self,
        *,
        y: Column,
        model: _FitOutcome | None,
        dropout: Dropout | None,
        method: VarianceMethod,
        names: list[Name],
    ) -> None:
        """`dropout` is the sample's own, and `names` are the groups'."""
        self.y = y
        self.names = names
        self._model = model
        self._dropout = dropout
        self._method = method
        self._regressions: Shared[Predictions] = Shared()
        self._dropouts: Shared[list[Dropout | None]] = Shared()

    def observed(self, rows: FittedSubgroup) -> Plan[int]:
        """How many of the analysed rows have the outcome."""
        if self._dropout is None:
            return rows.n
        model = self._dropout.model
        groups = len(self.names)
        sizes = yield from total(lambda block: membership(block, groups) @ (rows.counts(block) * model.observed(block)))
        if not sizes.all():
            raise model.no_outcome(int(sizes.argmin()))
        return int(sizes.sum())

    def weighting(self, rows: FittedSubgroup, target: Target, scored: ScoredRows) -> Plan[Weighting]:
        """The weights of those rows, in the sample or in a replicate."""
        weighting, dropout = rows.weighting(target, scored), self._dropout
        if dropout is None:
            return weighting
        if scored.row_weights.is_replicate and self._method.name != "fixed":
            refit = partial(dropout.model.fit, scored.row_weights, dropout)
            (dropout,) = yield from self._dropouts.get(scored, lambda: together([refit()]))
        return replace(weighting, dropout=dropout)

    def means(self, rows: FittedSubgroup, target: Target, scored: ScoredRows) -> Plan[Estimate]:
        """Each group's mean, plain or augmented."""
        weighting = yield from self.weighting(rows, target, scored)
        key = self.y.key
        if self._model is None or isinstance(target.tilt, Unweighted):
            differentiate = self._method.name == "sandwich"
            means = yield from weighted_means(weighting, lambda block: block.values(key), differentiate=differentiate)
        else:
            plan = partial(self._model, self._with_outcome(scored.row_weights))
            means = yield from augmented_means(weighting, (yield from self._regressions.get(scored, plan)))
        require_weight(means.details["totals"], target.name, self.names)
        return means.observing(Observed.of_column(key, self.y.mention))

    def _with_outcome(self, row_weights: RowWeights) -> RowWeights:
        if self._dropout is None:
            return row_weights
        return replace(row_weights, screen=partial(_kept_and_observed, row_weights, self._dropout.model))


def _kept_and_observed(row_weights: RowWeights, model: DropoutModel, block: Block) -> Mask:
    kept = row_weights.kept(block)
    return model.observed(block) if kept is None else kept & model.observed(block)


def _without_gaps(roles: Roles, y: Column) -> Column:
    return roles.catalogue.recoded(y.given, y.expr.cast(pl.Float64).fill_nan(None).fill_null(0.0))


def _checked_dropout(roles: Roles, dropout: object, taken: set[str]) -> list[TermSpec] | None:
    if not isinstance(dropout, bool | np.bool_):
        return None if dropout is None else roles.other_terms(check.frozen(dropout), taken)
    if dropout and roles.scores and not roles.balanced_terms:
        how = Wording(python="dropout=[...]", command="--dropout-covariates")
        finding = " takes the design's covariates, and it has none. Give them as "
        raise DataError(Option("dropout", True), finding, how, ".", code="bad_argument")
    return roles.balanced_terms if dropout else None


def _checked_augment(roles: Roles, augment: object, taken: set[str]) -> _Augment | None:
    spec = augment
    if isinstance(augment, bool | np.bool_):
        spec = Outcome() if augment else None
    if spec is None:
        return None
    if not isinstance(spec, Outcome):
        raise DataError(f"augment must be True or a psw.Outcome; got {augment!r}.", code="bad_argument")
    catalogue, role = roles.catalogue, "outcome.offset"
    offset = None if spec.offset is None else catalogue.number(catalogue.one(spec.offset, role), role)
    if spec.covariates is None and not roles.balanced_terms:
        how = Wording(python="psw.Outcome(covariates)", command="--augment-covariates")
        raise DataError(
            "An outcome model needs covariates, and the design has none. Give ", how, ".", code="bad_argument"
        )
    taken = taken | (offset.given.roots if offset else set())
    terms = roles.balanced_terms if spec.covariates is None else roles.other_terms(spec.covariates, taken)
    learner = None if spec.model is None else OutcomeLearner(spec.model, spec.family, roles, columns_of(terms))
    return _Augment(terms=terms, family=spec.family, offset=offset, learner=learner)


def _outcome_models(
    question: Question, fitted: FittedSubgroup, augment: _Augment | None, outcomes: list[Column]
) -> Plan[Sequence[_FitOutcome | None]]:
    """For each outcome, what fits its model to the sample or to a replicate."""
    if augment is None:
        return [None] * len(outcomes)
    names = question.census.groups.names
    if augment.learner is not None:  # it gets the terms in their own units, as a Learner does
        encoding = Encoding((yield from question.term_learner(fitted).fit(augment.terms)), lasting=True)
        return [partial(augment.learner.train, y, encoding, names=names) for y in outcomes]
    encoding = yield from question.encoding(fitted, augment.terms)
    refuse_too_large(encoding.terms, 1, question.roles.group_count, question.state.source.limit)
    offset = augment.offset.key if augment.offset else None
    note = partial(question.note, "outcome_model", fitted)
    models = (OutcomeModel(outcome=y, encoding=encoding, family=augment.family, offset=offset) for y in outcomes)
    return [partial(regress, model, names=names, note=note) for model in models]
