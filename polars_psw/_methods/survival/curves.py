"""Each group's curve: of survival, or of the cumulative incidence of one cause."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from polars_psw._inference.estimate import Estimate
from polars_psw._inference.inference import Inference
from polars_psw._inference.pooling import pooled_curve
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._methods.survival.lifetimes import event_times
from polars_psw._methods.survival.time_to_event import TimeToEvent, WeightedLifetimes
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, both
from polars_psw._run.estimation import Estimates, Estimators, Inferences
from polars_psw._run.interaction import Warn
from polars_psw._run.subgroups import each_subgroup, with_imputations
from polars_psw._run.table import TableRows
from polars_psw._spec.estimands import Target
from polars_psw._spec.events import CAUSE
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows, Weighting


class Curves(TimeToEvent):
    """The request of `Design.survival` or of `Design.incidence`, with a result for each group."""

    columns = "estimand group time estimate std_error conf_low conf_high"
    quantity: Literal["survival", "incidence"]

    def __init__(
        self, state: DesignState, asked: FollowUp, estimand: object, *, times: object, se: object, level: object,
        kind: Literal["survival", "incidence"] = "survival",
    ) -> None:  # fmt: skip
        super().__init__(state, asked, estimand, se=se, level=level)
        self.quantity = kind
        self._wanted_times = None if times is None else asked.times(times)
        self._common: list[Floats] = []  # for each result, the times of events in any of its imputations

    def check(self, run: Run) -> None:
        super().check(run)
        if self._wanted_times is None and run.roles.imputation is not None:
            found = with_imputations(run, each_subgroup(run, self._event_times, (), self.asked.values))
            self._common = [self.asked.grid(np.unique(np.concatenate(sets or [np.zeros(0)]))).times for sets in found]

    def estimators_of(self, weighted: WeightedLifetimes) -> Plan[Estimators]:
        lifetimes, wanted = weighted.lifetimes, self._wanted_times
        times = (yield from self._times_of_events(weighted)) if wanted is None else wanted
        own, known_until = yield from both(_own_places(weighted, times), weighted.known_until(times[-1]))
        curve = lifetimes.survival if self.quantity == "survival" else lifetimes.incidence

        def estimate(group: int, scored: ScoredRows) -> Plan[Estimate]:
            fit = yield from weighted.kaplan_meier(scored)
            return curve(weighted.weighting(scored), fit, group, own[group][0])

        def finish(results: Inferences) -> Inferences:
            return [found and at_times(group, found) for group, found in enumerate(results)]

        def at_times(group: int, found: Inference) -> Inference:
            unknown = weighted.is_beyond(times, known_until[group])
            if unknown.any() and wanted is not None:
                weighted.warn_of_end_of_follow_up(group, known_until[group], self.quantity, times[unknown])
            return found.at(own[group][1]).without(unknown)

        estimators = [partial(estimate, group) for group in range(len(own))]
        return Estimators(each=estimators, finish=finish, labels=times.tobytes())

    def pooled(self, results: Sequence[Inference]) -> Inference:
        found = pooled_curve(results)
        # Where one set reaches 0 or 1 the scale of the pooling changes, which must not turn the curve back.
        steady = (np.fmin if self.quantity == "survival" else np.fmax).accumulate(found.values)
        return replace(found, values=steady).without(np.isnan(found.values))

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        times = np.frombuffer(estimates.labels) if isinstance(estimates.labels, bytes) else self._wanted_times
        groups = range(self.state.roles.group_count)
        return [{"group": group, "time": times} | _columns(estimates.inference(group)) for group in groups]

    def _event_times(self, fitted: SubgroupFit) -> Plan[Floats]:
        return event_times(self.asked.time.key, self.asked.events.status.key, fitted.scored.row_weights, only=CAUSE)

    def _times_of_events(self, weighted: WeightedLifetimes) -> Plan[Floats]:
        grid = weighted.lifetimes.grid
        times = self._common[weighted.rows.subgroup.place] if self._common else grid.times
        if not self._common and (weighted.rows.scored.trim is not None or weighted.lifetimes.competes):
            of_cause = yield from self._event_times(weighted.rows)  # the grid also has trimmed rows and other causes
            times = times[np.unique(grid.places(of_cause)) - 1]
        if not len(times):
            value = int(self.quantity == "survival")
            weighted.warn(
                "no_events", f"There are no events, so {self.quantity} is {value} throughout; it is given at time 0."
            )
            return np.zeros(1)
        return times


def _own_places(weighted: WeightedLifetimes, times: Floats) -> Plan[list[tuple[Ints, Ints]]]:
    """For each group: the places on the grid at which its curve is needed, and which of those serves each time.

    A curve moves only at its own group's events, so it is worked out there and carried forward.
    """
    lifetimes = weighted.lifetimes
    plain = Target("unweighted", Unweighted())
    everyone = Weighting(weighted.rows.scored.untrimmed().tilted([plain]), plain)
    events = (yield from lifetimes.table(everyone)).events
    latest = np.maximum.accumulate((events > 0) * np.arange(events.shape[1]), axis=1)
    places = lifetimes.grid.places(times)
    return [np.unique(own[places], return_inverse=True) for own in latest]


def _columns(found: Inference | None) -> dict[str, Floats]:
    if found is None:
        return {}
    p = found.values
    if found.critical is None:
        low, high = found.limits
    else:  # the interval is made on log(−log p), and is a point where p is 0 or 1
        power = np.exp(found.critical * found.error / np.where((p > 0) & (p < 1), -p * np.log(p), 1.0))
        low, high = (np.where(np.isnan(power), np.nan, p**each) for each in (power, 1 / power))
    return {"estimate": p, "std_error": found.error, "conf_low": low, "conf_high": high}
