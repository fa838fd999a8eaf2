"""A fitted regression on some terms, as coefficients are reported and saved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_psw._data.encoding.encoding import Encoding, distinct
from polars_psw._numeric.adjustment import Adjustment
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.newton import Fit


@dataclass(frozen=True, eq=False)
class ModelTerms:
    """The columns of a score model's matrix: the dense encoded ones, a recalibration's, then those held by level."""

    encoding: Encoding
    adjustment: Adjustment | None = None

    @cached_property
    def names(self) -> list[str]:
        """The name of each column."""
        names, split = self.encoding.names, self.encoding.dense_width
        derived = distinct([*names, *self.adjustment.names()])[len(names) :] if self.adjustment else []
        return [*names[:split], *derived, *names[split:]]

    @cached_property
    def width(self) -> int:
        """The number of columns."""
        return self.encoding.width + (len(self.adjustment.names()) if self.adjustment else 0)

    @property
    def shown(self) -> Ints:
        """The columns in the user's order, with a recalibration's last."""
        order, split = self.encoding.shown, self.encoding.dense_width
        derived = self.width - self.encoding.width
        return np.concatenate([order + derived * (order >= split), split + np.arange(derived)])


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedRegression:
    """A fitted regression: its terms, and its coefficients in the encoding's centred and scaled units."""

    terms: ModelTerms
    fit: Fit

    def in_raw_units(self, coefficients: Floats) -> Floats:
        """The coefficients in the terms' own units and the user's order: from … × size to … × predictors × terms."""
        shaped = coefficients.reshape(*coefficients.shape[:-1], -1, self.terms.width)
        return self.terms.encoding.conditioning.to_raw(shaped)[..., self.terms.shown]

    def unbounded(self) -> Floats:
        """For each raw coefficient (predictors × columns): the sign of its limit if that is infinite, else 0."""
        return np.asarray(self._signs(self.fit.escape[None])[0])

    def undetermined(self) -> Mask:
        """A mask of the raw coefficients (predictors × columns) that no row determines, other than separated ones."""
        return np.asarray(self._signs(self.fit.undetermined).any(axis=0))

    def _signs(self, directions: Floats) -> Floats:
        conditioning, width = self.terms.encoding.conditioning, self.terms.width
        raw = conditioning.to_raw(directions.reshape(len(directions), directions.shape[1] // width, width))
        size = np.abs(raw)
        size[..., : len(conditioning.scale)] /= conditioning.scale
        return np.asarray(np.sign(raw) * (size > 1e-7 * np.abs(directions).max(axis=1)[:, None, None]))


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreRegression(FittedRegression):
    """A fitted regression of the treatment group on the terms, with its likelihood family."""

    family: type[GroupFamily]
