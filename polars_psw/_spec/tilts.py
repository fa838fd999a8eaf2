"""The table of tilting functions. Weights, balance and variances all follow from it.

Each formula takes the list of all groups' scores, reference first, and is written once for NumPy arrays and Polars
expressions alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from polars_psw._base.names import PRIVATE
from polars_psw._numeric.arrays import Floats, Ints

Scores = Sequence[Any]
UserTilt = Callable[[Any], Any]


class Expressions:
    """The operations that the formulas need, on Polars expressions."""

    def where(self, test: Any, yes: Any, no: Any) -> Any:
        """`yes` where the test holds, and `no` elsewhere."""
        return pl.when(test).then(yes).otherwise(no)

    def log(self, x: Any) -> Any:
        """The natural logarithm."""
        return x.log()

    def custom(self, tilt: UserTilt, e: Scores) -> Any:
        """A user's tilt of the scores."""
        h = tilt(e[1] if len(e) == 2 else list(e))
        return (h if isinstance(h, pl.Expr) else pl.lit(h)).cast(pl.Float64)

    def least(self, values: Scores) -> Any:
        """Each row's smallest value."""
        return reduce(lambda a, b: self.where(a < b, a, b), values)


class Arrays(Expressions):
    """The operations that the formulas need, on NumPy arrays. `frame` gives the other columns, for a user's tilt."""

    def __init__(self, frame: Callable[[], pl.DataFrame] = pl.DataFrame) -> None:
        self._frame = frame

    def where(self, test: Any, yes: Any, no: Any) -> Any:
        return np.where(test, yes, no)

    def log(self, x: Any) -> Any:
        return np.log(x)

    def custom(self, tilt: UserTilt, e: Scores) -> Any:
        scores = [pl.Series(f"{PRIVATE}e{j}", values) for j, values in enumerate(e)]
        h = Expressions().custom(tilt, [pl.col(series.name) for series in scores]).alias(f"{PRIVATE}h")
        return self._frame().hstack(scores).with_columns(h).get_column(f"{PRIVATE}h").to_numpy()


def inside(e: Scores, alpha: float, on: Expressions) -> Any:
    """Whether all of a row's scores exceed α."""
    # The margin keeps a score of exactly α out however it was rounded, as in a saturated model's cell of 1 in 10.
    return on.least(e) > alpha * (1 + 1e-9)


@dataclass(frozen=True)
class Cut:
    """A trimming rule.

    It keeps rows whose scores all exceed `alpha`, or else whose inverse scores sum to at most `gamma`.
    """

    alpha: float | None = None
    gamma: float | None = None

    def keeps(self, e: Scores, on: Expressions) -> Any:
        """Whether each row stays."""
        if self.alpha is not None:
            return inside(e, self.alpha, on)
        return sum(1.0 / score for score in e) <= self.gamma  # type: ignore[operator]


class Tilt(ABC):
    """A tilting function h of the groups' scores e. A row of group j has the weight h/e[j]."""

    smooth = True  # no row's weight jumps as its score moves

    @property
    def names_rows(self) -> bool:
        """Whether its population is a set of rows, such as everyone or one group, and not a matter of degree."""
        return False

    @abstractmethod
    def h(self, e: Scores, on: Expressions) -> Any:
        """Each row's share in the target population, up to a constant."""

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        """The weight h/e[j] of a row in group j, or its limit where that score is 0."""
        return self.h(e, on) / e[j]

    @abstractmethod
    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        """The derivatives of log h in each log score (groups × rows)."""

    def slope(self, e: Floats, z: Ints, on: Arrays) -> Floats:
        """The derivatives of each row's log weight, in its own group z, in each log score (groups × rows)."""
        return np.asarray(self.elasticity(e, on) - (z == np.arange(len(e))[:, None]))

    def target(self, e: Floats, z: Ints, on: Arrays) -> tuple[Floats, Floats]:
        """The weights over which an outcome model's predictions are averaged, and their elasticity."""
        return self.h(list(e), on), self.elasticity(e, on)

    def odds_share(self, e: Floats, z: Ints) -> tuple[Floats, Floats]:
        """The share of each row's weight that hidden confounding can multiply, and its derivatives in the log scores.

        With p the score of its own group, h/p is h + h·(1 − p)/p. The odds are in doubt, and the population h is not.
        """
        own = e * (z == np.arange(len(e))[:, None])
        return 1 - own.sum(axis=0), -own


