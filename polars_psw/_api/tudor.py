"""Matching, and the Tudor pipeline: match, refit inside the matched sample, and weight by overlap."""

from dataclasses import fields, replace
from typing import Any, Unpack, cast

import polars as pl

from polars_psw._api.answers import F
from polars_psw._api.design import Design, open_state
from polars_psw._base.checks import frozen
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option
from polars_psw._data.sources.intake import source_for
from polars_psw._methods.matching.matcher import UNIT, Matcher
from polars_psw._run.table import Table
from polars_psw._spec.catalogue import Catalogue
from polars_psw._spec.columns import IntoColumn
from polars_psw._spec.match_rules import MatchRules
from polars_psw._spec.options import DesignOptions, MatchOptions
from polars_psw._spec.roles import MATCH_ID, MATCH_WEIGHT, Roles, assign
from polars_psw._spec.terms import Covariates
from polars_psw._weights.fitting import score_model_for
from polars_psw._weights.state import DesignState

_CARRIED = ("treated", "groups", "by", "imputation", "missing", "survey", "labels")  # the rest shape the matching


def _split(options: MatchOptions) -> tuple[MatchRules, DesignOptions]:
    rest = {name: frozen(value) for name, value in options.items()}
    rules = {field.name: rest.pop(field.name) for field in fields(MatchRules) if field.name in rest}
    return MatchRules(**rules), cast(DesignOptions, rest)


def match(frame: F, treatment: IntoColumn, covariates: Covariates | None, **options: Unpack[MatchOptions]) -> F:
    """Match each treated row to similar controls, and return the matched rows.

    By default each treated row gets the one control that is nearest in Mahalanobis distance, among those within a
    caliper on the propensity score. A warning counts any that find no match. Only the columns that matching needs are
    held in memory.

    Parameters
    ----------
    frame
        The data, with one row for each participant.
    treatment
        The column that holds each row's group. Matching is for two groups.
    covariates
        The terms to match on, as for `psw.Design`.
    **options
        Any option of `psw.Design`, and those below.

    Other Parameters
    ----------------
    distance : str
        `"mahalanobis"`, the default, measures distance on the covariates. `"score"` measures it on the logit of the
        propensity score.
    caliper : float or None
        The widest gap that a pair may have in the logit of the score, in standard deviations of that logit. The default
        is 0.2, and `None` sets no limit.
    ratio : int
        The most matches for each focal row. The default is 1.
    replace : bool
        Whether a row may serve in several sets. It then appears once for each, and `match_unit` numbers the distinct
        rows.
    exact : column or list of columns
        Columns on which the rows of a set must agree.
    method : str
        With `"greedy"`, the default, the focal rows choose in turn, beginning with the one most likely to be focal.
        `"optimal"` makes as many matches as it can, at the least total distance.
    skip_cost : float
        Lets an optimal matching leave a focal row out, at a price equal to a match at this distance.
    focal : str
        The group for which matches are found: `"treated"`, the default, or `"control"`.
    ties : str
        Which of equally near rows is taken: the `"first"`, which is the default, or a `"random"` one.
    seed : int
        The seed for `ties="random"`.

    Returns
    -------
    DataFrame or LazyFrame
        The matched rows in their input order, with two more columns. `match_id` numbers the matched sets from 1.
        `match_weight` is 1 for the focal row, and 1/k for each of its k matches.

    Examples
    --------
    >>> matched = psw.match(people, "smoker", ["age", "sex"], caliper=None)
    >>> matched.columns[-2:]
    ['match_id', 'match_weight']
    >>> matched.group_by("match_id").len()["len"].unique().to_list()
    [2]
    """
    rules, rest = _split(options)
    state = open_state(frame, treatment, covariates, rest)
    if rest.get("cluster") is not None and not state.model.columns:  # a Learner keeps clusters whole in its folds
        finding = " changes only standard errors, and match gives none. Give it to the next step."
        raise DataError(Option("cluster"), finding, code="bad_argument")
    return cast(F, Matcher(state, rules, tudor=False).rows().frame(eager=state.source.stable))


