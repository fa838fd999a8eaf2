"""Which checks a question gets, and the passes that they share."""

import numpy as np

from polars_psw._engine.batches import Block
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together
from polars_psw._questions.bias.evidence import Columns, Evidence
from polars_psw._questions.bias.indicators import check_indicators, marked_covariates
from polars_psw._questions.bias.late_entry import check_entries, surplus_events
from polars_psw._questions.follow_up import FollowUp
from polars_psw._spec.columns import Column
from polars_psw._spec.events import CAUSE
from polars_psw._weights.fitting import FittedSubgroup
from polars_psw._weights.state import Question


def check_outcomes(
    question: Question, fitted: FittedSubgroup, outcomes: list[Column], evidence: Evidence
) -> Plan[None]:
    """Warn if a covariate with missing values still confounds one of these outcomes."""
    marked = marked_covariates(question)
    if not marked or not evidence.is_weighted:
        return
    encoding = yield from question.encoding(fitted, question.roles.balanced_terms)

    def check(y: Column) -> Plan[None]:
        columns = Columns(encoding=encoding, fitted=fitted, responses=lambda block: block.values(y.key)[None])
        products = yield from columns.products()
        if products is None:
            return
        if found := (yield from check_indicators(marked, columns, products, products.response(0), y, evidence)):
            question.note("indicator_confounder", fitted, found)

    yield from together(map(check, outcomes))


def check_follow_up(question: Question, fitted: FittedSubgroup, asked: FollowUp, evidence: Evidence) -> Plan[None]:
    """The same for a time to an event; and warn if one group enters later."""
    marked, entry, terms = marked_covariates(question), asked.entry, question.roles.balanced_terms
    if not terms or not evidence.is_weighted or not (marked or entry):
        return

    def responses(block: Block) -> Floats:
        start = block.values(entry.key) if entry else np.zeros(block.height)
        return np.stack([block.values(asked.events.status.key) == CAUSE, block.values(asked.time.key) - start, start])

    columns = Columns(encoding=(yield from question.encoding(fitted, terms)), fitted=fitted, responses=responses)
    products = yield from columns.products()
    if products is None or (surplus := surplus_events(products)) is None:
        return
    if marked and (found := (yield from check_indicators(marked, columns, products, surplus, asked.time, evidence))):
        question.note("indicator_confounder", fitted, found)
    names = question.census.groups.names
    if entry and (found := (yield from check_entries(entry, columns, products, surplus, names, evidence))):
        question.note("late_entry", fitted, found)
