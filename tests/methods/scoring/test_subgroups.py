"""One model for all subgroups of a design with `by`."""

import warnings
from datetime import date

import polars as pl
import pytest
from helpers import ROW, THREE, X, fails, same, simulate, warns

import polars_psw as psw

IN_X = pl.col("half") == "x"
TERMS = [
    psw.interact(psw.spline("a", 3), "g"),
    psw.poly("b", 2),
    psw.interact("g", psw.factor("psu")),
    psw.spline("visits"),
]


@pytest.fixture(scope="module")
def uneven():
    """The halves differ in their levels, their reference level, their gaps and their number of knots."""
    return simulate(2400).with_columns(
        g=pl.when(IN_X, pl.col("g") == "north").then(pl.lit("yonder")).when(IN_X | (ROW % 7 > 0)).then("g"),
        a=pl.when(~IN_X | (ROW % 9 > 0)).then("a"),
        visits=pl.when(IN_X).then(pl.col("visits").clip(0, 2)).otherwise(ROW % 40),
    )


def reloaded(model, folder):
    model.save(folder / "model.json")
    return psw.PropensityModel.load(folder / "model.json")


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.quick_every(3)
@pytest.mark.filterwarnings("ignore:.*tied values", "ignore:.*told apart")
@pytest.mark.parametrize(
    ("treatment", "terms", "options", "steps"),
    [
        ("z", TERMS, {}, []),
        ("z", X, {"trim": "optimal", "model": "probit"}, ["deciles", "spline"]),
        ("k", X, {"groups": THREE}, ["ratio"]),
        ("z", [], {}, ["deciles"]),
        slow("z", [psw.interact(psw.spline("a", 2), psw.spline("visits")), psw.spline("a", 3)], {"trim": 0.1}, []),
        slow("k", TERMS, {"groups": THREE, "model": "nested_logit"}, ["deciles", "spline"]),
    ],
)
def test_each_row_gets_its_own_subgroups_score(uneven, tmp_path, treatment, terms, options, steps):
    design = uneven.psw.design(treatment, terms, by="half", missing="indicator", **options)
    for step in steps:
        design = design.recalibrate(step)
    model = reloaded(design.fit(), tmp_path)
    query = uneven.lazy().select(model.propensity(), model.weight())
    assert "python" not in query.explain().lower()
    same(query, design.weights().drop(uneven.columns))
    assert model.drift(uneven)["smd"].abs().max() < 1e-9


def test_the_table_and_the_counts_are_those_of_the_subgroups(toy, tmp_path):
    rows = toy.with_columns(day=pl.when(ROW % 2 == 0).then(date(2024, 1, 1)).otherwise(date(2024, 1, 2)))
    design = rows.psw.design("z", ["a", "b", "stratum", "w"], by=["half", "day"], survey=psw.Survey("w", psu="psu"))
    model, keys = reloaded(design.fit(), tmp_path), rows.select("half", "day").unique().sort(pl.all()).rows()
    assert model.coefficients.select("half", "day").unique(maintain_order=True).rows() == keys
    same(model.coefficients.drop("half", "day"), pl.concat(design.fit(key).coefficients for key in keys))
    assert (model.n, model.about["subgroup"]) == (400, "each of the 4 subgroups of 'half', 'day'")
    same(rows.select(model.propensity()), design.propensity().select("propensity"))


def test_many_small_subgroups():
    rows = simulate(6000).with_columns(site=ROW % 60)
    design = rows.psw.design("z", ["a", "half"], by="site")
    same(rows.select(design.fit().propensity()), design.propensity().select("propensity"))


def test_unseen_subgroups_and_levels(toy):
    rows = toy.filter(~(IN_X & (pl.col("g") == "west")), IN_X | pl.col("event"))
    model = rows.psw.design("z", ["a", "g"], by=["half", "event"]).fit()
    new = pl.DataFrame(
        {"half": ["y", None, "new", "y", "x"], "event": [True, True, True, False, True], "g": "west", "a": 0.0}
    )
    assert new.select(model.propensity("null")).to_series().is_null().to_list() == [False, True, True, True, True]
    assert new.head(2).select(model.propensity()).null_count().item() == 1
    for row, finding in [(2, "half=new was"), (3, "subgroup half=y, event=false was"), (4, "g=west.*its subgroup")]:
        with pytest.raises(pl.exceptions.PolarsError, match=finding):
            new[row].select(model.propensity())
    with pytest.raises(pl.exceptions.PolarsError, match="fitted on text in 'half'"):
        new.with_columns(half=1).select(model.propensity("null"))


def test_a_subgroup_with_no_fit_scores_null(toy, tmp_path):
    rows = toy.with_columns(half=pl.when(ROW < 30, z=1).then(pl.lit("lone")).otherwise("half"))
    with warns("no_fit", "half='lone'"):
        model = reloaded(rows.psw.design("z", X, by="half").fit(), tmp_path)
    assert rows.select(model.weight()).to_series().is_null().equals(rows["half"] == "lone")
    assert model.coefficients["half"].unique().sort().to_list() == ["x", "y"]
    with warns("no_fit"), fails("no_fit", "No subgroup of 'copy'"):
        toy.with_columns(copy="z").psw.design("z", X, by="copy").fit()


def test_a_null_subgroup_is_still_what_fit_gives(toy):
    rows = toy.with_columns(half=pl.when(IN_X).then("half"))
    design = rows.psw.design("z", X, by="half", missing="indicator")
    alone = toy.filter(~IN_X).psw.design("z", X).fit().coefficients
    with warns("null_subgroup"):
        same(design.fit().coefficients, alone)
    same(design.fit(None).coefficients, alone)
    labelled = rows.with_columns(pl.col("half").cast(pl.String).fill_null("unknown"))
    with warnings.catch_warnings(action="error"):
        assert labelled.psw.design("z", X, by="half", missing="indicator").fit().n == 400


def test_subgroups_from_an_expression_score_but_are_not_saved(toy, tmp_path):
    design = toy.psw.design("z", "a", by=pl.col("b") > 0)
    same(toy.select(design.fit().propensity()), design.propensity().select("propensity"))
    assert design.fit().drift(toy)["smd"].abs().max() < 1e-9
    with fails("unsupported", "'b > 0' is made from an expression"):
        design.fit().save(tmp_path / "model.json")
