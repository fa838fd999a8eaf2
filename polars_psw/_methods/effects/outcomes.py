"""The outcomes of a call, with any outcome model and any weights for dropout: from arguments to weighted means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Function, Name, Option
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.inspection import Rule, binary_rule, negative_rule
from polars_psw._inference.estimate import Estimate, Observed
from polars_psw._inference.methods import VarianceMethod
from polars_psw._methods.bias.evidence import Evidence
from polars_psw._methods.bias.indicators import check_outcomes
from polars_psw._methods.effects.augmentation import augmented_means
from polars_psw._methods.effects.dropout_by_group import check_dropout
from polars_psw._methods.effects.learned_outcome import OutcomeLearner
from polars_psw._methods.effects.means import weighted_means
from polars_psw._methods.effects.outcome_model import OutcomeModel, Predictions, regress
from polars_psw._numeric.arrays import Mask
from polars_psw._numeric.plan import Plan, Shared, both, together, total
from polars_psw._run.estimation import Estimation
from polars_psw._run.request import Reads
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.options import Outcome
from polars_psw._spec.roles import Roles
from polars_psw._spec.terms import TermSpec, columns_of
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.scores.parametric import refuse_too_large
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import Step, SubgroupFit
from polars_psw._weights.steps.dropout import Dropout, DropoutModel, WeightForDropout, dropout_of
from polars_psw._weights.weighting import ScoredRows, Weighting, require_weight

_FitOutcome: TypeAlias = Callable[[RowWeights], Plan[Predictions]]


def outcomes_of(roles: Roles, outcome: object, terms: Sequence[TermSpec] = ()) -> list[Column]:
    """The columns that an `outcome` argument stands for. `terms` are those of any other model of the call."""
    givens = roles.catalogue.many(outcome, "An outcome", roles.reserved - roles.outcomes)
    if not givens:
        raise DataError("Give at least one outcome.", code="bad_argument")
    return list(dict.fromkeys(roles.outcome(given, "An outcome", terms) for given in givens))


def family_rules(y: Column, family: str) -> list[Rule]:
    """The rules that an outcome's values must meet in a regression of this family."""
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
    """The checked `outcome`, `augment` and `dropout` of a call."""

    def __init__(
        self, state: DesignState, outcome: object, augment: object = None, dropout: object = None,
        terms: Sequence[TermSpec] = (), offset: Column | None = None,
    ) -> None:  # fmt: skip
        """Check the arguments. `terms` and `offset` are those of any regression that the method itself fits."""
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
        self.is_augmented = self._augment is not None
        # A row with no outcome has no weight, but 0 × NaN is NaN, so the estimators get a copy with no gaps.
        self._filled = {y: _without_gaps(roles, y) if self.has_dropout else y for y in self.columns}
        self._offset = offset
        self.offset = _without_gaps(roles, offset) if offset and self.has_dropout else offset
        self._learner = self._augment.learner if self._augment else None
        if self._learner:
            self._learner.gathering.require_local(state.source)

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
            gathering=self._learner.gathering if self._learner else None,
        )

    def check(self, run: Run, rules: Callable[[Column], list[Rule]] = lambda _: []) -> None:
        """Refuse what the outcome model cannot take, or what breaks the method's own `rules` for an outcome."""
        family = self._augment.family if self._augment else ""
        found = [rule for y in self.columns for rule in [*family_rules(y, family), *rules(y)]]
        if self.has_dropout and (offset := self._offset):
            demand = "A row that has an outcome must have an offset"
            remedy = "Fill it in, or make the outcome null there."
            found += [
                Rule(column=offset, broken=offset.is_missing & ~y.is_missing, demand=demand, remedy=remedy)
                for y in self.columns
            ]
        run.enforce(found)

    def steps(self) -> list[Step]:
        """The call's own weight steps."""
        if self._dropout is None:
            return []
        required = tuple(self.reads().required)
        return [WeightForDropout(outcomes=tuple(self.columns), terms=tuple(self._dropout), required=required)]

    def prepare(
        self, request: Estimation[Any], run: Run, fitted: SubgroupFit, outcomes: list[Column]
    ) -> Plan[dict[Column, "OutcomeMeans"]]:
        """Make these outcomes ready for the estimators of one fit, and warn of any bias that its rows show."""
        filled, evidence = [self._filled[y] for y in outcomes], Evidence.of(request, run, fitted)
        models, _ = yield from both(
            _outcome_models(run, fitted, self._augment, filled),
            together(self._check_dropout(run, fitted, y, evidence) for y in outcomes if self.has_dropout),
        )
        yield from check_outcomes(run, fitted, outcomes, evidence)
        return {
            y: OutcomeMeans(
                given=y,
                y=own,
                model=model,
                dropout=dropout_of(fitted.scored, y),
                method=request.method,
                names=run.data.groups.names,
            )
            for y, own, model in zip(outcomes, filled, models, strict=True)
        }

    def _check_dropout(self, run: Run, fitted: SubgroupFit, y: Column, evidence: Evidence) -> Plan[None]:
        if (dropout := dropout_of(fitted.scored, y)) is None:
            return
        treatment = run.roles.treatment
        covariates = [column for column in self.dropout_covariates if column.label != treatment.label]
        adjusted = {column.label for column in self._adjusted_for}
        if message := (yield from check_dropout(dropout, fitted, treatment, covariates, adjusted, evidence)):
            run.warn("dropout_by_group", fitted, message)


