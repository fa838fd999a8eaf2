"""Two groups' distributions of one covariate, and integrals over them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit, logsumexp

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import listing
from polars_psw._base.names import PRIVATE
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._spec import estimands
from polars_psw._spec.estimands import IntoEstimand
from polars_psw._spec.tilts import Arrays
from polars_psw._theory.distribution import GroupDistribution


def _lost(logs: Floats, inside: Mask) -> Mask:
    """A mask of the log densities in a tail that cannot be trusted.

    SciPy's formulas lose their digits on the way into a tail, and then give a density of 0 within the support.
    """
    finite = np.isfinite(logs)
    zero = inside & ~finite
    least = logs.min(axis=1, keepdims=True, where=finite, initial=0)
    fails = zero.any(axis=1, keepdims=True) | ((least > -750) & (least < -700))
    floor = np.where(least < -650, -650, np.minimum(least / 2, -50))  # by underflow; or sooner, by cancellation
    return np.asarray(zero | (fails & finite & (logs < floor)))


def as_rows(points: Floats) -> Arrays:
    """The `Arrays` that a tilt is evaluated with, on a frame with a row for each point and no other columns."""
    return Arrays(lambda: pl.DataFrame({f"{PRIVATE}point": points}))


class Pair:
    """Two groups' distributions, controls first, and an estimand.

    Densities are held as logarithms, and x is counted from `origin`.
    """

    def __init__(self, treated: Any, control: Any, ratio: float, estimand: IntoEstimand) -> None:
        self.log_sizes = np.log([check.between("ratio", ratio, 0), 1.0]) - math.log1p(ratio)
        chosen = estimands.one(estimand)
        self.name = chosen.name
        self.tilt = estimands.bind(chosen, 2)
        custom = estimands.custom_part(chosen)
        self._custom = custom is not None
        if custom and (used := estimands.tilt_columns(custom, [f"{PRIVATE}e0", f"{PRIVATE}e1"], pl.Schema())):
            raise DataError(
                f"There is no frame here, but the tilt of {custom.name!r} reads {listing(used)}. "
                "Give a tilt that uses the score only.",
                code="bad_argument",
            )
        self.groups = [GroupDistribution(control, "control"), GroupDistribution(treated, "treated")]
        if self.groups[0].discrete != self.groups[1].discrete:
            raise DataError(
                "The groups can overlap only if both distributions are continuous or both discrete, but "
                f"{next(g.name for g in self.groups if g.discrete)} alone is discrete. Give two of a kind.",
                code="bad_argument",
            )
        self.values = np.union1d(*(g.values() for g in self.groups)) if self.groups[0].discrete else None
        self.origin = float(min(self.groups, key=lambda g: g.width).loc) if self.values is None else 0.0
        for group in self.groups:
            group.loc = group.loc - self.origin

    def shares(self, x: Floats) -> Floats:
        """log f·(1 − e) and log f·e: each group's part of the combined density f."""
        return np.stack([group.log_density(x) for group in self.groups]) + self.log_sizes[:, None]

    def scores(self, odds: Floats) -> list[Floats]:
        """The scores 1 − e and e at these log odds, clipped to where a tilt can be evaluated.

        A custom tilt rounds 1 − e early.
        """
        odds = np.clip(odds, -140, 34 if self._custom else 140)
        return [1 - expit(odds) if self._custom else expit(-odds), expit(odds)]

    def _moments(self, odds: Floats) -> tuple[Floats, Floats]:
        """log e·w and log e·w² for each group (powers × groups × points), and the log odds that they were taken at."""
        e = self.scores(odds)
        w = np.stack([self.tilt.weight(e, j, as_rows(odds)) for j in (0, 1)])
        if (bad := ~(np.isfinite(w) & (w >= 0)).all(axis=0)).any():
            at = np.argmin(np.where(bad, np.abs(odds), np.inf))
            raise DataError(
                f"A tilt must be finite and at least 0, but that of {self.name!r} is {w[1, at] * e[1][at]:.3g} at the "
                f"score {e[1][at]:.3g}. Define it for every score between 0 and 1.",
                code="invalid_values",
            )
        return np.log(e) + np.array([1, 2])[:, None, None] * np.log(w), np.log(e[1] / e[0])

    def weighted(self, shares: Floats) -> Floats:
        """The logs of each group's share times its weight, and times its weight squared (powers × groups × points)."""
        combined = np.logaddexp(*shares)
        odds = np.where(np.isfinite(combined), shares[1] - shares[0], 0.0)
        moments, reached = self._moments(odds)
        # Past the scores that a float can hold, a weight keeps to the power of the score that it has there. Rounding
        # makes whole powers exact, for they multiply log odds of any size.
        ends, at = self._moments(np.array([-np.inf, -130, 30 if self._custom else 130, np.inf]))
        slopes = np.nan_to_num((np.diff(ends) / np.diff(at))[..., ::2], posinf=0, neginf=0).round(9)
        slope = slopes[..., (odds > 0).astype(int)]
        moments = np.where((slope == 0) | (moments == -np.inf), moments, moments + slope * (odds - reached))
        return np.where((moments[0] == -np.inf) | (combined == -np.inf), -np.inf, combined + moments)

    def target(self, shares: Floats) -> Floats:
        """log f·h, the target population's density before it is normalised."""
        combined = np.logaddexp(*shares)
        odds = np.where(np.isfinite(combined), shares[1] - shares[0], 0.0)
        self._moments(odds)  # checks the tilt
        return np.asarray(combined + np.log(self.tilt.h([expit(-odds), expit(odds)], as_rows(odds))))

    def integrals(self, integrands: Callable[[Floats, Floats], Floats]) -> Floats:
        """Log integrals of functions of x and the shares: `inf` where they diverge, NaN where that is unsettled."""
        from polars_psw._numeric.integration import Landmarks, Values, integrate

        if self.values is not None:
            return np.asarray(logsumexp(integrands(self.values, self.shares(self.values)), axis=1))
        supports = np.stack([group.ask("support") for group in self.groups])

        def evaluate(x: Floats) -> Values:
            shares = self.shares(x)
            logs = np.concatenate([shares, integrands(x + self.origin, shares)])
            lost = _lost(shares - self.log_sizes[:, None], (supports[:, :1] < x) & (x < supports[:, 1:]))
            sharp = shares.max(axis=0) > -1e9  # the log odds, a difference, still has its digits
            guide = 2 * np.arcsinh(1e3 * np.nan_to_num(shares[1] - shares[0]).clip(-40, 40))  # finest near e = 1/2
            return Values(logs, guide, sharp & ~lost.any(axis=0) & ~np.isnan(logs).any(axis=0))

        breaks: dict[float, float] = {}
        for at, grain in sorted((at, max(abs(at), abs(g.loc))) for g in self.groups for at in g.breaks()):
            same = next((b for b in breaks if math.isclose(b, at, rel_tol=1e-11)), at)  # such as 0.1 + 0.2 and 0.3
            breaks[same] = max(grain, breaks.get(same, 0.0))
        marks = np.stack([group.ask("ppf", expit(np.arange(-20.0, 21.0))) for group in self.groups])
        widths = np.array([group.width for group in self.groups])
        points, grains = np.array(list(breaks.items())).T
        found = integrate(evaluate, Landmarks(points, grains, marks[np.isfinite(marks)], marks[:, 20], widths))
        for group, mass in zip(self.groups, np.exp(found[:2] - self.log_sizes), strict=True):
            if not abs(mass - 1) < 1e-5:
                raise DataError(
                    f"A density must integrate to 1, but that of {group.name} cannot be resolved in floating point "
                    f"(it gives {mass:.6g}). Give less extreme parameters, or transform x.",
                    code="integration",
                )
        return found[2:]

    def check_target(self, masses: Floats) -> None:
        """Refuse a target population whose log size is infinite or unsettled."""
        if np.isinf(masses).any():
            raise DataError(
                f"The target population must have a finite size above 0, but that of {self.name!r} is "
                f"{'empty' if (masses < 0)[np.isinf(masses)].all() else 'infinite'} for these groups. "
                "Give distributions that overlap more, or another estimand.",
                code="invalid_values",
            )
        self.check_settled(masses)

    def check_settled(self, *integrals: Floats) -> None:
        """Refuse integrals that neither settled nor diverged."""
        if np.isnan(integrals).any():
            raise DataError(
                f"An integral must settle to five digits or clearly diverge, but one for {self.name!r} does neither. "
                "The pair may be at the edge of divergence, or a variance function may be undefined or singular "
                "somewhere. Change the parameters a little, or bound the function.",
                code="integration",
            )

    def grid(self) -> Floats:
        """Points to draw: the bulk of both groups, however narrow one is, without the far end of a heavy tail."""
        bulks = []
        for group in self.groups:
            low, median, high = group.ask("ppf", [1e-4, 0.5, 1 - 1e-4])
            bulks.append(np.linspace(max(low, median - 6 * group.width), min(high, median + 6 * group.width), 100))
        if self.values is not None:
            likely = self.values[(self.shares(self.values) - self.log_sizes[:, None]).max(axis=0) > math.log(1e-9)]
            return np.asarray(likely[:: 1 + len(likely) // 600])
        return np.union1d(bulks, np.linspace(np.min(bulks), np.max(bulks), 400))
