"""`write_weights` never harms its input, and never leaves a mixture."""

import errno
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pyarrow.dataset as ds
import pytest

import polars_psw as psw
from polars_psw._base.write import sink_parquet, writing
from polars_psw._io import part_set

BASE = pl.DataFrame({"z": [0, 1], "e": [0.25, 0.75]})
POOL = ThreadPoolExecutor(1)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(frame, folder):
    psw.Design(frame, "z", score="e").write_weights(folder)


def run(number, count):
    return psw.Partitions([BASE.lazy().with_columns(run=number)] * count, POOL)


def contents():
    return {file: file.is_file() and file.read_bytes() for file in Path().rglob("*")}


def files(folder):
    return sorted(Path(folder).glob("*.parquet"))


READERS = {
    "psw.scan": psw.scan,
    "folder": pl.scan_parquet,
    "pattern": lambda folder: pl.scan_parquet(f"{folder}/**/*.parquet"),
    "dataset": ds.dataset,
    "partitions": lambda folder: psw.Partitions(folder, POOL),
    "list": lambda folder: pl.scan_parquet(["other.parquet"] * 3 + files(folder)),
    "scanned dataset": lambda folder: pl.scan_pyarrow_dataset(ds.dataset(folder)),
    "lazy partitions": lambda folder: psw.Partitions([pl.scan_parquet(file) for file in files(folder)], POOL),
}


def without_weights(frame):
    if isinstance(frame, pl.LazyFrame):
        return frame.drop("propensity", "balancing_weight", strict=False).filter(pl.col("e") > 0)
    return frame


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("output", ["in [1]", "door", "in [1]/weights"])
def test_the_input_folder_is_refused(reader, output):
    folder = "in [1]" if reader in ("psw.scan", "partitions") else "in é, 1"
    Path(folder).mkdir()
    Path("door").symlink_to(folder)
    for name in ("other", f"{folder}/part-00000", f"{folder}/part-00001"):
        BASE.write_parquet(f"{name}.parquet")
    frame, before = without_weights(READERS[reader](folder)), contents()
    if output.endswith("weights") and reader in ("list", "scanned dataset", "lazy partitions"):
        write(frame, f"{folder}/weights")  # a list of files does not grow
        return
    with pytest.raises(psw.DataError) as caught:
        write(frame, output.replace("in [1]", folder))
    assert caught.value.code == "overwrites_input"
    assert contents() == before


@pytest.mark.parametrize("reader", ["psw.scan", "folder", "scanned dataset"])
def test_earlier_weights_are_input_like_any_other(reader):
    write(run(1, 2), "out")
    with pytest.raises(psw.DataError, match="the input"):
        write(without_weights(READERS[reader]("out")), "out")


def test_a_matched_design_knows_its_input(toy):
    Path("in").mkdir()
    toy.write_parquet("in/a.parquet")
    with pytest.raises(psw.DataError, match="the input"):
        psw.tudor(pl.scan_parquet("in"), "z", ["a"]).write_weights("in/weights")


def test_a_file_of_the_users_is_never_replaced():
    BASE.write_parquet("part-00000.parquet")
    with pytest.raises(psw.DataError, match=r"part-00000\.parquet"):
        write(pl.read_parquet("part-00000.parquet"), ".")
    assert pl.read_parquet("part-00000.parquet").equals(BASE)


@pytest.mark.parametrize("reader", [psw.scan, pl.scan_parquet, lambda path: ds.dataset(path.replace("*", "in"))])
def test_a_folder_beside_the_input_is_written_again_and_again(reader, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    BASE.write_parquet("in.parquet")
    for _ in range(2):
        write(reader("*.parquet"), "~/out [1]")
    assert sorted(os.listdir()) == ["in.parquet", "out [1]"]


def test_folder_keys_are_kept():
    BASE.with_columns(site=pl.Series(["A", "B"])).write_parquet("lake", partition_by="site")
    for file in Path("lake").rglob("*.parquet"):
        pl.read_parquet(file.read_bytes()).drop("site", strict=False).write_parquet(file)
    write(psw.Partitions("lake/*/*.parquet", POOL), "out")
    assert pl.read_parquet("out")["site"].to_list() == ["A", "B"]


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("is_movable", [True, False], ids=["drafts beside", "drafts inside"])
@pytest.mark.parametrize(("old", "new"), [(0, 2), (1, 1), (3, 2), (2, 1), (1, 3)])
def test_every_step_leaves_one_set_or_a_refusal(old, new, is_movable, monkeypatch, tmp_path):
    """A copy of the disk before each change is what a kill at that moment leaves."""
    Path("live/out").mkdir(parents=True)
    Path("live/out/_keep").touch()
    if old:
        write(run(1, old), "live/out")
    moments = []

    def copying(function):
        def step(*arguments, **options):
            moments.append(shutil.copytree(tmp_path / "live", tmp_path / str(len(moments))) / "out")
            return function(*arguments, **options)

        return step

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        if not is_movable:
            patch.setattr(part_set, "_can_move_from", lambda *_: False)
        write(run(2, new), "live/out")
    assert sorted(os.listdir("live/out")) == ["_keep", *(f"part-0000{i}.parquet" for i in range(new))]
    assert os.listdir("live") == ["out"]

    for folder in moments:
        for reader in (psw.scan, pl.scan_parquet, lambda folder: pl.scan_parquet(folder / "part-*.parquet")):
            try:
                assert reader(folder).collect()["run"].to_list() in ([1, 1] * old, [2, 2] * new)
            except (psw.DataError, pl.exceptions.PolarsError):
                assert not old or not is_movable or list(folder.glob("INCOMPLETE*"))
    for folder in moments[::3]:
        write(run(3, 1), folder)
        assert sorted(os.listdir(folder)) == ["_keep", "part-00000.parquet"]


@pytest.mark.skipif(sys.platform == "win32", reason="folders cannot be locked")
def test_a_second_writer_is_refused(tmp_path):
    with part_set.drafting(tmp_path / "out", Path.is_dir), pytest.raises(psw.DataError, match="Another run"):
        write(BASE, "out")


def test_a_full_disk_says_so():
    class Full:
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(psw.DataError, match=r"out.*disk is full") as caught, writing(Path("out")):
        sink_parquet(BASE.lazy(), Full())
    assert caught.value.code == "disk_full"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows itself keeps an open file")
def test_an_input_given_as_an_open_file_is_kept():
    write(BASE, "out")
    with Path("out/part-00000.parquet").open("rb") as stream:
        query = pl.scan_parquet(stream).select("z", "e")
    with pytest.raises(psw.DataError, match="would replace the input"):
        write(query, "out")
    write(query, "other")
    assert pl.read_parquet("other").height == 2
