"""How often a source is read, and what the spill file does and leaves."""

import errno
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from helpers import ROW, X, counting_reads, fails, same, simulate, warns
from polars.testing import assert_frame_equal

import polars_psw as psw
from polars_psw._base import progress
from polars_psw._data.batches import Batch
from polars_psw._data.sources.spill import SpillFile

pytestmark = pytest.mark.filterwarnings("ignore:Rows with no value in")
TIGHT = {"memory_limit": "5MB"}


@pytest.fixture(scope="module")
def large():
    gaps = {f"y{k}": pl.when(ROW % (7 + k) != 0).then("y") for k in range(3)}
    return simulate(70_000).with_columns(**gaps)


class Counting(ThreadPoolExecutor):
    """Counts the jobs that it is given."""

    jobs = 0

    def submit(self, *arguments):
        self.jobs += 1
        return super().submit(*arguments)


@pytest.mark.quick_every(4)
@pytest.mark.parametrize(
    ("options", "ask"),
    [
        ({}, lambda design: design.wate("y", ["ato", "att"], augment=True)),
        ({"trim": "optimal", "survey": psw.Survey("w", strata="stratum", psu="psu")}, lambda design: design.wate("y")),
        ({"missing": "drop"}, lambda design: design.wate(["y0", "y1"], se=psw.Bootstrap(4))),
        ({"by": "half"}, lambda design: design.rmst("time", "event", horizon=5)),
    ],
    ids=["augmented", "survey", "bootstrap with gaps", "survival by subgroup"],
)
def test_with_a_spill_the_source_is_read_once(large, tmp_path, options, ask):
    source, reads = counting_reads(large)
    design = source.psw.design("z", X, spill=tmp_path, **TIGHT, **options)
    same(ask(design), ask(large.psw.design("z", X, **options)), 1e-6)
    design.summary().collect()
    assert len(reads) == 1
    assert not list(tmp_path.iterdir())


def test_new_columns_cost_one_more_read_which_notices_a_change(large):
    source, reads = counting_reads(large)
    design = source.psw.design("z", X, **TIGHT)
    for outcome in ("y", "visits", "y", "visits"):
        design.wate(outcome).collect()
    assert len(reads) == 2

    versions = iter([large, large.with_columns(pl.col("a") + (ROW == 5))])
    design = pl.defer(lambda: next(versions), schema=large.schema).psw.design("z", X, **TIGHT)
    design.wate("y").collect()
    with fails("source_changed"):
        design.wate("visits").collect()


def reads_without_a_spill(frame, ask, **options):
    source, reads = counting_reads(frame)
    ask(source.psw.design("z", X, spill=False, **TIGHT, **options)).collect()
    return len(reads)


@pytest.mark.slow
def test_without_a_spill_questions_share_their_passes(large):
    assert 1 < reads_without_a_spill(large, lambda design: design.wate("y")) <= 7
    one = reads_without_a_spill(large, lambda design: design.wate("y0"), missing="drop")
    assert reads_without_a_spill(large, lambda design: design.wate(["y0", "y1", "y2"]), missing="drop") <= one + 1
    two = reads_without_a_spill(large, lambda design: design.wate_by_score("y", bins=2))
    assert reads_without_a_spill(large, lambda design: design.wate_by_score("y", bins=8)) <= two + 1


def test_partitions_make_at_most_seven_passes(large, tmp_path):
    for number, part in enumerate(large.iter_slices(17_500)):
        part.write_parquet(tmp_path / f"{number}.parquet")
    with Counting(2) as executor:
        parts = psw.Partitions(tmp_path, executor)
        same(psw.Design(parts, "z", X).wate("y"), large.psw.wate("z", X, "y"), 1e-7)
    assert executor.jobs <= 7 * 4


@pytest.mark.slow
def test_a_partition_gets_only_the_work_of_its_own_subgroups(large, tmp_path):
    def jobs(count):
        frame = large.head(300 * count).select("z", "y", *X, key=ROW // 300)
        frame.write_parquet(tmp_path / str(count), partition_by="key")
        with Counting(2) as executor:
            parts = psw.Partitions(tmp_path / str(count), executor)
            same(psw.Design(parts, "z", X, by="key").wate("y"), frame.psw.wate("z", X, "y", by="key"), 1e-7)
        return executor.jobs

    assert jobs(12) <= 1.5 * 4 * jobs(3)


@pytest.mark.slow
def test_outcomes_with_gaps_take_no_more_memory_than_a_loop():
    names = [f"y{k}" for k in range(24)]
    frame = simulate(20_000).with_columns(pl.when(ROW % (7 + k) != 0).then("y").alias(y) for k, y in enumerate(names))

    def peak(ask):
        tracemalloc.start()
        try:
            ask(frame.psw.design("z", X, missing="drop"))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(lambda design: design.wate(names)) <= 1.25 * peak(lambda design: [design.wate(y) for y in names])


def test_a_full_disk_gives_the_same_answer_and_a_warning(large, monkeypatch):
    write, calls = SpillFile.write, iter(range(100))

    def filling_up(self, batch):
        if next(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, batch)

    monkeypatch.setattr(SpillFile, "write", filling_up)
    with warns("disk_full", "No space left.*spill=False"):
        found = large.lazy().psw.wate("z", X, "y", **TIGHT).collect()
    same(found, large.psw.wate("z", X, "y"), 1e-7)


def test_a_spill_folder_must_exist(toy, tmp_path):
    with fails("bad_argument", "absent"):
        toy.lazy().psw.design("z", X, spill=tmp_path / "absent")


def test_every_type_comes_back_from_the_file():
    frame = pl.DataFrame(
        {
            "small": pl.Series([1, 2, 3], dtype=pl.Int8),
            "single": pl.Series([0.1, np.nan, 3], dtype=pl.Float32),
            "gap": [1, None, 2**60 + 1],
            "flag": [True, False, True],
            "day": [date(2024, 1, 31), None, date(1900, 1, 1)],
            "money": [Decimal("1.10"), Decimal("2.25"), None],
            "text": ["é", None, ""],
            "coded": ["b", None, "a"],
            "enum": pl.Series(["b", "a", None], dtype=pl.Enum(["b", "a"])),
        }
    )
    file, batch = SpillFile(frame.columns, None), Batch.of(frame)
    batch.level_codes(["coded", "enum"])
    file.write(batch)
    (back,) = file.batches()
    assert_frame_equal(back.block().select(frame.columns), frame)


def test_progress_shows_while_text_is_read_and_rows_are_written(toy, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    toy.write_csv(tmp_path / "toy.csv")
    psw.scan(tmp_path / "toy.csv")
    assert capsys.readouterr().err == ""
    with progress.preferring(True):
        psw.scan(tmp_path / "toy.csv")
    assert "400 rows" in capsys.readouterr().err

    design = toy.lazy().psw.design("z", X, progress=True)
    design.fit()
    capsys.readouterr()
    design.weights().sink_parquet(tmp_path / "out.parquet")
    assert "rows" in capsys.readouterr().err
