"""Estimates and standard errors agree with R's, on the NHEFS cohort that the package `causaldata` supplies.

The data are those of Hernán and Robins, "Causal Inference: What If". Each value stands under its source. Where no
package has the estimator, it was written in R on top of `glm`, and its standard error is the infinitesimal jackknife
by central differences.
"""

from importlib.metadata import distribution

import polars as pl
import pytest

import polars_psw as psw

NUMBERS = [psw.poly(name, 2) for name in ("age", "smokeintensity", "smokeyrs", "wt71")]
BUT_SEX = [psw.factor("race", "education", "exercise", "active"), *NUMBERS]
COVARIATES = ["sex", *BUT_SEX]
Y = "wt82_71"
OLDER = psw.Estimand("older", lambda e: (e * (1 - e)) ** 2 * (pl.col("age") >= 40))


@pytest.fixture(scope="module")
def everyone():
    path = distribution("causaldata").locate_file("causaldata/nhefs/nhefs.dta")
    return psw.scan(path).collect().with_columns(pl.col("sex") - 1)  # the file has 1 and 2, and the book 0 and 1


@pytest.fixture(scope="module")
def people(everyone):
    return everyone.drop_nulls(Y)


@pytest.fixture(scope="module")
def design(people):
    return people.psw.design("qsmk", COVARIATES)


def agrees(table, *rows, rel=1e-6):
    """Each of `rows` is R's estimate and standard error."""
    assert table.select("estimate", "std_error").rows() == [pytest.approx(row, rel=rel) for row in rows]


# WeightIt 1.4.0


def test_inverse_probability_weights(design):
    table = design.wate(Y, "ate")
    agrees(table, (3.44053542965, 0.487072607138))
    assert table.select("mean", "reference_mean", "n").row(0) == pytest.approx((5.22051362018, 1.77997819053, 1566))


def test_splines_and_interactions(people):
    terms = [psw.spline("age", df=4), psw.interact("sex", "wt71")]
    agrees(people.psw.wate("qsmk", terms, Y), (3.21278145549, 0.456634224197))


def test_a_model_for_each_sex(people):
    table = people.psw.wate("qsmk", BUT_SEX, Y, by="sex")
    agrees(table, (3.54208397722, 0.629206089772), (3.43424035994, 0.705306076466))


def test_an_effect_modifier(design):
    table = design.regress(Y, None, "ate", modifiers="sex", se="sandwich")
    expected = [(1.78444687582, 0.302143726119), (3.52197763369, 0.632448189764)]
    expected += [(-0.00872478441963, 0.445178099613), (-0.159478524564, 1.01894408821)]
    agrees(table, *expected, rel=1e-5)


def test_a_logistic_regression(design):
    table = design.regress("death", ["age"], family="binomial", se="sandwich")
    expected = [
        (-7.67814406585, 0.491594107457),
        (0.00161869867958, 0.166731402858),
        (0.127145237013, 0.00924673868184),
    ]
    agrees(table, *expected, rel=1e-4)


# PSweight 2.1.2


def test_entropy_weights(design):
    agrees(design.wate(Y, "entropy"), (3.4681550717, 0.465347185241))


def test_augmentation(design):
    table = design.wate(Y, ["ato", "ate"], augment=True)
    agrees(table, (3.43392243624, 0.470302877258), (3.37307795791, 0.480120677687), rel=1e-5)
    risks = design.wate("death", augment=psw.Outcome(family="binomial"))
    agrees(risks, (-0.00363630773959, 0.0202161541043), rel=1e-5)


# R's glm, with the infinitesimal jackknife


def test_other_tilts(design):
    table = design.wate(Y, [psw.trimmed(0.15), psw.clipped(0.15), OLDER])
    agrees(table, (3.62362444916, 0.500187428935), (3.43355025143, 0.466799118125), (3.53398371057, 0.616769089032))


def test_rebalancing(people, design):
    table = design.rebalance().wate(Y, ["att", "ate"], se="sandwich")
    agrees(table, (3.37769489195, 0.486268837049), (3.35667175475, 0.47290771771))
    entropy_balanced = people.psw.design("qsmk", []).rebalance(COVARIATES)
    agrees(entropy_balanced.wate(Y, "ate", se="sandwich"), (3.38104744121, 0.473464411929))


def test_a_population_with_known_means(design):
    agrees(design.wate(Y, psw.population({"age": 50, "sex": 0.6}), se="sandwich"), (3.34047349467, 0.564160946554))


def test_subgroups_that_share_a_model(design):
    table = design.subgroups("sex", refit=False).wate(Y, se="sandwich").tail(2)
    agrees(table, (3.61270150077, 0.643409334806), (3.29054312012, 0.716031938947), rel=1e-5)
    assert table["p_interaction"][0] == pytest.approx(0.743628384502, rel=1e-5)


def test_dropout(everyone):
    table = everyone.psw.design("qsmk", COVARIATES).wate(Y, "ate", dropout=True, se="sandwich")
    agrees(table, (3.49649332792, 0.485480239266), rel=1e-5)


def test_hidden_confounding(design):
    bounds = design.sensitivity(Y, ["ato", "att"], gamma=1.5).select("low", "high").rows()
    assert bounds == [pytest.approx((1.02398362633, 6.00798524569)), pytest.approx((1.16798481882, 5.59037944482))]
    assert design.tipping_point(Y)["gamma"].item() == pytest.approx(1.78287671066, rel=1e-5)
