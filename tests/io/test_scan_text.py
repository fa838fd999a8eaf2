"""Text files as people save them."""

import bz2
import gzip
import lzma
from datetime import UTC, date, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polars_psw import DataError, PswWarning
from polars_psw._io.scan import scan
from polars_psw._io.text import decode, delimited

CLEAN = "id,town,bmi\n1,Köln,23.5\n2,Bonn,\n3,Köln,31.25\n"
PEOPLE = pl.DataFrame({"id": [1, 2, 3], "town": ["Köln", "Bonn", "Köln"], "bmi": [23.5, None, 31.25]})


@pytest.fixture(params=[1, 1 << 20], ids=["line by line", "one block"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", request.param)
    monkeypatch.setattr(decode, "_BLOCK", max(request.param, 30))

    def read(content, name="people.csv", **overrides):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return scan(tmp_path / name, **overrides).collect()

    return read


def column(*values, separator=";"):
    return "".join(f"{key}{separator}{value}\n" for key, value in [("k", "x"), *(("a", v) for v in values)])


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "pipes": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "NA": CLEAN.replace("Bonn,", "Bonn,NA"),
    "dot": CLEAN.replace("Bonn,", "Bonn, . "),
    "Stata's .a": CLEAN.replace("Bonn,", "Bonn,.a"),
    "spaces": CLEAN.replace(",", " , ").replace("Bonn", '"Bonn"'),
    "decomposed accent": CLEAN.replace("ö", "o\u0308", 1),
    "empty rows": CLEAN.replace("\n2", "\n\n,,\n  \n2") + ",,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": CLEAN.replace("\n", ",\n").replace("bmi,", "bmi"),
    "title": "Health survey\n\n" + CLEAN,
    "long title": "Health survey\n" * 9 + CLEAN.replace(",", ";"),
    "padded title": "Health survey,,\n,,\n" + CLEAN,
    "title with a comma": "Health survey, wave 2\n" + CLEAN,
    "details": "Exported,2024-01-01\nRows,3\n\n" + CLEAN,
    "comments": "# one, two, three, four\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_the_same_table_however_it_was_saved(read, content):
    assert_frame_equal(read(content), PEOPLE)


def test_columns_aligned_with_spaces(read):
    assert read('  id  town\n   1  "Bad Ems"\n  22  Bonn \n', "a.txt").rows() == [(1, "Bad Ems"), (22, "Bonn")]


def test_code_pages(read):
    with pytest.warns(PswWarning, match="line 2 has 'Köln'.*encoding='cp1252'"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), PEOPLE)
    assert_frame_equal(read(CLEAN.encode("cp1252"), encoding="cp1252"), PEOPLE)
    russian = column("Москва").encode("cp1251")
    with pytest.raises(DataError, match=r"'Москва' in cp1251.*encoding="):
        read(russian)
    assert read(russian, encoding="cp1251")["x"].item() == "Москва"
    with pytest.raises(DataError, match="not valid utf-8"):
        read(russian, encoding="utf-8")
    with pytest.raises(DataError, match="UTF-8 in part, but line 5"):
        read(CLEAN.encode() + b"4,K\xf6ln,20\n")


def test_types_hold_for_the_last_row(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 50_000)
    (tmp_path / "a.csv").write_text("a;b;c\n" + "1;;7\n" * 49_999 + "2,5;3;007\n")
    frame = scan(tmp_path / "a.csv")
    assert frame.collect_schema() == {"a": pl.Float64, "b": pl.Int64, "c": pl.String}
    assert frame.tail(2).collect().rows() == [(1.0, None, "7"), (2.5, 3, "007")]


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (["1,234.5", "2,000"], [1234.5, 2000.0]),
        (["1.234,5", "2.000"], [1234.5, 2000.0]),
        (["1,234,567", "2,000"], [1234567, 2000]),
        (["1\u00a0234,5", "1'000"], [1234.5, 1000.0]),
        (["−1.5", "(2.5)", "3.5-", "+.5", "4."], [-1.5, -2.5, -3.5, 0.5, 4.0]),
        (["1e3", "2.5E-1", "-Inf", "NaN"], [1000.0, 0.25, float("-inf"), None]),
        (["+1", "9007199254740993"], [1, 9007199254740993]),
        (["007", "120"], ["007", "120"]),
        (["12345678901234567890123"], ["12345678901234567890123"]),
        (["<18", "18-64", ">64"], ["<18", "18-64", ">64"]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["None", "Mild", "NA", "."], ["None", "Mild", None, None]),
        (["2024-01-31", "2 Feb 2024", "03MAR2024"], [date(2024, 1, 31), date(2024, 2, 2), date(2024, 3, 3)]),
        (["01.02.2024", "31.01.2024"], [date(2024, 2, 1), date(2024, 1, 31)]),
        (["1/2/2024 1:30 PM", "1/31/2024"], [datetime(2024, 1, 2, 13, 30), datetime(2024, 1, 31)]),
        (["2024-01-02T10:00:00.5-05:30"], [datetime(2024, 1, 2, 15, 30, 0, 500_000, tzinfo=UTC)]),
    ],
)
def test_values(read, written, values):
    assert_frame_equal(read(column(*written)).select("x"), pl.DataFrame({"x": values}), check_exact=True)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["1", "2.5", "refused", "NA"], r"mostly numbers.*null_values=\['NA', 'refused'\]"),
        (["7", "<5", "<5"], "mostly numbers.*'<5'"),
        (["1.5 mmol", "2.5 mmol"], "mostly numbers.*'1.5 mmol'"),
        (["1", "2", "None"], "mostly numbers.*'None'"),
        (["2024-01-01", "2024-02-30"], "mostly dates.*'2024-02-30'"),
        (["1.5", "2,5"], "both decimal points and decimal commas"),
        (["$5", "$7.50"], "with a unit"),
        (["003.1", "250.00"], "leading zeros"),
        (["01/02/2024", "03/04/2024"], "order of day and month"),
        (["1/31/24"], "century"),
        (["north", "North"], "'North' and 'north'"),
        (["No RHC", "No  RHC"], "differ only in case, spacing"),
    ],
)
def test_a_doubtful_column_stays_text_and_says_so(read, written, message):
    with pytest.warns(PswWarning, match=f"people.csv: column 'x'.*{message}"):
        assert read(column(*written))["x"].drop_nulls().to_list() == [v for v in written if v != "NA"]
    assert read(column(*written), schema_overrides={"x": pl.String})["x"].to_list() == written


