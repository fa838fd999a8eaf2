"""Bootstrap multipliers for row weights. Replicate r depends on the seed and r alone."""

from dataclasses import dataclass

import numpy as np

from polars_psw._numeric.arrays import Floats, Ints


@dataclass(frozen=True)
class Units:
    """The units that a bootstrap resamples, numbered stratum by stratum."""

    sizes: Ints  # the units in each stratum
    share: Floats | None = None  # each stratum's 1 − sampling fraction, 0 for a certain one; None for plain rows

    def draw(self, seed: int, replicate: int, *, fractional: bool) -> Floats:
        """Each unit's multiplier in one replicate: how often it is drawn, or with `fractional` a continuous weight."""
        rng = np.random.default_rng([seed, replicate])
        count = int(self.sizes.sum())
        if self.share is None:
            if fractional:
                return rng.standard_exponential(count)
            return np.bincount(rng.integers(count, size=count), minlength=count).astype(float)

        sizes = self.sizes
        first = np.cumsum(sizes) - sizes
        draws = sizes - 1
        picks = np.repeat(first, draws) + rng.integers(np.repeat(sizes, draws))
        weights = np.bincount(picks, minlength=count) * np.repeat(sizes / np.maximum(draws, 1), sizes)  # Rao and Wu
        if fractional:
            # Gamma draws of shape (m − 2)/m, scaled to sum to m, have Rao and Wu's variance and covariance and are
            # never negative. They tend to exponential draws as m grows; at m = 2 only 0 and 2 have that variance.
            gamma = rng.standard_gamma(np.repeat(np.maximum(sizes - 2, 1) / sizes, sizes))
            scaled = gamma * np.repeat(sizes / np.add.reduceat(gamma, first), sizes)
            weights = np.where(np.repeat(sizes > 2, sizes), scaled, weights)
        lonely = first[sizes == 1]
        weights[lonely] = 2.0 * rng.integers(2, size=len(lonely))
        return np.asarray(1 + np.repeat(np.sqrt(self.share), sizes) * (weights - 1))


@dataclass(frozen=True, kw_only=True)
class CountedRows:
    """Rows that each stand for several units. A row's multiplier is the mean of those that `Units` gives its copies."""

    units: Units
    strata: Ints  # each row's
    copies: Ints

    def draw(self, seed: int, replicate: int, *, fractional: bool) -> Floats:
        """Each row's multiplier in one replicate. The work grows with the rows, and not with their copies."""
        rng = np.random.default_rng([seed, replicate])
        if self.units.share is None and fractional:
            return rng.standard_gamma(self.copies) / self.copies
        out = np.empty(len(self.copies))
        order = np.argsort(self.strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.strata[order])) + 1):
            stratum = self.strata[rows[0]]
            size = int(self.units.sizes[stratum])
            copies = np.append(self.copies[rows], size - self.copies[rows].sum())  # last, the units not analysed
            if self.units.share is None:
                out[rows] = rng.multinomial(size, copies / size)[:-1] / copies[:-1]
            else:
                weights = _rao_wu_totals(rng, copies, fractional=fractional)[:-1] / copies[:-1]
                out[rows] = 1 + np.sqrt(self.units.share[stratum]) * (weights - 1)
        return out


def _rao_wu_totals(rng: np.random.Generator, copies: Ints, *, fractional: bool) -> Floats:
    """The total weight of each set of a stratum's units, as `Units.draw` gives it."""
    size = int(copies.sum())
    if size == 1:
        return copies * 2.0 * rng.integers(2)
    if fractional and size > 2:
        gamma = rng.standard_gamma(copies * (size - 2) / size)
        return np.asarray(gamma * size / gamma.sum())
    return rng.multinomial(size - 1, copies / size) * size / (size - 1)
