"""Table 1: the covariates as they were given, in each group, under each weighting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Name, Option, listing
from polars_psw._base.warning_log import Where
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import considered
from polars_psw._data.encoding.fitted_terms import level_name
from polars_psw._data.selection import RowFilter, group_of
from polars_psw._methods.balance.distribution import in_order
from polars_psw._methods.balance.level_sums import counts_once, level_sums
from polars_psw._methods.balance.unmatched import Before, with_unmatched
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together, total, within
from polars_psw._numeric.quantiles import weighted_quantiles
from polars_psw._run.facts import CallFacts
from polars_psw._run.request import Reads, Request
from polars_psw._run.result import ResultPart
from polars_psw._run.runner import Runner
from polars_psw._run.table import TableRows
from polars_psw._spec.columns import Column, reading
from polars_psw._spec.estimands import UNWEIGHTED, Estimand, Target
from polars_psw._spec.roles import Roles
from polars_psw._spec.terms import columns_of
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import require_weight

COLUMNS = "estimand variable level group n n_missing mean sd median q1 q3 smd"
_QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
_ROUNDING = 1e-13  # of a mean, as a share of itself
_NO_LEVEL = ()  # stands for the level of a number, since None is the missing level

_Line: TypeAlias = dict[str, Floats]  # by column: estimands × groups, or groups alone for a count
_Lines: TypeAlias = dict[Any, _Line]  # one variable's, by level


@dataclass(frozen=True, kw_only=True)
class _Variable:
    """A column, and how it is described."""

    column: Column
    is_flag: bool  # its numbers are all 0 or 1, so it has the one level 1
    has_quartiles: bool


def _columns(roles: Roles, covariates: object) -> list[Column]:
    return columns_of(roles.balanced_terms if covariates is None else roles.other_terms(covariates))


def table_one(
    state: DesignState, estimand: object, covariates: object = None, median: object = None, *, to_show: bool = False
) -> Runner[list[_Lines]]:
    """The runner of `Design.table_one`.

    If the table is only `to_show`, a `by` column that shares a name with one of its columns is renamed, not refused.
    """
    roles = state.roles
    columns = _columns(roles, covariates)
    if not columns:
        finding = "Table 1 needs covariates, and there are none. Give them as "
        raise DataError(finding, Option("covariates", ...), ".", code="bad_argument")
    medians = _medians(roles, columns, median)

    def before(rows: Before) -> _TableOne:
        return _TableOne(rows.state, list(map(rows.column, columns)), medians, to_show, [UNWEIGHTED])

    return with_unmatched(state, estimand, None, partial(_TableOne, state, columns, medians, to_show), before)


def _medians(roles: Roles, columns: list[Column], median: object) -> set[str]:
    """The labels of the columns that get quartiles. A selector picks among the table's numbers."""
    numbers = [column.label for column in columns if column.numeric]
    others = set(roles.catalogue.schema) - set(numbers)
    asked = [given.label for given in roles.catalogue.many(median, "median", others)]
    if strays := [label for label in asked if label not in numbers]:
        raise DataError(
            Option("median"),
            f" names {listing(strays)}, but the table's numeric variables are {listing(numbers, 20) or 'none'}. ",
            "Choose among those, or list more as ",
            Option("covariates", ...),
            ".",
            code="bad_argument",
        )
    return set(asked)


class _TableOne(Request[list[_Lines]]):
    """The request for Table 1. Its answer has the lines of each variable."""

    columns = COLUMNS

    def __init__(
        self, state: DesignState, columns: list[Column], medians: set[str], to_show: bool, wanted: list[Estimand]
    ) -> None:
        self.state = state
        self.wanted = wanted
        self.reads = Reads(optional=columns)
        self.renames_by = to_show
        self._medians = medians
        self._variables: list[_Variable] = []

    def begin(self, run: Run) -> None:
        columns, medians = self.reads.optional, self._medians
        flags = _flags(run, [column for column in columns if column.label not in medians])
        self._variables = [_Variable(column=c, is_flag=c in flags, has_quartiles=c.label in medians) for c in columns]

    def plan(self, run: Run, fits: list[SubgroupFit], outcomes: list[Column]) -> Plan[list[list[_Lines] | None]]:
        (fitted,) = fits
        counts = yield from counts_once(run.roles.unit, fitted)
        describer = _Describer(fitted, counts, run.targets, run.data.groups.names, run.source.may_gather)
        yield from describer.check()
        return [(yield from together(map(describer.lines, self._variables)))]

    def pool(self, run: Run, where: Where, answers: list[list[_Lines]]) -> list[_Lines]:
        return [
            {level: _averaged(sets, level) for level in set(chain.from_iterable(sets))}
            for sets in zip(*answers, strict=True)
        ]

    def table_rows(self, run: Run, parts: list[list[ResultPart[list[_Lines]]]]) -> list[list[TableRows]]:
        groups = run.roles.group_count
        return [_rows(self._variables, run.targets, groups, next(iter(part.answers), None)) for (part,) in parts]

    def facts(self, parts: list[list[ResultPart[list[_Lines]]]]) -> CallFacts:
        readings = {column.label: reading(column.given.dtype) for column in self.reads.optional if column.numeric}
        return replace(super().facts(parts), readings=readings)


