"""Outcome models that are a user's own regressor or classifier."""

import numpy as np
import polars as pl
import pytest
from helpers import THREE, X, fails, same, shuffling
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import polars_psw as psw


class Known(RegressorMixin, BaseEstimator):
    """Predicts the first term, whatever it is shown."""

    def fit(self, x, y, sample_weight=None):
        return self

    def predict(self, x):
        return x[:, 0]


def test_the_estimate_is_the_augmented_one(toy):
    design = toy.psw.design("z", X)
    rows = design.weights("ate")
    expected = rows.select((pl.col("y") - pl.col("a")).psw.wate("z", "balancing_weight")).item()
    found = design.wate("y", "ate", augment=psw.Outcome(model=Known()), se="sandwich")
    assert found["estimate"].item() == pytest.approx(expected)
    assert found["std_error"].item() == pytest.approx(
        design.wate(pl.col("y") - pl.col("a"), "ate", se="sandwich")["std_error"].item()
    )


def test_no_row_is_predicted_by_a_model_that_saw_it(toy):
    design = toy.psw.design("z", X)
    memorised = design.wate("y", "ate", augment=psw.Outcome(model=KNeighborsRegressor(1)))
    assert memorised["std_error"].item() > design.wate("y", "ate", augment=True)["std_error"].item()


@pytest.mark.parametrize(
    ("outcome", "family", "model"), [("y", "gaussian", LinearRegression()), ("yes", "binomial", LogisticRegression())]
)
def test_it_is_near_the_regression_that_it_imitates(toy, outcome, family, model):
    design = toy.psw.design("k", X, groups=THREE, survey=psw.Survey("w"))
    learned, fitted = (design.wate(outcome, augment=psw.Outcome(family=family, model=own)) for own in (model, None))
    assert ((learned["estimate"] - fitted["estimate"]).abs() < 0.4 * fitted["std_error"]).all()
    assert learned["std_error"].to_numpy() == pytest.approx(fitted["std_error"].to_numpy(), rel=0.15)


def test_it_composes(toy):
    def ask(frame, **options):
        design = frame.psw.design("z", X, model=psw.Learner(LogisticRegression(), folds=3, seed=4), by="half")
        return design.rebalance().wate(
            ["y", "visits"], ["ato", "att"], augment=psw.Outcome(model=LinearRegression()), **options
        )

    same(ask(shuffling(toy)), ask(toy), 1e-7)
    assert ask(toy, se=psw.Bootstrap(3, kind="fractional"))["std_error"].is_between(0.01, 1).all()


def test_overlap_weights_with_learned_scores_have_no_first_order_error_in_their_target():
    rng, n = np.random.default_rng(0), 40_000
    x = rng.normal(size=n)
    e = expit(x)
    z = rng.random(n) < e
    frame = pl.DataFrame({"x": x, "z": z, "y": z * x + rng.normal(0, 0.1, n), "off": expit(x + 0.3)})
    found = frame.psw.design("z", "x", score="off").wate("y", augment=psw.Outcome(model=LinearRegression()))
    truth, naive = (np.average(x, weights=score * (1 - score)) for score in (e, expit(x + 0.3)))
    assert abs(found["estimate"].item() - truth) < abs(naive - truth) / 3


def test_refusals(toy):
    for code, finding, options in [
        ("bad_argument", "is a classifier", {"model": LogisticRegression()}),
        ("bad_argument", "predict_proba", {"model": LinearRegression(), "family": "binomial"}),
        ("bad_argument", "regressor object", {"model": LinearRegression}),
        ("unsupported", "offset", {"model": LinearRegression(), "offset": "w"}),
    ]:
        with fails(code, finding):
            psw.Outcome(**options)
    augment = psw.Outcome(model=DummyRegressor())
    with fails("unsupported", "frequency"):
        toy.psw.wate("z", X, "y", augment=augment, frequency="visits")
    with fails("too_large", "memory_limit"):
        toy.psw.wate("z", X, "y", augment=augment, memory_limit=1)
