"""The terms by which a recalibration builds on earlier scores, for arrays and Polars expressions alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_psw._numeric.splines import natural_basis

METHODS = ("deciles", "spline", "ratio")
FAR = 800.0  # log-odds at which a score is exactly 0 or 1


@dataclass(frozen=True)
class Adjustment:
    """A recalibration's method, with the knots or cuts that it found."""

    method: str
    points: tuple[tuple[float, ...], ...]  # for each predictor: its spline's knots, or the cuts in its group's score
    floor: float = 0.0  # under a spline, a row keeps its earlier scores if the least of them is no more than this

    def names(self) -> list[str]:
        """The name of each of its terms."""
        suffixes = [""] if len(self.points) == 1 else [f" {k + 1}" for k in range(len(self.points))]
        pairs = zip(suffixes, self.points, strict=True)
        if self.method == "spline":
            return [f"spline(predictor{s})[{i}]" for s, knots in pairs for i in range(1, max(2, len(knots)))]
        return [f"score{s}>{cut:.6g}" for s, cuts in pairs for cut in cuts]

    def terms(self, e: Sequence[Any], eta: Sequence[Any]) -> list[Any]:
        """The recalibration's terms, from the earlier scores `e` (one for each group) and linear predictors `eta`."""
        if self.method == "spline":
            return [
                term
                for x, knots in zip(eta, self.points, strict=True)
                for term in natural_basis(x.clip(-FAR, FAR), knots)
            ]
        # Steps span the same space as one indicator for each decile.
        return [(score > cut) * 1.0 for score, cuts in zip(e[1:], self.points, strict=True) for cut in cuts]
