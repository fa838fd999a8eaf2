"""One pass over the rows: its tasks, and their running sums."""

from collections.abc import Sequence
from typing import Any

from polars_psw._engine.batches import BLOCK_ROWS, Batch, Block
from polars_psw._engine.selection import EVERY_ROW, Selection
from polars_psw._engine.workers import Workers
from polars_psw._numeric.plan import Task, add, perform


def selection_of(task: Task) -> Selection:
    """The rows that a task is to visit."""
    return task.rows if isinstance(task.rows, Selection) else EVERY_ROW


class Pass:
    """The sums of some tasks. They are added in row order, so the number of threads changes no digit."""

    def __init__(self, tasks: list[Task], workers: Workers) -> None:
        self._tasks = tasks
        self._workers = workers
        self._block_rows = min((task.block_rows for task in tasks if task.block_rows), default=None)
        self.sums: list[Any] = [None] * len(tasks)
        self.selections: dict[Selection, list[int]] = {}  # the tasks that visit each
        for index, task in enumerate(tasks):
            self.selections.setdefault(selection_of(task), []).append(index)
        self.heights = dict.fromkeys(self.selections, 0)  # the rows of each that `stream` has met

    def stream(self, batches: Sequence[Batch]) -> None:
        """Visit each selection's share of the source's next batches."""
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

    def visit_small(self, selection: Selection, block: Block) -> None:
        """Add one small block to the sums of its selection's tasks, as it is and on this thread."""
        if not block.height:
            return
        for index in self.selections[selection]:
            self.sums[index] = add(self.sums[index], perform(self._tasks[index], block))

    def visit(self, runs: Sequence[tuple[Selection, Block]]) -> None:
        """Add runs of rows to the sums of their selections' tasks."""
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
        """With fewer blocks than threads, as in a bootstrap of small data, a block's tasks are divided too."""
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
