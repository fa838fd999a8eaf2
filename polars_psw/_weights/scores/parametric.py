"""Scores from a regression of the group on some terms: logit, probit, multinomial or nested logit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Option
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import FittedTerm, retuned
from polars_psw._data.encoding.term_learner import MOST_TERMS, TermLearner
from polars_psw._data.selection import group_of
from polars_psw._data.sources.source import Source
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import Plan
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.likelihood import SATURATED
from polars_psw._numeric.solver.newton import Fit, SeparationError, StalledError, maximise
from polars_psw._numeric.solver.refit import refit_many
from polars_psw._spec.terms import TermSpec, columns_of
from polars_psw._weights.fitted_model import FittedModel, Slopes
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores import separation
from polars_psw._weights.scores.features import Features
from polars_psw._weights.scores.regression import ModelTerms, ScoreRegression
from polars_psw._weights.scores.scorer import PlainRegression, ScoreModel, Scorer
from polars_psw._weights.scores.start import Start, encoding_and_start, independent_terms

WORKING_BYTES = 48  # for each pair of coefficients: the solver holds some six copies of the information matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricScores(Scorer, FittedModel):
    """A fitted score model, or a fitted recalibration."""

    features: Features
    family: type[GroupFamily]
    fit: Fit
    row_weights: RowWeights  # that it was fitted with
    infinite_weight = FitError

    @property
    def lasting(self) -> bool:  # type: ignore[override]
        return not self.row_weights.is_replicate

    @property
    def encoding(self) -> Encoding:  # type: ignore[override]
        return self.features.terms.encoding

    @property
    def stages(self) -> tuple[Scorer, ...]:
        earlier = self.features.earlier
        return (self,) if earlier is None else (*earlier.stages, self)

    @property
    def regression(self) -> ScoreRegression:
        return ScoreRegression(terms=self.features.terms, family=self.family, fit=self.fit)

    def predictors(self, block: Block) -> Floats:
        def compute() -> Floats:
            eta, offset = self.moves(block, self.fit.beta[None])[0], self.features.offset(block)
            return np.asarray(eta if offset is None else eta + offset)

        return block.memo((self, "predictors"), compute, lasting=self.lasting)

    def _scores(self, block: Block) -> Floats:
        return self.family.probabilities(self.predictors(block))

    def separated(self, block: Block) -> Mask:
        earlier = self.features.earlier
        found = np.zeros(block.height, dtype=bool) if earlier is None else earlier.separated(block)
        if self.fit.escape.any():
            found = found | (np.abs(self.moves(block, self.fit.escape[None])[0]).max(axis=0) > 1e-4)
        return found & (self.scores(block).min(axis=0) < SATURATED**2) if found.any() else found

    def refit(self, row_weights: RowWeights, source: Source) -> Plan[Scorer]:
        return solve(self.features, self.family, row_weights, source, Start(beta=self.fit.restart))

    def refit_many(
        self, multipliers: Callable[[Block], Floats], replicates: list[RowWeights], tolerance: float
    ) -> Plan[list[Scorer | None]]:
        likelihood = self.features.likelihood(self.family, self.row_weights)
        betas, converged = yield from refit_many(likelihood, self.fit, multipliers, len(replicates), tolerance)
        return [
            replace(self, fit=replace(self.fit, beta=beta), row_weights=row_weights) if done else None
            for beta, row_weights, done in zip(betas, replicates, converged, strict=True)
        ]

    # What the sandwich needs.

    @property
    def models(self) -> tuple[FittedModel, ...]:
        return (self,)

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        return self.features.rests_on

    @property
    def size(self) -> int:
        return len(self.fit.beta)

    def chain(self, block: Block, slope: Floats) -> dict[FittedModel, Floats]:
        return {self: self.family.chain(self.predictors(block), self.scores(block), slope)}

    def matrix(self, block: Block) -> Matrix:
        return self.features.matrix(block)

    def residuals(self, block: Block) -> Floats:
        return block.memo((self, "residuals"), lambda: self._at(block).residual * self.row_weights.fitting(block))

    def solve(self, derivative: Floats) -> Floats:
        return self.fit.information.solve(derivative)

    @cached_property
    def _inverse(self) -> Floats:
        return self.fit.information.inverse()

    def curvature(self, block: Block) -> Floats:
        predictors = self.row_weights.groups - 1
        out = np.zeros((predictors, predictors, block.height))
        for (k, m), curvature in self._at(block).curvature().items():
            out[k, m] = out[m, k] = curvature if k == m else -curvature
        out *= self.row_weights.fitting(block)
        return out

    def leverage(self, block: Block, rows: Ints | None = None) -> Floats:
        """The rows' leverage, with 0 for separated rows, whose scores are at a limit that no coefficient moves."""
        found = super().leverage(block, rows)
        if not separation.is_possible(self):
            return found
        separated = self.separated(block)
        return np.where(separated if rows is None else separated[rows], 0.0, found)

    def pass_back(self, block: Block, slope: Floats | None, solved: Floats | None) -> Slopes:
        if not self.rests_on or (slope is None and solved is None):
            return {}
        beta = self.fit.beta.reshape(-1, self.features.terms.width)
        if solved is not None:
            # A move in the predictors also moves the equations, by minus their curvature, and so the coefficients.
            through_fit = -np.einsum("kmn,qmn->qkn", self.curvature(block), self.moves(block, solved))
            slope = through_fit if slope is None else slope + through_fit
            solved = solved.reshape(len(solved), *beta.shape)
        assert slope is not None
        return self.features.pass_back(block, beta, slope, solved, self.residuals(block))

    def _at(self, block: Block) -> GroupFamily:
        """The likelihood family, evaluated at the block's fitted predictors.

        A row with no weight gets predictors of 0, since it may be predicted infinitely badly.
        """

        def compute() -> GroupFamily:
            return self.family(self.predictors(block) * (self.row_weights.fitting(block) != 0), group_of(block))

        return block.memo((self, "likelihood"), compute)


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricModel(ScoreModel, can_be_stacked=True):
    """A regression of the group on the design's terms."""

    family: type[GroupFamily]
    specs: list[TermSpec]
    origin = "a regression"
    is_parametric = True

    def _plain_regression(self) -> PlainRegression:
        return PlainRegression(family=self.family, specs=self.specs)

    def fit(self, row_weights: RowWeights, terms: TermLearner, source: Source, before: Scorer | None) -> Plan[Scorer]:
        fitted_terms = yield from terms.fit(self.specs)
        reused = None
        if before is not None and before.encoding is not None:
            fitted_terms = retuned(before.encoding.terms, fitted_terms)
            reused = before.encoding if fitted_terms == before.encoding.terms else None
        refuse_too_large(fitted_terms, row_weights.groups - 1, 1, source.limit)
        encoding, start = yield from encoding_and_start(
            fitted_terms, columns_of(self.specs), reused, self.family, row_weights, terms, source
        )
        return (yield from solve(Features(ModelTerms(encoding)), self.family, row_weights, source, start))


