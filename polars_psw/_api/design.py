"""`Design`, and the making of its state from the user's arguments. It coordinates, and computes nothing."""

import copy
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack, overload

import polars as pl

from polars_psw._api.answers import Answers, F, IntoDropout, Time, Times
from polars_psw._api.subgroups import Subgroups
from polars_psw._base import checks as check
from polars_psw._base.errors import DataError, require
from polars_psw._data.sources.intake import open_frame, source_for
from polars_psw._data.sources.partitions import Partitions
from polars_psw._io.inputs import inputs_of
from polars_psw._methods.balance.calibration import Calibration
from polars_psw._methods.balance.table_one import table_one
from polars_psw._methods.effects.by_score import EffectsByScore
from polars_psw._methods.effects.group_means import GroupMeans
from polars_psw._methods.effects.regression import Regression
from polars_psw._methods.scoring.fit import model_of
from polars_psw._methods.scoring.model import PropensityModel
from polars_psw._methods.scoring.rowwise import Rowwise
from polars_psw._methods.scoring.write_weights import write_weights
from polars_psw._methods.sensitivity.sensitivity import GAMMAS, Sensitivity
from polars_psw._methods.sensitivity.tipping_point import TippingPoints
from polars_psw._methods.study.study import StudyOptions
from polars_psw._methods.survival.at_risk import AtRisk
from polars_psw._methods.survival.curves import Curves
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._numeric.adjustment import METHODS
from polars_psw._present.describe import as_html, as_text
from polars_psw._run.breakdown import Breakdown
from polars_psw._run.facts import facts_of
from polars_psw._run.table import Table
from polars_psw._spec.columns import IntoColumn, IntoColumns
from polars_psw._spec.estimands import IntoEstimand, IntoEstimands
from polars_psw._spec.options import Compare, DesignOptions, FamilyName, Outcome, Scales, StandardError
from polars_psw._spec.roles import assign
from polars_psw._spec.terms import Covariates
from polars_psw._weights.fitting import score_model_for
from polars_psw._weights.state import DesignState
from polars_psw._weights.steps.recalibration import Recalibrate

if TYPE_CHECKING:
    from polars_psw._api.plots import Plots


def open_state(
    frame: object, treatment: object, covariates: object, options: DesignOptions, outcomes: object = None
) -> DesignState:
    """Check a design's arguments, and make its state. No row is read. Selectors skip the `outcomes`."""
    opened, catalogue = open_frame(frame)
    roles = assign(catalogue, treatment, covariates, options, outcomes)
    limit = check.byte_size("memory_limit", options.get("memory_limit", "2GB"))
    source = source_for(opened, roles, limit, options.get("spill", True))
    model = score_model_for(roles)
    if model.gathering:
        model.gathering.require_local(source)
    progress = options.get("progress")
    wanted = None if progress is None else check.flag("progress", progress)
    return DesignState(roles=roles, model=model, source=source, progress=wanted)


