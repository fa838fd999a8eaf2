"""A folder or a pattern is the same table to `scan` and to `Partitions`."""

import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from datetime import date, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_psw as psw

BASE = pl.DataFrame({"z": [0, 1], "e": [0.25, 0.75]})


@pytest.fixture(params=["scan", "Partitions"])
def read(request):
    def rows(path):
        frame = psw.scan(path) if request.param == "scan" else psw.Partitions(path, pool)
        return psw.Design(frame, "z", score="e").propensity().collect().drop("propensity")

    with ThreadPoolExecutor(1) as pool:
        yield rows


def put(folder, name, frame=BASE):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    frame.write_csv(folder / name) if name.endswith(".csv") else frame.write_parquet(folder / name)


@pytest.mark.parametrize("layout", ["x.parquet/{}.parquet", "{}.parq", "00000{}_0", "{}.csv"])
@pytest.mark.parametrize("pattern", ["", "*", "**/*"])
def test_only_the_data_is_read(read, tmp_path, layout, pattern):
    lake = tmp_path / "z=5" / "lake"
    for name in (layout.format(0), layout.format(1), "_temporary/0/a.parquet", ".a=1.parquet", ".trash/a.parquet"):
        put(lake, name)
    (lake / "README.txt").write_text("Two waves")
    assert_frame_equal(read(lake / pattern), pl.concat([BASE, BASE]))


@pytest.mark.parametrize("pattern", ["~", "~/*/*.parquet"])
def test_keys_have_one_type(read, tmp_path, monkeypatch, pattern):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    for site in ("01", "1", "A"):
        put(tmp_path, f"site={site}/p.parquet")
    assert read(pattern)["site"].to_list() == ["01", "01", "1", "1", "A", "A"]


def test_backups_and_links_are_not_more_rows(read, tmp_path):
    put(tmp_path, "a.parquet")
    put(tmp_path, "a.parquet.bak")
    with pytest.warns(psw.PswWarning, match=r"a\.parquet\.bak"):
        assert read(tmp_path).height == 2
    (tmp_path / "a.parquet.bak").unlink()
    (tmp_path / "latest.parquet").symlink_to("a.parquet")
    (tmp_path / "loop").symlink_to(tmp_path)
    with pytest.warns(psw.PswWarning, match=r"latest\.parquet and .* same file"):
        assert read(tmp_path).height == 2


DAY = datetime(2024, 1, 2)


@pytest.mark.parametrize(
    ("a", "b", "dtype"),
    [
        (pl.Series([1, 2], dtype=pl.Int32), pl.Series([2**60, 3]), pl.Int64),
        (pl.Series([1, 2**53]), pl.Series([0.5, None]), pl.Float64),
        (pl.Series(["a", "b"]), pl.Series(["c", "a"], dtype=pl.Categorical), pl.String),
        (
            pl.Series(["b", "b"], dtype=pl.Enum(["b"])),
            pl.Series(["a", "b"], dtype=pl.Enum(["a", "b"])),
            pl.Enum(["a", "b"]),
        ),
        (pl.Series([DAY, None], dtype=pl.Datetime("ms")), pl.Series([DAY, DAY]), pl.Datetime("us")),
        (pl.Series([date(2024, 1, 2), None]), pl.Series([DAY, DAY]), pl.Datetime("us")),
        (pl.Series([None, None], dtype=pl.Float64), pl.Series(["a", "b"]), pl.String),
        (pl.Series([None, None], dtype=pl.String), pl.Series([DAY, DAY]), pl.Datetime("us")),
    ],
)
def test_harmless_drift(read, tmp_path, a, b, dtype):
    put(tmp_path, "a.parquet", BASE.with_columns(x=a))
    put(tmp_path, "b.parquet", BASE.with_columns(new=1, x=b))
    found = read(tmp_path)
    assert found["x"].equals(pl.concat([a.cast(dtype), b.cast(dtype)]), check_dtypes=True)
    assert found["new"].to_list() == [None, None, 1, 1]


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (pl.Series([10**17 + 1, 2]), pl.Series([1.0, 2.0])),
        (pl.Series([datetime(9999, 12, 31), DAY]), pl.Series([DAY, DAY], dtype=pl.Datetime("ns"))),
        (pl.Series([1, 2]), pl.Series(["1", "2"])),
        (pl.Series([DAY, DAY]), pl.Series([DAY, DAY]).dt.replace_time_zone("UTC")),
    ],
)
def test_drift_that_would_change_a_value(read, tmp_path, a, b):
    put(tmp_path, "a.parquet", BASE.with_columns(x=a))
    put(tmp_path, "b.parquet", BASE.with_columns(x=b))
    with pytest.raises(psw.DataError, match=r"'x'.*a\.parquet") as caught:
        read(tmp_path)
    assert caught.value.code == "files_differ"


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("b.parquet", pl.DataFrame({"z": [1], "visit": [1], "cost": [2]})),
        ("b.parquet", BASE.with_columns(Age=1)),
        ("b.parquet", BASE.with_columns(age=1, balancing_weight=0.5)),
        ("year=1/b.parquet", BASE.with_columns(age=1)),
    ],
)
def test_a_file_of_another_table(read, tmp_path, name, other):
    put(tmp_path, "a.parquet", BASE.with_columns(age=1))
    put(tmp_path, name, other)
    with pytest.raises(psw.DataError, match=r"b\.parquet has"):
        read(tmp_path)


