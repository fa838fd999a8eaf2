"""`psw fit` and `psw score`, and what a scheduler sees of any command."""

import errno
import io
import json
import os
import shlex
import sys
from pathlib import Path

import polars as pl
import pytest
import typer
from helpers import ROW, THREE, X, same, simulate

import polars_psw as psw
from polars_psw._base import progress
from polars_psw._cli import run
from polars_psw._cli.commands import app
from polars_psw._methods.scoring import batches

OLD, NEW = simulate(1500), simulate(1500, seed=1)
DESIGN = "--treatment z --covariates a,b,g"
SCORE = "score new.parquet --model-file model.json"
A, B = pl.col("a"), pl.col("b")


@pytest.fixture(scope="module")
def plain():
    return OLD.psw.design("z", X).fit()


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, plain):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batches, "BATCH_ROWS", 1000)
    OLD.write_parquet("old.parquet")
    NEW.write_parquet("new.parquet")
    plain.save("model.json")


@pytest.fixture
def job(capsys):
    """Run a command line, and give its exit code and its log's levels and codes. The rest is kept on the function."""

    def job(line, rows=None):
        if rows is not None:
            rows.write_parquet("new.parquet")
        code = run([*shlex.split(line), "--log-format", "json"])
        job.out, err = capsys.readouterr()
        lines = [json.loads(line) for line in err.splitlines()]
        job.said = " ".join(line["message"] for line in lines)
        return code, *(f"{line['level']} {line['code']}" for line in lines)

    return job


@pytest.mark.parametrize(
    ("design", "scoring", "said"),
    [
        (f"{DESIGN} --by half --trim 0.2 --missing drop", "--estimand att", ["info unscored_rows"]),
        (
            f"{DESIGN} --missing indicator --weight w --subset 'b > -1'",
            "--estimand ato --weight w --subset 'b > -1'",
            ["info unscored_rows"],
        ),
        (f"--treatment k --groups {','.join(THREE)} --covariates b,g", "--estimand 'focal(mid)'", []),
    ],
)
def test_fit_then_score_gives_what_weights_gives(job, design, scoring, said):
    OLD.with_columns(a=pl.when(ROW % 9 > 0).then(A)).write_parquet("new.parquet")
    assert job(f"fit new.parquet {design} --strict -o model.json") == (0,)
    assert job(f"{SCORE} {scoring} --strict --max-drift 1e-6 -o scored.parquet") == (0, *said)
    assert job(f"weights new.parquet {design} {' '.join(scoring.split()[:2])} -o weighted.parquet") == (0,)
    same(pl.read_parquet("scored.parquet"), pl.read_parquet("weighted.parquet"))


def test_scores_need_no_treatment_and_other_text_stays_as_written(job, plain):
    NEW.select(*X, code=pl.lit("1.50")).write_csv("new.csv")
    assert job("score new.csv --model-file model.json --max-drift 0.2 --strict") == (0,)
    found = pl.read_csv(io.StringIO(job.out), schema_overrides={"code": pl.String})
    same(found, NEW.select(*X, pl.lit("1.50").alias("code"), plain.propensity()))


def test_a_type_that_the_user_gives_wins_over_the_models(job):
    OLD.with_columns(pl.col("psu").cast(pl.String)).psw.design("z", psw.factor("psu")).fit().save("model.json")
    NEW.write_csv("new.csv")
    assert job("score new.csv --model-file model.json") == (0,)
    assert job("score new.csv --model-file model.json --schema-overrides psu=Float64") == (1, "error column_type")
    assert "--schema-overrides" in job.said
    assert job("score new.csv --model-file model.json --schema-overrides psu=String") == (0,)


def test_it_says_how_many_rows_got_no_score_and_why(job):
    def sites(rows):
        return rows.with_columns(
            half=pl.when(ROW < 3).then(pl.lit("lone")).otherwise("half"), z=(pl.col("z") == 1) | (ROW < 3)
        )

    sites(OLD).write_parquet("old.parquet")
    assert job(f"fit old.parquet {DESIGN} --by half --strict -o by.json") == (1, "warning no_fit", "error strict")
    assert job(f"fit old.parquet {DESIGN} --by half -o model.json") == (0, "warning no_fit")
    rows = sites(NEW).with_columns(
        half=pl.when(ROW.is_between(10, 13)).then(pl.lit("new")).when(ROW != 20).then("half"),
        a=pl.when(ROW < 1493).then(A),
        g=pl.when(ROW.is_between(997, 1001)).then(pl.lit("east")).otherwise("g"),
        z=pl.when(~ROW.is_between(30, 31)).then("z"),
    )
    assert job(f"{SCORE} -o out.parquet", rows) == (1, "error unseen_level")
    assert "no subgroup half='new'" in job.said
    assert job(f"{SCORE} --unseen null --estimand ato -o out.parquet") == (0, *["warning unscored_rows"] * 2)
    assert job.said.startswith(
        "20 of 1,500 rows got no score: 7 with no value in 'a'; 5 with a level of 'g' that was not seen in the fit of "
        "their subgroup; 4 in a subgroup that was not seen in the fit; 3 in a subgroup that has no fit; 1 with no "
        "value in 'half'."
    )
    assert "2 of 1,500 rows got a score but no weight: 2 with no value in 'z'." in job.said
    assert pl.read_parquet("out.parquet").select("propensity", "balancing_weight").null_count().row(0) == (20, 22)


