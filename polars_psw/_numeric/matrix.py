"""A block of the model matrix: dense terms first, then terms that are held by level.

Products use `np.dot`, since `@` keeps the GIL when its result is small and so stalls the other threads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.levels import PackedLevels, SparseLevels

GramParts = tuple[Floats, Floats | None, Any]


@dataclass(frozen=True)
class Matrix:
    dense: Floats  # terms × rows, so that each term is contiguous; the first is the intercept
    levels: SparseLevels | PackedLevels | None = None

    @classmethod
    def stack(cls, blocks: Sequence["Matrix"]) -> "Matrix":
        first, *others = (block.levels for block in blocks)
        return cls(np.hstack([block.dense for block in blocks]), first and first.followed_by(others))

    @property
    def width(self) -> int:
        return len(self.dense) + (self.levels.width if self.levels else 0)

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + (self.levels.nbytes if self.levels else 0)

    def times(self, coefficients: Floats) -> Floats:
        """Linear predictors (k × rows) for k coefficient vectors."""
        split = len(self.dense)
        out: Floats = np.dot(coefficients[:, :split], self.dense)
        if self.levels:
            out += self.levels.times(coefficients[:, split:])
        return out

    def sums(self, weights: Floats) -> Floats:
        """Weighted sums of every term (k × terms) for k weight vectors."""
        out: Floats = np.dot(weights, self.dense.T)
        return np.hstack([out, self.levels.sums(weights)]) if self.levels else out

    def gram(self, weights: Floats | Mask, dtype: type = np.float64) -> GramParts:
        """X'WX for non-negative weights, in parts that `assemble` joins once they are summed."""
        root = np.sqrt(weights, dtype=float)
        terms = len(self.dense)
        scaled: Floats = np.empty(
            (-(-terms // 8) * 8 if terms % 8 > 4 else terms, len(root)), dtype
        )  # whole BLAS tiles
        scaled[terms:] = 0.0
        if dtype is np.float64:
            np.multiply(self.dense, root, out=scaled[:terms])
        else:  # two steps are faster than a product that converts as it goes
            scaled[:terms] = self.dense
            scaled *= root.astype(dtype)
        corner = np.dot(scaled, scaled.T)[:terms, :terms].astype(float)  # NumPy sees the symmetry, and halves the work
        if not self.levels:
            return corner, None, None
        cross, own = self.levels.gram(root, scaled)
        return corner, cross[:, :terms], own

    def squared(self) -> "Matrix":
        return Matrix(self.dense**2, self.levels and self.levels.squared())

    def take(self, rows: Ints | Mask) -> "Matrix":
        return Matrix(self.dense[:, rows], self.levels and self.levels.take(rows))

    def columns(self, terms: Ints) -> Floats:
        """The given terms as a dense array (terms × rows)."""
        split = len(self.dense)
        out = self.dense[np.minimum(terms, split - 1)]
        if self.levels:
            out[terms >= split] = self.levels.columns(terms[terms >= split] - split).T
        return out

    def rows(self) -> Floats:
        """All terms as a dense array (rows × terms)."""
        out = np.empty((self.dense.shape[1], self.width))
        out[:, : len(self.dense)] = self.dense.T
        if self.levels:
            out[:, len(self.dense) :] = self.levels.columns(slice(None))
        return out

    def expanded(self, factors: Floats) -> Floats:
        """Each row times each of its k factors (rows × k·terms): a row-by-row gradient."""
        return (factors.T[:, :, None] * self.rows()[:, None, :]).reshape(-1, len(factors) * self.width)


def assemble(parts: GramParts) -> Floats:
    corner, cross, levels = parts
    if cross is None:
        return corner
    return np.block([[corner, cross.T], [cross, levels.toarray() if sparse.issparse(levels) else levels]])
