"""Does quitting smoking make people gain weight? The NHEFS cohort of Hernán and Robins' "Causal Inference: What If"."""

import argparse
import tempfile
from pathlib import Path

import polars as pl
from causaldata import nhefs
from common import show

import polars_psw as psw

FACTORS = ["sex", "race", "education", "exercise", "active"]
NUMBERS = ["age", "smokeintensity", "smokeyrs", "wt71"]
COVARIATES = [psw.factor(*FACTORS), *(psw.poly(name, 2) for name in NUMBERS)]
ESTIMANDS = ["unweighted", "ato", "ate", "att", "atm"]


def analyse(path: Path) -> None:
    people = pl.scan_parquet(path).drop_nulls("wt82_71")
    design = people.psw.design("qsmk", COVARIATES)  # reads nothing yet; one fit serves every table below

    balance = design.balance(["ate", "ato"]).collect()
    smd = balance.with_columns(pl.col("smd").abs()).pivot("estimand", index="term", values="smd")
    show("Balance: absolute standardised differences, before and after weighting. Overlap (ato) is exact.", smd, 3)

    sizes = design.summary(ESTIMANDS).collect().pivot("group", index="estimand", values="ess")
    sizes.columns = ["estimand", "kept smoking", "quit"]
    show("Effective sample sizes", sizes, 0)

    effects = design.wate("wt82_71", ESTIMANDS).select("estimand", "estimate", "std_error", "conf_low", "conf_high")
    show("Effect of quitting on weight gain from 1971 to 1982, in kg. The book's ATE is 3.44.", effects.collect())


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    cohort = nhefs.load_pandas().data[["qsmk", "wt82_71", *FACTORS, *NUMBERS]]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "nhefs.parquet"
        pl.from_pandas(cohort.astype(float)).write_parquet(path)
        analyse(path)


if __name__ == "__main__":
    main()
