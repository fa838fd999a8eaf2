"""What all questions with standard errors share: the way from their estimators to their table.

An `Analysis` says what to estimate for one outcome, under one estimand, in one set of rows, and how to lay that out.
This file takes it through the subgroups and the imputations, and tests whether subgroups differ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, product
from typing import TypeAlias

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Consequence, Message, Name, Part, Remedy, say
from polars_psw._encoding.census import Subgroup
from polars_psw._inference.contract import Estimator
from polars_psw._inference.inferrer import Inferrer
from polars_psw._inference.joint_tests import JointTest, all_equal, unmeasured
from polars_psw._inference.methods import VarianceMethod
from polars_psw._inference.pooling import pooled
from polars_psw._inference.result import Inference
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, attempt, together
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._questions.bias.indicators import marked_covariates
from polars_psw._questions.sections import Breakdown, Section, Visit, answered, sections, variables_of, with_sections
from polars_psw._questions.tables import Answer, Table, TableRows, table
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Estimand, Target
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.stacking import SolvedStack
from polars_psw._weights.state import DesignState, Question

Cell: TypeAlias = tuple[Column, Target]
Results: TypeAlias = list[Inference | None]
Note: TypeAlias = Callable[[str, Part], None]  # from a code and a message, a warning about the rows in hand
_MERGE = Remedy("Merge levels.")
_MOST_EXAMINED = 50  # of very many small subgroups
_MOST_CONTRASTS = 0.25  # a joint test gets a warning if k − 1 exceeds this share of its degrees of freedom


@dataclass(frozen=True, kw_only=True)
class Inquiry:
    """What to estimate for one outcome under one estimand, in one set of rows."""

    estimators: Sequence[Estimator]
    finish: Callable[[Results], Results] = list  # what is done with their results before any pooling
    labels: Hashable = None  # what their values stand for, where that depends on the rows
    n: int | None = None  # the rows behind them, if not all that are analysed


Inquire: TypeAlias = Callable[[FittedSubgroup, Column, Target], Plan[Inquiry]]


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The results of an `Inquiry`. One with no fields stands for rows that have no fit."""

    results: Results = field(default_factory=list)
    labels: Hashable = None
    n: float | None = None
    n_excluded: float | None = None
    rows: list[TableRows] | None = None  # if a quicker way has laid it out already

    def result(self, place: int) -> Inference | None:
        """The result of the estimator at this place, if it has one."""
        return self.results[place] if self.results else None


Findings: TypeAlias = dict[Cell, Finding]
QuickWay: TypeAlias = Callable[[SolvedStack], dict[Subgroup, Findings]]


@dataclass(frozen=True, kw_only=True)
class Reads:
    """The columns that an analysis reads beside the design's own, as `DesignState.question` takes them."""

    values: Sequence[Column]
    optional: Sequence[Column] = ()
    others: Sequence[Column] = ()
    required: Sequence[Column] = ()  # a row that lacks one is left out, as is one that lacks an outcome in `values`


