"""Fitting scores: the first model, the trimming and refit, and any recalibration. Replicates repeat the same steps."""

from dataclasses import dataclass, replace

import numpy as np

from polars_psw._analysis import learner, separation
from polars_psw._analysis.cohort import Cohort, Fitted, Trim, group_of
from polars_psw._analysis.cuts import optimal_cut, score_cuts
from polars_psw._analysis.scores import Features, Learned, Outside, Parametric, Scorer
from polars_psw._data.batches import Batch, Block, every
from polars_psw._data.encoding import Encoding
from polars_psw._data.pieces import retuned
from polars_psw._data.profile import MANY_ROWS, Profiler
from polars_psw._data.roles import Roles
from polars_psw._errors import FitError
from polars_psw._numeric.adjustment import Adjustment
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.families import GROUP_FAMILIES, GroupFamily, Logit, Multinomial
from polars_psw._numeric.likelihood import Likelihood, Rows
from polars_psw._numeric.linear import Factor
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.newton import SeparationError, maximise
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._numeric.quantiles import quantiles
from polars_psw._numeric.warm_start import warm_start
from polars_psw._options import Learner
from polars_psw._tilts import Cut

SAMPLE_ROWS = 60_000


def likelihood_of(features: Features, family: type[GroupFamily], cohort: Cohort) -> Likelihood:
    def rows(block: Block) -> Rows:
        return Rows(features.matrix(block), group_of(block), cohort.fitting(block), features.offset(block))

    return Likelihood(family, cohort.groups - 1, len(features.names), rows)


def independent_terms(gram: Floats, order: Ints, predictors: int = 1) -> Mask:
    """The terms that do not depend on those before them in `order`."""
    gram, kept = gram[np.ix_(order, order)], np.empty(len(order), dtype=bool)
    # A column of rounding noise about a constant is scaled by that constant, so its mean square is next to nothing.
    kept[order] = Factor(gram, gram.diagonal() > 1e-27 * gram[0, 0]).kept
    return np.tile(kept, predictors)


def group_sizes(cohort: Cohort) -> Plan[Ints]:
    def sizes(block: Block) -> Ints:
        return np.bincount(group_of(block), cohort.counts(block) > 0, cohort.groups)

    found = yield from total(sizes)
    return np.zeros(cohort.groups, dtype=int) if found is None else found.astype(int)


