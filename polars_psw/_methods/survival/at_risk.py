"""The numbers at risk, and the events so far."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._numeric.survival.life_table import from_the_end
from polars_psw._numeric.survival.time_grid import TimeGrid
from polars_psw._run.description import Description
from polars_psw._run.facts import CallFacts
from polars_psw._run.request import Reads
from polars_psw._run.result import ResultPart
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.events import CAUSE
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit


class AtRisk(Description):
    """The request of `Design.at_risk`."""

    columns = "estimand group time n_at_risk n_events ess"

    def __init__(self, state: DesignState, asked: FollowUp, estimand: object, times: object) -> None:
        self.state = state
        self.wanted = estimands.several(estimand)
        self.reads = Reads(values=asked.values, others=asked.others, required=asked.values)
        self._asked = asked
        self._times = asked.times(times)

    def begin(self, run: Run) -> None:
        self._asked.check(run)

    def describe(self, run: Run, fitted: SubgroupFit) -> Plan[list[TableRows]]:
        found = yield from together(_numbers(run, self._asked, self._times, fitted, target) for target in run.targets)
        return [labels | numbers for labels, numbers in zip(self.blank([]), found, strict=True)]

    def blank(self, others: list[list[TableRows]]) -> list[TableRows]:
        groups, times = self.state.roles.group_count, self._times
        labels = {"group": np.repeat(np.arange(groups), len(times)), "time": np.tile(times, groups)}
        return [labels | {"estimand": estimand.name} for estimand in self.wanted]

    def facts(self, parts: list[list[ResultPart[list[TableRows]]]]) -> CallFacts:
        return replace(super().facts(parts), timing=self._asked.timing())


def _numbers(
    run: Run, asked: FollowUp, times: Floats, fitted: SubgroupFit, target: estimands.Target
) -> Plan[TableRows]:
    grid, weighting, unit = asked.grid(times), fitted.weighting(target), run.roles.unit
    row_weights, time, status = fitted.scored.row_weights, asked.time.key, asked.events.status.key
    entry = asked.entry.key if asked.entry else None

    def rows(block: Block) -> dict[str, Any]:
        return {
            "group": group_of(block),
            "time": block.values(time),
            "entry": np.zeros(block.height) if entry is None else block.values(entry),
            "event": 1.0 * (block.array(status) == CAUSE),
            "n": row_weights.counts(block),
            "w": weighting.weights(block),
        }

    sums = partial(_sums, grid, row_weights.groups)
    if unit is None:
        found = yield from total(lambda block: sums(**rows(block)))
    else:  # a row that matching has repeated counts once, with the sum of its weights
        key = unit.key
        frames = yield from total(lambda block: [pl.DataFrame(rows(block) | {"unit": block.series(key)})])
        units = pl.concat(frames).filter(pl.col("n") > 0).group_by(pl.exclude("n", "w"), maintain_order=True)
        found = sums(**{c.name: c.to_numpy() for c in units.agg(pl.col("w").sum(), n=1.0).drop("unit")})
    places = grid.places(times)
    n, weight, squares = from_the_end(found[:3])[..., places]
    events = np.cumsum(found[3], axis=1)[:, places - 1]
    ess = np.where((n > 0) & (squares > 0), weight**2 / squares, 0.0)
    return {"n_at_risk": n.ravel(), "n_events": events.ravel(), "ess": ess.ravel()}


def _sums(
    grid: TimeGrid, groups: int, *, group: Ints, time: Floats, entry: Floats, event: Floats, n: Floats, w: Floats
) -> Floats:
    """The changes in the risk set, and the events, at each place on the grid (4 × groups × places).

    The first three are the rows, weights and squared weights that leave, less those that enter.
    """
    size = len(grid.times) + 1
    first = group.astype(np.intp) * size

    def by_place(places: Ints, values: Floats) -> Floats:
        return np.bincount(first + places, values, groups * size).reshape(groups, size).astype(float)

    leaves = grid.places(time)
    enters = np.where(entry > 0, np.minimum(grid.places(entry), leaves), 0)  # an entry at 0 is at risk at 0
    changes = [by_place(leaves, v) - by_place(enters, v) for v in (n, w, np.where(n > 0, w * w / n, 0.0))]
    # An event counts from the first of the times that it is not after.
    at_a_time = (leaves > 0) & ~grid.beyond(time, grid.ends[leaves - 1])
    return np.array([*changes, by_place(leaves - at_a_time, n * event)], dtype=float)
