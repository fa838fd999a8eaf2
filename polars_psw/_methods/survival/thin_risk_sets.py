"""Warnings for delayed entry, under which few rows or none may be at risk before most have entered."""

from datetime import timedelta

import numpy as np
import polars as pl

from polars_psw._base.messages import Consequence, Formula, Message, Option, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._methods.survival.lifetimes import Lifetimes
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, both, total
from polars_psw._numeric.survival.life_table import LifeTable
from polars_psw._spec.columns import Column
from polars_psw._weights.weighting import Weighting

THIN = 10  # a risk set is thin if its effective size is below this
_MOST_IN_DOUBT = 0.05  # of the cumulative hazard, while a risk set is thin
_MOST_BREAKS = 20  # that are looked into, in each group


def thin_risk_sets(
    lifetimes: Lifetimes, weighting: Weighting, table: LifeTable, entry: Column, until: float
) -> Plan[list[Message]]:
    """The warnings for curves that are wanted up to the time `until`."""
    last = int(lifetimes.grid.places(np.array([until]))[0])
    sizes, gaps = yield from both(lifetimes.effective_sizes(weighting, table), _gaps(lifetimes, weighting, table, last))
    messages = [
        say(
            "No {row} of group {group} is at risk from time {start:.10g} to {end:.10g}, so its curve is flat there for "
            "want of data. {remedy}",
            group=lifetimes.names[group],
            start=start,
            end=end,
            remedy=_start_later(entry, end) if start else Remedy("Ask for a later time."),
        )
        for group, start, end in gaps
        if (start < until if start else until <= end)
    ]
    return messages[:1] or _too_few(lifetimes, table, sizes, entry, last)


def _too_few(lifetimes: Lifetimes, table: LifeTable, sizes: Floats, entry: Column, last: int) -> list[Message]:
    """The warning, in a list, if too much of a curve's hazard falls where its risk set is thin.

    While few rows have entered, one event moves a curve far, and events that no row was there for are missed.
    """
    events = table.events + table.competing
    own = np.nan_to_num(events / table.at_risk)
    pooled = np.nan_to_num(events.sum(axis=0) / table.at_risk.sum(axis=0))
    to_come = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]
    thin = (sizes < THIN) & (to_come > np.minimum(3 * sizes, 2 * THIN))
    thin[:, 0] = thin[:, last + 1 :] = False
    in_doubt = np.maximum((own * thin).sum(axis=1), (pooled * thin).sum(axis=1))
    if in_doubt.max() <= _MOST_IN_DOUBT:
        return []
    place = np.flatnonzero(thin.any(axis=0))[-1]
    safe = _round_between(lifetimes.grid.ends[place - 1], lifetimes.grid.times[place])
    finding = say(
        "Up to time {time:.10g}, events happen while group {group} has fewer than {size} effective {rows} at risk, "
        "since most enter later. ",
        time=safe,
        group=lifetimes.names[in_doubt.argmax()],
        size=THIN,
    )
    untrusted = Consequence("Its whole curve rests on those few, and cannot be trusted. ")
    return [Message(finding, untrusted, _start_later(entry, safe))]


def _gaps(
    lifetimes: Lifetimes, weighting: Weighting, table: LifeTable, last: int
) -> Plan[list[tuple[int, float, float]]]:
    """The spans of time in which no row of a group is at risk, each as the group, its start and its end.

    The time from 0 to the group's first entry is such a span. Any other lies between two successive events that have
    no row at risk in common, which leaves few places to look.
    """
    assert table.entries is not None
    assert lifetimes.entry is not None
    entry, at_risk = lifetimes.entry, table.at_risk
    parted = (at_risk[:, 1:] <= table.entries[:, :-1] * (1 + 1e-9)) & (at_risk[:, 1:] > 0)
    breaks = [(group, -1) for group in range(len(parted))]
    for group, own in enumerate(parted):
        found = np.flatnonzero(own[: last + 1])[:_MOST_BREAKS]
        breaks += [(group, place) for place in found.tolist() if place]

    def ends(block: Block) -> list[Floats]:
        present, z, places = weighting.weights(block) != 0, group_of(block), lifetimes.places(block)
        time, start = block.values(lifetimes.time), block.values(entry)
        found = []
        for group, place in breaks:
            own, early = present & (z == group), places <= place
            found.append([time[own & early].max(initial=0.0), -start[own & ~early].min(initial=np.inf)])
        return [np.array(found)]

    spans = np.max((yield from total(ends)), axis=0) * [1, -1]
    pairs = zip(breaks, spans.tolist(), strict=True)
    return [(group, start, end) for (group, _), (start, end) in pairs if end > start * (1 + 1e-6)]


def _start_later(entry: Column, time: float) -> Remedy:
    rounded = float(f"{time:.10g}")
    start = (
        timedelta(days=rounded) if entry.given.dtype == pl.Duration else int(rounded) if rounded % 1 == 0 else rounded
    )
    later = Formula("at_least", entry.given.name or "ENTRY", start)
    keep = Message("Start later: keep the rows that outlive that time with ", Option("subset"))
    return Remedy(keep, ", and give ", Option("entry"), " as ", later, ".")


def _round_between(low: float, high: float) -> float:
    """A number of few digits that is at least `low`, and below `high`."""
    steps = 10.0 ** np.arange(np.floor(np.log10(high)) - 1, -12, -1)
    return float(next((up for up in np.ceil(low / steps) * steps if low <= up < high), low))