@dataclass(frozen=True)
class Fitter:
    roles: Roles
    resident: bool
    local: bool

    def first(self, cohort: Cohort, profiler: Profiler, before: Scorer | None = None) -> Plan[Scorer]:
        """The model that the design names; `before` is its fit before the trimming."""
        roles = self.roles
        if roles.scores:
            return before or Outside([column.key for column in roles.scores])
        encoding = yield from self._encoding(profiler, before)
        if isinstance(roles.model, Learner):
            assert roles.fold is not None
            return (yield from learner.train(roles.model, encoding, roles.fold.key, cohort))
        return (yield from self._solve(Features(encoding), GROUP_FAMILIES[roles.model], cohort, rows=profiler.rows))

    def _encoding(self, profiler: Profiler, before: Scorer | None) -> Plan[Encoding]:
        if isinstance(before, Learned):
            return before.encoding
        effects = yield from profiler.effects(self.roles.terms)
        if isinstance(before, Parametric):
            earlier = before.features.encoding
            effects = retuned(earlier.effects, effects)
            if effects == earlier.effects:
                return earlier
        if isinstance(self.roles.model, Learner):
            return Encoding(effects, lasting=True)
        return (yield from profiler.encoding(effects, self.roles.covariates, model=True))

    def trim(self, fitted: Fitted) -> Plan[Cohort]:
        rule, cohort = self.roles.trim, fitted.cohort
        cut = Cut(alpha=rule) if isinstance(rule, float) else Cut(gamma=(yield from optimal_cut(fitted)))
        return replace(cohort, trim=Trim(fitted.scorer, cut))

    def recalibrate(self, fitted: Fitted, method: str) -> Plan[Parametric]:
        earlier, cohort = fitted.scorer, fitted.cohort

        def points(k: int) -> Plan[tuple[float, ...]]:
            def values(block: Block) -> tuple[Floats, Floats]:
                return earlier.predictors(block)[k], cohort.counts(block) * ~earlier.separated(block)

            if method == "spline":
                knots = yield from quantiles(values, [0, 0.25, 0.5, 0.75, 1], gather=self.resident)
                return tuple(knots[np.diff(knots, prepend=-np.inf) > 1e-7].tolist())
            cuts = yield from score_cuts(fitted, k + 1, 10, gather=self.resident)
            return tuple(cuts[np.diff(cuts, prepend=-1) > 1e-9 * cuts].tolist())

        adjustment = Adjustment(method, tuple((yield from together(map(points, range(cohort.groups - 1))))))
        family: type[GroupFamily] = Logit if cohort.groups == 2 else Multinomial
        encoding = Encoding([])
        if method == "deciles":
            root = root_of(earlier)
            assert isinstance(root, Parametric)
            encoding, family = root.features.encoding, root.family
        return (yield from self._solve(Features(encoding, earlier, adjustment), family, cohort))

    def again(self, model: Scorer, cohort: Cohort) -> Plan[Scorer]:
        """The same model on a replicate's weights."""
        if isinstance(model, Learned):
            assert isinstance(self.roles.model, Learner)
            return (yield from learner.train(self.roles.model, model.encoding, model.fold, cohort))
        if isinstance(model, Parametric):
            return (yield from self._solve(model.features, model.family, cohort, start=model.fit.restart))
        return model

    def replicate(self, fitted: Fitted, cohort: Cohort, first: Scorer | None = None) -> Plan[Fitted]:
        """Every step of `fitted` on the weights of `cohort`. `first` is the first step, if it is done already."""
        trim = fitted.cohort.trim
        scorer = first or (yield from self.again(first_step(fitted), cohort))
        if trim is not None:
            cohort = yield from self.trim(Fitted(cohort, scorer))
            scorer = yield from self.again(root_of(fitted.scorer), cohort)
        for step in steps_of(fitted.scorer)[1:]:
            assert isinstance(step, Parametric)
            assert step.features.adjustment is not None
            scorer = yield from self.recalibrate(Fitted(cohort, scorer), step.features.adjustment.method)
        return Fitted(cohort, scorer)

    def _solve(
        self, features: Features, family: type[GroupFamily], cohort: Cohort, rows: int = 0, start: Floats | None = None
    ) -> Plan[Parametric]:
        likelihood = likelihood_of(features, family, cohort)
        free, steer = None, None
        if self.local and rows >= MANY_ROWS and likelihood.size <= 400:
            sample, weight = yield from _sample(features.encoding, cohort, rows)
            start, steer, independent = warm_start(likelihood, sample)
            steer *= weight
            free = np.ones(likelihood.size, dtype=bool) if independent else None  # then they are so in the whole
        if free is None:
            free = independent_terms((yield from likelihood.gram()), features.shown, likelihood.predictors)
            if steer is not None and not free.all():
                start, steer, _ = warm_start(likelihood, sample, free)
                steer *= weight
        start = np.zeros(likelihood.size) if start is None else start * free
        try:
            fit = yield from maximise(
                likelihood, start, free, steer=steer if self.resident else None, reuse=self.resident
            )
        except SeparationError as error:
            raise FitError((yield from separation.cause(features, cohort, error.beta))) from None
        model = Parametric(features, family, fit, lasting=cohort.multiplier is None)
        if fit.escape.any() and not (yield from separation.overlapping(Fitted(cohort, model))):
            raise FitError((yield from separation.cause(features, cohort, fit.escape)))
        return model


def steps_of(scorer: Scorer) -> list[Scorer]:
    """The first model, and each recalibration of it."""
    earlier = scorer.features.earlier if isinstance(scorer, Parametric) else None
    return [scorer] if earlier is None else [*steps_of(earlier), scorer]


def root_of(scorer: Scorer) -> Scorer:
    return steps_of(scorer)[0]


def first_step(fitted: Fitted) -> Scorer:
    return root_of(fitted.scorer) if fitted.cohort.trim is None else fitted.cohort.trim.scorer


def _sample(encoding: Encoding, cohort: Cohort, rows: int) -> Plan[tuple[Rows, float]]:
    """Rows at even steps through the whole file, which may well be sorted, and the total weight of all rows."""
    stride = max(8, rows // SAMPLE_ROWS) | 1  # odd, since groups may alternate

    def take(batch: Batch) -> tuple[list[tuple[Matrix, Ints, Floats]], float]:
        weight = np.concatenate([cohort.fitting(block) for block in batch.blocks()])
        frame = every(batch.frame, stride)
        part = encoding.encode(frame), group_of(Block(Batch(frame), 0, frame.height)), weight[::stride].copy()
        return [part], weight.sum()

    parts, weight = yield from total(take, whole=True)
    matrices, groups, weights = zip(*parts, strict=True)
    return Rows(Matrix.stack(matrices), np.concatenate(groups), np.concatenate(weights)), weight
