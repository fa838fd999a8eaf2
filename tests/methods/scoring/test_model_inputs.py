"""What a model accepts in new rows, what it refuses, and models of many columns."""

import pickle
from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from helpers import ROW, same, simulate

import polars_psw as psw
from polars_psw._methods.scoring.expressions import one_fit

STEP = ROW % 3
DAY = pl.lit(date(2024, 1, 1)) + pl.duration(days=STEP)
MOMENT = pl.lit(datetime(2024, 1, 1)) + pl.duration(hours=STEP)
SPAN = pl.duration(hours=STEP)
TEXT = pl.format("v{}", STEP)
# Each kind of type, and the same values in other types of that kind.
KINDS = {
    "number": [STEP, STEP.cast(pl.Int8), STEP.cast(pl.Float32), STEP.cast(pl.Decimal(9, 2))],
    "date": [DAY],
    "datetime": [MOMENT, MOMENT.dt.cast_time_unit("ns"), MOMENT.dt.convert_time_zone("Asia/Tokyo")],
    "duration": [SPAN, SPAN.dt.cast_time_unit("ms"), SPAN.dt.cast_time_unit("ns")],
    "time": [MOMENT.dt.time()],
    "text": [TEXT, TEXT.cast(pl.Categorical), TEXT.cast(pl.Enum(["v2", "v1", "v0"]))],
    "other": [pl.concat_list(STEP), pl.struct(STEP), TEXT.cast(pl.Binary)],
}
FITS = [*((kind, "x") for kind in KINDS if kind != "other"), ("number", psw.factor("x"))]
each_fit = pytest.mark.parametrize(("kind", "term"), FITS, ids=[f"{kind}-{term}" for kind, term in FITS])


def reloaded(model, folder):
    model.save(folder / "model.json")
    return psw.PropensityModel.load(folder / "model.json")


def first_line(rows, expr):
    with pytest.raises(pl.exceptions.PolarsError) as caught:
        rows.select(expr).lazy().collect()
    return str(caught.value).splitlines()[0]


@each_fit
def test_another_kind_of_type_is_refused_by_name(toy, tmp_path, kind, term):
    model = toy.with_columns(x=KINDS[kind][0]).psw.design("z", ["a", term]).fit()
    loaded = reloaded(model, tmp_path)
    score = model.propensity()
    weight = loaded.weight(unseen="null")
    for other in [column for name, columns in KINDS.items() if name != kind for column in columns]:
        rows = toy.head(3).with_columns(x=other)
        if term != "x" and rows["x"].dtype in (pl.String, pl.Categorical, pl.Enum):
            assert "x=v0 was not seen" in first_line(rows, score)
            continue
        for frame, expr in [(rows, score), (rows.lazy(), weight)]:
            assert "in 'x', but here its type is" in first_line(frame, expr), rows["x"].dtype


@each_fit
def test_harmless_drift_scores_the_same(toy, tmp_path, kind, term):
    design = toy.with_columns(x=KINDS[kind][0]).psw.design("z", ["a", term])
    score = reloaded(design.fit(), tmp_path).propensity()
    expected = toy.with_columns(x=KINDS[kind][0]).select(score)
    same(expected, design.propensity().select("propensity"))
    for column in KINDS[kind]:
        same(toy.with_columns(x=column).lazy().select(score), expected, 1e-12)
    for dtype in (pl.Null, pl.String, pl.Float64, pl.Date, pl.Categorical):
        rows = toy.with_columns(x=pl.lit(None, dtype))
        assert rows.select(score).null_count().item() == rows.lazy().select(score).collect().null_count().item() == 400


@pytest.mark.parametrize("term", ["x", psw.factor("x")], ids=str)
def test_a_column_of_nulls_is_missing_in_any_type(toy, term):
    design = toy.with_columns(x=pl.when(ROW % 7 > 0).then(STEP)).psw.design("z", term, missing="indicator")
    expected = design.propensity()["propensity"][0]
    for dtype in (pl.Null, pl.String, pl.Int64):
        found = toy.with_columns(x=pl.lit(None, dtype)).select(design.fit().propensity())
        assert found["propensity"].to_list() == pytest.approx([expected] * 400)


