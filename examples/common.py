"""What the examples share: printing, saving figures, and the right heart catheterization (RHC) data."""

from pathlib import Path

import polars as pl

import polars_psw as psw

# With a level for each category, these make the paper's 72 terms.
RHC_COVARIATES = [
    "age", "sex", "race", "edu", "income", "ninsclas", "cat1", "cat2", "ca", "dnr1", "surv2md1", "das2d3pc", "aps1",
    "scoma1", "wtkilo1", "weight_unknown", "temp1", "meanbp1", "resp1", "hrt1", "pafi1", "paco21", "ph1", "wblc1",
    "hema1", "sod1", "pot1", "crea1", "bili1", "alb1", "resp", "card", "neuro", "gastr", "renal", "meta", "hema",
    "seps", "trauma", "ortho", "cardiohx", "chfhx", "dementhx", "psychhx", "chrpulhx", "renalhx", "liverhx",
    "gibledhx", "malighx", "immunhx", "transhx", "amihx",
]  # fmt: skip


def read_rhc(path: Path) -> pl.DataFrame:
    """The public file, with the treatment `rhc` and the outcome `survived` (100 if alive at 30 days, else 0)."""
    patients = psw.scan(path).with_columns(
        rhc=pl.col("swang1") == "RHC",
        survived=100.0 * (pl.col("dth30") == "No"),
        cat2=pl.col("cat2").fill_null("None"),  # most patients have no secondary disease
        weight_unknown=pl.col("wtkilo1") == 0,
    )
    return patients.select("rhc", "survived", *RHC_COVARIATES).collect()


def show(title: str, table: pl.DataFrame, decimals: int = 2) -> None:
    """Print a whole table as Markdown."""
    with pl.Config(
        tbl_formatting="ASCII_MARKDOWN",
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
        tbl_cell_numeric_alignment="RIGHT",
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=200,
        fmt_str_lengths=60,
        float_precision=decimals,
    ):
        print(f"{title}\n\n{table}\n")


def save(chart, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    chart.save(folder / f"{name}.png", scale_factor=2)
    print(f"Saved {folder / name}.png")
