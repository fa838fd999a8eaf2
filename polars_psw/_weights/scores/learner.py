"""Scores from a scikit-learn-style classifier, cross-fitted so that no row is scored by a model that saw it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Message, Option, Remedy
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.term_learner import TermLearner
from polars_psw._data.selection import group_of
from polars_psw._data.sources.source import Gathering, Source
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column
from polars_psw._spec.options import Learner
from polars_psw._spec.roles import Roles, refuse_frequency
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.classifiers import fitted_copy, routes_metadata
from polars_psw._weights.scores.cross_fitting import Folds, features, training_order
from polars_psw._weights.scores.scorer import ScoreModel, Scorer


class LearnerModel(ScoreModel):
    """The score model that cross-fits a `psw.Learner` on a design's terms."""

    origin = "a Learner"

    def __init__(self, learner: Learner, roles: Roles) -> None:
        refuse_frequency(roles, "A Learner deals the copies of a row to different folds")
        self._learner = learner
        self._specs = roles.terms
        self.folds = Folds.of(roles, learner.folds, learner.seed)
        self._routing = routes_metadata()  # asked now, since a lazy result is worked out on another thread

    @property
    def columns(self) -> list[Column]:
        return [self.folds.tickets]

    @property
    def gathering(self) -> Gathering:
        instead = Message("use a parametric model, or score the rows elsewhere and pass ", Option("score", ...))
        return Gathering("A Learner", instead)

    def fit(self, row_weights: RowWeights, terms: TermLearner, source: Source, before: Scorer | None) -> Plan[Scorer]:
        encoding = before.encoding if before else None
        if encoding is None:
            encoding = Encoding((yield from terms.fit(self._specs)), lasting=True)
        return (yield from self.train(encoding, row_weights))

    def train(self, encoding: Encoding, row_weights: RowWeights) -> Plan[Scorer]:
        """Fit a copy of the classifier without each fold."""

        def rows(block: Block) -> list[tuple[Any, ...]]:
            weight = row_weights.fitting(block)
            parts = features(encoding, block), group_of(block), weight, block.array(self.folds.tickets.key)
            return [tuple(part[weight != 0] for part in parts)]

        x, z, weight, tickets = (np.concatenate(part) for part in zip(*(yield from total(rows)), strict=True))
        if not x.shape[1]:
            raise DataError("A Learner needs at least one covariate that varies.", code="bad_argument")
        folds = self.folds.held_out(tickets, z, weight)
        order = training_order([weight, folds, z, *x.T], self._learner.seed)
        classifiers = {}
        for held_out in np.unique(self.folds.predicting(tickets)).tolist():
            rest = order[folds[order] != held_out]
            if len(np.unique(z[rest])) < row_weights.groups:
                raise FitError(
                    "Cross-fitting needs every group outside each fold, but a group lies within one fold. ",
                    Remedy("It has too few rows or clusters for a Learner: use the logistic model."),
                    code="empty_group",
                )
            classifiers[held_out] = fitted_copy(
                self._learner.classifier, x[rest], z[rest], weight[rest], seed=self._learner.seed, routing=self._routing
            )
        _check_probabilities(classifiers[held_out], x[:100], row_weights.groups)
        return LearnedScores(model=self, encoding=encoding, classifiers=classifiers, row_weights=row_weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedScores(Scorer):
    """Each row's scores, from the classifier that was trained without its fold."""

    model: LearnerModel
    encoding: Encoding
    classifiers: dict[int, Any]
    row_weights: RowWeights

    @property
    def lasting(self) -> bool:  # type: ignore[override]
        return not self.row_weights.is_replicate

    def _scores(self, block: Block) -> Floats:
        x, groups = features(self.encoding, block), self.row_weights.groups
        folds = self.model.folds.predicting(block.array(self.model.folds.tickets.key))
        e = np.full((groups, block.height), 1 / groups)  # stays only on rows that are left out
        for fold, classifier in self.classifiers.items():
            if (rows := folds == fold).any():
                e[:, rows] = np.asarray(classifier.predict_proba(x[rows]), dtype=float).T
        return e

    def refit(self, row_weights: RowWeights, source: Source) -> Plan[Scorer]:
        return self.model.train(self.encoding, row_weights)


def _check_probabilities(classifier: Any, x: Floats, groups: int) -> None:
    found = np.asarray(classifier.predict_proba(x), dtype=float)
    if found.shape != (len(x), groups) or not (np.allclose(found.sum(axis=1), 1, atol=1e-4) and found.min() >= 0):
        raise DataError(
            f"predict_proba must give {groups} probabilities for each row, adding up to 1.", code="bad_argument"
        )
