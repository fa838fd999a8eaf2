"""Pooled results against Rubin's rules, applied by hand to a design on each data set."""

import numpy as np
import polars as pl
import pytest
from helpers import ROW, X, fails, same, simulate, warns
from scipy import stats

import polars_psw as psw

M = 3
SURVEY = psw.Survey("w", strata="stratum", psu="psu")


@pytest.fixture(scope="module")
def sets(toy):
    def completed(number):
        noise = np.random.default_rng(number).normal(size=(2, 400)) * (np.arange(400) % 3 == 0)
        return toy.with_columns(pl.col("a") + noise[0], pl.col("y") + noise[1], m=pl.lit(number + 1))

    return [completed(number) for number in range(M)]


@pytest.fixture(scope="module")
def stack(sets):
    return pl.concat(sets).sample(fraction=1.0, shuffle=True, seed=0)


def rubin(estimates, errors, complete):
    """The estimate, its error, and Barnard and Rubin's degrees of freedom."""
    between = (1 + 1 / M) * np.var(estimates, axis=0, ddof=1)
    variance = np.mean(np.square(errors), axis=0) + between
    df = (M - 1) * (variance / between) ** 2
    if complete is not None:
        df = 1 / (1 / df + (complete + 3) / (complete * (complete + 1) * (1 - between / variance)))
    return np.mean(estimates, axis=0), np.sqrt(variance), df


@pytest.mark.quick_every(3)
@pytest.mark.parametrize(
    "options", [{}, {"survey": SURVEY}, {"survey": psw.Survey("w", strata="stratum", fpc=pl.lit(200))}, {"by": "half"}]
)
@pytest.mark.parametrize(
    ("ask", "ratio"),
    [
        (lambda d: d.wate("y", ["ato", "att"], se="sandwich"), False),
        (lambda d: d.rebalance().wate("yes", "ate", scale="ratio", se="sandwich"), True),
        (lambda d: d.regress("y", modifiers="a", se="sandwich"), False),
        (lambda d: d.hazard_ratio("time", "event", ties="efron", se="sandwich"), True),
        (lambda d: d.risk("time", "event", times=5, se="sandwich"), False),
    ],
)
def test_rubins_rules(sets, stack, options, ask, ratio):
    tables = [ask(one.psw.design("z", X, **options)) for one in sets]
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error"))
    if ratio:
        estimates, errors = np.log(estimates), errors / estimates
    estimate, error, df = rubin(estimates, errors, tables[0]["df"][0])
    found, back = ask(stack.psw.design("z", X, imputation="m", **options)), np.exp if ratio else np.asarray
    assert found["estimate"].to_numpy() == pytest.approx(back(estimate))
    assert found["conf_high"].to_numpy() == pytest.approx(back(estimate + stats.t.ppf(0.975, df) * error))
    assert found["df"].to_numpy() == pytest.approx(np.where(df < 1e9, np.floor(df), np.nan), rel=1e-4, nan_ok=True)
    assert found["n"].to_list() == tables[0]["n"].to_list()


@pytest.mark.parametrize("kind", ["survival", "incidence"])
def test_a_curve_is_pooled_on_its_log_log(sets, stack, kind):
    def ask(frame, **options):
        return getattr(frame.psw.design("z", X, **options), kind)("time", "event", times=[2, 7], se="sandwich")

    p, errors = (np.array([ask(one)[name] for one in sets]) for name in ("estimate", "std_error"))
    estimate, error, df = rubin(np.log(-np.log(p)), errors / (-p * np.log(p)), None)
    found = ask(stack, imputation="m")
    assert found["estimate"].to_numpy() == pytest.approx(np.exp(-np.exp(estimate)))
    assert found["conf_low"].to_numpy() == pytest.approx(np.exp(-np.exp(estimate + stats.t.ppf(0.975, df) * error)))


def test_a_curve_of_imputed_times_has_the_times_of_every_set(stack):
    moved = stack.with_columns(pl.col("time") + pl.col("m") / 10)
    design = moved.psw.design("z", X, imputation="m")
    curve, times = design.survival("time", "event"), moved.filter("event")["time"].unique().sort()
    assert curve.filter(group=0)["time"].to_list() == times.to_list()
    same(curve.filter(pl.col("time") < 9), design.survival("time", "event", times=times.filter(times < 9)))


def test_identical_sets_give_the_results_of_one(toy):
    design, one = (
        toy.join(pl.DataFrame({"m": [1, 2]}), how="cross").psw.design("z", X, imputation="m"),
        toy.psw.design("z", X),
    )
    for ask in [
        lambda d: d.means("y", se="sandwich"),
        lambda d: d.subgroups("g", refit=False).wate("y", se="sandwich"),
        lambda d: d.subgroups("g").wate("y", se="sandwich"),
        lambda d: d.sensitivity("y", se="sandwich"),
        lambda d: d.tipping_point("yes", se="sandwich"),
        lambda d: d.calibration(3),
        lambda d: d.wate_by_score("y", bins=2),
        lambda d: d.at_risk("time", "event", times=[0, 5]),
        lambda d: d.plot.scores().data,
        lambda d: d.plot.weights().data,
    ]:
        same(ask(design), ask(one), 1e-6)


