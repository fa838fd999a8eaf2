"""Optimal matching without replacement, as sparse assignment problems over the pairs within the caliper."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, count
from polars_psw._numeric.arrays import Floats, Indices
from polars_psw._numeric.matching.problem import POINT_TIE, SCORE_TIE, Advance, Pairs, Problem, Ranges, runs, spans

# The first limit bounds memory, to under 2 GB. The second bounds time, to a minute or two at worst: the solver may
# pass over every candidate pair for each place that it fills.
MOST_PAIRS = 40_000_000
MOST_WORK = 4e11


@dataclass(frozen=True)
class _Places:
    """One entry for each partner that a focal unit could get, with the slice of partners that may fill it."""

    unit: Indices
    start: Indices
    width: Indices


def price(skip_cost: float) -> float:
    """The skip cost, raised by the width of a tie so that a pair at just that distance is made."""
    return float(skip_cost) * (1 + POINT_TIE) + SCORE_TIE


def solve(problem: Problem, ratio: int, skip_cost: float | None, advance: Advance) -> Pairs:
    """The optimal pairs: match the most focal units, then make the most pairs, at the least total distance."""
    if skip_cost is None:
        return _assign(problem, ratio, np.inf, advance)
    if ratio > 1:
        _batches(problem, ratio)  # Refuse now, not after the first stage.
    narrow = replace(problem, caliper=min(problem.caliper, price(skip_cost))) if problem.points is None else problem
    stay, partners = _assign(narrow, 1, price(skip_cost), advance if ratio == 1 else lambda _: advance(0))
    if ratio == 1 or not len(stay):
        return stay, partners
    units, partners = _assign(problem.only(stay, np.arange(len(problem.partners))), ratio, np.inf, advance)
    return stay[units], partners


def _assign(problem: Problem, ratio: int, skip: float, advance: Advance) -> Pairs:
    """The best pairs when an empty place costs `skip`, solved batch by batch."""
    start, width, wanted, batches = _batches(problem, ratio)
    found = [(start[:0], start[:0])]
    for first, last in zip(*batches, strict=True):
        unit = np.repeat(np.arange(first, last), wanted[first:last])
        if len(unit):
            places = _Places(unit=unit, start=start[unit], width=width[unit])
            found.append(_fill(problem, places, skip))
        advance(int(last - first))
    units, partners = (np.concatenate(part) for part in zip(*found, strict=True))
    return _favour_rank(problem, units, partners) if len(units) else (units, partners)


def _batches(problem: Problem, ratio: int) -> tuple[Indices, Indices, Indices, Ranges]:
    """Each focal unit's window and number of places, and batches of units that share no partner with another batch."""
    start, stop = problem.windows()
    width = stop - start
    wanted = np.minimum(width, ratio)
    unit_pairs = wanted * width.astype(np.float64)
    # The solver's time grows faster than its input, so it gets independent blocks apart. Tiny blocks go together,
    # to spread the cost of a call.
    unit_load = wanted + unit_pairs / 200
    load = np.cumsum(unit_load) - unit_load
    opens = np.concatenate([[True], start[1:] >= stop[:-1]])
    first, last = runs(np.maximum.accumulate(np.where(opens, load // 256, 0)).astype(np.intp))
    places = np.add.reduceat(wanted, first).astype(np.float64)
    pairs = np.add.reduceat(unit_pairs, first)
    # Besides its passes over the pairs, the solver builds each pair once and resets every column for each place.
    work = np.sum((places + 300) * pairs + 5 * places * (stop[last - 1] - start[first] + places))
    if pairs.max() > MOST_PAIRS or work > MOST_WORK:
        worst = int(pairs.argmax())
        limit = (
            f"holds at most {MOST_PAIRS:,} candidate pairs at a time"
            if pairs[worst] > MOST_PAIRS
            else f"takes on at most {MOST_WORK:.0e} steps, where this problem may need {work:.1e}"
        )
        raise DataError(
            f"The problem is too large for optimal matching, which {limit}. Its largest block links "
            f"{count(last[worst] - first[worst], 'focal unit')} by {count(pairs[worst], 'candidate pair')}. Use ",
            Option("method", "greedy"),
            ", or make the blocks smaller with ",
            Option("exact", ...),
            ", a narrower ",
            Option("caliper"),
            " or a lower ",
            Option("ratio"),
            ".",
            code="too_large",
        )
    return start, width, wanted, (first, last)


def _fill(problem: Problem, places: _Places, skip: float) -> Pairs:
    """Solve one batch. Each place is a row, and has a column of its own that stands for staying empty."""
    n = len(places.unit)
    base = places.start[0]
    n_partners = int(places.start[-1] + places.width[-1] - base)
    bounds = np.concatenate([[0], np.cumsum(places.width + 1)])
    empty = bounds[1:] - 1
    cost, column = _distances(problem, places, bounds)
    column -= base
    column[empty] = n_partners + np.arange(n)

    # Whole-number costs keep the solver's sums exact, so rounding cannot unsettle it where costs tie. They are as
    # fine as Float64 allows beside a price for an empty place that exceeds any total of distances. They start at 1,
    # since a sparse 0 is no edge. The spare columns also keep the matrix wider than it is tall: on a square one SciPy
    # begins with an auction that can run almost without end.
    cost[empty] = 0
    too_far = cost > skip
    cost[too_far] = 0
    steps = 2**50 // (n + 1)
    longest = max(float(cost.max()), SCORE_TIE)
    cost *= steps / longest
    np.rint(cost, out=cost)
    cost += 1
    cost[too_far] = 0
    dear = min(np.floor(min(skip / longest, n + 1) * steps) + 2, float((n + 1) * steps))
    # A unit's first place costs double to leave empty, so that serving a unit comes before a further pair.
    is_first = np.concatenate([[True], places.unit[1:] != places.unit[:-1]])
    cost[empty] = np.where(is_first & (not is_first.all()), 2 * dear, dear)

    graph = csr_array((cost, column, bounds.astype(np.int32)), shape=(n, n_partners + n))
    graph.eliminate_zeros()
    rows, columns = min_weight_full_bipartite_matching(graph)
    filled = columns < n_partners
    return places.unit[rows[filled]], base + columns[filled]


def _distances(problem: Problem, places: _Places, bounds: Indices) -> tuple[Floats, NDArray[np.int32]]:
    """The distance and partner of each candidate pair, with one spare entry after those of each place."""
    cost, column = np.empty(bounds[-1]), np.empty(bounds[-1], dtype=np.int32)
    at_once = 2**18 // (1 + (0 if problem.points is None else problem.points.shape[1])) + 1
    for first, last in zip(*runs(bounds[:-1] // at_once), strict=True):
        width = places.width[first:last] + 1
        partners = np.minimum(spans(places.start[first:last], width), len(problem.partners) - 1)
        entries = slice(bounds[first], bounds[last])
        cost[entries] = problem.distances(np.repeat(places.unit[first:last], width), partners)
        column[entries] = partners
    return cost, column


def _favour_rank(problem: Problem, units: Indices, partners: Indices) -> Pairs:
    """Swap twins, which changes no distance, so that those of lower rank get the better sets and are used first."""
    n = len(problem.focal)
    set_size = np.bincount(units, minlength=n)
    set_distance = np.bincount(units, problem.distances(units, partners), minlength=n)
    heir = np.empty(n, dtype=np.intp)  # the focal twin that takes over each unit's set
    heir[np.lexsort((set_distance, -set_size, problem.focal.twin))] = np.argsort(problem.focal.twin, kind="stable")
    units = heir[units]

    # The pairs that use a run of twin partners get the first of that run.
    twin = problem.partners.twin[partners]
    by_twin = np.lexsort((units, twin))
    units, twin = units[by_twin], twin[by_twin]
    first, last = runs(twin)
    partners = spans(np.searchsorted(problem.partners.twin, twin[first]), last - first)
    order = np.argsort(units, kind="stable")
    return units[order], partners[order]
