"""Plain records that describe a design and a call. A design's come from its arguments, and never start a fit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from polars_psw._spec.columns import Column, Reading
from polars_psw._spec.options import Bootstrap
from polars_psw._spec.roles import Roles
from polars_psw._spec.terms import columns_of
from polars_psw._weights.state import DesignState
from polars_psw._weights.steps.recalibration import Recalibrate


@dataclass(frozen=True, kw_only=True)
class ScoreFacts:
    """Where one set of scores came from: columns, a learner or a regression. Columns are named by their labels."""

    given: tuple[str, ...]  # the columns of scores made elsewhere
    learner: str | None  # the classifier's class
    folds: int | None
    regression: str | None  # its family
    covariates: tuple[str, ...]
    has_powers: bool
    has_splines: bool
    has_interactions: bool


@dataclass(frozen=True, kw_only=True)
class SurveyFacts:
    """A survey's columns and options."""

    weight: str
    strata: str | None
    psu: str | None
    fpc: str | None
    lonely_psu: str
    replicates: int
    method: str | None
    weighted_fit: bool


@dataclass(frozen=True, kw_only=True)
class MatchingFacts:
    """The matching that made a Tudor design's rows."""

    rule: str  # in words
    scores: ScoreFacts  # that it matched on
    reuses_rows: bool
    sets_are_clusters: bool  # otherwise the survey's design gives the variance


@dataclass(frozen=True, kw_only=True)
class DesignFacts:
    """All that a chart, a page or a `repr` says about a design."""

    treatment: str
    treated: Any
    groups: tuple[Any, ...]  # reference first; empty if they were not given and no row has been read
    by: tuple[str, ...]
    subset: str | None
    missing: str
    scores: ScoreFacts  # before any recalibration
    recalibrations: tuple[str, ...]  # their methods
    other_steps: tuple[str, ...]  # any other steps that the design's methods have added, in words
    rebalanced_on: tuple[str, ...]  # the covariates; empty if the weights are not rebalanced
    trim: float | str | None
    survey: SurveyFacts | None
    base_weight: str | None
    frequency: str | None
    imputation: str | None
    imputations: int | None  # None until the rows have been read
    cluster: str | None
    matching: MatchingFacts | None
    labels: Mapping[str, str]  # the user's words for names
    rows: int | None  # None until they have been read


@dataclass(frozen=True, kw_only=True)
class Timing:
    """The facts of a call about a time to an event. Columns are named by their labels."""

    time: str
    event: str
    cause: Any
    in_days: bool  # the time is a Duration
    horizon: float | None  # of a restricted mean or of an axis, if one was given


Quantity: TypeAlias = Literal[
    "mean", "coefficient", "bounds", "tipping_point", "survival", "incidence", "risk", "restricted_mean", "hazard_ratio"
]


@dataclass(frozen=True, kw_only=True)
class CallFacts:
    """What one call of a method asked for. Each method fills in what applies to it."""

    estimands: tuple[str, ...]
    quantity: Quantity | None = None  # what is estimated in each group, or compared between them
    outcomes: tuple[str, ...] = ()
    binary: frozenset[str] = frozenset()  # the outcomes that are 0/1, so that their means are risks
    timing: Timing | None = None
    readings: Mapping[str, Reading | None] = field(default_factory=dict)  # how Table 1's variables became numbers
    level: float | None = None
    se_method: str | None = None  # before any correction
    bootstrap: Bootstrap | None = None


def facts_of(state: DesignState) -> DesignFacts:
    """The design's facts as they stand. The groups and the number of rows are known once the rows have been read."""
    roles = state.roles
    data = state.data
    given = (state.parent or state).roles  # as the user gave them, before any matching
    survey = _survey(given)
    return DesignFacts(
        treatment=roles.treatment.label,
        treated=roles.treated,
        groups=tuple(data.groups.labels if data else roles.groups or ()),
        by=labels_of(roles.by),
        subset=_label(given.subset),
        missing=roles.missing,
        scores=_scores(roles),
        recalibrations=tuple(step.method for step in state.steps if isinstance(step, Recalibrate)),
        other_steps=tuple(step.description for step in state.steps if not isinstance(step, Recalibrate)),
        rebalanced_on=labels_of(columns_of(roles.rebalancing or [])),
        trim=given.trim,
        survey=survey,
        base_weight=_label(given.base),
        frequency=_label(given.frequency),
        imputation=_label(given.imputation),
        imputations=data.imputations if data else None,
        cluster=None if survey and survey.psu is not None else _label(given.psu),
        matching=_matching(state),
        labels=roles.labels,
        rows=data.rows if data else None,
    )


def labels_of(columns: Iterable[Column]) -> tuple[str, ...]:
    """The columns as the user would name them."""
    return tuple(column.label for column in columns)


def _label(column: Column | None) -> str | None:
    return None if column is None else column.label


def _scores(roles: Roles) -> ScoreFacts:
    model = roles.model
    parts = [part for term in roles.terms for part in term]
    return ScoreFacts(
        given=labels_of(roles.scores),
        learner=None if isinstance(model, str) else type(model.classifier).__name__,
        folds=None if isinstance(model, str) else model.folds,
        regression=model if isinstance(model, str) and not roles.scores else None,
        covariates=labels_of(roles.covariates),
        has_powers=any(part.kind == "power" and part.order > 1 for part in parts),
        has_splines=any(part.kind == "spline" for part in parts),
        has_interactions=any(len(term) > 1 for term in roles.terms),
    )


def _survey(roles: Roles) -> SurveyFacts | None:
    survey = roles.survey
    if survey is None or roles.weight is None:
        return None
    return SurveyFacts(
        weight=roles.weight.label,
        strata=_label(roles.strata),
        psu=None if survey.psu is None else _label(roles.psu),
        fpc=_label(roles.fpc),
        lonely_psu=survey.lonely_psu,
        replicates=len(roles.replicates),
        method=survey.method,
        weighted_fit=survey.weighted_fit,
    )


def _matching(state: DesignState) -> MatchingFacts | None:
    if state.parent is None or state.matching is None:
        return None
    return MatchingFacts(
        rule=state.matching,
        scores=_scores(state.parent.roles),
        reuses_rows=state.roles.unit is not None,
        sets_are_clusters=not state.follows_parent,
    )
