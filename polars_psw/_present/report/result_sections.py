"""The sections on the estimates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from polars_psw._present.charts import curve_charts, estimate_charts
from polars_psw._present.charts.forest_rows import moment
from polars_psw._present.report import page
from polars_psw._present.report.exhibits import Exhibits
from polars_psw._present.words import IN_RESTRICTED_MEANS
from polars_psw._run.result import Result

_CAUSAL = "These are causal effects only if no confounder was left out."
_LINKS = {"gaussian": "the mean", "binomial": "the log-odds", "poisson": "the logarithm of the mean"}


def _forests(exhibits: Exhibits, result: Result, caption: str) -> Iterator[str]:
    """A forest plot for each scale."""
    for table in result.table.partition_by("scale", maintain_order=True):
        yield exhibits.figure(partial(estimate_charts.forest, replace(exhibits.labelled(result), table=table)), caption)


def effects(exhibits: Exhibits) -> Iterator[str]:
    """The section that compares the groups on each outcome."""
    found = exhibits.findings.outcomes
    if found is None:
        return
    notes = [] if found.dropout is None else [f"“{exhibits.words.estimand('unweighted')}” is weighted for dropout."]
    yield exhibits.estimates(found.effects.table, "Estimated effects", notes=notes)
    yield from _forests(exhibits, found.effects, f"Effects before and after weighting. {_CAUSAL}")
    if found.means is not None:
        yield exhibits.estimates(found.means.table, "The mean of each group")
    if found.regression is not None:
        yield exhibits.estimates(found.regression.table, f"Weighted regression, on the scale of {_LINKS[found.family]}")


def survival(exhibits: Exhibits) -> Iterator[str]:
    """The section that compares the groups on a time to an event."""
    found, facts = exhibits.findings.survival, exhibits.facts
    if found is None:
        return
    event = curve_charts.event_name(facts, found.timing)
    if drawn := found.curves:
        what = "Survival" if drawn.curves.call.quantity == "survival" else "Cumulative incidence"
        drawn = replace(drawn, curves=exhibits.labelled(drawn.curves))
        yield exhibits.figure(partial(curve_charts.curves, drawn), f"{what} in each weighted group: {event}.")
    for result in found.main:
        yield _timed_table(exhibits, result)
    if found.at_risk is not None:
        yield page.folded("Numbers at risk", exhibits.table(found.at_risk.table, "Numbers at risk, and events so far"))
    yield page.paragraph(_CAUSAL, "note")


def _timed_table(exhibits: Exhibits, result: Result) -> str:
    """The HTML table of a time-to-event result, with the event in its title.

    The `outcome` column is dropped, since it names the time where a reader looks for the event.
    """
    timing, shown = result.call.timing, result.table.drop("outcome")
    assert timing is not None
    event = curve_charts.event_name(exhibits.facts, timing)
    if result.call.quantity == "hazard_ratio":
        return exhibits.estimates(shown, f"{'Hazard' if timing.cause is None else 'Cause-specific hazard'} of {event}")
    if result.call.quantity == "restricted_mean":
        title = f"Mean time without {event}, up to {moment(exhibits.facts, timing, timing.horizon or 0)}"
        return exhibits.estimates(shown, title, IN_RESTRICTED_MEANS)
    time = "Days" if timing.in_days else exhibits.words.column(timing.time)
    return exhibits.estimates(shown, f"Risk of {event}", {"time": time})


def subgroups(exhibits: Exhibits) -> Iterator[str]:
    """The section on subgroups: each effect at each level of each variable."""
    outcomes, timed = exhibits.findings.outcomes, exhibits.findings.survival
    caption = "Effects in subgroups. Judge a difference between them by the test of interaction."
    if outcomes and outcomes.subgroups is not None:
        yield from _forests(exhibits, outcomes.subgroups, caption)
        yield page.folded("The same as a table", exhibits.estimates(outcomes.subgroups.table, "Effects in subgroups"))
    if timed is None:
        return
    for result in timed.subgroups:
        yield from _forests(exhibits, result, caption)
        yield page.folded("The same as a table", _timed_table(exhibits, result))


def hidden_confounding(exhibits: Exhibits) -> Iterator[str]:
    """The section on hidden confounding: the bounds, and the strength at which they reach no effect."""
    found = exhibits.findings.outcomes
    if found is None or found.bounds is None or found.tipping_points is None:
        return
    draw = partial(estimate_charts.sensitivity, exhibits.labelled(found.bounds))
    yield exhibits.figure(draw, "What the effect could be under hidden confounding. The bounds are conservative.")
    yield exhibits.table(found.bounds.table, "Bounds on the difference in means")
    yield exhibits.table(found.tipping_points.table, "Hidden confounding that would explain the effect away")
