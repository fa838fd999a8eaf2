"""Limits come early, and the remedy that a message gives is one that works."""

import numpy as np
import polars as pl
import pytest
from helpers import ROW, X, fails, numbers, same, simulate, warns

import polars_psw as psw


def test_coefficients_are_counted_before_memory_is_asked_for():
    frame = simulate(20_000).with_columns(site=(ROW % 1999).cast(pl.String) + "s", arm=ROW % 30)
    with fails("too_large", "coefficients"):
        frame.psw.wate("arm", ["site"], "y", groups=list(range(30)))


def test_a_formula_gets_a_hint(toy):
    with pytest.raises(psw.DataError, match=r'\["a", "b"\]'):
        toy.psw.wate("z", "a + b", "y")


def test_no_covariates_are_an_empty_list(toy):
    with pytest.raises(psw.DataError, match=r"\[\]"):
        toy.psw.design("z")
    same(numbers(toy.psw.wate("z", [], "y")), numbers(toy.psw.wate("z", X, "y", "unweighted")))


def test_neither_of_two_codes_is_presumed_to_be_the_treated(toy):
    with fails("treatment_values", r"treated=1.*treated=2"):
        toy.with_columns(z=2 - pl.col("z")).psw.wate("z", X, "y")


def test_a_dose_is_told_to_make_groups(toy):
    with fails("treatment_values", "dose") as caught:
        toy.psw.wate("w", X, "y")
    assert "stray" not in str(caught.value)


def test_no_wider_caliper_is_offered_where_there_is_none(toy):
    with warns("unmatched") as caught:
        toy.psw.match("z", X, caliper=None, focal="control")
    assert "caliper" not in str(caught[0].message)


def test_trimming_most_rows_is_warned(toy):
    with warns("heavy_trim"):
        toy.psw.wate("z", X, "y", trim=0.42)


def test_a_bootstrap_says_that_it_cannot_refit_outside_scores(toy):
    with warns("scores_not_refitted"):
        toy.psw.wate("z", X, "y", score=1 / (1 + np.e ** -pl.col("a")), se=psw.Bootstrap(10))


@pytest.mark.parametrize("step", [lambda rows: rows.psw.match("z", X, caliper=None), lambda rows: rows])
def test_write_weights_knows_the_input_behind_a_chain(toy, tmp_path, step):
    psw.Design(toy, "z", X).write_weights(tmp_path)
    before = pl.read_parquet(tmp_path)
    chained = step(pl.scan_parquet(tmp_path).drop("propensity", "balancing_weight"))
    with fails("overwrites_input"):
        chained.psw.design("z", X).write_weights(tmp_path)
    assert pl.read_parquet(tmp_path).equals(before)
