"""How evenly each group's weight is spread over its rows, and over its clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._inference.estimate import Coefficients, WeightedGroups
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.covariance import Layer
from polars_psw._weights.row_weights import membership


@dataclass(frozen=True, kw_only=True)
class Shares:
    """Sums of a, a row's share of its own group's weight. The first three have an entry for each group."""

    squares: Floats  # Σa², the inverse of the effective size
    fourths: Floats  # Σa⁴
    largest: Floats
    of_clusters: list[Floats]  # for each way of clustering: Σa in each cluster (clusters × groups)

    def degrees(self, compared: Mask) -> Floats:
        """The degrees of freedom of q values: (Σa²)²/Σa⁴ rounded down, over the groups `compared` (q × groups).

        A cluster's a² is the sum of its squared shares of those groups. Of two ways of clustering, the lesser counts.
        """
        if not self.of_clusters:
            return _degrees(np.dot(compared, self.squares), np.dot(compared, self.fourths))
        found = []
        for shares in self.of_clusters:
            squares = shares**2
            products = np.dot(squares.T, squares)  # so that no array is clusters × q, which a curve makes quadratic
            found.append(_degrees(np.dot(compared, squares.sum(axis=0)), np.vecdot(compared @ products, compared)))
        return np.asarray(np.min(found, axis=0))


def _degrees(squares: Floats, fourths: Floats) -> Floats:
    return np.asarray(np.floor(squares**2 / fourths * (1 + 1e-9)))  # equal shares give a whole number, however rounded


def regression_degrees(coefficients: Coefficients, layers: Sequence[Layer[Block]]) -> Plan[Floats]:
    """The degrees of freedom of a regression's coefficients: (Σa²)²/Σa⁴, with each one's loadings as the shares a."""
    row_weights = coefficients.fit.row_weights

    def of_rows(block: Block) -> tuple[Floats, Floats]:
        copies = row_weights.copies(block)
        squares = (coefficients.loadings(block) / copies) ** 2
        return (squares * copies).sum(axis=1), np.vecdot(squares * copies, squares)

    def of_clusters(block: Block) -> tuple[Tally, ...]:
        loadings, in_group = coefficients.loadings(block).T, membership(block, row_weights.groups).T.astype(float)
        return tuple(Tally(len(layer.factor), layer.ids(block), loadings, in_group) for layer in layers if layer.ids)

    if not layers:
        return _degrees(*(yield from total(of_rows)))
    by_group = (tally.totals().reshape(tally.size, row_weights.groups, -1) for tally in (yield from total(of_clusters)))
    squares = (np.einsum("cgq,cgq->cq", own, own) for own in by_group)
    return np.asarray(np.min([_degrees(own.sum(axis=0), np.einsum("cq,cq->q", own, own)) for own in squares], axis=0))


def shares_of(weighted_groups: WeightedGroups, layers: Sequence[Layer[Block]]) -> Plan[Shares]:
    """The shares, from one pass. `layers` are the ways of clustering whose shares are wanted."""
    row_weights = weighted_groups.weighting.scored.row_weights

    def sums(block: Block) -> tuple[Floats, Floats, list[Floats], tuple[Tally, ...]]:
        each = membership(block, row_weights.groups) * weighted_groups.share(block)
        whole = each if row_weights.frequency is None else each * row_weights.copies(block)
        squares = whole * each
        tallies = tuple(layer.tally(block, whole.T) for layer in layers)
        return squares.sum(axis=1), np.vecdot(squares, each * each), [each.max(axis=1)], tallies

    squares, fourths, largest, tallies = yield from total(sums)
    return Shares(
        squares=squares,
        fourths=fourths,
        largest=largest[0] if len(largest) == 1 else np.max(largest, axis=0),
        of_clusters=[tally.totals() for tally in tallies],
    )
