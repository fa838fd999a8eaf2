"""The commands that estimate something. Each is named after the method of a design that it calls."""

from dataclasses import dataclass
from typing import Annotated, Any

import polars as pl

from polars_psw._cli import syntax
from polars_psw._cli.app import Output, app, open_input
from polars_psw._cli.flags import Text, Texts, flattened, refuse
from polars_psw._cli.options.balancing import PopulationFlags, RebalanceFlags
from polars_psw._cli.options.design import DesignFlags
from polars_psw._cli.options.effect import SummaryFlags, Wate
from polars_psw._cli.options.estimates import (
    AugmentFlags,
    ContrastFlags,
    DropoutFlags,
    ErrorFlags,
    Estimands,
    FollowUpFlags,
    NeededOutcomes,
    OptionalOutcomes,
    SubgroupFlags,
    effect,
)
from polars_psw._cli.options.reading import InputFlags
from polars_psw._cli.output import send_result
from polars_psw._methods.effects.group_means import GroupMeans
from polars_psw._methods.effects.regression import Regression
from polars_psw._methods.sensitivity.sensitivity import GAMMAS, Sensitivity
from polars_psw._methods.sensitivity.tipping_point import TippingPoints
from polars_psw._methods.survival.at_risk import AtRisk
from polars_psw._methods.survival.contrasts import Risks
from polars_psw._methods.survival.curves import Curves
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._present.tables.arrange import lay_out_result
from polars_psw._run.request import Request
from polars_psw._run.runner import Runner
from polars_psw._spec.estimands import IntoEstimand
from polars_psw._weights.state import DesignState


@dataclass(frozen=True, kw_only=True)
class _Opened:
    """A command's design on its opened input, with its estimands, outcomes and output."""

    state: DesignState
    schema: pl.Schema
    estimand: list[IntoEstimand]
    outcomes: Any
    output: str | None

    def follow_up(self, flags: FollowUpFlags) -> FollowUp:
        return FollowUp(self.state.roles, **flags.options(self.schema))

    def answer(self, request: Request[Any], subgroups: SubgroupFlags | None = None) -> None:
        """Run the request, and send its table to the output.

        The user sees no other table of the design, so a refit for an outcome with missing values needs no warning.
        """
        breakdown = subgroups.breakdown(self.state.roles) if subgroups else None
        send_result(Runner(request, breakdown, warn_of_refit=self.outcomes is None), self.output, lay_out_result)


@dataclass(frozen=True, kw_only=True)
class _Study:
    """The flags that all these commands take."""

    design: DesignFlags
    estimand: Estimands = None
    rebalance: RebalanceFlags
    other: PopulationFlags
    output: Output = None
    source: InputFlags

    def open(self, outcome: Texts = None) -> _Opened:
        self.other.protect(self.output)
        frame, schema = open_input(self.source, self.design, self.output)
        outcomes = syntax.columns(outcome, "--outcome", schema)
        return _Opened(
            state=self.design.state(frame, self.rebalance, outcomes),
            schema=schema,
            estimand=self.design.estimands(self.estimand, self.other, schema),
            outcomes=outcomes,
            output=self.output,
        )


@app.command()
@flattened
def wate(
    *, outcome: OptionalOutcomes = None, contrast: ContrastFlags, study: _Study, augment: AugmentFlags,
    dropout: DropoutFlags, follow_up: FollowUpFlags, summary: SummaryFlags, subgroups: SubgroupFlags, error: ErrorFlags,
) -> None:  # fmt: skip
    """Estimate the weighted average treatment effect, or compare survival.

    psw wate people.csv --treatment smoker --covariates age,sex --outcome spend

    With --time and --event in place of --outcome it gives the hazard ratio; with --times too, the survival curves.
    """
    on = study.open(outcome)
    models = {"augment": augment.option(on.schema), "dropout": dropout.option(on.schema)}
    asked = Wate(outcomes=on.outcomes, models=models, contrast=contrast, follow_up=follow_up, summary=summary)
    analysis = asked.analysis(on.state, {"estimand": on.estimand, **error.options()})
    if isinstance(analysis, Curves):
        refuse("on survival curves. Use --by, or psw risk", subgroups=subgroups.subgroups)
    on.answer(analysis, subgroups)


