"""Every analytic standard error against numeric derivatives of the estimate, across combinations of options."""

import numpy as np
import polars as pl
import pytest
from helpers import COARSE_TIMES, THREE, X, influence, simulate, stratified_error
from scipy import stats

import polars_psw as psw
from polars_psw._weights.steps import recalibration

pytestmark = [
    COARSE_TIMES,
    pytest.mark.filterwarnings("ignore:(?s).*effective rows at risk"),
    pytest.mark.filterwarnings("ignore:(?s).*under strata has no small-sample correction"),
]

CUSTOM = psw.Estimand("custom", lambda e: (e * (1 - e)) ** 2 * (1 + pl.col("a").abs()) * (e > 0.2))
PRODUCT = psw.Estimand("product", lambda e: e[0] * e[1] * e[2].sqrt())
TWO_TILTS = ["unweighted", "ato", "ate", "att", "atc", "atm", "aten", CUSTOM]
TWO_TILTS += [psw.trimmed(0.2), psw.trimmed(0.2, "att"), psw.clipped(0.2), psw.clipped(0.25, "ato")]
MANY_TILTS = ["ato", "ate", "atm", "aten", psw.focal("mid"), psw.trimmed(0.15), psw.clipped(0.2, "ato"), PRODUCT]

DESIGNS = {
    "logit": ("z", {}, TWO_TILTS),
    "probit": ("z", {"model": "probit"}, TWO_TILTS),
    "trim, subset": ("z", {"trim": 0.15, "subset": pl.col("b") > -1.5}, ["ato", "ate"]),
    "by, streamed": ("z", {"by": "half", "memory_limit": 1}, ["ato", "att"]),
    "multinomial": ("k", {"groups": THREE}, MANY_TILTS),
    "nested": ("k", {"groups": THREE, "model": "nested_logit"}, MANY_TILTS),
    "multinomial, by, trim, streamed": ("k", {"groups": THREE, "by": "half", "trim": 0.08, "memory_limit": 1}, ["ato"]),
}
GAPPY = pl.when(pl.col("w") + pl.col("a") / 2 < 2.5).then("y").alias("y")
ENTRY = (pl.col("time") / 2).floor() * (pl.col("w") > 2)
QUESTIONS = {
    "difference": lambda d, e: d.wate("y", e),
    "odds ratio": lambda d, e: d.wate("yes", e, scale="odds_ratio"),
    "linear model": lambda d, e: d.wate("y", e, augment=True),
    "logistic model": lambda d, e: d.wate("yes", e, scale="ratio", augment=psw.Outcome("a", family="binomial")),
    "poisson model": lambda d, e: d.wate("visits", e, augment=psw.Outcome(family="poisson", offset=pl.col("w").log())),
    "curves": lambda d, e: d.survival("time", "event", e, times=[0, 2, 5, 5.5, 11]),
    "rmst": lambda d, e: d.rmst("time", "event", e, horizon=12.5),
    "hazard ratio": lambda d, e: d.hazard_ratio("time", "event", e),
    "means": lambda d, e: d.means("y", e),
    "regression": lambda d, e: d.regress("yes", "b", e, modifiers="a", family="binomial"),
    "dropout": lambda d, e: d.wate(GAPPY, e, dropout=["a", "g"], augment=True),
    "regression with dropout": lambda d, e: d.regress(GAPPY, "a", e, dropout="b"),
    "one model": lambda d, e: d.subgroups("g", refit=False).wate("y", e, augment=psw.Outcome("a")),
    "incidence": lambda d, e: d.incidence("time", "status", e, cause=1, entry=ENTRY, times=[0, 2, 5.5, 11]),
    "risk": lambda d, e: d.risk("time", "status", e, cause=2, entry=ENTRY, times=[6, 11], compare="all"),
    "late curves": lambda d, e: d.survival("time", "event", e, entry=ENTRY, times=[2, 11]),
    "late rmst": lambda d, e: d.rmst("time", "event", e, horizon=12.5, entry=ENTRY, scale="ratio"),
    "efron": lambda d, e: d.hazard_ratio("time", "status", e, cause=1, entry=ENTRY, ties="efron", compare="all"),
}
SURVEY = psw.Survey("w", strata="stratum", psu="psu")