def test_booleans_and_zeros_and_ones_are_alike(toy):
    model = toy.psw.design("z", ["yes", psw.factor("event")]).fit()
    moved = toy.cast({"z": pl.Boolean, "yes": pl.Int8, "event": pl.Float64})
    same(moved.select(model.weight()), toy.select(model.weight()))


def test_a_factor_of_dates_takes_dates_and_no_numbers(toy, tmp_path):
    rows = toy.with_columns(x=DAY)
    design = rows.psw.design("z", psw.factor("x"))
    score = reloaded(design.fit(), tmp_path).propensity(unseen="null")
    same(rows.select(score), design.propensity().select("propensity"))
    for other in (STEP, MOMENT):
        assert "fitted on dates in 'x'" in first_line(toy.with_columns(x=other), score)


def test_a_treatment_of_another_kind_is_refused(toy):
    weight = toy.psw.design("z", "a").fit().weight(unseen="null")
    assert "fitted on numbers in 'z'" in first_line(toy.with_columns(z=DAY), weight)


CODE = (STEP + 1) * 10
MIDNIGHT = DAY.cast(pl.Datetime)


@pytest.mark.parametrize(
    ("fitted", "term", "others"),
    [
        (DAY, "x", [MIDNIGHT, MIDNIGHT.dt.cast_time_unit("ns"), MIDNIGHT.dt.replace_time_zone("Asia/Tokyo")]),
        (CODE, psw.factor("x"), [CODE.cast(pl.String), CODE.cast(pl.String).cast(pl.Categorical)]),
        (CODE.cast(pl.String), psw.factor("x"), [CODE, CODE.cast(pl.UInt8)]),
    ],
    ids=["dates", "integers", "text"],
)
@pytest.mark.parametrize("by", [None, "half"])
def test_the_same_values_in_another_type_score_the_same(toy, tmp_path, fitted, term, others, by):
    rows = toy.with_columns(x=pl.when(ROW % 7 > 0).then(fitted))
    model = reloaded(rows.psw.design("z", ["a", term], missing="indicator", by=by).fit(), tmp_path)
    for other in others:
        moved = toy.with_columns(x=pl.when(ROW % 7 > 0).then(other), z=pl.col("z").cast(pl.String))
        same(moved.lazy().select(model.weight()), rows.select(model.weight()))
        same(model.drift(moved), model.drift(rows))


def test_an_integer_that_may_have_lost_its_zeros_is_refused(toy):
    rows = toy.with_columns(x=STEP.replace_strict({0: "02134", 1: "10001", 2: "94110"}))
    model = rows.psw.design("z", psw.factor("x")).fit()
    score = model.propensity(unseen="null")
    same(toy.with_columns(x=10001).select(score), toy.with_columns(x=pl.lit("10001")).select(score))
    assert "leading zeros" in first_line(toy.with_columns(x=2134), score)
    assert "x=555 was not seen" in first_line(toy.with_columns(x=555), model.propensity())
    with pytest.raises(psw.DataError, match="leading zeros"):
        model.drift(toy.with_columns(x=2134))


def test_subgroups_of_integers_given_as_text(toy):
    model = toy.with_columns(x=CODE).psw.design("z", "a", by="x").fit()
    moved = toy.with_columns(x=CODE.cast(pl.String))
    same(moved.select(model.propensity()), toy.with_columns(x=CODE).select(model.propensity()))
    assert model.drift(moved.with_columns(pl.col("x").replace("30", "2A")))["x"][-1] == "2A"


