"""Paths, overrides, and the formats other than text."""

import struct
from datetime import date

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from polars_psw import DataError, PswWarning
from polars_psw._io.scan import scan
from polars_psw._io.text import delimited

FRAME = pl.DataFrame({"x": [1.5, None, 3.25, 0.5], "g": ["a", "b", None, "a"]})
WRITERS = {
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "arrows": pl.DataFrame.write_ipc_stream,
    "csv": pl.DataFrame.write_csv,
    "xlsx": pl.DataFrame.write_excel,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


def write(path, frame=FRAME):
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[path.suffix[1:]](frame, path)
    return path


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i, 1, row)
    return path


@pytest.mark.parametrize("ending", WRITERS)
def test_queries_match_those_on_a_frame(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(delimited, "BLOCK", 8)
    frame = scan(write(tmp_path / f"wave [1].{ending}"))
    for query in (
        lambda f: f,
        lambda f: f.select("g", "x"),
        lambda f: f.filter(pl.col("x") < 2).select("g"),
        lambda f: f.head(3).filter(pl.col("g") == "a"),
        lambda f: f.filter(pl.col("g") == "a").head(2),
        lambda f: f.filter(pl.col("g") == "a").sort("x", descending=True).head(1),
        lambda f: f.select(pl.len()),
        lambda f: f.head(0),
        lambda f: pl.concat([f, f]),
    ):
        assert_frame_equal(query(frame).collect(), query(FRAME))


@pytest.mark.parametrize("ending", WRITERS)
def test_folders_and_patterns(tmp_path, ending):
    folder = tmp_path / "run=7" / "out [a]"
    write(folder / "year=2020" / f"0.{ending}", FRAME[:2])
    write(folder / "year=2021" / f"0.{ending}", FRAME[2:].select("g", "x"))
    (folder / "_SUCCESS").touch()
    (folder / "year=2020" / f".0.{ending}.crc").write_text("x")
    expected = FRAME.with_columns(year=pl.Series([2020, 2020, 2021, 2021]))
    for path in (folder, folder / "*", folder / "**" / f"*.{ending}"):
        assert_frame_equal(scan(path).collect(), expected)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_files_read_together(tmp_path, ending):
    write(tmp_path / f"a.{ending}", pl.DataFrame({"x": [1]}))
    write(tmp_path / f"b.{ending}", pl.DataFrame({"x": [2.5]}))
    assert scan(tmp_path).collect()["x"].to_list() == [1.0, 2.5]
    write(tmp_path / f"c.{ending}")
    assert scan(tmp_path).collect()["g"].to_list() == [None, None, *FRAME["g"]]
    write(tmp_path / f"c.{ending}", FRAME.select("g"))
    with pytest.raises(DataError, match=rf"c\.{ending} has 'g'"):
        scan(tmp_path)
    write(tmp_path / "d.arrow")
    with pytest.raises(DataError, match="must share a format"):
        scan(tmp_path)


def test_numbers_do_not_become_text_across_files(tmp_path):
    write(tmp_path / "a.parquet", pl.DataFrame({"x": [1]}))
    write(tmp_path / "b.parquet", pl.DataFrame({"x": ["2"]}))
    with pytest.raises(DataError, match=r"'x' is Int64 in .* and String in .*b\.parquet"):
        scan(tmp_path)


@pytest.mark.parametrize("ending", [ending for ending in WRITERS if ending != "csv"])
def test_content_decides_the_format(tmp_path, ending):
    assert_frame_equal(scan(write(tmp_path / f"a.{ending}").rename(tmp_path / "a.csv")).collect(), FRAME)


@pytest.mark.parametrize("ending", [ending for ending in WRITERS if ending != "csv"])
def test_a_file_cut_short(tmp_path, ending):
    path = write(tmp_path / f"a.{ending}", pl.concat([FRAME] * 200))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.raises(DataError, match=rf"a\.{ending}.*cut short"):
        scan(path).collect()


def test_paths_that_lead_nowhere(tmp_path):
    with pytest.raises(DataError, match=r"a\.csv does not exist"):
        scan(tmp_path / "a.csv")
    for path in (tmp_path, tmp_path / "*.csv"):
        with pytest.raises(DataError, match="no data file"):
            scan(path)
    with pytest.raises(DataError, match="takes the path"):
        scan(3)
    unknown = write(tmp_path / "a.csv").rename(tmp_path / "a.export")
    with pytest.raises(DataError, match="format="):
        scan(unknown)
    assert_frame_equal(scan(unknown, format="csv").collect(), FRAME)


def test_a_file_that_changes_after_the_scan(tmp_path):
    frame = scan(write(tmp_path / "a.csv"))
    write(tmp_path / "a.csv", FRAME[:1])
    with pytest.raises(DataError, match="has changed"):
        frame.collect()


@pytest.mark.parametrize(
    ("ending", "name", "value"),
    [
        ("parquet", "separator", ";"),
        ("parquet", "skip_rows", 0),
        ("xlsx", "encoding", "cp1252"),
        ("xpt", "value_labels", True),
        ("csv", "sheet", 1),
        ("csv", "format", "json"),
        ("csv", "separator", "ab"),
        ("csv", "encoding", "klingon"),
        ("csv", "skip_rows", -1),
        ("csv", "decimal_comma", "yes"),
        ("csv", "null_values", [-99]),
        ("csv", "schema_overrides", {"x": "float"}),
        ("xlsx", "sheet", 0),
    ],
)
def test_an_override_takes_effect_or_raises(tmp_path, ending, name, value):
    with pytest.raises(DataError, match=f"^{name}= (applies|must)"):
        scan(write(tmp_path / f"a.{ending}"), **{name: value})


def test_a_sheet_as_people_fill_it(tmp_path):
    rows = [
        [],
        ["Health survey"],
        [],
        ["id ", "x", "zip", "seen", "ok", "pain"],
        [1, 1 / 3, "007", date(2024, 1, 2), True, "None"],
        [],
        ["2", " 2,5", 120, "2024-03-04", False, "Mild "],
        [3, 1.234, "NA", None, None, None],
        [4, 1e-12, None, None, None, None],
    ]
    expected = {
        "id": [1, 2, 3, 4],
        "x": [1 / 3, 2.5, 1.234, 1e-12],
        "zip": ["007", "120", None, None],
        "seen": [date(2024, 1, 2), date(2024, 3, 4), None, None],
        "ok": [True, False, None, None],
        "pain": ["None", "Mild", None, None],
    }
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me"], ["Collected in May"]], data=rows, empty=[])
    for overrides in ({}, {"skip_rows": 3}, {"sheet": "data"}, {"sheet": 2}):
        assert_frame_equal(scan(path, **overrides).collect(), pl.DataFrame(expected), check_exact=True)


def test_several_tables_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", men=[["a", "b"], [1, 2]], women=[["a", "b"], [3, 4]])
    with pytest.raises(DataError, match=r"'men', 'women'\. Choose one with sheet="):
        scan(path)
    with pytest.raises(DataError, match="no sheet 3"):
        scan(path, sheet=3)
    assert scan(path, sheet="women").collect().row(0) == (3, 4)
    with pytest.raises(DataError, match="holds no table"):
        scan(workbook(tmp_path / "b.xlsx", blank=[]))


def test_stray_cells_in_a_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["x"], *[[1.5]] * 1500, [-99], ["refused"]])
    with pytest.warns(PswWarning, match="'x' holds mostly numbers.*'refused'"):
        assert scan(path).collect()["x"][-3:].to_list() == ["1.5", "-99", "refused"]
    assert scan(path, null_values=["refused", "-99"]).collect()["x"][-3:].to_list() == [1.5, None, None]