@app.command()
@flattened
def means(
    *, outcome: NeededOutcomes, study: _Study, augment: AugmentFlags, dropout: DropoutFlags, error: ErrorFlags
) -> None:
    """Estimate each group's weighted mean, and test that all are the same.

    psw means people.csv --treatment smoker --covariates age,sex --outcome spend
    """
    on = study.open(outcome)
    models = {"augment": augment.option(on.schema), "dropout": dropout.option(on.schema)}
    on.answer(GroupMeans(on.state, on.outcomes, on.estimand, **models, **error.options()))


@app.command()
@flattened
def regress(
    *,
    outcome: NeededOutcomes,
    regress_covariates: Annotated[Texts, effect("A,B,C", "The regression's terms, beside the group.")] = None,
    modifiers: Annotated[Texts, effect("A,B", "Terms that also enter times the group.")] = None,
    family: Annotated[str, effect("NAME", "gaussian (default), binomial or poisson.")] = "gaussian",
    offset: Annotated[Text, effect("COLUMN", "Added to the linear predictor.")] = None,
    study: _Study,
    dropout: DropoutFlags,
    error: ErrorFlags,
) -> None:
    """Fit a weighted regression of the outcome on the group, with errors that count the weights.

    psw regress people.csv --treatment smoker --covariates age,sex --outcome spend --modifiers sex
    """
    on = study.open(outcome)
    regression = Regression(
        on.state,
        on.outcomes,
        syntax.terms(regress_covariates, "--regress-covariates", on.schema),
        on.estimand,
        modifiers=syntax.terms(modifiers, "--modifiers", on.schema),
        family=family,
        offset=syntax.optional_column(offset, "--offset", on.schema),
        dropout=dropout.option(on.schema),
        **error.options(),
    )
    on.answer(regression)


@app.command()
@flattened
def sensitivity(
    *,
    outcome: NeededOutcomes,
    gamma: Annotated[Texts, effect("X,Y", "How far the odds of treatment may be off. Default: 1,1.25,1.5,2.")] = None,
    study: _Study,
    error: ErrorFlags,
) -> None:
    """Bound the effect under hidden confounding of some strengths.

    psw sensitivity people.csv --treatment smoker --covariates age,sex --outcome spend --gamma 1.5,2
    """
    on = study.open(outcome)
    gammas = syntax.numbers(gamma, "--gamma") or GAMMAS
    on.answer(Sensitivity(on.state, on.outcomes, on.estimand, gamma=gammas, **error.options()))


@app.command()
@flattened
def tipping_point(*, outcome: NeededOutcomes, study: _Study, error: ErrorFlags) -> None:
    """Find the least hidden confounding that could explain the effect away, and the E-values.

    psw tipping-point people.csv --treatment smoker --covariates age,sex --outcome admitted
    """
    on = study.open(outcome)
    on.answer(TippingPoints(on.state, on.outcomes, on.estimand, **error.options()))


@app.command()
@flattened
def risk(
    *, follow_up: FollowUpFlags, contrast: ContrastFlags, study: _Study, subgroups: SubgroupFlags, error: ErrorFlags
) -> None:
    """Compare the groups' risks of an event by some times, allowing for competing events.

    psw risk people.csv --treatment smoker --covariates age,sex --time time --event event --times 365,730
    """
    on = study.open()
    asked, times = on.follow_up(follow_up), follow_up.asked_times(needed=True)
    on.answer(Risks(on.state, asked, on.estimand, times=times, **contrast.options(), **error.options()), subgroups)


@app.command()
@flattened
def incidence(*, follow_up: FollowUpFlags, study: _Study, error: ErrorFlags) -> None:
    """Estimate each group's cumulative incidence of an event, allowing for competing events.

    psw incidence people.csv --treatment smoker --covariates age,sex --time time --event event
    """
    on = study.open()
    asked, times = on.follow_up(follow_up), follow_up.asked_times()
    curves = Curves(on.state, asked, on.estimand, times=times, kind="incidence", **error.options())
    on.answer(curves)


@app.command()
@flattened
def at_risk(*, follow_up: FollowUpFlags, study: _Study) -> None:
    """Count each group's rows at risk, and its events so far, at some times.

    psw at-risk people.csv --treatment smoker --covariates age,sex --time time --event event --times 0,365
    """
    on = study.open()
    on.answer(AtRisk(on.state, on.follow_up(follow_up), on.estimand, follow_up.asked_times(needed=True)))
