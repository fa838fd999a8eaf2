"""Groups compared on a time to an event: by risks at a time, by restricted means, or by a hazard ratio."""

from functools import partial
from itertools import product

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Message, Option, Part, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._inference.estimate import Estimate
from polars_psw._methods.effects.effect_table import COLUMNS, effect_rows, pairs_of, scales_of
from polars_psw._methods.effects.means import contrasts
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._methods.survival.time_to_event import TimeToEvent, WeightedLifetimes
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, both, total
from polars_psw._numeric.survival.cox import TieSteps, fit_cox, log_ratios
from polars_psw._numeric.survival.life_table import LifeTable
from polars_psw._run.estimation import Estimates, Estimators, Inferences
from polars_psw._run.interaction import Warn
from polars_psw._run.table import TableRows
from polars_psw._spec.events import CENSORED
from polars_psw._weights.row_weights import membership
from polars_psw._weights.state import DesignState
from polars_psw._weights.weighting import ScoredRows

_MOST_TIE_EFFECT = 0.03  # the share by which Efron's hazard ratio may differ from Breslow's with no warning


class Risks(TimeToEvent):
    """The request of `Design.risk`, with a result for each time and scale."""

    columns = "time " + COLUMNS
    quantity = "risk"

    def __init__(
        self, state: DesignState, asked: FollowUp, estimand: object, *, times: object, scale: object, compare: object,
        se: object, level: object,
    ) -> None:  # fmt: skip
        super().__init__(state, asked, estimand, se=se, level=level)
        self._times = asked.times(times)
        self._cells = list(product(range(len(self._times)), scales_of(scale)))
        self._pairs = pairs_of(compare, state.roles.group_count)

    def estimators_of(self, weighted: WeightedLifetimes) -> Plan[Estimators]:
        lifetimes, times = weighted.lifetimes, self._times
        known_until, lost = yield from both(weighted.known_until(times[-1]), _lost_before(weighted, times))
        unknown = np.array([weighted.is_beyond(times, last) for last in known_until])
        for group in np.flatnonzero(unknown.any(axis=1)).tolist():
            weighted.warn_of_end_of_follow_up(group, known_until[group], "risk", times[unknown[group]])

        def estimate(when: int, scale: str, scored: ScoredRows) -> Plan[Estimate]:
            fit = yield from weighted.kaplan_meier(scored)
            risks = lifetimes.risks(weighted.weighting(scored), fit, times[when], lost[:, when])
            known = np.where(unknown[:, when], np.nan, risks.values)
            risks = risks.transformed(known, np.eye(len(unknown)), differences=True)
            return contrasts(risks, scale, self._pairs)

        def finish(results: Inferences) -> Inferences:
            for (when, scale), found in zip(self._cells, results, strict=True):
                if found is not None and (np.isnan(found.values) & ~unknown[self._pairs, when].any(axis=0)).any():
                    finding = say(
                        "At time {time:.10g} a group's risk is 0 or 1, so the result for {scale} {is null}. ",
                        time=times[when],
                        scale=Option("scale", scale),
                    )
                    weighted.warn("no_events", finding, Remedy("Use a difference there."))
            return results

        return Estimators(each=[partial(estimate, *cell) for cell in self._cells], finish=finish)

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        return [
            effect_rows(self.method, scale, self._pairs, estimates, place) | {"time": self._times[when]}
            for place, (when, scale) in enumerate(self._cells)
        ]


def _lost_before(weighted: WeightedLifetimes, times: Floats) -> Plan[Floats]:
    """The share of each group's weight that is censored before each time, or enters only after it (groups × times)."""
    lifetimes, weighting = weighted.lifetimes, weighted.weighting()

    def sums(block: Block) -> tuple[Floats, Floats]:
        w = membership(block, len(lifetimes.names)) * weighting.weights(block)
        ends = np.where(block.array(lifetimes.status) == CENSORED, block.values(lifetimes.time), np.inf)
        starts = -np.inf if lifetimes.entry is None else block.values(lifetimes.entry)
        return np.array([w @ ((ends < t * (1 - 1e-7)) | (starts > t)) for t in times]).T, w.sum(axis=1)

    lost, totals = yield from total(sums)
    return np.asarray(np.minimum(lost / totals[:, None], 1 - 1e-6))


