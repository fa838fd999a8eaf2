"""The rows of a fit with their scores, and their weights under each estimand."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from polars_psw._base.errors import DataError, FitError, PswError
from polars_psw._base.messages import Function, Name, Option, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._data.selection import Domain, group_of
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.tilts import Arrays, Cut, Unweighted
from polars_psw._weights.fitted_model import FittedModel, Slopes, summed
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.scorer import Scorer


class Weights(ABC):
    """The weights of the analysed rows under one estimand, and their derivatives in the fits behind them.

    The first are `ScoreWeights`. Each later step wraps those of the step before, so they form an ordered product.
    """

    @property
    @abstractmethod
    def models(self) -> tuple[FittedModel, ...]:
        """The fits whose predictors enter the weights, for the sandwich to count. These may rest on others."""

    @abstractmethod
    def weights(self, block: Block) -> Floats:
        """Each row's weight."""

    @abstractmethod
    def population(self, block: Block) -> Floats:
        """Each row's weight in the target population, whatever its group."""

    @abstractmethod
    def slopes(self, block: Block, weight: Floats, population: Floats | None = None) -> Slopes:
        """Turn derivatives in the logs of `weights` and `population` (q × rows) into ones in the fits' predictors."""

    @abstractmethod
    def reweighted(self, row_weights: RowWeights) -> "Weights":
        """The same weights times a replicate's multipliers, with every fit held fixed."""

    def product(self) -> list["Weights"]:
        """The weights as they were after each step, ending with these."""
        return [self]


@dataclass(frozen=True, eq=False, kw_only=True)
class MultipliedWeights(Weights):
    """The weights `before`, each times a factor of its own row. The target population is left as it was.

    A subclass gives `factors`. If those come from a fit, it also gives `fits` and `log_slopes`.
    """

    before: Weights

    # A row whose factor is 0 would still count in `n`, in outcome models and in the model of dropout.
    may_be_zero: ClassVar[bool] = False

    @abstractmethod
    def factors(self, block: Block) -> Floats:
        """Each row's factor."""

    @property
    def fits(self) -> tuple[FittedModel, ...]:
        """The fits that the factors come from. With none, the sandwich takes the factors as known."""
        return ()

    def log_slopes(self, block: Block) -> dict[FittedModel, Floats]:
        """For each of `fits`, the derivative of each row's log factor in its predictors (k × rows)."""
        return {}

    @property
    def models(self) -> tuple[FittedModel, ...]:
        return *self.before.models, *self.fits

    def weights(self, block: Block) -> Floats:
        def compute() -> Floats:
            before = self.before.weights(block)
            factors = np.where(before != 0, self.factors(block), 1.0)
            if not (factors.min() >= 0 if self.may_be_zero else factors.min() > 0) or factors.max() == np.inf:
                raise DataError(
                    f"A step must multiply each weight by a finite number above 0, but {type(self).__name__} has "
                    f"factors from {factors.min():.6g} to {factors.max():.6g}. Correct the columns that it reads.",
                    code="invalid_values",
                )
            return np.asarray(before * factors)

        return block.memo(self, compute)

    def population(self, block: Block) -> Floats:
        return self.before.population(block)

    def slopes(self, block: Block, weight: Floats, population: Floats | None = None) -> Slopes:
        own = {model: weight[:, None] * slope for model, slope in self.log_slopes(block).items()}
        return summed(self.before.slopes(block, weight, population), own)

    def reweighted(self, row_weights: RowWeights) -> Self:
        return replace(self, before=self.before.reweighted(row_weights))

    def product(self) -> list[Weights]:
        return [*self.before.product(), self]


