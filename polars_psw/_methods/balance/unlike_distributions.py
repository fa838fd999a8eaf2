"""The warning that a covariate's weighted means agree between the groups, but its distributions do not.

Weights can match two groups' means although the groups hardly share a value, as with counts that are often 0.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_psw._base.messages import Consequence, Function, Message, Name, Option, Remedy, say
from polars_psw._data.batches import Block
from polars_psw._data.selection import group_of
from polars_psw._methods.bias.evidence import least_clear
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._numeric.quantiles import weighted_quantiles
from polars_psw._spec.columns import Column
from polars_psw._spec.estimands import Target
from polars_psw._spec.terms import columns_of
from polars_psw._spec.tilts import Unweighted
from polars_psw._weights.row_weights import membership
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_MATERIAL = 0.2  # a gap between distribution functions. In the NHEFS and RHC studies the largest is below 0.09.
_BALANCED = 0.1  # a standardised difference. The balance table shows a larger one by itself.
_PROBABILITIES = tuple(np.arange(1, 20) / 20)
_AT_ONCE = 32  # columns
_MOST_GATHERED = 100_000  # rows


def check_distributions(run: Run, fitted: SubgroupFit, targets: Sequence[Target]) -> Plan[None]:
    """Warn of each numeric covariate whose weighted mean is that of the reference, but not its distribution."""
    weighted = [target for target in targets if not isinstance(target.tilt, Unweighted)]
    columns = [
        column
        for column in columns_of(run.roles.balanced_terms)
        if column.numeric and column.given.dtype != pl.Boolean and column.key not in run.data.rare
    ]
    if weighted:
        limit = least_clear(len(run.data.by_values) * len(columns) * len(weighted) * len(_PROBABILITIES))
        yield from together((_check(run, fitted, weighted, column, limit) for column in columns), _AT_ONCE)


def _check(run: Run, fitted: SubgroupFit, targets: list[Target], column: Column, limit: float) -> Plan[None]:
    row_weights = fitted.scored.row_weights
    groups = row_weights.groups

    def known(block: Block) -> tuple[Floats, Floats]:
        x = block.values(column.key)
        return np.nan_to_num(x), row_weights.counts(block) * ~np.isnan(x)

    gather = run.source.may_gather and fitted.height <= _MOST_GATHERED
    cuts = np.unique((yield from weighted_quantiles(known, _PROBABILITIES, gather=gather)))

    if np.isnan(cuts).any():
        return

    def sums(block: Block) -> tuple[Floats, Floats]:
        x, counts = known(block)
        centred = x - cuts[len(cuts) // 2]
        cell = group_of(block).astype(np.intp) * (len(cuts) + 1) + np.searchsorted(cuts, x)
        weights = [fitted.weighting(target).weights(block) * (counts > 0) for target in targets]
        binned = [np.bincount(cell, w, groups * (len(cuts) + 1)).reshape(groups, -1) for w in weights]
        products = [[w**2 / np.where(counts > 0, counts, 1), w * centred, w * centred**2] for w in weights]
        return np.array(binned), np.array(products) @ membership(block, groups).T

    for target, binned, moments in zip(targets, *(yield from total(sums)), strict=True):
        totals = binned.sum(axis=1)
        shares, sizes = binned.cumsum(axis=1)[:, :-1] / totals[:, None], (totals**2 / moments[0])[:, None]
        means = moments[1] / totals
        variances = moments[2] / totals - means**2
        looks_balanced = (means[1:] - means[0]) ** 2 < _BALANCED**2 * (variances[1:] + variances[0]) / 2
        gaps = np.abs(shares[1:] - shares[0]) * looks_balanced[:, None]
        pooled = (sizes[1:] * shares[1:] + sizes[0] * shares[0]) / (sizes[1:] + sizes[0])
        errors = np.sqrt(pooled * (1 - pooled) * (1 / sizes[1:] + 1 / sizes[0]))
        clear = np.where((gaps > _MATERIAL) & (gaps > limit * errors), gaps, 0.0)
        if clear.any():
            other, cut = np.unravel_index(clear.argmax(), clear.shape)
            names = run.data.groups.names
            finding = say(
                "Under {estimand}, the distribution of {column} still differs: {own:.0%} of group {group} and "
                "{theirs:.0%} of group {reference} are {where}. ",
                estimand=Name("estimand", target.name),
                column=column.mention,
                own=shares[other + 1, cut],
                group=names[other + 1],
                theirs=shares[0, cut],
                reference=names[0],
                where="before a certain time" if column.given.dtype.is_temporal() else f"at {cuts[cut]:.6g} or below",
            )
            run.warn("unlike_distributions", fitted, finding, *_what_follows(column))


def _what_follows(column: Column) -> tuple[Message, Message]:
    consequence = Consequence("Equal means hide that, and the estimate is biased unless the outcome is linear in it. ")
    spline = Function("spline", Name("column", column.label))
    remedy = Remedy(
        "Add ",
        spline,
        " or a flag for those values to the covariates. If only one group has them, leave them out with ",
        Option("subset"),
        ".",
    )
    return consequence, remedy
