"""The sets of rows that a table reports on: all of them, and then each level of each variable of `subgroups`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Message, Option, Wording
from polars_psw._base.where import Where
from polars_psw._encoding.census import Subgroup
from polars_psw._encoding.fitted_terms import level_name, levels_of
from polars_psw._engine.batches import Block
from polars_psw._engine.grouping import Grouping
from polars_psw._engine.selection import Domain, group_of
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, attempt, together, total
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.roles import Roles
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.stacking import SolvedStack
from polars_psw._weights.state import Question
from polars_psw._weights.visits import Request

T = TypeVar("T")
MOST_LEVELS = 100
# From a fit and the sets of its rows that are asked about, the first of which is the fit itself: an answer for each.
Ask: TypeAlias = Callable[[Question, list[FittedSubgroup]], Plan[list[T | None]]]


@dataclass(frozen=True, kw_only=True)
class Breakdown:
    """The checked arguments of `subgroups`."""

    variables: list[Column]
    refit: bool

    @classmethod
    def of(cls, roles: Roles, variables: object, refit: object) -> "Breakdown":
        """Selectors skip the columns that have a role in the design, other than as covariates."""
        role = "A variable of subgroups"
        givens = roles.catalogue.many(variables, role, roles.reserved)
        columns = list(dict.fromkeys(roles.catalogue.labels(given, role) for given in givens))
        if not columns:
            raise DataError("Give at least one variable whose levels are the subgroups.", code="bad_argument")
        for column in columns:
            if column in (roles.treatment, *roles.keys):
                finding = f"{column.label!r} cannot make subgroups, since the design already splits its rows by it. "
                raise DataError(finding, "Choose another variable.", code="bad_argument")
        labels = [column.label for column in columns]
        if repeated := [label for label in labels if labels.count(label) > 1]:
            finding = f"Two variables of subgroups are both called {repeated[0]!r}. Give each a name of its own."
            raise DataError(finding, code="name_clash")
        return cls(variables=columns, refit=check.flag("refit", refit))


def variables_of(breakdown: Breakdown | None) -> list[Column]:
    """The columns that a question must read for its subgroups."""
    return breakdown.variables if breakdown else []


def with_sections(columns: str, breakdown: Breakdown | None) -> str:
    """A table's columns, after those that name its subgroups."""
    return columns if breakdown is None else f"variable subgroup {columns}"


@dataclass(frozen=True, kw_only=True)
class Section(Generic[T]):
    """The answers for one set of rows."""

    variable: str | None = None  # None for all rows
    level: str | None = None
    where: Where
    answers: list[T] | None  # one for each imputation; None if any has none

    @property
    def labels(self) -> dict[str, str | None]:
        """Its columns in a table."""
        return {"variable": self.variable, "subgroup": self.level}


@dataclass(frozen=True)
class Visit(Generic[T]):
    """A `Request` that may be put to each section."""

    ask: Ask[T]
    required: Sequence[Column] = ()
    ask_stack: Callable[[SolvedStack], dict[Subgroup, T]] | None = None


def one_by_one(ask: Callable[[Question, FittedSubgroup], Plan[T]]) -> Ask[T]:
    """For a question whose answers in the domains of a fit have nothing to do with each other."""

    def ask_each(question: Question, sets: list[FittedSubgroup]) -> Plan[list[T | None]]:
        found = yield from together(attempt(ask(question, rows)) for rows in sets)
        return [answered(question, rows, answer) for rows, answer in zip(sets, found, strict=True)]

    return ask_each


def answered(question: Question, rows: FittedSubgroup, answer: T | FitError) -> T | None:
    """A domain that has no answer gets a warning. The failure of a whole fit is raised."""
    if not isinstance(answer, FitError):
        return answer
    if rows.domain is None:
        raise answer
    question.state.notes.add_failure(rows.where, answer)
    return None


def sections(
    question: Question,
    visits: Sequence[Visit[T]],
    targets: Sequence[Target],
    breakdown: Breakdown | None,
    *,
    refit_warning: bool = True,
) -> list[list[list[Section[T]]]]:
    """For each visit and each combination of the values of `by`: all rows, and then each level of each variable."""
    splits = [_Split(question, variable) for variable in variables_of(breakdown)]
    if breakdown is None or breakdown.refit:
        overall = _apart(question, visits, targets, refit_warning)
        by_level = [_apart(split.question, visits, targets, False) for split in splits]
    else:
        overall, by_level = _in_domains(question, splits, visits, targets, refit_warning)
    out = []
    for i in range(len(visits)):
        pairs = zip(question.census.results, question.by_result(overall[i]), strict=True)
        found = [[Section(where=subgroups[0].where_pooled, answers=answers)] for subgroups, answers in pairs]
        for split, levels in zip(splits, by_level, strict=True):
            for place, section in split.sections(levels[i]):
                found[place].append(section)
        out.append(found)
    return out


