"""A monthly job: fit on a folder, gate on balance, save the model and the weights, then score next month's file.

Run it with no arguments: `python examples/etl_pipeline.py`.
"""

import tempfile
from pathlib import Path

import polars as pl

import polars_psw as psw

COVARIATES = ["age", "sex", "region", "bmi", "income", "insured"]
MAX_SMD = 0.1


def train(history: Path, output: Path) -> None:
    design = psw.Design(psw.scan(history), "smoker", COVARIATES)  # one fit serves the gate, the model and the weights

    # Overlap weights balance the model's own terms exactly, so the gate also looks at terms that it leaves out.
    checked = [*COVARIATES, psw.poly("age"), psw.interact("sex", "bmi")]
    balance = design.balance(covariates=checked).filter(estimand="ato").collect()
    failed = balance.filter((pl.col("smd").abs() > MAX_SMD).fill_null(True))
    if failed.height:
        raise SystemExit(f"Nothing is written, since these terms are out of balance: {failed['term'].to_list()}")
    print(f"Largest weighted |smd|: {balance['smd'].abs().max():.3f}")

    design.fit().save(output / "model.json")
    design.weights().sink_parquet(output / "weights.parquet")


def score(month: Path, output: Path) -> None:
    model = psw.PropensityModel.load(output / "model.json")
    psw.scan(month).with_columns(model.propensity(), model.weight()).sink_parquet(output / "scored.parquet")


def main(folder: Path) -> None:
    history = folder / "history"
    history.mkdir()
    for month in (1, 2, 3):
        psw.datasets.survey(5_000, seed=month).write_parquet(history / f"2024-{month:02}.parquet")
    psw.datasets.survey(5_000, seed=4).write_csv(folder / "2024-04.csv")

    train(history, folder)
    score(folder / "2024-04.csv", folder)

    print(
        pl.scan_parquet(folder / "scored.parquet").select("smoker", "propensity", "balancing_weight").head().collect()
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
