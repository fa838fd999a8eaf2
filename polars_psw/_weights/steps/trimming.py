"""Trimming: leaving out the rows whose first scores are extreme, and fitting the model again without them."""

from dataclasses import dataclass, replace

import numpy as np

from polars_psw._base.log import log
from polars_psw._base.messages import Message, Option, Part, Remedy, count_rows, say
from polars_psw._data.batches import Block
from polars_psw._numeric.arrays import Floats, Mask
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.tilts import Arrays, Cut
from polars_psw._weights.row_weights import RowWeights, group_sizes
from polars_psw._weights.scores.scorer import Scorer
from polars_psw._weights.state import Run
from polars_psw._weights.step import StackableFilter, SubgroupFit, require_groups
from polars_psw._weights.weighting import ScoredRows, Trimming

_LEAST_KEPT = 0.5  # a smaller share of the rows gets a warning


@dataclass(frozen=True)
class Trim(StackableFilter):
    """The step that a design's `trim` asks for."""

    rule: float | str  # α, or "optimal"

    can_be_saved = True

    def fit(self, run: Run, before: SubgroupFit, sample: ScoredRows | None) -> Plan[SubgroupFit]:
        scorer, row_weights = before.scored.scorer, before.scored.row_weights
        if isinstance(self.rule, float):
            cut = Cut(alpha=self.rule)
        else:
            cut = Cut(gamma=(yield from _optimal_cut(scorer, row_weights)))
        trim = Trimming(scorer, cut, lasting=sample is None)
        row_weights = replace(row_weights, screen=trim.keeps)
        if sample is not None:
            scorer = yield from sample.scorer.refit(row_weights, run.source)
            return replace(before, scored=ScoredRows(row_weights=row_weights, scorer=scorer, trim=trim))

        sizes, height = yield from group_sizes(row_weights)
        require_groups(run.data, before.subgroup, sizes, self._loss)
        self._warn_if_heavy(run, before, int(sizes.sum()))
        terms = run.term_learner_for(before.subgroup, before.selection, row_weights, height)
        scorer = yield from run.state.model.fit(row_weights, terms, run.source, scorer)
        log.debug("Refitted the scores on the %d rows that trimming keeps", sizes.sum())
        scored = ScoredRows(row_weights=row_weights, scorer=scorer, trim=trim)
        return replace(before, scored=scored, sizes=sizes, analysed_height=height)

    def kept_in_stack(self, scores: Floats, sampling: Floats) -> Mask:
        present = sampling > 0
        if isinstance(self.rule, float):
            kept = present & Cut(alpha=self.rule).keeps(list(scores), Arrays())
        else:  # the rounds of `_optimal_cut`
            g, kept, rows = (1 / scores).sum(axis=0), present, -1
            while rows != (rows := int(np.count_nonzero(kept))):
                weight = sampling * kept
                kept = kept & (g <= (2 * np.vecdot(weight, g) / weight.sum(axis=1))[:, None])
        return np.asarray(kept & (kept.mean(axis=1) >= _LEAST_KEPT * present.mean(axis=1) * (1 + 1e-9))[:, None])

    def _loss(self) -> Part:
        return Message("survives ", Option("trim", self.rule), Remedy('; trim less, or use "ato"'))

    def _warn_if_heavy(self, run: Run, before: SubgroupFit, kept: int) -> None:
        if kept < _LEAST_KEPT * before.n:
            finding = say(
                "{trim} leaves out {lost:,} of {all}, so the results describe only the other {share:.0%}. ",
                trim=Option("trim", self.rule),
                lost=before.n - kept,
                all=count_rows(before.n),
                share=kept / before.n,
            )
            remedy = Remedy('Trim less; or do not trim, and use "ato", which fades extreme scores out.')
            run.warn("heavy_trim", before, finding, remedy)


def _optimal_cut(scorer: Scorer, row_weights: RowWeights) -> Plan[float]:
    """Crump's rule: the largest γ that is twice the mean of g = Σ 1/e over the rows with g ≤ γ."""
    gamma, kept = 1e200, -1

    def below(block: Block) -> Floats:
        g = (1 / scorer.scores(block)).sum(axis=0)
        inside = g <= gamma
        weight = row_weights.sampling(block)[inside]
        return np.array([np.count_nonzero(weight), weight.sum(), weight @ g[inside]])

    while True:  # each round lowers γ and drops rows, so it ends, at the largest solution
        rows, weight, sum_g = yield from total(below)
        if rows in (kept, 0):
            return gamma
        gamma = min(gamma, float(2 * sum_g / weight))
        kept = rows
