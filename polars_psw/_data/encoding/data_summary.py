"""The first pass, which checks the values, finds the groups and subgroups, and counts their rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, count, listing
from polars_psw._base.warning_log import Where
from polars_psw._data.batches import Block
from polars_psw._data.encoding.factor_levels import find_levels
from polars_psw._data.encoding.fitted_terms import Level
from polars_psw._data.encoding.groups import Groups, identify
from polars_psw._data.encoding.imputations import inspect_sets
from polars_psw._data.encoding.inspection import (
    Rule,
    by_column,
    count_missing,
    enforce,
    frequency_rule,
    weight_rule,
    words_rules,
)
from polars_psw._data.encoding.rare_flags import find_rare_flags
from polars_psw._data.grouping import ROWS, Counts, Grouping
from polars_psw._data.selection import RowFilter
from polars_psw._numeric.arrays import Ints
from polars_psw._numeric.plan import Plan, both, together, total, within
from polars_psw._spec.columns import Column
from polars_psw._spec.roles import Roles

_WEIGHTED = "weighted"


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgroup:
    """The rows of one fit: a combination of the values of `by`, in one imputation. A plain design has a single one."""

    number: int
    keys: pl.DataFrame  # those values for all subgroups, a row each
    place: int  # among the results, which pool the imputations
    where_pooled: Where  # the rows of those results; all rows without `by`
    imputation: Any  # None if the design has none
    where: Where  # its own rows, which are those of one imputation
    rows: Ints  # of the subset, in each group; last, those with no treatment

    @property
    def key(self) -> pl.DataFrame:
        """The subgroup's values of `by` and of the imputation column, as a frame of one row."""
        return self.keys.slice(self.number, 1)

    def where_in(self, selection: RowFilter) -> Where:
        """The `Where` that names, in a warning, the subgroup's rows that are in the selection."""
        return replace(self.where, known=selection.known)


@dataclass(frozen=True, kw_only=True)
class DataSummary:
    """The results of the first pass: the groups, subgroups, factor levels, and counts of rows and missing values."""

    roles: Roles
    groups: Groups
    subgroups: list[Subgroup]
    grouping: Grouping | None  # finds a row's subgroup
    imputations: int  # the completed data sets; 1 if the rows are no stack of them
    n_missing: dict[Column, int]  # nulls and NaNs among the rows considered; grows as calls bring new columns
    levels: dict[Column, set[Level]]  # of the design's factors among those rows; empty if there are subgroups
    rare: dict[str, Level]  # the usual value of each rare flag, by its key; grows as `n_missing` does
    height: int  # of the whole frame
    rows: int  # that it stands for, which are more if it has counts; less any imputed sets that are dropped

    @cached_property
    def by_values(self) -> list[list[Subgroup]]:
        """For each combination of the values of `by`, its subgroup in each imputation that has such rows."""
        return [list(found) for _, found in groupby(self.subgroups, attrgetter("place"))]

    def split(self, variable: Column) -> Plan["DataSummary"]:
        """The data summary of the same design, with one more column in `by`."""
        roles = replace(self.roles, by=[*self.roles.by, variable])
        _, _, table = yield from _count_rows(roles)
        subgroups, grouping = _subgroups(roles, self.groups, table)
        return replace(self, roles=roles, subgroups=subgroups, grouping=grouping, levels={})

    def selection(self, subgroup: Subgroup, required: Sequence[Column] = ()) -> RowFilter:
        """The filter for the subgroup's rows that can be analysed, and have a value in the `required` columns too."""
        extra = [column for column in required if self.n_missing[column]]
        keep = _all([self._usable, *(~column.is_missing for column in extra)]) if extra else self._usable
        return RowFilter(
            keep=keep,
            complete=frozenset(column.key for column in [*self._gappy, *extra]),
            known=self._known(extra) if extra else (),
            group=self.groups.code,
            subgroups=self.grouping,
            subgroup=subgroup.number,
        )

    def _known(self, required: Sequence[Column]) -> tuple[str, ...]:
        """The labels of the `required` columns that are not the design's own."""
        asked = set(required) - {*self.roles.values, *self.roles.rebalancing_columns}
        return tuple(dict.fromkeys(column.label for column in self.n_missing if column in asked))

    @cached_property
    def _gappy(self) -> list[Column]:
        """The design's own columns that have missing values, and in which a missing value excludes the row."""
        roles = self.roles
        needed = [roles.treatment, *roles.scores, *(roles.covariates if roles.missing == "drop" else [])]
        return [column for column in needed if self.n_missing[column]]

    @cached_property
    def _usable(self) -> pl.Expr | None:
        return _all([considered(self.roles), *(~column.is_missing for column in self._gappy)])


