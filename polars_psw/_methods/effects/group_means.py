"""Each group's weighted mean, and the test that they are all the same."""

from functools import partial

import numpy as np

from polars_psw._inference.estimate import Estimate
from polars_psw._inference.joint_tests import all_zero
from polars_psw._inference.methods import choose
from polars_psw._methods.effects.effect_table import pairs_of, result_rows
from polars_psw._methods.effects.means import contrasts
from polars_psw._methods.effects.outcomes import OutcomeMeans, Outcomes
from polars_psw._numeric.plan import Plan
from polars_psw._run.estimation import Estimates, Estimation, Estimators
from polars_psw._run.interaction import Warn, p_value_of
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows


class GroupMeans(Estimation[dict[Column, OutcomeMeans]]):
    """The request of `Design.means`. Its results are the means, and their differences as `wate` has them."""

    columns = "outcome estimand group estimate std_error conf_low conf_high p_joint df n se_method"
    quantity = "mean"

    def __init__(
        self, state: DesignState, outcome: object, estimand: object, *, se: object, augment: object, dropout: object,
        level: object,
    ) -> None:  # fmt: skip
        self.state = state
        self.wanted = estimands.several(estimand)
        self._outcomes = Outcomes(state, outcome, augment, dropout)
        self.method = choose(state, se, level, self.wanted, dropout=self._outcomes.has_dropout)
        self.outcomes = self._outcomes.columns
        self.reads = self._outcomes.reads()
        self.steps = self._outcomes.steps()

    def check(self, run: Run) -> None:
        self._outcomes.check(run)

    def prepare(self, run: Run, fitted: SubgroupFit, outcomes: list[Column]) -> Plan[dict[Column, OutcomeMeans]]:
        return self._outcomes.prepare(self, run, fitted, outcomes)

    def estimators(
        self, run: Run, fitted: SubgroupFit, y: Column, target: Target, prepared: dict[Column, OutcomeMeans]
    ) -> Plan[Estimators]:
        means = partial(prepared[y].means, fitted, target)
        pairs = pairs_of("reference", run.roles.group_count)

        def differences(scored: ScoredRows) -> Plan[Estimate]:
            return contrasts((yield from means(scored)), "difference", pairs)

        return Estimators(each=[means, differences], n=(yield from prepared[y].observed(fitted)))

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        rows = result_rows(self.method, estimates, estimates.inference(0)) | {
            "group": np.arange(self.state.roles.group_count)
        }
        differences = estimates.inference(1)
        if differences is not None and differences.error.any() and np.isfinite(differences.error).all():
            rows["p_joint"] = p_value_of(all_zero(differences), "The joint test", warn)
        return [rows]
