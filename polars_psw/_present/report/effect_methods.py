"""The report's Methods text on the estimates and their standard errors. It says nothing that was not done."""

from dataclasses import dataclass

import polars as pl

from polars_psw._base.messages import count
from polars_psw._methods.study.findings import ReportFindings
from polars_psw._methods.study.results import OutcomeResults, TimeResults
from polars_psw._present.charts.curve_charts import event_name
from polars_psw._present.charts.forest_rows import moment
from polars_psw._present.labels import in_prose
from polars_psw._present.report.design_methods import listed
from polars_psw._present.report.sources import Citations
from polars_psw._present.words import Words, without_cuts
from polars_psw._run.facts import DesignFacts, SurveyFacts
from polars_psw._run.result import Result

_FAMILIES = {"gaussian": "linear", "binomial": "logistic", "poisson": "Poisson"}
_CONTRASTS = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}
_REPLICATES = {
    "brr": "balanced repeated replication",
    "fay": "Fay's method",
    "jk1": "jackknife",
    "jk2": "paired jackknife",
    "jkn": "stratified jackknife",
    "sdr": "successive difference replication",
    "bootstrap": "bootstrap",
}


def _replicates(survey: SurveyFacts) -> str:
    return f"{survey.replicates} replicate weights ({_REPLICATES[survey.method or '']})"


def _contrasts(result: Result) -> str:
    return in_prose([_CONTRASTS[scale] for scale in result.table["scale"].unique(maintain_order=True)])


