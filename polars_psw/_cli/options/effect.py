"""The flags of `psw wate`, and which of the library's estimates they ask for."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

from polars_psw._base.errors import DataError
from polars_psw._cli import syntax
from polars_psw._cli.flags import Text, given, refuse
from polars_psw._cli.options.estimates import ContrastFlags, FollowUpFlags, follow_up
from polars_psw._methods.effects.wate import Effects
from polars_psw._methods.survival.contrasts import HazardRatios, RestrictedMeans
from polars_psw._methods.survival.curves import Curves
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._run.estimation import Estimation
from polars_psw._weights.state import DesignState

_NO_CAUSE = "Use psw risk or psw incidence for competing events"


@dataclass(frozen=True)
class SummaryFlags:
    """The flags that choose the summary of a time to an event: restricted means or a hazard ratio."""

    horizon: Annotated[float | None, follow_up("T", "Compare the mean survival times up to T.")] = None
    ties: Annotated[Text, follow_up("NAME", "For the hazard ratio: breslow (default) or efron.")] = None


@dataclass(frozen=True, kw_only=True)
class Wate:
    """The arguments of `psw wate` that decide which estimate it makes."""

    outcomes: Any
    models: dict[str, Any]  # `augment` and `dropout`
    contrast: ContrastFlags
    follow_up: FollowUpFlags
    summary: SummaryFlags

    def analysis(self, state: DesignState, shared: dict[str, Any]) -> Estimation[Any]:
        """The request that the flags ask for: effects, hazard ratios, restricted means or survival curves.

        `shared` holds `estimand`, `se` and `level`.
        """
        flags, summary, contrast = self.follow_up, self.summary, self.contrast
        if flags.time is None and flags.event is None:
            refuse("without --time and --event. Give those too", **asdict(summary), **asdict(flags))
            if self.outcomes is None:
                finding = "An effect needs an outcome. Give --outcome, or --time and --event."
                raise DataError(finding, code="bad_argument")
            return Effects(state, self.outcomes, **contrast.options(), **self.models, **shared)
        options = flags.options(state.roles.catalogue.schema)
        refuse("with --time and --event. Ask for one kind of effect at a time", outcome=self.outcomes, **self.models)
        if summary.horizon is None and flags.times is None:
            refuse("on a hazard ratio. Use psw risk, or give --horizon", scale=contrast.scale)
            own = {"compare": contrast.options()["compare"], "ties": "breslow"} | given(ties=summary.ties)
            return HazardRatios(state, FollowUp(state.roles, **options), **own, **shared)
        codes = {"cause": flags.cause, "censored": flags.censored}
        if summary.horizon is not None:
            refuse("with --horizon. Ask for one at a time", times=flags.times, ties=summary.ties)
            refuse(f"with --horizon. {_NO_CAUSE}", **codes)
            asked = FollowUp(state.roles, **options, takes_cause=False)
            return RestrictedMeans(state, asked, horizon=summary.horizon, **contrast.options(), **shared)
        refuse(f"on survival curves. {_NO_CAUSE}", **codes)
        refuse("on survival curves. To compare groups at a time, use psw risk", **asdict(contrast), ties=summary.ties)
        asked = FollowUp(state.roles, **options, takes_cause=False)
        return Curves(state, asked, times=syntax.numbers(flags.times, "--times"), **shared)
