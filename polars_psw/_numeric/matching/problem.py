"""The two groups, sorted so that the partners open to a focal unit are one slice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from polars_psw._numeric.arrays import Floats, Indices, Ints, Mask

Pairs: TypeAlias = tuple[Indices, Indices]  # the focal unit and the partner of each pair
Ranges: TypeAlias = tuple[Indices, Indices]  # the start and the stop of each range
Advance: TypeAlias = Callable[[int], None]  # told how many more focal units have been dealt with

# Distances that are equal on paper, such as to people one year older and one year younger, differ by rounding.
# They count as tied when this close: absolutely on the logit, and relative to the size of the whitened points, which
# also carry the conditioning of the covariance.
SCORE_TIE = 1e-12
POINT_TIE = 1e-10


@dataclass(frozen=True)
class Side:
    """The rows of one group, sorted by stratum and then from the highest logit down.

    `level` numbers the distinct (stratum, logit) of both groups in that order. `twin` does the same for rows that
    also share a point, and so are interchangeable. Focal units of one level, and partners that are twins, come in
    order of rank.
    """

    row: Indices
    stratum: Indices
    logit: Floats
    rank: Indices
    level: Indices
    twin: Indices

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, at: Indices | Mask) -> "Side":
        return Side(
            row=self.row[at],
            stratum=self.stratum[at],
            logit=self.logit[at],
            rank=self.rank[at],
            level=self.level[at],
            twin=self.twin[at],
        )


@dataclass(frozen=True)
class Problem:
    """A matching problem. Solvers answer with positions in `focal` and `partners`; `points` is indexed by row."""

    focal: Side
    partners: Side
    points: Floats | None  # rows × dimensions; None for distance on the logit
    caliper: float  # infinite for none

    def only(self, focal: Indices, partners: Indices) -> "Problem":
        """The problem restricted to the focal units and partners at these ascending positions."""
        return replace(self, focal=self.focal[focal], partners=self.partners[partners])

    def strata(self) -> Ranges:
        """For each focal unit, the start and stop of its stratum among the partners."""
        have, want = self.partners.stratum, self.focal.stratum
        return np.searchsorted(have, want), np.searchsorted(have, want, side="right")

    def windows(self) -> Ranges:
        """For each focal unit, the start and stop of the partners within its caliper. Neither ever decreases."""
        start, stop = self.strata()
        if self.caliper == np.inf:
            return start, stop
        # Searching for logit ± caliper would round differently from the rule itself, |difference| <= caliper.
        own, other = self.focal.logit, self.partners.logit
        start = _bisect(lambda at: other[at] - own > self.caliper, start, stop)
        return start, _bisect(lambda at: own - other[at] <= self.caliper, start, stop)

    def distances(self, focal: Indices, partners: Indices) -> Floats:
        """The distance of each pair of positions, from differences, so that equal rows are at exactly 0."""
        if self.points is None:
            return np.abs(self.focal.logit[focal] - self.partners.logit[partners])
        gaps = self.points.take(self.focal.row[focal], axis=0) - self.points.take(self.partners.row[partners], axis=0)
        squares: Floats = np.einsum("ij,ij->i", gaps, gaps)
        return np.sqrt(squares)


def arrange(
    rows: Indices,
    logit: Floats,
    focal: Mask,
    points: Floats | None,
    strata: Ints | None,
    rank: Indices,
    caliper: float,
) -> Problem:
    """Sort the given rows, of which there is at least one, into a problem. The other arrays cover all rows."""
    # Several plain sorts, of which the later are on unique integers, are much faster than one lexsort.
    rows = rows[np.argsort(-logit[rows])]
    stratum = np.zeros(len(rows), dtype=np.intp)
    if strata is not None:
        stratum = np.unique(strata[rows], return_inverse=True)[1]
        order = np.argsort(stratum * len(rows) + np.arange(len(rows)))
        rows, stratum = rows[order], stratum[order]
    values, ranks = logit[rows], rank[rows]
    level = _number((values[1:] != values[:-1]) | (stratum[1:] != stratum[:-1]))
    tied = level[-1] + 1 < len(rows)
    twin = _twins(level, rows, points) if tied and points is not None else level
    everyone = Side(row=rows, stratum=stratum, logit=values, rank=ranks, level=level, twin=twin)

    def side(members: Mask, tie: Indices) -> Side:
        at = np.flatnonzero(members)
        if tied:
            at = at[np.argsort(tie[at] * len(rank) + ranks[at])]
        return everyone[at]

    is_focal = focal[rows]
    return Problem(focal=side(is_focal, level), partners=side(~is_focal, twin), points=points, caliper=caliper)


def runs(labels: Indices) -> Ranges:
    """The start and stop of each run of equal labels, of which there is at least one.

    >>> [part.tolist() for part in runs(np.array([4, 4, 7, 4]))]
    [[0, 2, 3], [2, 3, 4]]
    """
    edges = np.flatnonzero(np.concatenate([[True], labels[1:] != labels[:-1], [True]]))
    return edges[:-1], edges[1:]


def spans(start: Indices, length: Indices) -> Indices:
    """The integer ranges [start, start + length), concatenated.

    >>> spans(np.array([5, 0, 1]), np.array([2, 0, 3])).tolist()
    [5, 6, 1, 2, 3]
    """
    return np.repeat(start - np.cumsum(length) + length, length) + np.arange(length.sum())


def _number(changes: Mask) -> Indices:
    """Number the runs, given where an entry differs from the one before."""
    return np.cumsum(np.concatenate([[False], changes]), dtype=np.intp)


def _twins(level: Indices, rows: Indices, points: Floats) -> Indices:
    """Number the rows so that twins, which have the same level and the same point, share a number.

    A matrix product may round equal rows differently, so points are compared with a tolerance.
    """
    # Sorting along one generic direction puts equal points side by side. Should another point fall between them,
    # they only get separate numbers, and the search still finds them tied.
    shadow = (points @ np.cos(np.arange(1, points.shape[1] + 1)))[rows]
    order = np.argsort(shadow)
    order = order[np.argsort(level[order] * len(rows) + np.arange(len(rows)))]
    same = (level[1:] == level[:-1]) & (np.diff(shadow[order]) < 1e-9)
    suspects = np.flatnonzero(same)
    for block in np.array_split(suspects, 1 + len(suspects) * points.shape[1] // 2**16):
        here = points.take(rows[order[block]], axis=0)
        gaps = points.take(rows[order[block + 1]], axis=0) - here
        same[block] = np.einsum("ij,ij->i", gaps, gaps) <= 1e-28 * np.einsum("ij,ij->i", here, here)
    twin = np.empty_like(level)
    twin[order] = _number(~same)
    return twin


def _bisect(before: Callable[[Indices], Mask], start: Indices, stop: Indices) -> Indices:
    """A binary search of all ranges at once, for the first position in each at which `before` is false."""
    for power in reversed(range(int((stop - start).max()).bit_length())):
        ahead = np.minimum(start + (1 << power), stop)
        start = np.where(before(ahead - 1), ahead, start)
    return start
