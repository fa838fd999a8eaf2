"""Warnings about weights under which no interval can be trusted."""

import numpy as np

from polars_psw._base.messages import (
    Consequence,
    InPython,
    Method,
    Name,
    Option,
    Remedy,
    count,
    count_rows,
    name_list,
    say,
)
from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._inference.shares import Shares
from polars_psw._numeric.arrays import Floats
from polars_psw._numeric.plan import Plan, total
from polars_psw._spec.tilts import Arrays, Custom, Focal, Matching, Overlap, Unweighted
from polars_psw._weights.row_weights import membership
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit
from polars_psw._weights.steps.rebalancing.weights import Rebalancing
from polars_psw._weights.weighting import Weighting

LEAST_IMPLIED = 0.25  # of a group's rows, or of the target population's if those are fewer
AMPLE_SIZE = 250  # weights towards one group or another population vary more, so above this size they get half that bar
LEAST_SIZE = 5
MOST_SMD = 0.1
_LEAST_ROWS = 6  # effective rows for each coefficient, where the error is never corrected
UNRELIABLE = Consequence("Do not rely on the interval.")
BOUNDED = (Overlap, Matching, Unweighted)  # no row's weight exceeds 1, however poor the overlap


def check_overlap(run: Run, fitted: SubgroupFit, weighting: Weighting) -> Plan[None]:
    """Warn if the scores imply a small effective size for some group: (Σh)²/Σ(h²/e_g) over all rows.

    The observed size is a poor alarm, since the samples that mislead are those that happen to lack the heavy rows.
    """
    scored, tilt = weighting.scored, weighting.target.tilt
    if isinstance(tilt, BOUNDED):
        return
    if rebalancings := [weights for weights in weighting.final.product() if isinstance(weights, Rebalancing)]:
        return (yield from _check_rebalanced(run, fitted, weighting, rebalancings[-1]))
    separated = fitted.separation is not None  # such rows have a warning of their own

    def sums(block: Block) -> tuple[Floats, Floats, Floats, list[float]]:
        e, sampling = scored.scorer.scores(block), fitted.within(block, scored.row_weights.sampling(block))
        if separated:
            sampling = sampling * ~scored.scorer.separated(block)
        w = np.stack([tilt.weight(list(e), j, Arrays(block.own_columns)) for j in range(len(e))])
        if not w.max() < 1e100:  # at a score of 0, the limit is as large as can be told
            e = np.maximum(e, 1e-100)
            w = np.nan_to_num(np.minimum(w, 1e100)) * (sampling != 0)
        h = e * w
        return np.dot(e, sampling), np.dot(h, sampling), np.dot(h * w, sampling), [h.max()]

    in_group, population, squares, largest = yield from total(sums)
    unit = max(largest) if isinstance(tilt, Custom) else max(1.0, *largest)  # a user's tilt has any scale
    _judge(run, fitted, weighting, population**2 / squares, in_group, population / unit)


def _check_rebalanced(run: Run, fitted: SubgroupFit, weighting: Weighting, rebalancing: Rebalancing) -> Plan[None]:
    """Warn if rebalanced weights imply a small effective size for some group. Their scores may not show it.

    A group's Σw² is what its weights add up to over the target population, so it is taken there: over the rows of
    every group, each with the weight that it would have in this one.
    """
    scored, tilt = weighting.scored, weighting.target.tilt
    groups = scored.row_weights.groups

    def sums(block: Block) -> tuple[Floats, Floats, Floats]:
        e, population = scored.scorer.scores(block), weighting.population(block)
        in_each = np.stack([tilt.weight(list(e), j, Arrays(block.own_columns)) for j in range(groups)])
        in_each = np.minimum(in_each * rebalancing.factors(block), 1e100)
        counted = population * ~scored.scorer.separated(block) if fitted.separation else population
        sizes = np.dot(membership(block, groups), fitted.within(block, scored.row_weights.sampling(block)))
        return sizes, counted.sum(), np.dot(np.nan_to_num(in_each), counted)

    in_group, population, weighted = yield from total(sums)
    implied = rebalancing.totals * population / weighted
    whole = in_group.sum() if rebalancing.aim.of_population or isinstance(tilt, Custom) else population
    _judge(run, fitted, weighting, implied, in_group, whole)


def _judge(
    run: Run, fitted: SubgroupFit, weighting: Weighting, implied: Floats, in_group: Floats, whole: Floats
) -> None:
    """Warn if an `implied` size is small beside its group, and beside the `whole` target. All are sampling-weighted."""
    ratio = np.nan_to_num(implied / np.minimum(in_group, whole), nan=1.0)
    sizes = fitted.sizes * implied / in_group
    if isinstance(weighting.target.tilt, Focal) or weighting.target.population is not None:
        ratio = np.where(sizes > AMPLE_SIZE, 2 * ratio, ratio)
    if ratio[worst := ratio.argmin()] < LEAST_IMPLIED:
        finding = say(
            "The groups overlap too little for {estimand}: the {cause} imply that, in samples like this one, group "
            "{group} is on average worth only {size} of its {some}. ",
            estimand=Name("estimand", weighting.target.name),
            cause="weights" if weighting.target.is_rebalanced else "scores",
            group=run.data.groups.names[worst],
            size=_rounded(sizes[worst]),
            some=count_rows(fitted.sizes[worst]),
        )
        far_off = Consequence("The estimate may be far off, and its interval too narrow. ")
        run.warn("poor_overlap", fitted, finding, far_off, _remedy(weighting))


