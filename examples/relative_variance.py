"""The table of relative variances in Li, Morgan and Zaslavsky (2018), beside ours."""

import argparse
from pathlib import Path

import polars as pl
from common import save, show
from scipy.stats import norm

import polars_psw as psw

ESTIMANDS = {"HT": "ate", "HT(trunc)": psw.trimmed(0.1), "overlap": "ato"}
SCENARIOS = [  # the paper's row, the controls' mean and SD, controls for each treated unit, the printed values
    ("(1)", 1, 1, 1, [1.43, 1.36, 1.26]),
    ("(2)", 2, 1, 1, [11.81, 2.88, 2.22]),
    ("(3)", 1, 1, 20, [2.48, 3.31, 1.06]),
    ("(4)", 0, 20, 1, [50.02, 4.55, 3.16]),
    ("(4), SD 10", 0, 10, 1, [50.02, 4.55, 3.16]),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, metavar="DIR", help="also draw the paper's first figure here")
    args = parser.parse_args()

    rows = []
    for scenario, mean, sd, ratio, printed in SCENARIOS:
        row = {"scenario": scenario, "controls": f"N({mean}, {sd}^2)", "n0/n1": ratio}
        for (name, estimand), theirs in zip(ESTIMANDS.items(), printed, strict=True):
            row[name] = psw.theory.relative_variance(norm(0, 1), norm(mean, sd), ratio=ratio, estimand=estimand)
            row[f"paper {name}"] = theirs
        rows.append(row)
    show("Variance relative to the unweighted difference of means; the treated are N(0, 1)", pl.DataFrame(rows))

    if args.figures:
        save(psw.theory.plot(norm(1, 1), norm(-1, 1)), args.figures, "overlap_weights")


if __name__ == "__main__":
    main()
