"""Histograms of scores, columns and weights. Each frame starts with the `by` columns; a failed subgroup has nulls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import methodcaller
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import considered
from polars_psw._data.encoding.fitted_terms import level_name
from polars_psw._data.encoding.inspection import count_missing
from polars_psw._data.selection import group_of
from polars_psw._methods.balance.level_sums import counts_once, level_sums, over_repeats
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._run.result import Result
from polars_psw._run.subgroups import each_subgroup, with_imputations
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column, reading
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.scorer import Scorer
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import Weighting, require_weight

RowValues = Callable[[Block], Floats]
Targets = Sequence[estimands.Target]


@dataclass(frozen=True, kw_only=True)
class Distribution(Result):
    """A result that holds one column's weighted histogram in each group.

    Its table has `estimand group low high share` if the column is numeric, or else `estimand group level share`.
    """

    column: str  # its label
    dtype: pl.DataType
    numeric: bool
    absent: int = 0  # analysed rows that have no number, and are in no bin


@dataclass(frozen=True)
class _Span:
    """The least and the greatest of some values, and whether all are whole. Adding two gives the span of both."""

    low: float = np.inf
    high: float = -np.inf
    whole: bool = True

    def __add__(self, other: "_Span") -> "_Span":
        return _Span(low=min(self.low, other.low), high=max(self.high, other.high), whole=self.whole and other.whole)


@dataclass(frozen=True)
class _Bars:
    """One histogram for each group."""

    bins: dict[str, Any]  # the columns that describe each bin
    heights: Floats | None  # groups × bins; None where there is no fit


def scores(state: DesignState, wanted: Sequence[estimands.Estimand], bins: int, *, logit: bool = False) -> Result:
    """Weighted histograms of the treated group's score, or of each score if there are three or more groups.

    The table has `score_of estimand group low high share`.

    With `logit` the bins are even on that scale, where their edges are `logit_low` and `logit_high`. Scores of exactly
    0 or 1 then have bins of their own, in which those two are null.
    """
    with state.open(wanted=wanted) as run:
        targets = run.targets
        groups = run.data.groups.labels
        shown = [1] if len(groups) == 2 else list(range(len(groups)))

        def values(fitted: SubgroupFit) -> list[RowValues]:
            return [partial(_logits if logit else _score, fitted.scored.scorer, group) for group in shown]

        span = _common_span(run, targets, values)
        edges = _logit_edges(span, bins) if logit else _round_edges(span, bins)

        def ask(fitted: SubgroupFit) -> Plan[list[_Bars]]:
            return together(_shares(run, fitted, target, x, edges) for x in values(fitted) for target in targets)

        pieces = [{"score_of": groups.gather([group]), "estimand": t.name} for group, t in product(shown, targets)]
        table = _frame(run, pieces, each_subgroup(run, ask, targets), blank=_between(edges, None), name="share")
        return Result.of(run, _as_probabilities(table) if logit else table)


def of_column(state: DesignState, column: object, wanted: Sequence[estimands.Estimand], bins: int) -> Distribution:
    """One column's weighted histograms.

    Numbers and dates go in at most `bins` bins. Text, Booleans and the design's factors go by level.
    """
    catalogue = state.roles.catalogue
    role = "The column of a distribution"
    given = catalogue.one(column, role)
    read = catalogue.labels(given, role)
    if reading(given.dtype) and given.dtype != pl.Boolean and read not in state.roles.values:
        read = catalogue.number(given, role, temporal=True)
    with state.open(others=[read], wanted=wanted) as run:  # its missing values are not refused
        if read.numeric:
            return _numbers(run, run.targets, read, bins)
        return Distribution.of(
            run, _levels(run, run.targets, read), column=read.label, dtype=given.dtype, numeric=False
        )


def weights(state: DesignState, wanted: Sequence[estimands.Estimand], bins: int) -> Result:
    """Histograms of the weights, each taken as a multiple of the mean weight in its group.

    The table has `estimand group low high n`, where `n` counts rows.
    """
    with state.open(wanted=wanted) as run:
        targets = run.targets

        def largest(fitted: SubgroupFit) -> Plan[list[tuple[RowValues, float]]]:
            return together(_relative_weights(run, fitted, target) for target in targets)

        found = each_subgroup(run, largest, targets)
        ends: list[list[float]] = [  # that the imputations share
            np.max([[end for _, end in own] for own in sets], axis=0).tolist() if sets else []
            for sets in with_imputations(run, found)
        ]

        def ask(fitted: SubgroupFit) -> Plan[list[_Bars]]:
            pairs = zip(found[fitted.subgroup.number] or [], ends[fitted.subgroup.place], strict=False)
            return together(_counts(run, fitted, x, np.linspace(0, end, bins + 1)) for (x, _), end in pairs)

        blank = _between(np.array([0.0, 1.0]), None)
        table = _frame(run, _labels(targets), each_subgroup(run, ask, targets), blank=blank, name="n")
        return Result.of(run, table.with_columns(pl.col("n").round().cast(pl.Int64)))


def _level_shares(run: Run, fitted: SubgroupFit, targets: Targets, column: Column) -> Plan[dict[Any, Floats]]:
    """For each level, its share (estimands × groups) of the group's weight."""
    each = [fitted.weighting(target).weights for target in targets]
    by_level = yield from level_sums(
        column, fitted.scored.row_weights, lambda block: np.array([w(block) for w in each])
    )
    totals = np.sum(list(by_level.values()), axis=0)
    for target, own in zip(targets, totals, strict=True):
        require_weight(own, target.name, run.data.groups.names)
    return {level: weight / totals for level, weight in by_level.items()}


