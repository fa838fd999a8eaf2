"""Options that are right alone, and must be right together."""

import html
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ROW, THREE, X, fails, numbers, same, simulate, warns
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import polars_psw as psw
from polars_psw._inference.joint_tests import _degrees_of_imputation

GAP = pl.col("b") > 0.3
QUIET = pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")


def effect(frame, covariates=X, estimand="ato", **options):
    return psw.Design(frame, "z", covariates, **options).wate("y", estimand)


def stacked(frames, name=".imp", start=1):
    return pl.concat(frame.with_columns(pl.lit(number).alias(name)) for number, frame in enumerate(frames, start))


@pytest.fixture
def sets(toy):
    draws = np.random.default_rng(1).normal(0, 0.3, (3, toy.height))
    return [toy.with_columns(a=pl.col("a") + GAP * pl.Series(draw)) for draw in draws]


def test_sets_that_hold_only_the_incomplete_rows_are_refused(toy, sets):
    mlong = stacked([toy.with_columns(pl.when(~GAP).then("a")), *(one.filter(GAP) for one in sets)], "_mi_m", 0)
    for options in ({}, {"subset": pl.col("_mi_m") > 0}):
        with fails("imputation", "mi convert flong"):
            effect(mlong, imputation="_mi_m", **options)


@pytest.mark.parametrize(
    ("gaps", "covariates"),
    [
        (pl.when(GAP).then(pl.lit("NA")).otherwise("g").alias("g"), X),
        (pl.when(~GAP).then("a"), [pl.when(pl.col("a") < 0).then(0).otherwise(1).alias("high"), "b"]),
        (pl.when(~GAP).then("a"), X),
    ],
)
def test_the_incomplete_original_is_refused_until_it_is_dropped(toy, sets, gaps, covariates):
    everything = stacked([toy.with_columns(gaps), *sets], start=0)
    with fails("imputation", "incomplete original"):
        effect(everything, covariates, imputation=".imp")
    dropped = effect(everything, covariates, imputation=".imp", subset=pl.col(".imp") > 0)
    same(dropped, effect(stacked(sets), covariates, imputation=".imp"))


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_"])
def test_a_stack_that_is_taken_for_one_sample(sets, name):
    with warns("imputation", f'imputation="{re.escape(name)}"'):
        effect(stacked(sets, name))
    effect(stacked(sets[:1], name))


def test_a_target_that_is_stacked_too(toy, sets):
    target, study = toy.head(80), stacked(sets)
    once = effect(study, estimand=psw.population(target), imputation=".imp")
    same(effect(study, estimand=psw.population(stacked([target] * 3)), imputation=".imp"), once)
    with fails("imputation", "Keep one set"):
        effect(toy, estimand=psw.population(stacked([target] * 3)))


def test_a_known_mean_for_a_covariate_with_gaps(toy):
    frame, target = toy.with_columns(pl.when(ROW % 4 > 0).then("a")), psw.population({"a": 0.3})
    with fails("missing_values", "'a', which is missing"):
        psw.Design(frame, "z", X, missing="indicator").weights(target)
    rows = psw.Design(frame, "z", X, missing="drop").weights(target).drop_nulls("a").filter(z=1)
    assert np.average(rows["a"], weights=rows["balancing_weight"]) == pytest.approx(0.3)


def test_both_branches_of_the_pooled_degrees_of_freedom():
    # By hand, from Li, Raghunathan and Rubin (1991), with r = 0.5.
    assert _degrees_of_imputation(3, 2, np.float64(0.5)) == pytest.approx(4 * 1.5 * 9 / 2)
    assert _degrees_of_imputation(6, 2, np.float64(0.5)) == pytest.approx(4 + 6 * 2.6**2)


@QUIET
@pytest.mark.parametrize("everyone", [False, True])
@pytest.mark.parametrize("ask", [lambda d: d.wate("event"), lambda d: d.risk("time", "event", times=4)])
def test_a_subgroup_with_one_outcome_stays_out_of_the_interaction(toy, ask, everyone):
    def p(frame):
        return ask(psw.Design(frame, "z", ["a", "b"]).subgroups("g")).filter(subgroup="north")["p_interaction"].item()

    west = pl.col("g") == "west"
    time = pl.when(west & everyone).then(1.0).otherwise("time").alias("time")
    constant = toy.with_columns(time, event=pl.when(west).then(everyone).otherwise("event"))
    assert p(constant) == pytest.approx(p(toy.filter(~west)))


def flags(rows, columns, share):
    values = np.random.default_rng(0).random((rows, columns)) < share
    return pl.DataFrame(values, schema=[f"f{i}" for i in range(columns)])


@pytest.mark.parametrize("options", [{}, {"by": "half"}, {"cluster": ROW % 25}])
def test_the_crude_estimate_does_not_depend_on_the_covariates(toy, options):
    many = flags(toy.height, 30, 0.3)
    same(effect(toy.hstack(many), many.columns, "unweighted", **options), effect(toy, [], "unweighted", **options))


def test_balance_on_more_terms_than_a_model_may_have(toy):
    many = flags(toy.height, 5001, 0.05)
    design = psw.Design(toy.hstack(many), "z", X)
    treated = design.weights().filter(z=1)
    mean = design.balance(covariates=many.columns).filter(estimand="ato", term="f5000")["mean"].item()
    assert mean == pytest.approx(np.average(treated["f5000"], weights=treated["balancing_weight"]))


