"""Each flag of the command gives what the library gives, or a message that its user can act on."""

import io
import re
import shlex
import sys
from dataclasses import fields
from datetime import date, datetime, timedelta
from decimal import Decimal
from importlib.metadata import version
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import typer
from polars.testing import assert_frame_equal

import polars_psw as psw
from polars_psw._base.messages import Formula, Function, InPython, Message, Method, Name, Option
from polars_psw._cli import run, syntax
from polars_psw._cli.commands import app
from polars_psw._cli.messages import in_flags

X = ["age", "sex", "bmi"]
BASE = "in.parquet --treatment smoker --covariates age,sex,bmi"
PEOPLE = psw.datasets.survey(600).with_columns(
    gappy=pl.when(pl.col("age") % 7 > 0).then("income"),
    frame_size=pl.lit(40),
    **{f"rep{i}": pl.col("wt") * np.random.default_rng(i).choice([0.5, 1.5], 600) for i in range(4)},
)
REPLICATES = [f"rep{i}" for i in range(4)]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PEOPLE.write_parquet("in.parquet")


def result(line):
    assert run([*shlex.split(line), "--output", "out.parquet"]) == 0
    return pl.read_parquet("out.parquet")


def all_flags():
    commands = typer.main.get_command(app).commands.values()
    return {name for command in commands for flag in command.params for name in (*flag.opts, *flag.secondary_opts)}


def failure(line, capsys, code=1):
    assert run(shlex.split(line)) == code
    out, err = capsys.readouterr()
    assert out == ""
    assert re.fullmatch(r"psw: error: .*\n", err)
    return err


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--treated FALSE", {"treated": False}),
        ("--groups true,false", {"groups": [True, False]}),
        (
            "--subset \"age >= 30 AND region <> 'west'\"",
            {"subset": (pl.col("age") >= 30) & (pl.col("region") != "west")},
        ),
        ("--subset \"interviewed < DATE '2024-07-01'\"", {"subset": pl.col("interviewed") < date(2024, 7, 1)}),
        ("--by insured --model probit", {"by": "insured", "model": "probit"}),
        ("--score true_propensity", {"score": "true_propensity"}),
        ("--trim 0.25 --memory-limit 10kB --no-progress", {"trim": 0.25}),
        ("--trim optimal", {"trim": "optimal"}),
        ("--base-weight wt --cluster psu", {"base_weight": "wt", "cluster": "psu"}),
        (
            "--weight wt --strata stratum --psu psu --fpc frame_size --lonely-psu adjust --no-weighted-fit",
            {"survey": psw.Survey("wt", strata="stratum", psu="psu", fpc="frame_size", weighted_fit=False)},
        ),
        (
            "--weight wt --replicates starts_with(rep) --replicate-method fay --rho 0.5 --survey-df 9",
            {"survey": psw.Survey("wt", replicates=REPLICATES, method="fay", rho=0.5, df=9)},
        ),
        (
            "--weight wt --replicates rep0,rep1 --replicates rep2,rep3 "
            "--replicate-method jkn --replicate-scale 1,2,3,4",
            {"survey": psw.Survey("wt", replicates=REPLICATES, method="jkn", scale=[1, 2, 3, 4])},
        ),
        (
            "--estimand ATT,trimmed(0.2) --estimand 'clipped(0.2, atc),focal(true)'",
            {"estimand": ["att", psw.trimmed(0.2), psw.clipped(0.2, "atc"), psw.focal(True)]},
        ),
        ("--scale ratio --se fixed --level 0.8", {"scale": "ratio", "se": "fixed", "level": 0.8}),
        ("--bootstrap 9 --seed 4 --bootstrap-kind fractional", {"se": psw.Bootstrap(9, seed=4, kind="fractional")}),
        ("--augment", {"augment": True}),
        (
            "--augment --augment-covariates poly(age) --augment-family poisson --augment-offset true_propensity",
            {"augment": psw.Outcome(psw.poly("age"), family="poisson", offset="true_propensity")},
        ),
    ],
)
def test_wate(flags, options):
    expected = PEOPLE.psw.wate("smoker", X, "spend", **options)
    assert_frame_equal(result(f"wate {BASE} --outcome spend {flags}"), expected, rel_tol=1e-9)


def test_no_covariates():
    found = result("wate in.parquet --treatment smoker --covariates '' --outcome spend")
    assert_frame_equal(found, PEOPLE.psw.wate("smoker", [], "spend"))


