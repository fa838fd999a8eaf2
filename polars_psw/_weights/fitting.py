"""Fitting one subgroup: its score model, and then the ordered list of steps, in the sample and in each replicate."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

from polars_psw._base.errors import DataError, FitError
from polars_psw._base.log import log
from polars_psw._base.messages import Message, Part, Remedy, say
from polars_psw._data.encoding.data_summary import DataSummary, Subgroup
from polars_psw._data.encoding.inspection import by_column
from polars_psw._data.selection import RowFilter
from polars_psw._numeric.plan import Plan, attempt
from polars_psw._numeric.solver.families import GROUP_FAMILIES
from polars_psw._spec.estimands import Target
from polars_psw._spec.options import Learner
from polars_psw._spec.roles import Roles
from polars_psw._weights.row_weights import RowWeights, group_sizes
from polars_psw._weights.scores.learner import LearnerModel
from polars_psw._weights.scores.parametric import ParametricModel
from polars_psw._weights.scores.scorer import OutsideScores, ScoreModel, Scorer
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import Step, SubgroupFit, WeightStep, require_groups
from polars_psw._weights.steps.rebalancing.step import Rebalance
from polars_psw._weights.steps.tilts import ApplyTilts
from polars_psw._weights.steps.trimming import Trim
from polars_psw._weights.weighting import ScoredRows


def score_model_for(roles: Roles) -> ScoreModel:
    """The score model that a design's arguments ask for. This is the one place that tells the kinds apart."""
    if roles.scores:
        return OutsideScores([column.key for column in roles.scores])
    if isinstance(roles.model, Learner):
        return LearnerModel(roles.model, roles)
    return ParametricModel(family=GROUP_FAMILIES[roles.model], specs=roles.terms)


def score_steps(state: DesignState) -> list[Step]:
    """The steps that change a design's rows or scores, in order. They are the same for every estimand."""
    trim = [] if state.roles.trim is None else [Trim(state.roles.trim)]
    return [*trim, *(step for step in state.steps if not isinstance(step, WeightStep))]


def weight_steps(state: DesignState, targets: Sequence[Target]) -> list[Step]:
    """The steps that then multiply these estimands' weights, in order. Rebalancing is last, so that it is exact."""
    steps = [step for step in state.steps if isinstance(step, WeightStep)]
    steps.append(Rebalance(tuple(state.roles.rebalancing or ())))
    return [step for step in steps if step.is_needed(targets)]


def fit_subgroup(
    run: Run,
    subgroup: Subgroup,
    selection: RowFilter,
    targets: Sequence[Target],
    more: Sequence[Step],
    first: Scorer | None,
) -> Plan[SubgroupFit]:
    """Fit a subgroup's scores and weights: the score model, the design's steps, and then the call's own (`more`).

    `first` is the score model's fit, if that is at hand. The design remembers the scores, or else their failure.
    """
    fitted = yield from _kept(run, (selection,), partial(_fit_model, run, subgroup, selection, first))
    steps = score_steps(run.state)
    for taken, step in enumerate(steps, 1):
        fitted = yield from _kept(run, (selection, *steps[:taken]), partial(_take, run, step, fitted))
    for step in [ApplyTilts(tuple(targets)), *weight_steps(run.state, targets), *more]:
        fitted = yield from _take(run, step, fitted)
    return fitted


def fit_replicate(run: Run, fitted: SubgroupFit, row_weights: RowWeights, first: Scorer | None) -> Plan[ScoredRows]:
    """Refit the score model and every step of `fitted` on a replicate's untrimmed `row_weights`.

    `first` is the score model's refit, if that is at hand.
    """
    scorer = first or (yield from fitted.scored.first_scorer.refit(row_weights, run.source))
    again = replace(fitted, scored=ScoredRows(row_weights=row_weights, scorer=scorer))
    for step, sample in fitted.history:
        again = yield from step.fit(run, again, sample)
    return again.scored


def _take(run: Run, step: Step, before: SubgroupFit) -> Plan[SubgroupFit]:
    after = yield from step.fit(run, before, None)
    return replace(after, history=(*before.history, (step, after.scored)))


def _kept(run: Run, key: Hashable, plan: Callable[[], Plan[SubgroupFit]]) -> Plan[SubgroupFit]:
    found = yield from run.remembered(key, lambda: attempt(plan()))
    if isinstance(found, FitError):
        raise copy.copy(found)
    return found


def _fit_model(run: Run, subgroup: Subgroup, selection: RowFilter, scorer: Scorer | None) -> Plan[SubgroupFit]:
    row_weights, sizes = run.row_weights, subgroup.rows[:-1]
    height = sum(sizes.tolist())
    if selection.keep is not None:
        sizes, height = yield from group_sizes(row_weights)
    kind = FitError if run.roles.keys else DataError
    require_groups(run.data, subgroup, sizes, partial(_loss_before_fit, run.data, selection), kind)
    if scorer is None:
        terms = run.term_learner_for(subgroup, selection, row_weights, height)
        scorer = yield from run.state.model.fit(row_weights, terms, run.source, None)
    n = sum(sizes.tolist())
    log.debug("Fitted the scores of %d rows%s", n, f" where {subgroup.where}" if subgroup.where else "")
    return SubgroupFit(
        subgroup=subgroup,
        selection=selection,
        scored=ScoredRows(row_weights=row_weights, scorer=scorer),
        height=height,
        analysed_height=height,
        n_untrimmed=n,
        sizes=sizes,
    )


def _loss_before_fit(data: DataSummary, selection: RowFilter) -> Part:
    own = data.roles.values
    n_missing = {column: n for column, n in data.n_missing.items() if column in own or column.key in selection.complete}
    if not any(n_missing.values()):
        return "has a weight above 0"
    finding = say("is left once {rows} missing {columns} are out", columns=by_column(n_missing))
    return Message(finding, Remedy("; check those columns"))
