"""Recalibration: new scores, from a further fit on terms that are derived from the earlier ones."""

from dataclasses import dataclass, replace

import numpy as np

from polars_psw._base.log import log
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.sources.source import Source
from polars_psw._numeric.adjustment import Adjustment
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import Plan, together
from polars_psw._numeric.quantiles import quantiles
from polars_psw._numeric.solver.families import GroupFamily, Logit, Multinomial
from polars_psw._numeric.solver.likelihood import SATURATED
from polars_psw._numeric.splines import natural_slopes
from polars_psw._weights.fitted_model import FittedModel, Slopes, summed
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores import separation
from polars_psw._weights.scores.features import Features
from polars_psw._weights.scores.parametric import solve
from polars_psw._weights.scores.regression import ModelTerms
from polars_psw._weights.scores.scorer import Scorer
from polars_psw._weights.scores.start import Start
from polars_psw._weights.state import Run
from polars_psw._weights.step import Step, SubgroupFit
from polars_psw._weights.weighting import ScoredRows


@dataclass(frozen=True)
class Recalibrate(Step):
    """The step that `Design.recalibrate` adds."""

    method: str  # "deciles", "spline" or "ratio"

    can_be_saved = True
    needs_exact_scores = True

    def fit(self, run: Run, before: SubgroupFit, sample: ScoredRows | None) -> Plan[SubgroupFit]:
        scorer = yield from _recalibrate(before.scored.scorer, self.method, before.scored.row_weights, run.source)
        if sample is None:
            log.debug("Fitted the recalibration %r to %d rows", self.method, before.n)
        return replace(before, scored=replace(before.scored, scorer=scorer))


def score_cuts(scorer: Scorer, row_weights: RowWeights, group: int, bins: int, *, gather: bool) -> Plan[Floats]:
    """Inner edges of equal-count bins of a group's score. A row belongs above the edges that its score exceeds."""

    def values(block: Block) -> tuple[Floats, Floats]:
        return scorer.scores(block)[group], row_weights.counts(block)

    # The margin keeps rows of one score together, however each was rounded.
    return (yield from quantiles(values, (np.arange(1, bins) / bins).tolist(), gather=gather)) * (1 + 1e-9)


def _recalibrate(earlier: Scorer, method: str, row_weights: RowWeights, source: Source) -> Plan[Scorer]:
    # How near to 0 a separated row's score has come depends on the solver's path, so a spline must not be fitted to it.
    has_separated = separation.is_possible(earlier)
    floor = SATURATED**2 if method == "spline" and has_separated else 0.0

    def knots(k: int) -> Plan[tuple[float, ...]]:
        def values(block: Block) -> tuple[Floats, Floats]:
            at_limit = earlier.scores(block).min(axis=0) <= floor if has_separated else earlier.separated(block)
            return earlier.predictors(block)[k], row_weights.counts(block) * ~at_limit

        found = yield from quantiles(values, [0, 0.25, 0.5, 0.75, 1], gather=source.may_gather)
        return tuple(found[np.diff(found, prepend=-np.inf) > 1e-7].tolist())

    def deciles(k: int) -> Plan[tuple[float, ...]]:
        cuts = yield from score_cuts(earlier, row_weights, k + 1, 10, gather=source.may_gather)
        return tuple(cuts[np.diff(cuts, prepend=-1) > 1e-9 * cuts].tolist())

    points = yield from together(map(knots if method == "spline" else deciles, range(row_weights.groups - 1)))
    family: type[GroupFamily] = Logit if row_weights.groups == 2 else Multinomial
    encoding = Encoding([])
    if method == "deciles":
        first = earlier.stages[0].regression
        assert first is not None
        encoding, family = first.terms.encoding, first.family
    terms = ModelTerms(encoding, Adjustment(method, tuple(points), floor))
    features = _FEATURES[method](terms, earlier, lasting=not row_weights.is_replicate)
    return (yield from solve(features, family, row_weights, source, Start()))


@dataclass(frozen=True, eq=False)
class _DecileFeatures(Features):
    """The features of a "deciles" recalibration: the encoded terms, and step functions at the earlier scores' deciles.

    The step functions are flat, so with the cuts held fixed no derivative passes back through them.
    """

    scorer: Scorer
    lasting: bool

    @property
    def earlier(self) -> Scorer:
        return self.scorer

    def matrix(self, block: Block) -> Matrix:
        base = super().matrix(block)
        return block.memo(self, lambda: Matrix(self._dense(block, base), base.levels), lasting=self.lasting)

    def _dense(self, block: Block, base: Matrix) -> Floats:
        assert self.terms.adjustment is not None
        derived = self.terms.adjustment.terms(list(self.scorer.scores(block)), list(self.scorer.predictors(block)))
        return np.vstack([base.dense, *derived])


@dataclass(frozen=True, eq=False)
class _RatioFeatures(_DecileFeatures):
    """The features of a "ratio" recalibration: the decile step functions alone, with the earlier log-odds as offset."""

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        return self.scorer.models

    def offset(self, block: Block) -> Floats:
        return self.scorer.log_odds(block)

    def pass_back(self, block: Block, beta: Floats, slope: Floats, solved: Floats | None, residuals: Floats) -> Slopes:
        parts = []
        for k in range(len(beta)):
            log_odds = np.zeros((len(beta) + 1, block.height))  # as a derivative in the earlier log scores
            log_odds[k + 1], log_odds[0] = 1.0, -1.0
            parts.append({model: slope[:, k, None] * own for model, own in self.scorer.chain(block, log_odds).items()})
        return summed(*parts)


@dataclass(frozen=True, eq=False)
class _SplineFeatures(_DecileFeatures):
    """The features of a "spline" recalibration: a natural spline of each earlier predictor.

    Rows whose scores are at the limit keep them, and take no part in the fit.
    """

    @property
    def rests_on(self) -> tuple[FittedModel, ...]:
        return self.scorer.models

    def _at_limit(self, block: Block) -> Mask:
        assert self.terms.adjustment is not None
        return np.asarray(self.scorer.scores(block).min(axis=0) <= self.terms.adjustment.floor)

    def _dense(self, block: Block, base: Matrix) -> Floats:
        return super()._dense(block, base) * ~self._at_limit(block)

    def offset(self, block: Block) -> Floats:
        return self.scorer.log_odds(block) * self._at_limit(block)

    def pass_back(self, block: Block, beta: Floats, slope: Floats, solved: Floats | None, residuals: Floats) -> Slopes:
        assert self.terms.adjustment is not None
        out = np.empty_like(slope)
        first = self.terms.encoding.dense_width
        for m, (eta, knots) in enumerate(zip(self.scorer.predictors(block), self.terms.adjustment.points, strict=True)):
            basis_slopes = natural_slopes(eta, knots) * ~self._at_limit(block)
            own = slice(first, first + len(basis_slopes))
            out[:, m] = np.einsum("qkn,kn->qn", slope, beta[:, own] @ basis_slopes)
            if solved is not None:
                out[:, m] += np.einsum("qkn,kn->qn", solved[..., own] @ basis_slopes, residuals)
            first = own.stop
        return dict.fromkeys(self.rests_on, out)


_FEATURES = {"deciles": _DecileFeatures, "ratio": _RatioFeatures, "spline": _SplineFeatures}