class TudorDesign(Design[F]):
    """A design on a matched sample, as `psw.tudor` makes it. It has every method of `psw.Design`, and `matching`.

    Examples
    --------
    >>> design = psw.tudor(people, "smoker", ["age", "sex", "bmi"])
    >>> round(design.wate("spend")["estimate"].item(), -2)
    900.0
    """

    __slots__ = ("_matcher",)
    _matcher: Matcher

    def matching(self) -> F:
        """Count the rows of each group that were matched.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each `group`. Of its `n` analysed rows, `n_matched` are in a matched set and `n_unmatched` are
            not.

        Examples
        --------
        >>> psw.tudor(people, "smoker", ["age", "sex", "bmi"]).matching()
        shape: (2, 4)
        ┌───────┬──────┬───────────┬─────────────┐
        │ group ┆ n    ┆ n_matched ┆ n_unmatched │
        │ ---   ┆ ---  ┆ ---       ┆ ---         │
        │ bool  ┆ i64  ┆ i64       ┆ i64         │
        ╞═══════╪══════╪═══════════╪═════════════╡
        │ false ┆ 1445 ┆ 547       ┆ 898         │
        │ true  ┆ 555  ┆ 547       ┆ 8           │
        └───────┴──────┴───────────┴─────────────┘
        """
        return self._frame(self._matcher.counts())

    def _matching_counts(self) -> Table:
        return self._matcher.counts()


def tudor(frame: F, treatment: IntoColumn, covariates: Covariates, **options: Unpack[MatchOptions]) -> TudorDesign[F]:
    """Match the groups, and then weight the matched sample so that their means agree exactly.

    Matching gives close pairs, but leaves the groups' means a little apart. This method fits the logistic score model
    again inside the matched sample, and its overlap weights then close that gap. Li, Morgan and Zaslavsky (2018) call
    it the Tudor solution, since it unites two rival methods as the Tudors united two rival houses.

    Standard errors are clustered on the matched set, and also on any reused row or given `cluster`. With a survey's
    strata, primary sampling units or replicate weights, they follow the survey instead.

    Parameters
    ----------
    frame
        The data, with one row for each participant.
    treatment
        The column that holds each row's group. Matching is for two groups.
    covariates
        The terms to match on and then to balance, as for `psw.Design`.
    **options
        Any option of `psw.match`. `subset`, `trim`, `score` and `model` shape the matching only.

    Returns
    -------
    TudorDesign
        A design on the matched rows. It has every method of `psw.Design`, and `matching`. Its `balance`, `table_one`
        and `plot.balance` also take `"unmatched"` as an estimand, for the rows before matching.

    Examples
    --------
    >>> design = psw.tudor(people, "smoker", ["age", "sex", "bmi"])
    >>> design.balance().filter(estimand="ato")["smd"].abs().max() < 1e-9
    True
    >>> design.matching().columns
    ['group', 'n', 'n_matched', 'n_unmatched']
    """
    rules, rest = _split(options)
    covariates = frozen(covariates)
    first = open_state(frame, treatment, covariates, rest)
    if covariates is None:
        finding = "tudor refits the scores inside the matched sample, so it needs covariates. Give them."
        raise DataError(finding, code="bad_argument")
    matcher = Matcher(first, rules, tudor=True)
    rows = matcher.rows()
    sampled = bool(first.roles.replicates or (first.roles.structure and rest.get("cluster") is None))
    catalogue = Catalogue(rows.schema, first.roles.catalogue.factors, matcher.stored)
    carried = _carried_options(first.roles, rest, sampled=sampled)
    roles = assign(catalogue, treatment, covariates, carried, skip=first.roles.reserved)
    unit = catalogue.unit(UNIT, "cluster") if rules.replace else None
    cluster = None if rest.get("cluster") is None else catalogue.unit(rest["cluster"], "cluster")
    roles = replace(roles, unit=unit, crossed=None if sampled else cluster or unit)
    state = DesignState(
        roles=roles,
        model=score_model_for(roles),
        source=source_for(rows.frame(eager=False), roles, first.source.limit, rest.get("spill", True)),
        progress=first.progress,
        parent=first,
        matching=rules.in_words(first.roles),
        follows_parent=sampled,
    )
    design: TudorDesign[F] = TudorDesign._of(state, first.source.stable)
    design._matcher = matcher
    return design


def _carried_options(first: Roles, options: DesignOptions, *, sampled: bool) -> DesignOptions:
    """The options of the design on the matched rows. If they were `sampled`, the survey gives their variance."""
    carried: dict[str, Any] = {name: value for name, value in options.items() if name in _CARRIED}
    carried["base_weight"] = MATCH_WEIGHT
    if first.base is not None:
        earlier = first.base.expr.cast(pl.Float64) if first.base.given.by_row else pl.col(first.base.stored)
        carried["base_weight"] = pl.col(MATCH_WEIGHT) * earlier
    survey = first.survey
    if not sampled:
        carried["cluster"] = MATCH_ID
    elif survey and survey.psu is None and survey.replicates is None:
        carried["survey"] = replace(survey, psu=UNIT)  # a reused row is still one PSU
    return cast(DesignOptions, carried)
