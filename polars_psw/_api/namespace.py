"""`df.psw` and `lf.psw`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, Unpack, cast

import polars as pl

from polars_psw._api import tudor as _tudor
from polars_psw._api.answers import F, IntoDropout
from polars_psw._api.design import Design, open_state
from polars_psw._base import checks as check
from polars_psw._methods.effects.wate import Effects
from polars_psw._run.runner import Runner
from polars_psw._spec.columns import IntoColumn, IntoColumns
from polars_psw._spec.estimands import IntoEstimand, IntoEstimands
from polars_psw._spec.options import Compare, DesignOptions, MatchOptions, Outcome, Scales, StandardError
from polars_psw._spec.terms import Covariates

if TYPE_CHECKING:
    from polars_psw._present.tables.shown import ShownTable


class FrameNamespace(Generic[F]):
    """Each shorthand makes a `psw.Design` and calls its method of the same name; the options are those of both."""

    def __init__(self, frame: F) -> None:
        self._frame: F = frame

    def design(
        self, treatment: IntoColumn, covariates: Covariates | None = None, **options: Unpack[DesignOptions]
    ) -> Design[F]:
        """A design on this frame, which fits the scores once and uses them for every result.

        Parameters
        ----------
        treatment
            The column that gives each row's group.
        covariates
            What the groups should be alike in: names, selectors, expressions and terms such as `psw.spline`.
        **options
            Those of `psw.Design`, such as `treated`, `groups`, `by`, `missing` and `survey`.

        Examples
        --------
        >>> design = people.psw.design("smoker", ["age", "sex"])
        >>> design.summary()["n"].to_list()
        [1445, 555]
        """
        return cast(Design[F], Design(self._frame, treatment, covariates, **options))

    def propensity(
        self, treatment: IntoColumn, covariates: Covariates | None = None, *, name: str = "propensity",
        **options: Unpack[DesignOptions],
    ) -> F:  # fmt: skip
        """The frame with each row's propensity score added.

        Parameters
        ----------
        treatment
            The column that gives each row's group.
        covariates
            What the groups should be alike in: names, selectors, expressions and terms such as `psw.spline`.
        name
            Of the new column. With three or more groups, each gets a column `<name>_<group>`.
        **options
            Those of `psw.Design`, such as `treated`, `groups`, `by`, `missing` and `survey`.

        Examples
        --------
        >>> people.psw.propensity("smoker", ["age", "sex"])["propensity"].is_between(0, 1).all()
        True
        """
        return self.design(treatment, covariates, **options).propensity(name)

    def weights(
        self, treatment: IntoColumn, covariates: Covariates | None = None, estimand: IntoEstimand = "ato", *,
        name: str = "balancing_weight", score_name: str | None = "propensity", stabilize: bool = False,
        **options: Unpack[DesignOptions],
    ) -> F:  # fmt: skip
        """The frame with each row's score and balancing weight added.

        Parameters
        ----------
        treatment
            The column that gives each row's group.
        covariates
            What the groups should be alike in: names, selectors, expressions and terms such as `psw.spline`.
        estimand
            The population that the weights stand for. The default, `"ato"`, gives overlap weights.
        name
            Of the weight's column.
        score_name
            Of the score's column; None leaves it out.
        stabilize
            Whether to multiply each group's weights by its share of the analysed rows.
        **options
            Those of `psw.Design`, such as `treated`, `groups`, `by`, `missing` and `survey`.

        Examples
        --------
        >>> people.psw.weights("smoker", ["age", "sex"]).columns[-2:]
        ['propensity', 'balancing_weight']
        """
        design = self.design(treatment, covariates, **options)
        return design.weights(estimand, name=name, score_name=score_name, stabilize=stabilize)

    def balance(
        self, treatment: IntoColumn, covariates: Covariates | None = None, estimand: IntoEstimands = "ato", *,
        ks: bool = False, **options: Unpack[DesignOptions],
    ) -> F:  # fmt: skip
        """The balance table, unweighted and under each estimand.

        Parameters
        ----------
        treatment
            The column that gives each row's group.
        covariates
            What the groups should be alike in: names, selectors, expressions and terms such as `psw.spline`.
        estimand
            One weighting or a list of them.
        ks
            Whether to add the largest gap between the groups' distribution functions.
        **options
            Those of `psw.Design`, such as `treated`, `groups`, `by`, `missing` and `survey`.

        Examples
        --------
        >>> table = people.psw.balance("smoker", ["age"])
        >>> table.select("estimand", pl.col("smd").abs().round(3)).rows()
        [('unweighted', 0.683), ('ato', 0.0)]
        """
        return self.design(treatment, covariates, **options).balance(estimand, ks=ks)

    def wate(
        self, treatment: IntoColumn, covariates: Covariates | None, outcome: IntoColumns,
        estimand: IntoEstimands = "ato", *, scale: Scales = "difference", compare: Compare = "reference",
        se: StandardError = "auto", augment: bool | Outcome | None = None, dropout: IntoDropout = None,
        level: float = 0.95, **options: Unpack[DesignOptions],
    ) -> F:  # fmt: skip
        """The weighted average treatment effect, with its standard error.

        Parameters
        ----------
        treatment
            The column that gives each row's group.
        covariates
            What the groups should be alike in: names, selectors, expressions and terms such as `psw.spline`.
        outcome
            One column or a list of them.
        estimand
            One weighting or a list of them. The default, `"ato"`, gives overlap weights.
        scale
            `"difference"`, `"ratio"` or `"odds_ratio"`, or a list of them.
        compare
            `"reference"` sets each group against the first, and `"all"` gives every pair.
        se
            `"auto"`, `"sandwich"`, `"corrected"`, `"fixed"` or a `psw.Bootstrap`.
        augment
            True or a `psw.Outcome`, to add a model of the outcome.
        dropout
            True or some covariates, to weight for the rows that have no outcome.
        level
            Of the confidence interval.
        **options
            Those of `psw.Design`, such as `treated`, `groups`, `by`, `missing` and `survey`.

        Examples
        --------
        >>> people.psw.wate("smoker", ["age", "sex"], "spend").select("estimand", "n", "se_method").row(0)
        ('ato', 2000, 'sandwich')
        """
        outcome = check.frozen(outcome)
        state = open_state(self._frame, treatment, covariates, options, outcome)
        own = {"scale": scale, "compare": compare, "se": se, "augment": augment, "dropout": dropout, "level": level}
        table = Runner(Effects(state, outcome, estimand, **own), warn_of_refit=False).table()
        return cast(F, table.frame(eager=state.source.stable))

    def match(self, treatment: IntoColumn, covariates: Covariates | None = None, **options: Unpack[MatchOptions]) -> F:
        """The matched rows, with the set that each belongs to and its weight.

        Parameters
        ----------
        treatment
            The column that gives each row's group.
        covariates
            What the groups should be alike in: names, selectors, expressions and terms such as `psw.spline`.
        **options
            Those of `psw.match`, such as `caliper`, `ratio`, `replace` and `exact`.

        Examples
        --------
        >>> people.psw.match("smoker", ["age", "sex"], caliper=None).columns[-2:]
        ['match_id', 'match_weight']
        """
        return _tudor.match(self._frame, treatment, covariates, **options)

    def tudor(
        self, treatment: IntoColumn, covariates: Covariates, **options: Unpack[MatchOptions]
    ) -> _tudor.TudorDesign[F]:
        """A design that matches first, and then weights the matched rows to remove the imbalance that is left.

        Parameters
        ----------
        treatment
            The column that gives each row's group.
        covariates
            What the groups should be alike in: names, selectors, expressions and terms such as `psw.spline`.
        **options
            Those of `psw.tudor`, such as `caliper`, `ratio`, `replace` and `exact`.

        Examples
        --------
        >>> people.psw.tudor("smoker", ["age", "sex"]).matching().columns
        ['group', 'n', 'n_matched', 'n_unmatched']
        """
        return _tudor.tudor(self._frame, treatment, covariates, **options)

    def show(self, *, labels: Mapping[str, str] | None = None, digits: int | None = None) -> "ShownTable":
        """Lay a table of results out for people to read. A lazy one is collected.

        The estimate and its interval come first, and what all rows share goes into a caption. No row is moved.

        Parameters
        ----------
        labels
            Words to show in place of names: for a column (`"bmi"`), a level (`"sex=F"`), a group (`"group=1"`), an
            estimand (`"ato"`), a scale (`"ratio"`) or the estimate's heading (`"estimate"`).
        digits
            Decimal places. By default they follow the standard error.

        Returns
        -------
        ShownTable
            It prints in a terminal and renders in a notebook. Its `save(path)` writes .html, .md, .tex or .docx.

        Examples
        --------
        >>> effect = people.psw.wate("smoker", ["age", "sex"], "spend", ["ato", "att"])
        >>> effect.select("estimand", "estimate", "conf_low", "conf_high", "p_value").psw.show()
        ───────────────────────────────────────────────────
        Weighting                     Estimate (CI)       p
        ───────────────────────────────────────────────────
        Overlap weights          909 (778 to 1,039)  <0.001
        Weighted to the treated    819 (681 to 957)  <0.001
        ───────────────────────────────────────────────────
        """
        from polars_psw._present.tables.shown import ShownTable
        from polars_psw._present.words import Words

        words = Words(labels=check.labels(labels))
        if digits is not None:
            digits = check.whole("digits", digits, 0)
            check.between("digits", digits, 0, 21, closed=True)
        frame = self._frame.collect() if isinstance(self._frame, pl.LazyFrame) else self._frame
        return ShownTable(frame, words, digits)


pl.api.register_dataframe_namespace("psw")(FrameNamespace)
pl.api.register_lazyframe_namespace("psw")(FrameNamespace)
