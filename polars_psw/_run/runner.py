"""The runner, which takes a method's `Request` through the design's rows to its `Result`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Generic, TypeVar

import numpy as np

from polars_psw._data.encoding.data_summary import Subgroup
from polars_psw._numeric.plan import Plan, together
from polars_psw._run.breakdown import Breakdown, Levels
from polars_psw._run.estimation import Estimation
from polars_psw._run.request import Request
from polars_psw._run.result import Result, ResultPart
from polars_psw._run.subgroups import Work, carry_out, with_imputations
from polars_psw._run.table import Table, frame_of, schema_of
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

T = TypeVar("T")


class Runner(Generic[T]):
    """Reads the rows, fits each subgroup and imputation, runs the request's plan there, and pools the answers.

    Making one reads no row, and refuses any bad argument that is left.
    """

    def __init__(self, request: Request[T], breakdown: Breakdown | None = None, *, warn_of_refit: bool = True) -> None:
        """Check the request's estimands, and work out the schema of its table.

        `warn_of_refit` is off where the user never sees the design's other tables, which describe more rows.
        """
        estimands.columns_used(request.wanted, request.state.roles)
        self._request = request
        self._breakdown = breakdown
        self._warn_of_refit = warn_of_refit
        self._columns = request.columns.split()
        if breakdown is not None:
            tests = ["p_interaction"] if isinstance(request, Estimation) else []
            self._columns = ["variable", "subgroup", *self._columns, *tests]
        self._schema = schema_of(request.state.roles, self._columns, rename_by=request.renames_by)

    def table(self) -> Table:
        """The result's table, which is computed when it is collected."""
        return Table(self._schema, lambda _: [self.result().table])

    def result(self) -> Result:
        """Open the design, run the request in every subgroup, and return its `Result`."""
        request, reads = self._request, self._request.all_reads()
        values = [*reads.values, *(self._breakdown.variables if self._breakdown else ())]
        opened = request.state.open(values, reads.others, reads.optional, request.wanted, reads.gathering)
        with opened as run, np.errstate(all="ignore"):
            request.begin(run)
            parts = self._parts(run)
            while not request.is_settled(parts):
                parts = self._parts(run)
            table = frame_of(self._schema, run.data, request.table_rows(run, parts))
            return Result.of(run, table, request.facts(parts), parts=parts)

    def _parts(self, run: Run) -> list[list[ResultPart[T]]]:
        """The result's parts for each combination of the values of `by`: all its rows, then each variable's levels."""
        breakdown, sets = self._breakdown, self._request.outcome_sets(run)
        variables = [Levels(run, variable) for variable in breakdown.variables] if breakdown else []
        if breakdown is None or breakdown.refit:
            overall = self._with_own_fits(run, sets, warn=self._warn_of_refit)
            by_level = [self._with_own_fits(levels.run, sets, warn=False) for levels in variables]
        else:
            overall, *by_level = self._in_domains(run, sets, variables)
        parts = [[part] for part in self._pooled(run, overall)]
        for levels, answers in zip(variables, by_level, strict=True):
            for (place, level), part in zip(levels.labels(), self._pooled(levels.run, answers), strict=True):
                parts[place].append(replace(part, variable=levels.variable.label, level=level))
        return parts

    def _work(
        self, run: Run, outcomes: list[Column], plan: Callable[[SubgroupFit], Plan[Any]], *, warn: bool
    ) -> Work[Any]:
        request = self._request
        required = [*(y for y in outcomes if y not in request.reads.optional), *request.reads.required]
        return Work(
            plan=plan,
            targets=run.targets,
            required=required,
            steps=request.steps,
            warn_of_refit=warn,
            for_stack=request.for_stack(run, outcomes)
            if self._breakdown is None and not run.roles.imputation
            else None,
        )

    def _with_own_fits(self, run: Run, sets: list[list[Column]], *, warn: bool) -> list[list[T | None]]:
        """For each set of outcomes, the answer in each subgroup, from that subgroup's own fit."""

        def plan(outcomes: list[Column], fitted: SubgroupFit) -> Plan[T | None]:
            return (yield from self._request.plan(run, [fitted], outcomes))[0]

        return carry_out(run, [self._work(run, outcomes, partial(plan, outcomes), warn=warn) for outcomes in sets])

    def _in_domains(self, run: Run, sets: list[list[Column]], variables: list[Levels]) -> list[list[list[T | None]]]:
        """The answers from the design's own fits, with each level of each variable as a domain.

        They are indexed by breakdown (the design's own subgroups, then each variable), set of outcomes and subgroup.
        """

        def plan(outcomes: list[Column], fitted: SubgroupFit) -> Plan[dict[Subgroup, T | None]]:
            domains = yield from together(levels.domains(fitted) for levels in variables)
            fits = [fitted, *chain.from_iterable(domains)]
            answers = yield from self._request.plan(run, fits, outcomes)
            return {own.subgroup: answer for own, answer in zip(fits, answers, strict=True)}

        works = [self._work(run, outcomes, partial(plan, outcomes), warn=self._warn_of_refit) for outcomes in sets]
        found = [
            {subgroup: answer for answers in own if answers for subgroup, answer in answers.items()}
            for own in carry_out(run, works)
        ]
        runs = [run, *(levels.run for levels in variables)]
        return [[[own.get(subgroup) for subgroup in each.data.subgroups] for own in found] for each in runs]

    def _pooled(self, run: Run, by_set: list[list[T | None]]) -> list[ResultPart[T]]:
        """A part for each combination of the values of `by`, from the answers of each set of outcomes."""
        parts = []
        for subgroups, *found in zip(run.data.by_values, *(with_imputations(run, own) for own in by_set), strict=True):
            where = subgroups[0].where_pooled
            answers = [own[0] if len(own) == 1 else self._request.pool(run, where, own) for own in found if own]
            parts.append(ResultPart(where=where, answers=answers))
        return parts
