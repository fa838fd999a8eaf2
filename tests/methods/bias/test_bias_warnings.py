"""Bias that the balance table does not show is told, its remedy works, and sound analyses are left in peace."""

import numpy as np
import polars as pl
import pytest
from biased import ALIKE, COVARIATES, IN_ONE_GROUP, confounded, dropping_out, lacking, trial, with_codes
from helpers import ROW, THREE, X, fails, simulate, warns

import polars_psw as psw

LEVEL = 0.999  # so that one sample can tell a biased analysis from a sound one


def covers(table, truth):
    return table["conf_low"].item() < truth < table["conf_high"].item()


def under_dropout(frame, logit, dropout=True, **options):
    return dropping_out(frame, logit).psw.design("z", COVARIATES).wate("y", dropout=dropout, level=LEVEL, **options)


def under_indicator(frame, column, missing="indicator"):
    return lacking(frame, column).psw.design("z", COVARIATES, missing=missing).wate("y", level=LEVEL)


def hazard_ratio(frame, covariates="x", **options):
    return frame.psw.design("z", covariates, **options).hazard_ratio("t", "event", entry="start", level=LEVEL)


def test_dropout_in_one_group():
    frame = confounded(5000, 0)
    with warns("dropout_by_group", r"(?s)depends on 'x'.*psw.interact\('z'"):
        assert not covers(under_dropout(frame, IN_ONE_GROUP), 1)
    with warns("dropout_by_group", "depends on 'x'"):
        under_dropout(frame, IN_ONE_GROUP, augment=psw.Outcome("v"))
    assert covers(under_dropout(frame, IN_ONE_GROUP, psw.interact("z", COVARIATES)), 1)
    assert covers(under_dropout(frame, IN_ONE_GROUP, augment=True), 1)
    assert covers(under_dropout(frame, ALIKE), 1)


def test_dropout_in_one_of_three_groups():
    draw = pl.Series(np.random.default_rng(0).logistic(size=4000))
    frame = simulate(4000).with_columns(pl.when(draw < 1 - (pl.col("k") == "high") * pl.col("a")).then("y"))
    with warns("dropout_by_group", "depends on 'a'"):
        psw.Design(frame, "k", X, groups=THREE).means("y", dropout=True)
    psw.Design(frame, "k", X, groups=THREE).means("y", dropout=psw.interact("k", X))


def test_a_confounder_that_is_only_marked():
    frame = confounded(3000, 1)
    with warns("indicator_confounder", r"(?s)differ in 'x',.*imputation"):
        assert not covers(under_indicator(frame, "x"), 1)
    assert covers(under_indicator(frame, "x", "drop"), 1)
    for harmless in "upi":
        assert covers(under_indicator(frame, harmless), 1)
    lacking(frame, "x").psw.design("z", COVARIATES, missing="indicator").wate("y", "unweighted")


def test_marked_confounders_of_every_form():
    frame = confounded(3000, 1).with_columns(
        band=(pl.col("x").round().cast(pl.Int8) + 70).cast(pl.String) + "a",
        twin=pl.col("x") + 0.02 * pl.col("u"),
        t=(-pl.col("y") / 3).exp(),
        event=ROW % 5 > 0,
        site=ROW % 3,
    )
    frame = frame.filter(pl.col("x").abs() < 2.5)

    def design(covariates, *gappy, **options):
        return psw.Design(lacking(frame, *gappy), "z", covariates, missing="indicator", **options)

    for named, ask in [
        ("'band'", lambda: design(["band", "v"], "band").means("y")),
        ("'band'", lambda: design(["band", "v"], "band", by="site").wate("y")),
        ("'x'", lambda: design([psw.spline("x"), "v"], "x", cluster=ROW % 90).regress("y")),
        ("'x', 'twin'", lambda: design(["x", "twin", "v"], "x", "twin").wate("y")),
        ("'x'", lambda: design(["x", "v"], "x").rmst("t", "event", horizon=1)),
        ("'x'", lambda: design(["x", "v"], "x").sensitivity("y", gamma=2)),
    ]:
        with warns("indicator_confounder", f"differ in {named}"):
            ask()
    design(["x", "twin", "v"], "x").wate("y")  # the twin stands in for it


def test_a_category_that_few_rows_have_is_not_missing():
    second = pl.when(pl.col("x") > 1.3).then(pl.lit("cancer")).when(pl.col("x") < -1.3).then(pl.lit("asthma"))
    psw.Design(confounded(3000, 1).with_columns(second=second), "z", ["second", "v"], missing="indicator").wate("y")


def test_one_group_enters_later():
    with warns("late_entry", r"(?s)later in group True.*Add 'start' to the covariates"):
        assert not covers(hazard_ratio(trial(20_000, 0)), 1)
    assert covers(hazard_ratio(trial(6000, 0), ["x", "start"]), 1)
    assert covers(hazard_ratio(trial(6000, 0, latest=0.5)), 1)
    assert covers(hazard_ratio(trial(6000, 0, prognosis=0)), 1)


