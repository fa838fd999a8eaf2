"""The simulated problem that the benchmarks share, and their peers."""

import time

import numpy as np
import polars as pl
from sklearn.linear_model import LogisticRegression

NUMERIC = [f"x{i}" for i in range(30)]
FACTORS = [f"f{i}" for i in range(4)]
COVARIATES = [*NUMERIC, *FACTORS]
LEVELS = ["a", "b", "c", "d", "e", "f"]


def problem(n, *, groups=2, seed=0):
    """30 numeric covariates and 4 six-level text factors (50 terms), a treatment z, an outcome y and a lifetime."""
    truth, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    x, codes = rng.normal(size=(30, n)), rng.integers(6, size=(4, n))
    eta = np.zeros((groups, n))
    for row in eta[1:]:
        row += truth.normal(0, 0.18, 30) @ x - 0.5
        for code in codes:
            row += truth.normal(0, 0.2, 6)[code]
    z = (eta + rng.gumbel(size=eta.shape)).argmax(axis=0)
    signal = x[:5].sum(axis=0) / 2
    event, censoring = rng.exponential(np.exp(-0.3 * (z > 0) - 0.3 * signal)), rng.exponential(2, n)
    return pl.DataFrame(
        dict(zip(NUMERIC, x, strict=True))
        | {name: pl.Series(LEVELS).gather(code) for name, code in zip(FACTORS, codes, strict=True)}
        | {"z": z, "y": z + signal + rng.normal(size=n)}
        | {"time": np.minimum(event, censoring), "event": event <= censoring}
    )


def matrix(frame):
    """The 50 terms as the peers take them. Building it is never counted against a peer."""
    dummies = [(pl.col(name) == level).alias(f"{name}{level}") for name in FACTORS for level in LEVELS[1:]]
    return frame.select(*NUMERIC, *dummies).cast(pl.Float64).to_numpy(order="c")


def sklearn_fit(x, z, weights=None):
    return LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10).fit(x, z, sample_weight=weights)


def seconds(work, repeats=3):
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
