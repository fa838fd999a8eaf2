"""The methods that a design and its `subgroups` share: balance, summary, effects and times to an event."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Generic, Literal, Self, TypeAlias, TypeVar, cast

import polars as pl

from polars_psw._methods.balance import balance
from polars_psw._methods.balance.summary import Summary
from polars_psw._methods.effects.wate import Effects
from polars_psw._methods.survival.contrasts import HazardRatios, RestrictedMeans, Risks
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._run.breakdown import Breakdown
from polars_psw._run.request import Request
from polars_psw._run.runner import Runner
from polars_psw._run.table import Table
from polars_psw._spec.columns import IntoColumn, IntoColumns
from polars_psw._spec.estimands import IntoEstimands
from polars_psw._spec.options import Compare, Outcome, Scales, StandardError
from polars_psw._spec.terms import Covariates
from polars_psw._weights.state import DesignState

F = TypeVar("F", pl.DataFrame, pl.LazyFrame)
Time: TypeAlias = float | timedelta
Times: TypeAlias = Time | Sequence[Time]
IntoDropout: TypeAlias = bool | Covariates | None


class Answers(Generic[F]):
    """The methods that a `Design` and its subgroups have in common."""

    __slots__ = ("_breakdown", "_eager", "_state")
    _state: DesignState
    _eager: bool
    _breakdown: Breakdown | None

    def _frame(self, table: Table) -> F:
        return cast(F, table.frame(eager=self._eager))

    def _answer(self, request: Request[Any]) -> F:
        return self._frame(Runner(request, self._breakdown).table())

    def balance(self, estimand: IntoEstimands = "ato", *, covariates: Covariates | None = None, ks: bool = False) -> F:
        """Compare the groups on each covariate, before and after weighting.

        A standardised mean difference under 0.1 in size is commonly taken as good balance. Overlap weights from a
        logistic model of two groups make it zero for every term of that model.

        Parameters
        ----------
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
            A Tudor design also takes `"unmatched"`, for its rows before matching.
        covariates
            Terms to check in place of the design's own, such as squares or products that the model does not have.
        ks
            Whether to add the Kolmogorov–Smirnov statistic, the largest gap between the groups' weighted distribution
            functions.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `estimand`, `term` and compared `group`, with the `"unweighted"` rows first. `mean` and
            `reference_mean` are the weighted means of that group and of the `reference` group, and `difference` is the
            first less the second. `smd` is the standardised mean difference: the difference over the groups' pooled
            standard deviation before weighting. `asb` is the absolute standardised bias: the size of the difference
            over the standard error of the unweighted one. `variance_ratio` is the group's weighted variance over the
            reference group's.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> table = design.balance().filter(pl.col("term").is_in(["age", "bmi"]))
        >>> table.select("estimand", "term", pl.col("mean", "reference_mean").round(1), pl.col("smd").abs().round(2))
        shape: (4, 5)
        ┌────────────┬──────┬──────┬────────────────┬──────┐
        │ estimand   ┆ term ┆ mean ┆ reference_mean ┆ smd  │
        │ ---        ┆ ---  ┆ ---  ┆ ---            ┆ ---  │
        │ str        ┆ str  ┆ f64  ┆ f64            ┆ f64  │
        ╞════════════╪══════╪══════╪════════════════╪══════╡
        │ unweighted ┆ age  ┆ 42.5 ┆ 51.3           ┆ 0.68 │
        │ unweighted ┆ bmi  ┆ 26.5 ┆ 27.7           ┆ 0.28 │
        │ ato        ┆ age  ┆ 45.3 ┆ 45.3           ┆ 0.0  │
        │ ato        ┆ bmi  ┆ 26.9 ┆ 26.9           ┆ 0.0  │
        └────────────┴──────┴──────┴────────────────┴──────┘
        """
        return self._frame(balance.balance(self._state, estimand, covariates, ks, self._breakdown).table())

    def summary(self, estimand: IntoEstimands = "ato") -> F:
        """Give each group's size, and how much precision the weights cost.

        Parameters
        ----------
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `estimand` and `group`. `n` counts the rows that are analysed, and `n_excluded` those lost to
            missing values, trimming or a weight of zero. `ess` is the effective sample size: the number of equally
            weighted rows that would be as precise. `max_weight_share` is the largest weight as a share of the group's
            total. `variance_inflation` is the factor by which the weights raise the variance of a comparison, if the
            outcome is equally variable in all rows.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.summary(["ato", "ate"]).select("estimand", "group", "n", pl.col("ess").round())
        shape: (4, 4)
        ┌──────────┬───────┬──────┬────────┐
        │ estimand ┆ group ┆ n    ┆ ess    │
        │ ---      ┆ ---   ┆ ---  ┆ ---    │
        │ str      ┆ bool  ┆ i64  ┆ f64    │
        ╞══════════╪═══════╪══════╪════════╡
        │ ato      ┆ false ┆ 1445 ┆ 969.0  │
        │ ato      ┆ true  ┆ 555  ┆ 503.0  │
        │ ate      ┆ false ┆ 1445 ┆ 1320.0 │
        │ ate      ┆ true  ┆ 555  ┆ 336.0  │
        └──────────┴───────┴──────┴────────┘
        """
        return self._answer(Summary(self._state, estimand))

    def wate(
        self, outcome: IntoColumns, estimand: IntoEstimands = "ato", *, scale: Scales = "difference",
        compare: Compare = "reference", se: StandardError = "auto", augment: bool | Outcome | None = None,
        dropout: IntoDropout = None, level: float = 0.95,
    ) -> F:  # fmt: skip
        """Estimate the weighted average treatment effect (WATE), with its confidence interval.

        Each group is weighted to resemble one target population, and the groups' weighted means of the outcome are then
        compared. The result is a causal effect only if the covariates hold every confounder.

        Parameters
        ----------
        outcome
            One or several outcome columns. Each is numeric, Boolean, Yes/No text, or a Duration, which is counted in
            days.
        estimand
            The target population, or a list of them. `"ato"` is the people who could be in either group (overlap
            weights), `"ate"` is everyone (inverse probability weights), `"att"` the treated and `"atc"` the controls.
            `"atm"` gives matching weights, `"aten"` entropy weights, and `"unweighted"` the crude comparison.
            `psw.trimmed`, `psw.clipped`, `psw.focal`, `psw.population` and `psw.Estimand` make others.
        scale
            `"difference"`, `"ratio"` or `"odds_ratio"`, or a list of them. For a 0/1 outcome the first two are the risk
            difference and the risk ratio. The interval and the test of a ratio are made on its logarithm.
        compare
            `"reference"` compares each group with the reference group. `"all"` compares every pair of groups, the later
            in `groups` against the earlier.
        se
            How the standard errors are found. `"sandwich"` counts the estimation of the scores. `"corrected"` adds
            corrections for few rows, clusters or events. `"fixed"` takes the weights as known. A `psw.Bootstrap`
            repeats every step. `"auto"` uses a survey's replicate weights if it has them. Otherwise it uses the
            sandwich, or `"fixed"` for learned and outside scores; and, unless there are strata, it takes the correction
            wherever that widens the interval by more than 10%.
        augment
            `True` or a `psw.Outcome`, to add a regression of the outcome in each group. That makes the estimate doubly
            robust for `"ate"`, `"att"`, `"atc"` and `psw.focal`.
        dropout
            How to weight for outcomes that are missing: `True` for the design's covariates, or a list of others. Rows
            with no outcome then stay in the score model. The rest are weighted by the inverse of their chance of having
            an outcome, given those covariates and the group.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `outcome`, `estimand`, `scale` and compared `group`. `mean` and `reference_mean` are the
            weighted means of that group and of the `reference` group. The effect is in `estimate`, with `std_error`,
            `conf_low`, `conf_high` and `p_value`. `df` gives the degrees of freedom of a t interval, and is otherwise
            null. `n` counts the rows that were analysed and `n_excluded` those that were left out. `se_method` says how
            the standard error was found.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.wate("spend", ["ato", "att"]).select("estimand", pl.col("estimate", "conf_low", "conf_high").round())
        shape: (2, 4)
        ┌──────────┬──────────┬──────────┬───────────┐
        │ estimand ┆ estimate ┆ conf_low ┆ conf_high │
        │ ---      ┆ ---      ┆ ---      ┆ ---       │
        │ str      ┆ f64      ┆ f64      ┆ f64       │
        ╞══════════╪══════════╪══════════╪═══════════╡
        │ ato      ┆ 1072.0   ┆ 943.0    ┆ 1201.0    │
        │ att      ┆ 963.0    ┆ 820.0    ┆ 1107.0    │
        └──────────┴──────────┴──────────┴───────────┘

        The risk ratio of a 0/1 outcome:

        >>> round(design.wate("admitted", scale="ratio")["estimate"].item(), 2)
        1.97
        """
        options = {"scale": scale, "compare": compare, "se": se, "augment": augment, "dropout": dropout, "level": level}
        return self._answer(Effects(self._state, outcome, estimand, **options))

    def risk(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, times: Times, cause: Any = None,
        censored: Any = 0, entry: IntoColumn | None = None, scale: Scales = "difference",
        compare: Compare = "reference", se: StandardError = "auto", level: float = 0.95,
    ) -> F:  # fmt: skip
        """Compare the groups' risks of an event by given times.

        The risks come from weighted Kaplan–Meier curves, or from the Aalen–Johansen estimator if events compete.
        Censoring is taken to be independent of the event within each weighted group.

        Parameters
        ----------
        time
            The column of times at which follow-up ended: numbers, or a Duration, which is counted in days.
        event
            The column that says how follow-up ended: Boolean, 0/1 or Yes/No text, or codes if you give a `cause`.
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
        times
            One or several times at which to compare the risks. For a Duration they may be `timedelta` objects.
        cause
            With competing events, the value of `event` that is of interest. Every other value competes with it, except
            that of `censored`.
        censored
            The value of `event` that marks censoring, or `None` if no row is censored.
        entry
            A column of times of delayed entry. A row is at risk after its entry, up to and including its `time`.
        scale
            `"difference"`, `"ratio"` or `"odds_ratio"`, or a list of them.
        compare
            `"reference"` compares each group with the reference group, and `"all"` compares every pair of groups.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            The column `time`, and then those of `wate`, where `mean` and `reference_mean` are the risks. At a time
            beyond a group's follow-up the result is null, with a warning.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> table = design.risk("time", "event", times=[365, 730])
        >>> table.select("time", pl.col("mean", "reference_mean", "estimate").round(3))
        shape: (2, 4)
        ┌───────┬───────┬────────────────┬──────────┐
        │ time  ┆ mean  ┆ reference_mean ┆ estimate │
        │ ---   ┆ ---   ┆ ---            ┆ ---      │
        │ f64   ┆ f64   ┆ f64            ┆ f64      │
        ╞═══════╪═══════╪════════════════╪══════════╡
        │ 365.0 ┆ 0.167 ┆ 0.095          ┆ 0.073    │
        │ 730.0 ┆ 0.264 ┆ 0.188          ┆ 0.077    │
        └───────┴───────┴────────────────┴──────────┘
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, cause=cause, censored=censored)
        options = {"times": times, "scale": scale, "compare": compare, "se": se, "level": level}
        return self._answer(Risks(self._state, asked, estimand, **options))

    def rmst(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, horizon: Time,
        entry: IntoColumn | None = None, scale: Scales = "difference", compare: Compare = "reference",
        se: StandardError = "auto", level: float = 0.95,
    ) -> F:  # fmt: skip
        """Compare the groups' restricted mean survival times (RMST).

        A group's RMST is its mean time free of the event up to the horizon, which is the area under its weighted
        survival curve. Unlike a hazard ratio, it does not assume proportional hazards.

        Parameters
        ----------
        time
            The column of times at which follow-up ended: numbers, or a Duration, which is counted in days.
        event
            The column that says whether follow-up ended with the event: Boolean, 0/1, or Yes/No text.
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
        horizon
            The time up to which survival is averaged. It must lie within every group's follow-up.
        entry
            A column of times of delayed entry. A row is at risk after its entry, up to and including its `time`.
        scale
            `"difference"` or `"ratio"`, or a list of both.
        compare
            `"reference"` compares each group with the reference group, and `"all"` compares every pair of groups.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            The columns of `wate`, where `mean` and `reference_mean` are the restricted means.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.rmst("time", "event", horizon=730).select(pl.col("mean", "reference_mean", "estimate").round(1))
        shape: (1, 3)
        ┌───────┬────────────────┬──────────┐
        │ mean  ┆ reference_mean ┆ estimate │
        │ ---   ┆ ---            ┆ ---      │
        │ f64   ┆ f64            ┆ f64      │
        ╞═══════╪════════════════╪══════════╡
        │ 617.0 ┆ 659.4          ┆ -42.5    │
        └───────┴────────────────┴──────────┘
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, takes_cause=False)
        options = {"horizon": horizon, "scale": scale, "compare": compare, "se": se, "level": level}
        return self._answer(RestrictedMeans(self._state, asked, estimand, **options))

    def hazard_ratio(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, cause: Any = None,
        censored: Any = 0, entry: IntoColumn | None = None, compare: Compare = "reference",
        ties: Literal["breslow", "efron"] = "breslow", se: StandardError = "auto", level: float = 0.95,
    ) -> F:  # fmt: skip
        """Estimate the hazard ratio, from a weighted Cox model whose only term is the group.

        With a `cause`, it is the cause-specific hazard ratio. If hazards are not proportional the ratio is an average
        that depends on the length of follow-up, so report a `risk` beside it.

        Parameters
        ----------
        time
            The column of times at which follow-up ended: numbers, or a Duration, which is counted in days.
        event
            The column that says how follow-up ended: Boolean, 0/1 or Yes/No text, or codes if you give a `cause`.
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
        cause
            With competing events, the value of `event` that is of interest. Every other value competes with it, except
            that of `censored`.
        censored
            The value of `event` that marks censoring, or `None` if no row is censored.
        entry
            A column of times of delayed entry. A row is at risk after its entry, up to and including its `time`.
        compare
            `"reference"` compares each group with the reference group, and `"all"` compares every pair of groups.
        ties
            The rule for events that share a time: `"breslow"`, as in Stata and SAS, or `"efron"`, as in R. Efron's is
            the more accurate where there are many ties.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            The columns of `wate`, with the hazard ratio in `estimate`. `mean` and `reference_mean` are null.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.hazard_ratio("time", "event").select(pl.col("estimate", "conf_low", "conf_high").round(2))
        shape: (1, 3)
        ┌──────────┬──────────┬───────────┐
        │ estimate ┆ conf_low ┆ conf_high │
        │ ---      ┆ ---      ┆ ---       │
        │ f64      ┆ f64      ┆ f64       │
        ╞══════════╪══════════╪═══════════╡
        │ 1.57     ┆ 1.32     ┆ 1.87      │
        └──────────┴──────────┴───────────┘
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, cause=cause, censored=censored)
        return self._answer(HazardRatios(self._state, asked, estimand, compare=compare, ties=ties, se=se, level=level))

    def __deepcopy__(self, memo: object) -> Self:
        return self
