"""New rows against those of the fit, and what a model says about itself."""

import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta
from importlib.metadata import version
from pathlib import Path

import polars as pl
import pytest
from helpers import ROW, THREE, X, counting_reads, fails, same, simulate

import polars_psw as psw
from polars_psw._methods.scoring import batches

RELEASED = Path(__file__).parents[2] / "models"
COLUMNS = ["term", "fitted_mean", "mean", "smd", "missing_share", "outside_share"]


@pytest.fixture(scope="module")
def model(toy):
    return toy.psw.design("z", [psw.poly("a"), "b", "g"]).fit()


def test_every_figure(toy, model, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 1000)
    new = simulate(2500, seed=1).with_columns(
        a=pl.when(ROW % 5 > 0).then(2 * pl.col("a") + 1).otherwise(float("nan")),
        g=pl.when(ROW % 10 == 1).then(pl.lit("east")).when(ROW % 4 > 0).then("g"),
    )
    score = model.propensity("null")

    def line(term, value, outside=None):
        before, now = (rows.select(value.cast(pl.Float64).fill_nan(None)).to_series() for rows in (toy, new))
        smd = (now.mean() - before.mean()) / ((now.var() + before.var()) / 2) ** 0.5
        beyond = 1 - now.is_between(before.min(), before.max()).mean()
        return term, before.mean(), now.mean(), smd, now.null_count() / 2500, outside or beyond

    levels = [line(f"g={g}", pl.col("g") == g, (new["g"] == "east").mean()) for g in ("north", "south", "west")]
    lines = [line("a", pl.col("a")), line("b", pl.col("b")), *levels, line("propensity", score)]
    same(model.drift(new.drop("z")), pl.DataFrame(lines, COLUMNS, orient="row"))


def test_columns_that_are_absent_null_or_wrong(toy, model):
    for rows in (toy.drop("b"), toy.with_columns(b=None), toy.with_columns(b=pl.lit(None, pl.String))):
        table = model.drift(rows).filter(pl.col("term").is_in(["b", "propensity"]))
        assert table.drop("term", "fitted_mean").rows() == [(None, None, 1, None)] * 2
    assert model.drift(toy.select("y"))["missing_share"].to_list() == [1] * 6
    for rows, code, finding in [
        (toy.with_columns(pl.col("b").cast(pl.String)), "column_type", "numbers in 'b'"),
        (toy.with_columns(b=float("inf")), "invalid_values", "'b' has infinities"),
        (toy.clear(), "no_rows", "no rows"),
    ]:
        with fails(code, finding):
            model.drift(rows.lazy()).collect()


@pytest.mark.parametrize(
    ("treatment", "options"),
    [
        ("z", {"missing": "drop", "trim": 0.2}),
        ("z", {"missing": "indicator", "frequency": "visits", "survey": psw.Survey("w")}),
        ("k", {"missing": "drop", "groups": THREE}),
    ],
)
def test_the_fitted_rows_show_no_drift(toy, tmp_path, treatment, options):
    rows = toy.with_columns(
        a=pl.when(pl.col("b") < 1).then("a"),
        g=pl.when(ROW % 9 > 0).then("g"),
        day=date(2024, 1, 1) + pl.duration(days=ROW % 50),
        tenth=0.1,
    )
    rows.psw.design(treatment, [*X, "day", "tenth"], **options).fit().save(tmp_path / "model.json")
    table = psw.PropensityModel.load(tmp_path / "model.json").drift(rows.reverse())
    assert table["smd"].abs().max() < 1e-9
    assert (table["smd"].null_count(), table["outside_share"].max()) == (0, 0)
    assert table["term"][-1] == ("propensity" if treatment == "z" else "propensity_high")


def test_expressions_are_compared_as_the_model_reads_them(toy):
    model = toy.psw.design("z", ["a", pl.col("w").log(), pl.selectors.starts_with("vis").sqrt()]).fit()
    table = model.drift(toy.drop("a"))
    assert table["mean"].to_list()[:3] == [
        None,
        pytest.approx(toy["w"].log().mean()),
        pytest.approx(toy["visits"].sqrt().mean()),
    ]
    with fails("unknown_column", "'w'"):
        model.drift(toy.drop("w"))


def test_counts_stand_for_repeated_rows(toy):
    repeated = toy[toy.select(ROW.repeat_by("visits").explode().drop_nulls()).to_series()]
    counted, plain = toy.psw.design("z", X, frequency="visits").fit(), repeated.psw.design("z", X).fit()
    new = simulate(seed=2).drop("visits")
    same(counted.drift(new), plain.drift(new), 1e-7)
    with fails("invalid_values", "counted by 'visits'"):
        counted.drift(toy.with_columns(visits=0.5))


