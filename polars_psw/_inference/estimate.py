"""What every estimator returns: values and their influence. None has variance code of its own."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from polars_psw._base.messages import Part
from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan
from polars_psw._numeric.variance.curves import CurveInfluence
from polars_psw._weights.fitted_model import FittedModel, Slopes
from polars_psw._weights.weighting import ScoredRows, Weighting


@dataclass(frozen=True)
class Influence:
    """The derivatives of q estimates in each row's log weights and predictors, with every fit held fixed."""

    weight: Floats  # in the logarithm of each row's balancing weight (q × rows)
    population: Floats | None = None  # in that of its weight in the target population (q × rows)
    slopes: Slopes = field(default_factory=dict)  # in the predictors of the estimator's own fits

    def direct(self) -> Floats:
        """The derivative in the logarithm of each row's sampling weight, which is a factor of both weights."""
        return self.weight if self.population is None else self.weight + self.population

    def combined(self, matrix: Floats) -> "Influence":
        """The influence of `matrix` times the estimates."""
        return Influence(
            weight=np.dot(matrix, self.weight),
            population=None if self.population is None else np.dot(matrix, self.population),
            slopes={model: np.tensordot(matrix, slope, 1) for model, slope in self.slopes.items()},
        )


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The weighted regression whose coefficients an estimate reports, for the small-sample correction.

    A row's leverage there takes the place that its share of the weight has in a mean.
    """

    fit: FittedModel
    transform: Floats  # from the fit's own coefficients to the values (q × size)

    def leverage(self, block: Block) -> Floats:
        """The leverage of one copy of each row."""
        return block.memo((self.fit, "leverage"), lambda: self.fit.leverage(block))

    def loadings(self, block: Block) -> Floats:
        """The absolute derivative of each value in each row's outcome, on the scale of the link (q × rows).

        For a mean, that would be the row's share of the weight.
        """
        moves = self.fit.moves(block, self.fit.solve(self.transform))[:, 0]
        return np.asarray(np.abs(moves * self.fit.curvature(block)[0, 0]))


@dataclass(frozen=True)
class TwoValued:
    """Each group's mean of an outcome that takes only the values `low` and `high`.

    `means` has an entry for each group, or is q × groups if the q values do not share them.
    """

    means: Floats
    low: float = 0.0
    high: float = 1.0

    @property
    def proportions(self) -> Floats:
        """Each group's proportion with the higher value."""
        return (self.means - self.low) / (self.high - self.low)


@dataclass(frozen=True, kw_only=True)
class Observed:
    """The outcome whose variation within the groups a standard error measures."""

    values: Callable[[Block, slice], Floats]  # of some of a block's rows
    subject: Part  # in a message
    is_of_times: bool = False
    poles: tuple[float, ...] = ()  # where the scale is infinite, so that intervals widen by themselves near there

    @classmethod
    def of_column(cls, key: str, subject: Part, poles: tuple[float, ...] = ()) -> Self:
        """The `Observed` whose values are those of the column `key`."""
        return cls(values=lambda block, rows: block.values(key)[rows], subject=subject, poles=poles)


@dataclass(frozen=True, kw_only=True)
class WeightedGroups:
    """The weighted rows that q estimates compare, for the small-sample correction and the checks of the weights."""

    weighting: Weighting
    totals: Floats  # each group's weight
    compared: Mask  # the groups that each value rests on (q × groups)
    among: Callable[[Block], Mask] | None = None  # the rows that count, if not all do
    two_valued: TwoValued | None = None  # if the values are its means, or each a later group's less an earlier one's
    observed: Observed | None = None  # if too few events would make the interval too narrow
    followed: Floats | None = None  # the share of each group's weight whose outcome is known, if some are censored
    coefficients: Coefficients | None = None  # if the values are those of a regression

    @property
    def is_of_risks(self) -> bool:
        """Whether the outcome is 0/1."""
        return self.two_valued is not None and (self.two_valued.low, self.two_valued.high) == (0, 1)

    @property
    def key(self) -> Hashable:
        """A cache key, which is equal for any two `WeightedGroups` that give the same shares."""
        return self.weighting, self.among

    def share(self, block: Block) -> Floats:
        """The share of its own group's weight that one copy of each row has."""

        def compute() -> Floats:
            row_weights = self.weighting.scored.row_weights
            weights = np.where(self.totals > 0, 1 / self.totals, 0.0).take(group_of(block))
            weights *= self.weighting.weights(block)
            if row_weights.frequency is not None:
                weights /= row_weights.copies(block)
            return weights if self.among is None else weights * self.among(block)

        return block.memo((self.key, "share"), compute)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimator's q values and their influence.

    The values are on the scale on which their intervals are made, with NaN where there is none.
    """

    values: Floats
    influence: Callable[[Block], Influence] | CurveInfluence[Block]
    weighting: Weighting | None  # through which the scores act; None if they do not
    weighted_groups: WeightedGroups | None  # None if it compares no weighted groups, and so is never corrected
    models: tuple[FittedModel, ...] = ()  # its own fits, such as an outcome model
    is_augmented: bool = False  # an outcome model adjusts for what the weights leave
    derivatives: dict[FittedModel, Floats] = field(default_factory=dict)  # in coefficients (q × size), if known already
    details: dict[str, Floats] = field(default_factory=dict)  # what its table shows beside the values

    def observing(self, observed: Observed) -> Self:
        """A copy that records the outcome behind the estimate, so that it is checked for too few events."""
        assert self.weighted_groups is not None
        return replace(self, weighted_groups=replace(self.weighted_groups, observed=observed))

    def transformed(self, values: Floats, jacobian: Floats, *, differences: bool = False) -> Self:
        """The estimate of a function of these values, by the delta method, from its `values` and `jacobian`.

        The Jacobian is new q × old q.

        `differences` says that it only picks values or subtracts them, so that proportions stay proportions.
        """
        own, weighted_groups = self.influence, self.weighted_groups
        if weighted_groups is not None:
            compared = np.dot(jacobian != 0, weighted_groups.compared)
            weighted_groups = replace(
                weighted_groups, compared=compared, two_valued=weighted_groups.two_valued if differences else None
            )
        assert callable(own), "a curve is not transformed"
        return replace(
            self,
            values=values,
            weighted_groups=weighted_groups,
            influence=lambda block: own(block).combined(jacobian),
            derivatives={model: jacobian @ derivative for model, derivative in self.derivatives.items()},
        )


Estimator: TypeAlias = Callable[[ScoredRows], Plan[Estimate]]
