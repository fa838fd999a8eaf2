"""Reading a file or a foreign frame changes no value in silence."""

import gc
import shlex
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from helpers import warns
from polars.testing import assert_frame_equal

import polars_psw as psw
from polars_psw._cli import run

ROW = pl.int_range(pl.len())


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("version", [114, 117, 118])
def test_accents_in_stata(version):
    zones = ["Région 1", "Région 2", "ééé", None, "plain"] * 30_000
    frame = pd.DataFrame({"n": range(len(zones)), "zone": zones, "x": 0.5, "town": "Köln"})
    frame.to_stata("a.dta", version=version, write_index=False)
    assert psw.scan("a.dta").collect()["zone"].to_list() == zones
    assert psw.scan("a.dta").filter(n=149_996).select("town", "zone").collect().rows() == [("Köln", "Région 2")]


def test_accents_in_a_long_stata_text():
    frame = pd.DataFrame({"note": ["été 1", "été 2", "plain"], "other": "a"})
    frame.to_stata("a.dta", version=117, convert_strl=["note", "other"], write_index=False)
    assert psw.scan("a.dta").collect().equals(pl.from_pandas(frame))


def test_accents_in_a_transport_file():
    pyreadstat.write_xport(pl.DataFrame({"x": [1.0, 2.0, 3.0], "g": ["cXte", "cYte", "côte"]}), "a.xpt")
    Path("a.xpt").write_bytes(Path("a.xpt").read_bytes().replace(b"cXte", b"c\xf4te").replace(b"cYte", b"c\xe2te"))
    assert psw.scan("a.xpt").collect()["g"].to_list() == ["côte", "câte", "côte"]


@pytest.mark.parametrize("unit", ["td", "tw", "tm", "tq", "th", "ty"])
def test_stata_periods(unit):
    frame = pd.DataFrame({"when": pd.to_datetime(["2020-12-31", "1955-08-20", None])})
    frame.to_stata("a.dta", convert_dates={"when": unit}, write_index=False)
    expected = pl.from_pandas(pd.read_stata("a.dta")).cast(pl.Date)
    assert_frame_equal(psw.scan("a.dta").collect(), expected)


