"""The layout of Table 1 from its result, which knows the units of dates and durations."""

from dataclasses import replace

import polars as pl

from polars_psw._present.labels import baseline, in_prose
from polars_psw._present.tables.arrange import lay_out
from polars_psw._present.tables.layout import Layout
from polars_psw._present.words import Words
from polars_psw._run.result import Result
from polars_psw._spec.columns import Reading

_SECONDS_IN_A_DAY = 86_400
_IN_UNITS = ("mean", "sd", "median", "q1", "q3")


def table_one_layout(result: Result) -> Layout:
    """Table 1, with dates as dates and durations in days."""
    facts, table, readings = result.design, result.table, result.call.readings
    words = Words.of(facts)

    def read_as(*kinds: Reading) -> list[str]:
        return [name for name, kind in readings.items() if kind in kinds]

    in_seconds = pl.col("variable").is_in(read_as("datetime", "duration")) & pl.col("level").is_null()
    table = table.with_columns(pl.col(_IN_UNITS) / pl.when(in_seconds).then(_SECONDS_IN_A_DAY).otherwise(1))
    layout = lay_out(table, words, dates=read_as("date", "datetime"))
    units = {"days": read_as("duration"), "seconds since midnight": read_as("time")}
    notes = [f"In {unit}: {in_prose(list(map(words.column, names)))}." for unit, names in units.items() if names]
    return replace(layout, notes=[*layout.notes, *notes, *baseline(facts, words.estimand("unweighted"))])
