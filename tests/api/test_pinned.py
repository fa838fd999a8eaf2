"""A broad set of calls keeps its tables, its warnings and its number of passes over the rows.

The values in pinned.json are the package's own, so they show a change and not an error. When a change is meant, run
this file with REFRESH_PINNED=1 and no workers, and read the diff.
"""

import json
import os
import warnings
from functools import partial
from pathlib import Path

import polars as pl
import polars.selectors as cs
import pytest
from helpers import ROW, THREE, X, counting_reads, simulate
from sklearn.linear_model import LogisticRegression

import polars_psw as psw

FILE = Path(__file__).with_name("pinned.json")
MOST_ROWS = 12  # of a longer table, evenly spaced ones are kept

FRAME = simulate(600, 25).with_columns(
    gappy=pl.when(ROW % 11 > 0).then("b"),
    lost=pl.when(ROW % 5 > 0).then("y"),
    older=pl.col("a") > 0,
    entry=(ROW % 4 == 0) * pl.col("time") * (ROW % 9) / 20,
    unit=ROW % 60,
    copies=1 + (ROW % 6 == 0),
    rare=(ROW % 40 == 0) & (pl.col("z") == 1),
    given=1 / (1 + (0.3 - 0.7 * pl.col("a")).exp()),
    lopsided=pl.when(ROW % 50 == 0, pl.col("z") == 1).then(pl.lit("few")).otherwise("half"),
    **{f"rep{r}": pl.col("w") * (r != ROW % 5) * 1.25 for r in range(5)},
)
IMPUTED = pl.concat(FRAME.with_columns(m=m, b=pl.col("b") + (ROW % 11 == 0) * m / 3) for m in (1, 2, 3))
SITES = simulate(12_000, 26).with_columns(site=ROW % 40, older=pl.col("a") > 0)
POPULATION = psw.population(simulate(150, 27))
STRATIFIED = psw.Survey("w", strata="stratum", psu="unit")
REPLICATED = psw.Survey("w", replicates=cs.starts_with("rep"), method="jk1")
BOOTSTRAP = psw.Bootstrap(20)


def call(ask, frame=FRAME, treatment="z", covariates=X, make=psw.Design, **options):
    return frame, lambda rows, **more: ask(make(rows, treatment, covariates, **options, **more))


def wate(*args, **options):
    return lambda design: design.wate(*args or ["y"], **options)


