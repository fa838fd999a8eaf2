"""The commands for the rest of a study give what the library gives."""

import json
import shlex
from pathlib import Path

import polars as pl
import pytest
from helpers import ROW, X, same, simulate

import polars_psw as psw
from polars_psw._cli import run

ROWS = simulate(500).with_columns(
    gappy=pl.when(pl.col("w") < 2.5).then("y"),
    fate=pl.col("status").replace_strict({0: "lost", 1: "relapse", 2: "death"}),
    start=pl.col("time") * (ROW % 3 == 0) / 2,
    m=ROW % 2,
)
BASE = "in.parquet --treatment z --covariates a,b,g"
DESIGN = ROWS.psw.design("z", X)
FATE = "--time time --event fate --cause relapse --censored lost --entry start"
CODES = {"time": "time", "event": "fate", "cause": "relapse", "censored": "lost", "entry": "start"}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.write_parquet("in.parquet")


@pytest.mark.parametrize(
    ("command", "flags", "expected"),
    [
        ("weights", "--stabilize", lambda: DESIGN.weights(stabilize=True)),
        (
            "table-one",
            "--estimand ate --table-covariates a,gappy,half --median a",
            lambda: DESIGN.table_one("ate", covariates=["a", "gappy", "half"], median="a"),
        ),
        ("balance", "--subgroups half", lambda: DESIGN.subgroups("half").balance()),
        (
            "wate",
            "--outcome y --subgroups half,g --no-refit",
            lambda: DESIGN.subgroups(["half", "g"], refit=False).wate("y"),
        ),
        (
            "wate",
            "--outcome yes --scale ratio,difference --compare all",
            lambda: DESIGN.wate("yes", scale=["ratio", "difference"]),
        ),
        ("wate", "--outcome gappy --dropout", lambda: DESIGN.wate("gappy", dropout=True)),
        ("wate", "--outcome y --imputation m", lambda: ROWS.psw.wate("z", X, "y", imputation="m")),
        ("wate", f"{FATE} --ties efron", lambda: DESIGN.hazard_ratio(**CODES, ties="efron")),
        (
            "wate",
            "--time time --event event --horizon 9 --scale ratio",
            lambda: DESIGN.rmst("time", "event", horizon=9, scale="ratio"),
        ),
        (
            "means",
            "--outcome gappy --dropout-covariates a --augment",
            lambda: DESIGN.means("gappy", dropout="a", augment=True),
        ),
        (
            "regress",
            "--outcome visits --regress-covariates b --modifiers g --family poisson --offset a --estimand att",
            lambda: DESIGN.regress("visits", "b", "att", modifiers="g", family="poisson", offset="a"),
        ),
        (
            "sensitivity",
            "--outcome y --gamma 1.1,3 --level 0.9",
            lambda: DESIGN.sensitivity("y", gamma=[1.1, 3], level=0.9),
        ),
        ("tipping-point", "--outcome yes --rebalance", lambda: DESIGN.rebalance().tipping_point("yes")),
        ("risk", f"{FATE} --times 3,6 --subgroups half", lambda: DESIGN.subgroups("half").risk(**CODES, times=[3, 6])),
        (
            "incidence",
            "--time time --event status --cause 2 --bootstrap 20",
            lambda: DESIGN.incidence("time", "status", cause=2, se=psw.Bootstrap(20)),
        ),
        ("at-risk", f"{FATE} --times 0,6", lambda: DESIGN.at_risk(**CODES, times=[0, 6])),
    ],
)
def test_each_command(command, flags, expected):
    assert run(shlex.split(f"{command} {BASE} {flags} --output out.parquet")) == 0
    same(pl.read_parquet("out.parquet"), expected())


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("wate", "--outcome y --no-refit", "--no-refit has no effect without --subgroups"),
        ("wate", "--outcome y --cause 1", "--cause has no effect without --time"),
        ("wate", "--time time --event status --times 3", "Give --cause 1 to psw incidence, psw risk or psw wate"),
        ("wate", "--time time --event event --times 3 --subgroups g", "Use --by, or psw risk"),
        ("wate", "--time time --event event --dropout", "--dropout has no effect with --time"),
        ("risk", "--time time --event event", "Give --times"),
        ("risk", "--time time --event status --cause relapse --times 3", "the event 'status' is Int"),
        ("fit", "--imputation m --output model.json", "--subset 'm = 1'"),
    ],
)
def test_refusals(capsys, command, flags, message):
    assert run(shlex.split(f"{command} {BASE} {flags}")) == 1
    assert message in capsys.readouterr().err


def test_the_report_is_that_of_the_library(monkeypatch):
    monkeypatch.setattr("polars_psw._present.report.exhibits.Exhibits.figure", lambda *_: "")
    labels = {"a": "Âge", "z=1": "Treated"}
    Path("labels.json").write_text(json.dumps(labels, ensure_ascii=False), "utf-8-sig")
    flags = "--outcome yes --estimand att --scale ratio --augment --gamma 1,2 --subgroups half --no-refit --level 0.9"
    flags += f" --modifiers a --family binomial --median b {FATE} --times 3,6 --ties efron --labels labels.json"
    assert run(shlex.split(f"report {BASE} {flags} -o command.html")) == 0
    ROWS.psw.design("z", X, labels=labels).report(
        "library.html", "yes", estimand="att", scale="ratio", augment=True, gamma=[1, 2], subgroups="half", refit=False,
        level=0.9, modifiers="a", family="binomial", median="b", times=[3, 6], ties="efron", **CODES,
    )  # fmt: skip
    assert Path("command.html").read_bytes() == Path("library.html").read_bytes()


def test_tables_for_people_take_labels_and_know_a_risk():
    Path("labels.json").write_text('{"a": "Age", "yes": "Admitted"}')
    assert run(shlex.split(f"table-one {BASE} --labels labels.json -o one.md")) == 0
    assert "Age, mean" in Path("one.md").read_text("utf-8")
    assert run(shlex.split(f"wate {BASE} --outcome yes --scale ratio --labels labels.json -o effect.md")) == 0
    assert all(words in Path("effect.md").read_text("utf-8") for words in ["Admitted", "Risk ratio"])


@pytest.mark.parametrize(
    ("text", "words"), [(None, "No such file"), ("a=Age", "Give a JSON file"), ('["a"]', "--labels must map")]
)
def test_bad_labels_are_refused(capsys, text, words):
    if text is not None:
        Path("labels.json").write_text(text)
    assert run(shlex.split(f"table-one {BASE} --labels labels.json")) == 1
    assert words in capsys.readouterr().err
