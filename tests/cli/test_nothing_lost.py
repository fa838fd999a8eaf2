"""No input is overwritten, and an input that changes or a run that is ended leaves the old output whole."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import polars as pl
import pytest
from helpers import ROW, X, fails, same, simulate, warns

import polars_psw as psw
from polars_psw._cli import run
from polars_psw._cli.score import run as score_run
from polars_psw._methods.scoring import batches

DESIGN = ["--treatment", "z", "--covariates", "a,b,g"]
SCORE = ["--model-file", "model.json", "-o", "out.parquet"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, toy):
    monkeypatch.chdir(tmp_path)
    psw.Design(toy, "z", X).fit().save("model.json")


def last_code(capsys):
    return json.loads(capsys.readouterr().err.splitlines()[-1])["code"]


def cut(path):
    data = path.read_bytes()
    os.truncate(path, data.rfind(b"\n", 0, len(data) * 3 // 4) + 1)


def replaced(path):
    Path("new").write_bytes(path.read_bytes())
    Path("new").replace(path)


@pytest.mark.parametrize("change", [cut, replaced, Path.unlink])
def test_a_text_file_that_changes_during_the_read(monkeypatch, capsys, change):
    simulate(5000).write_csv("in.csv")
    Path("out.parquet").write_text("last night")
    monkeypatch.setattr(batches, "BATCH_ROWS", 1000)
    waiting, tally_of = [change], score_run.tally_of

    def changing(*arguments):
        if waiting:
            waiting.pop()(Path("in.csv"))
        return tally_of(*arguments)

    monkeypatch.setattr(score_run, "tally_of", changing)
    assert run(["score", "in.csv", *SCORE, "--log-format", "json"]) == 1
    assert last_code(capsys) == "source_changed"
    assert Path("out.parquet").read_text() == "last night"


@pytest.mark.parametrize("scan", [psw.scan, pl.scan_parquet])
@pytest.mark.parametrize("path", ["lake/in.parquet", "lake"])
@pytest.mark.parametrize(
    "change",
    [
        Path.unlink,
        lambda path: os.truncate(path, 3000),
        lambda path: simulate(90, 1).select("z", "w").write_parquet(path),
        lambda path: simulate(900, 1).write_parquet(path),
    ],
)
def test_a_parquet_file_that_changes_between_questions(toy, scan, path, change):
    Path("lake").mkdir()
    toy.write_parquet("lake/in.parquet")
    design = psw.Design(scan(path), "z", X)
    design.summary().collect()
    change(Path("lake/in.parquet"))
    for ask in (lambda: design.wate("y").collect(), lambda: design.write_weights("weights")):
        with pytest.raises(psw.DataError, match=r"lake") as caught:
            ask()
        assert caught.value.code in ("file_not_found", "unreadable_file", "source_changed")


@pytest.mark.parametrize("name", ["in.csv", "in.data", "in.json"])
def test_a_model_is_not_saved_over_its_data(toy, name):
    toy.write_csv(name)
    for frame in (psw.scan(name, format="csv"), pl.scan_csv(name).filter(pl.col("a") < 9)):
        with fails("overwrites_input"):
            psw.Design(frame, "z", X).fit().save(name)
    assert pl.read_csv(name).height == toy.height


def test_a_model_may_lie_beside_its_data_but_never_replaces_data(toy):
    toy.write_parquet("in.parquet")
    for _ in range(2):
        psw.Design(psw.scan("."), "z", X).fit().save("model.json")
    with fails("overwrites_input"):
        psw.PropensityModel.load("model.json").save("in.parquet")


def test_weights_are_not_written_over_a_population(toy):
    design = psw.Design(toy, "z", X)
    design.write_weights("target")
    for scan in (psw.scan, pl.scan_parquet):
        with fails("overwrites_input"):
            design.write_weights("target", psw.population(scan("target")))


def test_the_guard_refuses_when_it_cannot_read_a_plan(toy, monkeypatch):
    psw.Design(toy, "z", X).write_weights("weights")
    design = psw.Design(pl.scan_parquet("weights").drop("propensity", "balancing_weight"), "z", X)
    monkeypatch.setattr(pl.LazyFrame, "explain", lambda *_, **__: "a plan in new words")
    with fails("overwrites_input", "does not show which files"):
        design.write_weights("weights")
    design.fit().save("model.json")


@pytest.mark.parametrize("command", [["fit"], ["weights"], ["balance"], ["wate", "--outcome", "y"]])
def test_the_labels_are_an_input(toy, capsys, command):
    toy.write_csv("in.csv")
    Path("labels.json").write_text('{"a": "Age"}')
    assert (
        run([*command, "in.csv", *DESIGN, "--labels", "labels.json", "-o", "labels.json", "--log-format", "json"]) == 1
    )
    assert last_code(capsys) == "overwrites_input"


def test_replaced_parts_keep_their_permissions(toy):
    psw.Design(toy, "z", X).write_weights("weights")
    Path("weights/part-00000.parquet").chmod(0o640)
    with ThreadPoolExecutor(1) as pool:
        parts = psw.Partitions([part.lazy() for part in toy.partition_by("g")], pool)
        psw.Design(parts, "z", X).write_weights("weights")
    assert [part.stat().st_mode & 0o777 for part in Path("weights").iterdir()] == [0o640] * 3


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGHUP")
@pytest.mark.slow
def test_a_hang_up_leaves_no_draft(toy):
    pl.concat([toy] * 3000).write_parquet("in.parquet")
    Path("out.csv").write_text("last night")
    command = [sys.executable, "-m", "polars_psw", "score", "in.parquet", "--model-file", "model.json", "-o", "out.csv"]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)) as process:
        while process.poll() is None and not any(draft.stat().st_size for draft in Path().glob(".out.csv.*")):
            time.sleep(0.005)
        process.send_signal(signal.SIGHUP)
    assert process.returncode == -signal.SIGHUP
    assert not list(Path().glob(".out.csv.*"))
    assert Path("out.csv").read_text() == "last night"


def test_the_version():
    done = subprocess.run([sys.executable, "-m", "polars_psw", "--version"], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["psw", psw.__version__] == ["psw", version("polars-psw")]


@pytest.mark.parametrize("content", [b"a,b\n", b'{"x": [1],', b'{"format": 1}\n', b"[1],"])
def test_a_large_file_that_is_no_model_is_not_parsed(monkeypatch, content):
    Path("other.json").write_bytes(content * 100_000)
    monkeypatch.setattr(json, "loads", None)
    with fails("unreadable_model", "not a saved polars-psw model"):
        psw.PropensityModel.load("other.json")


def test_a_large_model_opens_however_it_was_formatted():
    frame = simulate(6000).with_columns(site=ROW % 100)
    model = psw.Design(frame, "z", ["a", "b"], by="site").fit()
    model.save("model.json")
    Path("model.json").write_text(
        json.dumps(json.loads(Path("model.json").read_text()), indent=2, sort_keys=True), "utf-16"
    )
    assert Path("model.json").stat().st_size > 1 << 16
    same(psw.PropensityModel.load("model.json").coefficients, model.coefficients)


def test_a_row_with_a_weight_of_zero_is_left_out_by_both_commands(toy):
    toy.with_columns(w=ROW % 10 * 1.0).write_parquet("in.parquet")
    assert run(["weights", "in.parquet", *DESIGN, "--weight", "w", "-o", "direct.parquet"]) == 0
    assert run(["fit", "in.parquet", *DESIGN, "--weight", "w", "-o", "model.json"]) == 0
    assert run(["score", "in.parquet", *SCORE, "--estimand", "ato", "--weight", "w", "--strict"]) == 0
    same(pl.read_parquet("out.parquet"), pl.read_parquet("direct.parquet"))


def lake(frame, suffix, key, values):
    for value, rows in zip(values, frame.iter_slices(frame.height // len(values)), strict=False):
        folder = Path(f"lake/year=2024/{key}={value}")
        folder.mkdir(parents=True)
        getattr(rows, f"write_{suffix}")(folder / f"rows.{suffix}")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("written", "read"),
    [(["09", "10"], [9, 10]), (["02134", "10001"], None), (["1", "x"], None), (["09", "9"], None)],
)
@pytest.mark.filterwarnings("ignore:.*holds mostly numbers")
def test_a_key_is_the_same_whichever_folders_are_read(toy, suffix, written, read):
    lake(toy, suffix, "key", written)
    whole = psw.scan("lake").collect()
    assert whole["key"].unique(maintain_order=True).to_list() == (read or written)
    for value, rows in zip(written, whole.partition_by("key"), strict=True):
        for path in (f"lake/*/key={value}", f"lake/year=2024/key={value}", f"lake/year=2024/key={value}/*.{suffix}"):
            same(psw.scan(path), rows)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_model_whose_months_were_text_scores_them_as_numbers(toy, suffix):
    frame = toy.with_columns(month=pl.when(ROW < 200).then(pl.lit("09")).otherwise(pl.lit("10")))
    model = psw.Design(frame, "z", ["a", psw.factor("month")]).fit()
    model.save("model.json")
    lake(toy, suffix, "month", ["09", "10"])
    same(psw.scan("lake").select(model.propensity()), frame.select(model.propensity()))
    for path in ("lake/year=2024/month=09", f"lake/year=2024/month=09/rows.{suffix}"):
        assert run(["score", path, *SCORE]) == 0
        same(pl.read_parquet("out.parquet").select("propensity"), frame.head(200).select(model.propensity()))
    assert "month" not in psw.scan(path).collect_schema()


@pytest.mark.parametrize("path", [".", "lake", "lake/year=2024/month=1", "lake/*/month=2/*.parquet"])
def test_a_delta_table_from_above_and_from_inside(toy, path):
    lake(toy, "parquet", "month", [1, 2])
    Path("lake/_delta_log").mkdir()
    with warns("ambiguous_file", "lake is a Delta table"):
        psw.scan(path)


def test_many_groups_work_in_short_blocks_or_are_refused_at_once():
    frame = simulate(6000).with_columns(k=ROW * 7 % 12)
    small, ample = (
        psw.Design(frame.lazy(), "k", ["a", "b"], groups=list(range(12)), memory_limit=limit)
        for limit in ("1MB", "8GB")
    )
    assert small._state.source.block_rows < frame.height
    same(small.wate("y"), ample.wate("y"), 1e-8)
    scored = frame.select(small.fit().propensity())
    same(scored, ample.propensity().select(scored.columns), 1e-8)
    with fails("too_large", "100 groups need about 0.64 GB"):
        psw.Design(frame.lazy(), "k", "a", groups=list(range(100)), memory_limit="100MB")
