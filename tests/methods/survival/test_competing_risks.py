"""Competing events, delayed entry and ties: identities, plain loops, and lifelines."""

import lifelines
import numpy as np
import polars as pl
import pytest
from helpers import ROW, THREE, X, fails, same, simulate, warns

import polars_psw as psw
from polars_psw._numeric.survival.cox import TieSteps

FOLLOWED = {"time": "time", "event": "status"}


@pytest.fixture(scope="module")
def late(toy):
    return toy.with_columns(entry=(pl.col("time") * (pl.col("w") - 0.5) / 2.5).floor() * (ROW % 2))


def aalen_johansen(rows, until):
    time, entry, status, w = (rows[name].to_numpy() for name in ("time", "entry", "status", "balancing_weight"))
    alive, risk = 1.0, 0.0
    for t in np.unique(time[time <= until]):
        at_risk = w[(entry < t) & (t <= time)].sum()
        risk += alive * w[(time == t) & (status == 1)].sum() / at_risk
        alive *= 1 - w[(time == t) & (status > 0)].sum() / at_risk
    return risk


def test_against_a_plain_loop(late):
    design = late.psw.design("z", X)
    expected = [aalen_johansen(design.weights().filter(z=z), t) for z in (0, 1) for t in (4, 11.5)]
    asked = {"cause": 1, "entry": "entry", "times": [4, 11.5]}
    assert design.incidence(**FOLLOWED, **asked)["estimate"].to_list() == pytest.approx(expected)
    risks = design.risk(**FOLLOWED, **asked)
    assert [*risks["reference_mean"], *risks["mean"]] == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"cluster": ROW % 20}])
def test_the_incidences_and_survival_add_up(late, options):
    design, asked = late.psw.design("z", X, **options), {"entry": "entry", "times": range(15)}
    first, second = (design.incidence(**FOLLOWED, cause=cause, **asked) for cause in (1, 2))
    alive, either = design.survival("time", "event", **asked), design.incidence("time", "event", **asked)
    assert (first["estimate"] + second["estimate"] + alive["estimate"]).to_numpy() == pytest.approx(1)
    assert either["std_error"].to_numpy() == pytest.approx(alive["std_error"].to_numpy(), abs=1e-9)


@pytest.mark.parametrize("se", ["auto", "corrected", "fixed", psw.Bootstrap(20)])
def test_with_no_censoring_a_risk_is_a_mean(toy, se):
    design = toy.with_columns(status=1 + (ROW % 4 > 0)).psw.design("k", X, groups=THREE)
    options = {"scale": ["difference", "ratio"], "compare": "all", "se": se}
    for t in (4, 12):
        had_it = (pl.col("time") <= t) & (pl.col("status") == 1)
        found = design.risk(**FOLLOWED, cause=1, censored=None, times=t, **options)
        same(found.drop("time", "outcome"), design.wate(had_it, **options).drop("outcome"), 1e-7)


def test_causes_may_be_labels(toy):
    words = pl.col("status").replace_strict({0: "lost", 1: "relapse", 2: "death"})
    expected = toy.psw.design("z", X).incidence(**FOLLOWED, cause=1)
    for dtype in (pl.String, pl.Categorical, pl.Enum(["relapse", "lost", "death"])):
        design = toy.with_columns(words.cast(dtype)).psw.design("z", X)
        same(design.incidence(**FOLLOWED, cause="relapse", censored="lost"), expected)
    same(toy.with_columns(pl.col("status") + 1).psw.design("z", X).incidence(**FOLLOWED, cause=2, censored=1), expected)
    with fails("bad_argument", "censored=0 is not a value.*'lost'"):
        design.incidence(**FOLLOWED, cause="relapse")
    with fails("bad_argument", "cause=.Relapse. is not a value"):
        design.incidence(**FOLLOWED, cause="Relapse", censored="lost")
    with warns("no_censoring", "censored=None"):
        design.incidence(**FOLLOWED, cause="relapse", censored="alive")
    with fails("column_type", "competing.*cause=.*censored="):
        design.incidence(**FOLLOWED)


def test_one_for_censored_and_two_for_the_event(toy):
    design = toy.with_columns(status=pl.col("event").cast(int) + 1).psw.design("z", X)
    with fails("invalid_values", "as in R, give censored=1. If no row.*censored=None"):
        design.risk(**FOLLOWED, times=8)
    same(design.risk(**FOLLOWED, censored=1, times=8), design.risk("time", "event", times=8))
    with fails("invalid_values", r"as in R, give the event as pl.col\('status'\) == 2"):
        design.survival(**FOLLOWED)
    same(design.survival("time", pl.col("status") == 2), design.survival("time", "event"))
    with warns("no_censoring", "censored=0 is not a value.*censored=None"):
        design.risk(**FOLLOWED, cause=2, times=8)
    design.risk(**FOLLOWED, cause=2, censored=None, times=8)
    with fails("invalid_values", "No row has 0, so give the code of censoring"):
        toy.with_columns(pl.col("status") + 1).psw.design("z", X).incidence(**FOLLOWED)


