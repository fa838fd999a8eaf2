"""The report's Methods text on who was compared and how they were weighted. It says nothing that was not done."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from polars_psw._base.messages import count
from polars_psw._methods.study.findings import EstimandFacts, ReportFindings
from polars_psw._present.describe import REGRESSIONS
from polars_psw._present.labels import in_prose, number
from polars_psw._present.report.sources import Citations
from polars_psw._present.words import Words, without_cuts
from polars_psw._run.facts import DesignFacts, ScoreFacts

_EXACT = 1e-8  # a standardised difference below this is rounding
_MOST_NAMED = 12
_RECALIBRATIONS = {
    "deciles": "refitting the model with indicators of their deciles",
    "spline": "a logistic fit on a natural spline of the linear predictor",
    "ratio": "rescaling the odds in each decile",
}
_PAPER = "Li et al. 2018"
# For each estimand: its weights, the population that they target, and their source.
_WEIGHTS = {
    "ato": ("Overlap weights", "the population in which the groups overlap most (ATO)", _PAPER),
    "ate": ("Inverse probability weights", "all participants (ATE)", "Lunceford and Davidian 2004"),
    "att": ("Odds weights", "the treated (ATT)", _PAPER),
    "atc": ("Odds weights", "the controls (ATC)", _PAPER),
    "atm": ("Matching weights", "the population that matching in pairs would keep (ATM)", "Li and Greene 2013"),
    "aten": ("Entropy weights", "a population near to that of greatest overlap (ATEN)", "Zhou et al. 2020"),
}


def listed(words: Words, columns: Sequence[str], word: str = "and") -> str:
    """Some columns' labels joined as in a sentence; or how many covariates they are, if that would be long."""
    names = [words.column(name) for name in dict.fromkeys(columns)]
    return in_prose(names, word) if len(names) <= _MOST_NAMED else count(len(names), "covariate")