def test_the_remedy_for_dates_written_as_numbers(toy):
    rows = toy.with_columns(x=DAY)
    score = rows.psw.design("z", "x").fit().propensity()
    written = rows.with_columns(pl.col("x").dt.strftime("%Y%m%d").cast(pl.Int64))
    assert ".cast(pl.String).str.to_date(format)" in first_line(written, score)
    same(written.with_columns(pl.col("x").cast(pl.String).str.to_date("%Y%m%d")).select(score), rows.select(score))


def test_an_error_leads_with_its_cause(toy):
    score = toy.psw.design("z", ["a", "g"]).fit().propensity()
    assert first_line(toy.with_columns(g=pl.lit("east")).lazy(), score) == (
        'Invalid argument to polars-psw: g=east was not seen in the fit; recode it, or pass unseen="null".'
    )
    assert "'a' has an infinite value" in first_line(toy.with_columns(a=float("inf")), score)
    weight = toy.psw.design("z", "a").fit().weight("ate")
    assert "polars-psw: a weight is infinite" in first_line(toy.with_columns(a=1e6), weight)


def test_no_rows_give_no_scores(toy):
    weight = toy.psw.design("z", [psw.spline("a"), "g"]).fit().weight()
    for rows in (toy.clear(), toy.lazy().filter(pl.col("a") > 99)):
        assert rows.select(weight).lazy().collect().is_empty()
        assert rows.group_by("half").agg(weight).lazy().collect().is_empty()


def test_an_expression_can_be_sent_where_this_package_is_absent(toy):
    assert b"polars_psw" not in pickle.dumps(toy.psw.design("z", ["a", "g"]).fit().weight())


def test_a_model_of_no_covariates_scores_every_row(toy):
    scores = toy.select(toy.psw.design("z", []).fit().propensity())["propensity"]
    assert scores.to_list() == pytest.approx([toy["z"].mean()] * 400)


@pytest.mark.quick_every(3)
@pytest.mark.parametrize(
    "terms",
    [
        [psw.spline("a")],
        [psw.spline("a"), "b"],
        [psw.spline("b"), "g"],
        [psw.spline("a"), psw.factor("nothing")],
        [psw.interact("b", "g")],
    ],
    ids=str,
)
def test_every_mix_of_plain_and_held_terms(toy, terms):
    rows = toy.with_columns(nothing=pl.lit(None, pl.String))
    design = rows.psw.design("z", terms, missing="indicator").recalibrate("spline")
    score = design.fit().propensity()
    blank = rows.with_columns(a=pl.lit(None, pl.String), b=pl.lit(None, pl.Date), g=pl.lit(None, pl.Int8))
    wrong = rows.with_columns(a=DAY, b=TEXT, g=STEP)
    for as_given in (lambda frame: frame, pl.DataFrame.lazy):
        same(as_given(rows).select(score), design.propensity().select("propensity"))
        assert as_given(blank).select(score).lazy().collect().null_count().item() == 400
        assert "but here its type is" in first_line(as_given(wrong), score)


def test_inputs_that_span_several_bundles():
    wide = [f"x{i}" for i in range(35)]
    rows = simulate(1500).hstack(pl.DataFrame(np.random.default_rng(1).normal(size=(1500, 35)), wide))
    design = rows.psw.design("z", ["g", psw.interact("yes", wide)], trim=0.05).recalibrate("deciles")
    same(rows.select(design.fit().weight()), design.weights().select("balancing_weight"))


def test_no_struct_of_inputs_widens_with_the_model():
    """That would make planning quadratic in the terms. The benchmarks measure the time itself."""
    wide = [f"x{i}" for i in range(100)]
    rows = simulate(1000).hstack(pl.DataFrame(np.random.default_rng(1).normal(size=(1000, 100)), wide))

    def held_inputs(terms):
        stages = rows.psw.design("z", terms).fit()._recipe.first.all_stages
        return [len(bundle.parts) for bundle in one_fit._bundles(stages, 2) if bundle.held]

    assert held_inputs(wide) == []
    widths = held_inputs(psw.interact("a", wide))
    assert max(widths) <= 32
    assert len(widths) == 4
