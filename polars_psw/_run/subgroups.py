"""Going through a design's subgroups: choosing the rows of each, fitting it, and running a plan on the fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Generic, TypeAlias, TypeVar

from polars_psw._base.errors import DataError, FitError, message_of
from polars_psw._base.messages import AllKnown, Message, Option, Part, Remedy, say
from polars_psw._base.warning_log import Where
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import Subgroup
from polars_psw._data.encoding.inspection import by_column
from polars_psw._data.passes import quiet_numerics
from polars_psw._data.sources.source import LEAST_ROOM, Source
from polars_psw._numeric.plan import Plan, attempt, together, total, within
from polars_psw._run.many_small.chunks import Chunk, chunk_of, chunks
from polars_psw._run.many_small.stacking import SolvedStack, StackSolver
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.fitting import fit_subgroup, score_steps, weight_steps
from polars_psw._weights.scores.parametric import WORKING_BYTES
from polars_psw._weights.scores.scorer import Scorer
from polars_psw._weights.state import Run
from polars_psw._weights.step import StackableFilter, Step, SubgroupFit

T = TypeVar("T")
ForStack: TypeAlias = Callable[[SolvedStack], Mapping[Subgroup, T]]

MOST_AT_ONCE = 256  # fits that share their passes over rows that are not in memory
_OTHER_TABLES = "The design's other tables describe more rows; to make them agree, give it "


@dataclass(frozen=True, kw_only=True)
class Work(Generic[T]):
    """A plan to run on each subgroup's fit, with the estimands, columns and steps that the fit needs."""

    plan: Callable[[SubgroupFit], Plan[T]]
    targets: Sequence[Target] = ()  # the estimands whose weights the plan uses
    required: Sequence[Column] = ()  # a row that lacks one of these is left out, and the scores are fitted without it
    steps: Sequence[Step] = ()  # the call's own, which follow the design's
    warn_of_refit: bool = True  # whether to say so when rows are left out
    # A quicker way for many small subgroups. Those for which it gives no answer go to `plan`.
    for_stack: ForStack[T] | None = None


@dataclass(frozen=True, kw_only=True)
class _Failure:
    """Why some rows have no answer."""

    error: FitError
    where: Where


def each_subgroup(
    run: Run, plan: Callable[[SubgroupFit], Plan[T]], targets: Sequence[Target] = (), required: Sequence[Column] = ()
) -> list[T | None]:
    """The plan's result in each subgroup and imputation; None where there is no fit.

    `targets` are the estimands whose weights the plan uses. A row that lacks a `required` column is left out.
    """
    return carry_out(run, [Work(plan=plan, targets=targets, required=required)])[0]


def carry_out(run: Run, works: Sequence[Work[T]]) -> list[list[T | None]]:
    """The result of each `Work` in each subgroup. The works share their passes over rows that are not in memory."""
    found: dict[tuple[int, Subgroup], T | _Failure] = {}
    for chunk in chunks(run):
        for i, work in enumerate(works):
            if work.for_stack is not None and _can_be_stacked(run, work.targets, work.steps, work.required):
                found |= {(i, subgroup): answer for subgroup, answer in _from_stacks(run, chunk, work.for_stack)}
        cells = [cell for cell in product(range(len(works)), chunk.subgroups) if cell not in found]
        plans = (_answer(run, chunk, subgroup, works[i], alone=len(works) == 1) for i, subgroup in cells)
        answers = chunk.source.run(together(plans, _at_once(run, chunk.source)), run.progress)
        found.update(zip(cells, answers, strict=True))
        del chunk  # or its rows would stay while the next are gathered
    return [[_settled(run, found[i, subgroup]) for subgroup in run.data.subgroups] for i in range(len(works))]


def one_subgroup(run: Run, subgroup: Subgroup, plan: Callable[[SubgroupFit], Plan[T]]) -> T:
    """The plan's result in one subgroup. Having no fit there is an error."""
    return _required(run.execute(_answer(run, chunk_of(run, subgroup), subgroup, Work(plan=plan))))


def from_stacks_alone(run: Run, for_stack: ForStack[T]) -> dict[Subgroup, T]:
    """The answers of just the subgroups that can be solved in stacks. Those draw no warning."""
    if not _can_be_stacked(run, (), (), ()):
        return {}
    return dict(chain.from_iterable(_from_stacks(run, chunk, for_stack) for chunk in chunks(run)))


def with_imputations(run: Run, answers: Sequence[T | None]) -> list[list[T] | None]:
    """For each combination of the values of `by`, the answers of its imputations; None where any of them has none."""
    data, out = run.data, []
    for subgroups in data.by_values:
        found = [answer for subgroup in subgroups if (answer := answers[subgroup.number]) is not None]
        if len(subgroups) < data.imputations:
            finding = say("only {n} of the {m} imputations have such {rows}", n=len(subgroups), m=data.imputations)
            if not run.roles.by:
                rule = Message("Every completed data set needs rows in the ", Option("subset"))
                raise DataError(rule, f", but {finding}. Widen it.", code="imputation")
            message = say("the results {are null}, since {finding}. ", finding=finding)
            run.state.warnings.add("no_fit", subgroups[0].where_pooled, Message(message, Remedy("Merge rare levels.")))
        out.append(found if len(found) == data.imputations else None)
    return out


