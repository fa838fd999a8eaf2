"""One group's distribution of the covariate."""

from typing import Any

import numpy as np

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option, listing
from polars_psw._numeric.arrays import Floats

_MOST_VALUES = 1_000_000  # of a discrete covariate


class GroupDistribution:
    """A frozen SciPy distribution with a movable `loc`, so that it can be put where floating point resolves it best."""

    def __init__(self, frozen: Any, name: str) -> None:
        from scipy import stats

        self.family: Any = getattr(frozen, "dist", None)
        if not isinstance(self.family, stats.rv_continuous | stats.rv_discrete):
            raise DataError(
                Option(name),
                f" must be a frozen scipy.stats distribution; got {type(frozen).__name__}. "
                "Call the distribution with its parameters, as in scipy.stats.norm(0, 1).",
                code="bad_argument",
            )
        self.name = name
        self.discrete = isinstance(self.family, stats.rv_discrete)
        self._shapes = frozen.args[: self.family.numargs]
        self._options = dict(zip(("loc", "scale"), frozen.args[self.family.numargs :], strict=False)) | frozen.kwds
        self.loc = self._options.pop("loc", 0.0)
        if np.ndim(frozen.support()) != 1 or np.isnan(frozen.support()).any():
            raise DataError(
                Option(name),
                f" must be one distribution with valid parameters; got {self.family.name} with "
                f"{listing([*frozen.args, *frozen.kwds.values()])}. Give one allowed number for each parameter.",
                code="bad_argument",
            )
        self.width = float(np.ptp(self.family.ppf([0.25, 0.75], *self._shapes, **self._options)))  # the IQR

    def ask(self, method: str, *at: Any) -> Floats:
        """Call the SciPy method of this name, with the distribution's parameters and its present `loc`."""
        return np.asarray(getattr(self.family, method)(*at, *self._shapes, loc=self.loc, **self._options), dtype=float)

    def log_density(self, x: Floats) -> Floats:
        """The log density at `x`; for a discrete distribution, the log probability."""
        return self.ask("logpmf" if self.discrete else "logpdf", x)

    def values(self) -> Floats:
        """Every value of a discrete distribution."""
        if hasattr(self.family, "xk"):
            return np.asarray(self.family.xk + self.loc, dtype=float)
        low, high = self.ask("support")
        if high - low >= _MOST_VALUES:
            raise DataError(
                f"A discrete distribution may have at most {_MOST_VALUES:,} values, but {self.name} runs from {low:g} "
                f"to {high:g}. Give the values that matter, as scipy.stats.rv_discrete(values=(x, p))().",
                code="too_large",
            )
        return np.arange(low, high + 0.5)

    def breaks(self) -> list[float]:
        """The ends of the support, and the centre if the density has a pole or a zero there."""
        low, high = self.ask("support")
        singular = low < self.loc < high and not np.isfinite(self.log_density(self.loc))
        return [low, high, self.loc] if singular else [low, high]