class Analysis(ABC):
    """A question's checked arguments, and its own steps."""

    columns: str  # of its table, separated by spaces
    state: DesignState
    outcomes: list[Column]
    wanted: list[Estimand]
    method: VarianceMethod
    reads: Reads

    def begin(self, question: Question, targets: list[Target]) -> None:  # noqa: B027
        """Check the values, and work out anything that the imputations must have in common."""

    @abstractmethod
    def prepare(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[Inquire]:
        """What gives the inquiries about these outcomes, in a fit and in any domain of it.

        It also warns of any bias that the `evidence` shows in the fit's rows.
        """

    @abstractmethod
    def rows(self, finding: Finding, note: Note) -> list[TableRows]:
        """Its rows of the table. For a test of interaction, each result must be one run, with a row a value."""

    def pooled(self, results: Sequence[Inference]) -> Inference:
        """One estimator's results in the imputations, as one."""
        return pooled(results)

    def quick_way(self, targets: list[Target], outcomes: list[Column]) -> QuickWay | None:
        """What answers for many small subgroups at once, if anything can."""
        return None


@dataclass(frozen=True, kw_only=True)
class Reported:
    """The findings of one section, with the imputations pooled."""

    section: Section[Findings]
    findings: Findings


class Analyst:
    """Carries out an analysis during one question."""

    def __init__(
        self, analysis: Analysis, question: Question, breakdown: Breakdown | None, refit_warning: bool
    ) -> None:
        self.question = question
        self.targets = question.targets(analysis.wanted)
        self.cells: list[Cell] = list(product(analysis.outcomes, self.targets))
        self._analysis = analysis
        self._breakdown = breakdown
        self._refit_warning = refit_warning
        analysis.begin(question, self.targets)
        self._inferrer = Inferrer(question, analysis.method)

    def findings(self) -> list[list[Reported]]:
        """For each combination of the values of `by`, those of each section."""
        visits = self._visits()
        found = sections(self.question, visits, self.targets, self._breakdown, refit_warning=self._refit_warning)
        return [[self._reported(own) for own in zip(*result, strict=True)] for result in zip(*found, strict=True)]

    def rows(self, reported: list[Reported]) -> list[TableRows]:
        """The table's rows for the sections of one result."""
        runs = {
            (place, cell): own.findings[cell].rows or self._analysis.rows(own.findings[cell], self._note(own.section))
            for place, own in enumerate(reported)
            for cell in self.cells
        }
        if self._breakdown is not None:
            self._add_tests(reported, runs)
        return [
            run | {"outcome": y.label, "estimand": target.name} | reported[place].section.labels
            for (place, (y, target)), own in runs.items()
            for run in own
        ]

    def _note(self, section: Section[Findings]) -> Note:
        return lambda code, message: self.question.state.notes.add(code, section.where, message)

    def _visits(self) -> list[Visit[Findings]]:
        """Complete outcomes share their rows, and so are asked together. Each of the others has rows of its own."""
        analysis, reads = self._analysis, self._analysis.reads
        gappy = [y for y in analysis.outcomes if y not in reads.optional and self.question.census.holes[y]]
        complete = [y for y in analysis.outcomes if y not in gappy]
        visits = [Visit(partial(self._ask, [y]), [y, *reads.required]) for y in gappy]
        if not complete:
            return visits
        plain = self._breakdown is None and self.question.roles.imputation is None
        quick_way = analysis.quick_way(self.targets, complete) if plain else None
        if quick_way and marked_covariates(self.question):
            quick_way = _but_for_the_largest(quick_way, self.question.census.subgroups)
        return [Visit(partial(self._ask, complete), reads.required, quick_way), *visits]

    def _ask(
        self, outcomes: list[Column], question: Question, sets: list[FittedSubgroup]
    ) -> Plan[list[Findings | None]]:
        fitted, cells = sets[0], list(product(outcomes, self.targets))
        evidence = Evidence(
            layers=self._inferrer.layers(fitted),
            chances=len(question.census.results) * len(self._analysis.outcomes),
            is_weighted=not all(map(estimands.uses_no_score, self._analysis.wanted)),
        )
        inquire = yield from self._analysis.prepare(question, fitted, outcomes, evidence)
        found = yield from together(attempt(together([inquire(rows, *cell) for cell in cells])) for rows in sets)
        inquiries = [answered(question, rows, each) for rows, each in zip(sets, found, strict=True)]
        asked = {rows: own for rows, own in zip(sets, inquiries, strict=True) if own}
        estimators = {rows: [e for inquiry in own for e in inquiry.estimators] for rows, own in asked.items()}
        results = yield from self._inferrer.on(question).infer_each(fitted, estimators)

        def findings(rows: FittedSubgroup) -> Findings:
            waiting, out = iter(results[rows]), {}
            for cell, inquiry in zip(cells, asked[rows], strict=True):
                own = inquiry.finish([next(waiting) for _ in inquiry.estimators])
                n = rows.n if inquiry.n is None else inquiry.n
                out[cell] = Finding(results=own, labels=inquiry.labels, n=n, n_excluded=rows.n_excluded + rows.n - n)
            return out

        return [findings(rows) if rows in asked else None for rows in sets]

    def _reported(self, visits: Sequence[Section[Findings]]) -> Reported:
        """One section's findings, put together from what each visit found there."""
        findings = dict.fromkeys(self.cells, Finding())
        for section in visits:
            for cell in section.answers[0] if section.answers else ():
                findings[cell] = self._pooled(section, [own[cell] for own in section.answers or ()])
        return Reported(section=visits[0], findings=findings)

    def _pooled(self, section: Section[Findings], findings: list[Finding]) -> Finding:
        first = findings[0]
        if len(findings) == 1:
            return first
        if any(finding.labels != first.labels for finding in findings):
            failure = FitError(
                "The imputations must give the same terms or bins to be pooled, but some lack a level that others "
                "have. ",
                Remedy("Merge rare levels, or use fewer bins."),
                code="imputation",
            )
            if not section.where:
                raise failure
            self.question.state.notes.add_failure(section.where, failure)
            return Finding()
        by_estimator = zip(*(finding.results for finding in findings), strict=True)
        results = [self._analysis.pooled(own) if all(own) else None for own in by_estimator]
        n, n_excluded = np.mean(np.array([[own.n, own.n_excluded] for own in findings], dtype=float), axis=0)
        return replace(first, results=results, n=n, n_excluded=n_excluded)

    def _add_tests(self, reported: list[Reported], runs: dict[tuple[int, Cell], list[TableRows]]) -> None:
        """Give the rows of each variable's levels the p-values of their interaction."""
        for _, numbers in groupby(range(1, len(reported)), lambda place: reported[place].section.variable):
            places = list(numbers)
            for cell in self.cells:
                for i in range(len(runs[0, cell])):
                    p_values = self._interaction(reported[0], [reported[place] for place in places], cell, i)
                    for place in places:
                        runs[place, cell][i]["p_interaction"] = p_values

    def _interaction(self, overall: Reported, levels: list[Reported], cell: Cell, i: int) -> Floats | None:
        """The p-value of the interaction for each value of the i-th result; None if fewer than two levels have it."""
        found = [(level.section, result) for level in levels if (result := level.findings[cell].result(i))]
        if len(found) < 2:
            return None
        results = []
        for (section, result), exact in zip(found, unmeasured([result for _, result in found]), strict=True):
            results.append(result.without(exact))
            if exact.any():
                finding = say(
                    "the outcome {outcome} does not vary within the groups, as with no events, so the standard error "
                    "is 0 and means nothing. ",
                    outcome=cell[0].mention,
                )
                left_out = Consequence("The subgroup is left out of the test of interaction. ")
                self._note(section)("few_units", Message(finding, left_out, _MERGE))
        whole = overall.findings[cell].result(i)
        subject = Message("The test of interaction with ", Name("column", levels[0].section.variable))
        tests = all_equal(results, whole.units if whole else None)
        return np.array([p_value_of(test, subject, self._note(overall.section)) for test in tests])


def _but_for_the_largest(quick_way: QuickWay, subgroups: list[Subgroup]) -> QuickWay:
    """The quick way looks for no bias, so it leaves out the subgroups in which bias would show best."""
    largest = set(sorted(subgroups, key=lambda subgroup: -subgroup.rows.sum())[:_MOST_EXAMINED])
    return lambda stack: {subgroup: found for subgroup, found in quick_way(stack).items() if subgroup not in largest}


def p_value_of(test: JointTest | None, subject: Part, note: Note) -> float:
    """The p-value of a joint test, with a warning if there is none or it cannot be trusted."""
    if test is None:
        return np.nan
    if np.isnan(test.p):
        finding = say("{subject} {is null}, because the estimates' covariance is singular. ", subject=subject)
        cause = "That happens when there are fewer PSUs or clusters than estimates, or the outcome does not vary. "
        note("few_units", Message(finding, Consequence(cause), _MERGE))
    elif test.units and test.k - 1 > _MOST_CONTRASTS * test.units:
        size = f" compares {test.k + 1} estimates on only {test.units} degrees of freedom"
        note("few_units", Message(subject, size, ", so its p-value is too small. ", _MERGE))
    return test.p


@contextmanager
def analysing(
    analysis: Analysis, breakdown: Breakdown | None = None, *, refit_warning: bool = True
) -> Iterator[Analyst]:
    """Open the question, and give what carries it out."""
    reads, state = analysis.reads, analysis.state
    values = [*reads.values, *variables_of(breakdown)]
    others = [*reads.others, *estimands.columns_used(analysis.wanted, state.roles), *analysis.method.columns]
    with state.question(values, others, reads.optional) as question, np.errstate(all="ignore"):
        yield Analyst(analysis, question, breakdown, refit_warning)


def analysed(analysis: Analysis, breakdown: Breakdown | None = None, *, refit_warning: bool = True) -> Table:
    """The analysis as a table. `refit_warning` is off where the user never sees the design's other tables."""
    estimands.columns_used(analysis.wanted, analysis.state.roles)  # so that a bad estimand is refused at the call

    def compute() -> Answer:
        with analysing(analysis, breakdown, refit_warning=refit_warning) as analyst:
            return analyst.question.census, [analyst.rows(reported) for reported in analyst.findings()]

    columns = analysis.columns if breakdown is None else f"{analysis.columns} p_interaction"
    return table(analysis.state.roles, with_sections(columns, breakdown), compute)
