"""The drift gate of `model.check` and `psw score --max-drift`, and the warning of gross drift that stands in for it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from polars_psw._base.errors import warn
from polars_psw._base.messages import Message, Option
from polars_psw._methods.scoring.drift.broken_feeds import broken_columns
from polars_psw._methods.scoring.drift.comparison import compare, measured
from polars_psw._methods.scoring.recipe import Recipe
from polars_psw._methods.scoring.tally import RowTally

_SHOWN = 10
_GROSS_SMD, _GROSS_SHARE = 1.0, 0.5
_FEWEST_FOR_WARNING = 10  # new rows
_FEWEST_IN_SUBGROUP = 30  # on each side, for a subgroup to be judged by itself
_STANDARD_ERRORS = 5  # the allowance for chance, which thousands of subgroups and terms must not pass
_FALSE_ALARMS = 0.002  # the most that each kind of rule may stop of sound files, over all terms


def failure(recipe: Recipe, new: RowTally, limit: float, absent: Sequence[str] = ()) -> Message | None:
    """Why the new rows fail the gate, if they do. `absent` are the model's columns that they lack."""
    table = _compared(recipe, new)
    chance = _FALSE_ALARMS / max(table["term"].n_unique(), 1)
    with np.errstate(all="ignore"):
        found = [
            *_drifted(recipe, new, table, limit, limit, chance, exact=True),
            *broken_columns(recipe, new, -math.log(chance)),
        ]
    found = [f"{name!r} is absent" for name in absent] or found
    if not found:
        return None
    return Message(
        "The rows fail ",
        Option("max_drift", limit),
        f": {_listed(found)}. Check these columns, or fit the model again on rows like these.",
    )


def warn_if_gross(recipe: Recipe, new: RowTally) -> None:
    """Warn of drift so large that it hardly happens without a fault, such as a change of units."""
    enough = new.rows.sum() + new.strangers >= _FEWEST_FOR_WARNING
    if not enough:
        return
    if found := _drifted(recipe, new, _compared(recipe, new), _GROSS_SMD, _GROSS_SHARE, _FALSE_ALARMS, exact=False):
        warn(
            f"The rows are far from those of the fit, so their scores may mean little: {_listed(found)}. Check these "
            "columns and their units, fit the model again, or set your own limit with ",
            Option("max_drift"),
            ".",
            code="drift",
        )


def _listed(found: list[str]) -> str:
    return "; ".join(found[:_SHOWN]) + (f"; and {len(found) - _SHOWN:,} more" if len(found) > _SHOWN else "")


def _compared(recipe: Recipe, new: RowTally) -> pl.DataFrame:
    """The comparison for the subgroups that have new rows, with the usual shares of missing and outside values."""
    # Of new values that are like n earlier ones, a share of 2/(n + 1) lies beyond their range.
    by_chance = pl.when(pl.col("fitted_n") > 0).then(2 / (pl.col("fitted_n") + 1))
    table = compare(recipe, new).filter(pl.col("rows") > 0)
    return table.with_columns(
        usual_missing=1 - pl.col("fitted_n") / pl.col("fitted_rows"),
        usual_outside=(pl.col("fitted_outside") / pl.col("fitted_n") + by_chance).fill_nan(0).fill_null(0),
    )


def _drifted(
    recipe: Recipe,
    new: RowTally,
    table: pl.DataFrame,
    most_smd: float,
    most_share: float,
    chance: float,
    *,
    exact: bool,
) -> list[str]:
    """A description of each difference that is past the limits, and less likely than `chance`.

    Unless the limits are `exact`, an smd over all rows has an allowance too.
    """
    smd_allowance = _STANDARD_ERRORS * (1 / pl.col("n") + 1 / pl.col("fitted_n")).sqrt()
    share_allowance = _STANDARD_ERRORS * (0.25 / pl.col("rows") + 0.25 / pl.col("fitted_rows")).sqrt()
    whole = _pooled(table) if recipe.by else table
    found = _failures(whole, most_smd + (0 if exact else smd_allowance), most_share, chance)
    if recipe.by:
        failed = {row["column"] for row in found}
        large = table.filter(pl.min_horizontal("rows", "fitted_rows") >= _FEWEST_IN_SUBGROUP)
        own = _failures(large, most_smd + smd_allowance, most_share + share_allowance, chance / len(recipe.models))
        found += [row for row in own if row["column"] not in failed]

    words = list(dict.fromkeys(_in_words(row, recipe) for row in found))
    before, now = (_share_with_no_model(recipe, tally) for tally in (recipe.record, new))
    if now - before > most_share or now == 1:
        words.insert(0, f"{now:.1%} of the rows are in no subgroup that has a model, against {before:.1%} in the fit")
    return words


