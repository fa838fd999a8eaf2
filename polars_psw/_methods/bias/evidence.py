"""Tools of the bias checks: least squares on a model's terms and a few more columns, and a design-based z test."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matrix import GramParts, assemble
from polars_psw._numeric.plan import Plan, both, total
from polars_psw._numeric.solver.cholesky import Cholesky
from polars_psw._numeric.variance.covariance import Layer, covariance
from polars_psw._run.estimation import Estimation
from polars_psw._spec import estimands
from polars_psw._weights.row_weights import membership
from polars_psw._weights.scores.start import independent_terms
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_FALSE_ALARMS = 0.01  # the chance of a warning in a call that has no such bias
_FEWEST_SPARE = 20  # rows beyond the number of terms, below which nothing can be told


def least_clear(tests: int) -> float:
    """The two-sided critical z value for so many tests, by Bonferroni's rule at the level `_FALSE_ALARMS`."""
    return float(-special.ndtri(_FALSE_ALARMS / 2 / max(tests, 1)))


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The bias checks' significance test in one fit's rows, which allows for the sampling design and many tests."""

    layers: tuple[Layer[Block], ...]  # of the sampling design
    chances: int  # how many fits and outcomes the call looks at
    is_weighted: bool  # some estimand uses the scores; a crude comparison claims no balance

    @classmethod
    def of(cls, request: Estimation[Any], run: Run, fitted: SubgroupFit) -> Self:
        """The standard of evidence for one fit of a request that has begun."""
        return cls(
            layers=request.variance.layers(fitted),
            chances=len(run.data.by_values) * len(request.outcomes),
            is_weighted=not all(map(estimands.uses_no_score, request.wanted)),
        )

    def are_clear(self, parts: Callable[[Block], Floats], tests: int) -> Plan[Mask]:
        """Whether each total of `parts` (q × rows) differs significantly from 0, allowing for so many `tests`."""
        sums, spread = yield from both(total(lambda block: parts(block).sum(axis=1)), covariance(parts, self.layers))
        variances = spread.variances()
        limit = least_clear(tests * self.chances)
        return np.asarray((variances > 0) & (sums**2 > limit**2 * variances))


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The columns of some regressions: a model's terms, a flag for each group but the first, and some responses."""

    encoding: Encoding
    fitted: SubgroupFit
    responses: Callable[[Block], Floats]  # k × rows. A row with a NaN there is left out.

    def weights(self, block: Block) -> Floats:
        """The sampling weights of the rows that take part."""
        return self.fitted.scored.row_weights.sampling(block) * ~np.isnan(self.responses(block)).any(axis=0)

    def extras(self, block: Block) -> Floats:
        """The columns that follow the terms (columns × rows): the groups' flags, and then the responses."""
        groups = membership(block, self.fitted.scored.row_weights.groups)[1:]
        return np.vstack([groups, np.nan_to_num(self.responses(block))])

    def times(self, block: Block, coefficients: Floats) -> Floats:
        """The values (q × rows) of q linear combinations of the columns, given their coefficients (q × columns)."""
        terms, rest = np.split(coefficients, [self.encoding.width], axis=1)
        return np.asarray(self.encoding.matrix(block).times(terms) + rest @ self.extras(block))

    def products(self) -> Plan["Products | None"]:
        """The columns' mean cross-products, from one pass; None if there are too few rows for any regression."""
        row_weights = self.fitted.scored.row_weights

        def sums(block: Block) -> tuple[GramParts, Floats, Floats, float]:
            w, extras, matrix = self.weights(block), self.extras(block), self.encoding.matrix(block)
            copies = np.broadcast_to(row_weights.copies(block), block.height)
            squares = np.divide(w**2, copies, out=np.zeros(block.height), where=copies > 0)
            return matrix.gram(w), matrix.sums(extras * w), (extras * w) @ extras.T, squares.sum()

        terms, crossed, extras, squares = yield from total(sums)
        gram = np.block([[assemble(terms), crossed.T], [crossed, extras]])
        size = gram[0, 0] ** 2 / squares
        if not np.isfinite(gram).all() or not size > self.encoding.width + _FEWEST_SPARE:
            return None
        groups = self.encoding.width + np.arange(row_weights.groups - 1)
        return Products(gram=gram / gram[0, 0], size=size, terms=self.encoding.shown, groups=groups)


@dataclass(frozen=True, kw_only=True)
class Products:
    """The weighted mean cross-products of some `Columns`, from which any regression among them follows.

    A vector with an entry for each column stands for that linear combination of them.
    """

    gram: Floats
    size: float  # the effective number of rows
    terms: Ints  # the places of the terms, in the user's order
    groups: Ints  # and of the groups' flags

    @cached_property
    def inverse(self) -> Floats:
        """The inverse Gram matrix of the regressors, which are the groups and the terms.

        It has 0 for a term that depends on others, and for a response.
        """
        order = np.concatenate([self.terms[:1], self.groups, self.terms[1:]])
        regressors = self.gram[: len(order), : len(order)]
        found = Cholesky(regressors, independent_terms(regressors, order)).inverse()
        return np.pad(found, (0, len(self.gram) - len(order)))

    @property
    def spare(self) -> float:
        """The regression's residual degrees of freedom."""
        return self.size - np.count_nonzero(self.inverse.diagonal())

    def response(self, place: int) -> Floats:
        """The unit vector that picks out the response at this place among the responses."""
        return np.asarray(np.arange(len(self.gram)) == self.groups[-1] + 1 + place, dtype=float)

    def mean(self, combination: Floats) -> float:
        """The weighted mean of a linear combination of the columns."""
        return float(self.gram[0] @ combination)

    def square(self, combination: Floats) -> float:
        """The weighted mean square of a linear combination of the columns."""
        return max(float(combination @ self.gram @ combination), 0.0)

    def coefficients(self, response: Floats) -> Floats:
        """The coefficients of a response's regression on the groups and the terms."""
        return self.inverse @ (self.gram @ response)

    def errors(self, response: Floats) -> Floats:
        """The standard error of each group's coefficient in that response's regression on the groups and the terms.

        It is near that of the weighted comparison.
        """
        variance = self.square(response - self.coefficients(response)) / self.spare
        return np.asarray(np.sqrt(variance * self.inverse.diagonal()[self.groups]))

    def unexplained(self, places: Ints) -> Floats:
        """The residuals of the regressors at `places` on all the others, as combinations (places × columns)."""
        return np.asarray(np.linalg.solve(self.inverse[np.ix_(places, places)], self.inverse[places]))