def test_long_codes_in_text_may_be_given_as_numbers(toy):
    codes = pl.col("status").replace_strict({0: "99999999", 1: "22298006", 2: "419620001"})
    coded = toy.with_columns(status=codes).psw.design("z", X)
    expected = toy.psw.design("z", X).incidence(**FOLLOWED, cause=1)
    same(coded.incidence(**FOLLOWED, cause=22298006, censored=99999999), expected)


def test_one_kind_of_event_in_other_codes(toy):
    design = toy.with_columns(coded=pl.col("event") + 1).psw.design("z", X)
    same(design.risk("time", "coded", censored=1, times=5), design.risk("time", "event", times=5))
    with fails("invalid_values", "one code for an event"):
        design.risk(**FOLLOWED, censored=1, times=5)


def test_a_third_code_needs_a_cause(toy):
    design = toy.psw.design("z", X)
    for ask in (design.survival, design.incidence, design.hazard_ratio):
        with fails("invalid_values", "'status' has .* rows with 2. .*competing.*cause=1"):
            ask(**FOLLOWED)
    with fails("invalid_values", "at most 50 codes"):
        design.incidence("time", "w", cause=1)


def test_a_cause_specific_hazard_with_entries_and_efrons_ties(late):
    design = late.psw.design("k", X, groups=THREE)
    rows = design.weights().select(
        "time",
        "entry",
        w="balancing_weight",
        died=pl.col("status") == 1,
        mid=pl.col("k") == "mid",
        high=pl.col("k") == "high",
    )
    with np.errstate(all="ignore"), pytest.warns(lifelines.exceptions.StatisticalWarning):
        peer = lifelines.CoxPHFitter().fit(rows.to_pandas(), "time", "died", entry_col="entry", weights_col="w")
    found = design.hazard_ratio(**FOLLOWED, cause=1, entry="entry", ties="efron", compare="all")["estimate"]
    mid, high = peer.hazard_ratios_
    assert found.to_list() == pytest.approx([mid, high, high / mid], rel=1e-5)


@pytest.mark.parametrize("ties", [2, 100, 20_000])
def test_efrons_steps_for_many_ties_keep_their_sum(ties):
    steps, gone = TieSteps.efron(np.array([ties])), np.arange(ties) / ties
    for share in (0.1, 1.0):
        assert steps.mass @ (1 / (1 - share * steps.gone)) == pytest.approx(np.mean(1 / (1 - share * gone)), rel=1e-9)


def test_breslows_rule_warns_only_where_it_matters(toy):
    design = toy.psw.design("z", X)
    with warns("tied_times", "efron"):
        coarse = design.hazard_ratio((pl.col("time") / 8).ceil(), "event")
    exact = design.hazard_ratio(pl.col("time") - pl.col("w") / 3, "event")
    same(exact, design.hazard_ratio(pl.col("time") - pl.col("w") / 3, "event", ties="efron"))
    assert coarse["estimate"].item() < exact["estimate"].item()


def test_an_entry_at_zero_changes_nothing(toy):
    design = toy.psw.design("z", X, cluster=ROW % 30)
    for ask in [
        lambda **entry: design.survival("time", "event", **entry),
        lambda **entry: design.rmst("time", "event", horizon=9, **entry),
        lambda **entry: design.at_risk("time", "event", times=[0, 3], **entry),
    ]:
        same(ask(entry=pl.lit(0)), ask())


def test_entries_that_cannot_be(toy):
    design = toy.psw.design("z", X)
    with fails("invalid_values", f"before the row's 'time', but 'start' has {(toy['time'] <= 2).sum()} rows"):
        design.survival("time", "event", entry=pl.lit(2).alias("start"))
    with fails("column_type", "same clock"):
        design.survival("time", "event", entry=pl.duration(days=1))


def test_a_thin_early_risk_set_and_its_remedy():
    rng = np.random.default_rng(0)
    entry = np.where(np.arange(1000) < 12, 0.0, 5 + rng.random(1000))
    frame = simulate(1000).with_columns(entry=entry, time=entry + rng.exponential(3, 1000))
    with warns("thin_risk_set", r"max_horizontal\('entry', [\d.]+\)") as caught:
        frame.psw.design("z", X).risk("time", "event", entry="entry", times=8)
    start = float(str(caught[0].message).rpartition(", ")[2].rstrip(")."))
    later = frame.psw.design("z", X, subset=pl.col("time") > start)
    assert later.risk("time", "event", entry=pl.max_horizontal("entry", start), times=8)["std_error"].item() < 0.05


