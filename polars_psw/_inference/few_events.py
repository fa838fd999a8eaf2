"""The warning that a group's outcome hardly varies, where no interval for few events allows for that.

A group's *usual* value is one that holds over half of its weight, and its *events* are the rows with any other. The
standard error measures the group's variation from those rows alone, so it is too small just when they are too few.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_psw._base.messages import Consequence, Message, Method, Option, Part, Remedy, joined, say
from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._inference.estimate import Observed, WeightedGroups
from polars_psw._inference.methods import VarianceMethod
from polars_psw._inference.weight_checks import LEAST_SIZE
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._weights.row_weights import membership
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

LEAST_EVENTS = 3  # effective: the group's effective size times their share of its weight
_AMPLE_EVENTS = 25  # a group with so many rows of events passes, whatever their weights
# If so many rows differ from the median, or from a value that ample rows share, then ample rows differ from any value.
_SURELY_AMPLE = 2 * _AMPLE_EVENTS
_HEAD = 4096  # rows of a block, which mostly suffice to show that the outcome varies


@dataclass(frozen=True, kw_only=True)
class _Sparse:
    """A group that has a usual value, and under `_AMPLE_EVENTS` rows with another."""

    group: int
    usual: float
    events: int  # rows


def check_events(run: Run, fitted: SubgroupFit, method: VarianceMethod, weighted_groups: WeightedGroups) -> Plan[None]:
    """Warn if an estimate rests on a group with under `LEAST_EVENTS`. It takes a second pass only if one may."""
    observed = weighted_groups.observed
    if observed is None or (weighted_groups.two_valued is not None and method.correction != "never"):
        return
    varied, parts = yield from total(partial(_tabulated, weighted_groups, observed))
    table = np.hstack(parts)
    found = [_sparse(group, table[1:, table[0] == group]) for group in np.flatnonzero(varied == 0).tolist()]
    sparse = [own for own in found if own is not None]
    if len(sparse) == len(varied) and not any(own.events for own in sparse):
        return  # the outcome is a constant, or tells the groups apart
    if not (sparse := [own for own in sparse if own.usual not in observed.poles]):
        return
    squares, others = yield from total(
        partial(_spread, weighted_groups, observed, np.array([own.usual for own in sparse]))
    )
    for own, unusual in zip(sparse, others, strict=True):
        if _misleads(weighted_groups, own.group, 1 / squares, unusual):
            finding = say(
                "Group {group} has {almost}no variation in {subject}: {most} of its {rows} have the same value. ",
                group=run.data.groups.names[own.group],
                almost="almost " if own.events else "",
                subject=observed.subject,
                most=f"all but {own.events}" if own.events else "all",
            )
            narrow = Consequence("So the interval may be far too narrow, and the p-value too small. ")
            run.warn("no_events", fitted, finding, narrow, _remedy(run, method, weighted_groups, observed, own.usual))


def _tabulated(weighted_groups: WeightedGroups, observed: Observed, block: Block) -> tuple[Floats, list[Floats]]:
    """A mask of the groups that have ample events in this block, and a frequency table of the others' outcomes.

    The table comes in parts (4 × entries). An entry is a group, a value, its share of the weight and its rows.
    """
    row_weights = weighted_groups.weighting.scored.row_weights
    z, share = group_of(block), weighted_groups.share(block)
    varied, parts = np.zeros(row_weights.groups), [np.zeros((4, 0))]
    head, values = observed.values(block, slice(_HEAD)), None
    for group in range(row_weights.groups):
        first = head[(z[:_HEAD] == group) & (share[:_HEAD] != 0)]
        common = _median(first[: 2 * _SURELY_AMPLE])
        if np.count_nonzero(first != common) >= _SURELY_AMPLE:
            varied[group] = 1
            continue
        values = observed.values(block, slice(None)) if values is None else values
        own = (z == group) & (share != 0)
        if np.count_nonzero(first == common) < _AMPLE_EVENTS:
            common = _median(values[own])
        others = own & (values != common)
        if np.count_nonzero(others) >= _SURELY_AMPLE:
            varied[group] = 1
        elif own.any():
            copies, rest = np.broadcast_to(row_weights.copies(block), z.shape), own & ~others
            whole = share if row_weights.frequency is None else share * copies
            rows = np.count_nonzero(rest) if row_weights.frequency is None else copies @ rest
            parts.append(np.array([[group], [common], [whole @ rest], [rows]]))
            at = np.flatnonzero(others)
            parts.append(np.stack([z[at], values[at], whole[at], copies[at]]))
    return varied, parts


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else np.nan


def _sparse(group: int, table: Floats) -> _Sparse | None:
    """The group's usual value and number of events; None if it has no usual value, or has ample events.

    Each entry of `table` (3 × entries) is a value, its share of the weight and its rows. A value may recur.
    """
    distinct, place = np.unique(table[0], return_inverse=True)
    if not len(distinct):
        return None
    shares, rows = np.bincount(place, table[1]), np.bincount(place, table[2])
    most = shares.argmax()
    events = round(rows.sum() - rows[most])
    if shares[most] <= 0.5 + 1e-9 or events >= _AMPLE_EVENTS:
        return None
    return _Sparse(group=group, usual=float(distinct[most]), events=events)


def _spread(weighted_groups: WeightedGroups, observed: Observed, usual: Floats, block: Block) -> tuple[Floats, Floats]:
    """Each group's Σa², and its share that does not have each `usual` value (usual × groups)."""
    row_weights, share = weighted_groups.weighting.scored.row_weights, weighted_groups.share(block)
    whole = membership(block, row_weights.groups) * (share * row_weights.copies(block))
    return whole @ share, (observed.values(block, slice(None)) != usual[:, None]) @ whole.T


def _misleads(weighted_groups: WeightedGroups, group: int, sizes: Floats, unusual: Floats) -> bool:
    """Whether the group has too few events, and any group that it is compared with does not swamp their variance.

    In units of one event, the variance of a group's mean is about its `unusual` share over its effective size.
    """
    size = sizes[group]
    if size < LEAST_SIZE * (1 - 1e-9) or size * unusual[group] >= LEAST_EVENTS * (1 - 1e-9):
        return False  # a smaller size has a warning of its own
    others = weighted_groups.compared[weighted_groups.compared[:, group]] & (np.arange(len(sizes)) != group)
    beside = np.where(others, unusual / sizes, np.inf).min(axis=1)
    return bool((~others.any(axis=1) | (LEAST_EVENTS / size**2 > beside)).any())


def _remedy(
    run: Run, method: VarianceMethod, weighted_groups: WeightedGroups, observed: Observed, usual: float
) -> Remedy:
    """The advice that lists every change needed to get the interval for few events."""
    roles = run.roles
    steps: list[Part] = []
    if weighted_groups.two_valued is None and observed.is_of_times:
        steps.append(Message("ask ", Method("risk"), " for a difference"))
    elif weighted_groups.two_valued is None:
        asked = f" for a difference in whether {observed.subject} is {usual:.10g}"
        steps.append(Message("ask ", Method("wate"), asked))
    if roles.strata or roles.replicates:
        structure = Option("survey.replicates" if roles.replicates else "survey.strata")
        steps.append(Message("give the survey without ", structure, " (as a check, since that ignores its design)"))
    if method.correction == "never":
        steps.append(
            Message("leave ", Option("se"), " at its default", ", with no bootstrap" * (method.bootstrap is not None))
        )
    return Remedy("For an interval that allows for few events, ", joined(", and ", steps), ".")
