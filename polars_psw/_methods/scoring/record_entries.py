"""The record of the fitted rows, as the model file holds it: an entry for each subgroup."""

import math
from collections.abc import Sequence

import numpy as np

from polars_psw._methods.scoring.batches import level_starts
from polars_psw._methods.scoring.expressions.subgroups import SavedSubgroups
from polars_psw._methods.scoring.recipe import Recipe
from polars_psw._methods.scoring.stage_entries import Json
from polars_psw._methods.scoring.tally import LevelTally, NumberTally, RowTally

_NUMBERS = ("n", "mean", "variance", "low", "high")


def number_entry(number: float) -> float | str:
    """A number as the file holds it. JSON has no infinity and no NaN, so those are text."""
    return number if math.isfinite(number) else str(number)


def record_entries(recipe: Recipe) -> Sequence[Json | None]:
    """Each subgroup's entry in the file's record of the fitted rows; all None if the model has no record.

    Of a subgroup with no fit, the file gives away nothing but its size.
    """
    record, subgroups = recipe.record, SavedSubgroups(recipe)
    if record is None:
        return [None] * len(recipe.models)
    inputs = [
        _number_entries(tally) if isinstance(tally, NumberTally) else _level_entries(tally, subgroups, key)
        for key, tally in zip(recipe.inputs, record.inputs, strict=True)
    ]
    scores = list(map(_number_entries, record.scores))
    entries: list[Json] = [{"rows": rows} for rows in record.rows.tolist()]
    for place, (entry, model) in enumerate(zip(entries, recipe.models, strict=True)):
        if model is not None:
            entry |= {"inputs": [column[place] for column in inputs], "scores": [column[place] for column in scores]}
    return entries


def _number_entries(tally: NumberTally) -> list[Json]:
    rows = np.column_stack([getattr(tally, name) for name in _NUMBERS]).tolist()
    return [dict(zip(_NUMBERS, map(number_entry, row), strict=True)) for row in rows]


def _level_entries(tally: LevelTally, subgroups: SavedSubgroups, key: str) -> list[Json]:
    counts = np.split(tally.counts, level_starts(subgroups, key)[1:-1])
    return [{"n": n, "counts": own.tolist()} for n, own in zip(tally.n.tolist(), counts, strict=True)]


def read_record(entries: list[Json | None], strangers: float | None) -> RowTally | None:
    """The tally of the fitted rows, from the file's entries; None if it has no record."""
    subgroups = [entry for entry in entries if entry is not None]
    if not subgroups or strangers is None:
        return None
    example = max(subgroups, key=len)

    def column(kind: str, i: int) -> list[Json]:
        return [entry[kind][i] if kind in entry else {} for entry in subgroups]

    return RowTally(
        rows=np.array([entry["rows"] for entry in subgroups], dtype=float),
        inputs=[
            (_level_tally if "counts" in entry else _number_tally)(column("inputs", i))
            for i, entry in enumerate(example["inputs"])
        ],
        scores=[_number_tally(column("scores", j)) for j in range(len(example["scores"]))],
        strangers=float(strangers),
    )


def _number_tally(entries: list[Json]) -> NumberTally:
    found = {name: np.array([float(entry[name]) if entry else 0.0 for entry in entries]) for name in _NUMBERS}
    return NumberTally(**found, outside=np.zeros(len(entries)))


def _level_tally(entries: list[Json]) -> LevelTally:
    return LevelTally(
        n=np.array([entry["n"] if entry else 0 for entry in entries], dtype=float),
        counts=np.array([count for entry in entries if entry for count in entry["counts"]], dtype=float),
    )
