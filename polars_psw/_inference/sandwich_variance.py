"""The sandwich variance of any estimate, its small-sample correction, and bounds that show when to skip that."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from polars_psw._data.batches import Block
from polars_psw._inference.corrections.clusters import cluster_variances, deletions
from polars_psw._inference.corrections.rows import LEAST_LEFT, LEAST_REST, RowCorrection, RowSums, inflated
from polars_psw._inference.estimate import Coefficients, Estimate, Influence, WeightedGroups
from polars_psw._inference.inference import Inference, Margins, widest
from polars_psw._inference.sampling_design import SamplingDesign, occupied_units
from polars_psw._inference.sandwich import Linearised, curve_variances, fits_behind, linearise
from polars_psw._inference.shares import Shares, regression_degrees
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, Shared, together, total
from polars_psw._numeric.variance import newcombe
from polars_psw._numeric.variance.covariance import (
    Covariance,
    CovarianceSums,
    Layer,
    block_covariance,
    covariance,
    summed_covariance,
)
from polars_psw._numeric.variance.curves import CurveInfluence
from polars_psw._weights.fitted_model import FittedModel

WORTHWHILE = 1.1  # "auto" takes the correction where it widens the interval by more than this factor
FEW_EVENTS = 10
LARGE_GROUP = 200  # an effective size
_MOST_TIMES = 64  # a clustered curve is corrected at so many times, and the factor is interpolated between them
_UNEVEN = 2  # a unit's leverage is taken to be at most this many times its share of the weight, for each coefficient


@dataclass(frozen=True, kw_only=True)
class SandwichSums:
    """An estimate's sandwich, with what its passes found out for the correction."""

    covariance: Covariance
    linearised: Linearised | None = None  # None for a curve
    rows: RowCorrection | None = None  # where rows are independent, and the correction may be wanted
    row_sums: RowSums | None = None