class Design(Answers[F]):
    """A study's design: which groups are compared, and on which covariates they are to be made alike.

    A design models each row's propensity score, which is its probability of being in the treated group given the
    covariates, and turns the scores into weights. It knows no outcome, so you can check and mend the balance before you
    see any effect. It never changes, and it fits its model when a method first needs it.

    If the frame is a DataFrame, the methods give DataFrames. If it is a LazyFrame they give LazyFrames, and no row is
    read until one is collected. `frame.psw.design(...)` is the same as `psw.Design(frame, ...)`.

    Parameters
    ----------
    frame
        The data, with one row for each participant: a Polars or pandas frame, a PyArrow table or dataset, or
        `psw.Partitions`.
    treatment
        The column that holds each row's group. Here and elsewhere, a column is a name or a Polars expression.
    covariates
        The terms of the score model: names, selectors, expressions, and the terms `psw.factor`, `psw.poly`,
        `psw.spline` and `psw.interact`, singly or in a list. Text enters as a factor. An empty list asks for no
        covariates.
    **options
        Any of the options below.

    Other Parameters
    ----------------
    treated : value
        The value that marks the treated. It is not needed for Boolean, 0/1, yes/no or true/false.
    groups : list
        All the groups, with the reference group first. It is required if there are more than two.
    subset : expression
        A Boolean expression that picks the rows to analyse. Unlike a filter, it keeps the whole structure of a survey
        or of clusters for the standard errors.
    by : column or list of columns
        Each combination of these columns' values gets a model of its own, and its own rows in each result.
    missing : str
        What a null or NaN does. By default it is an `"error"`. `"drop"` leaves the row out. `"indicator"` keeps a row
        that lacks a covariate, and adds a term that marks where that covariate is missing.
    model : str or Learner
        The score model: `"logit"`, which is the default, `"probit"`, `"nested_logit"` for ordered groups, or a
        `psw.Learner`. Without `rebalance`, only the logit of two groups gives overlap weights that balance exactly.
    score : column or list of columns
        Scores that were made elsewhere, so that nothing is fitted. Give one column, or one for each of three or more
        groups.
    trim : float or str
        A number α keeps the rows whose score is between α and 1 − α, and fits the model again on them. `"optimal"`
        chooses α by the rule of Crump and others (2009).
    base_weight : column
        Weights from an earlier step, such as a matching. They are taken as known.
    frequency : column
        Whole counts. Every result is that of the rows repeated so many times.
    imputation : column
        The column that numbers stacked, multiply imputed data sets. Each set gets its own fit, and the estimates are
        pooled by Rubin's rules.
    cluster : column or list of columns
        What identifies each row's cluster, for cluster-robust standard errors.
    survey : Survey
        The sampling weights and the design of a complex survey.
    labels : dict
        Words for charts and the report, by column (`"bmi"`) or by level (`"sex=F"`). Tables keep the real names.
    memory_limit : int or str
        A number of bytes, or text such as the default, `"2GB"`. Larger data are streamed, with the same results.
    spill : bool or path
        Whether a lazy query that is above `memory_limit` is kept in a nameless temporary file, so that it is read only
        once. That is the default, and a path names the folder for it. `False` writes nothing to disk, and reads the
        query again for each pass.
    progress : bool
        Whether long work shows a progress bar. By default it does in a terminal or a notebook.

    Examples
    --------
    >>> design = psw.Design(people, "smoker", ["age", "sex", "region", psw.spline("bmi"), "income", "insured"])
    >>> design.balance().filter(estimand="ato")["smd"].abs().max() < 1e-9
    True
    >>> design.wate("spend").select("outcome", pl.col("estimate", "conf_low", "conf_high").round())
    shape: (1, 4)
    ┌─────────┬──────────┬──────────┬───────────┐
    │ outcome ┆ estimate ┆ conf_low ┆ conf_high │
    │ ---     ┆ ---      ┆ ---      ┆ ---       │
    │ str     ┆ f64      ┆ f64      ┆ f64       │
    ╞═════════╪══════════╪══════════╪═══════════╡
    │ spend   ┆ 1078.0   ┆ 950.0    ┆ 1205.0    │
    └─────────┴──────────┴──────────┴───────────┘
    """

    __slots__ = ()

    @overload
    def __init__(
        self: "Design[pl.LazyFrame]", frame: pl.LazyFrame | Partitions, treatment: IntoColumn,
        covariates: Covariates | None = None, **options: Unpack[DesignOptions],
    ) -> None: ...  # fmt: skip
    @overload
    def __init__(
        self: "Design[pl.DataFrame]", frame: pl.DataFrame, treatment: IntoColumn,
        covariates: Covariates | None = None, **options: Unpack[DesignOptions],
    ) -> None: ...  # fmt: skip
    @overload
    def __init__(
        self: "Design[Any]", frame: object, treatment: IntoColumn,
        covariates: Covariates | None = None, **options: Unpack[DesignOptions],
    ) -> None: ...  # fmt: skip
    def __init__(
        self,
        frame: object,
        treatment: IntoColumn,
        covariates: Covariates | None = None,
        **options: Unpack[DesignOptions],
    ) -> None:
        self._state = open_state(frame, treatment, covariates, options)
        self._eager = self._state.source.stable
        self._breakdown = None

    @classmethod
    def _of(cls, state: DesignState, eager: bool) -> Self:
        design = cls.__new__(cls)
        design._state = state
        design._eager = eager
        design._breakdown = None
        return design

    def _with(self, state: DesignState) -> Self:
        design = copy.copy(self)
        design._state = state
        return design

    def propensity(self, name: str = "propensity") -> F:
        """Add each row's propensity score, its fitted probability of being treated, to the data.

        Parameters
        ----------
        name
            The name of the new column. With three or more groups there is a column `<name>_<group>` for each.

        Returns
        -------
        DataFrame or LazyFrame
            Every row of the input, in order, with the score. It is null on rows that are left out of the analysis.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.propensity().select("age", "smoker", pl.col("propensity").round(2)).head(3)
        shape: (3, 3)
        ┌─────┬────────┬────────────┐
        │ age ┆ smoker ┆ propensity │
        │ --- ┆ ---    ┆ ---        │
        │ i64 ┆ bool   ┆ f64        │
        ╞═════╪════════╪════════════╡
        │ 44  ┆ false  ┆ 0.37       │
        │ 46  ┆ true   ┆ 0.21       │
        │ 41  ┆ true   ┆ 0.3        │
        └─────┴────────┴────────────┘
        """
        return self._frame(Rowwise(self._state, check.text("name", name)).table())

    def weights(
        self, estimand: IntoEstimand = "ato", *, name: str = "balancing_weight", score_name: str | None = "propensity",
        stabilize: bool = False,
    ) -> F:  # fmt: skip
        """Add each row's propensity score and its weight to the data, for an analysis of your own.

        Other software will take these weights as known, so its standard errors will differ from those of `wate`.

        Parameters
        ----------
        estimand
            One target population, as for `wate`. The default, `"ato"`, gives overlap weights.
        name
            The name of the new column of weights.
        score_name
            The name of the new column of scores, or `None` to leave it out.
        stabilize
            Whether to multiply each group's weights by its share of the analysed rows. That changes no weighted mean
            within a group.

        Returns
        -------
        DataFrame or LazyFrame
            Every row of the input, in order, with the score and the weight. Both are null on rows that are left out of
            the analysis. The weight includes any sampling weight and base weight, and is not normalised.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.weights().select("smoker", pl.col("propensity", "balancing_weight").round(2)).head(3)
        shape: (3, 3)
        ┌────────┬────────────┬──────────────────┐
        │ smoker ┆ propensity ┆ balancing_weight │
        │ ---    ┆ ---        ┆ ---              │
        │ bool   ┆ f64        ┆ f64              │
        ╞════════╪════════════╪══════════════════╡
        │ false  ┆ 0.37       ┆ 0.37             │
        │ true   ┆ 0.21       ┆ 0.79             │
        │ true   ┆ 0.3        ┆ 0.7              │
        └────────┴────────────┴──────────────────┘
        """
        return self._frame(
            Rowwise(self._state, score_name, estimand, check.text("name", name), stabilize=stabilize).table()
        )

    def write_weights(self, directory: str | os.PathLike[str], estimand: IntoEstimand = "ato") -> None:
        """Write the result of `weights` to a folder of Parquet files, with one file for each partition.

        With `psw.Partitions`, each worker writes its own rows. Any other design writes one file.

        Parameters
        ----------
        directory
            A local folder, which any workers must share. The files replace those that an earlier call wrote there. A
            folder that holds other Parquet files, or that the design reads, is refused.
        estimand
            One target population, as for `wate`. The default, `"ato"`, gives overlap weights.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     directory = pathlib.Path(folder, "weights")
        ...     psw.Design(people, "smoker", ["age", "sex"]).write_weights(directory)
        ...     print([file.name for file in directory.glob("*.parquet")])
        ['part-00000.parquet']
        """
        write_weights(self._state, directory, estimand)

    def table_one(
        self, estimand: IntoEstimands = "ato", *, covariates: Covariates | None = None,
        median: IntoColumns | None = None,
    ) -> F:  # fmt: skip
        """Describe each group's covariates before and after weighting, as the first table of a paper does.

        `.psw.show()` lays the result out as journals print it.

        Parameters
        ----------
        estimand
            One or several target populations, which follow `"unweighted"`. A Tudor design also takes `"unmatched"`,
            for the rows before matching.
        covariates
            The variables to describe, in place of the design's own. They may have missing values. Each is described
            as it was given, and not by its splines or powers.
        median
            The numeric variables that also get a weighted median and quartiles.

        Returns
        -------
        DataFrame or LazyFrame
            The columns are `estimand variable level group n n_missing mean sd median q1 q3 smd`. `n` is the unweighted
            count of rows with that level, or with a value. For a level, `mean` is its share. A 0/1 or Boolean variable
            has one level. `smd` is the standardised mean difference from the reference group.

        Examples
        --------
        >>> table = people.psw.design("smoker", [psw.spline("age"), "sex"]).table_one(median="age")
        >>> table.filter(estimand="ato", group=True).select("variable", "level").rows()
        [('age', None), ('sex', 'female'), ('sex', 'male')]
        """
        return self._frame(table_one(self._state, estimand, covariates, median).table())

    def means(
        self, outcome: IntoColumns, estimand: IntoEstimands = "ato", *, se: StandardError = "auto",
        augment: bool | Outcome | None = None, dropout: IntoDropout = None, level: float = 0.95,
    ) -> F:  # fmt: skip
        """Estimate each group's weighted mean of an outcome, and test whether all the means are the same.

        Parameters
        ----------
        outcome
            One or several outcome columns, as for `wate`.
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        augment
            `True` or a `psw.Outcome`, to add a regression of the outcome in each group, as for `wate`.
        dropout
            `True` or some covariates, to weight for outcomes that are missing, as for `wate`.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `outcome`, `estimand` and `group`. The mean is in `estimate`, with `std_error`, `conf_low`
            and `conf_high`. `p_joint` is the p-value of the test that all groups have the same mean. `df`, `n` and
            `se_method` are as for `wate`.

        Examples
        --------
        >>> design = psw.Design(people, "activity", ["age", "sex", "bmi"], groups=["low", "medium", "high"])
        >>> design.means("spend").select("group", pl.col("estimate", "conf_low", "conf_high").round())
        shape: (3, 4)
        ┌────────┬──────────┬──────────┬───────────┐
        │ group  ┆ estimate ┆ conf_low ┆ conf_high │
        │ ---    ┆ ---      ┆ ---      ┆ ---       │
        │ str    ┆ f64      ┆ f64      ┆ f64       │
        ╞════════╪══════════╪══════════╪═══════════╡
        │ low    ┆ 7243.0   ┆ 7134.0   ┆ 7351.0    │
        │ medium ┆ 6818.0   ┆ 6730.0   ┆ 6906.0    │
        │ high   ┆ 6241.0   ┆ 6130.0   ┆ 6352.0    │
        └────────┴──────────┴──────────┴───────────┘
        """
        options = {"se": se, "augment": augment, "dropout": dropout, "level": level}
        return self._answer(GroupMeans(self._state, outcome, estimand, **options))

    def regress(
        self, outcome: IntoColumns, covariates: Covariates | None = None, estimand: IntoEstimands = "ato", *,
        modifiers: Covariates | None = None, family: FamilyName = "gaussian", offset: IntoColumn | None = None,
        se: StandardError = "auto", dropout: IntoDropout = None, level: float = 0.95,
    ) -> F:  # fmt: skip
        """Fit a weighted regression of an outcome on the group, which is a marginal structural model.

        The standard errors count the estimation of the weights.

        Parameters
        ----------
        outcome
            One or several outcome columns, as for `wate`.
        covariates
            Further terms to adjust for. By default there are none.
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
        modifiers
            Terms that may change the effect. Each enters by itself, and also multiplied by the group.
        family
            `"gaussian"`, `"binomial"` or `"poisson"`, for a linear, logistic or Poisson regression.
        offset
            A column that is added to the linear predictor, such as the logarithm of the time at risk.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        dropout
            `True` or some covariates, to weight for outcomes that are missing, as for `wate`.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `outcome`, `estimand` and `term`. The coefficient is in `estimate`, with `std_error`,
            `conf_low`, `conf_high`, `p_value`, `df`, `n` and `se_method`. It is on the scale of the link, so
            exponentiate it for an odds ratio or a rate ratio.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.regress("spend", modifiers="sex").select("term", pl.col("estimate", "std_error").round())
        shape: (4, 3)
        ┌──────────────────────┬──────────┬───────────┐
        │ term                 ┆ estimate ┆ std_error │
        │ ---                  ┆ ---      ┆ ---       │
        │ str                  ┆ f64      ┆ f64       │
        ╞══════════════════════╪══════════╪═══════════╡
        │ intercept            ┆ 6345.0   ┆ 60.0      │
        │ smoker=true          ┆ 1175.0   ┆ 111.0     │
        │ sex=male             ┆ -68.0    ┆ 91.0      │
        │ smoker=true:sex=male ┆ -204.0   ┆ 174.0     │
        └──────────────────────┴──────────┴───────────┘
        """
        model = {"modifiers": modifiers, "family": family, "offset": offset}
        options = {"se": se, "dropout": dropout, "level": level}
        return self._answer(Regression(self._state, outcome, covariates, estimand, **model, **options))

    def subgroups(self, variables: IntoColumns, *, refit: bool = True) -> Subgroups[F]:
        """Repeat an analysis within the levels of some variables, and test whether the effect differs between them.

        Parameters
        ----------
        variables
            One or several columns that were measured before the treatment. Each is taken in turn, and may have at most
            100 levels.
        refit
            Whether to fit the scores again in each subgroup, which keeps exact balance there. With `False`, every
            subgroup uses the design's one model, which suits subgroups that are too small for their own.

        Returns
        -------
        Subgroups
            An object with the methods `balance`, `summary`, `wate`, `risk`, `rmst`, `hazard_ratio` and `plot.effects`.
            Each answers for all rows, and then for each subgroup. Its tables begin with `variable` and `subgroup`, and
            its effects end with `p_interaction`.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> table = design.subgroups("sex").wate("spend")
        >>> table.select("variable", "subgroup", pl.col("estimate").round(), pl.col("p_interaction").round(2))
        shape: (3, 4)
        ┌──────────┬──────────┬──────────┬───────────────┐
        │ variable ┆ subgroup ┆ estimate ┆ p_interaction │
        │ ---      ┆ ---      ┆ ---      ┆ ---           │
        │ str      ┆ str      ┆ f64      ┆ f64           │
        ╞══════════╪══════════╪══════════╪═══════════════╡
        │ null     ┆ null     ┆ 1072.0   ┆ null          │
        │ sex      ┆ female   ┆ 1080.0   ┆ 0.92          │
        │ sex      ┆ male     ┆ 1067.0   ┆ 0.92          │
        └──────────┴──────────┴──────────┴───────────────┘
        """
        return Subgroups(self._state, Breakdown.of(self._state.roles, variables, refit), eager=self._eager)

    def sensitivity(
        self, outcome: IntoColumns, estimand: IntoEstimands = "ato", *,
        gamma: float | Sequence[float] = GAMMAS, se: StandardError = "auto", level: float = 0.95,
    ) -> F:  # fmt: skip
        """Bound the difference between two groups' means, supposing that there is a confounder that was not measured.

        The strength of that confounder is Γ: any row's true odds of treatment may be up to Γ times its fitted odds, or
        as little as 1/Γ times. At Γ = 1 the result is that of `wate`. The bounds are conservative, since they allow the
        worst case in every row at once.

        Parameters
        ----------
        outcome
            One or several outcome columns, as for `wate`.
        estimand
            The target population, or a list of them, as for `wate`, except `"unweighted"`.
        gamma
            One or several values of Γ, each at least 1.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `outcome`, `estimand` and `gamma`, which compares `group` with `reference`. `low` and `high`
            are the least and the greatest effect that such a confounder allows. `conf_low` and `conf_high` widen them
            by their sampling error.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.sensitivity("spend", gamma=[1, 1.5, 2]).select("gamma", pl.col("low", "high").round())
        shape: (3, 3)
        ┌───────┬────────┬────────┐
        │ gamma ┆ low    ┆ high   │
        │ ---   ┆ ---    ┆ ---    │
        │ f64   ┆ f64    ┆ f64    │
        ╞═══════╪════════╪════════╡
        │ 1.0   ┆ 1072.0 ┆ 1072.0 │
        │ 1.5   ┆ 587.0  ┆ 1583.0 │
        │ 2.0   ┆ 258.0  ┆ 1959.0 │
        └───────┴────────┴────────┘
        """
        return self._answer(Sensitivity(self._state, outcome, estimand, gamma=gamma, se=se, level=level))

    def tipping_point(
        self, outcome: IntoColumns, estimand: IntoEstimands = "ato", *, se: StandardError = "auto", level: float = 0.95
    ) -> F:
        """Find how strong an unmeasured confounder would have to be to explain away the difference between two groups.

        Parameters
        ----------
        outcome
            One or several outcome columns, as for `wate`.
        estimand
            The target population, or a list of them, as for `wate`, except `"unweighted"`.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `outcome` and `estimand`, which compares `group` with `reference`. `gamma` is the least Γ of
            `sensitivity` whose bounds reach zero, and `gamma_interval` is the least whose confidence interval does. For
            a 0/1 outcome, `e_value` is the E-value of the risk ratio, and `e_value_interval` is that of its confidence
            limit nearer to 1. For other outcomes those two are null.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.tipping_point("admitted").select(pl.col("gamma", "gamma_interval", "e_value").round(2))
        shape: (1, 3)
        ┌───────┬────────────────┬─────────┐
        │ gamma ┆ gamma_interval ┆ e_value │
        │ ---   ┆ ---            ┆ ---     │
        │ f64   ┆ f64            ┆ f64     │
        ╞═══════╪════════════════╪═════════╡
        │ 1.51  ┆ 1.31           ┆ 3.35    │
        └───────┴────────────────┴─────────┘
        """
        return self._answer(TippingPoints(self._state, outcome, estimand, se=se, level=level))

    def calibration(self, bins: int = 10) -> F:
        """Check the score model, by comparing the predicted and the observed share of the treated in bins of the score.

        Parameters
        ----------
        bins
            The number of bins, which hold about equally many rows. Rows with the same score share a bin, so there may
            be fewer.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `bin` and each `group` but the reference. The bin holds `n` rows, whose scores run from
            `score_low` to `score_high`. `predicted` is their mean score, and `observed` is the share of them that are
            in the group.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.calibration(bins=3).select("bin", "n", pl.col("predicted", "observed").round(2))
        shape: (3, 4)
        ┌─────┬─────┬───────────┬──────────┐
        │ bin ┆ n   ┆ predicted ┆ observed │
        │ --- ┆ --- ┆ ---       ┆ ---      │
        │ i64 ┆ i64 ┆ f64       ┆ f64      │
        ╞═════╪═════╪═══════════╪══════════╡
        │ 1   ┆ 667 ┆ 0.09      ┆ 0.1      │
        │ 2   ┆ 666 ┆ 0.25      ┆ 0.24     │
        │ 3   ┆ 667 ┆ 0.5       ┆ 0.5      │
        └─────┴─────┴───────────┴──────────┘
        """
        return self._answer(Calibration(self._state, bins))

    def wate_by_score(
        self, outcome: IntoColumns, estimand: IntoEstimands = "ato", *, bins: int = 10, se: StandardError = "auto"
    ) -> F:
        """Estimate the effect within bins of the propensity score, to see how it varies with the score.

        The bins are those of `calibration`, and the scores are not fitted again within them.

        Parameters
        ----------
        outcome
            One or several outcome columns, as for `wate`.
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
        bins
            The number of bins, which hold about equally many rows.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.

        Returns
        -------
        DataFrame or LazyFrame
            The column `bin`, and then those of `wate`, with 95% intervals. In a bin that lacks a group the effect is
            null, with a warning.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.wate_by_score("spend", bins=3).select("bin", pl.col("estimate", "std_error").round())
        shape: (3, 3)
        ┌─────┬──────────┬───────────┐
        │ bin ┆ estimate ┆ std_error │
        │ --- ┆ ---      ┆ ---       │
        │ i64 ┆ f64      ┆ f64       │
        ╞═════╪══════════╪═══════════╡
        │ 1   ┆ 1746.0   ┆ 201.0     │
        │ 2   ┆ 1114.0   ┆ 120.0     │
        │ 3   ┆ 754.0    ┆ 99.0      │
        └─────┴──────────┴───────────┘
        """
        return self._answer(EffectsByScore(self._state, outcome, estimand, bins, se))

    def recalibrate(self, method: Literal["deciles", "spline", "ratio"] = "deciles") -> Self:
        """Make a new design whose scores agree better with the observed shares that `calibration` shows.

        Parameters
        ----------
        method
            `"deciles"` fits the model again with indicators of the score's deciles, and is the only method that keeps
            exact balance. `"spline"` fits a natural spline of the model's linear predictor. `"ratio"` rescales the odds
            within each decile. Learned and outside scores take only the last two.

        Returns
        -------
        Design
            The new design. This one is unchanged.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"]).recalibrate()
        >>> design.balance().filter(estimand="ato")["smd"].abs().max() < 1e-9
        True
        """
        model = self._state.model
        if check.choice("method", method, METHODS) == "deciles" and not model.is_parametric:
            finding = '"deciles" refits a parametric model with more terms, but these scores come from '
            raise DataError(finding, model.origin, '. Use "spline" or "ratio".', code="unsupported")
        return self._with(self._state.with_step(Recalibrate(method)))

    def rebalance(self, covariates: Covariates | None = None) -> Self:
        """Make a new design whose weights balance the means of some terms exactly.

        The weights are moved as little as possible, until each group has the target population's mean on every term.
        That works for any estimand, any number of groups and any source of scores. The scores stay as they are, and the
        standard errors count the rebalancing. On a design with no covariates, this is entropy balancing.

        Parameters
        ----------
        covariates
            The terms to balance. By default they are those of the score model. Any others join the balance table.

        Returns
        -------
        Design
            The new design. This one is unchanged.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi"]).rebalance()
        >>> design.balance("ate").filter(estimand="ate")["smd"].abs().max() < 1e-9
        True
        """
        return self._with(self._state.rebalanced(check.frozen(covariates)))

    def survival(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, times: Times | None = None,
        entry: IntoColumn | None = None, se: StandardError = "auto", level: float = 0.95,
    ) -> F:  # fmt: skip
        """Estimate each group's weighted Kaplan–Meier survival curve.

        Censoring is taken to be independent of the event within each weighted group. If other events compete with the
        one of interest, use `incidence`.

        Parameters
        ----------
        time
            The column of times at which follow-up ended: numbers, or a Duration, which is counted in days.
        event
            The column that says whether follow-up ended with the event: Boolean, 0/1, or Yes/No text.
        estimand
            The target population, or a list of them, as for `wate`. The default, `"ato"`, uses overlap weights.
        times
            The times at which to give the curves. By default they are given at every time of an event.
        entry
            A column of times of delayed entry. A row is at risk after its entry, up to and including its `time`.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `estimand`, `group` and `time`. `estimate` is the probability of having had no event by then,
            with its `std_error`. The interval from `conf_low` to `conf_high` is made on the log-log scale.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.survival("time", "event", times=[365, 730]).select("group", "time", pl.col("estimate").round(3))
        shape: (4, 3)
        ┌───────┬───────┬──────────┐
        │ group ┆ time  ┆ estimate │
        │ ---   ┆ ---   ┆ ---      │
        │ bool  ┆ f64   ┆ f64      │
        ╞═══════╪═══════╪══════════╡
        │ false ┆ 365.0 ┆ 0.905    │
        │ false ┆ 730.0 ┆ 0.812    │
        │ true  ┆ 365.0 ┆ 0.833    │
        │ true  ┆ 730.0 ┆ 0.736    │
        └───────┴───────┴──────────┘
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, takes_cause=False)
        return self._answer(Curves(self._state, asked, estimand, times=times, se=se, level=level))

    def incidence(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, cause: Any = None,
        censored: Any = 0, times: Times | None = None, entry: IntoColumn | None = None, se: StandardError = "auto",
        level: float = 0.95,
    ) -> F:  # fmt: skip
        """Estimate each group's cumulative incidence of an event, allowing for events that compete with it.

        This is the weighted Aalen–Johansen estimator. With one kind of event, it is 1 less the survival curve.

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
        times
            The times at which to give the curves. By default they are given at every time of the event of interest.
        entry
            A column of times of delayed entry. A row is at risk after its entry, up to and including its `time`.
        se
            How the standard errors are found, as for `wate`. The default counts the estimation of the scores.
        level
            The confidence level of the intervals.

        Returns
        -------
        DataFrame or LazyFrame
            The columns of `survival`, where `estimate` is the probability of having had the event of interest by that
            time.

        Examples
        --------
        Here `status` is 0 for censoring, 1 for an event with an admission to hospital, and 2 for one without:

        >>> coded = people.with_columns(status=pl.col("event") * pl.when("admitted").then(1).otherwise(2))
        >>> design = psw.Design(coded, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.incidence("time", "status", cause=1, times=730).select("group", "time", pl.col("estimate").round(3))
        shape: (2, 3)
        ┌───────┬───────┬──────────┐
        │ group ┆ time  ┆ estimate │
        │ ---   ┆ ---   ┆ ---      │
        │ bool  ┆ f64   ┆ f64      │
        ╞═══════╪═══════╪══════════╡
        │ false ┆ 730.0 ┆ 0.029    │
        │ true  ┆ 730.0 ┆ 0.069    │
        └───────┴───────┴──────────┘
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, cause=cause, censored=censored)
        return self._answer(Curves(self._state, asked, estimand, times=times, se=se, level=level, kind="incidence"))

    def at_risk(
        self, time: IntoColumn, event: IntoColumn, estimand: IntoEstimands = "ato", *, times: Times, cause: Any = None,
        censored: Any = 0, entry: IntoColumn | None = None,
    ) -> F:  # fmt: skip
        """Count each group's rows at risk, and its events so far, as in the table under a survival curve.

        Parameters
        ----------
        time
            The column of times at which follow-up ended: numbers, or a Duration, which is counted in days.
        event
            The column that says how follow-up ended: Boolean, 0/1 or Yes/No text, or codes if you give a `cause`.
        estimand
            The target population, or a list of them, as for `wate`. Its weights give the effective size.
        times
            One or several times at which to count.
        cause
            With competing events, the value of `event` that is of interest. Every other value competes with it, except
            that of `censored`.
        censored
            The value of `event` that marks censoring, or `None` if no row is censored.
        entry
            A column of times of delayed entry. A row is at risk after its entry, up to and including its `time`.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `estimand`, `group` and `time`. `n_at_risk` counts the rows that are still followed at that
            time, and `n_events` the events of interest up to and including it. Neither count is weighted. `ess` is the
            effective sample size of the weighted rows at risk.

        Examples
        --------
        >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
        >>> design.at_risk("time", "event", times=[0, 730]).select("group", "time", "n_at_risk", "n_events")
        shape: (4, 4)
        ┌───────┬───────┬───────────┬──────────┐
        │ group ┆ time  ┆ n_at_risk ┆ n_events │
        │ ---   ┆ ---   ┆ ---       ┆ ---      │
        │ bool  ┆ f64   ┆ i64       ┆ i64      │
        ╞═══════╪═══════╪═══════════╪══════════╡
        │ false ┆ 0.0   ┆ 1445      ┆ 0        │
        │ false ┆ 730.0 ┆ 852       ┆ 296      │
        │ true  ┆ 0.0   ┆ 555       ┆ 0        │
        │ true  ┆ 730.0 ┆ 312       ┆ 127      │
        └───────┴───────┴───────────┴──────────┘
        """
        asked = FollowUp(self._state.roles, time, event, entry=entry, cause=cause, censored=censored)
        return self._answer(AtRisk(self._state, asked, estimand, times))

    def fit(self, subgroup: Any = ...) -> PropensityModel:
        """Fit the score model now, and return it, to read its coefficients, save it or score new rows.

        A design that is rebalanced, or has imputations or outside scores, has no one model and refuses this.

        Parameters
        ----------
        subgroup
            For a design with `by`: one subgroup's value, or a tuple of values, to get that subgroup's model alone.
            Without it, the model holds every subgroup, and scores each row by its own. If a single `by` column has
            nulls, you get the model of that null subgroup instead, with a warning: give the nulls a label to get every
            subgroup.

        Returns
        -------
        PropensityModel
            The fitted model.

        Examples
        --------
        >>> psw.Design(people, "smoker", ["age", "sex"]).fit()
        PropensityModel(smoker: logit, 3 terms, 2,000 rows)
        >>> psw.Design(people, "smoker", "age", by="sex").fit("female").about["subgroup"]
        "sex='female'"
        """
        return PropensityModel(model_of(self._state, subgroup), inputs_of(self._state.queries()))

    @property
    def plot(self) -> "Plots":
        """The design's charts, such as `plot.balance()`, `plot.scores()` and `plot.effects(outcome)`.

        Each is an Altair chart, which a notebook shows and whose `save` writes a file. They need the `plot` extra.

        Examples
        --------
        >>> chart = psw.Design(people, "smoker", ["age", "sex"]).plot.balance()
        """
        require("altair", "plot", "Plotting")
        from polars_psw._api.plots import Plots

        return Plots(self._state)

    def report(
        self, path: str | os.PathLike[str], outcome: IntoColumns | None = None, *, estimand: IntoEstimands = "ato",
        scale: Scales = "difference", compare: Compare = "reference", se: StandardError = "auto",
        augment: bool | Outcome | None = None, dropout: IntoDropout = None, subgroups: IntoColumns | None = None,
        refit: bool = True, modifiers: Covariates | None = None, family: FamilyName = "gaussian",
        gamma: float | Sequence[float] | None = None, time: IntoColumn | None = None, event: IntoColumn | None = None,
        cause: Any = None, censored: Any = 0, entry: IntoColumn | None = None, times: Times | None = None,
        horizon: Time | None = None, ties: Literal["breslow", "efron"] = "breslow", median: IntoColumns | None = None,
        level: float = 0.95,
    ) -> None:  # fmt: skip
        """Write a study as one self-contained HTML page.

        The page has the methods with their sources, the flow of participants, Table 1, the balance and the overlap,
        each analysis that is asked for here, and any warnings. It needs the `plot` extra.

        Parameters
        ----------
        path
            The file, which is written whole or not at all.
        outcome
            One or several outcomes. Without it and without `time`, the page describes the design alone.
        estimand
            One or several target populations. Unweighted results are given beside them.
        scale, compare, se, augment, dropout, level
            As for `wate`. All but `augment` and `dropout` also apply to a time to an event.
        subgroups, refit
            Variables for `subgroups`, and its option. Each effect is then also given at each of their levels.
        modifiers, family
            These add the regression of `regress`.
        gamma
            This adds the bounds of `sensitivity` at these strengths, and the `tipping_point`.
        time, event, cause, censored, entry, ties
            These add the curves and the hazard ratio of a time to an event, as for `hazard_ratio`.
        times, horizon
            These add its `risk` at those times, and its `rmst` up to that horizon.
        median
            The variables that Table 1 gives by their median and quartiles.

        Examples
        --------
        >>> import tempfile, pathlib
        >>> design = people.psw.design("smoker", ["age", "sex"], labels={"admitted": "Admitted to hospital"})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "report.html")
        ...     design.report(path, "admitted", estimand="att", scale="ratio")
        ...     "Risk ratio" in path.read_text("utf-8")
        True
        """
        require("altair", "plot", "The report")
        from polars_psw._api.report import write_report

        options = {
            "outcome": outcome, "estimand": estimand, "scale": scale, "compare": compare, "se": se, "augment": augment,
            "dropout": dropout, "subgroups": subgroups, "refit": refit, "modifiers": modifiers, "family": family,
            "gamma": gamma, "time": time, "event": event, "cause": cause, "censored": censored, "entry": entry,
            "times": times, "horizon": horizon, "ties": ties, "median": median, "level": level,
        }  # fmt: skip
        asked = StudyOptions(**{name: check.frozen(value) for name, value in options.items()})
        write_report(self._state, path, asked, self._matching_counts())

    def _matching_counts(self) -> Table | None:
        """The table of the matching that made these rows, if one did."""
        return None

    def __repr__(self) -> str:
        return as_text(facts_of(self._state))

    def _repr_html_(self) -> str:
        return as_html(facts_of(self._state))


def lazy_design(state: DesignState) -> Design[pl.LazyFrame]:
    """The design that has this state, and gives lazy results."""
    return Design._of(state, False)