@dataclass(frozen=True, eq=False)
class Trimming:
    """The rule that leaves out extreme scores: the scores before the refit, and where they are cut."""

    scorer: Scorer
    cut: Cut
    lasting: bool

    def keeps(self, block: Block) -> Mask:
        """Whether each row stays."""

        def compute() -> Mask:
            return np.asarray(self.cut.keeps(list(self.scorer.scores(block)), Arrays()))

        return block.memo(self, compute, lasting=self.lasting)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredRows:
    """The analysed rows of the sample or of one replicate, with their scores and their weights.

    A step that fails for one estimand or outcome leaves its error in place of the weights, so that the others go on.
    """

    row_weights: RowWeights
    scorer: Scorer
    trim: Trimming | None = None
    weights: Mapping[Target, Weights | FitError] = field(default_factory=dict)  # for the call's estimands
    # Where an outcome has a step of its own, such as one for its dropout, these take the place of `weights`.
    outcome_weights: Mapping[tuple[Target, Column], Weights | FitError] = field(default_factory=dict)
    outcome_fits: Mapping[Column, FittedModel] = field(default_factory=dict)  # what that step fitted

    @property
    def first_scorer(self) -> Scorer:
        """The scores of the first fit, before any trimming or recalibration."""
        return self.scorer.stages[0] if self.trim is None else self.trim.scorer

    def tilted(self, targets: Sequence[Target]) -> "ScoredRows":
        """The same rows, with the weights that their scores give under these estimands."""
        return replace(self, weights={target: ScoreWeights(self, target) for target in targets})

    def untrimmed(self) -> "ScoredRows":
        """The same scores, with the trimmed rows back in."""
        return ScoredRows(row_weights=replace(self.row_weights, screen=None), scorer=self.scorer)

    def reweighted(self, row_weights: RowWeights) -> "ScoredRows":
        """The same rows under a replicate's multipliers, with every fit held fixed."""

        def moved(weights: Weights | FitError) -> Weights | FitError:
            return weights if isinstance(weights, FitError) else weights.reweighted(row_weights)

        return replace(
            self,
            row_weights=row_weights,
            weights={target: moved(weights) for target, weights in self.weights.items()},
            outcome_weights={key: moved(weights) for key, weights in self.outcome_weights.items()},
        )


@dataclass(frozen=True)
class Weighting:
    """The final weights that an estimator uses: those of one estimand after every step, and 0 outside any domain.

    Making one raises the `FitError` of any step that failed for this estimand or outcome.
    """

    scored: ScoredRows
    target: Target
    domain: Domain | None = None
    outcome: Column | None = None  # given only if it has weights of its own
    final: Weights = field(init=False, compare=False)

    def __post_init__(self) -> None:
        scored, target = self.scored, self.target
        final = scored.weights[target] if self.outcome is None else scored.outcome_weights[target, self.outcome]
        if isinstance(final, FitError):
            raise copy.copy(final)
        object.__setattr__(self, "final", final)

    @property
    def has_later_steps(self) -> bool:
        """Whether any step has changed the weights that the scores gave."""
        return not isinstance(self.final, ScoreWeights)

    @property
    def models(self) -> tuple[FittedModel, ...]:
        """The fits whose predictors enter the weights, for the sandwich to count."""
        return self.final.models

    def weights(self, block: Block) -> Floats:
        """Each row's final weight; 0 outside the domain."""
        if (domain := self.domain) is None:
            return self.final.weights(block)
        return block.memo(self, lambda: self.final.weights(block) * domain(block))

    def population(self, block: Block) -> Floats:
        """Each row's weight in the target population, which includes rows with no outcome; 0 outside the domain."""
        weights = self.final.population(block)
        return weights if self.domain is None else weights * self.domain(block)

    def slopes(self, block: Block, weight: Floats, population: Floats | None = None) -> Slopes:
        """Turn derivatives in the logs of `weights` and `population` (q × rows) into ones in the fits' predictors."""
        return self.final.slopes(block, weight, population)


