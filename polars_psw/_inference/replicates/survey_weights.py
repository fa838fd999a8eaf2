"""A survey's replicate weights: checks that the columns are what they are said to be, and their variance."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_psw._base.checks import several
from polars_psw._base.errors import DataError
from polars_psw._base.messages import Message, Name, Option, Remedy, listing, name_list, say
from polars_psw._base.warning_log import EVERYWHERE
from polars_psw._data.batches import BLOCK_ROWS, Block
from polars_psw._data.encoding.data_summary import considered
from polars_psw._data.encoding.inspection import enforce, weight_rule
from polars_psw._inference.replicates.resampling import Multipliers, Replicates
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, both, total
from polars_psw._spec.options import Survey
from polars_psw._spec.roles import Roles
from polars_psw._weights.state import Run


@dataclass(frozen=True, kw_only=True)
class ReplicateWeights:
    """Checked replicate columns. The variance is Σ factor × (a replicate's estimate − the full sample's)²."""

    keys: list[str]
    divisor: str | None  # the main weight, if the columns are whole weights; None if they multiply it
    factors: Floats
    df: int

    def replicates(self, rows_in_memory: int) -> Replicates:
        """The columns as `Replicates`, whose multipliers are kept between passes unless `rows_in_memory` is 0."""
        multipliers = partial(self._multipliers, keep=bool(rows_in_memory))
        return Replicates(count=len(self.keys), multipliers=multipliers, size=8 * (rows_in_memory or BLOCK_ROWS))

    def _multipliers(self, which: range, *, keep: bool) -> Multipliers:
        kept: dict[int, Floats] = {}

        def ratios(block: Block) -> Floats:
            if block.start in kept:
                return kept[block.start]
            found: Floats = np.stack([block.array(self.keys[r]) for r in which], dtype=float)
            if self.divisor is not None:
                found /= block.values(self.divisor)
            return kept.setdefault(block.start, found) if keep else found

        return lambda block: block.memo(("replicates", which), partial(ratios, block))


@dataclass(frozen=True, kw_only=True)
class _Totals:
    """Sums over all rows that have a main weight w. m is a row's mean over the R replicate columns."""

    rows: float
    weight: float  # Σw
    columns: Floats  # R: the total of each, as a whole weight
    not_binary: Floats  # R + 1: the values other than 0 and 1 in each column, and last in w
    moments: Floats  # the sum and the sum of squares of m, and then of m/w
    gram: Floats | None  # R × R, if the rank is needed


def replicate_weights_of(run: Run) -> ReplicateWeights:
    """The design's replicate weights, which are checked once."""
    return run.execute(run.remembered("replicate weights", partial(_checked, run)))


def _checked(run: Run) -> Plan[ReplicateWeights]:
    roles, survey = run.roles, run.roles.survey
    assert survey is not None
    assert roles.weight is not None
    factors = _factors(survey, len(roles.replicates))
    df = _stratified_df(factors) if survey.method == "jkn" else len(factors) - 1
    rules = [weight_rule(column, "A replicate weight", signed=True) for column in roles.replicates]
    _, totals = yield from both(enforce(rules, considered(roles)), _totals(roles, survey, rank=df is None))
    labels = [column.label for column in roles.replicates]
    _refuse_negative_totals(totals, labels)
    _refuse_wrong_kind(totals, survey, roles.weight.label)
    _refuse_flags(totals, survey, labels)
    if message := _odd_totals(totals, labels, roles.weight.label):
        run.state.warnings.add("replicate_weights", EVERYWHERE, message)
    if df is None:  # in each stratum the replicates average to the main weight, so R less H − 1 are independent
        assert totals.gram is not None
        df = int(np.linalg.matrix_rank(totals.gram, rtol=1e-11, hermitian=True)) - 1
    divisor = roles.weight.key if survey.combined else None
    return ReplicateWeights(keys=[column.key for column in roles.replicates], divisor=divisor, factors=factors, df=df)


def _factors(survey: Survey, count: int) -> Floats:
    if survey.scale is not None:
        return np.full(count, several(survey.scale), dtype=float)
    factors = {
        "fay": 1 / (count * (1 - (survey.rho or 0)) ** 2),
        "jk1": (count - 1) / count,
        "jk2": 1,
        "sdr": 4 / count,
    }
    return np.full(count, factors.get(str(survey.method), 1 / count), dtype=float)


def _stratified_df(factors: Floats) -> int | None:
    """The degrees of freedom of a stratified jackknife, PSUs less strata; None unless each factor is (m − 1)/m.

    The factors of a stratum's m replicates then add up to m − 1.
    """
    if factors.max() >= 1:
        return None
    sizes = np.maximum(np.round(1 / (1 - factors)), 1)
    strata = (1 / sizes).sum()
    if np.abs(factors - (sizes - 1) / sizes).max() > 0.005 or abs(strata - round(strata)) > 0.05:
        return None
    return len(factors) - round(float(strata))


