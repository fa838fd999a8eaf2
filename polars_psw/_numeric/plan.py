"""Computations written as sums over blocks of rows.

A plan is a generator. It yields tasks, each a function of a block, and is sent back each task's sum over all blocks.
It never sees where the rows are, so the same plan runs in memory, over a scan or on a cluster, and plans that run
`together` share their passes over the data.
"""

from __future__ import annotations  # or an inner function works out its generic types each time it is made

import copy
from collections.abc import Callable, Generator, Hashable, Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, Generic, Protocol, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

from polars_psw._base.errors import FitError

T = TypeVar("T")
U = TypeVar("U")


class RowBlock(Protocol):
    """A block of rows, as a plan sees it. Its values are reached through functions that the caller supplies."""

    start: int  # the number of its first row among the rows that the plan visits
    height: int

    def memo(self, key: Hashable, compute: Callable[[], T], *, lasting: bool = False) -> T:
        """The result of `compute`, cached for this visit; or for all passes, if `lasting` and memory allows."""


# A caller's functions take its own kind of block, so what holds such functions is generic in it.
B = TypeVar("B", bound=RowBlock)


@dataclass(frozen=True)
class Task:
    """A function of a block, to be summed over the blocks. The driver decides what kind of block it gets."""

    function: Callable[[Any], Any]
    whole: bool = False  # takes a long block at once, on the calling thread, as suits work in Polars
    rows: Hashable = None  # which rows to visit; set by `within`
    block_rows: int | None = None  # the height of its blocks, where the usual one would take too much memory


Plan: TypeAlias = Generator[list[Task], list[Any], T]


def total(function: Callable[[Any], T], *, whole: bool = False) -> Plan[T]:
    """The sum of `function` over all blocks, by the rules of `add`."""
    (result,) = yield [Task(function, whole)]
    if isinstance(result, FitError):
        raise result
    return result  # type: ignore[no-any-return]


def finished(result: T) -> Plan[T]:
    """A plan that needs no pass."""
    yield from ()
    return result


def add(left: Any, right: Any) -> Any:
    """Combine two blocks' results: tuples item by item, lists end to end, anything else by `+`."""
    if left is None or isinstance(right, FitError):
        return right
    if right is None or isinstance(left, FitError):
        return left
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    return left + right


def perform(task: Task, block: RowBlock) -> Any:
    """Run one task on one block. A `FitError` is returned, not raised, so that it stops only its own plan."""
    try:
        return task.function(block)
    except FitError as error:
        return error


def together(plans: Iterable[Plan[T]], width: int | None = None) -> Plan[list[T]]:
    """Run plans in step, at most `width` at a time, and return their results in order."""
    rest = iter(plans)
    first = list(islice(rest, 2 if width is None else 0))
    if width == 1 or len(first) == 1:  # nothing to keep in step, as for one estimate in each of many subgroups
        in_turn = []
        for plan in chain(first, rest):
            in_turn.append((yield from plan))
        return in_turn
    waiting = enumerate(chain(first, rest))
    results: dict[int, T] = {}
    running: list[tuple[int, Plan[T], list[Task]]] = []

    def advance(index: int, plan: Plan[T], reply: Any) -> None:
        try:
            running.append((index, plan, plan.send(reply)))
        except StopIteration as stop:
            results[index] = stop.value

    while True:
        while (width is None or len(running) < width) and (entry := next(waiting, None)):
            advance(*entry, None)
        if not running:
            return [results[index] for index in range(len(results))]
        sums = iter((yield [task for _, _, tasks in running for task in tasks]))
        previous = running.copy()
        running.clear()
        for index, plan, tasks in previous:
            advance(index, plan, [next(sums) for _ in tasks])


def both(first: Plan[T], second: Plan[U]) -> Plan[tuple[T, U]]:
    """Run two plans in step and return both results. Unlike `together`, it keeps their different types."""
    plans: list[Plan[Any]] = [first, second]
    one, other = yield from together(plans)
    return one, other


def attempt(plan: Plan[T]) -> Plan[T | FitError]:
    """The plan's result, or the `FitError` that it raised."""
    try:
        return (yield from plan)
    except FitError as error:
        return error.with_traceback(None)


def within(rows: Hashable, plan: Plan[T]) -> Plan[T]:
    """Run the plan with its tasks restricted to a selection of the rows."""
    reply: Any = None
    while True:
        try:
            tasks = plan.send(reply)
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]
        reply = yield [Task(task.function, task.whole, rows) for task in tasks]


class Shared(Generic[T]):
    """A cache of results that several plans in step all need: the first computes each while the others wait.

    Keys are held weakly: a result is forgotten with its key, and so must not refer to it.
    """

    def __init__(self) -> None:
        self._results: WeakKeyDictionary[Any, T | FitError | None] = WeakKeyDictionary()

    def get(self, key: Any, plan: Callable[[], Plan[T]]) -> Plan[T]:
        """The result for this key, from `plan` if no other has begun it."""
        if key not in self._results:
            self._results[key] = None
            self._results[key] = yield from attempt(plan())
        while (result := self._results[key]) is None:
            yield []
        if isinstance(result, FitError):
            raise copy.copy(result)  # each plan's traceback is its own
        return result


def drive(plan: Plan[T], one_pass: Callable[[list[Task]], list[Any]]) -> T:
    """Run a plan to its end, given a way to make one pass over the rows."""
    reply: Any = None
    while True:
        try:
            tasks = plan.send(reply)
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]
        reply = one_pass(tasks)