def test_several_columns_identify_a_cluster():
    found = result(f"wate {BASE} --outcome spend --cluster psu,sex")
    assert_frame_equal(found, PEOPLE.psw.wate("smoker", X, "spend", cluster=pl.format("{} {}", "psu", "sex")))


def test_several_columns_identify_strata_and_psus():
    found = result(f"wate {BASE} --outcome spend --weight wt --strata region,sex --psu psu --psu insured")
    survey = psw.Survey("wt", strata=pl.format("{} {}", "region", "sex"), psu=pl.format("{} {}", "psu", "insured"))
    assert_frame_equal(found, PEOPLE.psw.wate("smoker", X, "spend", survey=survey))


def test_replicates_that_multiply_the_weight():
    line = f"wate {BASE} --outcome spend --weight wt --replicates starts_with(rep) --replicate-method fay --rho 0.5"
    expected = result(line)
    PEOPLE.with_columns(pl.col(REPLICATES) / pl.col("wt")).write_parquet("in.parquet")
    assert_frame_equal(result(f"{line} --no-combined"), expected)


def test_yes_and_no_and_durations_are_taken_as_they_are():
    lines = [f"wate {BASE} --outcome admitted", f"wate {BASE} --time time --event event --horizon 700"]
    expected = [result(line) for line in lines]
    words = pl.col("admitted", "event").replace_strict({True: "Yes", False: "No"})
    PEOPLE.with_columns(words, time=pl.duration(days="time")).write_parquet("in.parquet")
    for line, table in zip(lines, expected, strict=True):
        assert_frame_equal(result(line), table)


@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
def test_matching_with_replacement_numbers_the_units():
    assert "match_unit" in result(f"match {BASE} --replace").columns


def test_survival():
    design, line = psw.Design(PEOPLE, "smoker", X), f"wate {BASE} --time time --event event --estimand att --level 0.9"
    assert_frame_equal(result(line), design.hazard_ratio("time", "event", "att", level=0.9))
    assert_frame_equal(result(f"{line} --horizon 700"), design.rmst("time", "event", "att", horizon=700, level=0.9))
    curves = design.survival("time", "event", "att", times=[100, 700], level=0.9)
    assert_frame_equal(result(f"{line} --times 100,700"), curves)


def test_weights():
    assert_frame_equal(result(f"weights {BASE}"), PEOPLE.psw.weights("smoker", X))
    expected = PEOPLE.psw.weights("smoker", [*X, "gappy"], "ate", name="w", score_name=None, missing="drop")
    flags = "--covariates gappy --estimand ate --name w --score-name '' --missing drop"
    assert_frame_equal(result(f"weights {BASE} {flags}"), expected)


@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--caliper none --ratio 2 --replace", {"caliper": None, "ratio": 2, "replace": True}),
        ("--method optimal --skip-cost 0.1 --exact region", {"method": "optimal", "skip_cost": 0.1, "exact": "region"}),
        ("--distance score --caliper 0.05 --focal control", {"distance": "score", "caliper": 0.05, "focal": "control"}),
        ("--ties random --seed 2", {"ties": "random", "seed": 2}),
    ],
)
def test_match(flags, options):
    assert_frame_equal(result(f"match {BASE} {flags}"), psw.match(PEOPLE, "smoker", X, **options))


def test_terms():
    terms = [psw.factor("stratum"), psw.spline("bmi", 3), psw.interact("sex", psw.poly("age", 3))]
    found = result(
        "balance in.parquet --treatment smoker --ks "
        "--covariates 'factor(stratum), spline(bmi,3),interact(sex,poly(age,3)),sql(ln(income))'"
    )
    expected = PEOPLE.psw.balance("smoker", [*terms, pl.col("income").log().alias("ln(income)")], ks=True)
    assert_frame_equal(found, expected)


def test_sql_recodes_a_treatment_and_an_outcome():
    found = result("""wate in.parquet --treatment "sql(bmi > 27)" --covariates age --outcome "sql(sex = 'male')" """)
    male = (pl.col("sex") == "male").alias("sex = 'male'")
    assert_frame_equal(found, PEOPLE.psw.wate(pl.col("bmi") > 27, "age", male))


def test_a_name_in_another_case(capsys):
    PEOPLE.rename({"smoker": "SMOKER"}).write_parquet("in.parquet")
    assert_frame_equal(result(f"balance {BASE}"), PEOPLE.psw.balance("smoker", X))
    assert capsys.readouterr().err.count("no column 'smoker', so 'SMOKER' is used") == 1
    PEOPLE.rename({"smoker": "SMOKER", "insured": "Smoker"}).write_parquet("in.parquet")
    assert "'smoker', which is not in the input" in failure(f"balance {BASE}", capsys)


