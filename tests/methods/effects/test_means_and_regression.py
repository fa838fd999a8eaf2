"""Means, pairs, scales and regressions, against `wate` and against statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import ROW, THREE, X, fails, influence, same, simulate, warns
from scipy import stats

import polars_psw as psw

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "df", "n", "se_method"]


def test_means_are_those_of_wate(toy):
    design = toy.psw.design("z", X)
    for options in ({}, {"augment": True}, {"se": "corrected"}, {"se": psw.Bootstrap(30)}):
        means, effect = design.means("y", **options), design.wate("y", **options)
        assert means["estimate"].to_list() == pytest.approx([effect["reference_mean"][0], effect["mean"][0]])
        assert means["p_joint"].to_list() == pytest.approx([effect["p_value"][0]] * 2)


@pytest.mark.slow
def test_the_joint_test_follows_numeric_derivatives():
    frame = simulate(80, seed=3)

    def ask(rows):
        return rows.psw.design("k", "a", groups=THREE, base_weight="nudge").means("y", se="sandwich")

    rows, table = influence(frame, ask, np.arange(80)), ask(frame.with_columns(nudge=1.0))
    gaps, pulls = np.diff(table["estimate"].to_numpy()), np.diff(rows, axis=1)
    assert table["std_error"].to_numpy() == pytest.approx(np.sqrt((rows**2).sum(axis=0)), rel=1e-6)
    assert table["p_joint"][0] == pytest.approx(stats.chi2.sf(gaps @ np.linalg.solve(pulls.T @ pulls, gaps), 2))


def test_a_mean_with_no_events_gets_wilsons_interval():
    frame = pl.DataFrame({"z": [1] * 40 + [0] * 460, "y": [0] * 485 + [1] * 15})
    table = frame.psw.design("z", []).means("y")
    expected = stats.binomtest(0, 40).proportion_ci(method="wilson")
    assert table.select("conf_low", "conf_high").row(1) == pytest.approx(tuple(expected), abs=1e-12)
    assert table["p_joint"][0] > 0.2


def test_each_pair_is_what_another_reference_gives(toy):
    def effects(groups, **options):
        return toy.psw.wate("k", X, "yes", groups=groups, scale="odds_ratio", **options)

    pairs = effects(THREE, compare="all")
    assert pairs.select("group", "reference").rows() == [("mid", "low"), ("high", "low"), ("high", "mid")]
    same(pairs.head(2), effects(THREE))
    same(pairs.tail(1), effects(["mid", "high", "low"]).head(1), 1e-7)


@pytest.mark.parametrize("options", [{}, {"by": (ROW % 40).alias("key")}])
def test_several_scales_are_one_call_each(options):
    design, scales = simulate(8000 if options else 400).psw.design("z", "a", **options), ["ratio", "difference"]
    table = design.wate("yes", scale=scales)
    assert table["scale"][:2].to_list() == scales
    for scale in scales:
        same(table.filter(scale=scale), design.wate("yes", scale=scale))
    with fails("bad_argument", "empty"):
        design.wate("yes", scale=[])


@pytest.mark.parametrize("options", [{}, {"cluster": ROW % 12}, {"survey": psw.Survey("w", strata="stratum")}])
@pytest.mark.parametrize(("family", "scale"), [("gaussian", "difference"), ("binomial", "odds_ratio")])
def test_a_regression_on_the_group_alone_is_wate(options, family, scale):
    design = simulate(120).psw.design("z", X, **options)
    for se in ("sandwich", "auto" if "survey" in options else "corrected"):
        y = "y" if family == "gaussian" else "yes"
        found, expected = design.regress(y, family=family, se=se).tail(1), design.wate(y, scale=scale, se=se)
        if family == "binomial":
            logs = pl.col("estimate", "conf_low", "conf_high").log()
            expected = expected.with_columns(logs, pl.col("std_error") / pl.col("estimate"))
        # Clusters are left out of a regression by an iteration, which stops at six digits.
        same(found.select(NUMBERS), expected.select(NUMBERS), 1e-5 if "cluster" in options else 1e-7)


@pytest.mark.parametrize(
    ("family", "y", "peer"),
    [
        ("gaussian", "y", sm.families.Gaussian()),
        ("binomial", "yes", sm.families.Binomial()),
        ("poisson", "visits", sm.families.Poisson()),
    ],
)
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_against_statsmodels(toy, family, y, peer):
    frame = toy.with_columns(year=pl.col("b") + 2000, exposure=pl.col("w").log())
    design = frame.psw.design("z", X)
    table = design.regress(y, "year", modifiers="g", family=family, offset="exposure", se="fixed")
    z, south, west = frame["z"], frame["g"] == "south", frame["g"] == "west"
    x = np.column_stack([np.ones(400), z, frame["year"], south, west, z * south, z * west]).astype(float)
    w = design.weights()["balancing_weight"].to_numpy()
    model = sm.GLM(frame[y].cast(float).to_numpy(), x, peer, offset=frame["exposure"].to_numpy(), var_weights=w)
    expected = model.fit(cov_type="HC0", tol=1e-12)
    assert table["term"].to_list() == ["intercept", "z=1", "year", "g=south", "g=west", "z=1:g=south", "z=1:g=west"]
    assert table["estimate"].to_numpy() == pytest.approx(expected.params, rel=1e-6)
    assert table["std_error"].to_numpy() == pytest.approx(expected.bse, rel=1e-5)


def test_a_wide_regression_is_worked_out_in_portions():
    frame = simulate(3000).with_columns(site=ROW % 130)
    design = frame.psw.design("z", X)
    table = design.regress("y", psw.factor("site"), se="sandwich")
    turned = design.regress("y", psw.factor((129 - pl.col("site")).alias("site")), se="sandwich")
    assert table.height == 131
    assert table.select("estimate", "std_error").row(-1) == pytest.approx(
        (-turned["estimate"][-1], turned["std_error"][-1])
    )


def test_a_term_with_no_estimate_is_null_and_named(toy):
    frame = toy.with_columns(twice=2 * pl.col("a"), rare=(ROW < 30) & pl.col("yes"))
    design = frame.psw.design("z", X)
    with warns("outcome_model", "'twice'"):
        table = design.regress("y", ["a", "twice"])
    same(table.head(3), design.regress("y", "a"))
    assert table["estimate"][3] is None
    with warns("separation", "'rare'"):
        table = design.regress("yes", "rare", family="binomial")
    assert table["estimate"].is_null().to_list() == [False, False, True]


def test_refusals(toy):
    design = toy.psw.design("z", X)
    for code, match, options in [
        ("bad_argument", "modifiers", {"covariates": "z"}),
        ("bad_argument", "cannot also be a covariate", {"covariates": "y"}),
        ("bad_argument", "family", {"family": "logit"}),
        ("invalid_values", "0 or 1", {"family": "binomial"}),
    ]:
        with fails(code, match):
            design.regress("y", **options)


def test_stabilized_weights(toy):
    options = {"by": "half", "survey": psw.Survey("w"), "subset": pl.col("a") > -1}
    plain = toy.psw.weights("z", X, "ate", **options)
    counted = pl.col("w") * pl.col("balancing_weight").is_not_null()
    share = counted.sum().over("half", "z") / counted.sum().over("half")
    same(
        toy.psw.weights("z", X, "ate", stabilize=True, **options),
        plain.with_columns(pl.col("balancing_weight") * share),
    )


def test_a_coefficient_of_single_rows_is_named(toy):
    first = pl.col("z").is_first_distinct()
    with warns("few_units", "'g=zone', 'z=1:g=zone' rest on single rows"):
        toy.with_columns(g=pl.when(first).then(pl.lit("zone")).otherwise("g")).psw.design("z", "a").regress(
            "y", modifiers="g"
        )


def test_a_constant_outcome_has_no_effect(toy):
    table = toy.psw.design("z", X).regress(pl.lit(3.0), "a")
    assert table["estimate"].to_list()[1:] == [0, 0]
    assert not (table["p_value"][1:] < 0.05).any()