def test_a_formula_error(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(2, 2, ["id", 1, 2])
        sheet.write_column(2, 3, ["x", 0.5])
        sheet.write_formula(4, 3, "=1/0", None, "#DIV/0!")
    with pytest.warns(PswWarning, match="1 cell with an error.* in 'x'"):
        assert scan(tmp_path / "a.xlsx").collect().rows() == [(1, 0.5), (2, None)]


@pytest.mark.parametrize("version", [114, 118])
def test_extended_missing_values_in_stata(tmp_path, version):
    path = tmp_path / "a.dta"
    pd.DataFrame({"x": [1.0, 77.0], "g": [" a ", " "]}).to_stata(path, write_index=False, version=version)
    dot_a = struct.pack("<Q", 0x7FE0010000000000)
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", 77.0), dot_a))
    assert scan(path).collect().rows() == [(1.0, "a"), (None, None)]


def test_extended_missing_values_in_sas(tmp_path):
    path = write(tmp_path / "a.xpt", pl.DataFrame({"x": [1.0, 77.0, 2.0]}))
    path.write_bytes(path.read_bytes().replace(b"\x42\x4d" + bytes(6), b"A" + bytes(7)))
    assert scan(path).collect()["x"].to_list() == [1.0, None, 2.0]


def test_user_missing_values_in_spss(tmp_path):
    frame = pl.DataFrame({"x": [1.0, 9.0, -3.0], "g": ["a", "X", "b"]})
    missing = {"x": [{"lo": -9, "hi": -1}, 9], "g": ["X"]}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges=missing)
    assert scan(tmp_path / "a.sav").collect().rows() == [(1.0, "a"), (None, None), (None, "b")]


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_value_labels(tmp_path, ending):
    path, frame = tmp_path / f"a.{ending}", pl.DataFrame({"area": [2, 1, None], "age": [30, 90, 41]})
    labels = {"area": {1: "urban", 2: "rural"}, "age": {90: "90 or over"}}
    WRITERS[ending](frame.cast(pl.Int32), path, variable_value_labels=labels)
    assert scan(path).collect().rows() == frame.rows()
    with pytest.warns(PswWarning, match="only some values have a label in 'age'"):
        labelled = scan(path, value_labels=True).collect()
    assert labelled.rows() == [("rural", 30), ("urban", 90), (None, 41)]
    assert labelled["area"].dtype == pl.Enum(["urban", "rural"])
