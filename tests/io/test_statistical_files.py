"""Stata, SAS and SPSS files, against pyreadstat's own reading of the whole file and against what was written."""

import struct
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import polars_psw as psw
from polars_psw._io.statistical import stored_values

KINDS = {
    "a.dta": (pyreadstat.write_dta, pyreadstat.read_dta, {}),
    "old.dta": (pyreadstat.write_dta, pyreadstat.read_dta, {"version": 12}),
    "a.sav": (pyreadstat.write_sav, pyreadstat.read_sav, {}),
    "packed.sav": (pyreadstat.write_sav, pyreadstat.read_sav, {"row_compress": True}),
    "a.zsav": (pyreadstat.write_sav, pyreadstat.read_sav, {"compress": True}),
    "a.por": (pyreadstat.write_por, pyreadstat.read_por, {}),
    "a.xpt": (pyreadstat.write_xport, pyreadstat.read_xport, {}),
    "old.xpt": (pyreadstat.write_xport, pyreadstat.read_xport, {"file_format_version": 5}),
}


@pytest.fixture(autouse=True)
def _small_batches(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stored_values, "BATCH_BYTES", 4000)


def written(name, values, shown_as):
    write, _, options = KINDS[name]
    write(pl.DataFrame({"X": values}, schema={"X": pl.Float64}), name, variable_format={"X": shown_as}, **options)
    return psw.scan(name).collect()["X"]


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("rows", [0, 1, 257])
def test_every_batch_agrees_with_the_whole_file(name, rows):
    write, read, options = KINDS[name]
    rng = np.random.default_rng(rows)
    frame = pl.DataFrame(
        {
            "X": rng.normal(size=rows).round(3),
            "S": rng.choice(["", "a", "some more words"], rows),
            "D": pl.Series(rng.integers(-9000, 30_000, rows), dtype=pl.Int32).cast(pl.Date),
            "GAPPY": pl.Series(rng.choice([1.0, 2.0, np.nan], rows)).fill_nan(None),
        }
    )
    write(frame, name, **options)
    whole = pl.DataFrame(read(name, output_format="dict")[0], schema=frame.schema) if rows else frame
    expected = whole.with_columns(pl.col("S").replace("", None))
    assert_frame_equal(psw.scan(name).collect(), expected, check_dtypes=bool(rows))
    assert_frame_equal(
        psw.scan(name).select("GAPPY", "X").collect(), expected.select("GAPPY", "X"), check_dtypes=bool(rows)
    )
    assert psw.scan(name).select(pl.len()).collect().item() == rows


@pytest.mark.parametrize("version", [5, 8])
def test_blank_rows_within_a_transport_file(version):
    texts = ["a", *[""] * 300, "b"]
    pyreadstat.write_xport(pl.DataFrame({"S": texts}), "a.xpt", file_format_version=version)
    assert psw.scan("a.xpt").collect()["S"].fill_null("").to_list() == texts


@pytest.mark.parametrize("name", ["a.sav", "packed.sav"])
def test_an_spss_file_that_does_not_count_its_rows(name, tmp_path):
    values = list(map(float, range(300)))
    written(name, values, "F8.0")
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[:80] + struct.pack("<i", -1) + data[84:])
    assert psw.scan(name).collect()["X"].to_list() == values


@pytest.mark.parametrize("version", [117, 118, 119])
def test_long_text(version):
    notes = [f"Zürich {i % 40}" * (i % 3) for i in range(200)]
    frame = pd.DataFrame({"first": notes, "n": np.arange(200, dtype=np.int16), "second": notes[::-1], "brief": "é"})
    frame.to_stata("a.dta", version=version, convert_strl=["first", "second"], write_index=False)
    expected = pl.from_pandas(frame).with_columns(pl.col(pl.String).replace("", None))
    assert_frame_equal(psw.scan("a.dta").collect(), expected)
    assert_frame_equal(psw.scan("a.dta").select("second").collect(), expected.select("second"))


