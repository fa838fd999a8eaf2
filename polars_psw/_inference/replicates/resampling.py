"""Replicates: the bootstrap and a survey's replicate weights, as other row weights for the same estimators."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._data.batches import BLOCK_ROWS, Block
from polars_psw._inference.sampling_design import SamplingDesign
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, attempt, together, total
from polars_psw._numeric.variance.bootstrap import CountedRows, Units
from polars_psw._spec.options import Bootstrap
from polars_psw._weights.fitting import fit_replicate
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.scorer import Scorer
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows, ScoreWeights

AT_ONCE = 128
Multipliers: TypeAlias = Callable[[Block], Floats]  # on the row weights, in some replicates (replicates × rows)


@dataclass(frozen=True, kw_only=True)
class Replicates:
    """A set of replicates, whose weights are made a few at a time."""

    count: int
    multipliers: Callable[[range], Multipliers]
    size: int  # bytes that one replicate's weights take while it runs


class _Draws:
    """Some replicates' bootstrap weights. They are drawn where they are used, and never sent between processes."""

    def __init__(
        self, spec: Bootstrap, units: Units | CountedRows, unit_of: Callable[[Block], Ints | slice], which: range
    ) -> None:
        self._spec = spec
        self._units = units
        self._unit_of = unit_of
        self._which = which
        self._drawn: Floats | None = None

    def __call__(self, block: Block) -> Floats:
        if self._drawn is None:
            draw = partial(self._units.draw, self._spec.seed, fractional=self._spec.kind == "fractional")
            self._drawn = np.stack([draw(replicate) for replicate in self._which])
        drawn = self._drawn
        return block.memo(self, lambda: drawn[:, self._unit_of(block)])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_drawn": None}


def bootstrap(spec: Bootstrap, design: SamplingDesign, fitted: SubgroupFit) -> Plan[Replicates]:
    """The replicates of a bootstrap: of PSUs if there are any, and otherwise of rows, within any strata."""
    units = Units(np.array([fitted.n_untrimmed])) if design.sizes is None else Units(design.sizes, design.share)
    strata = design.strata
    unit_of: Callable[[Block], Ints | slice] = _places
    if design.psus is None and fitted.scored.row_weights.frequency is not None:
        rows = yield from _counted_rows(units, strata, fitted.scored.row_weights.frequency)
        return Replicates(
            count=spec.replicates, multipliers=partial(_Draws, spec, rows, _places), size=8 * fitted.height
        )
    if design.psus is not None:
        assert design.stratum_of is not None
        unit_of = partial(_looked_up, _numbered(design.stratum_of, units.sizes), design.psus)
    elif strata is not None:
        stratum_of_row = np.concatenate((yield from total(partial(_listed, strata))))
        unit_of = partial(_looked_up, _numbered(stratum_of_row, units.sizes), _places)
    multipliers = partial(_Draws, spec, units, unit_of)
    return Replicates(count=spec.replicates, multipliers=multipliers, size=8 * int(units.sizes.sum()))


def _counted_rows(units: Units, strata: Callable[[Block], Ints] | None, frequency: str) -> Plan[CountedRows]:
    def rows(block: Block) -> tuple[list[Ints], list[Ints]]:
        stratum = np.zeros(block.height, dtype=np.int32) if strata is None else strata(block)
        return [stratum], [block.array(frequency).astype(np.int64)]

    found, copies = yield from total(rows)
    return CountedRows(units=units, strata=np.concatenate(found), copies=np.concatenate(copies))


def _places(block: Block) -> slice:
    return slice(block.start, block.start + block.height)


def _listed(ids: Callable[[Block], Ints], block: Block) -> list[Ints]:
    return [ids(block)]


def _looked_up(numbers: Ints, index: Callable[[Block], Ints | slice], block: Block) -> Ints:
    return numbers[index(block)]


def _numbered(strata: Ints, sizes: Ints) -> Ints:
    """Each unit's number, counting stratum by stratum. Numbers left over stand for units with no analysed row."""
    order = np.argsort(strata, kind="stable")
    ranks = np.empty(len(strata), dtype=np.intp)
    ranks[order] = np.arange(len(strata)) - np.searchsorted(strata[order], strata[order])
    return (np.cumsum(sizes) - sizes)[strata] + ranks


def repeat(
    run: Run,
    fitted: SubgroupFit,
    replicates: Replicates,
    estimate: Callable[[ScoredRows], Plan[Floats]],
    *,
    refit: bool,
    tolerance: float,
) -> Plan[list[Floats | FitError]]:
    """The result of `estimate` in every replicate, or the `FitError` that stopped it.

    With `refit`, each replicate repeats every step behind the weights.

    A refit stops when its Newton decrement has fallen to `tolerance` times its first, as in `refit_many`.
    """
    scored, source = fitted.scored, run.source
    room = max(min(source.limit // 8, 1 << 27), 1 << 24)
    # A step that needs a Hessian or a sort holds more for each replicate, so fewer run at once.
    held = sum(24 * model.size**2 for model in scored.first_scorer.models)
    if source.may_gather:
        held += 32 * fitted.height
    later = [weights for weights in scored.weights.values() if not isinstance(weights, FitError | ScoreWeights)]
    held += sum(24 * model.size**2 for weights in later for model in weights.models)

    def refitted(row_weights: RowWeights, first: Scorer | None) -> Plan[Floats]:
        again = yield from fit_replicate(run, fitted, row_weights, first)
        return (yield from estimate(again))

    def batch(which: range) -> Plan[list[Floats | FitError]]:
        multipliers = replicates.multipliers(which)
        base = scored.untrimmed().row_weights if refit else scored.row_weights
        weights = [replace(base, multiplier=partial(_one_of, multipliers, i)) for i in range(len(which))]
        if not refit:
            plans = [estimate(scored.reweighted(row_weights)) for row_weights in weights]
        elif any(step.needs_exact_scores for step, _ in fitted.history):
            plans = [refitted(row_weights, None) for row_weights in weights]
        else:
            firsts = yield from scored.first_scorer.refit_many(multipliers, weights, tolerance)
            plans = [refitted(row_weights, first) for row_weights, first in zip(weights, firsts, strict=True)]
        results = yield from together(map(attempt, plans), max(1, room // max(held, 1)))
        run.progress.advance(len(which), "replicates")
        return results

    half = -(-replicates.count // 2)
    size = max(1, min(AT_ONCE, room // replicates.size, max(16, half)))
    batches = [range(start, min(start + size, replicates.count)) for start in range(0, replicates.count, size)]
    run.progress.expect(replicates.count, "replicates")
    width = 2 * source.threads if fitted.height < 1.5 * BLOCK_ROWS else 1
    by_batch = yield from together(map(batch, batches), width)
    return [result for results in by_batch for result in results]


def _one_of(multipliers: Multipliers, index: int, block: Block) -> Floats:
    return np.asarray(multipliers(block)[index])