def check_on_survey(frame, ask, step=1e-5):
    units = (frame["stratum"] * 3 + frame["psu"]).to_numpy()
    expected = stratified_error(influence(frame, ask, units, step), np.arange(9) // 3)
    assert ask(frame.with_columns(nudge=1.0))["std_error"].to_numpy() == pytest.approx(expected, rel=2e-6, abs=1e-9)


@pytest.mark.quick_every(40)
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("question", QUESTIONS)
def test_survey_errors(toy, name, question):
    treatment, options, tilts = DESIGNS[name]

    def ask(frame):
        return QUESTIONS[question](frame.psw.design(treatment, X, survey=SURVEY, base_weight="nudge", **options), tilts)

    check_on_survey(toy, ask)


@pytest.mark.quick_every(2)
@pytest.mark.parametrize("question", ["difference", "curves"])
def test_weights_kept_out_of_the_fit(toy, question):
    survey = psw.Survey("w", strata="stratum", psu="psu", weighted_fit=False)
    check_on_survey(
        toy, lambda f: QUESTIONS[question](f.psw.design("z", X, survey=survey, base_weight="nudge"), ["ato", "ate"])
    )


@pytest.mark.quick_every(2)
@pytest.mark.parametrize("rebalanced", [False, True])
def test_bounds_for_hidden_confounding(toy, rebalanced):
    def ask(frame):
        design = frame.psw.design("z", X, survey=SURVEY, base_weight="nudge")
        tilts = ["ato", "ate", "att", psw.clipped(0.2), psw.trimmed(0.2, "atc")]
        table = (design.rebalance() if rebalanced else design).sensitivity("y", tilts, gamma=1.6)
        t = stats.t.ppf(0.975, 6)
        low = table.select(estimate="low", std_error=(pl.col("low") - pl.col("conf_low")) / t)
        return pl.concat([low, table.select(estimate="high", std_error=(pl.col("conf_high") - pl.col("high")) / t)])

    check_on_survey(toy, ask)


def test_deciles_and_bins(toy):
    def design(frame):
        return frame.psw.design("z", X, survey=SURVEY, base_weight="nudge")

    check_on_survey(toy, lambda frame: design(frame).recalibrate().wate("y", ["ato", "att"]))
    check_on_survey(toy, lambda frame: design(frame).wate_by_score("y", "ate", bins=3))


CHAINS = [
    ("logit", ["spline"]),
    ("logit", ["ratio"]),
    ("probit", ["ratio", "spline"]),
    ("logit", ["deciles", "spline", "ratio"]),
    ("multinomial", ["spline"]),
    ("nested", ["spline", "ratio"]),
]


@pytest.mark.quick_every(13)
@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("question", ["difference", "linear model", "curves", "hazard ratio"])
def test_recalibration_counts_every_fit(toy, monkeypatch, chain, question):
    name, methods = chain
    treatment, options, _ = DESIGNS[name]
    points, turn, find = [], [0], recalibration.quantiles

    def held_fixed(*arguments, **keywords):
        """The knots and cuts of the first design that asks, as the sandwich takes them."""
        place, turn[0] = turn[0], turn[0] + 1
        if place == len(points):
            points.append(None)
            points[place] = yield from find(*arguments, **keywords)
        return points[place]

    def ask(frame):
        turn[0] = 0
        design = frame.psw.design(treatment, X, survey=SURVEY, base_weight="nudge", **options)
        for method in methods:
            design = design.recalibrate(method)
        return QUESTIONS[question](design, ["ato", "ate"])

    monkeypatch.setattr(recalibration, "quantiles", held_fixed)
    ask(toy.with_columns(nudge=1.0))
    check_on_survey(toy, ask, step=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("treatment", ["z", "k"])
def test_rows_as_units(treatment):
    frame = simulate(70, seed=3)
    groups = THREE if treatment == "k" else None

    def ask(frame, se="sandwich", **options):
        design = frame.psw.design(treatment, ["a", "b"], groups=groups, base_weight="nudge", **options)
        late = design.incidence("time", "status", cause=1, entry=ENTRY, times=[3, 8], se=se)
        tables = [
            design.wate("y", "ate", se=se),
            design.survival("time", "event", se=se).filter(pl.col("time") < 9),
            late,
        ]
        return pl.concat([table.select("estimate", "std_error") for table in tables])

    rows, plain = influence(frame, ask, np.arange(70)), frame.with_columns(nudge=1.0)
    assert ask(plain)["std_error"].to_numpy() == pytest.approx(np.sqrt((rows**2).sum(axis=0)), rel=2e-6, abs=1e-9)
    strata = ask(plain, survey=psw.Survey(pl.lit(1), strata="stratum"))["std_error"].to_numpy()
    assert strata == pytest.approx(stratified_error(rows, frame["stratum"].to_numpy()), rel=2e-6, abs=1e-9)


@pytest.mark.quick_every(4)
@pytest.mark.parametrize("question", ["difference", "linear model", "curves", "hazard ratio"])
def test_fixed_weights(toy, question):
    scored = toy.psw.propensity("z", X, survey=SURVEY)
    check_on_survey(
        scored,
        lambda f: QUESTIONS[question](
            f.psw.design("z", X, score="propensity", survey=SURVEY, base_weight="nudge"), "att"
        ),
    )


@pytest.mark.quick_every(2)
@pytest.mark.filterwarnings("ignore:.*told apart")
@pytest.mark.parametrize("treatment", ["z", "k"])
def test_at_the_limit_of_separation(toy, treatment):
    lopsided = (pl.col("z") == 1) & (pl.col("k") != "low") & (pl.col("b") > 0.5)
    frame = toy.with_columns(g=pl.when(lopsided).then(pl.lit("atoll")).otherwise("g"))
    groups = THREE if treatment == "k" else None
    check_on_survey(
        frame,
        lambda f: f.psw.wate(
            treatment, X, "y", ["ato", "ate", "aten"], groups=groups, survey=SURVEY, base_weight="nudge"
        ),
    )


def test_curves_in_several_spans(toy, monkeypatch):
    from polars_psw._numeric.variance import curve_correction as step_correction

    frame = simulate(3000).with_columns(time=pl.col("time") + pl.col("w") / 10)
    whole = frame.psw.design("z", X, cluster="psu").survival("time", "event")
    monkeypatch.setattr(step_correction, "SPAN_BYTES", 1)
    assert frame.psw.design("z", X, cluster="psu").survival("time", "event")["std_error"].to_numpy() == pytest.approx(
        whole["std_error"].to_numpy(), rel=1e-7, nan_ok=True
    )


KNOWN = psw.population({"a": 0.2, "g=north": 0.4})
REBALANCED = [
    ("probit", ["ato", "ate", "att", psw.clipped(0.2), KNOWN]),
    ("trim, subset", ["atm", psw.trimmed(0.25)]),
    ("multinomial", ["ato", psw.focal("mid"), KNOWN]),
]


@pytest.mark.quick_every(13)
@pytest.mark.parametrize("case", REBALANCED)
@pytest.mark.parametrize("question", ["difference", "logistic model", "curves", "rmst", "hazard ratio"])
def test_rebalancing_counts_the_scores_the_tilts_and_the_target(toy, case, question):
    name, tilts = case
    treatment, options, _ = DESIGNS[name]

    def ask(frame):
        design = frame.psw.design(treatment, ["a", "g"], survey=SURVEY, base_weight="nudge", **options)
        return QUESTIONS[question](design.rebalance(["b", "g"]), tilts)

    check_on_survey(toy, ask)
