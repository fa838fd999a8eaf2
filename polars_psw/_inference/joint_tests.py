"""Wald tests of several estimates at once, from their joint covariance V.

With d the k contrasts, W = d′V⁻¹d, and F = W/k is referred to k and `df` degrees of freedom. Over imputations, V is the
mean of their covariances times 1 + r, r being the mean share by which the imputation adds to it. That is the rule of
Li, Raghunathan and Rubin (1991), which needs no estimate of a whole covariance from a handful of data sets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from polars_psw._data.batches import Block
from polars_psw._inference.inference import Inference, SubgroupCorrelations
from polars_psw._inference.pooling import complete_degrees, pooled_degrees
from polars_psw._inference.sandwich import Linearised
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.covariance import Covariance, Layer, own_factors


class JointTest(NamedTuple):
    """A test of k contrasts. `p` is NaN if their covariance is singular."""

    p: float
    k: int
    units: int | None  # the degrees of freedom of any PSUs, clusters or replicate weights behind the covariance


def all_zero(result: Inference) -> JointTest:
    """The test that every value is 0."""
    k, sets = len(result.values), result.imputations or (result,)
    if k == 1:
        return JointTest(p=float(result.p_value[0]), k=1, units=None)
    if not all(own.covariance.is_joint for own in sets):
        return JointTest(p=np.nan, k=k, units=None)
    matrices = [_with_variances(own.covariance.matrix(), _tested_variances(own)) for own in sets]
    df = min(complete_degrees(sets).min(), result.units or np.inf)
    return _wald(np.array([own.values for own in sets]), np.array(matrices), df, result.units)


def unmeasured(results: Sequence[Inference]) -> Mask:
    """A mask of the values (subgroups × q) whose standard error is all but 0, as with no events.

    A test would take them as exact.
    """
    variances = np.array([result.error**2 for result in results])
    return np.asarray(variances <= 1e-16 * np.fmax.reduce(variances, axis=0))


def all_equal(results: Sequence[Inference], units: int | None) -> list[JointTest | None]:
    """For each value, the test that it is the same in all subgroups that have it; None if fewer than two do.

    `units` are the degrees of freedom of the sampling design, over all the subgroups.
    """
    by_set = list(zip(*(result.imputations or (result,) for result in results), strict=True))
    values = np.array([[own.values for own in found] for found in by_set])  # imputations × subgroups × q
    matrices = np.array([_across(found) for found in by_set])  # imputations × q × subgroups × subgroups
    degrees = np.array([complete_degrees(result.imputations or (result,)) for result in results])
    known = np.isfinite([result.error for result in results])
    tests: list[JointTest | None] = []
    for j in range(values.shape[2]):
        inside = np.flatnonzero(known[:, j])
        if len(inside) < 2:
            tests.append(None)
            continue
        matrix = matrices[:, j][:, inside][:, :, inside]
        variances = matrix.mean(axis=0).diagonal()
        # Against the most precise subgroup, so that one with a vast error costs the others no digits.
        identity, best = np.eye(len(inside)), variances.argmin()
        contrasts = np.delete(identity - identity[best], best, axis=0)
        df = min(_welch_degrees(degrees[inside, j], variances), units or np.inf)
        tests.append(_wald(values[:, inside, j] @ contrasts.T, contrasts @ matrix @ contrasts.T, df, units))
    return tests


def _welch_degrees(degrees: Floats, variances: Floats) -> float:
    """Welch's (1951) degrees of freedom, from those of the subgroups' variances, which may be infinite."""
    k, precision = len(degrees) - 1, 1 / np.maximum(variances, 1e-300)
    return float(k * (k + 2) / (3 * ((1 - precision / precision.sum()) ** 2 / degrees).sum()))


def _tested_variances(result: Inference) -> Floats:
    """The variances that a joint test uses: for few events, the larger ones that the 95% interval implies."""
    variances, z = result.error**2, float(special.ndtri(0.975))
    for place, margins in result.own_margins.items():
        variances[place] = np.fmax(variances[place], (sum(margins(z)) / (2 * z)) ** 2)
    return variances


def _with_variances(matrix: Floats, variances: Floats) -> Floats:
    return np.where(np.eye(len(variances), dtype=bool), variances, matrix)


def _across(results: Sequence[Inference]) -> Floats:
    """The covariance of each value with its counterparts in the other subgroups (q × subgroups × subgroups)."""
    errors = np.array([result.error for result in results])
    shared = [result.between_subgroups for result in results if result.between_subgroups is not None]
    if shared:
        places = [own.place for own in shared]
        correlations = np.array([own.correlations[places] for own in shared])
        matrices = (correlations * errors * errors[:, None]).transpose(2, 0, 1)
    else:
        matrices = Covariance.across([result.covariance for result in results])
    variances = np.array([_tested_variances(result) for result in results])
    return np.array([_with_variances(matrix, own) for matrix, own in zip(matrices, variances.T, strict=True)])


def _wald(contrasts: Floats, matrices: Floats, df: float, units: int | None) -> JointTest:
    """The Wald test, from each imputation's contrasts (m × k) and covariance (m × k × k). `df` may be infinite."""
    m, k = contrasts.shape
    within = matrices.mean(axis=0)
    scale = 1 / np.sqrt(within.diagonal())
    correlations = within * scale * scale[:, None]
    if not np.isfinite(correlations).all() or np.linalg.eigvalsh(correlations)[0] < 1e-10:
        return JointTest(p=np.nan, k=k, units=units)
    mean, inverse = contrasts.mean(axis=0) * scale, np.linalg.inv(correlations)
    statistic = mean @ inverse @ mean
    if m > 1:
        deviations = contrasts * scale - mean
        r = (1 + 1 / m) * np.einsum("mj,jk,mk->", deviations, inverse, deviations) / ((m - 1) * k)
        statistic /= 1 + r
        lost = r / (1 + r)
        df = float(pooled_degrees(_degrees_of_imputation(m, k, r), lost, np.asarray(df)))
    p = special.fdtrc(k, df, statistic / k) if np.isfinite(df) else special.chdtrc(k, statistic)
    return JointTest(p=float(p), k=k, units=units)


