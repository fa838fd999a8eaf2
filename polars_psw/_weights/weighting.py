"""Rows with their scores, and the weights that an estimand gives them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from polars_psw._base.errors import DataError, FitError, PswError
from polars_psw._base.messages import Name, Option, Remedy, Wording, say
from polars_psw._engine.batches import Block
from polars_psw._engine.selection import Domain, group_of
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.estimands import Target
from polars_psw._spec.tilts import Arrays, Unweighted
from polars_psw._weights.dropout import Dropout
from polars_psw._weights.fitted_model import FittedModel, Slopes, summed
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scorer import Scorer
from polars_psw._weights.trimming import Trim


class Weights(ABC):
    """The weights of the analysed rows under one estimand, and how they move with the fits behind them."""

    @property
    @abstractmethod
    def models(self) -> tuple[FittedModel, ...]:
        """The latest fits whose predictors they are made from. These may rest on others."""

    @abstractmethod
    def weights(self, block: Block) -> Floats:
        """Each row's weight."""

    @abstractmethod
    def population(self, block: Block) -> Floats:
        """Every row's weight in the target population, whatever its group."""

    @abstractmethod
    def slopes(self, block: Block, weight: Floats, population: Floats | None = None) -> Slopes:
        """From derivatives in the logs of `weights` and `population` (q × rows), to those in the fits' predictors."""

    @abstractmethod
    def reweighted(self, row_weights: RowWeights) -> "Weights":
        """On a replicate's row weights, with every fit held fixed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredRows:
    """The analysed rows of the sample or of one replicate, with all that was fitted to give them weights."""

    row_weights: RowWeights
    scorer: Scorer
    trim: Trim | None = None
    rebalanced: Mapping[Target, Weights | FitError] = field(default_factory=dict)  # for the question's own targets

    @property
    def first_scorer(self) -> Scorer:
        """The first fit of all: before any trimming or recalibration."""
        return self.scorer.stages[0] if self.trim is None else self.trim.scorer

    def untrimmed(self) -> "ScoredRows":
        """The same scores, with the trimmed rows back in."""
        return ScoredRows(row_weights=replace(self.row_weights, screen=None), scorer=self.scorer)

    def reweighted(self, row_weights: RowWeights) -> "ScoredRows":
        """On a replicate's row weights, with every fit held fixed."""
        found = self.rebalanced.items()
        moved = {target: w if isinstance(w, FitError) else w.reweighted(row_weights) for target, w in found}
        return replace(self, row_weights=row_weights, rebalanced=moved)


@dataclass(frozen=True)
class Weighting:
    """Scored rows and a target population: the `Weights` of its scores, after any rebalancing and any dropout.

    Making one raises the `FitError` of a target that the rebalancing could not reach.
    """

    scored: ScoredRows
    target: Target
    domain: Domain | None = None  # the rows that have weight, if not all do
    dropout: Dropout | None = None
    balanced: Weights = field(init=False, compare=False)  # the weights before the domain and the dropout

    def __post_init__(self) -> None:
        scored, target = self.scored, self.target
        balanced = scored.rebalanced[target] if target.is_rebalanced else ScoreWeights(scored, target)
        if isinstance(balanced, FitError):
            raise copy.copy(balanced)
        object.__setattr__(self, "balanced", balanced)

    @property
    def has_later_fits(self) -> bool:
        """Whether anything was fitted to give the weights, beside the scores."""
        return self.target.is_rebalanced or self.dropout is not None

    @property
    def models(self) -> tuple[FittedModel, ...]:
        """See `Weights`."""
        if self.dropout is None or self.dropout.fit is None:
            return self.balanced.models
        return (*self.balanced.models, self.dropout)

    def weights(self, block: Block) -> Floats:
        """See `Weights`."""
        if self.domain is None and self.dropout is None:
            return self.balanced.weights(block)

        def compute() -> Floats:
            w = self._within(block, self.balanced.weights(block))
            return w if self.dropout is None else np.where(w != 0, w * self.dropout.factors(block), 0.0)

        return block.memo(self, compute)

    def population(self, block: Block) -> Floats:
        """See `Weights`. Rows that have no outcome are part of it."""
        return self._within(block, self.balanced.population(block))

    def slopes(self, block: Block, weight: Floats, population: Floats | None = None) -> Slopes:
        """See `Weights`."""
        slopes = self.balanced.slopes(block, weight, population)
        if self.dropout is None:
            return slopes
        return slopes | {self.dropout: weight[:, None] * self.dropout.log_slope(block)}

    def _within(self, block: Block, values: Floats) -> Floats:
        return values if self.domain is None else values * self.domain(block)


@dataclass(frozen=True)
class ScoreWeights(Weights):
    """The weights that the scores alone give: a row's sampling weight, times h/e for its own group."""

    scored: ScoredRows
    target: Target

    @property
    def models(self) -> tuple[FittedModel, ...]:
        return () if isinstance(self.target.tilt, Unweighted) else self.scored.scorer.models

    def weights(self, block: Block) -> Floats:
        # A rebalancing visits them in every pass, so they are then worth keeping.
        lasting = self.target.is_rebalanced and not self.scored.row_weights.is_replicate
        return block.memo(self, lambda: self._weights(block), lasting=lasting)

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
            clipped = Wording(python="psw.clipped", command="clipped(ALPHA)")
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


def is_unidentified(weighting: ScoreWeights) -> Plan[bool]:
    """Whether separated rows carry weight in this target population."""
    scorer, row_weights = weighting.scored.scorer, weighting.scored.row_weights

    def weighted(block: Block) -> int:
        counted = weighting.weights(block) > 1e-6 * row_weights.sampling(block)
        return int(np.count_nonzero(scorer.separated(block) & counted))

    return bool((yield from total(weighted)))