def test_a_torn_file_is_named(read, tmp_path):
    put(tmp_path, "a.parquet")
    (tmp_path / "torn.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:-20])
    with pytest.raises(psw.DataError, match=r"torn\.parquet"):
        read(tmp_path)


def test_a_partition_damaged_within_is_named(tmp_path):
    put(tmp_path, "torn.parquet")
    whole = (tmp_path / "torn.parquet").read_bytes()
    (tmp_path / "torn.parquet").write_bytes(whole[:5] + b"\xff" * 40 + whole[45:])
    with ThreadPoolExecutor(1) as pool, pytest.raises(psw.DataError, match=r"torn\.parquet"):
        psw.Design(psw.Partitions(tmp_path, pool), "z", score="e").summary().collect()


def test_lazy_frames_may_drift(toy):
    first = toy.head(300).with_columns(unused=1)
    second = toy.slice(300).with_columns(
        pl.col("g").cast(pl.Categorical), pl.col("z").cast(pl.Int8), unused=pl.lit("a")
    )
    with ThreadPoolExecutor(1) as pool:
        found = psw.Design(psw.Partitions([first.lazy(), second.lazy()], pool), "z", ["a", "g"]).wate("y").collect()
    assert_frame_equal(found, toy.psw.wate("z", ["a", "g"], "y"))


@pytest.mark.skipif(sys.platform != "linux", reason="fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forking_pool_is_refused(toy):
    class Wrapped(Executor):
        def submit(self, *job):
            return pool.submit(*job)

    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(psw.DataError, match="spawn"):
            psw.Partitions([toy.lazy()], pool)
        with pytest.raises(psw.DataError, match="spawn"):
            psw.Design(psw.Partitions([toy.lazy()], Wrapped()), "z", "a").fit()


def test_a_number_is_one_value_in_floats_of_either_width(read, tmp_path):
    rows = pl.concat([BASE] * 3).with_columns(dose=pl.Series([0.1, 0.2, 123456792.0, None, float("inf"), 1e-30]))
    put(tmp_path, "a.parquet", rows.cast({"dose": pl.Float32}))
    put(tmp_path, "b.parquet", rows)
    assert_frame_equal(read(tmp_path), pl.concat([rows, rows]), check_exact=True)


def test_levels_that_differ_only_by_a_floats_width_get_a_warning(tmp_path):
    rows = BASE.with_columns(dose=1 / 3)
    put(tmp_path, "a.parquet", rows.cast({"dose": pl.Float32}))
    put(tmp_path, "b.parquet", rows)

    def subgroups(by):
        return psw.Design(psw.scan(tmp_path), "z", score="e", by=by).summary().collect()["dose"].n_unique()

    with pytest.warns(psw.PswWarning, match=r"are two levels.*cast\(pl.Float32\)"):
        assert subgroups("dose") == 2
    assert subgroups(pl.col("dose").cast(pl.Float32)) == 1
