"""Going through a design's subgroups: choosing the rows of each, fitting it, and putting a request to it."""

import copy
import shlex
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Generic, TypeVar

from polars_psw._base.errors import FitError, message_of
from polars_psw._base.messages import Message, Remedy, Wording, say
from polars_psw._base.progress import Progress
from polars_psw._base.where import Where
from polars_psw._encoding.census import Subgroup
from polars_psw._encoding.encoding import Encoding
from polars_psw._encoding.inspection import by_column
from polars_psw._engine.batches import Block
from polars_psw._engine.selection import Selection
from polars_psw._engine.source import LEAST_ROOM, Source
from polars_psw._engine.workers import quiet_numerics
from polars_psw._numeric.plan import Plan, attempt, finished, together, total, within
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.roles import Roles
from polars_psw._spec.terms import TermSpec
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.balancing import Balancer
from polars_psw._weights.fitting import FittedSubgroup, Fitter
from polars_psw._weights.parametric import WORKING_BYTES
from polars_psw._weights.scorer import Scorer
from polars_psw._weights.shifts import Roster, Shift, small_subgroups
from polars_psw._weights.stacking import SolvedStack, Stacker
from polars_psw._weights.weighting import ScoreWeights, is_unidentified

T = TypeVar("T")
MOST_AT_ONCE = 256  # fits that share their passes over rows that are not in memory
_OTHER_TABLES = "The design's other tables describe more rows; to make them agree, give it "


def remembered(memory: dict[Hashable, Any], key: Hashable, plan: Callable[[], Plan[T]]) -> Plan[T]:
    """The plan's result, which is worked out once."""
    if key not in memory:
        found = yield from plan()
        memory.setdefault(key, found)  # a plan in step with this one may have finished first
    return memory[key]  # type: ignore[no-any-return]


def _subset_having(columns: Sequence[Column]) -> Wording:
    """The option that keeps the rows that have a value in all these columns."""
    if not all(column.given.name for column in columns):
        return Wording(python="a subset of the rows that have one", command="a --subset of the rows that have one")
    dtypes = {column.label: column.given.dtype for column in columns}
    python = [f"pl.col({name!r}){'.fill_nan(None)' * dtype.is_float()}.is_not_null()" for name, dtype in dtypes.items()]
    sql = ['"' + name.replace('"', '""') + '" IS NOT NULL' for name in dtypes]
    return Wording(python=f"subset={' & '.join(python)}", command=f"--subset {shlex.quote(' AND '.join(sql))}")


@dataclass(frozen=True, kw_only=True)
class _Failure:
    """Why some rows have no answer."""

    error: FitError
    where: Where


def _required(result: T | _Failure) -> T:
    """The answer. Having none is an error, which names any subgroup."""
    if not isinstance(result, _Failure):
        return result
    if not result.where.levels:
        raise result.error
    raise FitError(f"Where {result.where}: ", message_of(result.error), code=result.error.code)


@dataclass(frozen=True)
class Request(Generic[T]):
    """Something to work out in each subgroup, from the rows that have a value in the `required` columns."""

    ask: Callable[[FittedSubgroup], Plan[T]]
    required: Sequence[Column] = ()
    # A quicker way for many small subgroups. Those for which it gives no answer go to `ask`.
    ask_stack: Callable[[SolvedStack], dict[Subgroup, T]] | None = None


