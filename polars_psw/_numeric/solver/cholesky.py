"""Solving with a symmetric matrix that may be singular."""

import numpy as np
from scipy.linalg import lapack

from polars_psw._numeric.arrays import Floats, Indices, Mask

# A term goes when those before it explain all but this share of its sum of squares. Rounding leaves about 1e-15 for an
# exact dependence, and `conditioning` lifts terms that are merely close to one well above it.
COLLINEAR = 1e-11
PANEL = 64  # columns brought up to date by one matrix product


class Cholesky:
    """A Cholesky factor that skips each term that depends on earlier ones, so that the later of two twins goes.

    Only the `allowed` terms of `matrix` (terms × terms) take part. `kept` marks those that were not skipped.
    """

    def __init__(self, matrix: Floats, allowed: Mask, tolerance: float = COLLINEAR) -> None:
        self.diagonal = matrix.diagonal().copy()
        index = np.flatnonzero(allowed & (self.diagonal > 0))
        # With a unit diagonal, a squared pivot is the share of a term that those before it leave unexplained.
        scale = 1 / np.sqrt(self.diagonal[index])
        lower, failed = _unit_diagonal(matrix, index, scale), False
        if len(index):  # the transpose is in LAPACK's own order, so it is factored in place
            lower, failed = lapack.dpotrf(lower.T, lower=True, overwrite_a=True)
        if failed or lower.diagonal().min(initial=1) ** 2 < tolerance:
            lower, kept = _skipping_cholesky(_unit_diagonal(matrix, index, scale), tolerance)
            index, scale = index[kept], scale[kept]
        self._lower = np.asfortranarray(lower)
        self._index = index
        self._scale = scale
        self.kept: Mask = np.zeros(len(matrix), dtype=bool)
        self.kept[index] = True

    def solve(self, vectors: Floats) -> Floats:
        """matrix⁻¹ v for each row v of `vectors` (… × terms), with 0 for the skipped terms."""
        if vectors.size and len(self._index) == len(self.kept):
            return np.asarray(lapack.dpotrs(self._lower, (vectors * self._scale).T, lower=True)[0].T * self._scale)
        out = np.zeros(vectors.shape)
        if len(self._index) and out.size:
            scaled = (vectors[..., self._index] * self._scale).T
            out[..., self._index] = lapack.dpotrs(self._lower, scaled, lower=True)[0].T * self._scale
        return out

    def inverse(self) -> Floats:
        """The inverse (terms × terms), with 0 for skipped terms, in a third of the work of solving for the identity."""
        out = np.zeros((len(self.kept), len(self.kept)))
        if len(self._index):
            lower = np.tril(lapack.dpotri(self._lower, lower=True)[0]) * self._scale * self._scale[:, None]
            out[np.ix_(self._index, self._index)] = lower + np.tril(lower, -1).T
        return out

    def null_space(self, matrix: Floats, allowed: Mask) -> Floats:
        """A basis of the null space, with a row for each allowed term that was skipped.

        The row is 1 on that term, less the coefficients of its regression on the kept ones.
        """
        skipped = np.flatnonzero(allowed & ~self.kept)
        null = -self.solve(matrix[skipped])
        null[np.arange(len(skipped)), skipped] = 1.0
        return np.where(np.abs(null) > 1e-10 * np.abs(null).max(axis=1, keepdims=True), null, 0.0)


def well_conditioned(matrix: Floats, most: float) -> bool:
    """Whether the terms' scales, and the eigenvalues of their correlation matrix, each span less than `most`-fold."""
    scale = np.sqrt(matrix.diagonal())
    if not 0 < scale.max() < most * scale.min():
        return False
    values = np.linalg.eigvalsh(matrix / scale / scale[:, None])
    return bool(values[-1] < most * values[0])


def _unit_diagonal(matrix: Floats, index: Indices, scale: Floats) -> Floats:
    """A copy of these rows and columns, each times its scale."""
    unit = matrix.copy() if len(index) == len(matrix) else matrix.take(index, axis=0).take(index, axis=1)
    unit *= scale
    unit *= scale[:, None]
    return unit


def _skipping_cholesky(unit: Floats, tolerance: float) -> tuple[Floats, Mask]:
    # LAPACK's pivoted version would choose by size which twin to drop; users expect the order that they gave.
    size = len(unit)
    lower, kept = np.zeros((size, size)), np.ones(size, dtype=bool)
    for start in range(0, size, PANEL):
        stop = min(start + PANEL, size)
        panel = unit[start:, start:stop] - lower[start:, :start] @ lower[start:stop, :start].T
        for j in range(start, stop):
            column = panel[j - start :, j - start] - lower[j:, start:j] @ lower[j, start:j]
            if column[0] < tolerance:
                kept[j] = False
            else:
                lower[j:, j] = column / np.sqrt(column[0])
    return lower[np.ix_(kept, kept)], kept
