"""A change of basis for the dense terms, so that their units and offsets cost the solver no digits."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from polars_psw._numeric.arrays import Floats, Ints, Mask

WEAK = 1e-3  # a term this close to the span of earlier ones is replaced by its residual


@dataclass(frozen=True)
class Sketch:
    """A summary of a sample of rows: the terms' locations, spreads and near dependencies."""

    triangle: Floats  # R of the QR decomposition, which keeps twice the digits that X'X would
    centres: list[Floats]  # for each part of the sample, the median of each term
    spreads: list[Floats]  # likewise the median distance from it, among the rows that are not at it
    rows: int

    @classmethod
    def of(cls, dense: Floats, *, dependencies: bool = True) -> "Sketch":
        """The sketch of some rows (terms × rows, the intercept first). Sketches add.

        The `dependencies` cost the square of the number of terms. Without them the triangle has no rows.
        """
        # Medians, since one sentinel value such as 999999999 would drag a mean away from all the other rows.
        terms, rows = dense.shape
        centre = np.sort(dense, axis=1)[:, rows // 2]
        distances = np.sort(np.abs(dense - centre[:, None]), axis=1)
        at_centre = np.count_nonzero(distances == 0, axis=1)
        spread = distances[np.arange(terms), np.minimum((at_centre + rows) // 2, rows - 1)]
        triangle = _triangle(dense.T) if dependencies else np.zeros((0, terms))
        return cls(triangle=triangle, centres=[centre], spreads=[spread], rows=rows)

    def __add__(self, other: "Sketch") -> "Sketch":
        stacked = np.vstack([self.triangle, other.triangle])
        return Sketch(
            triangle=_triangle(stacked) if len(stacked) else stacked,
            centres=self.centres + other.centres,
            spreads=self.spreads + other.spreads,
            rows=self.rows + other.rows,
        )


def scales(centre: Floats, spread: Floats, numeric: Mask) -> Floats:
    """1 / spread for each `numeric` term that varies (… × terms). Any other is scaled by its centre, if it has one."""
    # A spread in the last few bits is the rounding noise of a constant, which is not to be magnified.
    usable = numeric & (spread > 1e-14 * np.abs(centre))
    return np.asarray(1 / np.where(usable, spread, np.where(centre == 0, 1.0, np.abs(centre))))


def _triangle(x: Floats) -> Floats:
    """A square R with R'R = X'X, however few rows X has."""
    out = np.zeros((x.shape[1], x.shape[1]))
    upper = np.linalg.qr(x, mode="r")
    out[: len(upper)] = upper
    return out


@dataclass(frozen=True)
class Conditioning:
    """A change of basis: terms become (x − centre)·scale, and then each `weak` one becomes `mix` times all of them."""

    centre: Floats
    scale: Floats
    weak: Ints  # positions among the terms
    mix: Floats  # weak terms × terms

    @classmethod
    def identity(cls, terms: int) -> "Conditioning":
        """The identity change of basis, for this many terms."""
        return cls(centre=np.zeros(terms), scale=np.ones(terms), weak=np.zeros(0, dtype=int), mix=np.zeros((0, terms)))

    @classmethod
    def of(cls, sketch: Sketch, numeric: Mask, precision: Floats) -> "Conditioning":
        """The change of basis for the sketched rows. Only `numeric` terms are touched.

        `precision` is each term's relative rounding error: a residual below it is no evidence of independence.
        """
        spread = np.sort(sketch.spreads, axis=0)[len(sketch.spreads) // 2]
        spread = np.where(spread > 0, spread, np.max(sketch.spreads, axis=0))
        centre = np.where(numeric, np.sort(sketch.centres, axis=0)[len(sketch.centres) // 2], 0.0)
        scale = scales(centre, spread, numeric)
        if not len(sketch.triangle):
            return cls(centre=centre, scale=scale, weak=np.zeros(0, np.intp), mix=np.zeros((0, len(centre))))

        # R of the centred and scaled terms. Its diagonal is the length of each one's residual on those before it.
        triangle = (sketch.triangle - np.outer(sketch.triangle[:, 0], centre)) * scale
        residual = np.abs(triangle.diagonal())
        real = np.flatnonzero(residual > precision * np.linalg.norm(sketch.triangle * scale, axis=0))
        weak = real[numeric[real] & (residual[real] < WEAK * np.linalg.norm(triangle[1:, real], axis=0))]
        mix = np.zeros((len(weak), len(centre)))
        if len(weak):
            # The columns of X R⁻¹ are those residuals at length 1; √rows gives them a mean square of 1.
            inverse = linalg.solve_triangular(_triangle(triangle[:, real]), np.eye(len(real)))
            mix[:, real] = inverse.T[np.isin(real, weak)] * np.sqrt(sketch.rows)
        return cls(centre=centre, scale=scale, weak=weak, mix=mix)

    def to_raw(self, coefficients: Floats) -> Floats:
        """Coefficients (… × terms, any sparse ones last) in the terms' own units."""
        out = coefficients.copy()
        dense = out[..., : len(self.centre)]
        mixed = dense[..., self.weak] @ self.mix
        dense[..., self.weak] = 0
        dense += mixed
        dense *= self.scale
        dense[..., 0] -= dense @ self.centre
        return out