@dataclass(frozen=True, kw_only=True)
class Visitor:
    """Visits the subgroups for one question. The fits that it makes are kept in the design's `memory`."""

    roles: Roles
    fitter: Fitter
    recalibrations: tuple[str, ...]
    memory: dict[Hashable, Any]
    progress: Progress
    encode: Callable[[FittedSubgroup, list[TermSpec]], Plan[Encoding]]  # readies other terms for a model

    def each_of(
        self, requests: Sequence[Request[T]], targets: Sequence[estimands.Target], *, refit_warning: bool
    ) -> list[list[T | None]]:
        """For each request, the answer in each subgroup; None where there is no fit."""
        results: dict[tuple[int, Subgroup], T | _Failure] = {}
        for shift in self._roster().shifts():
            for i, request in enumerate(requests):
                results |= {(i, subgroup): found for subgroup, found in self._by_stacks(shift, request, targets)}
            cells = [cell for cell in product(range(len(requests)), shift.subgroups) if cell not in results]
            alone = len(requests) == 1
            plans = (
                self._answer(shift, subgroup, requests[i], targets, warn=refit_warning, alone=alone)
                for i, subgroup in cells
            )
            found = shift.source.run(together(plans, self._at_once(shift.source)), self.progress)
            results.update(zip(cells, found, strict=True))
            del shift  # or its rows would stay while the next are gathered
        subgroups = self.fitter.census.subgroups
        return [[self._settled(results[i, subgroup]) for subgroup in subgroups] for i in range(len(requests))]

    def easy_fits(self) -> list[FittedSubgroup]:
        """The fits of just those subgroups that are solved together. They need no care, and so draw no warning."""
        fits: list[FittedSubgroup] = []
        for shift in self._roster().shifts():
            with quiet_numerics():
                easy = [subgroup for subgroup in shift.subgroups if self._solved_together(shift, subgroup, ())]
            plans = (self._answer(shift, subgroup, Request(finished), (), warn=False, alone=True) for subgroup in easy)
            fits += map(_required, shift.source.run(together(plans, 1), self.progress))
        return fits

    def only(self, subgroup: Subgroup, ask: Callable[[FittedSubgroup], Plan[T]]) -> T:
        """The answer in one subgroup. Having no fit there is an error."""
        shift = self._roster().shift_of(subgroup)
        return _required(self._run(self._answer(shift, subgroup, Request(ask), (), warn=False, alone=True)))

    def _run(self, plan: Plan[T]) -> T:
        return self.fitter.source.run(plan, self.progress)

    def _by_stacks(
        self, shift: Shift, request: Request[T], targets: Sequence[estimands.Target]
    ) -> list[tuple[Subgroup, T]]:
        """The answers that the request can give from solved stacks, if the weights rest on the first fit alone."""
        regression, census = self.fitter.model.plain_regression, self.fitter.census
        if request.ask_stack is None or regression is None or shift.batch is None:
            return []
        further = self.roles.trim is not None or self.recalibrations or self.roles.rebalancing is not None
        if further or any(t.is_rebalanced for t in targets) or any(census.holes[c] for c in request.required):
            return []
        found: list[tuple[Subgroup, T]] = []
        stacker = Stacker(fitter=self.fitter, regression=regression, batch=shift.batch)
        with quiet_numerics():
            for solved in stacker.solved_stacks([subgroup for subgroup in shift.subgroups if subgroup in shift.small]):
                found += request.ask_stack(solved).items()
                self.progress.advance(solved.block.height)
        return found

    def _roster(self) -> Roster:
        census, source, memory = self.fitter.census, self.fitter.source, self.memory
        if "small" not in memory:
            memory["small"] = self._run(small_subgroups(census, source)) if census.grouping else {}
        return Roster(census=census, source=source, small=memory["small"], progress=self.progress)

    def _at_once(self, source: Source) -> int:
        """Rows in memory are taken a fit at a time. Otherwise as many share each read as there is room for."""
        if source.in_memory:
            return 1
        levels = sum(len(values) for values in self.fitter.census.levels.values())
        coefficients = (self.roles.group_count - 1) * (1 + len(self.roles.terms) // 2 + levels)
        room = max(source.limit // 2, LEAST_ROOM)
        return max(1, min(MOST_AT_ONCE, room // (WORKING_BYTES * coefficients**2)))

    def _settled(self, result: T | _Failure) -> T | None:
        """Under `by`, a subgroup with no fit gets a warning. Otherwise that is an error."""
        if isinstance(result, _Failure) and self.roles.by:
            self.fitter.notes.add_failure(result.where, result.error)
            return None
        return _required(result)

    def _answer(
        self,
        shift: Shift,
        subgroup: Subgroup,
        request: Request[T],
        targets: Sequence[estimands.Target],
        *,
        warn: bool,
        alone: bool,
    ) -> Plan[T | _Failure]:
        lacking = yield from self._lacking(subgroup, request.required, warn=warn)
        # Each outcome with gaps has rows of its own, and keeping the matrices of many would fill the memory.
        forget = bool(lacking) and not alone
        if self.roles.missing == "drop":
            lacking += yield from self._lacking(subgroup, self.roles.rebalancing_columns, warn=False)
        selection = self.fitter.census.selection(subgroup, lacking)
        with shift.source.turn(forget=forget):
            first = self._solved_together(shift, subgroup, lacking)
            fit = self._fitted(subgroup, selection, self.recalibrations, first)
            found = yield from attempt(within(selection, self._fit_and_ask(fit, request, targets)))
        if isinstance(found, FitError):
            return _Failure(error=found, where=subgroup.where_in(selection))
        return found

    def _solved_together(self, shift: Shift, subgroup: Subgroup, lacking: Sequence[Column]) -> Scorer | None:
        """The subgroup's first scorer, if it needs no care. Asking for one solves its whole window."""
        regression = self.fitter.model.plain_regression
        if regression is None or shift.batch is None or subgroup not in shift.small:
            return None
        known: dict[int, Scorer | None] = self.memory.setdefault(("stacked", frozenset(lacking)), {})
        if subgroup.number not in known:
            new = [other for other in shift.window(subgroup) if other.number not in known]
            solved = Stacker(fitter=self.fitter, regression=regression, batch=shift.batch).scorers(new, lacking)
            known.update({other.number: solved.get(other.number) for other in new})
        return known[subgroup.number]

    def _fit_and_ask(
        self, fit: Plan[FittedSubgroup], request: Request[T], targets: Sequence[estimands.Target]
    ) -> Plan[T]:
        fitted = yield from fit
        if fitted.separation is not None:
            weighted = [target for target in targets if not isinstance(target.tilt, Unweighted)]
            found = yield from together(is_unidentified(ScoreWeights(fitted.scored, target)) for target in weighted)
            names = [target.name for target, unidentified in zip(weighted, found, strict=True) if unidentified]
            facts: list[Hashable] = [(fitted, name) for name in [None, *names]]
            self.fitter.notes.add("separation", fitted.where, fitted.separation.message(names), once=facts)
        if any(target.is_rebalanced for target in targets):
            encode = partial(self.encode, fitted)
            balancer = Balancer(roles=self.roles, fitter=self.fitter, fitted=fitted, encode=encode, memory=self.memory)
            fitted = yield from balancer.rebalanced(targets)
        return (yield from request.ask(fitted))

    def _lacking(self, subgroup: Subgroup, required: Sequence[Column], *, warn: bool) -> Plan[list[Column]]:
        """Which of the columns some analysed row of the subgroup has no value in."""
        gappy = [column for column in dict.fromkeys(required) if self.fitter.census.holes[column]]
        if not gappy:
            return []
        kinds = [(column.key, column.numeric) for column in gappy]

        def gaps(block: Block) -> tuple[int, ...]:
            return tuple(block.gaps(key, numeric=numeric) for key, numeric in kinds)

        counts = yield from within(self.fitter.census.selection(subgroup), total(gaps))
        found = dict(zip(gappy, counts or [0] * len(gappy), strict=True))
        lacking = [column for column in gappy if found[column]]
        if lacking and warn:
            message = Message(
                say("{Rows} with no value in {columns} are left out of this estimate, ", columns=by_column(found)),
                "and the scores are refitted without them. ",
                Remedy(_OTHER_TABLES, _subset_having(lacking), "."),
            )
            self.fitter.notes.add("missing_outcome", subgroup.where, message)
        return lacking

    def _fitted(
        self, subgroup: Subgroup, selection: Selection, recalibrations: tuple[str, ...], first: Scorer | None
    ) -> Plan[FittedSubgroup]:
        """The selection's fit. The design remembers it, or else its failure."""
        key = ("fit", selection, recalibrations)
        result = yield from remembered(
            self.memory, key, lambda: attempt(self._fit(subgroup, selection, recalibrations, first))
        )
        if isinstance(result, FitError):
            raise copy.copy(result)
        return result

    def _fit(
        self, subgroup: Subgroup, selection: Selection, recalibrations: tuple[str, ...], first: Scorer | None
    ) -> Plan[FittedSubgroup]:
        if not recalibrations:
            return (yield from self.fitter.fit(subgroup, selection, first))
        before = yield from self._fitted(subgroup, selection, recalibrations[:-1], first)
        return (yield from self.fitter.recalibrated(before, recalibrations[-1]))