def _flags(run: Run, columns: Sequence[Column]) -> set[Column]:
    """The columns of numbers that are 0 or 1 in every subgroup."""
    numbers = [column for column in columns if column.numeric and reading(column.given.dtype) == "number"]
    booleans = {column for column in numbers if column.given.dtype == pl.Boolean}
    others = [column for column in numbers if column not in booleans]
    if not others:
        return booleans

    def is_graded(x: Floats) -> bool:
        return bool(((x != 0) & (x != 1) & (x == x)).any())

    def count(block: Block) -> Floats:
        return np.array([is_graded(block.array(column.key)) for column in others], dtype=float)

    found = run.execute(within(RowFilter(keep=considered(run.roles)), total(count, whole=True)))
    return booleans | {column for column, n in zip(others, found, strict=True) if not n}


@dataclass(frozen=True, eq=False)
class _Describer:
    """Computes Table 1's statistics in one fit.

    Its sums have a first row for the sampling weights, whose variances standardise the differences.
    """

    fitted: SubgroupFit
    counts: Callable[[Block], Floats]  # a row that matching has repeated counts once
    targets: list[Target]
    names: list[Name]  # of the groups
    gather: bool

    def check(self) -> Plan[None]:
        """Raise if a group has no weight."""
        weights = yield from total(lambda block: self._by_group(block, self._weights(block)))
        for target, own in zip(self.targets, weights[1:], strict=True):
            require_weight(own, target.name, self.names)

    def lines(self, variable: _Variable) -> Plan[_Lines]:
        """The variable's statistics by level. A numeric variable has a single line."""
        if variable.is_flag:
            return self._flag(variable.column)
        return self._number(variable) if variable.column.numeric else self._levels(variable.column)

    def _weights(self, block: Block) -> Floats:
        """The sampling weights, and then each estimand's weights: (1 + estimands) × rows."""
        return self._tallied(block)[2:]

    def _tallied(self, block: Block) -> Floats:
        """The rows' counts and their squared sampling weights, above their `_weights`."""

        def stacked() -> Floats:
            row_weights = self.fitted.scored.row_weights
            survey = row_weights.survey(block)
            weights = [self.fitted.weighting(target).weights(block) for target in self.targets]
            return np.stack([self.counts(block), survey**2 / row_weights.copies(block), survey, *weights])

        return block.memo(self, stacked)

    def _by_group(self, block: Block, values: Floats) -> Floats:
        return np.array([np.bincount(group_of(block), row, len(self.names)) for row in values])

    def _levels(self, column: Column) -> Plan[_Lines]:
        """A factor's statistics, with a line for each level. Shares are of all rows, with the missing as a level."""
        found = yield from level_sums(column, self.fitted.scored.row_weights, self._tallied)
        totals = np.sum(list(found.values()), axis=0)
        absent = found[None][0] if None in found else np.zeros(len(self.names))
        return {level: _share(sums, totals) | {"n_missing": absent} for level, sums in found.items()}

    def _flag(self, column: Column) -> Plan[_Lines]:
        """A flag's statistics, as one line for the level 1. Its share is of the rows that have a value."""
        found = yield from level_sums(column, self.fitted.scored.row_weights, self._tallied)
        nothing = np.zeros_like(next(iter(found.values())))
        zeros, ones, absent = (found.get(level, nothing) for level in (0, 1, None))
        level = True if column.given.dtype == pl.Boolean else 1
        return {level: _share(ones, zeros + ones) | {"n_missing": absent[0]}}

    def _number(self, variable: _Variable) -> Plan[_Lines]:
        """A numeric variable's statistics, as one line.

        Among rows with a value, the mean is Σwx / Σw and the variance Σw(x − mean)² / (Σw − Σw² / Σw).
        """
        key, row_weights = variable.column.key, self.fitted.scored.row_weights

        def sums(centres: Floats | None, block: Block) -> tuple[Floats, Floats]:
            """Counts of values and gaps; and Σw, Σw², Σwd and Σwd², for d = x − centre."""
            x, counts = block.values(key), self.counts(block)
            known = ~np.isnan(x) & (counts > 0)
            w = self._weights(block) * known
            d = np.where(known, x if centres is None else x - centres[:, group_of(block)], 0.0)
            tallies = counts * np.stack([known, ~known])
            parts = (w, w**2 / row_weights.copies(block), w * d, w * d**2)
            return self._by_group(block, tallies), np.array([self._by_group(block, part) for part in parts])

        (rows, absent), (weight, squares, first, _) = yield from total(partial(sums, None))
        rough = np.nan_to_num(first / weight)
        _, (_, _, first, second) = yield from total(partial(sums, rough))
        means = rough + first / weight
        variances = np.maximum(second - first**2 / weight, 0) / (weight - squares / weight)
        variances = np.where(np.sqrt(variances) > _ROUNDING * np.abs(means), variances, 0.0)
        variances = np.where(squares < (1 - 1e-12) * weight**2, variances, np.nan)  # else one row has all the weight
        line = {"n": rows, "n_missing": absent, "mean": means[1:], "smd": _smd(means, variances[0])}
        line["sd"] = np.sqrt(variances[1:])
        if variable.has_quartiles:
            line |= yield from self._quartiles(key)
        return {_NO_LEVEL: line}

    def _quartiles(self, key: str) -> Plan[_Line]:
        def values(target: Target, group: int, block: Block) -> tuple[Floats, Floats]:
            x = block.values(key)
            return x, self.fitted.weighting(target).weights(block) * ((group_of(block) == group) & ~np.isnan(x))

        cells = [partial(values, target, group) for target in self.targets for group in range(len(self.names))]
        levels = list(_QUARTILES.values())
        found = yield from together(weighted_quantiles(cell, levels, gather=self.gather) for cell in cells)
        return dict(zip(_QUARTILES, np.transpose(found).reshape(3, len(self.targets), -1), strict=True))


