"""Errors and warnings about separation, where the terms predict some rows' groups with certainty."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_psw._base.errors import FitError
from polars_psw._base.messages import (
    Consequence,
    Message,
    Name,
    Option,
    Part,
    Remedy,
    count,
    count_rows,
    name_list,
    say,
)
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import TermPart
from polars_psw._data.encoding.groups import needs_every_group
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._numeric.solver.newton import StalledError
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.scores.features import Features
from polars_psw._weights.scores.regression import ScoreRegression
from polars_psw._weights.scores.scorer import Scorer


def overlapping(scorer: Scorer, row_weights: RowWeights) -> Plan[int]:
    """The number of rows that could be in any group."""

    def rows(block: Block) -> int:
        possible = scorer.scores(block).min(axis=0) > 1e-10
        return int(np.count_nonzero(possible & (row_weights.counts(block) > 0)))

    return total(rows)


def no_overlap(features: Features, row_weights: RowWeights, beta: Floats) -> Plan[FitError]:
    """The error for complete separation, which names the terms that the coefficients `beta` show to cause it."""
    drivers = yield from _drivers(features, row_weights, beta)
    finding = say(
        "The groups must overlap, but {names} separates them completely: no {row} could be in {every} group. ",
        names=drivers.names,
        every="either" if row_weights.groups == 2 else "every",
    )
    return FitError(finding, drivers.advice, code="no_overlap")


def no_fit(features: Features, row_weights: RowWeights, stalled: StalledError) -> Plan[FitError]:
    """The error for a fit that stalled. Mostly the groups are so far apart that the coefficients keep growing."""
    drivers = yield from _drivers(features, row_weights, stalled.beta)
    if stalled.apart:
        finding = say(
            "The groups must overlap, but {names} all but separates them: hardly a {row} could be in every group, and "
            "the fit has no end. ",
            names=drivers.names,
        )
        return FitError(finding, drivers.advice, code="no_overlap")
    finding = say("The score model has no fit, because the coefficients of {names} keep growing. ", names=drivers.names)
    return FitError(finding, drivers.advice, code="no_convergence")


class _Drivers(NamedTuple):
    """The covariates that do most to drive the groups' predictors apart, and what to do about them."""

    names: Part
    advice: Message


def _drivers(features: Features, row_weights: RowWeights, beta: Floats) -> Plan[_Drivers]:
    def sums(block: Block) -> Floats:
        return features.matrix(block).sums(membership(block, row_weights.groups) * row_weights.counts(block))

    found = yield from total(sums)
    if not found[:, 0].all():
        raise FitError(needs_every_group("one has none"), code="empty_group")
    encoding = features.terms.encoding
    means = found / found[:, :1]
    gaps = (beta.reshape(len(means) - 1, -1) * (means[1:] - means[0]))[:, features.terms.shown[1 : encoding.width]]
    owners = encoding.owners[encoding.shown[1:]]
    shares: dict[str, float] = {}
    for number, term in enumerate(encoding.terms):
        share = float(np.abs(gaps[:, owners == number].sum(axis=1)).sum())
        shares[term.label] = shares.get(term.label, 0.0) + share
    names = [name for name in sorted(shares, key=lambda n: -shares[n]) if shares[name] >= 0.2 * max(shares.values())]
    leading = [term.parts[0] for term in encoding.terms if [term.label] == names[:1] and len(term.parts) == 1]
    ranges = (yield from _ranges(leading[0], row_weights)) if leading and leading[0].kind != "levels" else ""
    other = "" if row_weights.groups == 2 else "compare fewer groups, "
    size = f"{count(encoding.width - 1, 'term')} for {count(found[:, 0].sum())}"
    remedy = Remedy(
        f"Remove any identifier or consequence of the treatment from the covariates, {other}or use fewer "
        f"terms ({size})."
    )
    return _Drivers(names=name_list("term", names, 5) if names else "the score", advice=Message(ranges, remedy))


def _ranges(part: TermPart, row_weights: RowWeights) -> Plan[Message]:
    """A sentence that gives a numeric covariate's range in each group."""

    def ends(block: Block) -> list[Floats]:
        analysed = membership(block, row_weights.groups) & (row_weights.counts(block) != 0)
        values = np.where(analysed, block.values(part.key), np.nan)
        return [np.stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])]

    found = np.array((yield from total(ends)))
    spans = zip(np.fmin.reduce(found[:, 0]), np.fmax.reduce(found[:, 1]), strict=True)
    shown = ", ".join(f"{low:.6g} to {high:.6g}" for low, high in spans)
    return Message("In the groups, reference first, ", Name("term", part.label), f" runs from {shown}. ")


@dataclass(frozen=True)
class Separation:
    """How many rows are separated, and the terms that mark them."""

    rows: int
    terms: list[str]

    def message(self, unidentified: list[str]) -> Message:
        """The warning. `unidentified` names the estimands that give those rows weight."""
        finding = say(
            "{some} can be told apart by {terms}: no {row} like them is found in some group. ",
            some=count_rows(self.rows),
            terms=name_list("term", self.terms),
        )
        message = Message(
            finding, Consequence("Their scores are at the limit, 0 or 1, and their overlap weights are 0.")
        )
        if not unidentified:
            return message
        lost = say(
            " The estimand {names} is not identified for those {rows}, {which} count in their own group with no "
            "counterpart. ",
            names=name_list("estimand", unidentified),
        )
        remedy = Remedy('Use "ato", merge the rare levels, or leave those rows out with ', Option("subset"), ".")
        return Message(message, Consequence(lost), remedy)


def is_possible(scorer: Scorer) -> bool:
    """Whether some coefficient of the scores runs off to infinity, as it must if any row is separated."""
    return any(stage.regression and stage.regression.fit.escape.any() for stage in scorer.stages)


def describe(scorer: Scorer, row_weights: RowWeights) -> Plan[Separation | None]:
    """The number of rows that a fit has separated, and the terms that mark them; None if there are none."""
    regressions = [stage.regression for stage in scorer.stages]
    escaping = [regression for regression in regressions if regression and regression.fit.escape.any()]
    if not escaping:
        return None
    # Every level is encoded, because the one that is separated may be the reference.
    factors = [term for term in escaping[0].terms.encoding.terms if term.factors and not term.numeric]
    levels = Encoding([replace(term, first_level=0) for term in factors])

    def sums(block: Block) -> Floats:
        separated = scorer.separated(block)
        counts = np.stack([separated, ~separated]) * row_weights.counts(block)
        return np.asarray(sum(matrix.sums(counts[:, some]) for some, matrix in levels.pieces(block)))

    inside, outside = yield from total(sums)
    if not inside[0]:
        return None
    pure = [j for j in levels.shown if inside[j] and not outside[j]]
    explained = {levels.terms[levels.owners[j]].label for j in pure}
    names = [levels.names[j] for j in pure]
    names += [name for regression in escaping for name in _unbounded_terms(regression, explained)]
    return Separation(int(inside[0]), list(dict.fromkeys(names)))


def _unbounded_terms(regression: ScoreRegression, explained: set[str]) -> list[str]:
    """The columns whose coefficients run off to infinity, other than those of the terms that are `explained`."""
    terms, encoding = regression.terms, regression.terms.encoding
    moved = np.asarray(regression.unbounded().any(axis=0))
    names = []
    for place, j in enumerate(terms.shown[1:], 1):
        owner = encoding.terms[encoding.owners[encoding.shown[place]]].label if place < encoding.width else None
        if moved[j] and owner not in explained:
            names.append(terms.names[j])
    return names
