"""The outcome model of an augmented estimate: one regression for each group, on its own rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.log import log
from polars_psw._base.messages import Function, Message, Name, Remedy, name_list, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.groups import needs_every_group
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import Plan, both, together, total
from polars_psw._numeric.solver.likelihood import Likelihood, ModelRows
from polars_psw._numeric.solver.newton import Fit, SeparationError, least_squares, maximise
from polars_psw._numeric.solver.regressions import REGRESSIONS
from polars_psw._spec.columns import Column
from polars_psw._weights.fitted_model import FittedModel
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.scores.start import independent_terms

CERTAIN = 800.0  # a linear predictor whose mean is exactly 0 or 1
_ITS_TERMS = Function("Outcome")


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeModel:
    """An outcome, the terms that are to predict it, and the family of the regression."""

    outcome: Column
    encoding: Encoding
    family: str
    offset: str | None  # the key of its column

    def rows(self, block: Block, weight: Floats) -> ModelRows:
        """The block's model matrix, outcome, weights and offset, as a likelihood takes them."""
        offset = None if self.offset is None else block.values(self.offset)[None]
        return ModelRows(self.encoding.matrix(block), block.values(self.outcome.key), weight, offset)

    def totals(self, block: Block, weights: Floats) -> Floats:
        """The sums (k × 4) of 1, y, 1 − y and the offset, under k weights (k × rows). For Poisson, of exp(offset)."""
        y = block.values(self.outcome.key)
        offset = np.zeros(block.height) if self.offset is None else block.values(self.offset)
        exposure = np.exp(offset) if self.family == "poisson" else offset
        return np.asarray(weights @ np.column_stack([np.ones(block.height), y, 1 - y, exposure]))


class Predictions(ABC):
    """A fitted outcome model of any kind."""

    outcome: Column

    @abstractmethod
    def predictions(self, block: Block) -> Floats:
        """Each row's mean outcome in each group (groups × rows)."""

    def errors(self, block: Block) -> Floats:
        """Each row's outcome, less its prediction in its own group."""
        own = np.take_along_axis(self.predictions(block), group_of(block)[None].astype(np.intp), 0)[0]
        return np.asarray(block.values(self.outcome.key) - own)


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeRegressions(Predictions, FittedModel):
    """The fitted regressions. To the sandwich they are one fit, with a predictor for each group."""

    model: OutcomeModel
    outcome: Column
    row_weights: RowWeights
    beta: Floats  # groups × terms
    fits: list[Fit | None]  # None where the outcome is constant at the edge of its range

    def predictions(self, block: Block) -> Floats:
        def compute() -> Floats:
            eta = self.model.rows(block, np.zeros(0)).predictors(self.beta)
            return REGRESSIONS[self.model.family].mean(eta)

        return block.memo(self, compute)

    def prediction_slopes(self, block: Block) -> Floats:
        """The derivatives of `predictions` in their predictors."""
        return REGRESSIONS[self.model.family].slope(self.predictions(block))

    @property
    def size(self) -> int:
        return self.beta.size

    def matrix(self, block: Block) -> Matrix:
        return self.model.encoding.matrix(block)

    def residuals(self, block: Block) -> Floats:
        return membership(block, len(self.beta)) * (self.row_weights.sampling(block) * self.errors(block))

    def curvature(self, block: Block) -> Floats:
        weights = membership(block, len(self.beta)) * self.row_weights.sampling(block)
        own = np.where(weights != 0, weights * self.prediction_slopes(block), 0.0)
        return np.asarray(np.eye(len(own))[:, :, None] * own)

    def solve(self, derivative: Floats) -> Floats:
        pairs = zip(self.fits, np.split(derivative, len(self.fits), axis=1), strict=True)
        return np.hstack([fit.information.solve(part) if fit else np.zeros_like(part) for fit, part in pairs])


def regress(
    model: OutcomeModel, row_weights: RowWeights, names: list[Name], note: Callable[[Message], None]
) -> Plan[OutcomeRegressions]:
    """Fit each group's regression, with the sampling and base weights. `names` are the groups', for messages."""
    likelihoods = [_likelihood(model, row_weights, group) for group in range(row_weights.groups)]
    sums = total(lambda block: model.totals(block, membership(block, len(names)) * row_weights.sampling(block)))
    grams, totals = yield from both(together(each.gram() for each in likelihoods), sums)
    order = model.encoding.shown
    found = yield from together(
        _fit_group(model, likelihood, independent_terms(gram, order), own, name)
        for likelihood, gram, own, name in zip(likelihoods, grams, totals, names, strict=True)
    )
    fits = [fit for _, fit in found]
    if not row_weights.is_replicate:
        log.debug("Fitted the outcome model of %r in each group", model.outcome.label)
        overall = independent_terms(sum(grams[1:], grams[0]), order)
        for name, fit in zip(names, fits, strict=True):
            if fit and fit.free.sum() < overall.sum():
                lost = [model.encoding.names[j] for j in order if overall[j] and not fit.free[j]]
                finding = say(
                    "The outcome model of {y} cannot estimate {terms} in group {group}, so its predictions for other "
                    "{rows} take that as 0. ",
                    y=model.outcome.mention,
                    terms=name_list("term", lost),
                    group=name,
                )
                note(Message(finding, Remedy("Merge rare levels, or give ", _ITS_TERMS, " fewer terms.")))
    beta = np.stack([coefficients for coefficients, _ in found])
    return OutcomeRegressions(model=model, outcome=model.outcome, row_weights=row_weights, beta=beta, fits=fits)


def _likelihood(model: OutcomeModel, row_weights: RowWeights, group: int) -> Likelihood[Block]:
    def rows(block: Block) -> ModelRows:
        return model.rows(block, row_weights.sampling(block) * (group_of(block) == group))

    return Likelihood(REGRESSIONS[model.family].family, 1, model.encoding.width, rows)


def _fit_group(
    model: OutcomeModel, likelihood: Likelihood[Block], free: Mask, totals: Floats, name: Name
) -> Plan[tuple[Floats, Fit | None]]:
    if not totals[0] > 0:
        raise FitError(needs_every_group(Message(name, " has none")), code="empty_group")
    try:
        return (yield from solve_regression(model.family, likelihood, free, totals))
    except SeparationError:
        finding = say(
            "The outcome model of {y} predicts group {group} perfectly, so it has no estimate. ",
            y=model.outcome.mention,
            group=name,
        )
        raise FitError(finding, Remedy("Give ", _ITS_TERMS, " fewer covariates."), code="outcome_model") from None


def solve_regression(
    family: str, likelihood: Likelihood[Block], free: Mask, totals: Floats
) -> Plan[tuple[Floats, Fit | None]]:
    """The coefficients, from a start with the intercept alone. `totals` are those of `OutcomeModel.totals`.

    There is no fit where the outcome is constant at the edge of its range.
    """
    weight, ones, zeros, exposure = totals
    start = np.zeros(likelihood.size)
    if family == "gaussian":
        start[0] = (ones - exposure) / weight
    elif ones == 0 or (zeros == 0 and family == "binomial"):
        start[0] = CERTAIN if ones else -CERTAIN
        return start, None
    elif family == "poisson":
        start[0] = np.log(ones / exposure)
    else:
        start[0] = np.log(ones / zeros) - exposure / weight
    start = np.nan_to_num(start)  # a replicate's negative weights can make a total negative
    fit = yield from (least_squares if family == "gaussian" else maximise)(likelihood, start, free)
    return fit.beta, fit