@dataclass(frozen=True)
class EffectMethods:
    """Writes the Methods paragraphs on the estimates and on their standard errors, as lists of sentences.

    Both are empty if nothing was estimated.
    """

    findings: ReportFindings
    words: Words
    cite: Citations

    @property
    def _facts(self) -> DesignFacts:
        return self.findings.facts

    @property
    def _has_a_fit(self) -> bool:
        return bool(self._facts.recalibrations) or not self._facts.scores.given

    @property
    def _is_tilted(self) -> bool:
        return bool(self._facts.rebalanced_on) or any(estimand.is_population for estimand in self.findings.estimands)

    def estimates(self) -> list[str]:
        """Sentences on what was estimated, and how."""
        outcomes, survival, subgroups = self.findings.outcomes, self.findings.survival, self.findings.breakdown
        sentences = self._outcomes(outcomes) if outcomes else []
        if survival:
            sentences += self._survival(survival)
        if subgroups:
            scores = "the scores fitted anew in each" if subgroups.refit and self._has_a_fit else "the same scores"
            sentences.append(
                f"Effects were also estimated at each level of {listed(self.words, subgroups.variables)}, with "
                f"{scores}, and compared by Wald tests of interaction. No test was adjusted for multiplicity."
            )
            if subgroups.refit and self._facts.trim is not None and not self._facts.matching:
                sentences.append("Each subgroup was trimmed anew, so their sizes need not add up to the whole.")
            if subgroups.gaps:
                names = listed(self.words, subgroups.gaps, "or")
                sentences.append(f"Participants with no value of {names} are in none of that variable's subgroups.")
        if outcomes and outcomes.bounds is not None:
            sentences += self._sensitivity(outcomes)
        return sentences

    def _left_out(self, columns: tuple[str, ...]) -> str:
        refit = ", and the scores were refitted without them" if self._has_a_fit else ""
        names = in_prose([self.words.column(name) for name in columns], "or")
        return f"Participants with no value of {names} were left out of the estimates that need it{refit}."

    def _outcomes(self, found: OutcomeResults) -> list[str]:
        words, cite = self.words, self.cite
        names = listed(words, found.effects.call.outcomes)
        sentences = [f"The groups' weighted means of {names} were compared by their {_contrasts(found.effects)}."]
        if found.means is not None:
            sentences.append("A Wald test compared the means of all groups at once.")
        if model := found.augment:
            source = "Chernozhukov et al. 2018" if model.learner else "Mao et al. 2019"
            kind = f"cross-fitted {model.learner}" if model.learner else f"{_FAMILIES[model.family]} regression"
            sentences.append(
                f"The weighted estimates were augmented by a {kind} of the outcome on "
                f"{listed(words, model.covariates) or 'an intercept alone'} in each group {cite(source)}."
            )
        if found.dropout is not None:
            given = f"the group and {listed(words, found.dropout)}" if found.dropout else "the group"
            sentences.append(
                "Participants with no outcome stayed in the score model. The others were weighted by the inverse of "
                f"their chance of having one, from a logistic regression on {given} {cite('Seaman and White 2013')}."
            )
        if found.gaps:
            sentences.append(self._left_out(found.gaps))
        if found.regression is not None:
            sentences.append(
                f"A weighted {_FAMILIES[found.family]} regression had the group, {listed(words, found.modifiers)}, and "
                "their products as terms."
            )
        return sentences

    def _survival(self, found: TimeResults) -> list[str]:
        timing, cite = found.timing, self.cite
        time, event = self.words.column(timing.time), event_name(self._facts, timing)
        rule = "Efron 1977" if found.ties == "efron" else "Breslow 1974"
        ties = f"with {found.ties.capitalize()}'s rule for ties {cite('Cox 1972', rule)}"
        if timing.cause is None:
            sentences = [
                f"Survival over {time} until {event} was estimated by weighted Kaplan–Meier curves "
                f"{cite('Xie and Liu 2005')}.",
                f"Hazard ratios come from a weighted Cox model on the group alone, {ties}.",
            ]
        else:
            sentences = [
                f"The cumulative incidence of {event} over {time} was "
                "estimated by the weighted Aalen–Johansen estimator, with all other events as competing "
                f"{cite('Aalen and Johansen 1978')}.",
                f"Cause-specific hazard ratios come from a weighted Cox model on the group alone, {ties}.",
            ]
        if found.entry is not None:
            sentences.append(f"Participants were at risk only after {self.words.column(found.entry)}.")
        if found.risks is not None:
            sentences.append(f"The curves' risks at fixed times were compared by their {_contrasts(found.risks)}.")
        if found.restricted_means is not None:
            contrasts, own = _contrasts(found.restricted_means), found.restricted_means.call.timing
            assert own is not None
            assert own.horizon is not None
            horizon = moment(self._facts, own, own.horizon)
            sentences.append(f"Mean survival times up to {horizon} were compared by their {contrasts}.")
        sentences.append("Censoring was taken to be unrelated to the event within each weighted group.")
        return [*sentences, self._left_out(found.gaps)] if found.gaps else sentences

    def _sensitivity(self, found: OutcomeResults) -> list[str]:
        sentences = [
            "The difference in means was bounded under hidden confounding that could move any participant's odds of "
            f"treatment by up to a factor Γ {self.cite('Zhao et al. 2019')}, and each bound was given its own "
            "confidence limit."
        ]
        if found.tipping_points is not None and found.tipping_points.table["e_value"].is_not_null().any():
            sentences.append(f"E-values are for the risk ratio {self.cite('VanderWeele and Ding 2017')}.")
        if found.augment or found.dropout is not None:
            sentences.append("These use the participants who have the outcome, with no model of it or of dropout.")
        return sentences

    def errors(self) -> list[str]:
        """Sentences on the standard errors and the confidence intervals."""
        names = ["estimate", "mean", "reference_mean", "df", "se_method"]
        tables = [table.select(name for name in names if name in table.columns) for table in self.findings.estimates]
        estimates = pl.concat(tables, how="diagonal").drop_nulls("estimate") if tables else pl.DataFrame()
        if estimates.is_empty():
            return []
        corrected = estimates.filter(se_method="corrected")
        others = estimates.filter(pl.col("se_method") != "corrected")
        method = self.findings.variance or ""
        sentences = [self._replicated() if method in ("replicate", "bootstrap") else self._linearised(method)]
        intervals = f"{100 * self.findings.level:g}% confidence intervals"
        if corrected.height:
            opening = "They were corrected for the small sample"
            if others.height:
                opening = (
                    f"For {corrected.height} of the {estimates.height} estimates, whose intervals it widened by more "
                    "than 10%, they were corrected for the small sample"
                )
            sentences += self._corrections(corrected, opening, intervals)
        if others.height:
            df = others["df"].drop_nulls().unique().to_list()
            law = "the t distribution" if df else "the normal distribution"
            law += f" with {count(df[0], 'degree')} of freedom" if len(df) == 1 else ""
            if method == "bootstrap" and self._facts.imputation is None:
                law = "the percentiles of the replicates"
            sentences.append(f"The {'other ' if corrected.height else ''}{intervals} use {law}.")
        if method == "bootstrap":
            return sentences
        if any(set(table["scale"]) - {"difference"} for table in self.findings.estimates if "scale" in table.columns):
            sentences.append("Those of ratios were made on the logarithm.")
        if self.findings.survival:
            sentences.append("Those of curves are pointwise, on the log-log scale.")
        return sentences

    def _corrections(self, corrected: pl.DataFrame, opening: str, intervals: str) -> list[str]:
        facts = self._facts
        clustered = facts.matching or facts.cluster is not None or (facts.survey and facts.survey.psu is not None)
        leverage = "their leverage and " if facts.scores.regression else ""
        how = "the change in the estimate when each cluster is left out"
        if not clustered:
            how = f"scaling each participant's influence for {leverage}their share of their group's weight"
        sentences = [f"{opening}, by {how}."]
        if corrected["df"].is_not_null().any():
            sentences.append(f"Corrected {intervals} use the t distribution, with degrees of freedom from the weights.")
        rule = (
            "Where a group had fewer than 10 effective events or non-events of a binary outcome, a corrected interval"
        )
        are_shares = corrected.select(pl.all_horizontal(pl.col("mean", "reference_mean").is_between(0, 1)).any()).item()
        outcomes, survival = self.findings.outcomes, self.findings.survival
        has_risks = (outcomes and outcomes.effects.call.binary) or (survival and survival.risks is not None)
        if has_risks and (corrected["df"].has_nulls() or (clustered and are_shares)):
            what = "is" if corrected["df"].has_nulls() else "was widened to hold"
            source = self.cite("Newcombe 1998")
            sentences.append(f"{rule} {what} that from Wilson limits on the effective sample sizes {source}.")
        return sentences

    def _counted(self) -> list[str]:
        """The names of the fitted steps, beside the score model, that the standard errors allow for."""
        outcomes = self.findings.outcomes
        steps = {
            "any model of the further steps": self._facts.other_steps,
            "the tilting": self._is_tilted,
            "the outcome model": outcomes and outcomes.augment and not outcomes.augment.learner,
            "the dropout model": outcomes and outcomes.dropout is not None,
        }
        return [step for step, is_used in steps.items() if is_used]

    def _replicated(self) -> str:
        facts, bootstrap = self._facts, self.findings.bootstrap
        refitted = ["the scores", *self._counted()] if self._has_a_fit else self._counted()
        refit = f", with {in_prose(refitted)} refitted in each" if refitted else ""
        if bootstrap is None:
            assert facts.survey is not None
            return f"Standard errors come from {_replicates(facts.survey)}{refit}."
        kind = "fractional-weight bootstrap" if bootstrap.kind == "fractional" else "bootstrap"
        sentence = f"Standard errors come from {bootstrap.replicates:,} {kind} replicates{refit}"
        if structure := self._structure():
            sentence += f"; they allow for {in_prose(structure)} {self.cite('Rao and Wu 1988')}"
        return f"{sentence}."

    def _linearised(self, method: str) -> str:
        facts = self._facts
        if method == "sandwich" and (self._counted() or any(e.name != "unweighted" for e in self.findings.estimands)):
            counted = ["the estimation of the scores"] if facts.scores.regression else []
            source = f"sandwich estimates {self.cite('Lunceford and Davidian 2004')}"
            source += f" that count {in_prose([*counted, *self._counted()])}"
            steps = {
                "the scores": not facts.scores.regression,
                "the trimming": facts.trim is not None or any(without_cuts(e.name)[1] for e in self.findings.estimands),
                "the matching": facts.matching,
            }
            if given := [step for step, is_given in steps.items() if is_given]:
                source += f", taking {in_prose(given)} as given"
        elif facts.survey and facts.survey.replicates:
            source = f"from {_replicates(facts.survey)}, with no refit"
        else:
            source = "robust estimates that take the weights as known"
        if structure := self._structure():
            source += f"; they allow for {in_prose(structure)}"
        return f"Standard errors are {source}."

    def _structure(self) -> list[str]:
        facts, column = self._facts, self.words.column
        survey, matching = facts.survey, facts.matching
        parts = []
        if matching and matching.sets_are_clusters:
            parts.append("clustering in matched sets")
        if survey and survey.strata is not None:
            parts.append(f"strata ({column(survey.strata)})")
        if survey and survey.psu is not None:
            parts.append(f"primary sampling units ({column(survey.psu)})")
        elif facts.cluster is not None:
            parts.append(f"clusters ({column(facts.cluster)})")
        elif matching and matching.reuses_rows:
            parts.append("the reuse of participants")
        if survey and survey.fpc is not None:
            parts.append(f"a finite population correction ({column(survey.fpc)})")
        if survey and survey.lonely_psu != "error":
            parts.append(f'any stratum with a single unit (rule "{survey.lonely_psu}")')
        return parts
