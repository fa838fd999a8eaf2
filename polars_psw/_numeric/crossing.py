"""Finding the first root of a decreasing function, when it is cheaper to evaluate several points at once."""

import numpy as np

from polars_psw._numeric.arrays import Floats

_TOLERANCE = 1e-8


class Crossing:
    """A root search on one function. `wanted` gives the points to evaluate next, and `include` takes their values."""

    def __init__(self) -> None:
        self._points = np.zeros(0)
        self._values = np.zeros(0)

    def include(self, points: Floats, values: Floats) -> None:
        """Record the function's values at these points."""
        self._points, first = np.unique(np.concatenate([self._points, points]), return_index=True)
        self._values = np.concatenate([self._values, values])[first]

    @property
    def answer(self) -> float:
        """The current estimate of the root, by the secant across the first change of sign.

        It is the first point if the function is at or below 0 there, infinity if it is positive throughout, and NaN if
        a NaN value comes before any that is at or below 0.
        """
        reached = np.flatnonzero(~(self._values > 0))
        if not len(reached):
            return np.inf
        after = reached[0]
        if not after or np.isnan(self._values[after]):
            return float(self._points[0] if self._values[after] <= 0 else np.nan)
        return self._secant(after - 1, after)

    def wanted(self) -> Floats:
        """The points to evaluate next; an empty array once the search has ended.

        They are the current estimate, a point on each side that should bracket the root, and the bracket's midpoint.
        """
        guess = self.answer
        if not self._points[0] < guess < np.inf:
            return np.zeros(0)
        after = int(np.flatnonzero(~(self._values > 0))[0])
        low, high = self._points[after - 1 : after + 1]
        # A secant through the next point on either side would give another guess, which tells how good this one is.
        others = [self._secant(i, i + 1) for i in (after - 2, after) if 0 <= i < len(self._points) - 1]
        doubt = min([abs(other - guess) for other in others if np.isfinite(other)] + [(high - low) / 4])
        if doubt < _TOLERANCE:
            return np.zeros(0)
        points = np.array([guess - doubt / 4, guess, guess + doubt / 4, (low + high) / 2])
        return np.asarray(points[(points > low) & (points < high)])

    def _secant(self, i: int, j: int) -> float:
        (x, other_x), (y, other_y) = self._points[[i, j]], self._values[[i, j]]
        return float(x + (other_x - x) * y / (y - other_y)) if y != other_y else np.nan
