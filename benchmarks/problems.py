"""The simulated problem that the benchmarks share, and their peers."""

import importlib
import sys
import time
from pathlib import Path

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


def rhc(path):
    """The RHC study's frame, covariates and 72-term matrix; or, with no path, a simulation of the same shape."""
    if path is None:
        frame, rng = problem(5735).select("z", "y", *NUMERIC[:21], *FACTORS), np.random.default_rng(2)
        shares = np.geomspace(0.4, 0.001, 31)  # the rarest flags vanish or separate in resamples, as RHC's do
        frame = frame.with_columns(pl.Series(f"flag{i}", rng.random(5735) < share) for i, share in enumerate(shares))
    else:
        sys.path.append(str(Path(__file__).parents[1] / "examples"))
        frame = importlib.import_module("common").read_rhc(path).rename({"rhc": "z", "survived": "y"})
    covariates = frame.drop("z", "y")
    x = covariates.to_dummies(pl.selectors.string(), drop_first=True).cast(pl.Float64).to_numpy(order="c")
    return frame, covariates.columns, x


def seconds(work):
    time.sleep(0.2)  # BLAS threads spin for a while after the previous contestant
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*contestants, rounds=5):
    """Each one's median time. They take turns, so that a busy spell on the machine slows them all."""
    return np.median([[seconds(work) for work in contestants] for _ in range(rounds)], axis=0).tolist()


def show(what, figure, target=None, met=None):
    verdict = "" if target is None else f"  [target {target}: {'met' if met else 'MISSED'}]"
    print(f"  {what:<62}{figure}{verdict}", flush=True)