class OutcomeMeans:
    """The weighted means of one outcome in one fit. Any outcome model serves all estimands and domains."""

    def __init__(
        self, *, given: Column, y: Column, model: _FitOutcome | None, dropout: Dropout | None, method: VarianceMethod,
        names: list[Name],
    ) -> None:  # fmt: skip
        """Hold one outcome, of which `y` is the `given` column with any missing values filled.

        `dropout` is the sample's fit, and `names` are the groups'.
        """
        self.y = y
        self.names = names
        self._given = given
        self._model = model
        self._dropout = dropout
        self._method = method
        self._regressions: Shared[Predictions] = Shared()

    def observed(self, rows: SubgroupFit) -> Plan[int]:
        """How many of the analysed rows have the outcome."""
        if self._dropout is None:
            return rows.n
        model = self._dropout.model
        groups = len(self.names)
        sizes = yield from total(lambda block: membership(block, groups) @ (rows.counts(block) * model.observed(block)))
        if not sizes.all():
            raise model.no_outcome(int(sizes.argmin()))
        return int(sizes.sum())

    def weighting(self, rows: SubgroupFit, target: Target, scored: ScoredRows) -> Weighting:
        """The outcome's weights in those rows, in the sample or in a replicate."""
        return rows.weighting(target, scored, self._given)

    def means(self, rows: SubgroupFit, target: Target, scored: ScoredRows) -> Plan[Estimate]:
        """Each group's mean, plain or augmented."""
        weighting = self.weighting(rows, target, scored)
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
        how = Option("dropout.covariates", [...])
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
        how = Function("Outcome", "covariates")
        raise DataError(
            "An outcome model needs covariates, and the design has none. Give ", how, ".", code="bad_argument"
        )
    taken = taken | (offset.given.roots if offset else set())
    terms = roles.balanced_terms if spec.covariates is None else roles.other_terms(spec.covariates, taken)
    learner = None if spec.model is None else OutcomeLearner(spec.model, spec.family, roles, columns_of(terms))
    return _Augment(terms=terms, family=spec.family, offset=offset, learner=learner)


def _outcome_models(
    run: Run, fitted: SubgroupFit, augment: _Augment | None, outcomes: list[Column]
) -> Plan[Sequence[_FitOutcome | None]]:
    """For each outcome, a function that fits its model under the sample's or a replicate's weights; None if none."""
    if augment is None:
        return [None] * len(outcomes)
    names = run.data.groups.names
    if augment.learner is not None:  # it gets the terms in their own units, as a Learner does
        encoding = Encoding((yield from run.term_learner(fitted).fit(augment.terms)), lasting=True)
        return [partial(augment.learner.train, y, encoding, names=names) for y in outcomes]
    encoding = yield from run.encoding(fitted, augment.terms)
    refuse_too_large(encoding.terms, 1, run.roles.group_count, run.source.limit)
    offset = augment.offset.key if augment.offset else None
    note = partial(run.warn, "outcome_model", fitted)
    models = (OutcomeModel(outcome=y, encoding=encoding, family=augment.family, offset=offset) for y in outcomes)
    return [partial(regress, model, names=names, note=note) for model in models]
