"""A fitted model as users get it: its coefficients with standard errors, and all that scoring new rows needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, partial
from importlib.metadata import version

import numpy as np
import polars as pl

from polars_psw._base.checks import several
from polars_psw._base.errors import DataError, FitError
from polars_psw._base.messages import Option, count, listing
from polars_psw._data.batches import Block
from polars_psw._data.encoding.data_summary import Subgroup
from polars_psw._data.encoding.fitted_terms import levels_of
from polars_psw._inference.estimate import Estimate, Influence
from polars_psw._inference.methods import choose
from polars_psw._inference.variance import VarianceEstimator
from polars_psw._methods.scoring.recipe import About, ByColumn, Input, Recipe, Stage, SubgroupModel
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, finished
from polars_psw._run.subgroups import each_subgroup, one_subgroup
from polars_psw._spec.columns import Column, reading
from polars_psw._weights.scores.regression import ScoreRegression
from polars_psw._weights.scores.scorer import Scorer
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows


def fit(state: DesignState, subgroup: object) -> Recipe:
    """The model of one subgroup, for its coefficients. It has no record of its rows."""
    with open_fit(state) as fitting:
        return fitting.one(chosen_subgroup(fitting.run, subgroup))


@contextmanager
def open_fit(state: DesignState) -> Iterator["Fitting"]:
    """Open the design to make its `Recipe`, and yield the `Fitting` that does so. Refuse one that fits nothing."""
    roles = state.roles
    if not state.model.is_refitted and not state.steps:
        score = Option("score", ...)
        raise DataError(
            "Nothing is fitted when ",
            score,
            " is given, so there is no model. Leave it out to fit one.",
            code="unsupported",
        )
    method = choose(state, "auto", 0.95)
    with state.open((), method.columns) as run:
        weighted = roles.base or (roles.survey and roles.survey.weighted_fit)
        inferrer = VarianceEstimator(run, method) if weighted or roles.structure or roles.replicates else None
        yield Fitting(run, inferrer)


@dataclass(frozen=True)
class Fitting:
    """Makes the `Recipe` of an open design. With an `inferrer`, the coefficients' standard errors are design-based."""

    run: Run
    inferrer: VarianceEstimator | None

    def one(self, subgroup: Subgroup) -> Recipe:
        """The model of one subgroup, which scores any row. Having no fit there is an error."""
        return self._recipe([one_subgroup(self.run, subgroup, self._model)], [], str(subgroup.where) or None)

    def every(self) -> Recipe:
        """The model that holds all subgroups of a design with `by`."""
        roles, subgroups = self.run.roles, self.run.data.subgroups
        by = [_by_column(column, subgroups[0].keys[column.key]) for column in dict.fromkeys(roles.by)]
        models = each_subgroup(self.run, self._model)
        labels = listing(column.label for column in roles.by)
        if not any(models):
            raise FitError(
                f"No subgroup of {labels} has a fit, so there is no model. The warning gives each one's reason. "
                "Make the subgroups larger, or use fewer terms.",
                code="no_fit",
            )
        return self._recipe(models, by, f"each of the {count(len(subgroups), 'subgroup')} of {labels}")

    def _model(self, fitted: SubgroupFit) -> Plan[SubgroupModel]:
        return self.run.remembered(
            ("model", fitted.selection, self.run.state.steps), partial(_model, self.inferrer, fitted)
        )

    def _recipe(self, models: list[SubgroupModel | None], by: list[ByColumn], subgroup: str | None) -> Recipe:
        state, roles, groups = self.run.state, self.run.roles, self.run.data.groups
        values = pl.Series(list(groups.codes), dtype=roles.treatment.given.dtype)
        subset = (state.parent or state).roles.subset
        return Recipe(
            treatment=_input(roles.treatment),
            groups=_plain(groups.labels),
            codes=list(zip(_plain(values), groups.codes.values(), strict=True)),
            inputs={column.key: _input(column) for column in roles.covariates},
            by=by,
            models=models,
            about=About(
                version=_version(),
                fitted_at=datetime.now(UTC).replace(microsecond=0),
                subset=subset.label if subset else None,
                subgroup=subgroup,
            ),
            frequency=_input(roles.frequency) if roles.frequency else None,
            weights=[column.label for column in (state.parent or state).roles.weights],
            record=None,
        )


@cache
def _version() -> str:
    return version("polars-psw")


def chosen_subgroup(run: Run, subgroup: object) -> Subgroup:
    """The subgroup that has this value of `by`, or these values; None stands for a null."""
    by, subgroups = run.roles.by, run.data.subgroups
    if not by:
        return subgroups[0]
    key = [subgroup.get(column.label) for column in by] if isinstance(subgroup, dict) else several(subgroup) or [None]
    for candidate, values in zip(subgroups, subgroups[0].keys.iter_rows(named=True), strict=True):
        if [values[column.key] for column in by] == key:
            return candidate
    names = "; ".join(str(candidate.where) for candidate in subgroups[:8]) + ("; …" if len(subgroups) > 8 else "")
    raise DataError(
        f"With by= there is a model for each subgroup ({names}), and {subgroup!r} is none of them. Call "
        "fit(subgroup=value) for one, or fit() for all.",
        code="bad_argument",
    )


