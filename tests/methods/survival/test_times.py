"""Times and events as people store them, and the manual's recipe for censoring weights."""

import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import COARSE_TIMES, X, fails, numbers, same
from scipy.special import expit

import polars_psw as psw


def questions(frame, times, horizon, **options):
    design = psw.Design(frame, "z", X, **options)
    return [
        numbers(design.survival("time", "event", times=times)),
        numbers(design.survival("time", "event")),
        numbers(design.rmst("time", "event", horizon=horizon)),
        numbers(design.hazard_ratio("time", "event")),
    ]


AGE = 40 + (pl.col("w") * 170).round() / 10
INEXACT = {
    "single precision": pl.col("time").cast(pl.Float32),
    "a difference of ages": (AGE + pl.col("time")) - AGE,
    "a difference of ages in single precision": (AGE + pl.col("time")).cast(pl.Float32) - AGE.cast(pl.Float32),
}


@pytest.mark.quick_every(3)
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("time", INEXACT.values(), ids=list(INEXACT))
@COARSE_TIMES
def test_round_off_in_times_changes_nothing(toy, small_batches, time, streamed):
    exact = toy.with_columns(time=pl.Series([float(f"{t / 10:.1f}") for t in toy["time"]]))
    inexact = exact.with_columns(time=time)
    assert (inexact["time"].cast(pl.Float64) != exact["time"]).mean() > 0.5
    asked = ([0.1, 0.3, 0.7], 1.3)
    found = questions(inexact.lazy(), *asked, memory_limit=1) if streamed else questions(inexact, *asked)
    for ours, expected in zip(found, questions(exact, *asked), strict=True):
        same(ours, expected, 1e-4)


@COARSE_TIMES
def test_close_times_that_really_differ_are_not_tied(toy):
    apart = toy.with_columns(time=1 + pl.col("time") * 1e-6)
    assert questions(apart, 1.0, 1.0)[1].equals(questions(toy, 1.0, 1.0)[1])


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
@COARSE_TIMES
def test_a_duration_counts_in_days(toy, unit):
    durations = toy.with_columns(time=pl.duration(days=pl.col("time").cast(pl.Int64), time_unit=unit))
    asked = ([timedelta(days=2), timedelta(hours=120)], timedelta(weeks=1))
    for ours, expected in zip(questions(durations, *asked), questions(toy, [2, 5], 7), strict=True):
        same(ours, expected)
    same(durations.psw.wate("z", X, "time"), toy.psw.wate("z", X, "time"))


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
@pytest.mark.parametrize(("yes", "no"), [("Yes", "No"), ("true", "FALSE")])
@COARSE_TIMES
def test_words_serve_as_outcomes_and_events(toy, dtype, yes, no):
    words = toy.with_columns(pl.col("yes", "event").replace_strict({True: yes, False: no}).cast(dtype))
    same(words.psw.wate("z", X, "yes", scale="ratio"), toy.psw.wate("z", X, "yes", scale="ratio"))
    same(questions(words, 3, 5)[3], questions(toy, 3, 5)[3])


def test_other_words_are_refused_with_a_remedy_that_works(toy):
    words = toy.with_columns(yes=pl.col("yes").replace_strict({True: "dead", False: "alive"}))
    with fails("column_type", "'yes'.*'alive', 'dead'") as caught:
        words.psw.wate("z", X, "yes")
    remedy = eval(re.search(r"pl\.col\('yes'\) == '\w+'", str(caught.value))[0])
    same(numbers(words.psw.wate("z", X, remedy)), numbers(toy.psw.wate("z", X, "yes")))


def test_a_horizon_may_lie_past_a_curve_that_has_reached_zero(toy):
    design = toy.with_columns(event=True).psw.design("z", X)
    columns = ["mean", "reference_mean", "estimate", "std_error"]
    area = design.rmst("time", "event", horizon=1000, se="sandwich")
    same(area.select(columns), design.wate("time", se="sandwich").select(columns))
    with fails("beyond_follow_up"):
        toy.with_columns(event=pl.col("time") < 10).psw.design("z", X).rmst("time", "event", horizon=1000)


@pytest.mark.slow
def test_the_manuals_censoring_weights_recover_a_simulated_truth():
    page = (Path(__file__).parents[3] / "docs" / "survival.md").read_text("utf-8")
    names = {"pl": pl}
    exec(re.search(r"^import numpy as np\n.*?(?=^followed)", page, re.MULTILINE | re.DOTALL)[0], names)

    rng, n = np.random.default_rng(0), 20_000
    x = rng.normal(size=n)
    score = expit(0.6 * x)
    z = rng.random(n) < score
    hazards = [0.4 * np.exp(0.9 * x - 0.5 * group) for group in (0, 1)]
    life = rng.exponential(1 / np.where(z, hazards[1], hazards[0]))
    leaving = rng.exponential(1 / (0.5 * np.exp(0.6 * x + 0.3 * z)))  # the sick leave sooner
    frame = pl.DataFrame({"x": x, "z": z, "time": np.minimum(life, leaving), "event": life <= leaving})
    truth = np.array([np.average(np.exp(-hazard), weights=score * (1 - score)) for hazard in hazards])

    weighted = names["with_censoring_weight"](frame, ["x", "z"], until=1)
    ours = weighted.psw.design("z", "x", base_weight="censoring_weight").survival("time", "event", times=1)
    plain = frame.psw.design("z", "x").survival("time", "event", times=1)
    assert (np.abs(ours["estimate"] - truth) < 2.5 * ours["std_error"]).all()
    assert (np.abs(plain["estimate"] - truth) > 3 * plain["std_error"]).all()
