"""The distinct times of events, where times that differ only by round-off are one.

40.3 − 40.0 and 71.4 − 71.1 are both meant as 0.3, and as floats they are three different numbers. So each time has a
slack, the round-off that it may carry, and two times are tied if they are within their slacks of each other.
"""

from dataclasses import dataclass

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints, Mask

DOUBLE = 1e-9  # of a typical time: covers differences of ages, of years and of day numbers
SINGLE = 2.0**-24  # of a time that was stored in single precision
COARSEST = 2.0**-16  # two ages under 128, each in single precision, give a difference that is off by less


@dataclass(frozen=True, kw_only=True)
class TimeGrid:
    """The event times, with those that differ only by round-off merged into ties.

    Tie j runs from `times[j]` to `ends[j]`. A time's `place` is the number of ties that are not after it.
    """

    times: Floats
    ends: Floats
    typical: float  # the median time
    single: bool  # the column is in single precision

    @classmethod
    def of(cls, distinct: Floats, *, single: bool) -> "TimeGrid":
        """Make the grid from the distinct times of events, in ascending order."""
        typical = float(distinct[len(distinct) // 2]) if len(distinct) else 0.0
        apart = cls(times=distinct, ends=distinct, typical=typical, single=single)
        first = np.ones(len(distinct), dtype=bool)
        first[1:] = ~apart.tied(distinct[:-1], distinct[1:])
        if first.all():
            return apart
        # Very many continuous times can link up in a long chain, which is no tie: its ends are well apart.
        starts = np.flatnonzero(first)
        spans = np.maximum.reduceat(distinct, starts) - distinct[starts]
        chains = spans > 4 * np.maximum.reduceat(apart._slack(distinct), starts)
        first |= chains[np.cumsum(first) - 1]
        return cls(times=distinct[first], ends=distinct[np.roll(first, -1)], typical=typical, single=single)

    def tied(self, earlier: Floats, later: Floats) -> Mask:
        """Whether each later time is after the earlier one by no more than round-off."""
        gap = later - earlier
        near = gap <= 2 * (COARSEST + SINGLE * np.maximum(later, self.typical))  # few are, and slack is slow to find
        near[near] = gap[near] <= self._slack(earlier[near]) + self._slack(later[near])
        return np.asarray(near)

    def places(self, time: Floats) -> Ints:
        """The place of each time. One that falls just short of a tie belongs to it."""
        order = np.argsort(time)  # sorted look-ups stay in cache
        ascending = time[order]
        place = np.searchsorted(self.times, ascending, side="right")
        if len(self.times):
            between = (place < len(self.times)) & ((place == 0) | (ascending > self.ends[place - 1]))
            place[between] += self.tied(ascending[between], self.times[place[between]])
        out = np.empty(len(time), dtype=np.intp)
        out[order] = place
        return out

    def beyond(self, time: Floats | float, last: Floats | float) -> Mask:
        """Whether each time is after `last` by more than round-off."""
        earlier, later = np.broadcast_arrays(np.atleast_1d(last), np.atleast_1d(time))
        return ~self.tied(earlier, later)

    def _slack(self, time: Floats) -> Floats:
        slack = DOUBLE * np.maximum(time, self.typical)
        if self.single:
            slack = np.maximum(slack, SINGLE * time)
        # A difference of two larger numbers keeps their coarse last place, which shows as its lowest set bit. A time
        # such as 2.5 has a coarser one still, and is exact.
        fraction, exponent = np.frexp(time)
        digits = np.ldexp(fraction, 53).astype(np.int64)
        grain = np.ldexp((digits & -digits).astype(float), exponent - 53)
        inexact = grain < 2.0**-10 * np.minimum(time, 1.0)
        return np.maximum(slack, np.where(inexact, np.minimum(grain, COARSEST), 0.0))
