"""The contract that a method meets: the columns that it needs, and a plan for one fitted subgroup."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from polars_psw._base.errors import FitError
from polars_psw._base.warning_log import Where
from polars_psw._data.sources.source import Gathering
from polars_psw._numeric.plan import Plan
from polars_psw._run.facts import CallFacts
from polars_psw._run.result import ResultPart
from polars_psw._run.subgroups import ForStack
from polars_psw._run.table import TableRows
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Estimand
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import Step, SubgroupFit

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Reads:
    """The columns that a method reads beside the design's own."""

    values: Sequence[Column] = ()  # checked, and governed by `missing`
    optional: Sequence[Column] = ()  # checked, and may always have gaps
    others: Sequence[Column] = ()  # merely read
    required: Sequence[Column] = ()  # a row that lacks one is left out, as is one that lacks an outcome in `values`
    gathering: Gathering | None = None  # if it needs all rows at once


class Request(ABC, Generic[T]):
    """One call of a method, with its arguments checked. T is its answer for one set of rows.

    Most methods subclass `Estimation`, which adds standard errors, or `Description`, which has none.
    """

    columns: str  # of its table, separated by spaces
    state: DesignState
    wanted: Sequence[Estimand] = ()
    reads: Reads = Reads()
    steps: Sequence[Step] = ()  # weight steps of its own, which follow the design's
    renames_by = False  # a `by` column that has one of its columns' names gives way, and is no error

    def all_reads(self) -> Reads:
        """`reads`, and any columns that its kind of request needs too."""
        return self.reads

    def begin(self, run: Run) -> None:
        """Check the values, and work out anything that all subgroups and imputations must have in common."""

    def outcome_sets(self, run: Run) -> list[list[Column]]:
        """Its outcomes, in sets that have the same rows. Each set gets its own fit and its own `plan`."""
        return [[]]

    @abstractmethod
    def plan(self, run: Run, fits: list[SubgroupFit], outcomes: list[Column]) -> Plan[list[T | None]]:
        """The answer in each of `fits`: a subgroup's fit, and then any domains of it, for which None is a failure."""

    def for_stack(self, run: Run, outcomes: list[Column]) -> ForStack[T] | None:
        """A function that answers a whole stack of small subgroups, more quickly than `plan`; None if there is none."""
        return None

    @abstractmethod
    def pool(self, run: Run, where: Where, answers: list[T]) -> T:
        """The answers of two or more imputations for the rows `where`, pooled into one."""

    def is_settled(self, parts: list[list[ResultPart[T]]]) -> bool:
        """Whether these answers are final. A search says no, and is then run again."""
        return True

    @abstractmethod
    def table_rows(self, run: Run, parts: list[list[ResultPart[T]]]) -> list[list[TableRows]]:
        """The rows of its table, for each combination of the values of `by`."""

    def facts(self, parts: list[list[ResultPart[T]]]) -> CallFacts:
        """The facts of the call, which tables, charts and the report need to describe its result."""
        return CallFacts(estimands=tuple(estimand.name for estimand in self.wanted))


def unless_failed(run: Run, fitted: SubgroupFit, answer: T | FitError) -> T | None:
    """The answer; or None and a warning, if a domain has none. The failure of a whole fit is raised."""
    if not isinstance(answer, FitError):
        return answer
    if fitted.domain is None:
        raise answer
    run.state.warnings.add_failure(fitted.where, answer)
    return None
