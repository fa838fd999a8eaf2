"""`pl.col(...).psw`: native expressions, right under `group_by`, `over` and streaming."""

from functools import reduce
from operator import and_
from typing import Any

import polars as pl

from polars_psw._api.score_expression import fitted_score
from polars_psw._base import checks as check
from polars_psw._spec import estimands
from polars_psw._spec.columns import IntoColumn, expression
from polars_psw._spec.estimands import IntoEstimand
from polars_psw._spec.guards import refusing
from polars_psw._spec.options import Missing
from polars_psw._spec.terms import Covariates
from polars_psw._spec.tilts import Expressions


def _number(column: IntoColumn) -> pl.Expr:
    return expression(column).cast(pl.Float64)


def _treated(z: IntoColumn) -> pl.Expr:
    value = _number(z)
    return refusing(value, (value != 0) & (value != 1), "the treatment must be Boolean or 0/1") == 1


def _weights(w: IntoColumn) -> pl.Expr:
    value = _number(w)
    return refusing(value, (value < 0) | ~value.is_finite(), "a weight must be finite and not negative")


def _known(*values: pl.Expr) -> pl.Expr:
    return reduce(and_, [value.is_not_null() for value in values])


def _mean(x: pl.Expr, w: pl.Expr, rows: pl.Expr) -> pl.Expr:
    return _ratio((x * w).filter(rows).sum(), w.filter(rows).sum())


def _ratio(above: pl.Expr, below: pl.Expr) -> pl.Expr:
    return above / pl.when(below != 0).then(below)


def _ess(w: pl.Expr) -> pl.Expr:
    return _ratio(w.sum() ** 2, (w**2).sum())