class Combined(Tilt):
    """The tilt of the ATE, h = 1, whose population is everyone."""

    names_rows = True

    def h(self, e: Scores, on: Expressions) -> Any:
        return e[1] * 0.0 + 1.0

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        return np.zeros_like(e)


class Unweighted(Combined):
    """No weights: each group stays as it is."""

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        return self.h(e, on)

    def slope(self, e: Floats, z: Ints, on: Arrays) -> Floats:
        return np.zeros_like(e)


class Overlap(Tilt):
    """The overlap tilt, h = 1/Σ(1/e_j), which for two groups is e(1 − e)."""

    def h(self, e: Scores, on: Expressions) -> Any:
        return e[0] * e[1] if len(e) == 2 else 1.0 / sum(1.0 / score for score in e)

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        if len(e) == 2:
            return e[1 - j]
        return 1.0 / (1.0 + sum(e[j] / score for k, score in enumerate(e) if k != j))

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        return e[::-1] if len(e) == 2 else np.nan_to_num(np.stack([self.weight(list(e), j, on) for j in range(len(e))]))


@dataclass(frozen=True)
class Focal(Tilt):
    """The tilt h = e_j, whose population is group j, as in the ATT and the ATC."""

    group: int
    names_rows = True

    def h(self, e: Scores, on: Expressions) -> Any:
        return e[self.group]

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        return e[j] * 0.0 + 1.0 if j == self.group else e[self.group] / e[j]

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        return np.asarray(np.ones_like(e) * (np.arange(len(e)) == self.group)[:, None])

    def target(self, e: Floats, z: Ints, on: Arrays) -> tuple[Floats, Floats]:
        # The group's own rows are the target. Weighting all rows by their scores would lose double robustness.
        return 1.0 * (z == self.group), np.zeros_like(e)

    def odds_share(self, e: Floats, z: Ints) -> tuple[Floats, Floats]:
        return 1.0 * (z != self.group), np.zeros_like(e)


class Matching(Tilt):
    """The matching tilt, h = min e_j."""

    def h(self, e: Scores, on: Expressions) -> Any:
        return on.least(e)

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        h = self.h(e, on)
        return on.where(h == e[j], 1.0, h / e[j])

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        least = e <= e.min(axis=0) * (1 + 1e-9)  # a row on the kink takes the mean of both sides
        return np.asarray(least / least.sum(axis=0))


class Entropy(Tilt):
    """The entropy tilt, h = −Σ e_j ln e_j."""

    def h(self, e: Scores, on: Expressions) -> Any:
        return sum(on.where(score == 0, 0.0, -score * on.log(score)) for score in e)

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        return on.where(e[j] == 0, float("inf"), self.h(e, on) / e[j])

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        h = self.h(list(e), on)
        return np.where((e > 0) & (h > 0), -e * (np.log(e) + 1) / h, 0.0)


@dataclass(frozen=True)
class Trimmed(Tilt):
    """A trimmed tilt: `base` where all scores exceed α, and 0 elsewhere."""

    base: Tilt
    alpha: float
    smooth = False

    @property
    def names_rows(self) -> bool:
        return self.base.names_rows

    def h(self, e: Scores, on: Expressions) -> Any:
        return on.where(inside(e, self.alpha, on), self.base.h(e, on), e[1] * 0.0)

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        return on.where(inside(e, self.alpha, on), self.base.weight(e, j, on), e[1] * 0.0)

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        return self.base.elasticity(e, on)

    def slope(self, e: Floats, z: Ints, on: Arrays) -> Floats:
        return self.base.slope(e, z, on)

    def target(self, e: Floats, z: Ints, on: Arrays) -> tuple[Floats, Floats]:
        weights, elasticity = self.base.target(e, z, on)
        return np.where(inside(list(e), self.alpha, on), weights, 0.0), elasticity

    def odds_share(self, e: Floats, z: Ints) -> tuple[Floats, Floats]:
        return self.base.odds_share(e, z)


