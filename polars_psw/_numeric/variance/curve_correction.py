"""What estimating the weights adds to the variance of a curve at many times.

Let s be a row's estimating functions, for all fits side by side (P of them), and g the curve's derivative in their
coefficients. With a = gJ⁻¹, the addition at each time is 2 a·Cov(direct influence, s) + a′Var(s)a. Both g and that
covariance are cumulative sums over the times at which rows leave, as in `curves`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.matrix import Matrix, assemble
from polars_psw._numeric.plan import B, Plan, together, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.covariance import Layer, own_factors
from polars_psw._numeric.variance.curves import CurveInfluence

SPAN_BYTES = 1 << 24  # in memory a pass is cheap, and sums of this size are recycled without new pages
_MOST_SPANS = 32  # in memory: each span visits every block, so with no bound the work would be quadratic in the rows
_SCORE = 1  # sums come in pairs: first those that give g, and then those that give the covariance


@dataclass(frozen=True, kw_only=True)
class FitRows(Generic[B]):
    """One fit's part in the correction: its model matrix, and two sets of factors on the matrix's rows.

    `score` and `slope` each give an array of predictors × rows.
    """

    matrix: Callable[[B], Matrix]
    score: Callable[[B], Floats]  # of its estimating equations
    slope: Callable[[B], Floats]  # of the log weight


@dataclass(frozen=True, kw_only=True)
class _Leaving:
    """A block's rows in the order in which they enter or leave."""

    rows: Ints
    leaves: Ints
    direct: Floats  # the change in their coefficients (rows × K)
    factors: list[Floats]  # for each fit, that change times its factors: rows × (K × (slope, score) × predictors)