def _share(sums: Floats, totals: Floats) -> _Line:
    """The line of a level, from its sums of `_Describer._tallied` and those of all the rows that it is a share of.

    A share's variance is that of a 0/1 column.
    """
    shares = sums[2:] / totals[2:]
    spread = 1 - totals[1] / totals[2] ** 2
    variance = np.where(spread > 1e-12, shares[0] * (1 - shares[0]) / spread, np.nan)  # else one row has all the weight
    return {"n": sums[0], "mean": shares[1:], "smd": _smd(shares, variance)}


def _smd(means: Floats, variance: Floats) -> Floats:
    """The standardised mean differences (estimands × groups), with NaN for the reference.

    Each is (mean − the reference's) / √((s² + the reference's s²) / 2), with s² under the sampling weights.
    """
    pooled = np.sqrt((variance + variance[0]) / 2)
    plain = means[0]
    constant = ~(pooled > 0) & (np.abs(plain - plain[0]) <= _ROUNDING * np.abs(plain[0]))
    smd = np.where(constant, 0.0, (means[1:] - means[1:, :1]) / pooled)
    smd[:, 0] = np.nan
    return smd


def _rows(
    variables: list[_Variable], targets: list[Target], groups: int, found: list[_Lines] | None
) -> list[TableRows]:
    """One subgroup's rows, from the lines of each variable. With no fit, each variable has one line of nulls."""
    lines: list[tuple[str, str | None, _Line]] = []
    for i, variable in enumerate(variables):
        label = variable.column.label
        if found is None:
            lines.append((label, None, {}))
            continue
        levels = set(found[i])
        for level in levels if variable.column.numeric else in_order(variable.column, levels):
            lines.append((label, None if level == _NO_LEVEL else level_name(level), found[i][level]))
    labels = {
        "variable": [label for label, _, _ in lines for _ in range(groups)],
        "level": [level for _, level, _ in lines for _ in range(groups)],
        "group": np.tile(np.arange(groups), len(lines)),
    }
    numbers = {name: np.full((len(targets), len(lines), groups), np.nan) for name in COLUMNS.split()[4:]}
    for place, (*_, line) in enumerate(lines):
        for name, values in line.items():
            numbers[name][:, place] = values
    return [
        {"estimand": target.name} | labels | {name: values[i].ravel() for name, values in numbers.items()}
        for i, target in enumerate(targets)
    ]


def _averaged(sets: Sequence[_Lines], level: Any) -> _Line:
    """One level's line, averaged over the imputations. Where one lacks the level, its count, share and smd are 0."""
    found = [lines[level] for lines in sets if level in lines]
    line = {name: np.sum([own[name] for own in found], axis=0) / len(sets) for name in found[0]}
    return line | {"n_missing": np.mean([next(iter(lines.values()))["n_missing"] for lines in sets], axis=0)}