def test_the_remedy_for_late_entry_holds_under_an_effect():
    alike = hazard_ratio(trial(100_000, 1, latest=0.5, effect=-0.7))["estimate"].item()
    assert covers(hazard_ratio(trial(30_000, 2, effect=-0.7), ["x", "start"]), alike)


def test_a_report_tells_of_means_that_hide_unlike_distributions(toy, tmp_path):
    admissions = pl.when(z=1).then(1 + ROW % 4).when(ROW % 4 == 0).then(1 + ROW % 15).otherwise(0)
    frame, page = toy.with_columns(admissions=admissions), tmp_path / "report.html"
    with warns("unlike_distributions", "'admissions' still differs: 0% of group 1 and 74% of group 0 are at 0 or"):
        psw.Design(frame, "z", ["a", "admissions"]).report(page)
    assert "A covariate is balanced only on average" in page.read_text()
    remedied = psw.Design(frame, "z", ["a", psw.spline("admissions", 3)], subset=pl.col("admissions").is_between(1, 4))
    assert "unlike_distributions" not in with_codes(lambda: remedied.report(page))[1]


def intervals_of(people, width=1.0):
    """Start-stop rows. The event is in the last of each person's."""
    rows = people.with_columns(step=pl.int_ranges((pl.col("t") / width).ceil().cast(pl.Int64))).explode("step")
    rows = rows.with_columns(start=pl.col("step") * width, t=pl.min_horizontal("t", (pl.col("step") + 1) * width))
    return rows.with_columns(pl.col("event") & (pl.col("step") == pl.col("step").max().over("id")))


@pytest.fixture
def people(toy):
    time = pl.Series(np.random.default_rng(2).exponential(4, 400)) * (0.7 * pl.col("z") - 0.8 * pl.col("a")).exp()
    return toy.with_columns(id=ROW, start=0.0, t=time.clip(0, 8), event=time < 8)


def test_start_stop_rows_are_refused(people):
    intervals = intervals_of(people)
    cut = pl.col("t") * pl.col("w") / 4
    halves = pl.concat([people.with_columns(t=cut, event=False, a=pl.col("a") + 1), people.with_columns(start=cut)])
    days = intervals.with_columns(start=pl.col("start") * 30 + 1, t=(pl.col("t") * 30).ceil() + (pl.col("t") % 1 > 0))
    for frame, covariates, options in [
        (intervals, X, {}),
        (intervals.lazy(), X, {"memory_limit": 1}),
        (intervals, "g", {"cluster": "id"}),
        (intervals.with_columns(pl.col("a") + pl.col("step")), X, {"cluster": "id"}),
        (halves, X, {}),
        (days, X, {}),
    ]:
        with fails("repeated_people", "one row for each person"):
            hazard_ratio(frame, covariates, **options).lazy().collect()


def test_intervals_with_the_scores_of_people_give_the_answer_of_people(people):
    scored = people.psw.design("z", X).propensity()
    found = hazard_ratio(intervals_of(scored), None, score="propensity", cluster="id")
    assert found["estimate"].item() == pytest.approx(hazard_ratio(people, X)["estimate"].item())


@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
@pytest.mark.parametrize("seed", range(10))
def test_late_entry_at_whole_ages_is_not_taken_for_intervals(seed):
    start = pl.Series(np.random.default_rng(seed).integers(0, 3 + 6 * seed, 400))
    frame = simulate(400, seed).with_columns(start=start, t=start + (pl.col("time") / (1 + seed % 3 * 4)).ceil())
    for covariates in ("g", ["g", "half", "visits", pl.col("a").round()]):
        assert hazard_ratio(frame, covariates, cluster=ROW // 2)["n"].item() == 400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "ask", "least", "most"),
    [
        ("dropout_by_group", lambda seed: under_dropout(confounded(2000, seed), IN_ONE_GROUP), 0.95, 1),
        ("dropout_by_group", lambda seed: under_dropout(confounded(500, seed), ALIKE), 0, 0.02),
        ("indicator_confounder", lambda seed: under_indicator(confounded(500, seed), "x"), 0.95, 1),
        ("indicator_confounder", lambda seed: under_indicator(confounded(500, seed), "p"), 0, 0.02),
        ("indicator_confounder", lambda seed: under_indicator(confounded(500, seed), "i"), 0, 0.02),
        ("late_entry", lambda seed: hazard_ratio(trial(1000, seed)), 0.95, 1),
        ("late_entry", lambda seed: hazard_ratio(trial(1000, seed, latest=0.5)), 0, 0.02),
        ("late_entry", lambda seed: hazard_ratio(trial(1000, seed, prognosis=0)), 0, 0.02),
    ],
)
def test_how_often_each_warning_comes(code, ask, least, most):
    share = np.mean([code in with_codes(lambda seed=seed: ask(seed))[1] for seed in range(200)])
    assert least <= share <= most