def correction(
    curve: CurveInfluence[B],
    layers: Sequence[Layer[B]],
    fits: Sequence[FitRows[B]],
    inverse: Floats,
    room: int | None,
    outside: Floats | float,
) -> Plan[Floats]:
    """The variance that estimating the weights adds to the curve at each time, before `curve.scale`.

    `inverse` is J⁻¹ (P × P). `room` bounds the bytes of sums held at once; it is None if the rows are in memory.
    `outside` is the part of Var(s) that comes from another sample.
    """
    sums = _Sums(curve, layers, fits, keep=room is None)
    pooled_variance = yield from sums.total_by_unit()
    carried, own_variance = yield from total(sums.at_start)
    form = inverse @ (pooled_variance + own_variance + outside) @ inverse.T
    size, (curves, times) = len(inverse), curve.shared.shape
    span = max(1, (room // 2 if room else max(SPAN_BYTES, 1024 * size**2)) // (16 * curves * size))
    if room is None:
        span = max(span, -(-times // _MOST_SPANS))
    out = np.empty(times)
    for first in range(0, times, span):
        part = slice(first, min(first + span, times))
        running = yield from sums.changes(part)
        running[0] += carried
        np.cumsum(running, axis=0, out=running)
        carried = running[-1].copy()
        derivative, covariance = np.einsum("kq,qkjp->jqp", curve.shared[:, part], running)
        out[part] = np.einsum("qp,qp->q", derivative, covariance @ (2 * inverse.T) + derivative @ form)
    return out


class _Sums(Generic[B]):
    """The sums over the rows that `correction` needs. `total_by_unit` must be run first."""

    def __init__(
        self, curve: CurveInfluence[B], layers: Sequence[Layer[B]], fits: Sequence[FitRows[B]], *, keep: bool
    ) -> None:
        """Set up the sums for a curve. With `keep`, each block's rows are sorted once for all passes."""
        self._curve = curve
        self._layers = layers
        self._pooled = [layer for layer in layers if layer.pooled]
        self._fits = fits
        self._kept: dict[int, _Leaving] | None = {} if keep else None
        self._unit_scores: list[Floats] = []  # for each pooled layer: its factors times its units' totals of s

    def total_by_unit(self) -> Plan[Floats | float]:
        """Total s in each pooled unit, and give those units' part of Var(s) (P × P)."""
        found = yield from together(total(partial(self._tallies, layer)) for layer in self._pooled)
        totals = [np.hstack([tally.totals() for tally in tallies]) for tallies in found]
        self._unit_scores = [own * layer.factor[:, None] for layer, own in zip(self._pooled, totals, strict=True)]
        return sum((own.T @ weighted for own, weighted in zip(totals, self._unit_scores, strict=True)), 0.0)

    def at_start(self, block: B) -> tuple[Floats, Floats | float]:
        """The sums (K × (slope, score) × P) before any row enters or leaves, and unpooled rows' part of Var(s)."""
        found = self._curve.rows(block)
        present = np.zeros((len(found.during), block.height))
        if found.enters is None:
            present[:, found.rows] = found.during
        used = np.flatnonzero(present.any(axis=1))
        sums = np.zeros((len(present), 2, sum(fit.matrix(block).width * len(fit.score(block)) for fit in self._fits)))
        for k in used:
            factors = [(self._factors(fit, block) * present[k]).reshape(-1, block.height) for fit in self._fits]
            pairs = zip(self._fits, factors, strict=True)
            sums[k] = np.hstack([fit.matrix(block).sums(own).reshape(2, -1) for fit, own in pairs])
            if self._pooled:
                sums[k, _SCORE] += np.dot(found.during[k], self._partners(block, found.rows))
        return sums, self._squares(block) if len(self._pooled) < len(self._layers) else 0.0

    def changes(self, times: slice) -> Plan[Floats]:
        """The change in the sums as rows enter or leave at each of these times (times × K × (slope, score) × P)."""
        size, curves = times.stop - times.start, len(self._curve.shared)
        tallies, pooled = yield from total(partial(self._changes, times))
        parts = [tally.totals().reshape(size, curves, 2, -1) for tally in tallies]
        sums = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        if pooled is not None:
            sums[:, :, _SCORE] += pooled.totals().reshape(size, curves, -1)
        return sums

    def _changes(self, times: slice, block: B) -> tuple[tuple[Tally, ...], Tally | None]:
        leaving, size = self._leaving(block), times.stop - times.start
        part = slice(*np.searchsorted(leaving.leaves, [times.start, times.stop]))
        rows, ids = leaving.rows[part], leaving.leaves[part] - times.start
        tallies = tuple(
            Tally(size, ids, fit.matrix(block).take(rows).rows(), factors[part])
            for fit, factors in zip(self._fits, leaving.factors, strict=True)
        )
        return tallies, Tally(size, ids, self._partners(block, rows), leaving.direct[part]) if self._pooled else None

    def _factors(self, fit: FitRows[B], block: B) -> Floats:
        """A fit's row factors, the score's times each row's variance factor ((slope, score) × predictors × rows)."""
        return np.stack([fit.slope(block), fit.score(block) * own_factors(self._layers, block)])

    def _tallies(self, layer: Layer[B], block: B) -> tuple[Tally, ...]:
        assert layer.ids is not None
        ids = layer.ids(block)
        return tuple(Tally(len(layer.factor), ids, fit.matrix(block).rows(), fit.score(block).T) for fit in self._fits)

    def _leaving(self, block: B) -> _Leaving:
        if self._kept is not None and block.start in self._kept:
            return self._kept[block.start]
        found = self._curve.rows(block).as_exits()
        order = np.argsort(found.leaves)
        rows = found.rows[order]
        direct = (found.after - found.during).T[order]
        factors = []
        for fit in self._fits:
            both = self._factors(fit, block).reshape(-1, block.height).T[rows]
            factors.append((direct[:, :, None] * both[:, None]).reshape(len(rows), direct.shape[1] * both.shape[1]))
        leaving = _Leaving(rows=rows, leaves=found.leaves[order], direct=direct, factors=factors)
        if self._kept is not None:
            self._kept[block.start] = leaving
        return leaving

    def _partners(self, block: B, rows: Ints) -> Floats:
        """The totals of s in the pooled units that these rows belong to, times the units' factors (rows × P)."""
        pairs = zip(self._pooled, self._unit_scores, strict=True)
        parts = [scores[layer.ids(block)[rows]] for layer, scores in pairs if layer.ids]
        return sum(parts[1:], parts[0])

    def _squares(self, block: B) -> Floats:
        """Σ factor·s s′ over the block's rows."""
        root = np.sqrt(own_factors(self._layers, block))
        scores = [fit.score(block) * root for fit in self._fits]
        if len(scores) == 1 and len(scores[0]) == 1:  # the usual case, with no need of a dense matrix
            return assemble(self._fits[0].matrix(block).gram(scores[0][0] ** 2))
        rows = np.hstack([fit.matrix(block).expanded(score) for fit, score in zip(self._fits, scores, strict=True)])
        return np.asarray(np.dot(rows.T, rows))
