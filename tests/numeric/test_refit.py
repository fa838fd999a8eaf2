"""Many replicates at once, against the full solver on each."""

from dataclasses import replace

import numpy as np
import pytest
from numeric.array_blocks import STORAGE, simulate
from numpy.testing import assert_allclose

from polars_psw._numeric.solver import refit, replicate_gradients

pytestmark = pytest.mark.usefixtures("overflow_is_silent")


def bootstrap(count, n=300):
    return np.random.default_rng(2).poisson(1, (count, n)).astype(float)


def one_by_one(model, multipliers):
    return np.array([replace(model, weight=model.weight * row).fit().beta for row in multipliers])


@pytest.mark.parametrize(("tolerance", "error"), [(1e-20, 1e-8), (1e-8, 2e-4)])
@pytest.mark.parametrize("family", ["logit", "probit", "multinomial", "nested_logit"])
def test_each_replicate_is_the_full_solvers_fit(family, tolerance, error):
    model = replace(simulate(family), weight=np.linspace(0.5, 2, 300))
    betas, converged = model.refit(bootstrap(4), tolerance)
    assert converged.all()
    assert_allclose(betas, one_by_one(model, bootstrap(4)), atol=error)


@pytest.mark.parametrize("storage", STORAGE)
def test_blocks_pieces_and_storage_change_nothing(storage, monkeypatch):
    model = simulate("logit")
    whole, _ = model.refit(bootstrap(5), passes=model.passes(1))
    monkeypatch.setattr(replicate_gradients, "AT_ONCE", 200)
    split, converged = model.refit(bootstrap(5), passes=model.passes(3, storage))
    assert converged.all()
    assert_allclose(split, whole, atol=1e-8)


def test_replicates_share_their_passes():
    model = simulate("logit")
    passes = model.passes()
    assert model.refit(bootstrap(100), passes=passes)[1].all()
    assert passes.count < 25


def test_a_replicate_with_the_full_weights_keeps_the_full_fit():
    model = simulate("logit")
    betas, converged = model.refit(np.array([np.ones(300), np.full(300, 3.0)]))
    assert converged.all()
    assert_allclose(betas, [model.fit().beta] * 2, atol=1e-12)


def test_rows_that_the_full_fit_separates_stay_separated():
    model = simulate("logit").with_level([1] * 8)
    betas, converged = model.refit(bootstrap(3))
    assert converged.all()
    assert (betas @ model.x[:8].T).min() > 700
    assert_allclose(betas[:, :5], one_by_one(model, bootstrap(3))[:, :5], atol=1e-8)


@pytest.mark.parametrize("tolerance", [1e-20, 1e-8])
def test_a_completely_separated_replicate_is_handed_back(tolerance):
    model, multipliers = simulate("logit"), bootstrap(3)
    multipliers[1] = model.y == (model.numbers[:, 1] > 0)
    assert model.refit(multipliers, tolerance)[1].tolist() == [True, False, True]


def test_a_replicate_that_runs_out_of_steps_is_handed_back(monkeypatch):
    monkeypatch.setattr(refit, "MOST_STEPS", 3)
    assert simulate("logit").refit(np.vstack([bootstrap(1), np.ones(300)]))[1].tolist() == [False, True]


def test_all_are_handed_back_where_outliers_hold_a_terms_information():
    model = simulate("logit")
    model.numbers[:2, 1], model.y[:2] = 1e6, [0, 1]
    passes = model.passes()
    assert not model.refit(bootstrap(3), passes=passes)[1].any()
    assert passes.count == 0


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_a_replicate_that_loses_one_side_of_a_level_goes_straight_to_its_limit(family):
    model, multipliers = simulate(family).with_level([1] * 5 + [0]), bootstrap(4)
    multipliers[:, :5], multipliers[:, 5] = 1, [0, 1, 0, 2]
    passes = model.passes()
    betas, converged = model.refit(multipliers, passes=passes)
    assert converged.all()
    assert passes.count < 22
    assert ((betas @ model.x[:5].T).min(axis=1) > 30).tolist() == [True, False, True, False]
    assert_allclose(betas[:, :5], one_by_one(model, multipliers)[:, :5], atol=1e-8)