def test_descriptions_are_averaged_and_rows_keep_their_own_fit(sets, stack):
    design, each = stack.psw.design("z", X, imputation="m"), [one.psw.design("z", X) for one in sets]
    for ask, name in [(lambda d: d.balance("ate"), "smd"), (lambda d: d.summary(), "ess")]:
        assert ask(design)[name].to_numpy() == pytest.approx(np.mean([ask(d)[name] for d in each], axis=0))
    same(design.weights().sort("m", "b"), pl.concat([d.weights() for d in each]).sort("m", "b"))


def test_a_level_that_one_set_lacks_has_a_share_of_zero_there(sets):
    rows = pl.concat([sets[0].with_columns(g=pl.when(ROW < 40).then(pl.lit("east")).otherwise("g")), *sets[1:]])
    design = rows.psw.design("z", X, imputation="m")
    share = design.balance().filter(estimand="unweighted", term="g=east")["mean"].item()
    assert share == pytest.approx(rows.filter(z=1)["g"].eq("east").mean())
    with fails("imputation", "Merge rare levels"):
        design.regress("y", "g")


def test_tudor_matches_within_each_set(sets):
    found = pl.concat(sets).psw.tudor("z", X, imputation="m")
    each = [one.psw.tudor("z", X) for one in sets]
    tables = [design.wate("y", se="sandwich") for design in each]
    estimate, error, _ = rubin(*([table[name].item() for table in tables] for name in ("estimate", "std_error")), None)
    assert found.wate("y", se="sandwich").select("estimate", "std_error").row(0) == pytest.approx((estimate, error))
    assert found.matching()["n_matched"][0] == round(np.mean([design.matching()["n_matched"][0] for design in each]))


@pytest.mark.parametrize("missing", ["error", "drop", "indicator"])
@pytest.mark.parametrize("column", ["a", "y"])
def test_the_incomplete_original_is_refused(toy, stack, missing, column):
    original = toy.with_columns(pl.when(ROW % 3 > 0).then(column), m=pl.lit(0))
    design = pl.concat([original, stack]).psw.design("z", X, imputation="m", missing=missing)
    if column == "y":
        design.summary()
    with fails("imputation", rf"m=0 looks like the incomplete original: '{column}' is missing in 134 rows"):
        design.wate("y")


def test_an_outcome_that_no_set_has_is_left_to_dropout(stack):
    gappy = stack.with_columns(y=pl.when(pl.col("w") < 2.5).then("y"))
    assert gappy.psw.wate("z", X, "y", dropout=True, imputation="m")["n"].item() == gappy["y"].count() // M


def test_other_stacks_that_cannot_be_pooled(toy, stack):
    for rows, match in [
        (stack.filter(m=1), "two or more"),
        (stack.slice(1), "400 rows.*399 rows"),
        (pl.concat([toy.with_columns(m=pl.lit(None, pl.Int32)), stack]), "null in 400 rows"),
    ]:
        with fails("imputation", match):
            rows.psw.wate("z", X, "y", imputation="m")
    with fails("unsupported", "no one model"):
        stack.psw.design("z", X, imputation="m").fit()
    with fails("bad_argument", "only one"):
        stack.psw.design("z", X, imputation="m", by="m")


def test_one_failed_set_leaves_no_pooled_result(stack):
    broken = stack.with_columns(z=pl.when(m=2, half="x").then(1).otherwise("z"))
    with warns("no_fit", "half='x', m=2"):
        assert broken.psw.wate("z", X, "y", imputation="m", by="half")["estimate"].is_null().to_list() == [True, False]
    with fails("empty_group", "Where m=2"):
        broken.psw.wate("z", X, "y", imputation="m", subset=pl.col("half") == "x")


def test_the_report(tmp_path):
    stack = pl.concat([simulate(200, seed).with_columns(m=seed) for seed in range(M)])
    stack.psw.design("z", X, imputation="m").report(tmp_path / "report.html", "y")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "each of 3 completed data sets" in page
    assert ">200<" in page
    assert ">600<" not in page


def test_a_pooled_curve_never_turns_back():
    """Where the first set reaches 0, the plain mean of the sets is above their last pooled value."""
    times = [[1] * 98 + [2, 3], [1] * 50 + [9] * 50, [1] * 50 + [9] * 50]
    stack = pl.concat(
        pl.DataFrame({"time": own * 2, "z": [0] * 100 + [1] * 100, "m": m}) for m, own in enumerate(times)
    )
    curve = stack.psw.design("z", [], imputation="m").survival("time", pl.lit(1)).filter(group=0)["estimate"]
    assert curve.is_sorted(descending=True)