@dataclass(frozen=True)
class ScoreWeights(Weights):
    """The weights that the scores alone give: a row's sampling weight, times h/e for its own group."""

    scored: ScoredRows
    target: Target

    @property
    def models(self) -> tuple[FittedModel, ...]:
        return () if isinstance(self.target.tilt, Unweighted) else self.scored.scorer.models

    def weights(self, block: Block) -> Floats:
        # A rebalancing reads them in every pass, so they are then worth keeping.
        lasting = self.target.is_rebalanced and not self.scored.row_weights.is_replicate
        return block.memo(self, partial(self._weights, block), lasting=lasting)

    def population(self, block: Block) -> Floats:
        return self._population(block)[0]

    def reweighted(self, row_weights: RowWeights) -> "ScoreWeights":
        return ScoreWeights(self.scored.reweighted(row_weights), self.target)

    def slopes(self, block: Block, weight: Floats, population: Floats | None = None) -> Slopes:
        scorer = self.scored.scorer
        if not self.models:
            return {}

        def of_weight() -> dict[FittedModel, Floats]:
            return scorer.chain(block, self.target.tilt.slope(scorer.scores(block), group_of(block), _on(block)))

        slopes = {model: weight[:, None] * own for model, own in block.memo((self, "slope"), of_weight).items()}
        if population is None:
            return slopes
        of_population = scorer.chain(block, self._population(block)[1])
        return summed(slopes, {model: population[:, None] * own for model, own in of_population.items()})

    def _weights(self, block: Block) -> Floats:
        e, z = self.scored.scorer.scores(block), group_of(block)
        in_each = np.array([self.target.tilt.weight(list(e), j, _on(block)) for j in range(len(e))])
        # A gather, since choosing by `where` mispredicts a branch on every other row.
        return self._times_sampling(block, in_each.take(z * np.intp(len(z)) + np.arange(len(z))))

    def _population(self, block: Block) -> tuple[Floats, Floats]:
        def compute() -> tuple[Floats, Floats]:
            h, elasticity = self.target.tilt.target(self.scored.scorer.scores(block), group_of(block), _on(block))
            return self._times_sampling(block, h), elasticity

        return block.memo((self, "population"), compute)

    def _times_sampling(self, block: Block, w: Floats) -> Floats:
        sampling = self.scored.row_weights.sampling(block)
        if not (w.min() >= 0 and w.max() < np.inf):
            w = np.where(sampling != 0, w, 0.0)
            if (bad := ~((w >= 0) & (w < np.inf))).any():
                raise self._fault(block, w, int(bad.argmax()))
        return w * sampling

    def _fault(self, block: Block, w: Floats, row: int) -> PswError:
        name, scorer = self.target.name, self.scored.scorer
        e = scorer.scores(block)[:, row]
        score = f"{e[1]:.6g}" if len(e) == 2 else ", ".join(f"{value:.6g}" for value in e)
        if e[group_of(block)[row]] < 1e-300:
            finding = say(
                "Weights must be finite, but a {row} has no chance of being in its own group (its score is {score}), "
                "so its {name} weight is infinite. ",
                score=score,
                name=name,
            )
            clipped = Function("clipped", "alpha")
            remedy = Remedy('Use "ato", which is bounded, or ', clipped, " or ", Option("trim", ...), ".")
            return scorer.infinite_weight(finding, remedy, code="infinite_weight")
        found = "negative" if w[row] < 0 else "infinite"
        if np.isnan(w[row]):
            found = "null or NaN"
        return DataError(
            f"A tilt must be finite and not negative, but that of {name!r} is {found} at a row with score {score}. "
            "Correct the tilt; if it reads a column with nulls, fill them or leave those rows out with subset.",
            code="invalid_values",
        )


def _on(block: Block) -> Arrays:
    return Arrays(block.own_columns)


def require_weight(totals: Floats, estimand: str, names: list[Name]) -> None:
    """Raise unless each group's total weight is above 0. `names` are the groups'."""
    if not (totals > 0).all():
        finding = say(
            "Every group needs some weight, but {estimand} gives none to group {group}. ",
            estimand=Name("estimand", estimand),
            group=names[int(totals.argmin())],
        )
        raise FitError(finding, Remedy("Choose a wider target population."), code="empty_group")
