"""The step from scores to weights: under an estimand with the tilt h, a row of group g gets the weight h/e_g."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._spec.estimands import Target
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.scores import separation
from polars_psw._weights.scores.separation import Separation
from polars_psw._weights.state import Run
from polars_psw._weights.step import Step, SubgroupFit
from polars_psw._weights.weighting import ScoredRows, ScoreWeights


@dataclass(frozen=True)
class ApplyTilts(Step):
    """Gives the rows their weights under each of a call's estimands, and warns of any rows that are separated."""

    targets: tuple[Target, ...] = field(compare=False)  # what later steps fit is kept for each estimand by itself

    is_smooth = True  # whether a tilt has edges is asked of the tilt

    def fit(self, run: Run, before: SubgroupFit, sample: ScoredRows | None) -> Plan[SubgroupFit]:
        scored, found = before.scored, before.separation
        if sample is None and separation.is_possible(scored.scorer):
            found = yield from run.remembered(
                ("separation", before), partial(separation.describe, scored.scorer, scored.row_weights)
            )
            if found is not None:
                yield from self._warn(run, before, found)
        return replace(before, scored=scored.tilted(self.targets), separation=found)

    def _warn(self, run: Run, fitted: SubgroupFit, found: Separation) -> Plan[None]:
        weighted = [target for target in self.targets if not isinstance(target.tilt, Unweighted)]
        lost = yield from together(_is_unidentified(ScoreWeights(fitted.scored, target)) for target in weighted)
        names = [target.name for target, is_lost in zip(weighted, lost, strict=True) if is_lost]
        facts: list[Hashable] = [(fitted, name) for name in [None, *names]]
        run.state.warnings.add("separation", fitted.where, found.message(names), once=facts)


def _is_unidentified(weighting: ScoreWeights) -> Plan[bool]:
    """Whether separated rows carry weight in this target population."""
    scorer, row_weights = weighting.scored.scorer, weighting.scored.row_weights

    def weighted(block: Block) -> int:
        counted = weighting.weights(block) > 1e-6 * row_weights.sampling(block)
        return int(np.count_nonzero(scorer.separated(block) & counted))

    return bool((yield from total(weighted)))
