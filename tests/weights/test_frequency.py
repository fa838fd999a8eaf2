"""Rows with counts give the results of those rows repeated."""

import numpy as np
import polars as pl
import pytest
from helpers import COARSE_TIMES, ROW, THREE, X, same, simulate
from sklearn.linear_model import LogisticRegression

import polars_psw as psw


@pytest.fixture(scope="module")
def counted():
    frame = simulate(200, seed=5).with_columns(n=ROW * 7 % 5, gappy=pl.when(ROW % 9 > 0).then("b"))
    # Rows that stand for nobody may hold anything, and their PSU is no part of the sample.
    nobody = frame.head(1).with_columns(n=0, z=7, a=float("inf"), g=pl.lit("nowhere"), psu=99)
    return pl.concat([frame, nobody], how="vertical_relaxed")


def repeated(frame):
    return frame[np.repeat(np.arange(frame.height), frame["n"])].drop("n")


QUESTIONS = [
    lambda d: d.wate(["y", "yes"], ["ato", "ate", "unweighted"]),
    lambda d: d.wate("y", augment=psw.Outcome("a")),
    lambda d: d.recalibrate("spline").wate("y"),
    lambda d: d.balance("ate", ks=True),
    lambda d: d.summary("ate"),
    lambda d: d.calibration(4),
    lambda d: d.wate_by_score("y", bins=2),
    lambda d: d.survival("time", "event"),
    lambda d: d.rmst("time", "event", horizon=8),
    lambda d: d.hazard_ratio("time", "event"),
    lambda d: d.hazard_ratio("time", "status", cause=1, ties="efron"),
    lambda d: d.risk("time", "status", cause=1, times=6),
    lambda d: d.at_risk("time", "event", times=6),
    lambda d: d.regress(pl.when(pl.col("w") < 2.5).then("y"), modifiers="a", dropout="a"),
]


@pytest.mark.quick_every(3)
@pytest.mark.parametrize(
    ("treatment", "covariates", "options"),
    [
        ("z", [psw.spline("a", 2), "gappy", "g"], {"missing": "indicator", "trim": "optimal"}),
        ("z", ["a", "gappy"], {"missing": "drop", "by": "half", "memory_limit": 1, "base_weight": "w"}),
        ("z", X, {"survey": psw.Survey("w", strata="stratum", fpc=pl.lit(900)), "subset": pl.col("b") > -1}),
        ("k", X, {"groups": THREE, "survey": psw.Survey("w", strata="stratum", psu="psu")}),
    ],
)
@COARSE_TIMES
def test_every_table(counted, treatment, covariates, options):
    short = counted.lazy().psw.design(treatment, covariates, frequency="n", **options)
    long = repeated(counted).psw.design(treatment, covariates, **options)
    for ask in QUESTIONS:
        same(ask(short), ask(long), 1e-7)
    same(repeated(short.weights().collect()), long.weights(), 1e-7)
    subgroup = "x" if "by" in options else None
    short_model, long_model = short.fit(subgroup), long.fit(subgroup)
    same(short_model.coefficients, long_model.coefficients, 1e-7)
    assert short_model.n == long_model.n
    same(short.plot.weights().data, long.plot.weights().data, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "fractional"])
@pytest.mark.parametrize("survey", [None, psw.Survey("w", strata="stratum", fpc=pl.lit(300))])
def test_the_bootstrap_resamples_the_copies(counted, kind, survey):
    design = counted.psw.design("z", "a", frequency="n", survey=survey, subset=pl.col("b") > -1)
    drawn = design.wate("y", se=psw.Bootstrap(600, kind=kind))["std_error"].item()
    assert drawn == pytest.approx(design.wate("y", se="sandwich")["std_error"].item(), rel=0.1)


def test_billions_of_rows(counted):
    few = counted.psw.wate("z", X, "y", frequency="n", se="sandwich")
    many = counted.psw.design("z", X, frequency=pl.col("n") * 10**8)
    assert many.wate("y")["n"].item() == few["n"].item() * 10**8
    assert many.wate("y")["std_error"].item() == pytest.approx(few["std_error"].item() / 1e4)
    assert many.wate("y", se=psw.Bootstrap(300))["std_error"].item() == pytest.approx(
        few["std_error"].item() / 1e4, rel=0.15
    )


@pytest.mark.parametrize("count", [-1, 0.5, None, float("nan"), float("inf")])
def test_a_count_is_whole(counted, count):
    with pytest.raises(psw.DataError, match=r"whole counts.*'n' has 1 row"):
        counted.with_columns(n=pl.when(ROW == 3).then(count).otherwise("n")).psw.wate("z", X, "y", frequency="n")


def test_what_needs_each_copy_is_refused_with_a_remedy_that_works(counted):
    for call in (
        lambda: counted.psw.match("z", X, frequency="n"),
        lambda: counted.psw.tudor("z", X, frequency="n"),
        lambda: counted.psw.design("z", X, frequency="n", model=psw.Learner(LogisticRegression())),
    ):
        with pytest.raises(psw.DataError, match="cannot be combined with frequency") as caught:
            call()
    remedy = str(caught.value).partition(", as ")[2].removesuffix(".")
    assert eval(remedy, {"pl": pl, "frame": counted}).equals(repeated(counted))
