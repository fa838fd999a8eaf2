"""Scoring rows a batch at a time, where Python can look at them: for `drift`, its record, and `psw score`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.names import PRIVATE
from polars_psw._data.encoding.fitted_terms import TermPart
from polars_psw._data.sources.source import batches_of
from polars_psw._methods.scoring.expressions import inputs
from polars_psw._methods.scoring.expressions.checked import require_parametric
from polars_psw._methods.scoring.expressions.many_fits import SubgroupScoring
from polars_psw._methods.scoring.expressions.one_fit import scores
from polars_psw._methods.scoring.expressions.subgroups import SavedSubgroups
from polars_psw._methods.scoring.recipe import Input, Recipe
from polars_psw._methods.scoring.tally import ROUNDING, SCORE_ROUNDING, LevelTally, NumberTally, RowTally, SubgroupSums
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._spec.columns import is_native

BATCH_ROWS = 125_000
_BATCH_CELLS = 20_000_000
_PLACE = f"{PRIVATE}place"


def read_in_batches(frame: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """The query's rows, in batches that are shorter if it is wide."""
    rows = _BATCH_CELLS // max(1, len(frame.collect_schema()))
    return batches_of(frame, max(1000, min(BATCH_ROWS, rows)))


@dataclass(frozen=True, kw_only=True)
class ScoredBatch:
    """A batch of rows, with the subgroups, inputs and scores that the model found for them."""

    rows: pl.DataFrame
    places: Ints  # each row's subgroup, or −1 if it is in none of the model's
    numbers: dict[str, pl.Series]  # by a numeric input's key: its values, which are finite or null
    codes: dict[str, pl.Series]  # by a factor's key: the row's level among its subgroup's, or null
    scores: pl.DataFrame  # a column for each group; null where a row has no score


