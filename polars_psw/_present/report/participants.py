"""Who was included: from the data, through each loss, to each estimate."""

from collections.abc import Iterator

from polars_psw._methods.study.flow import FlowStage, FlowStep, Reason
from polars_psw._methods.study.results import Reach
from polars_psw._present.charts.curve_charts import event_name
from polars_psw._present.labels import in_prose, number
from polars_psw._present.report import page
from polars_psw._present.report.exhibits import Exhibits
from polars_psw._present.tables.layout import Heading, Layout, Row

_STAGES: dict[FlowStage, str] = {
    "data": "in the data",
    "outside": "{reasons}",
    "no_treatment": "no value of the treatment",
    "not_offered": "left out before matching, for {reasons}",
    "not_matched": "not matched",
    "repeated": "added: repeats of those who serve in several matched sets",
    "no_fit": "in a subgroup with no fit",
    "unusable": "{reasons}",
    "trimmed": "trimmed for an extreme score",
    "analysed": "weighted",
}
_REASONS: dict[Reason, str] = {
    "subset": "outside the subset",
    "no_subgroup": "in no subgroup",
    "missing": "a missing value",
    "zero_weight": "a weight of zero",
    "extreme_score": "an extreme score",
    "failed_subgroup": "a subgroup with no fit or no match",
}


def participants(exhibits: Exhibits) -> Iterator[str]:
    """The section on who was included: the flow of participants, any matching, and the effective sample sizes."""
    findings = exhibits.findings
    rows = list(map(_step, findings.flow))
    for reach in findings.outcomes.reaches if findings.outcomes else ():
        rows += _branch(exhibits, reach, exhibits.words.column(reach.outcome))
    if timed := findings.survival:
        rows += _branch(exhibits, timed.reach, f"the time to {event_name(findings.facts, timed.timing)}")
    notes = [
        f"Under “{exhibits.words.estimand(name)}”, {n:,} of those weighted {'has' if n == 1 else 'have'} a weight of 0."
        for name, n in findings.weights.weightless.items()
        if n
    ]
    headings = [Heading("", words=True), Heading("Participants")]
    yield exhibits.laid_out(Layout(headings, rows, "Flow of participants", notes=notes))
    if findings.matching is not None:
        yield exhibits.table(findings.matching, "Matching")
    yield exhibits.table(findings.summary.table.drop("n_excluded"), "Effective sample sizes")
    if findings.facts.matching and findings.facts.matching.reuses_rows:
        yield page.paragraph("These sizes count a participant once, however many matched sets they serve in.", "note")


def _step(step: FlowStep) -> Row:
    reasons = in_prose([_REASONS[reason] for reason in step.reasons], "or")
    is_a_total = step.stage in ("data", "analysed")
    return Row([_STAGES[step.stage].format(reasons=reasons).capitalize(), number(step.rows, 0)], int(not is_a_total))


def _branch(exhibits: Exhibits, reach: Reach, outcome: str) -> Iterator[Row]:
    """The flow table's rows from those who were weighted to those in one outcome's estimates. The counts add up."""
    facts, weighted = exhibits.facts, exhibits.findings.flow[-1].rows
    causes = {
        "trimmed differently when the scores were refitted": facts.trim is not None,
        "in a subgroup with no result": bool(facts.by),
        "rounding of the mean over imputations": facts.imputation is not None,
    }
    others = in_prose([cause for cause, is_possible in causes.items() if is_possible], "or")
    changes = {
        "No value of the outcome, or of a column that it needs": -reach.lacking,
        others.capitalize(): reach.n - weighted + reach.lacking,
    }
    if any(changes.values()):
        yield Row([f"Of those weighted, for {outcome}"], section=True)
    yield from (Row([cause, number(change, 0)], 1) for cause, change in changes.items() if change)
    yield Row([f"In the estimates for {outcome}", number(reach.n, 0)])
