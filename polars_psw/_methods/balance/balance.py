"""Covariate balance before and after weighting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_psw._base import checks as check
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import FittedTerm
from polars_psw._data.selection import group_of
from polars_psw._methods.balance.unmatched import Before, with_unmatched
from polars_psw._numeric.arrays import Floats, Ints
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._run.breakdown import Breakdown
from polars_psw._run.description import Description
from polars_psw._run.request import Reads
from polars_psw._run.runner import Runner
from polars_psw._run.table import TableRows
from polars_psw._spec import estimands
from polars_psw._spec.terms import TermSpec, columns_of
from polars_psw._weights.row_weights import RowWeights, membership
from polars_psw._weights.state import DesignState, Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.weighting import require_weight

COLUMNS = "estimand term group reference mean reference_mean difference smd asb variance_ratio"
WeightOf = Callable[[Block], Floats]


def balance(
    state: DesignState, estimand: object, covariates: object, ks: bool, breakdown: Breakdown | None = None
) -> Runner[list[TableRows]]:
    """The runner of `Design.balance`."""
    roles = state.roles
    specs = roles.balanced_terms if covariates is None else roles.other_terms(covariates)
    if not specs:
        finding = "A balance table needs covariates, and there are none. Give them as "
        raise DataError(finding, Option("covariates", ...), ".", code="bad_argument")
    if check.flag("ks", ks) and not state.source.local:
        finding = "The exact ks needs all rows in one place, which Partitions never are. Leave ks out."
        raise DataError(finding, code="unsupported")

    def before(rows: Before) -> _Balance:
        return _Balance(rows.state, rows.terms(specs), ks, [estimands.UNWEIGHTED])

    return with_unmatched(state, estimand, breakdown, partial(_Balance, state, specs, ks), before)


class _Balance(Description):
    """The request for the balance of some terms under some estimands."""

    absent_is_zero = (
        "mean",
        "reference_mean",
        "difference",
        "smd",
        "asb",
        "ks",
    )  # for a level that an imputation lacks

    def __init__(self, state: DesignState, specs: list[TermSpec], ks: bool, wanted: list[estimands.Estimand]) -> None:
        self.state = state
        self.wanted = wanted
        self.columns = f"{COLUMNS} ks" if ks else COLUMNS
        self.reads = Reads(values=columns_of(specs))
        self._specs = specs
        self._ks = ks

    def describe(self, run: Run, fitted: SubgroupFit) -> Plan[list[TableRows]]:
        return _balance(self._specs, self._ks, run, fitted)

    def blank(self, others: list[list[TableRows]]) -> list[TableRows]:
        names = list(dict.fromkeys(name for pieces in others for name in pieces[0]["term"]))
        names = names or [column.label for column in columns_of(self._specs)]
        return [_labels(estimand.name, names, self.state.roles.group_count) for estimand in self.wanted]


def _labels(estimand: str, names: list[str], groups: int) -> TableRows:
    terms = [name for name in names for _ in range(1, groups)]
    return {"estimand": estimand, "term": terms, "group": np.tile(np.arange(1, groups), len(names)), "reference": 0}


def _balance(specs: list[TermSpec], ks: bool, run: Run, fitted: SubgroupFit) -> Plan[list[TableRows]]:
    groups, targets, learner = run.roles.group_count, run.targets, run.term_learner(fitted)
    terms = [replace(term, first_level=0) for term in (yield from learner.fit(specs, model=False))]
    encoding = yield from learner.encoding(terms, columns_of(specs), model=False)
    weights: list[WeightOf] = [lambda block: fitted.within(block, fitted.scored.row_weights.survey(block))]
    weights += [fitted.weighting(target).weights for target in targets]
    gaps = [_gaps(term) if run.roles.missing == "drop" else () for term in terms]

    def measure(keys: tuple[str, ...]) -> Plan[tuple[Ints, dict[str, Floats]]]:
        """The encoded columns of the terms that have missing values in `keys`, and their complete-row statistics."""
        own = np.flatnonzero(np.array([*(found == keys for found in gaps), False])[encoding.owners])
        known = [partial(_where_known, weight, keys) for weight in weights]
        moments = yield from _moments(encoding, known, fitted.scored.row_weights)
        if not keys:
            for target, totals in zip(targets, moments.weight[1:, :, 0], strict=True):
                require_weight(totals, target.name, run.data.groups.names)
        found = _statistics(moments, encoding)
        if ks:
            found["ks"] = np.abs(found["difference"])  # which is all there is to a 0/1 term
            numeric = own[encoding.numeric[own]]
            span = max(1, run.source.limit // 4 // (8 * fitted.height))
            for some in (numeric[start : start + span] for start in range(0, len(numeric), span)):
                found["ks"][..., some] = yield from _largest_gaps(encoding, some, known[1:], groups)
        return own, found

    columns: dict[str, Floats] = {}
    for own, found in (yield from together(map(measure, dict.fromkeys(gaps)))):
        for name, values in found.items():
            columns.setdefault(name, np.empty(values.shape))[..., own] = values[..., own]
    shown = encoding.shown[1:]
    names = [encoding.names[j] for j in shown]
    return [
        _labels(target.name, names, groups) | {name: values[i][:, shown].T.ravel() for name, values in columns.items()}
        for i, target in enumerate(targets)
    ]


def _gaps(term: FittedTerm) -> tuple[str, ...]:
    """The keys of the term's numeric columns that have missing values.

    Under "drop", such a term is compared on the rows that have it.
    """
    return tuple(part.key for part in term.numeric if part.fill is not None and part.kind != "flag")


def _where_known(weight: WeightOf, keys: tuple[str, ...], block: Block) -> Floats:
    w = weight(block)
    for key in keys:
        w = w * ~np.isnan(block.values(key))
    return w


@dataclass(frozen=True, kw_only=True)
class _Moments:
    """The weighted moments of the encoded columns (weightings × groups × columns), in the encoding's units.

    `weight` and `rows` have one entry for all columns.
    """

    weight: Floats
    mean: Floats
    variance: Floats  # Σw(x − mean)² / (Σw − Σw²/Σw)
    rows: Floats


def _moments(encoding: Encoding, weights: Sequence[WeightOf], row_weights: RowWeights) -> Plan[_Moments]:
    groups = row_weights.groups

    def sums(block: Block) -> tuple[Floats, ...]:
        w = np.stack([weight(block) for weight in weights])[:, None] * membership(block, groups)
        w = w.reshape(-1, block.height)
        copies = np.broadcast_to(row_weights.copies(block), block.height)
        first, second = np.zeros((2, len(w), encoding.width))
        for some, matrix in encoding.pieces(block):
            first += matrix.sums(w[:, some])
            second += matrix.squared().sums(w[:, some])
        return first, second, w**2 @ (1 / copies), (w != 0) @ copies

    first, second, squares, rows = (part.reshape(len(weights), groups, -1) for part in (yield from total(sums)))
    weight = first[..., :1]
    mean = first / weight
    square = second / weight
    spread = np.where(square - mean**2 > 1e-13 * square, square - mean**2, 0.0)  # less is the rounding of a constant
    variance = np.where(rows > 1, spread / (1 - squares / weight**2), np.nan)
    return _Moments(weight=weight, mean=mean, variance=variance, rows=rows)


def _statistics(moments: _Moments, encoding: Encoding) -> dict[str, Floats]:
    """The balance statistics by name, each as estimands × compared groups × columns.

    The first weighting gives the variances that standardise the differences under all the others.
    """
    by_level = (0, encoding.width - encoding.dense_width)
    centre = np.pad(encoding.conditioning.centre, by_level)
    scale = np.pad(encoding.conditioning.scale, by_level, constant_values=1)
    spread, rows, plain = moments.variance[0], moments.rows[0], moments.mean[0]
    mean, variance = moments.mean[1:], moments.variance[1:]
    pooled = np.sqrt((spread[1:] + spread[0]) / 2)
    # Equal up to the rounding of a constant: in the sums, or in the values themselves.
    noise = 1e-12 * np.abs(plain[0]) + 1e-14 * np.abs(centre * scale)
    constant = (np.abs(plain[1:] - plain[0]) <= noise) & ~(pooled > noise)
    gap = np.where(constant, 0.0, mean[:, 1:] - mean[:, :1])
    return {
        "mean": mean[:, 1:] / scale + centre,
        "reference_mean": np.broadcast_to(mean[:, :1], gap.shape) / scale + centre,
        "difference": gap / scale,
        "smd": np.where(constant, 0.0, gap / pooled),
        "asb": np.where(constant, 0.0, np.abs(gap) / np.sqrt(spread[1:] / rows[1:] + spread[0] / rows[0])),
        "variance_ratio": np.where(constant, np.nan, variance[:, 1:] / variance[:, :1]),
    }


def _largest_gaps(encoding: Encoding, columns: Ints, weights: Sequence[WeightOf], groups: int) -> Plan[Floats]:
    """The Kolmogorov–Smirnov distances from the reference group (weightings × compared groups × columns).

    Each is the largest gap between two weighted distribution functions. The exact figure needs these columns' values
    for all rows.
    """

    def rows(block: Block) -> list[tuple[Floats, Floats, Ints]]:
        w = np.stack([weight(block) for weight in weights])
        return [(encoding.matrix(block).columns(columns), w, group_of(block).copy())]

    x, w, z = (np.concatenate(part, axis=-1) for part in zip(*(yield from total(rows)), strict=True))
    for row in w:
        row /= np.bincount(z, row, groups)[z]
    out = np.empty((len(w), groups - 1, len(columns)))
    for t, values in enumerate(x):
        order = np.argsort(values)
        ends = np.append(np.diff(values[order]) != 0, True)
        for group in range(1, groups):
            sign = (z == group) * 1.0 - (z == 0)
            out[:, group - 1, t] = [np.abs(np.cumsum((row * sign)[order])[ends]).max() for row in w]
    return out