@pytest.mark.parametrize(
    ("rows", "finding"),
    [
        (NEW.with_columns(A + 0.5), "'a' has an smd of 0.47"),
        (NEW.with_columns((A - A.mean()) * 100), "of the values of 'a' are outside"),
        (NEW.with_columns(b=None), "'b' is missing in 100.0%"),
        (NEW.with_columns(b=pl.when(ROW % 2 == 0).then(B)), "'b' is missing in 50.0%"),
        (NEW.drop("b"), "names the column 'b'"),
        (NEW.filter(g="west"), "'g=west' has an smd"),
    ],
)
def test_the_gate_fails_and_nothing_is_written(job, rows, finding):
    Path("out.csv").write_text("previous")
    for output in ("-o out.csv", ""):
        code, *_, last = job(f"{SCORE} --max-drift 0.25 {output}", rows)
        assert (code, last, job.out) == (3, "error drift", "")
        assert finding in job.said
    assert Path("out.csv").read_text() == "previous"
    assert not list(Path().glob(".*"))


def test_gross_drift_is_a_warning_without_the_gate(job):
    assert job(f"{SCORE} -o out.parquet", NEW.with_columns(A * 100)) == (0, "warning drift")
    for rows in (NEW.with_columns(A + 0.5), NEW.head(1), NEW.head(12)):
        assert job(f"{SCORE} -o out.parquet", rows) == (0,)
    OLD.with_columns(a=pl.when(ROW % 9 > 0).then(A)).psw.design("z", X, missing="indicator").fit().save("model.json")
    assert job(f"{SCORE} -o out.parquet", NEW.with_columns(a=None)) == (0, "warning drift")  # though all are scored


def test_the_gate_tells_chance_in_small_subgroups_from_drift(job):
    ward = pl.format("{} {}", ROW % 40, "half")  # levels that no two sites share
    old, new = (simulate(4000, seed).with_columns(site=ROW % 40, ward=ward) for seed in (0, 1))
    old.psw.design("z", ["a", "b", psw.factor("ward")], by="site").fit().save("model.json")
    line = f"{SCORE} --max-drift 0.1 --unseen null -o out.parquet"
    assert job(line, new) == job(f"{line} --max-drift 0.25", new.head(300)) == (0,)
    for rows, finding in [
        (new.with_columns(A + 0.25), ": 'a' has an smd"),
        (new.with_columns(b=pl.when(site=7).then(B * 100).otherwise(B)), "where site=7, "),
        (new.with_columns(pl.col("site") + 20), "50.0% of the rows are in no subgroup"),
    ]:
        assert job(line, rows)[0] == 3
        assert finding in job.said


@pytest.mark.parametrize(
    ("flags", "rows", "code", "finding"),
    [
        ("", NEW.rename({"a": "aa"}), "unknown_column", "Did you mean 'aa'"),
        ("", NEW.with_columns(A.cast(pl.String)), "column_type", "numbers in 'a'"),
        ("", NEW.with_columns(a=float("inf")), "invalid_values", "'a' has infinities"),
        ("", NEW.with_columns(g=pl.lit("east")), "unseen_level", "g='east'"),
        ("", NEW.clear(), "no_rows", "empty"),
        ("", NEW.with_columns(propensity=0), "name_clash", "--score-name"),
        ("--subset 'a > 99'", NEW, "no_rows", "--subset"),
        ("--estimand ato", NEW.drop("z"), "unknown_column", "leave --estimand out"),
        ("--estimand ato", NEW.with_columns(z=2), "unseen_level", "z=2"),
        ("--estimand ate", NEW.with_columns(a=1e6), "infinite_weight", "--estimand ato"),
        ("--estimand ato --weight a", NEW, "invalid_values", "'a' has a null, negative"),
        ("--estimand population", NEW, "unsupported", "psw weights --population"),
        ("--name w", NEW, "bad_argument", "no effect without --estimand"),
        ("--progress", NEW, "bad_argument", "shows no bar"),
        ("-o model.json", NEW, "overwrites_input", "is the model"),
    ],
)
def test_score_refuses(job, flags, rows, code, finding):
    assert job(f"{SCORE} -o out.parquet {flags}", rows) == (1, f"error {code}")
    assert finding in job.said
    assert sorted(os.listdir()) == ["model.json", "new.parquet", "old.parquet"]