@pl.api.register_expr_namespace("psw")
class ExprNamespace:
    """Scores, weights and weighted statistics as Polars expressions, under `pl.col(...).psw`.

    They are for two groups, and work within `group_by` and `over`. A row with a null in any input is skipped. None of
    them gives a standard error: for that, use `psw.Design`.

    Examples
    --------
    >>> scored = people.with_columns(e=pl.col("smoker").psw.propensity(["age", "sex", "bmi", "income"]))
    >>> weighted = scored.with_columns(w=pl.col("e").psw.weight("smoker"))
    >>> weighted.select(pl.col("spend").psw.wate("smoker", "w").round()).item()
    1072.0
    """

    def __init__(self, expr: pl.Expr) -> None:
        self._expr = expr

    def propensity(self, covariates: Covariates, *, treated: Any = None, missing: Missing = "error") -> pl.Expr:
        """Fit a logistic model of this treatment column, and give each row's propensity score.

        Under `over` or `group_by`, each group of rows gets a model of its own. This is the only expression here that
        calls Python, and it holds the rows of a fit in memory.

        Parameters
        ----------
        covariates
            The terms of the model, as for `psw.Design`.
        treated
            The value that marks the treated. It is not needed for Boolean, 0/1, yes/no or true/false.
        missing
            What a null or NaN does: it raises an `"error"`, or `"drop"` leaves the row out and gives it a null score,
            or `"indicator"` adds a term that marks where a covariate is missing.

        Returns
        -------
        polars.Expr
            Each row's fitted probability of being treated.

        Examples
        --------
        >>> score = pl.col("smoker").psw.propensity(["age", "bmi"]).over("sex")
        >>> people.select(score.round(2)).to_series().head(3).to_list()
        [0.29, 0.26, 0.39]
        """
        check.choice("missing", missing, ("error", "drop", "indicator"))
        return fitted_score(self._expr, covariates, {"treated": treated, "missing": missing})

    def _scores(self) -> list[pl.Expr]:
        e = self._expr.cast(pl.Float64)
        e = refusing(e, (e < 0) | (e > 1), "a score must lie between 0 and 1")
        return [1 - e, e]

    def _like(self, value: pl.Expr, known: pl.Expr, noun: str) -> pl.Expr:
        """`value` where the inputs are known, checked to be finite and not negative, under this expression's name."""
        value = pl.when(known).then(value)
        checked = refusing(value, ~value.is_finite() | (value < 0), f"a {noun} must be finite and not negative")
        return self._expr.cast(pl.Float64) * 0.0 + checked

    def tilt(self, estimand: IntoEstimand = "ato") -> pl.Expr:
        """Give the tilting function h of this propensity score: how much each row counts in the target population.

        Parameters
        ----------
        estimand
            The target population, as for `Design.wate`, except `psw.population`. For the default, `"ato"`, h is
            e(1 − e), where e is the score.

        Returns
        -------
        polars.Expr
            Each row's value of h.

        Examples
        --------
        >>> pl.DataFrame({"e": [0.25, 0.5]}).select(pl.col("e").psw.tilt())["e"].to_list()
        [0.1875, 0.25]
        """
        e = self._scores()
        return self._like(estimands.bind(estimands.one(estimand), 2).h(e, Expressions()), _known(e[1]), "tilt")

    def weight(self, z: IntoColumn, estimand: IntoEstimand = "ato") -> pl.Expr:
        """Turn this propensity score into a balancing weight.

        Parameters
        ----------
        z
            The treatment column, which is Boolean or 0/1.
        estimand
            The target population, as for `Design.wate`, except `psw.population`. The default gives overlap weights.

        Returns
        -------
        polars.Expr
            h/e for a treated row and h/(1 − e) for a control, where e is the score and h is its `tilt`.

        Examples
        --------
        >>> pl.DataFrame({"e": [0.2, 0.2], "z": [1, 0]}).select(pl.col("e").psw.weight("z", "ate"))["e"].to_list()
        [5.0, 1.25]
        """
        tilt = estimands.bind(estimands.one(estimand), 2)
        e, treated = self._scores(), _treated(z)
        w = pl.when(treated).then(tilt.weight(e, 1, Expressions())).otherwise(tilt.weight(e, 0, Expressions()))
        return self._like(w, _known(e[1], treated), "weight")

    def mean(self, w: IntoColumn) -> pl.Expr:
        """Give the weighted mean of this column.

        Parameters
        ----------
        w
            The column of weights, which must be finite and not negative.

        Returns
        -------
        polars.Expr
            One number, which is null if the weights add up to zero.

        Examples
        --------
        >>> pl.DataFrame({"x": [1, 4, None], "w": [2, 1, 9]}).select(pl.col("x").psw.mean("w")).item()
        2.0
        """
        x, weights = self._expr.cast(pl.Float64), _weights(w)
        return _mean(x, weights, _known(x, weights))

    def wate(self, z: IntoColumn, w: IntoColumn) -> pl.Expr:
        """Give the weighted average treatment effect (WATE) on this outcome, with no standard error.

        Parameters
        ----------
        z
            The treatment column, which is Boolean or 0/1.
        w
            The column of balancing weights.

        Returns
        -------
        polars.Expr
            One number: the weighted mean among the treated, less that among the controls.

        Examples
        --------
        >>> rows = pl.DataFrame({"y": [5, 8, 1, 3], "z": [1, 1, 0, 0], "w": [2, 1, 1, 1]})
        >>> rows.select(pl.col("y").psw.wate("z", "w")).item()
        4.0
        """
        return self._contrast(z, w)[0]

    def smd(self, z: IntoColumn, w: IntoColumn | None = None) -> pl.Expr:
        """Give the standardised mean difference (SMD) of this covariate between the treated and the controls.

        Parameters
        ----------
        z
            The treatment column, which is Boolean or 0/1.
        w
            The column of balancing weights. Without it, the difference is unweighted.

        Returns
        -------
        polars.Expr
            One number: the weighted difference in means, over the groups' pooled unweighted standard deviation.

        Examples
        --------
        >>> people.select(pl.col("age").psw.smd("smoker").round(2)).item()
        -0.68
        """
        gap, ones, zeros, constant = self._contrast(z, w)
        pooled = ((_spread(ones) + _spread(zeros)) / 2).sqrt()
        return gap.mul(~constant) / pl.when(constant).then(1.0).otherwise(pooled)

    def asb(self, z: IntoColumn, w: IntoColumn | None = None) -> pl.Expr:
        """Give the absolute standardised bias (ASB) of this covariate between the treated and the controls.

        Parameters
        ----------
        z
            The treatment column, which is Boolean or 0/1.
        w
            The column of balancing weights. Without it, the result is the size of the two-sample t statistic.

        Returns
        -------
        polars.Expr
            One number: the size of the weighted difference in means, over the standard error of the unweighted one.

        Examples
        --------
        >>> people.select(pl.col("age").psw.asb("smoker").round(1)).item()
        14.0
        """
        gap, ones, zeros, constant = self._contrast(z, w)
        error = (_spread(ones) / ones.len() + _spread(zeros) / zeros.len()).sqrt()
        return gap.abs().mul(~constant) / pl.when(constant).then(1.0).otherwise(error)

    def _contrast(self, z: IntoColumn, w: IntoColumn | None) -> tuple[pl.Expr, pl.Expr, pl.Expr, pl.Expr]:
        """The weighted difference in means, each group's values (treated first), and whether all are the same."""
        x, treated = self._expr.cast(pl.Float64), _treated(z)
        weights = treated * 0.0 + 1.0 if w is None else _weights(w)
        known = _known(x, treated, weights)
        gap = _mean(x, weights, known & treated) - _mean(x, weights, known & ~treated)
        return gap, x.filter(known & treated), x.filter(known & ~treated), _constant(x.filter(known))

    def ess(self) -> pl.Expr:
        """Give the effective sample size (ESS) of these weights, by Kish's formula (Σw)²/Σw².

        Returns
        -------
        polars.Expr
            One number: how many equally weighted rows would give as precise a mean.

        Examples
        --------
        >>> pl.DataFrame({"w": [1, 1, 2]}).select(pl.col("w").psw.ess().round(2)).item()
        2.67
        """
        return _ess(_weights(self._expr))

    def variance_inflation(self, z: IntoColumn) -> pl.Expr:
        """Give the factor by which these weights raise the variance of a difference in means.

        It assumes that the outcome is equally variable in all rows.

        Parameters
        ----------
        z
            The treatment column, which is Boolean or 0/1.

        Returns
        -------
        polars.Expr
            One number, which is 1 if the weights are equal within each group.

        Examples
        --------
        >>> rows = pl.DataFrame({"w": [1, 3, 1, 1], "z": [1, 1, 0, 0]})
        >>> rows.select(pl.col("w").psw.variance_inflation("z").round(3)).item()
        1.125
        """
        w, treated = _weights(self._expr), _treated(z)
        ones, zeros = w.filter(treated), w.filter(~treated)
        return (_ess(ones) ** -1.0 + _ess(zeros) ** -1.0) / (1.0 / ones.count() + 1.0 / zeros.count())

    def e_value(self) -> pl.Expr:
        """Give the E-value of this risk ratio.

        A hidden confounder would need a risk ratio as large as the E-value, with both the treatment and the outcome, to
        explain the observed ratio away.

        Returns
        -------
        polars.Expr
            R + √(R(R − 1)) for each row, where R is the ratio or its inverse, whichever is the larger.

        Examples
        --------
        >>> ratios = pl.DataFrame({"ratio": [1.0, 1.8, 1 / 1.8]})
        >>> ratios.select(pl.col("ratio").psw.e_value().round(9))["ratio"].to_list()
        [1.0, 3.0, 3.0]
        """
        ratio = self._expr.cast(pl.Float64)
        ratio = refusing(ratio, ratio < 0, "a ratio must not be negative; give the ratio, not its logarithm")
        larger = ratio.log().abs().exp()
        return larger + (larger * (larger - 1)).sqrt()


def _constant(x: pl.Expr) -> pl.Expr:
    return x.max() == x.min()


def _spread(x: pl.Expr) -> pl.Expr:
    return x.var() * ~_constant(x)  # rounding must not turn a variance of 0 into a tiny yardstick
