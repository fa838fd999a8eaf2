"""The weighting "unmatched" of a Tudor design: its analysed rows as they were before matching."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import listing
from polars_psw._base.names import PRIVATE, named
from polars_psw._run.breakdown import Breakdown
from polars_psw._run.request import Request
from polars_psw._run.result import Result
from polars_psw._run.runner import Runner
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import UNMATCHED, UNWEIGHTED, Estimand
from polars_psw._spec.terms import TermSpec
from polars_psw._weights.state import DesignState

T = TypeVar("T")

_PLACE = f"{PRIVATE}place"


@dataclass(frozen=True)
class Before:
    """The design from before matching, with the translation of the matched design's columns into its own."""

    state: DesignState

    def column(self, column: Column) -> Column:
        """The counterpart of a matched design's column in the rows before matching."""
        roles = self.state.roles
        for own in roles.core:
            if (own.label, own.numeric) == (column.label, column.numeric):
                return own
        if added := sorted(column.given.roots - set(roles.catalogue.schema)):
            finding = f"The rows before matching have no {listing(added)}. Leave out that, or {UNMATCHED!r}."
            raise DataError(finding, code="bad_argument")
        if column.numeric:
            return roles.catalogue.number(column.given, "A covariate", temporal=True)
        return roles.catalogue.labels(column.given, "A factor")

    def terms(self, specs: Sequence[TermSpec]) -> list[TermSpec]:
        """The terms, with each column replaced by its counterpart before matching."""
        return [tuple(replace(part, column=self.column(part.column)) for part in term) for term in specs]

    def breakdown(self, breakdown: Breakdown | None) -> Breakdown | None:
        """The breakdown, with each variable replaced by its counterpart. Unweighted rows need no refit by level."""
        return breakdown and Breakdown(variables=list(map(self.column, breakdown.variables)), refit=False)


def with_unmatched(
    state: DesignState,
    estimand: object,
    breakdown: Breakdown | None,
    own: Callable[[list[Estimand]], Request[T]],
    before: Callable[[Before], Request[T]],
) -> Runner[T]:
    """The runner of a table that starts with "unweighted", and has any rows for "unmatched" where they were asked for.

    `own` makes the design's request for some estimands, and `before` the unweighted one of the rows before matching.
    """
    asked = check.several(estimand)
    others = [one for one in asked if not _is_unmatched(one)]
    if state.parent is None or len(others) == len(asked):
        return Runner(own(estimands.several([UNWEIGHTED, *estimands.several(asked)])), breakdown)
    wanted = estimands.several([UNWEIGHTED, *others])
    if any(one.name == UNMATCHED for one in wanted):
        raise DataError(f"Two different estimands are named {UNMATCHED!r}. Rename one.", code="bad_argument")
    names = [UNWEIGHTED.name, *(UNMATCHED if _is_unmatched(one) else estimands.one(one).name for one in asked)]
    rows = Before(replace(state.parent, warnings=state.warnings))
    unmatched = Runner(before(rows), rows.breakdown(breakdown))
    return _WithUnmatched(own(wanted), breakdown, unmatched, list(dict.fromkeys(names)))


class _WithUnmatched(Runner[T]):
    """Runs a request on the matched rows and its counterpart on the rows before matching, and joins their tables."""

    def __init__(
        self, request: Request[T], breakdown: Breakdown | None, unmatched: Runner[T], names: list[str]
    ) -> None:
        super().__init__(request, breakdown)
        self._unmatched = unmatched
        self._names = names

    def result(self) -> Result:
        after = super().result()  # first, so that the warnings of the matching are logged as its own
        before = self._unmatched.result()
        table = pl.concat([before.table.with_columns(estimand=pl.lit(UNMATCHED)), after.table])
        call = replace(after.call, estimands=tuple(self._names))
        return replace(
            after, table=_in_order(table, self._names), call=call, warnings=[*after.warnings, *before.warnings]
        )


def _is_unmatched(estimand: object) -> bool:
    return isinstance(estimand, str) and estimand.lower() == UNMATCHED


def _in_order(rows: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """The rows, sorted by subgroup (the columns before `estimand`), and then by estimand in the order of `names`."""
    keys = [named(name) for name in rows.columns[: rows.columns.index("estimand")]]
    order = [pl.col(_PLACE).min().over(keys)] if keys else []
    order.append(pl.col("estimand").replace_strict(names, range(len(names))))
    return rows.with_row_index(_PLACE).sort(order, maintain_order=True).drop(_PLACE)
