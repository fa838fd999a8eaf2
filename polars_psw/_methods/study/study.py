"""What a report was asked for, as checked analyses. No row is read."""

from dataclasses import dataclass, fields
from typing import Any

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option, Part
from polars_psw._methods.effects.effect_table import scales_of
from polars_psw._methods.effects.group_means import GroupMeans
from polars_psw._methods.effects.regression import Regression
from polars_psw._methods.effects.wate import Effects
from polars_psw._methods.sensitivity.sensitivity import Sensitivity
from polars_psw._methods.sensitivity.tipping_point import TippingPoints
from polars_psw._methods.survival.contrasts import HazardRatios, RestrictedMeans, Risks
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._methods.survival.time_to_event import TimeToEvent
from polars_psw._run.breakdown import Breakdown
from polars_psw._spec import estimands
from polars_psw._spec.estimands import UNWEIGHTED, Estimand
from polars_psw._weights.state import DesignState


@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """The arguments of `Design.report`, as the user gave them."""

    outcome: Any = None
    estimand: Any = "ato"
    scale: Any = "difference"
    compare: Any = "reference"
    se: Any = "auto"
    augment: Any = None
    dropout: Any = None
    subgroups: Any = None
    refit: Any = True
    modifiers: Any = None
    family: Any = "gaussian"
    gamma: Any = None
    time: Any = None
    event: Any = None
    cause: Any = None
    censored: Any = 0
    entry: Any = None
    times: Any = None
    horizon: Any = None
    ties: Any = "breslow"
    median: Any = None
    level: Any = 0.95

    def given(self, *names: str) -> list[str]:
        """The names, among those given, of the options that are not at their defaults."""
        defaults = {field.name: field.default for field in fields(self)}

        def is_default(value: object, default: object) -> bool:
            only = value[0] if isinstance(value, tuple) and len(value) == 1 else value
            if default is None:
                return value is None or value is False
            return isinstance(only, str | int) and only == default

        return [name for name in names if not is_default(getattr(self, name), defaults[name])]


@dataclass(frozen=True, kw_only=True)
class OutcomeStudy:
    """The analyses of the outcomes. Each but the first is None unless it was asked for."""

    effects: Effects
    means: GroupMeans | None  # with three or more groups, for their joint test
    subgroups: Effects | None
    regression: Regression | None
    bounds: Sensitivity | None
    tipping_points: TippingPoints | None


@dataclass(frozen=True, kw_only=True)
class TimeStudy:
    """The analyses of a time to an event."""

    follow_up: FollowUp
    hazards: HazardRatios
    risks: Risks | None
    restricted_means: RestrictedMeans | None
    subgroups: list[TimeToEvent]  # the same again, for the weighted estimands alone


class Study:
    """A report's analyses. The main ones give the unweighted result first, for comparison."""

    def __init__(self, state: DesignState, options: StudyOptions) -> None:
        _refuse_strays(options)
        self.options = options
        self.asked = estimands.several(options.estimand)
        self.shown = estimands.several([UNWEIGHTED, *self.asked])
        self.level = check.between("level", options.level, 0, 1)
        self.breakdown = None
        if options.subgroups is not None:
            self.breakdown = Breakdown.of(state.roles, options.subgroups, options.refit)
        self._state = state
        self._errors = {"se": options.se, "level": options.level}
        self.outcomes = None if options.outcome is None else self._outcomes()
        self.survival = None if options.time is None else self._survival()

    def _outcomes(self) -> OutcomeStudy:
        state, options, errors = self._state, self.options, self._errors
        outcome = options.outcome
        models = {"augment": options.augment, "dropout": options.dropout}

        def effects(wanted: list[Estimand]) -> Effects:
            return Effects(state, outcome, wanted, scale=options.scale, compare=options.compare, **models, **errors)

        regression = bounds = tipping_points = None
        if options.modifiers is not None:
            model = {"modifiers": options.modifiers, "family": options.family, "offset": None}
            regression = Regression(state, outcome, None, self.asked, **model, dropout=options.dropout, **errors)
        if options.gamma is not None:
            weighted = [estimand for estimand in self.asked if estimand is not UNWEIGHTED] or self.asked
            bounds = Sensitivity(state, outcome, weighted, gamma=options.gamma, **errors)
            tipping_points = TippingPoints(state, outcome, weighted, **errors)
        return OutcomeStudy(
            effects=effects(self.shown),
            means=GroupMeans(state, outcome, self.asked, **models, **errors) if state.roles.group_count > 2 else None,
            subgroups=effects(self.asked) if self.breakdown else None,
            regression=regression,
            bounds=bounds,
            tipping_points=tipping_points,
        )

    def _survival(self) -> TimeStudy:
        state, options = self._state, self.options
        codes = {"cause": options.cause, "censored": options.censored}
        asked = FollowUp(state.roles, options.time, options.event, entry=options.entry, **codes)
        shared = {"compare": options.compare, **self._errors}

        def analyses(wanted: list[Estimand]) -> tuple[HazardRatios, Risks | None, RestrictedMeans | None]:
            risks = means = None
            if options.times is not None:
                risks = Risks(state, asked, wanted, times=options.times, scale=options.scale, **shared)
            if options.horizon is not None:
                scales = [scale for scale in scales_of(options.scale) if scale != "odds_ratio"] or "difference"
                means = RestrictedMeans(state, asked, wanted, horizon=options.horizon, scale=scales, **shared)
            return HazardRatios(state, asked, wanted, ties=options.ties, **shared), risks, means

        hazards, risks, means = analyses(self.shown)
        subgroups: list[TimeToEvent] = [own for own in analyses(self.asked) if own is not None and self.breakdown]
        return TimeStudy(follow_up=asked, hazards=hazards, risks=risks, restricted_means=means, subgroups=subgroups)


def _refuse_strays(options: StudyOptions) -> None:
    """Raise for an option that would change nothing, or that cannot be right with another."""
    if (options.time is None) != (options.event is None):
        raise DataError(Option("time"), " and ", Option("event"), " go together. Give both.", code="bad_argument")
    outcome, time = Option("outcome"), Message(Option("time"), " and ", Option("event"))
    needs: list[tuple[list[str], list[str], Part]] = [
        (["augment", "dropout", "modifiers", "gamma"], ["outcome"], outcome),
        (["cause", "censored", "entry", "times", "horizon", "ties"], ["time"], time),
        (["subgroups", "compare"], ["outcome", "time"], Message(outcome, ", or ", time)),
        (
            ["scale"],
            ["outcome", "times", "horizon"],
            Message(outcome, ", ", Option("times"), " or ", Option("horizon")),
        ),
        (["family"], ["modifiers"], Option("modifiers")),
        (["refit"], ["subgroups"], Option("subgroups")),
    ]
    for names, needed, words in needs:
        if (strays := options.given(*names)) and not options.given(*needed):
            raise DataError(
                Option(strays[0]), " has no effect without ", words, ". Give that too.", code="bad_argument"
            )
    if options.horizon is not None and options.cause is not None:
        finding = " asks for a restricted mean survival time, which is not given under competing events ("
        remedy = Message("). Compare the risks at that time, with ", Option("times"), ".")
        raise DataError(Option("horizon"), finding, Option("cause"), remedy, code="unsupported")
