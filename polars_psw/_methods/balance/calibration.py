"""Calibration: the predicted against the observed share of each group, in equal-count bins of its score."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from polars_psw._base import checks as check
from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._run.description import Description
from polars_psw._run.table import TableRows
from polars_psw._weights.scores.scorer import Scorer
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.steps.recalibration import score_cuts
from polars_psw._weights.weighting import ScoredRows


@dataclass(frozen=True, eq=False)
class _Binning:
    """Cuts in one group's score."""

    scorer: Scorer
    group: int
    cuts: Floats

    def index(self, block: Block) -> Ints:
        """Each row's bin, as the number of cuts that its score exceeds."""
        found = block.memo(self, lambda: np.digitize(self.scorer.scores(block)[self.group], self.cuts, right=True))
        return np.asarray(found)


@dataclass(frozen=True, kw_only=True)
class ScoreBin:
    """One non-empty bin of a group's score, with its row of the calibration table."""

    binning: _Binning
    index: int
    row: TableRows  # of the calibration table

    def holds(self, block: Block) -> Mask:
        return np.asarray(self.binning.index(block) == self.index)


class Calibration(Description):
    """The request of `Design.calibration`."""

    columns = "bin group score_low score_high n predicted observed"

    def __init__(self, state: DesignState, bins: object) -> None:
        self.state = state
        self._count = check.whole("bins", bins, 1)

    def describe(self, run: Run, fitted: SubgroupFit) -> Plan[list[TableRows]]:
        return [each.row for each in (yield from score_bins(run, self._count, fitted))]

    def blank(self, others: list[list[TableRows]]) -> list[TableRows]:
        return blank_bins(self._count, self.state.roles.group_count)


def blank_bins(count: int, groups: int) -> list[TableRows]:
    """A row with no numbers for each bin and compared group."""
    return [{"bin": number, "group": group} for number, group in product(range(1, count + 1), range(1, groups))]


def score_bins(run: Run, count: int, fitted: SubgroupFit) -> Plan[list[ScoreBin]]:
    """The non-empty equal-count bins of each compared group's score, ordered by bin number and then by group."""
    gather, groups = run.source.may_gather, range(1, run.roles.group_count)
    found = yield from together(_bins_of_group(fitted.scored, group, count, gather=gather) for group in groups)
    return sorted((each for bins in found for each in bins), key=lambda each: each.row["bin"])


def _bins_of_group(scored: ScoredRows, group: int, count: int, *, gather: bool) -> Plan[list[ScoreBin]]:
    scorer, row_weights = scored.scorer, scored.row_weights
    binning = _Binning(scorer, group, (yield from score_cuts(scorer, row_weights, group, count, gather=gather)))

    def sums(block: Block) -> tuple[Floats, list[Floats], list[Floats]]:
        used = row_weights.counts(block) > 0
        index, w, e = binning.index(block)[used], row_weights.sampling(block)[used], scorer.scores(block)[group, used]
        lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lowest, index, e)
        np.maximum.at(highest, index, e)
        parts = (row_weights.counts(block)[used], w, w * e, w * (group_of(block)[used] == group))
        return np.stack([np.bincount(index, part, count) for part in parts]), [lowest], [highest]

    (n, weight, predicted, observed), lows, highs = yield from total(sums)
    columns = {
        "score_low": np.min(lows, axis=0),
        "score_high": np.max(highs, axis=0),
        "n": n,
        "predicted": predicted / weight,
        "observed": observed / weight,
    }
    bins = []
    for number, index in enumerate(np.flatnonzero(n).tolist(), 1):  # rows of one score stay together, so some are empty
        row = {"bin": number, "group": group} | {name: values[index] for name, values in columns.items()}
        bins.append(ScoreBin(binning=binning, index=index, row=row))
    return bins
