"""A design's summary in a few lines, for its `repr` and for a notebook."""

from collections.abc import Sequence
from html import escape

from polars_psw._base.messages import and_more, count, listing
from polars_psw._run.facts import DesignFacts, ScoreFacts, SurveyFacts

REGRESSIONS = {
    "logit": "logistic regression",
    "probit": "probit regression",
    "multinomial": "multinomial logistic regression",
    "nested_logit": "nested logistic regressions",
}


def lines(facts: DesignFacts) -> dict[str, str]:
    """The summary's lines, as short texts by heading. Settings that the design lacks are left out."""
    found = {
        "treatment": facts.treatment + _contrast(facts),
        "covariates": _names(facts.scores.covariates),
        "matching": facts.matching.rule if facts.matching else None,
        "scores": _scores(facts.scores) + "".join(f", recalibrated by {method}" for method in facts.recalibrations),
        "then": ", then ".join(facts.other_steps),
        "rebalanced": _names(facts.rebalanced_on),
        "subset": facts.subset,
        "by": _names(facts.by),
        "missing": facts.missing,
        "trim": None if facts.trim is None else str(facts.trim),
        "survey": _survey(facts.survey) if facts.survey else None,
        "base weight": facts.base_weight,
        "frequency": facts.frequency,
        "imputation": facts.imputation
        and facts.imputation + (f" ({facts.imputations} sets)" if facts.imputations else ""),
        "cluster": facts.cluster,
        "rows": "not read yet" if facts.rows is None else count(facts.rows),
    }
    return {heading: text for heading, text in found.items() if text}


def as_text(facts: DesignFacts) -> str:
    """The design's summary as plain text, for a terminal."""
    return "\n".join(["psw.Design", *(f"  {heading:<12}{text}" for heading, text in lines(facts).items())])


def as_html(facts: DesignFacts) -> str:
    """The design's summary as an HTML table, for a notebook."""
    row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    rows = "".join(row.format(heading, escape(text)) for heading, text in lines(facts).items())
    return f"<table><caption>psw.Design</caption>{rows}</table>"


def _names(labels: Sequence[str], most: int = 12) -> str:
    distinct = list(dict.fromkeys(labels))
    more = and_more(len(distinct) - most)
    return ", ".join(distinct[:most]) + more


def _contrast(facts: DesignFacts) -> str:
    if facts.groups:
        return f" ({listing(facts.groups[1:])} against {listing(facts.groups[:1])})"
    return "" if facts.treated is None else f" (treated: {listing([facts.treated])})"


def _scores(scores: ScoreFacts) -> str:
    if scores.given:
        return f"given, in {_names(scores.given)}"
    if scores.regression:
        return REGRESSIONS[scores.regression]
    return f"{scores.learner}, cross-fitted in {scores.folds} folds"


def _survey(survey: SurveyFacts) -> str:
    columns = {"weight": survey.weight, "strata": survey.strata, "PSUs": survey.psu, "fpc": survey.fpc}
    parts = [f"{role} {label}" for role, label in columns.items() if label is not None]
    if survey.replicates:
        parts.append(f"{survey.replicates} {survey.method} replicates")
    if not survey.weighted_fit:
        parts.append("weights kept out of the fit")
    return ", ".join(parts)
