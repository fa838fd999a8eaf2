"""Choosing the variance method of a call, from its `se` and the design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Function, InPython, Message, Option
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Estimand, is_rebalanced
from polars_psw._spec.options import Bootstrap
from polars_psw._weights.state import DesignState
from polars_psw._weights.step import WeightStep

_BOOTSTRAP = Function("Bootstrap")
_LEAVE_OUT = Message("Leave ", Option("se"), " at its default")


@dataclass(frozen=True, kw_only=True)
class VarianceMethod:
    """How a call's standard errors and intervals are found: its `se` and `level`, checked against the design."""

    name: str  # as `se_method` gives it, where there is no correction
    level: float
    correction: Literal["never", "auto", "always"] = "never"  # when a value gets the small-sample correction
    bootstrap: Bootstrap | None = None
    columns: tuple[Column, ...] = ()  # replicate weights

    @property
    def label(self) -> str:
        """The `se_method` that a table shows where a result gives none of its own."""
        return "corrected" if self.correction == "always" else self.name

    @property
    def is_replicated(self) -> bool:
        """Whether the estimate is repeated under other weights, rather than differentiated."""
        return self.bootstrap is not None or bool(self.columns)


def choose(
    state: DesignState, se: object, level: object, wanted: Sequence[Estimand] = (), *, dropout: bool = False
) -> VarianceMethod:
    """The method that `se` stands for in this design, for these estimands. One that cannot be right is refused."""
    roles, confidence = state.roles, check.between("level", level, 0, 1)
    if isinstance(se, Bootstrap):
        _check_bootstrap(state)
        return VarianceMethod(name="bootstrap", level=confidence, bootstrap=se)
    option = Message(Option("se"), InPython(", if not a psw.Bootstrap,"))
    name = check.choice(option, se, ("auto", "sandwich", "corrected", "fixed"))
    has_later_fits = dropout or any(isinstance(step, WeightStep) for step in state.steps)
    has_fits = state.model.is_parametric or has_later_fits or any(is_rebalanced(one, roles) for one in wanted)
    if name == "sandwich" and not has_fits:
        finding = Message(" counts the estimation of a parametric model, but the scores come from ", state.model.origin)
        raise DataError(Option("se", name), finding, ". Use ", Option("se", "fixed"), ".", code="unsupported")
    if name == "sandwich" and roles.replicates:
        finding = Message(" needs strata and PSUs, and would ignore the design that the replicates carry. ")
        raise DataError(
            Option("se", name), finding, _LEAVE_OUT, ": each replicate then refits the scores.", code="unsupported"
        )
    if name == "corrected" and (roles.replicates or roles.strata):
        design = "replicate weights" if roles.replicates else "strata"
        finding = Message(f" is for independent rows or clusters, and would ignore the survey's {design}. ")
        raise DataError(
            Option("se", name), finding, _LEAVE_OUT, ": the error then follows the survey's design.", code="unsupported"
        )
    if name in ("sandwich", "fixed"):
        return VarianceMethod(name=name, level=confidence, columns=tuple(roles.replicates))
    if roles.replicates:
        return VarianceMethod(name="replicate", level=confidence, columns=tuple(roles.replicates))
    linearised = "sandwich" if has_fits else "fixed"
    if name == "corrected":
        return VarianceMethod(name=linearised, level=confidence, correction="always")
    return VarianceMethod(name=linearised, level=confidence, correction="never" if roles.strata else "auto")


def _check_bootstrap(state: DesignState) -> None:
    if state.roles.replicates:
        finding = " cannot be combined with a survey's replicates, which are its own. "
        raise DataError(_BOOTSTRAP, finding, _LEAVE_OUT, ", with no bootstrap.", code="unsupported")
    if state.parent is not None and (state.roles.crossed or state.roles.unit):
        raise DataError(
            _BOOTSTRAP,
            " resamples matched sets, which are not independent when matching is with replacement (",
            Option("replace", True),
            ") or sets cut across clusters. ",
            _LEAVE_OUT,
            ", with no bootstrap.",
            code="unsupported",
        )