def test_a_name_is_never_a_term_or_a_pattern():
    PEOPLE.rename({"age": "poly(x)", "bmi": "a, b", "income": "^.*$", "wt": "*"}).write_parquet("in.parquet")
    for flags in ("""'poly(x),"a, b",^.*$,*'""", "poly(x) --covariates 'a, b' --covariates '^.*$,*'"):
        found = result(f"balance in.parquet --treatment smoker --covariates {flags}")
        assert found["term"].head(4).to_list() == ["poly(x)", "a, b", "^.*$", "*"]


@pytest.mark.parametrize(
    ("values", "text"),
    [
        (pl.Series(["1", "01"]), "01"),
        (pl.Series([1, -2], dtype=pl.Int8), "-2.0"),
        (pl.Series([2**60, 2**60 + 1]), str(2**60 + 1)),
        (pl.Series([0.3, 0.1], dtype=pl.Float32), "0.1"),
        (pl.Series([Decimal("1.10"), Decimal("2.50")]), "2.5"),
        (pl.Series([date(2024, 1, 1), date(2024, 2, 1)]), "2024-02-01"),
        (pl.Series([datetime(2024, 1, 1), datetime(2024, 2, 1, 9)]), "2024-02-01T09:00:00"),
        (pl.Series(["a", "b, c"], dtype=pl.Enum(["b, c", "a"])), "b, c"),
    ],
)
def test_treated_is_read_in_the_type_of_the_treatment(values, text):
    PEOPLE.with_columns(smoker=values.gather(PEOPLE["smoker"].cast(pl.UInt32))).write_parquet("in.parquet")
    found = result(f"wate {BASE} --outcome spend --treated '{text}'")
    assert found["group"].item() == values[1]
    assert found["estimate"].item() == pytest.approx(PEOPLE.psw.wate("smoker", X, "spend")["estimate"].item())


def test_the_overrides_of_scan():
    rows = "".join(f"{i % 2}\t{i % 5},250\t{i}\t{'-99' if i == 3 else i}\té\n" for i in range(20))
    Path("in.data").write_text("a\tb\tc\td\te\nz\tx\tid\tn\tword\n" + rows, encoding="cp850")
    found = result(
        r"weights in.data --treatment z --covariates x --input-format csv --separator '\t' --encoding cp850 "
        "--decimal-comma --skip-rows 1 --null-values -99 --schema-overrides id=string"
    )
    assert found.row(3)[:5] == (1, 3.25, "3", None, "é")


def test_a_sheet_by_name_or_number():
    pytest.importorskip("fastexcel")
    with pytest.importorskip("xlsxwriter").Workbook("in.xlsx") as book:
        for name, rows in (("2", 50), ("later", 70)):
            PEOPLE.select("smoker", "age").head(rows).write_excel(book, name)
    heights = [result(f"weights in.xlsx --treatment smoker --covariates age --sheet '{s}'").height for s in ("2", "#2")]
    assert heights == [50, 70]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariates agee", "'agee', which is not in the input. Did you mean 'age'?"),
        ("--covariates gappy", "Pass --missing drop to leave those rows out. To keep them, impute"),
        ("--covariates age,,bmi", "--covariates has an empty item"),
        ("--covariates log(age)", "neither a column nor a term"),
        ("--covariates poly(age,0)", "neither a column nor a term"),
        ("--treatment sql(upper(sex))", "Say which, as --treated FEMALE or --treated MALE."),
        ("--treatment activity", "as --groups A,B,C."),
        ("--treated maybe", "--treated has 'maybe', but the treatment 'smoker' is Boolean"),
        ("--outcome region", "sql(region = 'west')"),
        ("--subset 'age >'", "--subset cannot use the SQL 'age >'"),
        ("--subset 'age > 30 insured'", "--subset cannot use the SQL"),
        ("--subset 'sex > 3'", "--subset cannot use the SQL"),
        ("--subset age", "--subset must be a Boolean"),
        ("--trim lots", "--trim takes a number or 'optimal'"),
        ("--level 95", "--level must be a number above 0 and below 1"),
        ("--estimand trimmed(0.1,ate,att)", "--estimand cannot read"),
        ("--strata stratum", "--strata has no effect without --weight"),
        ("--no-combined", "--no-combined has no effect without --weight"),
        ("--augment-offset wt", "--augment-offset has no effect without --augment"),
        ("--weight wt --rho 0.5", "--rho and --replicate-method fay go together."),
        ("--weight wt --survey-df 0", "--survey-df must be"),
        ("--seed 0", "--seed has no effect without --bootstrap"),
        ("--se fixed --bootstrap 5", "--se has no effect with --bootstrap"),
        ("--se bootstrap", "use --bootstrap N"),
        ("--augment-family poisson", "--augment-family has no effect without --augment"),
        ("--horizon 0", "--horizon has no effect without --time"),
        ("--time time", "--time and --event go together"),
        ("--time time --event event", "--outcome has no effect with --time"),
        ("--sheet x", "Leave --sheet out"),
        ("--schema-overrides age=number", "COLUMN=TYPE"),
    ],
)
def test_errors_name_flags(flags, message, capsys):
    assert message in failure(f"wate {BASE} --outcome spend {flags}", capsys)


