"""Two ways to hold the terms of factors, and rare flags, without a dense column for each.

Both have the methods of `Matrix`, with the same shapes, for their own terms L.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polars_psw._numeric.arrays import Floats, Ints, Mask, Sparse


@dataclass(frozen=True)
class SparseLevels:
    """Terms held as a sparse matrix: factors of many levels, their products with numbers, and rare flags."""

    values: Sparse  # CSR, rows × terms

    @property
    def width(self) -> int:
        """The number of terms."""
        return int(self.values.shape[1])

    @property
    def nbytes(self) -> int:
        """About the memory that it holds."""
        return 16 * int(self.values.nnz)

    def times(self, coefficients: Floats) -> Floats:
        """Lβ (k × rows)."""
        return np.asarray((self.values @ coefficients.T).T)

    def sums(self, weights: Floats) -> Floats:
        """L'w (k × terms)."""
        return np.asarray((self.values.T @ weights.T).T)

    def gram(self, root: Floats, scaled: Floats) -> tuple[Floats, Sparse]:
        """L'WD and L'WL, given √w and `scaled`, the dense terms D times √w (terms × rows)."""
        used = np.flatnonzero(root)  # a group's outcome model, or a replicate, gives many rows no weight
        values = self.values if len(used) == len(root) else self.values[used]
        entries = values.data * np.repeat(root[used], np.diff(values.indptr))
        levels = sparse.csr_array((entries, values.indices, values.indptr), shape=values.shape)
        return self.values.T @ (scaled * root).T, levels.T.tocsr() @ levels

    def quadratic(self, form: Floats) -> Floats:
        """l'Al (rows) for each row l, summed over the pairs of its entries that are not 0."""
        starts, terms, values = self.values.indptr, self.values.indices, self.values.data
        lengths = np.diff(starts)
        row = np.repeat(np.arange(len(lengths)), lengths)
        by_entry = values * form[terms, terms]
        after = starts[1:][row] - np.arange(len(row)) - 1  # the entries that follow each in its row
        first = np.flatnonzero(after)
        for gap in range(1, lengths.max(initial=0)):
            one, other = terms[first], terms[first + gap]
            by_entry[first] += values[first + gap] * (form[one, other] + form[other, one])
            first = first[after[first] > gap]
        return np.asarray(np.bincount(row, values * by_entry, len(lengths)), dtype=float)

    def squared(self) -> "SparseLevels":
        """Each entry squared."""
        return SparseLevels(self.values.power(2))

    def absolute(self) -> "SparseLevels":
        """The absolute value of each entry."""
        return SparseLevels(abs(self.values))

    def take(self, rows: Ints | Mask) -> "SparseLevels":
        """The given rows."""
        return SparseLevels(self.values[rows])

    def columns(self, terms: Ints | slice) -> Floats:
        """The given terms as a dense array (rows × terms)."""
        return np.asarray(self.values[:, terms].toarray())

    @classmethod
    def stack(cls, blocks: Sequence["SparseLevels"]) -> "SparseLevels":
        """The rows of several blocks, one after another."""
        return cls(sparse.vstack([block.values for block in blocks], format="csr"))


@dataclass(frozen=True)
class PackedLevels:
    """The indicator terms of a few small factors, held as one code for each row's combination of levels.

    On many rows, that makes a pass read less memory.
    """

    codes: Ints  # each row's line in `table`
    table: Floats  # combinations × terms, of 0 and 1

    @property
    def width(self) -> int:
        """The number of terms."""
        return int(self.table.shape[1])

    @property
    def nbytes(self) -> int:
        """The memory that it holds, apart from the shared table."""
        return self.codes.nbytes

    def times(self, coefficients: Floats) -> Floats:
        """Lβ (k × rows)."""
        return np.asarray(np.dot(coefficients, self.table.T).take(self.codes, axis=1))

    def sums(self, weights: Floats) -> Floats:
        """L'w (k × terms)."""
        by_combination = [np.bincount(self.codes, row, len(self.table)) for row in weights]
        return np.asarray(np.dot(by_combination, self.table))

    def gram(self, root: Floats, scaled: Floats) -> tuple[Floats, Floats]:
        """L'WD and L'WL, given √w and `scaled`, the dense terms D times √w (terms × rows), which it overwrites."""
        totals = np.bincount(self.codes, root * root, len(self.table))
        dummies = self.table.astype(scaled.dtype).take(self.codes, axis=0)
        scaled *= root.astype(scaled.dtype)
        return np.dot(scaled, dummies).T.astype(float), np.dot(self.table.T * totals, self.table)

    def quadratic(self, form: Floats) -> Floats:
        """l'Al (rows) for each row l, worked out once for each combination."""
        return np.asarray(np.vecdot(np.dot(self.table, form), self.table).take(self.codes))

    def squared(self) -> "PackedLevels":
        """Each entry squared, which changes no 0 or 1."""
        return self

    def absolute(self) -> "PackedLevels":
        """The absolute value of each entry, which changes no 0 or 1."""
        return self

    def take(self, rows: Ints | Mask) -> "PackedLevels":
        """The given rows."""
        return PackedLevels(self.codes[rows], self.table)

    def columns(self, terms: Ints | slice) -> Floats:
        """The given terms as a dense array (rows × terms)."""
        return self.table[:, terms].take(self.codes, axis=0)

    @classmethod
    def stack(cls, blocks: Sequence["PackedLevels"]) -> "PackedLevels":
        """The rows of several blocks, one after another."""
        return cls(np.concatenate([block.codes for block in blocks]), blocks[0].table)