def in_order(column: Column, found: set[Any]) -> list[Any]:
    """Levels in an Enum's own order, or else sorted. The missing one is last."""
    dtype = column.given.dtype
    known = [v for v in dtype.categories if v in found] if isinstance(dtype, pl.Enum) else sorted(found - {None})
    return [*known, None] if None in found else known


def _score(scorer: Scorer, group: int, block: Block) -> Floats:
    return np.asarray(scorer.scores(block)[group])


def _logits(scorer: Scorer, group: int, block: Block) -> Floats:
    return np.asarray(special.logit(scorer.scores(block)[group]))


def _logit_edges(span: _Span, bins: int) -> Floats:
    """Even bins over the finite logits, between one for −∞ and one for ∞."""
    low, high = np.floor(10 * span.low - 1e-6) / 10, np.ceil(10 * span.high + 1e-6) / 10
    return np.concatenate([[-np.inf], np.linspace(low, high, bins + 1), [np.inf]])


def _as_probabilities(table: pl.DataFrame) -> pl.DataFrame:
    """The table, with its bins' edges turned from logits into probabilities.

    A bin for an infinite logit is kept only if some score is in it.
    """
    low, high = pl.col("low"), pl.col("high")
    finite = low.is_finite() & high.is_finite()
    table = table.filter(finite | (pl.col("share") > 0).any().over("low"))
    exact = high.is_infinite().cast(pl.Float64)
    return table.with_columns(
        low=pl.when(finite).then(1 / (1 + (-low).exp())).otherwise(exact),
        high=pl.when(finite).then(1 / (1 + (-high).exp())).otherwise(exact),
        logit_low=pl.when(finite).then(low),
        logit_high=pl.when(finite).then(high),
    )


def _numbers(run: Run, targets: Targets, column: Column, bins: int) -> Distribution:
    run.execute(count_missing([column], considered(run.roles)))  # refuses infinities
    x = methodcaller("values", column.key)
    span = _common_span(run, targets, lambda _: [x])
    if span.whole or span.low == span.high:
        edges = _whole_edges(span, bins)
    else:
        edges = np.linspace(span.low, span.high, bins + 1)
    answers = each_subgroup(run, lambda fitted: together(_shares(run, fitted, t, x, edges) for t in targets), targets)
    absent = each_subgroup(run, lambda fitted: total(partial(_absent, fitted.scored.row_weights, x)))
    return Distribution.of(
        run,
        _frame(run, _labels(targets), answers, blank=_between(edges, None), name="share"),
        column=column.label,
        dtype=column.given.dtype,
        numeric=True,
        absent=round(sum(filter(None, absent)) / run.data.imputations),
    )


def _levels(run: Run, targets: Targets, column: Column) -> pl.DataFrame:
    answers = each_subgroup(run, lambda fitted: _level_shares(run, fitted, targets, column), targets)
    order = in_order(column, {level for shares in answers for level in shares or ()}) or [None]
    bins = {"level": [level_name(level) for level in order]}
    none = np.zeros((len(targets), run.roles.group_count))

    def bars(shares: dict[Any, Floats]) -> list[_Bars]:
        return [_Bars(bins, heights) for heights in np.stack([shares.get(level, none) for level in order], axis=-1)]

    found = [bars(shares) if shares else None for shares in answers]
    return _frame(run, _labels(targets), found, blank=_Bars(bins, None), name="share")


def _relative_weights(run: Run, fitted: SubgroupFit, target: estimands.Target) -> Plan[tuple[RowValues, float]]:
    """A function that gives each row's weight as a multiple of its group's mean, and the largest such multiple.

    The repeats of a matched row count as one row, with the sum of their weights.
    """
    groups = run.roles.group_count
    row_weights = fitted.scored.row_weights
    weight = Weighting(fitted.scored, target).weights
    counts = yield from counts_once(run.roles.unit, fitted)
    whole = yield from over_repeats(run.roles.unit, fitted, weight)

    def by_group(block: Block) -> Floats:
        return np.array([np.bincount(group_of(block), values(block), groups) for values in (weight, counts)])

    sums, sizes = yield from total(by_group)
    means = sums / sizes
    require_weight(means, target.name, run.data.groups.names)

    def relative(block: Block) -> Floats:
        return np.asarray(whole(block) / row_weights.copies(block) / means[group_of(block)])

    return relative, (yield from _span(row_weights, relative)).high


