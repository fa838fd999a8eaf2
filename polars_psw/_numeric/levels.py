"""Two ways to hold the terms of factors without a column for each level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polars_psw._numeric.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class SparseLevels:
    """For factors of many levels, and their products with numbers."""

    values: Any  # a SciPy CSR array, rows × terms

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def nbytes(self) -> int:
        return 16 * int(self.values.nnz)

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray((self.values @ coefficients.T).T)

    def sums(self, weights: Floats) -> Floats:
        return np.asarray((self.values.T @ weights.T).T)

    def gram(self, root: Floats, scaled: Floats) -> tuple[Floats, Any]:
        levels = (sparse.diags_array(root) @ self.values).T
        return levels @ scaled.T, levels @ levels.T

    def squared(self) -> "SparseLevels":
        return SparseLevels(self.values.power(2))

    def take(self, rows: Ints | Mask) -> "SparseLevels":
        return SparseLevels(self.values[rows])

    def columns(self, terms: Ints | slice) -> Floats:
        """Rows × terms."""
        return np.asarray(self.values[:, terms].toarray())

    def followed_by(self, others: Sequence[Any]) -> "SparseLevels":
        return SparseLevels(sparse.vstack([self.values, *(other.values for other in others)], format="csr"))


@dataclass(frozen=True)
class PackedLevels:
    """For a few small factors on many rows: one code for each row's combination, so that a pass reads less memory."""

    codes: Ints
    table: Floats  # combinations × terms, of 0 and 1

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(np.dot(coefficients, self.table.T).take(self.codes, axis=1))

    def sums(self, weights: Floats) -> Floats:
        return np.asarray(np.dot([np.bincount(self.codes, w, len(self.table)) for w in weights], self.table))

    def gram(self, root: Floats, scaled: Floats) -> tuple[Floats, Any]:
        totals = np.bincount(self.codes, root * root, len(self.table))
        dummies = self.table.astype(scaled.dtype).take(self.codes, axis=0)
        scaled *= root.astype(scaled.dtype)
        return np.dot(scaled, dummies).T.astype(float), np.dot(self.table.T * totals, self.table)

    def squared(self) -> "PackedLevels":
        return self

    def take(self, rows: Ints | Mask) -> "PackedLevels":
        return PackedLevels(self.codes[rows], self.table)

    def columns(self, terms: Ints | slice) -> Floats:
        return self.table[:, terms].take(self.codes, axis=0)

    def followed_by(self, others: Sequence[Any]) -> "PackedLevels":
        return PackedLevels(np.concatenate([self.codes, *(other.codes for other in others)]), self.table)