def _pooled(table: pl.DataFrame) -> pl.DataFrame:
    """The comparison with each term pooled over the subgroups.

    The fit's side is weighted as the new rows are, so that the mix of subgroups does not count. A level has a share of
    0 in the subgroups that lack it.
    """
    n, rows = pl.col("n"), pl.col("rows")
    paired = n * (pl.col("fitted_n") > 0)
    inputs = table.unique(["place", "input"]).group_by("input")
    totals = inputs.agg(
        pl.col("rows", "n", "outside", "fitted_n", "fitted_rows").sum(),
        paired=paired.sum(),
        usual_missing=(pl.col("usual_missing") * rows).sum() / rows.sum(),
        usual_outside=(pl.col("usual_outside") * n).sum() / n.sum(),
    )
    moments = pl.col("mean", "fitted_mean", "variance", "fitted_variance")
    sums = table.group_by("input", "column", "term", maintain_order=True).agg((moments * paired).sum())
    joined = sums.join(totals, on="input", maintain_order="left")
    return joined.with_columns(moments / pl.col("paired"), place=None).fill_nan(None)


def _failures(
    table: pl.DataFrame, most_smd: pl.Expr | float, most_share: pl.Expr | float, chance: float
) -> list[dict[str, Any]]:
    """The rows that fail by more than `chance` explains, each with the first `reason` that applies."""
    gone = (pl.col("n") == 0) & (pl.col("fitted_n") > 0)
    more_missing = gone | (pl.col("missing_share") - pl.col("usual_missing") > most_share)
    more_outside = pl.col("outside_share") - pl.col("usual_outside") > most_share
    # The larger variance, since a small sample of a skewed or rare thing mostly shows too little.
    error = (pl.max_horizontal("variance", "fitted_variance") / _size("n")).sqrt()
    has_moved = (pl.col("mean") - pl.col("fitted_mean")).abs() > -special.ndtri(chance / 2) * error
    reason = (
        pl.when(more_missing, _surprise("missing_share", "usual_missing", "rows") > -math.log(chance))
        .then(pl.lit("missing"))
        .when(more_outside, _surprise("outside_share", "usual_outside", "n") > -math.log(chance))
        .then(pl.lit("outside"))
        .when(pl.col("smd").abs() > most_smd, has_moved)
        .then(pl.lit("smd"))
    )
    return measured(table).with_columns(reason=reason).drop_nulls("reason").to_dicts()


def _size(count: str) -> pl.Expr:
    """The harmonic size 1/(1/n + 1/fitted n): that of one sample that tells as much as the two compared."""
    return 1 / (1 / pl.col(count) + 1 / pl.col(f"fitted_{count}"))


def _surprise(share: str, usual: str, count: str) -> pl.Expr:
    """Minus the log of Chernoff's bound on the chance of a share that is so far above the usual one."""
    p, q = pl.col(share), pl.col(usual)
    rest = pl.when(p < 1).then((1 - p) * ((1 - p) / (1 - q)).log()).otherwise(0.0)
    return _size(count) * (p * (p / q).log() + rest)


def _in_words(row: dict[str, Any], recipe: Recipe) -> str:
    name = "" if row["place"] is None else recipe.subgroup_name(row["place"])
    where = f"where {name}, " if name else ""
    if row["reason"] == "missing":
        shares = f"{row['missing_share']:.1%} of the rows, against {row['usual_missing']:.1%} in the fit"
        return f"{where}{row['column']!r} is missing in {shares}"
    means = ""
    if row["fitted_mean"] is not None:
        means = f" (its mean is {row['mean']:.4g}, against {row['fitted_mean']:.4g} in the fit)"
    if row["reason"] == "smd":
        return f"{where}{row['term']!r} has an smd of {row['smd']:.3g}{means}"
    outside = f"{row['outside_share']:.1%} of the values of {row['column']!r} are outside those of the fit"
    return where + outside + (means if row["term"] == row["column"] else "")


def _share_with_no_model(recipe: Recipe, tally: RowTally | None) -> float:
    assert tally is not None
    unfitted = tally.rows[[model is None for model in recipe.models]].sum()
    return float((unfitted + tally.strangers) / (tally.rows.sum() + tally.strangers))
