"""The examples that redo the paper's analyses, run on small simulated files with the public files' column names."""

import importlib
import runpy
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

EXAMPLES = Path(__file__).parents[2] / "examples"
WHITE, ASIAN = "Non-Hispanic White", "Non-Hispanic Asian"


@pytest.fixture
def run(monkeypatch, capsys):
    """Run an example, and return its tables: each maps a row's first cell to its cells by heading."""
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module(name).main()
        printed, tables = capsys.readouterr(), []
        assert printed.err == ""
        for block in printed.out.split("\n\n"):
            if block.startswith("|"):
                headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines())
                tables.append({row[0]: dict(zip(headings, row, strict=True)) for row in rows})
        return tables

    return run


def pictures(folder):
    return {path.stem for path in folder.iterdir() if path.read_bytes().startswith(b"\x89PNG")}


def scores(z, x, s=None):
    return sm.GLM(1.0 * z, sm.add_constant(x), family=sm.families.Binomial(), var_weights=s).fit().predict()


def contrast(y, z, w):
    return np.average(y[z], weights=w[z]) - np.average(y[~z], weights=w[~z])


@pytest.fixture
def rhc(tmp_path, monkeypatch):
    """A file that spells missing values NA, with the outcome, the treatment and independently fitted scores."""
    monkeypatch.syspath_prepend(EXAMPLES)
    rng, n = np.random.default_rng(0), 900
    names = [name for name in importlib.import_module("common").RHC_COVARIATES if name != "weight_unknown"]
    columns = {name: rng.normal(size=n) for name in names}
    columns["wtkilo1"] *= rng.random(n) > 0.1
    columns |= {"cat2": rng.choice(["NA", "Coma"], n), "sex": rng.choice(["Male", "Female"], n)}
    z = rng.random(n) < 1 / (1 + np.exp(0.4 - columns["aps1"]))
    dead = rng.random(n) < 1 / (1 + np.exp(1 - columns["aps1"] - 0.3 * z))
    frame = pl.DataFrame(columns | {"swang1": np.where(z, "RHC", "No RHC"), "dth30": np.where(dead, "Yes", "No")})
    frame.write_csv(tmp_path / "rhc.csv")
    x = frame.select(names).with_columns(pl.col("cat2") == "NA", pl.col("sex") == "Male", flag=pl.col("wtkilo1") == 0)
    return tmp_path / "rhc.csv", 100.0 * ~dead, z, scores(z, x.cast(pl.Float64).to_numpy())


