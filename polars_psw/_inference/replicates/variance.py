"""Standard errors from estimates that are repeated: under a survey's replicate weights, or in a bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from polars_psw._base.errors import FitError, message_of
from polars_psw._base.messages import Message, Option, Part, Remedy
from polars_psw._inference.estimate import Estimate, Estimator
from polars_psw._inference.inference import Inference
from polars_psw._inference.methods import VarianceMethod
from polars_psw._inference.replicates import resampling
from polars_psw._inference.replicates.survey_weights import ReplicateWeights
from polars_psw._inference.sampling_design import SamplingDesign
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, attempt, together
from polars_psw._numeric.variance.covariance import Covariance, UnitTotals
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import ScoredRows


@dataclass(frozen=True)
class Draws:
    """One estimator's values in every replicate."""

    values: Floats  # replicates × q; NaN where one failed
    failure: FitError | None  # why one did, if that is known

    @property
    def failed(self) -> int:
        """The number of replicates that failed, for the value that lacks the most."""
        return int(np.isnan(self.values).sum(axis=0).max(initial=0))

    @property
    def finding(self) -> str:
        """How many replicates failed, in words."""
        return f"{self.failed:,} of {len(self.values):,} replicates gave no estimate"

    @property
    def reason(self) -> Part:
        """A sentence on why one failed, if that is known."""
        return Message(" In one of them: ", message_of(self.failure)) if self.failure else ""


@dataclass(frozen=True, kw_only=True)
class ReplicateVariance:
    """Finds the variances of one fit's estimates by repeating them in each replicate."""

    run: Run
    method: VarianceMethod
    design: SamplingDesign
    weights: ReplicateWeights | None  # None for a bootstrap

    def draws(
        self, fitted: SubgroupFit, estimators: Sequence[Estimator], estimates: Sequence[Estimate]
    ) -> Plan[list[Draws]]:
        """The draws of each estimator, whose results in the sample are the `estimates`."""
        method = self.method
        failures: dict[int, FitError] = {}

        def estimate_all(scored: ScoredRows) -> Plan[Floats]:
            found = yield from together(attempt(estimator(scored)) for estimator in estimators)
            for place, result in enumerate(found):
                if isinstance(result, FitError):
                    failures.setdefault(place, result)
            pairs = zip(found, estimates, strict=True)
            return np.concatenate(
                [new.values if isinstance(new, Estimate) else old.values * np.nan for new, old in pairs]
            )

        self._warn_of_fixed_scores(fitted, estimates)
        if self.weights is not None:
            rows_in_memory = fitted.height if self.run.source.in_memory else 0
            replicates = self.weights.replicates(rows_in_memory)
        else:
            assert method.bootstrap is not None
            replicates = yield from resampling.bootstrap(method.bootstrap, self.design, fitted)
        # A bootstrap replicate need be right to a thousandth of a standard error only, unless an error in a score can
        # carry a row over an edge.
        smooth = all(e.weighting is None or e.weighting.target.tilt.smooth for e in estimates)
        rough = method.bootstrap is not None and smooth and all(step.is_smooth for step, _ in fitted.history)
        rows = yield from resampling.repeat(
            self.run,
            fitted,
            replicates,
            estimate_all,
            refit=method.name != "fixed",
            tolerance=1e-9 if rough else 1e-12,
        )
        values = np.concatenate([estimate.values for estimate in estimates])
        no_fit = next((row for row in rows if isinstance(row, FitError)), None)
        draws = np.stack([values * np.nan if isinstance(row, FitError) else row for row in rows])
        draws[:, np.isnan(values)] = 0.0
        draws[~np.isfinite(draws)] = np.nan
        parts = np.split(draws, np.cumsum([len(estimate.values) for estimate in estimates])[:-1], axis=1)
        return [Draws(part, failures.get(place, no_fit)) for place, part in enumerate(parts)]

    def refusal(self, draws: Draws) -> FitError | None:
        """The error, if over a tenth of the replicates gave no estimate."""
        if draws.failed <= 0.1 * len(draws.values):
            return None
        remedy = Message("a smaller model.")
        if self.method.bootstrap and self.method.bootstrap.kind != "fractional":
            fractional = Option("bootstrap.kind", "fractional")
            remedy = Message(fractional, ", or ", remedy)
        rule = f"At most 10% of replicates may fail, but {draws.finding}."
        return FitError(rule, Remedy(" Try ", remedy), draws.reason, code="failed_replicates")

    def warn_of_failures(self, fitted: SubgroupFit, draws: Sequence[Draws]) -> None:
        """Warn if any replicates gave no estimate."""
        worst = max(draws, key=attrgetter("failed"), default=None)
        if worst is not None and worst.failed:
            consequence = ", and the standard error rests on the others."
            self.run.warn("failed_replicates", fitted, worst.finding, consequence, worst.reason)

    def result(self, fitted: SubgroupFit, estimate: Estimate, draws: Floats, df: int | None) -> Inference:
        """The `Inference` of one estimate, from its values in the replicates (replicates × q).

        A bootstrap gives a normal test and a percentile interval, whatever the design's degrees of freedom.
        """
        level = self.method.level
        known = ~np.isnan(draws)
        percentiles = None
        if self.weights is not None:
            factors = self.weights.factors
            # The replicates that gave an estimate stand in for any that did not.
            deviations = np.nan_to_num(draws - estimate.values) * np.sqrt(factors.sum() / (factors @ known))
        else:
            factors = np.ones(len(draws))
            deviations = np.nan_to_num(draws - np.nanmean(draws, axis=0)) / np.sqrt(known.sum(axis=0) - 1)
            quantile = np.quantile if known.all() else np.nanquantile
            percentiles = quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        # PSUs are numbered over the whole source, so every subgroup gets the same draws. Rows are drawn for each fit.
        shared = self.weights is not None or self.design.psus is not None or fitted.domain is not None
        return Inference(
            values=estimate.values,
            covariance=Covariance.of_units(UnitTotals(factors, deviations), shared=shared),
            df=None if self.weights is None else df,
            units=df,
            level=level,
            method=self.method.name,
            details=estimate.details,
            percentiles=percentiles,
            measurable=df is None or df >= 1,
        )

    def _warn_of_fixed_scores(self, fitted: SubgroupFit, estimates: Sequence[Estimate]) -> None:
        weighted = any(e.weighting and not isinstance(e.weighting.target.tilt, Unweighted) for e in estimates)
        if self.method.bootstrap and weighted and not self.run.state.model.is_refitted:
            self.run.warn(
                "scores_not_refitted",
                fitted,
                "The bootstrap cannot refit scores that were made elsewhere (",
                Option("score", ...),
                "), so it takes them as known, and its interval leaves out their estimation. ",
                Remedy("To count it, give ", Option("covariates"), " in place of the scores."),
            )
