"""Normalised weighted means, and their contrasts with the reference group."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._inference.estimate import Estimate, Influence, TwoValued, WeightedGroups
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import Plan, total
from polars_psw._weights.row_weights import membership
from polars_psw._weights.weighting import Weighting

# For each scale: the link on which a contrast is a difference, and its derivative.
SCALES: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "difference": (lambda m: m, np.ones_like),
    "ratio": (np.log, lambda m: 1 / m),
    "odds_ratio": (lambda m: np.log(m / (1 - m)), lambda m: 1 / (m * (1 - m))),
}
_POLES = {"difference": (), "ratio": (0.0,), "odds_ratio": (0.0, 1.0)}  # the means at which each link is infinite
_FEW_GROUPS = 4  # with more, finding the derivative early costs more than the pass that it saves


@dataclass(frozen=True)
class _Pull:
    """The derivatives (groups × coefficients) of Σw and of Σw(y − centre). A centre near y keeps their digits."""

    of_weight: Floats
    of_sum: Floats
    centre: float

    def about(self, centre: Floats | float) -> Floats:
        return self.of_sum + (self.centre - centre) * self.of_weight

    def __add__(self, other: "_Pull") -> "_Pull":
        return _Pull(self.of_weight + other.of_weight, self.of_sum + other.about(self.centre), self.centre)


def weighted_means(
    weighting: Weighting,
    y: Callable[[Block], Floats],
    among: Callable[[Block], Mask] | None = None,
    *,
    differentiate: bool = False,
) -> Plan[Estimate]:
    """Each group's mean μ = Σwy/Σw over the rows `among`, whose influence is w(y − μ)/Σw; NaN if it has no weight.

    The details hold the groups' total weights, as "totals", and whether y is 0/1, as "binary". `differentiate` finds
    the means' derivatives in the scores' coefficients during the same pass, which saves the sandwich one of its own.
    """
    row_weights = weighting.scored.row_weights
    early = differentiate and row_weights.groups <= _FEW_GROUPS and not row_weights.is_replicate
    models = weighting.models if early else ()

    def weights(block: Block) -> Floats:
        w = weighting.weights(block)
        return np.asarray(membership(block, row_weights.groups) * (w if among is None else w * among(block)))

    def sums(block: Block) -> tuple[Floats, Floats, list[float], tuple[_Pull, ...]]:
        w, values = weights(block), y(block)
        totals, weighted = w.sum(axis=1), np.dot(w, values)
        seen = some_values(weighting, block, values)
        if not models:
            return totals, weighted, seen, ()
        centre = float(weighted.sum() / totals.sum()) if totals.any() else float(values[0])
        slopes = weighting.slopes(block, np.vstack([w, w * (values - centre)]))
        halves = [np.split(model.derivative(block, slopes[model]), 2) for model in models]
        return totals, weighted, seen, tuple(_Pull(of_weight, of_sum, centre) for of_weight, of_sum in halves)

    totals, weighted, seen, pulls = yield from total(sums)
    means = weighted / totals
    centres = np.where(totals > 0, means, 0.0)[:, None]
    inverse = np.where(totals > 0, 1 / totals, 0.0)[:, None]

    def influence(block: Block) -> Influence:
        values = y(block) - centres
        values *= inverse
        values *= weights(block)
        return Influence(values)

    return Estimate(
        values=means,
        influence=influence,
        weighting=weighting,
        weighted_groups=WeightedGroups(
            weighting=weighting,
            totals=totals,
            compared=np.eye(len(totals), dtype=bool),
            among=among,
            two_valued=two_valued(means, seen),
        ),
        derivatives={model: pull.about(centres) * inverse for model, pull in zip(models, pulls, strict=True)},
        details={"totals": totals, "binary": is_binary(seen)},
    )


def some_values(weighting: Weighting, block: Block, values: Floats) -> list[float]:
    """The distinct values of the rows that count, or three of them if there are more. A replicate needs none."""
    row_weights = weighting.scored.row_weights
    if row_weights.is_replicate:
        return []
    counts = row_weights.counts(block) if weighting.outcome is None else weighting.weights(block)
    if len(first := set(values[:16][counts[:16] != 0].tolist())) > 2:
        return list(first)[:3]
    if not counts.all():
        values = values[counts != 0]
    if not len(values):
        return []
    low, high = (min(first), max(first)) if len(first) == 2 else (float(values.min()), float(values.max()))
    other = (values != low) & (values != high)
    return [low, high, float(values[other.argmax()])]


def is_binary(seen: list[float]) -> Floats:
    """1 if `some_values` of all blocks show an outcome that is 0/1, and otherwise 0."""
    return np.array(float(set(seen) <= {0, 1}))


def two_valued(means: Floats, seen: list[float]) -> TwoValued | None:
    """The means as `TwoValued`, if the values `seen` in all blocks are 0/1 or just two others; otherwise None."""
    distinct = set(seen)
    if distinct <= {0, 1}:
        return TwoValued(means)
    return TwoValued(means, min(distinct), max(distinct)) if len(distinct) == 2 else None


def contrasts(means: Estimate, scale: str, pairs: Ints) -> Estimate:
    """For each pair of a reference r and a group j (2 × pairs): link(μ_j) − link(μ_r), or NaN where there is none.

    The means stay in the details, as "means".
    """
    link, derivative = SCALES[scale]
    mu, (reference, group) = means.values, pairs
    linked = link(mu)
    slopes = np.diag(np.where(np.isfinite(linked), derivative(mu), 0.0))
    # The means of a constant differ by rounding alone, which against an error of the same kind would be significant.
    alike = np.abs(mu[group] - mu[reference]) <= 1e-13 * np.abs(mu[reference])
    values = (linked[group] - linked[reference]) * ~alike
    found = means.transformed(
        np.where(np.isfinite(values), values, np.nan),
        slopes[group] - slopes[reference],
        differences=scale == "difference",
    )
    if found.weighted_groups is not None and (observed := found.weighted_groups.observed) is not None:
        found = found.observing(replace(observed, poles=_POLES[scale]))
    return replace(found, details=means.details | {"means": mu})
