"""Survival and incidence curves at few enough times to draw, and the numbers at risk to print below them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, listing
from polars_psw._data.batches import Block
from polars_psw._inference.methods import choose
from polars_psw._methods.survival.at_risk import AtRisk
from polars_psw._methods.survival.curves import Curves
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._methods.survival.lifetimes import event_times, follow_up
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._run.result import Result
from polars_psw._run.runner import Runner
from polars_psw._run.subgroups import each_subgroup, with_imputations
from polars_psw._spec import estimands
from polars_psw._spec.events import CAUSE
from polars_psw._weights.state import DesignState
from polars_psw._weights.step import SubgroupFit


@dataclass(frozen=True, kw_only=True)
class DrawnCurves:
    """All that a chart of curves shows."""

    curves: Result  # of `survival` or `incidence`, at time 0, the times of events and each curve's end
    at_risk: Result
    times: list[float]  # of the numbers at risk, each of which has a tick
    more_ticks: list[float]  # round times, where the axis goes on before or after those
    span: tuple[float, float]  # of the axis
    thinned: bool  # only some times of events are there


def curves(
    state: DesignState, asked: FollowUp, estimand: object, *, se: object, level: float, most_rows: int,
    kind: Literal["survival", "incidence"] = "survival", times: object = None, horizon: object = None, steps: int = 6,
) -> DrawnCurves:  # fmt: skip
    """The curves up to `horizon`, through 100 to 1,000 times of events; in about `most_rows` rows if that allows it.

    The numbers at risk are at `times`, or else at round times that cut the axis into at most so many `steps`.
    """
    # Curves end at different times, which needs no warning when the times are ours.
    state = state.without_repeats(unwanted="beyond_follow_up")
    wanted = estimands.several(estimand)
    choose(state, se, level, wanted)  # so that a bad argument is refused before the fit
    last = None if horizon is None else asked.in_units("horizon", horizon, closed=False)
    limit = math.inf if last is None else last
    given: list[float] = [] if times is None else asked.times(times).tolist()
    if late := [time for time in given if time > limit]:
        finding = f", which is {limit:.10g}, but they include {listing(late)}. Leave those out, or raise the horizon."
        raise DataError(Option("times"), " must not be after ", Option("horizon"), finding, code="bad_argument")

    events, ends, first = _events_and_ends(state, asked, wanted)
    events, ends = events[events <= limit], np.minimum(ends, limit)
    most = int(np.clip(most_rows // len(ends) - len(ends), 100, 1000))
    thinned = len(events) > most
    drawn = np.union1d(_thinned(events, most) if thinned else events, ends)
    found = Runner(Curves(state, asked, wanted, times=drawn, se=se, level=level, kind=kind)).result()

    end = last or max([float(drawn[-1]), *given]) or 1.0
    first = first if first < end else 0.0
    step = round_step(end - first, steps)
    start = min([float(f"{math.floor(first / step) * step:.12g}"), *given])
    usual = _round_times(start, end, step, to_the_end=last is not None)
    ticks = given or usual
    more_ticks = [time for time in usual if not ticks[0] - 0.4 * step < time < ticks[-1] + 0.6 * step]
    at_risk = Runner(AtRisk(state, asked, wanted, ticks)).result()
    return DrawnCurves(
        curves=found, at_risk=at_risk, times=ticks, more_ticks=more_ticks, span=(start, end), thinned=thinned
    )


def round_step(length: float, most: int) -> float:
    """The least of 1, 2 or 5 times a power of ten, of which at `most` so many cover the length.

    >>> round_step(30, 6), round_step(0.7, 6)
    (5.0, 0.2)
    """
    power = math.floor(math.log10(length / most))
    return next(step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{power}")) * most >= length * (1 - 1e-9))


def round_numbers(low: float, high: float, most: int) -> list[float]:
    """The multiples of `round_step` from `low` to `high`."""
    return _multiples(low, high, round_step(high - low, most)) if low < high else []


def _multiples(low: float, high: float, step: float) -> list[float]:
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [float(f"{step * i:.12g}") for i in range(first, last + 1)]


def _round_times(start: float, end: float, step: float, *, to_the_end: bool) -> list[float]:
    times = _multiples(start, end, step)
    return [*(time for time in times if time == start or time < end - 0.6 * step), end] if to_the_end else times


def _events_and_ends(
    state: DesignState, asked: FollowUp, wanted: Sequence[estimands.Estimand]
) -> tuple[Floats, Floats, float]:
    """The distinct times of events in all subgroups and the end of each curve, both from 0; and the first entry."""
    time, status = asked.time.key, asked.events.status.key
    with state.open(asked.values, asked.others, wanted=wanted) as run:
        asked.check(run)
        targets = run.targets

        def ask(fitted: SubgroupFit) -> Plan[tuple[Floats, Floats, float]]:
            ends = yield from together(follow_up(time, fitted.weighting(target)) for target in targets)
            events = yield from event_times(time, status, fitted.scored.row_weights, only=CAUSE)
            entries = (yield from total(partial(_first_entry, asked.entry.key, fitted))) if asked.entry else [0.0]
            return events, np.concatenate(ends), min(entries)

        results = [sets for sets in with_imputations(run, each_subgroup(run, ask, targets, asked.values)) if sets]
    all_events = np.concatenate([np.zeros(1), *(events for sets in results for events, _, _ in sets)])
    all_ends = np.concatenate([np.zeros(1), *(np.min([ends for _, ends, _ in sets], axis=0) for sets in results)])
    return np.unique(all_events), all_ends, min((entry for sets in results for *_, entry in sets), default=0.0)


def _first_entry(key: str, fitted: SubgroupFit, block: Block) -> list[float]:
    return [float(block.values(key)[fitted.counts(block) > 0].min(initial=np.inf))]


def _thinned(times: Floats, most: int) -> Floats:
    """At most `most` of the times, half evenly spaced in time and half in rank.

    That way neither a long tail nor a steep start is drawn coarsely.
    """
    even_in_time = np.searchsorted(times, np.linspace(times[0], times[-1], most // 2))
    even_in_rank = np.linspace(0, len(times) - 1, most // 2).astype(int)
    return times[np.union1d(even_in_time, even_in_rank)]
