"""The variance of a curve at many times, with no rows × times matrix.

At time q a row's influence is a constant of its own once the row has left, and its weight times a curve shared by all
rows until then. Every sum over rows is then a cumulative sum over the times at which rows leave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.linear import Factor
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance import Layer, settle


class StepRows(NamedTuple):
    rows: Ints  # of the block; the others have no direct influence
    leaves: Ints  # the first of the times at which the row has left, or their number if it never does
    after: Floats
    before: Floats


@dataclass(frozen=True)
class Steps:
    """Influence at time q: `after` if leaves ≤ q, else `before` × shared[q]; in either case times scale[q]."""

    rows: Callable[[Any], StepRows]
    shared: Floats
    scale: Floats


@dataclass(frozen=True)
class Estimation:
    """How the fitted coefficients enter. Both functions give a block's factors (predictors × rows) on its matrix."""

    matrix: Callable[[Any], Matrix]
    score: Callable[[Any], Floats]  # of the log-likelihood
    slope: Callable[[Any], Floats]  # of the log weight
    information: Factor


def step_variance(steps: Steps, layers: Sequence[Layer], model: Estimation | None, room: int) -> Plan[Floats]:
    """The variance at each time, holding about `room` bytes of sums at once."""
    parts = yield from together(_direct(steps, layer) for layer in layers)
    if model is not None:
        parts.append((yield from _correction(steps, layers, model, room)))
    return settle(parts) * steps.scale**2


def _left(sums: Floats) -> Floats:
    return np.cumsum(sums[:-1], axis=0)


def _staying(sums: Floats) -> Floats:
    return np.cumsum(sums[:0:-1], axis=0)[::-1]


def _direct(steps: Steps, layer: Layer) -> Plan[Floats]:
    size, shared = len(steps.shared) + 1, steps.shared

    def squares(block: Any) -> Tally:
        rows, leaves, after, before = steps.rows(block)
        factor = layer.row_factors(block, block.height)[rows]
        return Tally(size, leaves, np.column_stack([after**2 * factor, before**2 * factor]))

    if not layer.pooled:
        sums = (yield from total(squares)).totals()
        return _left(sums[:, 0]) + shared**2 * _staying(sums[:, 1])

    def cells(block: Any) -> list[tuple[Ints, Floats, Floats]]:
        assert layer.ids is not None
        rows, leaves, after, before = steps.rows(block)
        return [_merge(layer.ids(block)[rows].astype(np.int64) * size + leaves, after, before)]

    keys, after, before = _merge(*(np.concatenate(part) for part in zip(*(yield from total(cells)), strict=True)))
    unit, leaves = np.divmod(keys, size)
    # A unit's total is A + shared × B, where A and B change only when one of its rows leaves.
    first, last = np.searchsorted(unit, unit), np.searchsorted(unit, unit, side="right") - 1
    a, b = np.cumsum(after), np.cumsum(before)
    a, b = a - (a - after)[first], b[last] - b

    def by_time(change: Floats) -> Floats:
        return np.bincount(leaves, change * layer.factor[unit], size).astype(float)

    return (
        _left(by_time(after * (2 * a - after)))
        + 2 * shared * _left(by_time(a * b - (a - after) * (b + before)))
        + shared**2 * _staying(by_time(before * (2 * b + before)))
    )


def _merge(keys: Ints, after: Floats, before: Floats) -> tuple[Ints, Floats, Floats]:
    keys, index = np.unique(keys, return_inverse=True)
    return keys, np.bincount(index, after).astype(float), np.bincount(index, before).astype(float)


def _correction(steps: Steps, layers: Sequence[Layer], model: Estimation, room: int) -> Plan[Floats]:
    """What estimating the scores adds: 2 a·Cov(direct, score) + a' Var(score) a, where a solves for the derivative."""

    def scores(block: Any) -> Floats:
        return model.matrix(block).expanded(model.score(block))

    def unit_totals(layer: Layer) -> Plan[Floats | None]:
        if not layer.pooled:
            return None
        return (yield from total(lambda block: layer.tally(block, scores(block)))).totals() * layer.factor[:, None]

    totals = yield from together(unit_totals(layer) for layer in layers)

    def partners(block: Any, rows: Ints | slice, score: Floats) -> Floats:
        """The scores as the variance weighs them against each row: its units' totals, times their factors."""
        parts = [
            score * layer.row_factors(block, block.height)[rows, None]
            if found is None or layer.ids is None
            else found[layer.ids(block)[rows]]
            for layer, found in zip(layers, totals, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def spread(block: Any) -> Floats:
        score = scores(block)
        return score.T @ partners(block, slice(None), score)

    def sums(start: int, stop: int, block: Any) -> Tally:
        rows, leaves, after, before = steps.rows(block)
        matrix = model.matrix(block).take(rows)
        score = matrix.expanded(model.score(block)[:, rows])
        both = np.hstack([matrix.expanded(model.slope(block)[:, rows]), partners(block, rows, score)])
        inside = (leaves >= start) & (leaves < stop)
        values = np.zeros((np.count_nonzero(inside) + 2, 2, both.shape[1]))
        values[0, 0], values[1, 1] = (after * (leaves < start)) @ both, (before * (leaves >= stop)) @ both
        np.multiply(np.column_stack([after, before])[inside, :, None], both[inside, None], out=values[2:])
        ids = np.concatenate([[0, stop - start], leaves[inside] - start])
        return Tally(stop - start + 1, ids, values.reshape(len(values), -1))

    meat = yield from total(spread)
    width, count = len(meat), len(steps.shared)
    span, out = max(1, room // (64 * width)), np.empty(count)
    for start in range(0, count, span):
        stop = min(start + span, count)
        found = (yield from total(partial(sums, start, stop))).totals()
        both = _left(found[:, : 2 * width]) + steps.shared[start:stop, None] * _staying(found[:, 2 * width :])
        solved = model.information.solve(both[:, :width])
        out[start:stop] = np.einsum("qp,qp->q", solved, 2 * both[:, width:] + solved @ meat)
    return out