class SandwichVariance:
    """Finds the sandwiches of one subgroup's estimates, and then corrects them."""

    def __init__(self, design: SamplingDesign, *, correction: str, fixed: bool, height: int, room: int | None) -> None:
        """Set up for one subgroup, which has `height` stored rows.

        `correction` is "never", "auto" or "always". With `fixed`, the weights are taken as known. `room` bounds the
        bytes of a curve's sums, and is None if the rows are in memory.
        """
        self._design = design
        self._wanted = correction != "never"
        self._always = correction == "always"
        self._fixed = fixed
        self._height = height
        self._room = room
        self._clustered = design.layers[0].pooled
        self._clusters: Shared[Layer[Block]] = Shared()
        self._deletions: dict[int, Shared[Floats]] = {}

    @property
    def clusterings(self) -> tuple[Layer[Block], ...]:
        """The layers whose `Shares` the correction needs."""
        return self._design.layers if self._wanted and self._clustered else ()

    def linearise(self, estimate: Estimate) -> Plan[Linearised | None]:
        """The linearised estimate, which `measure` takes; None for a curve."""
        if isinstance(estimate.influence, CurveInfluence):
            return None
        return (yield from linearise(estimate, fixed=self._fixed))

    def measure(self, estimate: Estimate, linearised: Linearised | None) -> Plan[SandwichSums]:
        """The uncorrected sandwich covariance. The same pass finds the correction for rows, or a bound on it."""
        layers = self._design.layers
        if linearised is None:
            assert isinstance(estimate.influence, CurveInfluence)
            weighting = None if self._fixed else estimate.weighting
            variances = yield from curve_variances(estimate.influence, weighting, layers, self._room)
            return SandwichSums(covariance=Covariance(variances))
        if not self._wanted or self._clustered or estimate.weighted_groups is None:
            return SandwichSums(covariance=(yield from covariance(linearised.whole, layers)), linearised=linearised)
        rows = RowCorrection(
            linearised=linearised, weighted_groups=estimate.weighted_groups, layer=layers[0], height=self._height
        )
        plain, corrected = yield from total(partial(_both_sums, rows, self._always))
        found = summed_covariance(plain, layers)
        return SandwichSums(covariance=found, linearised=linearised, rows=rows, row_sums=RowSums(*corrected))

    def correct(self, estimate: Estimate, plain: Inference, measured: SandwichSums, shares: Shares) -> Plan[Inference]:
        """The estimate's `plain` result, with the correction in each value that is to have it."""
        weighted_groups = estimate.weighted_groups
        assert weighted_groups is not None
        if not self._wanted or not plain.measurable:
            return plain
        if weighted_groups.coefficients is None:
            df = shares.degrees(weighted_groups.compared)
        else:
            df = yield from regression_degrees(weighted_groups.coefficients, self.clusterings)
        if plain.df is not None:
            df = np.minimum(df, plain.df)
        distinct, places = np.unique(df, return_inverse=True)  # a curve has one for each time, and they are all alike
        quantiles = special.stdtrit(distinct, (1 + plain.level) / 2)[places] / plain.critical
        few = _few_events(weighted_groups, shares)
        before = plain.error**2
        if not self._always and few is None:
            most = self._bound(estimate, measured, shares, before)
            if not (most * quantiles**2 > WORTHWHILE**2 * before).any():
                return plain
        after = yield from self._variances(estimate, measured, shares, before)
        widening = np.where(before > 0, np.sqrt(after / before), 1.0)
        corrected = replace(plain, covariance=plain.covariance.scaled(widening), df=df)
        if few is not None:
            censored = weighted_groups.followed is not None and (weighted_groups.followed < 1 - 1e-9).any()
            alone = not (self._clustered or estimate.models or censored)
            corrected = _with_newcombe(corrected, weighted_groups, few, shares, alone=alone)
        taken = np.ones(len(df), dtype=bool) if self._always else corrected.width > WORTHWHILE * plain.width
        if not self._always and not self._clustered and few is None:
            taken &= (widening > WORTHWHILE) | ~_large_among_many(weighted_groups, shares)
        if not taken.any():
            return plain
        return replace(
            plain,
            covariance=plain.covariance.scaled(np.where(taken, widening, 1.0)),
            df=np.where(taken, corrected.degrees, plain.degrees),
            corrected=taken,
            own_margins={place: own for place, own in corrected.own_margins.items() if taken[place]},
        )

    def size(self, estimate: Estimate, measured: SandwichSums) -> int:
        """The number of coefficients in all the fits that the estimate's standard error counts."""
        size = measured.linearised.size if measured.linearised else sum(fit.size for fit in self._fits(estimate))
        if estimate.weighted_groups is not None and estimate.weighted_groups.coefficients is not None:
            size += estimate.weighted_groups.coefficients.fit.size
        return size

    def _fits(self, estimate: Estimate) -> list[FittedModel]:
        return fits_behind(None if self._fixed else estimate.weighting)

    def _bound(self, estimate: Estimate, measured: SandwichSums, shares: Shares, before: Floats) -> Floats:
        """An upper bound on the corrected variances, which takes no further pass.

        For rows that is strict. For clusters and curves, it rests on a generous guess at each unit's leverage.
        """
        if (sums := measured.row_sums) is not None:
            return np.asarray(sums.variances + (np.max(sums.slack, axis=0) if sums.slack else 0.0))
        size = self.size(estimate, measured)

        def inflation(share: Floats) -> Floats:
            left = np.maximum(1 - _UNEVEN * size * share, LEAST_LEFT)
            return np.asarray(1 / (left * np.maximum(1 - share, LEAST_REST)))

        if not measured.covariance.shared:
            largest = max(own.max() for own in [shares.largest, *shares.of_clusters])
            return np.asarray(before * inflation(largest))
        pairs = zip(measured.covariance.shared, shares.of_clusters, strict=True)
        added = [np.dot(np.maximum(u.factor, 0) * (inflation(a.max(axis=1)) - 1), u.totals**2) for u, a in pairs]
        return np.asarray(before + np.sum(added, axis=0))

    def _variances(self, estimate: Estimate, measured: SandwichSums, shares: Shares, before: Floats) -> Plan[Floats]:
        """The corrected variances. `before` are the sandwich's."""
        if measured.rows is not None and measured.row_sums is not None:
            if not measured.row_sums.slack:
                return measured.row_sums.variances
            return RowSums(*(yield from total(measured.rows.exact_sums))).variances
        assert estimate.weighted_groups is not None
        if measured.linearised is not None:
            return (
                yield from self._of_clusters(measured.linearised, shares, before, estimate.weighted_groups.coefficients)
            )
        curve = estimate.influence
        assert isinstance(curve, CurveInfluence)
        if not self._clustered:
            layer = inflated(self._design.layers[0], estimate.weighted_groups, self._fits(estimate))
            return (yield from curve_variances(curve, None if self._fixed else estimate.weighting, [layer], self._room))
        varying = np.flatnonzero(before > 0)
        if not len(varying):
            return before
        times = varying[np.linspace(0, len(varying) - 1, min(len(varying), _MOST_TIMES)).round().astype(int)]
        some = replace(
            estimate, values=estimate.values[times], influence=lambda block: Influence(curve.at(times, block))
        )
        linearised = yield from linearise(some, fixed=self._fixed)
        after = yield from self._of_clusters(linearised, shares, before[times])
        return np.asarray(before * np.interp(np.arange(len(before)), times, after / before[times]))

    def _of_clusters(
        self, linearised: Linearised, shares: Shares, before: Floats, coefficients: Coefficients | None = None
    ) -> Plan[Floats]:
        design = self._design
        found = yield from together(
            self._of_layer(linearised, place, own, coefficients) for place, own in enumerate(shares.of_clusters)
        )
        if design.is_two_way:  # a difference of corrected parts could fall below the sandwich, or below 0
            return np.maximum(found[0] + found[1] - found[2], before)
        assert design.share is not None
        return np.asarray(found[0] * design.share[0])

    def _of_layer(
        self, linearised: Linearised, place: int, shares: Floats, coefficients: Coefficients | None
    ) -> Plan[Floats]:
        whole = self._design.layers[place]
        layer = yield from self._clusters.get(whole.ids, partial(occupied_units, whole))
        if layer is not whole:
            shares = shares[layer.numbers]
        known = self._deletions.setdefault(place, Shared())
        found = yield from together(known.get(model, partial(deletions, model, layer)) for model in linearised.solved)
        moves = dict(zip(linearised.solved, found, strict=True))
        refitted = None
        if coefficients is not None:
            refitted = (yield from deletions(coefficients.fit, layer)) @ coefficients.transform.T
        return (yield from cluster_variances(linearised, layer, shares, moves, refitted))


