"""Subgroups against the designs that they stand for, and their test against numeric derivatives."""

import numpy as np
import polars as pl
import pytest
from helpers import COARSE_TIMES, ROW, THREE, X, fails, influence, same, simulate, warns, worst_smd
from scipy import stats

import polars_psw as psw

SURVEY = psw.Survey("w", strata="stratum", psu="unit")
QUESTIONS = {
    "wate": lambda d: d.wate(["y", "yes"], ["ato", "att"], se="sandwich"),
    "balance": lambda d: d.balance(),
    "summary": lambda d: d.summary(),
    "risk": lambda d: d.risk("time", "event", times=[3, 6], se="sandwich"),
    "rmst": lambda d: d.rmst("time", "event", horizon=9, scale="ratio", se="sandwich"),
    "hazard ratio": lambda d: d.hazard_ratio("time", "event", ties="efron", se="sandwich"),
}


@pytest.fixture(scope="module")
def frame(toy):
    return toy.with_columns(unit=ROW // 3 % 6)


def plain(table):
    return table.drop("variable", "subgroup", "p_interaction", strict=False)


@pytest.mark.quick_every(5)
@pytest.mark.parametrize("question", QUESTIONS)
def test_a_refit_is_the_design_by_that_variable(frame, question):
    ask, design = QUESTIONS[question], frame.psw.design("z", X, survey=SURVEY)
    table = ask(design.subgroups(["half", "g"]))
    assert table["variable"].unique(maintain_order=True).to_list() == [None, "half", "g"]
    same(plain(table.filter(pl.col("variable").is_null())), ask(design))
    for variable in ("half", "g"):
        own, expected = table.filter(variable=variable), ask(frame.psw.design("z", X, survey=SURVEY, by=variable))
        assert own["subgroup"].to_list() == expected[variable].to_list()
        same(plain(own), expected.drop(variable))


@pytest.mark.parametrize(
    "ask",
    [
        lambda d: d.wate("y", ["ato", "att"], se="fixed"),
        lambda d: d.summary(),
        lambda d: d.balance().filter(term="a"),
        lambda d: d.risk("time", "event", times=[3, 6], se="fixed"),
        lambda d: d.rmst("time", "event", horizon=9, se="fixed"),
        lambda d: d.hazard_ratio("time", "event", ties="efron", se="fixed"),
    ],
)
def test_one_model_gives_the_results_of_its_scores(frame, ask):
    design = frame.psw.design("z", X)
    found = ask(design.subgroups(["half", "g"], refit=False))
    expected = ask(frame.psw.propensity("z", X).psw.design("z", X, score="propensity", by="g"))
    same(plain(found.filter(variable="g")), expected.drop("g"))
    same(plain(found.filter(pl.col("variable").is_null())), ask(design))


def test_only_a_refit_keeps_exact_balance(frame):
    design = frame.psw.design("z", X)
    assert worst_smd(design.subgroups("half")) < 1e-9
    assert worst_smd(design.subgroups("half", refit=False)) > 0.01


@pytest.mark.quick_every(2)
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("structure", [pytest.param("rows", marks=pytest.mark.slow), "psus"])
def test_the_test_follows_the_joint_numeric_derivatives(refit, structure):
    frame = simulate(90 if structure == "rows" else 300, seed=2).with_columns(unit=ROW % 15)
    options = {"cluster": "unit"} if structure == "psus" else {}

    def ask(rows):
        design = rows.psw.design("z", "a", base_weight="nudge", **options)
        return design.subgroups("g", refit=refit).wate("y", se="sandwich").tail(3)

    totals = influence(frame, ask, frame["unit"].to_numpy() if options else np.arange(frame.height))
    covariance = totals.T @ totals * (15 / 14 if options else 1)
    table, contrasts = ask(frame.with_columns(nudge=1.0)), np.array([[1, -1, 0], [1, 0, -1]])
    gaps = contrasts @ table["estimate"].to_numpy()
    wald = gaps @ np.linalg.solve(contrasts @ covariance @ contrasts.T, gaps)
    expected = stats.f.sf(wald / 2, 2, 14) if options else stats.chi2.sf(wald, 2)
    assert table["std_error"].to_numpy() == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-6)
    assert table["p_interaction"].to_numpy() == pytest.approx(np.full(3, expected), rel=1e-5)


