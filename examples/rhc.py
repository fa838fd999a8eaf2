"""Right heart catheterization and 30-day survival: the table of Li, Morgan and Zaslavsky (2018), beside ours."""

import argparse
import warnings
from pathlib import Path

import polars as pl
from common import RHC_COVARIATES, read_rhc, save, show

import polars_psw as psw

PAPER = pl.DataFrame(
    [
        ("unweighted", -7.36, 1.27),
        ("overlap", -6.54, 1.32),
        ("HT", -5.93, 2.46),
        ("ATT", -5.81, 2.67),
        ("trimmed, ATE", -5.90, 1.43),
        ("trimmed, ATT", -5.90, 1.43),
        ("optimal subset", -6.78, 1.56),
    ],
    schema=["method", "paper", "paper se"],
    orient="row",
)
NOTES = """\
The paper has one trimmed column, "Trunc. ATT" (n = 4,728); it stands beside both of our trimmed estimands.
Its "Opt. match" quotes Traskin and Small's 1,563 pairs. Ours is another match: the least total distance on the logit of
the score, where a treated patient may be left out at a price. It has no balance constraint, and its errors take the
pairs as given."""


def effects(design: psw.Design, estimands: list[str], bootstrap: psw.Bootstrap) -> pl.DataFrame:
    table = design.wate("survived", estimands).select("n", "estimate", sandwich="std_error")
    return table.with_columns(bootstrap=design.wate("survived", estimands, se=bootstrap)["std_error"])


def optimal_subset(scored: pl.DataFrame, skip_cost: float) -> psw.Design:
    """Choose the treated patients and their partners at once, at the least total cost."""
    e = scored["propensity"]
    price = skip_cost * (e / (1 - e)).log().std()
    with warnings.catch_warnings(action="ignore", category=psw.PswWarning):  # leaving patients out is the point
        pairs = scored.psw.match(
            "rhc", None, score="propensity", distance="score", method="optimal", caliper=None, skip_cost=price
        )
    return pairs.psw.design("rhc", score="propensity", cluster="match_id")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="rhc.csv, from https://hbiostat.org/data")
    parser.add_argument("--replicates", type=int, default=5000, help="of the bootstrap (default: the paper's 5000)")
    parser.add_argument(
        "--skip-cost", type=float, default=0.2, help="price of an unmatched patient, in SDs of the logit (default: 0.2)"
    )
    parser.add_argument("--figures", type=Path, metavar="DIR", help="also draw the box plots of balance here")
    args = parser.parse_args()

    patients, bootstrap = read_rhc(args.path), psw.Bootstrap(args.replicates)
    everyone = patients.psw.design("rhc", RHC_COVARIATES)
    trimmed = patients.psw.design("rhc", RHC_COVARIATES, trim=0.1)
    matched = optimal_subset(everyone.propensity(), args.skip_cost)

    ours = [
        effects(everyone, ["unweighted", "ato", "ate", "att"], bootstrap),
        effects(trimmed, ["ate", "att"], bootstrap),
        effects(matched, ["unweighted"], bootstrap),
    ]
    order = ["method", "n", "estimate", "paper", "sandwich", "bootstrap", "paper se"]
    show("Effect on 30-day survival in percentage points, with standard errors", PAPER.hstack(pl.concat(ours))[order])
    print(NOTES)

    if args.figures:
        save(everyone.plot.asb(["ato", "ate", "att"]), args.figures, "rhc_asb")


if __name__ == "__main__":
    main()
