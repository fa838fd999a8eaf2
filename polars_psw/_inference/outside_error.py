"""What it adds to an estimate's uncertainty that its target's means come from another, independent sample."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from polars_psw._inference.estimate import Estimate
from polars_psw._inference.inference import Inference, Margins, in_quadrature, widened
from polars_psw._inference.sandwich import curve_variances, fits_behind, linearise
from polars_psw._numeric.plan import Plan
from polars_psw._numeric.variance.curves import CurveInfluence


def with_outside_error(estimate: Estimate, result: Inference, room: int | None) -> Plan[Inference]:
    """The estimate's result with λVλ′ added, V being the covariance that the other sample gives a fit's equations.

    It is found by linearising, however the rest was. `room` is as for `curve_variances`.
    """
    if estimate.weighting is None or estimate.weighting.target.population is None:
        return result
    outside = {model: model.outside_covariance for model in fits_behind(estimate.weighting)}
    if all(part is None for part in outside.values()):
        return result
    if isinstance(estimate.influence, CurveInfluence):
        parts = (np.zeros((model.size, model.size)) if part is None else part for model, part in outside.items())
        added = yield from curve_variances(estimate.influence, estimate.weighting, [], room, linalg.block_diag(*parts))
    else:
        solved = (yield from linearise(estimate, fixed=False)).solved
        shares = [solved[model] @ part @ solved[model].T for model, part in outside.items() if part is not None]
        added = np.sum(shares, axis=0)
    errors = np.sqrt(np.maximum(added if added.ndim == 1 else added.diagonal(), 0.0))
    percentiles = result.percentiles

    def with_added(own: Margins, error: float) -> Margins:
        return in_quadrature([own, lambda z: (z * error, z * error)], [1.0, 1.0])

    return replace(
        result,
        covariance=result.covariance.plus(added),
        percentiles=None if percentiles is None else widened(result, percentiles, result.normal_quantile * errors),
        own_margins={place: with_added(own, errors[place]) for place, own in result.own_margins.items()},
    )
