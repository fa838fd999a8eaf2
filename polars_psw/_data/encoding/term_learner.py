"""Learning from the analysed rows what the terms need: levels, fills, knots, centres and scales."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Function, Message, Remedy, count, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.factor_levels import Note, find_levels, ordered_levels
from polars_psw._data.encoding.fitted_terms import FittedTerm, Level, TermPart
from polars_psw._data.encoding.rare_flags import RareFlags, flag_values
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, finished, together, total
from polars_psw._numeric.quantiles import quantiles
from polars_psw._numeric.solver.conditioning import Conditioning, Sketch
from polars_psw._spec.columns import Column
from polars_psw._spec.terms import PartSpec, TermSpec, columns_of

T = TypeVar("T")
MOST_TERMS = 5_000
FEWEST_CELLS = 100_000  # of rows × rare flags, below which a sparse array costs more to handle than it saves
_ROWS_FOR_SCALES = 512  # enough to show where each term lies and how it spreads
MANY_ROWS = 60_000  # from here the matrix outgrows the cache, and packing and a warm start pay


@dataclass(frozen=True, kw_only=True)
class TermLearner:
    """Fits terms to the analysed rows of one selection."""

    kept: Callable[[Block], Mask | None]  # which of the selection's rows are analysed; None for all
    counts: Callable[[Block], Floats]  # how many times each row counts; 0 if it is not analysed
    rows: int  # how many stored rows are analysed
    n_missing: Mapping[Column, int]
    levels: Mapping[Column, set[Level]]  # of the factors whose levels are known without a pass
    rare: RareFlags
    sample: Block | None  # of the selection's rows, if one is at hand without a pass
    gather: bool  # whether a column's values may be brought together, for its quantiles
    note: Note

    def fit(self, specs: Sequence[TermSpec], *, model: bool = True) -> Plan[list[FittedTerm]]:
        """The terms with their levels, fills and knots. A flag for missing values stays only if some are missing.

        With `model`, more than `MOST_TERMS` columns are an error.
        """
        columns = columns_of(specs)
        parts = list(dict.fromkeys(part for spec in specs for part in spec))
        factors = [column for column in columns if not column.numeric]
        splines = [part for part in parts if part.kind == "spline"]
        plans: list[Plan[Any]] = [
            find_levels([column for column in factors if column not in self.levels], self.kept),
            self._fills([column for column in columns if column.numeric and self.n_missing[column]]),
            together(map(self._knots, splines)),
        ]
        found, fills, knots = yield from together(plans)
        values = {**self.levels, **found}
        declared = {part.column for spec in specs for part in spec if part.declared}
        levels = {c: ordered_levels(c, values[c], self.note, declared=c in declared) for c in factors}
        knots_of = dict(zip(splines, knots, strict=True))

        def fitted(part: PartSpec) -> TermPart:
            return TermPart(
                key=part.column.key,
                label=part.column.label,
                kind=part.kind,
                power=part.power,
                knots=knots_of.get(part, ()),
                levels=levels.get(part.column, ()),
                fill=fills.get(part.column),
            )

        wanted = [spec for spec in specs if all(part.kind != "flag" or part.column in fills for part in spec)]
        terms = [FittedTerm(tuple(map(fitted, spec))) for spec in wanted]
        if model:
            _refuse_too_many(terms)
        return terms

    def raw_encoding(self, terms: Sequence[FittedTerm], *, model: bool) -> Encoding:
        """An encoding of the terms with no centring or scaling. A `model`'s matrices are kept between passes."""
        rare = self.rare if self.rows * len(self.rare) >= FEWEST_CELLS else None
        return Encoding(terms, lasting=model, pack=model and self.rows >= MANY_ROWS, rare=rare)

    def encoding(self, terms: Sequence[FittedTerm], columns: Sequence[Column], *, model: bool) -> Plan[Encoding]:
        """An encoding that centres and scales the terms. For a `model`, nearly collinear ones become residuals too."""
        raw = self.raw_encoding(terms, model=model)
        if not raw.numeric[: raw.dense_width].any():
            return raw
        wanted = sketch_rows(raw) if model else min(sketch_rows(raw), _ROWS_FOR_SCALES)

        def sketched(block: Block) -> Sketch:
            return Sketch.of(raw.matrix(block).dense, dependencies=model)

        sketch = yield from self.over_sample(sketched, wanted, wanted)
        return raw.conditioned(conditioning_for(raw, sketch, columns))

    def over_sample(self, function: Callable[[Block], T], wanted: int, fewest: int) -> Plan[T]:
        """The sum of `function` over some `wanted` analysed rows, spread through the file, which may well be sorted.

        That takes no pass if the sample at hand has the `fewest` rows that will do, or all of them.
        """
        kept = self.kept
        at_hand = None if self.sample is None else analysed_rows(self.sample, kept)
        if at_hand is not None and at_hand.height >= min(fewest, self.rows):
            return finished(function(thinned(at_hand, at_hand.height // wanted)))
        stride = self.rows // wanted

        def of_run(whole: Block) -> T | None:
            block = thinned(analysed_rows(whole, kept), stride)
            return function(block) if block.height else None

        return cast(Plan[T], total(of_run, whole=True))  # some block has an analysed row

    def _fills(self, columns: Sequence[Column]) -> Plan[dict[Column, float]]:
        """The fill value of each column that has missing values among the analysed rows: the mean of its others."""
        flags = [column for column in columns if column.key in self.rare]
        others = [column for column in columns if column.key not in self.rare]
        flag_keys, keys, counts = tuple(column.key for column in flags), [c.key for c in others], self.counts

        def sums(block: Block) -> Floats:
            n, values = counts(block), map(block.values, keys)
            found = [[n @ np.isnan(x), n @ ~np.isnan(x), n @ np.nan_to_num(x)] for x in values]
            if flag_keys:
                entries = flag_values(block, flag_keys).tocoo()
                gaps, weights = np.isnan(entries.data), n[entries.row]
                absent, ones = (np.bincount(entries.col, weights * which, len(flag_keys)) for which in (gaps, ~gaps))
                found += np.column_stack([absent, n.sum() - absent, ones]).tolist()
            return np.array(found)

        found = (yield from total(sums)) if columns else np.zeros((0, 3))
        pairs = zip([*others, *flags], found, strict=True)
        return {column: float(amount / max(known, 1)) for column, (absent, known, amount) in pairs if absent}

    def _knots(self, part: PartSpec) -> Plan[tuple[float, ...]]:
        key, counts = part.column.key, self.counts

        def values(block: Block) -> tuple[Floats, Floats]:
            x = block.values(key)
            return x, counts(block) * ~np.isnan(x)

        found = yield from quantiles(values, np.linspace(0, 1, part.order + 1).tolist(), gather=self.gather)
        knots = tuple(np.unique(found[np.isfinite(found)]).tolist())
        if 1 < len(knots) <= part.order:
            finding = say(
                "The spline of {column} has {terms}, not {asked}, because tied values put knots on top of each other. ",
                column=part.column.mention,
                terms=count(len(knots) - 1, "term"),
                asked=part.order,
            )
            factor = Function("factor", "column")
            self.note("tied_knots", Message(finding, Remedy("Lower df, or use ", factor, " for so few values.")))
        return knots


def analysed_rows(whole: Block, kept: Callable[[Block], Mask | None]) -> Block:
    """The rows of a long block that are `kept`."""
    masks = [mask for block in whole.split() if (mask := kept(block)) is not None]
    return whole.take(np.flatnonzero(np.concatenate(masks))) if masks else whole


def thinned(block: Block, stride: int) -> Block:
    """Every k-th row of the block, where k is `odd_stride(stride)`."""
    return block.take(slice(None, None, odd_stride(stride)))


def odd_stride(stride: int) -> int:
    """The largest odd number up to `stride`, and at least 1. A stride must be odd, since groups may alternate."""
    return max(1, stride - 1 + stride % 2)


def sketch_rows(raw: Encoding) -> int:
    """The number of rows to sample: enough to show the terms' locations, spreads and near dependencies."""
    return 128 + 2 * raw.dense_width


def conditioning_for(raw: Encoding, sketch: Sketch, columns: Sequence[Column]) -> Conditioning:
    """The change of basis that a sketch of the terms calls for. `columns` say which were stored in single precision."""
    single = {column.key for column in columns if column.given.dtype in (pl.Float32, pl.Float16)}
    coarse = [len(term.parts) == 1 and term.parts[0].key in single and term.parts[0].power == 1 for term in raw.terms]
    dense = slice(raw.dense_width)
    precision = np.where(np.array([*coarse, False])[raw.owners[dense]], 1e-6, 1e-12)
    return Conditioning.of(sketch, raw.numeric[dense], precision)


def _refuse_too_many(terms: list[FittedTerm]) -> None:
    width = sum(term.width for term in terms)
    if width > MOST_TERMS:
        widest = max(terms, key=lambda term: term.width)
        raise DataError(
            f"A model has at most {MOST_TERMS:,} terms, but the covariates give {width:,}, of which "
            f"{widest.label!r} gives {widest.width:,}. Coarsen or remove it.",
            code="too_large",
        )
