"""A generalised linear model of the outcome under the balancing weights: Σ w·(y − μ)·x = 0."""

from dataclasses import dataclass

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.messages import Name, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._inference.corrections.rows import LEAST_LEFT
from polars_psw._inference.estimate import Coefficients, Estimate, Influence, Observed, WeightedGroups
from polars_psw._methods.effects.outcome_model import OutcomeModel, solve_regression
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import Plan, both, total
from polars_psw._numeric.solver.likelihood import Likelihood
from polars_psw._numeric.solver.newton import Fit, SeparationError, StalledError
from polars_psw._numeric.solver.regressions import REGRESSIONS
from polars_psw._weights.fitted_model import FittedModel
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.scores.regression import FittedRegression, ModelTerms
from polars_psw._weights.scores.start import independent_terms
from polars_psw._weights.weighting import Weighting, require_weight

_MOST_UNMEASURED = 0.25  # of a coefficient's squared loadings, on rows that the fit passes through
_POLES = {"binomial": (0.0, 1.0), "poisson": (0.0,)}  # the means at which the link is infinite


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The fitted coefficients, in the terms' own units and the user's order."""

    fit: Fit
    totals: Floats  # each group's weight
    values: Floats  # NaN where a coefficient is aliased or unbounded
    aliased: Mask  # constant, or a combination of earlier terms
    unbounded: Mask  # infinite, or left open by rows whose outcome is predicted for certain


def solve(model: OutcomeModel, weighting: Weighting, names: list[Name]) -> Plan[Solution]:
    """Fit the regression. `names` are the groups', for messages."""
    encoding, groups = model.encoding, len(names)
    family = REGRESSIONS[model.family].family
    likelihood: Likelihood[Block] = Likelihood(
        family, 1, encoding.width, lambda block: model.rows(block, weighting.weights(block))
    )
    by_group = total(lambda block: model.totals(block, membership(block, groups) * weighting.weights(block)))
    gram, totals = yield from both(likelihood.gram(), by_group)
    require_weight(totals[:, 0], weighting.target.name, names)
    free = independent_terms(gram, encoding.shown)
    y = model.outcome.mention
    try:
        _, fit = yield from solve_regression(model.family, likelihood, free, totals.sum(axis=0))
    except (SeparationError, StalledError):
        finding = say("The terms predict {y} perfectly, so the regression has no estimate. ", y=y)
        raise FitError(finding, Remedy("Give it fewer."), code="outcome_model") from None
    if fit is None:
        rule = f"A {model.family} regression needs an outcome that varies, "
        raise FitError(rule, say("but {y} is the same in every {row}.", y=y), code="outcome_model")
    regression = FittedRegression(terms=ModelTerms(encoding), fit=fit)
    aliased = ~free[encoding.shown]
    unbounded = ((regression.unbounded() != 0) | regression.undetermined())[0, encoding.shown] & ~aliased
    # A constant outcome leaves rounding in the other coefficients, which against an error of 0 would be significant.
    beta = np.where(np.abs(fit.beta) < 1e-14 * abs(fit.beta[0]), 0.0, fit.beta)
    values = np.where(aliased | unbounded, np.nan, regression.in_raw_units(beta)[0])
    return Solution(fit=fit, totals=totals[:, 0], values=values, aliased=aliased, unbounded=unbounded)


def coefficients(model: OutcomeModel, weighting: Weighting, solution: Solution, some: slice) -> Estimate:
    """The `Estimate` of a slice of the coefficients. A row's influence is J⁻¹x·w(y − μ), J being the information."""
    row_weights, values = weighting.scored.row_weights, solution.values[some]
    fitted = _Fitted(model=model, weighting=weighting, fit=solution.fit, row_weights=row_weights)
    transform = inverse = np.zeros(0)
    if not row_weights.is_replicate:
        regression = FittedRegression(terms=ModelTerms(model.encoding), fit=solution.fit)
        transform = regression.in_raw_units(np.eye(fitted.size))[:, 0, some].T * ~np.isnan(values)[:, None]
        inverse = fitted.solve(transform)

    def influence(block: Block) -> Influence:
        return Influence(fitted.moves(block, inverse)[:, 0] * fitted.residuals(block))

    weighted_groups = WeightedGroups(
        weighting=weighting,
        totals=solution.totals,
        compared=np.ones((len(values), row_weights.groups), dtype=bool),
        observed=Observed.of_column(model.outcome.key, model.outcome.mention, _POLES.get(model.family, ())),
        coefficients=Coefficients(fitted, transform),
    )
    return Estimate(values=values, influence=influence, weighting=weighting, weighted_groups=weighted_groups)


def unmeasured(model: OutcomeModel, weighting: Weighting, solution: Solution, some: slice) -> Plan[Mask]:
    """A mask of the coefficients in `some` that rest largely on rows of leverage near 1, which have no residual."""
    weighted_groups = coefficients(model, weighting, solution, some).weighted_groups
    assert weighted_groups is not None
    assert weighted_groups.coefficients is not None
    own = weighted_groups.coefficients

    def sums(block: Block) -> tuple[Floats, Floats]:
        squares = own.loadings(block) ** 2 / own.fit.row_weights.copies(block)
        return squares @ (own.leverage(block) > 1 - LEAST_LEFT), squares.sum(axis=1)

    exact, whole = yield from total(sums)
    return np.asarray(exact > _MOST_UNMEASURED * whole)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Fitted(FittedModel):
    """The regression's equations, with the weights held fixed."""

    model: OutcomeModel
    weighting: Weighting
    fit: Fit
    row_weights: RowWeights

    @property
    def size(self) -> int:
        return len(self.fit.beta)

    def matrix(self, block: Block) -> Matrix:
        return self.model.encoding.matrix(block)

    def residuals(self, block: Block) -> Floats:
        return np.asarray(self.weighting.weights(block) * (block.values(self.model.outcome.key) - self._means(block)))

    def curvature(self, block: Block) -> Floats:
        return (self.weighting.weights(block) * REGRESSIONS[self.model.family].slope(self._means(block)))[None]

    def solve(self, derivative: Floats) -> Floats:
        return self.fit.information.solve(derivative)

    def _means(self, block: Block) -> Floats:
        """The fitted means (1 × rows). A row with no weight may overflow, so its predictor is taken as 0."""

        def compute() -> Floats:
            w = self.weighting.weights(block)
            return REGRESSIONS[self.model.family].mean(self.model.rows(block, w).predictors(self.fit.beta) * (w != 0))

        return block.memo(self, compute)
