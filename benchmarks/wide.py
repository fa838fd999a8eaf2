"""Designs of thousands of columns."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from problems import race, show, sklearn_fit
from scipy import sparse

import polars_psw as psw

# The peak is read from /proc where there is one, because `ru_maxrss` is inherited from the parent.
PEAK = """
import re, resource, sys, warnings
from pathlib import Path
import polars as pl
import polars_psw

warnings.simplefilter("ignore")
frame = pl.read_parquet(sys.argv[1])
frame.psw.wate("z", frame.drop("z", "y").columns, "y")
status = Path("/proc/self/status")
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) if status.exists() else None
print(peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def claims(n, width):
    """Boolean flags with shares from 0.003% to 3%, a treatment z and an outcome y; and the flags as a sparse matrix."""
    rng = np.random.default_rng(0)
    rows = [rng.choice(n, rng.binomial(n, share), replace=False) for share in np.geomspace(3e-5, 0.03, width)]
    starts = np.cumsum([0, *map(len, rows)])
    entries = np.ones(starts[-1]), np.concatenate(rows).astype(np.int32), starts.astype(np.int32)
    x = sparse.csc_array(entries, shape=(n, width)).tocsr()
    signal = x @ rng.normal(0, 0.3, width)
    z = (signal - 0.5 + rng.logistic(size=n) > 0).astype(np.int8)
    columns = {f"flag{i}": pl.Series(np.bincount(own, minlength=n) > 0) for i, own in enumerate(rows)}
    return pl.DataFrame(columns | {"z": z, "y": z + signal + rng.normal(size=n)}), x


def flags(_):
    """1,000 rare flags on 100,000 rows, to the ATO and its error"""
    frame, x = claims(100_000, 1000)
    covariates = frame.drop("z", "y").columns
    peer, ours = race(
        partial(sklearn_fit, x, frame["z"].to_numpy()), partial(frame.psw.wate, "z", covariates, "y"), rounds=3
    )
    show("scikit-learn, fit alone on a sparse matrix", f"{peer:.2f} s")
    show("polars-psw", f"{ours:.2f} s, {ours / peer:.1f} fits", "4", ours <= 4 * peer)
    with TemporaryDirectory() as folder:
        file = Path(folder) / "claims.parquet"
        frame.write_parquet(file)
        peak = int(subprocess.check_output([sys.executable, "-c", PEAK, file]))
    show("the peak of a process that reads the rows and does so", f"{peak / 1e9:.2f} GB", "1 GB", peak < 1e9)


def wide_table(_):
    """Table 1 of 1,000 flags on 30,000 rows, against their balance table"""
    frame, _ = claims(30_000, 1000)
    design = frame.psw.design("z", frame.drop("z", "y").columns)
    design.summary()
    balance, table = race(design.balance, design.table_one)
    show("Table 1", f"{table:.2f} s, {table / balance:.1f} balance tables", "3", table <= 3 * balance)


def _score(file, frame):
    return frame.select(psw.PropensityModel.load(file).propensity())


def scoring(_):
    """1,000 rows scored with a saved model, of 200 columns and of 2,000"""
    works = []
    with TemporaryDirectory() as folder:
        for width in (200, 2000):
            rng = np.random.default_rng(0)
            frame = pl.DataFrame({f"x{i}": (rng.random(10_000) < 0.01) * 1.0 for i in range(width)})
            file = Path(folder) / f"{width}.json"
            frame.with_columns(z=rng.integers(2, size=10_000)).psw.design("z", frame.columns).fit().save(file)
            works.append(partial(_score, file, frame.head(1000)))
        narrow, wide = race(*works)
    show("200 columns", f"{narrow * 1e3:.0f} ms")
    show("2,000 columns", f"{wide * 1e3:.0f} ms, {wide / narrow:.1f} times as long", "15", wide <= 15 * narrow)
