"""The simulated survey has the structure and the true effects that its docstring states."""

import re

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from polars.testing import assert_frame_equal
from scipy.special import logit

from polars_psw import datasets
from polars_psw._base.errors import DataError

DOC = datasets.survey.__doc__
TRUTHS = re.findall(r"^ *(sample|population) +(AT\w) +(\S+) +(\S+) +(\S+)$", DOC, flags=re.MULTILINE)
E, Z = pl.col("true_propensity"), pl.col("smoker")
TILTS = {"ATE": E * 0 + 1, "ATT": E, "ATC": 1 - E, "ATO": E * (1 - E)}


@pytest.fixture(scope="module")
def large():
    return datasets.survey(2_000_000, seed=11)


def main_effects(frame):
    return frame.select(
        pl.lit(1.0),
        pl.col("age") / 10,
        pl.col("sex") == "male",
        pl.col("bmi") / 10,
        pl.col("income") / 1e5,
        "insured",
        *[(pl.col("region") == level).alias(level) for level in ("east", "south", "west")],
    ).to_numpy()


def survival(frame, day):
    """The Kaplan-Meier estimate with the weights in column w."""
    days = frame.group_by("time").agg(left=pl.col("w").sum(), died=pl.col("w").filter("event").sum()).sort("time")
    steps = days.with_columns(step=1 - pl.col("died") / pl.col("left").cum_sum(reverse=True))
    return steps.filter(pl.col("time") <= day)["step"].product()


def test_the_columns_are_as_documented():
    people = datasets.survey()
    documented = re.findall(r"^ *``(\w+)`` +(Int64|Float64|String|Enum|Boolean|Date) ", DOC, flags=re.MULTILINE)
    assert documented == [(name, dtype.base_type().__name__) for name, dtype in people.schema.items()]
    assert people.height == 10_000
    assert people.null_count().sum_horizontal().item() == 0
    assert set(people["activity"]) == {"low", "medium", "high"}
    assert people["income"].skew() > 1
    assert people["time"].is_between(1, 1825).all()
    assert people["true_propensity"].min() < 0.01 < 0.8 < people["true_propensity"].max()
    assert datasets.__all__ == ["survey"]


def test_the_seed_decides_the_draw():
    assert_frame_equal(datasets.survey(200, seed=3), datasets.survey(np.int64(200), seed=3))
    assert not datasets.survey(200, seed=3).equals(datasets.survey(200, seed=4))


@pytest.mark.parametrize("n", [8, 9, 101, 999, 2_001, 12_345])
def test_no_psu_is_lonely(n):
    people = datasets.survey(n)
    assert people.group_by("stratum").agg(pl.col("psu").n_unique())["psu"].min() >= 2
    assert people.select("stratum", "psu").n_unique() == people["psu"].n_unique()


def test_one_row_is_enough():
    assert datasets.survey(1).schema == datasets.survey(100).schema


@pytest.mark.parametrize("value", [-1, 2.5, "10", None, True])
@pytest.mark.parametrize("name", ["n", "seed"])
def test_bad_arguments_are_refused(name, value):
    with pytest.raises(DataError, match=f"^{name} must be a whole number"):
        datasets.survey(**{name: value})


def test_no_rows_is_refused():
    with pytest.raises(DataError, match="at least 1"):
        datasets.survey(0)


def test_every_target_is_documented():
    assert {row[:2] for row in TRUTHS} == {(target, name) for target in ("sample", "population") for name in TILTS}


@pytest.mark.slow
@pytest.mark.parametrize(("target", "estimand", "spend", "admitted", "survived"), TRUTHS)
def test_weighting_the_outcomes_recovers_the_documented_effects(large, target, estimand, spend, admitted, survived):
    h = TILTS[estimand] * (pl.col("wt") if target == "population" else 1)
    assert large.select(h.dot("true_effect") / h.sum()).item() == pytest.approx(float(spend), abs=5)

    w = pl.col("w")
    weighted = large.select(Z, "spend", "admitted", "time", "event", w=h / pl.when(Z).then(E).otherwise(1 - E))
    groups = weighted.filter(Z), weighted.filter(~Z)
    for outcome, truth, slack in [("spend", spend, 25), ("admitted", admitted, 0.004)]:
        treated, control = (group.select((w * pl.col(outcome)).sum() / w.sum()).item() for group in groups)
        assert treated - control == pytest.approx(float(truth), abs=slack)
    assert survival(groups[0], 730) - survival(groups[1], 730) == pytest.approx(float(survived), abs=0.004)


@pytest.mark.slow
def test_the_plain_comparison_is_confounded(large):
    assert large.select(pl.col("spend").filter(Z).mean() - pl.col("spend").filter(~Z).mean()).item() < 500


@pytest.mark.slow
def test_main_effects_are_the_true_score_model(large):
    people = large.head(100_000)
    x, truth = main_effects(people), logit(people["true_propensity"].to_numpy())
    coefficients = np.linalg.lstsq(x, truth)[0]
    np.testing.assert_allclose(x @ coefficients, truth, atol=1e-9)
    fit = sm.Logit(people["smoker"].to_numpy(), x).fit(disp=False)
    assert np.abs((fit.params - coefficients) / fit.bse).max() < 4


@pytest.mark.slow
def test_the_conditional_ratios(large):
    people = large.head(200_000)
    x = np.column_stack([main_effects(people), people["smoker"]])
    odds = sm.Logit(people["admitted"].to_numpy(), x).fit(disp=False)
    rate = sm.Poisson(people["event"].to_numpy(), x, exposure=people["time"].to_numpy()).fit(disp=False)
    assert np.exp([odds.params[-1], rate.params[-1]]) == pytest.approx([2, 1.8], rel=0.04)


@pytest.mark.slow
def test_the_effects_of_activity(large):
    people = large.head(100_000)
    group = people["activity"].replace_strict({"low": 0, "medium": 1, "high": 2}).to_numpy()
    scores = sm.MNLogit(group, main_effects(people)).fit(disp=False).predict()
    w = 1 / (1 / scores).sum(axis=1) / scores[np.arange(len(group)), group]
    means = np.bincount(group, w * people["spend"].to_numpy()) / np.bincount(group, w)
    assert means[1:] - means[0] == pytest.approx([-400, -900], abs=40)


@pytest.mark.slow
def test_people_in_a_psu_are_alike(large):
    for column in ("spend", "income", "true_effect"):
        between = large.group_by("psu").agg(pl.col(column).mean())[column].var()
        assert between > 3 * large[column].var() / 50
