"""The warning that dropout depends on a covariate differently in each group, which its model does not allow for."""

from collections.abc import Collection, Sequence

import numpy as np

from polars_psw._base.messages import Consequence, Function, Message, Name, Option, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._methods.bias.evidence import Columns, Evidence
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, both, total
from polars_psw._spec.columns import Column
from polars_psw._weights.row_weights import membership
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.steps.dropout import Dropout

_MATERIAL = 0.5  # standard errors. A bias of that size leaves a 95% interval with a coverage of 92%.
_NEW = 1e-6  # a product that has less of its variance outside the model's terms is in the model already


def check_dropout(
    dropout: Dropout, fitted: SubgroupFit, treatment: Column, covariates: Sequence[Column],
    adjusted: Collection[str], evidence: Evidence,
) -> Plan[Message | None]:  # fmt: skip
    """The warning, if the weighted rows that have the outcome are unlike their own group in what predicts it.

    It rests on a score test for the product of a group and the predicted outcome. `adjusted` are the labels of the
    covariates that a model of the outcome holds, which makes up for this fault.
    """
    suspects = [column for column in covariates if column.label not in adjusted]
    if dropout.fit is None or not suspects:
        return None
    encoding, y, row_weights = dropout.model.encoding, dropout.model.outcome, dropout.row_weights
    table = Columns(encoding=encoding, fitted=fitted, responses=lambda block: block.values(y.key)[None])

    def weighted_terms(block: Block) -> tuple[Floats, Floats]:
        everyone = membership(block, row_weights.groups) * row_weights.sampling(block)
        return encoding.matrix(block).sums(everyone), encoding.matrix(block).sums(everyone * dropout.factors(block))

    products, (everyone, standing_in) = yield from both(table.products(), total(weighted_terms))
    if products is None:
        return None
    beta = products.coefficients(products.response(0))[: encoding.width]
    biases = beta * (standing_in / standing_in[:, :1] - everyone / everyone[:, :1])  # groups × terms
    by_term = (biases[1:] - biases[0]) / products.errors(products.response(0))[:, None]
    sizes = by_term.sum(axis=1)
    if not np.isfinite(sizes).all() or np.abs(sizes).max() <= _MATERIAL:
        return None
    worst = np.abs(sizes).argmax()
    shares = dict.fromkeys((column.key for column in covariates), 0.0)
    for owner, share in zip(encoding.owners[1:], by_term[worst, 1:] * np.sign(sizes[worst]), strict=True):
        for key in {part.key for part in encoding.terms[owner].parts} & shares.keys():
            shares[key] += share
    culprit = max(suspects, key=lambda column: shares[column.key])
    if sum(shares[column.key] for column in suspects) <= _MATERIAL:
        return None
    if not (yield from _differs_by_group(dropout, beta, evidence)):
        return None
    return _warning(y, treatment, culprit)


def _differs_by_group(dropout: Dropout, beta: Floats, evidence: Evidence) -> Plan[bool]:
    groups = dropout.row_weights.groups
    tested = slice(1 if groups == 2 else 0, None)
    slopes = np.concatenate([[0.0], beta[1:]])[None]

    def candidates(block: Block) -> Floats:
        return np.asarray(membership(block, groups)[tested] * dropout.matrix(block).times(slopes))

    def overlaps(block: Block) -> tuple[Floats, Floats]:
        values = candidates(block)
        weighted = values * dropout.curvature(block)[0]
        return dropout.matrix(block).sums(weighted), np.vecdot(weighted, values)

    crossed, squares = yield from total(overlaps)
    projections = dropout.solve(crossed)
    is_new = squares - np.vecdot(projections, crossed) > _NEW * squares

    def scores(block: Block) -> Floats:
        return np.asarray(dropout.residuals(block) * (candidates(block) - dropout.matrix(block).times(projections)))

    return bool((is_new & (yield from evidence.are_clear(scores, len(squares)))).any())


def _warning(y: Column, treatment: Column, culprit: Column) -> Message:
    finding = say(
        "Whether a {row} has a value in {y} depends on {column} differently in each group, which the model of dropout "
        "does not allow for. ",
        y=y.mention,
        column=culprit.mention,
    )
    consequence = Consequence("The groups are then no longer balanced, and the estimate is likely to be biased. ")
    product = Option("dropout.covariates", Function("interact", Name("column", treatment.label), "covariates"))
    remedy = Remedy("Let the group interact with the covariates, as in ", product, ", or add ", Option("augment", True))
    return Message(finding, consequence, remedy, Remedy(" where the method takes it."))
