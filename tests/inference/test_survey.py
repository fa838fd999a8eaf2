"""Survey designs, replicate weights and the bootstrap."""

import os
import subprocess
import sys

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from helpers import ROW, THREE, X, influence, numbers, same, simulate

import polars_psw as psw
from polars_psw._numeric.variance.bootstrap import Units

REPLICATES = cs.starts_with("rep")


def error(frame, **options):
    return frame.psw.wate("z", X, "y", **options)["std_error"].item()


@pytest.fixture(scope="module")
def replicated(toy):
    rng = np.random.default_rng(5)
    return toy.with_columns(**{f"rep{r}": pl.col("w") * pl.Series(rng.choice([0.0, 1.0, 2.0], 400)) for r in range(8)})


def test_whole_weights_act_like_repeated_rows(toy):
    counted = toy.with_columns(n=ROW % 4, row=ROW)
    repeated = counted[np.repeat(np.arange(400), counted["n"])]
    weighted = counted.psw.wate("z", X, "y", "att", survey=psw.Survey("n"), augment=True, se="sandwich")
    expected = repeated.psw.wate("z", X, "y", "att", cluster="row", augment=True, se="sandwich")
    same(numbers(weighted), numbers(expected).with_columns(pl.col("std_error") * (299 / 300) ** 0.5))
    assert weighted["n_excluded"].item() == 100
    product = counted.psw.weights("z", X, "att", survey=psw.Survey("w"), base_weight="n").filter(z=1)
    same(
        product.select("balancing_weight"),
        product.select(balancing_weight=pl.when(pl.col("n") > 0).then(pl.col("w") * pl.col("n"))),
    )


@pytest.mark.parametrize("rule", ["adjust", "certainty"])
def test_emptied_psus_fpc_and_a_lonely_psu(toy, rule):
    frame = toy.with_columns(psu=pl.when(stratum=2).then(0).otherwise("psu"), size=pl.col("stratum") + 4)
    survey = psw.Survey("w", strata="stratum", psu="psu", fpc="size", lonely_psu=rule)

    def ask(frame):
        return frame.psw.wate(
            "z", X, "y", survey=survey, base_weight="nudge", subset=pl.col("psu") + pl.col("stratum") > 0
        )

    totals = influence(frame, ask, (frame["stratum"] * 3 + frame["psu"]).to_numpy())[:, 0]
    variance = 3 * totals[:3].var(ddof=1) * (1 - 3 / 4) + 3 * totals[3:6].var(ddof=1) * (1 - 3 / 5)
    variance += (rule == "adjust") * (totals[6] - totals.mean()) ** 2 * (1 - 1 / 6)
    assert totals[0] == 0
    assert ask(frame.with_columns(nudge=1.0)).select("std_error", "df").row(0) == pytest.approx(
        (np.sqrt(variance), 6 - 3)
    )


def test_subgroups_keep_the_design(toy):
    survey = psw.Survey("w", strata="stratum", psu=ROW % 150, df=7)
    table = toy.psw.wate("z", X, "y", survey=survey, by="half").filter(half="x").drop("half")
    same(table, toy.psw.wate("z", X, "y", survey=survey, subset=pl.col("half") == "x"))
    assert table["df"].item() == 7


def test_one_cluster_in_a_subgroup_has_no_standard_error(toy):
    with pytest.warns(psw.PswWarning, match="too few PSUs"):
        table = toy.psw.wate("z", X, "y", cluster="half", by="half")
    assert (table["std_error"].null_count(), table["estimate"].null_count()) == (2, 0)


@pytest.fixture(scope="module")
def each_replicate(replicated):
    tables = [replicated.psw.wate("z", X, "y", "ate", survey=psw.Survey(f"rep{r}")) for r in range(8)]
    return pl.concat(tables)["estimate"].to_numpy()


@pytest.mark.parametrize(
    ("options", "factors"),
    [
        ({"method": "brr"}, 1 / 8),
        ({"method": "fay", "rho": 0.3}, 1 / (8 * 0.49)),
        ({"method": "jk1"}, 7 / 8),
        ({"method": "jk2"}, 1),
        ({"method": "sdr"}, 4 / 8),
        ({"method": "bootstrap", "scale": 0.2}, 0.2),
        ({"method": "jkn", "scale": [0.5] * 4 + [0.75] * 4}, np.array([0.5] * 4 + [0.75] * 4)),
    ],
)
def test_replicate_methods(replicated, each_replicate, options, factors):
    table = replicated.psw.wate("z", X, "y", "ate", survey=psw.Survey("w", replicates=REPLICATES, **options))
    expected = np.sqrt((factors * (each_replicate - table["estimate"].item()) ** 2).sum())
    df = 8 - 3 if options["method"] == "jkn" else 7  # its scales are those of two strata of 2 PSUs and one of 4
    assert table.select("std_error", "df", "se_method").row(0) == (pytest.approx(expected, rel=1e-7), df, "replicate")


