"""A start for Newton's method from a sample of the rows."""

from dataclasses import replace

import numpy as np

from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import B, drive
from polars_psw._numeric.solver import precision
from polars_psw._numeric.solver.cholesky import well_conditioned
from polars_psw._numeric.solver.likelihood import Likelihood, ModelRows
from polars_psw._numeric.solver.step_control import damped_step

MOST_STEPS = 10


def warm_start(likelihood: Likelihood[B], sample: ModelRows, free: Mask | None = None) -> tuple[Floats, Floats, bool]:
    """Rough coefficients from a sample, the information for each unit of weight, and whether no term is near collinear.

    A ridge keeps levels that happen to be separated in the sample near 0. It shapes the start only, never the result.
    """
    on_sample = replace(likelihood, rows=lambda _: sample)
    size = likelihood.size
    free = np.ones(size, dtype=bool) if free is None else free
    ridge = 0.5 * np.abs(sample.weight).mean()
    beta = np.zeros(size)
    information = np.eye(size)
    last = False
    for iteration in range(1, MOST_STEPS + 1):
        # The information at 0 serves every step but the last, whose own is the one to hand on.
        plan = on_sample.measure(beta, information=iteration == 1 or last, dtype=precision.ROUGH_DTYPE)
        here = drive(plan, lambda tasks: [tasks[0].function(None)])
        gradient = here.gradient - ridge * beta
        if here.information is not None:
            if not np.isfinite(here.information).all():
                break
            information = here.information + ridge * np.eye(size)
        change = damped_step(information, gradient, beta, free)
        beta = beta + change
        if last and here.information is not None:
            return beta, information / here.weight, well_conditioned(here.information, 1e4)
        last = change @ gradient < 1e-2 * here.noise or iteration == MOST_STEPS - 1
    return np.zeros(size), information / here.weight, False
