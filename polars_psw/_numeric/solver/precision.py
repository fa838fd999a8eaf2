"""The precision switch: short cuts in the information matrix of a large, tame fit.

With many rows and a well-conditioned matrix, the information may be taken a step early, and its blocks multiplied in
single precision. That moves a standard error by about 1e-9. The gradient, and so the estimate, stays double.
"""

from dataclasses import dataclass

import numpy as np

from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.solver.cholesky import well_conditioned
from polars_psw._numeric.solver.likelihood import Evaluation
from polars_psw._numeric.solver.step_control import TOLERANCE

ROUGH_DTYPE: type = np.float32  # np.float64 turns single precision off, here and in the rest of the solver
FEWEST_ROWS = 500_000
EARLY = 1e-10  # the decrement at which a tame fit stops


@dataclass
class Precision:
    """One fit's precision switch. The fit is `tame` while it may take the short cuts, and never becomes so again."""

    tame: bool

    @classmethod
    def at_start(cls, here: Evaluation, *, steered: bool) -> "Precision":
        """The first setting: tame for many rows and a warm start, unless the weights have both signs and so cancel."""
        return cls(tame=steered and here.used >= FEWEST_ROWS and not here.signed)

    @property
    def dtype(self) -> type:
        """The type in which to multiply the next information matrix."""
        return ROUGH_DTYPE if self.tame else np.float64

    @property
    def goal(self) -> float:
        """The decrement at which to stop."""
        return EARLY if self.tame else TOLERANCE

    def review(self, information: Floats, iteration: int) -> bool:
        """Give up the short cuts if the fit is slow or ill-conditioned. Says whether this matrix is precise enough."""
        if self.tame and not (iteration < 8 and well_conditioned(information, 1e3)):
            self.tame = False
            return False
        return True