def test_subgroups_are_compared_with_their_own_rows(toy):
    design = toy.psw.design("z", X, by="half")
    new = simulate(seed=3).with_columns(half=pl.when(ROW < 5).then(pl.lit("new")).when(ROW > 9).then("half"))
    table = design.fit().drift(new)
    for half in "xy":
        same(table.filter(half=half).drop("half"), design.fit(half).drift(new.filter(half=half)))
    assert table.tail(2).select("half", "missing_share", "outside_share").rows() == [("new", 1, 1), (None, 1, None)]


def test_new_subgroups_of_other_types_keep_their_values(toy):
    day = date(2024, 1, 1) + pl.duration(days="psu")
    for fitted, new, last in [
        (day, (day + timedelta(1)).cast(pl.String), date(2024, 1, 4)),
        ("psu", pl.col("psu") / 2, 0.5),
    ]:
        model = toy.with_columns(key=fitted).psw.design("z", "a", by="key").fit()
        assert model.drift(toy.with_columns(key=new).lazy()).collect()["key"][-1] == last


def test_it_is_lazy_and_reads_once(toy, model):
    query, reads = counting_reads(toy)
    table = model.drift(query)
    assert (table.collect_schema().names(), reads) == (COLUMNS, [])
    same(table, model.drift(toy))
    assert len(reads) == 1


def test_streams_and_partitions_give_the_same_record(toy, small_batches, tmp_path):
    new = simulate(seed=4)
    expected = toy.psw.design("z", X, by="half").fit().drift(new)
    for name, rows in {"old": toy, "new": new}.items():
        rows.write_parquet(tmp_path / name, partition_by="stratum")
    with ThreadPoolExecutor(2) as executor:
        for source in (toy.lazy(), psw.Partitions(tmp_path / "old", executor)):
            model = psw.Design(source, "z", X, by="half", memory_limit=1).fit()
            same(model.drift(psw.Partitions(tmp_path / "new", executor)), expected, 1e-7)


def test_the_record_costs_one_read_and_each_read_and_fit_is_logged(toy, caplog):
    query, reads = counting_reads(toy)
    design = query.psw.design("z", X, by="half", memory_limit=1, spill=False)
    with caplog.at_level(logging.DEBUG, "polars_psw"):
        design.summary().collect()
        before = len(reads)
        assert design.fit().about == design.fit().about
    assert len(reads) == before + 1
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}
    assert sum(text.startswith("Read 400 rows") for text in caplog.messages) == len(reads)
    fits = [f"Fitted the scores of {toy.filter(half=half).height} rows where half={half!r}" for half in "xy"]
    assert sorted(text for text in caplog.messages if text.startswith("Fit")) == sorted(fits)


def test_about(toy, tmp_path):
    model = toy.psw.design("z", X, subset=pl.col("a") > -1, by="half").fit("x")
    model.save(tmp_path / "model.json")
    about = psw.PropensityModel.load(tmp_path / "model.json").about
    assert about == model.about
    assert (about["version"], about["subset"], about["subgroup"]) == (version("polars-psw"), "a > -1", "half='x'")
    assert timedelta(0) <= datetime.now(UTC) - about["fitted_at"] < timedelta(hours=1)
    with pytest.raises(TypeError):
        about["subset"] = None


def test_format_1_has_no_record_even_if_saved_again(toy, tmp_path):
    psw.PropensityModel.load(RELEASED / "format-1.json").save(tmp_path / "again.json")
    for path in (RELEASED / "format-1.json", tmp_path / "again.json"):
        model = psw.PropensityModel.load(path)
        assert set(model.about.values()) == {None}
        with fails("no_record", "format 1"):
            model.drift(toy)


def test_the_released_format_2_scores_and_drifts_the_same():
    model = psw.PropensityModel.load(RELEASED / "format-2.json")
    rows = pl.read_csv(RELEASED / "format-2-scores.csv", try_parse_dates=True)
    same(rows.select(model.propensity(), model.weight()), rows.select("propensity", "balancing_weight"), 1e-12)
    same(model.drift(rows), pl.read_csv(RELEASED / "format-2-drift.csv"), 1e-12)
    assert (model.about["version"], model.about["subset"]) == ("0.1.0", "time > 1")