def _model(inferrer: VarianceEstimator | None, fitted: SubgroupFit) -> Plan[SubgroupModel]:
    scored = fitted.scored
    regression = scored.scorer.regression
    lines, dropped = [], []
    if regression is not None:
        lines = _lines(regression, (yield from _errors(regression, inferrer, fitted)))
        dropped = [regression.terms.names[j] for j in regression.terms.shown if not regression.fit.free[j]]
    return replace(scoring_model(fitted), coefficients=lines, dropped=dropped)


def scoring_model(fitted: SubgroupFit) -> SubgroupModel:
    """A fit as a saved model holds it, but without its table of coefficients."""
    scored, regression = fitted.scored, fitted.scored.scorer.regression
    stages = [_stage(scorer) for scorer in scored.scorer.stages]
    return SubgroupModel(
        stages=[stage for stage in stages if stage] if all(stages) else [],
        screen=_stage(scored.trim.scorer) if scored.trim else None,
        cut=scored.trim.cut if scored.trim else None,
        n=fitted.n,
        iterations=regression.fit.iterations if regression else 0,
    )


def _by_column(column: Column, keys: pl.Series) -> ByColumn:
    infinite = keys.dtype.is_float() and keys.is_infinite().any()
    if infinite or keys.dtype in (pl.Duration, pl.Binary):
        finding = f"{column.label!r} " + ("has infinities" if infinite else f"is {keys.dtype}")
        raise DataError(
            f"A model finds a row's subgroup by plain values, but {finding}. Recode it as text.", code="column_type"
        )
    return ByColumn(source=_input(column), levels=levels_of(keys), is_date=keys.dtype == pl.Date)


def _plain(values: pl.Series) -> list[object]:
    """Values of the treatment, in types that a saved model can hold."""
    return [str(value) for value in values] if values.dtype in (pl.Duration, pl.Binary) else list(levels_of(values))


def _input(column: Column) -> Input:
    given = column.given
    kind = reading(given.dtype) if column.numeric else None
    return Input(name=given.name, expr=given.expr, label=column.label, reading=kind, by_row=given.by_row)


def _stage(scorer: Scorer) -> Stage | None:
    regression = scorer.regression
    if regression is None:
        return None
    return Stage(
        family=regression.family.name,
        terms=regression.terms.encoding.terms,
        adjustment=regression.terms.adjustment,
        coefficients=regression.in_raw_units(regression.fit.beta).tolist(),
    )


def _lines(regression: ScoreRegression, errors: Floats) -> list[tuple[int, str, float, float]]:
    """The rows of the table of coefficients: group, term, estimate and standard error."""
    terms = regression.terms
    values = regression.in_raw_units(regression.fit.beta)
    limits = regression.unbounded()[:, terms.shown]
    known = ~regression.undetermined()[:, terms.shown] & (limits == 0)
    errors = np.where(known, errors.reshape(values.shape), np.nan)
    values = np.where(limits == 0, np.where(known, values, np.nan), limits * np.inf)
    first = 0 if regression.family.name == "nested_logit" else 1  # the group that the first predictor is of
    return [
        (first + k, terms.names[j], float(values[k, place]), float(errors[k, place]))
        for k in range(len(values))
        for place, j in enumerate(terms.shown)
        if regression.fit.free[j]
    ]


def _errors(regression: ScoreRegression, inferrer: VarianceEstimator | None, fitted: SubgroupFit) -> Plan[Floats]:
    """The raw coefficients' standard errors: design-based if there is an `inferrer`, or else from the information."""
    size = len(regression.fit.beta)
    if inferrer is None:
        return np.sqrt(regression.in_raw_units(_inverse(regression).T).reshape(size, size).diagonal())
    (found,) = yield from inferrer.infer(fitted, [partial(_coefficients, size)])
    return np.full(size, np.nan) if found is None else found.error


def _inverse(regression: ScoreRegression) -> Floats:
    """The inverse information, with the second axis in raw terms."""
    size = len(regression.fit.beta)
    return regression.in_raw_units(regression.fit.information.inverse()).reshape(size, size)


def _coefficients(size: int, scored: ScoredRows) -> Plan[Estimate]:
    """The raw coefficients as an estimate. A replicate has none if its recalibration has other terms."""
    regression, (model,) = scored.scorer.regression, scored.scorer.models
    assert regression is not None
    inverse = np.zeros(0) if scored.row_weights.is_replicate else _inverse(regression)

    def influence(block: Block) -> Influence:
        return Influence((model.matrix(block).expanded(model.residuals(block)) @ inverse).T)

    values = regression.in_raw_units(regression.fit.beta).ravel() if model.size == size else np.full(size, np.nan)
    return finished(Estimate(values=values, influence=influence, weighting=None, weighted_groups=None))
