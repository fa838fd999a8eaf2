"""Time-to-event outcomes. Their standard errors are checked in test_derivatives.py."""

import numpy as np
import polars as pl
import pytest
from helpers import THREE, X, numbers, same
from statsmodels.duration.api import PHReg, SurvfuncRight

import polars_psw as psw


def test_curves_match_statsmodels(toy):
    design = toy.psw.design("z", X)
    treated = design.weights().filter(z=1)
    peer = SurvfuncRight(
        treated["time"].to_numpy(), treated["event"].to_numpy(), freq_weights=treated["balancing_weight"].to_numpy()
    )
    curves = design.survival("time", "event")
    assert curves.filter(group=0)["time"].to_list() == sorted(toy.filter("event")["time"].unique())
    own = curves.filter(pl.col("time").is_in(peer.surv_times), group=1)
    assert own["estimate"].to_numpy() == pytest.approx(peer.surv_prob, abs=1e-12)
    s, error, low = own.select("estimate", "std_error", "conf_low").row(3)
    assert np.log(-np.log(low)) == pytest.approx(np.log(-np.log(s)) + 1.959964 * error / abs(s * np.log(s)))


def test_hazard_ratios_match_statsmodels(toy):
    counted = toy.with_columns(n=pl.col("w").round())
    repeated = counted[np.repeat(np.arange(400), counted["n"].cast(int))]
    x = np.column_stack([repeated["k"] == group for group in THREE[1:]]).astype(float)
    peer = PHReg(repeated["time"].to_numpy(), x, repeated["event"].to_numpy(), ties="breslow").fit()
    table = counted.psw.design("k", X, groups=THREE, base_weight="n").hazard_ratio("time", "event", "unweighted")
    assert table["estimate"].to_numpy() == pytest.approx(np.exp(peer.params), rel=1e-7)


@pytest.mark.parametrize("estimand", ["ato", "ate"])
def test_without_censoring_they_are_weighted_means(toy, estimand):
    design, died = toy.psw.design("z", X, cluster="psu"), pl.lit(True)
    means = design.wate(pl.col("time") > 6, estimand).select("reference_mean", "mean").row(0)
    assert design.survival("time", died, estimand, times=6)["estimate"].to_list() == pytest.approx(means)
    same(
        numbers(design.rmst("time", died, estimand, horizon=9.5)),
        numbers(design.wate(pl.col("time").clip(0, 9.5), estimand)),
    )


def test_the_ends_of_a_curve():
    frame = pl.DataFrame({"z": [1, 1, 1, 0, 0, 0], "time": [0, 2, 3, 1, 1, 4], "event": [1, 0, 1, 1, 0, 0]})
    design = frame.psw.design("z", score=pl.lit(0.5))
    few = pytest.warns(psw.PswWarning, match="effective size of 3")
    with few, pytest.warns(psw.PswWarning, match="followed only until 4"):
        curves = design.survival("time", "event", times=[9, 0, 1])
    assert curves["estimate"].to_list() == pytest.approx([1, 2 / 3, None, 2 / 3, 2 / 3, 0])
    assert curves.select("std_error", "conf_low", "conf_high").gather([0, 5]).rows() == [(0, 1, 1), (0, 0, 0)]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: d.survival(pl.col("time") - 2, "event"), "must not be negative.*-1"),
        (lambda d: d.hazard_ratio("time", pl.col("event") + 1), "0 or 1.*with 2"),
        (lambda d: d.rmst("time", "event", horizon=500), "it is 500 and group . is followed only until"),
        (lambda d: d.rmst("time", "event", horizon=0), "horizon"),
        (lambda d: d.survival("time", "event", times=[-1]), "times"),
        (lambda d: d.survival(pl.date(2024, 1, 1) + pl.duration(days="time"), "event"), "number of days"),
    ],
)
def test_bad_input(toy, ask, message):
    with pytest.raises(psw.DataError, match=message):
        ask(toy.psw.design("z", X))


def test_a_group_with_no_events(toy):
    frame = toy.with_columns(event=pl.col("event") & (pl.col("k") != "mid"))
    with pytest.warns(psw.PswWarning, match="'mid' has no events"):
        table = frame.psw.design("k", X, groups=THREE).hazard_ratio("time", "event", "unweighted")
    rest = (
        frame.filter(pl.col("k") != "mid")
        .psw.design("k", X, treated="high")
        .hazard_ratio("time", "event", "unweighted")
    )
    assert numbers(table).row(0) == (None, None)
    same(numbers(table).tail(1), numbers(rest))
    with pytest.warns(psw.PswWarning, match="no events"):
        assert toy.psw.design("z", X).hazard_ratio("time", pl.lit(0), se=psw.Bootstrap(5))["estimate"].item() is None
    with pytest.warns(psw.PswWarning, match="no events"):
        assert toy.psw.design("z", X).survival("time", pl.lit(0))["estimate"].to_list() == [1, 1]