class _Split:
    """The levels of one variable, in each of the design's own subgroups."""

    def __init__(self, question: Question, variable: Column) -> None:
        self.question = question.split(variable)
        self._variable = variable
        whole, census = question.census, self.question.census
        keys = census.subgroups[0].keys
        _refuse_many(variable, keys[variable.key].n_unique())
        self._levels = [level_name(level) for level in levels_of(keys[variable.key])]
        parents = whole.grouping.find(keys).tolist() if whole.grouping else [0] * keys.height
        self._places = [whole.subgroups[parent].place for parent in parents]
        self.within: dict[int, list[Subgroup]] = {}  # by the number of the design's own subgroup
        for subgroup, parent in zip(census.subgroups, parents, strict=True):
            self.within.setdefault(parent, []).append(subgroup)

    @property
    def grouping(self) -> Grouping:
        """What finds a row's level."""
        assert self.question.census.grouping is not None
        return self.question.census.grouping

    def sections(self, answers: Sequence[T | None]) -> list[tuple[int, Section[T]]]:
        """A section for each level, from its subgroups' answers, with its place among the design's own results."""
        firsts = [subgroups[0] for subgroups in self.question.census.results]
        found = []
        for first, own in zip(firsts, self.question.by_result(answers), strict=True):
            level = self._levels[first.number]
            section = Section(variable=self._variable.label, level=level, where=first.where_pooled, answers=own)
            found.append((self._places[first.number], section))
        return found

    def sizes(self, fitted: FittedSubgroup) -> Plan[Ints]:
        """The fit's analysed rows in each of its levels and groups."""
        grouping, groups = self.grouping, len(fitted.sizes)
        numbers = np.array([subgroup.number for subgroup in self.within.get(fitted.subgroup.number, [])], dtype=np.intp)

        def count(block: Block) -> Floats:
            cells = (grouping.numbers(block) + 1).astype(np.intp) * groups + group_of(block)
            found = np.bincount(cells, fitted.counts(block), (grouping.size + 1) * groups)
            return found.reshape(-1, groups)[numbers + 1].astype(float)

        return (yield from total(count)).astype(int)


def _refuse_many(variable: Column, levels: int) -> None:
    if levels > MOST_LEVELS:
        bands = Wording(python=f"pl.col({variable.label!r}) > 50", command="'sql(COLUMN > 50)'")
        finding = f"A variable of subgroups has at most {MOST_LEVELS} levels, but {variable.label!r} has {levels:,}. "
        remedy = Message("Cut it into bands, as in ", bands, "; or give it as ", Option("by", ...), ", with no test.")
        raise DataError(finding, remedy, code="too_large")


def _apart(
    question: Question, visits: Sequence[Visit[T]], targets: Sequence[Target], warn: bool
) -> list[list[T | None]]:
    """Each visit's answer in each subgroup, from that subgroup's own fit."""

    def ask(visit: Visit[T], fitted: FittedSubgroup) -> Plan[T]:
        (answer,) = yield from visit.ask(question, [fitted])
        assert answer is not None
        return answer

    requests = [Request(partial(ask, visit), visit.required, visit.ask_stack) for visit in visits]
    return question.each_of(requests, targets, refit_warning=warn)


def _in_domains(
    question: Question, splits: list[_Split], visits: Sequence[Visit[T]], targets: Sequence[Target], warn: bool
) -> tuple[list[list[T | None]], list[list[list[T | None]]]]:
    """As `_apart` gives them for the design's own subgroups and for each split, all from the design's own fits."""

    def ask(visit: Visit[T], fitted: FittedSubgroup) -> Plan[dict[Subgroup, T | None]]:
        sets = [fitted]
        by_split = yield from together(split.sizes(fitted) for split in splits)
        for split, sizes in zip(splits, by_split, strict=True):
            for level, own in zip(split.within.get(fitted.subgroup.number, []), sizes, strict=True):
                try:
                    sets.append(question.fitter.narrowed(fitted, level, Domain(split.grouping, level.number), own))
                except FitError as failure:
                    question.state.notes.add_failure(level.where_in(fitted.selection), failure)
        answers = yield from visit.ask(question, sets)
        return {rows.subgroup: answer for rows, answer in zip(sets, answers, strict=True)}

    requests = [Request(partial(ask, visit), visit.required) for visit in visits]
    found = [
        {subgroup: answer for answers in own if answers for subgroup, answer in answers.items()}
        for own in question.each_of(requests, targets, refit_warning=warn)
    ]

    def listed(asked: Question) -> list[list[T | None]]:
        return [[own.get(subgroup) for subgroup in asked.census.subgroups] for own in found]

    return listed(question), [listed(split.question) for split in splits]
