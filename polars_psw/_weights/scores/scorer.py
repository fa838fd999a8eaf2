"""The two protocols behind a design's scores: a model that can be fitted, and the scorer that its fit gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from polars_psw._base.errors import DataError, PswError
from polars_psw._base.messages import Option, Part
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.term_learner import TermLearner
from polars_psw._data.sources.source import Gathering, Source
from polars_psw._numeric.adjustment import FAR
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, finished
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._spec.columns import Column
from polars_psw._spec.terms import TermSpec
from polars_psw._weights.fitted_model import FittedModel
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.regression import ScoreRegression


class Scorer(ABC):
    """Fitted scores for any block of the rows that they were fitted on."""

    lasting = True  # whether they are worth keeping between passes, as a replicate's are not
    encoding: Encoding | None = None  # the terms that they come from
    infinite_weight: type[PswError] = DataError  # whose fault it is if a row has no chance of being in its own group

    def scores(self, block: Block) -> Floats:
        """Each group's score (groups × rows)."""
        return block.memo(self, partial(self._scores, block), lasting=self.lasting)

    @abstractmethod
    def _scores(self, block: Block) -> Floats: ...

    def log_odds(self, block: Block) -> Floats:
        """The log-odds of each other group against the reference (groups − 1 × rows)."""
        logs = np.maximum(np.log(self.scores(block)), -FAR)
        return np.asarray(logs[1:] - logs[0])

    def predictors(self, block: Block) -> Floats:
        """The linear predictors (groups − 1 × rows): the scores on the scale of their fit, by default the log-odds."""
        return self.log_odds(block)

    def separated(self, block: Block) -> Mask:
        """Rows that have no chance of being in some group."""
        return np.asarray((self.scores(block) == 0).any(axis=0))

    @property
    def stages(self) -> tuple["Scorer", ...]:
        """The first scores, then each recalibration of them, ending with these."""
        return (self,)

    @property
    def regression(self) -> ScoreRegression | None:
        """The regression behind the scores, whose terms and coefficients a saved model holds; None if there is none."""
        return None

    @property
    def models(self) -> tuple[FittedModel, ...]:
        """The fits whose predictors give the scores, for the sandwich to count; none if they are taken as known."""
        return ()

    def chain(self, block: Block, slope: Floats) -> dict[FittedModel, Floats]:
        """Turn derivatives in the log scores (groups × rows) into ones in the predictors of `models` (k × rows)."""
        return {}

    @abstractmethod
    def refit(self, row_weights: RowWeights, source: Source) -> Plan["Scorer"]:
        """Refit the model, with the same terms, on a replicate's weights."""

    def refit_many(
        self, multipliers: Callable[[Block], Floats], replicates: list[RowWeights], tolerance: float
    ) -> Plan[list["Scorer | None"]]:
        """Refit many replicates at once, where that is quicker. None marks each that is left to `refit`.

        `multipliers` gives the replicates' factors on its own row weights (replicates × rows).
        """
        return finished([None] * len(replicates))


@dataclass(frozen=True, kw_only=True)
class PlainRegression:
    """The family and terms of a score model that is plain maximum likelihood, and so can be solved in a stack."""

    family: type[GroupFamily]
    specs: list[TermSpec]


class ScoreModel(ABC):
    """An unfitted score model: a regression, a learner, or columns of scores made elsewhere."""

    origin: Part  # where a message says that they come from
    is_parametric = False  # the sandwich can count its fit, and more terms can be added to it
    is_refitted = True  # a replicate can fit it again
    _can_be_stacked: ClassVar[bool]

    @property
    def columns(self) -> list[Column]:
        """The columns that the model reads beside the design's own."""
        return []

    def __init_subclass__(cls, *, can_be_stacked: bool = False) -> None:
        """Record `can_be_stacked` for this class alone. It is not inherited, since a subclass may add a penalty."""
        cls._can_be_stacked = can_be_stacked

    def for_stacking(self) -> PlainRegression | None:
        """The regression that may be solved in its place, many subgroups at a time; None if each needs `fit`."""
        return self._plain_regression() if self._can_be_stacked else None

    def _plain_regression(self) -> PlainRegression:
        raise NotImplementedError

    @property
    def gathering(self) -> Gathering | None:
        """Its need of all rows at once, if it cannot be fitted in passes."""
        return None

    @abstractmethod
    def fit(self, row_weights: RowWeights, terms: TermLearner, source: Source, before: Scorer | None) -> Plan[Scorer]:
        """Fit the model to one selection of rows. In the refit after trimming, `before` is the untrimmed fit."""


@dataclass(frozen=True, eq=False)
class OutsideScores(Scorer, ScoreModel):
    """Scores made elsewhere, read from one column for the treated group or from a column for each group.

    There is nothing to fit, so one object is both the model and its scorer.
    """

    keys: list[str]
    origin = Option("score", ...)
    is_refitted = False

    def _scores(self, block: Block) -> Floats:
        e = [block.values(key) for key in self.keys]
        return np.stack([1 - e[0], e[0]] if len(e) == 1 else e)

    def fit(self, row_weights: RowWeights, terms: TermLearner, source: Source, before: Scorer | None) -> Plan[Scorer]:
        return finished(self)

    def refit(self, row_weights: RowWeights, source: Source) -> Plan[Scorer]:
        return finished(self)