def test_other_errors(capsys, monkeypatch):
    assert "Give --outcome" in failure(f"wate {BASE}", capsys)
    assert "one --estimand" in failure(f"weights {BASE} --estimand ato,ate", capsys)
    assert "--max-smd must be" in failure(f"balance {BASE} --max-smd nan", capsys)
    assert "no.csv does not exist" in failure("weights no.csv --treatment z --covariates x", capsys)
    assert "Polars: conversion" in failure(f"weights {BASE} --covariates sql(sex::float)", capsys)
    assert "--treatment" in failure("weights in.parquet", capsys, 2)
    assert "psw weights --help" in failure(f"weights {BASE} --outcome spend", capsys, 2)
    monkeypatch.setitem(sys.modules, "altair", None)
    assert 'pip install "polars-psw[plot]"' in failure(f"report {BASE} -o report.html", capsys)


@pytest.mark.parametrize(
    ("part", "shell"),
    [
        (Option("treated", "No RHC"), "--treated 'No RHC'"),
        (Option("treated", False), "--treated False"),
        (Option("decimal_comma", False), "--no-decimal-comma"),
        (Option("replace", True), "--replace"),
        (Option("null_values", ["NA", "a,b"]), """--null-values 'NA,"a,b"'"""),
        (Option("groups", [...]), "--groups A,B,C"),
        (Option("covariates", []), "--covariates ''"),
        (Option("schema_overrides", {"my id": pl.String}), "--schema-overrides 'my id=String'"),
        (Option("caliper", None), "--caliper none"),
        (Option("score_name", None), "--score-name ''"),
        (Option("score", ...), "--score"),
        (Option("sheet", 2), "--sheet '#2'"),
        (Option("format", "csv"), "--input-format csv"),
        (Option("survey.method", "fay"), "--replicate-method fay"),
        (Option("survey.combined", False), "--no-combined"),
        (Option("method", "optimal"), "--method optimal"),
        (Function("factor", Name("column", "zip")), "'factor(zip)'"),
        (Function("clipped", "alpha"), "clipped(ALPHA)"),
        (Function("population"), "--population"),
        (Method("risk"), "psw risk"),
        (Option("schema_overrides", {"zip": "String"}), "--schema-overrides zip=String"),
        (Message("this", InPython(", or that")), "this"),
        ("data/format=csv/a.txt has 'see trim=1 with subset'", "data/format=csv/a.txt has 'see trim=1 with subset'"),
    ],
)
def test_options_become_flags_and_the_users_text_stays(part, shell):
    assert in_flags(Message("Try ", part, ".")) == f"Try {shell}."


def test_each_option_of_a_record_is_spelled_as_a_flag_that_exists():
    records = {"survey": psw.Survey, "bootstrap": psw.Bootstrap, "outcome": psw.Outcome}
    options = [Option(f"{name}.{field.name}") for name, record in records.items() for field in fields(record)]
    flags = {in_flags(Message(option)) for option in options}
    assert len(flags) == len(options)
    assert flags <= all_flags()


def test_a_spelled_list_is_read_back():
    items = ["a,b", 'say "hi"', " x", "f(", "", "it's"]
    _, text = shlex.split(in_flags(Message(Option("groups", items))))
    assert syntax.texts([text], "--groups") == items


def test_warnings_are_plain_lines(capsys):
    assert run(shlex.split(f"match {BASE} --caliper 0.001")) == 0
    out, err = capsys.readouterr()
    assert re.fullmatch(r"psw: warning: .*give --caliper none, or let units serve again, with --replace\.\n", err)
    assert pl.read_csv(io.StringIO(out))["match_id"].min() == 1


