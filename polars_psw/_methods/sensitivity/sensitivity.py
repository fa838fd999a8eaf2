"""Bounds on an effect under hidden confounding of given strengths."""

from functools import partial

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Option
from polars_psw._inference.estimate import Estimate
from polars_psw._inference.methods import choose
from polars_psw._methods.bias.evidence import Evidence
from polars_psw._methods.bias.indicators import check_outcomes
from polars_psw._methods.effects.outcomes import outcomes_of
from polars_psw._methods.sensitivity.bounds import MOST_GAMMA, bounds
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, finished
from polars_psw._run.estimation import Estimates, Estimation, Estimators
from polars_psw._run.interaction import Warn
from polars_psw._run.request import Reads
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows

GAMMAS = (1, 1.25, 1.5, 2)
_AT_ONCE = 16  # values of Γ in one estimate, each of which has several arrays over the rows of a block


class HiddenConfounding(Estimation[None]):
    """The base of the requests of `sensitivity` and `tipping_point`, which checks the arguments that they share."""

    def __init__(self, state: DesignState, outcome: object, estimand: object, *, se: object, level: object) -> None:
        self.state = state
        self.wanted = estimands.several(estimand)
        if (groups := state.roles.group_count) > 2:
            finding = Message("Bounds for hidden confounding are for two groups, and ", Option("groups"))
            raise DataError(
                finding,
                f" lists {groups}. List two, and keep their rows with ",
                Option("subset"),
                ".",
                code="unsupported",
            )
        if any(map(estimands.uses_no_score, self.wanted)):
            rule = 'Hidden confounding is measured against the scores, and "unweighted" uses none. To bound a '
            raise DataError(rule, 'crude difference, ask a design with no covariates for "ate".', code="unsupported")
        self.method = choose(state, se, level, self.wanted)
        self.outcomes = outcomes_of(state.roles, check.frozen(outcome))
        self.reads = Reads(values=self.outcomes)


def bounds_of(
    run: Run, rows: SubgroupFit, y: Column, target: Target, gammas: Floats, scored: ScoredRows
) -> Plan[Estimate]:
    """The least effect under each Γ, and then the greatest."""
    return bounds(rows.weighting(target, scored), y.key, gammas, run.data.groups.names)


class Sensitivity(HiddenConfounding):
    """The request of `Design.sensitivity`."""

    columns = "outcome estimand group reference gamma low high conf_low conf_high"
    quantity = "bounds"

    def __init__(
        self, state: DesignState, outcome: object, estimand: object, *, gamma: object, se: object, level: object
    ) -> None:
        super().__init__(state, outcome, estimand, se=se, level=level)
        each = Message("Each of ", Option("gamma"))
        given = [check.between(each, one, 1, MOST_GAMMA, closed=True) for one in check.several(gamma)]
        gammas = list(dict.fromkeys(given))
        if not gammas:
            raise DataError(Option("gamma"), " is empty. Give one or more, such as 1.5.", code="bad_argument")
        self._portions = [np.array(gammas[first : first + _AT_ONCE]) for first in range(0, len(gammas), _AT_ONCE)]

    def prepare(self, run: Run, fitted: SubgroupFit, outcomes: list[Column]) -> Plan[None]:
        return check_outcomes(run, fitted, outcomes, Evidence.of(self, run, fitted))

    def estimators(self, run: Run, fitted: SubgroupFit, y: Column, target: Target, prepared: None) -> Plan[Estimators]:
        return finished(Estimators(each=[partial(bounds_of, run, fitted, y, target, own) for own in self._portions]))

    def rows(self, estimates: Estimates, warn: Warn) -> list[TableRows]:
        pieces: list[TableRows] = [{"group": 1, "reference": 0, "gamma": gammas} for gammas in self._portions]
        for place, piece in enumerate(pieces):
            if (found := estimates.inference(place)) is not None:
                piece["low"], piece["high"] = np.split(found.values, 2)
                lower, upper = found.limits
                piece["conf_low"] = np.split(lower, 2)[0]  # below the least effect
                piece["conf_high"] = np.split(upper, 2)[1]  # above the greatest
        return pieces