def _answer(run: Run, chunk: Chunk, subgroup: Subgroup, work: Work[T], *, alone: bool = True) -> Plan[T | _Failure]:
    lacking = yield from _lacking(run, subgroup, work.required, warn=work.warn_of_refit)
    # Each outcome with gaps has rows of its own, and keeping the matrices of many would fill the memory.
    forget = bool(lacking) and not alone
    if run.roles.missing == "drop":
        lacking += yield from _lacking(run, subgroup, run.state.step_columns, warn=False)
    selection = run.data.selection(subgroup, lacking)

    def fit_and_ask(first: Scorer | None) -> Plan[T]:
        fitted = yield from fit_subgroup(run, subgroup, selection, work.targets, work.steps, first)
        return (yield from work.plan(fitted))

    with chunk.source.turn(forget=forget):
        first = _stacked_scorer(run, chunk, subgroup, lacking)
        found = yield from attempt(within(selection, fit_and_ask(first)))
    return _Failure(error=found, where=subgroup.where_in(selection)) if isinstance(found, FitError) else found


def _lacking(run: Run, subgroup: Subgroup, required: Sequence[Column], *, warn: bool) -> Plan[list[Column]]:
    """Which of the columns some analysed row of the subgroup has no value in."""
    gappy = [column for column in dict.fromkeys(required) if run.data.n_missing[column]]
    if not gappy:
        return []
    kinds = [(column.key, column.numeric) for column in gappy]

    def gaps(block: Block) -> tuple[int, ...]:
        return tuple(block.gaps(key, numeric=numeric) for key, numeric in kinds)

    counts = yield from within(run.data.selection(subgroup), total(gaps))
    found = dict(zip(gappy, counts or [0] * len(gappy), strict=True))
    lacking = [column for column in gappy if found[column]]
    if lacking and warn:
        message = Message(
            say("{Rows} with no value in {columns} are left out of this estimate, ", columns=by_column(found)),
            "and the scores are refitted without them. ",
            Remedy(_OTHER_TABLES, _subset_having(lacking), "."),
        )
        run.state.warnings.add("missing_outcome", subgroup.where, message)
    return lacking


def _subset_having(columns: Sequence[Column]) -> Part:
    """The option that keeps the rows that have a value in all these columns."""
    if not all(column.given.name for column in columns):
        return Message("a ", Option("subset"), " of the rows that have one")
    floats = frozenset(column.label for column in columns if column.given.dtype.is_float())
    return Option("subset", AllKnown(tuple(dict.fromkeys(column.label for column in columns)), floats))


def _stacked_scorer(run: Run, chunk: Chunk, subgroup: Subgroup, lacking: Sequence[Column]) -> Scorer | None:
    """The subgroup's first scores, if they can be solved in a stack. Asking for one solves its whole window."""
    if chunk.batch is None or subgroup not in chunk.small or (regression := run.state.model.for_stacking()) is None:
        return None
    known: dict[int, Scorer | None] = run.state.memory.setdefault(("stacked", frozenset(lacking)), {})
    if subgroup.number not in known:
        new = [other for other in chunk.window(subgroup) if other.number not in known]
        solved = StackSolver(run=run, regression=regression, batch=chunk.batch).scorers(new, lacking)
        known.update({other.number: solved.get(other.number) for other in new})
    return known[subgroup.number]


def _can_be_stacked(run: Run, targets: Sequence[Target], more: Sequence[Step], required: Sequence[Column]) -> bool:
    """Whether a stack can take every step behind the weights, and no row has to be left out for a missing value."""
    steps = [*score_steps(run.state), *weight_steps(run.state, targets), *more]
    has_gaps = any(run.data.n_missing[column] for column in [*required, *run.state.step_columns])
    return not has_gaps and all(isinstance(step, StackableFilter) for step in steps)


def _from_stacks(run: Run, chunk: Chunk, for_stack: ForStack[T]) -> list[tuple[Subgroup, T]]:
    if chunk.batch is None or (regression := run.state.model.for_stacking()) is None:
        return []
    found: list[tuple[Subgroup, T]] = []
    steps = [step for step in score_steps(run.state) if isinstance(step, StackableFilter)]
    solver = StackSolver(run=run, regression=regression, batch=chunk.batch)
    with quiet_numerics():
        for solved in solver.solved_stacks(
            [subgroup for subgroup in chunk.subgroups if subgroup in chunk.small], steps
        ):
            found += for_stack(solved).items()
            run.progress.advance(solved.block.height)
    return found


def _at_once(run: Run, source: Source) -> int:
    """How many fits run together: one if the rows are in memory, or else as many as have room to share a read."""
    if source.in_memory:
        return 1
    levels = sum(len(values) for values in run.data.levels.values())
    coefficients = (run.roles.group_count - 1) * (1 + len(run.roles.terms) // 2 + levels)
    room = max(source.limit // 2, LEAST_ROOM)
    return max(1, min(MOST_AT_ONCE, room // (WORKING_BYTES * coefficients**2)))


def _settled(run: Run, answer: T | _Failure) -> T | None:
    """The answer. A failure gives None and a warning under `by`, and is otherwise raised."""
    if isinstance(answer, _Failure) and run.roles.by:
        run.state.warnings.add_failure(answer.where, answer.error)
        return None
    return _required(answer)


def _required(result: T | _Failure) -> T:
    """The answer. Having none is an error, which names any subgroup."""
    if not isinstance(result, _Failure):
        return result
    if not result.where.levels:
        raise result.error
    raise FitError(f"Where {result.where}: ", message_of(result.error), code=result.error.code)
