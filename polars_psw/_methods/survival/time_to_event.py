"""The base of the requests about a time to an event, and the weighted lifetimes that their estimators share."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from polars_psw._base.messages import Part, listing, say
from polars_psw._inference.methods import choose
from polars_psw._methods.bias.evidence import Evidence
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._methods.survival.late_entry import check_follow_up
from polars_psw._methods.survival.lifetimes import Lifetimes, event_times, follow_up
from polars_psw._methods.survival.start_stop import refuse_intervals
from polars_psw._methods.survival.thin_risk_sets import thin_risk_sets
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, Shared, both
from polars_psw._numeric.survival.life_table import KaplanMeier
from polars_psw._run.estimation import Answer, Estimation, Estimators
from polars_psw._run.facts import CallFacts
from polars_psw._run.request import Reads
from polars_psw._run.result import ResultPart
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows, Weighting


@dataclass(frozen=True, kw_only=True)
class WeightedLifetimes:
    """The times to an event of one set of rows, weighted for one estimand."""

    run: Run
    rows: SubgroupFit
    target: Target
    lifetimes: Lifetimes
    entry: Column | None
    _fits: Shared[KaplanMeier] = field(default_factory=Shared)

    def weighting(self, scored: ScoredRows | None = None) -> Weighting:
        """The rows' weights under the estimand, in the sample or in the replicate that is `scored`."""
        return self.rows.weighting(self.target, scored)

    def kaplan_meier(self, scored: ScoredRows) -> Plan[KaplanMeier]:
        """The groups' curves, which are worked out once for the sample and once for each replicate."""

        def plan() -> Plan[KaplanMeier]:
            return KaplanMeier((yield from self.lifetimes.table(self.weighting(scored))))

        return self._fits.get(scored, plan)

    def known_until(self, until: float) -> Plan[Floats]:
        """The time up to which each group's curve is known: its last time, or infinity if the curve reaches 0.

        With entries, it warns of any risk set that is thin before `until`.
        """
        last, fit = yield from both(
            follow_up(self.lifetimes.time, self.weighting()), self.kaplan_meier(self.rows.scored)
        )
        if self.entry is not None:
            for message in (yield from thin_risk_sets(self.lifetimes, self.weighting(), fit.table, self.entry, until)):
                self.warn("thin_risk_set", message)
        return np.where(fit.survival[:, -1] > 0, last, np.inf)

    def is_beyond(self, times: Floats, last: float) -> Mask:
        """Whether each time is after the last by more than round-off."""
        unknown = times > last
        unknown[unknown] = self.lifetimes.grid.beyond(times[unknown], last)
        return unknown

    def warn(self, code: str, *message: Part) -> None:
        """Warn about these rows."""
        self.run.warn(code, self.rows, *message)

    def warn_of_end_of_follow_up(self, group: int, last: float, measure: str, times: Floats) -> None:
        """Warn that a group has no value of the measure at these times, which are beyond its `last`."""
        finding = say(
            "Group {group} is followed only until {last:.10g}, so its {measure} at {times} {is null}.",
            group=self.lifetimes.names[group],
            last=last,
            measure=measure,
            times=listing(times.tolist()),
        )
        self.warn("beyond_follow_up", finding)


class TimeToEvent(Estimation[Lifetimes]):
    """A request about a time to an event. Its one outcome is the time."""

    horizon: float | None = None  # of a restricted mean

    def __init__(self, state: DesignState, asked: FollowUp, estimand: object, *, se: object, level: object) -> None:
        self.state = state
        self.asked = asked
        self.wanted = estimands.several(estimand)
        self.method = choose(state, se, level, self.wanted)
        self.outcomes = [asked.time]
        self.reads = Reads(values=asked.values, others=asked.others, required=asked.values)

    def check(self, run: Run) -> None:
        self.asked.check(run)
        fits_scores = not run.roles.scores and not all(map(estimands.uses_no_score, self.wanted))
        if self.asked.entry and fits_scores and run.roles.covariates:
            refuse_intervals(run, self.asked.entry, self.asked.time)

    def prepare(self, run: Run, fitted: SubgroupFit, outcomes: list[Column]) -> Plan[Lifetimes]:
        asked, status = self.asked, self.asked.events.status.key
        times = event_times(asked.time.key, status, fitted.scored.untrimmed().row_weights)
        distinct, _ = yield from both(times, check_follow_up(run, fitted, asked, Evidence.of(self, run, fitted)))
        return Lifetimes(
            time=asked.time.key,
            status=status,
            entry=asked.entry.key if asked.entry else None,
            competes=asked.events.cause is not None,
            grid=asked.grid(distinct),
            names=run.data.groups.names,
        )

    def estimators(
        self, run: Run, fitted: SubgroupFit, y: Column, target: Target, prepared: Lifetimes
    ) -> Plan[Estimators]:
        times = WeightedLifetimes(run=run, rows=fitted, target=target, lifetimes=prepared, entry=self.asked.entry)
        return self.estimators_of(times)

    def facts(self, parts: list[list[ResultPart[Answer]]]) -> CallFacts:
        return replace(super().facts(parts), timing=self.asked.timing(self.horizon))

    @abstractmethod
    def estimators_of(self, weighted: WeightedLifetimes) -> Plan[Estimators]:
        """The estimators for one set of rows under one estimand."""
