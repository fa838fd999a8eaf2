"""The records that users pass as options."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypedDict, get_args

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option, joined
from polars_psw._spec.columns import IntoColumn, IntoColumns
from polars_psw._spec.terms import Covariates

_ReplicateMethod = Literal["brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap"]
FamilyName = Literal["gaussian", "binomial", "poisson"]


@dataclass(frozen=True, eq=False)
class Survey:
    """The design of a complex survey. Pass it to `psw.Design` as `survey`.

    It has sampling weights, and may also have strata and primary sampling units (PSUs), or else replicate weights. The
    sampling weights enter the score model, the balance table and the effects. To analyse part of a survey, give the
    design a `subset`, since filtering the rows can make the standard errors too small.

    Parameters
    ----------
    weight
        The column of sampling weights. Rows of weight 0 are left out, and a null or negative weight is an error.
    strata
        The column of strata, or a list of columns that together identify the stratum.
    psu
        The column of PSUs within the strata, or a list of columns. With strata alone, each row is a PSU.
    fpc
        A column that holds the number of PSUs in the stratum's population, for the finite population correction.
    lonely_psu
        What a stratum with only one PSU does. It raises an `"error"`, or with `"adjust"` it adds its squared total to
        the variance, or with `"certainty"` it adds nothing.
    replicates
        The columns of replicate weights, in place of `strata`, `psu` and `fpc`. They may be negative. The scores are
        refitted in each replicate.
    method
        How the replicates were made: by balanced repeated replication (`"brr"`), Fay's form of it (`"fay"`), a
        jackknife that is unstratified (`"jk1"`), paired (`"jk2"`) or stratified (`"jkn"`), successive differences
        (`"sdr"`), or a `"bootstrap"`.
    rho
        Fay's coefficient, for `method="fay"`.
    scale
        The factor by which the replicates' squared deviations are multiplied, in place of the method's own. Give one
        number, or one for each replicate. `"jkn"` requires it.
    df
        The degrees of freedom of the intervals, in place of those that the survey's design gives.
    weighted_fit
        Whether the sampling weights enter the score model. With `False`, overlap weights no longer balance exactly.
    combined
        Whether the replicate columns are whole weights. With `False`, they are multipliers of `weight`.

    Examples
    --------
    >>> survey = psw.Survey("wt", strata="stratum", psu="psu")
    >>> effect = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"], survey=survey).wate("spend")
    >>> effect.select(pl.col("estimate", "std_error").round(), "df")
    shape: (1, 3)
    ┌──────────┬───────────┬─────┐
    │ estimate ┆ std_error ┆ df  │
    │ ---      ┆ ---       ┆ --- │
    │ f64      ┆ f64       ┆ i64 │
    ╞══════════╪═══════════╪═════╡
    │ 926.0    ┆ 85.0      ┆ 24  │
    └──────────┴───────────┴─────┘
    """

    weight: IntoColumn
    _: KW_ONLY
    strata: IntoColumns | None = None
    psu: IntoColumns | None = None
    fpc: IntoColumn | None = None
    lonely_psu: Literal["error", "adjust", "certainty"] = "error"
    replicates: IntoColumns | None = None
    method: _ReplicateMethod | None = None
    rho: float | None = None
    scale: float | Sequence[float] | None = None
    df: int | None = None
    weighted_fit: bool = True
    combined: bool = True

    def __post_init__(self) -> None:
        for name in ("strata", "psu", "replicates", "scale"):
            object.__setattr__(self, name, check.frozen(getattr(self, name)))
        if self.weight is None:
            raise DataError("A Survey needs its weight column. For equal weights, pass pl.lit(1).", code="bad_argument")
        check.choice("survey.lonely_psu", self.lonely_psu, ("error", "adjust", "certainty"))
        check.flag("survey.weighted_fit", self.weighted_fit)
        check.flag("survey.combined", self.combined)
        if self.df is not None:
            check.whole("survey.df", self.df, 1)
        if (self.rho is not None) != (self.method == "fay"):
            pair = Message(Option("survey.rho"), " and ", Option("survey.method", "fay"))
            raise DataError(pair, " go together. Give both, or neither.", code="bad_argument")
        if self.lonely_psu != "error" and self.strata is None:
            remedy = Message("Give ", Option("survey.strata"), ", or leave it out.")
            finding = " applies to strata, and the survey has none. "
            raise DataError(Option("survey.lonely_psu"), finding, remedy, code="bad_argument")
        if self.replicates is not None:
            self._check_replicates()
            return
        given = [Option(f"survey.{name}") for name in ("method", "scale") if getattr(self, name) is not None]
        if not self.combined:
            given.append(Option("survey.combined", False))
        if given:
            remedy = Message("Give their columns as ", Option("survey.replicates"), ".")
            raise DataError(given[0], " describes replicate weights. ", remedy, code="bad_argument")

    def _check_replicates(self) -> None:
        given = [Option(f"survey.{name}") for name in ("strata", "psu", "fpc") if getattr(self, name) is not None]
        if given:
            raise DataError(
                Option("survey.replicates"),
                " already carry the survey's design, so they cannot be combined with ",
                joined(", ", given),
                ". Give one or the other.",
                code="bad_argument",
            )
        check.choice(Message("With replicates, ", Option("survey.method")), self.method, get_args(_ReplicateMethod))
        if self.rho is not None:
            check.between("survey.rho", self.rho, 0, 1, closed=True)
        if self.method == "jkn" and self.scale is None:
            need = Message(Option("survey.method", "jkn"), " needs ", Option("survey.scale"))
            formula = ": (m − 1)/m for each replicate, m being the PSUs in its stratum."
            raise DataError(need, formula, code="bad_argument")
        scales = [check.between("survey.scale", factor, 0, closed=True) for factor in check.several(self.scale)]
        if self.scale is not None and not any(scales):
            finding = f" must hold a number above 0; got {self.scale!r}."
            raise DataError(Option("survey.scale"), finding, code="bad_argument")


@dataclass(frozen=True)
class Bootstrap:
    """Bootstrap standard errors and percentile intervals. Pass it to a design's method as `se`.

    Each replicate repeats the fit of the scores, any trimming or rebalancing, and any outcome model. If the design has
    clusters or strata, whole clusters are drawn within each stratum.

    Parameters
    ----------
    replicates
        The number of replicates to draw.
    seed
        The seed of the draws. The same seed and the same rows give the same answer on any number of threads.
    kind
        `"resample"` draws rows with replacement. `"fractional"` gives every row a random positive weight instead, so
        that rare levels stay in every replicate.

    Examples
    --------
    >>> design = psw.Design(people, "smoker", ["age", "sex"])
    >>> design.wate("spend", se=psw.Bootstrap(200, seed=1))["se_method"].item()
    'bootstrap'
    """

    replicates: int = 1000
    _: KW_ONLY
    seed: int = 0
    kind: Literal["resample", "fractional"] = "resample"

    def __post_init__(self) -> None:
        check.whole("bootstrap.replicates", self.replicates, 2)
        check.whole("bootstrap.seed", self.seed, 0)
        check.choice("bootstrap.kind", self.kind, ("resample", "fractional"))


@dataclass(frozen=True, eq=False)
class Learner:
    """A machine-learning classifier as the score model. Pass it to `psw.Design` as `model`.

    It is cross-fitted: the rows are dealt into folds, and each is scored by a copy that was trained on the other folds.
    Learned scores leave some imbalance, so check the balance table, and add `Design.rebalance` or an outcome model. All
    rows must fit in the design's `memory_limit`.

    Parameters
    ----------
    classifier
        An object with `fit` and `predict_proba`, such as one from scikit-learn. It is cloned, and never changed.
    folds
        The number of folds. Clusters and a survey's primary sampling units stay whole.
    seed
        The seed that deals the folds. It also seeds a classifier whose `random_state` is unset.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeClassifier
    >>> learner = psw.Learner(DecisionTreeClassifier(min_samples_leaf=100))
    >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi"], model=learner).rebalance()
    >>> design.balance().filter(estimand="ato")["smd"].abs().max() < 1e-9
    True
    """

    classifier: Any
    folds: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if not _has_methods(self.classifier, "fit", "predict_proba"):
            raise DataError(
                f"A Learner needs a classifier object with fit and predict_proba; got {self.classifier!r}.",
                code="bad_argument",
            )
        check.whole("folds", self.folds, 2)
        check.whole("seed", self.seed, 0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The outcome model of an augmented estimate. Pass it to `Design.wate` or `Design.means` as `augment`.

    The outcome is regressed on the covariates within each group. A group's mean is then the mean of its predictions
    over the target population, plus the weighted mean of its residuals.

    Parameters
    ----------
    covariates
        The terms of the regressions. By default they are the design's.
    family
        `"gaussian"` for linear regression, `"binomial"` for logistic regression of a 0/1 outcome, or `"poisson"` for
        counts.
    offset
        A column that is added to the linear predictor, such as the logarithm of the time at risk.
    model
        A scikit-learn-style regressor, or for `"binomial"` a classifier, to use in place of the regressions. It is
        cloned, and cross-fitted on the folds of the design's `psw.Learner`, or else on five folds.

    Examples
    --------
    >>> design = psw.Design(people, "smoker", ["age", "sex", "bmi", "income"])
    >>> effect = design.wate("admitted", "ate", augment=psw.Outcome(family="binomial"))
    >>> round(effect["estimate"].item(), 3)
    0.102
    """

    covariates: Covariates | None = None
    _: KW_ONLY
    family: FamilyName = "gaussian"
    offset: IntoColumn | None = None
    model: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", check.frozen(self.covariates))
        check.choice("outcome.family", self.family, get_args(FamilyName))
        if self.model is not None:
            self._check_model()

    def _check_model(self) -> None:
        if self.offset is not None:
            finding = "An offset belongs to a regression, and a model has no place for one. Make it a covariate."
            raise DataError(finding, code="unsupported")
        if self.family == "binomial":
            if not _has_methods(self.model, "fit", "predict_proba"):
                finding = 'With family="binomial", model must be a classifier object with fit and predict_proba'
                raise DataError(f"{finding}; got {self.model!r}.", code="bad_argument")
        elif not _has_methods(self.model, "fit", "predict"):
            finding = f"model must be a regressor object with fit and predict; got {self.model!r}."
            raise DataError(finding, code="bad_argument")
        elif _is_classifier(self.model):
            finding = f"{type(self.model).__name__} is a classifier, whose predictions are labels and not means. "
            raise DataError(finding, 'For a 0/1 outcome give family="binomial"; or a regressor.', code="bad_argument")