def _totals(roles: Roles, survey: Survey, *, rank: bool) -> Plan[_Totals]:
    assert roles.weight is not None
    weight, keys, combined = roles.weight.key, [column.key for column in roles.replicates], survey.combined

    def sums(block: Block) -> tuple[float, float, Floats, Floats, Floats, Floats | None]:
        values = np.stack([block.array(key) for key in [*keys, weight]], dtype=float)
        values = values[:, np.isfinite(values).all(axis=0) & (values[-1] > 0)]
        columns, w = values[:-1], values[-1]
        mean = columns.mean(axis=0)
        return (
            len(w),
            w.sum(),
            columns.sum(axis=1) if combined else columns @ w,
            np.count_nonzero((values != 0) & (values != 1), axis=1),
            np.array([[x.sum(), x @ x] for x in (mean, mean / w)]),
            columns @ columns.T if rank else None,
        )

    rows, amount, columns, not_binary, moments, gram = yield from total(sums)
    return _Totals(rows=rows, weight=amount, columns=columns, not_binary=not_binary, moments=moments, gram=gram)


def _refuse_wrong_kind(totals: _Totals, survey: Survey, weight: str) -> None:
    """Raise if columns that are said to be whole weights look like multipliers, or the reverse.

    Across the replicates a row's whole weights average near its main weight w, and its multipliers near 1. So with m
    its mean over the columns, whichever of m and m/w varies less from row to row tells the kind, even for weights that
    average 1. A common scale changes no estimate, so totals that are all off by the same factor only make the test less
    cautious.
    """
    as_multipliers, as_weights = (totals.rows * square / amount**2 - 1 for amount, square in totals.moments)
    said, other = (as_weights, as_multipliers) if survey.combined else (as_multipliers, as_weights)
    ratio = float(np.median(totals.columns)) / totals.weight
    if not (said > 1e-12 and other < said * (0.25 if 0.8 < ratio < 1.25 else 0.99)):
        return
    evidence = f"they do not rise with the main weight {weight!r}" if survey.combined else f"they rise with {weight!r}"
    if not 0.8 < ratio < 1.25:
        evidence += f", and as weights they total {ratio:.3g} times as much"
    if survey.combined:
        finding = f"Replicate columns are taken as whole weights, but these look like multipliers: {evidence}. "
        raise DataError(finding, "Give ", Option("survey.combined", False), ".", code="replicate_weights")
    finding = f" takes the columns as multipliers, but these look like whole weights: {evidence}. Leave it out."
    raise DataError(Option("survey.combined", False), finding, code="replicate_weights")


def _refuse_negative_totals(totals: _Totals, labels: list[str]) -> None:
    if (totals.columns < 0).any():
        negative = listing(np.array(labels)[totals.columns < 0].tolist())
        finding = f"A few replicate weights may be negative, but the total of {negative} is. "
        raise DataError(
            finding, "Correct it, or leave it out of ", Option("survey.replicates", ...), ".", code="replicate_weights"
        )


def _refuse_flags(totals: _Totals, survey: Survey, labels: list[str]) -> None:
    binary = (totals.not_binary[:-1] == 0) & (totals.columns > 0)
    if survey.combined and totals.not_binary[-1] and binary.any() and totals.not_binary[:-1].any():
        raise DataError(
            f"A replicate column must hold weights, but {listing(np.array(labels)[binary].tolist())} holds only "
            "0 or 1, as a flag does. Leave it out of ",
            Option("survey.replicates", ...),
            ".",
            code="replicate_weights",
        )


def _odd_totals(totals: _Totals, labels: list[str], weight: str) -> Message | None:
    """The warning for columns whose total is far from the main weight's, beyond the replicates' own spread."""
    ratios = totals.columns / totals.weight
    usual = 1.0 if np.quantile(np.abs(ratios - 1), 0.25) < 0.1 else np.median(ratios)
    gaps = np.abs(ratios / usual - 1)
    odd = np.flatnonzero(gaps > max(0.5, 25 * np.quantile(gaps, 0.25)))
    if not len(odd):
        return None
    finding = say(
        "Replicate weights should total about as much as {weight}, but {columns} {total} {ratios} times as much, and "
        "the standard errors rest on that. ",
        weight=Name("column", weight),
        columns=name_list("column", (labels[i] for i in odd)),
        total="totals" if len(odd) == 1 else "total",
        ratios=", ".join(f"{ratio:.3g}" for ratio in ratios[odd[:8]]),
    )
    return Message(
        finding,
        Remedy("If it is no replicate weight, leave it out of ", Option("survey.replicates", ...), ". "),
        Remedy("To analyse part of a survey, use ", Option("subset", ...), " and not a filter."),
    )