def test_long_text_in_the_encoding_of_stata_13(tmp_path):
    pd.DataFrame({"note": ["Zürich", "Bern"]}).to_stata("a.dta", version=117, convert_strl=["note"], write_index=False)
    file = tmp_path / "a.dta"
    file.write_bytes(file.read_bytes().replace("Zürich".encode(), b"Z\xfcrich\x80"))
    assert psw.scan(file).collect()["note"].to_list() == ["Zürich€", "Bern"]


@pytest.mark.parametrize("version", [12, 13, 14])
def test_accents_in_stata_labels(version):
    labels = {"town": {1: "Zürich", 2: "Genève"}}
    pyreadstat.write_dta(pl.DataFrame({"town": [2, 1]}), "a.dta", version=version, variable_value_labels=labels)
    assert psw.scan("a.dta", value_labels=True).collect()["town"].to_list() == ["Genève", "Zürich"]
    frame = pd.DataFrame({"town": pd.Categorical(["Genève", "Zürich"])})
    frame.to_stata("b.dta", version={12: 114, 13: 117, 14: 118}[version], write_index=False)
    assert psw.scan("b.dta", value_labels=True).collect()["town"].to_list() == ["Genève", "Zürich"]


ADMITTED = datetime(2020, 3, 16, 17, 46, 40, 250_000)
SINCE_1960 = (ADMITTED - datetime(1960, 1, 1)).total_seconds()
SINCE_1582 = (ADMITTED - datetime(1582, 10, 14)).total_seconds()


@pytest.mark.parametrize(
    ("name", "shown_as", "stored", "dtype", "value"),
    [
        ("a.dta", "%tc", SINCE_1960 * 1000, pl.Datetime("ms"), ADMITTED),
        ("a.dta", "%tcDDmonCCYY_HH:MM:SS", SINCE_1960 * 1000, pl.Datetime("ms"), ADMITTED),
        ("a.dta", "%tcHH:MM", SINCE_1960 * 1000, pl.Datetime("ms"), ADMITTED),
        ("a.dta", "%tcHH:MM:SS", 3_600_000, pl.Time, time(1)),
        ("a.dta", "%tdCCYY-NN-DD", -1, pl.Date, date(1959, 12, 31)),
        ("a.dta", "%tg", 5, pl.Float64, 5),
        ("a.sav", "DATETIME20", SINCE_1582, pl.Datetime("ms"), ADMITTED),
        ("a.sav", "ADATE10", SINCE_1582, pl.Date, ADMITTED.date()),
        ("a.sav", "TIME8", 3600, pl.Time, time(1)),
        ("a.sav", "TIME8", 24 * 3600, pl.Duration("us"), timedelta(hours=24)),
        ("a.por", "TIME8", -60, pl.Duration("us"), timedelta(minutes=-1)),
        ("a.sav", "DTIME12", 60, pl.Duration("us"), timedelta(minutes=1)),
        ("a.xpt", "DATETIME20.", SINCE_1960, pl.Datetime("us"), ADMITTED),
        ("a.xpt", "YYMMDDN8.", 366, pl.Date, date(1961, 1, 1)),
        ("old.xpt", "HHMM5.", 60, pl.Time, time(0, 1)),
        ("a.xpt", "TIME8.", 30 * 3600, pl.Duration("us"), timedelta(hours=30)),
        *(("a.xpt", own, 3, pl.Float64, 3) for own in ("DAYGRP.", "YEARS.", "TIMEPT.", "MONTHF.")),
    ],
)
def test_dates_and_times(name, shown_as, stored, dtype, value):
    found = written(name, [None] * 300 + [stored], shown_as)
    assert (found.dtype, found.null_count(), found[-1]) == (dtype, 300, value)


def test_times_of_day_beside_longer_ones(tmp_path):
    for name, hours in {"a.sav": 1, "packed.sav": 30}.items():
        written(name, [hours * 3600], "TIME8")
    assert psw.scan(tmp_path).collect()["X"].to_list() == [timedelta(hours=1), timedelta(hours=30)]