def _has_methods(model: object, *methods: str) -> bool:
    """Whether `model` is an instance, not a class, that has these methods.

    Its class is asked too, since a wrapper such as a stack has no predict_proba of its own until it is fitted.
    """
    return not isinstance(model, type) and all(hasattr(model, name) or hasattr(type(model), name) for name in methods)


def _is_classifier(model: object) -> bool:
    if hasattr(model, "__sklearn_tags__"):
        with contextlib.suppress(AttributeError):
            return bool(model.__sklearn_tags__().estimator_type == "classifier")
    return hasattr(model, "predict_proba")


Missing = Literal["error", "drop", "indicator"]
Model = Literal["logit", "probit", "nested_logit"] | Learner
Scale = Literal["difference", "ratio", "odds_ratio"]
Scales = Scale | Sequence[Scale]
Compare = Literal["reference", "all"]
StandardError = Literal["auto", "sandwich", "corrected", "fixed"] | Bootstrap


class DesignOptions(TypedDict, total=False):
    """The keyword options of `psw.Design`."""

    treated: Any
    groups: Sequence[Any] | None
    subset: IntoColumn | None
    by: IntoColumns | None
    missing: Missing
    model: Model
    score: IntoColumns | None
    trim: float | Literal["optimal"] | None
    base_weight: IntoColumn | None
    frequency: IntoColumn | None
    imputation: IntoColumn | None
    cluster: IntoColumns | None
    survey: Survey | None
    labels: Mapping[str, str] | None
    memory_limit: int | str
    spill: bool | str | os.PathLike[str]
    progress: bool | None


class MatchOptions(DesignOptions, total=False):
    """The keyword options of `psw.match` and `psw.tudor`."""

    distance: Literal["mahalanobis", "score"]
    caliper: float | None
    ratio: int
    replace: bool
    exact: IntoColumns | None
    method: Literal["greedy", "optimal"]
    skip_cost: float | None
    focal: Literal["treated", "control"]
    ties: Literal["first", "random"]
    seed: int
