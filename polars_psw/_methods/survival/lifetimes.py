"""Estimators for a time to an event."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_psw._base.messages import Name
from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._inference.estimate import Estimate, Influence, Observed, TwoValued, WeightedGroups
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, total
from polars_psw._numeric.survival.cox import Cox, log_ratios
from polars_psw._numeric.survival.life_table import KaplanMeier, LifeTable, from_the_end
from polars_psw._numeric.survival.time_grid import TimeGrid
from polars_psw._numeric.tally import Tally
from polars_psw._numeric.variance.curves import CurveInfluence, CurveRows
from polars_psw._spec.events import CAUSE, CENSORED, COMPETING
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.weighting import Weighting, require_weight


@dataclass(frozen=True, eq=False, kw_only=True)
class Lifetimes:
    """A time, a status and any entry, by the keys of their columns, laid on a grid."""

    time: str
    status: str
    entry: str | None
    competes: bool  # whether any status may be `COMPETING`
    grid: TimeGrid  # of all events, even those of trimmed rows, which a replicate may keep
    names: list[Name]  # of the groups

    @cached_property
    def _key(self) -> bytes:
        """A digest of the grid, equal for any two that give the same places, so that the store holds those once."""
        return hashlib.blake2b(self.grid.times.tobytes() + self.grid.ends.tobytes()).digest()

    def places(self, block: Block) -> Ints:
        """The place on the grid of each row's time."""
        return block.memo((self.time, self._key), lambda: self.grid.places(block.values(self.time)), lasting=True)

    def entries(self, block: Block) -> Ints | None:
        """The place on the grid of each row's entry; None if there are no entries.

        A row is at risk at its own event, even if it entered within round-off of it.
        """
        if (entry := self.entry) is None:
            return None

        def compute() -> Ints:
            last = self.places(block) - (block.array(self.status) != CENSORED)
            return np.clip(self.grid.places(block.values(entry)), 0, np.maximum(last, 0))

        return block.memo((entry, self.time, self.status, self._key), compute, lasting=True)

    def tally(self, block: Block, places: Ints, values: Floats) -> Tally:
        """The sums of `values` (k × rows) by group and place."""
        size = len(self.grid.times) + 1
        return Tally(len(self.names) * size, group_of(block).astype(np.intp) * size + places, values.T)

    def by_place(self, tally: Tally) -> Floats:
        """The totals of a `tally`, as k × groups × places."""
        return tally.totals().T.reshape(-1, len(self.names), len(self.grid.times) + 1)

    def table(self, weighting: Weighting) -> Plan[LifeTable]:
        """The weight that leaves with each status at each place, in each group."""
        codes = np.arange(COMPETING + self.competes)[:, None]

        def sums(block: Block) -> tuple[Tally, ...]:
            w, status, entries = weighting.weights(block), block.array(self.status), self.entries(block)
            leaving = self.tally(block, self.places(block), w * (status == codes))
            if entries is None:
                return (leaving,)
            rows = 1.0 * (w != 0)
            counts = self.tally(block, self.places(block), np.stack([rows, rows * (status != CENSORED)]))
            return leaving, counts, self.tally(block, entries, np.stack([w, rows]))

        leaving, *more = map(self.by_place, (yield from total(sums)))
        competing = leaving[COMPETING] if self.competes else 0.0
        table = LifeTable(events=leaving[CAUSE], competing=competing, censored=leaving[CENSORED])
        require_weight(table.totals, weighting.target.name, self.names)
        if not more:
            return table
        (exits, events), (entered, arrivals) = more
        at_risk = from_the_end(exits - arrivals)
        return replace(table, entries=entered, anyone=at_risk > 0, outlived=at_risk > events)

    def survival(self, weighting: Weighting, fit: KaplanMeier, group: int, places: Ints) -> Estimate:
        """One group's chance of no event, at these places, which ascend."""
        drift, jump = fit.drift[group], fit.jump[group]
        curve = _Curve(self, weighting, group, places, drifts=drift[None], shares=np.ones((1, len(places))))
        survival = fit.survival[group, places]
        influence = curve.influence(at_event=-jump[None], at_cause=None, scale=survival * (survival != 1))
        return self._curve(weighting, fit, group, survival, influence)

    def incidence(self, weighting: Weighting, fit: KaplanMeier, group: int, places: Ints) -> Estimate:
        """One group's risk of the cause, at these places, which ascend."""
        found, jump = fit.incidence, fit.jump[group]
        risk, to_come = found.risk[group, places], found.to_come[group]
        drifts = np.stack([found.drift[group], -fit.drift[group]])
        curve = _Curve(self, weighting, group, places, drifts, shares=np.stack([np.ones(len(places)), to_come[places]]))
        at_event = np.stack([-to_come * jump, jump])
        influence = curve.influence(
            at_event=at_event, at_cause=found.gain[group], scale=1.0 * (risk != 0) * (risk != 1)
        )
        return self._curve(weighting, fit, group, risk, influence)

    def _curve(
        self, weighting: Weighting, fit: KaplanMeier, group: int, values: Floats, influence: CurveInfluence[Block]
    ) -> Estimate:
        compared = np.broadcast_to(np.arange(len(self.names)) == group, (len(values), len(self.names)))
        weighted_groups = WeightedGroups(weighting=weighting, totals=fit.table.totals, compared=compared)
        return Estimate(values=values, influence=influence, weighting=weighting, weighted_groups=weighted_groups)

    def risks(self, weighting: Weighting, fit: KaplanMeier, time: float, censored_before: Floats) -> Estimate:
        """Each group's risk of the cause by one time. `censored_before` is its share that was lost by then."""
        found, totals, place = fit.incidence, fit.table.totals, self.grid.places(np.array([time]))[0]
        risk, to_come = found.risk[:, place], found.to_come[:, place, None]
        varies = ((risk != 0) & (risk != 1))[:, None]

        def influence(block: Block) -> Influence:
            z, own, status, entries = group_of(block), self.places(block), block.array(self.status), self.entries(block)
            later = to_come[z, 0]

            def drifted(until: Ints) -> Floats:
                until = np.minimum(until, place)
                return np.asarray(found.drift[z, until] - later * fit.drift[z, until])

            out = drifted(own) if entries is None else drifted(own) - drifted(entries)
            events = np.flatnonzero((status != CENSORED) & (own <= place))
            at = z[events], own[events]
            gained = (status[events] == CAUSE) * found.gain[at]
            forgone = (found.to_come[at] - later[events]) * fit.jump[at]
            out[events] += gained - forgone
            return Influence(membership(block, len(risk)) * varies * (out * weighting.weights(block)))

        def had_it(block: Block, rows: slice) -> Floats:
            return np.asarray(1.0 * ((block.array(self.status)[rows] == CAUSE) & (self.places(block)[rows] <= place)))

        weighted_groups = WeightedGroups(
            weighting=weighting,
            totals=totals,
            compared=np.eye(len(risk), dtype=bool),
            two_valued=TwoValued(risk),
            observed=Observed(values=had_it, subject=f"whether the event came by time {time:.10g}", is_of_times=True),
            followed=1 - censored_before,
        )
        return Estimate(values=risk, influence=influence, weighting=weighting, weighted_groups=weighted_groups)

    def restricted_means(self, weighting: Weighting, fit: KaplanMeier, horizon: float) -> Estimate:
        """Each group's area under its curve, up to the horizon."""
        areas, drift, jump = fit.restricted_mean(self.grid.times, horizon)

        def influence(block: Block) -> Influence:
            z, place, entries = group_of(block), self.places(block), self.entries(block)
            own = drift[z, place] - block.values(self.status) * jump[z, place]
            if entries is not None:
                own -= drift[z, entries]
            return Influence(membership(block, len(areas)) * (weighting.weights(block) * own))

        def lived(block: Block, rows: slice) -> Floats:
            ended = block.array(self.status)[rows] != CENSORED
            return np.where(ended, np.minimum(block.values(self.time)[rows], horizon), horizon)

        weighted_groups = WeightedGroups(
            weighting=weighting,
            totals=fit.table.totals,
            compared=np.eye(len(areas), dtype=bool),
            observed=Observed(values=lived, subject="the time to an event before the horizon", is_of_times=True),
        )
        return Estimate(values=areas, influence=influence, weighting=weighting, weighted_groups=weighted_groups)

    def hazard_ratios(self, weighting: Weighting, table: LifeTable, fits: list[Cox], pairs: Ints) -> Estimate:
        """For each pair of a reference and a group (2 × pairs), the log of the hazard ratio for the cause."""
        reference, group = pairs

        def influence(block: Block) -> Influence:
            event = 1.0 * (block.array(self.status) == CAUSE)
            derivatives = np.zeros((len(self.names), block.height))
            for fit in fits:
                derivatives += fit.derivatives(group_of(block), self.entries(block), self.places(block), event)
            return Influence((derivatives[group] - derivatives[reference]) * weighting.weights(block))

        alone = np.eye(len(self.names), dtype=bool)
        return Estimate(
            values=log_ratios(fits, pairs),
            influence=influence,
            weighting=weighting,
            weighted_groups=WeightedGroups(
                weighting=weighting, totals=table.totals, compared=alone[group] | alone[reference]
            ),
        )

    def ties(self, weighting: Weighting) -> Plan[Ints]:
        """How many rows that have weight have the event of the cause at each place."""
        row_weights = weighting.scored.row_weights

        def counts(block: Block) -> Tally:
            counted = (weighting.weights(block) != 0) & (block.array(self.status) == CAUSE)
            return self.tally(block, self.places(block), (counted * row_weights.counts(block))[None])

        return np.asarray(self.by_place((yield from total(counts)))[0].sum(axis=0).astype(np.int64))

    def effective_sizes(self, weighting: Weighting, table: LifeTable) -> Plan[Floats]:
        """The effective size of each risk set (groups × places). It is only for rows that have entries."""
        row_weights = weighting.scored.row_weights

        def changes(block: Block) -> Tally:
            squares, entries = weighting.weights(block)[None] ** 2 / row_weights.copies(block), self.entries(block)
            assert entries is not None
            return self.tally(block, self.places(block), squares) + self.tally(block, entries, -squares)

        squares = from_the_end(self.by_place((yield from total(changes)))[0])
        return np.where((table.at_risk > 0) & (squares > 0), table.at_risk**2 / squares, 0.0)