def test_what_the_fit_had_and_the_scoring_lacks_is_a_warning(job):
    assert job(f"fit old.parquet {DESIGN} --weight w --subset 'a > -2' -o model.json") == (0,)
    assert job(f"{SCORE} --estimand ato") == (0, "warning weight_ignored", "warning subset_ignored")
    assert job(f"{SCORE} --estimand ato --weight '' --subset true") == (0,)


def test_fit_holds_a_null_subgroup_too_and_refuses_what_cannot_be_saved(job):
    rows = OLD.with_columns(half=pl.when(half="x").then("half"))
    assert job(f"fit new.parquet {DESIGN} --by half --missing indicator -o model.json", rows) == (0,)
    assert job(f"{SCORE} -o out.parquet") == (0,)
    same(pl.read_parquet("out.parquet"), rows.psw.propensity("z", X, by="half", missing="indicator"))
    assert job("fit old.parquet --treatment z --covariates 'sql(a * b)' -o m.json") == (1, "error unsupported")
    assert job(f"fit old.parquet {DESIGN} --rebalance -o m.json") == (2, "error usage")


def test_a_model_of_format_1_scores_but_has_no_gate(job):
    models = Path(__file__).parents[1] / "models"
    rows = pl.read_csv(models / "format-1-scores.csv", try_parse_dates=True)
    line = f"score new.parquet --model-file {shlex.quote(str(models / 'format-1.json'))} --estimand ato -o out.parquet"
    assert job(line, rows.drop("propensity", "balancing_weight"))[:2] == (0, "info no_record")
    same(pl.read_parquet("out.parquet"), rows, 1e-12)
    assert job(f"{line} --max-drift 1") == (1, "error no_record")


def test_every_command_takes_the_flags_of_a_job():
    for command in typer.main.get_command(app).commands.values():
        assert {"strict", "log_format"} <= {flag.name for flag in command.params}


@pytest.mark.parametrize(
    "line",
    [
        f"weights new.parquet {DESIGN}",
        f"wate new.parquet {DESIGN} --outcome =y",
        f"wate new.parquet {DESIGN} --outcome =y -o out.csv",
        f"{SCORE} -o out.csv",
        SCORE,
    ],
)
def test_a_warning_after_the_last_row_stops_a_strict_run(job, line):
    Path("out.csv").write_text("previous")
    assert job(f"{line} --strict", NEW.rename({"y": "=y"})) == (1, "warning formula_text", "error strict")
    assert (job.out, Path("out.csv").read_text()) == ("", "previous")


def test_strict_on_a_terminal(job, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for command in ("weights", "balance"):
        line = f"{command} old.parquet --treatment Z --covariates a --strict"
        assert (*job(line), job.out) == (1, "warning column_case", "error strict", "")


@pytest.mark.slow
def test_a_strict_report(job):
    assert job("report old.parquet --treatment Z --covariates a --strict -o out.html")[-1] == "error strict"
    assert not Path("out.html").exists()


def test_the_codes_of_failures_that_are_not_the_datas(job, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert job("score") == job("nonsense") == (2, "error usage")
    assert job(f"balance old.parquet {DESIGN} --estimand unweighted --max-smd 0.1") == (3, "error imbalance")
    before = Path("model.json").read_text()
    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(sys.stdout.buffer, "write", full)
    for line in (f"fit new.parquet {DESIGN} -o model.json", f"{SCORE} -o out.parquet", SCORE):
        assert job(line) == (1, "error disk_full")
    assert Path("model.json").read_text() == before


def test_no_bar_spoils_the_log(job, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    OLD.write_csv("old.csv")
    assert job(f"weights old.csv {DESIGN}") == job("score old.csv --model-file model.json") == (0,)


@pytest.mark.quick_every(5)
@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("levels", [["02134", "10001", "94110"], ["2A", "10", "20"], ["ZA", "NA", "BW"]], ids=str)
def test_a_text_file_is_read_as_the_model_knows_it(job, levels, output):
    rows = OLD.select("a", z=pl.format("0{}", "z"), code=(ROW % 3).replace_strict(dict(enumerate(levels))))
    for options in ({"covariates": ["a", psw.factor("code")]}, {"covariates": "a", "by": "code"}):
        model = rows.psw.design("z", treated="01", **options).fit()
        model.save("model.json")
        for night in (rows, rows.filter(pl.col("code") != levels[0])):
            night.write_csv("new.csv")
            assert job(f"score new.csv --model-file model.json --estimand ato --strict -o {output}") == (0,)
            text = {"code": pl.String, "z": pl.String}
            found = pl.read_csv(output, schema_overrides=text) if output == "out.csv" else pl.read_parquet(output)
            same(found, night.with_columns(model.propensity(), model.weight()))


def test_a_missing_label_stays_missing_unless_the_model_knows_it(job):
    NEW.with_columns(g=pl.when(ROW > 0).then("g")).write_csv("new.csv", null_value="NA")
    assert job("score new.csv --model-file model.json -o out.parquet") == (0, "warning unscored_rows")
    assert "1 with no value in 'g'" in job.said