def test_numbers_at_risk(late):
    design = late.with_columns(pl.col("time", "entry").cast(pl.Float32) / 10).psw.design("z", X)
    table, w = design.at_risk(**FOLLOWED, cause=2, entry="entry", times=[0.3, 0.75, 90]), pl.col("balancing_weight")
    for group, t, n, events, ess in table.drop("estimand").rows():
        rows = late.with_columns(design.weights()["balancing_weight"]).filter(z=group)
        present = rows.filter(pl.col("entry") < round(10 * t, 6), pl.col("time") >= round(10 * t, 6))
        assert (n, events) == (present.height, rows.filter(pl.col("time") <= round(10 * t, 6), status=2).height)
        assert ess == pytest.approx(present.select(w.psw.ess()).item() or 0)


def test_a_reused_control_is_at_risk_once(toy):
    tudor = toy.psw.tudor("z", X, replace=True)
    same(tudor.at_risk("time", "event", times=0).select("ess", n="n_at_risk"), tudor.summary().select("ess", "n"))


def test_a_risk_that_is_not_known(toy):
    design = toy.filter(pl.col("time") < 9).with_columns(event=pl.col("time").is_between(2, 7)).psw.design("z", X)
    with warns("beyond_follow_up", "until 8"):
        assert design.risk("time", "event", times=[5, 20])["estimate"].is_null().to_list() == [False, True]
    with warns("no_events", "At time 1 "):
        assert design.risk("time", "event", times=[1, 5], scale="ratio")["estimate"].is_null().to_list() == [
            True,
            False,
        ]


def test_a_ratio_of_restricted_means(toy):
    table = toy.psw.design("z", X).rmst("time", "event", horizon=9, scale=["difference", "ratio"])
    assert table["estimate"][1] == pytest.approx(table["mean"][0] / table["reference_mean"][0])
    with fails("bad_argument", "scale"):
        toy.psw.design("z", X).rmst("time", "event", horizon=9, scale="odds_ratio")


def test_spans_with_too_few_rows_or_none(toy):
    def risk(rows, times):
        return rows.psw.design("z", "a").risk("time", "event", entry="entry", times=times)

    alone = toy.head(40).with_columns(
        entry=1.0 * (ROW > 0), time=pl.when(ROW > 0).then(pl.col("time") + 1).otherwise(1)
    )
    with warns("thin_risk_set", "fewer than 10"):
        risk(alone.with_columns(event=pl.col("event") | (ROW == 0)), 4)
    waves = toy.with_columns(entry=20.0 * (ROW % 2)).with_columns(
        time=pl.col("entry") + pl.col("time").clip(0, 3), event=pl.col("event") & (pl.col("time") < 3)
    )
    with warns("thin_risk_set", "from time 3 to 20"):
        risk(waves, 22)
    with warns("thin_risk_set", "from time 0 to 20"):
        risk(waves.filter(entry=20), 5)
    assert risk(waves, 2)["std_error"].item() > 0


def test_two_groups_are_compared_though_the_reference_has_no_events(toy):
    rows, options = toy.with_columns(pl.col("event") & (pl.col("k") != "low")), {"compare": "all", "ties": "efron"}
    with warns("no_events", "'low' has no events"):
        first, last = (
            rows.psw.design("k", X, groups=groups).hazard_ratio("time", "event", **options).drop_nulls("estimate")
            for groups in (THREE, ["mid", "high", "low"])
        )
    same(first, last, 1e-7)


def test_a_bootstrap_that_fails_for_one_result_keeps_the_others(toy):
    design = toy.with_columns(time=pl.when(pl.col("z").is_first_distinct()).then(0.5).otherwise("time"), event=True)
    with warns("failed_replicates", "Some results are null"):
        table = design.psw.design("z", X).risk("time", "event", times=[0.5, 4], scale="ratio", se=psw.Bootstrap(30))
    assert table["estimate"].is_null().to_list() == [True, False]


def test_a_cause_that_is_no_single_event(toy):
    design = toy.with_columns(word=pl.when("event").then(pl.lit("Yes")).otherwise(pl.lit("No"))).psw.design("z", X)
    with fails("bad_argument", "also the value of censored"):
        design.incidence("time", "word", cause="No")
    with fails("bad_argument", "one value"):
        design.incidence(**FOLLOWED, cause=np.array([1, 2]))
