"""Equal-count bins of the score: predicted against observed shares, and the effect within each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import cast

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.messages import Message, Remedy, listing, say
from polars_psw._engine.batches import Block
from polars_psw._engine.selection import group_of
from polars_psw._estimators.means import contrasts, weighted_means
from polars_psw._inference.contract import Estimate
from polars_psw._inference.methods import choose
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.plan import Plan, finished, together, total
from polars_psw._questions import effect_table
from polars_psw._questions.analysis import Analysis, Finding, Inquire, Inquiry, Note, Reads
from polars_psw._questions.averaging import described
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._questions.effect_table import effect_rows
from polars_psw._questions.outcomes import outcomes_of
from polars_psw._questions.tables import Answer, Table, TableRows, table
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.recalibration import score_cuts
from polars_psw._weights.scorer import Scorer
from polars_psw._weights.state import DesignState, Question
from polars_psw._weights.weighting import ScoredRows, Weighting

COLUMNS = "bin group score_low score_high n predicted observed"


@dataclass(frozen=True, eq=False)
class _Binning:
    """Cuts in one group's score."""

    scorer: Scorer
    group: int
    cuts: Floats

    def index(self, block: Block) -> Ints:
        """How many cuts each row's score exceeds."""
        found = block.memo(self, lambda: np.digitize(self.scorer.scores(block)[self.group], self.cuts, right=True))
        return np.asarray(found)


@dataclass(frozen=True, kw_only=True)
class _Bin:
    """A bin that holds some rows."""

    binning: _Binning
    index: int
    row: TableRows  # of the calibration table

    def holds(self, block: Block) -> Mask:
        return np.asarray(self.binning.index(block) == self.index)


def calibration(state: DesignState, bins: int) -> Table:
    """The table of `Design.calibration`."""
    count = check.whole("bins", bins, 1)

    def ask(question: Question, fitted: FittedSubgroup) -> Plan[list[TableRows]]:
        return [each.row for each in (yield from _bins(question, count, fitted))]

    def compute() -> Answer:
        with state.question() as question:
            return question.census, described(question, ask, lambda _: _blank(count, state.roles.group_count))

    return table(state.roles, COLUMNS, compute)


class EffectsByScore(Analysis):
    """The question of `Design.wate_by_score`, with a result for each bin. Its labels are their numbers and groups."""

    columns = "bin " + effect_table.COLUMNS

    def __init__(self, state: DesignState, outcome: object, estimand: object, bins: int, se: object) -> None:
        self.state = state
        self._count = check.whole("bins", bins, 1)
        self.wanted = estimands.several(estimand)
        self.outcomes = outcomes_of(state.roles, outcome)
        self.method = choose(state, se, 0.95, self.wanted)
        self.reads = Reads(values=self.outcomes)

    def prepare(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[Inquire]:
        bins = yield from _bins(question, self._count, fitted)
        labels = tuple((each.row["bin"], each.row["group"]) for each in bins)

        def inquire(rows: FittedSubgroup, y: Column, target: estimands.Target) -> Plan[Inquiry]:
            return finished(Inquiry(estimators=[partial(_within, y.key, target, each) for each in bins], labels=labels))

        return inquire

    def rows(self, finding: Finding, note: Note) -> list[TableRows]:
        blank = [(row["bin"], row["group"]) for row in _blank(self._count, self.state.roles.group_count)]
        runs, empty = [], set()
        for place, (number, group) in enumerate(cast(Iterable[tuple[int, int]], finding.labels or blank)):
            run = effect_rows(self.method, "difference", np.array([[0], [group]]), finding, place) | {"bin": number}
            found = finding.result(place)
            runs.append(run | {"n": None if found is None else found.details["n"]})
            if found is not None and np.isnan(found.values).any():
                empty.add(number)
        if empty:
            lack = say("Bin {bins} of the score lacks a group, so its effect {is null}. ", bins=listing(sorted(empty)))
            note("empty_bin", Message(lack, Remedy("Use fewer bins.")))
        return runs


def _blank(count: int, groups: int) -> list[TableRows]:
    return [{"bin": number, "group": group} for number, group in product(range(1, count + 1), range(1, groups))]


def _bins(question: Question, count: int, fitted: FittedSubgroup) -> Plan[list[_Bin]]:
    """By bin, and within each by compared group."""
    gather, groups = question.state.source.may_gather, range(1, question.roles.group_count)
    found = yield from together(_bins_of_group(fitted.scored, group, count, gather=gather) for group in groups)
    return sorted((each for bins in found for each in bins), key=lambda each: each.row["bin"])


def _bins_of_group(scored: ScoredRows, group: int, count: int, *, gather: bool) -> Plan[list[_Bin]]:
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
        bins.append(_Bin(binning=binning, index=index, row=row))
    return bins


def _within(key: str, target: estimands.Target, where: _Bin, scored: ScoredRows) -> Plan[Estimate]:
    """The bin's own group against the reference."""
    means = yield from weighted_means(Weighting(scored, target), lambda block: block.values(key), where.holds)
    found = contrasts(means, "difference", np.array([[0], [where.binning.group]]))
    return replace(found, details=found.details | {"n": np.array([where.row["n"]])})