@QUIET
def test_learners_on_tied_rows_in_any_order(toy):
    scores = psw.Learner(HistGradientBoostingClassifier(max_depth=2, max_iter=5), folds=3)
    augment = psw.Outcome(model=HistGradientBoostingRegressor(max_depth=2, max_iter=5))
    forth, back = (
        psw.Design(frame, "z", ["g", "half"], model=scores).wate("visits", augment=augment)
        for frame in (toy, toy.reverse())
    )
    same(forth, back)


@QUIET
def test_boosting_inside_a_wrapper_takes_sampling_weights(toy):
    wrapped = CalibratedClassifierCV(make_pipeline(StandardScaler(), HistGradientBoostingClassifier(max_iter=3)), cv=2)
    design = psw.Design(toy, "z", X, survey=psw.Survey("w"), model=psw.Learner(wrapped, folds=2))
    assert design.wate("y")["n"].item() == toy.height


@QUIET
@pytest.mark.parametrize(("treatment", "options"), [("z", {}), ("k", {"groups": THREE})])
def test_a_spline_recalibration_under_separation(toy, tmp_path, treatment, options):
    frame = toy.with_columns(rare=((ROW % 25 == 0) & (pl.col("z") == 1) & (pl.col("k") != "low")) * pl.col("w"))
    forth, back = (
        psw.Design(rows, treatment, [*X, "rare"], **options).recalibrate("spline") for rows in (frame, frame.reverse())
    )
    same(numbers(forth.wate("y")), numbers(back.wate("y")), 1e-6)
    forth.fit().save(tmp_path / "model.json")
    scored = frame.select(psw.PropensityModel.load(tmp_path / "model.json").propensity())
    same(scored, forth.propensity().select(scored.columns), 1e-6)


@QUIET
@pytest.mark.parametrize("options", [{}, {"replace": True}])
def test_tudor_by_subgroup_equals_a_filter(options):
    frame = simulate(800, 1)
    found = psw.tudor(frame, "z", X, by="half", **options).wate("y").filter(half="x")
    same(numbers(found), numbers(psw.tudor(frame.filter(half="x"), "z", X, **options).wate("y")))


def test_a_year_has_no_thousands_separator_and_an_amount_has(toy):
    frame = toy.with_columns(year=1980 + ROW % 15, grams=1980 + 400 * pl.col("b"))
    design = psw.Design(frame, "z", ["year", "grams"])
    for table in (design.table_one(), design.table_one(median="year"), design.balance()):
        lines = str(table.psw.show()).splitlines()
        assert all(re.search(r"\b19\d\d", line) and "1,9" not in line for line in lines if "year" in line)
        assert all(re.search(r"\d,\d{3}", line) for line in lines if "grams" in line)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        pa.Table.from_pandas,
        lambda f: pa.Table.from_pandas(f).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
@QUIET
def test_ordered_levels_keep_their_order(toy, convert):
    bands = ["<40", "40-64", ">=65", "90+"]
    frame = convert(toy.to_pandas().assign(age=pd.Categorical(bands * 100, bands, ordered=True)))
    assert psw.Design(frame, "z", "age").table_one()["level"].unique(maintain_order=True).to_list() == bands
    assert psw.Design(frame, "z", "a", by="age").wate("y")["age"].to_list() == bands
    assert psw.tudor(frame, "z", ["a", "age"], caliper=None).fit().coefficients["term"][-1] == "age=90+"
    assert psw.Design(frame, "age", "a", groups=bands[::-1]).means("y")["group"].to_list() == bands[::-1]
    recoded = pl.when(pl.col("a") > 1).then(pl.lit("other")).otherwise("age").alias("recoded")
    assert psw.Design(frame, "z", recoded).fit().coefficients.height == 5


def words(page):
    return " ".join(html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]+>", " ", page.read_text("utf-8"))).split())


@QUIET
@pytest.mark.parametrize("make", [psw.Design, psw.tudor])
def test_a_report_does_not_depend_on_earlier_questions(toy, tmp_path, make):
    fresh, used = (make(toy, "z", [*X, psw.spline("psu", 6)]) for _ in range(2))
    used.balance("unmatched" if make is psw.tudor else "ato", covariates=psw.spline("visits", 12))
    used.wate("y", psw.population({"a": 1.5}))
    for name, design in {"fresh.html": fresh, "used.html": used}.items():
        design.report(tmp_path / name, "y")
    assert "fewer terms than asked" in words(tmp_path / "used.html")
    assert words(tmp_path / "used.html") == words(tmp_path / "fresh.html")


def test_a_report_is_html_and_holds_no_code(toy, tmp_path):
    covariates = ["a", pl.col("visits").log1p(), pl.col("b").rank()]
    design = psw.Design(toy, "z", covariates, subset=pl.col("w").is_between(0, 9), labels={"visits": "Visits"})
    with fails("bad_argument", "Write 'r.html'"):
        design.report(tmp_path / "r.docx")
    assert not list(tmp_path.iterdir())
    design.report(tmp_path / "r.html")
    text = words(tmp_path / "r.html")
    assert "on a, log(1 + Visits) and a function of b" in text
    assert "“w is between 0 and 9”" in text
    assert not re.search(r"\.(log1p|rank|is_between)\(", text)
