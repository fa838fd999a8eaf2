"""The weighted average treatment effect, plain or augmented."""

from functools import partial

import numpy as np

from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Message, Option, Remedy, joined, say
from polars_psw._data.encoding.inspection import Rule
from polars_psw._inference.estimate import Estimate
from polars_psw._inference.methods import choose
from polars_psw._methods.bias.indicators import marked_covariates
from polars_psw._methods.effects.effect_table import COLUMNS, effect_rows, pairs_of, scales_of
from polars_psw._methods.effects.means import contrasts
from polars_psw._methods.effects.outcomes import OutcomeMeans, Outcomes
from polars_psw._methods.effects.stacked_effects import stacked_effects, suits
from polars_psw._numeric.plan import Plan
from polars_psw._run.estimation import Answer, Estimates, Estimation, Estimators
from polars_psw._run.interaction import Warn
from polars_psw._run.subgroups import ForStack
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows

_MOST_EXAMINED = 50  # of very many small subgroups, for bias


class Effects(Estimation[dict[Column, OutcomeMeans]]):
    """The request of `Design.wate`, with a result for each scale."""

    columns = COLUMNS
    quantity = "mean"

    def __init__(
        self, state: DesignState, outcome: object, estimand: object, *, scale: object = "difference",
        compare: object = "reference", se: object = "auto", augment: object = None, dropout: object = None,
        level: object = 0.95,
    ) -> None:  # fmt: skip
        self.state = state
        self.wanted = estimands.several(estimand)
        self._scales = scales_of(scale)
        self._pairs = pairs_of(compare, state.roles.group_count)
        self.measured = Outcomes(state, outcome, augment, dropout)
        self.method = choose(state, se, level, self.wanted, dropout=self.measured.has_dropout)
        self.outcomes = self.measured.columns
        self.reads = self.measured.reads()
        self.steps = self.measured.steps()

    def check(self, run: Run) -> None:
        self.measured.check(run, lambda y: [_odds_rule(y)] if "odds_ratio" in self._scales else [])

    def prepare(self, run: Run, fitted: SubgroupFit, outcomes: list[Column]) -> Plan[dict[Column, OutcomeMeans]]:
        return self.measured.prepare(self, run, fitted, outcomes)

    def estimators(
        self, run: Run, fitted: SubgroupFit, y: Column, target: Target, prepared: dict[Column, OutcomeMeans]
    ) -> Plan[Estimators]:
        estimate = partial(self._estimate, run, prepared[y], fitted, target)
        n = yield from prepared[y].observed(fitted)
        return Estimators(each=[partial(estimate, scale) for scale in self._scales], n=n)

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        return [effect_rows(self.method, scale, self._pairs, estimates, i) for i, scale in enumerate(self._scales)]

    def for_stack(self, run: Run, outcomes: list[Column]) -> ForStack[Answer] | None:
        if not run.roles.by or self.measured.is_augmented or not suits(run.roles, self.method, run.targets):
            return None
        # The quicker way looks for no bias, so it leaves out the subgroups in which bias would show best.
        by_size = (
            sorted(run.data.subgroups, key=lambda subgroup: -subgroup.rows.sum()) if marked_covariates(run) else []
        )
        return partial(stacked_effects, self.method, run.targets, self._scales, outcomes, set(by_size[:_MOST_EXAMINED]))

    def _estimate(
        self, run: Run, of_outcome: OutcomeMeans, rows: SubgroupFit, target: Target, scale: str, scored: ScoredRows
    ) -> Plan[Estimate]:
        means = yield from of_outcome.means(rows, target, scored)
        estimate = contrasts(means, scale, self._pairs)
        if np.isnan(estimate.values).any():
            pairs = zip(means.values, of_outcome.names, strict=True)
            finding = say(
                "For {scale} the means must be {bounds}, but the {estimand} mean of {y} is {found}. ",
                scale=Option("scale", scale),
                bounds={"ratio": "above 0", "odds_ratio": "between 0 and 1"}.get(scale, "finite"),
                estimand=target.name,
                y=of_outcome.y.mention,
                found=joined(", ", (Message(f"{mean:.6g} in group ", name) for mean, name in pairs)),
            )
            is_a_part = run.is_one_of_many(rows) or run.roles.imputation or scored.row_weights.is_replicate
            kind = FitError if is_a_part else DataError
            raise kind(finding, Remedy("Use ", Option("scale", "difference"), "."), code="no_ratio")
        return estimate


def _odds_rule(y: Column) -> Rule:
    outside = ((y.number < 0) | (y.number > 1)) & y.number.is_not_nan()
    demand = "The outcome of an odds ratio must lie between 0 and 1"
    return Rule(column=y, broken=outside, demand=demand, remedy="Choose another scale.")