class BatchScorer:
    """Scores and tallies batches of one schema. An unseen level scores null. It can be sent to a worker."""

    def __init__(self, recipe: Recipe, schema: pl.Schema) -> None:
        require_parametric(recipe)
        self.recipe = recipe
        self._subgroups = subgroups = SavedSubgroups(recipe)
        self._faults = type_faults([*subgroups.by, *subgroups.covariates.values()], schema)
        self._names = {key: f"{PRIVATE}input{i}" for i, key in enumerate(recipe.inputs)}
        self._place = subgroups.place().alias(_PLACE) if recipe.by else None
        self._codes = {key: subgroups.own_code(key, pl.col(_PLACE)) for key in subgroups.factors}
        self._level_starts = {key: level_starts(subgroups, key) for key in subgroups.factors}
        if recipe.by:
            row, e = SubgroupScoring(recipe=recipe, place=pl.col(_PLACE), value=self._value).scores(pl.struct(_PLACE))
        else:
            row, e = scores(recipe.first, len(recipe.groups), self._value)
        names = [f"{PRIVATE}score{j}" for j in range(len(e))]
        self._scores = row.struct.with_fields(map(pl.Expr.alias, e, names)).alias(PRIVATE)
        self._score_names = names

    def _value(self, part: TermPart) -> pl.Expr:
        column = pl.col(self._names[part.key])
        return column if part.key in self._codes else column.cast(pl.Float64)

    def score(self, rows: pl.DataFrame) -> ScoredBatch:
        """Score a batch. Raises if a column has an infinity, or values of another kind of type than in the fit."""
        refuse_faults(self._faults, rows)
        wider = rows if self._place is None else rows.with_columns(self._place)
        places = np.zeros(rows.height, dtype=int) if self._place is None else wider[_PLACE].fill_null(-1).to_numpy()
        wider = wider.with_columns(code.alias(self._names[key]) for key, code in self._codes.items())
        codes = {key: wider[self._names[key]] for key in self._codes}
        numbers = {key: self._read_number(key, rows) for key in self.recipe.inputs if key not in codes}
        values = {self._names[key]: column for key, column in (numbers | codes).items()}
        # The streaming engine works on pieces that stay in cache. The first column is there even if no input is.
        read = pl.DataFrame({_PLACE: wider.to_series() if self._place is None else wider[_PLACE]} | values)
        # The fields are taken in a step of their own, since otherwise each would repeat the whole expression.
        scored = read.lazy().select(self._scores).unnest(PRIVATE).select(self._score_names).collect(engine="streaming")
        return ScoredBatch(rows=rows, places=places, numbers=numbers, codes=codes, scores=scored)

    def _read_number(self, key: str, rows: pl.DataFrame) -> pl.Series:
        """A numeric input's values as `inputs.read` gives them, except that a native column keeps its own type."""
        part, source = self._subgroups.covariates[key]
        values = column_of(source, rows)
        if not is_native(values.dtype):
            values = rows.select(inputs.read(part, source)).to_series()
        if not values.dtype.is_float() or math.isfinite(values.sum()):  # the sum is the quickest look
            return values
        if values.is_infinite().any():
            finding = f"Values must be finite, but {source.label!r} has infinities. "
            raise DataError(finding, "Replace them, with null if they are not known.", code="invalid_values")
        return values.fill_nan(None)

    def tally(self, batch: ScoredBatch, copies: Floats | None = None) -> RowTally:
        """The batch's `RowTally`, for drift. `copies` are its rows' counts, all above 0."""
        recipe, record = self.recipe, self.recipe.record
        strangers = batch.places < 0
        known = np.flatnonzero(~strangers) if strangers.any() else slice(None)
        places = batch.places[known]
        sums = SubgroupSums(
            places if recipe.by else None, None if copies is None else copies[known], len(places), len(recipe.models)
        )

        def of_numbers(values: pl.Series, fitted: NumberTally | LevelTally | None, rounding: float) -> NumberTally:
            x = values.cast(pl.Float64).to_numpy()[known]
            return NumberTally.of(x, sums, fitted if isinstance(fitted, NumberTally) else None, rounding)

        def of_levels(key: str) -> LevelTally:
            own = batch.codes[key]
            codes = (own.cast(pl.Int32).fill_null(-1) if own.has_nulls() else own).to_numpy().astype(int)[known]
            return LevelTally.of(codes, self.is_missing(key, batch.rows)[known], self._level_starts[key], sums)

        shown = batch.scores.get_columns()[-len(recipe.score_names()) :]
        by = [inputs.values_of(column.source).alias(str(i)) for i, column in enumerate(recipe.by)]
        return RowTally(
            rows=sums.rows,
            inputs=[
                of_levels(key)
                if key in batch.codes
                else of_numbers(batch.numbers[key], record.inputs[i] if record else None, ROUNDING)
                for i, key in enumerate(recipe.inputs)
            ],
            scores=[of_numbers(e, record.scores[j] if record else None, SCORE_ROUNDING) for j, e in enumerate(shown)],
            strangers=float(strangers.sum() if copies is None else copies @ strangers),
            stranger_keys=batch.rows.filter(strangers).select(by).unique() if strangers.any() else None,
        )

    def is_missing(self, key: str, rows: pl.DataFrame) -> Mask:
        """Where an input is null or NaN."""
        return is_missing(column_of(self.recipe.inputs[key], rows))


def level_starts(subgroups: SavedSubgroups, key: str) -> Ints:
    """Where each subgroup's levels begin in a `LevelTally`'s counts, and where the last one's end."""
    return np.cumsum([0, *(len(levels) - (None in levels) for levels in subgroups.levels(key))])


def column_of(source: Input, rows: pl.DataFrame) -> pl.Series:
    """An input's values, in their own type."""
    if source.name is not None:
        return rows.get_column(source.name)
    return rows.with_columns(inputs.values_of(source).alias(PRIVATE)).get_column(PRIVATE)


def is_missing(values: pl.Series) -> Mask:
    """A mask of the values that are null or NaN."""
    if not values.dtype.is_float() and not values.has_nulls():
        return np.zeros(len(values), dtype=bool)
    return (values.is_nan().fill_null(True) if values.dtype.is_float() else values.is_null()).to_numpy()


def type_faults(read: Iterable[tuple[TermPart, Input]], schema: pl.Schema) -> list[inputs.TypeFault]:
    """A `TypeFault` for each input whose type in the schema is not of the fitted kind."""
    empty = pl.DataFrame(schema=schema)
    faults = [inputs.type_fault(part, source, column_of(source, empty).dtype) for part, source in read]
    return [fault for fault in faults if fault is not None]


def refuse_faults(faults: Iterable[inputs.TypeFault], rows: pl.DataFrame) -> None:
    """Raise the first of the `type_faults` that one of these rows calls for."""
    for fault in faults:
        if rows.select(fault.rows.any()).item():
            raise fault.error