@dataclass(frozen=True)
class Clipped(Tilt):
    """A clipped tilt: `base`, of the scores clamped to [α, 1 − α]."""

    base: Tilt
    alpha: float

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.base.smooth

    @property
    def names_rows(self) -> bool:
        return self.base.names_rows

    def _clip(self, e: Any) -> Any:
        return e.clip(self.alpha, 1 - self.alpha)

    def h(self, e: Scores, on: Expressions) -> Any:
        return self.base.h([self._clip(score) for score in e], on)

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        return self.base.weight([self._clip(score) for score in e], j, on)

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        return np.asarray(self.base.elasticity(self._clip(e), on) * (self._clip(e) == e))

    def slope(self, e: Floats, z: Ints, on: Arrays) -> Floats:
        return np.asarray(self.base.slope(self._clip(e), z, on) * (self._clip(e) == e))

    def target(self, e: Floats, z: Ints, on: Arrays) -> tuple[Floats, Floats]:
        weights, elasticity = self.base.target(self._clip(e), z, on)
        return weights, elasticity * (self._clip(e) == e)

    def odds_share(self, e: Floats, z: Ints) -> tuple[Floats, Floats]:
        share, slope = self.base.odds_share(self._clip(e), z)
        return share, slope * (self._clip(e) == e)


@dataclass(frozen=True)
class Custom(Tilt):
    """A user's tilt, differentiated numerically."""

    function: UserTilt
    smooth = False

    def h(self, e: Scores, on: Expressions) -> Any:
        h = on.custom(self.function, e)
        edge = (on.least(e) == 0) | (len(e) == 2 and e[1] == 1)
        if isinstance(on, Arrays) and not edge.any():
            return h
        undefined = np.isnan(h) if isinstance(on, Arrays) else h.is_nan()  # such as 0 × log 0: take the limit
        return on.where(edge & undefined, on.custom(self.function, self._inward(e, 2.0**-53)), h)

    def weight(self, e: Scores, j: int, on: Expressions) -> Any:
        h = self.h(e, on)
        if isinstance(on, Arrays) and e[j].all():
            return h / e[j]
        near, nearer = (on.custom(self.function, self._inward(e, gap)) / gap for gap in (2.0**-30, 2.0**-40))
        return on.where(e[j] == 0, on.where(nearer <= 1.01 * near, nearer, float("inf")), h / e[j])

    @staticmethod
    def _inward(e: Scores, gap: float) -> Scores:
        return [score.clip(gap, 1 - gap) for score in e]

    def elasticity(self, e: Floats, on: Arrays) -> Floats:
        out, h, step = np.zeros_like(e), self.h(list(e), on), 1e-5
        seen = range(len(e)) if len(e) > 2 else [1]  # of two groups, the tilt is given the treated's score alone
        for j in seen:
            rest = np.delete(e, j, axis=0).sum(axis=0) if len(e) == 2 else 1 - e[j]
            moved = (e[j] / (e[j] + rest * np.exp(-shift)) for shift in (step, -step))  # along the log-odds
            up, down = (on.custom(self.function, [*e[:j], score, *e[j + 1 :]]) for score in moved)
            # Where the tilt jumps between the two points, the difference is no slope, and the derivative is taken as 0.
            is_smooth = np.abs(up - 2 * h + down) < 0.5 * np.abs(up - down)
            usable = is_smooth & (h > 0) & (rest > 0)
            out[j] = np.where(usable, (up - down) / (2 * step * h * rest), 0.0)
        return out
