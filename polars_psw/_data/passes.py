"""One pass over the rows: its tasks, their running sums, and the threads that share its blocks."""

import functools
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from polars_psw._data.batches import BLOCK_ROWS, Batch, Block
from polars_psw._data.selection import EVERY_ROW, RowFilter
from polars_psw._numeric.plan import Task, add, perform

T = TypeVar("T")
_controller = functools.cache(ThreadpoolController)
_limiting = threading.Lock()


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Hold BLAS to one thread, which is faster beside our own, and let overflow pass in silence."""
    with ExitStack() as stack:
        # The limit is process-wide, so one thread at a time sets and restores it; two would restore each other's.
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        stack.enter_context(np.errstate(all="ignore"))
        yield


class Workers:
    """A thread pool of the calling thread and some helpers, for the length of a `with` block.

    They are plain threads, because the standard library's pools refuse work once the main thread has ended.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._helpers: list[threading.Thread] = []
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *ending: object) -> None:
        for _ in self._helpers:
            self._jobs.put(None)
        for helper in self._helpers:
            helper.join()

    def map(self, function: Callable[[T], Any], items: Sequence[T]) -> list[Any]:
        """Apply `function` to the items in parallel, and return the results in order."""
        helpers = self._start(min(self.threads, len(items)) - 1)
        if helpers < 1:
            return list(map(function, items))
        results: list[Any] = [None] * len(items)
        waiting = deque(enumerate(items))
        endings: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

        # Each thread takes items until none is left: waking a thread for each would cost more.
        def work() -> None:
            try:
                while waiting:
                    try:
                        index, item = waiting.popleft()
                    except IndexError:
                        break
                    results[index] = function(item)
            finally:
                waiting.clear()

        def help_out() -> None:
            try:
                work()
            except BaseException as error:
                endings.put(error)
            else:
                endings.put(None)

        for _ in range(helpers):
            self._jobs.put(help_out)
        work()
        for _ in range(helpers):
            if error := endings.get():
                raise error
        return results

    def _start(self, wanted: int) -> int:
        """Start helper threads up to `wanted`, if the interpreter still allows it, and return how many can be used."""
        while len(self._helpers) < wanted:
            helper = threading.Thread(target=self._serve, name="psw", daemon=True)
            try:
                helper.start()
            except RuntimeError:
                return len(self._helpers)
            self._helpers.append(helper)
        return wanted

    def _serve(self) -> None:
        np.seterr(all="ignore")
        while (job := self._jobs.get()) is not None:
            job()
            del job  # or it would keep the last pass's blocks alive


def selection_of(task: Task) -> RowFilter:
    """The rows that a task is to visit."""
    return task.rows if isinstance(task.rows, RowFilter) else EVERY_ROW


class Pass:
    """The running sums of one pass's tasks. They are added in row order, so threads change no digit."""

    def __init__(self, tasks: list[Task], workers: Workers) -> None:
        self._tasks = tasks
        self._workers = workers
        self._block_rows = min((task.block_rows for task in tasks if task.block_rows), default=None)
        self.sums: list[Any] = [None] * len(tasks)
        self.selections: dict[RowFilter, list[int]] = {}  # the tasks that visit each
        for index, task in enumerate(tasks):
            self.selections.setdefault(selection_of(task), []).append(index)
        self.heights = dict.fromkeys(self.selections, 0)  # the rows of each that `stream` has met

    def stream(self, batches: Sequence[Batch]) -> None:
        """Add the source's next batches to the sums, giving each task the rows of its own selection."""
        runs = []
        waiting, most = 0, sum(batch.height for batch in batches)
        for selection in self.selections:
            for batch in batches:
                run = selection.apply(batch, self.heights[selection])
                self.heights[selection] += run.height
                waiting += run.height
                if run.height:
                    runs.append((selection, run))
            if waiting >= most:  # selections may overlap, and each holds the positions of its rows
                self.visit(runs)
                runs, waiting = [], 0
        self.visit(runs)

    def visit_small(self, selection: RowFilter, block: Block) -> None:
        """Add one small block to the sums of its selection's tasks, as it is and on this thread."""
        if not block.height:
            return
        for index in self.selections[selection]:
            self.sums[index] = add(self.sums[index], perform(self._tasks[index], block))

    def visit(self, runs: Sequence[tuple[RowFilter, Block]]) -> None:
        """Add long blocks to the sums of their selections' tasks, sharing the pieces among the threads."""
        work: list[tuple[Block, list[int]]] = []
        for selection, run in runs:
            if not run.height:
                continue
            by_block = []
            for index in self.selections[selection]:
                if self._tasks[index].whole:
                    self.sums[index] = add(self.sums[index], perform(self._tasks[index], run))
                else:
                    by_block.append(index)
            if by_block:
                work += [(block, by_block) for block in run.split(self._block_rows or BLOCK_ROWS)]
        # Short blocks are many, and their results are large, so those are added up as they come.
        wave = 2 * self._workers.threads if self._block_rows else max(len(work), 1)
        for first in range(0, len(work), wave):
            self._add(self._shared_out(work[first : first + wave]))

    def _add(self, work: list[tuple[Block, list[int]]]) -> None:
        for (_, indices), results in zip(work, self._workers.map(self._perform, work), strict=True):
            for index, result in zip(indices, results, strict=True):
                self.sums[index] = add(self.sums[index], result)

    def _shared_out(self, work: list[tuple[Block, list[int]]]) -> list[tuple[Block, list[int]]]:
        """The work, with each block's tasks divided if there are fewer blocks than threads, as in a small bootstrap."""
        shares = self._workers.threads // max(1, len(work))
        if shares < 2:
            return work
        divided = []
        for block, indices in work:
            size = -(-len(indices) // shares)
            divided += [(block, indices[first : first + size]) for first in range(0, len(indices), size)]
        return divided

    def _perform(self, item: tuple[Block, list[int]]) -> list[Any]:
        block = item[0].again()
        return [perform(self._tasks[index], block) for index in item[1]]
