"""The warning that one group enters later than another, which biases the comparison of a time to an event.

A group that enters later has already lost more of its frailest, and weights that are fixed at entry undo that.
"""

import numpy as np

from polars_psw._base.messages import Consequence, Message, Name, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._methods.bias.evidence import Columns, Evidence, Products
from polars_psw._methods.bias.indicators import check_indicators, marked_covariates
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan
from polars_psw._spec.columns import Column
from polars_psw._spec.events import CAUSE
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_MATERIAL = 0.3  # standard errors. The rough bias runs low where the covariates matter most, so this is under a half.
EVENT, AT_RISK, ENTRY = range(3)  # the places of a time to an event's responses


def _surplus_events(products: Products) -> Floats | None:
    """Each row's event, less what a constant hazard gives in its time at risk; None if there is none of either."""
    event, at_risk = products.response(EVENT), products.response(AT_RISK)
    if not (products.mean(event) > 0 and products.mean(at_risk) > 0):
        return None
    return event - products.mean(event) / products.mean(at_risk) * at_risk


def _check_entries(
    entry: Column, table: Columns, products: Products, surplus: Floats, names: list[Name], evidence: Evidence
) -> Plan[Message | None]:
    """The warning, if the groups enter at different times and the covariates predict the event.

    In a time d, the mean log hazard of those at risk falls by about d × the hazard × the log hazard's variance.
    """
    start = products.response(ENTRY)
    on_terms = products.coefficients(start)
    if products.square(start - on_terms) <= 1e-12 * products.square(start):  # it is among the covariates
        return None
    events = products.mean(products.response(EVENT))
    hazard = events / products.mean(products.response(AT_RISK))
    # The surplus moves by about `events` for each unit of the log hazard.
    bias = on_terms[products.groups] * hazard * _explained(products, surplus) / events**2
    sizes = np.abs(bias) / (products.errors(surplus) / events)
    if not np.isfinite(sizes).all() or sizes.max() <= _MATERIAL:
        return None
    worst = int(sizes.argmax())
    place = products.groups[worst]
    group = products.unexplained(np.array([place]))[0]
    pair = np.stack([group, start - on_terms + on_terms[place] * group])

    def parts(block: Block) -> Floats:
        return np.asarray(table.weights(block) * table.times(block, pair).prod(axis=0))[None]

    if not (yield from evidence.are_clear(parts, len(sizes))).all():
        return None
    later, earlier = (names[worst + 1], names[0]) if on_terms[place] > 0 else (names[0], names[worst + 1])
    finding = say(
        "Among {rows} with the same covariates, {entry} is on average {gap:.3g} later in group {later} than in group "
        "{earlier}. ",
        entry=entry.mention,
        gap=abs(on_terms[place]),
        later=later,
        earlier=earlier,
    )
    consequence = Consequence(
        "Those who enter late have survived longer, so groups that are balanced at entry are not alike at any one "
        "time, and may seem to differ where there is no effect. "
    )
    return Message(finding, consequence, Remedy("Add ", entry.mention, " to the covariates."))


def _explained(products: Products, response: Floats) -> float:
    """The variance of the part of the response that the terms predict, less what chance alone would give."""
    beta = products.coefficients(response)
    of_terms = beta.copy()
    of_terms[products.groups] = 0.0
    noise = products.square(response - beta) / products.spare
    terms = products.size - products.spare - len(products.groups) - 1
    by_chance = noise * (terms + 3 * np.sqrt(2 * terms))
    return max(products.square(of_terms) - products.mean(of_terms) ** 2 - by_chance, 0.0)


def check_follow_up(run: Run, fitted: SubgroupFit, asked: FollowUp, evidence: Evidence) -> Plan[None]:
    """Warn if one group enters later, or if a covariate with missing values still confounds the event."""
    marked, entry, terms = marked_covariates(run), asked.entry, run.roles.balanced_terms
    if not terms or not evidence.is_weighted or not (marked or entry):
        return

    def responses(block: Block) -> Floats:
        start = block.values(entry.key) if entry else np.zeros(block.height)
        return np.stack([block.values(asked.events.status.key) == CAUSE, block.values(asked.time.key) - start, start])

    columns = Columns(encoding=(yield from run.encoding(fitted, terms)), fitted=fitted, responses=responses)
    products = yield from columns.products()
    if products is None or (surplus := _surplus_events(products)) is None:
        return
    if marked and (found := (yield from check_indicators(marked, columns, products, surplus, asked.time, evidence))):
        run.warn("indicator_confounder", fitted, found)
    names = run.data.groups.names
    if entry and (found := (yield from _check_entries(entry, columns, products, surplus, names, evidence))):
        run.warn("late_entry", fitted, found)
