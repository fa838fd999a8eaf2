"""Bounds for hidden confounding, against a linear programme and against their own definition."""

import math

import numpy as np
import polars as pl
import pytest
from helpers import THREE, X, fails, same
from scipy import optimize

import polars_psw as psw


def extreme_mean(y, least, most, sign):
    """The least or greatest Σwy/Σw with each w in its range, as a linear programme in w/Σw and 1/Σw."""
    n = len(y)
    inequalities = np.block([[np.eye(n), -most[:, None]], [-np.eye(n), least[:, None]]])
    found = optimize.linprog(-sign * np.append(y, 0), inequalities, np.zeros(2 * n), [[1] * n + [0]], [1])
    return -sign * found.fun


@pytest.mark.parametrize("estimand", ["ato", "ate", "att", "atc"])
@pytest.mark.parametrize("outcome", ["y", "yes"])
def test_the_bounds_are_those_of_a_linear_programme(toy, estimand, outcome):
    design = toy.head(150).psw.design("z", X, survey=psw.Survey("w"))
    means = {}
    for (z,), rows in design.weights(estimand).group_by("z"):
        w, e, y = (rows[name].cast(float).to_numpy() for name in ("balancing_weight", "propensity", outcome))
        own = e if z else 1 - e
        doubt = {"att": 1 - z, "atc": z}.get(estimand, 1 - own)
        least, most = (w * (1 + (t - 1) * doubt) for t in (1 / 1.7, 1.7))
        means[z] = [extreme_mean(y, least, most, sign) for sign in (-1, 1)]
    found = design.sensitivity(outcome, estimand, gamma=1.7).select("low", "high").row(0)
    assert found == pytest.approx((means[1][0] - means[0][1], means[1][1] - means[0][0]))


@pytest.mark.parametrize("se", ["auto", "corrected", "fixed", psw.Bootstrap(40)])
def test_with_no_hidden_confounding_they_are_the_effect(toy, se):
    design = toy.with_columns(rare=pl.col("y") > 4).psw.design("z", X).rebalance()
    for y in ("y", "rare"):
        table, expected = design.sensitivity(y, "att", gamma=1, se=se), design.wate(y, "att", se=se)
        same(
            table.select("conf_low", "conf_high", estimate="low"), expected.select("conf_low", "conf_high", "estimate")
        )


def test_many_values_of_gamma_keep_their_order(toy):
    gammas = np.linspace(6, 1, 40)
    table = toy.psw.design("z", X).sensitivity("y", gamma=gammas)
    assert table["gamma"].to_list() == gammas.tolist()
    assert (table["low"].diff().drop_nulls() > 0).all()


@pytest.mark.parametrize("outcome", [pl.col("y"), -pl.col("y"), pl.col("y") > 1.5])
def test_the_tipping_points_are_where_the_bounds_reach_zero(toy, outcome):
    design = toy.psw.design("z", X, by="half")
    points = design.tipping_point(outcome, se="sandwich")
    for half, gamma, of_interval in points.select("half", "gamma", "gamma_interval").rows():
        at, wide = (
            design.sensitivity(outcome, gamma=[gamma, of_interval], se="sandwich").filter(half=half).rows(named=True)
        )
        assert min(abs(at["low"]), abs(at["high"])) < 1e-7
        assert of_interval == 1 or min(abs(wide["conf_low"]), abs(wide["conf_high"])) < 1e-4
        assert 1 <= of_interval < gamma


def test_the_ends_of_the_range(toy):
    design = toy.psw.design("z", X)
    assert design.tipping_point(pl.col("y") + 100 * pl.col("z"))["gamma"].item() == math.inf
    assert design.tipping_point("w")["gamma_interval"].item() == 1


def test_e_values(toy):
    design, sick = toy.psw.design("z", X), pl.col("y") < 1.5
    ratios = design.wate(sick, scale="ratio").select(pl.col("estimate", "conf_high").psw.e_value()).row(0)
    assert design.tipping_point(sick).select("e_value", "e_value_interval").row(0) == pytest.approx(ratios)
    assert design.tipping_point(pl.col("w") > 2)["e_value_interval"].item() == 1
    assert design.tipping_point("visits")["e_value"].item() is None
    with pytest.raises(pl.exceptions.PolarsError, match="logarithm"):
        pl.select(pl.lit(-0.2).psw.e_value())


def test_refusals(toy):
    design = toy.psw.design("z", X)
    with fails("unsupported", "two groups"):
        toy.psw.design("k", X, groups=THREE).tipping_point("y")
    with fails("unsupported", "no covariates"):
        design.sensitivity("y", "unweighted")
    for gamma in (0.5, [], "2"):
        with fails("bad_argument", "gamma"):
            design.sensitivity("y", gamma=gamma)
