"""All that a fitted model holds, as plain records."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import polars as pl

from polars_psw._data.encoding.fitted_terms import FittedTerm, Level, TermPart
from polars_psw._methods.scoring.tally import RowTally
from polars_psw._numeric.adjustment import Adjustment
from polars_psw._spec.columns import Column, Reading
from polars_psw._spec.tilts import Cut


@dataclass(frozen=True)
class Input:
    """One column that a model reads from new rows."""

    name: str | None  # None for an expression, which cannot be saved
    expr: pl.Expr | None  # None for a treatment that was such an expression, once loaded
    label: str
    reading: Reading | None  # None for labels
    by_row: bool = True  # no row's value depends on other rows


@dataclass(frozen=True)
class Stage:
    """One regression. A predictor has coefficients for the intercept, then the terms, then the adjustment's terms."""

    family: str
    terms: list[FittedTerm]
    adjustment: Adjustment | None
    coefficients: list[list[float]]  # (groups − 1) × terms


@dataclass(frozen=True, kw_only=True)
class SubgroupModel:
    """The fit of one subgroup: how to score its rows, and the table of coefficients that people read."""

    stages: list[Stage]  # the model and its recalibrations; none if the scores began with a learner or outside
    screen: Stage | None = None  # the fit before trimming
    cut: Cut | None = None
    coefficients: Sequence[tuple[int, str, float, float]] = ()  # group, term, estimate, standard error
    dropped: Sequence[str] = ()
    n: int = 0
    iterations: int = 0

    @property
    def all_stages(self) -> list[Stage]:
        """Every regression that a row goes through, in order."""
        return self.stages if self.screen is None else [self.screen, *self.stages]

    @cached_property
    def parts(self) -> dict[str, TermPart]:
        """For each input, by its key, a part that reads it. All parts of a factor have the same levels."""
        return {part.key: part for stage in self.all_stages for term in stage.terms for part in term.parts}


@dataclass(frozen=True, kw_only=True)
class About:
    """Where a model comes from. A file of format 1 says none of this."""

    version: str | None = None
    fitted_at: datetime | None = None
    subset: str | None = None
    subgroup: str | None = None


@dataclass(frozen=True, kw_only=True)
class ByColumn:
    """One of the columns that make the subgroups, with its value in each of them."""

    source: Input
    levels: list[Level]
    is_date: bool  # its levels are the text of dates

    @property
    def values(self) -> pl.Series:
        """The column's value in each subgroup, as a table shows it."""
        values = pl.Series(self.source.label, self.levels)
        return values.cast(pl.String).str.to_date("%Y-%m-%d") if self.is_date else values


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A fitted model. Without `by` it has a single subgroup, which holds every row."""

    treatment: Input
    groups: list[Any]  # reference first
    codes: Sequence[tuple[Any, int]] = ()  # each value of the treatment, and its group
    inputs: dict[str, Input]  # by the key that the terms use
    by: list[ByColumn]
    models: list[SubgroupModel | None]  # of each subgroup; None if it has no fit
    about: About = About()
    frequency: Input | None = None  # the counts that the fit's rows had
    weights: Sequence[str] = ()  # the labels of the fit's sampling and base weights
    record: RowTally | None = None  # of the fit's rows, for `drift`

    @cached_property
    def first(self) -> SubgroupModel:
        """Any one fit. All have the same families, recalibrations and kind of trimming."""
        return next(model for model in self.models if model is not None)

    def score_names(self, name: str = "propensity") -> list[str]:
        """The columns of the scores that users get: the treated group's, or each of three or more groups'."""
        return [name] if len(self.groups) == 2 else [f"{name}_{group}" for group in self.groups]

    def subgroup_name(self, place: int) -> str:
        """A subgroup's name as messages give it; empty without `by`."""
        return ", ".join(f"{column.source.label}={column.levels[place]!r}" for column in self.by)


def keyed_input(column: Column) -> Input:
    """A model's input that reads the column as a block holds it, where a date is a number already."""
    reading: Reading | None = "number" if column.numeric else None
    return Input(name=column.key, expr=pl.col(column.key), label=column.label, reading=reading)
