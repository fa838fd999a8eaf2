"""The warning that a covariate still confounds the rows that lack it, when its missing values are only marked."""

from dataclasses import dataclass

import numpy as np

from polars_psw._base.messages import Consequence, Message, Option, Remedy, name_list, say
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import MISSING
from polars_psw._methods.bias.evidence import Columns, Evidence, Products
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, together
from polars_psw._spec.columns import Column
from polars_psw._spec.terms import columns_of
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit

_MATERIAL = 0.5  # standard errors. A bias of that size leaves a 95% interval with a coverage of 92%.
_TOGETHER = 0.8  # covariates whose flags correlate more than this go missing together, and so cannot stand in
_MOSTLY = 0.5  # a category that more rows lack is one that few have, as a second diagnosis is: its gaps mean "none"
_MOST_TESTED = 8


@dataclass(frozen=True, kw_only=True)
class _Gap:
    """Some covariates that are missing in the same rows."""

    columns: list[Column]
    flag: int  # the place of the term that marks those rows
    places: Ints  # of the terms that hold the covariates' values
    share: float  # of the rows that lack them


def marked_covariates(run: Run) -> list[Column]:
    """The covariates whose missing values the weights balance only as a mark."""
    roles = run.roles
    if roles.missing != "indicator" or roles.scores:
        return []
    return [column for column in columns_of(roles.balanced_terms) if run.data.n_missing[column]]


def check_indicators(
    marked: list[Column], table: Columns, products: Products, response: Floats, y: Column, evidence: Evidence
) -> Plan[Message | None]:
    """The warning, if adjusting for a covariate matters where it is known, and many rows lack it.

    The known rows show how far the covariate moves the comparison, and the others are taken to be as confounded.
    """
    beta, errors = products.coefficients(response), products.errors(response)
    gaps = _gaps(marked, table.encoding, products)
    suspects = []
    for gap in gaps:
        shifts = -(beta[gap.places] @ products.unexplained(gap.places))[products.groups]
        sizes = np.abs(shifts) * gap.share / (1 - gap.share) / errors
        if np.isfinite(sizes).all() and sizes.max() > _MATERIAL:
            suspects.append((float(sizes.max()), gap, int(products.groups[sizes.argmax()])))
    suspects = sorted(suspects, key=lambda suspect: -suspect[0])[:_MOST_TESTED]
    if not suspects:
        return None
    pairs = np.vstack([_paths(products, gap, group, response) for _, gap, group in suspects])

    def parts(block: Block) -> Floats:
        values = table.times(block, pairs)
        return np.asarray(table.weights(block) * values[::2] * values[1::2])

    clear = yield from evidence.are_clear(parts, len(gaps) * len(products.groups))
    found = [gap for (_, gap, _), paths in zip(suspects, clear.reshape(-1, 2), strict=True) if paths.all()]
    return _warning(found, y) if found else None


def _paths(products: Products, gap: _Gap, group: int, response: Floats) -> list[Floats]:
    """Two pairs of combinations, whose products test whether the covariates predict the response, and the group."""
    inverse, places = products.inverse, gap.places
    beta = products.coefficients(response)
    own = products.unexplained(places)
    *beside_group, group_on_the_rest = products.unexplained(np.append(places, group))
    group_residual = inverse[group] / inverse[group, group]
    # The part of the covariates that predicts the one is chosen without the other, so that the choice costs nothing.
    predicts_group = -group_residual[places] @ own
    predicts_response = beta[places] @ np.array(beside_group)
    response_on_the_rest = response - beta + beta[places] @ own
    return [predicts_group, response_on_the_rest, predicts_response, group_on_the_rest]


def _gaps(marked: list[Column], encoding: Encoding, products: Products) -> list[_Gap]:
    kept = products.inverse.diagonal()[: encoding.width] > 0
    owned: dict[str, list[int]] = {column.key: [] for column in marked}
    for place, owner in enumerate(encoding.owners[1:], start=1):
        for part in encoding.terms[owner].parts:
            owned.get(part.key, []).append(place)
    means = products.gram[0]
    found: list[_Gap] = []
    for column in marked:
        mark = f"{column.label}={MISSING}"
        flag = next((place for place in owned[column.key] if encoding.names[place] == mark), None)
        places = np.array([p for p in owned[column.key] if kept[p] and mark not in encoding.names[p]], dtype=int)
        if flag is None or not len(places) or not 0 < means[flag] < 1:
            continue
        if not column.numeric and means[flag] > _MOSTLY:
            continue
        alike = next((gap for gap in found if _correlation(products.gram, gap.flag, flag) > _TOGETHER), None)
        if alike is None:
            found.append(_Gap(columns=[column], flag=flag, places=np.unique(places), share=float(means[flag])))
        else:
            both = np.union1d(alike.places, places)
            joined = _Gap(columns=[*alike.columns, column], flag=alike.flag, places=both, share=alike.share)
            found = [joined if gap is alike else gap for gap in found]
    return found


def _correlation(gram: Floats, first: int, second: int) -> float:
    """The correlation of two 0/1 terms, from their mean cross-products."""
    p, q = gram[0, first], gram[0, second]
    return float((gram[first, second] - p * q) / np.sqrt(p * (1 - p) * q * (1 - q)))


def _warning(gaps: list[_Gap], y: Column) -> Message:
    finding = say(
        "The groups differ in {columns}, which bears on {y} too, but up to {share:.0%} of the {rows} have no value "
        "there and are only marked as missing. ",
        columns=name_list("column", [column.label for gap in gaps for column in gap.columns]),
        y=y.mention,
        share=max(gap.share for gap in gaps),
    )
    consequence = "The weights cannot balance values that they do not see, so the estimate is likely to be biased. "
    remedy = Remedy(
        "Impute the values several times and give ",
        Option("imputation"),
        ", or analyse the complete rows with ",
        Option("missing", "drop"),
        ".",
    )
    return Message(finding, Consequence(consequence), remedy)


def check_outcomes(run: Run, fitted: SubgroupFit, outcomes: list[Column], evidence: Evidence) -> Plan[None]:
    """Warn if a covariate with missing values still confounds one of these outcomes."""
    marked = marked_covariates(run)
    if not marked or not evidence.is_weighted:
        return
    encoding = yield from run.encoding(fitted, run.roles.balanced_terms)

    def check(y: Column) -> Plan[None]:
        columns = Columns(encoding=encoding, fitted=fitted, responses=lambda block: block.values(y.key)[None])
        products = yield from columns.products()
        if products is None:
            return
        if found := (yield from check_indicators(marked, columns, products, products.response(0), y, evidence)):
            run.warn("indicator_confounder", fitted, found)

    yield from together(map(check, outcomes))
