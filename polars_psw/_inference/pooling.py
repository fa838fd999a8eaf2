"""Rubin's rules, which join the results of m completed data sets.

The estimate is their mean, and its variance T = W + (1 + 1/m)·B: W is the mean of their variances, and B the variance
of their estimates.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_psw._inference.inference import Inference, Margins, in_quadrature
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.variance.covariance import Covariance

_AS_NORMAL = 1e9  # degrees of freedom


def pooled(results: Sequence[Inference]) -> Inference:
    """The imputations' results, pooled by Rubin's rules. A value that any of them lacks is NaN."""
    first, m = results[0], len(results)
    if m == 1:
        return first
    values = np.array([result.values for result in results])
    between = (1 + 1 / m) * np.var(values - values[0], axis=0, ddof=1)  # exactly 0 if they are all the same
    variance = np.mean([result.error**2 for result in results], axis=0) + between
    lost = np.where(variance > 0, between / variance, 0.0)
    corrected = [result.corrected for result in results if result.corrected is not None]
    found = Inference(
        values=values.mean(axis=0),
        covariance=Covariance(variance),
        df=pooled_degrees((m - 1) / lost**2, lost, complete_degrees(results)),
        units=first.units,
        level=first.level,
        method=first.method,
        details={name: np.mean([result.details[name] for result in results], axis=0) for name in first.details},
        measurable=all(result.measurable for result in results),
        corrected=np.any(corrected, axis=0) if corrected else None,
        imputations=tuple(results),
    )

    def margins(place: int) -> Margins:
        """One value's pooled margins: the imputations' margins and that between them, added in quadrature.

        An interval for few events is lopsided, and wider than its error says, so each margin is pooled by itself.
        """
        of_between = found.margins_of_error(place, float(np.sqrt(between[place])))
        return in_quadrature([of_between, *(result.margins(place) for result in results)], [1.0, *[1 / m] * m])

    return replace(found, own_margins={place: margins(place) for result in results for place in result.own_margins})


def complete_degrees(results: Sequence[Inference]) -> Floats:
    """Each value's complete-data degrees of freedom: the imputations' harmonic mean, which may be infinite."""
    return np.asarray(1 / np.mean([np.nan_to_num(1 / result.degrees) for result in results], axis=0))


def pooled_degrees(of_imputation: Floats, lost: Floats, complete: Floats) -> Floats:
    """Barnard and Rubin's degrees of freedom, or NaN for the normal distribution.

    They join those that the imputation alone would give with those of `complete` data, of which the share `lost` of
    the information is missing.
    """
    observed = np.where(np.isinf(complete), np.inf, complete * (complete + 1) / (complete + 3) * (1 - lost))
    found = 1 / (1 / of_imputation + 1 / observed)
    return np.where(found < _AS_NORMAL, found, np.nan)


def pooled_curve(results: Sequence[Inference]) -> Inference:
    """Rubin's rules for probabilities p, on the scale log(−log p); or as they are, where any of them is 0 or 1."""
    if len(results) == 1:
        return results[0]
    inside = np.all([(result.values > 0) & (result.values < 1) for result in results], axis=0)

    def slope(p: Floats) -> Floats:
        return np.where(inside, -p * np.log(p), 1.0)

    def linked(result: Inference) -> Inference:
        p = result.values
        variances = (result.error / slope(p)) ** 2
        return replace(result, values=np.where(inside, np.log(-np.log(p)), p), covariance=Covariance(variances))

    found = pooled([linked(result) for result in results])
    p = np.where(inside, np.exp(-np.exp(found.values)), found.values)
    return replace(found, values=p, covariance=Covariance((found.error * slope(p)) ** 2), imputations=())
