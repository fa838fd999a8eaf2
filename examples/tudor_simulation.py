"""Truncated weighting, matching and Tudor on the RHC covariates: the simulation of Li, Morgan and Zaslavsky (2018).

Each replicate resamples patients within their groups, and draws the outcome from a linear model fitted to the real one.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from common import RHC_COVARIATES, read_rhc, show
from tqdm import trange

import polars_psw as psw

PAPER = {"paper abs. error": [1.10, 1.44, 0.81], "paper RMSE": [1.31, 1.75, 1.01]}


def linear_model(patients: pl.DataFrame) -> tuple[np.ndarray, float, float]:
    """Least squares of survival on the treatment and the covariates: fitted values, the effect, the residual SD."""
    terms = patients.select("rhc", *RHC_COVARIATES, intercept=1).to_dummies(pl.selectors.string())
    x, y = terms.cast(pl.Float64).to_numpy(), patients["survived"].to_numpy()
    coefficients, _, rank, _ = np.linalg.lstsq(x, y)
    fitted = x @ coefficients
    return fitted, coefficients[0], np.sqrt(np.sum((y - fitted) ** 2) / (len(y) - rank))


def estimates(sample: pl.DataFrame) -> dict[str, float]:
    pairs = sample.psw.match("rhc", RHC_COVARIATES)  # Mahalanobis distance within a caliper on the score
    return {
        "truncated weighting": sample.psw.wate("rhc", RHC_COVARIATES, "y", psw.trimmed(0.1, "att"))["estimate"].item(),
        "matching": pairs.select(pl.col("y").psw.wate("rhc", "match_weight")).item(),
        "Tudor": pairs.psw.wate("rhc", RHC_COVARIATES, "y")["estimate"].item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="rhc.csv, from https://hbiostat.org/data")
    parser.add_argument("--replicates", type=int, default=1000, help="default: the paper's %(default)s")
    parser.add_argument("--noise", type=float, default=1, help="in residual SDs of the linear model (default: 1)")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    args = parser.parse_args()
    if args.replicates < 2 or not args.noise >= 0:
        parser.error("--replicates must be at least 2, and --noise at least 0")

    patients, rng = read_rhc(args.path), np.random.default_rng(args.seed)
    fitted, effect, residual_sd = linear_model(patients)
    groups = [np.flatnonzero(patients["rhc"] == treated) for treated in (True, False)]
    warnings.simplefilter("ignore", psw.PswWarning)  # resamples have unmatched patients, and levels in one group only

    results = []
    for _ in trange(args.replicates, disable=None, leave=False):
        rows = np.concatenate([rng.choice(group, len(group)) for group in groups])
        y = fitted[rows] + rng.normal(0, args.noise * residual_sd, len(rows))
        results.append(estimates(patients[rows].with_columns(y=y)))

    error = pl.col("value") - effect
    table = (
        pl.DataFrame(results)
        .unpivot(variable_name="method")
        .group_by("method", maintain_order=True)
        .agg(error.mean().alias("bias"), error.abs().mean().alias("abs. error"), RMSE=error.pow(2).mean().sqrt())
    )
    title = f"{args.replicates} replicates, true effect {effect:.2f}, noise SD {args.noise * residual_sd:.2f}"
    show(f"Errors in percentage points: {title}", table.hstack(pl.DataFrame(PAPER)))


if __name__ == "__main__":
    main()
