"""What can be told of a frame from its columns alone: whether it is one of our tables, and which columns are ours."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import polars as pl

from polars_psw._present.words import Words
from polars_psw._spec.columns import is_text

_TEXT = frozenset({"variable", "subgroup", "level", "outcome", "estimand", "term", "scale", "se_method"})
_GROUPS = frozenset({"group", "reference"})
# Numbers whose names mark a frame as ours; and those whose names anyone's data might have.
_TELLING = frozenset(
    """estimate std_error conf_low conf_high p_value p_joint p_interaction reference_mean fitted_mean smd asb
    variance_ratio ess max_weight_share variance_inflation n_excluded n_missing n_matched n_unmatched n_at_risk
    score_low score_high gamma_interval e_value e_value_interval missing_share outside_share""".split()  # noqa: SIM905
)
_COMMON = frozenset(
    """bin time gamma mean difference low high sd median q1 q3 ks n n_events df
    predicted observed""".split()  # noqa: SIM905
)
_TELLING_PAIRS = [("predicted", "observed"), ("gamma", "low"), ("variable", "mean"), ("term", "mean"), ("group", "n")]
_ROW_WISE = frozenset({"propensity", "balancing_weight", "match_id"})
_MOST_STRANGERS = 12  # with more columns that are not ours, a frame is the user's data


@dataclass(frozen=True, kw_only=True)
class KnownFrame:
    """A frame to lay out, with the display options and what the caller knows of its contents."""

    frame: pl.DataFrame
    words: Words
    digits: int | None = None
    level: float | None = None
    risks: Collection[str] | None = None  # None if it is not known which outcomes are 0/1
    dates: Collection[str] = ()
    limit: int | None = None  # the most rows to lay out
    _lists: dict[str, list[Any]] = field(default_factory=dict, init=False)

    @cached_property
    def own(self) -> list[str]:
        """The columns that have one of our names, and a type that suits it."""
        return [name for name, dtype in self.frame.schema.items() if _suits(name, dtype)]

    @cached_property
    def by(self) -> list[str]:
        """The columns before the first of ours, which are taken for the `by` columns."""
        names = self.frame.columns
        return names[: names.index(self.own[0])] if self.own else []

    @cached_property
    def added(self) -> list[str]:
        """The columns that are neither ours nor `by` columns, which the user must have added."""
        return [name for name in self.frame.columns[len(self.by) :] if name not in self.own]

    @property
    def is_ours(self) -> bool:
        """Whether the frame is one of our tables of results, or a part of one."""
        if _ROW_WISE.intersection(self.frame.columns) or self.frame.width - len(self.own) > _MOST_STRANGERS:
            return False
        telling = bool(_TELLING.intersection(self.own)) or self.has("estimand")
        return telling or any(self.has(*pair) for pair in _TELLING_PAIRS)

    @property
    def height(self) -> int:
        """The number of rows that are laid out."""
        return self.frame.height if self.limit is None else min(self.limit, self.frame.height)

    def has(self, *names: str) -> bool:
        """Whether the frame has all these columns of ours."""
        return all(name in self.own for name in names)

    def column(self, name: str) -> pl.Series:
        """Any column, in the rows that are laid out."""
        return self.frame.get_column(name).head(self.height)

    def values(self, name: str) -> list[Any]:
        """The values of one of our columns in the rows that are laid out; all None if it is not there."""
        if name not in self._lists:
            column = self.column(name) if self.has(name) else pl.Series([None] * self.height)
            if column.dtype.is_decimal():
                column = column.cast(pl.Float64)
            self._lists[name] = (column.fill_nan(None) if column.dtype.is_float() else column).to_list()
        return self._lists[name]

    def is_constant(self, *names: str) -> bool:
        """Whether each of these columns, if present, holds one value in the whole frame."""
        columns = [self.frame.get_column(name) for name in names if name in self.frame.columns]
        return self.height > 0 and all(column.dtype != pl.Object and column.n_unique() == 1 for column in columns)


def _suits(name: str, dtype: pl.DataType) -> bool:
    if name in _TEXT:
        return is_text(dtype)
    if name in _GROUPS:
        return not dtype.is_nested() and dtype != pl.Object
    return (name in _TELLING or name in _COMMON) and dtype.is_numeric()
