"""Scoring new rows, and saved models."""

import datetime
import json
from pathlib import Path

import polars as pl
import pytest
from helpers import ROW, THREE, X, same, simulate
from sklearn.linear_model import LogisticRegression

import polars_psw as psw

RELEASED = Path(__file__).parents[2] / "models"
TERMS = [
    psw.interact(psw.spline("a", 3), "half"),
    psw.poly("b", 3),
    psw.interact("g", psw.factor("psu")),
    "day",
    "event",
    "wait",
    psw.factor("county"),
]


@pytest.fixture(scope="module")
def frame():
    return simulate(3000).with_columns(
        a=pl.when(ROW % 9 != 0).then("a"),
        g=pl.when(ROW % 11 != 0).then("g").cast(pl.Categorical),
        day=pl.lit(datetime.date(2024, 1, 1)) + pl.duration(days=ROW % 300),
        wait=pl.duration(hours="time"),
        county=(ROW * 7 % 29) / 2,
    )


@pytest.mark.quick_every(3)
@pytest.mark.parametrize(
    ("treatment", "options", "steps"),
    [
        ("z", {}, []),
        ("z", {"model": "probit", "trim": 0.15}, ["deciles"]),
        ("z", {"trim": "optimal"}, ["spline", "ratio"]),
        ("k", {"groups": THREE}, ["ratio"]),
        ("k", {"groups": THREE, "model": "nested_logit"}, ["deciles", "spline"]),
    ],
)
def test_a_loaded_model_gives_the_designs_scores(frame, tmp_path, treatment, options, steps):
    design = frame.psw.design(treatment, TERMS, missing="indicator", **options)
    for step in steps:
        design = design.recalibrate(step)
    fitted = design.fit()
    fitted.save(tmp_path / "model.json")
    model = psw.PropensityModel.load(tmp_path / "model.json")
    query = frame.lazy().select(model.propensity(), model.weight("aten"))
    assert "python" not in query.explain().lower()
    same(query, design.weights("aten").drop(frame.columns))
    assert model.coefficients.equals(fitted.coefficients)
    assert (model.n, model.dropped, model.iterations) == (fitted.n, fitted.dropped, fitted.iterations)


def test_separated_and_collinear_terms_are_saved(toy, tmp_path):
    frame = toy.with_columns(flag=(pl.col("z") == 0) & (pl.col("a") > 1), twin=pl.col("a"), one=pl.lit("same"))
    design = frame.psw.design("z", [*X, "flag", "twin", "one"])
    with pytest.warns(psw.PswWarning, match="flag"):
        design.fit().save(tmp_path / "model.json")
    model = psw.PropensityModel.load(tmp_path / "model.json")
    assert model.coefficients.row(-1) == ("flag", -float("inf"), None)
    assert model.dropped == ["twin"]
    same(frame.select(model.propensity(), model.weight()), design.weights().drop(frame.columns))


def test_new_rows_of_other_types_unseen_levels_and_nulls(toy):
    model = toy.psw.design("z", ["a", "g", psw.factor("psu")]).fit()
    expected = toy.select(model.propensity())
    same(toy.cast({"g": pl.Categorical, "psu": pl.Float32}).select(model.propensity()), expected)
    same(
        toy.group_by("half").agg(model.propensity().mean()).sort("half"),
        expected.group_by(toy["half"]).mean().sort("half"),
    )
    new = pl.DataFrame({"a": [0.1, None, float("nan"), 0.1, 0.1], "g": ["west"] * 3 + [None, "east"], "psu": 1, "z": 1})
    assert new.select(model.weight(unseen="null")).to_series().is_null().to_list() == [False, True, True, True, True]
    assert new.head(4).select(model.propensity()).null_count().item() == 3
    for rows, message in [
        (new, "g=east was not seen"),
        (toy.with_columns(z=2), "z=2"),
        (toy.with_columns(a=float("inf")), "infinite"),
    ]:
        with pytest.raises(pl.exceptions.PolarsError, match=message):
            rows.select(model.weight())


def test_what_cannot_be_saved(toy, tmp_path):
    path = tmp_path / "model.json"
    path.write_text("before")
    design = toy.psw.design("z", ["a", pl.col("a") ** 2])
    same(toy.select(design.fit().propensity()), design.propensity().select("propensity"))
    with pytest.raises(psw.DataError, match=r"'a\^2'.*column first"):
        design.fit().save(path)
    with pytest.raises(psw.DataError, match="Learner"):
        toy.psw.design("z", X, model=psw.Learner(LogisticRegression())).fit().save(path)
    with pytest.raises(psw.DataError, match="nowhere"):
        toy.psw.design("z", X).fit().save(tmp_path / "nowhere" / "model.json")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model.json", "before")]


def edited(change):
    def edit(text):
        content = json.loads(text)
        change(content)
        return json.dumps(content)

    return edit


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-30], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "no format number"),
        (edited(lambda c: c.update(format=3)), "newer"),
        (edited(lambda c: c.pop("inputs")), "'inputs' is missing"),
        (edited(lambda c: c["stages"][0]["coefficients"][0].pop()), "do not match its terms"),
        (edited(lambda c: c["stages"][0].update(family="cauchit")), "cauchit"),
        (edited(lambda c: c["stages"][0]["coefficients"][0].reverse()), "checksum"),
        (edited(lambda c: c.update(stages=7)), "damaged"),
    ],
)
def test_damaged_files(tmp_path, damage, cause):
    path = tmp_path / "broken.json"
    path.write_text(damage((RELEASED / "format-1.json").read_text()))
    with pytest.raises(psw.DataError, match=f"broken.json.*{cause}"):
        psw.PropensityModel.load(path)


def test_every_released_format_still_scores_the_same(tmp_path):
    rows = pl.read_csv(RELEASED / "format-1-scores.csv", try_parse_dates=True)
    respaced = tmp_path / "respaced.json"
    respaced.write_text(
        json.dumps(json.loads((RELEASED / "format-1.json").read_text()), sort_keys=True), encoding="utf-16"
    )
    for path in (RELEASED / "format-1.json", respaced):
        model = psw.PropensityModel.load(path)
        same(rows.select(model.propensity(), model.weight()), rows.select("propensity", "balancing_weight"), 1e-12)


def test_scoring_refuses_what_would_change_its_meaning(toy):
    with pytest.raises(psw.DataError, match="looks at other rows"):
        toy.psw.design("z", pl.col("a") - pl.col("a").mean()).fit().propensity()
    model = toy.psw.design("z", ["visits", psw.factor("psu")]).fit()
    with pytest.raises(pl.exceptions.PolarsError):
        toy.with_columns(visits=datetime.date(2024, 1, 1)).select(model.propensity())
    assert toy.with_columns(psu=99).select(model.propensity(unseen="null")).null_count().item() == 400
    with pytest.raises(pl.exceptions.PolarsError, match="psu=x was not seen"):
        toy.with_columns(psu=pl.lit("x")).select(model.propensity())