def _all(tests: Sequence[pl.Expr | None]) -> pl.Expr | None:
    given = [test for test in tests if test is not None]
    if len(given) > 1:
        return pl.all_horizontal(given)
    return given[0] if given else None


def _in_subset(roles: Roles) -> pl.Expr | None:
    """The test for rows in the subset; None for all. A row with a count of 0 stands for nobody, and fails it."""
    return _all([None if roles.subset is None else pl.col(roles.subset.key).fill_null(False), _present(roles)])


def _present(roles: Roles) -> pl.Expr | None:
    return None if roles.frequency is None else roles.frequency.number > 0


def _has_weight(roles: Roles) -> pl.Expr | None:
    return _all([column.number > 0 for column in roles.weights])


def considered(roles: Roles) -> pl.Expr | None:
    """The test for rows whose values matter: those of the subset with positive weight. None stands for all rows."""
    return _all([_in_subset(roles), _has_weight(roles)])


def refuse_missing(found: Mapping[Column, int]) -> None:
    """Raise if any of these columns has a missing value."""
    if any(found.values()):
        raise DataError(
            f"Used columns must be complete, but there are null or NaN values in {by_column(found)}. Pass ",
            Option("missing", "drop"),
            " to leave those rows out. To keep them, impute the values several times and pool the results with ",
            Option("imputation", ...),
            ". For a covariate that hardly confounds, ",
            Option("missing", "indicator"),
            " will also do.",
            code="missing_values",
        )


def inspect_values(roles: Roles, columns: Sequence[Column]) -> Plan[dict[Column, int]]:
    """Check the values of columns that `missing` governs, and count their missing values."""
    among = considered(roles)
    _, found = yield from both(enforce(words_rules(columns), among), count_missing(columns, among))
    return found


def alike_in_all_sets(roles: Roles) -> list[Column]:
    """The design's own columns in which no imputed data set may have more missing values than the others."""
    return [*roles.values, *filter(None, [roles.subset]), *roles.weights]


def summarise_data(roles: Roles, extra: Sequence[Column]) -> Plan[DataSummary]:
    """Make the first pass, which checks and counts the rows.

    `extra` are the first call's own columns, which are checked in this pass to save another.
    """
    weight_rules = [weight_rule(c, Option("base_weight") if c is roles.base else "A weight") for c in roles.weights]
    factors = [] if roles.keys else [column for column in roles.covariates if not column.numeric]
    plans: list[Plan[Any]] = [
        enforce([frequency_rule(roles.frequency)] if roles.frequency else [], None),
        inspect_sets(roles, [*alike_in_all_sets(roles), *extra]),
        enforce(weight_rules, _in_subset(roles)),
        count_missing(roles.structure, _present(roles)),
        inspect_values(roles, list(dict.fromkeys([*roles.values, *extra]))),
        enforce(_score_rules(roles.scores), considered(roles)),
        within(RowFilter(keep=considered(roles)), find_levels(factors, _every_row)),
        find_rare_flags(list(dict.fromkeys([*roles.covariates, *extra]))),
        _count_rows(roles),
    ]
    _, sets, _, unknown_units, found, _, levels, rare, (height, rows, table) = yield from together(plans)
    if any(unknown_units.values()):
        raise DataError(
            f"Strata, PSUs, clusters and fpc must be known for every row, but there are nulls in "
            f"{by_column(unknown_units)}. Fill them in, or filter out rows that are no part of the sample.",
            code="missing_values",
        )
    used = table.filter(_WEIGHTED) if roles.weights else table
    if not used.height:
        cause = "is in the subset" if rows else "has a count above 0"
        if table.height:
            cause = "has a weight above 0"
        raise DataError(f"There are no rows to analyse: none of the frame's {count(height)} {cause}.", code="no_rows")
    if roles.missing == "error":
        refuse_missing(found)

    z = roles.treatment.key
    values = used.group_by(z).agg(pl.col(ROWS).sum()).drop_nulls().sort(z)
    groups = identify(roles, values[z], values[ROWS].to_list())
    subgroups, grouping = _subgroups(roles, groups, table)
    return DataSummary(
        roles=roles,
        groups=groups,
        subgroups=subgroups,
        grouping=grouping,
        imputations=sets.size,
        n_missing=found,
        levels=levels,
        rare=rare,
        height=height,
        rows=rows - sets.rows_left_out,
    )


