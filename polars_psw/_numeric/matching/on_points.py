"""Nearest partners among whitened points: a matrix product screens them, and exact distances settle close calls."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_psw._numeric.arrays import Floats, Indices
from polars_psw._numeric.matching.problem import POINT_TIE, Advance, Pairs, Problem, runs, spans

# A block of distances is small enough to stay in cache where the caliper allows, yet has enough rows to pay for
# gathering the free partners. The last bound caps its memory.
_CACHED = 1 << 19
_FEWEST_ROWS, _MOST_ROWS = 48, 128
_MOST_ENTRIES = 1 << 24


def nearest(problem: Problem, points: Floats, shared: int | None, advance: Advance) -> Pairs:
    """Give each focal unit in turn the nearest free partner, or else its `shared` nearest, which stay free.

    Twin partners are one queue, and consecutive twin focal units one request, so ties make the search smaller.
    """
    first, last = runs(problem.focal.twin)
    start, stop = problem.only(first, np.arange(len(problem.partners))).windows()
    search = _Search(problem, points, consume=shared is None)
    start, stop = np.searchsorted(search.first, start), np.searchsorted(search.first, stop)
    sizes = last - first
    wanted = sizes if shared is None else np.full(len(first), shared)
    counts = np.zeros(len(first), dtype=np.intp)
    done = 0
    while done < len(first):
        width = max(int(stop[min(done + _MOST_ROWS, len(first)) - 1] - start[done]), 1)
        rows = min(max(_CACHED // width, _FEWEST_ROWS), _MOST_ROWS, max(_MOST_ENTRIES // width, 1))
        block = slice(done, done + rows)
        own = points.take(problem.focal.row[first[block]], axis=0)
        counts[block] = search.serve(own, start[block], stop[block], wanted[block].tolist())
        advance(int(sizes[block].sum()))
        done += rows
    chosen = np.array(search.chosen, dtype=np.intp)
    if shared is None:
        return spans(first, counts), chosen
    # Every twin in a request gets the same partners.
    each = np.repeat(counts, sizes)
    offsets = np.repeat(np.cumsum(counts) - counts, sizes)
    return np.repeat(np.arange(len(each)), each), chosen[spans(offsets, each)]


class _Search:
    """A nearest-neighbour search: a queue for each set of twin partners, and the partners chosen so far."""

    def __init__(self, problem: Problem, points: Floats, *, consume: bool) -> None:
        self.first, last = runs(problem.partners.twin)
        self.head = self.first.copy().data  # each queue's next free partner
        self.end = last.data
        self.rank = problem.partners.rank.data
        self.free = np.ones(len(last), dtype=bool)
        self.points = points.take(problem.partners.row[self.first], axis=0)
        self.consume = consume
        self.chosen: list[int] = []
        self.close_calls = 0
        self.table = self._tabulate(np.float32)

    def _tabulate(self, dtype: type[np.floating[Any]]) -> NDArray[np.floating[Any]]:
        """A row (c, |c|²) for each partner point c.

        Its product with (−2p, 1) is |p − c|² − |p|², for a focal point p.
        """
        table = np.empty((len(self.points), self.points.shape[1] + 1), dtype=dtype)
        table[:, :-1] = self.points
        table[:, -1] = np.einsum("ij,ij->i", self.points, self.points)
        return table

    def serve(self, own: Floats, start: Indices, stop: Indices, wanted: list[int]) -> list[int]:
        """Serve a block of requests in order, and say how many partners each got.

        Request i is at the point `own[i]`, and asks for `wanted[i]` partners from the queues `start[i]:stop[i]`.
        """
        counts = [0] * len(own)
        queues = start[0] + np.flatnonzero(self.free[start[0] : stop[-1]])
        if not len(queues):
            return counts
        # Single precision doubles the speed, unless neighbours lie so close that it often cannot tell them apart.
        if self.table.dtype == np.float32 and self.close_calls > 100 + len(self.chosen) // 10:
            self.table = self._tabulate(np.float64)
        left = np.ones((len(own), self.table.shape[1]), dtype=self.table.dtype)
        left[:, :-1] = -2 * own
        screen = left @ self.table.take(queues, axis=0).T
        # An entry s errs by under (d + 4)·(eps/2)·(|c|² + 2|p||c|), and |c| <= |p| + |p − c| bounds that by
        # 3(d + 4)·eps·(2|p|² + s). Two entries are compared, and the margin must also hold every tie.
        noise = 6 * (own.shape[1] + 4) * float(np.finfo(screen.dtype).eps) + 8 * POINT_TIE
        squares = np.einsum("ij,ij->i", own, own).tolist()
        lows, highs = np.searchsorted(queues, start).tolist(), np.searchsorted(queues, stop).tolist()
        # The loop runs once for each request, so what it reads is bound to local names.
        head, end, chosen = self.head, self.end, self.chosen
        free, queue_at = self.free.data, queues.data
        far = np.inf

        for i, (low, high, need, square) in enumerate(zip(lows, highs, wanted, squares, strict=True)):
            if low == high:
                continue
            row = screen[i, low:high]
            best = int(row.argmin())
            least = row.item(best)
            if least == far:
                continue
            row[best] = far
            clear = row.item(row.argmin()) > least + noise * (2 * square + least)
            queue = queue_at[low + best]
            at = head[queue]
            if clear and at + need <= end[queue]:
                chosen.extend(range(at, at + need))
                counts[i] = need
                if self.consume:
                    head[queue] = at + need
                    if at + need == end[queue]:
                        free[queue] = False
                        screen[i:, low + best] = far
                continue

            self.close_calls += not clear
            row[best] = least
            # Every free queue holds a partner, so the `need` nearest queues are enough.
            nth = min(need, len(row)) - 1
            bound = least if need == 1 else np.partition(row, nth).item(nth)
            is_near = row < far if bound == far else row <= bound + noise * (2 * square + bound)
            near = low + is_near.nonzero()[0]
            taken = self._settle(own[i], square**0.5, queues[near], need)
            counts[i] = len(taken)
            if self.consume:
                for place, times in Counter(taken).items():
                    queue = queue_at[near[place]]
                    head[queue] += times
                    if head[queue] == end[queue]:
                        free[queue] = False
                        screen[i:, near[place]] = far
        return counts

    def _settle(self, point: Floats, size: float, queues: Indices, need: int) -> list[int]:
        """Hand out up to `need` partners by exact distance and then rank; say from which of `queues` each came."""
        gaps = self.points.take(queues, axis=0) - point
        distance = np.sqrt(np.einsum("ij,ij->i", gaps, gaps))
        places = np.arange(len(queues)) if len(queues) < need + 24 else self._shortlist(distance, size, queues, need)
        places = places[distance[places].argsort()]
        order, distances = places.tolist(), distance[places].tolist()
        queue_at = queues.data
        head, end, rank = self.head, self.end, self.rank
        taken: list[int] = []
        low = 0
        while low < len(order) and len(taken) < need:
            least = distances[low]
            short = need - len(taken)
            high = low + 1
            while high < len(order) and distances[high] <= least + POINT_TIE * (size + least):
                high += 1
            tied = [
                (rank[at], at, place)
                for place in order[low:high]
                for at in range(head[queue_at[place]], min(head[queue_at[place]] + short, end[queue_at[place]]))
            ]
            for _, at, place in sorted(tied)[:short]:
                self.chosen.append(at)
                taken.append(place)
            low = high
        return taken

    def _shortlist(self, distance: Floats, size: float, queues: Indices, need: int) -> Indices:
        """The queues that can be chosen: those nearer than the `need`-th, and the first in rank that tie with it."""
        edge = np.partition(distance, need - 1)[need - 1]
        slack = POINT_TIE * (size + edge)
        tied = np.flatnonzero(np.abs(distance - edge) <= slack)
        if len(tied) > need:
            heads = np.asarray(self.head)[queues[tied]]
            tied = tied[np.asarray(self.rank)[heads].argpartition(need)[:need]]
        return np.concatenate([np.flatnonzero(distance - edge < -slack), tied])
