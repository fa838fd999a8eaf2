"""Where Newton's method starts on many rows, so that it needs few passes over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from polars_psw._data.batches import Block
from polars_psw._data.encoding.encoding import Encoding
from polars_psw._data.encoding.fitted_terms import FittedTerm
from polars_psw._data.encoding.term_learner import (
    MANY_ROWS,
    TermLearner,
    analysed_rows,
    conditioning_for,
    sketch_rows,
    thinned,
)
from polars_psw._data.sources.source import Source
from polars_psw._numeric.arrays import Floats, Ints, Mask
from polars_psw._numeric.matrix import Matrix, assemble
from polars_psw._numeric.plan import Plan, together, total
from polars_psw._numeric.solver.cholesky import Cholesky, well_conditioned
from polars_psw._numeric.solver.conditioning import Sketch
from polars_psw._numeric.solver.families import GroupFamily
from polars_psw._numeric.solver.likelihood import ModelRows
from polars_psw._numeric.solver.warm_start import warm_start
from polars_psw._spec.columns import Column
from polars_psw._weights.row_weights import RowWeights
from polars_psw._weights.scores.features import Features
from polars_psw._weights.scores.regression import ModelTerms

SAMPLE_ROWS = 60_000
MOST_COEFFICIENTS = 400  # beyond this, a fit to a sample costs more than the passes that it saves


@dataclass(frozen=True, kw_only=True)
class Start:
    """Starting values for Newton's method. They change the path to the solution, never the solution."""

    beta: Floats | None = None
    information: Floats | None = None  # roughly, at `beta`
    free: Mask | None = None  # the coefficients that are not constant or collinear


def independent_terms(gram: Floats, order: Ints, predictors: int = 1) -> Mask:
    """A mask of the coefficients whose terms are linearly independent of those before them in `order`, from X'X."""
    gram = gram[np.ix_(order, order)]
    kept = np.empty(len(order), dtype=bool)
    # A column of rounding noise about a constant is scaled by that constant, so its mean square is next to nothing.
    kept[order] = Cholesky(gram, gram.diagonal() > 1e-27 * gram[0, 0]).kept
    return np.tile(kept, predictors)


def encoding_and_start(
    terms: list[FittedTerm],
    columns: Sequence[Column],
    reused: Encoding | None,
    family: type[GroupFamily],
    row_weights: RowWeights,
    learner: TermLearner,
    source: Source,
) -> Plan[tuple[Encoding, Start]]:
    """The terms centred and scaled, unless an encoding is `reused`, and a start for their coefficients."""
    size = (row_weights.groups - 1) * (1 + sum(term.width for term in terms))
    worthwhile = size <= MOST_COEFFICIENTS and (learner.rows >= MANY_ROWS or not source.cheap_passes)
    plans: list[Plan[Any]] = [learner.encoding(terms, columns, model=True)] if reused is None else []
    if worthwhile and not source.local:
        plans.append(_local_fits(learner.raw_encoding(terms, model=True), columns, family, row_weights))
    found = yield from together(plans)
    encoding = found[0] if reused is None else reused
    if not worthwhile:
        return encoding, Start()
    if not source.local:
        return encoding, _pooled(found[-1], encoding)
    return encoding, (yield from _from_sample(Features(ModelTerms(encoding)), family, row_weights, learner))


def _from_sample(
    features: Features, family: type[GroupFamily], row_weights: RowWeights, learner: TermLearner
) -> Plan[Start]:
    """Starting values from a fit to a sample of the rows."""
    likelihood = features.likelihood(family, row_weights)
    wanted = SAMPLE_ROWS if learner.sample is not None else min(SAMPLE_ROWS, learner.rows // 8)
    parts = yield from learner.over_sample(lambda block: [likelihood.rows(block)], max(1, wanted), 20 * likelihood.size)
    sample = ModelRows(
        Matrix.stack([part.matrix for part in parts]),
        np.concatenate([part.y for part in parts], dtype=np.int16),
        np.concatenate([part.weight for part in parts]),
    )
    beta, information, independent = warm_start(likelihood, sample)
    free = np.ones(likelihood.size, dtype=bool)  # terms that are independent in a sample are so in the whole
    if not independent:
        free = independent_terms((yield from likelihood.gram()), features.terms.shown, likelihood.predictors)
        if not free.all():
            beta, information, _ = warm_start(likelihood, sample, free)
    return Start(beta=beta, information=information * sample.weight.mean() * learner.rows, free=free)


def _local_fits(
    raw: Encoding, columns: Sequence[Column], family: type[GroupFamily], row_weights: RowWeights
) -> Plan[tuple[Floats, Floats, Floats]]:
    """The sums ΣH, ΣHβ and X'X, in raw units, of rough fits β with information H to each long block.

    Each block is fitted where it lies, so that only sums travel.
    """

    def fit(whole: Block) -> tuple[Floats, Floats, Floats] | None:
        block = analysed_rows(whole, row_weights.kept)
        if not block.height:
            return None
        block = thinned(block, block.height // (2 * SAMPLE_ROWS))
        sketch = Sketch.of(raw.matrix(thinned(block, block.height // sketch_rows(raw))).dense)
        encoding = raw.conditioned(conditioning_for(raw, sketch, columns))
        likelihood = Features(ModelTerms(encoding)).likelihood(family, row_weights)
        rows = likelihood.rows(block)
        beta, information, _ = warm_start(likelihood, rows)
        information = information * rows.weight.sum()
        one = np.linalg.pinv(encoding.conditioning.to_raw(np.eye(raw.width)))
        each = np.kron(np.eye(likelihood.predictors), one)
        return (
            each @ information @ each.T,
            each @ information @ beta,
            one @ assemble(rows.matrix.gram(rows.weight > 0)) @ one.T,
        )

    return cast(Plan[tuple[Floats, Floats, Floats]], total(fit, whole=True))  # some block has an analysed row


def _pooled(sums: tuple[Floats, Floats, Floats], encoding: Encoding) -> Start:
    """The average of the local fits, each weighted by its information, in the encoding's units."""
    information, weighted, gram = sums
    one = encoding.conditioning.to_raw(np.eye(encoding.width))
    each = np.kron(np.eye(len(weighted) // encoding.width), one)
    information, gram = each @ information @ each.T, one @ gram @ one.T
    everything = np.ones(len(weighted), dtype=bool)
    if not (np.isfinite(information).all() and np.isfinite(gram).all()):
        return Start()
    # Raw units cost digits where a term has a large offset, and then X'X is not to be trusted.
    precise = np.abs(one).max(axis=0)[0] < 1e3
    independent = precise and well_conditioned(gram, 1e4)
    return Start(
        beta=Cholesky(information, everything).solve(each @ weighted), free=everything if independent else None
    )