@pytest.fixture(params=["dta", "sav"])
def labelled(request, toy):
    frame = toy.select("z", "a", "y", area=ROW % 3 + 1, sex=ROW // 3 % 2 + 1, kids=ROW % 11 - 3)
    labels = {
        "area": {1: "south", 2: "north", 3: "west"},
        "sex": {1: "male", 2: "female", 9: "not stated"},
        "kids": {-3: "refused", -2: "unknown", -1: "not asked"},
    }
    path = f"a.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(frame.cast({pl.Int64: pl.Int32}), path, variable_value_labels=labels)
    return path


def test_a_labelled_category_as_a_number(labelled):
    frame = psw.scan(labelled)
    for rows, name in [
        (frame, "area"),
        (frame.filter(pl.col("a") > -1).with_columns(b=1), "area"),
        (frame.rename({"area": "zone"}).select("z", region="zone"), "region"),
    ]:
        with pytest.warns(psw.PswWarning, match=f"'{name}' holds labelled codes.*south") as caught:
            psw.Design(rows, "z", name).fit()
        assert [warning.message.code for warning in caught] == ["coded_category"]
    with pytest.warns(psw.PswWarning, match="'area'"):
        frame.psw.wate("z", "a", "y", augment=psw.Outcome(["area"])).collect()


def test_labels_belong_to_the_query_and_last_as_long(labelled, toy):
    query = psw.scan(labelled).filter(pl.col("a") > -9)
    toy.head(2).write_csv("other.csv")
    for _ in range(3):
        psw.scan("other.csv")
    gc.collect()
    psw.Design(pl.DataFrame(query.collect().to_dict()), "z", "area").fit()
    with warns("coded_category", "'area' holds labelled codes"):
        psw.Design(query, "z", "area").fit()
    assert "UDF" not in query.explain().upper()


def test_labels_that_do_no_harm(labelled):
    frame = psw.scan(labelled)
    for rows, terms in [
        (frame, ["sex", "kids", psw.factor("area")]),
        (frame, pl.col("area").cast(pl.Float64)),
        (frame.filter(pl.col("area") < 3), "area"),
        (frame.with_columns(pl.col("area") * 10), "area"),
    ]:
        psw.Design(rows, "z", terms).fit()


def test_the_command_warns_of_labelled_codes(labelled, capsys):
    for covariates, is_warned in [("area", True), ("factor(area)", False), ("sql(area::float)", False)]:
        assert run(["balance", labelled, "--treatment", "z", "--covariates", covariates]) == 0
        assert ("labelled codes" in capsys.readouterr().err) == is_warned


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_codes_that_are_equal_only_as_numbers(toy, name):
    frame = toy.with_columns(
        pl.col("g").replace({"north": "250.0", "south": "401.1", "west": "250.00"}),
        flag=pl.Series(["0", "1", "1.0", "0"] * 100),
    )
    frame.write_csv(name) if name.endswith("csv") else frame.write_excel(name)
    for rows in (psw.scan(name), psw.scan(name).drop("y")):
        with pytest.warns(psw.PswWarning, match=r"'g'.*'250\.0' and '250\.00'"):
            psw.Design(rows, "z", psw.factor("g")).fit()
    with pytest.warns(psw.PswWarning, match="250.00"):
        psw.Design(psw.scan(name), "z", "a", cluster="g").fit()
    psw.Design(psw.scan(name), "z", ["g", psw.factor("flag")]).fit()
    for dtype, levels in [(pl.String, 3), (pl.Float64, 2)]:
        design = psw.Design(psw.scan(name, schema_overrides={"g": dtype}), "z", psw.factor("g"))
        assert design.fit().coefficients.height == levels


@pytest.mark.parametrize(
    "command", ["weights -o out.csv", "weights", "match --exact g --replace --caliper none -o out.csv"]
)
def test_the_command_hands_other_columns_back_as_written(toy, command, capsys):
    kept = {
        "code": ["401.10", "250.0"], "lot": ["12E3", "7E1"], "name": ["NULL", " Ng "], "day": ["01/02/2024", None],
        "factor": ["TRUE", "false"], "sum": ["1,234", "-5,5"], "A": ["1.0", "NA"],
    }  # fmt: skip
    kept = pl.concat([pl.DataFrame(kept)] * 200)
    toy.with_row_index().hstack(kept).write_csv("in.csv", separator=";")
    terms = "--treatment z --covariates 'poly(a,2),sql(b*2),factor(g)' --subset 'y > -50'"
    assert run([*shlex.split(f"{command} {terms}"), "in.csv"]) == 0
    printed = capsys.readouterr()
    found = pl.read_csv("out.csv" if "-o" in command else printed.out.encode(), infer_schema=False)
    assert_frame_equal(found.select(kept.columns), kept[found["index"].cast(pl.Int64)])
    assert printed.err == ""


def test_a_header_alone(capsys):
    Path("a.csv").write_text("z,x,y\n")
    for frame, words in [
        (psw.scan("a.csv"), "a.csv has a header, but no rows"),
        (psw.scan("a.csv").collect(), "no rows"),
    ]:
        with pytest.raises(psw.DataError, match=words):
            frame.psw.wate("z", "x", "y")
    assert run(shlex.split("wate a.csv --treatment z --covariates x --outcome y --subset x>1")) == 1
    assert "no rows" in capsys.readouterr().err


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pa.table])
def test_pandas_periods_and_intervals(toy, convert):
    frame = toy.to_pandas().assign(
        quarter=pd.PeriodIndex(["2020Q2", None] * 200, freq="Q"),
        hour=pd.Period("2020-01-01 05:00", "h"),
        band=pd.arrays.IntervalArray.from_tuples([(0, 5), (5, 9)] * 200),
    )
    found = psw.Design(convert(frame), "z", ["a", "band"]).propensity().select("quarter", "hour", "band").head(2)
    assert found.rows() == [(date(2020, 4, 1), datetime(2020, 1, 1, 5), "(0, 5]"), (None, found["hour"][0], "(5, 9]")]


def test_pandas_categories_of_other_kinds(toy):
    numbers = toy["g"].replace_strict({"north": 1, "south": 2, "west": 3})
    expected = toy.psw.wate("z", ["a", "g"], "y")
    arrow = pd.arrays.ArrowExtensionArray(pa.array(numbers).dictionary_encode())
    periods = pd.Categorical(pd.PeriodIndex([f"2020Q{n}" for n in numbers], freq="Q"))
    for values in (arrow, periods):
        assert_frame_equal(psw.Design(toy.to_pandas().assign(g=values), "z", ["a", "g"]).wate("y"), expected)


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("suffix", ["feather", "parquet"])
@pytest.mark.parametrize("opened", ["file", "folder", "Partitions"])
def test_a_stored_category_of_integers_is_no_quantity(toy, suffix, opened):
    Path("in").mkdir()
    rows = toy.select("z", "y", region=ROW % 4, count=ROW % 5, pair=ROW % 2).to_pandas()
    for name in ("a", "b"):
        getattr(rows.astype({"region": "category", "pair": "category"}), f"to_{suffix}")(f"in/{name}.{suffix}")

    with ThreadPoolExecutor(1) as pool:
        frame = psw.scan("in" if opened == "folder" else f"in/a.{suffix}")
        assert frame.collect_schema()["region"] == pl.Int64
        frame = psw.Partitions("in", pool) if opened == "Partitions" else frame
        with warns("coded_category", r"'region' is stored as a category.*psw.factor\('region'\)"):
            psw.Design(frame, "z", "region").wate("y").lazy().collect()
        for region in (psw.factor("region"), pl.col("region").cast(pl.Float64)):
            psw.Design(frame, "z", [region, "count", "pair"]).wate("y").lazy().collect()