@dataclass(frozen=True)
class DesignMethods:
    """Writes the Methods paragraphs on the participants and on the weighting, as lists of sentences."""

    findings: ReportFindings
    words: Words
    cite: Citations

    @property
    def _facts(self) -> DesignFacts:
        return self.findings.facts

    def participants(self) -> list[str]:
        """Sentences on the groups, any subset, and the missing values."""
        facts, words, gaps = self._facts, self.words, self.findings.gaps
        reference, *others = map(words.group, facts.groups)
        compared = f"{in_prose(others)} {'was' if len(others) == 1 else 'were each'} compared"
        compared += f" with {reference}, the reference"
        if self.findings.all_pairs and len(others) > 1:
            compared = f"each pair of {in_prose([reference, *others])} was compared"
        sentences = [f"Groups were defined by {words.column(facts.treatment)}: {compared}."]
        if facts.frequency is not None:
            sentences.append(f"Each record stood for as many participants as {words.column(facts.frequency)} gave.")
        if facts.subset is not None:
            sentences.append(
                f"The analysis was restricted to those who met the condition “{words.column(facts.subset)}”."
            )
        if facts.by:
            sentences.append(f"Each subgroup of {listed(words, facts.by)} was analysed on its own.")
        if gaps.left_out:
            sentences.append(f"Participants with no value of {listed(words, gaps.left_out, 'or')} were left out.")
        cases = {
            "Missing values of {} were filled with the mean and marked by an indicator.": gaps.filled,
            "Missing values of {} formed a level of their own.": gaps.own_level,
        }
        sentences += [sentence.format(listed(words, columns)) for sentence, columns in cases.items() if columns]
        if facts.imputation is not None:
            sentences.append(
                f"Every step was carried out in each of {facts.imputations} completed data sets. Counts and balance "
                "were averaged, and estimates were pooled by Rubin's rules "
                f"{self.cite('Rubin 1987', 'Barnard and Rubin 1999')}."
            )
        return sentences

    def weighting(self) -> list[str]:
        """Sentences on the scores, the weights, and the balance that they gave."""
        weighted = [estimand for estimand in self.findings.estimands if estimand.name != "unweighted"]
        targets = [sentence for estimand in weighted for sentence in self._target(estimand)]
        return [*self._scores(), *targets, *self._other_factors(), *self._balance(weighted)]

    def _covariates(self, scores: ScoreFacts) -> str:
        if not scores.covariates:
            return "an intercept alone"
        used = {
            "powers": scores.has_powers,
            "natural cubic splines": scores.has_splines,
            "interactions": scores.has_interactions,
        }
        forms = [form for form, is_used in used.items() if is_used]
        named = listed(self.words, scores.covariates)
        return f"{named}, in a model that included {in_prose(forms)}" if forms else named

    def _scores(self) -> list[str]:
        facts = self._facts
        first = facts.matching.scores if facts.matching else facts.scores
        opening = f"Propensity scores {self.cite('Rosenbaum and Rubin 1983')} were"
        if first.given:
            sentences = [f"{opening} taken as given, from {listed(self.words, first.given)}."]
        else:
            learned = f"{first.learner}, cross-fitted in {first.folds} folds,"
            model = REGRESSIONS[first.regression] if first.regression else learned
            sentences = [f"{opening} estimated by {model} on {self._covariates(first)}."]
        if facts.trim is not None:
            refit = "" if first.given else ", and the model was refitted on them"
            sentences.append(f"Only participants {self._within(facts.trim)} were kept{refit}.")
        if facts.matching:
            again = f"by logistic regression on {self._covariates(facts.scores)} {self.cite(_PAPER)}"
            sentences.append(f"A matched sample was made by {facts.matching.rule}.")
            sentences.append(f"The scores were then estimated again in that sample, {again}.")
        if facts.recalibrations:
            steps = ", then by ".join(_RECALIBRATIONS[method] for method in facts.recalibrations)
            sentences.append(f"The scores were recalibrated by {steps}.")
        return sentences

    def _within(self, alpha: float | str) -> str:
        if isinstance(alpha, str):
            cut = self.findings.weights.optimal_cut
            bounds = "" if cut is None else f", a score between {cut:.3g} and {1 - float(f'{cut:.3g}'):.10g},"
            return f"within the optimal trimming bounds {self.cite('Crump et al. 2009')}{bounds}"
        if len(self._facts.groups) > 2:
            return f"with every score above {alpha:g}"
        return f"with a score between {alpha:g} and {1 - alpha:g}"

    def _target(self, estimand: EstimandFacts) -> list[str]:
        name, cuts = without_cuts(estimand.name)
        shown, many = self.words.estimand(estimand.name), len(self._facts.groups) > 2
        if estimand.is_population:
            known = [f"{self.words.term(term)} {mean:g}" for term, mean in estimand.known_means.items()]
            means = f"these means of another population: {in_prose(known)}" if known else "the means of another sample"
            tilted = f"were tilted exponentially {self.cite('Hainmueller 2012')} until each group had {means}"
            return [f"For “{shown}”, inverse probability weights {tilted}."]
        if name == "unweighted":
            sentence = f"For “{shown}”, no balancing weights were used"
        elif name in _WEIGHTS and not estimand.is_custom:
            weights, population, source = _WEIGHTS[name]
            cited = self.cite(source, "Li and Li 2019") if many else self.cite(source)
            sentence = f"{weights} {cited} were used, which target {population}{self._scope()}"
            if cuts:
                sentence = f"For “{shown}”, {weights.lower()} {cited} were used"
        else:
            how = "from a tilting function that the analyst chose" if estimand.is_custom else "that target one group"
            sentence = (
                f"For “{shown}”, balancing weights {self.cite('Li and Li 2019' if many else _PAPER)} {how} were used"
            )
        return [f"{sentence}.", *(self._cut(cut, alpha) for cut, alpha in cuts)]

    def _scope(self) -> str:
        if self._facts.matching:
            return ", within the matched sample only"
        return "" if self._facts.trim is None else ", among those who were kept only"

    def _cut(self, cut: str, alpha: float) -> str:
        if cut == "trimmed":
            return (
                f"Only participants {self._within(alpha)} had weight there, so the target is confined to them; the "
                "model was not refitted."
            )
        return (
            f"There the scores were first clipped to lie between {alpha:g} and {1 - alpha:g}, so the weights only "
            "approximate their usual target."
        )

    def _other_factors(self) -> list[str]:
        facts, column = self._facts, self.words.column
        factors = [f"the sampling weights ({column(facts.survey.weight)})"] if facts.survey else []
        if facts.base_weight is not None:
            factors.append(f"the base weights ({column(facts.base_weight)}, taken as known)")
        if facts.matching:
            factors.append("the weights of the matching")
        sentences = [f"All weights were multiplied by {in_prose(factors)}."] if factors else []
        if facts.survey and not facts.scores.given:
            preposition = "with" if facts.survey.weighted_fit else "without"
            sentences.append(f"The score model was fitted {preposition} the sampling weights.")
        sentences += [f"The weights were then {step}." for step in facts.other_steps]
        if facts.rebalanced_on:
            sentences.append(
                "The weights were then tilted exponentially, until the groups had equal means of "
                f"{listed(self.words, facts.rebalanced_on)} {self.cite('Hainmueller 2012')}."
            )
        return sentences

    def _implies_exact_balance(self, estimand: EstimandFacts) -> bool:
        facts = self._facts
        last_fit_has_every_term = not facts.recalibrations or facts.recalibrations[-1] == "deciles"
        fit_has_every_weight = facts.survey is None or facts.survey.weighted_fit
        by_theorem = estimand.name == "ato" and facts.scores.regression == "logit" and not facts.other_steps
        by_tilting = bool(facts.rebalanced_on) or estimand.is_population
        return by_tilting or (by_theorem and last_fit_has_every_term and fit_has_every_weight)

    def _balance(self, weighted: list[EstimandFacts]) -> list[str]:
        balance, facts = self.findings.balance, self._facts
        if balance is None:
            return []

        def largest(name: str) -> float | None:
            return balance.table.select(pl.col("smd").filter(estimand=name).abs().max()).item()  # type: ignore[no-any-return]

        if largest("unweighted") is None:
            return []
        before = (
            f"{number(largest('unweighted'), 3)} {'' if facts.trim is None else 'after trimming and '}before weighting"
        )
        if facts.matching:
            before = (
                f"{number(largest('unmatched'), 3)} before matching and {number(largest('unweighted'), 3)} after it"
            )
        sentences = [f"The largest absolute standardised mean difference {self.cite('Austin 2009')} was {before}."]
        for estimand in weighted:
            after = largest(estimand.name)
            opening = "After weighting" if len(weighted) == 1 else f"Under “{self.words.estimand(estimand.name)}”"
            if after is not None and after < _EXACT and self._implies_exact_balance(estimand):
                scope = " in each subgroup with a fit" if facts.by else ""
                sentences.append(f"{opening}, the mean of every term was balanced exactly{scope}.")
            elif after is not None:
                sentences.append(f"{opening}, the largest was {'below 0.001' if after < 0.0005 else number(after, 3)}.")
        return sentences