def _degrees_of_imputation(m: int, k: int, r: Floats) -> Floats:
    """Li, Raghunathan and Rubin's degrees of freedom, for a large complete-data sample. They are infinite if r is 0."""
    t = k * (m - 1)
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    return t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2


def subgroup_correlations(
    estimates: Sequence[Linearised], kinds: Sequence[int], layers: Sequence[Layer[Block]]
) -> Plan[list[SubgroupCorrelations]]:
    """Each estimate's correlations with the others of its kind, from one pass that their own variances can share."""
    families: dict[int, list[int]] = {}
    for number, kind in enumerate(kinds):
        families.setdefault(kind, []).append(number)
    found = yield from together(_correlations([estimates[i] for i in family], layers) for family in families.values())
    out: dict[int, SubgroupCorrelations] = {}
    for family, correlations in zip(families.values(), found, strict=True):
        out |= {number: SubgroupCorrelations(place, correlations[:, place].T) for place, number in enumerate(family)}
    return [out[number] for number in range(len(kinds))]


def _correlations(family: list[Linearised], layers: Sequence[Layer[Block]]) -> Plan[Floats]:
    """The correlations of each value with its counterparts (q × estimates × estimates)."""
    pooled = [layer for layer in layers if layer.pooled]

    def sums(block: Block) -> tuple[Floats, tuple[Tally, ...]]:
        values = np.stack([own.whole(block) for own in family], axis=1)  # q × estimates × rows
        products = np.array([np.dot(own * own_factors(layers, block), own.T) for own in values])
        return products, tuple(layer.tally(block, values.reshape(-1, block.height).T) for layer in pooled)

    matrices, tallies = yield from total(sums)
    for layer, tally in zip(pooled, tallies, strict=True):
        totals = tally.totals().T.reshape(*matrices.shape[:2], -1)
        matrices = matrices + (totals * layer.factor) @ totals.swapaxes(1, 2)
    errors = np.sqrt(np.einsum("qjj->qj", matrices))
    return np.asarray(np.nan_to_num(matrices / (errors[:, None] * errors[:, :, None]), posinf=0.0, neginf=0.0))