def _counts(run: Run, fitted: SubgroupFit, x: RowValues, edges: Floats) -> Plan[_Bars]:
    once = yield from counts_once(run.roles.unit, fitted)
    counts = yield from total(partial(_histogram, x, once, edges, len(fitted.sizes)))
    return _between(edges, counts[:, :-1])


def _span(row_weights: RowWeights, x: RowValues) -> Plan[_Span]:
    def of_block(block: Block) -> _Span:
        values = x(block)
        values = values[(row_weights.counts(block) > 0) & np.isfinite(values)]
        if not len(values):
            return _Span()
        return _Span(low=values.min(), high=values.max(), whole=bool((values == np.floor(values)).all()))

    return total(of_block)


def _common_span(run: Run, targets: Targets, values: Callable[[SubgroupFit], Sequence[RowValues]]) -> _Span:
    """The range of the values over all subgroups, so that their panels share bins; 0 to 1 if there are no values."""

    def ask(fitted: SubgroupFit) -> Plan[list[_Span]]:
        return together(_span(fitted.scored.row_weights, x) for x in values(fitted))

    widest = sum((span for spans in each_subgroup(run, ask, targets) for span in spans or ()), _Span())
    return widest if widest.low <= widest.high else _Span(low=0.0, high=1.0, whole=False)


def _round_edges(span: _Span, bins: int) -> Floats:
    """Bins of scores that begin and end on round numbers."""
    unit = 10.0 ** np.floor(np.log10(max(span.high - span.low, 0.01 * span.high, 1e-12)))  # scores may be tiny
    low = np.floor(span.low / unit) * unit
    high = min(1.0, (np.floor(span.high / unit) + 1) * unit)
    return np.asarray(np.linspace(low, high, bins + 1))


def _whole_edges(span: _Span, bins: int) -> Floats:
    """The edges of bins that each hold equally many whole numbers, since the outline would otherwise be jagged."""
    size = span.high - span.low + 1
    widths = np.ceil(size / bins * np.linspace(1, 1.4, 9))
    width = widths[np.argmin(-size % widths / widths)]  # that which best fills the last bin
    return np.asarray(span.low - 0.5 + width * np.arange(np.ceil(size / width) + 1))


def _absent(row_weights: RowWeights, x: RowValues, block: Block) -> int:
    return int(row_weights.counts(block) @ np.isnan(x(block)))


def _histogram(x: RowValues, weight: RowValues, edges: Floats, groups: int, block: Block) -> Floats:
    """A block's weight in each group and bin (groups × bins), with one more bin at the end for missing values.

    A bin holds its lower edge, and the highest holds both.
    """
    values = x(block)
    size = len(edges)
    place = np.where(np.isnan(values), size - 1, np.searchsorted(edges[1:-1], values, side="right"))
    cells = group_of(block).astype(np.intp) * size + place
    return np.asarray(np.bincount(cells, weight(block), groups * size), dtype=float).reshape(groups, size)


def _shares(run: Run, fitted: SubgroupFit, target: estimands.Target, x: RowValues, edges: Floats) -> Plan[_Bars]:
    weight = Weighting(fitted.scored, target).weights
    sums = yield from total(partial(_histogram, x, weight, edges, run.roles.group_count))
    require_weight(sums.sum(axis=1), target.name, run.data.groups.names)
    known = sums[:, :-1]
    return _between(edges, known / known.sum(axis=1, keepdims=True))


def _between(edges: Floats, heights: Floats | None) -> _Bars:
    return _Bars({"low": edges[:-1], "high": edges[1:]}, heights)


def _averaged(sets: Sequence[_Bars]) -> _Bars:
    """The mean of the imputations' histograms, which share their bins."""
    return _Bars(sets[0].bins, np.mean([bars.heights for bars in sets if bars.heights is not None], axis=0))


def _labels(targets: Targets) -> list[dict[str, Any]]:
    return [{"estimand": target.name} for target in targets]


def _frame(
    run: Run, pieces: Sequence[dict[str, Any]], answers: Sequence[Sequence[_Bars] | None], *,
    blank: _Bars, name: str,
) -> pl.DataFrame:  # fmt: skip
    """The histograms as a table: a row for each subgroup, piece, group and bin, with the height in the column `name`.

    Each of `pieces` holds one histogram's labels, such as its estimand. A subgroup with no answer gets `blank`.
    """
    groups = run.data.groups.labels.to_frame("group")
    parts = []
    by = list(dict.fromkeys(column.key for column in run.roles.by))
    for subgroups, sets in zip(run.data.by_values, with_imputations(run, answers), strict=True):
        found = [_averaged(own) for own in zip(*sets, strict=True)] if sets else [blank] * len(pieces)
        for piece, bars in zip(pieces, found, strict=True):
            rows = pl.DataFrame(bars.bins)
            for outer in (groups, pl.DataFrame(piece), subgroups[0].key.select(by)):
                if outer.width:
                    rows = outer.join(rows, how="cross", maintain_order="left_right")
            heights = np.full(rows.height, np.nan) if bars.heights is None else bars.heights.ravel()
            parts.append(rows.with_columns(pl.Series(name, heights, nan_to_null=True)))
    return pl.concat(parts)
