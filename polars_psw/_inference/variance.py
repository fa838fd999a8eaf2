"""Standard errors for any estimator, by the variance method that the call chose."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polars_psw._base.errors import FitError, message_of
from polars_psw._base.messages import Remedy, say
from polars_psw._data.batches import Block
from polars_psw._inference.estimate import Estimate, Estimator
from polars_psw._inference.few_events import check_events
from polars_psw._inference.inference import Inference
from polars_psw._inference.joint_tests import subgroup_correlations
from polars_psw._inference.methods import VarianceMethod
from polars_psw._inference.replicates.survey_weights import replicate_weights_of
from polars_psw._inference.replicates.variance import ReplicateVariance
from polars_psw._inference.sampling_design import (
    SamplingDesign,
    occupancy,
    of_subgroup,
    sampling_designs_of,
    unclustered,
)
from polars_psw._inference.sandwich import with_outside_error
from polars_psw._inference.sandwich_variance import SandwichSums, SandwichVariance
from polars_psw._inference.shares import Shares, shares_of
from polars_psw._inference.weight_checks import (
    UNRELIABLE,
    check_learned_balance,
    check_overlap,
    check_size,
    check_terms,
)
from polars_psw._numeric.arrays import Ints
from polars_psw._numeric.plan import Plan, attempt, both, together
from polars_psw._numeric.variance.covariance import Layer
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_MOST_UNMEASURED = 0.25  # of the squared shares, on rows that an outcome model fits exactly


@dataclass(frozen=True, eq=False, kw_only=True)
class _Job:
    """An estimator that has an estimate in the sample."""

    rows: SubgroupFit  # that it is about
    place: int  # among the estimators of those rows
    estimator: Estimator
    estimate: Estimate


@dataclass(frozen=True, kw_only=True)
class _Spread:
    """The degrees of freedom of a fit or domain, and how its weight is spread over rows and clusters."""

    df: int | None  # None for normal intervals
    units: Ints  # the clusters or rows that each group has
    shares: dict[Hashable, Shares]  # by `WeightedGroups.key`


class VarianceEstimator:
    """Runs one call's estimators, and finds their standard errors by its variance method."""

    def __init__(self, run: Run, method: VarianceMethod) -> None:
        self.run = run
        self.method = method
        self._replicate_weights = replicate_weights_of(run) if method.columns else None
        self._designs = {} if method.columns else sampling_designs_of(run)
        if method.bootstrap is not None and any(design.psus is None for design in self._designs.values()):
            run.source.keep_order()

    def on(self, run: Run) -> "VarianceEstimator":
        """A copy for another `Run` of the same call, which may have other subgroups."""
        other = copy.copy(self)
        other.run = run
        return other

    def layers(self, fitted: SubgroupFit) -> tuple[Layer[Block], ...]:
        """The variance layers of the fit's sampling design. Under replicate weights, each row is a unit."""
        design = self._designs.get(fitted.subgroup.imputation)
        return design.layers if design else unclustered(self.run.roles).layers

    def infer(self, fitted: SubgroupFit, estimators: Sequence[Estimator]) -> Plan[list[Inference | None]]:
        """Each estimator's `Inference` in one fit.

        An estimator with no estimate gives None and a warning in a subgroup among others, and otherwise raises.
        """
        return (yield from self.infer_each(fitted, {fitted: estimators}))[fitted]

    def infer_each(
        self, fitted: SubgroupFit, asked: Mapping[SubgroupFit, Sequence[Estimator]]
    ) -> Plan[dict[SubgroupFit, list[Inference | None]]]:
        """Each estimator's `Inference` in several domains of one fit, which list their estimators in the same order."""
        cells = [(rows, place) for rows, estimators in asked.items() for place in range(len(estimators))]
        found = yield from together(attempt(asked[rows][place](fitted.scored)) for rows, place in cells)
        jobs = []
        for (rows, place), estimate in zip(cells, found, strict=True):
            if isinstance(estimate, FitError):
                self._give_up(rows, estimate)
            else:
                jobs.append(_Job(rows=rows, place=place, estimator=asked[rows][place], estimate=estimate))
        out: dict[SubgroupFit, list[Inference | None]] = {rows: [None] * len(own) for rows, own in asked.items()}
        if not jobs:
            return out
        find_errors = self._replicated if self.method.is_replicated else self._linearised
        results = yield from find_errors(fitted, jobs)
        finals = list(results.values())
        if self.method.name != "fixed":
            finals = yield from together(with_outside_error(job.estimate, results[job], self._room) for job in results)
        for job, result in zip(results, finals, strict=True):
            out[job.rows][job.place] = result
        return out

    def _give_up(self, rows: SubgroupFit, failure: FitError) -> None:
        if not self.run.is_one_of_many(rows):
            raise failure
        self.run.warn("no_fit", rows, say("some results {are null}. "), message_of(failure))

    @property
    def _room(self) -> int | None:
        """The most bytes that the sums of a curve may take; None if the rows are in memory."""
        source = self.run.source
        return None if source.in_memory else max(source.limit // 4, 1 << 24)

    def _design(self, fitted: SubgroupFit) -> SamplingDesign:
        return self._designs[fitted.subgroup.imputation] if self._designs else SamplingDesign()

    def _as_counted(self, estimate: Estimate) -> Estimate:
        """The estimate, without its `weighting` if the sandwich is to take the weights as known.

        That is so for weights from learned or outside scores, unless a later step changed them.
        """
        if self.run.state.model.is_parametric or self.method.name == "fixed" or estimate.weighting is None:
            return estimate
        return estimate if estimate.weighting.has_later_steps else replace(estimate, weighting=None)

    def _degrees(self, fitted: SubgroupFit, spread: _Spread) -> int | None:
        """The degrees of freedom, with a warning if there are too few units."""
        survey, df, units = self.run.roles.survey, spread.df, spread.units
        if self._replicate_weights is not None:
            df = self._replicate_weights.df
        if survey and survey.df:
            df = survey.df
        if df is not None and df < 1:
            message = say("The analysed {rows} lie in too few PSUs or clusters for a standard error, so it {is null}.")
            self.run.warn("few_units", fitted, message)
        elif units.min() < 2:
            finding = say(
                "Group {group} has only one {unit}, so its variation cannot be measured and the standard error is too "
                "small. ",
                group=self.run.data.groups.names[units.argmin()],
                unit="cluster or PSU" if self._design(fitted).layers[0].pooled else say("{row}"),
            )
            self.run.warn("few_units", fitted, finding, UNRELIABLE)
        return df

    def _spreads(
        self, jobs: list[_Job], design: SamplingDesign, clusterings: Sequence[Layer[Block]] = ()
    ) -> Plan[dict[SubgroupFit, _Spread]]:
        """The spread of the weight in each set of rows that the jobs are about."""
        estimates: dict[SubgroupFit, list[Estimate]] = {}
        for job in jobs:
            estimates.setdefault(job.rows, []).append(job.estimate)
        found = yield from together(self._spread(rows, own, design, clusterings) for rows, own in estimates.items())
        return dict(zip(estimates, found, strict=True))

    def _spread(
        self,
        fitted: SubgroupFit,
        estimates: list[Estimate],
        design: SamplingDesign,
        clusterings: Sequence[Layer[Block]],
    ) -> Plan[_Spread]:
        """The spread of the weight in these rows, from one pass that also checks the weights."""
        run = self.run
        weighted = {
            estimate.weighted_groups.key: estimate.weighted_groups for estimate in estimates if estimate.weighted_groups
        }
        # The weights are checked as a whole, and so not for an estimate from one bin of the score.
        whole = [
            (e.weighted_groups.weighting, e.is_augmented)
            for e in estimates
            if e.weighted_groups and e.weighted_groups.among is None
        ]
        checks = [check_overlap(run, fitted, weighting) for weighting in dict(whole)]
        if not run.state.model.is_parametric and fitted.domain is None:
            unadjusted = dict.fromkeys(weighting for weighting, augmented in whole if not augmented)
            checks += [check_learned_balance(run, fitted, weighting) for weighting in unadjusted]
        checks += [check_events(run, fitted, self.method, e.weighted_groups) for e in estimates if e.weighted_groups]
        plans: list[Plan[Any]] = [occupancy(design, fitted)]
        plans += [*(shares_of(weighted_groups, clusterings) for weighted_groups in weighted.values()), *checks]
        occupied, *found = yield from together(plans)
        shares = dict(zip(weighted, found[: len(weighted)], strict=True))
        for key, weighted_groups in weighted.items():
            if weighted_groups.among is None:
                check_size(run, fitted, weighted_groups.weighting, shares[key])
        return _Spread(df=occupied[0], units=occupied[1], shares=shares)

    def _linearised(self, fitted: SubgroupFit, jobs: list[_Job]) -> Plan[dict[_Job, Inference]]:
        design, fixed = (yield from of_subgroup(self._design(fitted), fitted.height)), self.method.name == "fixed"
        corrector = SandwichVariance(
            design, correction=self.method.correction, fixed=fixed, height=fitted.height, room=self._room
        )
        estimates = [self._as_counted(job.estimate) for job in jobs]
        width = 1 if any(len(estimate.values) > 1000 for estimate in estimates) else None  # long curves take turns
        linear = yield from together(map(corrector.linearise, estimates))
        in_domains = {job: own for job, own in zip(jobs, linear, strict=True) if own and job.rows.domain}
        spreads, (measures, related) = yield from both(
            self._spreads(jobs, design, corrector.clusterings),
            both(
                together(map(corrector.measure, estimates, linear), width),
                subgroup_correlations(list(in_domains.values()), [job.place for job in in_domains], design.layers),
            ),
        )
        between_subgroups = dict(zip(in_domains, related, strict=True))
        degrees = {rows: self._degrees(rows, spread) for rows, spread in spreads.items()}

        def finish(job: _Job, estimate: Estimate, measured: SandwichSums) -> Plan[Inference]:
            df = degrees[job.rows]
            plain = Inference(
                values=estimate.values,
                covariance=measured.covariance,
                df=df,
                units=df,
                level=self.method.level,
                method="fixed" if estimate.weighting is None else self.method.name,
                details=estimate.details,
                measurable=df is None or df >= 1,
                between_subgroups=between_subgroups.get(job),
            )
            if estimate.weighted_groups is None:
                return plain
            shares = spreads[job.rows].shares[estimate.weighted_groups.key]
            if measured.row_sums and measured.row_sums.unmeasured > _MOST_UNMEASURED * shares.squares.sum():
                finding = say(
                    "The outcome model has so many terms that it passes through much of a group's {rows}, so their "
                    "variation cannot be measured and the standard error is too small. "
                )
                self.run.warn("few_units", job.rows, finding, Remedy("Give it fewer terms."))
            if self.run.roles.strata and estimate.weighted_groups.among is None:
                check_terms(self.run, job.rows, shares, corrector.size(estimate, measured))
            return (yield from corrector.correct(estimate, plain, measured, shares))

        found = yield from together(map(finish, jobs, estimates, measures), width)
        results = dict(zip(jobs, found, strict=True))
        if design.is_two_way:
            self._warn_of_negative_variances(results)
        return results

    def _warn_of_negative_variances(self, results: Mapping[_Job, Inference]) -> None:
        for job, result in results.items():
            if np.isnan(result.covariance.variances()[np.isfinite(result.values)]).any():
                message = say("The two-way clustered variance came out negative, so the standard error {is null}.")
                self.run.warn("negative_variance", job.rows, message)

    def _replicated(self, fitted: SubgroupFit, jobs: list[_Job]) -> Plan[dict[_Job, Inference]]:
        replicator = ReplicateVariance(
            run=self.run, method=self.method, design=self._design(fitted), weights=self._replicate_weights
        )
        drawing = replicator.draws(fitted, [job.estimator for job in jobs], [job.estimate for job in jobs])
        spreads, found = yield from both(self._spreads(jobs, self._design(fitted)), drawing)
        draws = dict(zip(jobs, found, strict=True))
        results: dict[_Job, Inference] = {}
        for rows, spread in spreads.items():
            own = [job for job in jobs if job.rows is rows]
            refusals = {job: refusal for job in own if (refusal := replicator.refusal(draws[job]))}
            if refusals and rows.domain is None and len(refusals) == len(own):
                raise refusals[own[0]]
            if refusals:
                first = next(iter(refusals.values()))
                self.run.warn("failed_replicates", rows, say("Some results {are null}. "), message_of(first))
            own = [job for job in own if job not in refusals]
            replicator.warn_of_failures(rows, [draws[job] for job in own])
            df = self._degrees(rows, spread)
            results |= {job: replicator.result(rows, job.estimate, draws[job].values, df) for job in own}
        return results
