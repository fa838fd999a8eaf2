"""Learners are treated as scikit-learn would treat them."""

import numpy as np
import polars as pl
import pytest
import sklearn
from helpers import X, fails, same
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import AdaBoostClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import polars_psw as psw


def scores(frame, classifier, covariates=X, **options):
    return frame.psw.propensity("z", covariates, model=psw.Learner(classifier, folds=2), **options)["propensity"]


def logistic():
    return LogisticRegression(C=1e6, tol=1e-8)


def scaled():
    return make_pipeline(StandardScaler(), logistic())


def test_a_classifier_that_cross_validates_inside_is_not_handed_sorted_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    frame = pl.DataFrame({"x": x, "z": rng.random(3000) < expit(1.5 * x)}).sort("x")
    found = scores(frame, CalibratedClassifierCV(logistic(), cv=3), ["x"])
    assert (found - expit(1.5 * frame["x"].to_numpy())).abs().mean() < 0.03


def test_the_order_of_the_rows_changes_no_score(toy):
    classifier = CalibratedClassifierCV(logistic(), cv=2)
    assert scores(toy.reverse(), classifier).reverse().equals(scores(toy, classifier))


WRAPPERS = {
    "search": lambda: GridSearchCV(logistic(), {"C": [1e6]}, cv=2),
    "vote": lambda: VotingClassifier([("a", logistic()), ("b", logistic())], voting="soft"),
    "pipeline": lambda: make_pipeline(StandardScaler(), logistic()),
    "vote of a pipeline": lambda: VotingClassifier([("a", scaled())], voting="soft"),
    "mixed vote": lambda: VotingClassifier([("a", scaled()), ("b", logistic())], voting="soft"),
    "one against the rest": lambda: OneVsRestClassifier(logistic()),
    "scored search": lambda: GridSearchCV(OneVsRestClassifier(scaled()), {}, scoring="neg_log_loss", cv=2),
    "search of a pipeline": lambda: GridSearchCV(make_pipeline(StandardScaler(), logistic()), {"memory": [None]}, cv=2),
}


@pytest.mark.quick_every(3)
@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("wrapper", WRAPPERS.values(), ids=list(WRAPPERS))
def test_weights_reach_the_classifier_inside_a_wrapper(toy, wrapper, routing):
    tilted = toy.with_columns(w=pl.col("w") * (1 + 3 * pl.col("z")))
    expected = scores(tilted, logistic(), base_weight="w")
    assert expected.mean() > scores(tilted, logistic()).mean() + 0.2
    with sklearn.config_context(enable_metadata_routing=routing):
        assert (scores(tilted, wrapper(), base_weight="w") - expected).abs().max() < 1e-4


@pytest.mark.parametrize("wrap", [lambda m: StackingClassifier([("a", m)]), CalibratedClassifierCV])
def test_a_pipeline_inside_a_wrapper_is_weighted_as_its_last_step_would_be(toy, wrap):
    tilted = toy.with_columns(w=pl.col("w") * (1 + 3 * pl.col("z")))
    found, expected = (scores(tilted, wrap(inner), base_weight="w") for inner in (scaled(), logistic()))
    assert (found - expected).abs().max() < 1e-4
    assert not sklearn.get_config()["enable_metadata_routing"]


def test_the_model_that_takes_no_weights_is_the_one_named(toy):
    vote = VotingClassifier([("a", KNeighborsClassifier()), ("b", logistic())], voting="soft")
    with fails("unsupported", "KNeighborsClassifier.fit takes no sample_weight"):
        scores(toy, vote, base_weight="w")


def test_a_fault_is_laid_to_the_weights_only_if_the_model_fits_without_them(toy):
    class Fussy(LogisticRegression):
        def fit(self, x, z, sample_weight=None):
            if sample_weight is not None:
                raise ValueError("Not today.")
            return super().fit(x, z)

    with fails("unsupported", r"Fussy cannot use them \(Not today\)"):
        scores(toy, Fussy(), base_weight="w")
    with fails("unsupported", "VotingClassifier cannot pass them on"):
        scores(toy, VotingClassifier([("a", Fussy())], voting="soft"), base_weight="w")
    for broken, cause in [(LogisticRegression(C=-1), "'C' parameter"), (AdaBoostClassifier(scaled()), "Pipeline")]:
        with pytest.raises(ValueError, match=cause) as caught:
            scores(toy, broken, base_weight="w")
        assert not isinstance(caught.value, psw.PswError)


def test_predict_proba_may_appear_on_fitting(toy):
    stack = StackingClassifier([("a", logistic())], cv=2)
    assert not hasattr(stack, "predict_proba")
    assert np.corrcoef(scores(toy, stack, base_weight="w"), scores(toy, logistic(), base_weight="w"))[0, 1] > 0.95


def test_classifiers_that_cannot_serve_are_refused(toy):
    with fails("bad_argument", "predict_proba"):
        scores(toy, LinearSVC())
    with fails("unsupported", "KNeighborsClassifier.fit takes no sample_weight"):
        scores(toy, GridSearchCV(KNeighborsClassifier(), {"n_neighbors": [20]}), base_weight="w")


class Remembering(ClassifierMixin, BaseEstimator):
    """Like a warm start, it adds each fit to the last."""

    def fit(self, x, z):
        self.seen_ = np.append(getattr(self, "seen_", []), z)
        self.classes_ = np.unique(z)
        return self

    def predict_proba(self, x):
        return np.tile([1 - self.seen_.mean(), self.seen_.mean()], (len(x), 1))


def test_a_fitted_classifier_is_cloned_and_left_as_it_was(toy):
    used = Remembering().fit(None, np.ones(1000))
    same(scores(toy, used).to_frame(), scores(toy, Remembering()).to_frame())
    assert len(used.seen_) == 1000
