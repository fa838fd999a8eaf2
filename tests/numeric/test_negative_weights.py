"""Row weights of either sign, as in the replicate weights of some surveys."""

from dataclasses import replace

import numpy as np
import pytest
from numeric.array_blocks import FAMILIES, STORAGE, simulate
from numpy.testing import assert_allclose
from scipy import optimize

from polars_psw._base.errors import FitError
from polars_psw._numeric.matrix import assemble

pytestmark = pytest.mark.usefixtures("overflow_is_silent")

# A rare level's responses and weights.
NO_MAXIMUM = {
    "ones negative": ([1, 1, 0, 0], [0.5, -1, 1, 1]),
    "ones barely negative": ([1, 1, 0, 0], [1, -1.0001, 1, 1]),
    "ones cancel": ([1, 1, 0, 0], [1, -1, 1, 1]),
    "all negative": ([1, 1, 0, 0], [-1, -1, -1, -1]),  # its root is a saddle point
    "one negative row": ([1, 1, 0, 0], [-1, 0, 0, 0]),
}


def signed_weights(*shape):
    rng = np.random.default_rng(5)
    return rng.uniform(0.5, 2, shape) * np.where(rng.random(shape) < 0.05, -0.5, 1)


def root(model):
    found = optimize.root(model.score, np.zeros(model.size), tol=1e-13)
    assert np.abs(found.fun).max() < 1e-9
    return found.x


def with_rare_level(family, y, weight):
    model = simulate(family).with_level(y, weight)
    model.numbers[: len(y)] = model.numbers[0]
    return model


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 1e-3)])
@pytest.mark.parametrize("storage", STORAGE)
def test_the_gram_matrix(storage, dtype, error):
    model = simulate("logit")
    for weights in signed_weights(300), -np.ones(300), np.arange(300) % 2 == 0:
        expected = model.x.T * weights @ model.x
        assert_allclose(assemble(model.matrix(storage).gram(weights, dtype)), expected, atol=error)


def test_a_row_of_negative_weight_is_in_use():
    model = replace(simulate("logit"), weight=signed_weights(300) * (np.arange(300) >= 10))
    assert_allclose(model.passes().run(model.likelihood.gram()), model.x[10:].T @ model.x[10:])


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_is_the_root_of_the_score_equations(family, storage):
    model = replace(simulate(family), weight=signed_weights(300) * (np.arange(300) >= 10))
    fit = model.fit(model.passes(2, storage))
    assert_allclose(fit.beta, root(model), atol=1e-10)
    slope = optimize.approx_fprime(fit.beta, model.score)
    assert_allclose(fit.information.solve(-slope), np.eye(model.size), atol=1e-5)


def test_steering_and_reuse_reach_the_same_root():
    model = replace(simulate("logit"), weight=signed_weights(300))
    assert_allclose(model.fit(steer=model.x.T @ model.x / 4, reuse=True).beta, root(model), atol=1e-10)


def test_a_start_where_the_likelihood_curves_upward_reaches_the_maximum():
    model = simulate("logit").with_level([1, 0, 1], [2, 2, -1])
    model.numbers[:3, 1:] = [[0, 0], [0, 0], [7, 0]]
    start = np.append(simulate("logit").fit().beta, -4)
    assert model.passes().run(model.likelihood.measure(start, information=True)).information[-1, -1] < 0
    assert_allclose(model.fit(start=start).beta, root(model), atol=1e-10)


@pytest.mark.parametrize("family", ["logit", "probit", "multinomial", "nested_logit", "poisson"])
def test_a_separated_level_of_positive_total_weight_reaches_its_limit(family):
    model = with_rare_level(family, [0, 0, 0], [1, 1, -0.5])
    fit = model.fit()
    assert np.flatnonzero((fit.escape.reshape(-1, 6) @ model.x.T).any(axis=0)).tolist() == [0, 1, 2]
    assert_allclose(fit.beta.reshape(-1, 6)[:, :5].ravel(), root(model.take(slice(3, None))), atol=1e-10)


