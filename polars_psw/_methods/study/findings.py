"""`ReportFindings`, which holds every result that the report shows, and the function that computes them."""

from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_psw._base.errors import PswError
from polars_psw._methods.balance import balance, distribution
from polars_psw._methods.balance.calibration import Calibration
from polars_psw._methods.balance.summary import Summary
from polars_psw._methods.balance.table_one import table_one
from polars_psw._methods.scoring import coefficients
from polars_psw._methods.scoring.model import PropensityModel
from polars_psw._methods.study.flow import FlowStep, flow
from polars_psw._methods.study.results import OutcomeResults, StudyRunner, TimeResults
from polars_psw._methods.study.study import Study, StudyOptions
from polars_psw._methods.study.transcript import Caution, Transcript
from polars_psw._methods.study.weight_facts import WeightFacts, weight_facts
from polars_psw._numeric.plan import finished
from polars_psw._run.breakdown import Breakdown
from polars_psw._run.facts import DesignFacts, facts_of, labels_of
from polars_psw._run.result import Result
from polars_psw._run.runner import Runner
from polars_psw._run.subgroups import each_subgroup, with_imputations
from polars_psw._run.table import Table
from polars_psw._spec import estimands
from polars_psw._spec.options import Bootstrap
from polars_psw._weights.state import DesignState
from polars_psw._weights.step import SubgroupFit


@dataclass(frozen=True, kw_only=True)
class EstimandFacts:
    """One of the estimands that were asked for."""

    name: str
    is_custom: bool  # it is made from the user's own tilt
    is_population: bool
    known_means: dict[str, float]  # of that population, by term; empty if it was given as a frame


@dataclass(frozen=True, kw_only=True)
class BreakdownFacts:
    """The variables of the subgroups, and whether the scores were refitted in each."""

    variables: tuple[str, ...]
    refit: bool
    gaps: tuple[str, ...]  # the variables for want of which rows are in none of their subgroups


@dataclass(frozen=True, kw_only=True)
class ModelTable:
    """One score model, as `PropensityModel` gives it."""

    table: pl.DataFrame
    dropped: tuple[str, ...]
    n: int


@dataclass(frozen=True, kw_only=True)
class Gaps:
    """The labels of the design's columns with missing values, by what was done about them."""

    left_out: tuple[str, ...]
    filled: tuple[str, ...]
    own_level: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class ChartResults:
    """The results that serve only the charts."""

    calibration: Result
    scores: Result
    weights: Result


@dataclass(frozen=True, kw_only=True)
class ReportFindings:
    """A design's results. A table of several weightings has the unweighted rows first."""

    facts: DesignFacts
    estimands: list[EstimandFacts]
    gaps: Gaps
    flow: list[FlowStep]
    matching: pl.DataFrame | None
    summary: Result
    weights: WeightFacts
    # By the values of `by`. Text says why the coefficients cannot be given, and None that there is no fit.
    models: dict[tuple[Any, ...], ModelTable | str | None]
    table_one: Result | None  # None if there are no covariates
    balance: Result | None
    charts: ChartResults | None  # None if there are too many subgroups
    outcomes: OutcomeResults | None
    survival: TimeResults | None
    breakdown: BreakdownFacts | None
    all_pairs: bool  # each pair of groups is compared, and not just each with the reference
    variance: str | None  # as `se_method` gives it, before any correction
    bootstrap: Bootstrap | None
    level: float
    unnamed: dict[str, frozenset[str]]  # the expressions that are labelled by their code, and the columns in each
    cautions: list[Caution]

    @property
    def estimates(self) -> list[pl.DataFrame]:
        """The tables that have an estimate and its `se_method` in each row."""
        results: list[Result | None] = []
        if found := self.outcomes:
            results += [found.effects, found.means, found.subgroups, found.regression]
        if timed := self.survival:
            results += [*timed.main, *timed.subgroups]
        return [result.table for result in results if result is not None]


