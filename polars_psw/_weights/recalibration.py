"""Mending the calibration of scores by a further fit."""

import numpy as np

from polars_psw._encoding.encoding import Encoding
from polars_psw._engine.batches import Block
from polars_psw._engine.source import Source
from polars_psw._numeric.adjustment import Adjustment
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together
from polars_psw._numeric.quantiles import quantiles
from polars_psw._numeric.solver.families import GroupFamily, Logit, Multinomial
from polars_psw._numeric.solver.likelihood import SATURATED
from polars_psw._weights.features import DecileFeatures, RatioFeatures, SplineFeatures
from polars_psw._weights.parametric import solve
from polars_psw._weights.regression import ModelTerms
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scorer import Scorer
from polars_psw._weights.start import Start

_FEATURES = {"deciles": DecileFeatures, "ratio": RatioFeatures, "spline": SplineFeatures}


def score_cuts(scorer: Scorer, row_weights: RowWeights, group: int, bins: int, *, gather: bool) -> Plan[Floats]:
    """Inner edges of equal-count bins of a group's score. A row belongs above the edges that its score exceeds."""

    def values(block: Block) -> tuple[Floats, Floats]:
        return scorer.scores(block)[group], row_weights.counts(block)

    # The margin keeps rows of one score together, however each was rounded.
    return (yield from quantiles(values, (np.arange(1, bins) / bins).tolist(), gather=gather)) * (1 + 1e-9)


def recalibrate(earlier: Scorer, method: str, row_weights: RowWeights, source: Source) -> Plan[Scorer]:
    """New scores, fitted on terms that are derived from the earlier ones."""
    # How near to 0 a separated row's score has come depends on the solver's path, so a spline must not be fitted to it.
    has_separated = any(stage.regression and stage.regression.fit.escape.any() for stage in earlier.stages)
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
