"""Weighted Kaplan–Meier and Aalen–Johansen curves, from weights totalled by event time.

A time's `place` is the number of event times up to it, so place 0 comes before every event. A row is at risk at the
places after that of its entry, up to that of its own time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_psw._numeric.arrays import Floats, Mask


def from_the_end(amounts: Floats) -> Floats:
    """At each place, the total of that one and all later ones (… × places)."""
    return np.cumsum(amounts[..., ::-1], axis=-1)[..., ::-1]


def _later(amounts: Floats) -> Floats:
    return np.pad(amounts[:, 1:], ((0, 0), (0, 1)))


@dataclass(frozen=True, kw_only=True)
class LifeTable:
    """A weighted life table: the weight of events and of censoring at each place. Each array is groups × places."""

    events: Floats  # of the cause that is of interest
    competing: Floats | float = 0.0
    censored: Floats
    entries: Floats | None = None  # the weight that is at risk only after each place; None if all is from the start
    anyone: Mask | None = None  # with entries: whether any row is at risk
    outlived: Mask | None = None  # and whether any of those has no event there

    @property
    def totals(self) -> Floats:
        """Each group's total weight."""
        return np.asarray((self.events + self.competing + self.censored).sum(axis=1))

    @cached_property
    def at_risk(self) -> Floats:
        """The weight at risk at each place. It is exactly 0 where no row is at risk."""
        leaving = self.events + self.competing + self.censored
        if self.entries is None or self.anyone is None:
            return from_the_end(leaving)
        return np.asarray(from_the_end(leaving - self.entries) * self.anyone)

    @cached_property
    def survivors(self) -> Floats:
        """The weight at risk at each place that has no event there. It is a sum, so that 0 is exactly 0."""
        if self.entries is None or self.outlived is None:
            return self.censored + _later(self.at_risk)
        return np.asarray((self.censored + _later(self.at_risk) - self.entries) * self.outlived)


class KaplanMeier:
    """The Kaplan–Meier estimate of S, the chance of no event of any cause.

    The derivative of log S at place t in a row's weight is the sum of `hazard` over the places up to t at which it is
    at risk, less the `jump` at its event if it has had one.
    """

    def __init__(self, table: LifeTable) -> None:
        at_risk, survivors, events = table.at_risk, table.survivors, table.events + table.competing
        self.table = table
        self.survival: Floats = np.where(events != 0, survivors / at_risk, 1.0).cumprod(axis=1)
        self.jump: Floats = np.where(survivors != 0, 1 / survivors, 0.0)
        self.hazard: Floats = np.where(events != 0, events / at_risk * self.jump, 0.0)
        self.drift: Floats = np.cumsum(self.hazard, axis=1)

    def restricted_mean(self, times: Floats, horizon: float) -> tuple[Floats, Floats, Floats]:
        """Each group's restricted mean survival time, with the drift and jump of its derivative in a row's weight."""
        widths = np.diff(np.minimum(np.concatenate([[0.0], times, [horizon]]), horizon))
        remaining = from_the_end(self.survival * widths)
        return remaining[:, 0], np.cumsum(remaining * self.hazard, axis=1), remaining * self.jump

    @cached_property
    def incidence(self) -> "AalenJohansen":
        """The cumulative incidence of the cause of interest."""
        return AalenJohansen(self)


class AalenJohansen:
    """The Aalen–Johansen cumulative incidence, or risk: F(t) = Σ S(s−)·events(s)/at_risk(s), over places s up to t.

    A row's weight moves each term directly, and through S it scales all that comes later. With R the risk that is still
    to come, its derivative at t is the change in `drift` − R(t)·(the drift of S) over the places at which the row is at
    risk. An event at s adds `gain`[s] if it is of the cause, and takes away (R(s) − R(t))·jump[s] whatever its cause.
    R is used in place of F since it shrinks as the jumps grow, which keeps the digits.
    """

    def __init__(self, overall: KaplanMeier) -> None:
        events, at_risk = overall.table.events, overall.table.at_risk
        before = np.pad(overall.survival[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        self.gain: Floats = np.where(events != 0, before / at_risk, 0.0)
        steps = self.gain * events
        self.risk: Floats = np.cumsum(steps, axis=1)
        self.risk[np.abs(self.risk - 1) < 1e-12] = 1.0
        self.to_come: Floats = _later(from_the_end(steps))
        self.drift: Floats = np.cumsum(
            self.to_come * overall.hazard - np.where(events != 0, steps / at_risk, 0.0), axis=1
        )