CALLS = {
    "wate": call(wate("y", ["unweighted", "ato", "ate", "att", "atm"])),
    "scales": call(wate("yes", scale=["difference", "ratio", "odds_ratio"])),
    "three groups": call(wate(compare="all"), treatment="k", groups=THREE),
    "probit": call(wate(se="corrected"), model="probit"),
    "fixed": call(wate(se="fixed")),
    "given scores": call(wate(), covariates=None, score="given"),
    "learner": call(wate(), model=psw.Learner(LogisticRegression(tol=1e-12), folds=2)),
    "trim": call(wate("y", "ate"), trim=0.2),
    "heavy trim": call(wate(), trim=0.4),
    "optimal trim, bootstrap": call(wate("y", "ate", se=BOOTSTRAP), trim="optimal"),
    "separation": call(wate("y", ["ato", "ate"]), covariates=[*X, "rare"]),
    "no overlap": call(wate(), covariates=[pl.col("z").alias("copy") + pl.col("a") / 100]),
    "indicator": call(wate(), covariates=["a", "gappy"], missing="indicator"),
    "outcomes with gaps": call(wate(["y", "lost", "visits"]), missing="drop"),
    "augment": call(wate(["y", "visits"], ["ato", "ate"], augment=True)),
    "dropout": call(wate(["lost", "y"], ["unweighted", "ato"], dropout=True)),
    "dropout, augment": call(wate("lost", dropout=["a"], augment=psw.Outcome(["a", "b"]))),
    "dropout, bootstrap": call(wate("lost", ["ato", "ate"], dropout=True, se=BOOTSTRAP)),
    "dropout, fixed replicates": call(wate("lost", dropout=True, se="fixed"), survey=REPLICATED),
    "deciles": call(lambda d: d.recalibrate("deciles").wate("y", "ate")),
    "two recalibrations": call(lambda d: d.recalibrate("spline").recalibrate("ratio").wate("y")),
    "rebalance": call(lambda d: d.rebalance().wate("y", ["unweighted", "ate", "att"])),
    "every step": call(lambda d: d.rebalance(["a"]).recalibrate("spline").wate("lost", "ate", dropout=True), trim=0.1),
    "every step, replicates": call(
        lambda d: d.recalibrate("spline").rebalance().wate("lost", "ate", dropout=True), trim=0.1, survey=REPLICATED
    ),
    "rebalance, fixed replicates": call(lambda d: d.rebalance().wate("y", "ate", se="fixed"), survey=REPLICATED),
    "population": call(wate("y", POPULATION)),
    "population's means": call(lambda d: d.rebalance(["b"]).wate("y", psw.population({"a": 0.3}))),
    "out of reach": call(wate("y", psw.population({"a": 9.0}))),
    "survey": call(wate(), survey=STRATIFIED),
    "cluster": call(wate(se="corrected"), cluster="unit"),
    "frequency": call(wate(), frequency="copies"),
    "subset": call(wate(), subset=pl.col("b") > -1),
    "by": call(wate(), by="lopsided"),
    "imputation": call(wate(), IMPUTED, imputation="m"),
    "many subgroups": call(wate(), SITES, by="site"),
    "many subgroups, trimmed": call(wate(), SITES, by="site", trim=0.1),
    "many subgroups, weights": call(lambda d: d.weights().select(pl.nth(-1, -2)), SITES, by="site"),
    "subgroups": call(lambda d: d.subgroups(["older", "lopsided"]).wate("y")),
    "subgroups, one model": call(lambda d: d.subgroups(["older", "lopsided"], refit=False).wate("lost", dropout=True)),
    "subgroups, imputation": call(lambda d: d.subgroups("older").wate("y"), IMPUTED, imputation="m"),
    "subgroups, balance": call(lambda d: d.subgroups("older", refit=False).balance()),
    "means": call(lambda d: d.means("y"), treatment="k", groups=THREE),
    "regress": call(lambda d: d.regress("visits", ["a"], modifiers="older", family="poisson")),
    "by score": call(lambda d: d.wate_by_score("y", bins=4)),
    "sensitivity": call(lambda d: d.sensitivity("y")),
    "tipping point": call(lambda d: d.tipping_point(["y", "yes"])),
    "survival": call(lambda d: d.survival("time", "event", times=[2, 8, 500])),
    "survival, imputation": call(lambda d: d.survival("time", "event"), IMPUTED, imputation="m"),
    "incidence": call(lambda d: d.incidence("time", "status", cause=1, times=[2, 8]), cluster="unit"),
    "risk": call(lambda d: d.risk("time", "event", times=5, scale=["difference", "ratio"])),
    "rmst": call(lambda d: d.rebalance().rmst("time", "event", "ate", horizon=8)),
    "hazard ratio": call(lambda d: d.hazard_ratio("time", "event", entry="entry")),
    "at risk": call(lambda d: d.at_risk("time", "event", times=[0, 5]), by="lopsided"),
    "balance": call(lambda d: d.balance(["ato", "ate"], ks=True)),
    "balance, imputation": call(lambda d: d.balance("ate"), IMPUTED, imputation="m"),
    "summary": call(lambda d: d.summary(["ato", "ate"]), trim=0.1),
    "table one": call(lambda d: d.table_one(median="a"), survey=STRATIFIED),
    "table one, imputation": call(lambda d: d.table_one(), IMPUTED, imputation="m"),
    "calibration": call(lambda d: d.calibration(4)),
    "weights": call(lambda d: d.rebalance().weights("ate", stabilize=True).select(pl.nth(-1, -2)), trim=0.1),
    "coefficients": call(lambda d: d.fit().coefficients, survey=STRATIFIED),
    "match": call(lambda matched: matched.select("a", "match_id"), make=psw.match),
    "tudor": call(wate(), make=psw.tudor),
    "tudor, balance": call(lambda d: d.balance(["unmatched", "ato"]), make=psw.tudor),
}


def outcome_of(ask, rows, **more):
    """The table, or the code of the error; and the codes of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = ask(rows, **more).lazy().collect()
        except psw.PswError as error:
            found = error.code
    return found, sorted(warning.message.code for warning in caught)


def snapshot(name):
    frame, ask = CALLS[name]
    found, codes = outcome_of(ask, frame)
    query, reads = counting_reads(frame)
    outcome_of(ask, query, memory_limit=1, spill=False)  # so that each pass is a read
    if isinstance(found, str):
        return {"error": found, "warnings": codes, "passes": len(reads)}
    rows = found.gather_every(-(-found.height // MOST_ROWS)).with_columns(cs.float().round_sig_figs(10)).rows()
    columns = " ".join(f"{column}:{dtype}" for column, dtype in found.schema.items())
    return {"columns": columns, "height": found.height, "warnings": codes, "passes": len(reads), "rows": rows}


@pytest.fixture(scope="module")
def pinned():
    if os.environ.get("REFRESH_PINNED"):
        entries = ",\n".join(f"{json.dumps(name)}: {json.dumps(snapshot(name))}" for name in CALLS)
        FILE.write_text("{\n" + entries.replace("], [", "],\n  [").replace('"rows": [', '"rows": [\n  ') + "\n}\n")
    return json.loads(FILE.read_text())


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_what_it_gave(pinned, name):
    found, expected = snapshot(name), dict(pinned[name])
    rows, expected_rows = found.pop("rows", []), expected.pop("rows", [])
    assert found == expected
    tolerance = 1e-4 if "bootstrap" in name else 1e-7  # replicates are solved in single precision
    near = partial(pytest.approx, rel=tolerance, abs=1e-8, nan_ok=True)
    assert rows == [tuple(near(cell) if isinstance(cell, float) else cell for cell in row) for row in expected_rows]