def _remedy(weighting: Weighting) -> Remedy:
    if weighting.target.population is not None:
        return Remedy(
            'Choose a population that is nearer to the study, or fewer of its terms; or use overlap weights ("ato").'
        )
    return Remedy('Use overlap weights ("ato"), or trim the extreme scores with ', Option("trim", 0.1), ".")


def check_size(run: Run, fitted: SubgroupFit, weighting: Weighting, shares: Shares) -> None:
    """Warn if a group's observed effective size is under 5."""
    worst = shares.squares.argmax()
    size, rows = 1 / shares.squares[worst], fitted.sizes[worst]
    if size >= LEAST_SIZE * (1 - 1e-9) or rows < 2:  # a single row has a warning of its own
        return
    finding = say(
        "Under {estimand}, group {group} has an effective size of {size}, from {some}, and one {row} holds "
        "{share:.0%} of its weight. ",
        estimand=Name("estimand", weighting.target.name),
        group=run.data.groups.names[worst],
        size=_rounded(size),
        some=count_rows(rows),
        share=shares.largest[worst],
    )
    if isinstance(weighting.target.tilt, BOUNDED) or rows <= LEAST_SIZE:
        run.warn("few_units", fitted, finding, UNRELIABLE)
    else:
        cause = Consequence(" The groups overlap too little. ")
        run.warn("poor_overlap", fitted, finding, UNRELIABLE, cause, _remedy(weighting))


def check_terms(run: Run, fitted: SubgroupFit, shares: Shares, size: int) -> None:
    """Warn if a stratified design, which is never corrected, fits `size` coefficients to too few rows.

    The rows are the groups' effective sizes, as if each had their harmonic mean.
    """
    rows = len(shares.squares) ** 2 / shares.squares.sum()
    if rows < _LEAST_ROWS * size and shares.squares.max() * LEAST_SIZE <= 1:  # a smaller size has its own warning
        strata = Option("survey.strata")
        run.warn(
            "few_units",
            fitted,
            f"The models have {count(size, 'coefficient')} for an effective size of {_rounded(rows)}, and an error "
            "under strata has no small-sample correction, so the interval may be too narrow. ",
            Remedy("Use fewer terms, or give the survey without ", strata, ", which lets the correction apply."),
        )


def check_learned_balance(run: Run, fitted: SubgroupFit, weighting: Weighting) -> Plan[None]:
    """Warn if the weights of learned scores leave one of their terms with |smd| above 0.1."""
    first = weighting.scored.scorer.stages[0]
    if first.regression is not None or first.encoding is None or isinstance(weighting.target.tilt, Unweighted):
        return
    gaps = yield from _largest_smd(first.encoding, weighting)
    terms = [j for j in np.argsort(-gaps) if gaps[j] > MOST_SMD]
    if terms:
        finding = say(
            "Under {estimand}, the learned scores leave {terms} out of balance, with {|smd|} up to {largest:.2f}. ",
            estimand=Name("estimand", weighting.target.name),
            terms=name_list("term", [first.encoding.names[j] for j in terms], 4),
            largest=gaps[terms[0]],
        )
        biased = Consequence("The estimate may be biased by more than its interval shows. ")
        remedy = Remedy(
            "Use ",
            Method("rebalance"),
            InPython("() on the design"),
            ", add an outcome model with ",
            Option("augment", True),
            ", or use the logistic model.",
        )
        run.warn("learned_imbalance", fitted, finding, biased, remedy)


def _largest_smd(encoding: Encoding, weighting: Weighting) -> Plan[Floats]:
    """For each column, the largest |smd| of a group against the reference, as the balance table has it."""
    row_weights = weighting.scored.row_weights

    def sums(block: Block) -> tuple[Floats, Floats, Floats, Floats]:
        matrix, in_group = encoding.matrix(block), membership(block, row_weights.groups)
        plain = in_group * row_weights.survey(block)
        squares = (plain**2 / row_weights.copies(block)).sum(axis=1, keepdims=True)
        return (
            matrix.sums(in_group * weighting.weights(block)),
            matrix.sums(plain),
            matrix.squared().sums(plain),
            squares,
        )

    weighted, first, second, squares = yield from total(sums)
    means, weight = weighted / weighted[:, :1], first[:, :1]
    variances = np.maximum(second - first**2 / weight, 0.0) / (weight - squares / weight)
    gaps = np.abs(means[1:] - means[0])
    smd = np.where(gaps > 1e-10 * np.abs(means[0]), gaps / np.sqrt((variances[1:] + variances[0]) / 2), 0.0)
    return np.asarray(np.fmax.reduce(smd, axis=0, initial=0.0))


def _rounded(size: float) -> str:
    return f"{size:,.0f}" if size >= 10 else f"{np.floor(size * 10 + 1e-6) / 10:.1f}"
