"""Who was included, and who was left out and why."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_psw._data.encoding.data_summary import DataSummary, Subgroup
from polars_psw._weights.state import DesignState
from polars_psw._weights.step import SubgroupFit

FlowStage: TypeAlias = Literal[
    "data", "outside", "no_treatment", "not_offered", "not_matched", "repeated", "no_fit", "unusable", "trimmed",
    "analysed",
]  # fmt: skip
Reason: TypeAlias = Literal["subset", "no_subgroup", "missing", "zero_weight", "extreme_score", "failed_subgroup"]


@dataclass(frozen=True, kw_only=True)
class FlowStep:
    """One line of the flow. A loss has a negative count, and any of `reasons` may be why a row was lost."""

    stage: FlowStage
    rows: int
    reasons: tuple[Reason, ...] = ()


def flow(state: DesignState, subgroups: Sequence[SubgroupFit | None], matching: pl.DataFrame | None) -> list[FlowStep]:
    """The rows of the data, each loss, and the rows analysed. They add up. `matching` is a Tudor design's table."""
    if state.parent is None or matching is None:
        steps = _before_the_fit(state)
    else:
        steps = _before_the_fit(state.parent)
        steps += _matching(state.parent, matching, _data_summary(state).height, repeats=state.roles.unit is not None)
    fits = [fitted for fitted in subgroups if fitted]
    offered = _with_a_group([fitted.subgroup for fitted in fits])
    usable = sum(fitted.n_untrimmed for fitted in fits)
    analysed = sum(fitted.n for fitted in fits)
    steps += [
        FlowStep(stage="no_fit", rows=offered - _with_a_group(_data_summary(state).subgroups)),
        FlowStep(stage="unusable", rows=usable - offered, reasons=tuple(_unusable(state))),
        FlowStep(stage="trimmed", rows=analysed - usable),
    ]
    # Over imputations each is a mean. What is left after each step is rounded, so that they still add up.
    left = np.round(np.cumsum([step.rows for step in steps]) / _data_summary(state).imputations).astype(int)
    steps = [replace(step, rows=rows) for step, rows in zip(steps, np.diff(left, prepend=0).tolist(), strict=True)]
    return [*(step for step in steps if step.rows), FlowStep(stage="analysed", rows=int(left[-1]))]


def _data_summary(state: DesignState) -> DataSummary:
    assert state.data is not None
    return state.data


def _with_a_group(subgroups: Sequence[Subgroup]) -> int:
    return sum(int(subgroup.rows[:-1].sum()) for subgroup in subgroups)


def _unusable(state: DesignState) -> list[Reason]:
    roles = state.roles
    needed = [*roles.scores, *roles.covariates, *state.step_columns] if roles.missing == "drop" else roles.scores
    reasons: list[Reason] = []
    if any(_data_summary(state).n_missing[column] for column in needed):
        reasons.append("missing")
    if roles.weights:
        reasons.append("zero_weight")
    return reasons


def _before_the_fit(state: DesignState) -> list[FlowStep]:
    data = _data_summary(state)
    inside = sum(int(subgroup.rows.sum()) for subgroup in data.subgroups)
    reasons: list[Reason] = []
    if state.roles.subset:
        reasons.append("subset")
    if not reasons or any(data.n_missing[column] for column in state.roles.by):
        reasons.append("no_subgroup")
    return [
        FlowStep(stage="data", rows=data.rows),
        FlowStep(stage="outside", rows=inside - data.rows, reasons=tuple(reasons)),
        FlowStep(stage="no_treatment", rows=_with_a_group(data.subgroups) - inside),
    ]


def _matching(parent: DesignState, counts: pl.DataFrame, rows: int, *, repeats: bool) -> list[FlowStep]:
    offered, matched = (int(counts[name].sum()) * _data_summary(parent).imputations for name in ("n", "n_matched"))
    available = _with_a_group(_data_summary(parent).subgroups)
    reasons = _unusable(parent)
    if not reasons and parent.roles.missing == "drop":
        reasons.append("missing")
    if parent.roles.trim is not None:
        reasons.append("extreme_score")
    if counts["n"].has_nulls():
        reasons.append("failed_subgroup")
    # Over imputations the table's counts were rounded, which must not pass for a loss or a repeat.
    offered = min(offered, available) if reasons else available
    matched = min(matched, rows) if repeats else rows
    return [
        FlowStep(stage="not_offered", rows=offered - available, reasons=tuple(reasons)),
        FlowStep(stage="not_matched", rows=matched - offered),
        FlowStep(stage="repeated", rows=rows - matched),
    ]
