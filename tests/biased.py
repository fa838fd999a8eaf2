"""Samples with a known effect, in which an analysis is sound or is biased in one way."""

import warnings

import numpy as np
import polars as pl
from scipy.special import expit


def confounded(n, seed, strength=1.0):
    """x and v confound. u is noise, p predicts only the outcome, and i only the treatment. The effect is 1."""
    rng = np.random.default_rng(seed)
    x, v, u, p, i, noise = rng.normal(size=(6, n))
    z = rng.random(n) < expit(0.8 * strength * x - 0.4 * v + 0.7 * i)
    y = z + 2 * strength * x - v + 1.5 * p + noise
    return pl.DataFrame({"z": z, "x": x, "v": v, "u": u, "p": p, "i": i, "y": y, "draw": rng.random(n)})


COVARIATES = ["x", "v", "u", "p", "i"]
IN_ONE_GROUP = 1.2 - pl.col("z") * (0.3 + 0.8 * pl.col("x"))
ALIKE = 1.2 - 0.5 * pl.col("z") - 0.7 * pl.col("x")


def dropping_out(frame, logit):
    return frame.with_columns(pl.when(pl.col("draw") < 1 / (1 + (-logit).exp())).then("y"))


def lacking(frame, *columns, share=0.3):
    return frame.with_columns(pl.when(pl.col("draw") > share).then(column) for column in columns)


def trial(n, seed, latest=2.0, prognosis=0.8, effect=0.0):
    """A randomised trial. The controls enter before time 0.5, and the treated before `latest`."""
    rng = np.random.default_rng(seed)
    z, x = rng.random(n) < 0.5, rng.normal(size=n)
    time = rng.exponential(size=n) / np.exp(-1 + prognosis * x + effect * z)
    start = rng.random(n) * np.where(z, latest, 0.5)
    frame = pl.DataFrame({"z": z, "x": x, "start": start, "t": time.clip(0, 6), "event": time < 6})
    return frame.filter(pl.col("t") > pl.col("start"))


def with_codes(ask):
    """The answer, and the codes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = ask()
    return answer, {warning.message.code for warning in caught}
