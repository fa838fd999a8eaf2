"""Matching as a query, and the Tudor pipeline."""

import numpy as np
import polars as pl
import pytest
from helpers import COARSE_TIMES, ROW, X, influence, numbers, same, shuffling, simulate, worst_smd
from scipy.spatial.distance import cdist

import polars_psw as psw

pytestmark = pytest.mark.filterwarnings("ignore:.*found no match")


def sets(matched, column="a"):
    return sorted(matched.lazy().group_by("match_id").agg(pl.col(column).sort()).collect()[column].to_list())


@pytest.mark.parametrize("focal", ["treated", "control"])
def test_greedy_mahalanobis_against_a_plain_loop(toy, focal):
    frame = toy.with_row_index().psw.propensity("z", ["a", "b"])
    e, x, lead = (
        frame["propensity"].to_numpy(),
        frame.select("a", "b").to_numpy(),
        frame["z"].to_numpy() == (focal == "treated"),
    )
    logit = np.log(e / (1 - e)) * (1 if focal == "treated" else -1)
    pooled = np.cov(np.vstack([x[rows] - x[rows].mean(axis=0) for rows in (lead, ~lead)]).T)
    distance = np.where(
        np.abs(logit[:, None] - logit) <= 0.2 * logit.std(ddof=1),
        cdist(x, x, "mahalanobis", VI=np.linalg.inv(pooled)),
        np.inf,
    )
    distance[:, lead], expected = np.inf, []
    for row in sorted(np.flatnonzero(lead), key=lambda i: -logit[i]):
        if np.isfinite(distance[row].min()):
            expected.append(sorted([row, partner := distance[row].argmin()]))
            distance[:, partner] = np.inf
    with pytest.warns(psw.PswWarning, match=f"{lead.sum() - len(expected)} of {lead.sum()} {focal} units"):
        assert sets(frame.psw.match("z", ["a", "b"], focal=focal), "index") == sorted(expected)


@pytest.mark.parametrize("method", ["greedy", "optimal"])
@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("ratio", [1, 2, 5])
def test_sets_ids_and_weights_reconcile(toy, method, replace, ratio):
    frame = toy.with_row_index().with_columns(a=pl.when(ROW % 50 != 0).then("a"))
    options = {
        "ratio": ratio,
        "replace": replace,
        "method": method,
        "exact": "g",
        "by": "half",
        "missing": "drop",
        "subset": pl.col("b") < 2,
    }
    matched = frame.psw.match("z", X, **options)
    same(matched.select(frame.columns), frame[matched["index"]])
    assert matched["index"].is_sorted()
    assert matched["index"].is_duplicated().any() == replace
    assert matched.filter(pl.col("a").is_null() | (pl.col("b") >= 2)).is_empty()
    found = matched.group_by("match_id").agg(
        pl.col("z").sum(),
        pl.col("g", "half").n_unique(),
        pl.col("match_weight").sum(),
        size=pl.len(),
        distinct=pl.col("index").n_unique(),
    )
    assert sorted(found["match_id"]) == list(range(1, found.height + 1))
    assert found.select("z", "g", "half", pl.col("match_weight").round(9)).unique().rows() == [(1, 1, 1, 2)]
    assert found["size"].is_between(2, ratio + 1).all()
    assert found["size"].equals(found["distinct"])
    counts = frame.psw.tudor("z", X, **options).matching()
    assert counts["n_matched"].sum() == matched["index"].n_unique()
    assert counts["n"].equals(counts["n_matched"] + counts["n_unmatched"])


@pytest.mark.parametrize("memory_limit", ["1GB", 1])
def test_a_query_with_no_stable_order(toy, small_batches, memory_limit):
    assert sets(shuffling(toy).psw.match("z", X, memory_limit=memory_limit)) == sets(toy.psw.match("z", X))
    tudor = shuffling(toy).psw.tudor("z", X, replace=True, memory_limit=memory_limit)
    same(tudor.wate("y"), toy.psw.tudor("z", X, replace=True).wate("y"))


def test_twins_are_chosen_once_whatever_the_order(toy, small_batches):
    matched = shuffling(toy).psw.match("z", ["g", "psu"], memory_limit=1)
    assert sets(matched) == sets(matched)
    same(matched.drop("match_id", "match_weight").sort("a"), toy.join(matched.collect(), on="a", how="semi").sort("a"))


def test_ties():
    frame = pl.DataFrame({"z": [0, 0, 1, 0, 0, 0], "e": 0.4, "row": range(6)})

    def partner(**options):
        return frame.psw.match("z", None, score="e", distance="score", **options).filter(z=0)["row"].item()

    assert partner() == 0
    assert len({partner(ties="random", seed=seed) for seed in range(30)}) == 5
    assert partner(ties="random", seed=4) == partner(ties="random", seed=4)


