"""A control that is matched several times is still one person."""

import numpy as np
import polars as pl
import pytest
from helpers import X, numbers, same, warns
from scipy.special import expit

REUSE = {"replace": True, "caliper": None}


@pytest.fixture(scope="module")
def matched(toy):
    return toy.with_row_index("person").psw.match("z", X, **REUSE)


def test_match_unit_numbers_the_distinct_rows(toy, matched):
    people = matched["person"].n_unique()
    assert people == matched["match_unit"].n_unique() == matched.n_unique(["person", "match_unit"]) < matched.height
    assert "match_unit" not in toy.psw.match("z", X, caliper=None).columns


def test_summary_counts_people(toy):
    tudor = toy.with_row_index("person").psw.tudor("z", X, **REUSE)
    people = tudor.weights().group_by("z", "person").agg(w=pl.col("balancing_weight").sum())
    share = pl.col("w").max() / pl.col("w").sum()
    expected = people.group_by("z").agg(n=pl.len(), ess=pl.col("w").psw.ess(), max_weight_share=share).sort("z")
    found = tudor.summary().filter(estimand="ato").sort("group")
    for column in ("n", "ess", "max_weight_share"):
        assert found[column].to_list() == pytest.approx(expected[column].to_list())


def test_a_design_that_ignores_reuse_or_weights_is_warned(toy, matched):
    with warns("matching_ignored", "match_unit"):
        matched.psw.wate("z", X, "y")
    several = toy.filter((pl.col("z") == 0) | (pl.col("half") == "x")).psw.match("z", X, ratio=2, caliper=None)
    with warns("matching_ignored", 'base_weight="match_weight"'):
        several.psw.wate("z", X, "y")
    weighted = several.psw.wate("z", X, "y", base_weight="match_weight")
    same(numbers(several.psw.wate("z", X, "y", base_weight=2 * pl.col("match_weight"))), numbers(weighted))


def test_the_plain_chain_and_the_remedy_are_silent(toy, matched):
    assert toy.psw.match("z", X, caliper=None).psw.wate("z", X, "y").height == 1
    chained = matched.psw.wate("z", X, "y", base_weight="match_weight", cluster="match_unit")
    assert chained["estimate"].item() == pytest.approx(toy.psw.tudor("z", X, **REUSE).wate("y")["estimate"].item())


@pytest.mark.slow
def test_the_manuals_chain_covers_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        a, b = rng.normal(size=(2, 1000))
        z = rng.random(1000) < expit(a - 0.5 * b)
        frame = pl.DataFrame({"a": a, "b": b, "z": z, "y": z + a + b + rng.normal(size=1000)})
        rows = frame.psw.match("z", ["a", "b"], **REUSE)
        effect = rows.psw.wate("z", ["a", "b"], "y", base_weight="match_weight", cluster="match_unit")
        covered.append(effect["conf_low"].item() < 1 < effect["conf_high"].item())
    assert 0.92 <= np.mean(covered) <= 0.98
