"""The whole page, in the order of a paper. Each section is a function that yields markup."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version

from polars_psw._methods.study.findings import ReportFindings
from polars_psw._present.formulas import in_plain_words
from polars_psw._present.report import design_sections, page, result_sections
from polars_psw._present.report.cautions import in_words
from polars_psw._present.report.design_methods import DesignMethods
from polars_psw._present.report.effect_methods import EffectMethods
from polars_psw._present.report.exhibits import Exhibits
from polars_psw._present.report.participants import participants
from polars_psw._present.report.sources import Citations
from polars_psw._present.words import Words


def html(findings: ReportFindings) -> str:
    """The report as an HTML page. A section that has nothing to say is left out."""
    exhibits, citations = Exhibits(_without_code(findings)), Citations()
    sections = {
        "Warnings": _warnings(exhibits),
        "Methods": _methods(exhibits, citations),
        "Who was included": participants(exhibits),
        "Table 1": design_sections.table_one(exhibits),
        "Effects": result_sections.effects(exhibits),
        "Time to event": result_sections.survival(exhibits),
        "Subgroups": result_sections.subgroups(exhibits),
        "Hidden confounding": result_sections.hidden_confounding(exhibits),
        "Balance": design_sections.balance(exhibits),
        "Overlap": design_sections.overlap(exhibits),
        "Score model": design_sections.score_model(exhibits),
    }
    markup = {heading: list(section) for heading, section in sections.items()}
    markup["References"] = [page.bullets(citations.references(), "references")]
    return page.document(f"Propensity score weighting: {exhibits.words.column(findings.facts.treatment)}", markup)


def _without_code(findings: ReportFindings) -> ReportFindings:
    """The findings with a label in plain words for each expression that the user did not label."""
    facts = findings.facts
    word_for = Words.of(facts).column
    plain = {text: in_plain_words(text, columns, word_for) for text, columns in findings.unnamed.items()}
    labels = {text: words for text, words in plain.items() if words != text} | dict(facts.labels)
    return replace(findings, facts=replace(facts, labels=labels))


def _warnings(exhibits: Exhibits) -> Iterator[str]:
    found = exhibits.findings.outcomes
    for heading, explained in in_words(
        exhibits.findings.cautions, exhibits.words, found.reaches if found else ()
    ).items():
        yield page.warning(heading, explained.lines, explained.closing)


def _methods(exhibits: Exhibits, citations: Citations) -> Iterator[str]:
    design = DesignMethods(exhibits.findings, exhibits.words, citations)
    effects = EffectMethods(exhibits.findings, exhibits.words, citations)
    for sentences in (design.participants(), design.weighting(), effects.estimates(), effects.errors()):
        if sentences:
            yield page.paragraph(" ".join(sentences))
    yield page.paragraph(f"The analysis used polars-psw {version('polars-psw')}.")
