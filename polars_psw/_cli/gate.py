"""The check behind `psw balance --max-smd`, and the error for a limit that is not met."""

from typing import Any

import polars as pl

from polars_psw._base.errors import PswError
from polars_psw._base.messages import and_more, count

_SHOWN = 10


class GateError(PswError):
    """The error for a result that does not meet a limit that the user set. The command exits with 3."""


def enforce(table: pl.DataFrame, limit: float) -> None:
    """Raise GateError if any weighted |smd| in the balance table is above the limit, or null.

    If "unweighted" is all that was asked for, as after matching, those rows are judged.
    """
    weighted = table.filter(pl.col("estimand") != "unweighted")
    judged = weighted if weighted.height else table
    size = pl.col("smd").fill_nan(None).abs()
    failed = judged.filter((size > limit).fill_null(True)).sort(size, descending=True, maintain_order=True)
    if failed.is_empty():
        return
    by = table.columns[: table.columns.index("estimand")]
    keys = [*by, "group"] if table["group"].n_unique() > 1 else by
    terms = ", ".join(_failure(row, keys) for row in failed.head(_SHOWN).iter_rows(named=True))
    more = and_more(failed.height - _SHOWN)
    raise GateError(
        f"Balance fails --max-smd {limit:g} in {failed.height:,} of {count(judged.height)}: {terms}{more}.",
        code="imbalance",
    )


def _failure(row: dict[str, Any], keys: list[str]) -> str:
    smd = "null" if row["smd"] is None else f"{row['smd']:.3g}"
    where = ", ".join([row["estimand"], *(f"{key}={row[key]}" for key in keys)])
    return f"{row['term']!r} {smd} ({where})"
