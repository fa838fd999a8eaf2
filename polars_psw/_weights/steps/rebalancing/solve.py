"""Solving for a rebalancing, in the sample or in a replicate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_psw._base.messages import Name
from polars_psw._data.batches import Block
from polars_psw._data.encoding.term_learner import odd_stride
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.matrix import GramParts, assemble
from polars_psw._numeric.plan import Plan, attempt, together, total
from polars_psw._numeric.solver.cholesky import well_conditioned
from polars_psw._numeric.solver.likelihood import ModelRows
from polars_psw._numeric.solver.newton import Fit
from polars_psw._numeric.solver.tilting import Exponential, OutOfReachError, Tilting, check_dependent, tilt
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.scores.start import MOST_COEFFICIENTS, SAMPLE_ROWS, independent_terms
from polars_psw._weights.steps.rebalancing.out_of_reach import out_of_reach
from polars_psw._weights.steps.rebalancing.weights import Rebalancing, TargetMeans
from polars_psw._weights.weighting import Weights, require_weight


@dataclass(frozen=True, kw_only=True)
class Rebalancer:
    """Rebalances the weights of one estimand, on one selection of rows."""

    estimand: str  # its name, and those of the groups, are for messages
    groups: list[Name]
    row_weights: RowWeights
    height: int  # the stored rows
    cheap_passes: bool
    modelled: bool | None = None  # as `out_of_reach` takes it

    def fit(self, before: Weights, aim: TargetMeans, starts: Sequence[Floats] | None = None) -> Plan[Rebalancing]:
        """Each group's tilt, from 0 or from its start. Raises `FitError`, naming the terms, if one has none."""
        width = aim.encoding.width
        stride = self.height // SAMPLE_ROWS if self.cheap_passes and width <= MOST_COEFFICIENTS else 0
        totals, targeted, sampled = yield from total(partial(_sums, before, aim, len(self.groups), stride))
        require_weight(totals, self.estimand, self.groups)
        if aim.means is None:
            require_weight(np.full(len(totals), targeted[0]), self.estimand, self.groups)
        means = targeted / targeted[0] if aim.means is None else np.nan_to_num(aim.means)

        def fit_group(group: int) -> Plan[Fit]:
            tilting = Tilting(Exponential, 1, width, partial(_rows, before, aim, group), means, float(totals[group]))
            start = np.zeros(width) if starts is None else starts[group]
            return self._fit_group(tilting, aim, start, assemble(sampled[group]) if sampled else None)

        found = yield from together(attempt(fit_group(group)) for group in range(len(totals)))
        fits = []
        for group, fit in enumerate(found):
            if isinstance(fit, OutOfReachError):
                name = self.groups[group]
                raise (yield from out_of_reach(before, aim, group, fit.direction, name, self.estimand, self.modelled))
            if not isinstance(fit, Fit):
                raise fit
            fits.append(fit)
        ratios = totals / targeted[0] if aim.means is None else np.zeros(len(totals))
        return Rebalancing(
            before=before, aim=aim, fits=fits, totals=totals, ratios=ratios, row_weights=self.row_weights
        )

    def _fit_group(self, tilting: Tilting[Block], aim: TargetMeans, start: Floats, sampled: Floats | None) -> Plan[Fit]:
        """Solve one group's exponential tilt. `sampled` is X′WX over a sample of the group, if there are many rows."""
        free, steer = aim.wanted, None
        if sampled is not None and well_conditioned(sampled[np.ix_(free, free)], 1e4):
            steer = sampled * (tilting.weight / sampled[0, 0])  # terms that are independent there are so in the whole
        else:
            gram = yield from tilting.gram()
            free = independent_terms(gram * np.outer(free, free), aim.encoding.shown)
            check_dependent(gram, aim.wanted, free, tilting.means, aim.encoding.numeric)
        return (yield from tilt(tilting, start * free, free, steer=steer, reuse=self.cheap_passes))


def _sums(
    before: Weights, aim: TargetMeans, groups: int, stride: int, block: Block
) -> tuple[Floats, Floats, tuple[GramParts, ...]]:
    """Each group's Σw; Σt·x; and, if the stride is above 1, each group's X′WX over rows that far apart."""
    matrix, by_group = aim.encoding.matrix(block), membership(block, groups) * before.weights(block)
    grams: tuple[GramParts, ...] = ()
    if stride > 1:
        rows = np.arange(0, block.height, odd_stride(stride))
        grams = tuple(map(matrix.take(rows).gram, np.abs(by_group[:, rows])))
    return by_group.sum(axis=1), matrix.sums(aim.weights(before, block)[None])[0], grams


def _rows(before: Weights, aim: TargetMeans, group: int, block: Block) -> ModelRows:
    z = group_of(block)
    return ModelRows(aim.encoding.matrix(block), z, before.weights(block) * (z == group))
