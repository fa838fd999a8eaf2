"""A block of the model matrix: dense terms first, then terms that are held by level.

Products use `np.dot`, since `@` keeps the GIL when its result is small and so stalls the other threads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints, Mask, Sparse
from polars_psw._numeric.levels import PackedLevels, SparseLevels

# X'WX in three parts: dense × dense, levels × dense and levels × levels. The last two are None without levels.
GramParts: TypeAlias = tuple[Floats, Floats | None, Floats | Sparse]


@dataclass(frozen=True)
class Matrix:
    """The model matrix X of some rows."""

    dense: Floats  # terms × rows, so that each term is contiguous; the first is the intercept
    levels: SparseLevels | PackedLevels | None = None

    @classmethod
    def stack(cls, blocks: Sequence["Matrix"]) -> "Matrix":
        """The rows of several matrices with the same terms, one after another."""
        dense = np.hstack([block.dense for block in blocks])
        sparse_levels = [block.levels for block in blocks if isinstance(block.levels, SparseLevels)]
        packed_levels = [block.levels for block in blocks if isinstance(block.levels, PackedLevels)]
        if sparse_levels:
            return cls(dense, SparseLevels.stack(sparse_levels))
        return cls(dense, PackedLevels.stack(packed_levels) if packed_levels else None)

    @property
    def width(self) -> int:
        """The number of terms."""
        return len(self.dense) + (self.levels.width if self.levels else 0)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.dense.nbytes + (self.levels.nbytes if self.levels else 0)

    def times(self, coefficients: Floats) -> Floats:
        """Xβ (k × rows) for each row β of `coefficients` (k × terms)."""
        split = len(self.dense)
        out: Floats = np.dot(coefficients[:, :split], self.dense)
        if self.levels:
            out += self.levels.times(coefficients[:, split:])
        return out

    def sums(self, weights: Floats) -> Floats:
        """X'w (k × terms) for each row w of `weights` (k × rows)."""
        out: Floats = np.dot(weights, self.dense.T)
        return np.hstack([out, self.levels.sums(weights)]) if self.levels else out

    def gram(self, weights: Floats | Mask, dtype: type = np.float64) -> GramParts:
        """X'WX for weights of either sign, multiplied in `dtype`, in parts that `assemble` joins once summed."""
        if not weights.min(initial=0) < 0:
            return self._gram_of_roots(np.sqrt(weights, dtype=float), dtype)
        # Negative weights are few, so their rows are taken apart, and the rest keep the fast symmetric product.
        negative = np.flatnonzero(weights < 0)
        roots = np.sqrt(np.abs(weights), dtype=float)
        loss = self.take(negative)._gram_of_roots(roots[negative], dtype)
        roots[negative] = 0.0
        corner, cross, own = self._gram_of_roots(roots, dtype)
        if cross is None or loss[1] is None:
            return corner - loss[0], None, None
        return corner - loss[0], cross - loss[1], own - loss[2]

    def _gram_of_roots(self, root: Floats, dtype: type) -> GramParts:
        terms = len(self.dense)
        padded = -(-terms // 8) * 8 if terms % 8 > 4 else terms  # a nearly whole BLAS tile is faster filled with zeros
        scaled: Floats = np.empty((padded, len(root)), dtype)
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

    def quadratic(self, form: Floats) -> Floats:
        """x'Ax (rows) for each row x, where A is `form` (terms × terms). Levels are never made dense."""
        split = len(self.dense)
        out: Floats = np.einsum("tn,tn->n", np.dot(form[:split, :split], self.dense), self.dense)
        if self.levels:
            crossed = self.levels.times(form[:split, split:] + form[split:, :split].T)
            out += np.einsum("tn,tn->n", crossed, self.dense) + self.levels.quadratic(form[split:, split:])
        return out

    def absolute(self) -> "Matrix":
        """The matrix with the absolute value of each entry."""
        return Matrix(np.abs(self.dense), self.levels and self.levels.absolute())

    def astype(self, dtype: type) -> "Matrix":
        """The matrix with its dense terms in another precision."""
        return Matrix(self.dense.astype(dtype), self.levels)

    def squared(self) -> "Matrix":
        """The matrix with each entry squared."""
        return Matrix(self.dense**2, self.levels and self.levels.squared())

    def take(self, rows: Ints | Mask) -> "Matrix":
        """The matrix of the given rows."""
        places = np.flatnonzero(rows) if rows.dtype == bool else rows
        dense = self.dense.take(places, axis=1)  # several times faster than indexing, which also transposes
        return Matrix(dense, self.levels and self.levels.take(rows))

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
        """Row-wise gradients (rows × k·terms): each row of X times each of its k `factors` (k × rows)."""
        return (factors.T[:, :, None] * self.rows()[:, None, :]).reshape(-1, len(factors) * self.width)


def assemble(parts: GramParts) -> Floats:
    """X'WX (terms × terms) from its parts."""
    corner, cross, own = parts
    if cross is None:
        return corner
    if not isinstance(own, np.ndarray):
        own = own.toarray()
    return np.block([[corner, cross.T], [cross, own]])


_MOST_CELLS = 1 << 21  # of a dense rows × terms array


def leverage(matrix: Matrix, curvature: Floats, inverse: Floats) -> Floats:
    """Each row's leverage, 1 − det(I − W·x′J⁻¹x), which lies in [0, 1]. With one predictor that is W·x′J⁻¹x.

    `curvature` is W (k × k × rows), and `inverse` is J⁻¹ (k·terms × k·terms). The leverages add up to k·terms at most.
    """
    k, _, height = curvature.shape
    span = max(1, _MOST_CELLS // (len(matrix.dense) + k * k))
    if height > span:
        runs = (np.arange(first, min(first + span, height)) for first in range(0, height, span))
        return np.concatenate([leverage(matrix.take(run), curvature[..., run], inverse) for run in runs])
    if k == 1:
        found = curvature[0, 0] * matrix.quadratic(inverse)
    else:
        blocks = inverse.reshape(k, matrix.width, k, matrix.width)
        spread = np.zeros((height, k, k))
        for first, second in zip(*np.triu_indices(k), strict=True):
            if blocks[first, :, second].any():
                spread[:, first, second] = spread[:, second, first] = matrix.quadratic(blocks[first, :, second])
        found = 1 - np.linalg.det(np.eye(k) - curvature.transpose(2, 0, 1) @ spread)
    return np.asarray(np.minimum(np.maximum(found, 0.0), 1.0))
