"""`psw score`: one read of the rows, which scores them, counts those with no score, and measures their drift."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_psw._base.deferred import lazy
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import count
from polars_psw._base.names import PRIVATE
from polars_psw._base.progress import Progress
from polars_psw._cli.gate import GateError
from polars_psw._cli.score.unscored import Unscored
from polars_psw._data.passes import quiet_numerics
from polars_psw._io.changes import FileStates
from polars_psw._methods.scoring.batches import (
    BatchScorer,
    ScoredBatch,
    column_of,
    read_in_batches,
    refuse_faults,
    type_faults,
)
from polars_psw._methods.scoring.drift import gate
from polars_psw._methods.scoring.drift.drift import counts_in, tally_of
from polars_psw._methods.scoring.expressions import inputs
from polars_psw._methods.scoring.expressions.checked import own_weight
from polars_psw._methods.scoring.recipe import Recipe
from polars_psw._methods.scoring.tally import RowTally
from polars_psw._numeric.plan import add
from polars_psw._spec.columns import Column
from polars_psw._spec.tilts import Tilt

_CHOSEN, _GROUP = f"{PRIVATE}chosen", f"{PRIVATE}group"


@dataclass(frozen=True, kw_only=True)
class Weighing:
    """The weight column that `psw score` adds: its name, its tilt, and the weights that multiply it."""

    name: str
    tilt: Tilt
    factors: dict[str, Column]  # the weights that multiply it, by their names in a batch

    def of(self, recipe: Recipe, batch: ScoredBatch, unscored: Unscored) -> pl.Series:
        """Each row's weight; null where it has no score or no group."""
        rows, source = batch.rows, recipe.treatment
        refuse_faults(type_faults([(inputs.treatment_part(recipe), source)], rows.schema), rows)
        groups = rows.select(inputs.group_code(recipe).alias(_GROUP)).to_series()
        unscored.count_weights(column_of(source, rows), groups, batch.scores.to_series().is_not_null().to_numpy())
        e = [pl.col(name) for name in batch.scores.columns]
        weights = batch.scores.hstack([groups]).select(own_weight(self.tilt, e, pl.col(_GROUP))).to_series()
        if not weights.is_finite().all():
            raise FitError(
                "A weight is infinite, since a row has no chance of being in its own group. Check the covariates' "
                "units, or use --estimand ato, which is bounded.",
                code="infinite_weight",
            )
        for key, column in self.factors.items():
            factor = rows[key].cast(pl.Float64)
            if not (factor.is_finite() & (factor >= 0)).fill_null(False).filter(weights.is_not_null()).all():
                raise DataError(
                    f"A weight must be a finite number from 0 up, but {column.label!r} has a null, negative or "
                    "infinite value. Correct it, or leave those rows out with --subset.",
                    code="invalid_values",
                )
            weights = weights * factor
        return weights.alias(self.name)


@dataclass(frozen=True, kw_only=True)
class ScoreRun:
    """One run of `psw score`, which adds the new columns to the input a batch at a time.

    Warnings and the check of drift come after the last batch, before a file is complete.
    """

    recipe: Recipe
    frame: pl.LazyFrame
    files: FileStates  # as they were before they were opened
    subset: pl.Expr | None
    scores: list[str]  # the names of the new columns
    weighing: Weighing | None
    allow_unseen: bool
    max_drift: float | None
    progress: bool | None

    @property
    def added(self) -> list[str]:
        """The names of all new columns."""
        return [*self.scores, *([self.weighing.name] if self.weighing else [])]

    def rows(self) -> pl.LazyFrame:
        """The input with its new columns. Nothing is read until it is collected."""
        schema = pl.Schema({**self.frame.collect_schema(), **dict.fromkeys(self.added, pl.Float64())})
        return lazy(schema, lambda _: self._batches())

    def _batches(self) -> Iterator[pl.DataFrame]:
        schema = self.frame.collect_schema()
        scorer, counts = BatchScorer(self.recipe, schema), counts_in(self.recipe, schema)
        unscored = Unscored(scorer, allow_unseen=self.allow_unseen)
        extra = {key: column.expr for key, column in self.weighing.factors.items()} if self.weighing else {}
        extra[_CHOSEN] = pl.lit(True) if self.subset is None else self.subset.fill_null(False)
        tally, height = None, 0
        with closing(Progress(self.progress)) as progress:
            for rows in read_in_batches(self.frame.with_columns(**extra)):
                rows = self._with_chosen(rows, unscored)
                chosen = rows if rows[_CHOSEN].all() else rows.filter(_CHOSEN)
                new = pl.DataFrame(schema=dict.fromkeys(self.added, pl.Float64))
                if chosen.height:
                    batch = scorer.score(chosen)
                    with quiet_numerics():
                        tally = add(tally, tally_of(scorer, batch, counts))
                    new = self._new_columns(batch, unscored)
                yield rows.hstack(new if chosen.height == rows.height else _spread(new, rows[_CHOSEN]))
                height += rows.height
                progress.advance(rows.height)
        self.files.check()
        self._conclude(tally, unscored, height)

    def _with_chosen(self, rows: pl.DataFrame, unscored: Unscored) -> pl.DataFrame:
        """The batch with each row whose --weight is 0 no longer chosen, as a design leaves it out.

        The rows that are left out, for that or by --subset, are counted in `unscored`.
        """
        in_subset = int(rows[_CHOSEN].sum())
        unscored.count_left_out(rows.height - in_subset, "outside --subset")
        for key in self.weighing.factors if self.weighing else ():
            rows = rows.with_columns(pl.col(_CHOSEN) & pl.col(key).cast(pl.Float64).ne_missing(0))
        unscored.count_left_out(in_subset - int(rows[_CHOSEN].sum()), "with a --weight of 0")
        return rows

    def _new_columns(self, batch: ScoredBatch, unscored: Unscored) -> pl.DataFrame:
        unscored.count_scores(batch)
        shown = batch.scores.get_columns()[batch.scores.width - len(self.scores) :]
        columns = [score.alias(name) for score, name in zip(shown, self.scores, strict=True)]
        return pl.DataFrame(columns + ([self.weighing.of(self.recipe, batch, unscored)] if self.weighing else []))

    def _conclude(self, tally: RowTally | None, unscored: Unscored, height: int) -> None:
        if not height:
            raise DataError("There are no rows to score: the input is empty. Export it again.", code="no_rows")
        if tally is None:
            cause = "has a count and a weight above 0" if self.subset is None else "is in --subset"
            finding = f"There are no rows to score: none of the input's {count(height)} {cause}. Check the input."
            raise DataError(finding, code="no_rows")
        unscored.report(height)
        if self.max_drift is not None:
            if message := gate.failure(self.recipe, tally, self.max_drift):
                raise GateError(message, " Nothing is written.", code="drift")
        elif self.recipe.record is not None:
            gate.warn_if_gross(self.recipe, tally)


def _spread(new: pl.DataFrame, chosen: pl.Series) -> pl.DataFrame:
    """The chosen rows' columns, with nulls on the other rows."""
    mask = chosen.to_numpy()
    places = pl.Series(np.cumsum(mask) - 1).set(~chosen, None)
    return pl.DataFrame(column.gather(places) for column in new)
