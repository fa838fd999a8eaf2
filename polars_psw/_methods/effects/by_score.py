"""The effect within equal-count bins of the score."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.messages import Message, Remedy, listing, say
from polars_psw._inference.estimate import Estimate
from polars_psw._inference.methods import choose
from polars_psw._methods.balance.calibration import ScoreBin, blank_bins, score_bins
from polars_psw._methods.effects.effect_table import COLUMNS, effect_rows
from polars_psw._methods.effects.means import contrasts, weighted_means
from polars_psw._methods.effects.outcomes import outcomes_of
from polars_psw._numeric.plan import Plan, finished
from polars_psw._run.estimation import Estimates, Estimation, Estimators
from polars_psw._run.interaction import Warn
from polars_psw._run.request import Reads
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows, Weighting


class EffectsByScore(Estimation[list[ScoreBin]]):
    """The request of `Design.wate_by_score`, with a result for each bin. Its labels are their numbers and groups."""

    columns = "bin " + COLUMNS
    quantity = "mean"

    def __init__(self, state: DesignState, outcome: object, estimand: object, bins: int, se: object) -> None:
        self.state = state
        self._count = check.whole("bins", bins, 1)
        self.wanted = estimands.several(estimand)
        self.outcomes = outcomes_of(state.roles, outcome)
        self.method = choose(state, se, 0.95, self.wanted)
        self.reads = Reads(values=self.outcomes)

    def prepare(self, run: Run, fitted: SubgroupFit, outcomes: list[Column]) -> Plan[list[ScoreBin]]:
        return score_bins(run, self._count, fitted)

    def estimators(
        self, run: Run, fitted: SubgroupFit, y: Column, target: estimands.Target, prepared: list[ScoreBin]
    ) -> Plan[Estimators]:
        labels = tuple((each.row["bin"], each.row["group"]) for each in prepared)
        return finished(Estimators(each=[partial(_within, y.key, target, each) for each in prepared], labels=labels))

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        blank = [(row["bin"], row["group"]) for row in blank_bins(self._count, self.state.roles.group_count)]
        pieces, empty = [], set()
        for place, (number, group) in enumerate(cast(Iterable[tuple[int, int]], estimates.labels or blank)):
            piece = effect_rows(self.method, "difference", np.array([[0], [group]]), estimates, place) | {"bin": number}
            found = estimates.inference(place)
            pieces.append(piece | {"n": None if found is None else found.details["n"]})
            if found is not None and np.isnan(found.values).any():
                empty.add(number)
        if empty:
            lack = say("Bin {bins} of the score lacks a group, so its effect {is null}. ", bins=listing(sorted(empty)))
            warn("empty_bin", Message(lack, Remedy("Use fewer bins.")))
        return pieces


def _within(key: str, target: estimands.Target, where: ScoreBin, scored: ScoredRows) -> Plan[Estimate]:
    """The difference in weighted means within one bin of a group's score: that group's less the reference's."""
    means = yield from weighted_means(Weighting(scored, target), lambda block: block.values(key), where.holds)
    found = contrasts(means, "difference", np.array([[0], [where.binning.group]]))
    return replace(found, details=found.details | {"n": np.array([where.row["n"]])})
