"""An outcome model that is a user's own regressor or classifier, cross-fitted within each group."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Name, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.selection import group_of
from polars_psw._data.sources.source import Gathering
from polars_psw._methods.effects.outcome_model import Predictions
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.columns import Column
from polars_psw._spec.options import Learner
from polars_psw._spec.roles import Roles, refuse_frequency
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.classifiers import fitted_copy, routes_metadata
from polars_psw._weights.scores.cross_fitting import Folds, features, training_order

_SUBJECT = "The model of an Outcome"


class OutcomeLearner:
    """A user's model, with the folds of the design's `Learner`, or else those that a `Learner` has by default."""

    def __init__(self, model: Any, family: str, roles: Roles, covariates: list[Column]) -> None:
        refuse_frequency(roles, "Cross-fitting deals the copies of a row to different folds")
        self._model = model
        self._classifies = family == "binomial"
        dealer = roles.model if isinstance(roles.model, Learner) else Learner
        self._seed = dealer.seed
        self._routing = routes_metadata()  # asked now, since a lazy result is worked out on another thread
        self._folds_of = partial(Folds.of, roles, dealer.folds, dealer.seed, others=covariates)
        self._folds: dict[Column, Folds] = {}

    def folds(self, outcome: Column) -> Folds:
        """The folds of one outcome."""
        if outcome not in self._folds:
            self._folds[outcome] = self._folds_of(outcome)
        return self._folds[outcome]

    @property
    def gathering(self) -> Gathering:
        """Its need of all rows at once, to train the model."""
        return Gathering(_SUBJECT, "leave model out for a regression")

    def train(
        self, outcome: Column, encoding: Encoding, row_weights: RowWeights, names: list[Name]
    ) -> Plan["LearnedOutcomes"]:
        """Fit a copy to each group without each fold, with the sampling and base weights. `names` are the groups'."""
        dealt = self.folds(outcome)

        def rows(block: Block) -> list[tuple[Any, ...]]:
            weight, tickets = row_weights.sampling(block), block.array(dealt.tickets.key)
            parts = features(encoding, block), block.values(outcome.key), group_of(block), weight, tickets
            return [tuple(part[weight != 0] for part in parts)]

        x, y, z, weight, tickets = (np.concatenate(part) for part in zip(*(yield from total(rows)), strict=True))
        if not x.shape[1]:
            raise DataError(f"{_SUBJECT} needs at least one covariate that varies.", code="bad_argument")
        folds = dealt.held_out(tickets, z, weight)
        order = training_order([y, weight, folds, z, *x.T], self._seed)
        copies = {}
        for held_out in np.unique(dealt.predicting(tickets)).tolist():
            for group, name in enumerate(names):
                rest = order[(folds[order] != held_out) & (z[order] == group)]
                if not len(rest):
                    raise FitError(
                        "Cross-fitting needs every group outside each fold, ",
                        say("but group {group} lies within one fold. ", group=name),
                        Remedy("It has too few rows or clusters to learn from: leave model out, for a regression."),
                        code="empty_group",
                    )
                copies[held_out, group] = self._fitted(x[rest], y[rest], weight[rest])
        return LearnedOutcomes(learner=self, outcome=outcome, encoding=encoding, copies=copies, row_weights=row_weights)

    def predict(self, fitted: Any, x: Floats) -> Floats:
        """Each row's predicted mean outcome, from one fitted copy of the model."""
        if isinstance(fitted, float):
            return np.full(len(x), fitted)
        found = np.asarray(fitted.predict_proba(x) if self._classifies else fitted.predict(x), dtype=float)
        found = found[:, -1] if self._classifies and found.ndim == 2 else found
        if found.size != len(x) or not np.isfinite(found).all():
            raise DataError(f"{_SUBJECT} must predict one finite number for each row.", code="bad_argument")
        return found.ravel()

    def _fitted(self, x: Floats, y: Floats, weight: Floats) -> Any:
        """A fitted copy; or just the outcome, if that never varies, which a classifier would refuse."""
        if (y == y[0]).all():
            return float(y[0])
        response, method = (y.astype(int), "predict_proba") if self._classifies else (y, "predict")
        return fitted_copy(self._model, x, response, weight, method=method, seed=self._seed, routing=self._routing)


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedOutcomes(Predictions):
    """Each row's predictions, from the copies that were trained without its fold."""

    learner: OutcomeLearner
    outcome: Column
    encoding: Encoding
    copies: dict[tuple[int, int], Any]  # by fold and group
    row_weights: RowWeights

    def predictions(self, block: Block) -> Floats:
        def compute() -> Floats:
            dealt = self.learner.folds(self.outcome)
            x, folds = features(self.encoding, block), dealt.predicting(block.array(dealt.tickets.key))
            out = np.zeros((self.row_weights.groups, block.height))  # 0 stays only on rows that are left out
            for (fold, group), fitted in self.copies.items():
                if (rows := folds == fold).any():
                    out[group, rows] = self.learner.predict(fitted, x[rows])
            return out

        return block.memo(self, compute, lasting=not self.row_weights.is_replicate)
