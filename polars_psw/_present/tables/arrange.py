"""From a frame to its `Layout`: the one entry point for `show`, the command and the report."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import polars as pl

from polars_psw._present.tables.characteristics import characteristics, is_table_one
from polars_psw._present.tables.columns import KnownFrame
from polars_psw._present.tables.layout import Layout
from polars_psw._present.tables.listing import listing
from polars_psw._present.tables.plain import plain
from polars_psw._present.tables.treatment import informed
from polars_psw._present.words import IN_RESTRICTED_MEANS, Words
from polars_psw._run.facts import Quantity
from polars_psw._run.result import Result

_MOST_RESULTS = 300
_MOST_OTHER_ROWS = 20


def lay_out(
    frame: pl.DataFrame, words: Words, *, digits: int | None = None, level: float | None = None,
    risks: Collection[str] | None = None, dates: Collection[str] = (), brief: bool = False,
) -> Layout:  # fmt: skip
    """The layout of any frame: one of our tables, whatever the user has done to it, or any other.

    `digits` is decimal places. The caller may know what a frame does not hold: the `level` of its intervals, the
    outcomes that are 0/1 (`risks`), and the variables of Table 1 that are `dates`. A `brief` layout is for a screen:
    it stops after some rows, and says so.
    """
    result = KnownFrame(frame=frame, words=words, digits=digits, level=level, risks=risks, dates=dates)
    if not result.is_ours:
        result = replace(result, limit=_MOST_OTHER_ROWS if brief else None)
        return _with_count(plain(result), result.height, frame.height)
    result = replace(result, frame=_earliest_first(result), words=informed(result))
    if is_table_one(result):
        whole = characteristics(result)
        rows = whole.rows[: _MOST_RESULTS if brief else None]
        return _with_count(replace(whole, rows=rows), len(rows), len(whole.rows))
    result = replace(result, limit=_MOST_RESULTS if brief else None)
    return _with_count(listing(result), result.height, frame.height)


def _earliest_first(result: KnownFrame) -> pl.DataFrame:
    """The frame with its "unmatched" rows moved before the "unweighted" ones, unless the user has sorted it.

    A Tudor design's tables begin with the matched sample, and a reader expects what preceded it first.
    """
    if not result.has("estimand") or "unmatched" not in result.frame.get_column("estimand").cast(pl.String):
        return result.frame
    name = result.frame.get_column("estimand").cast(pl.String)
    runs, is_before = name.rle_id().cast(pl.Int64), name == "unmatched"
    preceding = name.shift().filter(is_before & runs.is_first_distinct())
    if not preceding.eq_missing("unweighted").all():
        return result.frame
    return result.frame[(2 * runs - 3 * is_before.fill_null(False).cast(pl.Int64)).rank("ordinal").arg_sort()]


def _with_count(layout: Layout, shown: int, rows: int) -> Layout:
    if not rows:
        return replace(layout, notes=["The table has no rows."])
    if shown < rows:
        note = f"Showing the first {shown:,} of {rows:,} rows. Filter the table, or save it, to see the rest."
        return replace(layout, notes=[note, *layout.notes])
    return layout


def lay_out_result(result: Result) -> Layout:
    """The layout of a result's table, with the labels, confidence level and 0/1 outcomes of its call."""
    call, facts = result.call, result.design
    words = replace(Words.of(facts), labels={**_LABELS.get(call.quantity, {}), **facts.labels})
    return lay_out(result.table, words, level=call.level, risks=call.binary)


_LABELS: dict[Quantity | None, Mapping[str, str]] = {
    "restricted_mean": IN_RESTRICTED_MEANS,
    "survival": {"estimate": "Survival"},
    "incidence": {"estimate": "Cumulative incidence"},
}
