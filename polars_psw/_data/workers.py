"""Doing a pass's tasks on batches, a block to each thread."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from polars_psw._data.batches import Batch, Block
from polars_psw._data.selection import Selection
from polars_psw._numeric.plan import Task, add, perform

_controller = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each user; the first holds the setting to restore


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Hold BLAS to one thread, which is faster beside our own threads and gives the same sums on any machine size."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


class Workers:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool: ThreadPoolExecutor | None = None

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
        if self.threads == 1 or len(items) == 1:
            return map(function, items)
        self._pool = self._pool or ThreadPoolExecutor(self.threads, "psw", lambda: np.seterr(all="ignore"))
        return self._pool.map(function, items)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


class Pass:
    """The running sums of one pass. They are added in row order, so the number of threads changes no digit."""

    def __init__(self, tasks: list[Task], workers: Workers) -> None:
        self._tasks, self._workers = tasks, workers
        self.sums: list[Any] = [None] * len(tasks)
        self.selections: dict[Any, list[int]] = {}
        for index, task in enumerate(tasks):
            self.selections.setdefault(task.rows, []).append(index)
        self.heights = dict.fromkeys(self.selections, 0)

    def stream(self, parent: Batch) -> None:
        """Visit each selection's share of a batch of the source."""
        for selection in self.selections:
            frame = selection.apply(parent) if isinstance(selection, Selection) else parent.frame
            self.visit(selection, Batch(frame, self.heights[selection]))

    def visit(self, selection: Any, batch: Batch) -> None:
        if not batch.frame.height:
            return
        self.heights[selection] += batch.frame.height
        indices = self.selections[selection]
        for index in (i for i in indices if self._tasks[i].whole):
            self.sums[index] = add(self.sums[index], perform(self._tasks[index], batch))
        if indices := [i for i in indices if not self._tasks[i].whole]:
            blocks = list(batch.blocks())
            # With fewer blocks than threads, as in a bootstrap of small data, the tasks are shared out instead.
            shares = max(1, min(self._workers.threads // len(blocks), len(indices)))
            size = -(-len(indices) // shares)
            items = [(block, indices[i : i + size]) for block in blocks for i in range(0, len(indices), size)]
            for (_, share), results in zip(items, self._workers.map(self._perform, items), strict=True):
                for index, result in zip(share, results, strict=True):
                    self.sums[index] = add(self.sums[index], result)
        batch.end_pass()

    def _perform(self, item: tuple[Block, list[int]]) -> list[Any]:
        block = item[0].again()
        return [perform(self._tasks[index], block) for index in item[1]]