def test_thousands_or_decimals(read):
    with pytest.raises(DataError, match=r"'1,234'.*decimal_comma=True"):
        read(column("1,234"))
    assert read(column("1,234"), decimal_comma=True)["x"].item() == 1.234
    assert read(column("1,234"), decimal_comma=False)["x"].item() == 1234
    assert read(column('"1,234"', separator=","))["x"].item() == 1234
    with pytest.warns(PswWarning, match="decimal_comma="):
        assert read(column("1.234"))["x"].item() == 1.234
    with pytest.warns(PswWarning, match="lists or labels"):
        assert read(column('"1,2"', separator=","))["x"].item() == 1.2
    assert read("a;b;c\n1.234;1,234;0,5\n").row(0) == (1234, 1.234, 0.5)
    with pytest.raises(DataError, match=r"'1\.5', which does not fit decimal_comma=True"):
        read(column("1.5"), decimal_comma=True)


def test_two_separators_that_fit(read):
    content = "name, first;kg\nLee, Ann;70\n"
    with pytest.raises(DataError, match="separator="):
        read(content)
    assert read(content, separator=";").row(0) == ("Lee, Ann", 70)
    assert read(content.replace(";", "\t")).row(0) == ("Lee, Ann", 70)


def test_one_column(read):
    assert read("x\n1,5\n2,25\n")["x"].to_list() == [1.5, 2.25]
    assert read("x\n1.234\n2.345\n")["x"].to_list() == [1.234, 2.345]
    assert read("full name\nAnn Lee\nBo Li\n")["full name"].to_list() == ["Ann Lee", "Bo Li"]


def test_null_values(read):
    with pytest.warns(PswWarning, match="Namibia"):
        assert read(column("ZA", "NA"))["x"].to_list() == ["ZA", None]
    assert read(column("ZA", "NA", ""), null_values=[])["x"].to_list() == ["ZA", "NA", None]
    assert read(column("1", "-99", "refused"), null_values=["-99", "refused"])["x"].to_list() == [1, None, None]
    assert read(column("1", "-99"), null_values="-99")["x"].to_list() == [1, None]


