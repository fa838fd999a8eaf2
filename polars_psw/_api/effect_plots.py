"""The forest plot, which a design and its subgroups have in common."""

from collections.abc import Mapping
from typing import Any, Literal

from polars_psw._api.answers import IntoDropout, Time, Times
from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option, Part
from polars_psw._methods.effects.means import SCALES
from polars_psw._methods.effects.wate import Effects
from polars_psw._methods.survival.contrasts import HazardRatios, RestrictedMeans, Risks
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._present.charts import estimate_charts
from polars_psw._present.charts.style import Chart, checked_width
from polars_psw._run.breakdown import Breakdown
from polars_psw._run.estimation import Estimation
from polars_psw._run.runner import Runner
from polars_psw._spec.columns import IntoColumn, IntoColumns
from polars_psw._spec.estimands import IntoEstimands
from polars_psw._spec.options import Compare, Outcome, Scale, StandardError
from polars_psw._weights.state import DesignState


class EffectPlots:
    """The chart that a design and its subgroups have in common."""

    __slots__ = ("_breakdown", "_state")

    def __init__(self, state: DesignState, breakdown: Breakdown | None = None) -> None:
        self._state = state
        self._breakdown = breakdown

    def effects(
        self, outcome: IntoColumns, estimand: IntoEstimands = "ato", *, scale: Scale | None = None,
        compare: Compare = "reference", se: StandardError = "auto", augment: bool | Outcome | None = None,
        dropout: IntoDropout = None, level: float = 0.95, event: IntoColumn | None = None, cause: Any = None,
        censored: Any = 0, entry: IntoColumn | None = None, ties: Literal["breslow", "efron"] | None = None,
        times: Times | None = None, horizon: Time | None = None, width: int | None = None,
    ) -> Chart:  # fmt: skip
        """A forest plot, with each estimate, its interval and its number of participants in columns.

        It shows `wate`, with a panel for each outcome. With `event` it shows `hazard_ratio`; with `times` too, `risk`;
        or with `horizon`, `rmst`. That of `subgroups` has a heading for each variable, with its test of interaction.

        Parameters
        ----------
        outcome
            One or several columns. With `event`, the one column of times.
        estimand
            One or several target populations.
        scale
            One of `"difference"`, which is the default, `"ratio"` and `"odds_ratio"`. A hazard ratio takes none.
        compare, se, level
            As for `wate`.
        augment, dropout
            As for `wate`; not with `event`.
        event
            The column that says how follow-up ended.
        cause, censored, entry
            As for `risk`. A restricted mean takes only `entry`.
        ties
            For a hazard ratio: `"breslow"`, which is the default, or `"efron"`.
        times
            Compare the risks at these times.
        horizon
            Compare the mean survival times up to this one.
        width
            Of the panel that holds the intervals, in pixels.

        Examples
        --------
        >>> design = people.psw.design("smoker", ["age", "sex"])
        >>> design.plot.effects("admitted", ["ato", "ate"], scale="ratio").data["estimand"].to_list()
        ['ato', 'ate']
        >>> design.subgroups("sex").plot.effects("time", event="event").data["scale"].to_list()
        ['hazard_ratio', 'hazard_ratio', 'hazard_ratio']
        """
        width, state = checked_width(width), self._state
        outcome = check.frozen(outcome)
        shared: dict[str, Any] = {"estimand": estimand, "compare": compare, "se": se, "level": level}
        one_scale = check.choice("scale", "difference" if scale is None else scale, SCALES)
        codes = {"cause": cause is not None, "censored": not (isinstance(censored, int) and censored == 0)}
        request: Estimation[Any]
        if event is None:
            others = {"entry": entry, "ties": ties, "times": times, "horizon": horizon}
            _refuse(Message("without ", Option("event"), ". Give that too"), **codes, **_given(others))
            request = Effects(state, outcome, scale=one_scale, augment=augment, dropout=dropout, **shared)
            return estimate_charts.forest(Runner(request, self._breakdown).result(), width=width)

        _refuse("for a time to an event. Leave it out", **_given({"augment": augment, "dropout": dropout}))
        if horizon is not None:
            reason = Message("with ", Option("horizon"), ", which asks for restricted means. Leave one out")
            _refuse(reason, **codes, **_given({"times": times, "ties": ties}))
        asked = FollowUp(
            state.roles, outcome, event, entry=entry, cause=cause, censored=censored, takes_cause=horizon is None
        )
        if horizon is not None:
            request = RestrictedMeans(state, asked, horizon=horizon, scale=one_scale, **shared)
        elif times is not None:
            _refuse(Message("with ", Option("times"), ", which asks for risks. Leave one out"), ties=ties is not None)
            request = Risks(state, asked, times=times, scale=one_scale, **shared)
        else:
            remedy = Message("Leave it out, or give ", Option("times"), " or ", Option("horizon"))
            _refuse(Message("for a hazard ratio. ", remedy), scale=scale is not None)
            request = HazardRatios(state, asked, ties="breslow" if ties is None else ties, **shared)
        return estimate_charts.forest(Runner(request, self._breakdown).result(), width=width)

    def __repr__(self) -> str:
        return f"Plots({', '.join(name for name in dir(self) if not name.startswith('_'))})"


def _given(options: Mapping[str, object]) -> dict[str, bool]:
    return {name: value is not None and value is not False for name, value in options.items()}


def _refuse(reason: Part, **given: bool) -> None:
    """Name the first of these options that was given."""
    for name, is_given in given.items():
        if is_given:
            raise DataError(Option(name), " does not apply ", reason, ".", code="bad_argument")
