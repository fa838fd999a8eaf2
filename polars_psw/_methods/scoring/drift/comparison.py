"""The tally of new rows beside that of the fit, term by term."""

from typing import Any

import numpy as np
import polars as pl

from polars_psw._data.encoding.encoding import distinct
from polars_psw._data.encoding.fitted_terms import level_name
from polars_psw._methods.scoring.expressions.subgroups import SavedSubgroups
from polars_psw._methods.scoring.recipe import Recipe
from polars_psw._methods.scoring.tally import ROUNDING, LevelTally, NumberTally, RowTally
from polars_psw._numeric.arrays import Floats, Ints

MEASURES = ("fitted_mean", "mean", "smd", "missing_share", "outside_share")


def compare(recipe: Recipe, new: RowTally) -> pl.DataFrame:
    """A row for each subgroup that has a fit and each of its terms, with the scores last.

    The columns are the subgroup's `place`, the `term`, and the number of its `input` and that `column`'s label. Each
    side then has `rows`, the `n` that have a value, their `mean` and `variance`, and those `outside`; the names of
    the fit's begin with `fitted_`.
    """
    fitted, subgroups, size = recipe.record, SavedSubgroups(recipe), len(recipe.models)
    assert fitted is not None
    keys = list(recipe.inputs)
    labels = [*(source.label for source in recipe.inputs.values()), *recipe.score_names()]
    numbers = iter(distinct([*(s.label for s in recipe.inputs.values() if s.reading), *recipe.score_names()]))
    sides = zip([*fitted.inputs, *fitted.scores], [*new.inputs, *new.scores], strict=True)
    pieces: list[dict[str, Any]] = []
    for i, (label, (before, now)) in enumerate(zip(labels, sides, strict=True)):
        if isinstance(now, LevelTally):
            levels = [[level for level in own if level is not None] for own in subgroups.levels(keys[i])]
            sizes = np.array([len(own) for own in levels])
            terms = [term for own in levels for term in [f"{label}={level_name(level)}" for level in own] or [label]]
        else:
            sizes = np.ones(size, dtype=int)
            terms = [next(numbers)] * size
        places = np.repeat(np.arange(size), np.maximum(sizes, 1))
        piece = {"place": places, "term": terms, "input": [i] * len(terms), "column": [label] * len(terms)}
        for prefix, whole, side in (("fitted_", fitted, before), ("", new, now)):
            found = {"rows": whole.rows[places], "n": side.n[places]} | _moments(side, sizes, places)
            piece |= {prefix + name: values for name, values in found.items()}
        pieces.append(piece)
    table = pl.DataFrame(
        {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}, nan_to_null=True
    )
    has_fit = np.array([model is not None for model in recipe.models])
    return table.filter(has_fit[table["place"].to_numpy()]).sort("place", maintain_order=True)


def measured(table: pl.DataFrame) -> pl.DataFrame:
    """A comparison with the `MEASURES` added. `smd` is the difference in means over √((s₁² + s₀²)/2)."""
    gap = pl.col("mean") - pl.col("fitted_mean")
    spread = ((pl.col("variance") + pl.col("fitted_variance")) / 2).sqrt()
    is_one_value = pl.max_horizontal(gap.abs(), spread) <= ROUNDING * pl.col("fitted_mean").abs()
    return table.with_columns(
        smd=pl.when((gap == 0) | (gap.is_not_null() & is_one_value)).then(0.0).otherwise(gap / spread),
        missing_share=((pl.col("rows") - pl.col("n")) / pl.col("rows")).fill_nan(None),
        outside_share=(pl.col("outside") / pl.col("n")).fill_nan(None),
    )


def _moments(side: NumberTally | LevelTally, sizes: Ints, places: Ints) -> dict[str, Floats]:
    """One side's mean, variance and count outside the fitted values, for each row of the comparison.

    A factor with no level in a subgroup keeps one row there, which has no mean.
    """
    n = side.n[places]
    if isinstance(side, NumberTally):
        mean, variance, outside = side.mean, side.variance, side.outside
    else:
        counts = np.full(len(places), np.nan)
        counts[sizes[places] > 0] = side.counts
        mean = counts / np.maximum(n, 1)
        variance = mean * (1 - mean)
        outside = n - np.bincount(places, np.nan_to_num(counts))[places]
    return {"mean": np.where(n > 0, mean, np.nan), "variance": variance * n / np.maximum(n - 1, 1), "outside": outside}
