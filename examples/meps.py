"""Racial disparities in medical spending: the analysis of Li, Morgan and Zaslavsky (2018) on the MEPS of 2023.

The paper used the survey of 2009 and 29 covariates, so its figures are context here, not targets.
"""

import argparse
from pathlib import Path

import polars as pl
from common import save, show

import polars_psw as psw

WHITE, MINORITIES = "Non-Hispanic White", {"Asian": "Non-Hispanic Asian", "Hispanic": "Hispanic"}
COVARIATES = ["AGE23X", "EDUCYR", psw.factor("POVCAT23", "SEX", "DIABDX_M18", "HIBPDX", "CANCERDX")]
SURVEY = psw.Survey("PERWT23F", strata="VARSTR", psu="VARPSU")
ESTIMANDS = ["unweighted", "ato", "ate", "att"]
CUTS = [0.01, 0.05, 0.1]


def compare(people: pl.LazyFrame, minority: str, survey: psw.Survey | None) -> psw.Design:
    # subset, unlike filter, keeps every stratum and PSU for the variance.
    both = pl.col("RACETHX").is_in([WHITE, minority])
    return people.psw.design("RACETHX", COVARIATES, treated=WHITE, subset=both, missing="drop", survey=survey)


def disparities(design: psw.Design, minority: str) -> pl.DataFrame:
    gaps = design.wate("TOTEXP23", ESTIMANDS).select("estimand", "n", "estimate", "std_error").collect()
    largest = design.summary(ESTIMANDS).filter(group=minority).collect()["max_weight_share"]
    return gaps.with_columns(pl.Series("largest minority weight", [f"{share:.2%}" for share in largest]))


def cut_offs(design: psw.Design) -> pl.DataFrame:
    columns = {"scores kept": ["[0, 1]", *(f"[{cut}, {1 - cut}]" for cut in CUTS)]}
    for name, rule in {"truncate (clipped)": psw.clipped, "discard (trimmed)": psw.trimmed}.items():
        columns[name] = design.wate("TOTEXP23", ["ate", *map(rule, CUTS)]).collect()["estimate"]
    return pl.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="adults of MEPS HC-251: RACETHX as labels, missing codes as nulls")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="also draw scores, distributions and balance here")
    args = parser.parse_args()

    people = psw.scan(args.path)
    for survey in (None, SURVEY):
        designs = {name: compare(people, minority, survey) for name, minority in MINORITIES.items()}
        how = "with the survey design" if survey else "without the survey design"
        for name, design in designs.items():
            show(f"White - {name}, dollars a year, {how}", disparities(design, MINORITIES[name]), 0)
        show(f"White - Hispanic by HT weights at each cut-off, {how}", cut_offs(designs["Hispanic"]), 0)

        if args.figures and survey is None:
            for name, design in designs.items():
                save(design.plot.scores(), args.figures, f"meps_scores_{name.lower()}")
                save(design.plot.asb(ESTIMANDS), args.figures, f"meps_asb_{name.lower()}")
            save(designs["Asian"].plot.distribution("AGE23X", ESTIMANDS), args.figures, "meps_age_asian")


if __name__ == "__main__":
    main()
