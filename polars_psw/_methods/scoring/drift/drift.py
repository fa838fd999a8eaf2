"""`model.drift`: new rows against those of the fit."""

from collections.abc import Iterable
from functools import partial, reduce

import numpy as np
import polars as pl

from polars_psw._base.checks import unused_names
from polars_psw._base.deferred import result
from polars_psw._base.errors import DataError
from polars_psw._base.messages import listing
from polars_psw._base.names import named
from polars_psw._data.encoding.fitted_terms import levels_of
from polars_psw._data.passes import quiet_numerics
from polars_psw._data.sources.intake import open_frame
from polars_psw._data.sources.partitioned import PartitionSource
from polars_psw._data.sources.partitions import OpenPartitions
from polars_psw._methods.scoring.batches import BatchScorer, ScoredBatch, read_in_batches
from polars_psw._methods.scoring.drift import gate
from polars_psw._methods.scoring.drift.comparison import MEASURES, compare, measured
from polars_psw._methods.scoring.expressions import inputs
from polars_psw._methods.scoring.expressions.checked import require_parametric
from polars_psw._methods.scoring.recipe import Input, Recipe
from polars_psw._methods.scoring.tally import RowTally
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import add
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.columns import is_text

RENAME_BY = "Give the by column another name, and fit again."


def require_record(recipe: Recipe) -> None:
    """Refuse a model that does not know the rows of its fit."""
    require_parametric(recipe)
    if recipe.record is None:
        raise DataError(
            "Drift is measured against a record of the fitted rows, but this model was first saved in format 1, which "
            "holds no such record. Fit and save it again.",
            code="no_record",
        )


def sources_of(recipe: Recipe) -> list[Input]:
    """The columns that scoring reads."""
    return [*(column.source for column in recipe.by), *recipe.inputs.values()]


def drift(recipe: Recipe, frame: object, limit: float | None = None) -> pl.DataFrame | pl.LazyFrame:
    """The table of `model.drift`, which is lazy unless the rows are in memory.

    With a `limit`, the rows are read at once, and it is an error if they fail the gate.
    """
    require_record(recipe)
    unused_names([column.source.label for column in recipe.by], ["term", *MEASURES], RENAME_BY)
    opened, catalogue = open_frame(frame)
    counts = counts_in(recipe, catalogue.schema)
    needed, absent = _columns([*sources_of(recipe), *filter(None, [counts])], catalogue)
    conflicts = opened.alignment.conflicts if isinstance(opened, OpenPartitions) else {}
    if clashing := [name for name in needed if name in conflicts]:
        raise conflicts[clashing[0]]

    def narrowed(query: pl.LazyFrame) -> pl.LazyFrame:
        return query.select(map(named, needed)).with_columns(pl.lit(None).alias(name) for name in absent)

    schema = narrowed(pl.LazyFrame(schema=catalogue.schema)).collect_schema()
    scorer = BatchScorer(recipe, schema)
    keys = _key_types(recipe, schema)

    def produce(_: list[str]) -> list[pl.DataFrame]:
        tallies: Iterable[RowTally | None]
        if isinstance(opened, OpenPartitions):
            workers = PartitionSource(opened, [], 0, [])
            tallies = workers.map([partial(_tally, scorer, counts, narrowed(part.frame)) for part in workers.parts])
        else:
            tallies = [_tally(scorer, counts, narrowed(opened.lazy()))]
        found = reduce(add, tallies, None)
        if found is None:
            raise DataError("There are no rows to compare with the fit. Check the filters before it.", code="no_rows")
        if limit is not None and (message := gate.failure(recipe, found, limit, sorted(absent))):
            raise DataError(message, code="drift")
        return [_table(recipe, found, keys)]

    columns = pl.Schema(keys | {"term": pl.String()} | dict.fromkeys(MEASURES, pl.Float64()))
    is_eager = isinstance(opened, pl.DataFrame)
    table = result(columns, produce, eager=is_eager or limit is not None)
    return table if is_eager else table.lazy()


def _columns(sources: list[Input], catalogue: Catalogue) -> tuple[list[str], set[str]]:
    """The frame's columns to read, which are at least one so that rows can be counted; and those that it lacks."""
    names = {source.name for source in sources if source.name is not None}
    for source in sources:
        if source.name is None:
            names |= catalogue.one(inputs.values_of(source), "The model").roots
    present = [name for name in catalogue.schema if name in names]
    return present or catalogue.schema.names()[:1], names.difference(present)


