"""`Result`, which the runner returns. Tables, charts and the report are made from it alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import polars as pl

from polars_psw._base.warning_log import LoggedWarning, Where
from polars_psw._run.facts import CallFacts, DesignFacts, facts_of
from polars_psw._weights.state import Run

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class ResultPart(Generic[T]):
    """A method's answers for one set of rows: all those of one value of `by`, or one level of a variable in them."""

    where: Where
    variable: str | None = None  # None for all rows
    level: str | None = None
    answers: list[T]  # with the imputations pooled: one for each set of outcomes, less those that have no fit

    @property
    def labels(self) -> dict[str, str | None]:
        """The part's values in a table's `variable` and `subgroup` columns."""
        return {"variable": self.variable, "subgroup": self.level}


@dataclass(frozen=True, kw_only=True)
class Result:
    """A finished call: its table, the answers and warnings behind that, and the facts of the design and the call."""

    table: pl.DataFrame
    design: DesignFacts
    call: CallFacts
    parts: Sequence[Sequence[ResultPart[Any]]] = ()  # for each value of `by`; an estimate's answers are inferences
    warnings: Sequence[LoggedWarning] = ()

    @classmethod
    def of(cls, run: Run, table: pl.DataFrame, call: CallFacts | None = None, **more: Any) -> Self:
        """The result of a run that is about to end. `more` are its other fields, or those of a subclass."""
        call = call or CallFacts(estimands=tuple(target.name for target in run.targets))
        return cls(table=table, design=facts_of(run.state), call=call, warnings=run.state.warnings.pending(), **more)