def test_the_gate_judges_weighted_rows(capsys):
    table = result(f"balance {BASE} --max-smd 1e-6")
    assert table.filter(estimand="unweighted")["smd"].abs().max() > 0.1

    line = f"balance {BASE} --balance-covariates age,income --max-smd 0.1 -o table.csv"
    message = failure(line, capsys, 3)
    smd = pl.read_csv("table.csv").filter(estimand="ato", term="income")["smd"].item()
    assert f"1 of 2 rows: 'income' {smd:.3g} (ato)." in message
    assert "(unweighted)" in failure(f"balance {BASE} --estimand unweighted --max-smd 0.1 -o table.csv", capsys, 3)


def test_an_infinite_or_null_smd_fails_the_gate(capsys):
    PEOPLE.with_columns(copy="smoker", part=pl.col("smoker") | pl.col("insured")).write_parquet("in.parquet")
    assert "'copy' inf (ato)" in failure(f"balance {BASE} --balance-covariates copy --max-smd 9 -o t.csv", capsys, 3)
    assert run(shlex.split(f"balance {BASE} --by part --max-smd 9")) == 3
    assert "'age' null (ato, part=False)" in capsys.readouterr().err


def test_report():
    pytest.importorskip("altair")
    assert run(shlex.split(f"report {BASE} --outcome spend -o report.html")) == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert all(word in page for word in ("</html>", "smoker", "bmi", "spend"))


def test_version_and_help(capsys):
    assert run(["--version"]) == 0
    assert capsys.readouterr().out == f"psw {version('polars-psw')}\n"
    for arguments, word in (([], "balance"), (["match", "--help"], "caliper")):
        assert run(arguments) == 0
        assert word in capsys.readouterr().out


def test_the_manual_lists_exactly_the_flags():
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    table = page[page.index("## Flags") : page.index("### Lists")]
    assert set(re.findall(r"`(--?[a-z-]+)`", table)) == all_flags() - {"file"}


def test_rebalancing_and_populations(capsys):
    design, older = PEOPLE.psw.design("smoker", X), psw.population({"age": 50, "sex=female": 0.6})
    PEOPLE.head(200).write_csv("census.csv")
    for line, expected in [
        (f"wate {BASE} --outcome spend --estimand ate --rebalance", design.rebalance().wate("spend", "ate")),
        (f"weights {BASE} --rebalance-covariates region,age", design.rebalance(["region", "age"]).weights()),
        (f"balance {BASE} --population age=50,sex=female=0.6", design.balance(older)),
        (
            f"wate {BASE} --time time --event event --estimand ato,population --population age=50,sex=female=0.6",
            design.hazard_ratio("time", "event", ["ato", older]),
        ),
        (
            f"wate {BASE} --outcome spend --population-file census.csv --population-weight wt",
            design.wate("spend", psw.population(PEOPLE.head(200), weight="wt")),
        ),
    ]:
        assert_frame_equal(result(line), expected)
    for flags, finding in [
        ("--estimand population", "needs --population"),
        ("--estimand ato --population age=50", "no effect unless --estimand lists it"),
        ("--population 50", "TERM=MEAN"),
        ("--population age=old", "after age="),
        ("--population agee=50", "--population gives a mean for 'agee'"),
        ("--population-weight wt", "no effect without --population-file"),
        ("--population-file census.csv --output census.csv", "never overwritten"),
    ]:
        assert run(shlex.split(f"balance {BASE} {flags}")) == 1
        assert finding in capsys.readouterr().err


@pytest.mark.parametrize(
    "formula",
    [
        Formula("above", "group", 2),
        Formula("equals", "the label", "it's"),
        Formula("at_least", "group", 2.5),
        Formula("at_least", "wait", timedelta(days=1.5)),
        Formula("as_number", "group"),
        Formula("text_as_number", "Digits"),
        Formula("plain_text", "the label"),
    ],
)
def test_a_suggested_formula_gives_the_same_in_python_and_in_the_command(formula):
    frame = pl.DataFrame(
        {"group": [1, 3], "the label": ["it's", "A b"], "Digits": ["1", "2.5"], "wait": [timedelta(1), timedelta(2)]}
    )
    (typed,) = shlex.split(in_flags(Message(formula)))
    by_command = frame.select(syntax.optional_column(typed, "--treatment", frame.schema)).to_series()
    assert by_command.to_list() == frame.select(eval(str(formula))).to_series().to_list()
