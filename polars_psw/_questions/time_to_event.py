"""The steps that the estimates from a life table have in common."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from polars_psw._base.messages import Part, listing, say
from polars_psw._estimators.lifetimes import Lifetimes, event_times, follow_up
from polars_psw._inference.methods import choose
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.life_table import KaplanMeier
from polars_psw._numeric.plan import Plan, Shared, both
from polars_psw._questions.analysis import Analysis, Inquire, Inquiry, Reads
from polars_psw._questions.bias.checks import check_follow_up
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._questions.bias.intervals import refuse_intervals
from polars_psw._questions.follow_up import FollowUp
from polars_psw._questions.thin_risk_sets import thin_risk_sets
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.state import DesignState, Question
from polars_psw._weights.weighting import ScoredRows, Weighting


@dataclass(frozen=True, kw_only=True)
class Case:
    """One set of rows under one estimand."""

    question: Question
    rows: FittedSubgroup
    target: Target
    lifetimes: Lifetimes
    entry: Column | None
    _fits: Shared[KaplanMeier] = field(default_factory=Shared)

    def weighting(self, scored: ScoredRows | None = None) -> Weighting:
        """Its weights, in the sample or in a replicate."""
        return self.rows.weighting(self.target, scored)

    def kaplan_meier(self, scored: ScoredRows) -> Plan[KaplanMeier]:
        """The groups' curves, which are worked out once for the sample and once for each replicate."""

        def plan() -> Plan[KaplanMeier]:
            return KaplanMeier((yield from self.lifetimes.table(self.weighting(scored))))

        return self._fits.get(scored, plan)

    def known_until(self, until: float) -> Plan[Floats]:
        """Each group's last time; or infinity, if no row outlives it. Warns if it is thinly followed before `until`."""
        last, fit = yield from both(
            follow_up(self.lifetimes.time, self.weighting()), self.kaplan_meier(self.rows.scored)
        )
        if self.entry is not None:
            for message in (yield from thin_risk_sets(self.lifetimes, self.weighting(), fit.table, self.entry, until)):
                self.note("thin_risk_set", message)
        return np.where(fit.survival[:, -1] > 0, last, np.inf)

    def is_beyond(self, times: Floats, last: float) -> Mask:
        """Whether each time is after the last by more than round-off."""
        unknown = times > last
        unknown[unknown] = self.lifetimes.grid.beyond(times[unknown], last)
        return unknown

    def note(self, code: str, *message: Part) -> None:
        """Warn about these rows."""
        self.question.note(code, self.rows, *message)

    def note_end_of_follow_up(self, group: int, last: float, measure: str, times: Floats) -> None:
        """Warn that a group has no value of the measure at these times, which are beyond its `last`."""
        finding = say(
            "Group {group} is followed only until {last:.10g}, so its {measure} at {times} {is null}.",
            group=self.lifetimes.names[group],
            last=last,
            measure=measure,
            times=listing(times.tolist()),
        )
        self.note("beyond_follow_up", finding)


class TimeToEvent(Analysis):
    """A question about a time to an event. Its one outcome is the time."""

    def __init__(self, state: DesignState, asked: FollowUp, estimand: object, *, se: object, level: object) -> None:
        self.state = state
        self.asked = asked
        self.wanted = estimands.several(estimand)
        self.method = choose(state, se, level, self.wanted)
        self.outcomes = [asked.time]
        self.reads = Reads(values=asked.values, others=asked.others, required=asked.values)

    def begin(self, question: Question, targets: list[Target]) -> None:
        self.asked.check(question)
        fits_scores = not question.roles.scores and not all(map(estimands.uses_no_score, self.wanted))
        if self.asked.entry and fits_scores and question.roles.covariates:
            refuse_intervals(question, self.asked.entry, self.asked.time)

    def prepare(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[Inquire]:
        asked, status = self.asked, self.asked.events.status.key
        times = event_times(asked.time.key, status, fitted.scored.untrimmed().row_weights)
        distinct, _ = yield from both(times, check_follow_up(question, fitted, asked, evidence))
        lifetimes = Lifetimes(
            time=asked.time.key,
            status=status,
            entry=asked.entry.key if asked.entry else None,
            competes=asked.events.cause is not None,
            grid=asked.grid(distinct),
            names=question.census.groups.names,
        )
        return partial(self._inquire, question, lifetimes)

    def _inquire(
        self, question: Question, lifetimes: Lifetimes, rows: FittedSubgroup, y: Column, target: Target
    ) -> Plan[Inquiry]:
        entry = self.asked.entry
        return self.inquiry(Case(question=question, rows=rows, target=target, lifetimes=lifetimes, entry=entry))

    @abstractmethod
    def inquiry(self, case: Case) -> Plan[Inquiry]:
        """What to estimate there."""