def test_schema_overrides(read):
    def typed(dtype, *values):
        result = read(column(*values), schema_overrides={"x": dtype})["x"]
        assert result.dtype == dtype
        return result.to_list()

    assert typed(pl.Float64, "$1,200.50", "-$3", "NA") == [1200.5, -3.0, None]
    assert typed(pl.Int16, "007", "12.0") == [7, 12]
    assert typed(pl.Boolean, "Yes", "0") == [True, False]
    assert typed(pl.Enum(["b", "a"]), "a", "b") == ["a", "b"]
    for dtype, value in [(pl.Float64, "many"), (pl.Int64, "1.5"), (pl.Int8, "300"), (pl.Date, "3")]:
        with pytest.raises(DataError, match=r"people.csv.*schema_overrides="):
            typed(dtype, value)
    with pytest.raises(DataError, match=r"names 'y', but .* has only 'k', 'x'"):
        read(column("1"), schema_overrides={"y": pl.String})


def test_serial_dates(read):
    with pytest.warns(PswWarning, match="serial dates"):
        assert read("visit_date\n45293\n").item() == 45293
    assert read("visit_date\n45293\n", schema_overrides={"visit_date": pl.Date}).item() == date(2024, 1, 2)


def test_header_names(read):
    with pytest.warns(PswWarning, match="repeats 'a'.*'a_2_'"):
        assert read("a,a,a_2\n1,2,3\n").columns == ["a", "a_2_", "a_2"]
    assert read(",x\n0,5\n1,6\n").columns == ["column_1", "x"]
    assert read('"x","y"\n"1",5,6\n"2",7,8\n').rows() == [(1, 5, 6), (2, 7, 8)]
    assert read("town,2019,2020\nBonn,5,6\n").columns == ["town", "2019", "2020"]
    assert read("0,1\n5,6\n").columns == ["0", "1"]
    assert read("a,,c\nx,y,z\nu,v,w\n").height == 2
    assert read("*,^a.*$,ab\n1,2.5,x\n").to_dicts() == [{"*": 1, "^a.*$": 2.5, "ab": "x"}]
    assert read("a,b\n").shape == (0, 2)


def test_where_the_header_is(read):
    with pytest.raises(DataError, match=r"row 1 looks like data.*skip_rows="):
        read("7,Bonn,2.5\n8,Köln,3.5\n")
    assert read("dose,5,10\na,1,2\n", skip_rows=0).columns == ["dose", "5", "10"]
    assert_frame_equal(read('one,two,"three\n\n' + CLEAN, skip_rows=2), PEOPLE)
    with pytest.raises(DataError, match="no header after skip_rows=9"):
        read(CLEAN, skip_rows=9)


def test_quotes(read):
    assert read(column('"two\n\nlines; ""quoted"""', "5'10\"", "z"))["x"].to_list() == [
        'two\n\nlines; "quoted"',
        "5'10\"",
        "z",
    ]
    for broken in (column("y", '"open', "z"), column("y", '"open', '"z"'), column("y", '"open').rstrip()):
        with pytest.raises(DataError, match="quote that opens in line 3"):
            read(broken)


def test_an_open_quote_in_the_header(read):
    with pytest.raises(DataError, match="quote in the header"):
        read('"a,b\n1,2\n')


def test_ragged_rows(read):
    with pytest.raises(DataError, match="header has 3 fields, but line 7 has 4"):
        read(CLEAN + "\n\n4,Halle, Saale,20\n")
    with pytest.warns(PswWarning, match="1 row had fewer, first at line 3"):
        assert_frame_equal(read(CLEAN.replace("Bonn,", "Bonn")), PEOPLE)
    with pytest.raises(DataError, match=r"cut short.*line 5"):
        read(CLEAN + "4,Ha")


def test_a_row_of_totals(tmp_path):
    (tmp_path / "a.csv").write_text("town,n\nBonn,1\nKiel,2\nTotal,3\n")
    with pytest.warns(PswWarning, match="row of totals"):
        assert scan(tmp_path / "a.csv").collect().height == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n \n", "holds no table"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be read"),
        (b"<!DOCTYPE html>\n<p>Not found</p>\n", "holds HTML"),
        (b"\x89PNG\r\n\x1a\n\x00\x01\x02\xff", "holds binary"),
    ],
    ids=["empty", "blank", "cut gzip", "web page", "image"],
)
def test_unusable_files(read, content, message):
    with pytest.raises(DataError, match=f"people.csv {message}"):
        read(content)
