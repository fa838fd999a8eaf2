"""Weights for missing outcomes: a row that has one counts for 1/π rows, π being its fitted chance of having one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from polars_psw._base.errors import FitError
from polars_psw._base.log import log
from polars_psw._base.messages import Consequence, Message, Name, Option, Remedy, count_rows, name_list, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.group_terms import with_group
from polars_psw._data.encoding.groups import needs_every_group
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import Plan, attempt, both, together, total
from polars_psw._numeric.solver.families import Logit
from polars_psw._numeric.solver.likelihood import SATURATED, Likelihood, ModelRows
from polars_psw._numeric.solver.newton import Fit, SeparationError, StalledError, maximise
from polars_psw._spec.columns import Column
from polars_psw._spec.terms import TermSpec, columns_of
from polars_psw._weights.fitted_model import FittedModel
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.scores.parametric import refuse_too_large
from polars_psw._weights.scores.start import independent_terms
from polars_psw._weights.state import Run
from polars_psw._weights.step import Step, SubgroupFit
from polars_psw._weights.weighting import MultipliedWeights, ScoredRows, Weights

_LEAST_IMPLIED = 0.25  # an effective size under this share of the rows that have an outcome gets a warning
_MOST_HOPELESS = 0.01  # of the rows. By chance, a few that have no outcome are unlike all that have one.
_OPTION = Option("dropout")


@dataclass(frozen=True, kw_only=True)
class WeightForDropout(Step):
    """The step that a call's `dropout` asks for. Each outcome with gaps gets one model, which all estimands share."""

    outcomes: tuple[Column, ...]
    terms: tuple[TermSpec, ...]  # the group is added to them
    required: tuple[Column, ...]  # by the call, which leaves out a row that lacks one

    is_smooth = True

    def fit(self, run: Run, before: SubgroupFit, sample: ScoredRows | None) -> Plan[SubgroupFit]:
        scored = before.scored
        found: Mapping[Column, Dropout | FitError | None]
        if sample is None:
            found = yield from self._fit_models(run, before)
        else:
            done = {y: dropout for y in self.outcomes if (dropout := dropout_of(sample, y))}
            refits = yield from together(attempt(own.model.fit(scored.row_weights, own)) for own in done.values())
            found = dict(zip(done, refits, strict=True))
        weights = {
            (target, y): _with_dropout(own, dropout)
            for target, own in scored.weights.items()
            for y, dropout in found.items()
            if dropout is not None
        }
        fits = {y: dropout for y, dropout in found.items() if isinstance(dropout, Dropout)}
        return replace(before, scored=replace(scored, outcome_weights=weights, outcome_fits=fits))

    def _fit_models(self, run: Run, fitted: SubgroupFit) -> Plan[dict[Column, "Dropout | None"]]:
        if not any(run.data.n_missing[y] for y in self.outcomes):
            return {}
        terms = with_group(run.data, (yield from run.terms(fitted, list(self.terms))))
        refuse_too_large(terms, 1, 1, run.source.limit)
        encoding = yield from run.term_learner(fitted).encoding(terms, columns_of(self.terms), model=True)
        own = [column for column in self.required if column not in run.roles.covariates]
        lacking = [column.label for column in own if column.key in fitted.selection.complete]

        def fit(y: Column) -> Plan[Dropout | None]:
            model = DropoutModel(outcome=y, encoding=encoding, names=run.data.groups.names)
            found = yield from model.fit(fitted.scored.row_weights)
            if found is not None and (message := (yield from _check_chances(found))):
                run.warn("dropout", fitted, message)
            if found is None and run.data.n_missing[y] and lacking:
                finding = say(
                    "Every {row} that has no value in {y} also lacks {terms}, and is left out for that, so no dropout "
                    "is left to weight for. ",
                    y=y.mention,
                    terms=name_list("term", lacking),
                )
                run.warn("dropout", fitted, finding, Remedy("Use only terms that are known for those rows too."))
            return found

        return dict(zip(self.outcomes, (yield from together(map(fit, self.outcomes))), strict=True))


def dropout_of(scored: ScoredRows, outcome: Column) -> "Dropout | None":
    """The fitted model of an outcome's dropout; None if every row has the outcome."""
    found = scored.outcome_fits.get(outcome)
    return found if isinstance(found, Dropout) else None


def _with_dropout(before: Weights | FitError, dropout: "Dropout | FitError") -> Weights | FitError:
    if isinstance(before, FitError):
        return before
    return dropout if isinstance(dropout, FitError) else _DropoutWeights(before=before, dropout=dropout)


@dataclass(frozen=True, eq=False, kw_only=True)
class _DropoutWeights(MultipliedWeights):
    """Weights times 1/π on the rows that have the outcome, and times 0 on the others."""

    dropout: "Dropout"

    may_be_zero = True  # the outcome's estimators know which rows have it

    def factors(self, block: Block) -> Floats:
        return self.dropout.factors(block)

    @property
    def fits(self) -> tuple[FittedModel, ...]:
        return () if self.dropout.fit is None else (self.dropout,)

    def log_slopes(self, block: Block) -> dict[FittedModel, Floats]:
        return {model: self.dropout.chance(block)[None] - 1 for model in self.fits}