def refuse_too_large(terms: list[FittedTerm], predictors: int, models: int, limit: int) -> None:
    """Raise if solving so many `models`, each with so many linear `predictors`, would take over `limit` bytes."""
    width = 1 + sum(term.width for term in terms)
    needed = WORKING_BYTES * models * (predictors * width) ** 2
    if models * predictors * (width - 1) > MOST_TERMS and needed > limit:
        widest = max(terms, key=lambda term: term.width)
        raise DataError(
            f"The model has {models * predictors * width:,} coefficients ({width:,} terms for each of "
            f"{models * predictors} groups), and solving for them takes about {needed / 1e9:,.1f} GB, which is above ",
            Option("memory_limit"),
            f". Coarsen or remove {widest.label!r}, which gives {widest.width:,} of the terms, merge groups, or raise ",
            Option("memory_limit"),
            ".",
            code="too_large",
        )


def solve(
    features: Features, family: type[GroupFamily], row_weights: RowWeights, source: Source, start: Start
) -> Plan[ParametricScores]:
    """Maximise the likelihood. Raises `FitError`, naming the cause, if no row could be in every group."""
    likelihood = features.likelihood(family, row_weights)
    free = start.free
    if free is None:
        free = independent_terms((yield from likelihood.gram()), features.terms.shown, likelihood.predictors)
    beta = np.zeros(likelihood.size) if start.beta is None else start.beta * free
    try:
        steer = start.information if source.cheap_passes else None
        fit = yield from maximise(likelihood, beta, free, steer=steer, reuse=source.cheap_passes)
    except SeparationError as error:
        raise (yield from separation.no_overlap(features, row_weights, error.beta)) from None
    except StalledError as error:
        raise (yield from separation.no_fit(features, row_weights, error)) from None
    scorer = ParametricScores(features=features, family=family, fit=fit, row_weights=row_weights)
    if fit.escape.any() and not (yield from separation.overlapping(scorer, row_weights)):
        raise (yield from separation.no_overlap(features, row_weights, fit.escape))
    return scorer
