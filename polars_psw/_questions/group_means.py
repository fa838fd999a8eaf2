"""Each group's weighted mean, and the test that they are all the same."""

from functools import partial

import numpy as np

from polars_psw._estimators.means import contrasts
from polars_psw._inference.contract import Estimate
from polars_psw._inference.joint_tests import all_zero
from polars_psw._inference.methods import choose
from polars_psw._numeric.plan import Plan
from polars_psw._questions.analysis import Analysis, Finding, Inquire, Inquiry, Note, p_value_of
from polars_psw._questions.bias.evidence import Evidence
from polars_psw._questions.effect_table import pairs_of, result_rows
from polars_psw._questions.outcomes import Outcomes
from polars_psw._questions.tables import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.state import DesignState, Question
from polars_psw._weights.weighting import ScoredRows


class GroupMeans(Analysis):
    """The question of `Design.means`. Its results are the means, and their differences as `wate` has them."""

    columns = "outcome estimand group estimate std_error conf_low conf_high p_joint df n se_method"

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

    def begin(self, question: Question, targets: list[Target]) -> None:
        self._outcomes.check(question)

    def prepare(
        self, question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
    ) -> Plan[Inquire]:
        measures = yield from self._outcomes.prepare(question, fitted, outcomes, self.method, evidence)
        pairs = pairs_of("reference", question.roles.group_count)

        def inquire(rows: FittedSubgroup, y: Column, target: Target) -> Plan[Inquiry]:
            means = partial(measures[y].means, rows, target)

            def differences(scored: ScoredRows) -> Plan[Estimate]:
                return contrasts((yield from means(scored)), "difference", pairs)

            return Inquiry(estimators=[means, differences], n=(yield from measures[y].observed(rows)))

        return inquire

    def rows(self, finding: Finding, note: Note) -> list[TableRows]:
        rows = result_rows(self.method, finding, finding.result(0)) | {"group": np.arange(self.state.roles.group_count)}
        differences = finding.result(1)
        if differences is not None and differences.error.any() and np.isfinite(differences.error).all():
            rows["p_joint"] = p_value_of(all_zero(differences), "The joint test", note)
        return [rows]
