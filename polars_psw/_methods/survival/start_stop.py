"""Detecting and refusing start-stop data, which have several rows for each person.

Scores that were fitted to such rows would weigh people by their follow-up.
"""

import numpy as np
import polars as pl

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import considered
from polars_psw._data.grouping import row_hashes
from polars_psw._data.selection import RowFilter
from polars_psw._numeric.arrays import Ints
from polars_psw._numeric.plan import total, within
from polars_psw._spec.columns import Column
from polars_psw._weights.state import Run

_MOST_ROWS = 200_000  # beyond these, a share of the people is looked at
_MOST_COVARIATES = 20  # enough to tell people apart
_FEWEST_LINKS, _LEAST_SHARE = 10, 0.05  # rows that carry on from another; fewer are chance, or do no harm
_START, _STOP, _WHO, _PART = pl.col("start"), pl.col("stop"), pl.col("who"), pl.col("part")


def refuse_intervals(run: Run, entry: Column, time: Column) -> None:
    """Raise if rows carry on from each other: in one cluster, with the same covariates, or at the very same instant."""
    roles = run.roles
    covariates = sorted(roles.covariates, key=lambda column: not column.given.dtype.is_float())
    fixed = [column for column in covariates if not column.given.roots & entry.given.roots][:_MOST_COVARIATES]
    ways = [columns for columns in ([roles.psu] if roles.psu else [], fixed) if columns]
    every = 1 + run.data.height // _MOST_ROWS

    def sampled(block: Block) -> tuple[list[pl.DataFrame], ...]:
        people = {f"way {i}": _hashed(block, [*columns, *roles.keys]) for i, columns in enumerate(ways)}
        times = {"start": block.values(entry.key), "stop": block.values(time.key)}
        rows = pl.DataFrame({**times, "part": _hashed(block, roles.keys), **people})
        rows = rows.filter(_START < _STOP, _STOP.is_not_nan())
        most = 1000 + 2 * block.height // every  # or a key that very many rows share would bring them all
        chosen = [rows.select(_START, _STOP, who=way).filter(_WHO % every == 0).head(most) for way in people]
        ends = [
            rows.select(_PART, at=end).filter(pl.col("at").hash() % every == 0).head(most) for end in (_START, _STOP)
        ]
        return tuple([frame] for frame in [*ends, *chosen])

    found = run.execute(within(RowFilter(keep=considered(roles)), total(sampled, whole=True)))
    if found is None:
        return
    starts, stops, *by_person = map(pl.concat, found)
    signs = ["in the same cluster"] * bool(roles.psu) + ["with the same covariates"] * bool(fixed)
    for sign, rows in zip(signs, by_person, strict=True):
        if share := _share_carried_on(rows):
            raise _refusal(entry, time, share, f"another {sign}")
    if share := _share_at_one_instant(starts, stops):
        raise _refusal(entry, time, share, "another")


def _hashed(block: Block, columns: list[Column]) -> Ints:
    """Each row's hash of these columns; 0 for all if there are none."""
    keys = dict.fromkeys(column.key for column in columns)
    return row_hashes(block.select(keys)) if keys else np.zeros(block.height, dtype=int)


def _share_carried_on(rows: pl.DataFrame) -> float:
    """The share of rows that start as their person's last one stops; 0 unless those of a person hardly ever overlap."""
    rows = rows.unique().sort(_WHO, _START, _STOP)
    are_whole = ((_START.round() == _START) & (_STOP.round() == _STOP)).all()
    # Some files start an interval on the day after the last one stopped.
    slack = pl.max_horizontal(0.02 * (_STOP - _START), are_whole.cast(pl.Float64))
    gap = _START - _STOP.shift()
    steps = rows.with_columns(apart=gap >= -1e-6 * _START, near=gap <= slack).filter(_WHO.shift() == _WHO)
    links = steps.filter("apart", "near").height
    is_chain = steps["apart"].sum() >= 0.9 * steps.height and links >= 0.5 * steps.height
    return links / rows.height if is_chain and links >= max(_FEWEST_LINKS, _LEAST_SHARE * rows.height) else 0.0


def _share_at_one_instant(starts: pl.DataFrame, stops: pl.DataFrame) -> float:
    """The share of rows that start at another's stop, where times are so fine that no two people would share one."""
    late = starts.filter(pl.col("at") > 0).group_by(_PART, "at").len("starts")
    met = late.join(stops.group_by(_PART, "at").len("stops"), on=["part", "at"])
    links = met.filter(starts=1, stops=1).height
    is_chain = links >= max(_FEWEST_LINKS, _LEAST_SHARE * stops.height, 0.75 * int(late["starts"].sum()))
    return min(links / stops.height, 1.0) if is_chain else 0.0


def _refusal(entry: Column, time: Column, share: float, other: str) -> DataError:
    finding = (
        f"The weights need one row for each person, but in about {share:.0%} of the rows {entry.label!r} carries on "
        f"from the {time.label!r} of {other}, as in start-stop data. Scores that were fitted to such intervals would "
        "count people who are followed for longer more often, and bias the result. "
    )
    remedy = Message(
        "Make one row for each person, with the first entry, the last time and event, and the group and covariates "
        "of the first interval. Or fit the scores to such rows, join them to the intervals, and give them as ",
        Option("score"),
        ", with the person as ",
        Option("cluster"),
        ".",
    )
    return DataError(finding, remedy, code="repeated_people")
