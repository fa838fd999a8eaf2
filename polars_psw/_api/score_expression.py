"""The propensity score fitted inside an expression. Under `over` or `group_by`, Polars hands it all groups at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
import polars as pl

from polars_psw._api.design import Design, open_state
from polars_psw._base.checks import frozen
from polars_psw._base.errors import PswError, message_of
from polars_psw._base.messages import count, listing
from polars_psw._base.names import PRIVATE
from polars_psw._data.encoding.encoding import distinct
from polars_psw._methods.scoring.rowwise import easy_scores
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._run.many_small.chunks import FEWEST_SMALL
from polars_psw._spec.columns import IntoColumn, expression
from polars_psw._spec.options import DesignOptions
from polars_psw._spec.roles import MATCH_ID, MATCH_WEIGHT
from polars_psw._spec.terms import Covariates, substituted
from polars_psw._weights.state import DesignState

_SHOWN = 4  # values of its first row, by which a group with no known key is described


def fitted_score(treatment: pl.Expr, covariates: Covariates, options: DesignOptions) -> pl.Expr:
    """The score as an expression, fitted on whichever rows Polars hands it."""
    # Polars evaluates each covariate in context, as a struct of its own, since a selector stands for several columns.
    given: list[pl.Expr] = [treatment]

    def number(covariate: IntoColumn) -> int:
        given.append(expression(covariate))
        return len(given) - 1

    numbered = substituted(frozen(covariates), number)
    scoring = _Scoring(
        covariates=numbered,
        selectors=[
            i > 0 and expr.meta.has_multiple_outputs() and not expr.meta.is_column() for i, expr in enumerate(given)
        ],
        skipped={MATCH_ID, MATCH_WEIGHT, *treatment.meta.root_names()},
        options=options,
    )
    name = treatment.meta.output_name(raise_if_undetermined=False) or "propensity"

    def with_keys(keys: Sequence[pl.Expr]) -> pl.Expr:
        rows = pl.struct(pl.struct(expr).alias(str(i)) for i, expr in enumerate([*given, *keys]))
        scores = rows.implode().map_batches(scoring, return_dtype=pl.List(pl.Float64), is_elementwise=True)
        return scores.explode(empty_as_null=False).alias(name)

    score = with_keys([])
    score.over = _over(with_keys)  # type: ignore[method-assign]
    return score


def _over(with_keys: Callable[[Sequence[pl.Expr]], pl.Expr]) -> Callable[..., pl.Expr]:
    """A replacement for `Expr.over` that also passes the keys to the scoring function.

    Polars tells a function nothing of the keys, so they go in beside its input.
    """

    @wraps(pl.Expr.over, assigned=("__name__", "__doc__"))
    def over(partition_by: Any = None, *more_exprs: Any, **options: Any) -> pl.Expr:
        if isinstance(partition_by, Iterator):
            partition_by = list(partition_by)
        keys = [*(partition_by if isinstance(partition_by, list | tuple) else [partition_by]), *more_exprs]
        exprs = [pl.col(key) if isinstance(key, str) else key for key in keys]
        # A computed key would be evaluated again inside each group, where a rank or a row number is another.
        plain = all(isinstance(expr, pl.Expr) and expr.meta.is_column_selection() for expr in exprs)
        return with_keys(exprs if plain else []).over(partition_by, *more_exprs, **options)

    return over


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scoring:
    """The function for `map_batches`, which turns each group's list of rows into a list of their scores.

    A row has a struct for the treatment, one for each covariate, and then one for each key that is known.
    """

    covariates: Any  # with each name or expression replaced by the place of its struct
    selectors: list[bool]  # for the treatment and each covariate
    skipped: set[str]  # the columns that selectors leave out
    options: DesignOptions

    def __call__(self, groups: pl.Series) -> pl.Series:
        heights = groups.list.len().fill_null(0).to_numpy().astype(np.int64)
        edges = np.concatenate([[0], np.cumsum(heights)])
        scores = np.full(edges[-1], np.nan)
        if len(scores):
            parts = groups.explode(empty_as_null=False, keep_nulls=False).struct.unnest().get_columns()
            frame, terms = self._inputs(parts[: len(self.selectors)])
            keys = [key for part in parts[len(self.selectors) :] for key in part.struct.unnest()]
            left = heights > 0
            if len(groups) >= FEWEST_SMALL:
                left &= ~self._score_easy(frame, terms, heights, scores)
            for i in np.flatnonzero(left):
                rows = frame.slice(edges[i], heights[i])
                try:
                    scores[edges[i] : edges[i + 1]] = self._alone(rows, terms)
                except PswError as error:
                    if len(groups) == 1 and not keys:
                        raise
                    where = _described(rows, [key.slice(edges[i], 1) for key in keys])
                    raise type(error)(f"{where}: ", message_of(error), code=error.code) from None
        return _as_lists(scores, heights)

    def _inputs(self, parts: list[pl.Series]) -> tuple[pl.DataFrame, Covariates]:
        """A frame whose first column is the treatment, and the covariates by their names in it."""
        fields = [
            (i, series)
            for i, part in enumerate(parts)
            for series in part.struct.unnest()
            if not (self.selectors[i] and series.name in self.skipped)
        ]
        names = distinct(series.name for _, series in fields)
        frame = pl.DataFrame([series.alias(name) for name, (_, series) in zip(names, fields, strict=True)])
        places = [i for i, _ in fields]
        return frame, substituted(self.covariates, lambda i: [n for n, j in zip(names, places, strict=True) if i == j])

    def _score_easy(self, frame: pl.DataFrame, terms: Covariates, heights: Ints, scores: Floats) -> Mask:
        """Write the scores of the groups that can be solved together, and say which those are."""
        numbers = np.repeat(np.arange(len(heights)), heights)
        by = distinct([*frame.columns, "group"])[-1]
        try:
            state = _state(frame.with_columns(pl.Series(by, numbers)), terms, {**self.options, "by": by})
            scores[:] = easy_scores(state)
        except PswError:  # each group by itself shows whose fault that is, if it is a fault of any
            return np.zeros(len(heights), dtype=bool)
        return np.bincount(numbers[~np.isnan(scores)], minlength=len(heights)) > 0

    def _alone(self, frame: pl.DataFrame, terms: Covariates) -> Floats:
        design: Design[pl.DataFrame] = Design._of(_state(frame, terms, self.options), True)
        return design.propensity(PRIVATE).get_column(PRIVATE).to_numpy()


def _state(frame: pl.DataFrame, terms: Covariates, options: DesignOptions) -> DesignState:
    state = open_state(frame, frame.columns[0], terms, options)
    state.source.threads = 1  # this may be one of Polars' own threads, with the others all waiting here too
    return state


def _described(rows: pl.DataFrame, keys: Sequence[pl.Series]) -> str:
    """A phrase that identifies a group in an error: by its keys, or else by its size and its first row."""
    if keys:
        return f"Where {_first_values(keys)}"
    return f"In the group of {count(rows.height)} that begins with {_first_values(rows.get_columns()[:_SHOWN])}"


def _first_values(columns: Iterable[pl.Series]) -> str:
    return ", ".join(f"{column.name}={listing(column.head(1).to_list())}" for column in columns)


def _as_lists(scores: Floats, heights: Ints) -> pl.Series:
    """The scores as a List series of consecutive runs of these heights, with null for NaN."""
    frame = pl.DataFrame({"run": np.repeat(np.arange(len(heights)), heights), "score": scores}, nan_to_null=True)
    filled = frame.set_sorted("run").group_by("run", maintain_order=True).agg("score").get_column("score")
    with_empty = pl.concat([pl.Series([[]], dtype=filled.dtype), filled])
    return with_empty.gather(np.cumsum(heights > 0) * (heights > 0))