def _roots(source: Input) -> set[str]:
    return {source.name} if source.name else set(inputs.values_of(source).meta.root_names())


def counts_in(recipe: Recipe, schema: pl.Schema) -> Input | None:
    """The column that counted the fit's rows, if new rows have it too."""
    return recipe.frequency if recipe.frequency and _roots(recipe.frequency) <= set(schema) else None


def _tally(scorer: BatchScorer, counts: Input | None, query: pl.LazyFrame) -> RowTally | None:
    found: RowTally | None = None
    with quiet_numerics():
        for rows in read_in_batches(query):
            found = add(found, tally_of(scorer, scorer.score(rows), counts))
    return found


def tally_of(scorer: BatchScorer, batch: ScoredBatch, counts: Input | None) -> RowTally | None:
    """The batch's `RowTally`, with its rows weighted by any `counts`; None if it stands for no row."""
    copies = None if counts is None else _copies(counts, batch.rows)
    if copies is not None and not copies.all():
        batch, copies = scorer.score(batch.rows.filter(copies > 0)), copies[copies > 0]
    return scorer.tally(batch, copies) if batch.rows.height else None


def _copies(counts: Input, rows: pl.DataFrame) -> Floats:
    given = rows.select(inputs.values_of(counts)).to_series()
    copies = given.cast(pl.Float64, strict=False).to_numpy()
    wrong = ~(np.isfinite(copies) & (copies >= 0) & (copies == np.floor(copies)))
    if wrong.any():
        raise DataError(
            f"The model's rows were counted by {counts.label!r}, which must hold whole numbers from 0 up, but here it "
            f"has {listing(given.filter(wrong).unique(maintain_order=True), 3)}. Correct it, or drop the column if "
            "each row counts once.",
            code="invalid_values",
        )
    return copies


def _key_types(recipe: Recipe, schema: pl.Schema) -> dict[str, pl.DataType]:
    """The types of the table's `by` columns, which hold the fit's subgroups and any new ones."""
    types = {}
    for column in recipe.by:
        fitted = column.values.dtype
        now = pl.LazyFrame(schema=schema).select(inputs.values_of(column.source)).collect_schema().dtypes()[0]
        if now.is_numeric() and (fitted == pl.Boolean or not now.is_integer()) and fitted not in (pl.String, pl.Date):
            fitted = pl.Float64()
        elif is_text(now) and fitted.is_numeric():  # a new subgroup may be no number
            fitted = pl.String()
        types[column.source.label] = pl.String() if fitted == pl.Null else fitted
    return types


def _table(recipe: Recipe, new: RowTally, types: dict[str, pl.DataType]) -> pl.DataFrame:
    table = measured(compare(recipe, new))
    if not recipe.by:
        return table.select("term", *MEASURES)

    # A subgroup with no model has no terms, so it gets the rows of the scores alone.
    names = pl.DataFrame({"term": recipe.score_names()})
    unfitted = [place for place, model in enumerate(recipe.models) if model is None and new.rows[place]]
    unscored = pl.DataFrame({"place": unfitted}, {"place": table["place"].dtype}).with_columns(missing_share=1.0)
    table = pl.concat([table, unscored.join(names, how="cross", maintain_order="left_right")], how="diagonal")
    table = table.sort("place", maintain_order=True)
    keys = pl.DataFrame(column.values.gather(table["place"]).cast(types[column.source.label]) for column in recipe.by)
    table = keys.hstack(table.select("term", *MEASURES))
    if new.stranger_keys is None:
        return table
    strangers = pl.DataFrame(map(_as_keys, new.stranger_keys, types, types.values()))
    unseen = pl.when(pl.all_horizontal(pl.all().is_not_null())).then(1.0)
    strangers = strangers.unique().sort(pl.all(), nulls_last=True).with_columns(missing_share=1.0, outside_share=unseen)
    return pl.concat([table, strangers.join(names, how="cross", maintain_order="left_right")], how="diagonal")


def _as_keys(values: pl.Series, name: str, dtype: pl.DataType) -> pl.Series:
    """New values of `by`, in the type of the table's column."""
    levels = pl.Series(name, levels_of(values.fill_nan(None) if values.dtype.is_float() else values))
    if dtype == pl.Date:
        return levels.cast(pl.String).str.to_date("%Y-%m-%d", strict=False)
    return levels.cast(dtype, strict=False)