def test_separated_rows_stay_unmatched_and_out_of_the_caliper(toy):
    rare = (pl.col("z") == 1) & (pl.col("z").cum_sum() <= 4)
    with pytest.warns(psw.PswWarning, match="told apart|no match"):
        matched = toy.with_columns(flag=rare).psw.match("z", [*X, "flag"], distance="score")
    assert sets(matched) == sets(toy.filter(~rare).psw.match("z", X, distance="score"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.psw.match("z", X, caliper=1e-12), "widen the caliper"),
        (lambda f: f.psw.match("z", X, caliper=None, exact="z"), "exact strata"),
        (lambda f: f.psw.match("z", X, skip_cost=1), "optimal"),
        (lambda f: f.psw.match("z", X, seed=1), "random"),
        (lambda f: f.psw.match("z", X, ratio=0), "ratio"),
        (lambda f: f.psw.match("z", X, ratio=1.5), "ratio must be"),
        (lambda f: f.psw.match("z", X, method="best"), "method must be"),
        (lambda f: f.psw.match("z", X, caliper=-1), "caliper, if not None, must be"),
        (lambda f: f.psw.match("z", X, caliper=float("nan")), "caliper, if not None, must be"),
        (lambda f: f.psw.match("z", X, method="optimal", skip_cost=-1), "skip_cost must be"),
        (lambda f: f.psw.match("z", None, score="w"), "needs covariates"),
        (lambda f: f.psw.match("k", X, groups=["low", "mid", "high"]), "two groups"),
        (lambda f: f.psw.match("z", X).psw.match("z", X), "match_id"),
        (lambda f: f.psw.tudor("z", X, replace=True).wate("y", se=psw.Bootstrap()), "replacement"),
    ],
)
def test_refusals(toy, call, message):
    with pytest.raises(psw.DataError, match=message):
        call(toy)


@COARSE_TIMES
def test_tudor_is_the_chain(toy):
    tudor = toy.psw.tudor("z", X, ratio=2)
    chain = toy.psw.match("z", X, ratio=2).psw.design("z", X, base_weight="match_weight", cluster="match_id")
    for ask in (
        lambda d: d.weights(),
        lambda d: d.wate("y", se=psw.Bootstrap(20)),
        lambda d: d.hazard_ratio("time", "event"),
    ):
        same(ask(tudor), ask(chain))
    assert worst_smd(tudor) < 1e-9
    assert tudor.recalibrate().matching().equals(tudor.matching())


@pytest.mark.slow
def test_reused_controls_are_clustered_two_ways():
    frame = simulate(70, seed=2).with_row_index()
    matched = frame.psw.match("z", ["a", "b"], replace=True, ratio=2).drop("match_unit")

    def ask(design):
        curves = design.survival("time", "event", times=[3, 6], se="sandwich")
        return pl.concat([numbers(design.wate("y", se="sandwich")), numbers(curves)])

    weight = pl.col("match_weight") * pl.col("nudge")
    rows = influence(
        matched, lambda f: ask(f.psw.design("z", ["a", "b"], base_weight=weight)), np.arange(matched.height)
    )

    def clustered(ids):
        totals = np.array([rows[ids == i].sum(axis=0) for i in np.unique(ids)])
        return len(totals) * totals.var(axis=0, ddof=1)

    expected = (
        clustered(matched["match_id"].to_numpy())
        + clustered(matched["index"].to_numpy())
        - clustered(np.arange(len(rows)))
    )
    found = ask(frame.psw.tudor("z", ["a", "b"], replace=True, ratio=2))["std_error"].to_numpy()
    assert found == pytest.approx(np.sqrt(expected), rel=1e-6)


@pytest.mark.parametrize("psu", [ROW // 3 % 100, None])
def test_tudor_keeps_the_surveys_emptied_psus(toy, psu):
    frame = toy.with_columns(psu=ROW if psu is None else psu)
    survey = psw.Survey("w", strata="stratum", psu=None if psu is None else "psu")
    matched = frame.psw.match("z", X, survey=survey).select("a", "match_weight")
    whole = frame.join(matched, on="a", how="left").with_columns(pl.col("match_weight").fill_null(0))
    expected = whole.psw.wate("z", X, "y", survey=survey, base_weight="match_weight")
    same(frame.psw.tudor("z", X, survey=survey).wate("y").drop("n_excluded"), expected.drop("n_excluded"))


@pytest.mark.slow
@pytest.mark.parametrize("replace", [False, True])
def test_intervals_cover(replace):
    frame = simulate(300 * 400).with_columns(y=pl.col("y") - pl.col("z") * pl.col("a") / 2, sample=ROW // 400)
    table = frame.psw.tudor("z", X, replace=replace, by="sample").wate("y")
    assert 0.91 < table.select(pl.lit(1.0).is_between("conf_low", "conf_high").mean()).item() < 0.98


def test_expressions_keep_their_values_from_before_matching(toy):
    given = {
        "high": pl.col("y") > pl.col("y").quantile(0.7),
        "side": pl.col("w") > pl.col("w").quantile(0.4),
        "share": pl.col("w").rank(),
    }
    found = toy.psw.tudor(given["high"], ["a", "b"], by=given["side"].alias("side"), base_weight=given["share"])
    expected = toy.with_columns(**given).psw.tudor("high", ["a", "b"], by="side", base_weight="share")
    same(found.wate("visits"), expected.wate("visits"))
    same(found.weights(), expected.weights().drop(*given))