def test_a_negative_row_on_the_other_side_prevents_separation():
    model = with_rare_level("logit", [0, 0, 1], [1, 1, -1e-9])
    with pytest.raises(FitError, match="no maximum"):
        model.fit()


@pytest.mark.parametrize("case", NO_MAXIMUM)
@pytest.mark.parametrize("family", ["logit", "probit", "multinomial", "nested_logit", "poisson"])
def test_a_fit_without_a_maximum_fails_quickly_and_the_remedies_work(family, case):
    model = with_rare_level(family, *NO_MAXIMUM[case])
    passes = model.passes(1)
    with pytest.raises(FitError, match="negative weights outweigh") as caught:
        model.fit(passes)
    assert caught.value.code == "no_maximum"
    assert passes.count < 50
    for mended in replace(model, level=model.level % 3), replace(model, weight=np.maximum(model.weight, 0)):
        assert_allclose(mended.score(mended.fit(mended.passes(1)).beta), 0, atol=1e-9)


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("weight", [[1, 1, -3], [1, 1, -2], [0.1, 0.2, -0.3]], ids=["negative", "zero", "rounding"])
def test_least_squares_fails_if_a_level_has_no_positive_total_weight(weight, reference):
    model = with_rare_level("gaussian", [1, 2, 4], weight)
    with pytest.raises(FitError) as caught:
        replace(model, level=3 - model.level if reference else model.level).fit()
    assert caught.value.code == "no_maximum"


@pytest.mark.parametrize("family", ["logit", "gaussian"])
def test_collinear_terms_are_not_taken_for_cancelled_ones(family):
    model = replace(simulate(family), weight=signed_weights(300))
    twinned = replace(model, numbers=model.numbers[:, [0, 1, 2, 2]])
    assert_allclose(twinned.x @ twinned.fit().beta, model.x @ root(model), atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-12, 1e-9])
@pytest.mark.parametrize("family", ["logit", "probit", "multinomial", "nested_logit"])
def test_replicates_at_once_are_the_roots(family, tolerance):
    model, multipliers = simulate(family), signed_weights(3, 300)
    betas, converged = model.refit(multipliers, tolerance)
    assert converged.all()
    assert_allclose(betas, [root(replace(model, weight=row)) for row in multipliers], atol=1e-8)


@pytest.mark.parametrize("tolerance", [1e-12, 1e-3])
def test_replicates_without_a_maximum_are_handed_back_quickly(tolerance):
    model = with_rare_level("logit", [1, 1, 0, 0], 1.0)
    multipliers = np.ones((len(NO_MAXIMUM) + 1, 300))
    multipliers[0] = np.linspace(0.5, 1.5, 300)
    multipliers[1:, :4] = [weight for _, weight in NO_MAXIMUM.values()]
    passes = model.passes()
    assert model.refit(multipliers, tolerance, passes)[1].tolist() == [True] + [False] * len(NO_MAXIMUM)
    assert passes.count < 30


def test_a_negative_replicate_of_a_separated_fit_is_handed_back():
    multipliers = np.ones((2, 300))
    multipliers[1, :3] = -1
    assert with_rare_level("logit", [1, 1, 1], 1.0).refit(multipliers)[1].tolist() == [True, False]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
@pytest.mark.parametrize("change", [0, 1e-9, 1e-6, 1e-4])
def test_a_replicate_that_starts_at_or_near_its_root_does_not_wander(change, tolerance):
    model = simulate("logit")
    multipliers = 1 + change * np.random.default_rng(0).normal(size=(20, 300))
    passes = model.passes()
    betas, converged = model.refit(multipliers, tolerance, passes)
    assert converged.all()
    assert_allclose(betas[0], root(replace(model, weight=multipliers[0])), atol=1e-6)
    assert passes.count < 10