class RestrictedMeans(TimeToEvent):
    """The request of `Design.rmst`, with a result for each scale."""

    columns = COLUMNS
    quantity = "restricted_mean"
    horizon: float

    def __init__(
        self, state: DesignState, asked: FollowUp, estimand: object, *, horizon: object, scale: object, compare: object,
        se: object, level: object,
    ) -> None:  # fmt: skip
        super().__init__(state, asked, estimand, se=se, level=level)
        self.horizon = asked.in_units("horizon", horizon, closed=False)
        self._scales = scales_of(scale, ("difference", "ratio"))
        self._pairs = pairs_of(compare, state.roles.group_count)

    def estimators_of(self, weighted: WeightedLifetimes) -> Plan[Estimators]:
        horizon = self.horizon
        known_until = yield from weighted.known_until(horizon)
        first = known_until.argmin()
        if weighted.is_beyond(np.array([horizon]), known_until[first]).item():
            finding = say(
                "The horizon must lie within every group's follow-up, but it is {horizon:.10g} and group {group} is "
                "followed only until {last:.10g}. ",
                horizon=horizon,
                group=weighted.lifetimes.names[first],
                last=known_until[first],
            )
            kind = FitError if weighted.run.is_one_of_many(weighted.rows) else DataError
            raise kind(finding, Remedy("Lower the horizon."), code="beyond_follow_up")

        def estimate(scale: str, scored: ScoredRows) -> Plan[Estimate]:
            fit = yield from weighted.kaplan_meier(scored)
            return contrasts(
                weighted.lifetimes.restricted_means(weighted.weighting(scored), fit, horizon), scale, self._pairs
            )

        return Estimators(each=[partial(estimate, scale) for scale in self._scales])

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        return [effect_rows(self.method, scale, self._pairs, estimates, i) for i, scale in enumerate(self._scales)]


class HazardRatios(TimeToEvent):
    """The request of `Design.hazard_ratio`."""

    columns = COLUMNS
    quantity = "hazard_ratio"

    def __init__(
        self, state: DesignState, asked: FollowUp, estimand: object, *, compare: object, ties: object, se: object,
        level: object,
    ) -> None:  # fmt: skip
        super().__init__(state, asked, estimand, se=se, level=level)
        self._efron = check.choice("ties", ties, ("breslow", "efron")) == "efron"
        self._pairs = pairs_of(compare, state.roles.group_count)

    def estimators_of(self, weighted: WeightedLifetimes) -> Plan[Estimators]:
        lifetimes, sample = weighted.lifetimes, weighted.weighting()
        table, ties = yield from both(lifetimes.table(sample), lifetimes.ties(sample))
        # Like the weights, a replicate's are multipliers: the number of steps at each place stays the sample's.
        steps = TieSteps.efron(ties)

        def estimate(scored: ScoredRows) -> Plan[Estimate]:
            weighting = weighted.weighting(scored)
            own = (yield from lifetimes.table(weighting)) if scored.row_weights.is_replicate else table
            found = lifetimes.hazard_ratios(weighting, own, fit_cox(own, steps if self._efron else None), self._pairs)
            if not scored.row_weights.is_replicate:
                _warn_of_no_events(weighted, table, self._pairs[:, np.isnan(found.values)])
                if steps is not None and not self._efron:
                    self._warn_of_ties(weighted, found.values, log_ratios(fit_cox(table, steps), self._pairs))
            return found

        return Estimators(each=[estimate])

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        return [effect_rows(self.method, "hazard_ratio", self._pairs, estimates, 0)]

    def _warn_of_ties(self, weighted: WeightedLifetimes, breslow: Floats, efron: Floats) -> None:
        gaps = np.nan_to_num(np.abs(np.expm1(efron - breslow)))
        if gaps[worst := gaps.argmax()] > _MOST_TIE_EFFECT:
            is_nearer_one = 0 <= breslow[worst] / efron[worst] < 1
            effect = "pulls the hazard ratio towards 1" if is_nearer_one else "changes the hazard ratio"
            weighted.warn(
                "tied_times",
                f"So many events share a time, or carry so much weight, that Breslow's rule {effect}: it gives "
                f"{np.exp(breslow[worst]):.3g}, and Efron's, which is more accurate, {np.exp(efron[worst]):.3g}. ",
                Remedy("Use ", Option("ties", "efron"), "."),
            )


def _warn_of_no_events(weighted: WeightedLifetimes, table: LifeTable, pairs: Ints) -> None:
    names = weighted.lifetimes.names
    for reference, group in pairs.T:
        none = [names[j] for j in (reference, group) if not table.events[j].any()]
        cause: Part = "one has no event while the other is at risk"
        if none:
            cause = Message("group ", none[0], " has no events")
        finding = say(
            "The hazard ratio of group {group} against {reference} {is null}, because {cause}, so it would be 0 or "
            "infinite. ",
            group=names[group],
            reference=names[reference],
            cause=cause,
        )
        weighted.warn("no_events", finding, Remedy("Ask risk for a difference, whose interval allows for few events."))
