"""The charts of a design."""

from collections.abc import Sequence
from typing import Any, Literal

from polars_psw._api.answers import Time, Times
from polars_psw._api.effect_plots import EffectPlots
from polars_psw._base import checks as check
from polars_psw._methods.balance import balance, distribution
from polars_psw._methods.balance.calibration import Calibration
from polars_psw._methods.sensitivity.sensitivity import GAMMAS, Sensitivity
from polars_psw._methods.survival import drawn_curves
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._present.charts import balance_charts, curve_charts, estimate_charts, histograms
from polars_psw._present.charts.style import MOST_ROWS, Chart, checked_width
from polars_psw._run.runner import Runner
from polars_psw._spec import estimands
from polars_psw._spec.columns import IntoColumn, IntoColumns
from polars_psw._spec.estimands import IntoEstimands
from polars_psw._spec.options import StandardError


def _after_unweighted(estimand: IntoEstimands) -> list[estimands.Estimand]:
    return estimands.several([estimands.UNWEIGHTED, *estimands.several(estimand)])


class Plots(EffectPlots):
    """Plain Altair charts, drawn from aggregates. Each reads the rows at once, and holds its numbers as `.data`.

    They use the design's `labels`, and plain words for the rest. `.data` keeps the real names.

    Examples
    --------
    >>> chart = people.psw.design("smoker", ["age", "sex"]).plot.balance(["ato", "ate"])
    >>> chart.data["estimand"].unique(maintain_order=True).to_list()
    ['unweighted', 'ato', 'ate']
    """

    __slots__ = ()

    def balance(self, estimand: IntoEstimands = "ato", *, top: int | None = 100, width: int | None = None) -> Chart:
        """A Love plot: each term's absolute standardised difference, unweighted and under each estimand.

        A variable with two levels has one row. A Tudor design also shows the differences before matching.

        Parameters
        ----------
        estimand
            One or several target populations.
        top
            Keep so many terms: those whose largest difference, under any weighting, is greatest. `None` keeps all.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> chart = people.psw.design("smoker", ["age", "bmi"], labels={"bmi": "Body mass index"}).plot.balance()
        >>> chart.data["term_label"].unique(maintain_order=True).to_list()
        ['age', 'Body mass index']
        """
        top, width = None if top is None else check.whole("top", top, 1), checked_width(width)
        wanted = check.several(estimand)
        if wanted and self._state.parent is not None:
            wanted = ["unmatched", *wanted]
        result = balance.balance(self._state, wanted or estimand, None, False).result()
        return balance_charts.love(result, top, width=width)

    def asb(self, estimand: IntoEstimands = "ato", *, width: int | None = None) -> Chart:
        """Box plots of the terms' absolute standardised bias, unweighted and under each estimand.

        Parameters
        ----------
        estimand
            One or several target populations. A Tudor design also takes `"unmatched"`.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> chart = people.psw.design("smoker", ["age", "sex", "bmi"]).plot.asb("ate")
        >>> chart.data.drop_nulls("median")["estimand"].to_list()
        ['unweighted', 'ate']
        """
        width = checked_width(width)
        result = balance.balance(self._state, estimand, None, False).result()
        return balance_charts.boxes(result, width=width)

    def scores(
        self, estimand: IntoEstimands = "ato", *, bins: int = 40,
        scale: Literal["probability", "logit"] = "probability", width: int | None = None,
    ) -> Chart:  # fmt: skip
        """Histograms of the score, unweighted and under each estimand: mirrored, or on strips for three or more groups.

        Parameters
        ----------
        estimand
            One or several target populations.
        bins
            How many bars each group has.
        scale
            `"logit"` spreads out the scores near 0 and 1, with bins that are even on that scale. Scores of exactly 0
            or 1 then get bars of their own.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> chart = people.psw.design("smoker", ["age", "sex"]).plot.scores(bins=20, scale="logit")
        >>> chart.data["logit_low"].n_unique()
        20
        """
        bins, width = check.whole("bins", bins, 1), checked_width(width)
        logit = check.choice("scale", scale, ("probability", "logit")) == "logit"
        result = distribution.scores(self._state, _after_unweighted(estimand), bins, logit=logit)
        return histograms.scores(result, width=width)

    def distribution(
        self, column: IntoColumn, estimand: IntoEstimands = "ato", *, bins: int = 30, width: int | None = None
    ) -> Chart:
        """Any column's distribution in each group, unweighted and under each estimand.

        Parameters
        ----------
        column
            A name or an expression. Numbers and dates give histograms. Text, Booleans and the design's factors give
            bars.
        estimand
            One or several target populations.
        bins
            The most bins, or the most levels; the rarest levels are pooled.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> chart = people.psw.design("smoker", ["age", "sex"]).plot.distribution("sex")
        >>> chart.data["level"].unique(maintain_order=True).to_list()
        ['female', 'male']
        """
        bins, width = check.whole("bins", bins, 1), checked_width(width)
        found = distribution.of_column(self._state, column, _after_unweighted(estimand), bins)
        if found.numeric:
            return histograms.numbers(found, width=width)
        return histograms.levels(found, bins, width=width)

    def weights(self, estimand: IntoEstimands = "ato", *, bins: int = 30, width: int | None = None) -> Chart:
        """Histograms of each row's weight, as a multiple of the mean weight in its group.

        Parameters
        ----------
        estimand
            One or several target populations.
        bins
            How many bars each group has.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> people.psw.design("smoker", ["age", "sex"]).plot.weights("ate").data["n"].sum()
        2000
        """
        bins, width = check.whole("bins", bins, 1), checked_width(width)
        result = distribution.weights(self._state, estimands.several(estimand), bins)
        return histograms.weights(result, width=width)

    def calibration(self, *, bins: int = 10, width: int | None = None) -> Chart:
        """Observed against predicted shares of each compared group, in equal-count bins of its score.

        Parameters
        ----------
        bins
            How many points each group has.
        width
            Of a panel, in pixels. The panel is square.

        Examples
        --------
        >>> people.psw.design("smoker", ["age", "sex"]).plot.calibration(bins=5).data.height
        5
        """
        width = checked_width(width)
        result = Runner(Calibration(self._state, bins)).result()
        return estimate_charts.calibration(result, width=width)

    def survival(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, entry: IntoColumn | None = None,
        times: Times | None = None, horizon: Time | None = None, se: StandardError = "auto", level: float = 0.95,
        width: int | None = None,
    ) -> Chart:  # fmt: skip
        """The curves of `Design.survival` with their intervals, above the numbers at risk of `Design.at_risk`.

        Parameters
        ----------
        time, event, estimand, entry, se, level
            As for `Design.survival`.
        times
            Where the table has its numbers, each below a tick; by default, at round times.
        horizon
            The time at which the chart ends; by default, the end of follow-up.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> design = people.psw.design("smoker", ["age", "sex"])
        >>> design.plot.survival("time", "event", times=[0, 365, 730], horizon=730).data["time"].max()
        730.0
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, takes_cause=False)
        return self._curves(asked, estimand, width, kind="survival", times=times, horizon=horizon, se=se, level=level)

    def incidence(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, cause: Any = None,
        censored: Any = 0, entry: IntoColumn | None = None, times: Times | None = None, horizon: Time | None = None,
        se: StandardError = "auto", level: float = 0.95, width: int | None = None,
    ) -> Chart:  # fmt: skip
        """The curves of `Design.incidence` with their intervals, above the numbers at risk of `Design.at_risk`.

        Parameters
        ----------
        time, event, estimand, cause, censored, entry, se, level
            As for `Design.incidence`.
        times
            Where the table has its numbers, each below a tick; by default, at round times.
        horizon
            The time at which the chart ends; by default, the end of follow-up.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> chart = people.psw.design("smoker", ["age", "sex"]).plot.incidence("time", "event", horizon=730)
        >>> chart.data.filter(time=0)["estimate"].to_list()
        [0.0, 0.0]
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, cause=cause, censored=censored)
        return self._curves(asked, estimand, width, kind="incidence", times=times, horizon=horizon, se=se, level=level)

    def _curves(self, asked: FollowUp, estimand: IntoEstimands, width: int | None, **options: Any) -> Chart:
        width = checked_width(width) or curve_charts.WIDTH
        steps = min(10, max(3, width // 45))
        drawn = drawn_curves.curves(self._state, asked, estimand, most_rows=MOST_ROWS, steps=steps, **options)
        return curve_charts.curves(drawn, width=width)

    def sensitivity(
        self, outcome: IntoColumns, estimand: IntoEstimands = "ato", *, gamma: float | Sequence[float] = GAMMAS,
        se: StandardError = "auto", level: float = 0.95, width: int | None = None,
    ) -> Chart:  # fmt: skip
        """The bounds of `Design.sensitivity` and their interval against Γ, with the line of no effect.

        Parameters
        ----------
        outcome, estimand, se, level
            As for `Design.sensitivity`. Each outcome and estimand has a panel.
        gamma
            The values of Γ at which the bounds are worked out. Straight lines join them.
        width
            Of a panel, in pixels.

        Examples
        --------
        >>> chart = people.psw.design("smoker", ["age", "sex"]).plot.sensitivity("admitted", gamma=[1, 1.5, 2])
        >>> chart.data["gamma"].to_list()
        [1.0, 1.5, 2.0]
        """
        width = checked_width(width)
        request = Sensitivity(self._state, outcome, estimand, gamma=gamma, se=se, level=level)
        return estimate_charts.sensitivity(Runner(request).result(), width=width)