def test_demo(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo"])
    runpy.run_path(str(EXAMPLES / "demo.py"), run_name="__main__")
    printed = " ".join(capsys.readouterr().out.split())
    assert "Participants 1,163 403" in printed
    assert "0.282" in printed  # the standardised difference in age
    assert all(f" {estimate} (" in printed for estimate in ("2.54", "3.44"))


@pytest.mark.slow
def test_relative_variance(run, tmp_path):
    (table,) = run("relative_variance", "--figures", tmp_path / "new")
    assert [row["HT"] for row in table.values()] == ["1.43", "14.40", "2.48", "inf", "inf"]
    assert [row["overlap"] for row in table.values()] == ["1.26", "2.22", "1.06", "5.41", "3.16"]
    assert pictures(tmp_path / "new") == {"overlap_weights"}


def test_rhc(run, rhc, tmp_path):
    path, y, z, e = rhc
    (table,) = run("rhc", path, "--replicates", 20, "--figures", tmp_path)
    own = np.where(z, e, 1 - e)
    for method, w in {"unweighted": own / own, "overlap": 1 - own, "HT": 1 / own, "ATT": e / own}.items():
        assert float(table[method]["estimate"]) == pytest.approx(contrast(y, z, w), abs=0.006)
    assert int(table["trimmed, ATE"]["n"]) == ((e > 0.1) & (e < 0.9)).sum()
    assert 0 < int(table["optimal subset"]["n"]) < 2 * z.sum()
    assert all(0.5 < float(row["bootstrap"]) / float(row["sandwich"]) < 2 for row in table.values())
    assert pictures(tmp_path) == {"rhc_asb"}


@pytest.mark.slow
def test_tudor_simulation(run, rhc):
    (exact,) = run("tudor_simulation", rhc[0], "--replicates", 2, "--noise", 0)
    assert exact["Tudor"]["RMSE"] == "0.00"
    assert float(exact["matching"]["RMSE"]) > 0.05
    (noisy,) = run("tudor_simulation", rhc[0], "--replicates", 2)
    assert 0.05 < float(noisy["Tudor"]["abs. error"]) <= float(noisy["Tudor"]["RMSE"]) < 15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The groups overlap too little")  # the ATT of the smallest group
def test_meps(run, tmp_path):
    rng, n = np.random.default_rng(0), 1500
    race = rng.choice([WHITE, ASIAN, "Hispanic", "Other"], n, p=[0.55, 0.15, 0.25, 0.05])
    age, s = rng.normal(45, 10, n) + 12 * (race == WHITE), rng.uniform(1, 3, n)
    codes = {name: rng.integers(1, 3, n) for name in ("POVCAT23", "SEX", "DIABDX_M18", "HIBPDX", "CANCERDX")}
    covariates = pl.DataFrame({"AGE23X": age, "EDUCYR": rng.integers(8, 18, n)} | codes)
    y = 100 * age + rng.exponential(3000, n)
    design = {"PERWT23F": s, "VARSTR": rng.integers(8, size=n), "VARPSU": rng.integers(2, size=n)}
    covariates.hstack(pl.DataFrame({"RACETHX": race, "TOTEXP23": y} | design)).write_parquet(tmp_path / "meps.parquet")

    tables = run("meps", tmp_path / "meps.parquet", "--figures", tmp_path)
    for (asian, hispanic, cuts), sampling in [(tables[:3], np.ones(n)), (tables[3:], s)]:
        for table, minority in [(asian, ASIAN), (hispanic, "Hispanic")]:
            rows = np.isin(race, [WHITE, minority])
            z, spent, weight = race[rows] == WHITE, y[rows], sampling[rows]
            e = scores(z, covariates.to_numpy()[rows], weight)
            own = np.where(z, e, 1 - e)
            assert float(table["ato"]["estimate"]) == pytest.approx(contrast(spent, z, weight * (1 - own)), abs=0.6)
            ht = (weight / own)[~z]
            assert table["ate"]["largest minority weight"] == f"{ht.max() / ht.sum():.2%}"
        rules = {"truncate (clipped)": 1 / own.clip(0.1, 0.9), "discard (trimmed)": (abs(e - 0.5) < 0.4) / own}
        for rule, w in rules.items():
            assert float(cuts["[0.1, 0.9]"][rule]) == pytest.approx(contrast(spent, z, weight * w), abs=0.6)
    by_group = {f"meps_{kind}_{group}" for kind in ("scores", "asb") for group in ("asian", "hispanic")}
    assert pictures(tmp_path) == {"meps_age_asian", *by_group}


def test_the_books_chapter_gives_the_books_figures(run):
    gains, weights, deaths, by_sex, everyone, _ = run("what_if")

    def figures(row):
        return [round(float(row[name]), 1) for name in ("estimate", "conf_low", "conf_high")]

    assert figures(gains["ate, fixed"]) == [3.4, 2.4, 4.5]
    assert weights["1.00"] == {"mean": "1.00", "least": "0.33", "greatest": "4.30"}
    assert figures(deaths["qsmk=1"]) == [1.0, 0.8, 1.4]
    assert figures(by_sex["qsmk=1:sex"])[1:] == [-2.2, 1.9]
    assert figures(everyone["1566"]) == [3.5, 2.5, 4.5]