def test_fixed_weights_follow_the_replicates(replicated):
    survey = psw.Survey("w", replicates=REPLICATES, method="brr")
    scored = replicated.psw.propensity("z", X, survey=survey)
    assert error(replicated, survey=survey, se="fixed") == pytest.approx(
        error(scored, survey=survey, score="propensity")
    )
    assert error(replicated, survey=survey, se="fixed") != pytest.approx(error(replicated, survey=survey), rel=0.01)
    assert replicated.psw.design("z", X, survey=survey).fit().coefficients["std_error"].min() > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: psw.Survey("w", rho=0.5), "rho"),
        (lambda f: psw.Survey("w", replicates=REPLICATES, method="fay"), "rho"),
        (lambda f: psw.Survey("w", replicates=REPLICATES), "method"),
        (lambda f: psw.Survey("w", replicates=REPLICATES, method="jkn"), "scale"),
        (lambda f: psw.Survey("w", replicates=REPLICATES, method="brr", psu="psu"), "psu"),
        (lambda f: psw.Survey("w", method="brr"), "replicates"),
        (lambda f: psw.Bootstrap(1), "replicates"),
        (lambda f: error(f, survey=psw.Survey("w", replicates=REPLICATES, method="jkn", scale=[1, 2])), "each of 8"),
        (
            lambda f: error(f, survey=psw.Survey("w", replicates=REPLICATES, method="brr"), se=psw.Bootstrap()),
            "Bootstrap",
        ),
        (lambda f: error(f, survey=psw.Survey("w", replicates=REPLICATES, method="brr"), se="sandwich"), "sandwich"),
        (
            lambda f: error(f.with_columns(rep3=-1), survey=psw.Survey("w", replicates=REPLICATES, method="brr")),
            "'rep3'",
        ),
        (lambda f: error(f, survey=psw.Survey("w", strata="stratum", psu="psu", fpc=pl.lit(0.1))), "sampling fraction"),
        (lambda f: error(f, survey=psw.Survey("w", strata="stratum", psu="psu", fpc=ROW + 9)), "varies in 0, 1, 2"),
        (lambda f: error(f, survey=psw.Survey("w", strata="g", psu=(pl.col("g") != "west") * ROW)), "with one: 'west'"),
    ],
)
def test_bad_designs_are_named(replicated, call, message):
    with pytest.raises(psw.DataError, match=message):
        call(replicated)


@pytest.mark.quick_every(3)
@pytest.mark.filterwarnings("ignore:.*told apart")
@pytest.mark.parametrize(
    ("treatment", "options", "ask"),
    [
        ("z", {}, lambda d, **se: d.wate("y", ["ato", "ate"], **se)),
        ("z", {"trim": 0.15, "model": "probit"}, lambda d, **se: d.wate("y", ["ate", psw.trimmed(0.2)], **se)),
        ("z", {"trim": "optimal"}, lambda d, **se: d.wate("y", augment=psw.Outcome("a"), **se)),
        ("z", {}, lambda d, **se: d.recalibrate("spline").wate("y", **se)),
        ("z", {}, lambda d, **se: d.survival("time", "event", times=[3, 8], **se)),
        ("k", {"groups": THREE}, lambda d, **se: d.rmst("time", "event", horizon=9, **se)),
        ("k", {"groups": THREE, "model": "nested_logit"}, lambda d, **se: d.wate("y", **se)),
    ],
)
def test_replicates_equal_manual_runs_on_the_same_resamples(toy, treatment, options, ask):
    # The rare level vanishes from some resamples and separates in others.
    frame = toy.with_columns(g=pl.when(ROW.is_in([0, 1, 2, 3, 6])).then(pl.lit("atoll")).otherwise("g"))
    resamples = [
        np.repeat(np.arange(400), Units(np.array([400])).draw(3, r, fractional=False).astype(int)) for r in range(11)
    ]
    manual = np.array([ask(frame[rows].psw.design(treatment, X, **options))["estimate"] for rows in resamples])
    table = ask(frame.psw.design(treatment, X, **options), se=psw.Bootstrap(11, seed=3), level=0.8)
    expected = np.column_stack([manual.std(axis=0, ddof=1), *np.sort(manual, axis=0)[[1, -2]]])
    assert (
        np.abs((table.select("std_error", "conf_low", "conf_high").to_numpy() - expected) / expected[:, :1]).max()
        < 1e-3
    )
    same(table.select("estimate"), ask(frame.psw.design(treatment, X, **options)).select("estimate"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "fractional"])
