"""What each fast path earns: the same work with it, and with it turned off. One that earns under 10% should go."""

from functools import partial
from unittest import mock

import numpy as np
from problems import COVARIATES, problem, race, rhc, show
from subgroups import TERMS, scattered
from wide import claims

import polars_psw as psw

NEVER = 10**12


def earns(name, work, switch, off, rounds=5):
    def without():
        with mock.patch(f"polars_psw.{switch}", off):
            work()

    fast, slow = race(work, without, rounds=rounds)
    show(name, f"{slow / fast:.2f} times as long without it", "1.1", slow >= 1.1 * fast)


def fast_paths(options):
    """the time of some work with one fast path turned off, against the time with it"""
    frame = problem(1_000_000)
    fit = partial(frame.psw.wate, "z", COVARIATES, "y")
    earns("a start from a sample", fit, "_weights.scores.start.MANY_ROWS", NEVER, 11)
    earns("small factors packed into one code", fit, "_data.encoding.term_learner.MANY_ROWS", NEVER, 11)
    earns("an early Hessian, in single precision", fit, "_numeric.solver.precision.FEWEST_ROWS", NEVER, 11)

    study, covariates, _ = rhc(options.rhc)
    bootstrap = partial(study.psw.wate, "z", covariates, "y", se=psw.Bootstrap(1000))
    earns("replicates in single precision", bootstrap, "_numeric.solver.precision.ROUGH_DTYPE", np.float64)

    flags, _ = claims(100_000, 1000)
    wide = partial(flags.psw.wate, "z", flags.drop("z", "y").columns, "y")
    earns("rare flags as a sparse matrix", wide, "_data.encoding.rare_flags.FEWEST_FLAGS", NEVER, 1)

    small = scattered(2000)
    effects = partial(small.psw.wate, "z", TERMS, "y", by="key")
    earns("stacked effects of small subgroups", effects, "_methods.effects.wate.suits", lambda *_: False, 3)
    earns("stacked fits, with their effects", effects, "_run.many_small.chunks.FEWEST_SMALL", NEVER, 1)
    weights = partial(small.psw.weights, "z", TERMS, by="key")
    earns("their weights from one expression", weights, "_methods.scoring.looked_up.FEWEST_SMALL", NEVER, 3)