@dataclass(frozen=True, eq=False)
class _Curve:
    """A curve on which a row acts as Σ_k shares[k, t]·(the change in drifts[k] while it is at risk, up to t)."""

    lifetimes: Lifetimes
    weighting: Weighting
    group: int
    places: Ints  # the times t
    drifts: Floats  # k × all places
    shares: Floats  # k × times; the first is 1

    def influence(self, *, at_event: Floats, at_cause: Floats | None, scale: Floats) -> CurveInfluence[Block]:
        """The curve's influence, given the jumps at a row's event.

        An event adds `at_event` to the changes in the drifts, and one of the cause adds `at_cause` to the first as
        well.
        """
        lifetimes, weighting, group, drifts = self.lifetimes, self.weighting, self.group, self.drifts
        first_time = np.searchsorted(self.places, np.arange(drifts.shape[1]))  # that is not before each place

        def rows(block: Block) -> CurveRows:
            w = weighting.weights(block)
            own = np.flatnonzero((group_of(block) == group) & (w != 0))
            place, status, w = lifetimes.places(block)[own], block.array(lifetimes.status)[own], w[own]
            after, during = np.zeros((2, len(drifts) + 1, len(own)))
            after[:-1] = drifts[:, place] + (status != CENSORED) * at_event[:, place]
            if at_cause is not None:
                after[0] += (status == CAUSE) * at_cause[place]
            during[-1] = 1.0
            entries = lifetimes.entries(block)
            if entries is None:
                return CurveRows(own, first_time[place], after * w, during * w)
            during[:-1] = -drifts[:, entries[own]]
            after[:-1] += during[:-1]
            return CurveRows(own, first_time[place], after * w, during * w, first_time[entries[own]])

        staying = (self.shares * drifts[:, self.places]).sum(axis=0)
        return CurveInfluence(rows=rows, shared=np.vstack([self.shares, staying]), scale=scale)


def event_times(time: str, status: str, row_weights: RowWeights, *, only: int | None = None) -> Plan[Floats]:
    """The distinct times of the analysed rows' events, or of those with `only` one status, in ascending order."""

    def times(block: Block) -> list[Floats]:
        found = block.array(status)
        wanted = found != CENSORED if only is None else found == only
        return [np.unique(block.values(time)[wanted & (row_weights.counts(block) > 0)])]

    return np.unique(np.concatenate((yield from total(times))))


def follow_up(time: str, weighting: Weighting) -> Plan[Floats]:
    """Each group's last time, among its rows that have weight."""
    groups = weighting.scored.row_weights.groups

    def last(block: Block) -> list[Floats]:
        return [(membership(block, groups) * (weighting.weights(block) > 0) * block.values(time)).max(axis=1)]

    return np.asarray(np.max((yield from total(last)), axis=0))