def _both_sums(rows: RowCorrection, exact: bool, block: Block) -> tuple[CovarianceSums, RowSums]:
    influence = rows.linearised.whole(block)
    return block_covariance(influence, [rows.layer], block), rows.sums(block, influence, exact=exact)


def _large_among_many(weighted_groups: WeightedGroups, shares: Shares) -> Mask:
    """Which values compare only large groups, in a design of three or more.

    For those, "auto" goes by the growth of the error and not by the degrees of freedom, so that a large study of many
    groups keeps the errors that other software gives.
    """
    small = (shares.squares * LARGE_GROUP > 1) | (len(shares.squares) < 3)
    return np.asarray(~np.dot(weighted_groups.compared, small))


def _sizes(weighted_groups: WeightedGroups, shares: Shares) -> Floats:
    """Each group's effective number of rows whose outcome is known."""
    return (1.0 if weighted_groups.followed is None else weighted_groups.followed) / shares.squares


def _few_events(weighted_groups: WeightedGroups, shares: Shares) -> Mask | None:
    """Which proportions or differences have a group with few effective events or non-events; None if none has."""
    if weighted_groups.two_valued is None:
        return None
    proportions = weighted_groups.two_valued.proportions
    events = np.minimum(proportions, 1 - proportions) * _sizes(weighted_groups, shares)
    few = np.asarray((weighted_groups.compared & (events < FEW_EVENTS * (1 - 1e-9))).any(axis=1))
    return few if few.any() else None


def _with_newcombe(
    result: Inference, weighted_groups: WeightedGroups, few: Mask, shares: Shares, *, alone: bool
) -> Inference:
    """The result, with Newcombe's interval for the `few` values, which for one proportion is Wilson's.

    That interval knows nothing of clusters, censoring or an outcome model, so unless it stands `alone` it only widens
    the t interval.
    """
    assert weighted_groups.two_valued is not None
    sizes, gap = (
        _sizes(weighted_groups, shares).tolist(),
        weighted_groups.two_valued.high - weighted_groups.two_valued.low,
    )
    proportions = np.broadcast_to(
        weighted_groups.two_valued.proportions.clip(0, 1), weighted_groups.compared.shape
    ).tolist()
    margins: dict[int, Margins] = {}
    for place in np.flatnonzero(few & np.isfinite(result.values)).tolist():
        found = [
            newcombe.Proportion(proportions[place][g], sizes[g])
            for g in np.flatnonzero(weighted_groups.compared[place])
        ]
        reference, group = found if len(found) == 2 else (newcombe.NOTHING, *found)
        own = partial(newcombe.margins, group, reference, gap)
        margins[place] = own if alone else widest(own, result.margins(place))
    return replace(result, own_margins=margins, df=np.where(few, np.nan, result.degrees) if alone else result.df)