def findings(
    design: DesignState, options: StudyOptions, matching: Table | None, *, most_subgroups: int, most_rows: int
) -> ReportFindings:
    """Run every analysis of a report, and gather the results.

    `matching` is a Tudor design's table. Above `most_subgroups` there are no charts or coefficients. `most_rows` is the
    size that a chart's table should keep to.
    """
    transcript = Transcript(design.warnings)
    # A fit gives its warnings once, so the report cannot use those that earlier calls left behind.
    state, roles = replace(design, warnings=transcript, memory={} if design.memory else design.memory), design.roles
    study = Study(state, options)
    compared = [estimands.UNMATCHED, *study.shown] if state.parent else study.shown
    characteristics = table_one(state, compared, None, options.median, to_show=True) if roles.balanced_terms else None

    sizes = Runner(Summary(state, study.shown)).result()
    with state.open() as run:
        fits: list[SubgroupFit | None] = each_subgroup(run, finished)
        results = with_imputations(run, fits)
    keys = [tuple(first.key[column.key].item() for column in roles.by) for first, *_ in run.data.by_values]
    few = len(keys) <= most_subgroups
    matched = None if matching is None else matching.collect()
    facts = facts_of(state)
    models: dict[tuple[Any, ...], ModelTable | str | None] = {}
    if few and roles.imputation is None and (facts.recalibrations or facts.scores.regression):
        with transcript.about("coefficients"):
            models = {key: _coefficients(state, key) if own else None for key, own in zip(keys, results, strict=True)}

    runner, split = StudyRunner(state, study, transcript), study.breakdown
    first = study.outcomes.effects if study.outcomes else study.survival.hazards if study.survival else None
    return ReportFindings(
        facts=facts,
        estimands=list(map(_estimand_facts, study.asked)),
        gaps=_gaps(state),
        flow=flow(state, fits, matched),
        matching=matched,
        summary=sizes,
        weights=weight_facts(state, study.asked, warn=first is None),
        models=models,
        table_one=characteristics.result() if characteristics else None,
        balance=balance.balance(state, compared, None, False).result() if roles.balanced_terms else None,
        charts=_chart_results(state, study) if few else None,
        outcomes=runner.outcomes(study.outcomes) if study.outcomes else None,
        survival=runner.survival(study.survival, most_rows=most_rows if few else None) if study.survival else None,
        breakdown=_breakdown_facts(state, split) if split else None,
        all_pairs=options.compare == "all",
        variance=first.method.name if first else None,
        bootstrap=first.method.bootstrap if first else None,
        level=study.level,
        unnamed=roles.catalogue.unnamed() | (state.parent.roles.catalogue.unnamed() if state.parent else {}),
        cautions=transcript.cautions(design.parent.warnings if design.parent else None),  # last of all
    )


def _breakdown_facts(state: DesignState, breakdown: Breakdown) -> BreakdownFacts:
    assert state.data is not None
    gappy = [column for column in breakdown.variables if state.data.n_missing[column] and state.roles.missing == "drop"]
    return BreakdownFacts(variables=labels_of(breakdown.variables), refit=breakdown.refit, gaps=labels_of(gappy))


def _estimand_facts(estimand: estimands.Estimand) -> EstimandFacts:
    population = estimands.population_of(estimand)
    return EstimandFacts(
        name=estimand.name,
        is_custom=estimands.custom_part(estimand) is not None,
        is_population=population is not None,
        known_means=(population and population.means) or {},
    )


def _coefficients(state: DesignState, key: tuple[Any, ...]) -> ModelTable | str:
    try:
        model = PropensityModel(coefficients.fit(state, key or None))
    except PswError as error:  # the scores stand even where their standard errors do not
        return str(error)
    return ModelTable(table=model.coefficients, dropped=tuple(model.dropped), n=model.n)


def _chart_results(state: DesignState, study: Study) -> ChartResults:
    return ChartResults(
        calibration=Runner(Calibration(state, 10)).result(),
        scores=distribution.scores(state, study.shown, bins=40),
        weights=distribution.weights(state, study.asked, bins=30),
    )


def _gaps(state: DesignState) -> Gaps:
    first = state.parent or state  # matching has already left out the rows that it could not use
    assert first.data is not None
    assert state.data is not None
    roles = first.roles
    gappy = [column for column in roles.values if first.data.n_missing[column]]
    gappy += [column for column in state.step_columns if state.data.n_missing[column]]
    indispensable = [roles.treatment, *roles.scores]
    kept = [column for column in gappy if roles.missing == "indicator" and column not in indispensable]
    return Gaps(
        left_out=labels_of(column for column in gappy if column not in kept),
        filled=labels_of(column for column in kept if column.numeric),
        own_level=labels_of(column for column in kept if not column.numeric),
    )
