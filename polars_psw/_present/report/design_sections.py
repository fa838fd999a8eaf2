"""The report's sections on the design, which use no outcome."""

from collections.abc import Iterator
from typing import Any

from polars_psw._base.messages import count
from polars_psw._methods.study.findings import ChartResults, ModelTable
from polars_psw._present.charts import balance_charts, estimate_charts, histograms
from polars_psw._present.report import page
from polars_psw._present.report.exhibits import Exhibits
from polars_psw._present.tables.table_one import table_one_layout


def table_one(exhibits: Exhibits) -> Iterator[str]:
    """The section for Table 1: the covariates in each group, before and after weighting."""
    findings = exhibits.findings
    if findings.table_one is not None:
        yield exhibits.laid_out(table_one_layout(exhibits.labelled(findings.table_one)))


def balance(exhibits: Exhibits) -> Iterator[str]:
    """The balance section: the Love plot, and its table."""
    result = exhibits.findings.balance
    if result is None:
        return
    yield exhibits.figure(
        lambda: balance_charts.love(exhibits.labelled(result), top=100), "Balance before and after weighting."
    )
    shown = result.table.drop("difference", "asb")
    yield page.folded("The balance of every term", exhibits.table(shown, "Covariate balance"))


def _charts(exhibits: Exhibits) -> ChartResults:
    assert exhibits.findings.charts is not None  # or no figure would be drawn
    return exhibits.findings.charts


def overlap(exhibits: Exhibits) -> Iterator[str]:
    """The overlap section: histograms of the scores and of the weights."""
    yield exhibits.figure(
        lambda: histograms.scores(exhibits.labelled(_charts(exhibits).scores)),
        "Propensity scores in each group, before and after weighting.",
    )
    yield exhibits.figure(
        lambda: histograms.weights(exhibits.labelled(_charts(exhibits).weights)), "The weights that the analysis uses."
    )


def score_model(exhibits: Exhibits) -> Iterator[str]:
    """The score model's section: its covariates, coefficients and calibration."""
    facts = exhibits.facts
    if names := [exhibits.words.column(name) for name in dict.fromkeys(facts.scores.covariates)]:
        yield page.paragraph(f"Covariates: {'; '.join(names)}.")
    for key, model in exhibits.findings.models.items():
        yield _coefficients(exhibits, key, model)
    yield exhibits.figure(
        lambda: estimate_charts.calibration(exhibits.labelled(_charts(exhibits).calibration)),
        "Calibration in deciles of the score.",
    )


def _coefficients(exhibits: Exhibits, key: tuple[Any, ...], model: ModelTable | str | None) -> str:
    facts, words = exhibits.facts, exhibits.words
    title = "Coefficients after recalibration" if facts.recalibrations else "Coefficients"
    if facts.by:
        levels = (f"{words.column(by)} is {words.level(by, value)}" for by, value in zip(facts.by, key, strict=True))
        title += f" where {' and '.join(levels)}"
    if model is None or isinstance(model, str):
        return page.paragraph(f"{title} are not shown. {model or 'There is no fit; see the warnings.'}", "note")
    dropped = "; ".join(map(words.term, model.dropped))
    table = exhibits.table(model.table, title, notes=[f"Dropped as constant or collinear: {dropped}."] * bool(dropped))
    return page.folded(f"{title} ({count(model.table['term'].n_unique(), 'term')})", table)