@pytest.mark.parametrize("refit", [True, False])
def test_replicates_are_shared_by_the_subgroups(frame, refit):
    """A jackknife of clusters gives nearly the test that their sandwich does."""
    rows = frame.with_columns(unit=ROW % 40).with_columns(y=pl.col("y") + pl.col("z") * (pl.col("unit") % 5))
    rows = rows.with_columns(((pl.col("unit") != i) * 40 / 39).alias(f"r{i}") for i in range(40))
    survey = psw.Survey(pl.lit(1), replicates=[f"r{i}" for i in range(40)], method="jk1")
    found, expected = (
        rows.psw.design("z", "a", **options).subgroups("half", refit=refit).wate("y", se=se)["p_interaction"][1]
        for options, se in [({"survey": survey}, "auto"), ({"cluster": "unit"}, "sandwich")]
    )
    assert stats.norm.isf(found / 2) == pytest.approx(stats.norm.isf(expected / 2), rel=0.08)


@pytest.mark.parametrize("refit", [True, False])
def test_a_subgroup_with_no_result_stays_out_of_the_test(frame, refit):
    lonely = pl.when((pl.col("z") == 1) & (ROW < 20)).then(pl.lit("z")).otherwise("half")
    rows = frame.with_columns(half=lonely)
    with warns("no_fit", "half='z'.*no row with z=0"):
        table = rows.psw.design("z", X).subgroups("half", refit=refit).wate("y", se="sandwich")
    assert table["estimate"].is_null().to_list() == [False, False, False, True]
    assert table["p_interaction"].is_null().to_list() == [True, False, False, False]
    if refit:
        (a, b), (first, second) = table["estimate"][1:3], table["std_error"][1:3]
        assert table["p_interaction"][1] == pytest.approx(stats.chi2.sf((a - b) ** 2 / (first**2 + second**2), 1))


@pytest.mark.parametrize("refit", [True, False])
def test_gaps_in_a_variable_follow_missing(frame, refit):
    rows = frame.with_columns(half=pl.when(ROW % 4 > 0).then("half"))

    def levels(missing):
        return rows.psw.design("z", X, missing=missing).subgroups("half", refit=refit).wate("y")

    with fails("missing_values", "'half'"):
        levels("error")
    assert levels("drop")["subgroup"].to_list() == [None, "x", "y"]
    assert levels("drop")["n"][0] == 400
    assert levels("indicator")["subgroup"].to_list() == [None, "x", "y", "<missing>"]


@COARSE_TIMES
@pytest.mark.parametrize("refit", [True, False])
def test_it_composes_with_by_and_many_groups(refit):
    rows = simulate(1500)
    table = rows.psw.design("k", X, groups=THREE, by="half").subgroups("g", refit=refit).wate("y", compare="all")
    alone = rows.filter(half="y").psw.design("k", X, groups=THREE).subgroups("g", refit=refit).wate("y", compare="all")
    assert table.columns[:3] == ["half", "variable", "subgroup"]
    same(table.filter(half="y").drop("half"), alone)
    assert alone["p_interaction"].drop_nulls().n_unique() == 3


def test_too_few_clusters_for_the_test(frame):
    def ask(clusters):
        return (
            frame.with_columns(c=ROW % clusters, many=ROW // 7 % 5).psw.design("z", "a", cluster="c").subgroups("many")
        )

    with warns("few_units", "5 estimates on only 7 degrees"):
        assert ask(8).wate("y")["p_interaction"].null_count() == 1
    with warns("few_units", "singular"):
        assert ask(3).wate("y", se="sandwich")["p_interaction"].null_count() == 6


def test_refusals(frame):
    design = frame.psw.design("z", X, by="half")
    for variables in ([], "z", "half"):
        with fails("bad_argument"):
            design.subgroups(variables)
    with fails("too_large", "400.*bands"):
        design.subgroups("a").wate("y")


def test_the_forest_plot(frame):
    split = frame.psw.design("z", X).subgroups(["half", "g"])
    data = split.plot.effects("y").data
    assert data["estimate"].to_list() == split.wate("y")["estimate"].to_list()
    assert data["subgroup"][:2].to_list() == ["All rows", "half = x"]
    assert [text[:13] for text in data["test"]] == ["", "Interaction p", "", "Interaction p", "", ""]


@pytest.mark.parametrize("refit", [True, False])
def test_a_subgroup_with_no_events_is_not_taken_as_exact(frame, refit):
    rows = frame.with_columns(
        part=pl.when(ROW < 60).then(pl.lit("none")).otherwise("half"), sick=pl.col("yes") & (ROW >= 60)
    )
    with warns("few_units", "part='none'.*left out of the test"):
        table = rows.psw.design("z", "a", survey=SURVEY).subgroups("part", refit=refit).wate("sick")
    others = rows.with_columns(part=pl.when(ROW >= 60).then("part")).psw.design("z", "a", survey=SURVEY, missing="drop")
    assert table["p_interaction"][1] == pytest.approx(
        others.subgroups("part", refit=refit).wate("sick")["p_interaction"][1]
    )