@pytest.mark.parametrize(
    "survey",
    [
        psw.Survey("w", strata=ROW % 50, psu=ROW // 50 % 2),
        psw.Survey("w", strata=ROW % 40, psu=ROW // 40 % 3, fpc=pl.lit(6)),
        psw.Survey("w", strata="g"),
        psw.Survey("w", strata=ROW % 100, psu=(ROW % 100 < 30) * (ROW // 100 % 2), lonely_psu="adjust"),
    ],
)
def test_the_bootstrap_follows_the_design(survey, kind):
    frame, options = simulate(2000), {"survey": survey, "subset": pl.col("half") == "x"}
    assert error(frame, se=psw.Bootstrap(800, kind=kind), **options) == pytest.approx(error(frame, **options), rel=0.08)


def test_failed_replicates_are_counted(toy):
    def few(treated):
        return toy.filter((pl.col("z") == 0) | (pl.col("z").cum_sum() <= treated)).psw.design("z", "b")

    small = pytest.warns(psw.PswWarning, match="effective size")
    with small, pytest.warns(psw.PswWarning, match=r"\d+ of 200 replicates gave no estimate"):
        assert few(4).wate("y", se=psw.Bootstrap(200))["std_error"].item() > 0
    with pytest.raises(psw.FitError, match="10%"):
        few(1).wate("y", se=psw.Bootstrap(200))


@pytest.mark.slow
def test_the_same_seed_gives_the_same_answer_on_any_number_of_threads():
    script = """
import polars_psw as psw
for n, replicates in [(1500, 300), (70_000, 4)]:
    print(psw.datasets.survey(n).psw.wate("smoker", ["age", "region"], "spend", se=psw.Bootstrap(replicates)).row(0))
    print(psw.datasets.survey(n).psw.design("smoker", ["age", "region"]).table_one().rows())
"""
    runs = [
        subprocess.run(
            [sys.executable, "-c", script], env=os.environ | {"POLARS_MAX_THREADS": n}, capture_output=True, check=True
        ).stdout
        for n in "13"
    ]
    assert runs[0] == runs[1] != b""


@pytest.mark.slow
def test_intervals_cover_under_a_stratified_cluster_sample():
    samples, psus, size = 300, 30, 20
    frame, rng = simulate(samples * psus * size), np.random.default_rng(1)
    frame = frame.with_columns(sample=ROW // (psus * size), psu=ROW // size, stratum=ROW // (size * 3))
    shocks = pl.Series(rng.normal(size=samples * psus)).gather(frame["psu"])
    frame = frame.with_columns(y=pl.col("z") * (1 + shocks) + pl.col("a") + pl.Series(rng.normal(size=frame.height)))
    covered = pl.lit(1.0).is_between("conf_low", "conf_high").mean()
    design = frame.psw.wate("z", X, "y", by="sample", survey=psw.Survey("w", strata="stratum", psu="psu"))
    naive = frame.psw.wate("z", X, "y", by="sample", survey=psw.Survey("w"))
    assert naive.select(covered).item() < 0.8 < 0.92 < design.select(covered).item() < 0.98


@pytest.mark.filterwarnings("ignore:.*told apart", "ignore:.*cannot estimate")
def test_a_replicate_keeps_a_level_that_the_sample_trims(toy):
    own = pl.col("g") == "west"
    frame = toy.with_columns(one=1.0, z=pl.when(own).then(pl.col("z") * (ROW % 4 == 0)).otherwise("z"))
    frame = frame.with_columns(other=pl.when(own, z=1).then(8.0).otherwise(1.0))

    def ask(survey):
        return frame.psw.wate("z", "g", "y", trim=0.25, augment=psw.Outcome(psw.interact("a", "g")), survey=survey)

    table, manual = ask(psw.Survey(pl.lit(1), replicates=["one", "other"], method="jk2")), ask(psw.Survey("other"))
    assert table["n"].item() < manual["n"].item()
    assert table["std_error"].item() == pytest.approx(abs(manual["estimate"].item() - table["estimate"].item()))


@pytest.mark.parametrize("outlier", [999, 999_999_999])
def test_a_replicate_without_the_outliers(toy, outlier):
    wild = pl.col("z").cum_sum().over("z") == 1
    wild |= (1 - pl.col("z")).cum_sum().over("z") == 1
    frame = toy.with_columns(a=pl.when(wild).then(outlier).otherwise("a"), one=1, tame=~wild)
    table = frame.psw.wate("z", X, "y", survey=psw.Survey(pl.lit(1), replicates=["one", "tame"], method="jk2"))
    manual = frame.filter("tame").psw.wate("z", X, "y")
    assert table["std_error"].item() == pytest.approx(abs(manual["estimate"].item() - table["estimate"].item()))
