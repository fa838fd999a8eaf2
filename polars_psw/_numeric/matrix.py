"""A block of the model matrix: dense terms first, then the sparse levels of large factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polars_psw._numeric.arrays import Floats, Ints, Mask

GramParts = tuple[Floats, Floats | None, Any]


@dataclass(frozen=True)
class Matrix:
    dense: Floats  # terms × rows, so that each term is contiguous; the first is the intercept
    levels: Any = None  # a SciPy CSR array, rows × terms

    @classmethod
    def stack(cls, blocks: Sequence["Matrix"]) -> "Matrix":
        levels = None if blocks[0].levels is None else sparse.vstack([b.levels for b in blocks], format="csr")
        return cls(np.hstack([block.dense for block in blocks]), levels)

    @property
    def width(self) -> int:
        return len(self.dense) + (0 if self.levels is None else int(self.levels.shape[1]))

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + (0 if self.levels is None else 16 * int(self.levels.nnz))

    def times(self, coefficients: Floats) -> Floats:
        """Linear predictors (k × rows) for k coefficient vectors."""
        split = len(self.dense)
        out: Floats = coefficients[:, :split] @ self.dense
        if self.levels is not None:
            out += (self.levels @ coefficients[:, split:].T).T
        return out

    def sums(self, weights: Floats) -> Floats:
        """Weighted sums of every term (k × terms) for k weight vectors."""
        out: Floats = weights @ self.dense.T
        return out if self.levels is None else np.hstack([out, (self.levels.T @ weights.T).T])

    def gram(self, weights: Floats) -> GramParts:
        """X'WX for non-negative weights, in parts that `assemble` joins once they are summed."""
        root = np.sqrt(weights)
        scaled = self.dense * root
        corner = scaled @ scaled.T  # NumPy recognises the symmetric product, which halves the work
        if self.levels is None:
            return corner, None, None
        levels = (sparse.diags_array(root) @ self.levels).T
        return corner, levels @ scaled.T, levels @ levels.T

    def squared(self) -> "Matrix":
        return Matrix(self.dense**2, None if self.levels is None else self.levels.power(2))

    def take(self, rows: Ints | Mask) -> "Matrix":
        return Matrix(self.dense[:, rows], None if self.levels is None else self.levels[rows])

    def columns(self, terms: Ints) -> Floats:
        """The given terms, in ascending order, as a dense array (terms × rows)."""
        split = len(self.dense)
        dense = self.dense[terms[terms < split]]
        if self.levels is None:
            return dense
        return np.vstack([dense, self.levels[:, terms[terms >= split] - split].toarray().T])

    def expanded(self, factors: Floats) -> Floats:
        """Each row times each of its k factors (rows × k·terms): a row-by-row gradient."""
        rows = self.dense.T if self.levels is None else np.hstack([self.dense.T, self.levels.toarray()])
        return np.multiply(factors.T[:, :, None], rows[:, None, :], order="C").reshape(-1, len(factors) * self.width)


def assemble(parts: GramParts) -> Floats:
    corner, cross, levels = parts
    return corner if cross is None else np.block([[corner, cross.T], [cross, levels.toarray()]])
