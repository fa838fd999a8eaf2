"""The matching kernels against brute force."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

from polars_psw._base.errors import DataError, message_of
from polars_psw._base.messages import Option
from polars_psw._numeric.matching import match_sets, on_score, optimal, whiten

KINDS = ["continuous", "discrete", "duplicated", "coarse score", "fine score", "close"]


@cache
def draw(seed, n, kind, distance):
    """A random problem, as the arguments of match_sets. Tests share it, and must not change it."""
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 5)
    x = rng.normal(size=(n, d))
    if kind in ("discrete", "coarse score", "fine score"):
        x = rng.integers(0, 3, (n, d)) * 0.1
    elif kind == "duplicated":
        x = x[rng.integers(0, n // 3 + 1, n)]
    elif kind == "close":  # Neighbours that single precision cannot tell apart.
        x = np.sign(x) + 1e-5 * rng.normal(size=(n, d))
    logit = 0.3 + (x * rng.normal(size=d)).sum(axis=1)
    if kind == "coarse score":
        logit = rng.integers(-2, 3, n) * 0.1
    elif kind == "fine score":
        logit = rng.normal(size=n)
    focal = rng.random(n) < rng.uniform(0.2, 0.7)
    eligible = rng.random(n) < 0.9
    return {
        "points": whiten(x, focal) if distance == "mahalanobis" else None,
        # A caliper that some pair meets exactly.
        "caliper": abs(logit[0] - logit[1]) if rng.random() < 0.7 else None,
        "logit": np.where(eligible, logit, np.where(focal, np.inf, -np.inf)),
        "focal": focal,
        "strata": rng.integers(-1, rng.choice([1, 2, n // 4 + 1]), n) * 7 if rng.random() < 0.5 else None,
        "ratio": int(rng.choice([1, 1, 2, 3])),
        "rank": rng.permutation(n) if rng.random() < 0.5 else None,
        "eligible": eligible,
    }


def all_distances(logit, focal, points=None, strata=None, caliper=None, eligible=None, **_):
    """The distance from each row to each other, and infinity where they may not be a pair."""
    eligible = np.ones(len(logit), dtype=bool) if eligible is None else eligible
    units, partners = np.flatnonzero(focal & eligible), np.flatnonzero(~focal & eligible)
    gap = np.abs(logit[units, None] - logit[partners])
    allowed = gap <= (np.inf if caliper is None else caliper)
    if strata is not None:
        allowed &= strata[units, None] == strata[partners]
    table = np.full((len(logit), len(logit)), np.inf)
    distance = gap if points is None else cdist(points[units], points[partners])
    table[np.ix_(units, partners)] = np.where(allowed, distance, np.inf)
    return table


def slow_greedy(problem, replace):
    distance, logit, points = all_distances(**problem), problem["logit"], problem["points"]
    rank = np.arange(len(logit)) if problem["rank"] is None else problem["rank"]
    norms = None if points is None else np.linalg.norm(points, axis=1)
    order = np.lexsort((rank, -logit))
    taken, pairs = np.zeros(len(logit)), []
    for unit in order[problem["focal"][order]].tolist() * problem["ratio"]:
        row = distance[unit] + taken
        if (least := row[row.argmin()]) < np.inf:
            slack = 1e-12 if points is None else 1e-10 * (norms[unit] + least)
            (tied,) = (row <= least + slack).nonzero()
            partner = tied[rank[tied].argmin()]
            pairs.append((unit, partner))
            (distance[unit] if replace else taken)[partner] = np.inf
    return sorted(pairs, key=lambda pair: pair[0])


def exhaustive(distance, ratio, skip_cost=None):
    """The best (−units served, −pairs, total distance), or with a skip cost the best total, over every match."""
    finite = np.isfinite(distance)
    by_partner = distance[finite.any(axis=1)].T[finite.any(axis=0)].tolist()

    @cache
    def best(at, sizes):
        if at == len(by_partner):
            if skip_cost is not None:
                return 0, 0, skip_cost * (len(distance) - sum(sizes))
            return sizes.count(0) - len(sizes), -sum(sizes), 0.0
        options = [best(at + 1, sizes)]
        for i, length in enumerate(by_partner[at]):
            if sizes[i] < ratio and length < np.inf:
                served, pairs, total = best(at + 1, (*sizes[:i], sizes[i] + 1, *sizes[i + 1 :]))
                options.append((served, pairs, total + length))
        return min(options)

    return best(0, (0,) * int(finite.any(axis=1).sum()))


def achieved(distance, units, partners, ratio):
    assert len(set(partners)) == len(partners)
    assert np.bincount(units, minlength=1).max() <= ratio
    return -len(set(units)), -len(units), distance[units, partners].sum()


def pairs_of(result):
    assert all(part.dtype == np.intp for part in result)
    return list(zip(*result, strict=True))


@pytest.mark.quick_every(5)
@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("distance", ["score", "mahalanobis"])
@pytest.mark.parametrize("kind", KINDS)
def test_greedy_is_the_plain_rule(kind, distance, replace):
    for seed, n in enumerate([*range(2, 62), 300, 700, 900]):
        problem = draw(seed, n, kind, distance)
        assert pairs_of(match_sets(**problem, replace=replace)) == slow_greedy(problem, replace), seed


def test_the_sweep_carries_over_its_blocks(monkeypatch):
    monkeypatch.setattr(on_score, "_BLOCK", 7)
    for seed in range(10):
        problem = draw(seed, 100, "duplicated", "score")
        assert pairs_of(match_sets(**problem)) == slow_greedy(problem, replace=False)


@pytest.mark.quick_every(5)
@pytest.mark.parametrize("distance", ["score", "mahalanobis"])
@pytest.mark.parametrize("kind", KINDS)
def test_optimal_is_the_best_of_all_matches(kind, distance):
    for seed in range(80):
        problem = draw(seed, 2 + seed % 11, kind, distance)
        table, ratio = all_distances(**problem), problem["ratio"]
        got = achieved(table, *match_sets(**problem, method="optimal"), ratio)
        assert got == pytest.approx(exhaustive(table, ratio), abs=1e-9), seed


@pytest.mark.quick_every(5)
@pytest.mark.parametrize("distance", ["score", "mahalanobis"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_skip_cost_gives_the_best_subset(kind, distance):
    for seed in range(60):
        problem = draw(seed, 2 + seed % 11, kind, distance) | {"method": "optimal"}
        table, cost = all_distances(**problem), [0, 0.1, 0.7, 2, 500][seed % 5]
        units, partners = match_sets(**problem | {"ratio": 1}, skip_cost=cost)
        total = achieved(table, units, partners, 1)[2] + cost * (len(table) - len(units))
        assert total == pytest.approx(exhaustive(table, 1, cost)[2], abs=1e-8), seed

        # The same units stay at any ratio, and get the best sets that they can.
        more = match_sets(**problem | {"ratio": 2}, skip_cost=cost)
        assert set(more[0]) == set(units)
        assert achieved(table, *more, 2) == pytest.approx(exhaustive(table[units], 2), abs=1e-9), seed


@pytest.mark.parametrize("distance", ["score", "mahalanobis"])
@pytest.mark.parametrize("kind", KINDS)
def test_optimal_agrees_with_a_dense_solver_across_batches(kind, distance):
    for seed in range(3):
        problem = draw(seed, 900, kind, distance) | {"ratio": 1, "strata": np.arange(900) % (1 + 20 * seed)}
        table = all_distances(**problem)
        rows = np.minimum(table[problem["focal"]], 1e5)
        best = rows[linear_sum_assignment(rows)]
        best = best[best < 1e5]
        got = achieved(table, *match_sets(**problem, method="optimal"), 1)
        assert got[1:] == pytest.approx((-len(best), best.sum()), abs=1e-6)


@pytest.mark.parametrize("distance", ["score", "mahalanobis"])
def test_optimal_with_replacement_takes_the_nearest(distance):
    for seed in range(20):
        problem = draw(seed, 40, "continuous", distance)
        nearest, table = slow_greedy(problem, replace=True), all_distances(**problem)
        assert pairs_of(match_sets(**problem, method="optimal", replace=True)) == nearest
        kept = [pair for pair in nearest if table[pair[0]].min() <= 0.3]
        assert pairs_of(match_sets(**problem, method="optimal", replace=True, skip_cost=0.3)) == kept


@pytest.mark.parametrize("replace", [False, True])
def test_a_pair_at_just_the_skip_cost_is_made(replace):
    logit, focal = np.array([0.1, 0.4]), np.array([True, False])
    for cost, pairs in [(0.3, 1), (0.2999, 0), (1e308, 1), (np.inf, 1)]:
        assert len(match_sets(logit, focal, method="optimal", skip_cost=cost, replace=replace)[0]) == pairs


@pytest.mark.parametrize("method", ["greedy", "optimal"])
@pytest.mark.parametrize("points", [None, np.ones((7, 2)), np.empty((7, 0))])
def test_rank_decides_between_identical_rows(method, points):
    logit, focal, backward = np.zeros(7), np.arange(7) < 2, np.arange(7)[::-1]
    options = {"points": points, "method": method}
    assert pairs_of(match_sets(logit, focal, **options)) == [(0, 2), (1, 3)]
    assert pairs_of(match_sets(logit, ~focal, **options)) == [(2, 0), (3, 1)]
    assert pairs_of(match_sets(logit, focal, rank=backward, **options)) == [(0, 5), (1, 6)]
    assert pairs_of(match_sets(logit, ~focal, rank=backward, **options)) == [(5, 0), (6, 1)]


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_rounding_does_not_break_a_tie(order):
    x, focal = np.array([0.2, 0.1, 0.3])[order], np.array([True, False, False])
    assert pairs_of(match_sets(x, focal)) == [(0, 1)]
    assert pairs_of(match_sets(x, focal, points=whiten(x[:, None], focal))) == [(0, 1)]


@pytest.mark.parametrize("mahalanobis", [False, True])
def test_heavy_ties_pair_off_in_row_order(mahalanobis):
    rng = np.random.default_rng(0)
    cell, focal = rng.integers(0, 20, 100_000), rng.random(100_000) < 0.3
    points = whiten(np.eye(20)[cell], focal) if mahalanobis else None
    units, partners = match_sets(cell / 7, focal, points=points)
    for level in range(20):
        mine = cell[units] == level
        assert partners[mine].tolist() == np.flatnonzero(~focal & (cell == level))[: mine.sum()].tolist()
    assert len(units) == focal.sum()


@pytest.mark.parametrize("method", ["greedy", "optimal"])
@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("distance", ["score", "mahalanobis"])
def test_progress_adds_up_and_can_cancel(method, replace, distance):
    def cancel(_):
        raise TimeoutError

    for seed in range(4):
        problem, ticks = draw(seed, 400, "continuous", distance) | {"method": method, "replace": replace}, []
        match_sets(**problem, tick=ticks.append)
        assert sum(ticks) == problem["focal"].sum()
        assert all(type(step) is int and step >= 0 for step in ticks)
    with pytest.raises(TimeoutError):
        match_sets(**problem, tick=cancel)


@pytest.mark.parametrize("method", ["greedy", "optimal"])
@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("points", [None, np.eye(4)])
def test_the_fewest_and_the_most_pairs(method, replace, points):
    logit, focal = np.arange(4.0), np.array([True, False, False, False])
    options = {"method": method, "replace": replace, "points": points}
    for barrier in {"caliper": 0}, {"strata": focal.astype(int)}, {"eligible": focal}, {"eligible": ~focal}:
        assert pairs_of(match_sets(logit, focal, **options, **barrier)) == []
    assert pairs_of(match_sets(logit[:0], focal[:0], method=method)) == []
    assert sorted(match_sets(logit, focal, ratio=10**30, **options)[1]) == [1, 2, 3]


def test_the_input_is_left_alone():
    problem = draw.__wrapped__(1, 200, "duplicated", "mahalanobis")
    for value in problem.values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    whiten(problem["points"], problem["focal"])
    for method in "greedy", "optimal":
        assert len(match_sets(**problem, method=method)[0])
        assert len(match_sets(**problem | {"points": None}, method=method)[0])


def test_optimal_refuses_what_is_too_large(monkeypatch):
    rng = np.random.default_rng(0)
    logit, focal = rng.normal(size=30_000), rng.random(30_000) < 0.4
    with pytest.raises(DataError, match=r'too large.*40,000,000 candidate pairs.*method="greedy".*exact=') as caught:
        match_sets(logit, focal, method="optimal")
    assert caught.value.code == "too_large"
    assert Option("method", "greedy") in message_of(caught.value).parts
    assert len(match_sets(logit, focal, method="optimal", strata=np.arange(30_000) % 1000)[0]) > 10_000
    monkeypatch.setattr(optimal, "MOST_WORK", 1e6)
    with pytest.raises(DataError, match=r"too large.*steps"):
        match_sets(logit, focal, method="optimal", caliper=0.001)


@pytest.mark.parametrize(
    "remedy",
    [{"method": "greedy"}, {"strata": np.arange(300) % 10}, {"caliper": 0.05}, {"ratio": 1}],
    ids=["greedy", "exact", "caliper", "ratio"],
)
def test_each_remedy_for_too_large_a_problem_works(remedy, monkeypatch):
    monkeypatch.setattr(optimal, "MOST_PAIRS", 25_000)
    problem = {"logit": np.linspace(0, 1, 300), "focal": np.arange(300) % 3 == 0, "method": "optimal", "ratio": 2}
    with pytest.raises(DataError, match="too large"):
        match_sets(**problem)
    assert len(set(match_sets(**problem | remedy)[0])) == 100


@pytest.mark.parametrize("values", [{"logit": np.array([0, np.inf])}, {"points": np.array([[0], [np.nan]])}])
def test_values_that_are_not_finite_are_refused(values):
    with pytest.raises(DataError, match=r"finite.*1 row") as caught:
        match_sets(**{"logit": np.zeros(2), "focal": np.array([True, False])} | values)
    assert caught.value.code == "invalid_values"


@pytest.fixture
def covariates():
    rng = np.random.default_rng(3)
    focal = rng.random(80) < 0.4
    numbers = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 3)) + focal[:, None]
    return np.column_stack([numbers, np.eye(4)[rng.integers(0, 4, 80)][:, 1:]]), focal


def test_whitening_gives_the_pooled_mahalanobis_distance(covariates):
    x, focal = covariates
    pooled = sum((group.sum() - 1) * np.cov(x[group].T) for group in (focal, ~focal)) / (len(x) - 2)
    np.testing.assert_allclose(pdist(whiten(x, focal)), pdist(x, "mahalanobis", VI=np.linalg.inv(pooled)), rtol=1e-10)


def test_whitening_ignores_units(covariates):
    x, focal = covariates
    moved = x * [1e-200, 1e200, -1, 1, 1, 1] + [0, 0, 1e10, 1e10, -1e14, 0]
    np.testing.assert_allclose(pdist(whiten(moved, focal)), pdist(whiten(x, focal)), atol=1e-4)


def test_whitening_ignores_redundant_columns(covariates):
    x, focal = covariates
    rounding = np.where(np.arange(80) % 2, 0.3, 0.1 + 0.2)
    extra = [1 - x[:, 3:].sum(axis=1), np.zeros(80), np.full(80, 0.1), rounding, 0.1 * focal, x[:, 0] - x[:, 1] + 1e10]
    points = whiten(np.column_stack([x, *extra]), focal)
    assert points.shape == x.shape
    np.testing.assert_allclose(pdist(points), pdist(whiten(x, focal)), atol=1e-4)


def test_whitening_keeps_nearly_collinear_terms():
    rng = np.random.default_rng(0)
    year, focal = rng.integers(1950, 2020, 200).astype(float)[:, None], rng.random(200) < 0.5
    raw, centred = (whiten(base ** [1, 2, 3], focal) for base in (year, year - 1985))
    np.testing.assert_allclose(pdist(raw), pdist(centred), atol=1e-4)


@pytest.mark.parametrize("x", [np.ones((5, 2)), np.empty((5, 0)), np.eye(2), np.empty((0, 3))])
def test_whitening_without_variation_gives_no_columns(x):
    assert whiten(x, np.arange(len(x)) < 1).shape == (len(x), 0)


def test_whitening_refuses_nan():
    with pytest.raises(DataError, match=r"finite.*1 row"):
        whiten(np.array([[0.0], [1], [np.nan], [2]]), np.arange(4) < 2)