def _every_row(_: Block) -> None:
    return None


def _count_rows(roles: Roles) -> Plan[tuple[int, int, pl.DataFrame]]:
    """Count the rows: the frame's height, the total of any frequencies, and a table of counts for the subset.

    The table is by subgroup, by treatment value and, with weights, by whether the weight is positive.
    """
    keys = list(dict.fromkeys(column.key for column in [*roles.keys, roles.treatment]))
    subset, weighted = _in_subset(roles), _has_weight(roles)

    def counts(block: Block) -> tuple[int, int, Counts]:
        frame = block.select(keys)
        copies = None if roles.frequency is None else block.series(roles.frequency.key).cast(pl.Int64, strict=False)
        rows = block.height if copies is None else int(copies.sum())
        if weighted is not None:
            frame = frame.with_columns(block.evaluate([weighted]).to_series().alias(_WEIGHTED))
        if subset is not None:
            inside = block.evaluate([subset]).to_series()
            frame = frame.filter(inside)
            copies = None if copies is None else copies.filter(inside)
        return block.height, rows, Counts(frame, frame.columns, copies)

    counted = yield from total(counts, whole=True)
    if counted is None:
        raise DataError(
            "There are no rows to analyse: the frame is empty. Check the filters before it.", code="no_rows"
        )
    return counted[0], counted[1], counted[2].table


def _subgroups(roles: Roles, groups: Groups, table: pl.DataFrame) -> tuple[list[Subgroup], Grouping | None]:
    if roles.by and roles.missing != "indicator":
        table = table.drop_nulls(list({column.key for column in roles.by}))
    if not table.height:
        finding = f"There are no rows to analyse: {listing(column.label for column in roles.by)} ("
        raise DataError(finding, Option("by"), ") is null in all.", code="no_rows")
    by = [column.key for column in roles.keys]
    keys = table.select(by).unique().sort(by, nulls_last=True) if by else pl.DataFrame()
    grouping = Grouping(keys, by) if by else None
    rows = np.zeros((max(1, keys.height), roles.group_count + 1), dtype=np.int64)
    codes = [groups.codes.get(value, -1) for value in table[roles.treatment.key]]
    cells: Any = (grouping.find(table) if grouping else 0, codes)
    np.add.at(rows, cells, table[ROWS].to_numpy())
    own = list(dict.fromkeys(column.key for column in roles.by))
    places = keys.select(pl.struct(own).rle_id()).to_series().to_list() if own else [0] * len(rows)

    def described(columns: Sequence[Column], values: dict[str, Any]) -> Where:
        return Where(levels=tuple((column.label, values[column.key]) for column in columns))

    subgroups = []
    for number, values in enumerate(keys.rows(named=True) or [{}]):
        pooled = described(roles.by, values)
        subgroup = Subgroup(
            number=number,
            keys=keys,
            place=places[number],
            where_pooled=pooled,
            imputation=values[roles.imputation.key] if roles.imputation else None,
            where=described(roles.keys, values) if roles.imputation else pooled,
            rows=rows[number],
        )
        subgroups.append(subgroup)
    return subgroups, grouping


def _score_rules(scores: Sequence[Column]) -> list[Rule]:
    values = [column.number.fill_nan(None) for column in scores]
    rules = [
        Rule(
            column=column,
            broken=(value < 0) | (value > 1),
            demand="A score must lie between 0 and 1",
            remedy="Give probabilities, not log-odds or percentages.",
        )
        for column, value in zip(scores, values, strict=True)
    ]
    if len(scores) > 1:
        off = (pl.sum_horizontal(values, ignore_nulls=False) - 1).abs() > 1e-3  # allows for rounding in a file
        demand = f"A row's scores ({listing(column.label for column in scores)}) must add up to 1"
        rules.append(Rule(column=scores[0], broken=off, demand=demand, remedy="Divide each by their sum."))
    return rules
