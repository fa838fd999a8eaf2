"""Augmented means, which add an outcome model to the weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._inference.estimate import Estimate, Influence
from polars_psw._methods.effects.means import is_binary, some_values, two_valued, weighted_means
from polars_psw._methods.effects.outcome_model import OutcomeRegressions, Predictions
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, both, total
from polars_psw._spec.tilts import Arrays
from polars_psw._weights.row_weights import membership
from polars_psw._weights.weighting import Weighting


def augmented_means(weighting: Weighting, fitted: Predictions) -> Plan[Estimate]:
    """Each group's augmented mean: Σw(y − m)/Σw over its own rows, plus Σhm/Σh over the target population.

    m is the outcome model's prediction for that group.
    """
    key = fitted.outcome.key
    regressions = [fitted] if isinstance(fitted, OutcomeRegressions) else []
    # Learned predictions are taken as known: cross-fitting leaves the estimate with no first-order part in their error.
    scores_are_known = not weighting.scored.scorer.stages[0].models
    orthogonal = not regressions and scores_are_known and weighting.target.population is None
    population = partial(_orthogonal_population, weighting) if orthogonal else weighting.population

    def over_population(block: Block) -> tuple[float, Floats, list[float]]:
        h = population(block)
        return h.sum(), fitted.predictions(block) @ h, some_values(weighting, block, block.values(key))

    plans = both(weighted_means(weighting, fitted.errors), total(over_population))
    errors, (size, predicted, seen) = yield from plans
    average, totals, of_errors = predicted / size, errors.details["totals"], errors.influence
    assert callable(of_errors)

    def influence(block: Block) -> Influence:
        share = population(block) / size
        own_share = membership(block, len(totals)) * weighting.weights(block) / totals[:, None]
        each = np.eye(len(totals))[:, :, None]  # a group's mean rests on its own regression
        return Influence(
            weight=of_errors(block).weight,
            population=share * (fitted.predictions(block) - average[:, None]),
            slopes={own: each * ((share - own_share) * own.prediction_slopes(block)) for own in regressions},
        )

    means = errors.values + average
    assert errors.weighted_groups is not None
    weighted_groups = replace(errors.weighted_groups, two_valued=two_valued(means, seen))
    return replace(
        errors,
        values=means,
        influence=influence,
        weighted_groups=weighted_groups,
        models=tuple(regressions),
        is_augmented=True,
        details=errors.details | {"binary": is_binary(seen)},
    )


def _orthogonal_population(weighting: Weighting, block: Block) -> Floats:
    """The target population's weights, made orthogonal to the scores: h + Σ_j ∂h/∂e_j·(1[z = j] − e_j).

    An error in the scores has no first-order part in them.

    With h alone, learned scores would bias the target wherever the effect varies, and no standard error would show it.
    For overlap weights and two groups this is (z − e)². Where the target is a set of rows, it is just h.
    """
    e, z = weighting.scored.scorer.scores(block), group_of(block)
    _, elasticity = weighting.target.tilt.target(e, z, Arrays(block.own_columns))
    own = membership(block, len(e))
    h = weighting.population(block)
    of_own_score = np.where(own & (h != 0) & (elasticity != 0), elasticity / e, 0.0).sum(axis=0)
    return np.asarray(h * (1 + of_own_score - elasticity.sum(axis=0)))
