"""Methods that describe rows. They have no standard errors, and their numbers are averaged over imputations."""

from abc import abstractmethod
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from polars_psw._base.warning_log import Where
from polars_psw._numeric.plan import Plan, attempt, together
from polars_psw._run.request import Request, unless_failed
from polars_psw._run.result import ResultPart
from polars_psw._run.table import TableRows
from polars_psw._spec.columns import Column
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_LABELS = ("estimand", "bin", "term", "group", "reference", "time")  # they say which row it is, in any imputation


class Description(Request[list[TableRows]]):
    """A request with no standard errors, whose answer for each fit or domain is some rows of its table."""

    absent_is_zero: Collection[str] = ()  # the columns in which a row that an imputation lacks counts as 0

    @abstractmethod
    def describe(self, run: Run, fitted: SubgroupFit) -> Plan[list[TableRows]]:
        """The table's rows for one fit, or for one domain of it."""

    @abstractmethod
    def blank(self, others: list[list[TableRows]]) -> list[TableRows]:
        """The rows, with labels and no numbers, of a subgroup that has no fit. `others` are the rows of the rest."""

    def plan(self, run: Run, fits: list[SubgroupFit], outcomes: list[Column]) -> Plan[list[list[TableRows] | None]]:
        found = yield from together(attempt(self.describe(run, fitted)) for fitted in fits)
        return [unless_failed(run, fitted, answer) for fitted, answer in zip(fits, found, strict=True)]

    def pool(self, run: Run, where: Where, answers: list[list[TableRows]]) -> list[TableRows]:
        return averaged(answers, self.absent_is_zero)

    def table_rows(self, run: Run, parts: list[list[ResultPart[list[TableRows]]]]) -> list[list[TableRows]]:
        blank = self.blank([rows for own in parts for part in own for rows in part.answers if rows])
        return [
            [piece | part.labels for part in own for piece in next(filter(None, part.answers), blank)] for own in parts
        ]


def averaged(sets: Sequence[list[TableRows]], absent_is_zero: Collection[str] = ()) -> list[TableRows]:
    """The mean of each number over the imputations that have its row; or over all, in the `absent_is_zero` columns."""
    if len(sets) == 1:
        return sets[0]
    rows = pl.concat([_frame(piece) for pieces in sets for piece in pieces], how="diagonal_relaxed")
    labels = [name for name in _LABELS if name in rows.columns]
    means = [
        pl.col(name).sum() / len(sets) if name in absent_is_zero else pl.col(name).mean()
        for name in rows.columns
        if name not in labels
    ]
    table = rows.group_by(labels, maintain_order=True).agg(means)
    pieces = table.partition_by("estimand", maintain_order=True) if "estimand" in labels else [table]
    return [{c.name: c.to_list() if c.dtype == pl.String else c.to_numpy() for c in piece} for piece in pieces]


def _frame(piece: TableRows) -> pl.DataFrame:
    columns = np.broadcast_arrays(*map(np.atleast_1d, piece.values()))
    return pl.DataFrame({name: values.tolist() for name, values in zip(piece, columns, strict=True)})