@dataclass(frozen=True, eq=False, kw_only=True)
class DropoutModel:
    """A logit of "has the outcome" on some terms, among which is the group."""

    outcome: Column
    encoding: Encoding
    names: list[Name]  # of the groups

    def observed(self, block: Block) -> Mask:
        """The rows that have the outcome."""
        return block.memo((self, "observed"), lambda: ~np.isnan(block.values(self.outcome.key)))

    def no_outcome(self, group: int) -> FitError:
        """The error for a group in which no row has the outcome."""
        finding = say("no {row} of group {group} has a value in {y}", group=self.names[group], y=self.outcome.mention)
        return FitError(needs_every_group(finding), code="empty_group")

    def fit(self, row_weights: RowWeights, start: "Dropout | None" = None) -> Plan["Dropout | None"]:
        """The fit under the sampling and base weights, from any `start`; None if every row has the outcome."""

        def rows(block: Block) -> ModelRows:
            return ModelRows(
                self.encoding.matrix(block), self.observed(block).astype(float), row_weights.sampling(block)
            )

        def totals(block: Block) -> Floats:
            w, observed = membership(block, row_weights.groups) * row_weights.sampling(block), self.observed(block)
            return np.stack([w @ observed, w @ ~observed])

        likelihood = Likelihood(Logit, 1, self.encoding.width, rows)
        (present, absent), gram = yield from both(total(totals), likelihood.gram())
        if not absent.any():
            return None
        if not (present > 0).all():
            raise self.no_outcome(int(present.argmin()))
        free = independent_terms(gram, self.encoding.shown)
        beta = np.zeros(likelihood.size)
        beta[0] = np.nan_to_num(np.log(present.sum() / absent.sum()))
        if start is not None and start.fit is not None:
            beta = start.fit.restart * free
        try:
            fit = yield from maximise(likelihood, beta, free)
        except SeparationError:  # as is usual with one or two missing values and many terms
            return Dropout(model=self, fit=None, row_weights=row_weights)
        except StalledError:
            finding = say("The model of which {rows} have a value in {y} did not converge. ", y=self.outcome.mention)
            raise FitError(finding, Remedy("Give ", _OPTION, " fewer covariates."), code="dropout") from None
        if not row_weights.is_replicate:
            log.debug("Fitted the dropout model of %r in %d steps", self.outcome.label, fit.iterations)
        return Dropout(model=self, fit=fit, row_weights=row_weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class Dropout(FittedModel):
    """A fitted `DropoutModel`, which gives each row's probability of having the outcome."""

    model: DropoutModel
    fit: Fit | None  # None at the limit where the terms tell every row for certain, and so there is nothing to count
    row_weights: RowWeights

    def chance(self, block: Block) -> Floats:
        """Each row's π, its fitted probability of having the outcome."""
        if (fit := self.fit) is None:
            return self.model.observed(block).astype(float)
        return np.asarray(block.memo(self, lambda: special.expit(self.moves(block, fit.beta[None])[0, 0])))

    def factors(self, block: Block) -> Floats:
        """1/π on the rows that have the outcome, and 0 on the others."""
        chance = self.chance(block)
        return np.where(self.model.observed(block) & (chance > 0), 1 / chance, 0.0)

    @property
    def size(self) -> int:
        return self.model.encoding.width

    def matrix(self, block: Block) -> Matrix:
        return self.model.encoding.matrix(block)

    def residuals(self, block: Block) -> Floats:
        return np.asarray(self.row_weights.sampling(block) * (self.model.observed(block) - self.chance(block)))[None]

    def curvature(self, block: Block) -> Floats:
        chance = self.chance(block)
        return np.asarray(self.row_weights.sampling(block) * chance * (1 - chance))[None, None]

    def solve(self, derivative: Floats) -> Floats:
        assert self.fit is not None
        return self.fit.information.solve(derivative)


def _check_chances(dropout: Dropout) -> Plan[Message | None]:
    """The warning, if many rows have no chance of an outcome, or the weights imply a small effective size."""
    row_weights, y = dropout.row_weights, dropout.model.outcome.mention

    def sums(block: Block) -> Floats:
        chance, s = dropout.chance(block), row_weights.sampling(block)
        hopeless = chance < SATURATED
        inverse = np.where(hopeless, 0.0, 1 / chance)
        return np.array([row_weights.counts(block) @ hopeless, s @ hopeless, s.sum(), s @ chance, s @ inverse])

    hopeless, lost, size, present, inverse = yield from total(sums)
    remedy = Remedy(
        "Merge rare levels, give ", _OPTION, " fewer covariates, or leave such rows out with ", Option("subset"), "."
    )
    if lost > _MOST_HOPELESS * size:
        finding = say(
            "No {row} with a value in {y} is like {some} that lack one, so nothing stands in for those, and the groups "
            "may no longer be balanced. ",
            y=y,
            some=count_rows(hopeless),
        )
        return Message(finding, remedy)
    if size**2 / inverse < _LEAST_IMPLIED * present:
        finding = say(
            "Some kinds of {row} hardly ever have a value in {y}: once weighted for that, the {rows} that have one "
            "are on average worth only {share:.0%} of their number. ",
            y=y,
            share=size**2 / inverse / present,
        )
        return Message(finding, Consequence("The estimate may be far off, and its interval too narrow. "), remedy)
    return None
