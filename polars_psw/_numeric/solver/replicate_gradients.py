"""The gradients of many replicates of one likelihood, all sharing each matrix product."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matrix import Matrix
from polars_psw._numeric.plan import B, Plan, together, total
from polars_psw._numeric.solver import precision
from polars_psw._numeric.solver.likelihood import Likelihood, ModelRows
from polars_psw._numeric.solver.newton import Fit

AT_ONCE = 1 << 16  # row × replicate cells in each piece of element-wise work: what stays in a core's cache


class AtStart(NamedTuple):
    """Sums over each replicate's rows, at the full-sample fit."""

    gradient: Floats  # Σ m·w·r·x (replicates × size)
    pull: Floats  # Σ |m·w·r·x|, which is the gradient's own size if all rows pull a coefficient the same way
    noise: Floats
    signed: Mask  # whether any weight is negative


@dataclass(frozen=True)
class ReplicateGradients(Generic[B]):
    """Computes each replicate's gradient Σ m·w·r·x (replicates × size) and noise Σ m·w·r², for multipliers m."""

    likelihood: Likelihood[B]
    fit: Fit  # to the full sample
    multipliers: Callable[[B], Floats]  # replicates × rows

    def at_start(self, count: int, *, coarse: bool) -> Plan[AtStart]:
        """What one pass shows of each of `count` replicates, at the full-sample fit."""
        dtype = precision.ROUGH_DTYPE if coarse else np.float64

        def sums(block: B) -> tuple[Floats, Floats, Floats, Mask]:
            rows, multipliers = self.likelihood.rows(block), self.multipliers(block)
            matrix = self._matrix(block, rows, dtype)
            residual = self.likelihood.family(self._start(block, rows, dtype), np.asarray(rows.y, dtype)).residual
            weights = np.multiply(multipliers, np.asarray(rows.weight, dtype), dtype=dtype)
            work = (residual * weights[:, None]).reshape(-1, block.height)
            gradient = matrix.sums(work).reshape(count, -1).astype(float)
            pull = matrix.absolute().sums(np.abs(work, out=work)).reshape(count, -1).astype(float)
            noise = np.dot(weights, (residual * residual).sum(axis=0)).astype(float)
            if multipliers.min() >= 0 and rows.weight.min() >= 0:
                return gradient, pull, noise, np.zeros(count, dtype=bool)
            return gradient, pull, noise, np.array([(row * rows.weight).min() < 0 for row in multipliers])

        return AtStart(*(yield from total(sums)))

    def at(self, beta: Floats, which: Ints, coarse: Mask) -> Plan[tuple[Floats, Floats]]:
        """The gradient and noise of the replicates `which`, each at its row of `beta`, in one pass.

        Single precision is twice as fast, and serves replicates that are `coarse`: still far from their goal.
        """

        def sums(dtype: type, shift: Floats, some: Ints, block: B) -> tuple[Floats, Floats]:
            return self._sums(block, self.likelihood.rows(block), self.multipliers(block), dtype, shift, some)

        kinds = [
            (dtype, mask) for dtype, mask in ((precision.ROUGH_DTYPE, coarse), (np.float64, ~coarse)) if mask.any()
        ]
        plans = (total(partial(sums, dtype, beta[mask] - self.fit.beta, which[mask])) for dtype, mask in kinds)
        found = yield from together(plans)
        gradient, noise = np.empty_like(beta), np.empty(len(beta))
        for (_, mask), part in zip(kinds, found, strict=True):
            gradient[mask], noise[mask] = part
        return gradient, noise

    def of_one(self, index: int) -> Likelihood[B]:
        """One replicate's own likelihood."""

        def rows(block: B) -> ModelRows:
            full = self.likelihood.rows(block)
            return full._replace(weight=full.weight * self.multipliers(block)[index])

        return replace(self.likelihood, rows=rows)

    def _matrix(self, block: B, rows: ModelRows, dtype: type) -> Matrix:
        if dtype is np.float64:
            return rows.matrix
        return block.memo((self.fit, "matrix"), lambda: rows.matrix.astype(dtype), lasting=True)

    def _start(self, block: B, rows: ModelRows, dtype: type) -> Floats:
        """The predictors of the full-sample fit."""
        return block.memo((self.fit, "start"), lambda: rows.predictors(self.fit.beta), lasting=True).astype(dtype)

    def _sums(
        self, block: B, rows: ModelRows, multipliers: Floats, dtype: type, shift: Floats, which: Ints
    ) -> tuple[Floats, Floats]:
        # Only the shift from the full-sample fit is multiplied in `dtype`, so its rounding shrinks with the shift.
        matrix = self._matrix(block, rows, dtype)
        y: Floats = np.asarray(rows.y, dtype)
        weight: Floats = np.asarray(rows.weight, dtype)
        start = self._start(block, rows, dtype)

        # One array (replicates × predictors × rows) holds the shifts in η, then η, then the weighted residuals.
        work = matrix.times(shift.astype(dtype).reshape(-1, matrix.width)).reshape(len(which), *start.shape)
        noise = np.empty(len(which))
        piece = max(1, AT_ONCE // start.size)
        for first in range(0, len(which), piece):
            part = slice(first, first + piece)
            eta = np.add(work[part], start, out=work[part])
            residual = self.likelihood.family(eta, y).residual
            weights = np.multiply(multipliers[which[part]], weight, dtype=dtype)
            np.multiply(residual, weights[:, None], out=work[part])
            noise[part] = np.einsum("rkn,rkn->r", work[part], residual)
        gradient = matrix.sums(work.reshape(-1, work.shape[-1]))
        return gradient.reshape(shift.shape).astype(float), noise
