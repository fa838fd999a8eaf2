"""`match_sets`, the entry point of matching, with its greedy rounds and its reports of progress."""

from collections.abc import Callable

import numpy as np

from polars_psw._base.errors import DataError
from polars_psw._base.messages import count
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matching import on_points, on_score, optimal
from polars_psw._numeric.matching.problem import Advance, Pairs, Problem, arrange


def match_sets(
    logit: Floats,
    focal: Mask,
    *,
    points: Floats | None = None,
    strata: Ints | None = None,
    caliper: float | None = None,
    ratio: int = 1,
    replace: bool = False,
    method: str = "greedy",
    skip_cost: float | None = None,
    rank: Ints | None = None,
    eligible: Mask | None = None,
    tick: Callable[[int], object] | None = None,
) -> Pairs:
    """Match focal rows with other rows. The caller has checked the options.

    Parameters
    ----------
    logit
        Each row's log-odds of being focal.
    focal
        The rows that look for partners.
    points
        Whitened covariates (rows × dimensions), for Mahalanobis distance. Without them, distance is on the logit.
    strata
        Codes that partners must share.
    caliper
        The largest difference in logit allowed in a pair, inclusive.
    ratio
        The most partners that a focal row gets.
    replace
        Let a partner serve in several sets, once in each. Both methods then give each focal row its nearest.
    method
        ``"greedy"`` serves focal rows from the highest logit down, one partner in each round. ``"optimal"`` gives as
        many focal rows as it can a partner, then makes as many pairs as it can, at the least total distance.
    skip_cost
        For ``"optimal"``: the price, as a distance, of leaving a focal row out. The rows that stay are those of the
        1:1 match with the least total of distances and prices, whatever the `ratio`.
    rank
        A permutation of the rows, in which the lower wins a tie; row order by default. Under ``"optimal"`` without
        replacement it decides between identical rows, and the solver between other matches of equal total.
    eligible
        The rows that may be matched at all.
    tick
        Called now and then with the progress since the last call, which adds up to the number of focal rows.

    Returns
    -------
    focal_row, partner_row
        One entry for each pair, by focal row.

    Examples
    --------
    >>> logit, focal = np.array([0.5, 0.2, 0.3, 0.9]), np.array([True, True, False, False])
    >>> match_sets(logit, focal)[1].tolist(), match_sets(logit, focal, method="optimal")[1].tolist()
    ([2, 3], [3, 2])
    """
    logit = np.asarray(logit, dtype=np.float64)
    points = None if points is None else np.ascontiguousarray(points, dtype=np.float64)
    eligible = np.ones(len(logit), dtype=bool) if eligible is None else eligible
    _check_finite(logit, points, eligible)
    progress = _Progress(int(focal.sum()), tick)
    focal_row = partner_row = np.empty(0, dtype=np.intp)
    if (eligible & focal).any() and (eligible & ~focal).any():
        order = np.arange(len(logit)) if rank is None else rank.astype(np.intp)
        width = np.inf if caliper is None else float(caliper)
        problem = arrange(np.flatnonzero(eligible), logit, focal, points, strata, order, width)
        ratio = min(int(ratio), len(problem.partners))
        if replace:
            units, partners = _with_replacement(problem, ratio, skip_cost, progress.over(len(problem.focal)))
        elif method == "greedy":
            units, partners = _in_rounds(problem, ratio, progress.over(len(problem.focal) * ratio))
        else:
            units, partners = optimal.solve(problem, ratio, skip_cost, progress.over(len(problem.focal)))
        focal_row, partner_row = problem.focal.row[units], problem.partners.row[partners]
    progress.finish()
    by_row = np.argsort(focal_row * len(focal_row) + np.arange(len(focal_row)))
    return focal_row[by_row], partner_row[by_row]


def _in_rounds(problem: Problem, ratio: int, advance: Advance) -> Pairs:
    """Greedy matching without replacement: each round gives each focal unit at most one more partner."""
    seeking, free = np.arange(len(problem.focal)), np.arange(len(problem.partners))
    found: list[Pairs] = []
    while len(found) < ratio and len(seeking) and len(free):
        rest = problem.only(seeking, free) if found else problem
        if rest.points is None:
            units, partners = on_score.take_nearest(rest, advance)
        else:
            units, partners = on_points.nearest(rest, rest.points, None, advance)
        found.append((seeking[units], free[partners]))
        # A unit that found nobody in this round would find nobody in the next.
        seeking, free = seeking[units], np.delete(free, partners)
    return np.concatenate([units for units, _ in found]), np.concatenate([partners for _, partners in found])


def _with_replacement(problem: Problem, ratio: int, skip_cost: float | None, advance: Advance) -> Pairs:
    """Each focal unit's nearest partners; with a skip cost, only for units whose nearest is within it."""
    if problem.points is None:
        units, partners = on_score.share_nearest(problem, ratio, advance)
    else:
        units, partners = on_points.nearest(problem, problem.points, ratio, advance)
    if skip_cost is None:
        return units, partners
    stays = np.zeros(len(problem.focal), dtype=bool)
    stays[units[problem.distances(units, partners) <= optimal.price(skip_cost)]] = True
    return units[stays[units]], partners[stays[units]]


class _Progress:
    """Converts a solver's steps into whole focal rows, and reports those to `tick`."""

    def __init__(self, total: int, tick: Callable[[int], object] | None) -> None:
        self.total = total
        self.tick = tick
        self.reported = 0

    def over(self, steps: int) -> Advance:
        """The progress callback for a job of this many steps."""
        done = 0

        def advance(more: int) -> None:
            nonlocal done
            done += more
            self._reach(self.total * done // steps)

        return advance

    def finish(self) -> None:
        self._reach(self.total)

    def _reach(self, rows: int) -> None:
        if self.tick is not None:
            self.tick(rows - self.reported)
        self.reported = rows


def _check_finite(logit: Floats, points: Floats | None, eligible: Mask) -> None:
    bad = ~np.isfinite(logit)
    if points is not None and not np.isfinite(points).all():
        bad |= ~np.isfinite(points).all(axis=1)
    if found := int(np.count_nonzero(bad & eligible)):
        raise DataError(
            "Matching needs finite covariates and a score strictly between 0 and 1, "
            f"which is not so in {count(found)}. Leave those rows out.",
            code="invalid_values",
        )
